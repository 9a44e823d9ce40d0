"""Evaluating scalar nodes with NumPy. Nothing is compiled."""

from collections.abc import Iterable
from math import prod
from typing import Any

import numpy as np

from vemx.arrays import Floats, format_point
from vemx.element.base import Derivatives
from vemx.element.polynomials import monomials
from vemx.mesh.polygons import Polygons
from vemx.parallel import anywhere
from vemx.space.native import LagrangeView, native_values
from vemx.space.nodes import OPERATIONS, Leaf, Node, leaves_of
from vemx.space.scalarize import Callback, too_many_derivatives
from vemx.space.sites import EdgeSites, Sites

#: Estimated quadrature degrees are cut off here.
MAX_ESTIMATE = 30


class NonFiniteError(ValueError, RuntimeError):
    """NaN or infinity in the data: bad input, and the end of a solve."""


def quadrature_degree(
    polygons: Polygons, degree: int, polynomial: bool, floor: int = 0, enough: int = MAX_ESTIMATE
) -> int:
    """The degree of the rule for an integrand of an exact or an estimated degree.

    A mesh of few cells, or with some large ones, resolves its data poorly and gets more points.
    On any other, an estimate is cut off at ``enough``.
    """
    if polynomial:
        return min(degree, 2 * MAX_ESTIMATE)
    count = polygons.cells.total
    if count > 2048 and polygons.area > 512 * polygons.hmax**2:
        return max(min(degree, enough), floor)
    return min(max(degree, floor) + (10 if count <= 32 else 4), max(MAX_ESTIMATE, floor + 4))


class Fields:
    """The Functions and Constants on which some nodes depend."""

    def __init__(self, polygons: Polygons, roots: Iterable[Node], kind: Derivatives = "l2") -> None:
        self.polygons, self.kind = polygons, kind
        leaves = leaves_of(roots)
        for leaf in leaves:
            self._check(leaf)
        stored = {id(f.source): f for f in leaves if f.kind in ("constant", "virtual", "native")}
        self._sources = [(leaf.kind, leaf.source) for leaf in stored.values()]
        self.lagrange: dict[int, LagrangeView] = {}
        self._seen: list[Floats] | None = None

    def _check(self, leaf: Leaf) -> None:
        if leaf.kind in ("test", "trial", "marker"):
            raise ValueError("Expected known values, but got a test or a trial function.")
        if leaf.kind not in ("virtual", "native"):
            return
        space = leaf.source.function_space
        if getattr(space.ufl_domain(), "polygons", None) is not self.polygons:
            raise ValueError(
                f"The function {leaf.source} lives on another mesh. Carry it over first, with "
                "vemx.Function(V).interpolate(function)."
            )
        virtual = leaf.kind == "virtual" and leaf.view is None and self.kind != "broken"
        if virtual and 0 < space.sobolev < leaf.order:
            raise ValueError(too_many_derivatives(str(leaf.source), sum(leaf.alpha), space))

    def refresh(self) -> "Fields":
        """Take up the present values, with the owners' in the ghosts. Collective."""
        for kind, source in self._sources:
            if kind == "virtual":
                source.synchronise()
            elif kind == "native":
                if id(source) not in self.lagrange:
                    self.lagrange[id(source)] = LagrangeView(source)
                self.lagrange[id(source)].refresh()
        return self

    def changed(self) -> bool:
        """Whether a value differs from what it was at the last call. Collective."""
        self.refresh()
        now = [s.value if kind == "constant" else s.x.array for kind, s in self._sources]
        same = self._seen is not None and all(map(np.array_equal, now, self._seen))
        if not same:
            self._seen = [np.array(values) for values in now]
        return anywhere(self.polygons.comm, not same)

    def forget(self) -> None:
        """Make the next `changed` true."""
        self._seen = None


