"""The overlay of a mesh with triangles from elsewhere: another mesh's, or those of regions."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vemx.arrays import Array, Floats, Ints, cross
from vemx.compilation import compiled
from vemx.mesh.boxes import bounds_of, simplex_boxes
from vemx.mesh.locate import ranks_meeting
from vemx.mesh.shapes import clip
from vemx.mesh.topology import Topology
from vemx.parallel import Route, warn

_PAIRS = 2**16


def triangle_areas(corners: Floats) -> Floats:
    """The signed areas of triangles (n, 3, 2)."""
    return cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2


def _barycentric(corners: Floats, points: Floats) -> Floats:
    """(n, q, 3): the coordinates of points (n, q, 2) in triangles (n, 3, 2)."""
    first, second = (corners[:, None, i] - corners[:, None, 0] for i in (1, 2))
    offset, twice = points - corners[:, None, 0], cross(first, second)
    s, t = cross(offset, second) / twice, cross(first, offset) / twice
    return np.stack([1 - s - t, s, t], axis=-1)


class Pieces(NamedTuple):
    """Triangles that each lie in one of the mesh's triangles and in one visiting triangle.

    Attributes:
        hosts, visitors: The numbers of those two.
        host_corners, visitor_corners: (pieces, 3, 3), the pieces' barycentric corners in them.
        areas: The pieces' areas.
    """

    hosts: Ints
    visitors: Ints
    host_corners: Floats
    visitor_corners: Floats
    areas: Floats

    def in_host(self, points: Floats) -> Floats:
        """(q, pieces, 3): the pieces' barycentric points (q, 3) in the hosts' coordinates."""
        return (points @ self.host_corners).swapaxes(0, 1)

    def in_visitor(self, points: Floats) -> Floats:
        """The same in the visitors' coordinates."""
        return (points @ self.visitor_corners).swapaxes(0, 1)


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


class Overlay:
    """Sends each rank's counterclockwise triangles (n, 3, 2) to the ranks whose cells they meet.

    Attributes:
        visitors: The triangles that arrived here.
    """

    def __init__(self, host: Topology, triangles: Floats) -> None:
        self.host = host
        self._sent, ranks = ranks_meeting(host, bounds_of(triangles))
        self._route = Route(host.comm, ranks)
        self.visitors = self.send(triangles)

    def send(self, rows: Array) -> Array:
        """The visitors' rows, from one row for each of this rank's triangles. Collective."""
        return self._route.send(rows[self._sent])

    def pieces(self) -> Iterator[Pieces]:
        """The overlay on the owned cells, in portions of bounded size."""
        host, boxes = self.host, simplex_boxes(self.visitors)
        found, runs = host.tree.query(boxes)
        for start in range(0, len(found), _PAIRS // 4):
            some = slice(start, start + _PAIRS // 4)
            visitors, hosts = host.tree.simplices_in(found[some], runs[some])
            corners = host.nodes.take(host.simplices.take(hosts, axis=0), axis=0)
            mine, theirs = bounds_of(corners), boxes.upright.take(visitors, axis=0)
            meet = ((mine[:, :2] < theirs[:, 2:]) & (theirs[:, :2] < mine[:, 2:])).all(axis=1)
            pieces = self._cut(hosts[meet], visitors[meet], corners[meet])
            if len(pieces.areas):
                yield pieces

    def _cut(self, hosts: Ints, visitors: Ints, corners: Floats) -> Pieces:
        origin = corners[:, :1]
        mine, theirs = corners - origin, self.visitors.take(visitors, axis=0) - origin
        pairs, cut = np.empty(4 * len(hosts), dtype=np.int64), np.empty((4 * len(hosts), 3, 2))
        count = _intersect(mine, theirs, pairs, cut)
        pairs, cut, areas = pairs[:count], cut[:count], triangle_areas(cut[:count])
        kept = areas > 1e-15 * np.minimum(triangle_areas(mine), triangle_areas(theirs))[pairs]
        pairs, cut = pairs[kept], cut[kept]
        inside = (_barycentric(whole.take(pairs, axis=0), cut) for whole in (mine, theirs))
        return Pieces(hosts[pairs], visitors[pairs], next(inside), next(inside), areas[kept])


def check_cover(topology: Topology, covered: float, area: float, what: str, other: str) -> None:
    """Refuse meshes of different domains, and warn where the boundaries differ a little."""
    missing = 1 - covered / area
    message = f"{100 * missing:.2g} % of {what} lies outside {other}"
    if missing > 0.2:
        raise ValueError(f"{message}. Both must be meshes of one domain, in the same units.")
    if missing > 1e-6:
        warn(topology.comm, f"{message}, as happens at a curved boundary. That part is left out.")
