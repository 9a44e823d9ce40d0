"""Terms in J(v): DOLFINx assembles them on the triangulation, and J^T pulls them back.

The test space is the discontinuous twin of J's Lagrange space, which needs no edges numbered.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.element.polynomials import dimension
from vemx.forms.terms import Integral, Terms, edges_of
from vemx.parallel import anywhere
from vemx.space.companion import add_transpose, apply_companion
from vemx.space.evaluation import Fields, NonFiniteError
from vemx.space.function import dg_function, fill_dg
from vemx.space.nodes import Leaf, Node
from vemx.space.scalarize import Parameter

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
        self._space, self._fields = terms.spaces[0], fields
        self._mesh, self._labels = terms.spaces[0].mesh, [i.label for i in terms.rough]
        self._copies: dict[tuple[Any, ...], tuple[Any, Callable[[Any], None]]] = {}
        self._touched = np.zeros(terms.polygons.cells.size, dtype=bool)
        self._load = dg_function(self._mesh, self._space.degree + 3, self._space.shape, "load")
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
        test = ufl.TestFunction(self._load.function_space)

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
        if isinstance(leaf.source, Parameter):
            return ufl.as_ufl(leaf.source.value)
        if leaf.kind in ("constant", "native"):
            return _derivative(leaf.source, leaf)
        if leaf.kind == "virtual" and measure != "dx" and leaf.is_value:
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
            (id(leaf.source), leaf.component, leaf.alpha, leaf.view),
            self._mesh,
            self._fields.kind,
        )

        def update(copy: Any) -> None:
            polynomials = leaf.source.polynomials(*leaf.operator(kind))
            fill_dg(mesh, copy, polynomials[leaf.component, None, : dimension(degree)])

        if key not in self._copies:
            self._copies[key] = dg_function(mesh, degree, (), str(leaf.source)), update
        return self._copies[key][0]

    def _trace(self, function: Any) -> Any:
        if (id(function),) not in self._copies:
            space = function.function_space
            copy = dg_function(self._mesh, space.degree + 3, space.shape, str(function))
            self._copies[id(function),] = copy, partial(apply_companion, function)
        return self._copies[id(function),][0]

    def add_to_vector(self, vector: Floats) -> None:
        """Add to (local dofs, components). Collective."""
        for copy, update in self._copies.values():
            update(copy)
        values = self._load.x.array
        values[:] = 0.0
        dolfinx.fem.assemble_vector(values, self._form)
        if anywhere(self._mesh.comm, not np.isfinite(values).all()):
            raise NonFiniteError(
                f"The load {' + '.join(self._labels)} is not finite (NaN or infinity). Look for "
                "NaN in its Constants and Functions, a division by zero, or sqrt or ln of a "
                "negative number."
            )
        add_transpose(self._space, self._load, vector, np.flatnonzero(self._touched))
