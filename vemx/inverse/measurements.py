"""Readings with their likelihood: noise, gaps, detection limits, outliers and a background.

A misfit is the sum of the squares of transformed residuals, which is minus twice the logarithm
of the likelihood. With z = (reading - prediction) / deviation, that square is z^2 for a plain
reading and -2 log Phi(z) for a detection limit. Only `read` is collective.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special
from scipy.optimize import minimize_scalar

from vemx.arrays import Bools, Floats
from vemx.errors import option
from vemx.inverse import validation
from vemx.parallel import from_root

if TYPE_CHECKING:
    from vemx.inverse.forward import ForwardMap

#: Beyond this many deviations the robust loss grows like a logarithm, and not like a square.
KNEE = 3.0
#: Beyond this many deviations a robust fit sets a reading aside.
OUTLIER = 4.0


def _hazard(z: Floats) -> Floats:
    """phi(z) / Phi(z), without overflow."""
    return np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(z, 30.0) / np.sqrt(2))


@dataclass(frozen=True, eq=False)
class Measurements:
    """Checked readings. All arrays are flat, with an entry for each reading, used or not.

    Attributes:
        values: The readings, with NaN where they are missing.
        deviations: Their standard deviations; ones if none were given.
        used: Which readings count.
        below: Which are detection limits.
        has_noise: Whether the deviations were given.
        robust: Whether the loss has heavy tails.
        background: Whether an unknown constant is added to all predictions.
        shape: The shape of the readings.
        names: The sensors' names.
        times: The times, or None.
    """

    values: Floats
    deviations: Floats
    used: Bools
    below: Bools
    has_noise: bool
    robust: bool
    background: bool
    shape: tuple[int, ...]
    names: list[str]
    times: Floats | None

    @staticmethod
    def read(forward: "ForwardMap", readings: Any, **keywords: Any) -> "Measurements":
        """Check rank 0's readings and keywords, and give the result to all ranks. Collective."""
        return from_root(forward.comm, lambda: _checked(forward, readings, **keywords))

    @property
    def count(self) -> int:
        """The number of readings that count."""
        return int(self.used.sum())

    @property
    def noise(self) -> float:
        """The root mean square of their deviations."""
        return float(np.sqrt(np.mean(self.deviations[self.used] ** 2)))

    def with_variances(self, extra: Floats) -> "Measurements":
        """The same readings with further variances, such as those of the discretisation."""
        return replace(self, deviations=np.sqrt(self.deviations**2 + np.ravel(extra)))

    def without(self, outliers: Bools) -> "Measurements":
        """The other readings, with the plain loss."""
        return replace(self, used=self.used & ~outliers, robust=False)

    def label(self, index: int) -> str:
        """How a message names a reading."""
        place = [int(i) for i in np.unravel_index(index, self.shape)]
        when = "" if self.times is None else f" at t = {self.times[place.pop(0)]:g}"
        return self.names[place[0]] + "".join(f"[{c}]" for c in place[1:]) + when

    def _z(self, predicted: Floats) -> Floats:
        return np.where(self.used, (self.values - predicted) / self.deviations, 0.0)

    def residuals(self, predicted: Floats) -> Floats:
        """Readings minus predictions over the deviations, in their shape, and NaN where missing.

        A prediction below a detection limit agrees with it, and has the residual zero.
        """
        z = (self.values - np.ravel(predicted)) / self.deviations
        return np.where(self.below, np.minimum(z, 0.0), z).reshape(self.shape)

    def transformed(self, predicted: Floats) -> tuple[Floats, Floats]:
        """The residuals for least squares, and their derivatives by the predictions."""
        r, slope = self._z(predicted), -1.0 * self.used / self.deviations
        if (limits := self.below & self.used).any():
            z = np.minimum(r[limits], 30.0)
            r[limits] = -np.sqrt(-2 * special.log_ndtr(z))
            slope[limits] *= -_hazard(z) / r[limits]
        if self.robust and (far := np.abs(r) > KNEE).any():
            size = np.abs(r[far])
            damped = KNEE * np.sqrt(1 + 2 * np.log(size / KNEE))
            r[far], slope[far] = np.sign(r[far]) * damped, slope[far] * KNEE**2 / (damped * size)
        return r, slope

    def misfit(self, predicted: Floats) -> float:
        """The chi-square of predictions that include any background."""
        return float(np.sum(self.transformed(predicted)[0] ** 2))

    def linearised(self, predicted: Floats | None = None) -> tuple[Floats, Floats]:
        """Data and inverse variances whose weighted misfit has this one's gradient at a prediction.

        Without a prediction, detection limits count as plain readings. Unused ones get zeros.
        """
        data, weights = np.where(self.used, self.values, 0.0), self.used / self.deviations**2
        if predicted is None:
            return data, weights
        if (limits := self.below & self.used).any():
            z = np.clip(self._z(predicted)[limits], None, 30.0)
            # Far above the limit, z + hazard cancels; its value there is -1 / z.
            gap = np.where(z < -1e3, -1 / np.minimum(z, -1.0), z + _hazard(z))
            data[limits] = predicted[limits] - self.deviations[limits] / gap
            weights[limits] *= _hazard(z) * gap
        if self.robust:
            plain = replace(self, robust=False).transformed(predicted)[0]
            weights *= KNEE**2 / np.maximum(plain**2, KNEE**2)
        return data, weights

    def level(self, predicted: Floats) -> float:
        """The best background for predictions that lack it; zero if there is to be none."""
        if not self.background:
            return 0.0
        plain = self.used & ~self.below
        gaps, sizes = (self.values - predicted)[plain], self.deviations[plain]
        if not (self.robust or self.below.any()):
            return float(np.average(gaps, weights=(sizes.min() / sizes) ** 2))
        start, unit = np.median(gaps), np.median(sizes)
        best = minimize_scalar(lambda t: self.misfit(predicted + start + t * unit), (-1.0, 0.0))
        return float(start + best.x * unit)

    def outliers(self, predicted: Floats) -> Bools:
        """The readings that a robust fit with these predictions sets aside."""
        return self.robust & self.used & (np.abs(self.residuals(predicted).ravel()) > OUTLIER)

    def informative(self, predicted: Floats) -> float:
        """The expected misfit of the truth: the count, less the limits that are plainly met."""
        weights = replace(self, robust=False).linearised(predicted)[1]
        return float(weights @ self.deviations**2)


