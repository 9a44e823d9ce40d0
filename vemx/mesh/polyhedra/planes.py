"""Kernels that choose the plane by which a polyhedron is cut in two.

A good plane halves the cell across its longest extent, meets its faces steeply, and either passes
through a vertex or keeps away from it. Coordinates are scaled so that the cell to be refined
has a variance of one along its longest axis.

A flat prism is accurate only while its floor and its ceiling are split alike. So its planes are
upright, which means parallel to its axis, or else they pass between its floor and its ceiling.
"""

import numpy as np

from vemx.arrays import Floats
from vemx.compilation import compiled
from vemx.mesh.polyhedra.sections import Solid, outline
from vemx.mesh.polyhedra.shapes import integrate
from vemx.mesh.polyhedra.vectors import Vector, cross, dot, plus, unit

#: In standard deviations along the normal: a plane that passes a vertex closer loses merit.
_CLEARANCE = 0.5
#: How much merit each new vertex costs.
_NEW_VERTEX = 0.03
#: The most normals of faces that are tried, and how many of them are also tried in pairs.
_NORMALS, _PAIRED = 32, 8
#: How many further directions are tried. They spiral over a hemisphere.
_SPIRAL = 32
#: How much more merit an upright plane has if it continues a cut of the cell below or above.
_CONTINUING = 100.0
#: A face is a prism's wall if the cosine between its normal and the axis is below this.
_WALL = 1e-3
#: Which planes are allowed: all, those along a prism's axis, or those that meet only its walls.
ANY, UPRIGHT, ACROSS = range(3)


@compiled
def _at(x: Floats, i: int) -> Vector:
    return x[0, i], x[1, i], x[2, i]


@compiled
def _between(x: Floats, start: int, end: int) -> Vector:
    return plus(_at(x, end), -1.0, _at(x, start))


@compiled
def _spread(means: Floats, n: Vector) -> Vector:
    """The covariance that `integrate` has written, times a vector."""
    xx, yx, yy, zx, zy, zz = means[3], means[4], means[5], means[6], means[7], means[8]
    return dot((xx, yx, zx), n), dot((yx, yy, zy), n), dot((zx, zy, zz), n)


@compiled
def _side_normals(solid: Solid) -> list[Vector]:
    x, offsets, corners = solid.x, solid.offsets, solid.corners
    normals = []
    for side in range(len(offsets) - 1):
        total, first = (0.0, 0.0, 0.0), corners[offsets[side]]
        for i in range(offsets[side] + 2, offsets[side + 1]):
            part = cross(_between(x, first, corners[i - 1]), _between(x, first, corners[i]))
            total = plus(total, 1.0, part)
        normals.append(unit(total))
    return normals


@compiled
def _directions(normals: list[Vector], means: Floats) -> list[Vector]:
    """Normals of planes that are parallel to faces, square to two, or across the long axes."""
    found = [normals[0]]
    for normal in normals:
        is_new = len(found) < _NORMALS
        for other in found:
            is_new &= abs(dot(normal, other)) < 1 - 1e-6
        if is_new:
            found.append(normal)
    for i in range(min(len(found), _PAIRED)):
        for j in range(i):
            found.append(unit(cross(found[i], found[j])))
    for i in range(_SPIRAL):
        z, angle = (i + 0.5) / _SPIRAL, i * np.pi * (3 - np.sqrt(5))
        radius = np.sqrt(1 - z * z)
        found.append(unit(_spread(means, (radius * np.cos(angle), radius * np.sin(angle), z))))
    return found


@compiled
def _find_heights(solid: Solid, normal: Vector, point: Vector, heights: Floats) -> int:
    """Write the vertices' heights above a plane, and return the nearest one that is not in it."""
    x, level, nearest, least = solid.x, dot(normal, point), 0, np.inf
    for v in range(len(heights)):
        height = dot(normal, _at(x, v)) - level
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
                point = plus(_at(x, a), heights[a] / (heights[a] - heights[b]), _between(x, a, b))
            elif heights[b] == 0:
                point = _at(x, b)
            else:
                continue
            if met:
                cosine = max(cosine, abs(dot(normal, normals[side])))
                if heights[a] != 0:
                    chord = plus(point, -1.0, last)
                    gap = min(gap, np.sqrt(dot(chord, chord)))
            met, last = met + 1, point
    return gap, np.sqrt(max(1 - cosine * cosine, 0.0)), crossed // 2


@compiled
def _longest_edge(solid: Solid, points: Floats) -> tuple[int, int]:
    """The two vertices farthest apart. Their numbers settle a tie, so that neighbours agree."""
    ends, longest, best, numbers = (0, 0), 0.0, (0, 0), solid.vertices
    for a in range(len(numbers)):
        for b in range(a):
            length = dot(_between(points, a, b), _between(points, a, b))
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
        triangle = cross(_between(x, a, b), _between(x, a, v))
        if dot(triangle, triangle) > dot(base, base):
            c, base = v, triangle
    for v in range(x.shape[1]):
        if abs(dot(base, _between(x, a, v))) > six:
            d, six = v, abs(dot(base, _between(x, a, v)))
    normal = cross(_between(x, c, d), plus(_between(x, c, a), 1.0, _between(x, c, b)))
    return abs(six - 6 * volume) < 100 * solid.noise * six, unit(normal), _at(x, c)


