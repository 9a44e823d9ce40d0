"""A PETSc matrix whose values are filled in place from local matrices.

The pattern is built on the level of entities (vertices, edges, cells), whose dofs are
consecutive. That is several times cheaper than PETSc's preallocation, and leaves each local
entry's place in the values known without a search.
"""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Array, Floats, Ints, offsets_of, ranges, unsigned
from vemx.compilation import compiled
from vemx.polynomials.packs import prefetch
from vemx.space.dofmap import DofMap
from vemx.space.elements import Batch
from vemx.space.functionspace import FunctionSpace

#: `_add` takes each row for this many cells in turn, so that it uses up the cache lines it reads.
_RUN = 32


class _Entities(NamedTuple):
    """The entities with dofs of each cell, in the order of its dofs, by their first dof."""

    offsets: Ints
    first: Ints
    width: Ints
    owned: int


def _entities(dofmap: DofMap) -> _Entities:
    width, owned = np.zeros(dofmap.numbering.size, dtype=np.int64), dofmap.numbering.num_owned
    incidences = {dim: dofmap.topology.incidence(dim) for dim in dofmap.dims}
    for dim in dofmap.dims:
        width[dofmap.first[dim]] = dofmap.counts[dim]
    if len(incidences) == 1:
        ((dim, (offsets, entities)),) = incidences.items()
        return _Entities(offsets, dofmap.first[dim][entities], width, owned)
    offsets = np.sum([incidence.offsets for incidence in incidences.values()], axis=0)
    listed, starts = np.empty(offsets[-1], dtype=np.int64), offsets[:-1]
    for dim, incidence in incidences.items():
        sizes = np.diff(incidence.offsets)
        listed[ranges(starts, sizes)] = dofmap.first[dim][incidence.entities]
        starts = starts + sizes
    return _Entities(offsets, listed, width, owned)


@compiled
def _chain(columns: _Entities, cells: Ints) -> tuple[Ints, Ints]:
    """For each entity, a linked list of the places at which cells list it."""
    newest, older = np.full(len(columns.width), -1), np.empty(len(columns.first), np.int64)
    for cell in range(len(columns.offsets) - 1):
        for place in range(columns.offsets[cell], columns.offsets[cell + 1]):
            cells[place], older[place] = cell, newest[columns.first[place]]
            newest[columns.first[place]] = place
    return newest, older


@compiled
def _place(rows: _Entities, columns: _Entities, starts: Ints, places: Array, lengths: Ints) -> None:
    """Append the column entities, in rising order, to the rows that they meet."""
    cells = np.empty(len(columns.first), np.int64)
    newest, older = _chain(columns, cells)
    latest, last = np.full(len(rows.width), -1), len(newest) - 1
    for column in range(len(newest)):
        # Waiting for memory would take half the time. Each fetch needs an earlier one.
        later, soon = newest[min(column + 16, last)], newest[min(column + 8, last)]
        prefetch(cells, later)
        prefetch(older, later)
        if soon >= 0:
            prefetch(rows.first, rows.offsets[cells[soon]])
            start, end = starts[cells[soon]], starts[cells[soon] + 1]
            for place in range(start, min(end, start + 256), 32):
                prefetch(places, place)
        width, listed = columns.width[column], newest[column]
        filled = lengths[int(column >= columns.owned)]
        while listed >= 0:
            cell = cells[listed]
            top, count = rows.offsets[cell], rows.offsets[cell + 1] - rows.offsets[cell]
            start = starts[cell] + (listed - columns.offsets[cell]) * count
            for a in range(count):
                row = unsigned(rows.first[unsigned(top + a)])
                length = filled[row] + width * (latest[row] != column)
                filled[row], latest[row], places[unsigned(start + a)] = (
                    length,
                    column,
                    length - width,
                )
            listed = older[listed]


