"""Telling the user where something lies that is not on the mesh."""

from typing import Any, NamedTuple

import numpy as np

from vemx.arrays import Floats, Ints, format_point
from vemx.mesh.data import UNTAGGED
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
    nearest = shapely.shortest_line(point, outline)
    hint = (
        f"The nearest point of the mesh is {format_point(nearest.coords[1])}, at a distance of "
        f"{nearest.length:.3g}."
    )
    faces = shapely.get_parts(shapely.polygonize([outline]))
    for hole in faces[shapely.contains(faces, point)][:1]:
        shapely.prepare(rim := hole.exterior)
        name = _hole_name(topology, tags, shapely.covers(rim, lines))
        span = " x ".join(f"[{a:.12g}, {b:.12g}]" for a, b in np.reshape(hole.bounds, (2, 2)).T)
        return Whereabouts(f"in the hole{name} of the mesh", f"The hole spans {span}. {hint}")
    return Whereabouts("outside the mesh", hint)


def whereabouts(topology: Topology, stray: Any) -> Whereabouts:
    """Where rank 0's point, or the largest part of its polygon, misses the mesh. Collective."""
    comm, found = topology.comm, None
    if topology.dim == 2:
        pieces = topology.pieces(1, topology.boundary_facets)
        known = np.full(topology.facets.size, UNTAGGED)
        tags = known if topology.facet_tags is None else topology.facet_tags
        boundary = gather(comm, topology.nodes[pieces.nodes]), gather(comm, tags[pieces.entities])
        found = from_root(comm, lambda: _within_bounds(topology, *boundary, stray))
    return found or Whereabouts(
        "outside the mesh",
        f"The mesh lies within {topology.describe_bounds()}. Check the units and the order of the "
        "coordinates.",
    )
