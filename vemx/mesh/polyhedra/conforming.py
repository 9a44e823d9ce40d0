"""Making polyhedra conforming: each lists the hanging nodes and the small faces that lie on it."""

from dataclasses import replace

import numpy as np

from vemx.arrays import (
    Array,
    Bools,
    Floats,
    Ints,
    best_of_each,
    entries_of,
    offsets_of,
    predecessors,
    ranges,
    rows_of,
)
from vemx.mesh.boxes import bounds_of, simplex_boxes
from vemx.mesh.data import MeshData, MeshError
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.polyhedra.seams import Planes, is_listed, repeated_vertices
from vemx.mesh.polyhedra.sides import (
    describe_side,
    joined_rings,
    reversed_rings,
    rounding_of,
    some_rings,
    with_pieces,
)
from vemx.mesh.seams import CONTACT, inserted, merged
from vemx.mesh.tree import BoxTree


def _from_edges(points: Floats, starts: Ints, ends: Ints, vertices: Ints) -> tuple[Floats, Floats]:
    """The share of each edge at which it is nearest to a vertex, and their distance."""
    tangent, offset = points[ends] - points[starts], points[vertices] - points[starts]
    share = np.clip((offset * tangent).sum(axis=1) / (tangent * tangent).sum(axis=1), 0, 1)
    return share, np.linalg.norm(offset - share[:, None] * tangent, axis=1)


def _with_hanging_nodes(sides: MeshData, starts: Ints, ends: Ints, vertices: Ints) -> MeshData:
    """Put vertices into edges, in every side that has those."""
    count, own_ends = len(sides.points), sides.ends
    keys = np.minimum(starts, ends) * count + np.maximum(starts, ends)
    keys, vertices = np.unique([keys, vertices], axis=1)
    own = np.minimum(sides.corners, own_ends) * count + np.maximum(sides.corners, own_ends)
    first, last = np.searchsorted(keys, own), np.searchsorted(keys, own, side="right")
    corners, vertices = rows_of(offsets_of(last - first)), vertices[ranges(first, last - first)]
    along = _from_edges(sides.points, sides.corners[corners], own_ends[corners], vertices)[0]
    return inserted(sides, corners, vertices, along)


def loose_edges(data: PolyhedronData, is_loose: Bools) -> tuple[Ints, Ints, Ints]:
    """The starts, ends and cells of the edges that `closure_of` found loose."""
    corners = np.flatnonzero(is_loose)
    starts = data.corners[predecessors(data.sides.offsets)[corners]]
    return starts, data.corners[corners], np.searchsorted(data.offsets, corners, side="right") - 1


def welded_within_cells(data: PolyhedronData, is_loose: Bools) -> PolyhedronData:
    """Identify the vertices that the faces of one open cell have under different numbers."""
    (starts, ends, cells), count = loose_edges(data, is_loose), len(data.points)
    first, second = repeated_vertices(data.points, starts, ends, np.full(len(ends), np.inf))
    vertices, owners = np.unique([np.concatenate([starts, ends]), np.tile(cells, 2)], axis=1)
    offsets = offsets_of(np.bincount(vertices, minlength=count))
    of, pairs = owners[entries_of(offsets, first)], rows_of(offsets_of(np.diff(offsets)[first]))
    pairs = pairs[np.isin(of * count + second[pairs], owners * count + vertices)]
    return replace(data, sides=merged(data.sides, first[pairs], second[pairs]))


def stitched_within_cells(data: PolyhedronData, is_loose: Bools) -> tuple[PolyhedronData, Ints]:
    """List the hanging nodes that only some faces of an open cell have, and return those too."""
    (starts, ends, cells), points = loose_edges(data, is_loose), data.points
    segments = points[np.column_stack([starts, ends])]
    lengths = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)
    reach, tips = CONTACT * lengths + rounding_of(points), np.concatenate([starts, ends])
    found, edges = BoxTree(simplex_boxes(segments, reach)).query(bounds_of(points[tips, None]))
    # From a hanging node, a loose edge of the same cell runs along the long edge.
    others, tails = found % len(ends), np.concatenate([ends, starts])[found]
    share, distance = _from_edges(points, starts[edges], ends[edges], tips[found])
    misfit = distance + _from_edges(points, starts[edges], ends[edges], tails)[1]
    fits = (cells[edges] == cells[others]) & (misfit <= reach[edges])
    fits &= (share > 0) & (share < 1) & (misfit < 0.1 * lengths[others])
    fits &= (tips[found] != starts[edges]) & (tips[found] != ends[edges])
    best = np.flatnonzero(fits)[best_of_each(found[fits], misfit[fits])]
    edges, hanging = edges[best], tips[found[best]]
    sides = _with_hanging_nodes(data.sides, starts[edges], ends[edges], hanging)
    return replace(data, sides=sides), hanging


