"""The leaves of an expression graph. Each kind knows how it varies, and its own values."""

from dataclasses import dataclass, field, replace
from math import prod
from typing import TYPE_CHECKING, Any, Self

import basix
import numpy as np
import ufl

from vemx.arrays import Bools, Floats
from vemx.element.element import Derivatives, Projection
from vemx.expression import nodes
from vemx.expression.native import native_values
from vemx.expression.nodes import BY_CELL, BY_POINT, NOWHERE, ZERO, Node
from vemx.expression.places import BoundaryPoints, SimplexPoints
from vemx.expression.views import Remainder, ThroughCompanion
from vemx.polynomials.monomials import MultiIndex, joined

if TYPE_CHECKING:
    from vemx.expression.evaluation import Evaluator


@dataclass(frozen=True, kw_only=True)
class Leaf:
    """One scalar that an expression depends on.

    Attributes:
        source: The object that holds its values, if there is one.
        component: Which of that object's components, in C order.
        side: "+" or "-" on an interior facet, or else empty.
    """

    source: Any = None
    component: int = 0
    side: str = ""

    #: Whether `degree` is exact.
    polynomial = True
    #: Whether it is the same on both sides of a facet.
    is_continuous = False

    @property
    def degree(self) -> int:
        """The polynomial degree on a simplex, or a guess at a degree that fits it well."""
        return 0

    @property
    def varies(self) -> int:
        """NOWHERE, BY_CELL or BY_POINT."""
        return BY_POINT if self.degree else BY_CELL

    @property
    def node(self) -> Node:
        """The leaf as a node."""
        return nodes.leaf(self)

    def but(self, **changes: Any) -> Self:
        """A copy with some attributes changed."""
        return replace(self, **changes)

    def partial(self, axis: int) -> Node:
        """Its derivative in space, cell by cell."""
        return ZERO

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Any:
        """A number, or an array that broadcasts to (q, m)."""
        raise ValueError("Expected known values, but got a test or a trial function.")

    def __str__(self) -> str:
        return str(self.source)


class ConstantValue(Leaf):
    """A component of a Constant."""

    varies, is_continuous = NOWHERE, True

    def values(self, places: Any = None, evaluator: Any = None) -> float:
        value = np.ravel(self.source.value)[self.component]
        if value.imag:
            raise ValueError(
                f"The Constant {self.source} is {value}, but vemx computes with real numbers. "
                "Write the real and the imaginary part as the components of a vector."
            )
        return float(value.real)


class LoadMark(Leaf):
    """The factor that stands for a load. Its source is that load."""

    varies, is_continuous = NOWHERE, True


class Coordinate(Leaf):
    """One coordinate of the point."""

    degree, is_continuous = 1, True

    def partial(self, axis: int) -> Node:
        return nodes.number(self.component == axis)

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Floats:
        return places.x[self.component]

    def __str__(self) -> str:
        return "SpatialCoordinate"


#: The attribute of a mesh's shapes that holds each of UFL's measures of a cell.
CELL_MEASURES = {
    "CellDiameter": "diameter",
    "CellVolume": "volume",
    "MinCellEdgeLength": "shortest",
}


class CellMeasure(Leaf):
    """A measure of the cell. Its source is the name that UFL has for it."""

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Floats:
        return getattr(places.topology.shapes, CELL_MEASURES[self.source])[places.cells]


class FacetMeasure(Leaf):
    """The facet's area or a component of its outward normal, with UFL's name as its source."""

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        return self.source == "FacetArea"

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Floats:
        if not (isinstance(places, BoundaryPoints) and places.on_facets):
            raise ValueError(f"{self} has no meaning inside a cell. Use it with ds or dS.")
        return places.entity_measures if self.is_continuous else places.normal[self.component]


@dataclass(frozen=True, eq=False)
class Region:
    """A mask of the local simplices."""

    mask: Bools


