"""Spreading cells over the ranks, and numbering their vertices, edges and faces.

Each rank owns a stretch of a Hilbert curve and keeps, as ghosts, the cells that share a vertex
with its own. A vertex, edge or face belongs to the lowest rank around it. So an owner sees every
cell around what it owns, and assembles whole matrix rows without communication.
"""

from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints, entries_of, offsets_of, ranges, rows_of
from vemx.mesh.curves import curve_keys, hilbert_order
from vemx.mesh.data import MeshData
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.parallel import Comm, Numbering, Route, first_number
from vemx.spread import largest, sorted_holders

type CellData = MeshData | PolyhedronData


def _middles(data: CellData) -> Floats:
    """Twice a point near the middle of each cell."""
    starts = data.offsets[:-1]
    first, opposite = data.corners[starts], data.corners[starts + data.sizes // 2]
    return data.points.take(first, axis=0) + data.points.take(opposite, axis=0)


def in_curve_order[Data: (MeshData, PolyhedronData)](data: Data) -> Data:
    """The same cells, ordered so that neighbours are close in memory."""
    return data.take(hilbert_order(_middles(data)))


def in_equal_shares[Data: (MeshData, PolyhedronData)](comm: Comm, data: Data) -> Data:
    """Redistribute the cells of all ranks, so that each gets a stretch of the curve, in order."""
    if comm.size == 1:
        return in_curve_order(data)
    middles = _middles(data)
    low, high = (s * largest(comm, (s * middles).max(axis=0, initial=-np.inf)) for s in (-1, 1))
    holders = sorted_holders(comm, curve_keys(middles, low, high))
    return in_curve_order(data.send(comm, np.arange(data.num_cells), holders))


def scatter(comm: Comm, data: CellData | None) -> CellData:
    """Distribute rank 0's cells in equal shares."""
    kind = comm.bcast(type(data))
    own: Any = data if comm.rank == 0 else kind.empty()
    return in_equal_shares(comm, own)


def _other_holders(comm: Comm, numbers: Ints) -> tuple[Ints, Ints]:
    """Pairs (i, rank) of the other ranks that hold ``numbers[i]``.

    Each number is sent to a rank that its value determines, which so learns all its holders.
    """
    route = Route(comm, numbers * comm.size // (comm.allreduce(numbers.max(initial=0), max) + 1))
    arrived, places, senders = (
        route.send(numbers),
        route.send(np.arange(len(numbers))),
        route.sources,
    )
    order = np.argsort(arrived, kind="stable")
    counts = np.unique(arrived, return_counts=True)[1]
    group_sizes = counts.repeat(counts)
    asker = order.repeat(group_sizes)
    other = order[ranges(offsets_of(counts)[:-1].repeat(counts), group_sizes)]
    asker, other = asker[asker != other], other[asker != other]
    answers = Route(comm, senders[asker]).send(np.column_stack([places[asker], senders[other]]))
    return answers[:, 0], answers[:, 1]


def _cells_to_share(comm: Comm, data: CellData) -> tuple[Ints, Ints]:
    """Pairs (cell, rank), by cell, of the cells that touch another rank's cells."""
    boundary_vertices = data.free_vertices()
    places, ranks = _other_holders(comm, data.vertex_numbers()[boundary_vertices])
    holders = offsets_of(np.bincount(boundary_vertices[places], minlength=len(data.points)))
    ranks = ranks[np.argsort(boundary_vertices[places], kind="stable")]
    cells = rows_of(data.offsets).repeat(np.diff(holders)[data.corners])
    pairs = np.unique(cells * comm.size + ranks[entries_of(holders, data.corners)])
    return pairs // comm.size, pairs % comm.size


class Layout[Data: (MeshData, PolyhedronData)]:
    """A rank's own cells followed by its ghosts.

    Attributes:
        data: The cells.
        cells: Their numbering.
    """

    def __init__(self, comm: Comm, own: Data) -> None:
        self.comm = comm
        self.data: Data = own
        none = np.zeros(0, dtype=np.int64)
        if comm.size == 1:
            self.cells = Numbering(comm, own.num_cells, none, none)
            return
        shared, ranks = _cells_to_share(comm, own)
        joined = own.join(own.send(comm, shared, ranks))
        self.data = joined.take(np.arange(joined.num_cells))
        route = Route(comm, ranks)
        ghosts = route.send(shared + first_number(comm, own.num_cells))
        self.cells = Numbering(comm, own.num_cells, ghosts, route.sources)
        self._sent = entries_of(own.offsets, shared)
        self._corner_route = Route(comm, ranks.repeat(own.sizes[shared]))

    def number(self, of_corner: Ints, count: int) -> tuple[Numbering, Ints | None]:
        """Number vertices, edges or faces, given the one at each corner.

        Returns:
            Their numbering, and the present local number of each of its items, or None where
            nothing moves.
        """
        comm, cells = self.comm, self.cells
        if comm.size == 1:
            return Numbering(comm, count, cells.ghosts, cells.owners), None
        ranks = np.concatenate([np.full(cells.num_owned, comm.rank), cells.owners])
        lowest = np.full(count, comm.size)
        np.minimum.at(lowest, of_corner, ranks.repeat(self.data.sizes))
        owned = np.flatnonzero(lowest == comm.rank)
        known = np.full((count, 2), -1)
        known[owned, 0] = first_number(comm, len(owned)) + np.arange(len(owned))
        known[owned, 1] = comm.rank
        # The first round reaches all items of owned cells, and the second those of the ghosts.
        for _ in range(2):
            arrived = self._corner_route.send(known[of_corner[self._sent]])
            np.maximum.at(known, of_corner[self.data.offsets[cells.num_owned] :], arrived)
        ghosts = np.flatnonzero(lowest != comm.rank)
        ghosts = ghosts[np.argsort(known[ghosts, 0])]
        numbering = Numbering(comm, len(owned), known[ghosts, 0], known[ghosts, 1])
        return numbering, np.concatenate([owned, ghosts])

    def renumber(self, of_corner: Ints, count: int) -> tuple[Numbering, Ints]:
        """The same, but with the new local number of the item at each corner."""
        numbering, order = self.number(of_corner, count)
        return numbering, of_corner if order is None else np.argsort(order)[of_corner]