def _names_of(sensors: Any) -> list[str] | None:
    """The names that `Points` has from a table, if all sensors have one."""
    parts = [getattr(getattr(part, "points", None), "names", None) for part in sensors.parts]
    return [name for part in parts for name in part or ()] if all(parts) else None


def _checked(
    forward: "ForwardMap",
    readings: Any,
    *,
    noise: Any = None,
    missing: Any = "raise",
    below: Any = None,
    robust: Any = False,
    background: Any = False,
    names: Any = None,
    needs_noise: bool = False,
) -> Measurements:
    shape, axis = forward.shape, int(forward.times is not None)
    if all(hasattr(readings, part) for part in ("values", "noise", "names")):
        table, readings = readings, readings.values
        noise = table.noise if noise is None else noise
        below = getattr(table, "below", None) if below is None else below
        if names is None and table.names is not None and len(table.names) == shape[axis]:
            names = table.names
        _check_times(table, forward.times)
    if not (missing is None or (isinstance(missing, str) and missing in ("raise", "skip"))):
        raise ValueError(f'missing must be "raise" or "skip", not {missing!r:.80}.')
    values = validation.numbers(readings, shape, "readings", missing == "skip")
    used = ~np.isnan(values)
    limits = validation.mask(below, shape) & used
    if not (used & ~limits).any():
        raise ValueError(
            "All readings are missing or below their limits, so nothing can be fitted."
        )
    if noise is None and (needs_noise or limits.any()):
        what = "This fit needs" if needs_noise else "Detection limits need"
        raise ValueError(f"{what} the readings' standard deviation. Pass {option('noise')}.")
    names = _names_of(forward.sensors.functionals) if names is None else names
    return Measurements(
        values=values,
        deviations=validation.deviations(1.0 if noise is None else noise, shape, used, axis),
        used=used,
        below=limits,
        has_noise=noise is not None,
        robust=validation.switch(robust, "robust"),
        background=validation.switch(background, "background"),
        shape=shape,
        names=validation.labels(names, shape[axis]),
        times=forward.times,
    )


def _check_times(table: Any, times: Floats | None) -> None:
    """A table of histories must have been read at the times of the problem."""
    if times is None:
        return
    if np.ndim(table.values) < 2 and hasattr(table, "over_time") and len(times) > 1:
        raise ValueError("This table has a row for each reading. Pass its .over_time() instead.")
    own = getattr(table, "times", None) if np.ndim(table.values) > 1 else None
    if own is not None and not (len(own) == len(times) and np.allclose(own, times, 1e-9, 0)):
        raise ValueError(
            "The table's times differ from the Evolution's. Pass it times=table.times."
        )
