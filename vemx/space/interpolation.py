"""The dofs of a given function."""

from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats, Ints
from vemx.element import lanes
from vemx.element.quadrature import lobatto_rule, triangle_rule
from vemx.parallel import together
from vemx.space.dofmap import DofMap
from vemx.space.evaluation import Evaluator, Fields, quadrature_degree
from vemx.space.functionspace import FunctionSpace
from vemx.space.scalarize import components
from vemx.space.sites import CellSites, EdgeSites, Sites


class Interpolant:
    """The dofs of a value, which follow its Constants and Functions.

    Where the value jumps, a vertex or an edge takes it from its cell of lowest number.
    """

    def __init__(self, dofmap: DofMap, value: Any, shape: tuple[int, ...], what: str) -> None:
        self._dofmap, self._what = dofmap, what
        self._nodes = components(value, shape)
        self._fields = Fields(dofmap.polygons, self._nodes)

    def __call__(self, wanted: Bools | None = None) -> Floats:
        """(local dofs, components): at least the wanted ones of the owned dofs. Collective."""
        dofmap, polygons = self._dofmap, self._dofmap.polygons
        self._fields.refresh()
        result = np.zeros((dofmap.numbering.size, len(self._nodes)))

        def needed(first: Ints, owned: int, count: int) -> Ints:
            if wanted is None or count == 0:
                return np.arange(owned if count else 0)
            return np.flatnonzero(wanted[first[:owned, None] + np.arange(count)].any(axis=1))

        vertices = needed(dofmap.vertex_dofs, polygons.vertices.num_owned, dofmap.per_vertex)
        edges = needed(dofmap.edge_dofs, polygons.edges.num_owned, dofmap.per_edge)
        cells = needed(dofmap.moment_dofs, polygons.cells.num_owned, dofmap.per_cell)
        with together(polygons.comm):
            if len(vertices):
                self._vertex_values(vertices, result)
            if len(edges):
                self._edge_values(edges, result)
            self._moments(cells, result)
        return result

    def _values(self, sites: Sites) -> Floats:
        """(q, components, m)."""
        evaluate = Evaluator(self._fields, sites)
        return np.stack([evaluate.spread(evaluate(n, self._what)) for n in self._nodes], axis=1)

    def _vertex_values(self, vertices: Ints, result: Floats) -> None:
        polygons = self._dofmap.polygons
        sites = EdgeSites(polygons, polygons.vertex_corners[vertices], np.zeros(1))
        result[self._dofmap.vertex_dofs[vertices]] = self._values(sites)[0].T

    def _edge_values(self, edges: Ints, result: Floats) -> None:
        dofmap = self._dofmap
        corners, s = dofmap.polygons.edge_corners[edges, 0], lobatto_rule(dofmap.degree)[0][1:-1]
        dofs = dofmap.trace(corners, s)[0][1:-1]
        result[dofs] = self._values(EdgeSites(dofmap.polygons, corners, s)).swapaxes(1, 2)

    def _moments(self, cells: Ints, result: Floats) -> None:
        dofmap = self._dofmap
        degree = dofmap.degree - 2 * dofmap.sobolev
        estimate = max(node.degree for node in self._nodes) + degree
        exact = all(node.polynomial for node in self._nodes)
        rule = quadrature_degree(dofmap.polygons, estimate, exact, 2 * dofmap.degree + 4)
        for batch in dofmap.batches(cells):
            element = batch.element
            sites = CellSites(dofmap.polygons, batch.cells, element.cells, triangle_rule(rule)[0])
            weighted = element.basis(sites.relative, degree) * element.cells.weights(rule)
            moments = lanes.product(weighted, self._values(sites))
            result[batch.dofs[element.num_boundary :]] = moments.swapaxes(1, 2)


def interpolant(space: FunctionSpace, value: Any, shape: tuple[int, ...], what: str) -> Interpolant:
    """What computes the dofs of a value of a shape in one of a space's components, or in all."""
    return Interpolant(space.dofmap, value, shape, what)
