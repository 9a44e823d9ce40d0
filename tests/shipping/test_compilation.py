"""The cache of the kernels, as separate processes see it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import vemx

HEADER = """
from functools import partial
from pathlib import Path
import vemx.compilation
compiled = partial(vemx.compilation.compiled, package=Path(__file__).parent)
"""


def run(folder, code, launcher=()):
    paths = os.pathsep.join([str(folder), str(Path(vemx.__file__).parents[1])])
    env = os.environ | {
        "PYTHONPATH": paths,
        "PYTHONDONTWRITEBYTECODE": "1",
        "MPIEXEC_TIMEOUT": "60",
    }
    env.pop("NUMBA_CACHE_DIR", None)
    command = [*launcher, sys.executable, "-c", code]
    return subprocess.check_output(command, env=env, text=True).split()


def write_kernels(folder, factor):
    (folder / "inner.py").write_text(f"{HEADER}@compiled\ndef scale(x): return {factor} * x\n")
    (folder / "outer.py").write_text(
        f"{HEADER}from inner import scale\n@compiled\ndef f(x): return scale(x) + 1\n"
    )


@pytest.mark.long
def test_the_cache_is_used_until_a_called_kernel_changes(tmp_path):
    code = "from outer import f; print(f(1), f(0.5), sum(f.stats.cache_hits.values()))"
    write_kernels(tmp_path, 2)
    assert run(tmp_path, code) == ["3", "2.0", "0"]
    assert run(tmp_path, code) == ["3", "2.0", "2"]
    assert not list(tmp_path.rglob("*.nbi")), "Ranks could mix up a shared index."
    write_kernels(tmp_path, 4)
    assert run(tmp_path, code) == ["5", "3.0", "0"]


def test_a_disk_without_room_does_not_stop_a_kernel(tmp_path):
    write_kernels(tmp_path, 2)
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"
    assert run(tmp_path, f"from outer import f; {limit}; print(f(1))") == ["3"]
    assert not list(tmp_path.rglob("*.nbc*"))


RACE = """
import os
from mpi4py import MPI
from numba.core.caching import IndexDataCacheFile as Files
from inner import scale
comm, save_data, replace = MPI.COMM_WORLD, Files._save_data, os.replace
def together(step):
    return lambda *arguments: (comm.barrier(), step(*arguments), comm.barrier())
# Both ranks have chosen their file before either writes, and have written before either renames.
Files._save_data, os.replace = together(save_data), together(replace)
scale([3, 0.25][comm.rank])
scale(1j)
"""


def test_ranks_that_save_at_the_same_moment_leave_each_kernel_in_its_place(tmp_path):
    """First they save different argument types, and then the same."""
    write_kernels(tmp_path, 2)
    run(tmp_path, RACE, ["mpirun", "-n", "2"])
    code = "from inner import scale as f; print(f(3), f(0.25), f(1j), len(f.stats.cache_hits))"
    assert run(tmp_path, code) == ["6", "0.5", "2j", "3"]
