"""Running a command on all ranks, while rank 0 alone prints its report and messages."""

import ctypes
import logging
import os
import sys
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout

from mpi4py import MPI

from vemx.cli import launcher, meshes, models, outputs, poisson
from vemx.cli.console import Console
from vemx.cli.messages import describe
from vemx.errors import command_line
from vemx.parallel import Comm, VemxWarning, on_root

_COMMANDS = {
    "solve": poisson.solve,
    "invert": poisson.find,
    "locate": poisson.find,
    "info": meshes.inspect,
    "convert": meshes.inspect,
    "voronoi": meshes.voronoi,
}
_MODEL_COMMANDS = {"solve": models.solve, "invert": models.find, "locate": models.find}
#: The library's keywords whose flags have another name.
_FLAGS = {"max_dofs": "--adapt"}
#: The errors that have a message for the user. Any other is a fault of vemx.
_USER_ERRORS = (ValueError, OSError, RuntimeError, ImportError, MemoryError)
#: Seconds that a rank that has failed waits for the others to fail too.
PATIENCE = 10.0


@contextmanager
def _warnings_as_lines(comm: Comm, console: Console) -> Iterator[None]:
    seen: set[str] = set()

    def show(message: Warning | str, *details: object, **more: object) -> None:
        if comm.rank == 0 and (text := describe(message)) not in seen:
            seen.add(text)
            console.say("warning", text)

    class Logged(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            show(record.getMessage())

    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("always", VemxWarning)
        warnings.showwarning = show
        # Matplotlib sends its warnings through logging.
        logging.root.addHandler(handler := Logged(logging.WARNING))
        stack.callback(logging.root.removeHandler, handler)
        yield


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    """Send what PETSc or MPI print to stderr, so that stdout holds the report alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)


def _all_ranks_failed(comm: Comm) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _report_failure(error: Exception, failures: Comm, console: Console) -> None:
    """Report an error once. If it is not on all ranks, end the job, as the others would wait."""
    everywhere = _all_ranks_failed(failures)
    console.clear()
    if failures.rank == 0 or not everywhere:
        if not isinstance(error, _USER_ERRORS):
            traceback.print_exception(error)
        place = "" if everywhere else f"On rank {failures.rank}: "
        console.say("error", place + describe(error))
    if not everywhere:
        time.sleep(0.2)  # Give the launcher time to forward the message, which Abort would lose.
        failures.Abort(1)
    failures.barrier()


def execute(args: Namespace, console: Console) -> int:
    """Run the command, print its report or its error on rank 0, and return the exit status."""
    comm = MPI.COMM_WORLD
    if comm.size == 1 < launcher.size():
        if launcher.rank() == 0:
            console.say(
                "error",
                f"mpirun started {launcher.size()} processes that do not see each other, so it "
                "belongs to another MPI. Use the mpirun of the environment that holds DOLFINx.",
            )
        return 1
    # Failures have their own communicator, since other ranks may be in a collective call on comm.
    failures = comm.Dup()
    try:
        with command_line(_FLAGS), _warnings_as_lines(comm, console), _stdout_to_stderr():
            if not args.has_model:
                on_root(comm, lambda: outputs.check(args))
            commands = _MODEL_COMMANDS if args.has_model else _COMMANDS
            report = commands[args.command](args, comm, console)
        text = report.json() if args.json else report.text()
    except Exception as error:
        _report_failure(error, failures, console)
        return 1
    finally:
        failures.Free()
    console.clear()
    if comm.rank == 0:
        print(text, flush=True)
    return 0
