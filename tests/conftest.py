import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from mpi4py import MPI

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if MPI.COMM_WORLD.rank > 0:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = open(os.devnull, "w")  # noqa: SIM115


def pytest_runtest_logreport(report):
    """A failure on one rank would leave the others waiting."""
    comm = MPI.COMM_WORLD
    if report.failed and comm.size > 1:
        time.sleep(0.3 * comm.rank)
        text = f"\nFAILED on rank {comm.rank}: {report.nodeid}\n{report.longreprtext}\n"
        print(text, file=sys.__stderr__, flush=True)
        time.sleep(0.2)
        comm.Abort(1)


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """A temporary folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def corpus():
    """The folder of public meshes."""
    if not os.environ.get("VEMX_MESH_CORPUS"):
        pytest.skip("VEMX_MESH_CORPUS is not set")
    return Path(os.environ["VEMX_MESH_CORPUS"])
