"""How well a result fits its readings: residuals, a summary, and the warning of a mismatch."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from vemx.arrays import Bools, Floats
from vemx.errors import option
from vemx.inverse.measurements import OUTLIER, Measurements
from vemx.parallel import Comm, warn

#: A misfit that noise would give less often than this gets a warning.
UNLIKELY = 1e-4


@dataclass(frozen=True, eq=False)
class Fit:
    """Predictions beside their readings. It is the same on all ranks.

    Attributes:
        measurements: The readings, the outliers included.
        predicted: The flat predictions, with the background.
        parameters: How many numbers were fitted, the background included.
        level: The background, or None.
        outliers: Which readings were set aside, or None.
    """

    measurements: Measurements
    predicted: Floats
    parameters: float
    level: float | None = None
    outliers: Bools | None = None

    @property
    def set_aside(self) -> Bools:
        """Which readings were set aside."""
        return np.zeros(len(self.predicted), bool) if self.outliers is None else self.outliers

    def chi_square(self) -> tuple[float, float]:
        """The misfit of the readings that were kept, and its degrees of freedom."""
        kept = self.measurements.without(self.set_aside)
        return kept.misfit(self.predicted), kept.informative(self.predicted) - self.parameters

    def worst(self, among: Bools | None = None, count: int = 3) -> str:
        """The largest residuals by name; by default among the readings that were kept."""
        data = self.measurements
        residuals = data.residuals(self.predicted).ravel()
        chosen = np.flatnonzero(data.used & ~self.set_aside if among is None else among)
        chosen = chosen[np.argsort(-np.abs(residuals[chosen]), kind="stable")]
        return ", ".join(f"{data.label(i)} ({residuals[i]:+.1f})" for i in chosen[:count])

    def __str__(self) -> str:
        data, (misfit, freedom) = self.measurements, self.chi_square()
        kinds = {"missing": ~data.used, "below a limit": data.below, "set aside": self.set_aside}
        counts = [f"{which.sum()} {kind}" for kind, which in kinds.items() if which.any()]
        lines = ["readings: " + ", ".join([f"{len(data.used)} in all", *counts])]
        lines += [] if self.level is None else [f"background: {self.level:.8g}"]
        estimated = "" if data.has_noise else " (the noise is estimated from it)"
        lines += [
            f"chi-square: {misfit:.4g} for {max(freedom, 0):.3g} degrees of freedom{estimated}"
        ]
        lines += [f"largest residuals, in deviations: {self.worst()}"]
        lines += [f"set aside: {self.worst(self.set_aside, 10)}"] if self.set_aside.any() else []
        return "\n".join(lines)

    def warn_of_misfit(self, comm: Comm, advice: str = "", slack: float | None = None) -> None:
        """Warn if the misfit is too large for the noise, or far too small. Collective.

        A regularised fit gives up some misfit on purpose. It passes a ``slack``, and may then
        miss each reading by that many times its noise, however many numbers were fitted.
        """
        data, (misfit, freedom) = self.measurements, self.chi_square()
        if self.set_aside.sum() > max(2, data.count / 5):
            warn(
                comm,
                f"{option('robust', True)} set aside {self.set_aside.sum()} of {data.count} "
                f"readings, which are too many to be outliers. Check {option('noise')} and the "
                "model.",
            )
        if not data.has_noise:
            return
        ratio = np.sqrt(misfit / max(freedom, 1.0))
        kept = np.abs(data.residuals(self.predicted).ravel()[data.used & ~self.set_aside])
        allowed, scale = (freedom, 1.0) if slack is None else (freedom + self.parameters, slack**2)
        has_outlier = len(kept) * special.chdtrc(1, kept.max(initial=0) ** 2 / scale) < UNLIKELY
        if has_outlier or special.chdtrc(max(allowed, 1.0), misfit / scale) < UNLIKELY:
            robust = f" If a few readings are wrong, pass {option('robust', True)}."
            level = f" If all share an unknown level, pass {option('background', True)}."
            warn(
                comm,
                f"The fit misses the readings by more than their noise explains: the misfit is "
                f"{ratio:.3g} times the noise, and the largest residuals are {self.worst()}. So "
                f"the result and its deviations are in doubt. Check {option('noise')} and the "
                "model."
                + (robust if not data.robust and kept.max() > OUTLIER else "")
                + ("" if data.background else level)
                + (advice and f" {advice}"),
            )
        elif freedom >= 1 and ratio < 0.3 and special.chdtr(freedom, misfit) < UNLIKELY**2:
            warn(
                comm,
                f"The misfit is only {ratio:.2g} times what the noise should cause. So "
                f"{option('noise')} is overstated, and the reported deviations are too large.",
            )


class Fitted:
    """What all results say about their readings. Arrays have the readings' shape."""

    fit: Fit

    @property
    def residuals(self) -> Floats:
        """Readings minus predictions, over their standard deviations.

        They are NaN where a reading is missing, and zero where a detection limit is met.
        """
        return self.fit.measurements.residuals(self.fit.predicted)

    @property
    def background(self) -> float | None:
        """The constant level that ``background=True`` has found, or None."""
        return self.fit.level

    @property
    def outliers(self) -> Bools:
        """Which readings ``robust=True`` has set aside."""
        return self.fit.set_aside.reshape(self.fit.measurements.shape)

    @property
    def names(self) -> list[str]:
        """The sensors' names."""
        return self.fit.measurements.names
