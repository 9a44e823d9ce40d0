"""The comparisons for what comes before and after the assembly, each with its target."""

import tempfile
from collections.abc import Iterator
from functools import partial

from benchmarks.probes import WARM_UP
from benchmarks.processes import Bench
from benchmarks.rows import DEGREES, Row, medians


def _solves(bench: Bench, mesh: str, k: int, *methods: str) -> list[float]:
    runs = (partial(bench.vemx, "solves.solve", mesh=mesh, k=k, method=m) for m in methods)
    return [result["seconds"] for result in medians(bench.repeats, *runs)]


def default(bench: Bench) -> Iterator[Row]:
    """From arrays to the solution with no option set, against CG with BoomerAMG."""
    for k in DEGREES:
        for divisor in (3, 1):
            a, b = _solves(bench, bench.mesh(divisor), k, "default", "multigrid")
            what = f"k = {k}, {bench.cells // divisor} cells: default over multigrid"
            yield Row(what, f"{a:.2f} s; {b:.2f} s", a / b, 1.3)
        gap = bench.vemx("solves.difference", mesh=bench.mesh(3), k=k)
        yield Row(f"k = {k}: default differs from MUMPS by", "largest dof", gap, 1e-9)


def direct(bench: Bench) -> Iterator[Row]:
    """The direct solve at k = 3, against plain MUMPS on the whole matrix."""
    a, b = _solves(bench, bench.mesh(), 3, "direct", "plain MUMPS")
    yield Row("k = 3: direct solve over plain MUMPS", f"{a:.1f} s; {b:.1f} s", a / b, 0.5)


def newton(bench: Bench) -> Iterator[Row]:
    """A Newton step of hyperelasticity on a twentieth of the cells, against DOLFINx's."""
    (times,) = medians(bench.repeats, partial(bench.vemx, "solves.newton", mesh=bench.mesh(20)))
    a, b = times["vemx"], times["native"]
    yield Row("k = 2: Newton step over DOLFINx's", f"{a:.2f} s; {b:.2f} s", a / b, 2)


def voronoi(bench: Bench) -> Iterator[Row]:
    """A Voronoi mesh with 20 Lloyd steps, against 21 of Qhull's triangulations."""
    (times,) = medians(bench.repeats, partial(bench.vemx, "meshes.voronoi", cells=bench.cells))
    a, b = times["vemx"], times["qhull"]
    # With Qhull, these were nine tenths of the whole time, of which a fifth is the target.
    yield Row("create_voronoi over Qhull", f"{a:.2f} s; {b:.2f} s", a / b, 0.22)


def memory(bench: Bench) -> Iterator[Row]:
    """What refine and plot add to the peak memory, scaled to 100,000 cells."""
    for task, earlier in (("refine", 490), ("plot", 320)):
        extra = bench.vemx("meshes.memory", mesh=bench.mesh(), task=task)
        share = extra * 1e5 / bench.cells / earlier
        yield Row(f"{task}: extra memory over {earlier} MB", f"{extra:.0f} MB", share, 0.5)


def balance(bench: Bench) -> Iterator[Row]:
    """Load, solve, estimate, refine, write and save ten times the cells on 4 ranks."""
    bench.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        for cells, ranks in ((min(bench.cells, WARM_UP), 2), (10 * bench.cells, 4)):
            bench.vemx("meshes.checkpoint", 2, cells=cells, folder=folder)
            result = bench.vemx("meshes.cycle", ranks, folder=folder)
    peaks = result["megabytes"]
    listed = f"{', '.join(f'{peak:.0f}' for peak in peaks)} MB; {result['seconds']:.0f} s"
    yield Row("rank 0's memory over the least of any rank", listed, peaks[0] / min(peaks), 1.2)


def _growth(bench: Bench, factor: int, gigabytes: float) -> Iterator[Row]:
    run, what = partial(bench.vemx, "meshes.large", 2), f"{factor} times the cells"
    (small,) = medians(max(bench.repeats, 3), partial(run, cells=bench.cells))
    (big,) = medians(bench.repeats, partial(run, cells=factor * bench.cells))
    a, b = 1e6 * big["seconds"], 1e6 * small["seconds"]
    yield Row(f"{what}: growth of time", f"{a:.1f} µs a cell; {b:.1f}", a / b, 1.3)
    both = f"both ranks; {small['megabytes'] / 1024:.2f} at the start"
    yield Row(f"{what}: GB", both, big["megabytes"] / 1024, gigabytes)


def large(bench: Bench) -> Iterator[Row]:
    """Ten times the cells, on 2 ranks."""
    return _growth(bench, 10, 5)


def huge(bench: Bench) -> Iterator[Row]:
    """Fifty times the cells, on 2 ranks. By default this needs 16 GB."""
    return _growth(bench, 50, 16)
