"""The families of spaces, and their elements on batches of cells, in plain arrays."""
