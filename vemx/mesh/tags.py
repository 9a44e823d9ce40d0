"""Between the tags of cells and facets, DOLFINx's MeshTags and users' markers."""

from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import numpy as np

from vemx.arrays import Bools, Floats, Ints
from vemx.mesh.data import UNTAGGED, as_tags
from vemx.mesh.native import Domain, native_facets, same_topology, triangulation_of
from vemx.mesh.topology import Topology
from vemx.parallel import Comm, anywhere, raising_on_all_ranks

type Marker = Callable[[Floats], Any]


def padded(points: Floats) -> Floats:
    """Points (n, dim) as the (3, n) array that DOLFINx hands to callables."""
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    return x


def marked(comm: Comm, marker: Marker, points: Floats) -> Bools:
    """Where a marker holds."""
    with raising_on_all_ranks(comm):
        if not callable(marker):
            raise ValueError(f"A marker must be a callable of x[0], x[1], not {marker!r}.")
        result = np.asarray(marker(padded(points)) if len(points) else False)
        if result.shape not in ((), (len(points),)) or not np.isin(result, (0, 1)).all():
            raise ValueError(
                "A marker must return one boolean per point, as lambda x: x[0] < 0.5 does. This "
                f"one returned {result.dtype} of shape {result.shape} for {len(points)} points."
            )
    return np.broadcast_to(result.astype(bool), len(points))


def marked_on_boundary(topology: Topology, marker: Marker) -> Bools:
    """The local vertices of the owned boundary facets at which a marker holds. Collective."""
    corners = topology.vertices_of(topology.dim - 1, topology.boundary_facets)
    holds = np.zeros(topology.vertices.size, dtype=bool)
    holds[corners] = marked(topology.comm, marker, topology.points[corners])
    if not anywhere(topology.comm, holds.any()):
        raise ValueError(
            "The marker holds at no vertex of the boundary, which spans "
            f"{topology.describe_bounds()}. Compare coordinates with numpy.isclose."
        )
    return holds


def from_markers(
    markers: Mapping[int, Marker], where: Callable[[Marker], Bools], count: int
) -> Ints:
    """Tags from markers. Where two hold, the later wins."""
    if not isinstance(markers, Mapping):
        raise ValueError("markers must be a dict such as {1: lambda x: x[0] < 0.5}.")
    values = np.full(count, UNTAGGED)
    for tag, marker in markers.items():
        values[where(marker)] = as_tags([tag], 1, "The keys of markers")[0]
    return values


def to_meshtags(domain: Domain, dim: int, values: Ints) -> dolfinx.mesh.MeshTags:
    """The tags of the cells or the facets on the triangulation."""
    if dim == domain.topology.dim:
        values = values[domain.topology.simplex_cells]
        entities = np.arange(len(values))
    else:
        facets, entities = native_facets(domain, np.flatnonzero(values != UNTAGGED))
        values = values[facets]
    tagged = np.flatnonzero(values != UNTAGGED)
    tagged = tagged[np.argsort(entities[tagged], kind="stable")]
    return dolfinx.mesh.meshtags(
        triangulation_of(domain),
        dim,
        entities[tagged].astype(np.int32),
        values[tagged].astype(np.int32),
    )


def from_meshtags(domain: Domain, dim: int, tags: Any) -> Ints:
    """The tag of each local simplex or facet, as its owner has it."""
    topology, kind = domain.topology, "cell" if dim == domain.topology.dim else "facet"
    with raising_on_all_ranks(topology.comm):
        if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != dim:
            raise ValueError(
                f"Expected MeshTags of dimension {dim}, such as mesh.{kind}_tags or the result of "
                f"vemx.mark_{kind}s."
            )
        if not same_topology(tags, domain):
            raise ValueError(f"These {kind} tags belong to another mesh. Mark this one.")
        given = as_tags(tags.values, len(tags.indices), f"The {kind} tags")
    entities = triangulation_of(domain).topology.index_map(dim)
    values = dolfinx.la.vector(entities, 1, dtype=np.int64)
    values.array[:] = UNTAGGED
    values.array[tags.indices] = given
    # A ghost's tag counts where the owner has none.
    ghosts = dolfinx.la.vector(entities, 2, dtype=np.int64)
    tagged = values.array != UNTAGGED
    ghosts.array[:] = np.column_stack([np.where(tagged, values.array, 0), tagged]).ravel()
    ghosts.scatter_reverse(dolfinx.la.InsertMode.add)
    sums, counts = ghosts.array.reshape(-1, 2).T
    missing = ~tagged & (counts > 0)
    values.array[missing] = sums[missing] // counts[missing]
    values.scatter_forward()
    if kind == "cell":
        return np.array(values.array)
    facets, pieces = native_facets(domain, np.arange(topology.facets.size))
    result = np.empty(topology.facets.size, dtype=np.int64)
    result[facets] = values.array[pieces]
    if anywhere(topology.comm, (result[facets] != values.array[pieces]).any()):
        raise ValueError(
            "These tags differ between the triangles of one face. Use vemx.mark_facets."
        )
    return result


def resolve(topology: Topology, dim: int, values: Ints | None, key: Any) -> Bools:
    """Which of ``values`` equal a tag or a group's name. One that occurs nowhere is an error."""
    comm, kind = topology.comm, "cell" if dim == topology.dim else "facet"
    if isinstance(key, str):
        names = sorted(name for name, group in topology.groups.items() if group[0] == dim)
        if key not in names:
            raise ValueError(
                f"The mesh has no {kind} group named {key!r}. It has {names or 'none'}."
            )
        key = topology.groups[key][1]
    if not isinstance(key, int | np.integer):
        raise ValueError(f"Expected a {kind} tag or a group's name, not {key!r}.")
    if values is None:
        raise ValueError(
            f"The {kind} tag {key} is asked for, but the mesh has no {kind} tags. Make some with "
            f"vemx.mark_{kind}s, and assign them to mesh.{kind}_tags or pass them as a measure's "
            "subdomain_data."
        )
    if not anywhere(comm, (values == key).any()):
        current_values = comm.allreduce(set(np.unique(values).tolist()), set.union) - {UNTAGGED}
        raise ValueError(
            f"No {kind} has the tag {key}. The tags are {sorted(current_values)[:30]}."
        )
    return values == key
