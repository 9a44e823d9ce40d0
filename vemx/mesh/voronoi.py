"""Centroidal Voronoi meshes of any polygon."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from vemx.arrays import EPS, Array, Bools, Floats, Ints, cross, offsets_of, rows_of, sum_by
from vemx.mesh import seams
from vemx.mesh.boxes import bounds_of
from vemx.mesh.check import MAX_VERTICES, checked, counted, reversed_cells
from vemx.mesh.core import Mesh, mesh_from_root
from vemx.mesh.data import UNTAGGED, MeshData, MeshError
from vemx.mesh.distribution import CellData
from vemx.mesh.excerpts import Excerpts
from vemx.mesh.geometries import area_in, has_geometries
from vemx.mesh.merging import edge_lengths, merge_cells, twins
from vemx.mesh.polyhedra.voronoi import is_box, voronoi_in_box
from vemx.mesh.shapes import measure
from vemx.mesh.structured import SIDES, as_count, side_tags
from vemx.mesh.tree import BoxTree, hilbert_order
from vemx.parallel import Comm

#: In square roots of a cell's area: edges that are shorter are collapsed where that does no harm.
SHORT_EDGE = 0.1
#: In widths of the domain: points this close are one point, computed twice.
_SAME_POINT = 1e-11
#: Extra seeds that make all other cells bounded. Their own cells lie outside the domain.
_FAR_SEEDS = np.array([(-3.0, -3.0), (3.0, -3.0), (3.0, 3.0), (-3.0, 3.0)])
_ATTEMPTS = 12


def _as_polygon(domain: Any) -> shapely.Polygon | shapely.MultiPolygon:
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


class _Domain:
    """A polygon, moved and scaled to fit into [-1/2, 1/2]^2, where all the work is done.

    Attributes:
        polygon: The moved polygon.
        segments: (segments, 2, 2), its sides.
        given: The same in the user's coordinates.
        rings: The ring of each side; 0 for the outer ones, and the holes from 1 on.
    """

    def __init__(self, given: shapely.Polygon, num_cells: int) -> None:
        low, high = np.reshape(given.bounds, (2, 2))
        self._centre, self._width = (low + high) / 2, (high - low).max()
        self.polygon = shapely.transform(given, lambda x: (x - self._centre) / self._width)
        shapely.prepare(self.polygon)
        self.given, self.rings = _segments(given)
        self.segments = _segments(self.polygon)[0]
        self.spacing = np.sqrt(self.polygon.area / num_cells)
        if self.spacing < max(1e-6, 1e5 * EPS * np.abs(self._centre).max() / self._width):
            raise ValueError(
                f"{counted(num_cells, 'cell')} in this domain would vanish in the rounding of "
                "their coordinates. Move the domain towards the origin, or ask for fewer."
            )
        short = _segments(shapely.segmentize(self.polygon, self.spacing))[0]
        self._outline = BoxTree(bounds_of(short, _SAME_POINT))
        self._excerpts = Excerpts(self.polygon, self.segments)
        self._sides = shapely.STRtree(shapely.linestrings(self.segments))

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

    def nearest_sides(self, points: Floats) -> Ints:
        """The side that is nearest to each point."""
        return self._sides.query_nearest(shapely.points(points), all_matches=False)[1]

    def restored(self, points: Floats, boundary: Ints) -> Floats:
        """Points in the user's coordinates, with those of the boundary put back on their sides."""
        result = self._centre + self._width * points
        sides = self.nearest_sides(points[boundary])
        start, end = self.segments[sides].transpose(1, 0, 2)
        along = ((points[boundary] - start) * (end - start)).sum(axis=1, keepdims=True)
        along /= ((end - start) * (end - start)).sum(axis=1, keepdims=True)
        start, end = self.given[sides].transpose(1, 0, 2)
        result[boundary] = np.where(along == 1, end, start + along * (end - start))
        return result


def _segments(polygon: shapely.Polygon) -> tuple[Floats, Ints]:
    """A polygon's sides (sides, 2, 2), and the hole of each, or 0 on the outside of any part."""
    rings, parts = shapely.get_rings(shapely.get_parts(polygon), return_index=True)
    is_hole = np.diff(parts, prepend=-1) == 0
    points, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.flatnonzero(ring[:-1] == ring[1:])
    return points[starts[:, None] + np.arange(2)], (np.cumsum(is_hole) * is_hole)[ring[starts]]


def _merge_vertices(data: MeshData, first: Ints, second: Ints) -> MeshData:
    """Identify pairs of vertices, and drop the edges between them. Cells may be left empty."""
    if len(first) == 0:
        return data
    data = seams.merged(data, first, second)
    kept = np.flatnonzero(data.corners != data.ends)
    sizes = np.bincount(rows_of(data.offsets)[kept], minlength=data.num_cells)
    return data.with_corners(kept, sizes)


