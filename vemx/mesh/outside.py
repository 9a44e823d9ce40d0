"""Telling the user where something lies that is not on the mesh."""

from typing import Any, NamedTuple

import numpy as np

from vemx.arrays import Floats, Ints, format_point, sum_by
from vemx.mesh.data import UNTAGGED
from vemx.mesh.locate import locate, places_of
from vemx.mesh.topology import Topology
from vemx.parallel import from_root, gather


class Whereabouts(NamedTuple):
    """Words for a message: a phrase such as "outside the mesh", and sentences to end it with."""

    place: str
    hint: str


def _hole_name(topology: Topology, tags: Ints, on_rim: Any) -> str:
    """The name of the group that makes up the rim of a hole and nothing else, or nothing."""
    for name, (dim, tag) in topology.groups.items():
        if dim == topology.dim - 1 and np.array_equal(tags == tag, on_rim):
            return f" {name!r}"
    return ""


def _described(point: Any, nearest: Any, name: str = "", hole: Any = None) -> Whereabouts:
    """The words for a point, the mesh's nearest one, and the bounds of the hole that holds it."""
    hint = (
        f"The nearest point of the mesh is {format_point(nearest)}, at a distance of "
        f"{np.linalg.norm(np.subtract(point, nearest)):.3g}."
    )
    if hole is None:
        return Whereabouts("outside the mesh", hint)
    span = " x ".join(f"[{a:.12g}, {b:.12g}]" for a, b in np.reshape(hole, (2, -1)).T)
    return Whereabouts(f"in the hole{name} of the mesh", f"The hole spans {span}. {hint}")


def _among_shells(
    topology: Topology, triangles: Floats, tags: Ints, point: Floats, nearest: Floats
) -> Whereabouts:
    """Place a point against the boundary's triangles, which are counterclockwise from inside."""
    from scipy.sparse import coo_array, csgraph

    nodes, numbers = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    links = np.ones(len(numbers)), (numbers[::3].repeat(3), numbers)
    count, shells = csgraph.connected_components(coo_array(links, (len(nodes),) * 2), False)
    rays = triangles - point
    rays /= np.linalg.norm(rays, axis=2, keepdims=True)
    # The solid angles of a hole's shell add up to 4 pi, as seen from within the hole.
    angles = 2 * np.arctan2(np.linalg.det(rays), 1 + (rays * np.roll(rays, 1, 1)).sum(axis=(1, 2)))
    for shell in np.flatnonzero(sum_by(shells[numbers[::3]], angles, count) > 2 * np.pi)[:1]:
        name, own = (
            _hole_name(topology, tags, shells[numbers[::3]] == shell),
            nodes[shells == shell],
        )
        return _described(point, nearest, name, [own.min(axis=0), own.max(axis=0)])
    return _described(point, nearest)


def _within_bounds(
    topology: Topology, facets: Floats, tags: Ints, stray: Any
) -> Whereabouts | None:
    """Place a stray point or polygon against all the boundary's facets (n, 2, 2)."""
    import shapely

    lines = shapely.linestrings(facets)
    outline = shapely.node(shapely.multilinestrings(lines))
    if not isinstance(stray, shapely.Geometry):
        point = shapely.Point(stray)
    else:
        parts = shapely.get_parts(stray - shapely.build_area(outline))
        point = max(parts, key=shapely.area, default=stray).representative_point()
    if not shapely.box(*topology.bounds).intersects(point):
        return None
    ends = shapely.shortest_line(point, outline).coords
    faces = shapely.get_parts(shapely.polygonize([outline]))
    for hole in faces[shapely.contains(faces, point)][:1]:
        shapely.prepare(rim := hole.exterior)
        name = _hole_name(topology, tags, shapely.covers(rim, lines))
        return _described(ends[0], ends[1], name, hole.bounds)
    return _described(ends[0], ends[1])


def whereabouts(topology: Topology, stray: Any) -> Whereabouts:
    """Where rank 0's point, or the largest part of its polygon, misses the mesh. Collective."""
    comm, found, (low, high) = topology.comm, None, topology.bounds.reshape(2, -1)
    pieces = topology.pieces(topology.dim - 1, topology.boundary_facets)
    known = np.full(topology.facets.size, UNTAGGED)
    tags = gather(
        comm, (known if topology.facet_tags is None else topology.facet_tags)[pieces.entities]
    )
    if topology.dim == 2:
        facets = gather(comm, topology.nodes[pieces.nodes])
        found = from_root(comm, lambda: _within_bounds(topology, facets, tags, stray))
    elif from_root(comm, lambda: ((low <= stray) & (stray <= high)).all()):
        facets = gather(comm, topology.nodes[topology.simplices[pieces.hosts, :3]])
        located = locate(
            topology, np.reshape(stray if comm.rank == 0 else [], (-1, 3)), topology.extent
        )
        nearest = located.route.reply(places_of(topology, located))
        found = from_root(comm, lambda: _among_shells(topology, facets, tags, stray, nearest[0]))
    return found or Whereabouts(
        "outside the mesh",
        f"The mesh lies within {topology.describe_bounds()}. Check the units and the order of the "
        "coordinates.",
    )
