"""What a calibration returns."""

from dataclasses import dataclass
from typing import Any

from vemx.arrays import Floats
from vemx.inverse.fit import Fit, Fitted


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Fitted):
    """The result of `calibrate`, the same on all ranks. Printing it gives a summary.

    Attributes:
        values: For each parameter, the fitted number or array of a Constant, or None.
        std: Their standard deviations, in the same form. They are infinite where the readings do
            not determine a value, and they include `discretisation_error`.
        discretisation_error: How far each value would move with the next higher degree and half
            the time step, in the same form. It is None if that is not known.
        note: Why it is not known.
        labels: The names of the Constants' components, and then that of any background.
        correlations: The correlation matrix of these.
        background_std: The standard deviation of the background, or None.
        alpha: The weight of the regulariser, or None if no Function was fitted.
        steps: The number of Gauss-Newton steps.
        fit: The readings beside their predictions.
    """

    values: list[Any]
    std: list[Any]
    discretisation_error: list[Any] | None
    note: str | None
    labels: list[str]
    correlations: Floats
    background_std: float | None
    alpha: float | None
    steps: int
    fit: Fit
    _lines: list[str]

    @property
    def predicted(self) -> Floats:
        """The readings of the fitted problem, with the background."""
        return self.fit.predicted.reshape(self.fit.measurements.shape)

    def __repr__(self) -> str:
        return "\n".join([f"Calibration in {self.steps} steps", *self._lines, str(self.fit)])
