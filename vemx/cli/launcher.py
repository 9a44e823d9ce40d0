"""What can be learnt about mpirun without starting MPI."""

import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun")


def _announced(names: tuple[str, ...]) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), None)


def rank() -> int:
    """This process's rank according to the launcher, or 0 without one."""
    return _announced(_RANKS) or 0


def size() -> int:
    """How many processes the launcher says it has started, or 1."""
    return _announced(_SIZES) or 1


def wait_for_all() -> None:
    """Let rank 0 finish its message: a launcher may end the job when the first rank fails."""
    if _announced(_RANKS) is not None:
        with suppress(ImportError, RuntimeError):  # mpi4py is missing, or finds no MPI library.
            from mpi4py import MPI

            MPI.COMM_WORLD.barrier()


def shows_on_terminal() -> bool:
    """Whether stderr ends on a terminal.

    Under mpirun it is a pipe to the launcher, so the launcher's own stderr decides. That can be
    seen on Linux, if both run on one machine.
    """
    if sys.stderr.isatty():
        return True
    with suppress(OSError, ValueError):
        piped = stat.S_ISFIFO(os.fstat(sys.stderr.fileno()).st_mode)
        parent = os.getppid() if piped and _announced(_RANKS) is not None else 0
        while parent > 1:
            name, _, fields = Path(f"/proc/{parent}/stat").read_text().rpartition(")")
            if name.partition("(")[2].startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            parent = int(fields.split()[1])
    return False
