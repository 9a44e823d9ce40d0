"""Voronoi diagrams in the plane, and the collapse of their short edges."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vemx.arrays import Bools, Floats, Ints, rows_of, sum_by
from vemx.mesh import seams
from vemx.mesh.contacts import first_disjoint
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.delaunay import Triangulation, voronoi_rings
from vemx.mesh.domain import SAME_POINT
from vemx.mesh.merging import edge_lengths, twins
from vemx.mesh.shapes import Shapes, measure


def merge_vertices(data: MeshData, first: Ints, second: Ints) -> MeshData:
    """Identify pairs of vertices, and drop the edges between them. Cells may be left empty."""
    if len(first) == 0:
        return data
    data = seams.merged(data, first, second)
    kept = np.flatnonzero(data.corners != data.ends)
    sizes = np.bincount(rows_of(data.offsets)[kept], minlength=data.num_cells)
    return data.with_corners(kept, sizes)


def voronoi_cells(seeds: Triangulation) -> MeshData:
    """The Voronoi cells of triangulated seeds, not yet clipped."""
    data = MeshData(*voronoi_rings(seeds))
    vanishing = edge_lengths(data) < SAME_POINT
    return merge_vertices(data, data.corners[vanishing], data.ends[vanishing])


def compacted(data: MeshData) -> MeshData:
    """A whole mesh without collapsed cells, its vertices numbered in order of first use."""
    return replace(data.take(np.flatnonzero(data.sizes >= 3)), cell_ids=None, vertex_ids=None)


def _fixed_edges(data: MeshData, twin: Ints) -> Bools:
    """The corners whose edges lie on the boundary or have a tag."""
    return twin < 0 if data.edge_tags is None else (twin < 0) | (data.edge_tags != UNTAGGED)


def _short_edges(data: MeshData, priority: Ints, threshold: float) -> Ints:
    """The corners of short edges, no two with a common end, whose collapse keeps the domain."""
    twin, cells, starts, ends = twins(data), rows_of(data.offsets), data.corners, data.ends
    area = np.where(data.sizes > 3, measure(data).area, 0.0)[cells]
    area = np.where(twin < 0, area, np.minimum(area, area[twin]))
    lengths = edge_lengths(data)
    movable = np.minimum(priority[starts], priority[ends]) <= _fixed_edges(data, twin)
    short = np.flatnonzero(
        movable & (lengths**2 < threshold**2 * area) & (twin < np.arange(len(twin)))
    )
    short = short[np.argsort(lengths[short], kind="stable")]
    return short[first_disjoint(np.column_stack([starts[short], ends[short]]), len(priority))]


def without_short_edges(
    data: MeshData, pinned: Floats, threshold: float, is_sound: Callable[[Shapes], Bools]
) -> MeshData:
    """Collapse short edges, but leave the boundary and the tagged edges where they are.

    Args:
        data: A whole, valid mesh.
        pinned: The points at which the boundary or the tagged edges bend, meet or end.
        threshold: In square roots of a cell's area, the length below which an edge is short.
        is_sound: Tells which cells have a good shape. They will keep it.
    """
    # A collapsed edge keeps its end of higher priority: 2 at pinned points, 1 elsewhere on fixed
    # edges, and 0 for the rest.
    priority = np.zeros(len(data.points), dtype=np.int64)
    priority[data.corners[_fixed_edges(data, twins(data))]] = 1
    priority[np.isin(data.points @ (1, 1j), pinned @ (1, 1j))] = 2
    order = np.argsort(-priority, kind="stable")
    data = replace(data, points=data.points[order], corners=np.argsort(order)[data.corners])
    while len(short := _short_edges(data, priority[order], threshold)):
        sound, ends = is_sound(measure(data)), data.ends
        while True:
            result = merge_vertices(data, data.corners[short], ends[short])
            spoilt_cells = (sound & ~is_sound(measure(result))) | (result.sizes < 3)
            if not spoilt_cells.any():
                break
            spoilt_vertices = vertices_of(data, spoilt_cells)
            short = short[~spoilt_vertices[data.corners[short]] & ~spoilt_vertices[ends[short]]]
        if len(short) == 0:
            break
        data = result
    return compacted(data)


def vertices_of(data: MeshData, cells: Bools) -> Bools:
    """Which vertices belong to the chosen cells."""
    return sum_by(data.corners, cells.repeat(data.sizes), len(data.points)) > 0
