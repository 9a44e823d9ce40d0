"""Terms in J(v): DOLFINx assembles them on J's Lagrange space, and J^T pulls them back."""

import operator
from collections.abc import Callable
from typing import Any

import dolfinx
import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.element.polynomials import dimension
from vemx.forms.terms import Integral, Terms, edges_of
from vemx.parallel import anywhere
from vemx.space.evaluation import Fields, NonFiniteError
from vemx.space.function import dg_function, fill_dg
from vemx.space.nodes import Leaf, Node

_BUILDERS: dict[str, Callable[..., Any]] = {
    "add": operator.add, "mul": operator.mul, "div": operator.truediv, "if": ufl.conditional,
    "pow": lambda a, b: a ** (int(b) if isinstance(b, float) and b.is_integer() else b),
    "BesselJ": ufl.bessel_J, "BesselY": ufl.bessel_Y,
    "BesselI": ufl.bessel_I, "BesselK": ufl.bessel_K,
}  # fmt: skip
_CELL_MEASURES = {"CellDiameter": "diameter", "CellVolume": "area", "MinCellEdgeLength": "shortest"}


def _derivative(field: Any, leaf: Leaf) -> Any:
    if field.ufl_shape:
        field = field[tuple(map(int, np.unravel_index(leaf.component, field.ufl_shape)))]
    for axis in [0] * leaf.alpha[0] + [1] * leaf.alpha[1]:
        field = field.dx(axis)
    return field


class RoughTerms:
    """The compiled terms in J(v) of a linear form."""

    def __init__(self, terms: Terms, fields: Fields) -> None:
        self._companion, self._fields = terms.companion, fields
        self._mesh, self._labels = terms.spaces[0].mesh, [i.label for i in terms.rough]
        self._copies: dict[tuple[Any, ...], tuple[Any, Callable[[Any], None]]] = {}
        self._touched = np.zeros(terms.polygons.cells.size, dtype=bool)
        data: dict[str, list[tuple[int, Any]]] = {"dx": [], "ds": [], "dS": []}
        form = 0
        for number, integral in enumerate(terms.rough):
            data[integral.measure].append((number, self._entities(integral).astype(np.int32)))
            measure = ufl.Measure(
                integral.measure,
                domain=terms.domain,
                subdomain_id=number,
                subdomain_data=data[integral.measure],
                metadata={"quadrature_degree": integral.degree},
            )
            form += self._integrand(integral) * measure
        self._form = dolfinx.fem.form(form)
        self._vector = dolfinx.fem.Function(self._companion.space).x.array

    def _entities(self, integral: Integral) -> Ints:
        """Triangles, or pairs of a triangle and a facet, as DOLFINx takes them."""
        polygons = self._mesh.polygons
        if integral.measure == "dx":
            triangles = np.arange(polygons.sub.offsets[polygons.cells.num_owned])
            if integral.region is not None:
                triangles = triangles[integral.region[triangles]]
            self._touched[polygons.triangle_cells[triangles]] = True
            return triangles
        corners = polygons.edge_corners[edges_of(polygons, integral.measure, integral.region)]
        corners = corners[:, : 2 if integral.measure == "dS" else 1]
        self._touched[polygons.corner_cells[corners]] = True
        return np.stack(np.divmod(polygons.corner_facets[corners], 3), axis=-1).ravel()

    def _integrand(self, integral: Integral) -> Any:
        done: dict[Node, Any] = {}
        test = ufl.TestFunction(self._companion.space)

        def restricted(expression: Any, leaf: Leaf) -> Any:
            return expression(leaf.side or "+") if integral.measure == "dS" else expression

        def visit(node: Node) -> Any:
            if node.op == "number":
                return node.value
            if node.op == "leaf":
                return restricted(self._terminal(node, integral.measure), node.value)
            if node not in done:
                build = _BUILDERS.get(node.op) or getattr(ufl.classes, node.op)
                args = [visit(arg) for arg in node.args]
                done[node] = build(*(args if node.op in _BUILDERS else map(ufl.as_ufl, args)))
            return done[node]

        return sum(
            visit(c) * restricted(_derivative(test, v), v) for (v,), c in integral.terms.items()
        )

    def _terminal(self, node: Node, measure: str) -> Any:
        leaf, mesh = node.value, self._mesh
        if leaf.kind in ("constant", "native"):
            return _derivative(leaf.source, leaf)
        if leaf.kind == "virtual" and measure != "dx" and leaf.alpha == (0, 0):
            space = leaf.source.function_space
            if space.sobolev == 1:  # On an edge J gives the exact trace.
                return _derivative(self._trace(leaf.source), leaf)
        if leaf.kind == "virtual":
            return self._polynomial(leaf, node.degree)
        if leaf.kind in _CELL_MEASURES:
            if (leaf.kind,) not in self._copies:
                copy = dg_function(mesh, 0, (), leaf.kind)
                fill_dg(
                    mesh, copy, getattr(mesh.polygons.shapes, _CELL_MEASURES[leaf.kind])[None, None]
                )
                self._copies[leaf.kind,] = copy, lambda _: None
            return self._copies[leaf.kind,][0]
        return _derivative(getattr(ufl, leaf.kind)(mesh.triangulation), leaf)

    def _polynomial(self, leaf: Leaf, degree: int) -> Any:
        key, mesh, kind = (
            (id(leaf.source), leaf.component, leaf.alpha),
            self._mesh,
            self._fields.kind,
        )

        def update(copy: Any) -> None:
            polynomials = leaf.source.polynomials(leaf.alpha, kind)
            fill_dg(mesh, copy, polynomials[leaf.component, None, : dimension(degree)])

        if key not in self._copies:
            self._copies[key] = dg_function(mesh, degree, (), str(leaf.source)), update
        return self._copies[key][0]

    def _trace(self, function: Any) -> Any:
        if (id(function),) not in self._copies:
            J = type(self._companion)(function.function_space)
            size = function.function_space.block_size
            self._copies[id(function),] = (
                dolfinx.fem.Function(J.space),
                lambda copy: J.apply(function.values, copy.x.array.reshape(-1, size)),
            )
        return self._copies[id(function),][0]

    def add_to_vector(self, vector: Floats) -> None:
        """Add to (local dofs, components). Collective."""
        for copy, update in self._copies.values():
            update(copy)
        self._vector[:] = 0.0
        dolfinx.fem.assemble_vector(self._vector, self._form)
        if anywhere(self._mesh.comm, not np.isfinite(self._vector).all()):
            raise NonFiniteError(
                f"The load {' + '.join(self._labels)} is not finite (NaN or infinity). Look for "
                "NaN in its Constants and Functions, a division by zero, or sqrt or ln of a "
                "negative number."
            )
        lagrange = self._vector.reshape(-1, vector.shape[1])
        self._companion.add_transpose(lagrange, vector, np.flatnonzero(self._touched))
