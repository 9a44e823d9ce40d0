"""The places at which expressions are evaluated: q points in each of m cells."""

from functools import cached_property

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.mesh.topology import Topology
from vemx.polynomials.cells import Cells, whiten
from vemx.polynomials.monomials import monomials
from vemx.polynomials.simplices import Simplices


class SimplexPoints:
    """Points in given simplices.

    Attributes:
        cells: (m,).
        shape: (q, m).
    """

    def __init__(self, topology: Topology, simplices: Ints, barycentric: Floats) -> None:
        self._begin(topology, topology.simplex_cells[simplices], len(barycentric))
        self._simplices, self._barycentric = simplices[None], barycentric

    def _begin(self, topology: Topology, cells: Ints, count: int) -> None:
        self.topology, self.cells, self.shape = topology, cells, (count, len(cells))
        self._monomials: dict[int, Floats] = {}

    @property
    def simplices(self) -> Ints:
        """(t, m); the q points of a cell are q / t in each of these."""
        return self._simplices

    @property
    def barycentric(self) -> Floats:
        """(q / t, dim + 1) if all simplices share them, and else (q, m, dim + 1) with t = 1."""
        return self._barycentric

    @cached_property
    def centroids(self) -> Floats:
        """(dim, 1, m)."""
        return self.topology.shapes.centroid.take(self.cells, axis=0).T.copy()[:, None]

    @cached_property
    def relative(self) -> Floats:
        """(dim, q, m): the points, seen from their cells' centroids."""
        nodes = self.topology.nodes[self.topology.simplices[self.simplices[0]]].T - self.centroids
        if self.barycentric.ndim == 2:
            return self.barycentric @ nodes
        return np.einsum("dcm,qmc->dqm", nodes, self.barycentric, order="C")

    @cached_property
    def x(self) -> Floats:
        """(dim, q, m): the points."""
        return self.relative + self.centroids

    def monomials(self, degree: int) -> Floats:
        """(monomials, q, m), in the whitened coordinates of the cells."""
        if degree not in self._monomials:
            frame = self.topology.shapes.frame.take(self.cells, axis=0).T.copy()
            self._monomials[degree] = monomials(whiten(frame, self.relative), degree)
        return self._monomials[degree]


class CellPoints(SimplexPoints):
    """The same barycentric points on every simplex of a batch of cells."""

    def __init__(self, topology: Topology, cells: Ints, batch: Cells, barycentric: Floats) -> None:
        self._begin(topology, cells, len(barycentric) * len(batch.shares))
        self._batch, self._barycentric = batch, barycentric

    @property
    def simplices(self) -> Ints:
        """(t, m)."""
        first = self.topology.simplex_offsets[self.cells]
        return first + np.arange(len(self._batch.shares))[:, None]

    @cached_property
    def relative(self) -> Floats:
        """(dim, q, m): the points, seen from their cells' centroids."""
        return self._batch.on_simplices(self.barycentric)


class BoundaryPoints(SimplexPoints):
    """The same points on each piece of some vertices, edges or faces, seen from one cell.

    Args:
        topology: The mesh.
        dim: The dimension of the entities.
        entities: Their local numbers.
        points: (q, dim + 1), barycentric. Both sides of a facet see the same ones.
        side: 0 for the cell of least id, and 1 for a facet's other one.
    """

    def __init__(
        self, topology: Topology, dim: int, entities: Ints, points: Floats, side: int = 0
    ) -> None:
        self.pieces, self.dim, self.points = topology.pieces(dim, entities, side), dim, points
        self._begin(topology, topology.simplex_cells[self.pieces.hosts], len(points))
        self._simplices, self.on_facets = self.pieces.hosts[None], dim == topology.dim - 1
        self.geometry = Simplices(topology.nodes[self.pieces.nodes].T)

    @cached_property
    def entity_measures(self) -> Floats:
        """(m,): the measure of each piece's whole entity."""
        if self.dim < 2:
            return self.geometry.measure
        return self.topology.faces.shapes.area[self.pieces.entities]

    def in_planes(self, which: Ints) -> Floats:
        """(2, q, g): the points of g pieces of faces, in their planes, from the centroids."""
        faces, entities = self.topology.faces, self.pieces.entities[which]
        corners = self.geometry.corners[:, :, which] - faces.origins(entities).T[:, None]
        flat = np.einsum("gad,dcg->acg", faces.axes[entities, :2], corners)
        return np.ascontiguousarray(self.points @ flat - faces.shapes.centroid[entities].T[:, None])

    @cached_property
    def normal(self) -> Floats:
        """(dim, m), of facets: outward from the cell."""
        topology, normal = self.topology, self.geometry.normal
        inside = topology.nodes[
            topology.simplices[self.pieces.hosts, topology.opposite(self.pieces)]
        ].T
        return normal * np.sign(((self.geometry.corners[:, 0] - inside) * normal).sum(axis=0))

    @cached_property
    def barycentric(self) -> Floats:
        """(q, m, dim + 1), in the cell's simplex."""
        same = self.pieces.nodes[:, :, None] == self.topology.simplices[self.pieces.hosts][:, None]
        return np.einsum("qa,mac->qmc", self.points, same)

    @cached_property
    def relative(self) -> Floats:
        """(dim, q, m): the points, seen from their cells' centroids."""
        start = self.geometry.corners[:, :1] - self.centroids
        return np.ascontiguousarray(start + self.points[:, 1:] @ self.geometry.tangents)

    @cached_property
    def x(self) -> Floats:
        """(dim, q, m): the points."""
        return self.geometry.at(self.points)