@compiled
def _write_columns(
    rows: _Entities, columns: _Entities, starts: Ints, places: Array,
    pointers: Array, numbers: Ints, bs: tuple[int, int], indices: Array,
) -> None:  # fmt: skip
    """Write the columns of each entity's first row, and copy them to its other rows."""
    for cell in range(len(rows.offsets) - 1):
        top, count = rows.offsets[cell], rows.offsets[cell + 1] - rows.offsets[cell]
        for b in range(columns.offsets[cell + 1] - columns.offsets[cell]):
            column, pair = columns.first[columns.offsets[cell] + b], starts[cell] + b * count
            heads, number = pointers[int(column >= columns.owned)], numbers[column] * bs[1]
            for j in range(columns.width[column] * bs[1]):
                for a in range(count):
                    row = rows.first[unsigned(top + a)]
                    if row < rows.owned:
                        start = heads[unsigned(row * bs[0])] + places[unsigned(pair + a)] * bs[1]
                        indices[unsigned(start + j)] = number + j
    for part in range(2):
        for row in range(rows.owned * bs[0]):
            if row % bs[0] or rows.width[row // bs[0]] == 0:
                source, target = pointers[part, row - 1], pointers[part, row]
                for j in range(target - source):
                    indices[unsigned(target + j)] = indices[unsigned(source + j)]


@compiled
def _add(
    local: Floats, row_dofs: Ints, column_dofs: Ints, row_entities: Ints, column_entities: Ints,
    starts: Ints, places: Array, pointers: Array, within: Array, owned: int,
    bs: tuple[int, int], block: tuple[int, int], values: Floats,
) -> None:  # fmt: skip
    """Add local matrices to the owned rows.

    The rows of a whole run are looked up first, so that their cache misses overlap.
    """
    m, n, lanes = local.shape
    pairs = column_entities * (row_entities[-1] + 1)
    ghost, shifts = np.empty((_RUN, n), np.int64), np.empty((_RUN, n), np.int64)
    near, far = np.empty((m, _RUN), np.int64), np.empty((m, _RUN), np.int64)
    for run in range(0, lanes, _RUN):
        count = min(_RUN, lanes - run)
        for j in range(n):
            for step in range(count):
                dof = column_dofs[j, unsigned(run + step)]
                ghost[step, j] = dof >= owned
                shifts[step, j] = within[unsigned(dof)] * bs[1] + block[1]
        for i in range(m):
            for step in range(count):
                row = row_dofs[i, unsigned(run + step)] * bs[0] + block[0]
                near[i, step] = -1
                if row < pointers.shape[1] - 1:
                    near[i, step], far[i, step] = pointers[0, row], pointers[1, row]
        for i in range(m):
            for step in range(count):
                if i + 1 < m:  # A row has up to about three times the entries of a local one.
                    for ahead in range(0, 3 * n * bs[1], 8):
                        prefetch(values, near[i + 1, step] + ahead)
                lane, own, other = unsigned(run + step), near[i, step], far[i, step]
                if own < 0:
                    continue
                first = starts[lane] + row_entities[i]
                for j in range(n):
                    offset = places[unsigned(first + pairs[j])] * bs[1] + shifts[step, j]
                    place = (other if ghost[step, j] else own) + offset
                    values[unsigned(place)] += local[i, j, lane]


def _first_of_entity(entities: _Entities) -> Ints:
    """The first dof of each dof's entity."""
    return np.maximum.accumulate(np.arange(len(entities.width)) * (entities.width > 0))


def _entity_of_dof(dofmap: DofMap, batch: Batch) -> Ints:
    """For each dof of a batch's cells, the number of its entity among those of the cell."""
    cell, incidence = batch.cells[0], dofmap.topology.incidence
    sizes = [incidence(dim).offsets[cell + 1] - incidence(dim).offsets[cell] for dim in dofmap.dims]
    return np.arange(sum(sizes)).repeat(
        np.repeat([dofmap.counts[dim] for dim in dofmap.dims], sizes)
    )


class CellMatrix:
    """An AIJ matrix with an entry for each pair of dofs that share a cell.

    Attributes:
        mat: The matrix. It uses `values` without a copy.
        values: The entries in owned columns, row by row, followed by those in ghost columns.
    """

    def __init__(self, test: FunctionSpace, trial: FunctionSpace) -> None:
        self._test, self._trial = test.dofmap, trial.dofmap
        self._bs = bs = (test.block_size, trial.block_size)
        rows = _entities(test.dofmap)
        columns = rows if trial.dofmap is test.dofmap else _entities(trial.dofmap)
        self._starts = offsets_of(np.diff(rows.offsets) * np.diff(columns.offsets))
        # Places in a row fit 16 bits, unless a vertex belongs to very many cells.
        for kind in (np.uint16, np.uint32):
            self._places = np.empty(self._starts[-1], dtype=kind)
            lengths = np.zeros((2, len(rows.width)), dtype=np.int64)
            _place(rows, columns, self._starts, self._places, lengths)
            if lengths.max(initial=0) <= np.iinfo(kind).max:
                break
        self._within = (np.arange(len(columns.width)) - _first_of_entity(columns)).astype(np.int32)

        lengths = lengths.take(_first_of_entity(rows)[: rows.owned].repeat(bs[0]), axis=1) * bs[1]
        local, remote = offsets_of(lengths[0]), offsets_of(lengths[1])
        size, comm = int(local[-1] + remote[-1]), test.mesh.comm
        if comm.allreduce(size, max) > np.iinfo(PETSc.IntType).max:
            raise ValueError("The matrix has too many entries for one rank. Use more ranks.")
        self._pointers = np.stack([local, remote + local[-1]]).astype(PETSc.IntType)
        indices, self.values = np.empty(size, dtype=PETSc.IntType), np.zeros(size)
        numbers = np.concatenate([np.arange(columns.owned), trial.dofmap.numbering.ghosts])
        _write_columns(
            rows, columns, self._starts, self._places, self._pointers, numbers, bs, indices
        )

        parts = [
            (pointers.astype(PETSc.IntType), indices[part], self.values[part])
            for pointers, part in ((local, slice(local[-1])), (remote, slice(local[-1], None)))
        ]
        sizes = ((test.num_owned, test.dim), (trial.num_owned, trial.dim))
        csr = parts[0] if comm.size == 1 else tuple(parts)
        self.mat = PETSc.Mat().createAIJWithArrays(sizes, csr, bsize=bs, comm=comm)
        maps = [
            PETSc.LGMap().create(
                V.dofmap.numbering.numbers.astype(PETSc.IntType), V.block_size, comm
            )
            for V in (test, trial)
        ]
        self.mat.setLGMap(*maps)

    def add(self, test: Batch, trial: Batch, block: tuple[int, int], local: Floats) -> None:
        """Add local matrices (test dofs, trial dofs, lanes) for a pair of components."""
        _add(
            local, test.dofs, trial.dofs,
            _entity_of_dof(self._test, test), _entity_of_dof(self._trial, trial),
            self._starts[test.cells], self._places, self._pointers, self._within,
            self._trial.numbering.num_owned, self._bs, block, self.values,
        )  # fmt: skip

    def finish(self) -> None:
        """Tell PETSc that the values have changed. Collective."""
        if self.mat.comm.size > 1:
            self.mat.getDiagonalBlock().assemble()
        self.mat.assemble()
