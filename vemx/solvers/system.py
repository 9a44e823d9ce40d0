"""A bilinear form with its boundary conditions, factored for as long as it stays the same."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.communicators import make_room
from vemx.expression.evaluation import NonFiniteError
from vemx.forms.assemblers import CellWork, MatrixAssembler, VectorAssembler, create_vector
from vemx.forms.stabilization.limits import Limits
from vemx.forms.terms import Terms
from vemx.parallel import anywhere, warn
from vemx.solvers import diagnosis
from vemx.solvers.blocks import solve_columns
from vemx.solvers.condensation import Condensed, Elimination
from vemx.solvers.mean import ZeroMean
from vemx.solvers.modes import may_be_free, span
from vemx.solvers.options import MULTIGRID_FROM, SolverOptions
from vemx.space.bcs import index_set
from vemx.space.functionspace import FunctionSpace

MULTIGRID = ("hypre", "gamg", "ml")
#: Beyond this many dofs, a factorisation in 3D is no way out when multigrid has failed.
LARGEST_FACTORED = 500_000


def typical_diagonal(A: PETSc.Mat) -> float:
    """A power of two near the mean diagonal entry, so that prescribed rows are in scale."""
    diagonal = A.getDiagonal()
    mean = diagonal.norm(PETSc.NormType.NORM_1) / max(diagonal.size, 1)
    diagonal.destroy()
    if not np.isfinite(mean):
        raise NonFiniteError("The matrix is not finite: its coefficients overflow. Rescale them.")
    return float(2.0 ** np.round(np.log2(mean))) if mean > 0 else 1.0


def default_multigrid(space: FunctionSpace, solves: int = 1) -> str | None:
    """The preconditioner for a space that is too large to factor, given the number of solves."""
    if space.mesh.dim == 2 or space.dim < MULTIGRID_FROM * min(solves, 4):
        return None
    return "gamg" if space.shape or not PETSc.Sys.hasExternalPackage("hypre") else "hypre"


class PrescribedColumns:
    """The columns of a matrix that carry prescribed values over to the right-hand side."""

    def __init__(self, space: FunctionSpace, fixed: Bools) -> None:
        self._fixed = fixed
        self._all = index_set(space, np.arange(space.num_owned))
        self._some = index_set(space, np.flatnonzero(fixed))
        self._matrix: PETSc.Mat | None = None

    def take_from(self, A: PETSc.Mat, diagonal: float) -> None:
        """Copy them, and then clear them and their rows but for a diagonal entry. Collective."""
        first = self._matrix is None
        self._matrix = A.createSubMatrix(self._all, self._some, self._matrix)
        if first:
            self._given = self._matrix.createVecRight()
        A.zeroRowsColumns(self._some, diagonal)

    def multiply(self, values: Floats, result: PETSc.Vec) -> None:
        """Their product with the prescribed ones among the owned values. Collective."""
        assert self._matrix is not None
        self._given.array_w[:] = values[self._fixed]
        self._matrix.mult(self._given, result)


class System:
    """Solves A x = b on the free dofs, with x given on the others.

    Args:
        assembler: The bilinear form.
        fixed: Which owned dofs are prescribed.
        options: The solver's options.
        nested: Whether PETSc itself will call the solver, and so hand it the whole matrix.
        zero_mean: Whether the solution's mean is prescribed to be zero.

    Attributes:
        A: The matrix, whose prescribed rows and columns hold only a diagonal entry.
        solver: Its KSP.
        limits: What warns of its coefficients.
        mean: The condition on the mean, or None.
    """

    def __init__(
        self,
        assembler: MatrixAssembler,
        fixed: Bools,
        options: SolverOptions,
        nested: bool = False,
        zero_mean: bool = False,
    ) -> None:
        if not isinstance(zero_mean, bool | np.bool_):
            raise ValueError(f"zero_mean must be True or False, not {zero_mean!r}.")
        self.space = space = assembler.terms.spaces[0]
        self._comm = comm = space.mesh.comm
        make_room(comm)
        self._assembler, self.fixed, self._options = assembler, fixed, options
        self.A, self._nested = assembler.mat, nested
        self.mean = ZeroMean(space, fixed) if zero_mean else None
        self.A.setOptionsPrefix(options.prefix)
        self.limits = Limits(assembler.terms)
        # For a scalar problem, only these two preconditioners use a near-null space.
        if space.shape or options.pc_type in ("gamg", "ml"):
            modes = space.near_null_space(self.limits.displacements())
            self.A.setNearNullSpace(span(lambda: create_vector(space), modes))
        self.solver = PETSc.KSP().create(comm)
        self.solver.setOptionsPrefix(options.prefix)
        self.solver.setOperators(self.A)
        with options.active(), diagnosis.petsc_errors():
            self.solver.setFromOptions()
        self._separable = space.family.condensable_dofs > 0 and not assembler.terms.over("dS")
        self._condensed: Condensed | None = None
        self._inner = self._nest() if nested and self._condenses() else None
        self._columns: PrescribedColumns | None = None
        self._x, self._b = self.A.createVecs()
        self._work = self._x.duplicate()
        self._diagonal = 1.0
        self._factored_at: list[Floats] | None = None

    @staticmethod
    def of(
        terms: Terms,
        fixed: Bools,
        options: Mapping[str, Any] | None,
        prefix: str | None = None,
        zero_mean: bool = False,
        solves: int = 1,
    ) -> "System":
        """The system of a form, with a user's options and about the number of its solves."""
        assembler = MatrixAssembler(terms)
        comm, multigrid = terms.topology.comm, default_multigrid(terms.spaces[0], solves)
        chosen = SolverOptions(comm, options, prefix, assembler.symmetric, multigrid=multigrid)
        return System(assembler, fixed, chosen, zero_mean=zero_mean)

    def _condenses(self) -> bool:
        return self._separable and self.solver.getPC().getType() in MULTIGRID

    def _nest(self) -> PETSc.KSP:
        """Move the multigrid into a preconditioner that eliminates the moments around it."""
        inner = PETSc.KSP().create(self._comm)
        inner.setType("preonly")
        inner.setPC(self.solver.getPC())
        self._elimination = Elimination(inner)
        self.solver.setPC(PETSc.PC().createPython(self._elimination, self._comm))
        self.solver.getPC().setOptionsPrefix(self._options.prefix)
        return inner

    def prescribe(self, fixed: Bools) -> None:
        """Take up another choice of prescribed dofs. Collective."""
        if anywhere(self._comm, not np.array_equal(fixed, self.fixed)):
            self.mean = self.mean and ZeroMean(self.space, fixed)
            self.fixed, self._columns, self._factored_at = fixed, None, None

    def update(self, alongside: Callable[[], list[CellWork]] = list) -> bool:
        """Assemble and factor if a coefficient has changed, and say whether. Collective."""
        if not self._assembler.is_stale(self._factored_at):
            return False
        if self._factored_at is None:
            make_room(self._comm)
        self.assemble(alongside())
        # Newton's method checks the coefficients itself, once it has converged.
        if not self._nested:
            self.limits.check()
        self._prepare()
        self._factored_at = self._assembler.fields.snapshot()
        return True

    def _prepare(self) -> None:
        # Only a factorisation tells a singular matrix from one that is nearly so.
        is_watched = self._options.is_automatic and not self._nested
        if is_watched and not self.A.getNullSpace().handle and may_be_free(self.A):
            if self.fall_back():
                return
            warn(
                self._comm,
                "The matrix may be singular, which multigrid cannot tell. Check that no rotation "
                "is left free, and that no coefficient has a contrast of 1e12 or more.",
            )
        with Timer("vemx: set up solver"), self._options.active(), diagnosis.petsc_errors():
            self._set_up()
        if self.mean is not None:
            self.mean.prepare(self._solve)

    def fall_back(self) -> bool:
        """Replace the default multigrid by a factorisation if possible, and say whether."""
        if not self._options.is_automatic or self.space.dim > LARGEST_FACTORED:
            return False
        self._options.choose(None)
        self.solver.reset()
        self.solver.setPC(PETSc.PC().create(self._comm))
        self.solver.setOptionsPrefix(self._options.prefix)
        self.solver.setOperators(self.A)
        self._inner = None
        with self._options.active(), diagnosis.petsc_errors():
            self.solver.setFromOptions()
        snapshot, self._factored_at = self._factored_at, None
        self._prepare()
        self._factored_at = snapshot
        return True

    def assemble(self, alongside: Sequence[CellWork] = ()) -> None:
        """Fill the matrix, and leave the solver as it is. Collective."""
        self._factored_at = None
        self._constrain(self._assembler.assemble(alongside))

    def release(self) -> None:
        """Forget the factors, so that the solver can take a matrix of another size. Collective."""
        self._factored_at = None
        self.solver.reset()
        if self._inner is not None:
            self._elimination.condensed = None

    def update_with(self, load: VectorAssembler) -> Floats:
        """Update, and assemble a load in the same pass over the cells. Collective."""
        return load.finish() if self.update(load.start) else load.assemble()

    def _constrain(self, A: PETSc.Mat) -> None:
        self._diagonal = typical_diagonal(A)
        if self._columns is None and anywhere(self._comm, self.fixed.any()):
            self._columns = PrescribedColumns(self.space, self.fixed)
        if self._columns is not None:
            self._columns.take_from(A, self._diagonal)
        if self.mean is not None:
            self.mean.add_springs(A, self._diagonal)
        if self._assembler.symmetric:
            A.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def _set_up(self) -> None:
        A, solver = self.A, self._inner or self.solver
        may_be_singular = A.getNullSpace().handle or self._options.values.get("mat_mumps_icntl_24")
        diagnosis.check_null_space(A, self.space)
        if not may_be_singular:
            diagnosis.check_rows(A, self.space)
            diagnosis.check_constants(A, self.space, self.fixed)
            if not self.is_direct():  # A factorisation is checked below.
                diagnosis.check_parts(A, self.space)
        if anywhere(self._comm, solver.getPC().getFailedReason()):
            # Without a reset, PETSc would use the failed factorisation again.
            solver.getPC().reset()
        if self._condensed is not None:
            self._condensed.destroy()
            self._condensed = None
        if self._inner is not None or (self._condenses() and not may_be_singular):
            self._condensed = Condensed(A, self.space)
            solver.getPC().reset()
        solver.setOperators(A if self._condensed is None else self._condensed.matrix)
        solver.setUp()
        if self._inner is not None:
            self._elimination.condensed = self._condensed
            self.solver.setOperators(A)
        if self.is_direct() and not may_be_singular:
            diagnosis.check_invertible(self.solver)

    def is_direct(self) -> bool:
        """Whether the matrix is factored."""
        return self.solver.getPC().getType() in ("lu", "cholesky")

    def lifted(self, load: Floats, values: Floats) -> Floats:
        """The owned right-hand side for a load and prescribed values. Collective."""
        if self._columns is None:
            return load
        self._columns.multiply(values, self._work)
        return np.where(self.fixed, self._diagonal * values, load - self._work.array_r)

    def solve(self, b: Floats, guess: Floats | None = None, transpose: bool = False) -> Floats:
        """The owned part of the solution for a lifted right-hand side. Collective."""
        x = self._solve(b, guess, transpose)
        return x if self.mean is None else self.mean.correct(x)

    def _solve(self, b: Floats, guess: Floats | None = None, transpose: bool = False) -> Floats:
        if anywhere(self._comm, not np.isfinite(b).all()):
            raise NonFiniteError(
                "The right-hand side is not finite. Look for NaN or infinity in the load and the "
                "Dirichlet values."
            )
        transpose &= not self._assembler.symmetric
        try:
            self._iterate(b, guess, transpose)
        except diagnosis.SolverError:
            if not self.fall_back():
                raise
            self._iterate(b, guess, transpose)
        if not self._nested:
            self._options.warn_of_unused()
        return self._x.array_r.copy()

    def _iterate(self, b: Floats, guess: Floats | None, transpose: bool) -> None:
        self._b.array_w[:] = b
        self._x.array_w[:] = 0.0 if guess is None else guess
        with Timer("vemx: solve"), self._options.active(), diagnosis.petsc_errors():
            if self._condensed is not None and self._inner is None:
                self._condensed.solve(self.solver, self._b, self._x, transpose)
            else:
                (self.solver.solveTranspose if transpose else self.solver.solve)(self._b, self._x)
        diagnosis.check_converged(self.solver)
        diagnosis.check_solution(
            self.solver, self.A, self._x, self._b, self._work, transpose, self._options.is_automatic
        )

    def solve_many(self, columns: Floats, transpose: bool = False) -> Floats:
        """The same for loads (owned dofs, n), with zero at the prescribed dofs. Collective."""
        columns[self.fixed] = 0.0
        if self.solver.getType() != "preonly" or not self.is_direct():
            return np.array([self.solve(b, transpose=transpose) for b in columns.T]).T
        with Timer("vemx: solve"), self._options.active(), diagnosis.petsc_errors():
            return solve_columns(self.solver, columns, transpose and not self._assembler.symmetric)
