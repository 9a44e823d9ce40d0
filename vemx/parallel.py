"""Errors and warnings on all ranks, work on rank 0, and sparse exchange of arrays."""

import os
import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array, Ints, offsets_of, ranges

type Comm = MPI.Intracomm

_TAG = 28571


class VemxWarning(UserWarning):
    """Input was repaired, or a result deserves doubt."""


class _Echo(VemxWarning):
    """The copy of a warning on the ranks that do not print it."""


def warn(comm: Comm, message: str) -> None:
    """Warn on every rank, so that a filter acts on all of them, but print on rank 0 only."""
    if comm.rank > 0:
        warnings.filterwarnings("ignore", category=_Echo, append=True)
    category = _Echo if comm.rank > 0 else VemxWarning
    warnings.warn(message, category, skip_file_prefixes=(os.path.dirname(__file__),))


def check_comm(comm: object) -> None:
    """Refuse what is not a communicator, which usually means swapped arguments."""
    if not isinstance(comm, MPI.Intracomm):
        raise ValueError(
            f"comm must be an MPI communicator such as MPI.COMM_WORLD, not a "
            f"{type(comm).__name__}. Check the order of the arguments."
        )


def _portable(error: Exception) -> Exception:
    """The error if it survives pickling, else its nearest built-in kind."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        kind = next((k for k in (ValueError, OSError) if isinstance(error, k)), RuntimeError)
        return kind(f"{type(error).__name__}: {error}")
    return error


def _least(comm: Comm, value: int) -> int:
    buffer = np.array([value], dtype=np.int64)
    comm.Allreduce(MPI.IN_PLACE, buffer, MPI.MIN)
    return int(buffer[0])


@contextmanager
def raising_on_all_ranks(comm: Comm) -> Iterator[None]:
    """Raise on all ranks what any rank raises in the block. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except Exception as error:
        first = _least(comm, comm.rank)
        shared = comm.bcast(_portable(error) if first == comm.rank else None, root=first)
        if first == comm.rank:
            raise
        raise shared from None
    first = _least(comm, comm.size)
    if first < comm.size:
        raise comm.bcast(None, root=first)


def on_root[T](comm: Comm, work: Callable[[], T]) -> T | None:
    """Do work on rank 0. Its result stays there and its error reaches all ranks."""
    with raising_on_all_ranks(comm):
        result = work() if comm.rank == 0 else None
    return result


def from_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do work on rank 0 and give its result, or its error, to all ranks."""
    return work() if comm.size == 1 else comm.bcast(on_root(comm, work))


def on_root_with_warnings[T](comm: Comm, work: Callable[[list[str]], T]) -> T | None:
    """As `on_root`, for work that appends its warnings to a list. All ranks then issue them."""
    notes: list[str] = []
    result = on_root(comm, lambda: work(notes))
    for note in comm.bcast(notes):
        warn(comm, note)
    return result


def anywhere(comm: Comm, condition: object) -> bool:
    """Whether a condition holds on some rank."""
    return _least(comm, not condition) == 0


def summed(comm: Comm, values: Array) -> Array:
    """The sum of an array over the ranks, on all of them."""
    total = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


class Route:
    """A plan for sending row i of arrays to rank ``destinations[i]``.

    Rows arrive ordered by sender, and in each sender's order. Only ranks that exchange rows
    talk to each other.
    """

    def __init__(self, comm: Comm, destinations: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        targets, counts = np.unique(destinations, return_counts=True)
        senders = targets.tolist()
        if comm.size > 1:
            graph = comm.Create_dist_graph([comm.rank], [len(targets)], targets.tolist())
            senders = sorted(graph.Get_dist_neighbors()[0])
            graph.Free()
        self._out = (targets.tolist(), np.arange(len(targets) + 1))
        self._in = (senders, np.arange(len(senders) + 1))
        arriving = self._exchange(counts, self._out, self._in)
        self._out = (targets.tolist(), offsets_of(counts))
        self._in = (senders, offsets_of(arriving))

    @property
    def sources(self) -> Ints:
        """The sender of each row that arrives."""
        return np.repeat(np.array(self._in[0], dtype=np.int64), np.diff(self._in[1]))

    def _exchange(
        self, rows: Array, out: tuple[list[int], Ints], into: tuple[list[int], Ints]
    ) -> Array:
        if self._comm.size == 1:
            return rows
        rows = np.ascontiguousarray(rows)
        result = np.empty((into[1][-1], *rows.shape[1:]), dtype=rows.dtype)
        requests = [
            self._comm.Irecv(result[into[1][i] : into[1][i + 1]], rank, _TAG)
            for i, rank in enumerate(into[0])
        ]
        requests += [
            self._comm.Isend(rows[out[1][i] : out[1][i + 1]], rank, _TAG)
            for i, rank in enumerate(out[0])
        ]
        MPI.Request.Waitall(requests)
        return result

    def send(self, rows: Array) -> Array:
        """Send rows, and return those that arrive."""
        return self._exchange(rows[self._order], self._out, self._in)

    def reply(self, rows: Array) -> Array:
        """Answer each row that arrived, and return the answers to the rows sent from here."""
        answers = self._exchange(rows, self._in, self._out)
        result = np.empty_like(answers)
        result[self._order] = answers
        return result


def gather(comm: Comm, rows: Array) -> Array:
    """All ranks' rows on rank 0, and no rows elsewhere."""
    return Route(comm, np.zeros(len(rows), dtype=np.int64)).send(rows)


