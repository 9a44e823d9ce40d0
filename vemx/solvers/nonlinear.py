"""Nonlinear problems, by PETSc's SNES."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any
from weakref import proxy

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Floats
from vemx.expression.evaluation import NonFiniteError
from vemx.forms.blocks import BlockMatrixAssembler, BlockVectorAssembler
from vemx.forms.discretisation import read_block_residual, read_matrix
from vemx.forms.stabilization.forces import LeakingForces
from vemx.forms.stabilization.oscillation import Oscillations
from vemx.forms.terms import Terms
from vemx.parallel import anywhere, summed
from vemx.solvers import diagnosis
from vemx.solvers.bounds import stop_at_round_off, warn_of_far_bounds
from vemx.solvers.budget import Balanced
from vemx.solvers.flows import Signed
from vemx.solvers.options import SolverOptions, needs_symmetry
from vemx.solvers.recycling import RecycledFactors
from vemx.solvers.steps import FullSteps
from vemx.solvers.system import System
from vemx.space.bcs import DirichletBC
from vemx.space.function import Function

_DEFAULTS = {"snes_rtol": 1e-10}
_TOLERANCES = (1e-10, 1e-50, 1e-8)  # snes_rtol, snes_atol and snes_stol, unless a user sets them.
_REASONS = PETSc.SNES.ConvergedReason
_STOPPED = (_REASONS.DIVERGED_LINE_SEARCH, _REASONS.DIVERGED_TR_DELTA)
_ADVICE = (
    "Start from a better guess, raise the load in steps, or pass snes_monitor in petsc_options to "
    "watch the residual."
)


class NonlinearProblem(Balanced):
    """Find u with F(u; v) = 0 for all v, by Newton's method.

    It takes full steps, and if these fail it starts again with a line search.
    The stabilisation follows the linearised coefficients, and the Jacobian includes its change.
    Unless a tolerance is given, Newton's method goes on until the next step would be negligible
    too, since a residual that has fallen from a huge first value may still be large.

    Args:
        F: The residual: a linear form that holds ``u``, and any loads. With several fields, a
            form of a ``ufl.MixedFunctionSpace`` or the list of its blocks.
        u: The unknown, and the first guess. With several fields, a list with one for each.
        bcs: Dirichlet conditions. Where two meet, the later wins.
        J: A bilinear form to use in place of ``ufl.derivative(F, u)``, as for Picard's iteration.
        petsc_options: Options of the SNES and its KSP; by default ``snes_rtol = 1e-10``, and
            the linear solver of `LinearProblem`.
        petsc_options_prefix: Their prefix in PETSc's database; ``vemx_`` by default.
        zero_mean: For a pure Neumann problem: choose the solution whose mean is zero. With
            several fields, the space of the one that this is for, or a list of such spaces.
        P: A bilinear form from which an iterative solver builds its preconditioner, if not ``J``.

    Attributes:
        F: The residual, as it was given.
        A: The Jacobian, a ``PETSc.Mat``.
        b: The residual, a ``PETSc.Vec``.
        u: The solution.
        functions: The solution as a list, also if it has one field.
        bcs: The conditions, which may be changed between solves.
        solver: The ``PETSc.SNES``.
    """

    def __init__(
        self,
        F: Any,
        u: Function | Sequence[Function],
        *,
        bcs: Sequence[DirichletBC] | None = None,
        J: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        zero_mean: Any = False,
        P: Any = None,
    ) -> None:
        for given in u if isinstance(u, list | tuple) and u else [u]:
            if not isinstance(given, Function):
                raise ValueError(
                    f"u must be a vemx.Function, not a {type(given).__name__}. Write the residual "
                    "with it in place of a trial function."
                )
        # The change of the stabilising factor is small, but not symmetric.
        symmetric = needs_symmetry(petsc_options, petsc_options_prefix)
        self.residual_blocks, self.bilinear_blocks = read_block_residual(F, J, u, symmetric)
        self.layout = layout = self.residual_blocks.layouts[0]
        self.bcs, self.functions, self._comm = layout.checked(bcs), layout.functions(u), layout.comm
        self.u, self.F = layout.for_user(self.functions), F
        for function in self.functions:
            diagnosis.warn_of_frozen_copies(function, *self.residual_blocks.terms.values())
        self._residual = BlockVectorAssembler(self.residual_blocks)
        assembler = BlockMatrixAssembler(self.bilinear_blocks)
        self._options = SolverOptions(
            layout.spaces[0], petsc_options, petsc_options_prefix, assembler.symmetric, _DEFAULTS
        )
        P = None if P is None else read_matrix(P, "P", layout)
        self._system = System(
            assembler, layout.constraints(self.bcs), self._options, True, zero_mean, P
        )
        self.A = self._system.A
        self._oscillations = {
            field: Oscillations(terms, self.functions[field])
            for field, terms in self.bilinear_blocks.diagonal().items()
        }
        self._forces = LeakingForces.by_field(
            self.bilinear_blocks, self.residual_blocks, self.functions
        )
        self._x, self.b = self.A.createVecs()
        self._step = self._x.duplicate()
        self._error: Exception | None = None
        self._first = 0.0
        self._values = np.zeros(layout.num_owned)
        self._imbalance = np.zeros(1)
        self.solver = self._create_solver()
        self._full_steps = FullSteps(self.solver)
        self._factors = RecycledFactors(self.solver, self._system)

    @property
    def residual(self) -> Terms:
        """The terms of F, if the problem has one field."""
        return self.residual_blocks.only()

    def signed_forms(self, field: int) -> list[Signed]:
        """The blocks of the equation of one field, with their signs in the residual."""
        return [Signed(self.residual_blocks.terms[field,], -1.0)]

    def _create_solver(self) -> PETSc.SNES:
        solver, problem = PETSc.SNES().create(self._comm), proxy(self)
        solver.setOptionsPrefix(self._options.prefix)
        solver.setFunction(lambda _, x, b: problem._fill_residual(x, b), self.b)
        solver.setJacobian(lambda _, x, A, P: problem._fill_jacobian(x, A), self.A)
        with self._options.active(), diagnosis.petsc_errors():
            solver.setFromOptions()
        solver.setErrorIfNotConverged(False)  # `solve` raises in any case, and says more.
        solver.setKSP(self._system.solver)
        stop_at_round_off(solver, lambda: problem._scale())
        if self._system.mean is not None:
            solver.setLineSearchPreCheck(lambda _, step: problem._keep_mean(step))
        return solver

    def _petsc_makes_matrix(self) -> bool:
        """Whether it takes differences, or leaves out the dofs that are at their bounds."""
        return self.solver.getType().startswith("vinewton") or self._options.mention("snes_fd")

    def _move_to(self, owned: Floats) -> None:
        self.layout.scatter(owned, self.functions)

    def _fill_residual(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """An error becomes NaN, from which the line search can step back."""
        system = self._system
        admissible = system.held.impose(x.array_r, self._values)
        self._move_to(admissible)
        try:
            residual = self._residual.assemble()
            if system.mean is not None:
                self._imbalance = -system.mean.imbalance(residual)
                residual = system.mean.balanced(residual)
            # The prescribed rows are zero, but PETSc's differences need their slope.
            b.array_w[:] = system.held.impose(residual, x.array_r - admissible)
            self._error = None
        except Exception as error:
            b.array_w[:] = np.nan
            self._error = error
        self._first = self._first or b.norm()

    def _fill_jacobian(self, x: PETSc.Vec, operator: PETSc.Mat) -> None:
        self._move_to(self._system.held.impose(x.array_r, self._values))
        if self._petsc_makes_matrix():
            self._system.assemble()
        else:
            self._factors.update()
        if operator != self.A:
            operator.assemble()

    def _keep_mean(self, step: PETSc.Vec) -> bool:
        if self._system.mean is not None:
            step.array_w[:] = self._system.mean.correct(step.array_r)
        return True

    def _guess(self, start: Floats, values: Floats) -> Floats:
        """Meet new Dirichlet values by a linearised step, since a kink could ruin the residual."""
        system = self._system
        change, step = system.held.impose(start, values) - start, np.zeros(len(start))
        if anywhere(self._comm, change.any()):
            # If the first Jacobian is singular, the boundary values are set without a step.
            with suppress(diagnosis.SolverError, NonFiniteError):
                system.update()
                step = system.solve(system.lifted(step, change))
        guess = system.held.impose(start + step, values)
        return guess if system.mean is None else system.mean.centred(guess)

    def _failure(self, name: str) -> diagnosis.SolverError:
        steps, residual = self.solver.getIterationNumber(), self.solver.getFunctionNorm()
        return diagnosis.SolverError(
            f"The nonlinear solver did not converge ({name}): after {steps} steps the residual "
            f"is {residual:.1e}, from {self._first:.1e}. {_ADVICE}"
        )

    def _scale(self) -> float:
        """The size of the terms that cancel in the residual."""
        sizes = self._system.term_sizes(self._x.array_r)
        return float(np.sqrt(self._comm.allreduce(sizes @ sizes)))

    def _check(self) -> None:
        solver = self.solver
        code, steps = solver.getConvergedReason(), solver.getIterationNumber()
        if self._error is not None and (steps == 0 or not isinstance(self._error, NonFiniteError)):
            raise self._error
        if code == _REASONS.DIVERGED_LINEAR_SOLVE:
            diagnosis.check_converged(solver.getKSP())
        if code == _REASONS.CONVERGED_SNORM_RELATIVE:
            # Steps also get short when the line search stalls far from a solution.
            slack = max(1e-8, solver.getTolerances()[2]) * (self._scale() + self._first)
            if not solver.getFunctionNorm() <= 10 * slack:
                raise self._failure("stalled") from self._error
        elif code in _STOPPED and solver.getFunctionNorm() <= 1e-14 * self._scale():
            # The solver stopped only because the residual is down to round-off.
            solver.setConvergedReason(_REASONS.CONVERGED_SNORM_RELATIVE)
        elif code <= 0:
            raise self._failure(diagnosis.reason_name(_REASONS, code)) from self._error

    def _run(self) -> None:
        """Iterate from `_x`, and count on from the steps taken so far."""
        solver = self.solver
        before, most = solver.getIterationNumber(), solver.getTolerances()[3]
        solver.setTolerances(max_it=most - before)
        try:
            with self._options.active(), diagnosis.petsc_errors():
                solver.solve(None, self._x)
        finally:
            solver.setTolerances(max_it=most)
        solver.setIterationNumber(before + solver.getIterationNumber())
        has_failed = solver.getConvergedReason() == _REASONS.DIVERGED_LINEAR_SOLVE
        if has_failed and self._system.fall_back():
            self._run()
        else:
            self._check()

    def _distances(self, start: Floats) -> Floats:
        """The norms of the next step, of the way from the start, and of the iterate."""
        with self._options.active(), diagnosis.petsc_errors():
            self._factors.estimate(self.b, self._step)
        self._keep_mean(self._step)
        x = self._x.array_r
        parts = map(self._system.natural, (self._step.array_r, x - start, x))
        squares = np.array([part @ part for part in parts])
        return np.sqrt(summed(self._comm, squares))

    def _settle(self, start: Floats) -> None:
        """Go on where PETSc's tests, relative to the first residual and to u, stop too soon."""
        solver, previous, before = self.solver, np.inf, np.inf
        *tolerances, most = solver.getTolerances()
        if solver.getType() not in ("newtonls", "newtontr") or tuple(tolerances) != _TOLERANCES:
            return
        while solver.getConvergedReason() != _REASONS.CONVERGED_ITS and solver.getFunctionNorm():
            step, way, size = self._distances(start)
            if not 1e-8 * min(way, size) + 1e-12 * max(way, size) < step < np.inf:
                return
            reached, tolerable = self._x.array_r.copy(), step <= 1e-6 * way + 1e-8 * size
            steps, reason = solver.getIterationNumber(), solver.getConvergedReason()
            residual = solver.getFunctionNorm()
            # Steps and residuals have stopped shrinking, so round-off allows no better result.
            if tolerable and step > previous / 2 and residual > before / 2:
                return
            try:
                if steps >= most or step == previous:
                    raise self._failure("DIVERGED_MAX_IT" if steps >= most else "stalled")
                self._run()
            except diagnosis.SolverError:
                if not tolerable:
                    raise
                self._x.array_w[:] = reached
                solver.setConvergedReason(reason)
                return
            previous, before = step, residual

    def _may_recycle(self) -> bool:
        """Whether this is plain Newton, on a matrix that is large enough for that to matter."""
        solver, system = self.solver, self._system
        is_plain = solver.getType() == "newtonls" and solver.getKSP() == system.solver
        is_tuned = self._options.mention("snes_lag", "snes_mf", "snes_fd", "ksp_monitor")
        return is_plain and not is_tuned and system.mean is None and system.inversion.is_large

    def _iterate(self, guess: Floats, start: Floats) -> None:
        if self._petsc_makes_matrix():
            self._system.release()
        try:
            self._x.array_w[:] = guess
            self.solver.setIterationNumber(0)
            with self._factors.allowed() if self._may_recycle() else nullcontext():
                self._run()
                self._settle(start)
        except BaseException:
            # After an error, PETSc may have left the vector locked against writing.
            self._x = self._x.duplicate()
            raise
        finally:
            if self._petsc_makes_matrix():
                self._system.release()

    def _find(self, start: Floats) -> None:
        """Try full steps first, unless the user has chosen how to step."""
        self._move_to(start)
        solver, guess = self.solver, self._guess(start, self._values)
        is_default = solver.getType() == "newtonls" and solver.getLineSearch().getType() == "bt"
        if is_default and not self._options.mention("snes_linesearch_"):
            with suppress(diagnosis.SolverError, NonFiniteError), self._full_steps.taken_by(solver):
                return self._iterate(guess, start)
        try:
            return self._iterate(guess, start)
        except diagnosis.SolverError:
            # Multigrid may have reported steps as solved that were not.
            if not self._system.fall_back():
                raise
        return self._find(start)

    def solve(self) -> Any:
        """Solve from the present `u`, and return it. It is unchanged after a failure.

        Raises:
            RuntimeError: If the iteration does not converge, or a Jacobian is singular.
        """
        layout, system = self.layout, self._system
        bcs, start = layout.checked(self.bcs), layout.gather(self.functions)
        if system.mean and (self.solver.getType() != "newtonls" or self._petsc_makes_matrix()):
            raise ValueError("zero_mean=True needs the default snes_type, without snes_fd.")
        system.prescribe(layout.constraints(bcs))
        self._residual.respect(bcs)
        self._values, self._first = layout.prescribed_values(bcs), 0.0
        try:
            self._find(start)
        except BaseException:
            self._move_to(start)
            raise
        self._move_to(system.held.impose(self._x.array_r, self._values))
        self._options.warn_of_unused()
        system.limits.check()
        if self.solver.getType() == "vinewtonssls":
            warn_of_far_bounds(self._comm, self.solver, self._first + self._scale())
        system.warn_of_imbalance(self._x.array_r, lambda _: self._imbalance)
        for field, oscillations in self._oscillations.items():
            oscillations.check(self.functions[field], system.fixed[layout.slices[field]])
        for field, forces in self._forces.items():
            forces.check(self.functions[field])
        return self.u
