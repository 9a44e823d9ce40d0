"""How cells meet: repeated vertices, T-junctions and overlaps.

All three show on the free edges, which only one cell lists. In a sound mesh those are the
boundary, so only a small part of the mesh is searched.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from vemx.arrays import (
    EPS,
    Bools,
    Floats,
    Ints,
    best_of_each,
    cross,
    entries_of,
    format_point,
    offsets_of,
)
from vemx.compilation import compiled
from vemx.errors import option
from vemx.mesh.boxes import SPARSE, bounds_of, simplex_boxes, volumes_of, with_tilted
from vemx.mesh.data import MeshData, MeshError
from vemx.mesh.shapes import Shapes
from vemx.mesh.tree import BoxTree

#: In edge lengths: points this close are meant to coincide. Files often keep only 6 digits.
CONTACT = 1e-4
#: In edge lengths: a gap this narrow is worth a warning.
NARROW = 3e-3


class FreeEdges:
    """The geometry of the edges that leave some corners."""

    def __init__(self, data: MeshData, shapes: Shapes, corners: Ints) -> None:
        self.corners = corners
        self.cells = np.searchsorted(data.offsets, corners, side="right") - 1
        last = corners + 1 == data.offsets[self.cells + 1]
        self.starts = data.corners[corners]
        self.ends = data.corners[np.where(last, data.offsets[self.cells], corners + 1)]
        self.origin = data.points[self.starts]
        self.tangent = data.points[self.ends] - self.origin
        self.length = np.hypot(*self.tangent.T)
        thickness = np.abs(shapes.area[self.cells]) / shapes.diameter[self.cells]
        #: The length that tolerances are relative to. It is capped by the cell's thickness, so
        #: that the two sides of a thin cell do not count as touching.
        self.scale = np.minimum(self.length, 100 * thickness)
        self.rounding = 2 * EPS * np.abs(self.origin).max(initial=0.0)
        segments = np.stack([self.origin, self.origin + self.tangent], axis=1)
        room = np.abs(shapes.area[self.cells]) / data.sizes[self.cells]
        self.boxes = simplex_boxes(segments, NARROW * self.scale + self.rounding, room)
        self.tree = BoxTree(self.boxes)

    def coordinates(self, edges: Ints, points: Floats) -> tuple[Floats, Floats]:
        """How far points lie along edges, and how far to their inner side."""
        offset, unit = points - self.origin[edges], self.tangent[edges] / self.length[edges, None]
        return (offset * unit).sum(axis=1), cross(unit, offset)


@dataclass
class Sewn:
    """A mesh with its seams closed, how many vertices that took, and what stays in doubt."""

    data: MeshData
    welded: int = 0
    hanging: int = 0
    doubts: list[str] = field(default_factory=list)


def merged(data: MeshData, first: Ints, second: Ints) -> MeshData:
    """Identify pairs of vertices. Each group keeps its lowest number."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(data.points)
    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    lowest = np.unique(labels, return_index=True)[1]
    return replace(data, corners=lowest[labels[data.corners]])


def _repeated_vertices(data: MeshData, free: FreeEdges) -> tuple[Ints, Ints]:
    """Pairs of different vertices in one place."""
    reach = np.full(len(data.points), np.inf)
    np.minimum.at(reach, free.starts, free.scale)
    np.minimum.at(reach, free.ends, free.scale)
    reach = CONTACT * reach[free.starts] + free.rounding
    boxes = bounds_of(free.origin[:, None], reach)
    i, j = BoxTree(boxes).query(boxes)
    other = (free.starts[i] < free.starts[j]) & (free.cells[i] != free.cells[j])
    i, j = i[other], j[other]
    near = np.hypot(*(free.origin[i] - free.origin[j]).T) <= np.minimum(reach[i], reach[j])
    return free.starts[i[near]], free.starts[j[near]]


