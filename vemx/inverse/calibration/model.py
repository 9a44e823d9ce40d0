"""The readings as a function of the parameters."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats
from vemx.expression.evaluation import NonFiniteError
from vemx.expression.nodes import leaves_of
from vemx.forms.blocks import Blocks
from vemx.forms.stabilization.block_limits import BlockLimits
from vemx.forms.stabilization.oscillation import Oscillations
from vemx.inverse.calibration.parameters import Parameters
from vemx.inverse.calibration.sensitivity import Sensitivity
from vemx.inverse.calibration.signs import Signs
from vemx.inverse.forward import ForwardMap
from vemx.parallel import VemxWarning, anywhere, summed
from vemx.solvers.diagnosis import SolverError
from vemx.solvers.nonlinear import NonlinearProblem
from vemx.space.function import Function

#: A coefficient whose doubling changes the readings by less than this share is not seen at all.
ROUND_OFF = 1e-10


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the parameters, with what the problem gives for them.

    Attributes:
        constants: The value of each entry.
        departure: How far the owned dofs of all fields, or their logarithms, are from the guess.
        readings: The flat readings, without a background.
        state: The owned dofs of the solution.
        level: The background.
        doubts: The warnings of that solve.
    """

    constants: Floats
    departure: Floats
    readings: Floats
    state: Floats
    level: float = 0.0
    doubts: list[str] = field(default_factory=list)

    @property
    def predicted(self) -> Floats:
        """The readings with the background."""
        return self.readings + self.level


