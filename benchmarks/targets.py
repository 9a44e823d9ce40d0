"""The comparisons of the assembly, each with its target, and the list of all groups."""

import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import product
from typing import Any

from benchmarks.processes import Bench, execute
from benchmarks.rows import DEGREES, Row, medians
from benchmarks.whole_run import balance, default, direct, huge, large, memory, newton, voronoi

#: The relative difference of the two libraries' errors that shows a different problem.
AGREEMENT = 0.02


def _against_peer(bench: Bench, k: int, variable: bool) -> Iterator[Row]:
    case: dict[str, Any] = {"k": k, "variable": variable}
    name, small = f"k = {k}, {'variable' if variable else 'constant'}", bench.mesh(10)
    trials = {p: bench.peer(mesh=small, path=p, solve=True, **case) for p in ("assemblers", "loop")}
    error = bench.vemx("error", mesh=small, **case)
    if any(abs(trial["error"] / error - 1) > AGREEMENT for trial in trials.values()):
        sys.exit(f"The errors differ for {name}: {error} in vemx, but {trials} in pypolydim.")
    path = min(trials, key=lambda path: trials[path]["seconds"])
    ours, theirs = medians(
        bench.repeats,
        lambda: bench.vemx("assembly", mesh=bench.mesh(), **case),
        lambda: bench.peer(mesh=bench.mesh(), path=path, **case),
    )
    a, b = (1e6 * result["seconds"] / bench.cells for result in (ours, theirs))
    yield Row(f"{name}: speed-up", f"{a:.1f} µs a cell; peer's {path} {b:.0f}", b / a, 10, True)
    a, b = ours["megabytes"], theirs["megabytes"]
    yield Row(f"{name}: memory ratio", f"{a:.0f} MB; peer {b:.0f}", a / b, 1)
    a, b = error, trials[path]["error"]
    yield Row(f"{name}: errors differ by", f"{a:.4e}; peer {b:.4e}", abs(b / a - 1), AGREEMENT)


def assembly(bench: Bench) -> Iterator[Row]:
    """From arrays to the matrix and the load, against the faster of pypolydim's two paths."""
    for k, variable in product(DEGREES, (False, True)):
        yield from _against_peer(bench, k, variable)


