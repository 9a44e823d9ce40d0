"""The largest balls with respect to which polyhedra are star-shaped, for `mesh_quality`."""

import numpy as np

from vemx.arrays import Floats, Ints, entries_of, offsets_of, rows_of
from vemx.mesh.polyhedra.topology import Polyhedra


def _largest_radii(normals: Floats, heights: Floats, offsets: Ints) -> Floats:
    """For each group of planes n x = height, the largest r with n x + r <= height for some x."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    cells, count = rows_of(offsets), len(offsets) - 1
    # The solver's tolerances are absolute, so lengths are measured against the nearest plane.
    sizes = np.abs(heights)
    units = np.maximum(np.minimum.reduceat(sizes, offsets[:-1]), 1e-4 * sizes.max())
    entries, columns = np.insert(normals, 3, 1.0, axis=1), 4 * cells[:, None] + np.arange(4)
    matrix = csr_array((entries.ravel(), columns.ravel(), 4 * np.arange(len(cells) + 1)))
    costs = np.tile((0, 0, 0, -1), count)
    found = linprog(costs, matrix, heights / units[cells], bounds=(None, None)).x
    centres = units[:, None] * (np.zeros(4 * count) if found is None else found).reshape(-1, 4)
    return np.minimum.reduceat(heights - (normals * centres[cells, :3]).sum(axis=1), offsets[:-1])


def decisive_balls(mesh: Polyhedra) -> Floats:
    """The radius of each owned cell's largest ball, over its diameter.

    It is infinite for a cell that is surely star-shaped, and not the first with the least radius.
    """
    shapes, offsets = mesh.shapes, mesh.side_offsets[: mesh.cells.num_owned + 1]
    cells, faces = rows_of(offsets), mesh.side_faces[: offsets[-1]]
    normals = mesh.faces.axes[faces, 2] * np.where(mesh.outward[: len(faces), None], 1, -1)
    heights = (normals * (mesh.faces.origins(faces) - shapes.centroid[cells])).sum(axis=1)
    heights /= shapes.diameter[cells]
    # The ball about the centroid is a lower bound, which rules out most cells.
    bounds, ids = np.minimum.reduceat(heights, offsets[:-1]), mesh.cell_ids[: len(offsets) - 1]
    radii, waiting = np.full(len(ids), np.inf), np.lexsort((ids, bounds.round(9)))
    while len(waiting):
        some, waiting = waiting[:100], waiting[100:]
        sides, starts = entries_of(offsets, some), offsets_of(offsets[some + 1] - offsets[some])
        radii[some] = _largest_radii(normals[sides], heights[sides], starts)
        least = max(radii.min(), 2e-9)
        first = ids[radii <= least * (1 + 1e-9)].min()
        limits = least * np.where(ids[waiting] < first, 1 + 1e-9, 1 - 1e-9)
        waiting = waiting[bounds[waiting] <= limits]
    return np.where((radii < 1e-9) & ~shapes.convex[: len(ids)], 0.0, radii)
