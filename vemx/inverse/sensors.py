"""Functionals that act on many columns of dofs at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from vemx.arrays import Floats
from vemx.expression.evaluation import Fields
from vemx.expression.nodes import Node
from vemx.forms.layout import Layout
from vemx.functionals.base import FunctionalSet
from vemx.parallel import Route, anywhere, summed
from vemx.space.functionspace import FunctionSpace


def blocks(count: int, dofs: int) -> Iterator[slice]:
    """Ranges of columns that are solved for at once, in memory that no count changes."""
    width = int(np.clip(2**23 // max(dofs, 1), 8, 64))
    width = -(-count // -(-count // width)) if count else width
    return (slice(start, min(start + width, count)) for start in range(0, count, width))


class Sampler:
    """Functionals as they are now, acting on columns of owned dofs.

    With several fields they come as a pair with their field's space, or as a list of such pairs.

    Attributes:
        functionals: All of them as one set.
        shape: The shape of their values.
        count: The number of values.
    """

    def __init__(self, functionals: Any, space: FunctionSpace | Layout, name: str) -> None:
        self._layout = space if isinstance(space, Layout) else Layout([space])
        self._sets = self._layout.paired(functionals, name)
        for given, _ in self._sets:
            if not isinstance(given, FunctionalSet):
                raise ValueError(
                    f"{name} must be Points, Averages, LineIntegrals, Functionals, another "
                    f"FunctionalSet or a sum of them, not a {type(given).__name__}."
                )
        self.functionals: FunctionalSet = sum(given for given, _ in self._sets)
        self._take()

    @property
    def pairs(self) -> list[tuple[FunctionalSet, FunctionSpace]]:
        """Each set of functionals with the space of its field."""
        return [(given, self._layout.spaces[field]) for given, field in self._sets]

    def _take(self) -> None:
        found = [(*given.entries(self._layout.spaces[i]), i) for given, i in self._sets]
        rows, shapes = [self._to_owners(local, i) for local, _, i in found], [f[1] for f in found]
        self._matrix = sparse.csr_array(sparse.vstack(rows))
        self.count = self._matrix.shape[0]
        self.shape: tuple[int, ...] = (self.count,)
        if all(shape[1:] == shapes[0][1:] for shape in shapes):
            self.shape = (sum(shape[0] for shape in shapes), *shapes[0][1:])

    def _to_owners(self, local: sparse.coo_array, field: int) -> sparse.csr_array:
        """The same functionals on owned dofs, so that using them needs one sum over the ranks."""
        layout, space = self._layout, self._layout.spaces[field]
        numbering = space.dofmap.numbering
        dofs, component = np.divmod(local.col.astype(np.int64), space.block_size)
        ranks = np.concatenate(
            [np.full(numbering.num_owned, numbering.comm.rank), numbering.owners]
        )
        route = Route(numbering.comm, ranks[dofs])
        columns = route.send(numbering.numbers[dofs] * space.block_size + component)
        places = (
            route.send(local.row.astype(np.int64)),
            columns - numbering.start * space.block_size + layout.slices[field].start,
        )
        return sparse.csr_array(
            (route.send(local.data), places), (local.shape[0], layout.num_owned)
        )

    def read(self, columns: Floats) -> Floats:
        """(values, n) on every rank. Collective."""
        used = np.unique(self._matrix.indices)
        return summed(self._layout.comm, self._matrix[:, used] @ columns[used])

    def combine(self, weights: Floats) -> Floats:
        """(owned dofs, n): the loads of weights (values, n)."""
        return self._matrix.T @ weights

    def loads(self, which: slice) -> Floats:
        """(owned dofs, n): the loads of some of the functionals."""
        return self._matrix[which].T.toarray(order="F")

    def blind(self, fixed: np.ndarray) -> np.ndarray:
        """The functionals that see nothing but prescribed dofs. Collective."""
        parts = abs(self._matrix) @ np.column_stack([~fixed, np.ones(len(fixed))])
        free, whole = summed(self._layout.comm, parts).T
        return np.flatnonzero((free <= 1e-7 * whole).reshape(self.shape[0], -1).all(axis=1))


class Sensors(Sampler):
    """Functionals that follow their Constants and Functions."""

    def __init__(self, functionals: Any, space: FunctionSpace | Layout, name: str) -> None:
        super().__init__(functionals, space, name)
        # To notice a change, each part is watched through its coefficients or else its matrix.
        roots: list[Node] = []
        self._compared: list[tuple[FunctionalSet, FunctionSpace]] = []
        spaces = self._layout.spaces
        for part, V in ((part, spaces[i]) for given, i in self._sets for part in given.parts):
            known = part.roots(V)
            roots += known or []
            self._compared += [(part, V)] if known is None else []
        self._fields = Fields(spaces[0].topology, roots)
        self._taken_at: list[Floats] | None = self._fields.snapshot()
        self._taken_entries = self._entries()

    def _entries(self) -> list[Floats]:
        matrices = [part.entries(V)[0] for part, V in self._compared]
        return [array for m in matrices for array in (np.array(m.shape), m.row, m.col, m.data)]

    def update(self) -> bool:
        """Take up sensors that have moved or changed, and say whether. Collective."""
        entries = self._entries()
        moved = not all(map(np.array_equal, entries, self._taken_entries))
        if not anywhere(self._layout.comm, self._fields.differ_from(self._taken_at) or moved):
            return False
        self._taken_at = None
        self._take()
        self._taken_at, self._taken_entries = self._fields.snapshot(), entries
        return True
