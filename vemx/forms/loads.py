"""Weighted sums of functionals, as terms of a linear form."""

from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from vemx.arrays import Floats
from vemx.expression.evaluation import constant_value
from vemx.expression.scalarize import as_expression, scalarize
from vemx.expression.views import LoadFactor
from vemx.space.functionspace import FunctionSpace

WHICH_FIELD = (
    "The form has several fields, so a load from as_source must say on which it acts. Write "
    "H.as_source(weights).on(q) with that field's test function q, or weight * q * H.measure."
)


class _GuessedFactor(LoadFactor):
    """The factor of a load that took the one test function of the mixed form it was added to."""


def has_guessed_field(form: ufl.Form) -> bool:
    """Whether a form holds such a load, which is ambiguous once other fields have joined."""
    return any(isinstance(constant, _GuessedFactor) for constant in form.constants())


class Source(Protocol):
    """What can add itself to a vector."""

    @property
    def space(self) -> FunctionSpace | None:
        """The space that it is written for, if any."""

    def expressions(self) -> list[Any]:
        """The UFL expressions on which the functionals themselves depend."""

    def on(self, space: FunctionSpace) -> "Source":
        """The same functionals for another space of the mesh."""

    def add_source(self, space: FunctionSpace, weights: Any, factor: float, vector: Floats) -> None:
        """Add factor * (weighted sum of the functionals) to local dofs. Collective."""


def has_constants(values: Any) -> bool:
    """Whether some numbers, perhaps in nested lists, are given by UFL expressions."""
    if not isinstance(values, list | tuple | np.ndarray):
        return isinstance(values, ufl.core.expr.Expr)
    with suppress(ValueError):  # The lists are ragged.
        if np.asarray(values).dtype != object:
            return False
    return any(map(has_constants, values.flat if isinstance(values, np.ndarray) else values))


def current_values(values: Any) -> Any:
    """Numbers as they are, and expressions of Constants by their current values."""
    if not has_constants(values):
        return values
    if isinstance(values, ufl.Constant) and hasattr(values, "value"):
        return values.value
    expression = as_expression(values.tolist() if isinstance(values, np.ndarray) else values)
    return np.reshape(list(map(constant_value, scalarize(expression))), expression.ufl_shape)


class Load:
    """The result of ``as_source``. It adds to linear forms, and can stand alone as one.

    Attributes:
        terms: Triples of a factor, functionals and their weights.
    """

    __array_ufunc__ = None  # Keeps a NumPy factor from taking this for an array.

    def __init__(self, terms: list[tuple[Any, Source, Any]]) -> None:
        self.terms = terms

    @property
    def space(self) -> FunctionSpace | None:
        """The space that one of its functionals is written for, if any."""
        return next((s.space for _, s, _ in self.terms if s.space is not None), None)

    def check_fixed(self, variables: list[Any]) -> None:
        """Refuse a derivative by something on which the functionals themselves depend."""
        held = (e for _, source, _ in self.terms for e in source.expressions())
        for part in (part for e in held for part in unique_pre_traversal(e)):
            if any(part is variable for variable in variables):
                raise ValueError(
                    f"The places or the forms of a load from as_source depend on {part}, and UFL "
                    "cannot differentiate them. Take finite differences, or add the forms "
                    "themselves to the load."
                )

    def diff(self, variable: Any) -> "Load":
        """The derivative of the factors and the weights by a scalar ``ufl.variable``."""
        terms = [(ufl.diff(factor, variable), s, weights) for factor, s, weights in self.terms]
        for factor, source, weights in self.terms:
            if has_constants(weights):
                terms.append((factor, source, ufl.diff(as_expression(weights), variable)))
        return Load(terms)

    def __mul__(self, factor: Any) -> "Load":
        factor = float(factor) if isinstance(factor, int | np.number) else factor
        if not isinstance(factor, float) and getattr(factor, "ufl_shape", None) != ():
            raise ValueError(
                f"A load is scaled by a number or a scalar Constant, not a {type(factor).__name__}."
                " It needs no test function and no measure."
            )
        return Load([(factor * old, source, weights) for old, source, weights in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Load":
        return self * (1.0 / divisor)

    def __neg__(self) -> "Load":
        return self * -1.0

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Load):
            return Load(self.terms + other.terms)
        if isinstance(other, int | float) and other == 0:
            return self
        if not isinstance(other, ufl.Form | ufl.ZeroBaseForm):
            return NotImplemented
        if isinstance(other, ufl.Form) and all(i.integrand() == 0 for i in other.integrals()):
            return self
        tests = [v for v in other.arguments() if v.number() == 0]
        if not tests:
            raise ValueError("A load can be added only to a form that has a test function.")
        v, is_mixed = tests[0], tests[0].part() is not None
        if is_mixed and (len(tests) > 1 or v.ufl_shape):
            raise ValueError(WHICH_FIELD)
        term = self._marked(v, _GuessedFactor if is_mixed else LoadFactor)
        return other + term if isinstance(other, ufl.Form) else term

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def on(self, v: Any) -> ufl.Form:
        """The load as a form in one test function, which says the field of a mixed problem."""
        is_test = isinstance(v, ufl.Argument) and v.number() == 0
        if not (is_test and isinstance(v.ufl_function_space(), FunctionSpace)):
            raise ValueError(f"A load acts on a whole test function of a vemx space, not on {v}.")
        return self._marked(v, LoadFactor)

    as_ufl = on

    def _marked(self, v: Any, factor: type[LoadFactor]) -> ufl.Form:
        """A form in a test function, whose first factor leads assembly back here."""
        domain = v.ufl_function_space().ufl_domain()
        return factor(domain, self, "load") * v[(0,) * len(v.ufl_shape)] * ufl.dx(domain=domain)
