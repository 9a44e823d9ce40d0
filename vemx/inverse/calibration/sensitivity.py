"""The derivatives of the readings by the parameters.

A stage solves R(u, p) = 0, where R is the load less the operator. So a change of p acts as the
load dR/dp. A Constant takes one tangent sweep, and the fields take one adjoint sweep a reading.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np

from vemx.arrays import Floats
from vemx.expression.scalarize import as_expression
from vemx.forms import slopes
from vemx.forms.assemblers import MatrixAssembler, VectorAssembler
from vemx.forms.derivatives import Entry, holds
from vemx.forms.form import is_callback
from vemx.forms.terms import Terms
from vemx.inverse.calibration.parameters import Parameters, set_entry, value_of
from vemx.inverse.forward import ForwardMap
from vemx.parallel import anywhere, warn
from vemx.solvers.blocks import multiply
from vemx.solvers.nonlinear import NonlinearProblem
from vemx.solvers.stages import Stage
from vemx.space.bcs import DirichletBC, prescribed_values
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace

#: The derivatives by the fields are dense: this many dofs times readings need 0.8 GB a copy.
MAX_DENSE = 10**8
#: How many readings share one adjoint sweep.
_SWEEP_WIDTH = 256

#: Gives owned dofs for the present values of all Constants and Functions. Collective.
type Evaluation = Callable[[], Floats]


def _difference(evaluate: Evaluation, entry: Entry, longest: float = np.inf) -> Floats:
    """A central difference, for what no expression describes. It is good to about 9 digits."""
    value = value_of(entry)
    step = 1e-5 * min(abs(value) or 1.0, longest)
    try:
        set_entry(entry, value + step)
        above = evaluate().copy()
        set_entry(entry, value - step)
        return (above - evaluate()) / ((value + step) - (value - step))
    finally:
        set_entry(entry, value)


def _slope_of_form(terms: Terms, entry: Entry) -> Evaluation | None:
    if slopes.moves_places(terms, entry.constant):
        size = terms.topology.volume ** (1 / terms.topology.dim)
        return partial(_difference, VectorAssembler(terms).assemble, entry, size / 10)
    if slopes.is_empty(slope := slopes.by_constant(terms, entry)):
        return None
    if slopes.changes_products(terms, entry.constant):
        return partial(_difference, VectorAssembler(terms).assemble, entry)
    return VectorAssembler(slope).assemble


def _slope_of_value(value: Any, entry: Entry, space: FunctionSpace) -> Any:
    """The derivative of a given value. That of a single component is repeated for all."""
    if not holds(value, entry.constant):
        return 0.0
    slope = entry.slope(as_expression(value))
    if slope.ufl_shape == space.shape:
        return slope
    repeated = np.empty(space.shape, dtype=object)
    repeated.fill(slope)
    return as_expression(repeated)


def _dofs_of(value: Any, space: FunctionSpace) -> Floats:
    function = Function(space)
    function.interpolate(value)
    return function.x.array[: space.num_owned].copy()


def _slope_of_conditions(conditions: list[DirichletBC], entry: Entry) -> Evaluation | None:
    if any(is_callback(bc._value) for bc in conditions):
        values = partial(prescribed_values, conditions[0].function_space, conditions)
        return partial(_difference, values, entry)
    if not any(holds(bc._value, entry.constant) for bc in conditions):
        return None
    space = conditions[0].function_space
    changes = [bc.with_value(_slope_of_value(bc._value, entry, space)) for bc in conditions]
    return partial(prescribed_values, space, changes)


class Sensitivity:
    """The derivatives at the present values of the parameters. All methods are collective."""

    def __init__(self, forward: ForwardMap, parameters: Parameters) -> None:
        self._forward, self._parameters, self._layout = forward, parameters, forward.layout
        self._stepper = cast(Any, forward.stepper)
        problem, entries = self._stepper.problem, parameters.entries
        # Each term of R has a sign, and the rows of the field that tests it.
        rows = self._layout.slices
        if isinstance(problem, NonlinearProblem):
            self._forms = [(-1.0, rows[i], t) for (i,), t in problem.residual_blocks.terms.items()]
        else:
            self._forms = [(1.0, rows[i], t) for (i,), t in problem.linear_blocks.terms.items()]
            for (i, j), terms in problem.bilinear_blocks.terms.items():
                self._forms.append((-1.0, rows[i], slopes.acting_on(terms, problem.functions[j])))
        self._bcs = self._layout.checked(problem.bcs)
        self._initials = getattr(self._stepper, "initials", [None] * len(rows))
        self._of_loads = [
            [(sign, own, slope) for sign, own, t in self._forms if (slope := _slope_of_form(t, e))]
            for e in entries
        ]
        conditions = list(zip(rows, self._layout.conditions(problem.bcs), strict=True))
        self._of_values = [
            [(own, slope) for own, bcs in conditions if (slope := _slope_of_conditions(bcs, e))]
            for e in entries
        ]
        self.moves_places = any(
            slopes.moves_places(terms, e.constant) for *_, terms in self._forms for e in entries
        )
        self._of_fields = [self._slopes_by(field) for field in parameters.fields]
        for parameter, name in zip(parameters.given, parameters.names, strict=True):
            self._check(parameter, name)
        dofs = sum(field.function_space.dim for field in parameters.fields)
        if dofs * forward.count > MAX_DENSE * forward.comm.size:
            raise ValueError(
                f"The fields' {dofs:,} dofs times the {forward.count:,} readings exceed the limit "
                f"of {MAX_DENSE:,} a rank. Use fewer readings, a coarser mesh or more ranks."
            )

    def _slopes_by(self, field: Function) -> list[tuple[float, slice, MatrixAssembler]]:
        name = self._parameters.name_of(field)
        if any(field is solution for solution in self._stepper.functions):
            raise ValueError(f"{name} is the problem's solution. Remove it from the parameters.")
        if field.function_space.topology is not self._layout.spaces[0].topology:
            raise ValueError(f"{name} lives on another mesh than the problem. Use the same mesh.")
        found = [(sign, own, slopes.by_function(terms, field)) for sign, own, terms in self._forms]
        return [(sign, own, MatrixAssembler(t)) for sign, own, t in found if not slopes.is_empty(t)]

    def _check(self, parameter: Any, name: str) -> None:
        forms = [terms for *_, terms in self._forms]
        if parameter is getattr(self._stepper, "_time", None):
            raise ValueError(f"{name} is the Evolution's time. Remove it from the parameters.")
        if any(holds(e, parameter) for e in self._forward.sensors.functionals.expressions()):
            raise ValueError(f"The sensors depend on {name}. Give them a fixed value in its place.")
        if isinstance(parameter, Function):
            given = [*self._initials, *(bc._value for bc in self._bcs)]
            moves = any(slopes.moves_places(terms, parameter) for terms in forms)
            if moves or any(holds(value, parameter) for value in given):
                raise ValueError(
                    f"The Function {name} is part of a Dirichlet value, the initial value or a "
                    "load's functionals, where only Constants can be fitted. Write it as a sum of "
                    "Constants times fixed Functions."
                )
            if any(slopes.changes_products(terms, parameter) for terms in forms):
                warn(
                    self._forward.comm,
                    f"The derivative by {name} leaves out the change of a diagonal or a callable "
                    "stabilization, so the fit is not exact. Use the default stabilization.",
                )
        if not self._is_held(parameter):
            raise ValueError(
                f"The problem does not hold {name}: it is in none of its forms, loads and "
                "conditions. Write them with this very object, and not with its value or a copy. "
                "For an Evolution, pass load= and bcs= too."
            )

    def _is_held(self, parameter: Any) -> bool:
        if isinstance(parameter, Function):
            pairs = zip(self._parameters.fields, self._of_fields, strict=True)
            return any(found for field, found in pairs if field is parameter)
        own = [i for i, e in enumerate(self._parameters.entries) if e.constant is parameter]
        given = [*self._initials, *(bc._value for bc in self._bcs)]
        if any(self._of_loads[i] for i in own) or any(holds(v, parameter) for v in given):
            return True
        # A callable can only be tried.
        self._stepper.enter(self._stepper.stages[-1])
        changes = self._values()[:, own].any() | self._start()[:, own].any()
        return anywhere(self._forward.comm, changes)

    def _columns(self) -> Floats:
        return np.zeros((self._layout.num_owned, len(self._parameters.entries)), order="F")

    def _loads(self) -> Floats:
        result = self._columns()
        for column, parts in zip(result.T, self._of_loads, strict=True):
            for sign, own, slope in parts:
                column[own] += sign * slope()
        return result

    def _values(self, _: Stage | None = None) -> Floats:
        result = self._columns()
        for column, parts in zip(result.T, self._of_values, strict=True):
            for own, slope in parts:
                column[own] = slope()
        return result

    def _start(self) -> Floats:
        """Go back to t = 0, and give the derivatives of the initial value."""
        result, layout = self._columns(), self._layout
        self._stepper.restart()
        for space, own, initial in zip(layout.spaces, layout.slices, self._initials, strict=True):
            for column, entry in zip(result.T, self._parameters.entries, strict=True):
                if is_callback(initial):
                    column[own] = _difference(partial(_dofs_of, initial, space), entry)
                elif holds(initial, entry.constant):
                    column[own] = _dofs_of(_slope_of_value(initial, entry, space), space)
        return result

    def __call__(self) -> tuple[Floats, list[Floats]]:
        """(readings, entries) on all ranks, and (owned dofs, readings) for each field.

        A steady problem must have been solved. One in time is solved again along the way.
        """
        stepper, in_time = self._stepper, self._forward.times is not None
        initial, states = (self._start(), stepper.states()) if in_time else (None, None)
        history: list[list[Floats]] = []

        def loads(_: Stage) -> Floats:
            if states is not None:
                next(states)
                if self._of_fields:
                    history.append([f.x.array.copy() for f in stepper.functions + stepper.before])
            return self._loads()

        values = self._values if any(self._of_values) else None
        by_constants = self._forward.tangent(loads, values=values, initial=initial)
        return by_constants, self._by_fields(history)

    def _by_fields(self, history: list[list[Floats]]) -> list[Floats]:
        count, stepper, fields = self._forward.count, self._stepper, self._parameters.fields
        results = [np.zeros((field.function_space.num_owned, count)) for field in fields]
        for start in range(0, count if fields else 0, _SWEEP_WIDTH):
            units = np.eye(count, min(_SWEEP_WIDTH, count - start), -start)
            for stage, adjoints in self._forward.adjoints(units):
                if history:
                    kept = zip(
                        stepper.functions + stepper.before, history[stage.index], strict=True
                    )
                    for function, values in kept:
                        function.x.array[:] = values
                for result, parts in zip(results, self._of_fields, strict=True):
                    for sign, own, slope in parts:
                        change = multiply(slope.assemble(), adjoints[own], transpose=True)
                        result[:, start : start + _SWEEP_WIDTH] += sign * change
        return results
