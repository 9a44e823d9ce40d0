"""Merging neighbouring cells into simple polygons, the smallest cell first.

Each cell is a linked ring of corners. Two simple polygons have a simple union exactly if they
touch along one run of edges and nowhere else; merging them cuts that run out of both rings.
"""

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vemx.arrays import Bools, Floats, Ints, predecessors, rows_of, successors
from vemx.compilation import compiled
from vemx.mesh.check import MAX_VERTICES, without_unused_vertices
from vemx.mesh.data import MeshData, number_edges
from vemx.mesh.shapes import measure


class _Rings(NamedTuple):
    """The cells while they merge.

    Attributes:
        following, previous: Each corner's neighbours in its ring.
        twin: The corner across each corner's edge, or -1 where that edge must stay.
        cell: The cell of each corner.
        place: A number for each corner's position, which both sides of a crack share.
        tangent: The vector along each corner's edge.
        seen: For each place, the cell that is looking for a partner if it has a corner there,
            and else -1.
        first: One corner of each cell.
        size: The number of corners of each cell, or zero once it is absorbed.
        area, centroid: Of each cell.
    """

    following: Ints
    previous: Ints
    twin: Ints
    cell: Ints
    place: Ints
    tangent: Floats
    seen: Ints
    first: Ints
    size: Ints
    area: Floats
    centroid: Floats


def edge_lengths(data: MeshData) -> Floats:
    """The length of the edge that leaves each corner."""
    x, y = data.points.T
    ends, starts = data.ends, data.corners
    return np.sqrt((x[ends] - x[starts]) ** 2 + (y[ends] - y[starts]) ** 2)


def twins(data: MeshData) -> Ints:
    """The corner that leaves along the same edge in the neighbouring cell, or -1."""
    edges, count = number_edges(data)
    side = (data.corners > data.ends).astype(np.int64)
    pairs = np.full((count, 2), -1)
    pairs[edges, side] = np.arange(len(edges))
    return pairs[edges, 1 - side]


@compiled
def _cell_across(rings: _Rings, corner: int) -> int:
    return -1 if rings.twin[corner] < 0 else rings.cell[rings.twin[corner]]


@compiled
def _shared_run(rings: _Rings, start: int) -> tuple[int, int, float]:
    """The last corner, count and total length of the consecutive edges along one neighbour."""
    last, count, length, corner = start, 0, 0.0, start
    while _cell_across(rings, corner) == _cell_across(rings, start):
        length += np.hypot(rings.tangent[corner, 0], rings.tangent[corner, 1])
        last, count, corner = corner, count + 1, rings.following[corner]
    return last, count, length


@compiled
def _folds_back(rings: _Rings, before: int, after: int) -> bool:
    """Whether one edge runs back along the other, as at the tip of a crack."""
    a, b = rings.tangent[before], rings.tangent[after]
    return abs(a[0] * b[1] - a[1] * b[0]) < -1e-4 * (a[0] * b[0] + a[1] * b[1])


@compiled
def _union_is_simple(rings: _Rings, start: int, last: int, count: int) -> bool:
    cell, corner = rings.cell[start], rings.twin[start]
    other, shared = rings.cell[corner], 0
    for _ in range(rings.size[other]):
        shared += rings.seen[rings.place[corner]] == cell
        corner = rings.following[corner]
    return (
        shared == count + 1
        and rings.size[cell] + rings.size[other] - 2 * count <= MAX_VERTICES
        and not _folds_back(rings, rings.previous[start], rings.following[rings.twin[start]])
        and not _folds_back(rings, rings.previous[rings.twin[last]], rings.following[last])
    )


@compiled
def _mark_places(rings: _Rings, cell: int, mark: int) -> None:
    corner = rings.first[cell]
    for _ in range(rings.size[cell]):
        rings.seen[rings.place[corner]] = mark
        corner = rings.following[corner]


