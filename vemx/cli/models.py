"""``vemx solve``, ``vemx invert`` and ``vemx locate`` with a model file."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import ufl

import vemx
from vemx.cli import inversion, location, outputs, places
from vemx.cli.console import Console
from vemx.cli.observations import Equation
from vemx.cli.report import Report
from vemx.errors import command_line
from vemx.model.places import check_dimension, create_site
from vemx.model.problem import Problem
from vemx.model.reading import inputs, paths, read_model
from vemx.model.tables import Table
from vemx.parallel import Comm, on_root, warn
from vemx.space.function import Function

_MAP_SUFFIXES = (".gpkg", ".geojson", ".shp")


def _is_series(name: str) -> bool:
    return name.lower().endswith(".pvd")


def _check_outputs(model: Table, args: Namespace, comm: Comm) -> None:
    """Refuse the outputs that could not be written, or that would replace an input."""
    output = model.table("output")
    read = [name for name in (args.mesh, args.readings, *inputs(model)) if name]
    has_series = "time" in model and (args.command == "solve" or not args.output)
    grids = (*outputs.full_suffixes(args), *_MAP_SUFFIXES, *([".pvd"] if has_series else []))
    for key, flag, suffixes in (
        ("files", args.output, grids),
        ("plot", args.plot, outputs.PICTURE_SUFFIXES),
    ):
        if flag:
            on_root(comm, partial(outputs.check_file, flag, suffixes, read))
        for name in [] if flag else paths(output, key):
            with output.blamed(key):
                on_root(comm, partial(outputs.check_file, name, suffixes, read))


class _Run:
    """A model that is read, meshed and checked. Flags take the place of its outputs."""

    def __init__(self, model: Table, args: Namespace, comm: Comm, console: Console) -> None:
        self._args, self._console, self._output = args, console, model.table("output")
        _check_outputs(model, args, comm)
        self.files = [args.output] if args.output else paths(self._output, "files")
        if args.command != "solve" and any(map(_is_series, self.files)):
            warn(comm, "Only vemx solve writes a .pvd series. Pass -o FILE.vtu for the last time.")
            self.files = [name for name in self.files if not _is_series(name)]
        self._plot = args.plot or next(iter(paths(self._output, "plot")), None)
        console.stage(f"making the mesh of {args.mesh}")
        with command_line(None):
            self._site = create_site(model, comm)
        self.mesh = mesh = self._site.mesh
        if mesh.dim == 3 and any(name.lower().endswith(_MAP_SUFFIXES) for name in self.files):
            raise self._output.error("A map cannot hold a 3D mesh. Write a .vtu file.", "files")
        console.stage(f"setting up {mesh.num_cells} cells")
        self.problem = Problem(model, self._site)
        places.check_dimensions(args, mesh)
        self.probe_places = args.probe or self._output.get("probes", [])
        check_dimension(self._output, "probes", self.probe_places, mesh.dim)
        origin = "--probe" if args.probe else self._output.error("probes", "probes")
        self.probes = places.located(self.probe_places, self.problem.space, str(origin))

    def at_wells(self, uh: Function) -> dict[str, float]:
        """The value of u at each well."""
        return {name: float(well(uh)[0]) for name, well in self.problem.wells.items()}

    def _drawing(self) -> dict[str, Any]:
        """The keywords of `vemx.plot`."""
        drawing = {"points": self._site.wells or None, "lines": self._site.rivers or None}
        contours = self._output.get("contours", 10)
        levels = contours if isinstance(contours, list) else int(contours) or None
        return drawing | {"contours": levels}

    def finish(
        self,
        report: Report,
        state: Function,
        budget: Any,
        shown: Sequence[Any],
        draw: Callable[[Any], Any] | None = None,
    ) -> Report:
        """Add the wells and any budget to a report, and write the outputs."""
        report.members["wells"] = wells = self.at_wells(state)
        report.rows += [(f"u at well {name}", f"{value:.8g}") for name, value in wells.items()]
        if budget is not None:
            report.members |= _budget_members(budget)
            report.footer = str(budget)
        files = [name for name in self.files if not _is_series(name)]
        draw = draw or partial(vemx.plot, shown[0], **self._drawing())
        resolved = self._args.resolved
        outputs.write(files, self._plot, self.mesh.comm, self._console, shown, resolved, draw)
        report.members |= {"output": next(iter(self.files), None), "outputs": self.files}
        report.rows += [("output", name) for name in self.files]
        report.add(plot=self._plot)
        return report


def _budget_members(budget: Any) -> dict[str, Any]:
    flows = {str(name): float(flow) for name, flow in budget.flows.items()}
    return {"budget": flows, "imbalance": float(budget.imbalance)}


def solve(args: Namespace, comm: Comm, console: Console) -> Report:
    """Find the steady u of a model, or u at its times."""
    model = read_model(args.mesh, comm)
    if "time" in model:
        model.table("time").require("times", "[1, 10]")
    run, report = _Run(model, args, comm, console), Report()
    V = run.problem.space
    report.add(cells=V.mesh.num_cells, degree=V.degree, dofs=V.dim)
    console.stage(f"solving for {V.dim} dofs")
    if "time" in model:
        series = [vemx.TimeSeries(n, resolved=args.resolved) for n in run.files if _is_series(n)]
        history = report.members["history"] = []
        console.clear()  # The steps have a progress bar of their own.
        for time, uh, budget in run.problem.in_time():
            uh.name = "u"
            for one in series:
                one.write(uh, time=time)
            probes, wells = run.probes(uh).tolist(), run.at_wells(uh)
            history.append(
                {"time": time, "probes": probes, "wells": wells} | _budget_members(budget)
            )
            if values := [*probes, *wells.values()]:
                report.rows.append((f"at t = {time:g}", "  ".join(f"{u:.8g}" for u in values)))
        report.add(time=time)
    else:
        uh, budget = run.problem.steady()
    report.add(integral=vemx.assemble(uh * ufl.dx))
    report.add_probes("u", run.probe_places, run.probes(uh))
    return run.finish(report, uh, budget, [uh])


def find(args: Namespace, comm: Comm, console: Console) -> Report:
    """Find the distributed source, or the point sources, that a model lacks."""
    model = read_model(args.mesh, comm)
    run = _Run(model, args, comm, console)
    problem = run.problem
    in_time = problem.observed if "time" in model else None
    equation = Equation(problem.space, problem.a, problem.bcs, problem.load(), in_time)
    search = inversion.invert if args.command == "invert" else location.locate
    report, fields, loads, draw = search(args, console, equation)
    report.add_probes(fields[0].name, run.probe_places, run.probes(fields[0]))
    budget = None if in_time else problem.steady(loads)[1]
    return run.finish(report, fields[-1], budget, fields, draw)
