"""Starting the measuring processes, and keeping the meshes and the peer that they need."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PEER = "pypolydim==4.0.2"
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def execute(command: list[Any], ranks: int = 1, **variables: str) -> str:
    """What a command prints. If it fails, the benchmark ends with its message."""
    if ranks > 1:
        command = ["mpirun", "-n", ranks, *command]
        if ranks > (os.cpu_count() or 1):
            variables["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
            variables["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "128"
    words = list(map(str, command))
    environment = {**os.environ, **ONE_THREAD, "PYTHONPATH": str(ROOT), **variables}
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=3600)
    if done.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{done.stderr}")
    return done.stdout


@dataclass
class Bench:
    """The settings of a run.

    Attributes:
        cells: The size of the Voronoi mesh.
        repeats: Of how many runs a median is taken.
        folder: Where the meshes and the peer's environment are kept.
    """

    cells: int
    repeats: int
    folder: Path

    def vemx(self, case: str, ranks: int = 1, **arguments: Any) -> Any:
        """The result of a function of `benchmarks.cases`, or of ``"module.function"``."""
        module, _, name = case.rpartition(".")
        command = [sys.executable, "-m", "mpi4py", "-m", f"benchmarks.{module or 'cases'}"]
        return json.loads(execute([*command, name, json.dumps(arguments)], ranks))

    def peer(self, module: str = "peer", **arguments: Any) -> Any:
        """The result of ``assembly`` in one of the peer's modules."""
        command = [self._peer_python, "-m", f"benchmarks.{module}", "assembly"]
        return json.loads(execute([*command, json.dumps(arguments)]))

    @cached_property
    def _peer_python(self) -> Path:
        home = self.folder / PEER.replace("==", "-")
        if not (home / "complete").exists():
            print(f"Installing {PEER} into {home}", file=sys.stderr)
            execute([sys.executable, "-m", "venv", "--clear", home])
            execute([home / "bin/python", "-m", "pip", "install", PEER, "numpy", "scipy"])
            (home / "complete").touch()
        return home / "bin/python"

    def mesh(self, divisor: int = 1, dim: int = 2) -> str:
        """The file of the Voronoi mesh, or of one with fewer cells."""
        cells = max(self.cells // divisor, 100)
        path = self.folder / f"voronoi-{dim}d-{cells}.npz"
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_stem("unfinished")
            self.vemx("voronoi", cells=cells, path=str(unfinished), dim=dim)
            unfinished.replace(path)
        return str(path)
