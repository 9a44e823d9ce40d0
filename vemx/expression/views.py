"""The constants by which vemx marks a part of a UFL form, so that UFL carries the mark along."""

from dataclasses import dataclass
from typing import Any

import ufl


class Marked(ufl.Constant):
    """A constant factor that stands for an object of vemx, its meaning."""

    def __init__(self, domain: Any, meaning: Any, label: str) -> None:
        super().__init__(domain)
        self.meaning, self._label = meaning, label

    def __str__(self) -> str:
        return self._label


class LoadFactor(Marked):
    """A factor of the test function that stands for a load from ``as_source``."""


class View(Marked):
    """A factor that stands for a linear map of the one operand that it multiplies.

    UFL never regroups a product, so the pair stays together through ``derivative``, ``action``,
    ``adjoint``, ``lhs`` and ``rhs``. The meaning is the view that the operand's leaves get: a
    `Projection`, a `ThroughCompanion` or a `Remainder`.
    """


@dataclass(frozen=True)
class ThroughCompanion:
    """The view J(v) of a test function, which is a piecewise polynomial of some degree.

    Attributes:
        bcs: The Dirichlet conditions that were given to J.
    """

    degree: int
    bcs: tuple[Any, ...] = ()


class Remainder:
    """The view of a field in a stabilising term: what its elliptic projection misses."""


class Parameter(ufl.Constant):
    """A constant of vemx's own, which needs no DOLFINx object."""

    def __init__(self, domain: Any, value: float) -> None:
        super().__init__(domain)
        self.value = value

    def __str__(self) -> str:
        return f"{self.value:g}"


def view_and_operand(expression: Any) -> tuple[Any, Any] | None:
    """The two parts of a product with a `View`, if an expression is one."""
    if isinstance(expression, ufl.classes.Product):
        for factor, operand in (expression.ufl_operands, expression.ufl_operands[::-1]):
            if isinstance(factor, View):
                return factor.meaning, operand
    return None
