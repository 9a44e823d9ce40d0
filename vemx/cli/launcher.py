"""What can be learnt about mpirun without starting MPI."""

import os
from contextlib import suppress

_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")


def _first_number_in_environment(names: tuple[str, ...]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def rank() -> int:
    """This process's rank according to the launcher, or 0 without one."""
    return _first_number_in_environment(_RANK_VARIABLES) or 0


def size() -> int:
    """How many processes the launcher says it has started, or 1."""
    return _first_number_in_environment(_SIZE_VARIABLES) or 1


def wait_for_all() -> None:
    """Let rank 0 finish its message: a launcher may end the job when the first rank fails."""
    if _first_number_in_environment(_RANK_VARIABLES) is not None:
        with suppress(ImportError, RuntimeError):  # mpi4py is missing, or finds no MPI library.
            from mpi4py import MPI

            MPI.COMM_WORLD.barrier()
