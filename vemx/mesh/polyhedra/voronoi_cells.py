"""Kernels that cut each seed's Voronoi cell out of a box, one neighbour at a time.

A vertex is where three planes meet, so a cell is a list of triples of planes. Each cell is made on
its own and seen from its seed. The seeds must be in general position.
"""

from typing import NamedTuple

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.compilation import compiled

#: The most planes that may cut one cell. Random seeds need about 25.
_MAX_PLANES = 128
#: The walls at each corner of the box, in the order of `BOX_SIDES`, and counterclockwise.
_BOX_CORNERS = np.array(
    [(0, 4, 2), (1, 2, 4), (0, 3, 4), (1, 4, 3), (0, 2, 5), (1, 5, 2), (0, 5, 3), (1, 3, 5)]
)


class Bins(NamedTuple):
    """Seeds in the box from the origin to ``size``, sorted into a grid.

    Attributes:
        seeds: (seeds, 3), bin by bin, where x runs fastest.
        offsets: Where each bin's seeds start.
        counts: The number of bins along each axis.
        size: The box's sides, in units of the seeds' spacing.
    """

    seeds: Floats
    offsets: Ints
    counts: Ints
    size: Floats


class Cell(NamedTuple):
    """Room for the cell that is being made.

    Attributes:
        x: (4, vertices), the coordinates, and the heights above the plane that is cutting.
        triples: (vertices, 3), the planes at each vertex.
        holder: The vertex whose triple has plane p and then q. The edge between these planes runs
            from ``holder[p, q]`` to ``holder[q, p]``.
        across: The seed across each plane, or -1 to -6 for a wall.
        anchors: A vertex of each plane, or -1 if it has been cut away.
        near, distances: Seeds that may cut the cell, and their squared distances.
    """

    x: Floats
    triples: Ints
    holder: Ints
    across: Ints
    anchors: Ints
    near: Ints
    distances: Floats

    @staticmethod
    def empty(num_seeds: int) -> "Cell":
        """Room for a cell among so many seeds."""
        planes, vertices = _MAX_PLANES, 4 * _MAX_PLANES
        return Cell(
            x=np.zeros((4, vertices)),
            triples=np.zeros((vertices, 3), np.int64),
            holder=np.zeros((planes, planes), np.int64),
            across=np.zeros(planes, np.int64),
            anchors=np.zeros(planes, np.int64),
            near=np.zeros(num_seeds + 1, np.int64),
            distances=np.zeros(num_seeds + 1),
        )


@compiled
def _cut(x: Floats, triples: Ints, holder: Ints, count: int, plane: int) -> int:
    """Cut off the vertices of positive height, and return the new number of vertices."""
    total = count
    for lost in range(count):
        if x[3, lost] > 0:
            for i in range(3):
                p, q = triples[lost, i - 1], triples[lost, i]
                kept = holder[q, p]
                if x[3, kept] <= 0 and total < len(triples):
                    share = x[3, kept] / (x[3, kept] - x[3, lost])
                    for axis in range(3):
                        x[axis, total] = x[axis, kept] + share * (x[axis, lost] - x[axis, kept])
                    triples[total, 0], triples[total, 1], triples[total, 2] = p, q, plane
                    holder[p, q] = holder[q, plane] = holder[plane, p] = total
                    total += 1
    for lost in range(count - 1, -1, -1):
        if x[3, lost] > 0:
            total -= 1
            if lost < total:
                for i in range(3):
                    x[i, lost], triples[lost, i] = x[i, total], triples[total, i]
                    holder[triples[total, i - 1], triples[total, i]] = lost
    return total