@contextmanager
def _collecting_warnings() -> Iterator[list[Any]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def _messages(caught: list[Any]) -> list[str]:
    return [str(w.message) for w in caught if issubclass(w.category, VemxWarning)]


class Model:
    """A problem with its sensors and parameters. All methods are collective.

    Args:
        forward: The problem with its sensors.
        parameters: What is fitted.
        storage: The form m of a problem in time.
        takes_logarithms: Whether a field that must keep its sign is fitted by its logarithm.

    Attributes:
        guess: The point at which the parameters were given.
        parts: The place of each field in a departure.
    """

    def __init__(
        self,
        forward: ForwardMap,
        parameters: Parameters,
        storage: Blocks | None,
        takes_logarithms: bool,
    ) -> None:
        self.forward, self.parameters, self.comm = forward, parameters, forward.comm
        self._sensitivity = Sensitivity(forward, parameters)
        self._operator = operator = forward.system._assembler.blocks
        self.signs = Signs(operator, storage)
        roots = [node for terms in operator.terms.values() for node in terms.roots]
        self._coefficients = {id(leaf.source) for leaf in leaves_of(roots)}
        owned = [f.x.array[: f.function_space.num_owned] for f in parameters.fields]
        ends = np.cumsum([len(dofs) for dofs in owned], dtype=int)
        self.parts = [slice(end - len(dofs), end) for dofs, end in zip(owned, ends, strict=True)]
        self._first_dofs = np.concatenate([np.zeros(0), *owned])
        constants = self.comm.bcast(parameters.constants())
        parameters.set_constants(constants)
        self.guess = Point(constants, 0 * self._first_dofs, forward.readings(), self._state())
        self.logarithmic = np.zeros(len(self._first_dofs), dtype=bool)
        for function, part in zip(parameters.fields, self.parts, strict=True):
            self.logarithmic[part] = takes_logarithms and self._has_one_sign(function, part)

    def _state(self) -> Floats:
        return self.forward.layout.gather(self.forward.stepper.functions)

    def _has_one_sign(self, function: Function, part: slice) -> bool:
        """Whether a field's dofs are values, which are positive and must stay so."""
        space = function.function_space
        has_values = space.family.polynomial_degree <= 1 and not space.shape
        has_values &= space.family.polynomial_degree == 0 or space.family.is_virtual
        if anywhere(self.comm, not has_values or (self._first_dofs[part] <= 0).any()):
            return False
        before = self.signs.present()
        function.x.array[:] *= -1
        has_turned = self.signs.differ_from(before)
        function.x.array[:] *= -1
        return has_turned

    def _dofs(self, departure: Floats) -> Floats:
        factors = np.exp(np.where(self.logarithmic, departure, 0.0))
        return np.where(self.logarithmic, self._first_dofs * factors, self._first_dofs + departure)

    def move_to(self, point: Point) -> None:
        """Give the parameters and the solution the values of a point."""
        self.parameters.set_constants(point.constants)
        self.forward.layout.scatter(point.state, self.forward.stepper.functions)
        dofs = self._dofs(point.departure)
        for function, part in zip(self.parameters.fields, self.parts, strict=True):
            function.x.array[: part.stop - part.start] = dofs[part]
            function.x.scatter_forward()

    def keeping_sign(self, point: Point) -> Bools:
        """The entries whose opposite would turn the sign of a coefficient."""
        self.move_to(point)
        before, result = self.signs.present(), np.zeros(len(point.constants), dtype=bool)
        for i, entry in enumerate(self.parameters.entries):
            if point.constants[i] and id(entry.constant) in self._coefficients:
                flips = np.where(np.arange(len(result)) == i, -1, 1)
                self.parameters.set_constants(flips * point.constants)
                result[i] = self.signs.differ_from(before)
        self.parameters.set_constants(point.constants)
        return result

    def solve(self, start: Point, **changes: Any) -> Point | None:
        """A point with other values, or None if they turn a sign or the solve fails."""
        self.move_to(start)
        before, trial = self.signs.present(), replace(start, **changes)
        with _collecting_warnings() as caught:
            self.move_to(trial)
            if self.signs.differ_from(before):
                return None
            try:
                readings = self.forward.readings()
            except (SolverError, NonFiniteError):
                return None
            except ValueError:
                # A source whose place is fitted may have left the mesh.
                if self._sensitivity.moves_places:
                    return None
                raise
        return replace(trial, readings=readings, state=self._state(), doubts=_messages(caught))

    def doubts(self, point: Point) -> list[str]:
        """The warnings of the problem at a point, also those that it gives only once."""
        self.move_to(point)
        stepper: Any = self.forward.stepper
        is_nonlinear = isinstance(stepper.problem, NonlinearProblem)
        with _collecting_warnings() as caught:
            BlockLimits(self._operator).check()
            for i, terms in self._operator.diagonal().items():
                u, fixed = stepper.functions[i], stepper.system.fixed[self.forward.layout.slices[i]]
                Oscillations(terms, u if is_nonlinear else None).check(u, fixed)
        return point.doubts + _messages(caught)

    def slopes(self, point: Point) -> tuple[Floats, Floats]:
        """The derivatives (readings, entries), and (owned dofs, readings) by the departure."""
        self.move_to(point)
        with _collecting_warnings():
            by_constants, by_fields = self._sensitivity()
        # Scaled up as any other, a derivative that is only round-off would steer the search.
        floor = ROUND_OFF * np.abs(point.readings).max()
        sizes = np.maximum(np.abs(point.constants), np.abs(self.guess.constants))
        for column, entry, size in zip(by_constants.T, self.parameters.entries, sizes, strict=True):
            if id(entry.constant) in self._coefficients:
                column *= np.abs(column).max() * (size or 1.0) > floor
        dofs = self._dofs(point.departure)
        for rows, function, part in zip(by_fields, self.parameters.fields, self.parts, strict=True):
            if id(function) in self._coefficients:
                size = self.comm.allreduce(np.abs(dofs[part]).max(initial=0.0), max) or 1.0
                rows *= summed(self.comm, np.abs(rows).sum(axis=0)).max() * size > floor
        by_departure = np.vstack([np.zeros((0, self.forward.count)), *by_fields])
        by_departure *= np.where(self.logarithmic, dofs, 1.0)[:, None]
        return by_constants, by_departure
