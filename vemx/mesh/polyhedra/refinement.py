"""Splitting polyhedra: each is cut in two by a plane, and so are its halves and its quarters.

So faces stay planar, and convex cells have convex children. Cells are cut one after the other, and
each sees the vertices that its neighbours have put on it. A cut only records which edges and faces
it has halved, and the other cells around them find their pieces when they are next read.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from vemx.arrays import EPS, Bools, Floats, Ints, entries_of, offsets_of, rows_of
from vemx.compilation import compiled
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.polyhedra.data import PolyhedronData, as_faces, number_faces
from vemx.mesh.polyhedra.merging import side_vectors, twins
from vemx.mesh.polyhedra.planes import ACROSS, ANY, UPRIGHT, best_heights, prism_axis
from vemx.mesh.polyhedra.sections import Solid, outline
from vemx.mesh.polyhedra.vectors import Vector, dot, plus
from vemx.mesh.shapes import Shapes
from vemx.polynomials.cells import unpacked

#: A flatter cell is stretched to this aspect ratio while its planes are chosen. Below 2, a brick is
#: halved along each axis. Above 1, cells that happen to be long have rounder children.
_ASPECT = 1.7
#: With ``balance``, a cell is split with a neighbour if its diameter is so many times as large.
_GRADING = 1.9
#: A cell is flat if it is so many times as wide as it is thick.
_FLAT = 5.0


class _Plan(NamedTuple):
    """The chosen cells, in the order in which they are cut.

    Attributes:
        cells: Their numbers.
        scalings: (cells, 3, 3), the maps to the coordinates of `Solid`.
        noises: The rounding errors in those coordinates.
        thin: (cells, 3), the direction across a flat cell, or zero.
        is_marked: Whether the user chose it. Only then is a flat prism made thinner.
    """

    cells: Ints
    scalings: Floats
    noises: Floats
    thin: Floats
    is_marked: Bools


class _Record(NamedTuple):
    """The mesh while it is cut. The side 2f is the face f, and the side 2f + 1 is f turned over.

    Attributes:
        points: The vertices.
        offsets, corners: The ring of each face when it was made.
        tags: Of each face.
        halves: The side s of a face that has been cut, which is now s and s + 2, or else -1.
        middles: The vertex that has been put on an edge, by `_edge_key`.
    """

    points: list[Vector]
    offsets: list[int]
    corners: list[int]
    tags: list[int]
    halves: list[int]
    middles: dict[int, int]


@compiled
def _edge_key(a: int, b: int) -> int:
    """A number for each pair of vertices. Its low bits, which are the hash, depend on both."""
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@compiled
def _add_face(record: _Record, ring: list[int], tag: int) -> int:
    """Return the side that runs as the ring does."""
    for vertex in ring:
        record.corners.append(vertex)
    record.offsets.append(len(record.corners))
    record.tags.append(tag)
    record.halves.append(-1)
    return 2 * len(record.tags) - 2


@compiled
def _read(
    record: _Record, given: list[int], sides: list[int], ends: list[int], corners: list[int]
) -> None:
    """Append the present pieces of some sides, where their corners end, and those corners."""
    waiting, ahead = given[::-1], [0][:0]
    while len(waiting):
        side = waiting.pop()
        face, is_turned = side // 2, side % 2
        if record.halves[face] >= 0:
            waiting.append(record.halves[face] ^ is_turned)
            waiting.append(waiting[-1] + 2)
            continue
        start, size = record.offsets[face], record.offsets[face + 1] - record.offsets[face]
        vertex = record.corners[start]
        for i in range(1, size + 1):
            ahead.append(record.corners[start + (size - i if is_turned else i % size)])
            while len(ahead):
                if _edge_key(vertex, ahead[-1]) in record.middles:
                    ahead.append(record.middles[_edge_key(vertex, ahead[-1])])
                else:
                    corners.append(vertex)
                    vertex = ahead.pop()
        sides.append(side)
        ends.append(len(corners))


@compiled
def _solid(
    record: _Record, given: list[int], scaling: Floats, noise: float
) -> tuple[Solid, Floats]:
    """A cell as it now is, and its vertices (3, vertices) as seen from the first."""
    sides, offsets, corners, vertices = [0][:0], [0], [0][:0], [0][:0]
    _read(record, given, sides, offsets, corners)
    slots = {-1: -1}
    for i, vertex in enumerate(corners):
        if vertex not in slots:
            slots[vertex] = len(vertices)
            vertices.append(vertex)
        corners[i] = slots[vertex]
    points, x = np.zeros((3, len(vertices))), np.zeros((3, len(vertices)))
    for v, vertex in enumerate(vertices):
        for j in range(3):
            points[j, v] = record.points[vertex][j] - record.points[vertices[0]][j]
            for i in range(3):
                x[i, v] += scaling[i, j] * points[j, v]
    rings = np.array(offsets), np.array(corners)
    return Solid(x, rings[0], rings[1], np.array(vertices), np.array(sides), noise), points


@compiled
def _cut_face(record: _Record, solid: Solid, heights: Floats) -> int:
    """Add the new face with its new vertices, and return the side that faces upwards."""
    ring = [0][:0]
    for a, b in outline(solid, heights):
        upper, lower = solid.vertices[a], solid.vertices[b]
        ring.append(upper if a == b else len(record.points))
        if a != b:
            p, q = record.points[upper], record.points[lower]
            t = heights[a] / (heights[a] - heights[b])
            record.middles[_edge_key(upper, lower)] = len(record.points)
            record.points.append(plus(p, t, plus(q, -1.0, p)))
    return _add_face(record, ring, UNTAGGED)


@compiled
def _halve(record: _Record, solid: Solid, heights: Floats) -> tuple[list[int], list[int]]:
    """The sides of the cells below and above a plane."""
    cut = _cut_face(record, solid, heights)
    below, above = [cut], [cut + 1]
    for i, side in enumerate(solid.sides):
        lower, upper, b = [0][:0], [0][:0], solid.corners[solid.offsets[i + 1] - 1]
        least = most = 0.0
        for corner in range(solid.offsets[i], solid.offsets[i + 1]):
            a, b = b, solid.corners[corner]
            least, most = min(least, heights[b]), max(most, heights[b])
            if heights[a] * heights[b] < 0:
                lower.append(record.middles[_edge_key(solid.vertices[a], solid.vertices[b])])
                upper.append(lower[-1])
            if heights[b] <= 0:
                lower.append(solid.vertices[b])
            if heights[b] >= 0:
                upper.append(solid.vertices[b])
        if least < 0 < most:
            below.append(_add_face(record, lower, record.tags[side // 2]))
            above.append(_add_face(record, upper, record.tags[side // 2]))
            record.halves[side // 2] = below[-1] + side % 2
        else:
            (below if least < 0 else above).append(side)
    return below, above


@compiled
def _children(record: _Record, sides: list[int], plan: _Plan, turn: int) -> list[list[int]]:
    scaling, noise, parts = plan.scalings[turn], plan.noises[turn], [sides]
    solid, points = _solid(record, sides, scaling, noise)
    axis = prism_axis(solid, points, (plan.thin[turn, 0], plan.thin[turn, 1], plan.thin[turn, 2]))
    rules = (UPRIGHT, UPRIGHT, ACROSS) if dot(axis, axis) > 0 else (ANY, ANY, ANY)
    for rule in rules:
        if rule == ACROSS and not plan.is_marked[turn]:
            break
        wholes, parts = parts, parts[:0]
        for whole in wholes:
            solid, points = _solid(record, whole, scaling, noise)
            heights = best_heights(solid, points, axis, rule)
            if heights.any():
                below, above = _halve(record, solid, heights)
                parts.append(below)
                parts.append(above)
            else:
                parts.append(whole)
    return parts


@compiled
def _split(
    faces: tuple[Floats, Ints, Ints, Ints],
    side_offsets: Ints,
    sides: Ints,
    plan: _Plan,
) -> tuple[Floats, Ints, Ints, Ints, Ints, Ints]:
    """Return the points, offsets, corners and tags of the sides, their offsets, and the parents."""
    x, tags = faces[0], list(faces[3])
    points = [(x[v, 0], x[v, 1], x[v, 2]) for v in range(len(x))]
    record = _Record(points, list(faces[1]), list(faces[2]), tags, [-1] * len(tags), {-1: -1})
    cells = range(len(side_offsets) - 1)
    children = [[list(sides[side_offsets[cell] : side_offsets[cell + 1]])] for cell in cells]
    for turn, cell in enumerate(plan.cells):
        children[cell] = _children(record, children[cell][0], plan, turn)
    pieces, starts, offsets, corners, parents = [0][:0], [0], [0], [0][:0], [0][:0]
    for cell in cells:
        for child in children[cell]:
            _read(record, child, pieces, offsets, corners)
            starts.append(len(pieces))
            parents.append(cell)
    rings, side_tags = (np.array(offsets), np.array(corners)), [tags[side // 2] for side in pieces]
    return np.array(points), *rings, np.array(side_tags), np.array(starts), np.array(parents)


def _principal_axes(frames: Floats) -> tuple[Floats, Floats, Floats]:
    """Cells' inverse widths and their directions, the thinnest first, and `_Plan.thin`."""
    _, inverse_widths, axes = np.linalg.svd(unpacked(frames.T).transpose(2, 0, 1))
    is_flat = inverse_widths[:, 0] > _FLAT * inverse_widths[:, 1]
    return inverse_widths, axes, axes[:, 0] * is_flat[:, None]


