"""The ``vemx`` command. Nothing heavy is imported until the arguments are found to be good."""

import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from io import StringIO

import vemx
from vemx.cli import launcher
from vemx.cli.arguments import parse
from vemx.cli.console import Console
from vemx.cli.syntax import UsageError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0, 1 for a failure, 2 for bad arguments."""
    is_root = launcher.rank() == 0
    try:
        with redirect_stdout(sys.stdout if is_root else StringIO()):
            args = parse(argv)
    except UsageError as error:
        return _report_early_error(str(error), 2)
    except SystemExit:  # After --help or --version.
        return 0

    show_progress = sys.stderr.isatty() if args.progress is None else args.progress
    try:
        with Console(progress=is_root and show_progress) as console:
            console.stage("loading DOLFINx")
            try:
                _ = vemx.Mesh  # The first use of a public name imports DOLFINx.
            except ImportError as error:
                console.clear()
                return _report_early_error(f"vemx: error: {error}", 1)
            from vemx.cli.execution import execute

            return execute(args, console)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The pipe is closed, so redirect stdout, or Python's flush at exit would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _report_early_error(message: str, status: int) -> int:
    """Report an error that every rank has found before MPI has started."""
    if launcher.rank() == 0:
        print(message, file=sys.stderr, flush=True)
    launcher.wait_for_all()
    return status