def _facing_vertices(data: MeshData, free: FreeEdges) -> tuple[Ints, Ints, Floats, Floats]:
    """Vertices next to the inside of a free edge, from which a free edge runs back along it.

    Returns:
        The edges, the vertices, the distances along the edges, and the gaps over their scale.
        A gap is negative where the vertex lies within the edge's cell.
    """
    vertices = np.concatenate([free.starts, free.ends])
    found, edges = free.tree.query(bounds_of(data.points[vertices, None]))
    other = found % len(free.corners)
    turn = (free.tangent[edges] * free.tangent[other]).sum(axis=1)
    against = turn < -0.99 * free.length[edges] * free.length[other]
    against &= free.cells[edges] != free.cells[other]
    found, edges, other = found[against], edges[against], other[against]
    vertices = vertices[found]
    along, depth = free.coordinates(edges, data.points[vertices])
    inside = np.minimum(along, free.length[edges] - along)
    margin = CONTACT * np.minimum(free.scale[edges], free.scale[other]) + free.rounding

    # A thin cell may lie in between, so only the edge that fits best counts.
    spread = np.abs(cross(free.tangent[edges], free.tangent[other]))
    misfit = np.abs(depth) + spread / np.maximum(free.length[edges], free.length[other])
    beside = np.flatnonzero(inside >= -margin)
    best = beside[best_of_each(found[beside], misfit[beside])]

    scale = np.minimum(free.scale[edges], 100 * free.scale[other])
    gap = np.sign(-depth) * np.maximum(np.abs(depth) - free.rounding, 0) / scale
    best = best[(inside[best] > margin[best]) & (np.abs(gap[best]) <= NARROW)]
    best = best[np.unique(edges[best] * len(data.points) + vertices[best], return_index=True)[1]]
    return edges[best], vertices[best], along[best], gap[best]


def inserted(data: MeshData, corners: Ints, vertices: Ints, along: Floats) -> MeshData:
    """Put vertices into the edges that leave some corners, ordered by ``along``."""
    order = np.lexsort((along, corners))
    entries = np.insert(np.arange(len(data.corners)), corners[order] + 1, corners[order])
    cells = np.searchsorted(data.offsets, corners, side="right") - 1
    result = data.with_corners(entries, data.sizes + np.bincount(cells, minlength=data.num_cells))
    return replace(result, corners=np.insert(data.corners, corners[order] + 1, vertices[order]))


def _still_free_corners(data: MeshData, free: FreeEdges) -> Ints:
    """The corners of formerly free edges that are still free after vertices were merged."""
    starts, ends, count = data.corners[free.corners], data.ends[free.corners], len(data.points)
    return free.corners[~np.isin(starts * count + ends, ends * count + starts)]


def crack_doubt(points: Floats, first: Ints, second: Ints) -> str:
    """The warning for pairs of vertices in one place that are not welded."""
    return (
        f"{len(np.union1d(first, second))} vertices share their place with another one, such "
        f"as {first[0]} and {second[0]} at {format_point(points[first[0]])}. The cut "
        "between them is kept as a crack, which is part of the boundary. Pass "
        f"{option('weld', True)} to join the cells, or {option('weld', False)} if the "
        "crack is meant."
    )


def sew(data: MeshData, shapes: Shapes, corners: Ints, weld: bool | None) -> Sewn:
    """Join the cells whose free edges, which leave ``corners``, lie against each other."""
    free, sewn = FreeEdges(data, shapes, corners), Sewn(data)
    first, second = _repeated_vertices(data, free)
    on_crack = np.zeros(len(data.points), dtype=bool)
    shares_no_vertex = len(corners) == len(data.corners) and np.bincount(data.corners).max() == 1
    if len(first) and (weld or (shares_no_vertex and weld is None)):
        sewn.data = merged(data, first, second)
        sewn.welded = len(np.unique(data.corners)) - len(np.unique(sewn.data.corners))
        data = sewn.data
        free = FreeEdges(data, shapes, _still_free_corners(data, free))
    elif len(first):
        on_crack[first] = on_crack[second] = True
        if weld is None:
            sewn.doubts.append(crack_doubt(data.points, first, second))

    edges, vertices, along, gap = _facing_vertices(data, free)
    joinable = np.ones(len(edges), dtype=bool)
    if on_crack.any():
        joinable = ~_along_cracks(free, edges, vertices, on_crack)
    # A vertex that pokes through an edge can only be a hanging node, but a gap may be meant.
    touching = joinable & (gap <= (NARROW if weld else CONTACT))
    missing = joinable & ~touching
    if touching.any():
        hanging = vertices[touching]
        sewn.hanging = len(np.unique(hanging))
        sewn.data = inserted(data, free.corners[edges[touching]], hanging, along[touching])
    if weld is not False and missing.any():
        edge, vertex = edges[missing][0], vertices[missing][0]
        sewn.doubts.append(
            f"Vertex {vertex} at {format_point(data.points[vertex])} misses an edge of cell "
            f"{free.cells[edge]} by a narrow gap, which counts as boundary. If it is a hanging "
            f"node, list it in that cell too or pass {option('weld', True)}. If the gap is meant, "
            f"pass {option('weld', False)}."
        )
    return sewn


