"""Cutting a Voronoi diagram along features into simple polygons."""

from dataclasses import replace

import numpy as np
import shapely
from scipy.spatial import KDTree

from vemx.arrays import Array, Floats, offsets_of, sum_by
from vemx.mesh.check import MAX_VERTICES, reversed_cells, without_unused_vertices
from vemx.mesh.data import UNTAGGED, MeshData, MeshError
from vemx.mesh.delaunay import triangulate
from vemx.mesh.diagram import voronoi_cells
from vemx.mesh.domain import segments_of
from vemx.mesh.features.given import Features
from vemx.mesh.features.graph import Graph
from vemx.mesh.shapes import measure

#: In cell sizes: a vertex this close to a feature is moved onto it.
_REACH = 0.3
#: The label of edges that follow no feature.
_FREE = 0
_MOST_CUTS = 12


def _landmarks(features: Features) -> Floats:
    """Where features end, meet, bend by more than about 35 degrees, or hold a given point."""
    graph = features.graph
    tangents = np.diff(graph.segments, axis=1)
    tangents = tangents / np.linalg.norm(tangents, axis=2, keepdims=True) * [[1], [-1]]
    bends = np.hypot(
        *(sum_by(graph.edges, t, len(graph.points)) for t in tangents.transpose(2, 0, 1))
    )
    given = KDTree(features.points).query(graph.points)[0] <= 2 * features.tolerance
    return graph.points[(graph.degrees > 2) | (bends > 0.6) | (given & (graph.degrees > 0))]


def _snapped(features: Features, vertices: Floats, sizes: Floats) -> Floats:
    """Move vertices onto nearby features, so that cutting leaves neither slivers nor stubs."""
    graph, result, reach = features.graph, vertices.copy(), _REACH * sizes
    boxes = shapely.box(*(vertices - reach[:, None]).T, *(vertices + reach[:, None]).T)
    near = np.unique(graph.tree.query(boxes)[0])
    feet = graph.nearest(vertices[near])[1]
    close = np.hypot(*(feet - vertices[near]).T) < reach[near]
    near = near[close]
    result[near] = feet[close]

    landmarks = _landmarks(features)
    for targets, within in ((features.corners, reach / 2), (landmarks, reach)):
        distances, nearest = KDTree(targets).query(result[near])
        close = distances < within[near]
        result[near[close]] = targets[nearest[close]]
    # A landmark that is still inside a cell would dent it, so it draws the nearest vertex.
    distances, nearest = KDTree(result).query(landmarks)
    drawn = (distances < 2 * reach[nearest]) & ~np.isin(
        result[nearest] @ (1, 1j), landmarks @ (1, 1j)
    )
    result[nearest[drawn]] = landmarks[drawn]
    return result


def _cuts_through(faces: Array, places: Floats, directions: Floats) -> Floats:
    """The segments in which a line through each place crosses its face."""
    low, high = shapely.bounds(faces).reshape(-1, 2, 2).transpose(1, 0, 2)
    steps = directions * (2 * np.hypot(*(high - low).T) / np.hypot(*directions.T))[:, None]
    lines = shapely.linestrings(np.stack([places - steps, places + steps], axis=1))
    return segments_of(shapely.get_parts(shapely.intersection(lines, faces)))[0]


def _mending_cuts(graph: Graph, faces: Array) -> Floats:
    """Segments that split the faces which hold a line's end, a hole, or too many vertices."""
    edge, side = np.nonzero(graph.degrees[graph.edges] == 1)
    tips = graph.segments[edge, side]
    normals = (tips - graph.segments[edge, 1 - side])[:, ::-1] * (1, -1)
    tip, face = shapely.STRtree(faces).query(shapely.points(tips), "intersects")
    at_tips = _cuts_through(faces[face], tips[tip], normals[tip])

    holed = shapely.get_num_interior_rings(faces) > 0
    unfit = holed | (shapely.get_num_coordinates(faces) > MAX_VERTICES)
    inner = faces.copy()
    inner[holed] = shapely.polygons(shapely.get_interior_ring(faces[holed], 0))
    places = shapely.get_coordinates(shapely.point_on_surface(inner[unfit]))
    extents = np.diff(shapely.bounds(inner[unfit]).reshape(-1, 2, 2), axis=1)[:, 0]
    across = np.eye(2)[extents.argmin(axis=1)]
    return np.concatenate([at_tips, _cuts_through(faces[unfit], places, across)])


def _as_mesh(graph: Graph, faces: Array) -> MeshData:
    """The faces as cells, whose edges on features are tagged with their labels."""
    used = np.flatnonzero(graph.degrees)
    used = used[np.argsort(graph.points[used] @ (1, 1j))]
    vertices = np.searchsorted(
        graph.points[used] @ (1, 1j), shapely.get_coordinates(faces) @ (1, 1j)
    )
    closed = shapely.get_num_coordinates(faces).astype(np.int64)
    corners = np.delete(used[vertices], np.cumsum(closed) - 1)
    data = MeshData(graph.points, offsets_of(closed - 1), corners)
    data = reversed_cells(data, measure(data).area < 0)
    tags = np.where(graph.labels == _FREE, UNTAGGED, graph.labels)
    return without_unused_vertices(data.with_tagged_edges(graph.edges, tags))


def cut_diagram(features: Features, seeds: Floats, sizes: Floats) -> tuple[MeshData, Floats]:
    """The pieces into which the features cut the seeds' cells, and a point inside each.

    Pieces have the tags of their zones, and edges the labels of ``features.graph``.
    """
    cells = voronoi_cells(triangulate(seeds))
    vertex_sizes = np.full(len(cells.points), sizes.max())
    np.minimum.at(vertex_sizes, cells.corners, sizes.repeat(cells.sizes))
    vertices = _snapped(features, cells.points, vertex_sizes)
    ends = np.column_stack([cells.corners, cells.ends])
    graph, segments = features.graph, vertices[ends[ends[:, 0] < ends[:, 1]]]
    for _ in range(_MOST_CUTS):
        # Points of edges that were dropped would split the new edges for nothing.
        used, edges = np.unique_inverse(graph.edges)
        graph = Graph(graph.points[used], edges.reshape(-1, 2), graph.labels)
        graph = graph.with_segments(segments, _FREE).noded(features.tolerance)
        graph = graph.only(features.covers(graph.segments.mean(axis=1)))
        faces, loose = graph.faces()
        inner = shapely.get_coordinates(shapely.point_on_surface(faces))
        inside = shapely.contains_xy(features.domain.polygon, inner)
        faces, inner = faces[inside], inner[inside]
        segments = _mending_cuts(graph, faces)
        if len(segments) == 0 and len(loose) == 0:
            tags = features.zone_at(inner) if features.zones else None
            return replace(_as_mesh(graph, faces), cell_tags=tags), inner
    raise MeshError("Some cells could not be cut into simple polygons.")