def polyhedra(bench: Bench) -> Iterator[Row]:
    """The same in 3D on a tenth of the cells, and the whole run on 2 ranks at both sizes."""
    mesh, small, cells = bench.mesh(10, 3), bench.mesh(100, 3), max(bench.cells // 10, 100)
    for k in (1, 2):
        ours, theirs = medians(
            bench.repeats,
            lambda k=k: bench.vemx("assembly", mesh=mesh, k=k, variable=False),
            lambda k=k: bench.peer("solid_peer", mesh=mesh, k=k),
        )
        a, b = (1e6 * result["seconds"] / cells for result in (ours, theirs))
        yield Row(f"3D, k = {k}: speed-up", f"{a:.0f} µs a cell; peer {b:.0f}", b / a, 5, True)
        # The peer has the stabilisation that vemx calls "dofi".
        a = bench.vemx("error", mesh=small, k=k, variable=False, stabilization="dofi")
        b = bench.peer("solid_peer", mesh=small, k=k, solve=True)["error"]
        gap = abs(b / a - 1)
        yield Row(f"3D, k = {k}: errors differ by", f"{a:.4e}; peer {b:.4e}", gap, AGREEMENT)
    few, many = medians(
        bench.repeats, *(lambda n=n: bench.vemx("solid", 2, cells=n) for n in (cells, bench.cells))
    )
    a, b = 1e6 * many["seconds"], 1e6 * few["seconds"]
    yield Row("3D, 10 times the cells: growth of time", f"{a:.0f} µs a cell; {b:.0f}", a / b, 1.5)
    yield Row("3D, 10 times the cells: GB", "both ranks", many["megabytes"] / 1024, 8)


def reassembly(bench: Bench) -> Iterator[Row]:
    """A changed coefficient, against DOLFINx's P_k with as many dofs."""
    for k in DEGREES:
        a, b = bench.vemx("reassembly", mesh=bench.mesh(), k=k, repeats=bench.repeats).values()
        yield Row(f"k = {k}: reassembly over DOLFINx's", f"{a:.3f} s; {b:.3f} s", a / b, 2)


def ranks(bench: Bench) -> Iterator[Row]:
    """Assembly and a multigrid solve on 2 ranks against 1."""
    for k in DEGREES:
        one, two = medians(
            bench.repeats,
            *(lambda n=n, k=k: bench.vemx("multigrid", n, mesh=bench.mesh(), k=k) for n in (1, 2)),
        )
        a, b = one["seconds"], two["seconds"]
        yield Row(f"k = {k}: speed-up on 2 ranks", f"{a:.2f} s; {b:.2f} s", a / b, 1.6, True)
        a, b = one["megabytes"], two["megabytes"]
        yield Row(f"k = {k}: a rank's share of memory", f"{a:.0f} MB; {b:.0f} MB", b / a, 0.7)


def multigrid(bench: Bench) -> Iterator[Row]:
    """The iterations of CG with BoomerAMG, on three meshes."""
    for k in (*DEGREES, 4):
        counts = [
            bench.vemx("multigrid", mesh=bench.mesh(d), k=k)["iterations"] for d in (100, 10, 1)
        ]
        listed = ", ".join(map(str, counts))
        yield Row(f"k = {k}: most iterations", listed, max(counts), 25)
        yield Row(f"k = {k}: iterations gained", listed, counts[-1] - counts[0], 0)


def points(bench: Bench) -> Iterator[Row]:
    """One point for each cell, against the mesh and the matrix."""
    for k in DEGREES:
        (times,) = medians(bench.repeats, lambda k=k: bench.vemx("points", mesh=bench.mesh(), k=k))
        a, b = max(times["loads"], times["sensors"]), times["matrix"]
        yield Row(f"k = {k}: points over mesh and matrix", f"{a:.2f} s; {b:.2f} s", a / b, 1)


def companion(bench: Bench) -> Iterator[Row]:
    """A smooth load through J, against the same through the projection."""
    for k in DEGREES:
        times = bench.vemx("companion", mesh=bench.mesh(), k=k, repeats=bench.repeats)
        for when, prefix in (("first", "first "), ("later", "")):
            a, b = times[f"{prefix}J"], times[f"{prefix}Pi"]
            yield Row(f"k = {k}: J over Pi, {when} assembly", f"{a:.2f} s; {b:.2f} s", a / b, 5)


def startup(bench: Bench) -> Iterator[Row]:
    """A new process that solves on 100 cells."""

    def run(library: str, ranks: int = 1, **variables: str) -> dict[str, float]:
        start = time.perf_counter()
        execute([sys.executable, "-m", "benchmarks.startup", library], ranks, **variables)
        return {"seconds": time.perf_counter() - start}

    ours, theirs = medians(2 * bench.repeats + 1, lambda: run("vemx"), lambda: run("dolfinx"))
    a, b = ours["seconds"], theirs["seconds"]
    yield Row("warm start over DOLFINx's", f"{a:.2f} s; {b:.2f} s", a / b, 3)
    for script, count, bound in (("vemx", 1, 15), ("voronoi", 1, 15), ("vemx", 3, 30)):
        with tempfile.TemporaryDirectory() as empty:
            cold = run(script, count, NUMBA_CACHE_DIR=empty, XDG_CACHE_HOME=empty)
        cells = "Voronoi cells" if script == "voronoi" else "squares"
        yield Row(f"cold start, mpirun -n {count}: seconds", cells, cold["seconds"], bound)


def loop(bench: Bench) -> Iterator[Row]:
    """The growth of memory from the 100th solve to the 1,000th."""
    for name, growth in bench.vemx("loop", solves=1000).items():
        yield Row("1,000 solves: MB gained", name, growth, 10)


def inverse(bench: Bench) -> Iterator[Row]:
    """Source recovery, with two dofs for each cell."""
    (times,) = medians(bench.repeats, lambda: bench.vemx("inverse", mesh=bench.mesh(), sensors=100))
    a, b = times["inverse"], times["forward"]
    yield Row("100 sensors over a forward solve", f"{a:.2f} s; {b:.2f} s", a / b, 5)
    many = bench.vemx("inverse", mesh=bench.mesh(), sensors=1000)
    yield Row("1,000 sensors: GB", f"{many['inverse']:.0f} s", many["megabytes"] / 1024, 3)


def locate(bench: Bench) -> Iterator[Row]:
    """The memory for locating a point source, with two dofs for each cell of --cells."""
    run = bench.vemx("locate", dofs=2 * bench.cells, sensors=100)
    yield Row(
        "locating from 100 sensors: GB", f"{run['seconds']:.1f} s", run["megabytes"] / 1024, 2
    )


GROUPS = {
    group.__name__: group
    for group in (
        assembly, polyhedra, reassembly, ranks, multigrid, large, points, companion, startup, loop,
        inverse, locate, default, direct, newton, voronoi, memory, balance, huge,
    )
}  # fmt: skip
