"""The faces of polyhedra, each as a polygon in a plane of its own."""

from dataclasses import replace

import numpy as np

from vemx.arrays import Floats, Ints, entries_of, offsets_of, rows_of
from vemx.compilation import compiled
from vemx.mesh.data import MeshData
from vemx.mesh.rings import Rings
from vemx.mesh.shapes import measure
from vemx.mesh.subtriangulation import subtriangulate


@compiled
def _flatten(points: Floats, offsets: Ints, corners: Ints, axes: Floats, flat: Floats) -> None:
    for face in range(len(offsets) - 1):
        start, stop, origin = offsets[face], offsets[face + 1], corners[offsets[face]]
        nx = ny = nz = ax = ay = az = x = y = z = farthest = 0.0
        for i in range(start + 1, stop):
            px, py, pz = x, y, z
            x = points[corners[i], 0] - points[origin, 0]
            y = points[corners[i], 1] - points[origin, 1]
            z = points[corners[i], 2] - points[origin, 2]
            nx, ny, nz = nx + py * z - pz * y, ny + pz * x - px * z, nz + px * y - py * x
            # The margin keeps round-off from choosing between vertices that are equally far.
            if x * x + y * y + z * z > 1.01 * farthest:
                farthest, ax, ay, az = x * x + y * y + z * z, x, y, z
        bx, by, bz = ny * az - nz * ay, nz * ax - nx * az, nx * ay - ny * ax
        a, b = 1 / np.sqrt(farthest), 1 / np.sqrt(bx * bx + by * by + bz * bz)
        ax, ay, az, bx, by, bz = a * ax, a * ay, a * az, b * bx, b * by, b * bz
        axes[face, 0, 0], axes[face, 0, 1], axes[face, 0, 2] = ax, ay, az
        axes[face, 1, 0], axes[face, 1, 1], axes[face, 1, 2] = bx, by, bz
        axes[face, 2, 0], axes[face, 2, 1] = ay * bz - az * by, az * bx - ax * bz
        axes[face, 2, 2] = ax * by - ay * bx
        for i in range(start, stop):
            x = points[corners[i], 0] - points[origin, 0]
            y = points[corners[i], 1] - points[origin, 1]
            z = points[corners[i], 2] - points[origin, 2]
            flat[i, 0], flat[i, 1] = ax * x + ay * y + az * z, bx * x + by * y + bz * z


def flattened(rings: MeshData) -> tuple[MeshData, Floats]:
    """Polygons in space as counterclockwise ones in the plane, which share no vertices.

    Returns:
        Those, with their first vertices at the origin, and (polygons, 3, 3): the unit vectors of
        each plane's x and y, and its normal. A polygon without area gets NaN.
    """
    axes, flat = np.empty((rings.num_cells, 3, 3)), np.empty((len(rings.corners), 2))
    _flatten(rings.points, rings.offsets, rings.corners, axes, flat)
    return replace(rings, points=flat, corners=np.arange(len(flat)), vertex_ids=None), axes


class Faces(Rings):
    """The local faces. `shapes`, `sub` and `geometry` are in each face's own plane.

    A face's triangles each join two corners and an inner node. That is the centre of a fan. A face
    that is no fan has one in each triangle of `sub`, since J needs inner nodes.

    Args:
        rings: The faces, as `as_faces` turns them, with the ids of cells for messages.
        edges: The edge that leaves each corner.

    Attributes:
        axes: As from `flattened`.
        inner_offsets: Where each face's inner nodes start.
        inner: (inner nodes, 2).
        triangle_offsets: Where each face's triangles start.
        triangles: (triangles, 3), the numbers of two corners and of an inner node.
    """

    def __init__(self, rings: MeshData, edges: Ints) -> None:
        self.points, self.vertex_ids, self.edges = rings.points, rings.vertex_numbers(), edges
        self.offsets, self.corners, self.sizes = rings.offsets, rings.corners, rings.sizes
        plane, self.axes = flattened(rings)
        self._flat, self.shapes = plane.points, measure(plane)
        self.sub = sub = subtriangulate(plane, self.shapes)
        self.inner_offsets = offsets_of(np.where(sub.fanned, 1, self.sizes - 2))
        self.triangle_offsets = offsets_of(np.where(sub.fanned, self.sizes, 3 * self.sizes - 6))
        self.inner = sub.centres
        self.triangles = sub.triangles(np.arange(len(self.corners)), self.inner_offsets[:-1])
        if not sub.fanned.all():
            self._add_inner_nodes()

    def _add_inner_nodes(self) -> None:
        sub, faces = self.sub, rows_of(self.sub.offsets)
        is_split, rest = ~sub.fanned[faces], np.flatnonzero(~sub.fanned)
        inner, split = entries_of(self.inner_offsets, rest), sub.cuts
        self.inner = sub.centres.repeat(np.diff(self.inner_offsets), axis=0)
        self.inner[inner] = self._flat[split].mean(axis=1)
        self.triangles = self.triangles.repeat(1 + 2 * is_split, axis=0)
        self.triangles[entries_of(self.triangle_offsets, rest)] = np.column_stack(
            [split.ravel(), np.roll(split, -1, axis=1).ravel(), inner.repeat(3)]
        )

    def places_of(self, corners: Ints) -> Floats:
        """(..., 2): where some corners lie in their faces' planes."""
        return self._flat.take(corners, axis=0)

    def origins(self, faces: Ints) -> Floats:
        """(..., 3): the origins of the planes."""
        return self.points.take(self.corners[self.offsets[faces]], axis=0)

    def in_space(self, faces: Ints, flat: Floats) -> Floats:
        """(m, 3): one point (m, 2) of each face's plane, seen from that plane's origin."""
        axes = self.axes.take(faces, axis=0)
        return flat[:, :1] * axes[:, 0] + flat[:, 1:] * axes[:, 1]

    def corners_in_plane(self, faces: Ints, triangles: Ints) -> Floats:
        """(2, ..., 3, m): the corners of triangles (..., m) of m faces, seen from the centroids."""
        nodes = self.triangles.take(triangles, axis=0)
        corners = np.concatenate([self.places_of(nodes[..., :2]), self.inner[nodes[..., 2:]]], -2)
        return np.moveaxis(corners - self.shapes.centroid[faces, None], (-1, -3), (0, -1))
