"""The rows of the table that the benchmarks print."""

from collections.abc import Callable
from statistics import median
from typing import NamedTuple

DEGREES = (1, 2, 3)


class Row(NamedTuple):
    """A figure, what it was made of, and the bound that it should keep."""

    what: str
    measured: str
    figure: float
    bound: float
    at_least: bool = False

    def __str__(self) -> str:
        met = self.figure >= self.bound if self.at_least else self.figure <= self.bound
        target = f"{'≥' if self.at_least else '≤'} {self.bound:g}"
        cells = self.what, self.measured, f"{self.figure:.3g}", target, "met" if met else "missed"
        return f"| {' | '.join(cells)} |"


def medians(repeats: int, *runs: Callable[[], dict[str, float]]) -> list[dict[str, float]]:
    """The median figures of some runs. They take turns, so that a slow spell hits them all."""
    results = zip(*[[run() for run in runs] for _ in range(repeats)], strict=True)
    return [{key: median(r[key] for r in own) for key in own[0]} for own in results]
