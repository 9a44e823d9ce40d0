"""The one table of the operations on nodes, under the names of UFL's classes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vemx.expression import trigonometry

if TYPE_CHECKING:
    from vemx.expression.nodes import Node

#: The polynomial degree of a result or a guess at one that fits it, and whether it is exact.
type Degree = tuple[int, bool]


def _of_smooth(*args: "Node") -> Degree:
    degree = max(arg.degree for arg in args)
    return (degree + 2, False) if degree else (0, True)


def _of_power(base: "Node", exponent: "Node") -> Degree:
    if exponent.op == "number" and exponent.value >= 0 and exponent.value % 1 == 0:
        return base.degree * int(exponent.value), True
    if exponent.op == "number" and 8 < abs(exponent.value) < np.inf:
        return base.degree * int(abs(exponent.value)), not base.degree
    return _of_smooth(base, exponent)


class Operation(NamedTuple):
    """What the evaluator, the chain rule and the choice of quadrature need to know.

    Attributes:
        evaluate: Takes arrays.
        slopes: Takes the result's node and the arguments' nodes, and returns the derivative by
            each argument. It is None for a condition.
        degree: Takes the arguments' nodes.
    """

    evaluate: Callable[..., Any]
    slopes: Callable[..., tuple[Any, ...]] | None = None
    degree: Callable[..., Degree] = _of_smooth


def _special(name: str) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*args)

    return function


def _bessel(name: str, lower: float, upper: float) -> Operation:
    """The derivative is a combination of the two neighbouring orders."""

    def slopes(f: "Node", order: "Node", x: "Node") -> tuple[Any, ...]:
        return 0, lower * (order - 1).apply(f.op, x) + upper * (order + 1).apply(f.op, x)

    return Operation(_special(name), slopes)


def _extreme(evaluate: np.ufunc, first_wins: str) -> Operation:
    def slopes(f: "Node", a: "Node", b: "Node") -> tuple[Any, ...]:
        wins = a.apply(first_wins, b)
        return wins.choose(1, 0), wins.choose(0, 1)

    return Operation(evaluate, slopes)


OPERATIONS: dict[str, Operation] = {
    "Sum": Operation(np.add, lambda f, a, b: (1, 1), lambda a, b: (max(a.degree, b.degree), True)),
    "Product": Operation(
        np.multiply, lambda f, a, b: (b, a), lambda a, b: (a.degree + b.degree, True)
    ),
    "Division": Operation(
        np.divide, lambda f, a, b: (1 / b, -f / b), lambda a, b: (a.degree + b.degree, not b.degree)
    ),
    "Power": Operation(
        lambda base, exponent: np.asarray(base, dtype=float) ** exponent,
        lambda f, a, b: (b * a.apply("Power", b - 1), f * a.apply("Ln")),
        _of_power,
    ),
    "Conditional": Operation(
        np.where, None, lambda c, a, b: (max(a.degree, b.degree), not c.degree)
    ),
    "Abs": Operation(np.abs, lambda f, a: (a.sign(),)),
    "Sqrt": Operation(np.sqrt, lambda f, a: (0.5 / f,)),
    "Exp": Operation(np.exp, lambda f, a: (f,)),
    "Ln": Operation(np.log, lambda f, a: (1 / a,)),
    "Sin": Operation(trigonometry.sin, lambda f, a: (a.apply("Cos"),)),
    "Cos": Operation(trigonometry.cos, lambda f, a: (-a.apply("Sin"),)),
    "Tan": Operation(np.tan, lambda f, a: (1 + f * f,)),
    "Sinh": Operation(np.sinh, lambda f, a: (a.apply("Cosh"),)),
    "Cosh": Operation(np.cosh, lambda f, a: (a.apply("Sinh"),)),
    "Tanh": Operation(np.tanh, lambda f, a: (1 - f * f,)),
    "Asin": Operation(np.arcsin, lambda f, a: (1 / (1 - a * a).apply("Sqrt"),)),
    "Acos": Operation(np.arccos, lambda f, a: (-1 / (1 - a * a).apply("Sqrt"),)),
    "Atan": Operation(np.arctan, lambda f, a: (1 / (1 + a * a),)),
    "Atan2": Operation(np.arctan2, lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
    "Erf": Operation(_special("erf"), lambda f, a: (2 / np.pi**0.5 * (-a * a).apply("Exp"),)),
    "MinValue": _extreme(np.minimum, "LT"),
    "MaxValue": _extreme(np.maximum, "GT"),
    "BesselJ": _bessel("jv", 0.5, -0.5),
    "BesselY": _bessel("yv", 0.5, -0.5),
    "BesselI": _bessel("iv", 0.5, 0.5),
    "BesselK": _bessel("kv", -0.5, -0.5),
    "EQ": Operation(np.equal),
    "NE": Operation(np.not_equal),
    "LT": Operation(np.less),
    "LE": Operation(np.less_equal),
    "GT": Operation(np.greater),
    "GE": Operation(np.greater_equal),
    "AndCondition": Operation(np.logical_and),
    "OrCondition": Operation(np.logical_or),
    "NotCondition": Operation(np.logical_not),
}
