"""Mending the dents that merging and the features' corners leave in cells."""

from dataclasses import replace

import numpy as np
import shapely

from vemx.arrays import Floats, Ints, best_of_each, cross, predecessors, ranges, rows_of
from vemx.mesh.check import without_unused_vertices
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.diagram import vertices_of
from vemx.mesh.shapes import Shapes, measure

#: A non-convex cell that is less plump than this is split.
_DENTED = 0.05
#: From a dent, the diagonals to this many vertices are tried.
_DIAGONALS = 12
_MOST_ROUNDS = 6


def plumpness(shapes: Shapes) -> Floats:
    """The radius of the disc about the centroid that sees the whole cell, over its diameter."""
    return shapes.clearance / shapes.diameter.clip(1e-300)


def straightened(data: MeshData) -> MeshData:
    """Drop the vertices that only two cells have, unless they lie on a feature or are needed."""
    loose = np.bincount(data.corners, minlength=len(data.points)) == 2
    on_feature = np.asarray(data.edge_tags) != UNTAGGED
    loose[data.corners[on_feature]] = loose[data.ends[on_feature]] = False
    cells, wanted = rows_of(data.offsets), plumpness(measure(data)).clip(0.01, 0.15)
    while True:
        kept = np.flatnonzero(~loose[data.corners])
        sizes = np.bincount(cells[kept], minlength=data.num_cells)
        result, spoilt = data.with_corners(kept, sizes), sizes < 3
        if not spoilt.any():
            shapes = measure(result)
            spoilt = (sizes < data.sizes) & ((plumpness(shapes) < wanted) | (shapes.area <= 0))
        if not spoilt.any():
            return without_unused_vertices(result)
        loose &= ~vertices_of(data, spoilt)


def _halves(data: MeshData, cells: Ints, first: Ints, steps: Ints) -> MeshData:
    """For each cell, the two polygons beside the diagonal that skips ``steps`` edges.

    The diagonal starts at the cell's corner number ``first``.
    """
    sizes = np.column_stack([steps + 1, data.sizes[cells] - steps + 1]).ravel()
    turns = ranges(np.column_stack([first, first + steps]).ravel(), sizes)
    whole = cells.repeat(2).repeat(sizes)
    halves = data.with_corners(data.offsets[whole] + turns % data.sizes[whole], sizes)
    np.asarray(halves.edge_tags)[halves.offsets[1:] - 1] = UNTAGGED
    tags = None if data.cell_tags is None else data.cell_tags[cells.repeat(2)]
    return replace(halves, cell_tags=tags)


def _best_diagonals(data: MeshData, cells: Ints) -> tuple[Ints, Ints, Ints]:
    """Those cells that a diagonal from their deepest dent improves, with the best diagonal."""
    shapes, owner = measure(data), rows_of(data.offsets)
    leaving = data.points[data.ends] - data.points[data.corners]
    reflex = cross(leaving[predecessors(data.offsets)], leaving) < 0
    distances = np.hypot(*(data.points[data.corners] - shapes.centroid[owner]).T)
    dents = best_of_each(owner, ~reflex, distances) - data.offsets[:-1]

    tried = cells.repeat(_DIAGONALS)
    fractions = np.tile(np.linspace(0, 1, _DIAGONALS), len(cells))
    steps = 2 + np.round(fractions * (data.sizes[tried] - 4)).astype(np.int64)
    halves = _halves(data, tried, dents[tried], steps)
    rings = shapely.linearrings(halves.points[halves.corners], indices=rows_of(halves.offsets))
    parts = measure(halves)
    valid = shapely.is_simple(rings) & (parts.area > 0.01 * parts.diameter**2)
    scores = np.where(valid, plumpness(parts), -np.inf).reshape(-1, 2).min(axis=1)
    best = best_of_each(tried, -scores)
    best = best[scores[best] > plumpness(shapes)[tried[best]]]
    return tried[best], dents[tried[best]], steps[best]


def split_at_dents(data: MeshData, most: int) -> MeshData:
    """Split the worst non-convex cells along diagonals, while there are at most ``most`` cells."""
    for _ in range(_MOST_ROUNDS):
        shapes = measure(data)
        dented = np.flatnonzero(~shapes.convex & (plumpness(shapes) < _DENTED) & (data.sizes > 3))
        if len(dented) == 0 or data.num_cells >= most:
            break
        cells, first, steps = _best_diagonals(data, dented)
        worst = np.argsort(plumpness(shapes)[cells], kind="stable")[: most - data.num_cells]
        if len(worst) == 0:
            break
        halves = _halves(data, cells[worst], first[worst], steps[worst])
        others = data.take(np.setdiff1d(np.arange(data.num_cells), cells[worst]))
        data = replace(others.join(halves), cell_ids=None, vertex_ids=None)
    return data
