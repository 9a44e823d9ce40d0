"""The polygon that a Voronoi mesh fills."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from vemx.arrays import EPS, Array, Floats, Ints, rows_of
from vemx.mesh.boxes import bounds_of
from vemx.mesh.check import counted
from vemx.mesh.data import UNTAGGED, MeshData, MeshError
from vemx.mesh.excerpts import Excerpts
from vemx.mesh.geometries import area_in, has_geometries
from vemx.mesh.merging import edge_lengths, twins
from vemx.mesh.structured import SIDES, side_tags
from vemx.mesh.tree import BoxTree

#: In widths of the domain: points this close are one point, computed twice.
SAME_POINT = 1e-11


def as_polygon(domain: Any) -> shapely.Polygon | shapely.MultiPolygon:
    """The valid polygon that a user's vertices or geometry describe."""
    if not has_geometries(domain):
        try:
            vertices = np.array(domain, dtype=np.float64)
        except (TypeError, ValueError):
            vertices = np.zeros(0)
        if vertices.shape[1:] != (2,) or len(vertices) < 3 or not np.isfinite(vertices).all():
            raise ValueError(
                "domain must be a Shapely polygon or a list of at least 3 finite vertices (x, y), "
                f"or two opposite corners (x, y, z) of a box, not {domain!r:.80}."
            )
        domain = shapely.Polygon(vertices)
    return shapely.remove_repeated_points(area_in(domain, "domain"))


class Domain:
    """A polygon, moved and scaled to fit into [-1/2, 1/2]^2, where all the work is done.

    Attributes:
        polygon: The moved polygon.
        segments: (segments, 2, 2), its sides.
        given: The same in the user's coordinates.
        rings: The ring of each side; 0 for the outer ones, and the holes from 1 on.
        rounding: The rounding error of the user's coordinates, after scaling.
    """

    def __init__(self, given: shapely.Polygon, num_cells: int) -> None:
        low, high = np.reshape(given.bounds, (2, 2))
        self._centre, self._width = (low + high) / 2, (high - low).max()
        self.rounding = EPS * np.abs(self._centre).max() / self._width
        self.polygon = shapely.transform(given, self.moved)
        shapely.prepare(self.polygon)
        self.given, self.rings = sides_of(given)
        self.segments = sides_of(self.polygon)[0]
        self.spacing = np.sqrt(self.polygon.area / num_cells)
        if self.spacing < max(1e-6, 1e5 * self.rounding):
            raise ValueError(
                f"{counted(num_cells, 'cell')} in this domain would vanish in the rounding of "
                "their coordinates. Move the domain towards the origin, or ask for fewer."
            )
        short = sides_of(shapely.segmentize(self.polygon, self.spacing))[0]
        self._outline = BoxTree(bounds_of(short, SAME_POINT))
        self._excerpts = Excerpts(self.polygon, self.segments)
        self._sides = shapely.STRtree(shapely.linestrings(self.segments))

    def moved(self, points: Floats) -> Floats:
        """The user's points in the coordinates of the work."""
        return (points - self._centre) / self._width

    def moved_back(self, points: Floats) -> Floats:
        """Points in the user's coordinates."""
        return self._centre + self._width * points

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Uniformly random points."""
        # Rounding makes the choice among cocircular vertices independent of units and origin.
        rounded = shapely.normalize(shapely.set_precision(self.polygon, 2.0**-24))
        triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(rounded))
        areas = shapely.area(triangles)
        chosen = rng.choice(len(areas), count, p=areas / areas.sum())
        vertices = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[chosen, :3]
        return np.einsum("pv,pvx->px", rng.dirichlet(np.ones(3), count), vertices)

    def clip(self, cells: MeshData, boxes: Floats) -> tuple[Ints, Array]:
        """The cells that may meet the boundary, and their parts inside."""
        near = np.unique(self._outline.query(boxes)[0])
        part = cells.take(near)
        rings = shapely.linearrings(part.points[part.corners], indices=rows_of(part.offsets))
        return near, shapely.intersection(
            shapely.polygons(rings), self._excerpts.around(boxes[near])
        )

    def sample_boxes(self, boxes: Floats) -> tuple[Floats, Floats]:
        """The area of the domain in each box, and a point of it where that is not zero."""
        points = (boxes[:, :2] + boxes[:, 2:]) / 2
        areas = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1)
        areas *= shapely.contains_xy(self.polygon, points)
        near = np.unique(self._outline.query(boxes)[0])
        parts = shapely.intersection(
            shapely.box(*boxes[near].T), self._excerpts.around(boxes[near])
        )
        areas[near] = shapely.area(parts)
        met = areas[near] > 0
        points[near[met]] = shapely.get_coordinates(shapely.point_on_surface(parts[met]))
        return areas, points

    def nearest_sides(self, points: Floats) -> Ints:
        """The side that is nearest to each point."""
        return self._sides.query_nearest(shapely.points(points), all_matches=False)[1]

    def restored(self, points: Floats, boundary: Ints) -> Floats:
        """Points in the user's coordinates, with those of the boundary put back on their sides."""
        result = self.moved_back(points)
        sides = self.nearest_sides(points[boundary])
        start, end = self.segments[sides].transpose(1, 0, 2)
        along = ((points[boundary] - start) * (end - start)).sum(axis=1, keepdims=True)
        along /= ((end - start) * (end - start)).sum(axis=1, keepdims=True)
        start, end = self.given[sides].transpose(1, 0, 2)
        result[boundary] = np.where(along == 1, end, start + along * (end - start))
        return result


def sides_of(polygon: shapely.Polygon) -> tuple[Floats, Ints]:
    """A polygon's sides (sides, 2, 2), and the hole of each, or 0 on the outside of any part."""
    rings, parts = shapely.get_rings(shapely.get_parts(polygon), return_index=True)
    is_hole = np.diff(parts, prepend=-1) == 0
    segments, ring = segments_of(rings)
    return segments, (np.cumsum(is_hole) * is_hole)[ring]


def segments_of(lines: Array) -> tuple[Floats, Ints]:
    """The segments (segments, 2, 2) of Shapely's single lines, and the line of each."""
    points, line = shapely.get_coordinates(lines, return_index=True)
    starts = np.flatnonzero(line[:-1] == line[1:])
    return points[starts[:, None] + np.arange(2)], line[starts]


def in_user_coordinates(data: MeshData, domain: Domain, unit_square: bool) -> MeshData:
    """The mesh in the user's coordinates, with its boundary tagged."""
    free = np.flatnonzero(twins(data) < 0)
    starts, ends = data.corners[free], data.ends[free]
    if abs(edge_lengths(data)[free].sum() - domain.polygon.length) > 1e-9 * domain.polygon.length:
        raise MeshError("The cells do not conform.")
    points, tags = domain.restored(data.points, starts), np.full(len(data.corners), UNTAGGED)
    if unit_square:
        tags[free], groups = side_tags(points[starts], points[ends], 1.0), dict(SIDES)
    else:
        middles = (data.points[starts] + data.points[ends]) / 2
        tags[free] = domain.rings[domain.nearest_sides(middles)] + 1
        holes = {f"hole{i}": (1, i + 1) for i in range(1, domain.rings.max() + 1)}
        groups = {"outer": (1, 1), **holes}
    return replace(data, points=points, edge_tags=tags, groups=groups)