@compiled
def _gather_shell(
    bins: Bins, seed: int, shell: int, reach: float, near: Ints, distances: Floats
) -> tuple[int, float]:
    """List the seeds within a squared reach in one shell of bins. The first has 27 bins.

    Returns:
        Their number, and the least distance that a seed in a later shell can have.
    """
    seeds, offsets, counts, size = bins
    x, y, z = seeds[seed, 0], seeds[seed, 1], seeds[seed, 2]
    nx, ny, nz = counts[0], counts[1], counts[2]
    i, j, k = int(x / size[0] * nx), int(y / size[1] * ny), int(z / size[2] * nz)
    found, covered = 0, np.inf
    for layer in range(max(k - shell, 0), min(k + shell + 1, nz)):
        for row in range(max(j - shell, 0), min(j + shell + 1, ny)):
            is_whole = shell == 1 or max(abs(layer - k), abs(row - j)) == shell
            for column in range(i - shell, i + shell + 1, 1 if is_whole else 2 * shell):
                if 0 <= column < nx:
                    at = (layer * ny + row) * nx + column
                    for other in range(offsets[at], offsets[at + 1]):
                        dx, dy, dz = seeds[other, 0] - x, seeds[other, 1] - y, seeds[other, 2] - z
                        near[found], distances[found] = other, dx * dx + dy * dy + dz * dz
                        found += (distances[found] < reach) & (other != seed)
    for axis, own in enumerate((i, j, k)):
        width = size[axis] / counts[axis]
        if own - shell > 0:
            covered = min(covered, seeds[seed, axis] - (own - shell) * width)
        if own + shell + 1 < counts[axis]:
            covered = min(covered, (own + shell + 1) * width - seeds[seed, axis])
    return found, covered


