"""Nonlinear problems, by PETSc's SNES."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any
from weakref import proxy

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from vemx.arrays import Floats
from vemx.forms.assemblers import MatrixAssembler, VectorAssembler
from vemx.forms.assembly import read_bilinear, read_linear
from vemx.forms.form import Form, as_form
from vemx.forms.loads import Load
from vemx.forms.terms import Terms
from vemx.parallel import anywhere
from vemx.solvers import diagnosis
from vemx.solvers.options import SolverOptions
from vemx.solvers.system import System
from vemx.space.bcs import DirichletBC, as_bcs, prescribed, prescribed_values
from vemx.space.evaluation import NonFiniteError
from vemx.space.function import Function
from vemx.space.scalarize import Marker

_DEFAULTS = {"snes_rtol": 1e-10}
_ADVICE = (
    "Start from a better guess, raise the load in steps, or pass snes_monitor in petsc_options to "
    "watch the residual."
)


def _jacobian(F: Form, u: Function) -> Form:
    """UFL's derivative, with v for J(v), whose moments up to degree k are the same."""
    if not isinstance(F.ufl_form, ufl.Form) or u not in F.ufl_form.coefficients():
        raise ValueError(
            f"F does not depend on the Function {u}. Write the residual with the Function that is "
            "passed as u, in place of a trial function."
        )
    markers = [c for c in F.ufl_form.constants() if isinstance(c, Marker)]
    plain = {m: ufl.as_ufl(1.0) for m in markers if not isinstance(m.meaning, Load)}
    derivative = expand_derivatives(ufl.derivative(ufl.replace(F.ufl_form, plain), u))
    return replace(F, ufl_form=derivative)