class Evaluator:
    """The values of nodes at sites, and at those on the other side if they are on facets."""

    def __init__(self, fields: Fields, sites: Sites, other_side: Sites | None = None) -> None:
        self.fields, self.sites = fields, sites
        self._sides = {"": sites, "+": sites, "-": other_side or sites}
        self._known: dict[Any, Any] = {}

    def __call__(self, node: Node, what: str = "The expression") -> Any:
        """A finite number or array that broadcasts to (q, m)."""
        values = self.unchecked(node)
        if not np.isfinite(values).all():
            point, cell = np.argwhere(~np.isfinite(self.spread(values)))[0]
            raise NonFiniteError(
                f"{what} is not finite (NaN or infinity) at "
                f"{format_point(self.sites.x[:, point, cell])} in cell "
                f"{self.sites.polygons.cell_ids[self.sites.cells[cell]]}. Look for NaN in its "
                "Constants and Functions, a division by zero, or sqrt or ln of a negative number."
            )
        return values

    def spread(self, values: Any) -> Floats:
        """Values as a (q, m) array."""
        return np.broadcast_to(values, self.sites.shape)

    def unchecked(self, node: Node) -> Any:
        """The values, finite or not."""
        with np.errstate(all="ignore"):
            return self._visit(node)

    def _visit(self, node: Node) -> Any:
        if node.op == "number":
            return node.value
        if node not in self._known:
            if node.op == "leaf":
                self._known[node] = self._leaf(node.value, node.degree)
            elif node.op == "if" and np.ndim(holds := self._visit(node.args[0])) == 0:
                self._known[node] = self._visit(node.args[1 if holds else 2])
            else:
                self._known[node] = OPERATIONS[node.op](*map(self._visit, node.args))
        return self._known[node]

    def _leaf(self, leaf: Leaf, degree: int) -> Any:
        sites, shapes = self._sides[leaf.side], self.sites.polygons.shapes
        match leaf.kind:
            case "constant":
                return float(np.ravel(leaf.source.value)[leaf.component])
            case "SpatialCoordinate":
                return sites.x[leaf.component]
            case "virtual":
                return self._virtual(leaf, degree, sites)
            case "native":
                function = self.fields.lagrange[id(leaf.source)].function
                return native_values(function, leaf.component, leaf.alpha, sites)
            case "callable":
                if leaf.source not in self._known:
                    self._known[leaf.source] = _call(leaf.source, sites)
                return self._known[leaf.source][leaf.component]
            case "region":
                inside = leaf.source[sites.triangles]
                if inside.all() or not inside.any():
                    return bool(inside.any())
                return inside.repeat(sites.shape[0] // len(inside), axis=0)
            case "weight":
                return leaf.source.stabilization_weight(leaf.component, sites.cells)
            case "CellDiameter":
                return shapes.diameter[sites.cells]
            case "CellVolume":
                return shapes.area[sites.cells]
            case "MinCellEdgeLength":
                return shapes.shortest[sites.cells]
        if not isinstance(sites, EdgeSites):
            raise ValueError(f"{leaf.kind} has no meaning inside a cell. Use it with ds or dS.")
        return sites.length if leaf.kind == "FacetArea" else sites.normal[leaf.component]

    def _virtual(self, leaf: Leaf, degree: int, sites: Sites) -> Floats:
        function, kind = leaf.source, self.fields.kind
        space = function.function_space
        on_edge = isinstance(sites, EdgeSites) and kind != "broken"
        if on_edge and space.sobolev > 0 and leaf.is_value:
            assert isinstance(sites, EdgeSites)
            dofs, weights = space.dofmap.trace(sites.corners, sites.s)
            return np.einsum("dqm,dm->qm", weights, function.values[dofs, leaf.component])
        coefficients = function.polynomials(*leaf.operator(kind))[leaf.component].take(
            sites.cells, 1
        )
        if degree == 0:
            return coefficients[0]
        key = (id(sites), degree)
        if key not in self._known:
            self._known[key] = monomials(sites.whitened, degree)
        return np.einsum("nqm,nm->qm", self._known[key], coefficients)


def at_cells(fields: Fields, roots: Iterable[Node]) -> Floats:
    """(roots, local cells): a sample of each cell, at the middle of its first triangle."""
    sites = Sites(fields.polygons, fields.polygons.sub.offsets[:-1], np.full((1, 3), 1 / 3))
    evaluate = Evaluator(fields, sites)
    return np.array([evaluate.spread(evaluate.unchecked(root))[0] for root in roots])


def _call(callback: Callback, sites: Sites) -> Floats:
    """(components, q, m): the values of a user's callable."""
    x = np.zeros((3, prod(sites.shape)))
    x[:2] = sites.x.reshape(2, -1)
    result, size = callback.function(x), prod(callback.shape)
    if isinstance(result, list | tuple) and len(result) == size and size > 1:
        result = np.stack(np.broadcast_arrays(x[0], *result)[1:])
    values = np.asarray(result)
    expected = (*callback.shape, x.shape[1])
    if values.dtype.kind in "biuf" and values.shape in ((), callback.shape):
        values = np.broadcast_to(values[..., None], expected)
    if values.dtype.kind not in "biuf" or values.shape not in (expected, (size, x.shape[1])):
        raise ValueError(
            f"For x of shape {x.shape} the callable must return real numbers of shape {expected}, "
            f"but it returned {values.dtype} of shape {values.shape}."
        )
    return values.astype(np.float64, copy=False).reshape(size, *sites.shape)
