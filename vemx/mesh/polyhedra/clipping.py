"""Intersections of convex polyhedra that are given by their planes.

A polyhedron is kept as a graph in which three edges meet at each vertex. A cut by a plane keeps it
so, whatever rounding does to the signs. The half-edges 3 v, 3 v + 1 and 3 v + 2 leave the vertex
v, and ``twins`` pairs each with the one that comes back. The next half-edge around a face is the
one after the twin.
"""

import numpy as np

from vemx.arrays import EPS, Floats, Ints
from vemx.compilation import compiled

#: The most vertices of a polyhedron. One with n faces has 2 n - 4, and a cell that is
#: clipped whole has at most 85 faces.
ROOM = 1024
#: Of a tetrahedron whose vertex 0 has its edges along the axes.
_TWINS = np.array([3, 6, 9, 0, 11, 7, 1, 5, 10, 2, 8, 4])


@compiled
def _after(half: int) -> int:
    return half - 2 if half % 3 == 2 else half + 1


@compiled
def _drop_outside(x: Floats, twins: Ints, count: int, slack: float) -> int:
    """Move the last vertices into the places of those with a height below -slack."""
    for v in range(count - 1, -1, -1):
        if x[v, 3] < -slack:
            count -= 1
            for i in range(3 if v < count else 0):
                x[v, i], twins[3 * v + i] = x[count, i], twins[3 * count + i]
                twins[twins[3 * v + i]] = 3 * v + i
    return count


@compiled
def _cut(x: Floats, twins: Ints, count: int, slack: float) -> int:
    """Keep the part where the heights x[:, 3] are not negative, and return its vertex count."""
    old = count
    for half in range(3 * old):
        v, w = half // 3, twins[half] // 3
        if x[v, 3] >= -slack and x[w, 3] < -slack:
            share = max(x[v, 3], 0.0) / (x[v, 3] - x[w, 3])
            for axis in range(3):
                x[count, axis] = x[v, axis] + share * (x[w, axis] - x[v, axis])
            x[count, 3], twins[half], twins[3 * count] = 0.0, 3 * count, half
            count += 1
    for v in range(old, count):  # Walk around each cut face, and close it with a new edge.
        half = 3 * v
        while twins[half] < 3 * old:
            half = _after(twins[half])
        twins[twins[half] + 1], twins[3 * v + 2] = 3 * v + 2, twins[half] + 1
    return _drop_outside(x, twins, count, slack)


@compiled
def _clip(x: Floats, twins: Ints, count: int, planes: Floats, shift: Floats, slack: float) -> int:
    """Cut by planes (n, 4) that keep normal . (x + shift) >= level."""
    for p in range(len(planes)):
        nx, ny, nz = planes[p, 0], planes[p, 1], planes[p, 2]
        level = planes[p, 3] - nx * shift[0] - ny * shift[1] - nz * shift[2]
        inside = outside = 0
        for v in range(count):
            x[v, 3] = nx * x[v, 0] + ny * x[v, 1] + nz * x[v, 2] - level
            inside += x[v, 3] > slack
            outside += x[v, 3] < -slack
        if inside == 0 or count + 3 * min(outside, count - outside) > len(x):
            return 0
        if outside:
            count = _cut(x, twins, count, slack)
    return count


@compiled
def _fan(x: Floats, twins: Ints, count: int, out: Floats, filled: int) -> int:
    """Append tetrahedra from vertex 0 to the faces that lack it. This uses up the graph."""
    for first in range(3 * count):
        half = first
        while twins[half] >= 0:
            following, twins[half] = _after(twins[half]), -1
            if first >= 3 and half != first and following != first:
                for axis in range(3):
                    out[filled, 0, axis], out[filled, 1, axis] = x[0, axis], x[first // 3, axis]
                    out[filled, 2, axis] = x[half // 3, axis]
                    out[filled, 3, axis] = x[following // 3, axis]
                filled += 1
            half = following
    return filled


@compiled
def _enclose(bounds: Floats, x: Floats, twins: Ints) -> float:
    """Start with a tetrahedron around a box, and return the rounding of heights in it."""
    size = 0.0
    for axis in range(3):
        width = bounds[3 + axis] - bounds[axis]
        for v in range(4):
            x[v, axis] = bounds[axis] + width * (3.5 if v == axis + 1 else -0.125)
        size = max(size, width)
    for half in range(12):
        twins[half] = _TWINS[half]
    return 16 * EPS * size


@compiled
def intersect(
    bounds: Floats,
    hosts: tuple[Ints, Floats],
    visitors: tuple[Ints, Floats],
    pairs: Ints,
    shifts: Floats,
    out: tuple[Ints, Floats],
) -> tuple[int, int]:
    """Cut the intersections of pairs of polyhedra into tetrahedra, until the room runs out.

    Args:
        bounds: The hosts' upright boxes. Each polyhedron has an origin of its own.
        hosts: Where each host's planes start, and those planes.
        visitors: The same for the visitors.
        pairs: (n, 2), a host and a visitor. It is fastest if equal hosts follow each other.
        shifts: (n, 3), the host's origin as seen from the visitor's.
        out: For each tetrahedron its pair, and its corners as seen from the host's origin.

    Returns:
        The numbers of the pairs that are done, and of their tetrahedra.
    """
    whole, x, none = np.empty((ROOM, 4)), np.empty((ROOM, 4)), np.zeros(3)
    whole_twins, twins = np.empty(3 * ROOM, np.int64), np.empty(3 * ROOM, np.int64)
    filled, size, slack = 0, 0, 0.0
    for pair in range(len(pairs)):
        host, visitor = pairs[pair, 0], pairs[pair, 1]
        if pair == 0 or host != pairs[pair - 1, 0]:
            slack = _enclose(bounds[host], whole, whole_twins)
            planes = hosts[1][hosts[0][host] : hosts[0][host + 1]]
            size = _clip(whole, whole_twins, len(_TWINS) // 3, planes, none, slack)
        for v in range(size):
            for i in range(3):
                x[v, i], twins[3 * v + i] = whole[v, i], whole_twins[3 * v + i]
        planes = visitors[1][visitors[0][visitor] : visitors[0][visitor + 1]]
        count = _clip(x, twins, size, planes, shifts[pair], slack)
        if filled + 3 * count > len(out[0]):
            return pair, filled
        start, filled = filled, _fan(x, twins, count, out[1], filled)
        for i in range(start, filled):
            out[0][i] = pair
    return len(pairs), filled
