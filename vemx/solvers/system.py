"""A bilinear form with its boundary conditions, factored for as long as it stays the same."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.communicators import make_room
from vemx.expression.evaluation import NonFiniteError
from vemx.forms.assemblers import CellWork, VectorAssembler
from vemx.forms.blocks import BlockMatrixAssembler, Blocks, BlockVectorAssembler
from vemx.forms.layout import Layout
from vemx.forms.stabilization.block_limits import BlockLimits
from vemx.forms.terms import Terms
from vemx.parallel import anywhere, summed, warn
from vemx.solvers import diagnosis, singular
from vemx.solvers.blocks import solve_columns
from vemx.solvers.condensation import Condensed, Elimination
from vemx.solvers.mean import zero_mean_of
from vemx.solvers.modes import may_be_free
from vemx.solvers.options import MULTIGRID_FROM, SolverOptions
from vemx.solvers.prescribed import PrescribedColumns, typical_diagonal
from vemx.solvers.scaling import Scaled, Scales, scales_of
from vemx.solvers.splits import near_null_space, set_field_splits
from vemx.space.constraints import Constraints
from vemx.space.functionspace import FunctionSpace

MULTIGRID = ("hypre", "gamg", "ml")
#: Beyond this many dofs, a factorisation in 3D is no way out when multigrid has failed.
LARGEST_FACTORED = 500_000


def default_multigrid(layout: Layout, solves: int = 1) -> str | None:
    """The preconditioner for a space that is too large to factor, given the number of solves."""
    space = layout.spaces[0]
    if len(layout) > 1 or space.mesh.dim == 2 or space.dim < MULTIGRID_FROM * min(solves, 4):
        return None
    return "gamg" if space.shape or not PETSc.Sys.hasExternalPackage("hypre") else "hypre"


class System:
    """Solves A x = b on the free dofs, with x given on the others.

    Args:
        assembler: The bilinear form.
        held: What is prescribed of the owned dofs.
        options: The solver's options.
        nested: Whether PETSc itself will call the solver, and so hand it the whole matrix.
        zero_mean: Whether the solution's mean is prescribed to be zero, or in which spaces.
        P: The form from which the preconditioner is built, if not that one.

    Attributes:
        A: The matrix, whose prescribed rows and columns hold only a diagonal entry.
        layout: Its fields.
        solver: Its KSP. With several fields, that sees a scaled copy of the matrix.
        limits: What warns of its coefficients.
        mean: The condition on the mean, or None.
        zero_mean: The argument from which that was made.
    """

    def __init__(
        self,
        assembler: BlockMatrixAssembler,
        held: Constraints,
        options: SolverOptions,
        nested: bool = False,
        zero_mean: Any = False,
        P: Blocks | None = None,
    ) -> None:
        self.layout = layout = assembler.blocks.layouts[0]
        self._comm = comm = layout.comm
        make_room(comm)
        self._assembler, self.held, self._options = assembler, held, options
        self.A, self._nested, self.zero_mean = assembler.mat, nested, zero_mean
        self._P = None if P is None else BlockMatrixAssembler(P)
        self._assemblers = [assembler, *([self._P] if self._P else [])]
        self.mean = zero_mean_of(layout, held.fixed, zero_mean)
        self.A.setOptionsPrefix(options.prefix)
        self.limits = BlockLimits(assembler.blocks)
        # For a scalar problem, only these two preconditioners use a near-null space.
        if len(layout) == 1 and (self.space.shape or options.pc_type in ("gamg", "ml")):
            modes = near_null_space(layout, self.limits, 0)
            for each in self._assemblers:
                each.mat.setNearNullSpace(modes)
        self.solver = PETSc.KSP().create(comm)
        self.solver.setOptionsPrefix(options.prefix)
        self.solver.setOperators(self.A)
        with options.active(), diagnosis.petsc_errors():
            self.solver.setFromOptions()
        if P is not None and self.solver.getType() == "preonly":
            raise ValueError(
                "P only preconditions, so it needs an iterative solver. Set ksp_type and pc_type "
                "in petsc_options, or leave out P."
            )
        self._scaled = Scaled() if len(layout) > 1 else None
        self._scales: Scales | None = None
        self._has_splits = False
        # What the solver sees in place of the whole matrix, if anything.
        self._reduced: Condensed | Scaled | None = None
        self._inner = self._nest() if nested and (self._scaled or self._condenses()) else None
        self._columns: PrescribedColumns | None = None
        self._x, self._b = self.A.createVecs()
        self._work = self._x.duplicate()
        self._diagonal: float | Floats = 1.0
        self._factored_at: list[list[Floats]] | None = None

    @property
    def space(self) -> FunctionSpace:
        """The space of a problem that must have one field."""
        return self._assembler.blocks.only().spaces[0]

    @property
    def fixed(self) -> Bools:
        """Which owned dofs are prescribed by themselves."""
        return self.held.fixed

    @staticmethod
    def of(
        terms: Terms | Blocks,
        held: Constraints,
        options: Mapping[str, Any] | None,
        prefix: str | None = None,
        zero_mean: Any = False,
        solves: int = 1,
        P: Blocks | None = None,
    ) -> "System":
        """The system of a form, with a user's options and about the number of its solves."""
        assembler = BlockMatrixAssembler(Blocks.of(terms))
        layout = assembler.blocks.layouts[0]
        multigrid = default_multigrid(layout, solves)
        chosen = SolverOptions(layout.comm, options, prefix, assembler.symmetric, None, multigrid)
        return System(assembler, held, chosen, zero_mean=zero_mean, P=P)

    def _condenses(self) -> bool:
        if self._scaled or self._P or self.solver.getPC().getType() not in MULTIGRID:
            return False
        terms = self._assembler.blocks.only()
        return self.space.family.condensable_dofs > 0 and not terms.joins_cells

    def _nest(self) -> PETSc.KSP:
        """Move the preconditioner into another, which scales or eliminates moments around it."""
        inner = PETSc.KSP().create(self._comm)
        inner.setType("preonly")
        inner.setPC(self.solver.getPC())
        self._elimination = Elimination(inner)
        self.solver.setPC(PETSc.PC().createPython(self._elimination, self._comm))
        self.solver.getPC().setOptionsPrefix(self._options.prefix)
        return inner

    def prescribe(self, held: Constraints) -> None:
        """Take up another choice of prescribed dofs. Collective."""
        if anywhere(self._comm, not held.equals(self.held)):
            self.mean = zero_mean_of(self.layout, held.fixed, self.zero_mean)
            self.held, self._columns, self._factored_at = held, None, None

    def update(self, alongside: Callable[[], list[CellWork]] = list) -> bool:
        """Assemble and factor if a coefficient has changed, and say whether. Collective."""
        snapshots: Sequence[Any] = self._factored_at or [None] * len(self._assemblers)
        if not any(a.is_stale(at) for a, at in zip(self._assemblers, snapshots, strict=True)):
            return False
        if self._factored_at is None:
            make_room(self._comm)
        self.assemble(alongside())
        # Newton's method checks the coefficients itself, once it has converged.
        if not self._nested:
            self.limits.check()
        self._prepare()
        self._factored_at = [assembler.fields.snapshot() for assembler in self._assemblers]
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
        if not self._options.is_automatic or self.layout.dim > LARGEST_FACTORED:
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
            self._elimination.reduced = None

    def update_with(self, load: VectorAssembler | BlockVectorAssembler) -> Floats:
        """Update, and assemble a load in the same pass over the cells. Collective."""
        return load.finish() if self.update(load.start) else load.assemble()

    def _constrain(self, A: PETSc.Mat) -> None:
        if self._scaled is None:
            self._diagonal = typical_diagonal(A)
        else:
            scales = scales_of(A, self.layout, self._assembler.symmetric)
            self._scales = scales if self.is_direct() else scales.by_field(self.layout)
            self._diagonal = self._scales.pivots
        if self._columns is None and anywhere(self._comm, self.held.involved.any()):
            self._columns = PrescribedColumns(self.layout, self.held)
        if self._columns is not None:
            self._columns.take_from(A, self._diagonal)
        if self.mean is not None:
            self.mean.add_springs(A, self._diagonal, self._scales, self._P is not None)
        if self._assembler.symmetric:
            A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        if self._P is not None:
            P = self._P.assemble()
            if self._columns is not None:
                self._columns.clear(P, self._diagonal)
            if self.mean is not None and self._scaled is None:
                self.mean.add_spring_terms(P)

    def _set_up(self) -> None:
        A, solver = self.A, self._inner or self.solver
        may_be_singular = A.getNullSpace().handle or self._options.values.get("mat_mumps_icntl_24")
        singular.check_null_space(A, self.layout)
        if not may_be_singular:
            held = self.fixed | self.mean.held if self.mean and self._scaled else self.fixed
            singular.check_matrix(A, self.layout, held, self._scales, self.is_direct())
        if anywhere(self._comm, solver.getPC().getFailedReason()):
            # Without a reset, PETSc would use the failed factorisation again.
            solver.getPC().reset()
            self._has_splits = False
        solver.setOperators(*self._operators(solver.getPC(), bool(may_be_singular)))
        solver.setUp()
        while self._options.give_mumps_more_room(solver.getPC()):
            operators = solver.getOperators()
            solver.reset()
            solver.setOperators(*operators)
            with self._options.active():
                solver.setUp()
        if self._inner is not None:
            self._elimination.reduced = self._reduced
            self.solver.setOperators(A)
        if self.is_direct() and not may_be_singular:
            diagnosis.check_invertible(solver, is_mixed=self._scaled is not None)

    def _operators(self, pc: PETSc.PC, may_be_singular: bool) -> list[PETSc.Mat]:
        """The matrix that the solver sees, and any other that its preconditioner is built from."""
        matrices = [assembler.mat for assembler in self._assemblers]
        if self._scaled is not None and self._scales is not None:
            if pc.getType() == "fieldsplit" and not self._has_splits:
                set_field_splits(pc, self.layout, self.limits)
                self._has_splits = True
            is_exact = self.is_direct() and self.solver.getType() == "preonly"
            self._scaled.take(matrices, self._scales, refine=is_exact and not may_be_singular)
            self._reduced = self._scaled
            return [self._scaled.matrix, self._scaled.preconditioner]
        if isinstance(self._reduced, Condensed):
            self._reduced.destroy()
            self._reduced = None
        if self._inner is not None or (self._condenses() and not may_be_singular):
            self._reduced = Condensed(self.A, self.space)
            pc.reset()
            return [self._reduced.matrix]
        return matrices

    def is_direct(self) -> bool:
        """Whether the matrix is factored."""
        is_factored = (self._inner or self.solver).getPC().getType() in ("lu", "cholesky")
        return is_factored and self._P is None

    def natural(self, x: Floats) -> Floats:
        """Owned dofs in units that make the fields comparable."""
        return x if self._scales is None else x / self._scales.columns

    def term_sizes(self, x: Floats) -> Floats:
        """For each owned row, the size of the terms that cancel in A x. Collective."""
        if self._scaled is None:
            self.A.getDiagonal(self._work)
            return np.abs(self._work.array_r * x)
        if self._scales is None:
            return np.zeros(len(x))
        (square,) = summed(self._comm, np.array([(self.natural(x) ** 2).sum()]))
        return np.sqrt(square / self.layout.dim) / self._scales.rows

    def warn_of_imbalance(self, x: Floats, imbalance: Callable[[Floats], Floats]) -> None:
        """Warn if a zero mean has taken up a load. ``imbalance`` gives it from A x. Collective."""
        if self.mean is not None:
            forces = self.mean.forces(self.A, x)
            # A constraint such as div(u) = 0 has no force, so its round-off needs another measure.
            sizes = np.abs(forces) + (1e-7 * self.term_sizes(x) if self._scaled else 0.0)
            self.mean.warn_of_imbalance(imbalance(forces), sizes)

    def lifted(self, load: Floats, values: Floats) -> Floats:
        """The owned right-hand side for a load and prescribed values. Collective."""
        if self._columns is None:
            return load
        self._columns.multiply(values, self._work)
        return self.held.impose(
            load - self._work.array_r, self.held.weights(self._diagonal) * values
        )

    def solve(self, b: Floats, guess: Floats | None = None, transpose: bool = False) -> Floats:
        """The owned part of the solution for a lifted right-hand side. Collective."""
        if self.mean is None:
            return self._solve(b, guess, transpose)
        return self.mean.correct(self._solve(self.mean.load(b), guess, transpose))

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
            if self._reduced is not None and self._inner is None:
                self._reduced.solve(self.solver, self._b, self._x, transpose)
            else:
                (self.solver.solveTranspose if transpose else self.solver.solve)(self._b, self._x)
        diagnosis.check_converged(self.solver)
        diagnosis.check_solution(
            self.solver,
            self.A,
            self._x,
            self._b,
            self._work,
            transpose,
            self._options.is_automatic,
            None if self._scales is None else self._scales[:2],
        )

    def solve_many(self, columns: Floats, transpose: bool = False) -> Floats:
        """The same for loads (owned dofs, n), with zero at the prescribed dofs. Collective."""
        self.held.clear(columns)
        if self.solver.getType() != "preonly" or not self.is_direct() or self._scaled:
            return np.array([self.solve(b, transpose=transpose) for b in columns.T]).T
        with Timer("vemx: solve"), self._options.active(), diagnosis.petsc_errors():
            return solve_columns(self.solver, columns, transpose and not self._assembler.symmetric)
