"""Running the experiments, and turning their outcomes into pictures and files."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from mpi4py import MPI
from tqdm import tqdm

import vemx

from . import forward, inverse, printed
from .comparison import Outcome

#: By the table's place in the paper: the stem of its files, its experiment, its printed numbers.
TABLES = {
    1: ("academic", forward.academic, printed.ACADEMIC),
    2: ("voronoi", forward.voronoi, printed.VORONOI),
    3: ("distorted", forward.distorted, printed.DISTORTED),
    4: ("subdomains", inverse.subdomains, printed.SUBDOMAINS),
    5: ("omega", inverse.omega, printed.OMEGA),
    6: ("points", inverse.points, printed.POINTS),
}


def draw(outcome: Outcome) -> Any:
    """The mesh, the finest solution and the convergence plots: a Figure on rank 0, else None."""
    count = 2 + len(outcome.studies)
    rows, columns = (1, count) if count == 3 else (2, count // 2)
    figure, axes = None, [None] * count
    if outcome.mesh.comm.rank == 0:
        size = (4 * columns, 3.4 * rows + 0.3)
        figure, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
        axes = list(grid.flat if rows == 1 else grid.T.flat)
    vemx.plot(outcome.mesh, axes[0], **outcome.marks)
    vemx.plot(outcome.solution, axes[1], edges=False, **outcome.marks)
    for study, ax in zip(outcome.studies.values(), axes[2:], strict=True):
        study.plot(ax, fillstyle="none", markersize=6)
    if figure is not None:
        figure.suptitle(outcome.title)
        axes[0].set_title(f"{outcome.mesh.num_cells} cells")
        if axes[0].get_legend() is not None:  # The mesh's tags would only distract.
            for artist in [*axes[0].get_legend_handles_labels()[0], axes[0].get_legend()]:
                artist.remove()
        for title, ax in zip(outcome.studies, axes[2:], strict=True):
            ax.set(title=title, ylabel="relative error")
    return figure


class OutputError(Exception):
    """A file could not be written. It is raised on all ranks."""


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"{error}. Name a folder that can be written with --output.") from error


@_writing()
def _write_on_rank_0(comm: MPI.Intracomm, write: Callable[[], object]) -> None:
    """Write files on rank 0. If that fails, all ranks raise the error."""
    failure = None
    if comm.rank == 0:
        try:
            write()
        except OSError as error:
            failure = error
    if (failure := comm.bcast(failure)) is not None:
        raise failure


@_writing()
def save(outcome: Outcome, folder: Path) -> None:
    """Write the comparisons as CSV, the studies as CSV and LaTeX, the mesh and the picture."""
    vemx.write(folder / "mesh.vtu", outcome.mesh)
    for title, study in outcome.studies.items():
        for suffix in ("csv", "tex"):
            study.write(folder / f"rates-{'-'.join(re.findall(r'\w+', title))}.{suffix}")
    figure = draw(outcome)

    def write() -> None:
        for name, comparison in outcome.comparisons.items():
            (folder / f"{name}.csv").write_text(comparison.to_csv())
        figure.savefig(folder / "figure.png", dpi=130)
        pyplot.close(figure)

    _write_on_rank_0(outcome.mesh.comm, write)


def verdict(outcomes: dict[int, Outcome], complete: bool) -> str:
    """The last lines of the report."""
    failures = [f"Table {n}, {check}" for n, o in outcomes.items() for check in o.failures()]
    count = sum(len(outcome.checks()) for outcome in outcomes.values())
    lines = [*failures, f"{count - len(failures)} of {count} numbers are within their tolerance."]
    if not complete:
        lines.append("Rates, limits and errors against the finest level need all levels.")
    return "\n".join(lines)


def _counted(bar: tqdm, levels: list[int]) -> Iterator[int]:
    """Advance the bar by each level's share of the cells, which is about its share of the time."""
    for index, level in enumerate(levels):
        bar.set_postfix_str(f"level {index + 1} of {len(levels)}")
        yield level
        bar.update(0.8 * 3 * 4**index / (4 ** len(levels) - 1))
    bar.set_postfix_str("errors and pictures")


def run(
    comm: MPI.Intracomm, tables: Sequence[int], levels: int, folder: Path, progress: bool = True
) -> bool:
    """Compute, print and save some tables. Returns whether all checks passed. Collective."""
    _write_on_rank_0(comm, lambda: folder.mkdir(parents=True, exist_ok=True))
    report, outcomes = folder / "report.txt", {}
    # An earlier report must not stand beside the files of a run that breaks off.
    _write_on_rank_0(comm, lambda: report.write_text("This run has not finished.\n"))
    layout = "{l_bar}{bar:24}| {elapsed}{postfix}"
    hidden = comm.rank > 0 or not progress
    with tqdm(total=len(tables), bar_format=layout, disable=hidden, leave=False) as bar:
        for number in tables:
            name, experiment, _ = TABLES[number]
            bar.set_description(f"Table {number}")
            outcomes[number] = outcome = experiment(comm, levels, partial(_counted, bar))
            save(outcome, folder / f"{number}-{name}")
            bar.update(len(outcomes) - bar.n)
            if comm.rank == 0:
                with tqdm.external_write_mode():
                    print(outcome, end="\n\n", flush=True)
    summary = verdict(outcomes, all(levels >= len(TABLES[n][2]["h"]) for n in tables))
    text = "\n\n".join([*map(str, outcomes.values()), summary])
    _write_on_rank_0(comm, lambda: report.write_text(text + "\n"))
    if comm.rank == 0:
        print(f"{summary}\nTables and pictures are in {folder}", flush=True)
    return not any(outcome.failures() for outcome in outcomes.values())