def _voronoi_cells(seeds: Floats) -> MeshData:
    """The seeds' Voronoi cells, not yet clipped."""
    sites = np.concatenate([seeds, _FAR_SEEDS])
    triangles = Delaunay(sites).simplices.astype(np.int64)
    a, b, c = sites[triangles].transpose(1, 0, 2)
    u, v = b - a, c - a
    normal = (u * u).sum(axis=1, keepdims=True) * v - (v * v).sum(axis=1, keepdims=True) * u
    circumcentres = a + normal[:, ::-1] * (1, -1) / (2 * cross(u, v)[:, None])

    # Circumcentres may coincide, so the triangles around a seed are ordered by their centroids.
    entries = np.flatnonzero(triangles.ravel() < len(seeds))
    cells, corners = triangles.ravel()[entries], entries // 3
    dx, dy = (((a + b + c) / 3)[corners] - seeds[cells]).T
    order = np.argsort(8.0 * cells + np.arctan2(dy, dx))
    offsets = offsets_of(np.bincount(cells, minlength=len(seeds)))
    data = MeshData(circumcentres, offsets, corners[order])
    vanishing = edge_lengths(data) < _SAME_POINT
    return _merge_vertices(data, data.corners[vanishing], data.ends[vanishing])


def _lloyd_step(seeds: Floats, domain: _Domain) -> Floats:
    """Move each seed to the centroid of its cell, unless that lies outside the domain."""
    cells = _voronoi_cells(seeds)
    shapes = measure(cells)
    near, clipped = domain.clip(cells, shapes.box)
    centroids = shapely.centroid(clipped)
    inside = shapely.contains(domain.polygon, centroids)
    shapes.centroid[near] = seeds[near]
    shapes.centroid[near[inside]] = shapely.get_coordinates(centroids[inside])
    return shapes.centroid


def _simple_pieces(clipped: Array) -> MeshData:
    """The connected parts of clipped cells. Those that cannot be cells are cut into triangles."""
    parts = shapely.get_parts(clipped)
    parts = parts[shapely.area(parts) > 0]
    unfit = shapely.get_num_interior_rings(parts) > 0
    unfit |= shapely.get_num_coordinates(parts) > MAX_VERTICES
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(parts[unfit]))
    parts = np.concatenate([parts[~unfit], triangles])
    closed = shapely.get_num_coordinates(parts).astype(np.int64)
    points = shapely.get_coordinates(parts)
    corners = np.delete(np.arange(len(points)), np.cumsum(closed) - 1)
    pieces = MeshData(points, offsets_of(closed - 1), corners)
    return reversed_cells(pieces, measure(pieces).area < 0)


def _compacted(data: MeshData) -> MeshData:
    """A whole mesh without collapsed cells, its vertices numbered in order of first use."""
    return replace(data.take(np.flatnonzero(data.sizes >= 3)), cell_ids=None, vertex_ids=None)


def _clipped_diagram(seeds: Floats, domain: _Domain) -> MeshData:
    """Conforming simple polygons that tile the domain, at least one for each seed."""
    cells = _voronoi_cells(seeds)
    near, clipped = domain.clip(cells, measure(cells).box)
    pieces = _simple_pieces(clipped)
    pieces.vertex_ids = len(cells.points) + np.arange(len(pieces.points))
    data = cells.take(np.setdiff1d(np.arange(len(seeds)), near)).join(pieces)
    # The domain's corners get the lowest numbers, so that they are the ones to be kept.
    corners = domain.segments[:, 0]
    points = np.concatenate([corners, data.points])
    # Equal points are joined first, since k of them would make k^2 close pairs.
    _, first, place = np.unique(points @ (1, 1j), return_index=True, return_inverse=True)
    close = first[KDTree(points[first]).query_pairs(_SAME_POINT, output_type="ndarray")]
    pairs = np.concatenate([close, np.column_stack([first[place], np.arange(len(points))])])
    data = MeshData(points, data.offsets, data.corners + len(corners))
    return _compacted(_merge_vertices(data, *pairs.T))


def _short_edges(data: MeshData, priority: Ints, threshold: float) -> Ints:
    """The corners of short edges, no two with a common end, whose collapse keeps the domain."""
    twin, cells, starts, ends = twins(data), rows_of(data.offsets), data.corners, data.ends
    area = np.where(data.sizes > 3, measure(data).area, 0.0)[cells]
    area = np.where(twin < 0, area, np.minimum(area, area[twin]))
    lengths = edge_lengths(data)
    movable = np.minimum(priority[starts], priority[ends]) <= (twin < 0)
    short = np.flatnonzero(
        movable & (lengths**2 < threshold**2 * area) & (twin < np.arange(len(twin)))
    )
    short = short[np.argsort(lengths[short], kind="stable")]
    pairs, turn = np.column_stack([starts[short], ends[short]]), np.arange(len(short))[:, None]
    earliest = np.full(len(priority), len(short))
    np.minimum.at(earliest, pairs, turn)
    return short[(earliest[pairs] == turn).all(axis=1)]


