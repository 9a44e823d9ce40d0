"""The overlay of a mesh with convex parts from elsewhere: another mesh's, or those of regions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vemx.arrays import Array, Floats, Ints, offsets_of, ranges
from vemx.compilation import compiled
from vemx.mesh.boxes import simplex_boxes, upright_boxes
from vemx.mesh.locate import ranks_meeting
from vemx.mesh.parts import MeshParts, Parts
from vemx.mesh.polyhedra import clipping
from vemx.mesh.shapes import clip
from vemx.mesh.topology import Topology
from vemx.parallel import Route, warn
from vemx.polynomials.simplices import Simplices, barycentric_gradients

#: About so many pairs of parts are looked at together.
_PAIRS = 2**16


def _barycentric(corners: Floats, points: Floats) -> Floats:
    """(dim + 1, q, m): the coordinates of points (dim, q, m) in simplices (m, dim + 1, dim).

    The points are seen from the first corners.
    """
    coordinates = np.einsum("dcm,dqm->cqm", barycentric_gradients(corners.T.copy()), points)
    coordinates[0] += 1
    return coordinates


def sums_by_key(keys: Ints, values: Floats) -> tuple[Ints, Floats]:
    """The distinct keys, and the sum of the rows that have each."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return distinct, np.add.reduceat(values[order], starts)


class Pieces(NamedTuple):
    """Simplices that each lie in one part of the mesh and in one visiting part.

    Attributes:
        hosts: The simplex of the former. If that stands for its whole cell, a piece may lie
            outside it, so only the cell's polynomials can be evaluated there.
        visitors: The number of the latter.
        host_corners, visitor_corners: (coordinates, corners, pieces), barycentric in each.
        volumes: The pieces' volumes.
    """

    hosts: Ints
    visitors: Ints
    host_corners: Floats
    visitor_corners: Floats
    volumes: Floats

    def in_host(self, points: Floats) -> Floats:
        """(q, pieces, dim + 1): the pieces' barycentric points in the hosts' coordinates."""
        return np.moveaxis(points @ self.host_corners, 0, 2)

    def in_visitor(self, points: Floats) -> Floats:
        """The same in the visitors' coordinates."""
        return np.moveaxis(points @ self.visitor_corners, 0, 2)


@compiled
def _intersect(hosts: Floats, visitors: Floats, pairs: Ints, corners: Floats) -> int:
    """Write the fans of the intersections of pairs of counterclockwise triangles."""
    region, clipped, count = np.empty((8, 2)), np.empty((8, 2)), 0
    for pair in range(len(hosts)):
        for i in range(3):
            region[i, 0], region[i, 1] = hosts[pair, i, 0], hosts[pair, i, 1]
        size = 3
        for i in range(3):
            x, y = visitors[pair, i, 0], visitors[pair, i, 1]
            nx, ny = y - visitors[pair, (i + 1) % 3, 1], visitors[pair, (i + 1) % 3, 0] - x
            size = clip(region, size, nx, ny, nx * x + ny * y, clipped)
            region, clipped = clipped, region
        for i in range(1, min(size, 6) - 1):
            pairs[count] = pair
            for axis in range(2):
                corners[count, 0, axis] = region[0, axis]
                corners[count, 1, axis] = region[i, axis]
                corners[count, 2, axis] = region[i + 1, axis]
            count += 1
    return count


def _intersections(hosts: Parts, visitors: Parts, pairs: Ints) -> Iterator[tuple[Ints, Floats]]:
    """Simplices in the intersections of pairs (n, 2): the pair of each, and its corners.

    These are seen from the host's first corner.
    """
    origins = hosts.corners[pairs[:, 0], 0]
    if origins.shape[1] == 2:
        mine = hosts.corners.take(pairs[:, 0], axis=0) - origins[:, None]
        theirs = visitors.corners.take(pairs[:, 1], axis=0) - origins[:, None]
        which, cut = np.empty(4 * len(pairs), dtype=np.int64), np.empty((4 * len(pairs), 3, 2))
        count = _intersect(mine, theirs, which, cut)
        yield which[:count], cut[:count]
        return
    bounds = hosts.bounds - np.tile(hosts.corners[:, 0], 2)
    planes = (hosts.offsets, hosts.planes), (visitors.offsets, visitors.planes)
    shifts, start, room = origins - visitors.corners[pairs[:, 1], 0], 0, 4 * clipping.ROOM
    while start < len(pairs):
        which, cut = out = np.empty(room, dtype=np.int64), np.empty((room, 4, 3))
        done, count = clipping.intersect(bounds, *planes, pairs[start:], shifts[start:], out)
        yield start + which[:count], cut[:count]
        start += done


