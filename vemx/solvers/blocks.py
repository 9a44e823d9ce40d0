"""PETSc's products and solves for several columns at once, on arrays (owned rows, columns)."""

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Floats


def _dense(columns: Floats, rows: int, comm: PETSc.Comm) -> PETSc.Mat:
    """A view of a Fortran-ordered array."""
    sizes = ((len(columns), rows), (None, columns.shape[1]))
    return PETSc.Mat().createDense(sizes, array=columns, comm=comm)


def multiply(A: PETSc.Mat, columns: Floats, transpose: bool = False) -> Floats:
    """A X, or A^T X. Collective."""
    x, y = A.createVecs()[:: -1 if transpose else 1]
    result = np.empty((y.local_size, columns.shape[1]), order="F")
    for j in range(columns.shape[1]):
        x.array_w[:] = columns[:, j]
        (A.multTranspose if transpose else A.mult)(x, y)
        result[:, j] = y.array_r
    x.destroy()
    y.destroy()
    return result


def solve_columns(solver: PETSc.KSP, columns: Floats, transpose: bool = False) -> Floats:
    """Back-substitute all columns in one sweep over the factors. Collective."""
    rows = solver.getOperators()[0].size[0]
    columns, result = np.asfortranarray(columns), np.empty(columns.shape, order="F")
    given, found = _dense(columns, rows, solver.comm), _dense(result, rows, solver.comm)
    (solver.matSolveTranspose if transpose else solver.matSolve)(given, found)
    given.destroy()
    found.destroy()
    return result
