"""Taking the prescribed dofs out of a matrix."""

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Floats
from vemx.expression.evaluation import NonFiniteError
from vemx.forms.layout import Layout
from vemx.space.constraints import Constraints


def typical_diagonal(A: PETSc.Mat) -> float:
    """A power of two near the mean diagonal entry, so that prescribed rows are in scale."""
    diagonal = A.getDiagonal()
    mean = diagonal.norm(PETSc.NormType.NORM_1) / max(diagonal.size, 1)
    diagonal.destroy()
    if not np.isfinite(mean):
        raise NonFiniteError("The matrix is not finite: its coefficients overflow. Rescale them.")
    return float(2.0 ** np.round(np.log2(mean))) if mean > 0 else 1.0


class PrescribedColumns:
    """The columns of a matrix that carry prescribed values over to the right-hand side."""

    def __init__(self, layout: Layout, held: Constraints) -> None:
        self._held, self._involved = held, held.involved
        self._all = layout.index_set(np.arange(layout.num_owned))
        self._some = layout.index_set(np.flatnonzero(self._involved))
        self._fixed = layout.index_set(np.flatnonzero(held.fixed)) if held.has_ties else self._some
        self._matrix: PETSc.Mat | None = None

    def take_from(self, A: PETSc.Mat, diagonal: float | Floats) -> None:
        """Copy them, and then `clear` them. Collective."""
        first = self._matrix is None
        self._matrix = A.createSubMatrix(self._all, self._some, self._matrix)
        if first:
            self._given = self._matrix.createVecRight()
        self.clear(A, diagonal)

    def clear(self, A: PETSc.Mat, diagonal: float | Floats) -> None:
        """Clear them and their rows but for the diagonal: a number, or one for each owned dof."""
        self._held.tie(A, diagonal)
        if isinstance(diagonal, float):
            A.zeroRowsColumns(self._fixed, diagonal)
            return
        A.zeroRowsColumns(self._fixed, 1.0)
        entries = A.getDiagonal()
        entries.array_w[:] = np.where(self._held.fixed, diagonal, entries.array_r)
        A.setDiagonal(entries)
        entries.destroy()

    def multiply(self, values: Floats, result: PETSc.Vec) -> None:
        """Their product with the prescribed ones among the owned values. Collective."""
        assert self._matrix is not None
        self._given.array_w[:] = values[self._involved]
        self._matrix.mult(self._given, result)
