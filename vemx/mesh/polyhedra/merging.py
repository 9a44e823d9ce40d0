"""Merging neighbouring polyhedra, the smallest cell first.

Two cells have a valid union if the faces between them form a disc, and they touch nowhere else.
"""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vemx.arrays import Bools, Floats, Ints, entries_of, offsets_of, rows_of
from vemx.compilation import compiled
from vemx.mesh.check import without_unused_vertices
from vemx.mesh.data import number_edges
from vemx.mesh.polyhedra.check import MAX_CORNERS, MAX_FACES
from vemx.mesh.polyhedra.data import PolyhedronData, as_faces, number_faces
from vemx.mesh.polyhedra.shapes import measure
from vemx.mesh.polyhedra.sides import measure_sides


class _Shells(NamedTuple):
    """The cells while they merge.

    Attributes:
        offsets: Where each side's corners start.
        items: (2, corners), a number for the place of each corner, which both sides of a crack
            share, and for the edge that leaves it. Places and edges have different numbers.
        twin: The side across each side, or -1 where the face must stay.
        cell: The cell of each side.
        area: Of each side.
        volume, centroid: Of each cell.
    """

    offsets: Ints
    items: Ints
    twin: Ints
    cell: Ints
    area: Floats
    volume: Floats
    centroid: Floats


def twins(data: PolyhedronData) -> Ints:
    """The side of the neighbouring cell that is the same face, or -1."""
    rings, is_kept = as_faces(data.sides)
    faces, count = number_faces(rings)
    pairs, which = np.full((count, 2), -1), is_kept.astype(np.int64)
    pairs[faces, which] = np.arange(len(faces))
    return pairs[faces, 1 - which]


def side_vectors(data: PolyhedronData) -> Floats:
    """(sides, 3): each side's outward normal times its area."""
    shapes = measure_sides(data)
    return shapes.normal * shapes.area[:, None]


@compiled
def _across(shells: _Shells, side: int) -> int:
    return -1 if shells.twin[side] < 0 else shells.cell[shells.twin[side]]


@compiled
def _union_is_valid(shells: _Shells, own: list[int], others: list[int], marks: Ints) -> bool:
    """Whether two cells, given by their sides, can merge. ``marks`` are zeros before and after."""
    offsets, items, other = shells.offsets, shells.items, shells.cell[others[0]]
    shared = euler = corners = 0
    # A place or an edge gets the mark 1 if it is the first cell's, and 2 if it is between both.
    for side in own:
        mark = 2 if _across(shells, side) == other else 1
        shared += mark == 2
        corners += (offsets[side + 1] - offsets[side]) * (1 if mark == 1 else -1)
        for i in range(offsets[side], offsets[side + 1]):
            for kind in range(2):
                if mark > marks[items[kind, i]]:
                    marks[items[kind, i]] = mark
                    euler += (mark == 2) * (1 - 2 * kind)
    # What lies between is a disc if V - E + F = 1, and if its rim passes no vertex twice and is in
    # one piece.
    is_valid, rim = euler + shared == 1, {-1: -1}
    for side in others:
        corners += offsets[side + 1] - offsets[side]
        for i in range(offsets[side], offsets[side + 1]):
            is_valid &= marks[items[0, i]] != 1 and marks[items[1, i]] != 1
            if marks[items[1, i]] == 2 and _across(shells, side) != shells.cell[own[0]]:
                is_valid &= items[0, i] not in rim
                rim[items[0, i]] = items[0, i + 1 if i + 1 < offsets[side + 1] else offsets[side]]
    place = max(rim.keys())
    while place in rim:
        place = rim.pop(place)
    for side in own:
        for i in range(offsets[side], offsets[side + 1]):
            marks[items[0, i]] = marks[items[1, i]] = 0
    is_small = len(own) + len(others) - 2 * shared <= MAX_FACES and corners <= MAX_CORNERS
    return is_valid and is_small and len(rim) == 1


