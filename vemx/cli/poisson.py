"""The commands on a bare mesh: Poisson's equation with u = 0 around it."""

from argparse import Namespace
from typing import Any

import numpy as np
import ufl

import vemx
from vemx.arrays import Floats
from vemx.cli import inversion, location, meshes, outputs, places
from vemx.cli.console import Console
from vemx.cli.observations import Equation
from vemx.cli.report import Report
from vemx.errors import about
from vemx.mesh.core import Mesh
from vemx.parallel import Comm, warn
from vemx.space.bcs import DirichletBC
from vemx.space.functionspace import FunctionSpace

_EQUATION = "-Laplace u = {}, with u = 0 on the whole boundary"
#: Readings are flat if, for their size, they vary by less than this share of a uniform source's.
_FLAT = 0.2


def _state_space(args: Namespace, mesh: Mesh) -> FunctionSpace:
    with about("--degree"):
        return vemx.functionspace(mesh, ("VEM", args.degree))


def _laplacian(V: FunctionSpace) -> tuple[ufl.Form, list[DirichletBC]]:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, [vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)]


def _read_mesh(args: Namespace, comm: Comm, console: Console) -> Mesh:
    mesh = meshes.read(args, comm, console)
    places.check_dimensions(args, mesh)
    console.stage(f"setting up {mesh.num_cells} cells")
    return mesh


def solve(args: Namespace, comm: Comm, console: Console) -> Report:
    """Find u from point loads and a uniform source."""
    mesh = _read_mesh(args, comm, console)
    V = _state_space(args, mesh)
    loads = places.located(args.point, V, "--point")
    probes = places.located(args.probe, V, "--probe")
    if args.source is None and not args.point:
        point = f"--point {places.coordinates(mesh)}"
        warn(comm, f"There is no load, so u is zero. Give {point} or --source VALUE.")

    def build(on: Mesh) -> Any:
        space = _state_space(args, on)
        console.stage(f"solving for {space.dim} dofs")
        a, bcs = _laplacian(space)
        L = (args.source or 0.0) * ufl.TestFunction(space) * ufl.dx(domain=on)
        if args.point:
            L += loads.as_source(args.strength or 1.0)
        return vemx.LinearProblem(a, L, bcs=bcs)

    refinement: dict[str, Any] = {}
    if args.adapt is None:
        uh = build(mesh).solve()
    else:
        with about("--adapt"):
            for count, step in enumerate(vemx.adapt(build, mesh, max_dofs=args.adapt)):
                uh, refinement = step.solution, {"refinements": count, "estimate": step.estimate}

    report, V = Report(), uh.function_space
    report.add(equation=_EQUATION.format("source + point loads"))
    report.add(cells=V.mesh.num_cells, degree=args.degree, dofs=V.dim, **refinement)
    report.add(integral=vemx.assemble(uh * ufl.dx))
    report.add_probes("u", args.probe, probes(uh))
    outputs.save(args, comm, console, report, [uh])
    return report


def _warn_of_level(problem: Any, readings: Floats) -> None:
    """Warn of readings that stay at one level where zero boundary values would make them fall."""
    uniform = problem.predict(1.0)
    level, typical = np.abs(readings).mean(), np.abs(uniform).mean()
    # A few sensors, or those that a uniform source cannot tell apart, may agree by chance.
    differ = len(readings) > 3 and np.ptp(uniform) > 0.01 * typical
    if differ and np.ptp(readings) * typical < _FLAT * np.ptp(uniform) * level:
        warn(
            problem.state_space.mesh.comm,
            f"The readings all lie between {readings.min():.6g} and {readings.max():.6g}, which "
            "does not suit u = 0 on the boundary, so the source will mostly make up for that. Give "
            "the true boundary values in a model file: vemx invert MODEL.toml READINGS.",
        )


def find(args: Namespace, comm: Comm, console: Console) -> Report:
    """Find a distributed source, or point sources, from readings of u."""
    V = _state_space(args, _read_mesh(args, comm, console))
    probes, equation = places.located(args.probe, V, "--probe"), Equation(V, *_laplacian(V))
    if args.command == "invert":
        report, fields, _, draw = inversion.invert(args, console, equation, _warn_of_level)
    else:
        report, fields, _, draw = location.locate(args, console, equation)
    report.add(equation=_EQUATION.format("source" if args.command == "invert" else "point sources"))
    report.add_probes(fields[0].name, args.probe, probes(fields[0]))
    outputs.save(args, comm, console, report, fields, draw)
    return report
