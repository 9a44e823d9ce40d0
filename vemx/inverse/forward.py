"""The map from a load to the readings, with its tangent and its exact adjoint."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.forms.stabilization.oscillation import Oscillations
from vemx.inverse.sensors import Sensors, blocks
from vemx.parallel import warn
from vemx.solvers.evolution import Evolution, TimeStepper
from vemx.solvers.linear import LinearProblem
from vemx.solvers.nonlinear import NonlinearProblem
from vemx.solvers.stages import ByStage, Stage, Stepper
from vemx.solvers.steady import Linearised, SteadyStepper
from vemx.space.bcs import DirichletBC
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace

#: The N x N system is dense: this many readings need 0.8 GB for it, and minutes.
MAX_READINGS = 10_000


def as_function(space: FunctionSpace, owned: Floats, name: str) -> Function:
    """A new Function with some owned dofs. Collective."""
    function = Function(space, name)
    function.x.array[: space.num_owned] = owned
    function.x.scatter_forward()
    return function


def _by_stage(loads: Floats | ByStage) -> ByStage:
    return loads if callable(loads) else lambda _: loads


class ForwardMap:
    """A problem and its sensors. All methods are collective, and readings are flat and whole.

    Loads are columns (owned dofs, n) that act from t = 0, or a callable that gives them for a
    stage.

    Args:
        a: A bilinear form, an `Evolution`, or a `LinearProblem` or `NonlinearProblem`. The last
            two bring their own load and conditions.
        sensors: Any functionals. With several fields, pairs of them and their field's space.
        bcs: The state's Dirichlet conditions.
        load: The known part of the right-hand side.
        petsc_options: For the linear solver; by default an Evolution's own.

    Attributes:
        stepper: The stages and their sweeps.
        layout: The state's fields.
        times: The times of the readings, or None.
        sensors: The sensors at one time.
        shape: That of the readings: the sensors' own, after an axis of the times if there is one.
        count: The number of readings.
    """

    def __init__(
        self,
        a: Any,
        sensors: Any,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        load: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        load = 0 if load is None else load
        self.stepper: Stepper
        if isinstance(a, Evolution):
            if not a.times[-1] > 0:
                raise ValueError(
                    "No reading at t = 0 sees a source. Give the Evolution later times."
                )
            self.stepper = TimeStepper(a, load, bcs, petsc_options)
        elif isinstance(a, LinearProblem | NonlinearProblem):
            self.stepper = Linearised(a, petsc_options)
        else:
            self.stepper = SteadyStepper(a, load, bcs, petsc_options)
        self.system, self.times = self.stepper.system, self.stepper.times
        self.layout, self.comm = self.system.layout, self.system.layout.comm
        diagonal = self.system._assembler.blocks.diagonal()
        self._oscillations = {field: Oscillations(terms) for field, terms in diagonal.items()}
        self.sensors = Sensors(sensors, self.layout, "sensors")
        self._check_sensors()

    @property
    def space(self) -> FunctionSpace:
        """The space of a state that must have one field."""
        return self.system.space

    def _check_sensors(self) -> None:
        self.shape = (*(() if self.times is None else self.times.shape), *self.sensors.shape)
        self.count = int(np.prod(self.shape))
        if not 0 < self.count <= MAX_READINGS:
            raise ValueError(
                f"The sensors give {self.count} readings, but there must be 1 to the limit of "
                f"{MAX_READINGS}. Average neighbouring sensors (in Python, with Averages), or "
                "use fewer."
            )
        if len(blind := self.sensors.blind(self.system.fixed)):
            warn(
                self.comm,
                f"The sensors {blind[:20].tolist()} lie on a Dirichlet boundary, where the state "
                "is prescribed, so they see nothing of the source. Move them inside or drop them.",
            )

    def update(self) -> bool:
        """Take up changes of the operator or the sensors, and say whether there are any."""
        has_changed = self.stepper.update()
        if has_moved := self.sensors.update():
            self._check_sensors()
        return has_changed or has_moved

    def _rows(self, output: int) -> slice:
        return slice(output * self.sensors.count, (output + 1) * self.sensors.count)

    def _outputs(self, loads: Floats | ByStage | None) -> Iterator[Floats]:
        """The state (owned dofs, 1) at each time, with the known data and a further load."""
        stepper = self.stepper
        stepper.restart()
        if self.times is not None and self.times[0] == 0:
            yield self.layout.gather(stepper.functions)[:, None]
        changes = None if loads is None else stepper.tangent(_by_stage(loads))
        for stage in stepper.states():
            state = self.layout.gather(stepper.functions)[:, None]
            state = state + (0.0 if changes is None else next(changes)[1])
            if stage.output is not None:
                yield state

    def readings(self, loads: Floats | ByStage | None = None) -> Floats:
        """The readings with the known load and conditions, and one further column of loads."""
        return np.concatenate([self.sensors.read(state)[:, 0] for state in self._outputs(loads)])

    def solve(self, loads: Floats | ByStage | None = None) -> tuple[Floats, Any]:
        """The same readings, and the state at the last time, with a warning if it oscillates."""
        readings = []
        for state in self._outputs(loads):
            readings.append(self.sensors.read(state)[:, 0])
        layout, functions = self.layout, self.layout.functions(name="state")
        layout.scatter(state[:, 0], functions)
        for field, oscillations in self._oscillations.items():
            oscillations.check(functions[field], self.system.fixed[layout.slices[field]])
        return np.concatenate(readings), layout.for_user(functions)

    def tangent(
        self,
        loads: Floats | ByStage,
        *,
        values: ByStage | None = None,
        initial: Floats | None = None,
    ) -> Floats:
        """(readings, n): their changes for changes of the load, as in `Stepper.tangent`."""
        sweep = self.stepper.tangent(_by_stage(loads), values=values, initial=initial)
        parts = [self.sensors.read(u) for stage, u in sweep if stage.output is not None]
        if self.times is not None and self.times[0] == 0:
            parts.insert(0, 0 * parts[0] if initial is None else self.sensors.read(initial))
        return np.concatenate(parts)

    def adjoints(
        self, weights: Floats, stages: Sequence[Stage] | None = None
    ) -> Iterator[tuple[Stage, Floats]]:
        """Each stage from the last, with its adjoint (owned dofs, n) for weights (readings, n)."""
        return self.stepper.adjoint(lambda k: self.sensors.combine(weights[self._rows(k)]), stages)

    def adjoint(self, weights: Floats) -> Floats:
        """(owned dofs, n): the transpose of `tangent` for loads that act from t = 0."""
        return sum(adjoint for _, adjoint in self.adjoints(weights))  # type: ignore[return-value]

    def step_responses(
        self, which: slice, stages: Sequence[Stage] | None = None
    ) -> Iterator[tuple[Stage, Floats]]:
        """The ends of the steps, each with the columns xi (owned dofs, n) of some sensors.

        A load b that has acted for ``stage.time`` gives the readings xi . b, provided that the
        operator does not vary in time. So one sweep of the transposed problem serves all times.
        """
        loads = self.sensors.loads(which)
        sweep = self.stepper.tangent(lambda _: loads, transpose=True, stages=stages)
        return ((stage, xi) for stage, xi in sweep if stage.ends_step)

    def measurement_functions(self) -> Iterator[tuple[slice, Floats]]:
        """Ranges of readings, each with its `adjoint`. Readings at t = 0 may be left out."""
        if self.stepper.varies_in_time():
            for block in blocks(self.count, self.layout.dim):
                units = np.eye(self.count, block.stop - block.start, -block.start)
                yield block, self.adjoint(units)
            return
        for block in blocks(self.sensors.count, self.layout.dim):
            for stage, xi in self.step_responses(block):
                if stage.output is not None:
                    first = self._rows(stage.output).start
                    yield slice(first + block.start, first + block.stop), xi
