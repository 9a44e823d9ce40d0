"""From UFL expressions to graphs of scalar nodes, and their evaluation with NumPy."""
