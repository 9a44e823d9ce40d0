"""The readings of ``vemx invert`` and ``vemx locate``, arranged for their equation."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import vemx
from vemx.cli import places
from vemx.cli.console import Console
from vemx.cli.report import Report
from vemx.io.readings import Histories, Readings
from vemx.parallel import warn
from vemx.space.bcs import DirichletBC
from vemx.space.functionspace import FunctionSpace

_TABLE_OPTIONS = (
    *("value", "x", "y", "z", "sheet", "columns", "decimal", "gaps"),
    *("time", "qualifier", "limit", "date_order", "detection_limit"),
)


@dataclass(frozen=True)
class Equation:
    """What is known of a problem before its readings are read.

    Attributes:
        in_time: For a model in time, what gives a table's histories and the `Evolution` to them.
    """

    space: FunctionSpace
    a: Any
    bcs: Sequence[DirichletBC]
    load: Any = None
    in_time: Callable[[Readings], tuple[Histories, Any]] | None = None


def _read_table(args: Namespace, equation: Equation) -> Readings:
    mesh = equation.space.mesh
    if mesh.dim == 2 and (args.z is not None or "z" in (args.columns or ())):
        raise ValueError("The mesh is 2D, so no column can be z. Leave z out of the options.")
    options = {name: getattr(args, name) for name in _TABLE_OPTIONS}
    uses = ["below", "times"] if equation.in_time else ["below"]
    table = vemx.read_sensors(args.readings, mesh.comm, dim=mesh.dim, uses=uses, **options)
    if args.noise is not None and table.noise is not None:
        warn(mesh.comm, f"--noise takes the place of the sigma column of {args.readings}.")
    if equation.in_time and table.times is None:
        raise ValueError(
            f"{args.mesh} is a model in time, but {args.readings} has no dates or times. Give it a "
            "column date or time, name one with --time, or remove [time] from the model."
        )
    return table


class Observations:
    """A table of readings, with the sensors and the operator that predict them.

    Attributes:
        table: The rows.
        histories: The rows by time and sensor, or None if the equation is steady.
        operator: The bilinear form, or the `Evolution` to the table's times.
        points: The positions of the sensors.
        sensors: What reads u at them.
        values: The readings, in the shape that ``solve`` takes.
        keywords: The keywords of ``solve`` that say how to treat them.
    """

    def __init__(self, args: Namespace, console: Console, equation: Equation) -> None:
        console.stage(f"reading {args.readings}")
        self._file, self.table = args.readings, _read_table(args, equation)
        in_time = equation.in_time
        self.histories: Histories | None
        self.histories, self.operator = in_time(self.table) if in_time else (None, equation.a)
        data = self.histories or self.table
        self.points, self.values = data.points, data.values
        self.sensors = places.located(data.points, equation.space, args.readings)
        self.keywords: dict[str, Any] = {
            "noise": data.noise if args.noise is None else args.noise,
            "missing": "skip",
            "below": data.below,
            "robust": args.robust,
            "background": args.background,
        }
        if data.below is not None:
            self.require_noise("A table with detection limits")

    def require_noise(self, purpose: str) -> None:
        """Refuse readings whose standard deviation is not known."""
        if self.keywords["noise"] is None:
            raise ValueError(f"{purpose} needs --noise, or a sigma column in {self._file}.")

    def by_row(self, array: Any) -> Any:
        """An array of the readings' shape as one entry for each row of the table."""
        return np.asarray(array)[self.histories.rows if self.histories else ...]

    def report(self, report: Report, result: Any) -> None:
        """Add how a result fits the readings. Lists have one entry for each row."""
        table, histories = self.table, self.histories
        predicted, residuals = self.by_row(result.predicted), self.by_row(result.residuals)
        below = np.zeros(len(predicted), bool) if table.below is None else table.below
        misses = np.where(below & (predicted < table.values), 0.0, predicted - table.values)
        report.add(sensors=len(self.sensors))
        if histories:
            report.add(time=float(histories.times[-1]))
            report.add(unit=histories.unit)
        report.add(misfit=float(np.sqrt(np.mean(misses**2))))
        report.members |= {
            "background": result.background,
            "predicted": predicted.tolist(),
            "residuals": residuals.tolist(),
            "names": table.names,
            "times": histories and histories.times[histories.rows[0]].tolist(),
            "below": below.tolist(),
            "outliers": self.by_row(result.outliers).tolist(),
        }
        for line in str(result.fit).splitlines():
            label, _, text = line.partition(": ")
            report.rows.append((label.partition(",")[0], text))
