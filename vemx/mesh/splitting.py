"""Splitting polygons. Their neighbours gain hanging nodes.

A tip is a vertex at which a cell's boundary turns. A side runs from one tip to the next, past any
hanging nodes. Tips are read from the geometry, so a mesh that was saved and loaded is refined like
the original. A cell's children depend only on it and on its neighbours, to the last bit, so each
rank can split its own cells.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vemx.arrays import (
    EPS,
    Bools,
    Floats,
    Ints,
    cross,
    entries_of,
    offsets_of,
    predecessors,
    ranges,
    rows_of,
    successors,
)
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.merging import twins
from vemx.mesh.midpoints import (
    consecutive_corners,
    find_midpoints,
    sides_of,
    with_midpoints,
    with_vertices,
)
from vemx.mesh.shapes import measure
from vemx.mesh.subtriangulation import constrained_triangles

#: In radians: a side that turns less at a vertex is straight there.
STRAIGHT = 1e-4
#: In radians: a side may bend this much, since a child at so blunt a tip would be a sliver.
BENT = 0.05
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


def forcing_pairs(data: MeshData, plan: SplitPlan) -> tuple[Ints, Ints]:
    """The numbers of cells, and of neighbours to which their split adds a second hanging node."""
    cells, (offsets, corners) = rows_of(data.offsets), sides_of(data, plan.tips)
    has_hanging_node = np.empty(len(corners), dtype=bool)
    has_hanging_node[corners] = np.diff(offsets)[rows_of(offsets)] > 1
    midpoints = find_midpoints(data, plan.tips)
    split = midpoints.corners[midpoints.along > 0]
    twin = twins(data)[split]
    forcing = (twin >= 0) & has_hanging_node[twin]
    numbers = data.cell_numbers()[cells]
    return numbers[split[forcing]], numbers[twin[forcing]]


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
    parents, sizes, entries = parents[order], sizes[order], np.concatenate([own, entries])
    entries, follows = entries[places], np.concatenate([np.ones(len(own), bool), follows])[places]
    result = data.with_corners(entries, sizes)
    if result.edge_tags is not None:
        result.edge_tags[~follows] = UNTAGGED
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
    entries = consecutive_corners(data.offsets, owners, tips[starts], counts)
    sizes = counts.reshape(-1, 3).sum(axis=1)
    result, parents, entries = _replace_by_children(
        data, owners[::3], sizes, entries, is_side.repeat(counts)
    )
    return result, plan.tips[entries], parents


def _children_at_tips(data: MeshData, middles: Ints, red: Bools) -> tuple[Ints, Ints, Ints, Bools]:
    """The arguments of `_replace_by_children`: one child at each tip, and a middle one if red."""
    cells = rows_of(data.offsets)[middles]
    starts = middles[predecessors(offsets_of(np.unique_counts(cells).counts))]
    edges = (middles - starts) % data.sizes[cells]
    # A child's rim runs from midpoint to midpoint. One more corner holds the place of the centre.
    sizes = edges + 1 + ~red[cells]
    follows = ranges(-edges, sizes) < 0
    rims, inner = consecutive_corners(data.offsets, cells, starts, sizes), middles[red[cells]]
    return (
        np.concatenate([cells, cells[red[cells]][::3]]),
        np.concatenate([sizes, np.full(len(inner) // 3, 3)]),
        np.concatenate([rims, inner]),
        np.concatenate([follows, np.zeros(len(inner), dtype=bool)]),
    )


def _split_at_tips(data: MeshData, tips: Bools, red: Bools, centres: Floats) -> MeshData:
    """Split the cells that have tips."""
    has_tips = np.logical_or.reduceat(tips, data.offsets[:-1])
    data, middles = with_midpoints(data, find_midpoints(data, tips))
    result, parents = _replace_by_children(data, *_children_at_tips(data, middles, red))[:2]
    centred = np.flatnonzero(has_tips & ~red)
    children = np.flatnonzero(np.isin(parents, centred))
    numbers = len(data.points) + np.searchsorted(centred, parents[children])
    result.corners[result.offsets[children + 1] - 1] = numbers
    centred_data = with_vertices(data, centres[centred], centred, slice(None), kind=2)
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
