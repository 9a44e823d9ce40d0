"""A problem that a TOML file describes: its text, its keys, its mesh and its forms."""