@compiled
def _make_cell(bins: Bins, seed: int, cell: Cell) -> tuple[int, int]:
    """Make a seed's cell, and return its numbers of vertices and of planes."""
    x, triples, holder, across, anchors, near, distances = cell
    seeds, count, planes = bins.seeds, 8, 6
    for vertex in range(8):
        across[vertex] = -1 - vertex
        for i in range(3):
            wall = triples[vertex, i] = _BOX_CORNERS[vertex, i]
            x[wall // 2, vertex] = wall % 2 * bins.size[wall // 2] - seeds[seed, wall // 2]
            holder[_BOX_CORNERS[vertex, i - 1], wall] = vertex
    # No seed cuts the cell from more than twice as far away as its farthest vertex.
    shell, reach, covered = 0, np.inf, 0.0
    while covered * covered < reach:
        shell += 1
        found, covered = _gather_shell(bins, seed, shell, reach, near, distances)
        # The nearest seeds go first, so that few of the others still cut.
        for band in (1.0, 1.4, 2.0, np.inf):
            waiting = 0
            for i in range(found):
                other, distance = near[i], distances[i]
                near[waiting], distances[waiting] = other, distance
                waiting += (distance >= band) & (distance < reach)
                if distance >= min(band, reach):
                    continue
                dx, dy = seeds[other, 0] - seeds[seed, 0], seeds[other, 1] - seeds[seed, 1]
                dz, lost = seeds[other, 2] - seeds[seed, 2], 0
                for v in range(count):
                    height = dx * x[0, v] + dy * x[1, v] + dz * x[2, v] - distance / 2
                    x[3, v], lost = height, lost + (height > 0)
                if lost and planes < _MAX_PLANES:
                    count, across[planes] = _cut(x, triples, holder, count, planes), other
                    planes += 1
            found, reach = waiting, 0.0
            for v in range(count):
                reach = max(reach, 4 * (x[0, v] * x[0, v] + x[1, v] * x[1, v] + x[2, v] * x[2, v]))
    for plane in range(planes):
        anchors[plane] = -1
    for v in range(count):
        anchors[triples[v, 0]] = anchors[triples[v, 1]] = anchors[triples[v, 2]] = v
    return count, planes


@compiled
def find_centroids(bins: Bins, cell: Cell, centroids: Floats) -> None:
    """Write the centroid of each seed's cell."""
    x, triples, holder, anchors = cell.x, cell.triples, cell.holder, cell.anchors
    for seed in range(len(centroids)):
        six = mx = my = mz = 0.0
        for b in range(_make_cell(bins, seed, cell)[0]):
            bx, by, bz = x[0, b], x[1, b], x[2, b]
            for i in range(3):
                a, c = anchors[triples[b, i]], holder[triples[b, i], triples[b, i - 1]]
                ax, ay, az, cx, cy, cz = x[0, a], x[1, a], x[2, a], x[0, c], x[1, c], x[2, c]
                d = ax * (by * cz - bz * cy) + ay * (bz * cx - bx * cz) + az * (bx * cy - by * cx)
                six, mx = six + d, mx + d * (ax + bx + cx)
                my, mz = my + d * (ay + by + cy), mz + d * (az + bz + cz)
        for axis, moment in enumerate((mx, my, mz)):
            centroids[seed, axis] = bins.seeds[seed, axis] + moment / (4 * six)


@compiled
def push_apart(bins: Bins, cell: Cell, chosen: Ints, short: float, pushes: Floats) -> None:
    """Add up the moves of the seeds that lengthen the short edges of some cells.

    An edge grows if the seed whose plane ends it moves away from that end.
    """
    x, triples, holder, seeds = cell.x, cell.triples, cell.holder, bins.seeds
    for seed in chosen:
        for a in range(_make_cell(bins, seed, cell)[0]):
            for i in range(3):
                b, other = holder[triples[a, i], triples[a, i - 1]], cell.across[triples[a, i - 2]]
                dx, dy, dz = x[0, a] - x[0, b], x[1, a] - x[1, b], x[2, a] - x[2, b]
                if other >= 0 and dx * dx + dy * dy + dz * dz < short * short:
                    lack = 1.5 * short - np.sqrt(dx * dx + dy * dy + dz * dz)
                    step = 0.2 * lack / np.sqrt(x[0, a] ** 2 + x[1, a] ** 2 + x[2, a] ** 2)
                    for k in range(3):
                        pushes[other, k] += step * (seeds[other, k] - seeds[seed, k] - x[k, a])


@compiled
def _number_vertex(
    bins: Bins, seed: int, cell: Cell, v: int, firsts: Ints, names: Ints, points: Floats
) -> int:
    """The number of a vertex, or -1 if the first cell around it does not have it.

    A vertex is named by the four seeds or walls around it, and made by the first of these seeds.
    ``firsts`` holds where each seed's vertices start, and ``names`` has a fifth column for the
    number of cells that have yet to find the vertex.
    """
    across, triples = cell.across, cell.triples
    a, b, c = across[triples[v, 0]], across[triples[v, 1]], across[triples[v, 2]]
    maker = min(seed, a if a >= 0 else seed, b if b >= 0 else seed, c if c >= 0 else seed)
    if maker < seed:
        for number in range(firsts[maker], firsts[maker + 1]):
            shared = 0
            for i in range(4):
                name = names[number, i]
                shared += (name == a) | (name == b) | (name == c) | (name == seed)
            if shared == 4:
                names[number, 4] -= 1
                return number
        return -1
    number = firsts[seed + 1]
    firsts[seed + 1] += 1
    for axis in range(3):
        points[number, axis] = (bins.seeds[seed, axis] + cell.x[axis, v]) / bins.size[axis]
    names[number, 3], names[number, 4] = seed, (a >= 0) + (b >= 0) + (c >= 0)
    for i, name in enumerate((a, b, c)):
        names[number, i] = name
        if name < 0:
            points[number, (-1 - name) // 2] = (-1 - name) % 2
    return number


@compiled
def list_cells(
    bins: Bins, cell: Cell, names: Ints, points: Floats, lists: tuple[Ints, Ints, Ints, Ints]
) -> int:
    """Write the mesh, scaled to the unit cube, and return its number of vertices or else -1.

    ``lists`` are the offsets of the cells, the offsets of their sides, the seed or wall across each
    side, and the corners. They start as zeros.
    """
    side_offsets, offsets, neighbours, corners = lists
    firsts, numbers = np.zeros(len(side_offsets), np.int64), np.zeros(len(cell.triples), np.int64)
    triples, side, corner = cell.triples, 0, 0
    for seed in range(len(bins.seeds)):
        count, planes = _make_cell(bins, seed, cell)
        firsts[seed + 1], stop = firsts[seed], corner + 3 * count
        if planes == _MAX_PLANES or stop > len(corners) or firsts[seed] + count > len(points):
            return -1
        for v in range(count):
            numbers[v] = _number_vertex(bins, seed, cell, v, firsts, names, points)
            if numbers[v] < 0:
                return -1
        for plane in range(planes):
            v = anchor = cell.anchors[plane]
            while v >= 0 and corner < stop:
                corners[corner], corner = numbers[v], corner + 1
                i = 0 if triples[v, 0] == plane else 1 if triples[v, 1] == plane else 2
                v = cell.holder[plane, triples[v, i - 1]]
                if v == anchor:
                    neighbours[side], offsets[side + 1] = cell.across[plane], corner
                    side, v = side + 1, -1
        side_offsets[seed + 1] = side
        if offsets[side] != stop:
            return -1
    return firsts[-1]
