"""Kernels that choose the plane by which a polyhedron is cut in two.

A good plane halves the cell across its longest extent, meets its faces steeply, and either passes
through a vertex or keeps away from it. Coordinates are scaled so that the cell to be refined
has a variance of one along its longest axis.
"""

from typing import NamedTuple

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.compilation import compiled
from vemx.mesh.polyhedra.shapes import integrate

type Vector = tuple[float, float, float]

#: In standard deviations along the normal: a plane that passes a vertex closer loses merit.
_CLEARANCE = 0.5
#: How much merit each new vertex costs.
_NEW_VERTEX = 0.03
#: The most normals of faces that are tried, and how many of them are also tried in pairs.
_NORMALS, _PAIRED = 32, 8
#: How many further directions are tried. They spiral over a hemisphere.
_SPIRAL = 32


class Solid(NamedTuple):
    """One cell.

    Attributes:
        x: (3, vertices), scaled.
        offsets, corners: Its sides, counterclockwise from outside.
        vertices, sides: Their numbers in the mesh.
        noise: A vertex of a lesser height lies in the plane.
    """

    x: Floats
    offsets: Ints
    corners: Ints
    vertices: Ints
    sides: Ints
    noise: float


@compiled
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@compiled
def _plus(a: Vector, factor: float, b: Vector) -> Vector:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@compiled
def _unit(a: Vector) -> Vector:
    return _plus((0.0, 0.0, 0.0), 1 / np.sqrt(_dot(a, a)), a)


@compiled
def _at(x: Floats, i: int) -> Vector:
    return x[0, i], x[1, i], x[2, i]


@compiled
def _between(x: Floats, start: int, end: int) -> Vector:
    return _plus(_at(x, end), -1.0, _at(x, start))


@compiled
def _spread(means: Floats, n: Vector) -> Vector:
    """The covariance that `integrate` has written, times a vector."""
    xx, yx, yy, zx, zy, zz = means[3], means[4], means[5], means[6], means[7], means[8]
    return _dot((xx, yx, zx), n), _dot((yx, yy, zy), n), _dot((zx, zy, zz), n)


@compiled
def _side_normals(solid: Solid) -> list[Vector]:
    x, offsets, corners = solid.x, solid.offsets, solid.corners
    normals = []
    for side in range(len(offsets) - 1):
        total, first = (0.0, 0.0, 0.0), corners[offsets[side]]
        for i in range(offsets[side] + 2, offsets[side + 1]):
            part = _cross(_between(x, first, corners[i - 1]), _between(x, first, corners[i]))
            total = _plus(total, 1.0, part)
        normals.append(_unit(total))
    return normals


@compiled
def _directions(normals: list[Vector], means: Floats) -> list[Vector]:
    """Normals of planes that are parallel to faces, square to two, or across the long axes."""
    found = [normals[0]]
    for normal in normals:
        is_new = len(found) < _NORMALS
        for other in found:
            is_new &= abs(_dot(normal, other)) < 1 - 1e-6
        if is_new:
            found.append(normal)
    for i in range(min(len(found), _PAIRED)):
        for j in range(i):
            found.append(_unit(_cross(found[i], found[j])))
    for i in range(_SPIRAL):
        z, angle = (i + 0.5) / _SPIRAL, i * np.pi * (3 - np.sqrt(5))
        radius = np.sqrt(1 - z * z)
        found.append(_unit(_spread(means, (radius * np.cos(angle), radius * np.sin(angle), z))))
    return found


@compiled
def _find_heights(solid: Solid, normal: Vector, point: Vector, heights: Floats) -> int:
    """Write the vertices' heights above a plane, and return the nearest one that is not in it."""
    x, level, nearest, least = solid.x, _dot(normal, point), 0, np.inf
    for v in range(len(heights)):
        height = _dot(normal, _at(x, v)) - level
        heights[v] = height if abs(height) > solid.noise else 0.0
        if solid.noise < abs(height) < least * (1 - 1e-6):
            nearest, least = v, abs(height)
    return nearest


@compiled
def _inspect(
    solid: Solid, normals: list[Vector], normal: Vector, heights: Floats
) -> tuple[float, float, int]:
    """A cut's least gap (to a vertex, or along a new edge), least sine, and new vertices."""
    x, offsets, corners = solid.x, solid.offsets, solid.corners
    gap, cosine, crossed = np.inf, 0.0, 0
    for side in range(len(offsets) - 1):
        b, met, last = corners[offsets[side + 1] - 1], 0, (0.0, 0.0, 0.0)
        for i in range(offsets[side], offsets[side + 1]):
            a, b = b, corners[i]
            if heights[a] * heights[b] < 0:
                gap, crossed = min(gap, abs(heights[a]), abs(heights[b])), crossed + 1
                point = _plus(_at(x, a), heights[a] / (heights[a] - heights[b]), _between(x, a, b))
            elif heights[b] == 0:
                point = _at(x, b)
            else:
                continue
            if met:
                cosine = max(cosine, abs(_dot(normal, normals[side])))
                if heights[a] != 0:
                    chord = _plus(point, -1.0, last)
                    gap = min(gap, np.sqrt(_dot(chord, chord)))
            met, last = met + 1, point
    return gap, np.sqrt(max(1 - cosine * cosine, 0.0)), crossed // 2


