"""Plane polygons with their triangles: the cells of a mesh in 2D, or the faces of one in 3D."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats, Ints, groups_by, successors
from vemx.element.polygons import PolygonCells
from vemx.mesh.shapes import Shapes
from vemx.mesh.subtriangulation import SubTriangulation


@dataclass
class _Batch(PolygonCells):
    """Cells that look up what only some families need when it is asked for."""

    polygons: Any
    corners: Ints

    @property
    def directions(self) -> Floats:
        return np.where(self.polygons.flipped[self.corners], -1.0, 1.0)

    @property
    def scales(self) -> Floats:
        return self.polygons.vertex_scales[self.polygons.corners[self.corners]]


class Rings:
    """Counterclockwise rings of corners. A corner is a vertex as one polygon has it.

    Attributes:
        offsets, corners: As in `MeshData`.
        sizes: The number of corners of each polygon.
        points, vertex_ids: As in `Topology`.
        shapes, sub: The polygons' measures and triangles.
    """

    offsets: Ints
    corners: Ints
    sizes: Ints
    points: Floats
    vertex_ids: Ints
    shapes: Shapes
    sub: SubTriangulation

    def corners_of(self, polygons: Ints) -> Ints:
        """(n, m): the corners of m polygons that have n each."""
        return self.offsets[polygons] + np.arange(self.sizes[polygons[:1]].sum())[:, None]

    def places_of(self, corners: Ints) -> Floats:
        """(..., 2): where some corners lie in the plane."""
        return self.points.take(self.corners[corners], axis=0)

    @cached_property
    def ends(self) -> Ints:
        """The vertex at which each corner's edge ends."""
        return self.corners[successors(self.offsets)]

    @cached_property
    def flipped(self) -> Bools:
        """Whether a corner's edge runs against its direction, which is to the higher vertex id."""
        return self.vertex_ids[self.corners] > self.vertex_ids[self.ends]

    def geometry(self, cells: Ints) -> PolygonCells:
        """The geometry of cells that have equal numbers of vertices and of triangles."""
        corners = self.corners_of(cells)
        shapes, sub, centroid = self.shapes, self.sub, self.shapes.centroid.take(cells, axis=0)
        triangles = None
        if not sub.fanned[cells[0]]:
            first = np.searchsorted(sub.cut_rows, sub.offsets[cells])
            of_triangles = sub.cuts[first + np.arange(len(corners) - 2)[:, None]]
            triangles = of_triangles.transpose(0, 2, 1) - corners[0]
        return _Batch(
            shapes.area[cells],
            shapes.diameter[cells],
            np.ascontiguousarray(shapes.frame.take(cells, axis=0).T),
            np.ascontiguousarray((self.places_of(corners) - centroid).transpose(2, 0, 1)),
            (sub.centres.take(cells, axis=0) - centroid).T,
            triangles,
            self,
            corners,
        )

    def alike(self, cells: Ints) -> list[Ints]:
        """Split positions in ``cells`` into groups that `geometry` takes."""
        return groups_by((2 * self.sizes[cells] + self.sub.fanned[cells]).astype(np.uint16))
