"""Gauss-Newton steps in a trust region, by SciPy, to the nearest minimum of the misfit.

The search goes in rounds. Each chooses its own unknowns, which are zero at its start: logarithms
for the Constants that must keep their sign, plain changes for the others and for the background,
and coordinates in a subspace for the fields. Every rank runs the same small optimisation.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from vemx.arrays import Bools, Floats
from vemx.inverse.calibration.model import Model, Point
from vemx.inverse.calibration.penalty import Penalty, Subspace
from vemx.inverse.measurements import Measurements
from vemx.parallel import anywhere, summed

MAX_STEPS = 200
#: No step changes a logarithm by more than this, lest it land where the readings feel nothing.
_LONGEST_LOG_STEP = np.log(30.0)
#: Holds the unknowns still in directions that the readings do not see.
_DAMPING = 1e-7


class _EndOfRound(Exception):
    """Leaves SciPy's loop, whose own tests know nothing of the noise."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """Where a descent has ended.

    Attributes:
        point: The parameters.
        slopes: The derivatives (readings, entries and any background), weighted by the noise.
        subspace: That of the fields.
        logarithmic: Which entries keep their sign.
        sees_fields: Whether some reading depends on each field.
        confused_fields: The pairs of fields that the readings cannot tell apart.
        promise: By how much a further full step should lower the misfit.
        steps: The number of steps taken.
    """

    point: Point
    slopes: Floats
    subspace: Subspace
    logarithmic: Bools
    sees_fields: list[bool]
    confused_fields: list[tuple[int, int]]
    promise: float
    steps: int


class _Round:
    """A few steps with one choice of unknowns."""

    def __init__(
        self,
        model: Model,
        penalty: Penalty,
        data: Measurements,
        start: Point,
        slopes: tuple[Floats, Floats],
    ) -> None:
        self._model, self._data, self._start = model, data, start
        self.point, self.slopes, self.steps = start, slopes, 0
        self.logarithmic = model.keeping_sign(start)
        values, weights = data.linearised(start.predicted)
        roots = np.sqrt(weights)
        self.weighted = roots[:, None] * self._with_background(slopes[0])
        self.subspace = penalty.subspace(
            start.departure,
            slopes[1] * roots,
            roots * (values - start.predicted),
            self.weighted,
            data.informative(start.predicted),
        )
        self._free = self.weighted.shape[1]
        self._x = np.zeros(self._free + len(self.subspace.coordinates))
        self._damping = np.zeros(self._free)
        self._scales = self._choose_scales()
        sizes = (
            np.linalg.norm(self._jacobian()[:, : self._free], axis=0) * self._scales[: self._free]
        )
        self._damping = _DAMPING * (sizes.max(initial=0.0) or 1.0) / self._scales[: self._free]
        self._trial = start
        self._linearise()

    def _with_background(self, columns: Floats) -> Floats:
        return np.hstack([columns, np.ones((len(columns), int(self._data.background)))])

    def _choose_scales(self) -> Floats:
        """The first trust region: a factor for a logarithm, else what would explain the misfit."""
        jacobian, residuals = self._jacobian(), self._residuals(self._x, self.point)
        norms = np.linalg.norm(jacobian, axis=0)
        scales = 2 * max(np.linalg.norm(residuals), 1.0) / np.where(norms > 0, norms, 1.0)
        scales[: len(self.logarithmic)][self.logarithmic] = 1.5
        if len(scales) > self._free:
            step = np.linalg.lstsq(jacobian * scales, -residuals, rcond=1e-10)[0] * scales
            scales[self._free :] = 2 * np.linalg.norm(step[self._free :]) or 1.0
        return scales

    def _residuals(self, x: Floats, point: Point) -> Floats:
        free, fields = np.split(x, [self._free])
        penalised = np.sqrt(self.subspace.alpha) * (self.subspace.coordinates + fields)
        misfit = self._data.transformed(point.predicted)[0]
        return np.concatenate([misfit, self._damping * free, penalised])

    def _jacobian(self) -> Floats:
        by_constants = self.slopes[0] * np.where(self.logarithmic, self.point.constants, 1.0)
        by_fields = summed(self._model.comm, self.slopes[1].T @ self.subspace.basis)
        columns = np.hstack([self._with_background(by_constants), by_fields])
        diagonal = np.append(self._damping, [np.sqrt(self.subspace.alpha)] * by_fields.shape[1])
        outer = self._data.transformed(self.point.predicted)[1]
        return np.vstack([outer[:, None] * columns, np.diag(diagonal)])

    def _linearise(self) -> None:
        """Find what a full step promises, and the gain that is too small to go on for."""
        self._matrix, residuals = self._jacobian(), self._residuals(self._x, self.point)
        scaled = self._matrix * self._scales
        self.promise = float(np.sum((scaled @ np.linalg.lstsq(scaled, residuals)[0]) ** 2))
        round_off = 1e-11 * self.point.predicted * self._data.transformed(self.point.predicted)[1]
        share = 1e-5 if self._model.parts else 1e-8
        self.tolerance = float(share * residuals @ residuals + round_off @ round_off)

    def _try(self, x: Floats) -> Floats:
        """The residuals at a trial. NaN makes SciPy shorten the step."""
        step, start, model = x - self._x, self._start, self._model
        if not step.any():
            return self._residuals(x, self.point)
        if np.sum((self._matrix @ step) ** 2) < 1e-2 * self.tolerance:
            raise _EndOfRound
        count, basis = len(start.constants), self.subspace.basis
        in_logarithms = np.append(
            step[:count][self.logarithmic], (basis @ step[self._free :])[model.logarithmic]
        )
        trial = None
        if not anywhere(model.comm, (np.abs(in_logarithms) > _LONGEST_LOG_STEP).any()):
            factors = np.exp(np.where(self.logarithmic, x[:count], 0.0))
            trial = model.solve(
                self.point,
                constants=factors * start.constants + ~self.logarithmic * x[:count],
                level=start.level + x[count : self._free].sum(),
                departure=start.departure + basis @ x[self._free :],
            )
        if trial is None:
            return np.full(len(self._matrix), np.nan)
        self._trial = trial
        return self._residuals(x, trial)

    def _accept(self, x: Floats) -> Floats:
        """The Jacobian, which SciPy asks for only at a trial that it has accepted."""
        if self._trial is not self.point:
            self._x, self.point, self.steps = x.copy(), self._trial, self.steps + 1
            self.slopes = self._model.slopes(self.point)
            self._linearise()
            # The fields' subspace soon goes out of date.
            if self.promise <= self.tolerance or self.steps == (2 if self._model.parts else 8):
                raise _EndOfRound
        return self._matrix

    def run(self) -> None:
        """Take the steps, unless there is nothing to gain."""
        if self.promise <= self.tolerance:
            return
        with suppress(_EndOfRound), np.errstate(all="ignore"):
            least_squares(
                self._try,
                self._x,
                self._accept,
                x_scale=self._scales,
                ftol=1e-12,
                xtol=None,
                gtol=None,
                max_nfev=60,
            )

    def gain(self) -> float:
        """By how much the steps have lowered the misfit with its penalty."""
        before, now = (
            self._residuals(0 * self._x, self._start),
            self._residuals(self._x, self.point),
        )
        return float(before @ before - now @ now)


def descend(model: Model, penalty: Penalty, data: Measurements, point: Point) -> Minimum:
    """Go downhill from a point, for at most about `MAX_STEPS` steps. Collective."""
    point = replace(point, level=data.level(point.readings))
    slopes, steps, has_stalled = model.slopes(point), 0, False
    while True:
        one = _Round(model, penalty, data, point, slopes)
        if not has_stalled and steps < MAX_STEPS:
            one.run()
        if not one.steps:
            seen = [anywhere(model.comm, slopes[1][part].any()) for part in model.parts]
            confused = penalty.confused(slopes[1] * np.sqrt(data.linearised(point.predicted)[1]))
            return Minimum(
                point,
                one.weighted,
                one.subspace,
                one.logarithmic,
                seen,
                confused,
                one.promise,
                steps,
            )
        point, slopes, steps = one.point, one.slopes, steps + one.steps
        has_stalled = one.gain() <= one.tolerance
