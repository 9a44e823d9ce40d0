"""Finding points and cutting segments on a distributed mesh."""

from dataclasses import dataclass

import numpy as np

from vemx.arrays import EPS, Array, Floats, Ints, best_of_each
from vemx.compilation import compiled
from vemx.mesh.boxes import bounds_of, simplex_boxes
from vemx.mesh.curves import hilbert_order
from vemx.mesh.topology import Topology
from vemx.mesh.tree import SimplexTree
from vemx.parallel import Route
from vemx.polynomials.simplices import barycentric_gradients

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
def _nearest_on_boundary(x: Floats, normals: Floats, weights: Floats) -> float:
    """The distance of the origin from a simplex x that does not hold it.

    The weights come in as its barycentric coordinates, and go out as those of the nearest point.
    """
    size, dim = x.shape
    for i in range(size):  # Does the foot of the perpendicular on a facet lie in that facet?
        if weights[i] < 0:
            for j in range(size):
                normals[j, dim] = 0.0
                for a in range(dim):
                    normals[j, dim] += normals[i, a] * normals[j, a]
            step, inside = weights[i] / normals[i, dim], True
            for j in range(size):
                inside &= j == i or weights[j] >= step * normals[j, dim]
            if inside:
                for j in range(size):
                    weights[j] = 0.0 if j == i else weights[j] - step * normals[j, dim]
                return -step * np.sqrt(normals[i, dim])
    least = np.inf
    for i in range(size):  # If not, the nearest point is on an edge.
        for j in range(i):
            along = length = square = 0.0
            for a in range(dim):
                along -= x[i, a] * (x[j, a] - x[i, a])
                length += (x[j, a] - x[i, a]) * (x[j, a] - x[i, a])
            t = min(max(along / length, 0.0), 1.0)
            for a in range(dim):
                square += (x[i, a] + t * (x[j, a] - x[i, a])) ** 2
            if square < least:
                least = square
                for k in range(size):
                    weights[k] = (1 - t) * (k == i) + t * (k == j)
    return np.sqrt(least)


@compiled
def nearest_simplices(
    nodes: Floats, simplices: Array, starts: Ints, stops: Ints, points: Floats, limit: float
) -> tuple[Floats, Ints, Floats]:
    """For each point, the nearest of a run of simplices, unless all are beyond the limit."""
    (count, dim), size = points.shape, points.shape[1] + 1
    distances, best = np.full(count, np.inf), np.zeros(count, np.int64)
    coordinates, weights = np.zeros((count, size)), np.empty(size)
    x, normals = np.empty((size, dim)), np.empty((size, size))
    for p in range(count):
        for simplex in range(starts[p], stops[p]):
            for i in range(size):
                for a in range(dim):
                    x[i, a] = nodes[simplices[simplex, i], a] - points[p, a]
            total, is_inside, is_far = 0.0, True, False
            for i in range(size):  # The inward normal of each facet, and the height above it.
                if dim == 2:
                    j, k = (i + 1) % 3, (i + 2) % 3
                    nx, ny, nz = x[j, 1] - x[k, 1], x[k, 0] - x[j, 0], 0.0
                    weights[i] = x[j, 0] * x[k, 1] - x[k, 0] * x[j, 1]
                else:
                    j, k, m = i ^ 1, i ^ 3, i ^ 2
                    ux, uy, uz = x[k, 0] - x[j, 0], x[k, 1] - x[j, 1], x[k, 2] - x[j, 2]
                    vx, vy, vz = x[m, 0] - x[j, 0], x[m, 1] - x[j, 1], x[m, 2] - x[j, 2]
                    nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
                    weights[i] = -(nx * x[j, 0] + ny * x[j, 1] + nz * x[j, 2])
                normals[i, 0], normals[i, 1], normals[i, 2] = nx, ny, nz
                total += weights[i]
                if weights[i] < 0:
                    bound, is_inside = min(limit, distances[p]), False
                    is_far = weights[i] ** 2 > bound * bound * (nx * nx + ny * ny + nz * nz)
                    if is_far:
                        break
            if is_far or total <= 0:
                continue
            distance = 0.0 if is_inside else _nearest_on_boundary(x, normals, weights)
            if distance < distances[p]:
                distances[p], best[p], total = distance, simplex, 0.0
                for i in range(size):
                    total += weights[i]
                for i in range(size):
                    coordinates[p, i] = weights[i] / total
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
    distances, simplices, coordinates = nearest_simplices(
        topology.nodes, topology.simplices, starts, stops, points.take(which, axis=0), limit
    )
    return which, simplices, distances, coordinates


