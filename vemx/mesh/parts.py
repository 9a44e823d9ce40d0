"""The convex parts that an overlay intersects: simplices, and in 3D also boxes and whole cells."""

from typing import Any, NamedTuple

import numpy as np

from vemx.arrays import Bools, Floats, Ints, entries_of, offsets_of, rows_of
from vemx.mesh.boxes import bounds_of, volumes_of
from vemx.mesh.topology import Topology
from vemx.mesh.tree import LONGEST_RUN
from vemx.parallel import Comm, Route
from vemx.polynomials.simplices import Simplices, barycentric_gradients


class Parts(NamedTuple):
    """n convex parts of space.

    Attributes:
        corners: (n, dim + 1, dim), a positively oriented simplex in each, which may be all of it.
            Places in a part are given by barycentric coordinates in that simplex.
        volumes, bounds: Their measures and their upright boxes.
        offsets: Where each part's planes start. Triangles need none.
        planes: Rows of a unit normal and a level. Inside, normal . (x - first corner) >= level.
    """

    corners: Floats
    volumes: Floats
    bounds: Floats
    offsets: Ints
    planes: Floats

    def sent(self, comm: Comm, which: Ints, ranks: Ints, route: Route) -> "Parts":
        """Those that arrive, if some are sent to some ranks along their route. Collective."""
        sizes = np.diff(self.offsets)[which]
        planes = Route(comm, ranks.repeat(sizes)).send(self.planes[entries_of(self.offsets, which)])
        corners, volumes, bounds = (route.send(rows.take(which, axis=0)) for rows in self[:3])
        return Parts(corners, volumes, bounds, offsets_of(route.send(sizes)), planes)


def simplex_parts(corners: Floats) -> Parts:
    """Of positively oriented simplices (n, dim + 1, dim)."""
    count, size, dim = corners.shape
    offsets, planes = np.zeros(count + 1, dtype=np.int64), np.zeros((0, size))
    if dim == 3:
        gradients = barycentric_gradients(corners.T).T
        planes = np.insert(gradients, dim, -np.eye(size)[0], axis=2)
        planes /= np.linalg.norm(gradients, axis=2, keepdims=True)
        offsets, planes = (
            size * np.arange(count + 1),
            np.ascontiguousarray(planes.reshape(-1, size)),
        )
    return Parts(corners, Simplices(corners.T).measure, bounds_of(corners), offsets, planes)


def box_parts(bounds: Floats) -> Parts:
    """Of upright boxes (n, 6)."""
    widths, planes = bounds[:, 3:] - bounds[:, :3], np.zeros((len(bounds), 6, 4))
    planes[:, :3, :3], planes[:, 3:, :3], planes[:, 3:, 3] = np.eye(3), -np.eye(3), -widths
    corners = bounds[:, None, :3] + np.eye(4, 3, -1) * widths[:, None]
    offsets = 6 * np.arange(len(bounds) + 1)
    return Parts(corners, volumes_of(bounds), bounds, offsets, planes.reshape(-1, 4))


class MeshParts:
    """The owned cells of a mesh as convex parts. A part is known by the number of its simplex.

    A polyhedron has dozens of tetrahedra, so a convex one stays whole, under its largest.

    Args:
        topology: The mesh.
        by_cells: Whether cells may stay whole.

    Attributes:
        is_whole: For each owned cell, whether it is one part.
        is_part: For each owned simplex, whether it stands for a part.
    """

    def __init__(self, topology: Topology, by_cells: bool = True) -> None:
        self._topology: Any = topology
        offsets = topology.simplex_offsets[: topology.cells.num_owned + 1]
        sizes = np.diff(offsets)
        self.is_whole: Bools = topology.shapes.convex[: len(sizes)] & (sizes <= LONGEST_RUN[3])
        self.is_whole &= by_cells and topology.dim == 3
        self.is_part: Bools = (~self.is_whole).repeat(sizes)
        if self.is_whole.any():
            volumes = topology.owned_simplex_volumes()
            largest = np.maximum.reduceat(volumes, offsets[:-1]).repeat(sizes)
            found = np.flatnonzero(volumes >= 0.99 * largest)
            self.is_part[found[np.searchsorted(found, offsets[:-1])]] = True

    def bounds(self, simplices: Ints) -> Floats:
        """The upright boxes of some parts."""
        topology = self._topology
        bounds, cells = bounds_of(self._corners(simplices)), topology.simplex_cells[simplices]
        whole = np.flatnonzero(self.is_whole[cells])
        bounds[whole] = topology.shapes.box[cells[whole]]
        return bounds

    def _corners(self, simplices: Ints) -> Floats:
        return self._topology.nodes.take(self._topology.simplices.take(simplices, axis=0), axis=0)

    def __getitem__(self, simplices: Ints) -> Parts:
        topology, parts = self._topology, simplex_parts(self._corners(simplices))
        whole = self.is_whole[topology.simplex_cells[simplices]]
        if not whole.any():
            return parts
        cells, sizes = topology.simplex_cells[simplices[whole]], np.diff(parts.offsets)
        parts.volumes[whole] = topology.shapes.volume[cells]
        parts.bounds[whole] = topology.shapes.box[cells]
        sizes[whole] = topology.side_offsets[cells + 1] - topology.side_offsets[cells]
        sides, offsets = entries_of(topology.side_offsets, cells), offsets_of(sizes)
        faces, of_cells = topology.side_faces[sides], whole.repeat(sizes)
        normals = topology.faces.axes[faces, 2] * np.where(topology.outward[sides], -1, 1)[:, None]
        origins = topology.faces.origins(faces) - parts.corners[rows_of(offsets)[of_cells], 0]
        planes = np.empty((offsets[-1], 4))
        planes[of_cells] = np.column_stack([normals, (normals * origins).sum(axis=1)])
        planes[~of_cells] = parts.planes[(~whole).repeat(4)]
        return parts._replace(offsets=offsets, planes=planes)
