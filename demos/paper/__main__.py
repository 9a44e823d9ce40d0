"""Recompute the paper's six tables, and compare them with the printed ones.

The exit status is 0 if all numbers are within their tolerance, 1 if one is not, and 2 for bad
arguments or a folder that cannot be written.
"""

import argparse
import contextlib
import io
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

HERE = Path(__file__).resolve().parent


def parse(arguments: Sequence[str], under_mpirun: bool) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="./run paper", description=__doc__)
    add = parser.add_argument
    add("tables", nargs="*", type=int, metavar="TABLE", help="some of 1 to 6 (default: all)")
    add("-n", type=int, dest="ranks", help="start mpirun with this many ranks")
    add("--levels", type=int, choices=range(2, 7), default=6, help="only the coarsest meshes")
    add("-o", "--output", type=Path, default=Path("output/paper"), help="default: output/paper")
    add("--no-progress", action="store_true", help="hide the progress bar")
    options = parser.parse_args(arguments)
    for number in set(options.tables) - set(range(1, 7)):
        parser.error(f"there is no table {number}. Choose from 1 to 6.")
    if options.ranks is not None and options.ranks < 1:
        parser.error(f"-n must be at least 1, not {options.ranks}.")
    if options.ranks is not None and under_mpirun:
        parser.error("this is already running under mpirun. Leave out -n.")
    options.tables = sorted(set(options.tables)) or list(range(1, 7))
    return options


def parse_on_all_ranks(arguments: Sequence[str]) -> argparse.Namespace:
    """Only rank 0 prints help and complaints. MPI is not started, so that mpirun still can be."""
    rank = next(filter(None, map(os.environ.get, ("PMI_RANK", "PMIX_RANK"))), None)
    if rank in (None, "0"):
        return parse(arguments, rank is not None)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return parse(arguments, under_mpirun=True)


def main(arguments: Sequence[str]) -> int:
    options = parse_on_all_ranks(arguments)
    if options.ranks is not None:
        again = [*map(str, options.tables), f"--levels={options.levels}"]
        again += [f"--output={options.output}", *["--no-progress"] * options.no_progress]
        os.execvp("mpirun", ["mpirun", "-n", str(options.ranks), sys.executable, str(HERE), *again])

    import matplotlib
    from mpi4py import MPI

    from paper.report import OutputError, run

    matplotlib.use("Agg")
    comm = MPI.COMM_WORLD
    try:
        passed = run(comm, options.tables, options.levels, options.output, not options.no_progress)
    except OutputError as error:
        if comm.rank == 0:
            print(error, file=sys.stderr)
        return 2
    except BaseException:
        if comm.size > 1:  # The other ranks may be waiting for this one.
            traceback.print_exc()
            comm.Abort(3)
        raise
    return 0 if passed else 1


if __name__ == "__main__":
    sys.path.insert(0, str(HERE.parent))
    sys.exit(main(sys.argv[1:]))
