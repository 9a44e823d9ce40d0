"""The command as a process: its start, terminals, and mpirun."""

import json
import os
import pty
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

import vemx
from vemx.cli import main

from support import THROTTLE, poisson_values

VEMX = [sys.executable, "-m", "vemx"]
ENVIRONMENT = os.environ | {
    "PYTHONPATH": str(Path(vemx.__file__).parents[1]),
    **THROTTLE,
    "MPIEXEC_TIMEOUT": "200",
}


@pytest.fixture(autouse=True)
def mesh(tmp_path, monkeypatch, comm):
    monkeypatch.chdir(tmp_path)
    mesh = vemx.create_unit_square(comm, 6, 6, "hexagon")
    vemx.write("mesh.off", mesh)
    return mesh


def start(command, ranks=0, program=VEMX, env=None, **streams):
    launcher = ["mpirun", "-n", str(ranks)] if ranks else []
    return subprocess.run(
        [*launcher, *program, *command.split()],
        env=ENVIRONMENT | (env or {}),
        text=True,
        timeout=240,
        **{"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        | streams,
    )


def watch(screen):
    """What a terminal is sent until it is closed."""
    shown = b""
    with suppress(OSError), open(screen, "rb", buffering=0) as file:
        while chunk := file.read(4096):
            shown += chunk
    return shown


@pytest.mark.parametrize("command", ["--version", "invert --help", "solve"])
def test_help_and_usage_errors_import_nothing_heavy(command):
    done = start(command, env={"PYTHONPROFILEIMPORTTIME": "1"})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"numpy", "mpi4py", "dolfinx", "matplotlib"}
    assert done.returncode == (2 if command == "solve" else 0)


def test_version_is_printed_once():
    assert start("--version", ranks=2).stdout == f"vemx {vemx.__version__}\n"


def on_terminal(command, ranks=0):
    """The output of a command that succeeds, and what it sends to a terminal as its stderr."""
    screen, terminal = pty.openpty()
    with ThreadPoolExecutor() as pool, open(terminal, "wb") as stderr:
        watching = pool.submit(watch, screen)
        done = start(command, ranks, stderr=stderr)
    shown = watching.result()
    assert done.returncode == 0, shown
    return done.stdout, shown


def test_progress_shows_on_a_terminal_by_default():
    _, shown = on_terminal("mesh info mesh.off")
    assert b"reading mesh.off" in shown and b"\n" not in shown


def test_three_ranks_give_the_serial_numbers_and_show_progress_on_request(mesh):
    command = "solve mesh.off --source 1 --probe .3 .4 --probe .8 .1 --json --progress"
    report, shown = on_terminal(command, ranks=3)
    expected = poisson_values(mesh, [(0.3, 0.4), (0.8, 0.1)])
    assert json.loads(report)["probes"] == pytest.approx(expected, rel=1e-11)
    assert b"solving for" in shown and b"\n" not in shown


def test_ranks_share_one_warning_and_one_error():
    Path("readings.csv").write_text("x,y,value\n.5,.5,1\n.2,.2,NaN\n.5,3,1\n")
    done = start("invert mesh.off readings.csv --json", ranks=2)
    warning, error = done.stderr.splitlines()
    assert warning.startswith("vemx: warning: readings.csv: Left out")
    assert error.startswith("vemx: error: readings.csv: Point 1 at (0.5, 3) lies outside")
    assert (done.returncode, done.stdout) == (1, "")


def test_ranks_share_one_usage_error():
    done = start("solve mesh.off --degree two", ranks=2)
    (error,) = done.stderr.splitlines()
    assert done.returncode == 2 and "'two' is not a number" in error


def test_failure_on_one_rank_ends_the_job():
    script = """
import sys
import vemx
from vemx.cli import execution, main
read = vemx.read_mesh
def failing(path, comm, **options):
    if comm.rank == 1:
        raise MemoryError
    return read(path, comm)
vemx.read_mesh, execution.PATIENCE = failing, 0.1
sys.exit(main())
"""
    done = start("mesh info mesh.off", ranks=2, program=[sys.executable, "-c", script])
    assert done.returncode != 0 and "vemx: error: On rank 1: Out of memory" in done.stderr


def test_launcher_of_another_mpi_is_refused(monkeypatch, capfd):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    assert main(["mesh", "info", "mesh.off"]) == 1
    assert "started 4 processes that do not see each other" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("flags", "error"), [([], "KeyError"), (["-m", "mpi4py"], "KeyboardInterrupt")]
)
def test_an_uncaught_exception_on_one_rank_ends_a_script(flags, error):
    script = f"""
import vemx
from mpi4py import MPI
V = vemx.functionspace(vemx.create_unit_square(MPI.COMM_WORLD, 2, 2), ("VEM", 1))
vemx.LinearProblem
if MPI.COMM_WORLD.rank == 1:
    raise {error}("only here")
vemx.boundary_dofs(V)
"""
    program = [sys.executable, *flags, "-c", script]
    done = start("", ranks=2, program=program, env={"MPIEXEC_TIMEOUT": "60"})
    # The status is not always 1, since MPICH 4 may crash the other rank as it ends the job.
    assert done.returncode != 0 and "TIMED OUT" not in done.stdout + done.stderr
    assert "Traceback" in done.stderr and "only here" in done.stderr