@compiled
def _best_run(rings: _Rings, cell: int) -> int:
    """The first corner of the run across which a cell merges best, or -1.

    The cost is the gain in polar moment (Ward's criterion) over the length of the run.
    """
    _mark_places(rings, cell, cell)
    best, least, corner = -1, np.inf, rings.first[cell]
    for _ in range(rings.size[cell]):
        other = _cell_across(rings, corner)
        if other >= 0 and other != _cell_across(rings, rings.previous[corner]):
            last, count, length = _shared_run(rings, corner)
            dx = rings.centroid[cell, 0] - rings.centroid[other, 0]
            dy = rings.centroid[cell, 1] - rings.centroid[other, 1]
            share = rings.area[other] / (rings.area[cell] + rings.area[other])
            cost = share * (dx * dx + dy * dy) / length
            if cost < least * (1 - 1e-9) and _union_is_simple(rings, corner, last, count):
                best, least = corner, cost
        corner = rings.following[corner]
    _mark_places(rings, cell, -1)
    return best


@compiled
def _absorb(rings: _Rings, start: int) -> int:
    """Give a cell to its neighbour across the run from ``start``, and return the neighbour."""
    cell, other = rings.cell[start], _cell_across(rings, start)
    last, count, _ = _shared_run(rings, start)
    corner = start
    for _ in range(rings.size[cell]):
        rings.cell[corner], corner = other, rings.following[corner]
    for ending, beginning in ((start, rings.twin[start]), (rings.twin[last], last)):
        before, after = rings.previous[ending], rings.following[beginning]
        rings.following[before], rings.previous[after] = after, before
        rings.first[other] = after
    rings.size[other] += rings.size[cell] - 2 * count
    rings.size[cell] = 0
    rings.area[other] += rings.area[cell]
    for axis in range(2):
        step = rings.centroid[cell, axis] - rings.centroid[other, axis]
        rings.centroid[other, axis] += step * rings.area[cell] / rings.area[other]
    return other


@compiled
def _merge_smallest_first(rings: _Rings, surplus: int) -> int:
    """Merge up to ``surplus`` times, passing over cells without a partner. Return how often."""
    heap = [(rings.area[cell], cell) for cell in range(len(rings.size)) if rings.size[cell] > 0]
    heapq.heapify(heap)
    done = 0
    while len(heap) > 0 and done < surplus:
        area, cell = heapq.heappop(heap)
        if rings.size[cell] == 0 or area != rings.area[cell]:
            continue
        start = _best_run(rings, cell)
        if start >= 0:
            other = _absorb(rings, start)
            heapq.heappush(heap, (rings.area[other], other))
            done += 1
    return done


@compiled
def _corners_in_ring_order(following: Ints, first: Ints, sizes: Ints) -> Ints:
    entries, count = np.empty(sizes.sum(), np.int64), 0
    for cell in range(len(first)):
        corner = first[cell]
        for _ in range(sizes[cell]):
            entries[count], corner, count = corner, following[corner], count + 1
    return entries


def merge_cells(data: MeshData, num_cells: int, fixed: Bools | None = None) -> MeshData:
    """Merge cells until ``num_cells`` are left, or no two neighbours have a simple union.

    Args:
        data: A whole, valid mesh.
        num_cells: How many cells are wanted.
        fixed: The corners whose edges must stay, marked on both sides.
    """
    if data.num_cells <= num_cells:
        return data
    shapes, twin = measure(data), twins(data)
    places = np.unique(data.points[:, 0] + 1j * data.points[:, 1], return_inverse=True)[1]
    rings = _Rings(
        following=successors(data.offsets),
        previous=predecessors(data.offsets),
        twin=twin if fixed is None else np.where(fixed, -1, twin),
        cell=rows_of(data.offsets),
        place=places[data.corners],
        tangent=data.points[data.ends] - data.points[data.corners],
        seen=np.full(len(data.points), -1),
        first=data.offsets[:-1].copy(),
        size=data.sizes,
        area=shapes.area,
        centroid=shapes.centroid,
    )
    surplus = data.num_cells - num_cells
    while done := _merge_smallest_first(rings, surplus):
        surplus -= done
    left = np.flatnonzero(rings.size)
    entries = _corners_in_ring_order(rings.following, rings.first[left], rings.size[left])
    merged = data.with_corners(entries, rings.size[left])
    tags = None if data.cell_tags is None else data.cell_tags[left]
    return without_unused_vertices(replace(merged, cell_tags=tags))
