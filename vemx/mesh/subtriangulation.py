"""Cutting each polygon into triangles.

A cell is a fan about its centroid if it is convex, or if the centroid lies well inside every
edge's line. Otherwise it is a fan about the centre of the largest ball in its kernel. A cell
without a fair ball gets a constrained Delaunay triangulation of its own vertices.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vemx.arrays import Array, Bools, Floats, Ints, cross, entries_of, offsets_of, ranges, rows_of
from vemx.mesh.data import MeshData, MeshError
from vemx.mesh.shapes import Shapes, kernel_balls

#: In diameters: the clearance that a non-convex cell's centroid needs to be the fan's centre.
CENTROID_CLEARANCE = 0.02
#: In diameters: the radius below which a cell counts as barely star-shaped.
LEAST_BALL = 1e-3


@dataclass
class SubTriangulation:
    """The triangles of all cells, counterclockwise.

    Attributes:
        fanned: Whether each cell is a fan. Then its triangle j is (z_j, z_j+1, centre).
        centres: (cells, 2), the fans' centres.
        offsets: Where each cell's triangles start.
        rings: Where each cell's corners start.
        cuts: (triangles, 3), the corners that the triangles of the cells without a fan join.
    """

    fanned: Bools
    centres: Floats
    offsets: Ints
    rings: Ints
    cuts: Ints

    @cached_property
    def cut_rows(self) -> Ints:
        """The numbers of the triangles in `cuts`."""
        return entries_of(self.offsets, np.flatnonzero(~self.fanned))

    def triangles(self, at_corners: Array, at_centres: Array) -> Array:
        """(triangles, 3): the triangles in any labels of the corners and of the cells' centres."""
        counts, result = np.diff(self.offsets), np.empty((len(at_corners), 3), at_corners.dtype)
        result[:, 0], result[:-1, 1] = at_corners, at_corners[1:]
        result[self.rings[1:] - 1, 1] = at_corners[self.rings[:-1]]
        result[:, 2] = at_centres.astype(result.dtype).repeat(np.diff(self.rings))
        if len(self.cuts):
            result = result[ranges(self.rings[:-1], counts)]
            result[self.cut_rows] = at_corners[self.cuts]
        return result


def subtriangulate(data: MeshData, shapes: Shapes) -> SubTriangulation:
    """Triangulate valid counterclockwise cells, each from its own vertices alone."""
    centres, fanned = shapes.centroid, np.ones(data.num_cells, dtype=bool)
    central = shapes.convex & (shapes.clearance > 0)
    hard = np.flatnonzero(~central & (shapes.clearance < CENTROID_CLEARANCE * shapes.diameter))
    if len(hard):
        centres = centres.copy()
        centres[hard], radii = kernel_balls(data.take(hard))
        fanned[hard] = radii >= LEAST_BALL * shapes.diameter[hard]

    if fanned.all():
        return SubTriangulation(fanned, centres, data.offsets, data.offsets, np.zeros((0, 3), int))

    offsets, rest = offsets_of(data.sizes - 2 * ~fanned), np.flatnonzero(~fanned)
    fine = shapes.shortest[rest] < 1e-4 * shapes.diameter[rest]
    triangles = constrained_triangles(data.take(rest), shapes.diameter[rest], fine)
    cuts = entries_of(data.offsets, rest)[triangles]
    return SubTriangulation(fanned, centres, offsets, data.offsets, cuts)


def constrained_triangles(data: MeshData, diameters: Floats, fine: Bools) -> Ints:
    """(triangles, 3): the corners of the constrained Delaunay triangles, cell by cell."""
    import shapely

    cells = rows_of(data.offsets)
    points = data.points[data.corners]
    exact = (points - points[data.offsets[cells]]) / diameters[cells, None]

    def polygons(xy: Floats) -> np.ndarray:
        with_numbers = np.column_stack([xy, np.arange(len(xy))])
        return shapely.polygons(shapely.linearrings(with_numbers, indices=cells))

    # Rounding makes the choice among cocircular vertices independent of units and origin.
    rounded = polygons(np.round(exact * 2.0**24) / 2.0**24)
    use_exact = fine | ~shapely.is_valid(rounded) | (shapely.minimum_clearance(rounded) < 1e-5)
    chosen = np.where(use_exact, polygons(exact), rounded)
    parts, owners = shapely.get_parts(
        shapely.constrained_delaunay_triangles(chosen), return_index=True
    )
    numbers = shapely.get_coordinates(parts, include_z=True)[:, 2].reshape(-1, 4)[:, :3]
    triangles = np.sort(numbers.astype(np.int64), axis=1)
    a, b, c = exact[triangles].transpose(1, 0, 2)
    failed = np.bincount(owners, minlength=data.num_cells) != data.sizes - 2
    failed[owners[cross(b - a, c - a) <= 0]] = True
    if failed.any():
        raise MeshError(
            f"Cell {data.cell_numbers()[failed][0]} is too thin or too nearly self-intersecting "
            "to be triangulated. Split it into simpler cells."
        )
    return triangles[np.lexsort(triangles.T[::-1])]