@compiled
def outline(solid: Solid, heights: Floats) -> list[tuple[int, int]]:
    """The cut's corners, counterclockwise from above. It is empty unless both halves are cells.

    A corner is an edge, as its upper and its lower end, or twice one vertex.
    """
    offsets, corners = solid.offsets, solid.corners
    starts, ends, ring = [(0, 0)][:0], [(0, 0)][:0], [(0, 0)][:0]
    crossed = unmatched = 0
    for side in range(len(offsets) - 1):
        above = below = met = 0
        for i in range(offsets[side], offsets[side + 1]):
            above, below = above + (heights[corners[i]] > 0), below + (heights[corners[i]] < 0)
        b = corners[offsets[side + 1] - 1]
        for i in range(offsets[side], offsets[side + 1]):
            a, b = b, corners[i]
            met += heights[b] == 0 or heights[a] * heights[b] < 0
            crossed += heights[a] > 0 > heights[b]
            if heights[a] == 0 == heights[b]:
                unmatched += 1 if above else -1
                if above:
                    starts.append((a, a))
                    ends.append((b, b))
            elif below and heights[a] > 0 >= heights[b]:
                starts.append((a if heights[b] else b, b))
            elif below and heights[b] > 0 >= heights[a]:
                ends.append((b if heights[a] else a, a))
        if above + below == 0 or (above and below and met != 2):
            return ring
    for height in heights:
        crossed += height == 0
    if unmatched or crossed < 3 or len(starts) != crossed:
        return ring
    corner = starts[0]
    while corner in starts and corner not in ring:
        ring.append(corner)
        corner = ends[starts.index(corner)]
    return ring if len(ring) == crossed and corner == ring[0] else ring[:0]


@compiled
def _longest_edge(solid: Solid, points: Floats) -> tuple[int, int]:
    """The two vertices farthest apart. Their numbers settle a tie, so that neighbours agree."""
    ends, longest, best, numbers = (0, 0), 0.0, (0, 0), solid.vertices
    for a in range(len(numbers)):
        for b in range(a):
            length = _dot(_between(points, a, b), _between(points, a, b))
            name = max(numbers[a], numbers[b]), min(numbers[a], numbers[b])
            margin = 4 * solid.noise * longest
            if length > longest + margin or (length > longest - margin and name < best):
                ends, longest, best = (a, b), length, name
    return ends


@compiled
def _bisector(solid: Solid, points: Floats, volume: float) -> tuple[bool, Vector, Vector]:
    """Whether the cell is a tetrahedron, and then the plane that bisects its longest edge."""
    x, (a, b) = solid.x, _longest_edge(solid, points)
    c, d, base, six = 0, 0, (0.0, 0.0, 0.0), 0.0
    for v in range(x.shape[1]):
        triangle = _cross(_between(x, a, b), _between(x, a, v))
        if _dot(triangle, triangle) > _dot(base, base):
            c, base = v, triangle
    for v in range(x.shape[1]):
        if abs(_dot(base, _between(x, a, v))) > six:
            d, six = v, abs(_dot(base, _between(x, a, v)))
    normal = _cross(_between(x, c, d), _plus(_between(x, c, a), 1.0, _between(x, c, b)))
    return abs(six - 6 * volume) < 100 * solid.noise * six, _unit(normal), _at(x, c)


@compiled
def _through(
    normal: Vector, point: Vector, hinge: Vector, vertex: Vector, held: int
) -> tuple[Vector, Vector, Vector]:
    """Bring a plane through one more vertex: shift it to the first, and turn it to the next two."""
    if held == 0:
        return normal, vertex, hinge
    arm = _unit(_plus(vertex, -1.0, point))
    if held == 1:
        return _unit(_plus(normal, -_dot(normal, arm), arm)), point, arm
    return _unit(_cross(hinge, arm)), point, hinge


@compiled
def best_heights(solid: Solid, points: Floats) -> Floats:
    """The vertices' heights above the best plane, or zeros if no plane gives two cells.

    ``points`` (3, vertices) are not scaled.
    """
    count, means, normals = len(solid.vertices), np.zeros(9), _side_normals(solid)
    volume = integrate(solid.x, np.arange(count), solid.corners, solid.offsets, means)
    heights, chosen, best, centroid = np.zeros(count), np.zeros(count), 0.0, _at(means[:, None], 0)
    # Bisection keeps tetrahedra in shape, and cuts a face in the same way from both its sides.
    is_tetrahedron, normal, point = _bisector(solid, points, volume)
    if is_tetrahedron:
        _find_heights(solid, normal, point, heights)
        gap = _inspect(solid, normals, normal, heights)[0]
        if gap**2 > 0.01 * _dot(normal, _spread(means, normal)) and len(outline(solid, heights)):
            return heights
    for direction in _directions(normals, means):
        normal, point, hinge = direction, centroid, direction
        for held in range(4):
            nearest = _find_heights(solid, normal, point, heights)
            variance = _dot(normal, _spread(means, normal))
            offset = _dot(normal, _plus(point, -1.0, centroid))
            merit = variance * np.exp(-2 * offset * offset / variance)
            if merit > best:
                gap, sine, new = _inspect(solid, normals, normal, heights)
                merit *= min(1, gap / (_CLEARANCE * np.sqrt(variance))) * sine
                merit /= 1 + _NEW_VERTEX * new
                if merit > best and len(outline(solid, heights)):
                    # The margin keeps round-off from choosing between equal planes.
                    chosen, best = heights.copy(), merit * (1 + 1e-5)
            normal, point, hinge = _through(normal, point, hinge, _at(solid.x, nearest), held)
    return chosen
