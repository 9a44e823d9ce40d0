"""Meshes and dofs as the arrays of a checkpoint, in an order that no distribution changes."""

from dataclasses import replace
from typing import Any

import numpy as np

from vemx.arrays import Array, Ints, offsets_of
from vemx.io.hdf5 import ArrayFile, DamageError
from vemx.mesh.check import MAX_VERTICES
from vemx.mesh.data import Groups, MeshData
from vemx.mesh.distribution import CellData
from vemx.mesh.polyhedra.check import MAX_FACES
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.parallel import anywhere, first_number
from vemx.space.function import Function
from vemx.spread import Shares, sorted_places


class Order:
    """The row in the file of each vertex, edge, face and cell that a rank owns."""

    def __init__(self, topology: Any) -> None:
        self._topology, self._rows = topology, dict[int, Ints]()
        self.vertices = sorted_places(topology.comm, topology.vertex_ids)[0]

    def _keys(self, dim: int, owned: Ints) -> Ints:
        topology = self._topology
        if dim == topology.dim:
            return topology.cell_ids[owned]
        if dim == 0:
            return self.vertices[owned]
        if dim == 1:
            lower, higher = self.vertices[topology.edge_vertices[owned]].T
            return lower * topology.vertices.total + higher
        sides = topology.face_sides[owned, 0]
        cells = topology.side_cells[sides]
        return topology.cell_ids[cells] * MAX_FACES + sides - topology.side_offsets[cells]

    def rows(self, dim: int) -> tuple[Shares, Ints]:
        """Who holds which rows of the entities of a dimension, and the owned ones'. Collective."""
        comm, entities = self._topology.comm, self._topology.entities[dim]
        if dim not in self._rows:
            self._rows[dim] = sorted_places(comm, self._keys(dim, np.arange(entities.num_owned)))[0]
        return Shares(comm, entities.total), self._rows[dim]


def mesh_arrays(topology: Any, order: Order) -> dict[str, Array]:
    """This rank's rows of the mesh's arrays. Collective."""
    shares, rows = order.rows(topology.dim)
    data = topology.local_data()
    (data if topology.dim == 2 else data.sides).vertex_ids = order.vertices
    data = data.send(topology.comm, np.arange(len(rows)), shares.holders(rows))
    data = data.take(np.argsort(data.cell_numbers()))
    shares, rows = order.rows(0)
    arrays = {
        "points": shares.collect(topology.points[: len(rows)], rows),
        "corners": data.vertex_numbers()[data.corners],
        "cell_tags": data.cell_tags,
    }
    if isinstance(data, MeshData):
        arrays |= {"cell_sizes": data.sizes, "facet_tags": data.edge_tags}
    else:
        arrays |= {"cell_sizes": np.diff(data.side_offsets), "facet_tags": data.sides.cell_tags}
        arrays["face_sizes"] = data.sides.sizes
    return {f"mesh/{name}": rows for name, rows in arrays.items() if rows is not None}


def _integers(file: ArrayFile, name: str, count: int, least: int, most: int) -> Any:
    """The ``count`` entries after the lower ranks' ones, or None if there is no such array."""
    comm, name = file.comm, f"mesh/{name}"
    if name not in file and name.endswith("_tags"):
        return None
    start = first_number(comm, count)
    values = file.read(name, "i", (comm.allreduce(count),), slice(start, start + count))
    # Compiled code trusts these numbers, and another program may have written the file.
    if anywhere(comm, ((values < least) | (values > most)).any()):
        raise DamageError(f"the array {name} has entries outside the range from {least} to {most}")
    return values


def read_cells(file: ArrayFile, dim: int, groups: Groups) -> CellData:
    """This rank's share of the cells in a file. Collective."""
    comm, tags = file.comm, (-(2**31), 2**31 - 1)
    own, vertices = Shares(comm, file.length("mesh/cell_sizes")).own, file.length("mesh/points")
    count, most = own.stop - own.start, MAX_VERTICES if dim == 2 else MAX_FACES
    sizes = _integers(file, "cell_sizes", count, dim + 1, most)
    facets = int(sizes.sum())
    rings = sizes if dim == 2 else _integers(file, "face_sizes", facets, 3, MAX_VERTICES)
    corners = _integers(file, "corners", int(rings.sum()), 0, vertices - 1)
    vertex_ids, corners = np.unique(corners, return_inverse=True)
    points = Shares(comm, vertices).fetch(
        file.read("mesh/points", "f", (vertices, dim)), vertex_ids
    )
    data = MeshData(points, offsets_of(rings), corners, groups=groups, vertex_ids=vertex_ids)
    cell_tags, cell_ids = _integers(file, "cell_tags", count, *tags), own.start + np.arange(count)
    facet_tags = _integers(file, "facet_tags", facets, *tags)
    if dim == 2:
        return replace(data, cell_tags=cell_tags, edge_tags=facet_tags, cell_ids=cell_ids)
    return PolyhedronData(
        replace(data, cell_tags=facet_tags), offsets_of(sizes), cell_tags, cell_ids
    )


def _owned_dofs(function: Function, dim: int) -> Ints:
    """(owned entities, dofs of one)."""
    space = function.function_space
    return space.dofmap.entity_dofs(dim, np.arange(space.topology.entities[dim].num_owned)).T


def dof_arrays(function: Function, order: Order, group: str) -> dict[str, Array]:
    """This rank's rows of a Function's arrays, one for each dimension with dofs. Collective."""
    arrays = {}
    for dim in function.function_space.dofmap.dims:
        shares, rows = order.rows(dim)
        arrays[f"{group}/{dim}"] = shares.collect(function.values[_owned_dofs(function, dim)], rows)
    return arrays


def read_dofs(file: ArrayFile, function: Function, order: Order, group: str) -> None:
    """Fill a Function from its arrays. Collective."""
    space = function.function_space
    for dim in space.dofmap.dims:
        shares, rows = order.rows(dim)
        shape = space.topology.entities[dim].total, space.dofmap.counts[dim], space.block_size
        values = shares.fetch(file.read(f"{group}/{dim}", "f", shape), rows)
        function.values[_owned_dofs(function, dim)] = values
    function.x.scatter_forward()
