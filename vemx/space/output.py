"""Meshes and functions as the values that files and pictures show."""

from collections.abc import Sequence
from itertools import combinations, permutations
from typing import Any

import dolfinx
import numpy as np
import ufl

from vemx.arrays import Floats, Ints, offsets_of
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.places import BoundaryPoints, CellPoints
from vemx.expression.scalarize import scalarize
from vemx.mesh.core import Mesh
from vemx.mesh.native import topology_of
from vemx.mesh.topology import Topology
from vemx.polynomials.monomials import exponents
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.elements import Elements
from vemx.space.function import Function
from vemx.space.hosting import in_host


def topology_in(things: Sequence[Any]) -> Topology:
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
    if not found or any(other is not found[0] for other in found):
        raise ValueError("Pass one mesh, or Functions that all live on the same mesh.")
    return found[0]


def is_continuous(function: Any) -> bool:
    """Whether a Function has values at vertices."""
    return function.ufl_element() in ufl.H1


def shows_companion(function: Any) -> bool:
    """Whether pictures and resolved files show J of a Function."""
    if not isinstance(function, Function):
        return False
    return function.function_space.family.has_continuous_companion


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


def lattice(divisions: int, dim: int = 2) -> tuple[Floats, Ints]:
    """A simplex cut into divisions^dim of its own orientation: barycentric points, and those."""
    nodes = exponents(divisions, dim)
    number = np.full((divisions + 2,) * dim, -1)
    number[*nodes.T] = np.arange(len(nodes))
    # Each small simplex is a path that takes these steps in some order (Freudenthal).
    steps, parts = np.eye(dim, dtype=int) - np.eye(dim, k=-1, dtype=int), []
    for order in permutations(range(dim)):
        path = np.cumsum(np.vstack([0 * steps[0], steps[list(order)]]), axis=0)
        if sum(a > b for a, b in combinations(order, 2)) % 2:
            path[[-2, -1]] = path[[-1, -2]]
        parts.append(number[*(nodes[:, None] + path).T].T)
    simplices = np.concatenate(parts)
    points = np.column_stack([divisions - nodes.sum(axis=1), nodes]) / divisions
    return points, simplices[simplices.min(axis=1) >= 0]


def resolved_values(
    function: Any, topology: Topology, points: Floats, smooth: bool, cells: Ints | None = None
) -> Floats:
    """(simplices, q, components) at barycentric points. Collective.

    The simplices are those of some cells in rising order, by default of the owned ones. A vemx
    Function shows J if ``smooth`` is set and that is continuous, else its projection.
    """
    through_j = smooth and shows_companion(function)
    function = in_host(function) if through_j else function
    roots = scalarize(function)
    fields, offsets = Fields(topology, roots).refresh(), topology.simplex_offsets
    cells = np.arange(topology.cells.num_owned) if cells is None else cells
    starts = offsets_of(np.diff(offsets)[cells])
    result = np.empty((starts[-1], len(points), len(roots)))
    elements = function.function_space.elements if through_j else Elements.of(topology)
    for batch in elements.batches(cells):
        places = CellPoints(topology, batch.cells, batch.element.cells, points)
        evaluate = Evaluator(fields, places)
        rows = places.simplices - offsets[batch.cells] + starts[np.searchsorted(cells, batch.cells)]
        for c, root in enumerate(roots):
            if through_j:
                values = batch.element.companion.apply(function.values[batch.dofs, c], points)
            else:
                values = evaluate.spread(evaluate.unchecked(root))
            by_simplex = values.reshape(-1, len(points), len(batch.cells))
            result[rows, :, c] = by_simplex.swapaxes(1, 2)
    return result
