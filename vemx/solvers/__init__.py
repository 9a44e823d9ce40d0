"""Problems that PETSc solves."""
