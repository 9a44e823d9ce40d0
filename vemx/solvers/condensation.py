"""Eliminating the cells' moments, on which algebraic multigrid fails from degree 3 on."""

import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from vemx.parallel import anywhere
from vemx.solvers.diagnosis import SolverError
from vemx.solvers.modes import span
from vemx.space.bcs import index_set
from vemx.space.functionspace import FunctionSpace


class Condensed:
    """The Schur complement S = A_ss - A_sm A_mm^-1 A_ms on the skeleton's dofs s.

    Attributes:
        matrix: S.
        size: The number of owned skeleton dofs, which come before the moments m.
    """

    def __init__(self, A: PETSc.Mat, space: FunctionSpace) -> None:
        self._block = space.family.condensable_dofs * space.block_size
        self.size = space.num_owned - self._block * space.mesh.topology.cells.num_owned
        skeleton = index_set(space, np.arange(self.size))
        skeleton.setBlockSize(space.block_size)
        moments = index_set(space, np.arange(self.size, space.num_owned))
        moments.setBlockSize(self._block)
        own = A.createSubMatrix(moments, moments)
        self._inverse = self._inverted(own, space)
        self._to_skeleton = A.createSubMatrix(skeleton, moments)
        self._to_moments = A.createSubMatrix(moments, skeleton)
        self.matrix = A.createSubMatrix(skeleton, skeleton)
        eliminated = self._inverse.matMult(self._to_moments)
        correction = self._to_skeleton.matMult(eliminated)
        self.matrix.axpy(-1.0, correction, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        if (modes := A.getNearNullSpace()).handle:
            vectors = [mode.array_r[: self.size] for mode in modes.getVecs()]
            constant = modes.hasConstant()
            self.matrix.setNearNullSpace(span(self.matrix.createVecLeft, vectors, constant))
        for done in (own, eliminated, correction, skeleton, moments):
            done.destroy()
        self._x, self._b = self.matrix.createVecs()
        self._moments, self._work = self._inverse.createVecs()

    def _inverted(self, own: PETSc.Mat, space: FunctionSpace) -> PETSc.Mat:
        pointers, columns, _ = own.getValuesCSR()
        # petsc4py raises a DeprecationWarning of its own in this call.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            blocks = own.invertBlockDiagonal()
        if anywhere(space.mesh.comm, not np.isfinite(blocks).all()):
            raise SolverError(
                "The matrix is singular on the moments of a cell, so they cannot be eliminated "
                "for multigrid. Check that no coefficient vanishes, or use the direct solver."
            )
        csr = (pointers, columns, blocks.ravel())
        return PETSc.Mat().createAIJ(own.getSizes(), csr=csr, comm=own.comm)

    def solve(self, solver: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> None:
        """Solve the whole system, or its transpose, with a solver for S."""
        mult = PETSc.Mat.multTranspose if transpose else PETSc.Mat.mult
        down, up = self._to_skeleton, self._to_moments
        down, up = (up, down) if transpose else (down, up)
        skeleton, moments = np.split(b.array_r, [self.size])
        self._work.array_w[:] = moments
        mult(self._inverse, self._work, self._moments)
        mult(down, self._moments, self._b)
        self._b.array_w[:] = skeleton - self._b.array_r
        self._x.array_w[:] = x.array_r[: self.size]
        (solver.solveTranspose if transpose else solver.solve)(self._b, self._x)
        mult(up, self._x, self._work)
        self._work.array_w[:] = moments - self._work.array_r
        mult(self._inverse, self._work, self._moments)
        x.array_w[:] = np.concatenate([self._x.array_r, self._moments.array_r])

    def destroy(self) -> None:
        """Free the matrices and vectors. Collective."""
        for held in vars(self).values():
            if isinstance(held, PETSc.Object):
                held.destroy()


class Elimination:
    """The context of a PETSc preconditioner that runs a solver within the ``solve`` of a wrapper.

    Attributes:
        reduced: That wrapper: a `Condensed`, or a scaled system.
    """

    def __init__(self, inner: PETSc.KSP) -> None:
        self._inner = inner
        self.reduced: Any = None

    def setUp(self, pc: PETSc.PC) -> None:
        """A matrix that PETSc has made itself goes to the solver whole."""
        if self.reduced is None:
            self._inner.reset()
            self._inner.setOperators(*pc.getOperators())

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply the preconditioner."""
        if self.reduced is None:
            self._inner.solve(b, x)
        else:
            self.reduced.solve(self._inner, b, x, transpose=False)

    def applyTranspose(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Apply its transpose."""
        if self.reduced is None:
            self._inner.solveTranspose(b, x)
        else:
            self.reduced.solve(self._inner, b, x, transpose=True)
