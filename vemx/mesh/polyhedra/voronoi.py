"""Centroidal Voronoi meshes of a box.

Collapsing a short edge would warp the faces around it. So the seeds are moved until no edge is
short, and the mesh stays an exact Voronoi diagram.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from vemx.arrays import EPS, Floats, Ints, offsets_of
from vemx.mesh.check import counted
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.polyhedra.structured import BOX_SIDES
from vemx.mesh.polyhedra.voronoi_cells import Bins, Cell, find_centroids, list_cells, push_apart
from vemx.mesh.structured import as_box, numbers_of, placed_in

#: In spacings of the seeds, or in the box's least side: shorter edges are lengthened.
SHORT_EDGE = 0.02
#: In spacings: most cells are complete once they have met the seeds in the 27 nearest bins.
_BIN_WIDTH = 1.35
_PUSHES = 40
_ATTEMPTS = 12


def is_box(domain: Any) -> bool:
    """Whether a user's domain is two points in space."""
    try:
        return np.shape(domain) == (2, 3)
    except ValueError:
        return False


def _binned(seeds: Floats, size: Floats) -> tuple[Bins, Ints]:
    """The seeds, kept inside the box and sorted into bins, and their old positions in the list."""
    margin = 1e-4 * np.minimum(size, 1)
    seeds, counts = seeds.clip(margin, size - margin), np.maximum(size // _BIN_WIDTH, 1).astype(int)
    bins = numbers_of((seeds / size * counts).astype(np.int64), counts)
    order = np.argsort(bins, kind="stable")
    offsets = offsets_of(np.bincount(bins, minlength=counts.prod()))
    return Bins(seeds[order], offsets, counts, size), order


def _shaken(seeds: Floats, size: Floats, amount: float, rng: np.random.Generator) -> Bins:
    return _binned(seeds + amount * np.minimum(size, 1) * rng.uniform(-1, 1, seeds.shape), size)[0]


def _without_short_edges(bins: Bins, cell: Cell) -> Bins:
    short, count = SHORT_EDGE * min(bins.size.min(), 1), len(bins.seeds)
    chosen, first, tree = np.arange(count), np.arange(count), KDTree(bins.seeds)
    moved_before = count + 1
    for _ in range(_PUSHES):
        pushes = np.zeros_like(bins.seeds)
        push_apart(bins, cell, chosen, short, pushes)
        moved = bins.seeds[pushes.any(axis=1)]
        if len(moved) == 0:
            break
        # Among uneven seeds, lengthening one edge shortens others. Less is then asked for.
        if len(moved) > 0.8 * moved_before + 10:
            short /= 2
        moved_before = len(moved)
        bins, order = _binned(bins.seeds + pushes, bins.size)
        # Only the cells around a moved seed change. The tree has the seeds in their first order.
        first, is_near = first[order], np.full(count, 16 * len(moved) > count)
        if not is_near.all():
            is_near[tree.query(moved, min(count, 24))[1]] = True
        chosen = np.flatnonzero(is_near[first])
    return bins


def _diagram(bins: Bins, cell: Cell, box: Floats) -> PolyhedronData | None:
    """The seeds' cells in the user's box, or None if rounding keeps them from conforming."""
    count = len(bins.seeds)
    room = 10 * count + 1000  # Random seeds have 6.8 vertices, 15.5 sides and 81 corners each.
    names, points = np.zeros((room, 5), np.int64), np.zeros((room, 3))
    sizes = count + 1, 4 * room + 1, 4 * room, 12 * room
    side_offsets, offsets, across, corners = (np.zeros(size, np.int64) for size in sizes)
    vertices = list_cells(bins, cell, names, points, (side_offsets, offsets, across, corners))
    if vertices < 0 or names[:vertices, 4].any():
        return None
    offsets, across = offsets[: side_offsets[-1] + 1], across[: side_offsets[-1]]
    points, tags = placed_in(box, points[:vertices]), np.where(across < 0, -across, UNTAGGED)
    sides = MeshData(points, offsets, corners[: offsets[-1]], tags, groups=dict(BOX_SIDES))
    return PolyhedronData(sides, side_offsets)


def voronoi_in_box(
    num_cells: int, corners: Any, rng: np.random.Generator, lloyd: int
) -> PolyhedronData:
    """The Voronoi cells of random seeds, after some of Lloyd's steps."""
    box = as_box(corners, 3, "domain")
    sides = box[1] - box[0]
    # In a flat or a long box, the seeds spread along two axes or one.
    spacing = ((np.sort(sides)[::-1].cumprod() / num_cells) ** (1 / np.arange(1, 4))).max()
    rounding = EPS * np.maximum(np.abs(box).max(axis=0), 10 * spacing)
    if (np.minimum(sides, spacing) < 1e6 * rounding).any():
        raise ValueError(
            f"{counted(num_cells, 'cell')} in the box {box.tolist()} would vanish in the rounding "
            "of their coordinates. Move the box towards the origin, or make it less flat."
        )
    size, cell = sides / spacing, Cell.empty(num_cells)
    bins = _binned(size * rng.random((num_cells, 3)), size)[0]
    for _ in range(lloyd):
        centroids = np.empty_like(bins.seeds)
        find_centroids(bins, cell, centroids)
        # Lloyd's steps may lead to a lattice, where more than four cells would meet in a vertex.
        bins = _shaken(centroids, size, 1e-5, rng)
    for _ in range(_ATTEMPTS):
        bins = _without_short_edges(bins, cell)
        if (data := _diagram(bins, cell, box)) is not None:
            return data
        bins = _shaken(bins.seeds, size, 1e-2, rng)
    raise ValueError("The Voronoi cells in this box do not conform. Try another seed.")