class Overlay:
    """Sends each rank's convex parts to the ranks whose cells they meet.

    Attributes:
        visitors: The parts that arrived here.
    """

    def __init__(self, host: Topology, parts: Parts) -> None:
        self.host = host
        self._sent, ranks = ranks_meeting(host, parts.bounds)
        self._route = Route(host.comm, ranks)
        self.visitors = parts.sent(host.comm, self._sent, ranks, self._route)

    def send(self, rows: Array) -> Array:
        """The visitors' rows, from one row for each of this rank's parts. Collective."""
        return self._route.send(rows[self._sent])

    def pieces(self) -> Iterator[Pieces]:
        """The overlay on the owned cells, in portions of bounded size."""
        if len(self.visitors.corners) == 0:
            return
        parts = MeshParts(self.host)
        for hosts, visitors in self._pairs(parts):
            simplices, hosts = np.unique(hosts, return_inverse=True)
            pairs = np.column_stack([hosts, visitors])[np.argsort(hosts, kind="stable")]
            mine = parts[simplices]
            for which, cut in _intersections(mine, self.visitors, pairs):
                pieces = self._measured(mine, pairs[which, 0], pairs[which, 1], cut)
                if len(pieces.volumes):
                    yield pieces._replace(hosts=simplices[pieces.hosts])

    def _pairs(self, parts: MeshParts) -> Iterator[tuple[Ints, Ints]]:
        """Portions of the hosts and the visitors whose boxes overlap."""
        tree, dim, theirs = self.host.tree, self.host.dim, self.visitors
        boxes = simplex_boxes(theirs.corners) if dim == 2 else upright_boxes(theirs.bounds)
        found, runs = tree.query(boxes)
        numbers, firsts = np.flatnonzero(parts.is_part), offsets_of(parts.is_part)[tree.offsets]
        sizes = np.diff(firsts)[runs]
        stops = np.searchsorted(sizes.cumsum(), np.arange(_PAIRS, sizes.sum(), _PAIRS))
        for some in np.split(np.arange(len(runs)), stops):
            visitors, hosts = (
                found[some].repeat(sizes[some]),
                ranges(firsts[runs[some]], sizes[some]),
            )
            hosts = numbers[hosts]
            a, b = parts.bounds(hosts), theirs.bounds.take(visitors, axis=0)
            meet = ((a[:, :dim] < b[:, dim:]) & (b[:, :dim] < a[:, dim:])).all(axis=1)
            yield hosts[meet], visitors[meet]

    def _measured(self, mine: Parts, hosts: Ints, visitors: Ints, cut: Floats) -> Pieces:
        """The pieces that are more than round-off."""
        theirs, volumes = self.visitors, Simplices(cut.T).measure
        kept = volumes > 1e-15 * np.minimum(mine.volumes[hosts], theirs.volumes[visitors])
        hosts, visitors, cut = hosts[kept], visitors[kept], cut[kept].T.copy()
        here, there = mine.corners.take(hosts, axis=0), theirs.corners.take(visitors, axis=0)
        inside = _barycentric(here, cut), _barycentric(there, cut + (here[:, :1] - there[:, :1]).T)
        return Pieces(hosts, visitors, *inside, volumes[kept])


def check_cover(topology: Topology, covered: float, volume: float, what: str, other: str) -> None:
    """Refuse meshes of different domains, and warn where the boundaries differ a little."""
    missing = 1 - covered / volume
    message = f"{100 * missing:.2g} % of {what} lies outside {other}"
    if missing > 0.2:
        raise ValueError(f"{message}. Both must be meshes of one domain, in the same units.")
    if missing > 1e-6:
        warn(topology.comm, f"{message}, as happens at a curved boundary. That part is left out.")