class InRegion(Leaf):
    """Whether a point lies in a `Region`, which is its source."""

    varies = BY_POINT

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Any:
        inside = self.source.mask[places.simplices]
        if inside.all() or not inside.any():
            return bool(inside.any())
        return inside.repeat(places.shape[0] // len(inside), axis=0)


class StabilizationWeight(Leaf):
    """A space's weight for derivatives of one order. Its source is the space's elements."""

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Floats | float:
        volume, dofs = (
            places.topology.shapes.volume[places.cells],
            self.source.dofmap.local_sizes(places.cells),
        )
        return self.source.family.stabilization_weight(self.component, volume, dofs)


@dataclass(frozen=True, eq=False)
class Callback:
    """A user's callable of x[0], x[1], and the shape that its values must have."""

    function: Any
    shape: tuple[int, ...]

    def __call__(self, places: SimplexPoints) -> Floats:
        """(components, q, m): its values."""
        x = np.zeros((3, prod(places.shape)))
        x[: len(places.x)] = places.x.reshape(len(places.x), -1)
        result, size = self.function(x), prod(self.shape)
        if isinstance(result, list | tuple) and len(result) == size and size > 1:
            result = np.stack(np.broadcast_arrays(x[0], *result)[1:])
        values, expected = np.asarray(result), (*self.shape, x.shape[1])
        if values.dtype.kind in "biuf" and values.shape in ((), self.shape):
            values = np.broadcast_to(values[..., None], expected)
        if values.dtype.kind not in "biuf" or values.shape not in (expected, (size, x.shape[1])):
            raise ValueError(
                f"For x of shape {x.shape} the callable must return real numbers of shape "
                f"{expected}, but it returned {values.dtype} of shape {values.shape}."
            )
        return values.astype(np.float64, copy=False).reshape(size, *places.shape)


class CallableValue(Leaf):
    """A component of what a `Callback` returns."""

    degree, polynomial = 6, False

    def partial(self, axis: int) -> Node:
        raise ValueError("A callable cannot be differentiated. Give a UFL expression instead.")

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Floats:
        return evaluator.call(self.source)[self.component]


@dataclass(frozen=True, kw_only=True)
class Differentiable(Leaf):
    """A derivative of a function on the mesh."""

    alpha: MultiIndex = ()

    def partial(self, axis: int) -> Node:
        return nodes.leaf(self.but(alpha=joined(self.alpha, (axis,)))) if self.degree else ZERO


class NativeFunction(Differentiable):
    """A derivative of a DOLFINx Function on the triangulation."""

    varies = BY_POINT

    @property
    def degree(self) -> int:
        return max(self.source.ufl_element().embedded_superdegree - len(self.alpha), 0)

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        return not self.alpha and self.source.ufl_element() in ufl.H1

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Floats:
        if self.source.ufl_element().polyset_type != basix.PolysetType.standard:
            raise ValueError(
                f"{self.source} lives on a macro element such as iso, whose kinks inside a "
                "triangle vemx would miss. Interpolate it into a Lagrange or a DG space."
            )
        function = evaluator.fields.lagrange[self.source].function
        return native_values(function, self.component, self.alpha, places)


@dataclass(frozen=True, kw_only=True)
class Field(Differentiable):
    """A derivative of an argument or a Function of a vemx space.

    Attributes:
        space: That space.
        view: What is taken of the function before the derivative, if not the function itself: a
            `Projection`, a `ThroughCompanion` or a `Remainder`.
    """

    space: Any = field(hash=False)
    view: Any = None

    @property
    def derivative(self) -> MultiIndex:
        """The derivative that the leaf approximates, inside and outside its projection."""
        return (
            joined(self.alpha, self.view.alpha) if isinstance(self.view, Projection) else self.alpha
        )

    @property
    def order(self) -> int:
        """The order of that derivative."""
        return len(self.derivative)

    @property
    def is_value(self) -> bool:
        """Whether it is the function itself."""
        return not self.alpha and not isinstance(self.view, Projection)

    @property
    def takes_trace(self) -> bool:
        """Whether it is the family's trace where there is one, as a plate's slope is too."""
        return self.order <= self.space.family.trace_order and not isinstance(self.view, Projection)

    @property
    def is_remainder(self) -> bool:
        """Whether it stands in a stabilising term."""
        return isinstance(self.view, Remainder)

    @property
    def is_continuous(self) -> bool:  # type: ignore[override]
        family = self.space.family
        through_continuous = self.view is not None and not family.has_normal_trace
        return self.is_value and (through_continuous or family.has_trace(family.dim - 1))

    @property
    def block(self) -> int:
        """The copy of the family's dofs that it belongs to."""
        return self.component % self.space.block_size

    @property
    def degree(self) -> int:
        if self.is_remainder:
            return 0
        whole = self.space.family.polynomial_degree if self.view is None else self.view.degree
        return whole - len(self.alpha)

    @property
    def node(self) -> Node:
        """The leaf as a node, or zero where the derivative vanishes."""
        family = self.space.family
        if self.is_remainder:  # The first component stands for the whole of a vector element.
            return nodes.leaf(self) if family.is_virtual and self.component == self.block else ZERO
        if family.polynomial_degree == 0 and self.view is not None:  # It is its own projection.
            return self.but(alpha=self.derivative, view=None).node
        if self.degree < 0 and not isinstance(self.view, Projection):
            self.check_order()
        return nodes.leaf(self) if self.degree >= 0 else ZERO

    def check_order(self) -> None:
        """Refuse a derivative that the functions of the space do not have."""
        family = self.space.family
        if not isinstance(self.view, Projection) and self.order > family.max_derivative:
            raise ValueError(
                f"A derivative of order {self.order} of {self} has no meaning in a space with "
                f"sobolev={family.sobolev}. Integrate by parts, use a space with sobolev="
                f"{self.order}, or differentiate its polynomial vemx.project(...)."
            )

    def tangential_parts(self, places: Any) -> list[tuple[Floats, Self]]:
        """Factors (m,) and leaves that complete a normal trace by the cell's own projection."""
        family = self.space.family
        if not family.has_normal_trace:
            return []
        normal, view = places.geometry.normal, Projection((), family.highest_projection(0))
        return [
            ((c == self.component) - normal[self.component] * n, self.but(component=c, view=view))
            for c, n in enumerate(normal)
        ]

    def operator(self, default: Derivatives) -> tuple[MultiIndex, Derivatives, int]:
        """The arguments of `Element.operator` that give its polynomial."""
        return self.alpha, self.view or default, self.component // self.space.block_size


@dataclass(frozen=True, kw_only=True)
class Argument(Field):
    """The test function, with the number 0, or the trial function, with the number 1."""

    number: int

    @property
    def is_through_companion(self) -> bool:
        """Whether it stands in J(v)."""
        return isinstance(self.view, ThroughCompanion)

    def known(self, function: Any) -> "VirtualFunction":
        """The same derivative of a Function."""
        same = {key: getattr(self, key) for key in ("space", "component", "side", "alpha", "view")}
        return VirtualFunction(source=function, **same)

    def __str__(self) -> str:
        return f"the {('test', 'trial')[self.number]} function"


class VirtualFunction(Field):
    """A vemx Function."""

    def values(self, places: SimplexPoints, evaluator: "Evaluator") -> Floats:
        kind, function = evaluator.fields.kind, self.source
        alpha, view, part = self.operator(kind)
        if self.takes_trace and kind != "broken" and self.space.has_trace(places):
            values = np.empty(places.shape)
            for group, dofs, weights in self.space.traces(places, self.alpha):
                own = function.values[dofs, self.block]
                values[:, group] = np.einsum("dqm,dm->qm", weights[part], own)
            for factor, leaf in self.tangential_parts(places):
                values += factor * leaf.values(places, evaluator)
            return values
        coefficients = function.polynomials(alpha, view)[self.component].take(places.cells, 1)
        if self.degree == 0:
            return coefficients[0]
        return np.einsum("nqm,nm->qm", places.monomials(self.degree), coefficients)
