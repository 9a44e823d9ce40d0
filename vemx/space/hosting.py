"""Companions that are not local to a cell: a sparse map into a host space, and then its J."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from vemx.arrays import Bools, Floats
from vemx.space.bcs import DirichletBC, prescribed_facets
from vemx.space.elements import Elements
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace

#: A space needs a map without conditions for reading, and one for each component's conditions.
_MOST_KEPT = 4
_maps: WeakKeyDictionary[Elements, dict[bytes, sparse.coo_array]] = WeakKeyDictionary()


def _map_of_one_block(V: FunctionSpace, prescribed: Bools) -> sparse.coo_array:
    kept, key = _maps.setdefault(V.elements, {}), prescribed.tobytes()
    if key not in kept:
        if len(kept) == _MOST_KEPT:
            kept.clear()
        kept[key] = sparse.coo_array(V.family.into_host(V.elements, V.host.elements, prescribed))
    return kept[key]


def host_matrix(V: FunctionSpace, bcs: Sequence[DirichletBC] = ()) -> sparse.coo_array:
    """From the local dofs to the host's, of which the owned cells' are right. Collective."""
    facets, size, host = V.topology.facets, V.block_size, V.host
    prescribed = np.zeros((facets.size, size), dtype=bool)
    if bcs:
        prescribed[: facets.num_owned] = prescribed_facets(V, bcs)
        facets.update(prescribed)
    blocks = [_map_of_one_block(V, column) for column in prescribed.T]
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


def from_host(V: FunctionSpace, load: Floats, bcs: Sequence[DirichletBC] = ()) -> Floats:
    """The transpose of `in_host`, for this rank's share (local dofs, blocks). Collective."""
    if V.host is V:
        return load
    numbering = V.host.dofmap.numbering
    numbering.reduce(load)[numbering.num_owned :] = 0.0
    return (host_matrix(V, bcs).T @ load.ravel()).reshape(-1, V.block_size)
