"""Places at which expressions are evaluated: q points in each of m cells."""

from functools import cached_property

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.element.cells import Cells, whiten
from vemx.mesh.polygons import Polygons


class Sites:
    """Points in given triangles.

    Attributes:
        cells: (m,).
        triangles: (t, m); the q points of a cell are q / t in each of these.
        barycentric: (q / t, 3) if all triangles share them, else (q, m, 3) with t = 1.
    """

    def __init__(self, polygons: Polygons, triangles: Ints, barycentric: Floats) -> None:
        self.polygons, self.barycentric = polygons, barycentric
        self._triangles = triangles[None]
        self.cells = polygons.triangle_cells[triangles]

    @property
    def triangles(self) -> Ints:
        """(t, m)."""
        return self._triangles

    @property
    def shape(self) -> tuple[int, int]:
        """(q, m)."""
        return len(self.barycentric), len(self.cells)

    @cached_property
    def centroids(self) -> Floats:
        """(2, 1, m)."""
        return self.polygons.shapes.centroid.take(self.cells, axis=0).T.copy()[:, None]

    @cached_property
    def relative(self) -> Floats:
        """(2, q, m): the points, seen from their cells' centroids."""
        nodes = self.polygons.nodes[self.polygons.triangles[self.triangles[0]]].T - self.centroids
        if self.barycentric.ndim == 2:
            return self.barycentric @ nodes
        return np.einsum("dcm,qmc->dqm", nodes, self.barycentric, order="C")

    @cached_property
    def x(self) -> Floats:
        """(2, q, m): the points."""
        return self.relative + self.centroids

    @cached_property
    def whitened(self) -> Floats:
        """(2, q, m): the points in their cells' whitened coordinates."""
        return whiten(self.polygons.shapes.frame.take(self.cells, axis=0).T.copy(), self.relative)


class CellSites(Sites):
    """The same barycentric points on every triangle of a batch of cells."""

    def __init__(self, polygons: Polygons, cells: Ints, batch: Cells, barycentric: Floats) -> None:
        self.polygons, self.cells, self.barycentric, self._batch = (
            polygons,
            cells,
            barycentric,
            batch,
        )

    @property
    def triangles(self) -> Ints:
        """(t, m)."""
        return self.polygons.sub.offsets[self.cells] + np.arange(len(self._batch.shares))[:, None]

    @property
    def shape(self) -> tuple[int, int]:
        """(q, m)."""
        return len(self.barycentric) * len(self._batch.shares), len(self.cells)

    @cached_property
    def relative(self) -> Floats:
        """(2, q, m): the points, seen from their cells' centroids."""
        return self._batch.on_triangles(self.barycentric)


class EdgeSites(Sites):
    """The points at fractions s of the edges that leave some corners."""

    def __init__(self, polygons: Polygons, corners: Ints, s: Floats) -> None:
        self.polygons, self.corners, self.s = polygons, corners, s
        self.cells = polygons.corner_cells[corners]
        self._start = polygons.points[polygons.corners[corners]].T[:, None]
        self._tangent = polygons.points[polygons.ends[corners]].T[:, None] - self._start
        self.length = np.hypot(*self._tangent[:, 0])
        #: (2, m), outward.
        self.normal = np.stack([self._tangent[1, 0], -self._tangent[0, 0]]) / self.length

    @property
    def triangles(self) -> Ints:
        """(1, m)."""
        return self.polygons.corner_facets[self.corners][None] // 3

    @property
    def shape(self) -> tuple[int, int]:
        """(q, m)."""
        return len(self.s), len(self.cells)

    @cached_property
    def barycentric(self) -> Floats:  # type: ignore[override]
        """(q, m, 3)."""
        opposite = self.polygons.corner_facets[self.corners] % 3
        weights = np.column_stack([0 * self.s, 1 - self.s, self.s])
        return weights[:, (np.arange(3) - opposite[:, None]) % 3]

    @cached_property
    def relative(self) -> Floats:
        """(2, q, m): the points, seen from their cells' centroids."""
        return (self._start - self.centroids) + self.s[:, None] * self._tangent

    @cached_property
    def x(self) -> Floats:
        """(2, q, m): the points, exactly on an edge that follows an axis."""
        return self._start + self.s[:, None] * self._tangent
