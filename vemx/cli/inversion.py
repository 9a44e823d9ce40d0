"""The part of ``vemx invert`` that is the same for every equation."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import ufl

import vemx
from vemx.arrays import Floats
from vemx.cli.console import Console
from vemx.cli.observations import Equation, Observations
from vemx.cli.report import Report
from vemx.errors import about
from vemx.space.function import Function


class Finding(NamedTuple):
    """What ``vemx invert`` or ``vemx locate`` has found.

    Attributes:
        fields: What the files hold. The first is probed, and the last is the state.
        loads: The sources that were found, by their names in a budget.
        draw: What draws the picture on rank 0's Axes.
    """

    report: Report
    fields: list[Function]
    loads: dict[str, Any]
    draw: Callable[[Any], Any]


def invert(
    args: Namespace,
    console: Console,
    equation: Equation,
    doubt: Callable[[Any, Floats], None] | None = None,
) -> Finding:
    """Read the readings, and find their source. ``doubt`` sees the problem and them first."""
    V, data = equation.space, Observations(args, console, equation)
    if args.alpha == "discrepancy":
        data.require_noise("--alpha discrepancy")
    with about("--source-degree and --smoothness"):
        F = vemx.functionspace(V.mesh, ("VEM", args.source_degree), sobolev=args.smoothness)

    console.stage(f"factoring for {V.dim} + {F.dim} dofs")
    problem = vemx.InverseSourceProblem(
        data.operator, data.sensors, F, bcs=equation.bcs, load=equation.load
    )
    if doubt is not None and not args.background:
        doubt(problem, data.values)
    console.stage(f"fitting {len(data.table.values)} readings")
    result = problem.solve(
        data.values, alpha=args.alpha, nonnegative=args.nonnegative, **data.keywords
    )

    report, source = Report(), result.source
    report.add(cells=V.mesh.num_cells, degree=V.degree, dofs=V.dim)
    report.add(smoothness=F.sobolev, source_degree=F.degree, source_dofs=F.dim)
    report.add(alpha=result.alpha, rule=result.rule, noise=result.noise)
    data.report(report, result)
    report.add(integral=vemx.assemble(source * ufl.dx))
    loads = {"recovered source": source * ufl.TestFunction(V) * ufl.dx}
    return Finding(
        report, [source, result.state], loads, lambda ax: vemx.plot(source, ax, points=data.points)
    )
