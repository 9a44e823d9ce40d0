"""The stages of the time steps, and the tangent and adjoint sweeps over them.

Each step has two stages, and each stage is a backward Euler step of the length GAMMA dt. This
implicit Runge-Kutta method is of second order. Unlike that of Crank and Nicolson, it damps what a
suddenly started well or a rough initial value excites. With S = M / length, a stage is

    before += pull * (u - before),    (S + A) u = S before + load.

A steady problem is one stage with S = 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.expression.evaluation import NonFiniteError
from vemx.parallel import anywhere
from vemx.solvers.system import System
from vemx.space.function import Function

GAMMA = 1 - np.sqrt(0.5)


@dataclass(frozen=True)
class Stage:
    """One solve.

    Attributes:
        index: Its place among all stages.
        time: The time at which its coefficients and its load are taken.
        length: The length of its backward Euler step.
        pull: How far its starting value moves towards the last stage's solution.
        start: The beginning of the span of time for which its load stands.
        weight: The length of that span. The spans of all stages follow each other without gaps.
        ends_step: Whether its solution is that of a whole step, and so of second order.
        output: The number of the wanted time that it reaches, or None.
    """

    index: int = 0
    time: float = 0.0
    length: float = np.inf
    pull: float = 1.0
    start: float = 0.0
    weight: float = 1.0
    ends_step: bool = True
    output: int | None = 0


class Stages(Sequence[Stage]):
    """The stages that reach some times in steps of at most dt. Each is made when it is needed."""

    def __init__(self, times: Floats, dt: float, start: float = 0.0) -> None:
        self.times, spans = times, np.diff(times, prepend=start)
        counts = np.ceil(spans / dt * (1 - 1e-9)).astype(np.int64)
        self._steps, self._reached = spans / np.maximum(counts, 1), np.cumsum(counts)

    def __len__(self) -> int:
        return 2 * int(self._reached.max(initial=0))

    def __getitem__(self, index: int) -> Stage:  # type: ignore[override]
        index = range(len(self))[index]
        number, is_second = divmod(index, 2)
        interval = int(np.searchsorted(self._reached, number, side="right"))
        end, step = float(self.times[interval]), float(self._steps[interval])
        left, length = int(self._reached[interval]) - 1 - number, GAMMA * step
        if is_second:
            now, output = end - left * step, None if left else interval
            return Stage(
                index, now, length, (1 - GAMMA) / GAMMA, now - length, length, True, output
            )
        now, start = end - (left + 1 - GAMMA) * step, end - (left + 1) * step
        return Stage(index, now, length, 1.0, start, step - length, False, None)


#: Columns (owned dofs, n) for each stage.
type ByStage = Callable[[Stage], Floats]


class Stepper(ABC):
    """A problem as a sequence of stages. All methods are collective.

    Attributes:
        system: The matrix S + A of the stage that was entered last.
        stages: The stages.
        times: The wanted times, or None for a steady problem.
        functions: The solution of the stage that `states` has yielded last, field by field.
    """

    system: System
    functions: list[Function]
    stages: Sequence[Stage] = (Stage(),)
    times: Floats | None = None

    @property
    def u(self) -> Any:
        """That solution as a user gets it: one Function, or the list of a mixed problem."""
        return self.system.layout.for_user(self.functions)

    @abstractmethod
    def states(self) -> Iterator[Stage]:
        """Solve each stage with the known load and conditions, and yield it."""

    def update(self) -> bool:
        """Say whether a coefficient of the operator has changed since the last call."""
        return self.system.update()

    def varies_in_time(self) -> bool:
        """Whether the operator depends on the time."""
        return False

    def restart(self) -> None:  # noqa: B027
        """Set the time to zero, and `u` to the initial value."""

    def enter(self, stage: Stage) -> None:  # noqa: B027
        """Give the Constants of the time and of the step their values at a stage."""

    def stored(self, columns: Floats, transpose: bool = False) -> Floats:
        """S X, or S^T X, at the stage that was entered last."""
        return np.zeros(columns.shape)

    def _solve(self, loads: Floats, transpose: bool) -> Floats:
        """The solutions for loads, which are overwritten."""
        system = self.system
        if not loads.shape[1]:
            return loads
        if anywhere(system.layout.comm, not np.isfinite(loads).all()):
            raise NonFiniteError("The right-hand side is not finite. Look for NaN in the source.")
        if system.mean is None:
            return system.solve_many(loads, transpose)
        mean, solve = system.mean, partial(system.inversion.solve, transpose=transpose)
        if (
            transpose
        ):  # The mean is restored with solutions of the same matrix, so of its transpose.
            mean = copy(mean)
            mean.prepare(solve)
        return np.array([mean.correct(solve(mean.load(b))) for b in loads.T]).T

    def _prepare(self, stage: Stage) -> None:
        self.enter(stage)
        self.system.update()

    def tangent(
        self,
        loads: ByStage,
        *,
        values: ByStage | None = None,
        initial: Floats | None = None,
        transpose: bool = False,
        stages: Sequence[Stage] | None = None,
    ) -> Iterator[tuple[Stage, Floats]]:
        """Yield each stage with the changes of its solution, of shape (owned dofs, n).

        Args:
            loads: The changes of the load. It is called once the stage has been entered.
            values: The changes of the Dirichlet values; by default zero.
            initial: The changes of the initial value; by default zero.
            transpose: Whether to step with the transposed matrices.
            stages: Other stages than the problem's own.
        """
        system, before, u = self.system, initial, initial
        for stage in self.stages if stages is None else stages:
            self.enter(stage)
            b = np.array(loads(stage), dtype=np.float64, order="F")
            given = None if values is None else values(stage)
            self._prepare(stage)
            if u is not None:
                before = stage.pull * u + (0.0 if before is None else (1 - stage.pull) * before)
                b += self.stored(before, transpose)
            for j in range(0 if given is None else b.shape[1]):
                b[:, j] = system.lifted(b[:, j], given[:, j])  # type: ignore[index]
            u = self._solve(b, transpose)
            if given is not None:
                u = system.held.impose(u, given)
            yield stage, u

    def adjoint(
        self, loads: Callable[[int], Floats], stages: Sequence[Stage] | None = None
    ) -> Iterator[tuple[Stage, Floats]]:
        """Yield the stages from the last to the first, each with its adjoint (owned dofs, n).

        The sum over the stages of adjoint . (change of the load) is the sum over the wanted times
        k of loads(k) . (change of the solution). Other stages than the problem's own may be given.
        """
        of_u: Floats | float = 0.0
        of_before: Floats | float = 0.0
        for stage in reversed(self.stages if stages is None else stages):
            b = of_u + (0.0 if stage.output is None else loads(stage.output))
            self._prepare(stage)
            adjoint = self._solve(np.asarray(b), transpose=True)
            if stage.index:
                of_before = of_before + self.stored(adjoint, transpose=True)
                of_u, of_before = stage.pull * of_before, (1 - stage.pull) * of_before
            yield stage, adjoint
