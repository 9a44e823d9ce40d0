"""What a measuring process needs. The peer's environment uses it too, so it imports no vemx."""

import ctypes
import gc
import json
import resource
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

#: A warm-up on this many cells compiles the kernels and starts the solver of any larger run.
WARM_UP = 13_000


def load_mesh(path: str) -> tuple[Any, ...]:
    """Flat cells, points and offsets, and in 3D the faces' offsets."""
    with np.load(path) as arrays:
        return tuple(arrays.values())


def peak_megabytes() -> float:
    """The largest resident memory of this process so far."""
    # The figure of getrusage would include the parent's, from before the exec.
    return _status("VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def resident_megabytes() -> float:
    """The resident memory of this process, where the system tells."""
    return _status("VmRSS") or peak_megabytes()


def extra_megabytes(work: Callable[[], Any]) -> float:
    """By how much the resident memory rises at most during some work. It needs Linux."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Or the work would reuse what the C library has kept.
    with open("/proc/self/clear_refs", "w") as control:
        control.write("5")  # This resets the peak.
    before = resident_megabytes()
    work()
    return peak_megabytes() - before


def _status(field: str) -> float | None:
    try:
        with open("/proc/self/status") as lines:
            return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024
    except OSError:
        return None


def serve(functions: dict[str, Callable[..., Any]], speaks: bool = True) -> None:
    """Call the function that the command line names, and print its result as JSON."""
    result = functions[sys.argv[1]](**json.loads(sys.argv[2]))
    if speaks:
        print(json.dumps(result))
