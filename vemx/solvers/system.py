"""A bilinear form with its boundary conditions, factored for as long as it stays the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.forms.assemblers import MatrixAssembler
from vemx.forms.assembly import constrain
from vemx.forms.terms import Terms
from vemx.parallel import anywhere
from vemx.solvers import diagnosis
from vemx.solvers.blocks import solve_columns
from vemx.solvers.condensation import Condensed
from vemx.solvers.options import SolverOptions
from vemx.space.bcs import index_set
from vemx.space.evaluation import NonFiniteError

MULTIGRID = ("hypre", "gamg", "ml")


def typical_diagonal(A: PETSc.Mat) -> float:
    """A power of two near the mean diagonal entry, so that prescribed rows are in scale."""
    diagonal = A.getDiagonal()
    mean = diagonal.norm(PETSc.NormType.NORM_1) / max(diagonal.size, 1)
    diagonal.destroy()
    if not np.isfinite(mean):
        raise NonFiniteError("The matrix is not finite: its coefficients overflow. Rescale them.")
    return float(2.0 ** np.round(np.log2(mean))) if mean > 0 else 1.0


class System:
    """Solves A x = b on the free dofs, with x given on the others.

    Attributes:
        A: The matrix, whose prescribed rows and columns hold only a diagonal entry.
        solver: Its KSP.
        fixed: Which owned dofs are prescribed.
    """

    def __init__(
        self, terms: Terms, fixed: Bools, options: Mapping[str, Any] | None, prefix: str | None
    ) -> None:
        self.space = space = terms.spaces[0]
        self._comm = comm = space.mesh.comm
        PETSc.garbage_cleanup(comm)
        self.fixed = fixed
        self.symmetric = terms.is_symmetric()
        self._options = SolverOptions(comm, options, prefix, self.symmetric)
        self._assembler = MatrixAssembler(terms)
        self.A = self._assembler.mat
        self.A.setOptionsPrefix(self._options.prefix)
        self.solver = PETSc.KSP().create(comm)
        self.solver.setOptionsPrefix(self._options.prefix)
        self.solver.setOperators(self.A)
        with self._options.active(), diagnosis.petsc_errors():
            self.solver.setFromOptions()
        self._separable = space.sobolev > 0 and space.dofmap.per_cell > 0 and not terms.over("dS")
        self._condensed: Condensed | None = None
        self._columns: PETSc.Mat | None = None
        self._x, self._b = self.A.createVecs()
        self._work = self._x.duplicate()
        self._diagonal = 1.0

    def update(self) -> bool:
        """Assemble and factor if a coefficient has changed, and say whether. Collective."""
        if not self._assembler.is_stale():
            return False
        try:
            self._assemble()
            with Timer("vemx: set up solver"), self._options.active(), diagnosis.petsc_errors():
                self._set_up()
        except BaseException:
            self._assembler.fields.forget()
            raise
        return True

    def _assemble(self) -> None:
        A, space, dofs = self._assembler.assemble(), self.space, np.flatnonzero(self.fixed)
        self._diagonal = typical_diagonal(A)
        if anywhere(self._comm, len(dofs)):
            if self._columns is not None:
                self._columns.destroy()
            rows, columns = index_set(space, np.arange(space.num_owned)), index_set(space, dofs)
            self._columns = A.createSubMatrix(rows, columns)
            rows.destroy()
            columns.destroy()
            constrain(A, space, dofs, self._diagonal)
        if self.symmetric:
            A.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def _set_up(self) -> None:
        A, pc = self.A, self.solver.getPC()
        nullspace_allowed = A.getNullSpace().handle or self._options.values.get(
            "mat_mumps_icntl_24"
        )
        if not nullspace_allowed:
            diagnosis.check_constants(A, self.space, self.fixed)
        if self._condensed is not None:
            self._condensed.destroy()
            self._condensed = None
        if pc.getType() in MULTIGRID and self._separable and not nullspace_allowed:
            self._condensed = Condensed(A, self.space)
            pc.reset()
        self.solver.setOperators(A if self._condensed is None else self._condensed.matrix)
        self.solver.setUp()
        if self.is_direct() and not nullspace_allowed:
            diagnosis.check_invertible(self.solver)

    def is_direct(self) -> bool:
        """Whether the matrix is factored."""
        return self.solver.getPC().getType() in ("lu", "cholesky")

    def lifted(self, load: Floats, values: Floats) -> Floats:
        """The owned right-hand side for a load and prescribed values. Collective."""
        if self._columns is None:
            return load
        given = self._columns.createVecRight()
        given.array_w[:] = values[self.fixed]
        self._columns.mult(given, self._work)
        given.destroy()
        return np.where(self.fixed, self._diagonal * values, load - self._work.array_r)

    def solve(self, b: Floats, guess: Floats | None = None, transpose: bool = False) -> Floats:
        """The owned part of the solution for a lifted right-hand side. Collective."""
        if anywhere(self._comm, not np.isfinite(b).all()):
            raise NonFiniteError(
                "The right-hand side is not finite. Look for NaN or infinity in the load and the "
                "Dirichlet values."
            )
        transpose &= not self.symmetric
        self._b.array_w[:] = b
        self._x.array_w[:] = 0.0 if guess is None else guess
        with Timer("vemx: solve"), self._options.active(), diagnosis.petsc_errors():
            if self._condensed is not None:
                self._condensed.solve(self.solver, self._b, self._x, transpose)
            else:
                (self.solver.solveTranspose if transpose else self.solver.solve)(self._b, self._x)
        diagnosis.check_converged(self.solver)
        if self.solver.getType() == "preonly" and not transpose:
            diagnosis.check_residual(self.A, self._x, self._b, self._work)
        self._options.warn_of_unused()
        return self._x.array_r.copy()

    def solve_many(self, columns: Floats, transpose: bool = False) -> Floats:
        """The same for loads (owned dofs, n), with zero at the prescribed dofs. Collective."""
        columns[self.fixed] = 0.0
        if self.solver.getType() != "preonly" or not self.is_direct():
            return np.array([self.solve(b, transpose=transpose) for b in columns.T]).T
        with Timer("vemx: solve"), self._options.active(), diagnosis.petsc_errors():
            return solve_columns(self.solver, columns, transpose and not self.symmetric)