def _snapped(sides: MeshData, hosts: Ints, vertices: Ints, reach: Floats) -> MeshData | None:
    """Put vertices into the outlines of sides that are within reach, or return None if none is."""
    rings = some_rings(sides, hosts)
    of, starts, ends = rows_of(rings.offsets), rings.corners, rings.ends
    share, distance = _from_edges(sides.points, starts, ends, vertices[of])
    near = np.flatnonzero(distance <= reach[of])
    near = near[best_of_each(of[near], distance[near])]
    if len(near) == 0:
        return None
    starts, ends, vertices, reach = starts[near], ends[near], vertices[of[near]], reach[of[near]]
    nearest = np.where(share[near] < 0.5, starts, ends)
    is_twin = np.linalg.norm(sides.points[nearest] - sides.points[vertices], axis=1) <= reach
    # The two ends of a short edge are near each other too, but they are different vertices.
    count = len(sides.points)
    is_twin[is_twin] = ~np.isin(
        nearest[is_twin] * count + vertices[is_twin], sides.corners * count + sides.ends
    )
    if is_twin.any():
        return merged(sides, nearest[is_twin], vertices[is_twin])
    inside = (share[near] > 0) & (share[near] < 1)
    if not inside.any():
        return None
    return _with_hanging_nodes(sides, starts[inside], ends[inside], vertices[inside])


def _with_shared_vertices(sides: MeshData, large: Ints, small: Ints, reach: Floats) -> MeshData:
    """Give the two sides of each pair those vertices of the other that lie on their outlines."""
    hosts, guests = np.concatenate([large, small]), np.concatenate([small, large])
    # A vertex that one side gains passes on to the next around the same edge, so this repeats.
    for _ in range(20):
        rings = some_rings(sides, guests)
        of = rows_of(rings.offsets)
        is_new = ~is_listed(sides, hosts[of], rings.corners)
        of, vertices = of[is_new], rings.corners[is_new]
        snapped = _snapped(sides, hosts[of], vertices, reach[of % len(reach)]) if len(of) else None
        if snapped is None:
            break
        sides = snapped
    return sides


def _as_rings(
    shapes: Array, of: Ints, planes: Planes, drawn: MeshData, drawn_in: Ints
) -> tuple[MeshData, Ints, Bools]:
    """Shapely's results in the planes ``of`` as counterclockwise polygons without holes.

    They were made from the rings ``drawn`` in the planes ``drawn_in``.

    Returns:
        The polygons, whose points are followed by those that Shapely made; the position of each
        polygon among the shapes; and whether each corner is such a new point.
    """
    import shapely

    parts, owners = shapely.get_parts(shapes, return_index=True)
    parts, owners = parts[shapely.area(parts) > 0], owners[shapely.area(parts) > 0]
    has_holes = shapely.get_num_interior_rings(parts) > 0
    parts[has_holes] = shapely.constrained_delaunay_triangles(parts[has_holes])
    parts, index = shapely.get_parts(parts, return_index=True)
    outlines, owners = shapely.get_exterior_ring(parts), owners[index]
    places, rows = shapely.get_coordinates(outlines, return_index=True)
    is_closing = np.diff(rows, append=-1) != 0
    places, rows = places[~is_closing], rows[~is_closing]
    within, drawn_in, points = of[owners[rows]], drawn_in.repeat(drawn.sizes), drawn.points
    known = np.column_stack([drawn_in, planes.places(drawn_in, points[drawn.corners])[:, :2]])
    both = np.concatenate([known, np.column_stack([within, places])])
    _, first, inverse = np.unique(both, axis=0, return_index=True, return_inverse=True)
    first = first[inverse[len(known) :]]
    is_new, corners = first >= len(known), drawn.corners.take(first, mode="clip")
    within, corners[is_new] = within[is_new], len(points) + np.arange(is_new.sum())
    new = planes.origins[within] + (places[is_new, :2, None] * planes.axes[within, :2]).sum(axis=1)
    offsets = offsets_of(np.bincount(rows, minlength=len(parts)))
    rings = MeshData(np.concatenate([points, new]), offsets, corners)
    rings = reversed_rings(rings, ~shapely.is_ccw(outlines))
    return rings, owners, rings.corners >= len(points)


