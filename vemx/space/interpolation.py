"""The dofs of a given function."""

from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats, Ints, format_point
from vemx.element import lanes
from vemx.element.polynomials import MultiIndex, dimension, exponents, monomials, of_order
from vemx.element.quadrature import interval_rule, lobatto_rule, triangle_rule
from vemx.mesh.overlay import check_cover
from vemx.parallel import summed, together
from vemx.space.dofmap import DofMap
from vemx.space.evaluation import Evaluator, Fields, quadrature_degree
from vemx.space.guest import Guest
from vemx.space.scalarize import components, derivative
from vemx.space.sites import CellSites, EdgeSites, Sites


class Interpolant:
    """The dofs of a value, which follow its Constants and Functions.

    Where the value jumps, a vertex or an edge takes it from its cell of lowest number.

    Args:
        dofmap: The dofs of one component.
        value: What `components` takes, or a Function on another mesh.
        shape: The shape that it must have.
        what: How messages name it.
    """

    def __init__(self, dofmap: DofMap, value: Any, shape: tuple[int, ...], what: str) -> None:
        self._dofmap, self._polygons, self._what = dofmap, dofmap.polygons, what
        self._nodes = components(value, shape)
        for node in self._nodes if dofmap.sobolev > 1 else ():
            derivative(node, (1, 0))  # Refuses a callable, at once and on all ranks.
        self._guest = Guest.of(value, dofmap.polygons)
        self._fields = Fields(dofmap.polygons, [] if self._guest else self._nodes)

    def __call__(self, wanted: Bools | None = None) -> Floats:
        """(local dofs, components): at least the wanted ones of the owned dofs. Collective."""
        dofmap, polygons = self._dofmap, self._polygons
        self._fields.refresh()
        result = np.zeros((dofmap.numbering.size, len(self._nodes)))

        def needed(first: Ints, owned: int, count: int) -> Ints:
            if wanted is None:
                return np.arange(owned)
            return np.flatnonzero(wanted[first[:owned, None] + np.arange(count)].any(axis=1))

        if dofmap.per_vertex:
            vertices = needed(dofmap.vertex_dofs, polygons.vertices.num_owned, dofmap.per_vertex)
            self._vertex_dofs(vertices, result)
        if dofmap.per_edge:
            self._edge_dofs(
                needed(dofmap.edge_dofs, polygons.edges.num_owned, dofmap.per_edge), result
            )
        if dofmap.per_cell:
            cells = needed(dofmap.moment_dofs, polygons.cells.num_owned, dofmap.per_cell)
            if self._guest is None:
                with together(polygons.comm):
                    self._moments(cells, result)
            elif polygons.comm.allreduce(len(cells)):
                self._guest_moments(self._guest, result)
        return result

    def _values(self, sites: Sites, alpha: MultiIndex = (0, 0)) -> Floats:
        """(q, m, components)."""
        evaluate, roots = (
            Evaluator(self._fields, sites),
            [derivative(n, alpha) for n in self._nodes],
        )
        return np.stack([evaluate.spread(evaluate(root, self._what)) for root in roots], axis=-1)

    def on_edges(self, sites: EdgeSites, alpha: MultiIndex = (0, 0)) -> Floats:
        """(q, m, components). Collective."""
        shape = (*sites.shape, len(self._nodes))
        if self._guest is not None:
            roots = [derivative(node, alpha) for node in self._nodes]
            return self._guest.at(sites.x.reshape(2, -1).T, roots).reshape(shape)
        with together(self._polygons.comm):
            values = self._values(sites, alpha) if len(sites.cells) else np.empty(shape)
        return values

    def _vertex_dofs(self, vertices: Ints, result: Floats) -> None:
        sites = EdgeSites(self._polygons, self._polygons.vertex_corners[vertices], np.zeros(1))
        for i, (a, b) in enumerate(exponents(self._dofmap.sobolev - 1).tolist()):
            values = self.on_edges(sites, (a, b))[0]
            if a + b:
                values = values * self._dofmap.vertex_scales[vertices, None] ** (a + b)
            result[self._dofmap.vertex_dofs[vertices] + i] = values

    def _edge_dofs(self, edges: Ints, result: Floats) -> None:
        dofmap, corners = self._dofmap, self._polygons.edge_corners[edges, 0]
        if dofmap.sobolev == 1:
            sites = EdgeSites(self._polygons, corners, lobatto_rule(dofmap.degree)[0][1:-1])
            result[dofmap.along_edges(corners)] = self.on_edges(sites)
            return
        s, weights = interval_rule(self._rule(dofmap.degree))
        sites, geometry, moments = EdgeSites(self._polygons, corners, s), dofmap.edges(corners), []
        for j in range(dofmap.sobolev):
            rule, shares = geometry.functionals(j, s, weights)
            parts = zip(of_order(j), shares, strict=True)
            normal = sum(self.on_edges(sites, alpha) * share[:, None] for alpha, share in parts)
            moments.append(np.einsum("dqm,qmc->dmc", rule, normal))
        result[dofmap.along_edges(corners)] = np.concatenate(moments)

    def _rule(self, degree: int) -> int:
        """The quadrature degree for moments up to a degree."""
        estimate = max(node.degree for node in self._nodes) + degree
        exact = all(node.polynomial for node in self._nodes)
        return quadrature_degree(self._polygons, estimate, exact, 2 * self._dofmap.degree + 4)

    def _moments(self, cells: Ints, result: Floats) -> None:
        dofmap = self._dofmap
        degree = dofmap.degree - 2 * dofmap.sobolev
        rule = self._rule(degree)
        for batch in dofmap.batches(cells):
            element = batch.element
            sites = CellSites(self._polygons, batch.cells, element.cells, triangle_rule(rule)[0])
            weighted = element.basis(sites.relative, degree) * element.cells.weights(rule)
            moments = lanes.product(weighted, self._values(sites).swapaxes(1, 2))
            result[batch.dofs[element.num_boundary :]] = moments.swapaxes(1, 2)

    def _guest_moments(self, guest: Guest, result: Floats) -> None:
        """On the overlay. Where the guest's mesh misses a sliver, the cell's mean fills in."""
        dofmap, polygons = self._dofmap, self._polygons
        degree, owned = dofmap.degree - 2 * dofmap.sobolev, polygons.cells.num_owned
        overlay = guest.overlay(polygons)
        tables = [guest.visit(overlay, node) for node in self._nodes]
        points, weights = triangle_rule(degree + self._nodes[0].degree)
        integrals = np.zeros((owned, dimension(degree), len(tables) + 1))
        for pieces in overlay.pieces():
            sites = Sites(polygons, pieces.hosts, pieces.in_host(points))
            values = np.stack([np.ones(sites.shape), *(table(pieces, points) for table in tables)])
            values *= weights[:, None] * pieces.areas
            moments = np.einsum("nqm,cqm->mnc", monomials(sites.whitened, degree), values)
            np.add.at(integrals, sites.cells, moments)
        covered = summed(polygons.comm, integrals[:, 0, 0].sum(keepdims=True))[0]
        check_cover(polygons, covered, polygons.area, "this mesh", "the mesh of the function")
        with together(polygons.comm):
            if not integrals[:, 0, 0].all():
                cell = integrals[:, 0, 0].argmin()
                place = format_point(polygons.shapes.centroid[cell])
                raise ValueError(
                    f"Cell {polygons.cell_ids[cell]} at {place} lies outside the mesh of the "
                    "function. Both must be meshes of one domain."
                )
        for batch in dofmap.batches(np.arange(owned)):
            element, size = batch.element, dimension(degree)
            means = integrals[batch.cells].transpose(1, 2, 0) / element.cells.area
            means = lanes.product(element.basis.to_basis[:size, :size], means)
            filling = means[0, 1:] / means[0, 0]
            moments = means[:, 1:] - means[:, :1] * filling
            moments[0] += filling
            result[batch.dofs[element.num_boundary :]] = moments.swapaxes(1, 2)
