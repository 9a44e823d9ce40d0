"""The families that have names, and the element that UFL sees."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import ufl

from vemx.element.dg import Discontinuous
from vemx.element.family import Family
from vemx.element.h1 import Conforming
from vemx.element.hdiv import DivConforming
from vemx.element.nonconforming import Nonconforming
from vemx.element.smooth import Smooth
from vemx.element.stokes import Stokes
from vemx.porting import UncompiledPullback

FAMILIES: dict[str, type[Family]] = {
    "VEM": Conforming,
    "NCVEM": Nonconforming,
    "DG": Discontinuous,
    "VEM-div": DivConforming,
    "VEM-Stokes": Stokes,
}
MAX_DEGREE = 12


def is_count(value: object) -> bool:
    """Whether this is a whole number from 0 up."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value) >= 0


def _family_class(given: Any) -> type[Family]:
    if isinstance(given, type) and issubclass(given, Family):
        if missing := sorted(given.__abstractmethods__):
            raise ValueError(f"The family {given.__name__} must define {', '.join(missing)}.")
        return given
    by_capitals = {name.upper(): kind for name, kind in FAMILIES.items()}
    if not isinstance(given, str) or given.upper() not in by_capitals:
        raise ValueError(
            f"The family must be one of {list(FAMILIES)} or a subclass of vemx.Family, not "
            f"{given!r}. For finite elements, use "
            "dolfinx.fem.functionspace(mesh.triangulation, ...)."
        )
    return by_capitals[given.upper()]


def create_family(
    given: Any, degree: Any, dim: int, sobolev: Any, enhancement: Any, limit: int = MAX_DEGREE
) -> Family:
    """The family for the arguments of `functionspace`, which are checked."""
    kind = _family_class(given)
    if not is_count(degree):
        raise ValueError(f"The degree must be a whole number from 0 up, not {degree!r}.")
    if degree > limit:
        raise ValueError(
            f"The degree {degree} is above the limit of {limit}, beyond which round-off "
            "takes over. Refine the mesh instead."
        )
    if sobolev is not None and not is_count(sobolev):
        raise ValueError(f"sobolev must be a whole number from 0 up, not {sobolev!r}.")
    if enhancement not in ("orthogonal", "paper"):
        raise ValueError(f'enhancement must be "orthogonal" or "paper", not {enhancement!r}.')
    if kind is Conforming and sobolev == 0:
        return Discontinuous(int(degree), dim)
    if kind is Conforming and sobolev not in (None, 1):
        return Smooth(int(degree), dim, int(sobolev), enhancement)
    if kind is Conforming:
        return Conforming(int(degree), dim, enhancement)
    family = kind(int(degree), dim)
    if sobolev not in (None, family.sobolev) or enhancement != "orthogonal":
        raise ValueError(f'sobolev and enhancement are options of "VEM", not of {family.name}.')
    if len(family.entity_dofs) != dim + 1 or not all(map(is_count, family.entity_dofs)):
        raise ValueError(
            f"entity_dofs of {family.name} must be {dim + 1} counts, one for each dimension from "
            f"the vertices to the cells, not {family.entity_dofs!r}."
        )
    return family


@dataclass(frozen=True)
class VirtualElement(ufl.AbstractFiniteElement):
    """What UFL needs to know about a space.

    Attributes:
        family: The family.
        copies: The shape of the values if a scalar family is copied for each component.
    """

    family: Family
    copies: tuple[int, ...]

    def __str__(self) -> str:
        return repr(self)

    @property
    def sobolev_space(self) -> Any:
        """The space in which the functions lie."""
        return self.family.sobolev_space

    @property
    def pullback(self) -> Any:
        """Values are not mapped."""
        return UncompiledPullback()

    @property
    def embedded_superdegree(self) -> int:
        """The degree of the projection."""
        return self.family.polynomial_degree

    @property
    def embedded_subdegree(self) -> int:
        """The degree of the polynomials in the space."""
        return self.family.degree

    @property
    def cell(self) -> Any:
        """The cell of the triangulation."""
        return (ufl.interval, ufl.triangle, ufl.tetrahedron)[self.family.dim - 1]

    @property
    def reference_value_shape(self) -> tuple[int, ...]:
        """The shape of a value."""
        return self.family.value_shape + self.copies

    @property
    def sub_elements(self) -> list[Any]:
        """The components' scalar element, once for each, as ``ufl.split`` wants it."""
        return [replace(self, copies=())] * prod(self.copies) if self.copies else []
