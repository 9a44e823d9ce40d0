"""Our numbers beside the printed ones, and the tolerances that they are held to."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import vemx

type Numbers = Sequence[float | None]
#: Gives the interval that is allowed about an expected value.
type Tolerance = Callable[[float], tuple[float, float]]


def percent(amount: float) -> Tolerance:
    return lambda value: (value * (1 - amount / 100), value * (1 + amount / 100))


def factor(amount: float) -> Tolerance:
    return lambda value: (value / amount, value * amount)


def absolute(amount: float) -> Tolerance:
    return lambda value: (value - amount, value + amount)


@dataclass(frozen=True)
class Check:
    """A number and the interval in which it must lie. NaN lies in none."""

    what: str
    value: float
    low: float
    high: float

    @property
    def passed(self) -> bool:
        return bool(self.low <= self.value <= self.high)

    def __str__(self) -> str:
        verdict = "is in" if self.passed else "is NOT in"
        digits = 9 if self.high - self.low < 1e-4 * abs(self.high) else 5
        value, low, high = (f"{x:.{digits}g}" for x in (self.value, self.low, self.high))
        return f"{self.what}: {value} {verdict} [{low}, {high}]"


def rate_check(table: vemx.ConvergenceTable, name: str, expected: float) -> Check:
    return Check(f"fitted rate of {name}", table.fitted_rate(name), *absolute(0.15)(expected))


@dataclass(frozen=True)
class Column:
    """One quantity on each level. The tolerance, if any, holds from the level ``start`` on."""

    name: str
    ours: Numbers
    printed: Numbers | None = None
    tolerance: Tolerance | None = None
    start: int = 0
    pattern: str = ".6f"

    def checks(self) -> dict[int, Check]:
        if self.printed is None or self.tolerance is None:
            return {}
        return {
            level: Check(
                f"{self.name} on level {level + 1}",
                float("nan") if ours is None else ours,
                *self.tolerance(self.printed[level]),
            )
            for level, ours in enumerate(self.ours)
            if level >= self.start and self.printed[level] is not None
        }

    def sides(self) -> dict[str, Numbers]:
        printed = {} if self.printed is None else {"printed": self.printed[: len(self.ours)]}
        return {"vemx": self.ours, **printed}

    def lines(self) -> list[str]:
        """The name over the two sides, with a ! after each of our numbers that is off."""
        off = [level for level, check in self.checks().items() if not check.passed]
        sides = []
        for side, numbers in self.sides().items():
            cells = ["-" if x is None else format(x, self.pattern) for x in numbers]
            if side == "vemx" and off:
                cells = [cell + " !"[level in off] for level, cell in enumerate(cells)]
            sides.append(_aligned([side, *cells]))
        return _aligned([self.name, *map(" ".join, zip(*sides, strict=True))])


def _aligned(cells: list[str]) -> list[str]:
    return [cell.rjust(max(map(len, cells))) for cell in cells]


@dataclass(frozen=True)
class Comparison:
    """Columns with one row for each level."""

    caption: str
    columns: list[Column]

    def __str__(self) -> str:
        rows = zip(*(column.lines() for column in self.columns), strict=True)
        return "\n".join([self.caption, *map(" | ".join, rows)])

    def to_csv(self) -> str:
        sides = {f"{c.name} ({side})": x for c in self.columns for side, x in c.sides().items()}
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([sides, *zip(*sides.values(), strict=True)])
        return text.getvalue()


@dataclass
class Outcome:
    """What one experiment found, the same on all ranks.

    Attributes:
        title: What was solved.
        comparisons: The tables, by name.
        studies: The convergence plots, by title.
        mesh: The mesh to draw.
        solution: The Function to draw beside it.
        marks: The points and regions to mark on both, as `vemx.plot` takes them.
        further_checks: Those of rates and limits, which need all levels.
    """

    title: str
    comparisons: dict[str, Comparison]
    studies: dict[str, vemx.ConvergenceTable]
    mesh: vemx.Mesh
    solution: vemx.Function
    marks: dict[str, Any] = field(default_factory=dict)
    further_checks: list[Check] = field(default_factory=list)

    def checks(self) -> list[Check]:
        columns = [column for table in self.comparisons.values() for column in table.columns]
        return [c for column in columns for c in column.checks().values()] + self.further_checks

    def failures(self) -> list[Check]:
        return [check for check in self.checks() if not check.passed]

    def _paragraphs(self) -> Iterator[str]:
        yield f"{self.title}\n{'=' * len(self.title)}"
        yield from map(str, self.comparisons.values())
        shown = self.further_checks + [c for c in self.failures() if c not in self.further_checks]
        count = len(self.checks())
        summary = f"{count - len(self.failures())} of {count} checks passed."
        yield "\n".join([*map(str, shown), summary if count else "Its checks need all levels."])

    def __str__(self) -> str:
        return "\n\n".join(self._paragraphs())
