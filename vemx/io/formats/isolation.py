"""Running another library's reader in a process of its own.

On a damaged file, the readers of VTK, GDAL, SciPy and HDF5 can crash, hang, print, or ask for any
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
#: The sizes of the files that the child has opened. In the parent, this stays empty.
_opened: list[int] = []


def load_isolated(module: str, path: Path, *words: str) -> Arrays:
    """The result of ``load(path, *words)`` in a module of this package.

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
        command += words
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
    """Allow what a well compressed file of this many bytes could need, on top of earlier ones."""
    _opened.append(size)
    size = sum(_opened)
    with suppress(ImportError):
        import resource

        limits = {
            resource.RLIMIT_CORE: 0,
            resource.RLIMIT_DATA: 2**31 + 1000 * size,
            resource.RLIMIT_CPU: 30 + size // 50_000,
        }
        for kind, limit in limits.items():
            with suppress(ValueError, OSError):  # A stricter limit is in force.
                resource.setrlimit(kind, (limit, resource.getrlimit(kind)[1]))


class RefusalError(ValueError):
    """A reader's own account of what is wrong with a file."""


def companion(path: Path, name: str) -> Path:
    """A regular file that the file ``path`` refers to. The name is never taken for an address."""
    name = name.strip().replace("\\", "/")
    # Files are moved together, so a folder that is written into one may be gone.
    for other in (path.parent / name, path.parent / name.rpartition("/")[2]):
        if os.path.isfile(other):
            if _opened:
                _limit_resources(other.stat().st_size)
            return other
    raise RefusalError(
        f"It needs the file '{name[:200]}', which is missing. Put it beside this one."
    )


def attempt(module: str, path: Path, *words: str) -> Arrays:
    """The arrays of a file, or one that is named ``error`` or ``missing``."""
    try:
        return import_module(f"{__package__}.{module}").load(path, *words)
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
    this._limit_resources(os.path.getsize(sys.argv[2]))
    found = this.attempt(sys.argv[1], Path(sys.argv[2]), *sys.argv[4:])
    np.savez(sys.argv[3], *found.values(), names=list(found))