class Numbering:
    """Distributed items: those a rank owns come first, then ghosts by global number."""

    def __init__(self, comm: Comm, num_owned: int, ghosts: Ints, owners: Ints) -> None:
        self.comm = comm
        self.num_owned = int(num_owned)
        self.ghosts = ghosts
        self.owners = owners
        self.size = self.num_owned + len(ghosts)
        self.start = first_number(comm, self.num_owned)
        self.total = int(summed(comm, np.array([self.num_owned]))[0])
        self._route = Route(comm, owners)
        self._shared = self._route.send(ghosts) - self.start

    @cached_property
    def numbers(self) -> Ints:
        """The global number of each local item."""
        return np.concatenate([self.start + np.arange(self.num_owned), self.ghosts])

    def update(self, values: Array) -> Array:
        """Overwrite the ghosts' rows with their owners', in place."""
        values[self.num_owned :] = self._route.reply(values[self._shared])
        return values

    def reduce(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Combine the ghosts' rows into their owners', in place."""
        operation.at(values, self._shared, self._route.send(values[self.num_owned :]))
        return values


def first_number(comm: Comm, count: int) -> int:
    """The sum of ``count`` over the lower ranks."""
    total = np.array([count], dtype=np.int64)
    comm.Scan(MPI.IN_PLACE, total)
    return int(total[0] - count)


def subdivide(parts: Sequence[tuple[Numbering, Array | int]]) -> tuple[Numbering, Ints]:
    """Number sub-items, such as the dofs of vertices, edges and cells.

    Args:
        parts: For each kind of item, its numbering and how many sub-items each item has.

    Returns:
        The numbering of the sub-items, and the local number of each item's first sub-item,
        one kind after the other.
    """
    comm = parts[0][0].comm
    counts = [np.broadcast_to(count, items.size) for items, count in parts]
    bounds = offsets_of(np.array([items.size for items, _ in parts]))
    first, num_owned = np.empty(bounds[-1], dtype=np.int64), 0
    for (items, _), sizes, start in zip(parts, counts, bounds, strict=False):
        offsets = offsets_of(sizes[: items.num_owned])
        np.add(offsets[:-1], num_owned, out=first[start : start + items.num_owned])
        num_owned += int(offsets[-1])

    shift, of_ghosts = first_number(comm, num_owned), []
    for (items, _), sizes, start, end in zip(parts, counts, bounds, bounds[1:], strict=False):
        numbers = items.update(first[start:end] + shift)[items.num_owned :].copy()
        places = np.arange(start + items.num_owned, end)
        of_ghosts.append(np.stack([numbers, places, sizes[items.num_owned :], items.owners]))
    ghosts = np.concatenate(of_ghosts, axis=1)
    numbers, places, sizes, owners = ghosts[:, np.argsort(ghosts[0], kind="stable")]
    first[places] = num_owned + offsets_of(sizes)[:-1]
    return Numbering(comm, num_owned, ranges(numbers, sizes), owners.repeat(sizes)), first
