"""The geometry of a batch of polygons."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.polynomials.cells import Cells


@cache
def fan(num_vertices: int) -> Ints:
    """The triangles (z_j, z_j+1, z_0) of a fan, the centre z_0 having the last number."""
    j = np.arange(num_vertices)
    return np.stack([j, (j + 1) % num_vertices, np.full_like(j, num_vertices)], axis=1)


@dataclass
class PolygonCells(Cells):
    """Polygons with n vertices each, seen from their centroids. Edge j leaves vertex j.

    The last axis of every array runs over the cells, which are called lanes.

    Attributes:
        volume: (lanes,), the areas.
        diameter: (lanes,).
        vertices: (2, n, lanes), counterclockwise.
        centre: (2, lanes), the centre of the fan of triangles.
        triangles: (t, 3, lanes), numbers of vertices, for cells that are no fans.
    """

    vertices: Floats
    centre: Floats
    triangles: Ints | None

    @property
    @abstractmethod
    def directions(self) -> Floats:
        """(n, lanes): 1 where an edge's own direction is counterclockwise here, and else -1."""

    @property
    @abstractmethod
    def scales(self) -> Floats:
        """(n, lanes): the vertices' lengths, for a family whose dofs hold derivatives."""

    @property
    def num_vertices(self) -> int:
        """The number of vertices of each cell."""
        return self.vertices.shape[1]

    @cached_property
    def tangents(self) -> Floats:
        """(2, n, lanes): the vector from each vertex to the next."""
        return self.vertices.take(fan(self.num_vertices)[:, 1], axis=1) - self.vertices

    @property
    def normals(self) -> Floats:
        """(2, n, lanes): each edge's outward normal times its length."""
        return np.stack([self.tangents[1], -self.tangents[0]])

    @property
    def simplices(self) -> Floats:
        """(2, t, 3, lanes): the corners of the triangles."""
        if self.triangles is None:
            nodes = np.concatenate([self.vertices, self.centre[:, None]], axis=1)
            return nodes.take(fan(self.num_vertices), axis=1)
        return self.vertices[:, self.triangles, np.arange(self.lanes)]

    @property
    def boundary(self) -> Floats:
        """(2, n, 2, lanes): the ends of the edges."""
        return self.vertices.take(fan(self.num_vertices)[:, :2], axis=1)

    def on_edges(self, s: Floats) -> Floats:
        """(2, n q, lanes): the points at q fractions s of each edge."""
        points = self.vertices[:, :, None] + s[:, None] * self.tangents[:, :, None]
        return points.reshape(2, -1, self.lanes)
