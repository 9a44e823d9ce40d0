"""Derivatives of forms, as long as UFL has not carried them out.

``ufl.derivative`` and ``ufl.diff`` only wrap each integrand. So the form that was differentiated
can still be read, and the stabilisation that it would get can be differentiated with it.
"""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments
from ufl.checks import is_scalar_constant_expression
from ufl.corealg.traversal import unique_pre_traversal

from vemx.expression import nodes
from vemx.expression.nodes import Node
from vemx.expression.scalarize import as_expression, scalarize
from vemx.expression.views import Parameter
from vemx.forms.loads import Load, has_constants


@dataclass(frozen=True)
class Scaling:
    """A constant factor in front of a derivative."""

    factor: Any


@dataclass(frozen=True)
class Variation:
    """The derivative by some Functions, with the operands of UFL's ``CoefficientDerivative``."""

    functions: Any
    directions: Any
    dependencies: Any

    def of(self, source: Any) -> Any:
        """The change of a terminal."""
        operands = self.functions, self.directions, self.dependencies
        return expand_derivatives(classes.CoefficientDerivative(source, *operands))


@dataclass(frozen=True)
class Shift:
    """The derivative by a scalar variable, to which a parameter of value zero has been added."""

    variable: Any
    parameter: Parameter

    def of(self, source: Any) -> Any:
        """The change of a terminal."""
        return ufl.as_ufl(1.0) if source is self.parameter else ufl.zero(source.ufl_shape)


@dataclass(frozen=True)
class Entry:
    """The derivative by one component of a Constant, counted in C order."""

    constant: Any
    component: int

    def of(self, source: Any) -> Any:
        """The change of a terminal."""
        if source is not self.constant:
            return ufl.zero(source.ufl_shape)
        unit = np.arange(prod(source.ufl_shape)) == self.component
        return as_expression(unit.reshape(source.ufl_shape).astype(float))

    def slope(self, expression: Any) -> Any:
        """The derivative of a UFL expression."""
        constant = self.constant
        shift = ufl.variable(Parameter(constant.ufl_domain(), 0.0))
        shifted = ufl.replace(expression, {constant: constant + shift * self.of(constant)})
        return ufl.diff(shifted, shift)


type Step = Scaling | Variation | Shift | Entry


def variation(function: Any, direction: Any) -> Variation:
    """The derivative by one Function."""
    return Variation(classes.ExprList(function), classes.ExprList(direction), classes.ExprMapping())


def holds(expression: Any, terminal: Any) -> bool:
    """Whether a UFL expression, or a nested list of them, holds a Constant or a Function."""
    if not has_constants(expression):
        return False
    return any(part is terminal for part in unique_pre_traversal(as_expression(expression)))


def _scaled(integrand: Any) -> tuple[Any, Any] | None:
    """The constant factor and the rest, if an integrand is such a product."""
    if isinstance(integrand, classes.Product):
        for factor, rest in (integrand.ufl_operands, integrand.ufl_operands[::-1]):
            may_wrap = isinstance(rest, classes.Product | classes.Derivative)
            if may_wrap and is_scalar_constant_expression(factor):
                return factor, rest
    return None


def unwrap(integrand: Any, shifts: dict[Any, Shift], domain: Any) -> tuple[Any, tuple[Step, ...]]:
    """An integrand with a test function before it was differentiated, and the steps since.

    Args:
        integrand: The integrand.
        shifts: The steps of the variables met so far, which all integrals of a form share.
        domain: Its mesh.
    """
    if parts := _scaled(integrand):
        original, steps = unwrap(parts[1], shifts, domain)
        return (original, (*steps, Scaling(parts[0]))) if steps else (integrand, ())
    kind = type(integrand)
    if kind in (classes.CoefficientDerivative, classes.VariableDerivative):
        operand, *rest = integrand.ufl_operands
        if extract_arguments(operand):
            original, steps = unwrap(operand, shifts, domain)
            if kind is classes.CoefficientDerivative:
                return original, (*steps, Variation(*rest))
            shift = shifts.setdefault((rest[0], steps), Shift(rest[0], Parameter(domain, 0.0)))
            shifted = ufl.replace(original, {shift.variable: shift.variable + shift.parameter})
            return shifted, (*steps, shift)
    return integrand, ()


def is_from_scalar(original: Any) -> bool:
    """Whether an unwrapped integrand got its test function by being differentiated."""
    while parts := _scaled(original):
        original = parts[1]
    return isinstance(original, classes.CoefficientDerivative)


def variables(steps: tuple[Step, ...]) -> list[Any]:
    """The Functions and variables by which some steps differentiate."""
    functions = [f for s in steps if isinstance(s, Variation) for f in s.functions.ufl_operands]
    return functions + [step.variable for step in steps if isinstance(step, Shift)]


def differentiate_loads(
    loads: list[tuple[Node, Load]], steps: tuple[Step, ...]
) -> list[tuple[Node, Load]]:
    """Apply steps to loads with their factors. UFL sees only the factors."""
    for step in steps:
        if isinstance(step, Scaling):
            loads = [(scalarize(step.factor)[0] * factor, load) for factor, load in loads]
            continue
        for _, load in loads:
            load.check_fixed(variables((step,)))
        if not isinstance(step, Shift):
            return []
        (parameter,) = scalarize(step.parameter)
        outer = [(nodes.differentiate(factor, parameter), load) for factor, load in loads]
        loads = outer + [(factor, load.diff(step.variable)) for factor, load in loads]
    return loads
