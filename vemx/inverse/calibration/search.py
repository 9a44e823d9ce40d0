"""From a rough guess to the best fit: outliers, further starts, and signs that must turn."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from vemx.arrays import Bools
from vemx.inverse.calibration.descent import MAX_STEPS, Minimum, descend
from vemx.inverse.calibration.model import Model, Point
from vemx.inverse.calibration.penalty import Penalty
from vemx.inverse.measurements import Measurements
from vemx.solvers.diagnosis import SolverError

#: Further starts lie within this factor of the guess.
_REACH = 300.0
_SAMPLES, _STARTS = 16, 3


class Search:
    """The search for one set of readings. All methods are collective."""

    def __init__(self, model: Model, penalty: Penalty, data: Measurements) -> None:
        self._model, self._penalty, self._data = model, penalty, data
        self.steps = 0

    def _descend(self, data: Measurements, point: Point) -> Minimum:
        found = descend(self._model, self._penalty, data, point)
        self.steps += found.steps
        return found

    def _misfit(self, point: Point) -> float:
        return self._data.misfit(point.readings + self._data.level(point.readings))

    def _spread(self, point: Point) -> float:
        """The typical residual, in deviations, which outliers do not change."""
        data = self._data
        residuals = data.residuals(point.readings + data.level(point.readings)).ravel()
        return 1.5 * float(np.median(np.abs(residuals[data.used & ~data.below])))

    def _from(self, point: Point) -> Minimum:
        """Far from the fit all readings look like outliers, so the noise is first overstated."""
        data, previous = self._data, np.inf
        while data.robust and 2 < (spread := self._spread(point)) < previous / 2:
            widened = replace(data, deviations=spread * data.deviations)
            point, previous = self._descend(widened, point).point, spread
        return self._descend(data, point)

    def _is_poor(self, found: Minimum) -> bool:
        if self._data.robust:
            return self._spread(found.point) > 2
        return self._misfit(found.point) > 3 * self._data.count + 10

    def _has_run_off(self, found: Minimum) -> Bools:
        """The entries that have gone towards zero or infinity until they no longer matter."""
        values, guess = np.abs(found.point.constants), np.abs(self._model.guess.constants)
        effects = np.linalg.norm(found.slopes[:, : len(values)], axis=0) * values
        is_far = (values < guess / _REACH) | (values > guess * _REACH)
        return found.logarithmic & is_far & (effects < 0.1)

    def _other_starts(self) -> list[Point]:
        """The best of some points at which the coefficients have other orders of magnitude."""
        guess = self._model.guess
        varied = self._model.keeping_sign(guess)
        if not varied.any():
            return []
        exponents = np.zeros((_SAMPLES, len(varied)))
        exponents[:, varied] = 2 * qmc.Sobol(varied.sum(), seed=0).random(_SAMPLES) - 1
        tried = [self._model.solve(guess, constants=guess.constants * _REACH**e) for e in exponents]
        return sorted((point for point in tried if point is not None), key=self._misfit)[:_STARTS]

    def _best(self) -> Minimum:
        best = self._from(self._model.guess)
        if self._model.parts or not (self._is_poor(best) or self._has_run_off(best).any()):
            return best
        for start in self._other_starts():
            found = self._from(start)
            old, new = self._misfit(best.point), self._misfit(found.point)
            is_same = np.allclose(found.point.constants, best.point.constants, rtol=1e-2, atol=0)
            best = found if new < old * (1 - 1e-6) - 1e-3 else best
            if is_same or not (self._is_poor(best) or self._has_run_off(best).any()):
                break
        return best

    def run(self) -> tuple[Minimum, Bools]:
        """The fit, and the readings that it sets aside."""
        model, data, best = self._model, self._data, self._best()
        if (run_off := self._has_run_off(best)).any():
            # A reaction or an exchange that the readings push against zero may pass through it.
            model.signs.is_strict = False
            if (run_off & ~model.keeping_sign(best.point)).any():
                best = self._descend(data, best.point)
        outliers = data.outliers(best.point.predicted)
        if data.robust and (data.used & ~data.below & ~outliers).any():
            best = self._descend(data.without(outliers), best.point)
        if best.steps >= MAX_STEPS:
            raise SolverError(
                f"The calibration did not converge in {MAX_STEPS} steps, so the parameters are "
                "left as they were. Start from a better guess, fit fewer parameters, or check "
                "that noise is not understated."
            )
        return best, outliers
