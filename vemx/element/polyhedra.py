"""The geometry of a batch of polyhedra."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from vemx.arrays import Array, Floats, Ints, unsigned
from vemx.compilation import compiled
from vemx.polynomials import lanes
from vemx.polynomials.cells import Cells
from vemx.polynomials.simplices import determinant

if TYPE_CHECKING:
    from vemx.mesh.polyhedra.topology import Polyhedra


@compiled
def _gather_relative(points: Floats, numbers: Array, origins: Floats, out: Floats) -> None:
    # By eight lanes, whose points stay in the cache while whole cache lines are written.
    for start in range(0, len(origins), 8):
        for i in range(len(numbers)):
            for lane in range(start, min(start + 8, len(origins))):
                row = unsigned(numbers[i, lane])
                for axis in range(3):
                    out[axis, i, lane] = points[row, axis] - origins[lane, axis]


@compiled
def _fan_corners(
    vertices: Floats, sides: Ints, offsets: Ints, slots: Array, outward: Array, out: Floats
) -> None:
    """Write the triangles that fan out from each side's first vertex, as seen from outside."""
    count = len(sides) // out.shape[3]
    for lane in range(out.shape[3]):
        triangle = 0
        for side in sides[lane * count : (lane + 1) * count]:
            first, swap = slots[offsets[side]], int(not outward[side])
            for i in range(offsets[side] + 1, offsets[side + 1] - 1):
                second, third = slots[i + swap], slots[i + 1 - swap]
                for axis in range(3):
                    out[axis, triangle, 0, lane] = vertices[axis, first, lane]
                    out[axis, triangle, 1, lane] = vertices[axis, second, lane]
                    out[axis, triangle, 2, lane] = vertices[axis, third, lane]
                triangle += 1


@dataclass
class _Cones(Cells):
    """Convex cells as cones from their centroids over given triangles (3, t, 3, lanes)."""

    triangles: Floats

    @property
    def boundary(self) -> Floats:
        return self.triangles

    @property
    def simplices(self) -> Floats:
        return np.insert(self.triangles, 0, 0.0, axis=2)

    @cached_property
    def shares(self) -> Floats:
        return determinant(self.triangles.swapaxes(1, 2)) / (6 * self.volume)

    def on_simplices(self, barycentric: Floats) -> Floats:
        return lanes.shared_product(barycentric[:, 1:], self.triangles).reshape(3, -1, self.lanes)


@dataclass
class PolyhedronCells(Cells):
    """Polyhedra with equally many vertices, edges, faces and tetrahedra, seen from their centroids.

    A side is a face as one cell has it. Arrays over sides list those of the first lane first.

    Attributes:
        mesh: The mesh.
        numbers: (lanes,), the cells' local numbers in it.
    """

    mesh: "Polyhedra"
    numbers: Ints

    def entities(self, dim: int) -> Ints:
        """(n, lanes): the vertices, edges or faces."""
        incidence = self.mesh.incidence(dim)
        return incidence.entities[incidence.positions(self.numbers)]

    @cached_property
    def centroids(self) -> Floats:
        """(lanes, 3)."""
        return self.mesh.shapes.centroid.take(self.numbers, axis=0)

    def _relative(self, points: Floats, numbers: Ints) -> Floats:
        """(3, ..., lanes): some rows (..., lanes) of points, seen from the centroids."""
        rows = np.ascontiguousarray(numbers, dtype=np.int32).reshape(-1, self.lanes)
        result = lanes.empty(3, *rows.shape)
        _gather_relative(points, rows, self.centroids, result)
        return result.reshape(3, *numbers.shape)

    @cached_property
    def vertices(self) -> Floats:
        """(3, vertices, lanes)."""
        return self._relative(self.mesh.points, self.entities(0))

    def on_edges(self, s: Floats) -> Floats:
        """(3, edges x q, lanes): the points at q fractions s of each edge, in its own direction."""
        ends = self.mesh.edge_vertices[self.entities(1)].swapaxes(1, 2)
        points = lanes.shared_product(
            np.column_stack([1 - s, s]), self._relative(self.mesh.points, ends)
        )
        return points.reshape(3, -1, self.lanes)

    @cached_property
    def sides(self) -> Ints:
        """The sides' numbers in the mesh."""
        return self.mesh.incidence(2).positions(self.numbers).T.ravel()

    @property
    def num_faces(self) -> int:
        """The number of faces of each cell."""
        return len(self.sides) // self.lanes

    @cached_property
    def simplex_nodes(self) -> Ints:
        """(t, 4, lanes): the nodes of the tetrahedra."""
        offsets, cell = self.mesh.simplex_offsets, self.numbers[0]
        rows = offsets[self.numbers] + np.arange(offsets[cell + 1] - offsets[cell])[:, None]
        return self.mesh.simplices.take(rows, axis=0).swapaxes(1, 2)

    @property
    def num_triangles(self) -> int:
        """The number of the triangles that bound each cell. Its first tetrahedra stand on them."""
        offsets = self.mesh.triangle_offsets
        return int(offsets[self.sides[self.num_faces - 1] + 1] - offsets[self.sides[0]])

    @cached_property
    def _corners(self) -> Floats:
        return self._relative(self.mesh.nodes, self.simplex_nodes)

    @property
    def simplices(self) -> Floats:
        """(3, t, 4, lanes): the corners of the tetrahedra."""
        return self._corners

    @cached_property
    def _cones(self) -> _Cones:
        mesh, offsets = self.mesh, self.mesh.corner_offsets
        corners = offsets[self.sides[self.num_faces - 1] + 1] - offsets[self.sides[0]]
        triangles = lanes.empty(3, corners - 2 * self.num_faces, 3, self.lanes)
        _fan_corners(self.vertices, self.sides, offsets, mesh.slots[0], mesh.outward, triangles)
        return _Cones(self.volume, self.diameter, self.frame, triangles)

    @property
    def boundary(self) -> Floats:
        """(3, triangles, 3, lanes). On a face that is not convex, some count negatively."""
        return self._cones.triangles

    @property
    def coarsest(self) -> Cells:
        """A convex cell needs no nodes inside its faces, which spares two fifths of the work."""
        return self._cones if self.mesh.shapes.convex[self.numbers[0]] else self
