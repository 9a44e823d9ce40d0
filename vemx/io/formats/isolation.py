"""Running another library's reader in a process of its own.

On a damaged file, the readers of VTK, SciPy and HDF5 can crash, hang, print, or ask for any
amount of memory. In a child process all of that becomes an error. The child's modules import
neither MPI nor numba, so that it starts quickly.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vemx.io.optional import missing_package

type Arrays = dict[str, NDArray[Any]]

_DAMAGED = "The file is truncated or damaged: save it again."


def load_isolated(module: str, path: Path) -> Arrays:
    """The result of ``load(path)`` in a module of this package.

    Raises:
        ValueError: If the reader refuses the file or dies on it.
        ModuleNotFoundError: If its library is not installed.
        RuntimeError: If the reader cannot be started.
    """
    # The child must not take itself for a rank of this MPI job.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PMI", "OMPI_"))}
    search = [str(Path(__file__).parents[3]), *filter(None, map(str, sys.path))]
    with tempfile.TemporaryDirectory(prefix="vemx-") as folder:
        env |= {
            "PYTHONPATH": os.pathsep.join(search),
            "TMPDIR": folder,
            "MPI4PY_RC_INITIALIZE": "0",
            "OPENBLAS_NUM_THREADS": "1",
            "OMP_NUM_THREADS": "1",
        }
        result = Path(folder, "result.npz")
        command = [sys.executable, "-P", "-m", __name__, module, str(path.absolute()), str(result)]
        child = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True)
        if child.returncode < 0:
            raise ValueError(f"Its reader crashed or ran out of memory or time. {_DAMAGED}")
        if child.returncode > 0 or not result.exists():
            reason = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise RuntimeError(f"The process that reads {path} failed: {reason}")
        with np.load(result) as stored:
            arrays = {str(name): stored[f"arr_{i}"] for i, name in enumerate(stored["names"])}
    if "error" in arrays:
        raise ValueError(str(arrays["error"]))
    if "missing" in arrays:
        raise missing_package(str(arrays["missing"]), f"Reading {path}")
    return arrays


def _limit_resources(size: int) -> None:
    """Allow what a well compressed file of this many bytes could need."""
    with suppress(ImportError):
        import resource

        limits = {
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_DATA: 2**31 + 1000 * size,
            resource.RLIMIT_CPU: 30 + size // 50_000,
        }
        for kind, limit in limits.items():
            with suppress(ValueError, OSError):  # A stricter limit is in force.
                resource.setrlimit(kind, (limit, limit))


class RefusalError(ValueError):
    """A reader's own account of what is wrong with a file."""


def attempt(module: str, path: Path) -> Arrays:
    """The arrays of a file, or one that is named ``error`` or ``missing``."""
    try:
        return import_module(f"{__package__}.{module}").load(path)
    except ModuleNotFoundError as error:
        return {"missing": np.array(str(error.name).partition(".")[0])}
    except ImportError:
        raise
    except RefusalError as error:
        return {"error": np.array(str(error))}
    except Exception as error:  # Libraries answer a damaged file with any kind of error.
        return {"error": np.array(f"{_DAMAGED} ({type(error).__name__}: {str(error)[:200]})")}


if __name__ == "__main__":
    # Import this module by its name, as the readers raise that RefusalError and not __main__'s.
    this = import_module(f"{__package__}.isolation")
    _limit_resources(os.path.getsize(sys.argv[2]))
    found = this.attempt(sys.argv[1], Path(sys.argv[2]))
    np.savez(sys.argv[3], *found.values(), names=list(found))
