"""Speed and memory, beside pypolydim and DOLFINx. Start them with ``./run bench``."""
