"""Reading UFL forms, assembly, functionals and error norms."""
