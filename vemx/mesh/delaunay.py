"""A Delaunay triangulation that follows its points as they move.

Lloyd's iteration moves every point a little, many times. Flipping the few edges that are no longer
Delaunay is far quicker than triangulating anew. Side 3 t + i of triangle t runs from its corner i
to the next one, counterclockwise.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from vemx.arrays import Floats, Ints, cross
from vemx.compilation import compiled

#: Fixed points around all others, whose Voronoi cells are therefore bounded.
_FAR_POINTS = np.array([(-3.0, -3.0), (3.0, -3.0), (3.0, 3.0), (-3.0, 3.0)])
#: How often a point may stop for flips on its way, before all are triangulated anew.
_MOST_STOPS = 200


class Triangulation(NamedTuple):
    """Triangles on some points and on four far ones, which come last.

    Attributes:
        points: (points + 4, 2).
        starts: The point at which each side starts.
        twins: The same side in the neighbouring triangle, or -1.
        leaving: A side that starts at each point, or -1 if the point repeats another.
    """

    points: Floats
    starts: Ints
    twins: Ints
    leaving: Ints


def triangulate(points: Floats) -> Triangulation:
    """The Delaunay triangulation of points near the origin, by Qhull."""
    points = np.concatenate([points, _FAR_POINTS])
    found = Delaunay(points)
    corners, opposite = found.simplices.astype(np.int64), found.neighbors.astype(np.int64)
    a, b, c = points[corners].transpose(1, 0, 2)
    clockwise = cross(b - a, c - a) < 0
    corners[clockwise], opposite[clockwise] = corners[clockwise, ::-1], opposite[clockwise, ::-1]
    beyond, ends = opposite[:, [2, 0, 1]].ravel(), corners[:, [1, 2, 0]].ravel()
    twins = np.where(beyond < 0, -1, 3 * beyond + (corners[beyond] == ends[:, None]).argmax(axis=1))
    leaving = np.full(len(points), -1)
    leaving[corners.ravel()] = np.arange(corners.size)
    return Triangulation(points, corners.ravel(), twins, leaving)


def moved(mesh: Triangulation, points: Floats) -> Triangulation:
    """The Delaunay triangulation of new points, made from that of the old, which is used up."""
    pending = np.empty(len(mesh.starts) + 64, dtype=np.int64)
    return mesh if _move_all(mesh, np.ascontiguousarray(points), pending) else triangulate(points)


def voronoi_rings(mesh: Triangulation) -> tuple[Floats, Ints, Ints]:
    """The triangles' circumcentres, and the offsets and lists of those around each point."""
    centres = np.empty((len(mesh.starts) // 3, 2))
    offsets = np.zeros(len(mesh.points) - len(_FAR_POINTS) + 1, dtype=np.int64)
    triangles = np.empty(len(mesh.starts), dtype=np.int64)
    _fill_rings(mesh, centres, offsets, triangles)
    return centres, offsets, triangles[: offsets[-1]]


@compiled
def _after(side: int) -> int:
    return side - 2 if side % 3 == 2 else side + 1


@compiled
def _before(side: int) -> int:
    return side + 2 if side % 3 == 0 else side - 1


@compiled
def _is_in_circle(points: Floats, a: int, b: int, c: int, d: int) -> bool:
    """Whether d is in the circle through a, b and c by more than round-off, so that flips end."""
    ax, ay = points[a, 0] - points[d, 0], points[a, 1] - points[d, 1]
    bx, by = points[b, 0] - points[d, 0], points[b, 1] - points[d, 1]
    cx, cy = points[c, 0] - points[d, 0], points[c, 1] - points[d, 1]
    aa, bb, cc = ax * ax + ay * ay, bx * bx + by * by, cx * cx + cy * cy
    determinant = aa * (bx * cy - by * cx) + bb * (cx * ay - cy * ax) + cc * (ax * by - ay * bx)
    size = aa * (abs(bx * cy) + abs(by * cx)) + bb * (abs(cx * ay) + abs(cy * ax))
    return determinant > 4e-15 * (size + cc * (abs(ax * by) + abs(ay * bx)))


@compiled
def _flip_pending(mesh: Triangulation, pending: Ints, count: int) -> bool:
    """Lawson's flips, from the first ``count`` sides of a stack. False if that overflows."""
    points, starts, twins, leaving = mesh
    while 0 < count < len(pending) - 4:
        count -= 1
        side, twin = pending[count], twins[pending[count]]
        if twin < 0:
            continue
        a, b, c, d = starts[side], starts[twin], starts[_before(side)], starts[_before(twin)]
        if not _is_in_circle(points, a, b, c, d):
            continue
        starts[side], starts[twin] = d, c
        links = (side, twins[_before(twin)]), (twin, twins[_before(side)])
        for one, other in (*links, (_before(side), _before(twin))):
            twins[one] = other
            if other >= 0:
                twins[other] = one
        for outer in (side, _after(side), twin, _after(twin)):
            leaving[starts[outer]], pending[count] = outer, outer
            count += 1
    return count == 0


@compiled
def _move_all(mesh: Triangulation, targets: Floats, pending: Ints) -> bool:
    """Move one point after the other. False if one gets stuck."""
    points, starts, twins, leaving = mesh
    for point in range(len(targets)):
        share, stops = 0.0, 0
        while share < 1.0:
            if leaving[point] < 0 or stops == _MOST_STOPS:
                return False
            x, y = points[point, 0], points[point, 1]
            dx, dy = targets[point, 0] - x, targets[point, 1] - y
            share, side, count = 1.0, leaving[point], 0
            while count == 0 or side != leaving[point]:
                # The point stops just before a triangle would turn over. A flip then removes that.
                b, c = starts[_after(side)], starts[_before(side)]
                ex, ey = points[c, 0] - points[b, 0], points[c, 1] - points[b, 1]
                area, loss = ex * (y - points[b, 1]) - ey * (x - points[b, 0]), ey * dx - ex * dy
                if area <= 0:
                    return False
                if loss * share > 0.99 * area:
                    share = 0.99 * area / loss
                pending[count], pending[count + 1] = side, _after(side)
                side, count = twins[_before(side)], count + 2
            points[point, 0] = targets[point, 0] - (1 - share) * dx
            points[point, 1] = targets[point, 1] - (1 - share) * dy
            if not _flip_pending(mesh, pending, count):
                return False
            stops += 1
    return True


@compiled
def _fill_rings(mesh: Triangulation, centres: Floats, offsets: Ints, triangles: Ints) -> None:
    points, starts, twins, leaving = mesh
    for t in range(len(centres)):
        a, b, c = starts[3 * t], starts[3 * t + 1], starts[3 * t + 2]
        ux, uy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
        vx, vy = points[c, 0] - points[a, 0], points[c, 1] - points[a, 1]
        uu, vv, twice = ux * ux + uy * uy, vx * vx + vy * vy, 2 * (ux * vy - uy * vx)
        centres[t, 0] = points[a, 0] + (uu * vy - vv * uy) / twice
        centres[t, 1] = points[a, 1] - (uu * vx - vv * ux) / twice
    for point in range(len(offsets) - 1):
        # A ring starts just below the direction -x, so it does not depend on the flips so far.
        side, first, least, count = leaving[point], -1, np.inf, 0
        while side >= 0 and (count == 0 or side != leaving[point]):
            b, c = starts[_after(side)], starts[_before(side)]
            dx = points[b, 0] + points[c, 0] - 2 * points[point, 0]
            angle = np.arctan2(points[b, 1] + points[c, 1] - 2 * points[point, 1], dx)
            if angle < least:
                first, least = side, angle
            side, count = twins[_before(side)], count + 1
        offsets[point + 1] = offsets[point] + count
        for place in range(offsets[point], offsets[point + 1]):
            triangles[place], first = first // 3, twins[_before(first)]