def _stacking(data: PolyhedronData, shapes: Shapes) -> csr_array:
    """The graph that joins flat cells which lie on top of each other."""
    thin, shape = _principal_axes(shapes.frame)[2], (data.num_cells, data.num_cells)
    if not thin.any():
        return csr_array(shape)
    cells, twin, normals = rows_of(data.side_offsets), twins(data), side_vectors(data)
    is_level = np.abs((normals * thin[cells]).sum(axis=1)) > np.linalg.norm(normals, axis=1) / 2
    between = np.flatnonzero(is_level & is_level[twin] & (twin >= 0))
    return csr_array((np.ones(len(between)), (cells[between], cells[twin[between]])), shape)


def balanced(data: PolyhedronData, shapes: Shapes, chosen: Bools) -> Bools:
    """Also choose each cell that touches a chosen one of about half its diameter, or less.

    Flat cells are chosen by whole stacks, so that their floors and ceilings stay alike.
    """
    stacks = connected_components(_stacking(data, shapes))[1]
    while True:
        chosen = np.isin(stacks, stacks[chosen])
        least, cells = np.full(len(data.points), np.inf), np.flatnonzero(chosen)
        vertices = data.corners[entries_of(data.offsets, cells)]
        np.minimum.at(least, vertices, shapes.diameter[cells].repeat(data.sizes[cells]))
        nearby = np.minimum.reduceat(least[data.corners], data.offsets[:-1])
        forced = ~chosen & (shapes.diameter > _GRADING * nearby)
        if not forced.any():
            return chosen
        chosen = chosen | forced


