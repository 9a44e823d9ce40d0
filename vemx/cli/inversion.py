"""The part of ``vemx invert`` that is the same for every equation."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

import vemx
from vemx.arrays import Floats
from vemx.cli import places
from vemx.cli.console import Console
from vemx.cli.report import Report
from vemx.errors import about
from vemx.parallel import warn
from vemx.space.bcs import DirichletBC
from vemx.space.functionspace import FunctionSpace


class Fit(NamedTuple):
    """The table of readings, the `InverseResult`, and the report of both."""

    table: Any
    result: Any
    report: Report


def fit(
    args: Namespace,
    console: Console,
    V: FunctionSpace,
    a: Any,
    bcs: Sequence[DirichletBC],
    load: Any = None,
    doubt: Callable[[Any, Floats], None] | None = None,
) -> Fit:
    """Read the readings, and find their source. ``doubt`` sees the problem and them first."""
    mesh, comm = V.mesh, V.mesh.comm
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

    with about("--source-degree and --smoothness"):
        F = vemx.functionspace(mesh, ("VEM", args.source_degree), sobolev=args.smoothness)
    sensors = places.located(table.points, V, args.readings)

    console.stage(f"factoring for {V.dim} + {F.dim} dofs")
    problem = vemx.InverseSourceProblem(a, sensors, F, bcs=bcs, load=load)
    if doubt is not None:
        doubt(problem, table.values)
    console.stage(f"fitting {len(sensors)} readings")
    result = problem.solve(
        table.values, alpha=args.alpha, noise=noise, nonnegative=args.nonnegative
    )

    report = Report({"predicted": result.predicted.tolist()})
    report.add(cells=mesh.num_cells, degree=V.degree, dofs=V.dim)
    report.add(smoothness=F.sobolev, source_degree=F.degree, source_dofs=F.dim)
    report.add(sensors=len(sensors), alpha=result.alpha, rule=result.rule, noise=result.noise)
    report.add(misfit=float(np.sqrt(np.mean((result.predicted - table.values) ** 2))))
    report.add(integral=vemx.assemble(result.source * ufl.dx))
    return Fit(table, result, report)
