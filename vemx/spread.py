"""Arrays that are spread over the ranks, so that no rank holds them whole. All is collective."""

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array, Ints
from vemx.parallel import Comm, Route, first_number

#: How many sample keys stand for one rank's share, when the shares are chosen.
_SAMPLES = 32


def largest(comm: Comm, values: Array) -> Array:
    """The largest of each entry of an array over the ranks."""
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, MPI.MAX)
    return result


def _to_sorters(comm: Comm, rising: Ints) -> Route:
    """A route that brings each rank the keys of one range. The ranges hold about equally many."""
    step = max(comm.allreduce(len(rising)) // (_SAMPLES * comm.size), 1)
    samples = np.sort(np.concatenate(comm.allgather(rising[::step])))
    return Route(comm, np.searchsorted(samples, rising) * comm.size // (len(samples) + 1))


def sorted_places(comm: Comm, keys: Ints) -> tuple[Ints, int]:
    """Where each key stands among the distinct keys of all ranks, and how many those are."""
    own, which = np.unique(keys, return_inverse=True)
    if comm.size == 1:
        return which, len(own)
    route = _to_sorters(comm, own)
    distinct, places = np.unique(route.send(own), return_inverse=True)
    places += first_number(comm, len(distinct))
    return route.reply(places)[which], comm.allreduce(len(distinct))


def sorted_holders(comm: Comm, keys: Ints) -> Ints:
    """The rank that each key would come to, if all were sorted and dealt out in equal shares."""
    order, holders = np.argsort(keys), np.empty(len(keys), dtype=np.int64)
    route = _to_sorters(comm, keys[order])
    arrived = route.send(keys[order])
    places = np.argsort(np.argsort(arrived, kind="stable")) + first_number(comm, len(arrived))
    holders[order] = route.reply(Shares(comm, comm.allreduce(len(keys))).holders(places))
    return holders


class Shares:
    """The numbers from 0 to ``total``, of which each rank holds an equal range.

    Attributes:
        own: This rank's range.
    """

    def __init__(self, comm: Comm, total: int) -> None:
        self._comm = comm
        self._bounds = -(-np.arange(comm.size + 1) * total // comm.size)
        self.own = slice(*self._bounds[comm.rank : comm.rank + 2].tolist())

    def holders(self, numbers: Ints) -> Ints:
        """The rank that holds each number. This one is not collective."""
        return np.searchsorted(self._bounds, numbers, side="right") - 1

    def fetch(self, own_rows: Array, numbers: Ints) -> Array:
        """The rows with any numbers, given each rank's own rows."""
        route = Route(self._comm, self.holders(numbers))
        return route.reply(own_rows[route.send(numbers) - self.own.start])

    def collect(self, rows: Array, numbers: Ints) -> Array:
        """This rank's own rows, given each row on some rank, with its number."""
        route = Route(self._comm, self.holders(numbers))
        return route.send(rows)[np.argsort(route.send(numbers))]
