"""The sides of polyhedra that are not yet known to be valid: their shapes and their directions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vemx.arrays import EPS, Array, Bools, Floats, Ints, format_point, offsets_of, rows_of, unsigned
from vemx.compilation import compiled
from vemx.mesh.data import MeshData
from vemx.mesh.polyhedra.data import PolyhedronData

#: What a cell's sides form.
CLOSED, OPEN, ONE_SIDED, SEVERAL = range(4)


class SideShapes(NamedTuple):
    """One entry per side, which need not be planar.

    Attributes:
        middle: (sides, 3), the mean of its vertices, seen from its cell's first vertex.
        normal: (sides, 3), the unit normal, or zero if it has no area.
        area: Of its shadow along the normal.
        width: Twice the largest distance of a vertex from the middle.
        shortest: The length of its shortest edge.
        warp: The largest distance of a vertex from its plane.
        is_fan: Whether it runs once around its middle, and never backwards.
        extent: Its cell's largest distance from the first vertex: half to all of the diameter.
    """

    middle: Floats
    normal: Floats
    area: Floats
    width: Floats
    shortest: Floats
    warp: Floats
    is_fan: Bools
    extent: Floats


@compiled
def _measure_side(x: Floats, n: int) -> tuple[float, float, float, float, float, float, bool]:
    """Twice the area vector, the squared radius and shortest edge, the warp, and `is_fan`.

    The ring is in the first n rows of x, seen from its middle. The last three columns are free.
    """
    nx = ny = nz = radius = warp = 0.0
    bx, by, bz, shortest = x[n - 1, 0], x[n - 1, 1], x[n - 1, 2], np.inf
    for i in range(n):
        ax, ay, az, bx, by, bz = bx, by, bz, x[i, 0], x[i, 1], x[i, 2]
        cx, cy, cz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
        x[i, 3], x[i, 4], x[i, 5], nx, ny, nz = cx, cy, cz, nx + cx, ny + cy, nz + cz
        radius = max(radius, bx * bx + by * by + bz * bz)
        shortest = min(shortest, (bx - ax) ** 2 + (by - ay) ** 2 + (bz - az) ** 2)
    least, crossings, was_ahead = np.inf, 0, True
    for i in range(n):
        warp = max(warp, abs(nx * x[i, 0] + ny * x[i, 1] + nz * x[i, 2]))
        least = min(least, nx * x[i, 3] + ny * x[i, 4] + nz * x[i, 5])
        is_ahead = bx * x[i, 0] + by * x[i, 1] + bz * x[i, 2] > 0
        crossings, was_ahead = crossings + (is_ahead != was_ahead), is_ahead
    is_fan = (crossings == 2) & (least > 1e-9 * (nx * nx + ny * ny + nz * nz))
    return nx, ny, nz, radius, shortest, warp, is_fan


@compiled
def _measure_sides(
    points: Floats, side_offsets: Ints, offsets: Ints, corners: Ints, most: int, out: SideShapes
) -> None:
    x = np.empty((most, 6))
    middle, normal, area, width, shortest, warp, is_fan, extent = out
    for cell in range(len(side_offsets) - 1):
        origin, farthest = corners[offsets[side_offsets[cell]]], 0.0
        ox, oy, oz = points[origin, 0], points[origin, 1], points[origin, 2]
        for signed in range(side_offsets[cell], side_offsets[cell + 1]):
            side, start, n = (
                unsigned(signed),
                offsets[signed],
                offsets[signed + 1] - offsets[signed],
            )
            mx = my = mz = 0.0
            for i in range(n):
                v = unsigned(corners[unsigned(start + i)])
                dx, dy, dz = points[v, 0] - ox, points[v, 1] - oy, points[v, 2] - oz
                x[i, 0], x[i, 1], x[i, 2], mx, my, mz = dx, dy, dz, mx + dx, my + dy, mz + dz
                farthest = max(farthest, dx * dx + dy * dy + dz * dz)
            mx, my, mz = mx * (1 / n), my * (1 / n), mz * (1 / n)
            for i in range(n):
                x[i, 0], x[i, 1], x[i, 2] = x[i, 0] - mx, x[i, 1] - my, x[i, 2] - mz
            nx, ny, nz, radius, edge, height, is_fan[side] = _measure_side(x, n)
            twice = np.sqrt(nx * nx + ny * ny + nz * nz)
            scale = 1 / twice if twice > 0 else 0.0
            middle[side, 0], middle[side, 1], middle[side, 2] = mx, my, mz
            normal[side, 0], normal[side, 1], normal[side, 2] = scale * nx, scale * ny, scale * nz
            area[side], width[side], shortest[side] = twice / 2, 2 * np.sqrt(radius), np.sqrt(edge)
            warp[side] = scale * height * (n > 3)
        extent[side_offsets[cell] : side_offsets[cell + 1]] = np.sqrt(farthest)


def measure_sides(data: PolyhedronData) -> SideShapes:
    """Measure the sides. No cell and no side may be empty."""
    sides, n = data.sides, data.sides.num_cells
    (middle, normal), (area, width, shortest, warp, extent) = np.empty((2, n, 3)), np.empty((5, n))
    out = SideShapes(middle, normal, area, width, shortest, warp, np.empty(n, dtype=bool), extent)
    most = int(sides.sizes.max(initial=0))
    _measure_sides(sides.points, data.side_offsets, sides.offsets, sides.corners, most, out)
    return out


@compiled
def _turn_outwards(side_offsets: Ints, signs: Array, shapes: SideShapes) -> tuple[Floats, Bools]:
    middle, normal, area = shapes.middle, shapes.normal, shapes.area
    volumes, is_star = np.empty(len(side_offsets) - 1), np.ones(len(side_offsets) - 1, np.bool_)
    for cell in range(len(volumes)):
        first, last = unsigned(side_offsets[cell]), unsigned(side_offsets[cell + 1])
        cones = x = y = z = cover = 0.0
        for s in range(first, last):
            mx, my, mz = middle[s, 0], middle[s, 1], middle[s, 2]
            cones += (
                signs[s] * area[s] * (mx * normal[s, 0] + my * normal[s, 1] + mz * normal[s, 2])
            )
            x, y, z = x + mx, y + my, z + mz
        volumes[cell], share, turn = abs(cones) / 3, 1 / (last - first), -1 if cones < 0 else 1
        for s in range(first, last):
            signs[s] *= turn
            nx, ny, nz = signs[s] * normal[s, 0], signs[s] * normal[s, 1], signs[s] * normal[s, 2]
            normal[s, 0], normal[s, 1], normal[s, 2] = nx, ny, nz
            height = nx * (middle[s, 0] - share * x) + ny * (middle[s, 1] - share * y)
            height += nz * (middle[s, 2] - share * z)
            is_star[cell] &= height > 1e-6 * shapes.extent[s] + 10 * shapes.warp[s]
            # No face covers more of the sphere about that point than a disc of its area would.
            cover += (1 - height / np.sqrt(height * height + area[s] / np.pi)) / 2
        is_star[cell] &= cover < 1.99
    return volumes, is_star


def turned_outwards(
    data: PolyhedronData, shapes: SideShapes, signs: Array
) -> tuple[PolyhedronData, Floats, Bools]:
    """Turn the sides of closed cells outwards, given the signs from `closure_of`.

    The normals in ``shapes`` are turned in place.

    Returns:
        The cells; their volumes, with each side taken as a fan about its middle; and which are
        surely sound, as their sides show one point their inside and cannot wind around it twice.
    """
    volumes, is_star = _turn_outwards(data.side_offsets, signs, shapes)
    if signs.min() < 0:
        data = replace(data, sides=reversed_rings(data.sides, signs < 0))
    return data, volumes, is_star


class Oriented(NamedTuple):
    """The results of `turned_outwards`, with the sides' shapes and those that one cell lists."""

    data: PolyhedronData
    volumes: Floats
    is_star: Bools
    shapes: SideShapes
    free: Ints