def _without_short_edges(data: MeshData, domain: _Domain, threshold: float) -> MeshData:
    """Collapse short edges, but leave the domain as it is and convex cells convex."""
    # A collapsed edge keeps its end of higher priority: 2 at the domain's corners, 1 elsewhere on
    # the boundary, and 0 inside.
    priority = np.zeros(len(data.points), dtype=np.int64)
    priority[data.corners[twins(data) < 0]] = 1
    priority[np.isin(data.points @ (1, 1j), domain.segments[:, 0] @ (1, 1j))] = 2
    order = np.argsort(-priority, kind="stable")
    data = replace(data, points=data.points[order], corners=np.argsort(order)[data.corners])
    while len(short := _short_edges(data, priority[order], threshold)):
        convex, ends = measure(data).convex, data.ends
        while True:
            result = _merge_vertices(data, data.corners[short], ends[short])
            spoilt_cells = (convex & ~measure(result).convex) | (result.sizes < 3)
            if not spoilt_cells.any():
                break
            spoilt_vertices = _vertices_of(data, spoilt_cells)
            short = short[~spoilt_vertices[data.corners[short]] & ~spoilt_vertices[ends[short]]]
        if len(short) == 0:
            break
        data = result
    return _compacted(data)


def _vertices_of(data: MeshData, cells: Bools) -> Bools:
    return sum_by(data.corners, cells.repeat(data.sizes), len(data.points)) > 0


def _in_user_coordinates(data: MeshData, domain: _Domain, unit_square: bool) -> MeshData:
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


def _voronoi(num_cells: Any, given: Any, seed: Any, lloyd: Any) -> CellData:
    num_cells, lloyd = as_count(num_cells, "num_cells"), as_count(lloyd, "lloyd", least=0)
    rng = np.random.default_rng(as_count(seed, "seed", least=0, most=2**128))
    if is_box(given):
        return voronoi_in_box(num_cells, given, rng, lloyd)
    domain = _Domain(shapely.box(0, 0, 1, 1) if given is None else _as_polygon(given), num_cells)
    fewest, fault = None, ""
    # An attempt fails if an edge nearly touches the boundary, or if the cells around a hole cannot
    # be merged any further. The next one draws new seeds.
    for attempt in range(_ATTEMPTS):
        seeds = domain.sample(num_cells, rng)
        seeds = seeds[hilbert_order(seeds)]
        for _ in range(lloyd):
            seeds = _lloyd_step(seeds, domain)
        if attempt > 0:
            # Perturb the seeds, since Lloyd's iteration may lead back to those that failed.
            seeds += 1e-3 * domain.spacing * rng.uniform(-1, 1, seeds.shape)
        try:
            data = merge_cells(checked(_clipped_diagram(seeds, domain), [], weld=False), num_cells)
            data = _without_short_edges(data, domain, SHORT_EDGE / 2**attempt)
            data = _in_user_coordinates(checked(data, [], weld=False), domain, given is None)
        except MeshError as error:
            fault = str(error)
            continue
        if data.num_cells == num_cells:
            return data
        fewest = min(data.num_cells, fewest or data.num_cells)
    if fewest is None:
        raise ValueError(
            f"The domain could not be meshed: {fault} Remove its narrowest gaps and shortest "
            "sides, for instance with domain.simplify or shapely.set_precision."
        )
    raise ValueError(
        f"Found no way to cut this domain into {counted(num_cells, 'cell')}, since a cell is in "
        f"one piece, with no hole and at most {MAX_VERTICES} vertices. Ask for {fewest} or more."
    )


def create_voronoi(
    comm: Comm, num_cells: int, domain: Any = None, *, seed: int = 0, lloyd: int = 20
) -> Mesh:
    """Mesh a polygon or a box with the Voronoi cells of random points, after Lloyd's iteration.

    Where the boundary cuts a cell into pieces, the smallest pieces join their neighbours. Short
    edges are collapsed, or in 3D lengthened. The mesh is made on rank 0, from its arguments.

    Args:
        comm: The communicator.
        num_cells: The exact number of cells.
        domain: A list of vertices, or a geometry of polygons, which may have holes. Its outer
            rings are tagged 1 and named "outer", and its holes 2, 3, ... and "hole1", "hole2", ...
            The default is the unit square, with the sides left 1, right 2, bottom 3 and top 4.
            Two opposite corners (x, y, z) give a box, whose sides are named as by `create_box`.
        seed: Of the random points.
        lloyd: How often each point is moved to the centroid of its cell.

    Raises:
        ValueError: If the domain is not a valid polygon, or has too many holes or vertices for
            so few cells.
    """
    return mesh_from_root(comm, lambda: _voronoi(num_cells, domain, seed, lloyd))
