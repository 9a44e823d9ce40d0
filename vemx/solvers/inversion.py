"""PETSc's solver for a matrix that is ready: what it sees of the matrix, and which method it is."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.expression.evaluation import NonFiniteError
from vemx.forms.blocks import BlockMatrixAssembler
from vemx.forms.stabilization.block_limits import BlockLimits
from vemx.parallel import anywhere, warn
from vemx.solvers import choice, diagnosis, singular
from vemx.solvers.blocks import solve_columns
from vemx.solvers.condensation import Condensed, Elimination
from vemx.solvers.modes import may_be_free
from vemx.solvers.options import SolverOptions
from vemx.solvers.scaling import Scaled, Scales
from vemx.solvers.splits import near_null_space, set_field_splits

MULTIGRID = ("hypre", "gamg", "ml")


class Inversion:
    """Applies the inverse of a matrix. All methods are collective.

    The solver starts as the options say. If they leave it open, `choose` may put multigrid in
    place of the factorisation, and `use_factors` undoes that for good.

    Args:
        assemblers: Those of the matrix, and of any other that the preconditioner is built from.
        options: The solver's options.
        limits: What tells the components that are displacements.
        nested: Whether PETSc itself will call the solver, and so hand it the whole matrix.

    Attributes:
        solver: The KSP. With several fields, it sees a scaled copy of the matrix.
        is_repeated: Whether each matrix is expected to be solved with many times.
        is_large: Whether an iteration may be faster than a factorisation.
    """

    def __init__(
        self,
        assemblers: list[BlockMatrixAssembler],
        options: SolverOptions,
        limits: BlockLimits,
        nested: bool,
    ) -> None:
        self._blocks, self._symmetric = assemblers[0].blocks, assemblers[0].symmetric
        self._matrices, self._has_P = [each.mat for each in assemblers], len(assemblers) > 1
        self._A, self._layout = self._matrices[0], self._blocks.layouts[0]
        self._comm, self._options, self._limits = self._layout.comm, options, limits
        self._costs = choice.COSTS[self._layout.spaces[0].mesh.dim]
        self.is_large = self._layout.dim >= self._costs.multigrid_from
        self._nested, self.is_repeated, self._is_open = nested, False, options.is_open
        self._scaled = Scaled() if len(self._layout) > 1 else None
        self._scales: Scales | None = None
        self._has_splits = False
        # What the solver sees in place of the whole matrix, if anything.
        self._reduced: Condensed | Scaled | None = None
        self._x, self._b = self._A.createVecs()
        self._work = self._x.duplicate()
        self.solver = PETSc.KSP().create(self._comm)
        self._first_pc = self.solver.getPC()
        self._configure(self._first_pc)

    @contextmanager
    def _at_work(self, task: str) -> Iterator[None]:
        with Timer(f"vemx: {task}"), self._options.active(), diagnosis.petsc_errors():
            yield

    def _configure(self, pc: PETSc.PC) -> None:
        """Give the solver the present options, and a preconditioner that takes them too."""
        options, layout = self._options, self._layout
        # For a scalar problem, only these two preconditioners use a near-null space.
        has_modes = layout.spaces[0].shape or options.pc_type in ("gamg", "ml")
        if len(layout) == 1 and has_modes and not self._A.getNearNullSpace().handle:
            modes = near_null_space(layout, self._limits, 0)
            for matrix in self._matrices:
                matrix.setNearNullSpace(modes)
        self.solver.setPC(pc)
        self.solver.setOptionsPrefix(options.prefix)
        self.solver.setOperators(self._A)
        with options.active(), diagnosis.petsc_errors():
            self.solver.setFromOptions()
        # Whoever has not asked for multigrid may hand the solver whole vectors.
        sees_whole = self._nested or options.is_automatic
        self._inner = self._nest() if sees_whole and (self._scaled or self._condenses()) else None
        self._configured = self._method()

    def _method(self) -> tuple[str | None, ...]:
        pc = self.solver.getPC()
        return self.solver.getType(), pc.getType(), pc.getFactorSolverType()

    @property
    def _is_automatic(self) -> bool:
        """Whether the solver is a multigrid that vemx has chosen, and no user has changed since."""
        return self._options.is_automatic and self._method() == self._configured

    def _condenses(self) -> bool:
        if self._scaled or self._has_P or self.solver.getPC().getType() not in MULTIGRID:
            return False
        terms = self._blocks.only()
        return terms.spaces[0].family.condensable_dofs > 0 and not terms.joins_cells

    def _nest(self) -> PETSc.KSP:
        """Move the preconditioner into another, which scales or eliminates moments around it."""
        inner = PETSc.KSP().create(self._comm)
        inner.setType("preonly")
        inner.setPC(self.solver.getPC())
        self._elimination = Elimination(inner)
        self.solver.setPC(PETSc.PC().createPython(self._elimination, self._comm))
        self.solver.getPC().setOptionsPrefix(self._options.prefix)
        return inner

    def is_direct(self) -> bool:
        """Whether the matrix is factored."""
        is_factored = (self._inner or self.solver).getPC().getType() in ("lu", "cholesky")
        return is_factored and not self._has_P

    def choose(self) -> None:
        """Before a new matrix is used: take up multigrid, or give it up, by the coefficients."""
        if self._is_automatic and not choice.suits_multigrid(self._blocks.only()):
            self.use_factors()
        is_open, self._is_open = self._is_open and self._method() == self._configured, False
        multigrid = is_open and choice.default_multigrid(self._blocks, self.is_repeated)
        if not multigrid or (self._A.getNullSpace().handle and self._may_always_factor()):
            return
        if choice.suits_multigrid(self._blocks.only()):
            self._options.choose(multigrid, self._costs.iterations)
            self._configure(PETSc.PC().create(self._comm))

    def may_recycle(self) -> bool:
        """Whether the solver is vemx's own factorisation of a regular matrix of one field."""
        is_own = self._options.is_open and self._method() == self._configured
        is_plain = not (self._scaled or self._A.getNullSpace().handle)
        return is_own and is_plain and self.is_direct()

    def _may_always_factor(self) -> bool:
        return self._costs.largest_factored == np.inf

    def use_factors(self) -> bool:
        """Give up the default multigrid if possible, and say whether. `set_up` must follow."""
        if not self._is_automatic or self._layout.dim > self._costs.largest_factored:
            return False
        self._options.choose(None)
        self._drop_condensed()
        (self._inner or self.solver).getPC().reset()
        self._configure(self._first_pc)
        return True

    def _fall_back(self) -> bool:
        if has_changed := self.use_factors():
            self._set_up()
        return has_changed

    def expect_more(self, solves: int) -> None:
        """Factor the matrix once its solves by multigrid have cost as much, if there is room."""
        if solves >= self._costs.solves and self._layout.dim < self._costs.repeated_from:
            self._fall_back()

    def release(self) -> None:
        """Forget the factors, so that the solver can take a matrix of another size."""
        self.solver.reset()
        if self._inner is not None:
            self._elimination.reduced = None

    def set_up(self, held: Bools, scales: Scales | None) -> None:
        """Check and take up the matrix, given its prescribed dofs and the scales of its fields."""
        self._held, self._scales = held, scales
        # Only a factorisation tells a singular matrix from one that is nearly so.
        is_watched = self._is_automatic and not self._A.getNullSpace().handle
        if is_watched and may_be_free(self._A) and not self.use_factors():
            warn(
                self._comm,
                "The matrix may be singular, which multigrid cannot tell. Check that no rotation "
                "is left free, and that no coefficient has a contrast of 1e12 or more.",
            )
        try:
            return self._set_up()
        except diagnosis.SolverError:
            if not (self._may_always_factor() and self.use_factors()):
                raise
        self._set_up()

    def _set_up(self) -> None:
        A, solver = self._A, self._inner or self.solver
        may_be_singular = A.getNullSpace().handle or self._options.values.get("mat_mumps_icntl_24")
        with self._at_work("set up solver"):
            singular.check_null_space(A, self._layout)
            if not may_be_singular:
                singular.check_matrix(A, self._layout, self._held, self._scales, self.is_direct())
            if anywhere(self._comm, solver.getPC().getFailedReason()):
                # Without a reset, PETSc would use the failed factorisation again.
                solver.getPC().reset()
                self._has_splits = False
            solver.setOperators(*self._operators(solver.getPC(), bool(may_be_singular)))
            self._options.set_up(solver)
            if self._inner is not None:
                self._elimination.reduced = self._reduced
                self.solver.setOperators(A)
            if self.is_direct() and not may_be_singular:
                diagnosis.check_invertible(solver, is_mixed=self._scaled is not None)

    def _drop_condensed(self) -> None:
        if isinstance(self._reduced, Condensed):
            self._reduced.destroy()
            self._reduced = None

    def _operators(self, pc: PETSc.PC, may_be_singular: bool) -> list[PETSc.Mat]:
        """The matrix that the solver sees, and any other that its preconditioner is built from."""
        if self._scaled is not None and self._scales is not None:
            if pc.getType() == "fieldsplit" and not self._has_splits:
                set_field_splits(pc, self._layout, self._limits)
                self._has_splits = True
            refine = self.is_direct() and self.solver.getType() == "preonly" and not may_be_singular
            self._scaled.take(self._matrices, self._scales, refine)
            self._reduced = self._scaled
            return [self._scaled.matrix, self._scaled.preconditioner]
        self._drop_condensed()
        if self._inner is not None or (self._condenses() and not may_be_singular):
            self._reduced = Condensed(self._A, self._layout.spaces[0])
            pc.reset()
            return [self._reduced.matrix]
        return self._matrices

    def solve(self, b: Floats, guess: Floats | None = None, transpose: bool = False) -> Floats:
        """The owned part of the solution."""
        if anywhere(self._comm, not np.isfinite(b).all()):
            raise NonFiniteError(
                "The right-hand side is not finite. Look for NaN or infinity in the load and the "
                "Dirichlet values."
            )
        transpose &= not self._symmetric
        try:
            self._iterate(b, guess, transpose)
        except diagnosis.SolverError:
            if not self._fall_back():
                raise
            self._iterate(b, guess, transpose)
        if not self._nested:
            self._options.warn_of_unused()
        return self._x.array_r.copy()

    def _iterate(self, b: Floats, guess: Floats | None, transpose: bool) -> None:
        solver, x = self.solver, self._x
        self._b.array_w[:], x.array_w[:] = b, 0.0 if guess is None else guess
        with self._at_work("solve"):
            if self._reduced is not None and self._inner is None:
                self._reduced.solve(solver, self._b, x, transpose)
            else:
                (solver.solveTranspose if transpose else solver.solve)(self._b, x)
        diagnosis.check_converged(solver)
        scales = None if self._scales is None else self._scales[:2]
        diagnosis.check_solution(
            solver, self._A, x, self._b, self._work, transpose, self._is_automatic, scales
        )

    def sweeps_columns(self) -> bool:
        """Whether `solve_columns` can be used."""
        return self.solver.getType() == "preonly" and self.is_direct() and not self._scaled

    def solve_columns(self, columns: Floats, transpose: bool) -> Floats:
        """The solutions for many loads, in one sweep over the factors."""
        with self._at_work("solve"):
            return solve_columns(self.solver, columns, transpose and not self._symmetric)
