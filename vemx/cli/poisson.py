"""``vemx solve`` and ``vemx invert``: Poisson's equation with zero boundary values."""

from argparse import Namespace
from typing import Any

import numpy as np
import ufl

import vemx
from vemx.arrays import format_point
from vemx.cli import meshes, outputs
from vemx.cli.console import Console
from vemx.cli.report import Report
from vemx.errors import about
from vemx.functionals.points import Points
from vemx.mesh.core import Mesh
from vemx.parallel import Comm, warn
from vemx.space.bcs import DirichletBC
from vemx.space.functionspace import FunctionSpace


def _state_space(args: Namespace, mesh: Mesh) -> FunctionSpace:
    with about("--degree"):
        return vemx.functionspace(mesh, ("VEM", args.degree))


def _laplacian(V: FunctionSpace) -> tuple[ufl.Form, list[DirichletBC]]:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, [vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)]


def _coordinates(mesh: Mesh) -> str:
    return " ".join("XYZ"[: mesh.dim])


def _read_mesh(args: Namespace, comm: Comm, console: Console) -> Mesh:
    """The mesh, once the options' points are found to have as many coordinates as it has."""
    mesh = meshes.read(args, comm, console)
    for name in ("point", "probe"):
        for point in getattr(args, name, []):
            if len(point) != mesh.dim:
                raise ValueError(
                    f"--{name} {format_point(point)} has {len(point)} coordinates, but the mesh is "
                    f"{mesh.dim}D. Write --{name} {_coordinates(mesh)}."
                )
    return mesh


def _points_in_mesh(points: Any, space: FunctionSpace, origin: str) -> Points:
    """Points that lie in the mesh. One that does not is refused now, and not after the solve."""
    located = Points(points)
    if len(located):
        with about(origin):
            located.matrix(space)
    return located


def solve(args: Namespace, comm: Comm, console: Console) -> Report:
    """Find u from point loads and a uniform source."""
    mesh = _read_mesh(args, comm, console)
    console.stage(f"setting up {mesh.num_cells} cells")
    V = _state_space(args, mesh)
    loads, probes = (
        _points_in_mesh(args.point, V, "--point"),
        _points_in_mesh(args.probe, V, "--probe"),
    )
    if args.source is None and not args.point:
        warn(
            comm,
            f"There is no load, so u is zero. Give --point {_coordinates(mesh)} or --source VALUE.",
        )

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
    report.add(cells=V.mesh.num_cells, degree=args.degree, dofs=V.dim, **refinement)
    report.add(integral=vemx.assemble(uh * ufl.dx))
    report.add_probes("u", args.probe, probes(uh))
    outputs.save(args, comm, console, report, [uh])
    return report


def invert(args: Namespace, comm: Comm, console: Console) -> Report:
    """Find the source from readings of u."""
    mesh = _read_mesh(args, comm, console)
    if mesh.dim == 2 and (args.z is not None or "z" in (args.columns or ())):
        raise ValueError("The mesh is 2D, so no column can be z. Leave z out of the options.")
    console.stage(f"reading {args.readings}")
    table = vemx.read_sensors(
        args.readings,
        comm,
        value=args.value,
        x=args.x,
        y=args.y,
        z=args.z,
        dim=mesh.dim,
        sheet=args.sheet,
        columns=args.columns,
        decimal=args.decimal,
        gaps=args.gaps,
    )
    if args.noise is not None and table.noise is not None:
        warn(comm, f"--noise takes the place of the sigma column of {args.readings}.")
    noise = table.noise if args.noise is None else args.noise
    if noise is None and args.alpha == "discrepancy":
        raise ValueError(
            f"--alpha discrepancy needs --noise, or a sigma column in {args.readings}."
        )

    console.stage(f"setting up {mesh.num_cells} cells")
    V = _state_space(args, mesh)
    with about("--source-degree and --smoothness"):
        F = vemx.functionspace(mesh, ("VEM", args.source_degree), sobolev=args.smoothness)
    sensors, probes = (
        _points_in_mesh(table.points, V, args.readings),
        _points_in_mesh(args.probe, F, "--probe"),
    )

    console.stage(f"factoring for {V.dim} + {F.dim} dofs")
    a, bcs = _laplacian(V)
    problem = vemx.InverseSourceProblem(a, sensors, F, bcs=bcs)
    console.stage(f"fitting {len(sensors)} readings")
    result = problem.solve(
        table.values, alpha=args.alpha, noise=noise, nonnegative=args.nonnegative
    )

    report = Report({"predicted": result.predicted.tolist()})
    report.add(cells=mesh.num_cells, degree=args.degree, dofs=V.dim)
    report.add(smoothness=F.sobolev, source_degree=F.degree, source_dofs=F.dim)
    report.add(sensors=len(sensors), alpha=result.alpha, rule=result.rule, noise=result.noise)
    report.add(misfit=float(np.sqrt(np.mean((result.predicted - table.values) ** 2))))
    report.add(integral=vemx.assemble(result.source * ufl.dx))
    report.add_probes("source", args.probe, probes(result.source))
    outputs.save(args, comm, console, report, [result.source, result.state], table.points)
    return report
