"""Centroidal Voronoi meshes of any polygon."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from vemx.arrays import Array, Floats, offsets_of
from vemx.mesh.check import MAX_VERTICES, checked, counted, reversed_cells
from vemx.mesh.core import Mesh, mesh_from_root
from vemx.mesh.crs import shared_crs
from vemx.mesh.curves import hilbert_order
from vemx.mesh.data import MeshData, MeshError
from vemx.mesh.delaunay import Triangulation, moved, triangulate
from vemx.mesh.diagram import compacted, merge_vertices, voronoi_cells, without_short_edges
from vemx.mesh.distribution import CellData
from vemx.mesh.domain import SAME_POINT, Domain, as_polygon, in_user_coordinates
from vemx.mesh.features.given import Features
from vemx.mesh.features.meshing import mesh_with_features
from vemx.mesh.merging import merge_cells
from vemx.mesh.polyhedra.voronoi import is_box, voronoi_in_box
from vemx.mesh.shapes import measure
from vemx.mesh.structured import as_count
from vemx.parallel import Comm, on_root_with_warnings

#: In square roots of a cell's area: edges that are shorter are collapsed where that does no harm.
SHORT_EDGE = 0.1
_ATTEMPTS = 12


def _lloyd_step(seeds: Triangulation, domain: Domain) -> Triangulation:
    """Move each seed to the centroid of its cell, unless that lies outside the domain."""
    cells = voronoi_cells(seeds)
    shapes = measure(cells)
    near, clipped = domain.clip(cells, shapes.box)
    centroids = shapely.centroid(clipped)
    inside = shapely.contains(domain.polygon, centroids)
    shapes.centroid[near] = seeds.points[near]
    shapes.centroid[near[inside]] = shapely.get_coordinates(centroids[inside])
    return moved(seeds, shapes.centroid)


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


def _clipped_diagram(seeds: Triangulation, domain: Domain) -> MeshData:
    """Conforming simple polygons that tile the domain, at least one for each seed."""
    cells = voronoi_cells(seeds)
    near, clipped = domain.clip(cells, measure(cells).box)
    pieces = _simple_pieces(clipped)
    pieces.vertex_ids = len(cells.points) + np.arange(len(pieces.points))
    data = cells.take(np.setdiff1d(np.arange(cells.num_cells), near)).join(pieces)
    # The domain's corners get the lowest numbers, so that they are the ones to be kept.
    corners = domain.segments[:, 0]
    points = np.concatenate([corners, data.points])
    # Equal points are joined first, since k of them would make k^2 close pairs.
    _, first, place = np.unique(points @ (1, 1j), return_index=True, return_inverse=True)
    close = first[KDTree(points[first]).query_pairs(SAME_POINT, output_type="ndarray")]
    pairs = np.concatenate([close, np.column_stack([first[place], np.arange(len(points))])])
    data = MeshData(points, data.offsets, data.corners + len(corners))
    return compacted(merge_vertices(data, *pairs.T))


def _voronoi(
    num_cells: Any, given: Any, seed: Any, lloyd: Any, keywords: dict[str, Any], notes: list[str]
) -> CellData:
    num_cells, lloyd = as_count(num_cells, "num_cells"), as_count(lloyd, "lloyd", least=0)
    rng = np.random.default_rng(as_count(seed, "seed", least=0, most=2**128))
    used = [name for name, value in keywords.items() if value is not None]
    if is_box(given):
        if used:
            raise ValueError(
                f"{used[0]}= works only in 2D, but the domain is a box. Mesh its plan with "
                f"{used[0]}=, and stack layers on that with vemx.extrude."
            )
        return voronoi_in_box(num_cells, given, rng, lloyd)
    domain = Domain(shapely.box(0, 0, 1, 1) if given is None else as_polygon(given), num_cells)
    features = Features(domain, **keywords)
    if features.any():
        return mesh_with_features(num_cells, features, rng, lloyd, given is None, notes)
    fewest, fault = None, ""
    # An attempt fails if an edge nearly touches the boundary, or if the cells around a hole cannot
    # be merged any further. The next one draws new seeds.
    for attempt in range(_ATTEMPTS):
        drawn = domain.sample(num_cells, rng)
        seeds = triangulate(drawn[hilbert_order(drawn)])
        for _ in range(lloyd):
            seeds = _lloyd_step(seeds, domain)
        if attempt > 0:
            # Perturb the seeds, since Lloyd's iteration may lead back to those that failed.
            shifts = 1e-3 * domain.spacing * rng.uniform(-1, 1, drawn.shape)
            seeds = moved(seeds, seeds.points[:num_cells] + shifts)
        try:
            data = merge_cells(checked(_clipped_diagram(seeds, domain), [], weld=False), num_cells)
            data = without_short_edges(
                data, domain.segments[:, 0], SHORT_EDGE / 2**attempt, lambda shapes: shapes.convex
            )
            data = in_user_coordinates(checked(data, [], weld=False), domain, given is None)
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
    comm: Comm,
    num_cells: int,
    domain: Any = None,
    *,
    zones: Mapping[str, Any] | None = None,
    lines: Mapping[str, Any] | None = None,
    points: Any = None,
    size: Callable[[Floats], Any] | None = None,
    seed: int = 0,
    lloyd: int = 20,
) -> Mesh:
    """Mesh a polygon or a box with the Voronoi cells of random points, after Lloyd's iteration.

    Where the boundary cuts a cell into pieces, the smallest pieces join their neighbours. Short
    edges are collapsed, or in 3D lengthened. The mesh is made on rank 0, from its arguments.

    Args:
        comm: The communicator.
        num_cells: The number of cells. It is exact without zones and lines, and with them is met
            within 10 %, or else a warning says why not.
        domain: A list of vertices, or a geometry of polygons, which may have holes. Its outer
            rings are tagged 1 and named "outer", and its holes 2, 3, ... and "hole1", "hole2", ...
            The default is the unit square, with the sides left 1, right 2, bottom 3 and top 4.
            Two opposite corners (x, y, z) give a box, whose sides are named as by `create_box`.
        zones: Polygons by name, whose borders the edges follow. They become groups of cells with
            the tags 1, 2, ... Where they overlap, the later wins. This and the next three are
            for 2D only.
        lines: Polylines by name, which the edges follow. They become groups of edges, whose tags
            follow the boundary's. A line wins over earlier ones, and over the boundary.
        points: Places such as wells, towards which the cells shrink to a fifth of their usual
            size. Each is the middle of a cell, or a vertex if it lies on a line or a border.
        size: A callable of ``x[0], x[1]`` that gives the cells' width, up to a common factor.
        seed: Of the random points.
        lloyd: How often each point is moved to the centroid of its cell.

    Raises:
        ValueError: If the domain is not a valid polygon, or has too many holes or vertices for
            so few cells.
    """
    keywords = {"zones": zones, "lines": lines, "points": points, "size": size}
    mesh = mesh_from_root(comm, partial(_voronoi, num_cells, domain, seed, lloyd, keywords))
    crs = on_root_with_warnings(comm, partial(shared_crs, [domain, zones, lines, points]))
    mesh.topology.crs = comm.bcast(crs)
    return mesh
