"""Cutting each polyhedron into tetrahedra that stand on the triangles of its faces.

A cell is a cone about its centroid if that lies well inside every face's plane. Otherwise it is a
cone about the centre of the largest ball in its kernel. A cell without a fair ball is filled with
tetrahedra about several inner nodes. Distances are those of the cell's whitened coordinates.
"""

from typing import NamedTuple

import numpy as np

from vemx.arrays import Array, Bools, Floats, Ints, entries_of, offsets_of, rows_of
from vemx.mesh.data import MeshError
from vemx.mesh.polyhedra.filling import fill
from vemx.mesh.polyhedra.shapes import WHITENED_DIAMETER
from vemx.mesh.shapes import Shapes
from vemx.mesh.subtriangulation import CENTROID_CLEARANCE, LEAST_BALL
from vemx.polynomials.cells import unpacked


class Surfaces(NamedTuple):
    """The triangles that bound each cell.

    Attributes:
        nodes: (nodes, 3).
        triangles: (triangles, 3), counterclockwise as seen from inside.
        offsets: Where each cell's triangles start.
    """

    nodes: Floats
    triangles: Array
    offsets: Ints

    def whitened(self, cells: Ints, shapes: Shapes) -> Floats:
        """(triangles, 3, 3): the corners of some cells' triangles, in whitened coordinates."""
        of = cells.repeat(np.diff(self.offsets)[cells])
        corners = self.nodes[self.triangles[entries_of(self.offsets, cells)]]
        return (corners - shapes.centroid[of, None]) @ unpacked(shapes.frame[of].T).T


class Filled(NamedTuple):
    """The tetrahedra of one cell that is no cone.

    Attributes:
        inner: (n, 3), its inner nodes.
        tetrahedra: (t, 4), with -1 - i for the inner node i. The first stand on its triangles, in
            their order.
    """

    inner: Floats
    tetrahedra: Ints


def _largest_balls(corners: Floats, offsets: Ints) -> tuple[Floats, Floats]:
    """The centres, and their least distances from the planes of each cell's triangles.

    Newton's method maximises the radius plus a shrinking logarithmic barrier. Unlike the linear
    programme, that has one solution only, so no rank can find another.
    """
    cells, starts = rows_of(offsets), offsets[:-1]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    levels, rows = (normals * corners[:, 0]).sum(axis=1), np.insert(normals, 3, -1.0, axis=1)
    balls = np.zeros((len(starts), 4))
    balls[:, 3] = np.minimum.reduceat(-levels, starts) - 1
    for barrier in np.geomspace(1, 1e-3, 7).repeat(4):
        scaled = rows / ((rows * balls[cells]).sum(axis=1) - levels)[:, None]
        slope = np.add.reduceat(scaled, starts) + np.outer(np.diff(offsets) / barrier, (0, 0, 0, 1))
        curvature = np.add.reduceat(scaled[:, :, None] * scaled[:, None], starts)
        step = np.linalg.solve(curvature, slope[:, :, None])[:, :, 0]
        shrinking = np.maximum.reduceat(-(scaled * step[cells]).sum(axis=1), starts)
        balls += step / np.maximum(1, shrinking / 0.8)[:, None]
    distances = (normals * balls[cells, :3]).sum(axis=1) - levels
    return balls[:, :3], np.minimum.reduceat(distances, starts)


def _unwhitened(points: Floats, cells: Array, shapes: Shapes) -> Floats:
    matrices = unpacked(shapes.frame[cells].T).transpose(2, 0, 1)
    return shapes.centroid[cells] + np.linalg.solve(matrices, points[:, :, None])[:, :, 0]


def find_centres(surfaces: Surfaces, shapes: Shapes) -> tuple[Floats, Bools]:
    """The cones' centres, and which cells are cones."""
    centres, is_cone = shapes.centroid, np.ones(len(shapes.centroid), dtype=bool)
    hard = np.flatnonzero(shapes.clearance < CENTROID_CLEARANCE * shapes.diameter)
    if len(hard):
        centres = centres.copy()
        for cells in np.array_split(hard, 1 + len(hard) // 2000):
            offsets = offsets_of(np.diff(surfaces.offsets)[cells])
            middles, radii = _largest_balls(surfaces.whitened(cells, shapes), offsets)
            centres[cells] = _unwhitened(middles, cells, shapes)
            is_cone[cells] = radii >= LEAST_BALL * WHITENED_DIAMETER
    return centres, is_cone


def fill_cell(surfaces: Surfaces, shapes: Shapes, cell: int | np.integer, cell_id: int) -> Filled:
    """Fill a cell from its own triangles alone, so that all ranks that hold it agree."""
    triangles = surfaces.triangles[surfaces.offsets[cell] : surfaces.offsets[cell + 1]].ravel()
    _, first, inverse = np.unique(triangles, return_index=True, return_inverse=True)
    order, points = np.argsort(first), surfaces.whitened(np.array([cell]), shapes).reshape(-1, 3)
    try:
        inner, tetrahedra = fill(points[first[order]], np.argsort(order)[inverse].reshape(-1, 3))
    except MeshError as error:
        raise MeshError(f"Cell {cell_id} is not star-shaped, and {error}") from None
    numbers = np.concatenate([triangles[first[order]], -1 - np.arange(len(inner))])
    return Filled(_unwhitened(inner, np.full(len(inner), cell), shapes), numbers[tetrahedra])
