"""Finding points and cutting segments on a distributed mesh."""

from dataclasses import dataclass

import numpy as np

from vemx.arrays import EPS, Array, Floats, Ints, best_of_each, cross
from vemx.compilation import compiled
from vemx.mesh.boxes import bounds_of, simplex_boxes
from vemx.mesh.topology import Topology
from vemx.mesh.tree import SimplexTree, hilbert_order
from vemx.parallel import Route

#: In diagonals of the bounding box: a point that misses the mesh by less is on its boundary.
TOLERANCE = 1e-8


def reach(topology: Topology) -> float:
    """How far outside the mesh a point may lie."""
    return TOLERANCE * topology.extent + rounding(topology)


def rounding(topology: Topology) -> float:
    """The uncertainty of a coordinate."""
    return 4 * EPS * float(np.abs(topology.bounds).max())


def ranks_meeting(topology: Topology, boxes: Floats) -> tuple[Ints, Ints]:
    """Pairs (box, rank), by box, of the ranks whose cells may meet a box."""
    comm = topology.comm
    if comm.size == 1:
        return np.arange(len(boxes)), np.zeros(len(boxes), dtype=np.int64)
    tree, ranks = topology.rank_tree
    found, cover = tree.query(boxes)
    pairs = np.unique(found * comm.size + ranks[cover])
    return pairs // comm.size, pairs % comm.size


@compiled
def _nearest_in_triangle(x: Floats, y: Floats, weights: Floats) -> float:
    """The distance of the origin from a triangle; writes the nearest point's coordinates."""
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        weights[i] = x[j] * y[k] - x[k] * y[j]
    total = weights[0] + weights[1] + weights[2]
    if min(weights[0], weights[1], weights[2]) >= 0 and total > 0:
        for i in range(3):
            weights[i] /= total
        return 0.0
    least = np.inf
    for i in range(3):
        j = (i + 1) % 3
        dx, dy = x[j] - x[i], y[j] - y[i]
        t = min(max(-(x[i] * dx + y[i] * dy) / (dx * dx + dy * dy), 0.0), 1.0)
        px, py = x[i] + t * dx, y[i] + t * dy
        if px * px + py * py < least:
            least = px * px + py * py
            weights[i], weights[j], weights[(i + 2) % 3] = 1 - t, t, 0.0
    return np.sqrt(least)


@compiled
def _nearest(
    nodes: Floats, triangles: Array, starts: Ints, stops: Ints, points: Floats
) -> tuple[Floats, Ints, Floats]:
    distances, best = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    coordinates = np.zeros((len(points), 3))
    x, y, weights = np.empty(3), np.empty(3), np.empty(3)
    for p in range(len(points)):
        for triangle in range(starts[p], stops[p]):
            for i in range(3):
                x[i] = nodes[triangles[triangle, i], 0] - points[p, 0]
                y[i] = nodes[triangles[triangle, i], 1] - points[p, 1]
            distance = _nearest_in_triangle(x, y, weights)
            if distance < distances[p]:
                distances[p], best[p] = distance, triangle
                for i in range(3):
                    coordinates[p, i] = weights[i]
            if distance == 0.0:
                break
    return distances, best, coordinates


def _nearby(
    topology: Topology, tree: SimplexTree, points: Floats, limit: float
) -> tuple[Ints, Ints, Floats, Floats]:
    """The runs of simplices that may lie within a limit of some points.

    Returns:
        For each pair of a point and a run: the point, the run's nearest simplex, the distance
        from it, and the barycentric coordinates of its nearest place.
    """
    which, runs = tree.query(bounds_of(points[:, None], limit))
    starts, stops = tree.offsets[runs], tree.offsets[runs + 1]
    distances, simplices, coordinates = _nearest(
        topology.nodes, topology.simplices, starts, stops, points.take(which, axis=0)
    )
    return which, simplices, distances, coordinates


@dataclass
class Located:
    """Points that were handed to the ranks that own their cells.

    Attributes:
        missing: On the asking rank, its points that lie outside the mesh.
        found: On the asking rank, the others, as `route` sends them.
        route: From the asking ranks to the owners.
        triangles: On the owner, the triangle of each point that arrived.
        coordinates: (points, 3), the barycentric coordinates there.
    """

    missing: Ints
    found: Ints
    route: Route
    triangles: Ints
    coordinates: Floats


