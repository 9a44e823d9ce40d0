"""Scaling the matrix of several fields, whose blocks may differ by any factor in the users' units.

A solver gets R A C, with diagonal matrices R and C of powers of two. In it each dof has a pivot of
about 1: its diagonal entry, plus what the elimination of the other fields adds to that. So a
pressure, which has no diagonal entry, is scaled by its Schur complement.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from vemx.arrays import Floats
from vemx.expression.evaluation import NonFiniteError
from vemx.forms.layout import Layout
from vemx.parallel import anywhere, summed
from vemx.solvers.blocks import multiply
from vemx.solvers.modes import span


class Scales(NamedTuple):
    """The owned diagonals of R and C, and the sign of each pivot's field."""

    rows: Floats
    columns: Floats
    signs: Floats

    @property
    def pivots(self) -> Floats:
        """The size of the unscaled pivots."""
        return 1 / (self.rows * self.columns)

    def by_field(self, layout: Layout) -> "Scales":
        """One typical scale for each field. Multigrid needs that, as it relies on constants."""
        rows, columns = np.log2(self.rows), np.log2(self.columns)
        for space, part in zip(layout.spaces, layout.slices, strict=True):
            sums = summed(layout.comm, np.array([rows[part].sum(), columns[part].sum()]))
            rows[part], columns[part] = np.round(sums / space.dim)
        return Scales(2.0**rows, 2.0**columns, self.signs)


def _times(A: PETSc.Mat, owned: Floats, transpose: bool = False) -> Floats:
    return multiply(A, owned[:, None], transpose)[:, 0]


def _pivots(squares: PETSc.Mat, diagonal: Floats, layout: Layout) -> Floats:
    """Estimate them field by field. Constraints come last: they have fewer dofs, or no diagonal."""
    pivots, parts = np.abs(diagonal), layout.slices
    has_zeros = [anywhere(layout.comm, not pivots[part].all()) for part in parts]
    order = sorted(range(len(layout)), key=lambda i: (has_zeros[i], -layout.spaces[i].dim))
    row_norms = np.sqrt(_times(squares, np.ones(layout.num_owned)))
    for place, field in enumerate(order):
        part = parts[field]
        fallback = np.where(row_norms[part] > 0, row_norms[part], 1.0)
        pivots[part] = np.where(pivots[part] > 0, pivots[part], fallback)
        inverse = layout.embedded(field, 1 / pivots[part])
        # This stands for the sum over j of |a_ij a_ji| / pivot_j, and equals it if A is symmetric.
        added = np.sqrt(_times(squares, inverse)) * np.sqrt(_times(squares, inverse, True))
        for later in order[place + 1 :]:
            pivots[parts[later]] += added[parts[later]]
    return pivots


def _tilts(squares: PETSc.Mat, pivots: Floats, layout: Layout) -> Floats:
    """For each field the power of two that moves from C to R, which leaves the pivots as they are.

    That shrinks a block which is far larger than its mirror image, as in a one-way coupling.
    """
    sizes = np.zeros((len(layout), len(layout)))
    for column, part in enumerate(layout.slices):
        norms = _times(squares, layout.embedded(column, 1 / pivots[part])) / pivots
        sizes[:, column] = [norms[rows].max(initial=0.0) for rows in layout.slices]
    layout.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
    powers, tilts = np.log2(np.maximum(sizes, 1e-300)) / 2, np.zeros(len(layout))
    allowed = np.maximum((powers + powers.T) / 2, 0.0)
    for _ in range(4 * len(layout)):
        for i, j in permutations(range(len(layout)), 2):
            excess = max(powers[i, j] + tilts[i] - tilts[j] - allowed[i, j], 0.0)
            tilts[[i, j]] += -excess / 2, excess / 2
    return np.round(tilts)


def scales_of(A: PETSc.Mat, layout: Layout, symmetric: bool) -> Scales:
    """The scales of a matrix. If it is symmetric, it stays so. Collective."""
    pointers, indices, values = A.getValuesCSR()
    if anywhere(layout.comm, not (np.abs(values) < 1e150).all()):
        raise NonFiniteError("The matrix is not finite: its coefficients overflow. Rescale them.")
    csr = pointers, indices, values**2
    squares, vector = PETSc.Mat().createAIJ(A.getSizes(), csr=csr, comm=A.comm), A.getDiagonal()
    diagonal, counts = vector.array_r.copy(), [V.num_owned for V in layout.spaces]
    pivots = _pivots(squares, diagonal, layout)
    tilts = 0.0 if symmetric else _tilts(squares, pivots, layout).repeat(counts)
    squares.destroy()
    vector.destroy()
    traces = summed(layout.comm, np.array([diagonal[part].sum() for part in layout.slices]))
    # Without a diagonal, the Schur complement of a symmetric matrix has the other fields' opposite.
    signs = np.where(traces == 0, -np.copysign(1.0, traces.sum()), np.sign(traces))
    powers = -np.round(np.log2(pivots) / 2)
    return Scales(2.0 ** (powers + tilts), 2.0 ** (powers - tilts), signs.repeat(counts))


class Scaled:
    """The system R A C y = R b with x = C y, which a solver sees in place of A x = b.

    Attributes:
        matrix: R A C.
        preconditioner: R P C, or that matrix again if there is no P.
    """

    def __init__(self) -> None:
        self._copies: list[PETSc.Mat] = []

    def take(self, matrices: list[PETSc.Mat], scales: Scales, refine: bool) -> None:
        """Scale copies of A and of any P. Collective.

        With ``refine``, each solve is followed by a second for its residual. That removes the error
        of a factorisation with small pivots, so that each cell's mass balance holds to round-off.
        """
        self._scales, self._refine = scales, refine
        if not self._copies:
            self._copies = [A.duplicate(copy=True) for A in matrices]
            self._x, self._b = matrices[0].createVecs()
            self._step = self._x.duplicate()
        self._b.array_w[:], self._x.array_w[:] = scales.rows, scales.columns
        for A, copy in zip(matrices, self._copies, strict=True):
            if A.getInfo()["nz_used"] == copy.getInfo()["nz_used"]:
                A.copy(copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            else:
                copy.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
                A.copy(copy, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            copy.diagonalScale(self._b, self._x)
            copy.setOption(PETSc.Mat.Option.SYMMETRIC, A.isSymmetricKnown() == (True, True))
        self.matrix, self.preconditioner = self._copies[0], self._copies[-1]
        if (modes := matrices[0].getNullSpace()).handle:
            vectors = [mode.array_r / scales.columns for mode in modes.getVecs()]
            vectors += [1 / scales.columns] if modes.hasConstant() else []
            self.matrix.setNullSpace(span(self.matrix.createVecRight, vectors))

    def solve(self, solver: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        """Solve the unscaled system, or its transpose, with a solver for the scaled one."""
        rows, columns = self._scales[:2][:: -1 if transpose else 1]
        solve = solver.solveTranspose if transpose else solver.solve
        self._b.array_w[:] = rows * b.array_r
        # MINRES gives up on a solution that is merely large, so the load is scaled too.
        size = 2.0 ** np.round(np.log2(self._b.norm() or 1.0))
        self._b.scale(1 / size)
        self._x.array_w[:] = x.array_r / (size * columns)
        solve(self._b, self._x)
        if self._refine and solver.getConvergedReason() > 0:
            (self.matrix.multTranspose if transpose else self.matrix.mult)(self._x, self._step)
            self._b.axpy(-1.0, self._step)
            solve(self._b, self._step)
            self._x.axpy(1.0, self._step)
        x.array_w[:] = size * columns * self._x.array_r