def rounding_of(points: Floats) -> float:
    """How far the rounding of its coordinates may have moved a point."""
    return 4 * EPS * float(np.abs(points).max(initial=0.0))


# The columns of a cell's table of edges. An edge's number is that of its first corner in the cell.
_FAR_END, _OLDER, _USES, _SIDES, _BALANCE, _EDGE = range(6)


@compiled
def _list_edges(
    offsets: Ints, corners: Ints, first: int, last: int, newest: Ints, edges: Ints
) -> None:
    """Fill the table for the sides from first to last. _SIDES is the sum of an edge's sides."""
    base = offsets[first]
    for side in range(first, last):
        b = corners[offsets[side + 1] - 1]
        for i in range(offsets[side], offsets[side + 1]):
            a, b, own = b, corners[unsigned(i)], unsigned(i - base)
            low, high, step = unsigned(min(a, b)), max(a, b), 2 * (a < b) - 1
            edge = older = newest[low] - base
            while edge >= 0 and edges[unsigned(edge), _FAR_END] != high:
                edge = edges[unsigned(edge), _OLDER]
            if edge < 0:
                edges[own, _FAR_END], edges[own, _OLDER], newest[low] = high, older, i
                edges[own, _USES], edges[own, _SIDES], edges[own, _BALANCE] = 1, side, step
                edges[own, _EDGE] = i - base
            else:
                edges[own, _EDGE] = edge
                own = unsigned(edge)
                edges[own, _USES] += 1
                edges[own, _SIDES] += side
                edges[own, _BALANCE] += step