def locate(topology: Topology, points: Floats, limit: float | None = None) -> Located:
    """Give each of this rank's finite points to exactly one cell: the nearest, then the first."""
    comm, limit = topology.comm, limit or reach(topology)
    order = hilbert_order(np.clip(points, *topology.bounds.reshape(2, -1)))
    asked, ranks = ranks_meeting(topology, bounds_of(points[order, None], limit))
    asked, route = order[asked], Route(comm, ranks)
    arrived = route.send(points[asked])

    which, triangles, distances, coordinates = _nearby(topology, topology.tree, arrived, limit)
    ids, near = (
        topology.cell_ids[topology.simplex_cells[triangles]],
        np.flatnonzero(distances <= limit),
    )
    rounded = np.where(distances <= rounding(topology), 0.0, distances)
    best = near[best_of_each(which[near], rounded[near], ids[near], distances[near])]
    offers = np.full((len(arrived), 3), np.inf)
    offers[which[best]] = np.column_stack([rounded[best], ids[best], best])

    offers = route.reply(offers)
    taken = np.flatnonzero(np.isfinite(offers[:, 0]))
    taken = taken[best_of_each(asked[taken], offers[taken, 0], offers[taken, 1])]
    route = Route(comm, ranks[taken])
    chosen = route.send(offers[taken, 2].astype(np.int64))
    missing = np.flatnonzero(np.bincount(asked[taken], minlength=len(points)) == 0)
    return Located(missing, asked[taken], route, triangles[chosen], coordinates[chosen])


def places_of(topology: Topology, located: Located) -> Floats:
    """The points that arrived, moved onto the mesh if they missed it."""
    nodes = topology.nodes[topology.simplices[located.triangles]]
    return np.einsum("pc,pcd->pd", located.coordinates, nodes)


def touching(topology: Topology, points: Floats) -> tuple[Ints, Ints, Ints]:
    """All (point, local cell, triangle) for points in owned cells and the cells that touch them."""
    slack = 1e-10 * topology.hmax + 2 * rounding(topology)
    which, triangles, distances, _ = _nearby(topology, topology.ghosted_tree, points, slack)
    cells = topology.simplex_cells[triangles]
    near = distances <= 1e-10 * topology.shapes.diameter[cells] + 2 * rounding(topology)
    which, cells, triangles = which[near], cells[near], triangles[near]
    once = best_of_each(which * topology.cells.size + cells, distances[near])
    return which[once], cells[once], triangles[once]


def _crossings(topology: Topology, segments: Floats) -> tuple[Ints, Floats]:
    """The fractions at which segments (n, 2, 2) cross an owned triangle's edge or pass a node."""
    limit, tree = reach(topology), topology.tree
    start, tangent = segments[:, 0], segments[:, 1] - segments[:, 0]
    length = np.hypot(*tangent.T)
    which, triangles = tree.simplices_in(*tree.query(simplex_boxes(segments, limit)))
    nodes = topology.nodes[topology.simplices[triangles]]
    nodes, unit = nodes - start[which, None], (tangent / length[:, None])[which, None]
    side, along = cross(unit, nodes), (unit * nodes).sum(axis=2) / length[which, None]
    next_side, next_along = np.roll(side, -1, axis=1), np.roll(along, -1, axis=1)
    passes, crosses = np.abs(side) <= limit, side * next_side < 0
    share = side[crosses] / (side - next_side)[crosses]
    cuts = np.concatenate([along[passes], along[crosses] + share * (next_along - along)[crosses]])
    which = np.concatenate([which[np.nonzero(passes)[0]], which[np.nonzero(crosses)[0]]])
    inside = (cuts > 0) & (cuts < 1)
    return which[inside], cuts[inside]


def cut_segments(topology: Topology, segments: Floats) -> tuple[Ints, Floats]:
    """Cut this rank's segments (n, 2, 2) into pieces that each lie in one triangle, or in none.

    Returns:
        The segment of each piece, and the pieces' ends, (pieces, 2, 2).
    """
    comm = topology.comm
    asked, ranks = ranks_meeting(topology, bounds_of(segments, reach(topology)))
    route = Route(comm, ranks)
    numbers = route.send(asked)
    which, cuts = _crossings(topology, route.send(segments[asked]))
    back, all_segments = Route(comm, route.sources[which]), np.arange(len(segments))
    which = np.concatenate([back.send(numbers[which]), all_segments, all_segments])
    cuts = np.concatenate([back.send(cuts), np.repeat([0.0, 1.0], len(segments))])
    order = np.lexsort((cuts, which))
    which, cuts = which[order], cuts[order]
    distinct = np.diff(cuts, prepend=np.inf) > 1e-14
    distinct |= np.diff(which, prepend=-1) > 0
    which, cuts = which[distinct], cuts[distinct]
    piece = np.flatnonzero(which[1:] == which[:-1])
    fractions = np.column_stack([cuts[piece], cuts[piece + 1]])[:, :, None]
    start, end = segments[which[piece], :1], segments[which[piece], 1:]
    return which[piece], start + fractions * (end - start)
