"""The part of ``vemx locate`` that is the same for every equation."""

from argparse import Namespace
from typing import Any

import numpy as np

import vemx
from vemx.cli.console import Console
from vemx.cli.inversion import Finding
from vemx.cli.observations import Equation, Observations
from vemx.cli.report import Report
from vemx.io.readings import Histories
from vemx.mesh.core import Mesh


def _support(text: str | None, mesh: Mesh) -> Any:
    """The zone or the box that ``--support`` names."""
    if text is None or text in mesh.physical_groups:
        return text
    if "," not in text:
        return int(text) if text.isdecimal() else text
    try:
        low, high = np.array(text.split(","), dtype=float).reshape(2, mesh.dim)
    except ValueError:
        low = high = np.zeros(mesh.dim)
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        corners = ",".join(axis + end for end in "01" for axis in "XYZ"[: mesh.dim])
        raise ValueError(
            f"--support {text} is no zone and no box. Write --support {corners}, with the lower "
            "corner first."
        )
    return [low, high] if mesh.dim == 3 else [low, (high[0], low[1]), high, (low[0], high[1])]


def _listed(deviations: Any) -> Any:
    """Nested lists, with None for what the readings leave open, since JSON has no infinity."""
    return np.where(np.isfinite(deviations), deviations.astype(object), np.array(None)).tolist()


def _add_sources(report: Report, result: Any, histories: Histories | None) -> None:
    has_dates = histories is not None and isinstance(histories.start, np.datetime64)
    dates = histories.date(result.starts).astype(str).tolist() if histories and has_dates else None
    report.add(sources=len(result.strengths))
    report.members |= {
        "points": result.points.tolist(),
        "strengths": result.strengths.tolist(),
        "point_std": _listed(result.point_std),
        "strength_std": _listed(result.strength_std),
        "covariances": _listed(result.covariances),
        "starts": histories and result.starts.tolist(),
        "start_std": histories and _listed(result.start_std),
        "start_dates": dates,
        "note": result.note,
    }
    # The result's own summary has a title, a line for each source, and its accuracy at the end.
    _, *lines = str(result).splitlines()
    for i, line in enumerate(lines[: len(result.points)]):
        report.rows.append((f"source {i}", line.partition(": ")[2]))
        report.rows += [(f"source {i} began", dates[i])] if dates else []
    label, _, accuracy = lines[-1].partition(": ")
    report.rows.append((label, accuracy))


def locate(args: Namespace, console: Console, equation: Equation) -> Finding:
    """Read the readings, and find the point sources that explain them."""
    V = equation.space
    support, data = _support(args.support, V.mesh), Observations(args, console, equation)
    data.require_noise("vemx locate")
    console.stage(f"locating sources from {len(data.sensors)} sensors, with {V.dim} dofs")
    problem = vemx.PointSourceProblem(
        data.operator, data.sensors, bcs=equation.bcs, load=equation.load, support=support
    )
    result = problem.solve(data.values, count=args.count, sign=args.sign, **data.keywords)

    report = Report()
    report.add(cells=V.mesh.num_cells, degree=V.degree, dofs=V.dim)
    data.report(report, result)
    _add_sources(report, result, data.histories)
    loads = {
        f"source {i}": vemx.Points([point]).as_source(float(strength))
        for i, (point, strength) in enumerate(zip(result.points, result.strengths, strict=True))
    }
    result.state.name = "u"
    return Finding(report, [result.state], loads, result.plot)