@dataclass
class Located:
    """Points that were handed to the ranks that own their cells.

    Attributes:
        missing: On the asking rank, its points that lie outside the mesh.
        found: On the asking rank, the others, as `route` sends them.
        route: From the asking ranks to the owners.
        simplices: On the owner, the simplex of each point that arrived.
        coordinates: (points, dim + 1), the barycentric coordinates there.
    """

    missing: Ints
    found: Ints
    route: Route
    simplices: Ints
    coordinates: Floats


def locate(topology: Topology, points: Floats, limit: float | None = None) -> Located:
    """Give each of this rank's finite points to exactly one cell: the nearest, then the first."""
    comm, limit = topology.comm, limit or reach(topology)
    order = hilbert_order(np.clip(points, *topology.bounds.reshape(2, -1)))
    asked, ranks = ranks_meeting(topology, bounds_of(points[order, None], limit))
    asked, route = order[asked], Route(comm, ranks)
    arrived = route.send(points[asked])

    which, simplices, distances, coordinates = _nearby(topology, topology.tree, arrived, limit)
    ids, near = (
        topology.cell_ids[topology.simplex_cells[simplices]],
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
    return Located(missing, asked[taken], route, simplices[chosen], coordinates[chosen])


def places_of(topology: Topology, located: Located) -> Floats:
    """The points that arrived, moved onto the mesh if they missed it."""
    nodes = topology.nodes[topology.simplices[located.simplices]]
    return np.einsum("pc,pcd->pd", located.coordinates, nodes)


def touching(topology: Topology, points: Floats) -> tuple[Ints, Ints, Ints]:
    """All (point, local cell, simplex) for points in owned cells and the cells that touch them."""
    slack = 1e-10 * topology.hmax + 2 * rounding(topology)
    which, simplices, distances, _ = _nearby(topology, topology.ghosted_tree, points, slack)
    cells = topology.simplex_cells[simplices]
    near = distances <= 1e-10 * topology.shapes.diameter[cells] + 2 * rounding(topology)
    which, cells, simplices = which[near], cells[near], simplices[near]
    once = best_of_each(which * topology.cells.size + cells, distances[near])
    return which[once], cells[once], simplices[once]


def _entries_and_exits(corners: Floats, ends: Floats, limit: float) -> tuple[Ints, Floats]:
    """Where m segments (dim, 2, m) cross the facets of their simplices (dim, dim + 1, m)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        gradients = barycentric_gradients(corners)
        start = np.einsum("dcm,dm->cm", gradients, ends[:, 0] - corners[:, 0])
        start[0] += 1
        slope = np.einsum("dcm,dm->cm", gradients, ends[:, 1] - ends[:, 0])
        cuts = -start / slope
        facets, which = np.nonzero((cuts > 0) & (cuts < 1))
    cuts, slack = cuts[facets, which], limit * np.linalg.norm(gradients[:, :, which], axis=0)
    # A segment in a facet's plane may be cut anywhere by rounding, which does no harm.
    near = (start[:, which] + cuts * slope[:, which] >= -slack).all(axis=0)
    return which[near], cuts[near]


def _crossings(topology: Topology, segments: Floats) -> tuple[Ints, Floats]:
    """The fractions at which segments (n, 2, dim) enter or leave an owned simplex."""
    limit, tree = reach(topology), topology.tree
    found, runs = tree.query(simplex_boxes(segments, limit))
    numbers, fractions = [found[:0]], [np.zeros(0)]
    for some in tree.portions(runs, 2**14):
        which, simplices = tree.simplices_in(found[some], runs[some])
        corners = topology.nodes.take(topology.simplices.take(simplices, axis=0), axis=0)
        pairs, cuts = _entries_and_exits(corners.T.copy(), segments[which].T.copy(), limit)
        numbers.append(which[pairs])
        fractions.append(cuts)
    return np.concatenate(numbers), np.concatenate(fractions)


def cut_segments(topology: Topology, segments: Floats) -> tuple[Ints, Floats]:
    """Cut this rank's segments (n, 2, dim) into pieces that each lie in one simplex, or in none.

    Returns:
        The segment of each piece, and the pieces' ends, (pieces, 2, dim).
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
