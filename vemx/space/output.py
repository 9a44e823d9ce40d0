"""Meshes and functions as the values that files and pictures show."""

from collections.abc import Sequence
from typing import Any

import dolfinx
import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.places import BoundaryPoints, CellPoints
from vemx.expression.scalarize import scalarize
from vemx.mesh.core import Mesh
from vemx.mesh.native import topology_of
from vemx.mesh.polygons import Polygons
from vemx.mesh.topology import Topology
from vemx.polynomials.monomials import exponents
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.elements import Elements
from vemx.space.function import Function


def polygons_of(things: Sequence[Any]) -> Polygons:
    """The one mesh of some meshes and Functions."""
    found = []
    for thing in things:
        domain = None
        if isinstance(thing, Mesh):
            domain = thing.ufl_domain()
        elif isinstance(thing, Function | dolfinx.fem.Function):
            domain = thing.function_space.ufl_domain()
        if (topology := topology_of(domain)) is None:
            raise ValueError(
                "Expected a vemx mesh, a vemx Function, or a DOLFINx Function on the mesh's "
                f"triangulation, not a {type(thing).__name__}. Interpolate an expression first."
            )
        found.append(topology)
    if not found or any(polygons is not found[0] for polygons in found):
        raise ValueError("Pass one mesh, or Functions that all live on the same mesh.")
    assert isinstance(found[0], Polygons)
    return found[0]


def is_continuous(function: Any) -> bool:
    """Whether a Function has values at vertices."""
    return function.ufl_element() in ufl.H1


def degree_of(function: Any) -> int:
    """The polynomial degree of a Function's values."""
    return int(function.ufl_element().embedded_superdegree)


def vertex_values(function: Any, topology: Topology) -> Floats:
    """(owned vertices, components) of a continuous Function. Collective."""
    roots = scalarize(function)
    places = BoundaryPoints(topology, 0, np.arange(topology.vertices.num_owned), np.ones((1, 1)))
    evaluate = Evaluator(Fields(topology, roots).refresh(), places)
    return np.column_stack([evaluate.spread(evaluate.unchecked(root))[0] for root in roots])


def cell_means(function: Any, topology: Topology) -> Floats:
    """(owned cells, components). Collective."""
    points, degree = simplex_rule(topology.dim, degree_of(function))[0], degree_of(function)
    roots = scalarize(function)
    fields, result = (
        Fields(topology, roots).refresh(),
        np.empty((topology.cells.num_owned, len(roots))),
    )
    for batch in Elements.of(topology).batches(np.arange(len(result))):
        geometry = batch.element.cells
        evaluate = Evaluator(fields, CellPoints(topology, batch.cells, geometry, points))
        for c, root in enumerate(roots):
            values = evaluate.unchecked(root)
            uniform = np.ndim(values) == 1
            result[batch.cells, c] = (
                values if uniform else (values * geometry.weights(degree)).sum(0)
            )
    return result


def lattice(divisions: int) -> tuple[Floats, Ints]:
    """A triangle cut into divisions^2: barycentric points, and counterclockwise triangles."""
    i, j = exponents(divisions, 2).T
    number = np.full((divisions + 2, divisions + 2), -1)
    number[i, j] = np.arange(len(i))
    up = np.column_stack([number[i, j], number[i + 1, j], number[i, j + 1]])
    down = np.column_stack([number[i + 1, j], number[i + 1, j + 1], number[i, j + 1]])
    triangles = np.concatenate([up, down])
    return np.column_stack([divisions - i - j, i, j]) / divisions, triangles[triangles.min(1) >= 0]


def resolved_values(function: Any, topology: Topology, points: Floats, smooth: bool) -> Floats:
    """(owned triangles, q, components) at barycentric points. Collective.

    A vemx Function shows J if ``smooth`` is set and its space has one, else its projection.
    """
    roots = scalarize(function)
    fields, owned = Fields(topology, roots).refresh(), topology.cells.num_owned
    result = np.empty((topology.simplex_offsets[owned], len(points), len(roots)))
    space = function.function_space
    through_j = (
        smooth and isinstance(function, Function) and space.family.companion_degree is not None
    )
    elements = space.elements if through_j else Elements.of(topology)
    for batch in elements.batches(np.arange(owned)):
        places = CellPoints(topology, batch.cells, batch.element.cells, points)
        evaluate = Evaluator(fields, places)
        for c, root in enumerate(roots):
            if through_j:
                values = batch.element.companion.apply(function.values[batch.dofs, c], points)
            else:
                values = evaluate.spread(evaluate.unchecked(root))
            by_triangle = values.reshape(-1, len(points), len(batch.cells))
            result[places.simplices, :, c] = by_triangle.swapaxes(1, 2)
    return result
