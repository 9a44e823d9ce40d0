"""Function spaces, functions, boundary conditions and the companion operator."""