@compiled
def _spread_signs(
    offsets: Ints, corners: Ints, first: int, last: int, edges: Ints, signs: Array, queue: Ints
) -> int:
    """Turn the sides that can be reached from a cell's first like that one, and count them."""
    base, queue[0], signs[first], count, done = offsets[first], first, 1, 1, 0
    while done < count < last - first:
        side, done = queue[done], done + 1
        for i in range(offsets[side], offsets[side + 1]):
            edge = unsigned(edges[unsigned(i - base), _EDGE])
            other = edges[edge, _SIDES] - side
            if edges[edge, _USES] == 2 and signs[other] == 0:
                signs[other] = signs[side] if edges[edge, _BALANCE] == 0 else -signs[side]
                queue[count], count = other, count + 1
    for side in queue[:count]:
        if signs[side] < 0:
            b = corners[offsets[side + 1] - 1]
            for i in range(offsets[side], offsets[side + 1]):
                a, b = b, corners[i]
                edges[edges[i - base, _EDGE], _BALANCE] -= 2 if a < b else -2
    return count


@compiled
def _close(
    side_offsets: Ints, offsets: Ints, corners: Ints, num_vertices: int, most: int
) -> tuple[Array, Array, Bools]:
    states, signs = np.zeros(len(side_offsets) - 1, np.int8), np.zeros(len(offsets) - 1, np.int8)
    is_loose, newest = np.zeros(len(corners), np.bool_), np.full(num_vertices, -1)
    edges, queue = np.empty((most, 6), np.int64), np.empty(most, np.int64)
    for cell in range(len(states)):
        first, last = side_offsets[cell], side_offsets[cell + 1]
        _list_edges(offsets, corners, first, last, newest, edges)
        reached = _spread_signs(offsets, corners, first, last, edges, signs, queue)
        is_open = is_unbalanced = False
        for i in range(offsets[last] - offsets[first]):
            edge = unsigned(edges[i, _EDGE])
            is_odd = edges[edge, _USES] & 1 == 1
            is_loose[offsets[first] + i] = is_odd
            is_open, is_unbalanced = is_open | is_odd, is_unbalanced | (edges[edge, _BALANCE] != 0)
        if is_open:
            states[cell] = OPEN
        elif reached < last - first:
            states[cell] = SEVERAL
        elif is_unbalanced:
            states[cell] = ONE_SIDED
    return states, signs, is_loose