class NonlinearProblem:
    """Find u with F(u; v) = 0 for all v, by Newton's method with a line search.

    The stabilisation follows the linearised coefficients, and the Jacobian includes its change.

    Args:
        F: The residual: a linear form that holds ``u``, and any loads.
        u: The unknown, and the first guess.
        bcs: Dirichlet conditions. Where two meet, the later wins.
        J: A bilinear form to use in place of ``ufl.derivative(F, u)``, as for Picard's iteration.
        petsc_options: Options of the SNES and its KSP; by default ``snes_rtol = 1e-10``, and
            direct solves with MUMPS.
        petsc_options_prefix: Their prefix in PETSc's database; ``vemx_`` by default.

    Attributes:
        A: The Jacobian, a ``PETSc.Mat``.
        b: The residual, a ``PETSc.Vec``.
        u: The solution.
        bcs: The conditions, which may be changed between solves.
        solver: The ``PETSc.SNES``.
    """

    def __init__(
        self,
        F: Any,
        u: Function,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        J: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        if not isinstance(u, Function):
            raise ValueError(
                f"u must be a vemx.Function, not a {type(u).__name__}. Write the residual with it "
                "in place of a trial function."
            )
        space, F = u.function_space, as_form(F)
        self.u, self.bcs, self._comm = u, as_bcs(bcs, space), space.mesh.comm
        self.residual: Terms = read_linear(F, space, "F")
        self._residual = VectorAssembler(self.residual, u)
        if J is not None and not isinstance(J, Form):
            J = replace(F, ufl_form=as_form(J).ufl_form)
        self.bilinear = read_bilinear(J or _jacobian(F, u), "J")
        if self.bilinear.spaces[0] != space:
            raise ValueError("The test and the trial function of J must belong to the space of u.")

        def options(symmetric: bool) -> SolverOptions:
            prefix = petsc_options_prefix
            return SolverOptions(self._comm, petsc_options, prefix, symmetric, _DEFAULTS)

        # The change of the stabilisation is small but not symmetric.
        complete = J is None and not options(symmetric=False).needs_symmetry
        assembler = MatrixAssembler(self.bilinear, self._residual if complete else None)
        self._options = options(assembler.symmetric)
        self._system = System(assembler, prescribed(space, self.bcs), self._options, nested=True)
        self.A = self._system.A
        self._x, self.b = self.A.createVecs()
        self._error: Exception | None = None
        self._first = 0.0
        self.solver = self._create_solver()

    def _create_solver(self) -> PETSc.SNES:
        solver, problem = PETSc.SNES().create(self._comm), proxy(self)
        solver.setOptionsPrefix(self._options.prefix)
        solver.setFunction(lambda _, x, b: problem._fill_residual(x, b), self.b)
        solver.setJacobian(lambda _, x, A, P: problem._fill_jacobian(x, A), self.A)
        with self._options.active(), diagnosis.petsc_errors():
            solver.setFromOptions()
        solver.setKSP(self._system.solver)
        return solver

    def _move_to(self, owned: Floats) -> None:
        self.u.x.array[: len(owned)] = owned
        self.u.x.scatter_forward()

    def _fill_residual(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """An error becomes NaN, from which the line search can step back."""
        self._move_to(x.array_r)
        try:
            b.array_w[:] = np.where(self._system.fixed, 0.0, self._residual.assemble())
            self._error = None
        except Exception as error:
            b.array_w[:] = np.nan
            self._error = error
        self._first = self._first or b.norm()

    def _fill_jacobian(self, x: PETSc.Vec, operator: PETSc.Mat) -> None:
        self._move_to(x.array_r)
        self._system.update()
        if operator != self.A:
            operator.assemble()

    def _guess(self, start: Floats, values: Floats) -> Floats:
        """Meet new Dirichlet values by a linearised step, since a kink could ruin the residual."""
        system = self._system
        change, step = np.where(system.fixed, values - start, 0.0), np.zeros(len(start))
        if anywhere(self._comm, change.any()):
            with suppress(diagnosis.SolverError, NonFiniteError):  # A degenerate first Jacobian.
                system.update()
                step = system.solve(system.lifted(step, change))
        return np.where(system.fixed, values, start + step)

    def _check(self) -> None:
        solver = self.solver
        code, steps = solver.getConvergedReason(), solver.getIterationNumber()
        name = diagnosis.reason_name(PETSc.SNES.ConvergedReason, code)
        if self._error is not None and (steps == 0 or not isinstance(self._error, NonFiniteError)):
            raise self._error
        if code == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            diagnosis.check_converged(solver.getKSP())
        if code == PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE:
            # Steps also get short when the line search stalls far from a solution.
            diagonal = self.A.getDiagonal()
            diagonal.pointwiseMult(diagonal, self._x)
            slack = max(1e-8, solver.getTolerances()[2]) * (diagonal.norm() + self._first)
            diagonal.destroy()
            code, name = (code, name) if solver.getFunctionNorm() <= 10 * slack else (-1, "stalled")
        if code <= 0:
            raise diagnosis.SolverError(
                f"The nonlinear solver did not converge ({name}): after {steps} steps the residual "
                f"is {solver.getFunctionNorm():.1e}, from {self._first:.1e}. {_ADVICE}"
            ) from self._error

    def solve(self) -> Function:
        """Solve from the present `u`, and return it. It is unchanged after a failure.

        Raises:
            RuntimeError: If the iteration does not converge, or a Jacobian is singular.
        """
        space = self.u.function_space
        bcs, start = as_bcs(self.bcs, space), self.u.x.array[: space.num_owned].copy()
        self._system.prescribe(prescribed(space, bcs))
        values, self._first = prescribed_values(space, bcs), 0.0
        try:
            self._x.array_w[:] = self._guess(start, values)
            with self._options.active(), diagnosis.petsc_errors():
                self.solver.solve(None, self._x)
            self._check()
        except BaseException:
            self._x = self._x.duplicate()  # PETSc may have left it locked.
            self._move_to(start)
            raise
        self._move_to(np.where(self._system.fixed, values, self._x.array_r))
        self._options.warn_of_unused()
        return self.u