@compiled
def _best_partner(shells: _Shells, sides: list[list[int]], cell: int, marks: Ints) -> int:
    """The neighbour with which a cell merges best, or -1.

    The cost is the gain in polar moment (Ward's criterion) over the area between them.
    """
    areas = {-1: 0.0}
    for side in sides[cell]:
        areas[_across(shells, side)] = areas.get(_across(shells, side), 0.0) + shells.area[side]
    best, least = -1, np.inf
    for other, area in areas.items():
        if other >= 0:
            cost = 0.0
            for axis in range(3):
                cost += (shells.centroid[cell, axis] - shells.centroid[other, axis]) ** 2
            cost *= shells.volume[other] / (shells.volume[cell] + shells.volume[other]) / area
            if cost < least * (1 - 1e-9) and _union_is_valid(
                shells, sides[cell], sides[other], marks
            ):
                best, least = other, cost
    return best


@compiled
def _absorb(shells: _Shells, sides: list[list[int]], cell: int, other: int) -> None:
    for side in sides[cell]:
        shells.cell[side] = other
    both, sides[cell] = sides[other] + sides[cell], sides[cell][:0]
    sides[other] = [side for side in both if _across(shells, side) != other]
    shells.volume[other] += shells.volume[cell]
    for axis in range(3):
        step = shells.centroid[cell, axis] - shells.centroid[other, axis]
        shells.centroid[other, axis] += step * shells.volume[cell] / shells.volume[other]


@compiled
def _merge_smallest_first(shells: _Shells, side_offsets: Ints, surplus: int) -> None:
    """Merge up to ``surplus`` times. Cells without a partner are tried again in the next round."""
    cells, marks = range(len(side_offsets) - 1), np.zeros(shells.items.max() + 1, np.int64)
    sides = [list(range(side_offsets[cell], side_offsets[cell + 1])) for cell in cells]
    before = surplus + 1
    while 0 < surplus < before:
        before, heap = surplus, [(shells.volume[cell], cell) for cell in cells]
        heapq.heapify(heap)
        while len(heap) > 0 and surplus > 0:
            volume, cell = heapq.heappop(heap)
            other = (
                _best_partner(shells, sides, cell, marks) if volume == shells.volume[cell] else -1
            )
            if other >= 0:
                _absorb(shells, sides, cell, other)
                heapq.heappush(heap, (shells.volume[other], other))
                surplus -= 1


def merge_cells(data: PolyhedronData, num_cells: int, fixed: Bools) -> PolyhedronData:
    """Merge cells until ``num_cells`` are left, or no two neighbours have a valid union.

    Args:
        data: A whole, valid mesh.
        num_cells: How many cells are wanted.
        fixed: The sides that must stay, marked in both their cells.
    """
    if data.num_cells <= num_cells:
        return data
    sides, shapes = data.sides, measure(data)
    places = np.unique(data.points, axis=0, return_inverse=True)[1].ravel()[sides.corners]
    edges = len(data.points) + number_edges(replace(sides, corners=places))[0]
    twin, cell = np.where(fixed, -1, twins(data)), rows_of(data.side_offsets)
    area, items = np.linalg.norm(side_vectors(data), axis=1), np.stack([places, edges])
    shells = _Shells(sides.offsets, items, twin, cell, area, shapes.volume, shapes.centroid)
    _merge_smallest_first(shells, data.side_offsets, data.num_cells - num_cells)
    kept = np.flatnonzero((twin < 0) | (cell != cell[twin]))
    kept = kept[np.argsort(cell[kept], kind="stable")]
    left, counts = np.unique_counts(cell[kept])
    merged = sides.with_corners(entries_of(sides.offsets, kept), sides.sizes[kept])
    merged.cell_tags = None if sides.cell_tags is None else sides.cell_tags[kept]
    tags = None if data.cell_tags is None else data.cell_tags[left]
    return PolyhedronData(without_unused_vertices(merged), offsets_of(counts), tags)