def _plan(data: PolyhedronData, shapes: Shapes, chosen: Bools, is_marked: Bools) -> _Plan:
    cells = np.flatnonzero(chosen)
    # In this order a flat cell follows one that it lies on, and can continue that one's cuts.
    if (graph := _stacking(data, shapes)[cells][:, cells]).nnz:
        cells = cells[reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]]
    inverse_widths, axes, thin = _principal_axes(shapes.frame[cells])
    factors = np.maximum(inverse_widths / _ASPECT, inverse_widths[:, 2:])
    scalings = axes.transpose(0, 2, 1) @ (factors[:, :, None] * axes)
    far = np.abs(shapes.box[cells]).reshape(-1, 2, 3).max(axis=1)
    noises = 1e-9 + 8 * EPS * (np.abs(scalings) * far[:, None]).sum(axis=(1, 2))
    return _Plan(cells, scalings, noises, thin, is_marked[cells])


def split(data: PolyhedronData, shapes: Shapes, chosen: Bools, is_marked: Bools) -> PolyhedronData:
    """The mesh with up to eight children for each chosen cell, and the parents in ``cell_ids``."""
    rings, is_kept = as_faces(data.sides)
    faces, count = number_faces(rings)
    sides, given = np.empty(count, dtype=np.int64), data.sides.cell_tags
    sides[faces] = np.arange(len(faces))
    once = (
        data.points,
        offsets_of(rings.sizes[sides]),
        rings.corners[entries_of(rings.offsets, sides)],
        np.full(count, UNTAGGED) if given is None else given[sides],
    )
    points, offsets, corners, tags, side_offsets, parents = _split(
        once, data.side_offsets, 2 * faces + ~is_kept, _plan(data, shapes, chosen, is_marked)
    )
    return PolyhedronData(
        MeshData(points, offsets, corners, None if given is None else tags, groups=data.groups),
        side_offsets,
        None if data.cell_tags is None else data.cell_tags[parents],
        parents,
    )
