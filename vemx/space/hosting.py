"""Companions that are not local to a cell: a sparse map into a host space, and then its J."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from vemx.arrays import Bools, Floats
from vemx.expression.places import BoundaryPoints
from vemx.parallel import anywhere, raising_on_all_ranks
from vemx.space.bcs import DirichletBC, prescribed, prescribed_facets, prescribed_values
from vemx.space.elements import Elements
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace

#: A space needs a map without conditions for reading, and one for each component's conditions.
_MOST_KEPT = 4
_maps: WeakKeyDictionary[Elements, dict[bytes, sparse.coo_array]] = WeakKeyDictionary()


def map_of_one_block(V: FunctionSpace, held: Bools) -> sparse.coo_array:
    """`Family.into_host`, which is kept for a few masks of prescribed facets."""
    kept, key = _maps.setdefault(V.elements, {}), held.tobytes()
    if key not in kept:
        if len(kept) == _MOST_KEPT:
            kept.clear()
        kept[key] = sparse.coo_array(V.family.into_host(V.elements, V.host.elements, held))
    return kept[key]


def host_matrix(V: FunctionSpace, bcs: Sequence[DirichletBC] = ()) -> sparse.coo_array:
    """From the local dofs to the host's, of which the owned cells' are right. Collective."""
    facets, size, host = V.topology.facets, V.block_size, V.host
    held = np.zeros((facets.size, size), dtype=bool)
    if bcs:
        held[: facets.num_owned] = prescribed_facets(V, bcs)
        facets.update(held)
    blocks = [map_of_one_block(V, column) for column in held.T]
    if size == 1:
        return blocks[0]
    entries = [(b.data, b.row * size + c, b.col * size + c) for c, b in enumerate(blocks)]
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.coo_array((values, (rows, columns)), shape=(host.num_local, V.num_local))


def in_host(v: Function, bcs: Sequence[DirichletBC] = ()) -> Function:
    """The Function whose cell-local J is J v, with current ghosts. Collective."""
    v.synchronise()
    if (V := v.function_space).host is V:
        return v
    hosted = Function(V.host, v.name)
    hosted.x.array[:] = host_matrix(V, bcs) @ v.x.array
    hosted.x.scatter_forward()
    return hosted


def with_boundary_values(v: Function, bcs: Sequence[DirichletBC]) -> Function:
    """`in_host`, but with the conditions' own values at the vertices if v meets them. Collective.

    The dofs of the prescribed edges give those values only up to an error of the order k.
    """
    hosted, V = in_host(v, bcs), v.function_space
    if V.host is V or not bcs:
        return hosted
    comm, topology, dofmap = V.mesh.comm, V.topology, V.host.dofmap
    given = prescribed_values(V, bcs)
    gaps = np.abs(v.x.array[: V.num_owned] - given)[prescribed(V, bcs)]
    largest = comm.allreduce(np.abs(given).max(initial=0.0), max)
    if not largest or anywhere(comm, (gaps > 1e-10 * largest).any()):
        return hosted
    # The value at both ends of each owned edge, and whether it has one. The later condition wins.
    values, known = np.zeros((2, 2, topology.facets.num_owned, V.block_size))
    for bc in bcs:
        held = prescribed_facets(V, [bc])
        edges = np.flatnonzero(held.any(axis=1))
        with raising_on_all_ranks(comm):
            data = bc.values_at(BoundaryPoints(topology, 1, edges, np.eye(2)))
        known[:, held] = data is not None
        if data is not None:
            values[:, edges] = np.where(held[edges], data, values[:, edges])
    sums = np.zeros((dofmap.numbering.size, 2, V.block_size))
    ends = dofmap.closure_dofs(1, np.arange(topology.facets.num_owned))[:2]
    np.add.at(sums, ends, np.stack([known * (values - hosted.values[ends]), known], axis=2))
    changes, counts = dofmap.numbering.update(dofmap.numbering.reduce(sums)).swapaxes(0, 1)
    if (functions := V.family.host_vertex_functions(V.host.elements)) is not None:
        hosted.values[:] += functions @ (changes / np.maximum(counts, 1))
        hosted.x.scatter_forward()
    return hosted


def from_host(V: FunctionSpace, load: Floats, bcs: Sequence[DirichletBC] = ()) -> Floats:
    """The transpose of `in_host`, for this rank's share (local dofs, blocks). Collective."""
    if V.host is V:
        return load
    numbering = V.host.dofmap.numbering
    numbering.reduce(load)[numbering.num_owned :] = 0.0
    return (host_matrix(V, bcs).T @ load.ravel()).reshape(-1, V.block_size)
