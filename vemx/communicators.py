"""MPI's communicators, of which a process has few: MPICH gives it 2,048."""

import gc
from contextlib import suppress
from typing import Any

import dolfinx
from mpi4py import MPI
from petsc4py import PETSc

from vemx.parallel import Comm, anywhere

#: More than any one call needs. MUMPS aborts, or reports a failed factorisation, if it gets none.
RESERVE = 24


def _can_copy(comm: Comm, count: int) -> bool:
    copies: list[MPI.Intracomm] = []
    with suppress(MPI.Exception):
        while len(copies) < count:
            copies.append(comm.Dup())
    for copy in copies:
        copy.Free()
    return len(copies) == count


def _has_reserve(comm: Comm) -> bool:
    # A communicator needs a number that is free on all its ranks. Finding those takes messages, so
    # it is done only when some rank's own supply is getting low.
    is_low = anywhere(comm, not _can_copy(MPI.COMM_SELF, 10 * RESERVE))
    return not is_low or _can_copy(comm, RESERVE)


def free_dropped(comm: Comm) -> None:
    """Free the PETSc objects that Python has dropped, which petsc4py postpones. Collective."""
    PETSc.garbage_cleanup(comm)


def make_room(comm: Comm) -> None:
    """Make sure that a new mesh, space or factorisation will get its communicators. Collective."""
    free_dropped(comm)
    if _has_reserve(comm):
        return
    gc.collect()
    free_dropped(comm)
    if not _has_reserve(comm):
        raise RuntimeError(
            "MPI has run out of communicators; MPICH has 2,048. Each living mesh, space and "
            "solved problem holds a few, so some hundreds of them use all. Keep the Functions and "
            "drop the problems, or solve one problem again after changing its Constants."
        )


class Vectors:
    """Makes DOLFINx vectors of one layout. Collective.

    A new vector would take two communicators, but a copy shares those of its original.
    """

    def __init__(self, index_map: Any, block_size: int) -> None:
        self._layout = index_map, block_size
        self._original = dolfinx.la.vector(*self._layout) if index_map.comm.size > 1 else None

    def zeros(self) -> dolfinx.la.Vector:
        """A new vector."""
        if self._original is None:
            return dolfinx.la.vector(*self._layout)
        original = self._original._cpp_object
        return dolfinx.la.Vector(type(original)(original))