@compiled
def prism_axis(solid: Solid, points: Floats, thin: Vector) -> Vector:
    """The scaled direction of a prism's edges along ``thin``, or zero if the cell is no prism."""
    axis, steepest, corners = (0.0, 0.0, 0.0), 0.5, solid.corners
    for side in range(len(solid.sides)):
        for i in range(solid.offsets[side] + 1, solid.offsets[side + 1]):
            cosine = abs(dot(thin, unit(_between(points, corners[i - 1], corners[i]))))
            if cosine > steepest + 1e-6:
                axis, steepest = unit(_between(solid.x, corners[i - 1], corners[i])), cosine
    walls = 0
    for normal in _side_normals(solid):
        walls += abs(dot(normal, axis)) < _WALL
    return axis if walls >= 3 else (0.0, 0.0, 0.0)


@compiled
def _fit_to_prism(
    solid: Solid, normals: list[Vector], heights: Floats, axis: Vector, rule: int
) -> float:
    """The factor on a plane's merit, from how it meets the faces of the floor and the ceiling."""
    faces = touched = floor_cuts = ceiling_cuts = 0
    for side, normal in enumerate(normals):
        if abs(dot(normal, axis)) > _WALL:
            least, most = np.inf, -np.inf
            for i in range(solid.offsets[side], solid.offsets[side + 1]):
                least = min(least, heights[solid.corners[i]])
                most = max(most, heights[solid.corners[i]])
            faces, touched = faces + 1, touched + (least <= 0 <= most)
            floor_cuts += least < 0 < most and dot(normal, axis) < 0
            ceiling_cuts += least < 0 < most and dot(normal, axis) > 0
    if rule == ACROSS:
        return 1.0 if faces == 2 and touched == 0 else 0.0
    return _CONTINUING if (floor_cuts == 0) != (ceiling_cuts == 0) else 1.0


@compiled
def _candidates(
    solid: Solid, normals: list[Vector], means: Floats, axis: Vector, rule: int
) -> list[tuple[Vector, Vector]]:
    """Planes, each as its normal and a point. Most start at the centroid and snap to vertices."""
    x, corners, centroid = solid.x, solid.corners, (means[0], means[1], means[2])
    heights, planes = np.zeros(x.shape[1]), [(centroid, centroid)][:0]
    for normal in _directions(normals, means):
        point, hinge = centroid, axis
        if rule == UPRIGHT:
            if abs(dot(normal, axis)) > 0.9:
                continue
            normal = unit(plus(normal, -dot(normal, axis), axis))
        planes.append((normal, point))
        # The plane shifts to the nearest vertex, and then turns to the next one, and the next.
        for step in range(0, 3, 2 if rule == UPRIGHT else 1):
            vertex = _at(x, _find_heights(solid, normal, point, heights))
            if step == 0:
                point = vertex
            elif step == 1:
                hinge = unit(plus(vertex, -1.0, point))
                normal = unit(plus(normal, -dot(normal, hinge), hinge))
            else:
                normal = unit(cross(hinge, plus(vertex, -1.0, point)))
            planes.append((normal, point))
    for side in range(len(normals) if rule == UPRIGHT else 0):
        if abs(dot(normals[side], axis)) > _WALL:
            for i in range(solid.offsets[side], solid.offsets[side + 1]):
                start = corners[i - 1 if i > solid.offsets[side] else solid.offsets[side + 1] - 1]
                planes.append((unit(cross(axis, _between(x, start, corners[i]))), _at(x, start)))
    return planes


@compiled
def best_heights(solid: Solid, points: Floats, axis: Vector, rule: int) -> Floats:
    """The vertices' heights above the best plane, or zeros if no plane gives two cells.

    ``points`` (3, vertices) are not scaled.
    """
    count, means, normals = len(solid.vertices), np.zeros(9), _side_normals(solid)
    volume = integrate(solid.x, np.arange(count), solid.corners, solid.offsets, means)
    heights, chosen, best = np.zeros(count), np.zeros(count), 0.0
    # Bisection keeps tetrahedra in shape, and cuts a face in the same way from both its sides.
    is_tetrahedron, normal, point = _bisector(solid, points, volume)
    if is_tetrahedron:
        _find_heights(solid, normal, point, heights)
        gap = _inspect(solid, normals, normal, heights)[0]
        if gap**2 > 0.01 * dot(normal, _spread(means, normal)) and len(outline(solid, heights)):
            return heights
    for normal, point in _candidates(solid, normals, means, axis, rule):
        variance = dot(normal, _spread(means, normal))
        offset = dot(normal, plus(point, -1.0, (means[0], means[1], means[2])))
        merit = variance * np.exp(-2 * offset * offset / variance)
        if merit > best or rule != ANY:
            _find_heights(solid, normal, point, heights)
            gap, sine, new = _inspect(solid, normals, normal, heights)
            merit *= min(1, gap / (_CLEARANCE * np.sqrt(variance))) * sine / (1 + _NEW_VERTEX * new)
            if rule != ANY:
                merit *= _fit_to_prism(solid, normals, heights, axis, rule)
            if merit > best and len(outline(solid, heights)):
                # The margin keeps round-off from choosing between equal planes.
                chosen, best = heights.copy(), merit * (1 + 1e-5)
    return chosen
