"""Ending an MPI job when one rank dies of an exception, for which the others would wait."""

import sys
import time
from typing import Any

#: The seconds that the other ranks get to print their own output.
GRACE = 1.0


def abort_after_traceback() -> None:
    """Extend Python's handler of uncaught exceptions. It changes nothing on a single rank."""
    show = sys.excepthook

    def show_and_abort(*exception: Any) -> None:
        show(*exception)
        mpi = sys.modules.get("mpi4py.MPI")
        is_interactive = hasattr(sys, "ps1") or sys.flags.inspect
        if mpi is None or is_interactive or not mpi.Is_initialized() or mpi.Is_finalized():
            return
        if mpi.COMM_WORLD.size > 1:
            try:
                sys.stdout.flush()
                sys.stderr.flush()
                time.sleep(GRACE)
            finally:
                mpi.COMM_WORLD.Abort(1)

    sys.excepthook = show_and_abort
