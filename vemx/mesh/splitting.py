"""Splitting polygons. Their neighbours gain hanging nodes.

A tip is a vertex at which a cell's boundary turns. A side runs from one tip to the next, past any
hanging nodes. Tips are read from the geometry, so a mesh that was saved and loaded is refined like
the original. A cell's children depend only on it and on its neighbours, to the last bit, so each
rank can split its own cells.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vemx.arrays import (
    EPS,
    Bools,
    Floats,
    Ints,
    cross,
    entries_of,
    offsets_of,
    places_among_equals,
    predecessors,
    ranges,
    rows_of,
    successors,
)
from vemx.mesh import seams
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.merging import edge_lengths, twins
from vemx.mesh.shapes import measure
from vemx.mesh.subtriangulation import constrained_triangles

#: In radians: a side that turns less at a vertex is straight there.
STRAIGHT = 1e-4
#: In radians: a side may bend this much, since a child at so blunt a tip would be a sliver.
BENT = 0.05
#: In side lengths: a vertex this close to the midpoint is used in its place.
NEAR_MIDPOINT = 0.1
#: In area / diameter: the clearance that a non-convex cell's centroid needs to be its centre.
CLEARANCE = 0.15


class SplitPlan(NamedTuple):
    """How each cell would be split.

    Attributes:
        tips: For each corner, whether a side starts there.
        red: For each cell, whether it is cut into four like a triangle.
        needs_triangles: For each cell, whether it must be triangulated first.
    """

    tips: Bools
    red: Bools
    needs_triangles: Bools


class _Midpoints(NamedTuple):
    """Where sides are split, in the order of their tips.

    Attributes:
        corners: The corner whose edge holds the point.
        along: How far along that edge it lies; 0 at the corner's own vertex.
        reach: How far it may move, in lengths of that edge.
    """

    corners: Ints
    along: Floats
    reach: Floats


def plan_splits(data: MeshData, red_triangles: bool) -> SplitPlan:
    """Find the tips of all cells, and the way in which each is split."""
    shapes, cells = measure(data), rows_of(data.offsets)
    points = data.points[data.corners]
    after = data.points[data.ends] - points
    before = after[predecessors(data.offsets)]
    lengths = np.hypot(*before.T), np.hypot(*after.T)
    thickness = shapes.area / shapes.diameter
    # This is each vertex's distance from the line through its two neighbours. The rounding error
    # is subtracted, since in tiny cells it would make a straight side look bent.
    bulge = np.abs(cross(before, after)) / (lengths[0] + lengths[1])
    bulge -= 16 * EPS * np.abs(shapes.box).max(axis=1)[cells]
    turn = bulge / np.minimum(np.minimum(*lengths), thickness[cells])
    turn[(before * after).sum(axis=1) <= 0] = np.inf

    def count(tips: Bools) -> Ints:
        return np.bincount(cells[tips], minlength=data.num_cells)

    tips = turn > STRAIGHT
    tips |= (count(tips) < 3)[cells]
    triangle = count(tips) == 3
    needs_triangles = ~triangle & ~shapes.convex & (shapes.clearance < CLEARANCE * thickness)
    # A non-convex quadrilateral is triangulated, since its child at the reflex tip would be
    # another one, and thinner at every level.
    reflex = (turn > BENT) & (cross(before, after) < 0)
    needs_triangles |= (count(turn > BENT) == 4) & (count(reflex) > 0)
    may_bend = ~needs_triangles & (count(turn > BENT) >= 3)
    return SplitPlan(
        np.where(may_bend[cells], turn > BENT, tips), triangle & red_triangles, needs_triangles
    )


def _consecutive_corners(offsets: Ints, cells: Ints, starts: Ints, counts: Ints) -> Ints:
    """The concatenation of ``counts`` corners in a row from ``starts``, around their cells."""
    first, sizes = offsets[cells], offsets[cells + 1] - offsets[cells]
    return first.repeat(counts) + ranges(starts - first, counts) % sizes.repeat(counts)


def _sides(data: MeshData, tips: Bools) -> tuple[Ints, Ints]:
    """The offsets and the corners of the sides, as a ragged array."""
    starts = np.flatnonzero(tips)
    cells = rows_of(data.offsets)[starts]
    ends = starts[successors(offsets_of(np.unique_counts(cells).counts))]
    counts = (ends - starts) % data.sizes[cells]
    return offsets_of(counts), _consecutive_corners(data.offsets, cells, starts, counts)


def _midpoints(data: MeshData, tips: Bools) -> _Midpoints:
    offsets, corners = _sides(data, tips)
    sides = rows_of(offsets)
    shares = edge_lengths(data)[corners]
    shares /= np.add.reduceat(shares, offsets[:-1])[sides]
    # How far the midpoint lies beyond each vertex. The shares of each side add up to one.
    # They are added as integers, whose overflow cancels, so that no other side's round-off enters.
    steps = np.rint(shares * 2.0**60).astype(np.int64)
    passed = np.cumsum(steps) - steps
    ahead = 0.5 - (passed - passed[offsets[sides]]) / 2.0**60
    holder = offsets[:-1] + np.add.reduceat(ahead >= 0, offsets[:-1], dtype=np.int64) - 1
    back, forth = ahead[holder], shares[holder] - ahead[holder]
    reused = np.minimum(back, forth) < NEAR_MIDPOINT
    return _Midpoints(
        corners[holder + (reused & (forth < back))],
        np.where(reused, 0.0, back / shares[holder]),
        NEAR_MIDPOINT / shares[holder],
    )


def forcing_pairs(data: MeshData, plan: SplitPlan) -> tuple[Ints, Ints]:
    """The numbers of cells, and of neighbours to which their split adds a second hanging node."""
    cells, (offsets, corners) = rows_of(data.offsets), _sides(data, plan.tips)
    has_hanging_node = np.empty(len(corners), dtype=bool)
    has_hanging_node[corners] = np.diff(offsets)[rows_of(offsets)] > 1
    midpoints = _midpoints(data, plan.tips)
    split = midpoints.corners[midpoints.along > 0]
    twin = twins(data)[split]
    forcing = (twin >= 0) & has_hanging_node[twin]
    numbers = data.cell_numbers()[cells]
    return numbers[split[forcing]], numbers[twin[forcing]]


def _with_vertices(data: MeshData, points: Floats, cells: Ints, wanted: Any, kind: int) -> MeshData:
    """Add points, which are the ``wanted`` ones among some that lie in ``cells``, in rising order.

    A new id is made of the kind of the point, its cell's parent, and its place among that parent's
    points. So every rank gives it the same id, and ids rise in the order of a serial run.
    """
    parents = data.cell_numbers()[cells]
    ids = (kind << 56) + (parents << 16) + places_among_equals(parents)
    return replace(
        data,
        points=np.concatenate([data.points, points]),
        vertex_ids=np.concatenate([data.vertex_numbers(), ids[wanted]]),
    )


def _replace_by_children(
    data: MeshData, parents: Ints, sizes: Ints, entries: Ints, follows: Bools
) -> tuple[MeshData, Ints, Ints]:
    """Replace cells by their children, in place.

    Args:
        data: The mesh, in which ``cell_ids`` are the parents so far.
        parents: The cell of each child.
        sizes: The number of corners of each child.
        entries: The corner of the parent at each corner of a child.
        follows: Whether the child's edge there is the parent's.

    Returns:
        The new mesh, and the old cell and the old corner of each new one.
    """
    kept = np.setdiff1d(np.arange(data.num_cells), parents)
    own = entries_of(data.offsets, kept)
    parents, sizes = np.concatenate([kept, parents]), np.concatenate([data.sizes[kept], sizes])
    order = np.argsort(parents, kind="stable")
    places = entries_of(offsets_of(sizes), order)
    parents, entries = parents[order], np.concatenate([own, entries])[places]
    result = data.with_corners(entries, sizes[order])
    if result.edge_tags is not None:
        result.edge_tags[~np.concatenate([np.ones(len(own), bool), follows])[places]] = UNTAGGED
    result.cell_tags = None if data.cell_tags is None else data.cell_tags[parents]
    result.cell_ids = data.cell_numbers()[parents]
    return result, parents, entries


def _triangulated(
    data: MeshData, plan: SplitPlan, needs_triangles: Bools
) -> tuple[MeshData, Bools, Ints]:
    """Cut cells into triangles between their tips, which keep the hanging nodes on their sides.

    Returns:
        The new mesh, its tips, and the old cell of each new one.
    """
    cells = rows_of(data.offsets)
    tips = np.flatnonzero(plan.tips & needs_triangles[cells])
    sizes = np.unique_counts(cells[tips]).counts
    outlines = MeshData(data.points, offsets_of(sizes), data.corners[tips])
    outlines.cell_ids = data.cell_numbers()[needs_triangles]
    shapes = measure(outlines)
    triangles = constrained_triangles(
        outlines, shapes.diameter, shapes.shortest < 1e-4 * shapes.diameter
    )
    starts, ends = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    is_side = successors(outlines.offsets)[starts] == ends
    owners = cells[tips[starts]]
    counts = np.where(is_side, (tips[ends] - tips[starts]) % data.sizes[owners], 1)
    entries = _consecutive_corners(data.offsets, owners, tips[starts], counts)
    sizes = counts.reshape(-1, 3).sum(axis=1)
    result, parents, entries = _replace_by_children(
        data, owners[::3], sizes, entries, is_side.repeat(counts)
    )
    return result, plan.tips[entries], parents


def _with_midpoints(data: MeshData, midpoints: _Midpoints) -> tuple[MeshData, Ints]:
    """Insert the midpoints on both sides of their edges, and return the corner of each."""
    fresh = np.flatnonzero(midpoints.along > 0)
    corners, along, reach = (values[fresh] for values in midpoints)
    twin = twins(data)[corners]
    midpoint_of_corner = np.full(len(data.corners) + 1, -1)
    midpoint_of_corner[corners] = np.arange(len(corners))
    other = midpoint_of_corner[twin]
    # Where both cells split an edge at about one point, both use that of the earlier cell.
    agree = (other >= 0) & (np.abs(along + along[other] - 1) < np.minimum(reach, reach[other]))
    follows = agree & (twin < corners)
    vertices = len(data.points) + np.cumsum(~follows) - 1
    vertices[follows] = vertices[other[follows]]

    corners, along, twin, new = (values[~follows] for values in (corners, along, twin, vertices))
    start, end = data.points[data.corners[corners]], data.points[data.ends[corners]]
    points, cells = start + along[:, None] * (end - start), rows_of(data.offsets)[midpoints.corners]
    result = seams.inserted(
        _with_vertices(data, points, cells, fresh[~follows], kind=1),
        np.concatenate([corners, twin[twin >= 0]]),
        np.concatenate([new, new[twin >= 0]]),
        np.concatenate([along, 1 - along[twin >= 0]]),
    )
    # Each point is its corner's old vertex, or one of the two that may now follow it.
    wanted = data.corners[midpoints.corners]
    wanted[fresh] = vertices
    found = np.flatnonzero(result.corners < len(data.points))[midpoints.corners]
    for _ in range(2):
        found += result.corners[found] != wanted
    return result, found


def _split_at_tips(data: MeshData, tips: Bools, red: Bools, centres: Floats) -> MeshData:
    """Split the cells that have tips: one child at each tip, and a middle one if red."""
    data, middles = _with_midpoints(data, _midpoints(data, tips))
    cells = rows_of(data.offsets)[middles]
    starts = middles[predecessors(offsets_of(np.unique_counts(cells).counts))]
    edges = (middles - starts) % data.sizes[cells]
    # A child's rim runs from midpoint to midpoint. One more corner holds the place of the centre.
    sizes = edges + 1 + ~red[cells]
    rims = _consecutive_corners(data.offsets, cells, starts, sizes)
    follows = ranges(np.zeros_like(sizes), sizes) < edges.repeat(sizes)
    inner = middles[red[cells]]
    result, parents, _ = _replace_by_children(
        data,
        np.concatenate([cells, cells[red[cells]][::3]]),
        np.concatenate([sizes, np.full(len(inner) // 3, 3)]),
        np.concatenate([rims, inner]),
        np.concatenate([follows, np.zeros(len(inner), dtype=bool)]),
    )
    centred = np.unique(cells[~red[cells]])
    children = np.flatnonzero(np.isin(parents, centred))
    numbers = len(data.points) + np.searchsorted(centred, parents[children])
    result.corners[result.offsets[children + 1] - 1] = numbers
    centred_data = _with_vertices(data, centres[centred], centred, slice(None), kind=2)
    return replace(result, points=centred_data.points, vertex_ids=centred_data.vertex_ids)


def split(data: MeshData, plan: SplitPlan, chosen: Bools, red_triangles: bool) -> MeshData:
    """The mesh with the chosen cells split, and each cell's parent in ``cell_ids``.

    The cells must come in the order of their numbers. The new vertices' ids have gaps.
    """
    tips, red = plan.tips, plan.red
    if (plan.needs_triangles & chosen).any():
        data, tips, parents = _triangulated(data, plan, plan.needs_triangles & chosen)
        chosen, red = chosen[parents], (red | (plan.needs_triangles & red_triangles))[parents]
    return _split_at_tips(data, tips & chosen.repeat(data.sizes), red, measure(data).centroid)