def _along_cracks(free: FreeEdges, edges: Ints, vertices: Ints, on_crack: Bools) -> Bools:
    """Which pairs of an edge and a facing vertex belong to a cut that has a repeated vertex."""
    first = np.concatenate([free.starts[edges], free.ends[edges]])
    count = len(on_crack)
    nodes = MeshData(np.empty((count, 2)), np.zeros(1, np.int64), np.arange(count))
    cuts = merged(nodes, first, np.tile(vertices, 2)).corners
    return np.isin(cuts[vertices], cuts[on_crack])


def overlap_error(shapes: Shapes, first: int, second: int, point: Floats) -> MeshError:
    """The error for two cells that overlap."""
    first, second = sorted((first, second))
    size, area = shapes.diameter[first], abs(shapes.area[first])
    same = np.abs(shapes.centroid[first] - shapes.centroid[second]).max() < 1e-9 * size
    if same and abs(abs(shapes.area[second]) - area) < 1e-9 * area:
        return MeshError(
            f"Cell {second} is repeated: it overlaps cell {first} exactly, at "
            f"{format_point(point)}. Remove one of the two."
        )
    shared = "edges" if len(point) == 2 else "faces, edges"
    return MeshError(
        f"Cells {first} and {second} overlap near {format_point(point)}. Cells may share only "
        f"{shared} and vertices: correct the vertices of one, or remove it."
    )


@compiled
def _contains(nodes: Floats, offsets: Ints, corners: Ints, cells: Ints, points: Floats) -> Bools:
    """Whether cells hold points. A point on a shared edge is in exactly one of the cells."""
    inside = np.zeros(len(cells), dtype=np.bool_)
    for i in range(len(cells)):
        x, y, start = points[i, 0], points[i, 1], corners[offsets[cells[i] + 1] - 1]
        for corner in range(offsets[cells[i]], offsets[cells[i] + 1]):
            end = corners[corner]
            ay, by = nodes[start, 1] - y, nodes[end, 1] - y
            if (ay > 0) != (by > 0):
                turn = (nodes[start, 0] - x) * by - ay * (nodes[end, 0] - x)
                inside[i] ^= turn > 0 if by > ay else turn < 0
            start = end
    return inside


def check_overlap(data: MeshData, shapes: Shapes, corners: Ints) -> None:
    """Refuse overlapping cells.

    The number of cells over a point changes only across free edges. So a doubly covered region
    has free edges that cross, or one whose inner side lies in another cell.
    """
    if len(corners) == 0:
        raise MeshError("The cells overlap: they close up without a boundary. Is the mesh 3D?")
    free = FreeEdges(data, shapes, corners)
    i, j = free.tree.query(free.boxes)
    i, j = i[i < j], j[i < j]
    slack = CONTACT * np.maximum(free.scale[i], free.scale[j]) + free.rounding
    crossing = np.ones(len(i), dtype=bool)
    for edge, other in ((i, j), (j, i)):
        start = free.coordinates(edge, free.origin[other])[1]
        end = free.coordinates(edge, free.origin[other] + free.tangent[other])[1]
        crossing &= (np.minimum(start, end) < -slack) & (np.maximum(start, end) > slack)
    if crossing.any():
        a, b = i[crossing][0], j[crossing][0]
        raise overlap_error(shapes, free.cells[a], free.cells[b], free.origin[a])

    depth = (2 * CONTACT * free.scale + 2 * free.rounding) / free.length
    inward = free.tangent[:, ::-1] * (-1, 1)
    probes = free.origin + 0.47 * free.tangent + depth[:, None] * inward
    thin = np.flatnonzero(np.abs(shapes.area) < SPARSE * volumes_of(shapes.box))
    rings = data.points[data.corners[entries_of(data.offsets, thin)]]
    boxes = with_tilted(shapes.box, thin, rings, offsets_of(data.sizes[thin]))
    # Cells are many and probes few, so the tree is over the probes.
    cells, found = BoxTree(bounds_of(probes[:, None])).query(boxes)
    inside = _contains(data.points, data.offsets, data.corners, cells, probes[found])
    twice = np.flatnonzero(np.bincount(found[inside], minlength=len(probes)) > 1)
    if len(twice):
        first, second = cells[inside & (found == twice[0])][:2]
        raise overlap_error(shapes, first, second, probes[twice[0]])