class Closure(NamedTuple):
    """How the sides of each cell fit together.

    Attributes:
        states: For each cell CLOSED, OPEN, ONE_SIDED or SEVERAL.
        signs: For each side of a closed cell, 1 if it is turned like the first, and otherwise -1.
        is_loose: For each corner, whether the edge that arrives there lacks a partner in its cell.
    """

    states: Array
    signs: Array
    is_loose: Bools


def closure_of(data: PolyhedronData) -> Closure:
    """Match the edges within each cell."""
    arrays = data.side_offsets, data.sides.offsets, data.corners
    return Closure(*_close(*arrays, len(data.points), int(data.sizes.max())))


@compiled
def _reverse(offsets: Ints, corners: Ints, which: Bools) -> None:
    for side in range(len(which)):
        if which[side]:
            i, j = offsets[side] + 1, offsets[side + 1] - 1
            while i < j:
                corners[i], corners[j], i, j = corners[j], corners[i], i + 1, j - 1


def reversed_rings(rings: MeshData, which: Bools) -> MeshData:
    """Reverse the polygons of a mask. Each keeps its first vertex."""
    corners = rings.corners.copy()
    _reverse(rings.offsets, corners, which)
    return replace(rings, corners=corners)


def some_rings(rings: MeshData, which: Ints) -> MeshData:
    """Some polygons without their tags. Unlike `MeshData.take`, it keeps the vertices' numbers."""
    sizes = rings.offsets[which + 1] - rings.offsets[which]
    offsets = offsets_of(sizes)
    entries = np.arange(offsets[-1]) + (rings.offsets[which] - offsets[:-1]).repeat(sizes)
    return MeshData(rings.points, offsets, rings.corners[entries])


def joined_rings(first: MeshData, second: MeshData) -> MeshData:
    """Two lists of polygons as one, on the points of the second."""
    offsets = np.append(first.offsets, first.offsets[-1] + second.offsets[1:])
    return MeshData(second.points, offsets, np.concatenate([first.corners, second.corners]))


def with_pieces(
    data: PolyhedronData, sides: Ints, pieces: MeshData, parents: Ints
) -> PolyhedronData:
    """Replace some sides by pieces. Each takes the place and the tag of its parent side."""
    old = data.sides
    parents = np.concatenate([np.arange(old.num_cells), parents])
    kept = np.delete(np.arange(len(parents)), sides)
    kept = kept[np.argsort(parents[kept], kind="stable")]
    tags = None if old.cell_tags is None else old.cell_tags[parents[kept]]
    new = replace(some_rings(joined_rings(old, pieces), kept), cell_tags=tags, groups=old.groups)
    counts = np.bincount(rows_of(data.side_offsets)[parents[kept]], minlength=data.num_cells)
    return replace(data, sides=new, side_offsets=offsets_of(counts))


def cell_of(data: PolyhedronData, side: int | np.integer) -> int:
    """The cell that lists a side."""
    return int(np.searchsorted(data.side_offsets, side, side="right")) - 1


def describe_cell(data: PolyhedronData, cell: int | np.integer) -> str:
    """A cell and its place, as the subject of a message."""
    return f"Cell {cell}, at {format_point(data.points[data.corners[data.offsets[cell]]])},"


def describe_side(data: PolyhedronData, side: int | np.integer) -> str:
    """A side and its place, as the subject of a message."""
    ring = data.corners[data.sides.offsets[side] : data.sides.offsets[side + 1]]
    listed = ", ".join(map(str, ring[:8])) + ", ..." * (len(ring) > 8)
    place = format_point(data.points[ring[0]])
    return f"Cell {cell_of(data, side)} has a face [{listed}], at {place},"