def _misfit_error(data: PolyhedronData, side: int) -> MeshError:
    return MeshError(
        f"{describe_side(data, side)} that lies against other cells' faces, but could not be "
        "matched with them. List the same faces in the cells on both sides."
    )


def _drawn(data: PolyhedronData, planes: Planes, of: Ints, rings: MeshData, sides: Ints) -> Array:
    """Rings as valid polygons in some planes. ``sides`` are for messages."""
    import shapely

    polygons = planes.polygons(of, rings)
    for wrong in np.flatnonzero(~shapely.is_valid(polygons))[:1]:
        raise _misfit_error(data, sides[wrong])
    return polygons


def _shared_pieces(data: PolyhedronData, large: Ints, small: Ints) -> tuple[MeshData, Ints, Bools]:
    """What the sides of each pair have in common, turned like the large one, as `_as_rings`."""
    import shapely

    planes, pairs = Planes.of(some_rings(data.sides, large)), np.arange(len(large))
    a, b = (_drawn(data, planes, pairs, some_rings(data.sides, s), s) for s in (large, small))
    both = some_rings(data.sides, np.concatenate([large, small]))
    return _as_rings(shapely.intersection(a, b), pairs, planes, both, np.tile(pairs, 2))


def _remainders(data: PolyhedronData, pieces: MeshData, parents: Ints) -> tuple[MeshData, Ints]:
    """What pieces leave uncovered of their sides, and the side of each such polygon."""
    import shapely

    order = np.argsort(parents, kind="stable")
    sides, of = np.unique(parents[order], return_inverse=True)
    rings, own = some_rings(data.sides, sides), np.arange(len(sides))
    planes = Planes.of(rings)
    whole = _drawn(data, planes, own, rings, sides)
    pieces = some_rings(pieces, order)
    covers = _drawn(data, planes, of, pieces, sides[of])
    is_left = np.bincount(of, shapely.area(covers)) < (1 - 1e-10) * shapely.area(whole)
    groups = shapely.geometrycollections(covers, indices=of)[is_left]
    left = shapely.difference(whole[is_left], shapely.union_all(groups[:, None], axis=1))
    drawn = joined_rings(rings, pieces), np.concatenate([own, of])
    rest, owners, is_new = _as_rings(left, own[is_left], planes, *drawn)
    for corner in np.flatnonzero(is_new)[:1]:
        raise _misfit_error(data, sides[is_left][owners[rows_of(rest.offsets)[corner]]])
    return rest, sides[is_left][owners]


def conformed(data: PolyhedronData, large: Ints, small: Ints, reach: Floats) -> PolyhedronData:
    """Cut pairs of sides that lie against each other, so that both list what they have in common.

    Where their edges cross, there is a new vertex. Points within ``reach`` count as one.
    """
    data = replace(data, sides=_with_shared_vertices(data.sides, large, small, reach))
    pieces, pairs, is_new = _shared_pieces(data, large, small)
    if is_new.any():
        of, crossings = pairs[rows_of(pieces.offsets)[is_new]], pieces.corners[is_new]
        boxes = bounds_of(pieces.points[crossings, None], reach[of] / 2)
        i, j = BoxTree(boxes).query(boxes)
        crossings = merged(replace(pieces, corners=crossings), crossings[i], crossings[j]).corners
        sides, hosts = replace(data.sides, points=pieces.points), np.append(large[of], small[of])
        sides = _snapped(sides, hosts, np.tile(crossings, 2), np.tile(reach[of], 2)) or sides
        data = replace(data, sides=_with_shared_vertices(sides, large, small, reach))
        pieces, pairs, is_new = _shared_pieces(data, large, small)
    for corner in np.flatnonzero(is_new)[:1]:
        raise _misfit_error(data, large[pairs[rows_of(pieces.offsets)[corner]]])
    pieces = joined_rings(pieces, reversed_rings(pieces, np.ones(len(pairs), dtype=bool)))
    parents = np.concatenate([large[pairs], small[pairs]])
    rest, owners = _remainders(data, pieces, parents)
    pieces, parents = joined_rings(pieces, rest), np.concatenate([parents, owners])
    return with_pieces(data, np.unique(parents), pieces, parents)
