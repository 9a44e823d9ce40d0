"""The numbering of the dofs of one copy of a family."""

from collections.abc import Iterator

import numpy as np

from vemx.arrays import Bools, Ints
from vemx.communicators import Vectors, make_room
from vemx.element.family import Family
from vemx.mesh.native import index_map
from vemx.mesh.topology import Topology
from vemx.parallel import subdivide
from vemx.porting import Instead


class DofMap:
    """The owned dofs by the dimension of their entities, and then the ghosts. Collective.

    Attributes:
        counts: For each dimension, how many dofs an entity has.
        dims: The dimensions whose entities have some.
        first: For each dimension, the first local dof of each entity. Its others follow.
        numbering, index_map: The distributed numbering, and the same for DOLFINx.
    """

    index_map_bs = Instead("The space has V.block_size, and V.dim dofs in all.")

    def __init__(self, topology: Topology, family: Family) -> None:
        make_room(topology.comm)
        self.topology, self.counts = topology, family.entity_dofs
        self.dims = [dim for dim, count in enumerate(self.counts) if count]
        self.numbering, first = subdivide(list(zip(topology.entities, self.counts, strict=True)))
        self.first = np.split(first, np.cumsum([items.size for items in topology.entities[:-1]]))
        self.index_map = index_map(self.numbering)
        self._orders = {dim: family.dof_orders(dim) for dim in self.dims}
        self._vectors: dict[int, Vectors] = {}

    def vectors(self, block_size: int) -> Vectors:
        """What makes the vectors for some copies of the family. First use is collective."""
        if block_size not in self._vectors:
            make_room(self.topology.comm)
            self._vectors[block_size] = Vectors(self.index_map, block_size)
        return self._vectors[block_size]

    def local_sizes(self, cells: Ints) -> Ints:
        """The number of dofs of each cell."""
        offsets = {dim: self.topology.incidence(dim).offsets for dim in self.dims}
        return np.sum(
            [(o[cells + 1] - o[cells]) * self.counts[d] for d, o in offsets.items()], axis=0
        )

    def entity_dofs(self, dim: int, entities: Ints) -> Ints:
        """(dofs of one entity, ...): the entities' own dofs."""
        return self.first[dim][entities] + np.arange(self.counts[dim]).reshape(
            -1, *[1] * entities.ndim
        )

    def closure_dofs(self, dim: int, entities: Ints) -> Ints:
        """(dofs, m): those of all that entities of one shape consist of, by rising dimension."""
        parts = enumerate(self.topology.closure(dim, entities))
        by_entity = [self.entity_dofs(d, below).swapaxes(0, 1) for d, below in parts]
        if dim == 2 and (orders := self._orders.get(1)) is not None:
            flipped = self.topology.faces.flipped[self.topology.faces.corners_of(entities)]
            by_entity[1] = by_entity[1][:, :1] + orders[flipped.astype(np.int64)].swapaxes(1, 2)
        return np.concatenate(
            [p.reshape(p.shape[0] * p.shape[1], len(entities)) for p in by_entity]
        )

    def closures(self, dim: int, entities: Ints) -> Iterator[tuple[Ints, Ints]]:
        """Groups of positions in a list of any entities, each with its `closure_dofs`."""
        groups = self.topology.alike_entities(dim, entities)
        return ((group, self.closure_dofs(dim, entities[group])) for group in groups)

    def at_all_dofs(self, dim: int, entities: Ints, holds: Bools) -> Bools:
        """Whether a mask (local dofs, ...) holds on the whole closure of each entity."""
        result = np.empty((len(entities), *holds.shape[1:]), dtype=bool)
        for group, dofs in self.closures(dim, entities):
            result[group] = holds[dofs].all(axis=0)
        return result

    def cell_dofs(self, cells: Ints) -> Ints:
        """(dofs, lanes): the dofs of cells that have equally many entities."""
        parts = []
        for dim in self.dims:
            incidence, orders = self.topology.incidence(dim), self._orders[dim]
            positions = incidence.positions(cells)
            steps = np.arange(self.counts[dim])[:, None]
            if orders is not None:
                steps = orders.T[:, self.topology.orientations(dim)[positions]].swapaxes(0, 1)
            parts.append(self.first[dim][incidence.entities[positions]][:, None] + steps)
        return np.concatenate([part.reshape(-1, len(cells)) for part in parts])
