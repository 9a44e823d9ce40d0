"""A bilinear form with its boundary conditions, factored for as long as it stays the same."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.communicators import make_room
from vemx.forms.assemblers import CellWork, VectorAssembler
from vemx.forms.blocks import BlockMatrixAssembler, Blocks, BlockVectorAssembler
from vemx.forms.stabilization.block_limits import BlockLimits
from vemx.forms.terms import Terms
from vemx.parallel import anywhere, summed
from vemx.solvers.inversion import Inversion
from vemx.solvers.mean import zero_mean_of
from vemx.solvers.options import SolverOptions
from vemx.solvers.prescribed import PrescribedColumns, typical_diagonal
from vemx.solvers.scaling import Scales, scales_of
from vemx.space.constraints import Constraints
from vemx.space.functionspace import FunctionSpace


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
        inversion: What solves with it.
        solver: The KSP of that.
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
        self._assembler, self.held = assembler, held
        self.A, self._nested, self.zero_mean = assembler.mat, nested, zero_mean
        self._P = None if P is None else BlockMatrixAssembler(P)
        self._assemblers = [assembler, *([self._P] if self._P else [])]
        self.mean = zero_mean_of(layout, held.fixed, zero_mean)
        self.A.setOptionsPrefix(options.prefix)
        self.limits = BlockLimits(assembler.blocks)
        self.inversion = Inversion(self._assemblers, options, self.limits, nested)
        self.solver = self.inversion.solver
        if P is not None and self.solver.getType() == "preonly":
            raise ValueError(
                "P only preconditions, so it needs an iterative solver. Set ksp_type and pc_type "
                "in petsc_options, or leave out P."
            )
        self._is_scaled = len(layout) > 1
        self._scales: Scales | None = None
        self._columns: PrescribedColumns | None = None
        self._work = self.A.createVecLeft()
        self._solves = 0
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
        is_repeated: bool = False,
        P: Blocks | None = None,
    ) -> "System":
        """The system of a form, with a user's options, for one solve a matrix or for many."""
        assembler = BlockMatrixAssembler(Blocks.of(terms))
        chosen = SolverOptions(
            assembler.blocks.layouts[0].spaces[0], options, prefix, assembler.symmetric
        )
        system = System(assembler, held, chosen, zero_mean=zero_mean, P=P)
        system.inversion.is_repeated = is_repeated
        return system

    def prescribe(self, held: Constraints) -> None:
        """Take up another choice of prescribed dofs. Collective."""
        if anywhere(self._comm, not held.equals(self.held)):
            self.mean = zero_mean_of(self.layout, held.fixed, self.zero_mean)
            self.held, self._columns, self._factored_at = held, None, None

    def is_stale(self) -> bool:
        """Whether a coefficient has changed since the solver was set up. Collective."""
        snapshots: Sequence[Any] = self._factored_at or [None] * len(self._assemblers)
        return any(a.is_stale(at) for a, at in zip(self._assemblers, snapshots, strict=True))

    def update(self, alongside: Callable[[], list[CellWork]] = list) -> bool:
        """Assemble and factor if a coefficient has changed, and say whether. Collective."""
        if not self.is_stale():
            return False
        if self._factored_at is None:
            make_room(self._comm)
        self.assemble(alongside())
        # Newton's method checks the coefficients itself, once it has converged.
        if not self._nested:
            self.limits.check()
        self.set_up()
        self._factored_at = [assembler.fields.snapshot() for assembler in self._assemblers]
        return True

    def set_up(self) -> None:
        """Check the matrix as it was assembled last, and set up its solver. Collective."""
        held = self.fixed | self.mean.held if self.mean and self._is_scaled else self.fixed
        self.inversion.set_up(held, self._scales)
        if self.mean is not None:
            self.mean.prepare(self.inversion.solve)

    def fall_back(self) -> bool:
        """Replace the default multigrid by a factorisation if possible, and say whether."""
        if has_changed := self.inversion.use_factors():
            self._factored_at = None
        return has_changed

    def assemble(self, alongside: Sequence[CellWork] = ()) -> None:
        """Fill the matrix, and choose its solver without setting that up. Collective."""
        self._factored_at, self._solves = None, 0
        self._constrain(self._assembler.assemble(alongside))
        self.inversion.choose()

    def release(self) -> None:
        """Forget the factors, so that the solver can take a matrix of another size. Collective."""
        self._factored_at = None
        self.inversion.release()

    def update_with(self, load: VectorAssembler | BlockVectorAssembler) -> Floats:
        """Update, and assemble a load in the same pass over the cells. Collective."""
        return load.finish() if self.update(load.start) else load.assemble()

    def _constrain(self, A: PETSc.Mat) -> None:
        if not self._is_scaled:
            self._diagonal = typical_diagonal(A)
        else:
            scales = scales_of(A, self.layout, self._assembler.symmetric)
            self._scales = scales if self.inversion.is_direct() else scales.by_field(self.layout)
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
            if self.mean is not None and not self._is_scaled:
                self.mean.add_spring_terms(P)

    def natural(self, x: Floats) -> Floats:
        """Owned dofs in units that make the fields comparable."""
        return x if self._scales is None else x / self._scales.columns

    def term_sizes(self, x: Floats) -> Floats:
        """For each owned row, the size of the terms that cancel in A x. Collective."""
        if not self._is_scaled:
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
            sizes = np.abs(forces) + (1e-7 * self.term_sizes(x) if self._is_scaled else 0.0)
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
        self.inversion.expect_more(self._solves)
        self._solves += 1
        if self.mean is None:
            return self.inversion.solve(b, guess, transpose)
        return self.mean.correct(self.inversion.solve(self.mean.load(b), guess, transpose))

    def solve_many(self, columns: Floats, transpose: bool = False) -> Floats:
        """The same for loads (owned dofs, n), with zero at the prescribed dofs. Collective."""
        self.held.clear(columns)
        if self.inversion.sweeps_columns():
            return self.inversion.solve_columns(columns, transpose)
        return np.array([self.solve(b, transpose=transpose) for b in columns.T]).T
