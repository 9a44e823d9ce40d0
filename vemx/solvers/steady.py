"""Steady problems as a single stage, so that the sweeps serve them too."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from vemx.forms.blocks import BlockVectorAssembler
from vemx.forms.discretisation import read_block_residual, read_block_system
from vemx.solvers.linear import LinearProblem
from vemx.solvers.nonlinear import NonlinearProblem
from vemx.solvers.stages import Stage, Stepper
from vemx.solvers.system import System
from vemx.space.bcs import DirichletBC


class SteadyStepper(Stepper):
    """The problem a(u, v) = load(v), prepared for many solves."""

    def __init__(
        self,
        a: Any,
        load: Any,
        bcs: Sequence[DirichletBC] | None,
        petsc_options: Mapping[str, Any] | None,
    ) -> None:
        blocks, known = read_block_system(a, load, "load")
        layout = blocks.layouts[0]
        self.functions, self._bcs = layout.functions(), layout.checked(bcs)
        self._load = BlockVectorAssembler(known)
        self._load.respect(self._bcs)
        self.system = System.of(
            blocks, layout.constraints(self._bcs), petsc_options, is_repeated=True
        )
        self._has_changed = False

    def _prepare(self, stage: Stage) -> None:
        self._has_changed |= self.system.update()

    def update(self) -> bool:
        """Say whether a coefficient of the operator has changed since the last call."""
        has_changed, self._has_changed = self.system.update() or self._has_changed, False
        return has_changed

    def states(self) -> Iterator[Stage]:
        """Solve with the known load and conditions."""
        system, layout = self.system, self.system.layout
        self._prepare(self.stages[0])
        values = layout.prescribed_values(self._bcs)
        x = system.solve(system.lifted(self._load.assemble(), values))
        layout.scatter(system.held.impose(x, values), self.functions)
        yield self.stages[0]


class Linearised(Stepper):
    """A problem that solves itself. Its sweeps use the exact Jacobian at its present solution."""

    def __init__(
        self, problem: LinearProblem | NonlinearProblem, petsc_options: Mapping[str, Any] | None
    ) -> None:
        self.problem, self.functions, self.system = problem, problem.functions, problem._system
        self._follow_conditions()
        if isinstance(problem, NonlinearProblem):
            # The problem's own matrix may be only an approximation, such as Picard's.
            jacobian = read_block_residual(problem.F, None, problem.u, False)[1]
            held, zero_mean = self.system.held, self.system.zero_mean
            self.system = System.of(
                jacobian, held, petsc_options, None, zero_mean, is_repeated=True
            )

    def _follow_conditions(self) -> None:
        self.system.prescribe(self.system.layout.constraints(self.problem.bcs))

    def states(self) -> Iterator[Stage]:
        """Solve the problem."""
        self.problem.solve()
        self._follow_conditions()
        yield self.stages[0]
