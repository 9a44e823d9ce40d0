"""The geometry of a batch of polygons."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from vemx.arrays import Floats, Ints, kernel
from vemx.element.quadrature import triangle_rule


@cache
def fan(num_vertices: int) -> Ints:
    """The triangles (z_j, z_j+1, z_0) of a fan, the centre z_0 having the last number."""
    j = np.arange(num_vertices)
    return np.stack([j, (j + 1) % num_vertices, np.full_like(j, num_vertices)], axis=1)


def whiten(frame: Floats, points: Floats) -> Floats:
    """The coordinates (a x, b x + c y) in which a cell's second moments are the identity."""
    result = np.empty(points.shape)
    np.multiply(frame[0], points[0], out=result[0])
    np.multiply(frame[1], points[0], out=result[1])
    result[1] += frame[2] * points[1]
    return result


@kernel
def _combine(weights: Floats, corners: Floats, out: Floats) -> None:
    for t in range(len(corners)):
        for q in range(len(weights)):
            a, b, c = weights[q, 0], weights[q, 1], weights[q, 2]
            for i in range(out.shape[2]):
                out[t, q, i] = a * corners[t, 0, i] + b * corners[t, 1, i] + c * corners[t, 2, i]


@dataclass
class Cells:
    """Polygons with n vertices and t triangles each. Positions are relative to the centroids.

    Attributes:
        vertices: (2, n, lanes), counterclockwise.
        centre: (2, lanes), the centre of the fan.
        triangles: (t, 3, lanes), numbers of vertices. None stands for the fan.
        area: (lanes,).
        diameter: (lanes,).
        frame: (3, lanes), the numbers a, b, c of `whiten`.
    """

    vertices: Floats
    centre: Floats
    triangles: Ints | None
    area: Floats
    diameter: Floats
    frame: Floats

    @property
    def num_vertices(self) -> int:
        """The number of vertices of each cell."""
        return self.vertices.shape[1]

    @property
    def lanes(self) -> int:
        """The number of cells."""
        return self.vertices.shape[2]

    @property
    def tangents(self) -> Floats:
        """(2, n, lanes): the vector from each vertex to the next."""
        return self.vertices.take(fan(self.num_vertices)[:, 1], axis=1) - self.vertices

    @property
    def triangle_points(self) -> Floats:
        """(2, t, 3, lanes): the corners of the triangles."""
        if self.triangles is None:
            nodes = np.concatenate([self.vertices, self.centre[:, None]], axis=1)
            return nodes.take(fan(self.num_vertices), axis=1)
        return self.vertices[:, self.triangles, np.arange(self.lanes)]

    @cached_property
    def shares(self) -> Floats:
        """(t, lanes): each triangle's share of its cell's area."""
        x, y = self.triangle_points
        areas = (x[:, 1] - x[:, 0]) * (y[:, 2] - y[:, 0])
        areas -= (x[:, 2] - x[:, 0]) * (y[:, 1] - y[:, 0])
        return areas / areas.sum(axis=0)

    def on_triangles(self, barycentric: Floats) -> Floats:
        """(2, t q, lanes): the same q barycentric points on each triangle."""
        corners = np.ascontiguousarray(self.triangle_points).reshape(-1, 3, self.lanes)
        points = np.empty((len(corners), len(barycentric), self.lanes))
        _combine(np.ascontiguousarray(barycentric), corners, points)
        return points.reshape(2, -1, self.lanes)

    def on_edges(self, s: Floats) -> Floats:
        """(2, n, q, lanes): the points at the fractions s of each edge."""
        return self.vertices[:, :, None] + s[:, None] * self.tangents[:, :, None]

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        """Points (2, q, lanes) and weights (q, lanes) for the mean over each cell."""
        return self.on_triangles(triangle_rule(degree)[0]), self.weights(degree)

    def weights(self, degree: int) -> Floats:
        """The weights of `quadrature`."""
        return (self.shares[:, None] * triangle_rule(degree)[1][:, None]).reshape(-1, self.lanes)
