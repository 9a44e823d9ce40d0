"""Fitting readings with a linear model that has a Gaussian prior, from its matrix L alone.

The predictions are known + L c + background. Nothing here is collective.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vemx.arrays import Bools, Floats
from vemx.errors import option
from vemx.inverse.fit import Fit
from vemx.inverse.measurements import Measurements
from vemx.inverse.prior import IllPosedError
from vemx.inverse.screening import contradicted
from vemx.inverse.spectrum import Curve, Spectrum, choose
from vemx.solvers.diagnosis import SolverError

#: Newton's steps for detection limits are halved, and alpha is held, after this many.
_FULL_STEPS = 20


def reweighted[T](
    data: Measurements,
    solve: Callable[[Floats, Floats, int], tuple[T, Floats]],
    predicted: Floats | None = None,
) -> T:
    """Minimise a misfit with detection limits by Newton's method. Without any, that is one solve.

    Args:
        data: The readings, with the plain loss.
        solve: Takes values, their weights and the number of the step. It returns the minimiser of
            that weighted misfit, and its predictions. A plain reading of the mean variance has
            the weight one.
        predicted: Where to start.
    """
    limits = data.below & data.used
    for step in range(10 * _FULL_STEPS):
        values, weights = data.linearised(predicted)
        weights = weights * data.noise**2
        weights[limits & (weights < 1e-12)] = 0.0
        result, new = solve(values, weights, step)
        if not limits.any():
            return result
        if predicted is not None:
            changes = data.transformed(new)[0] - data.transformed(predicted)[0]
            if np.abs(changes).max() < 1e-3:
                return result
        predicted = new if predicted is None or step < _FULL_STEPS else (predicted + new) / 2
    raise SolverError(f"The fit to the detection limits did not converge. Raise {option('alpha')}.")


@dataclass
class Estimate:
    """A minimiser.

    Attributes:
        coefficients: c.
        predicted: Its predictions, with the background.
        alpha: The regularisation parameter.
        curve: The fits for other alphas.
        kept: The readings without the outliers.
        suspects: The numbers of readings that the others contradict, but that were kept.
    """

    coefficients: Floats
    predicted: Floats
    alpha: float
    curve: Curve
    kept: Measurements
    suspects: tuple[int, ...] = ()

    @property
    def noise(self) -> float:
        """The root mean square of the deviations, as given or else as the residual shows it."""
        return self.kept.noise if self.kept.has_noise else self.curve.noise(self.alpha)

    def fit(self, data: Measurements, predicted: Floats) -> Fit:
        """The fit of all readings, for final predictions that still lack the background."""
        level = self.kept.level(predicted)
        if not data.has_noise:
            data = replace(data, deviations=data.deviations * max(self.noise, 1e-150))
        # The noise alone leaves the sum of the squared dampings as its misfit.
        parameters = np.sum(1 - self.curve.damping(self.alpha) ** 2) + data.background
        background = level if data.background else None
        return Fit(data, predicted + level, parameters, background, data.used & ~self.kept.used)


class Regularised:
    """The fits for one matrix L.

    Attributes:
        gram: L.
        spectrum: Its eigenpairs with the weights of the last fit.
    """

    def __init__(self, gram: Floats) -> None:
        self.gram = gram
        self.spectrum: Spectrum | None = None

    def _diagonalised(self, weights: Floats, background: bool) -> Spectrum:
        last = self.spectrum
        if not (
            last and last.background == background and np.allclose(last.weights, weights, 1e-14, 0)
        ):
            self.spectrum = last = Spectrum(self.gram, weights, background)
        return last

    def _minimise(self, data: Measurements, known: Floats, choice: float | str) -> Estimate:
        noise, alpha = data.noise if data.has_noise else None, 0.0
        is_plain = not (data.below & data.used).any()

        def solve(values: Floats, weights: Floats, step: int) -> tuple[Estimate, Floats]:
            nonlocal alpha
            spectrum, signal = self._diagonalised(weights, data.background), values - known
            # A limit counts as less than a reading, the more plainly it is met.
            shares = (weights * (data.deviations / data.noise) ** 2)[data.below & (weights > 0)]
            size = len(spectrum.values) - np.sum(1 - shares)
            curve = Curve(spectrum.values, spectrum.rotated(signal) ** 2, size)
            if step < _FULL_STEPS:
                try:
                    alpha = choose(curve, choice, noise)
                except IllPosedError:
                    if is_plain:
                        raise
                    # The rule may yet find an alpha once the limits have their right weights.
                    alpha = choose(curve, "likelihood", noise)
            coefficients = spectrum.coefficients(signal, alpha)
            fitted = known + self.gram @ coefficients
            if data.background:
                fitted += np.average(values - fitted, weights=weights)
            return Estimate(coefficients, fitted, alpha, curve, data), fitted

        estimate = reweighted(data, solve)
        if not is_plain:
            choose(estimate.curve, choice, noise)  # It raises if the rule still finds none.
        return estimate

    def _contradicted(self, data: Measurements, known: Floats) -> list[int]:
        estimate = self._minimise(data, known, "likelihood")
        assert self.spectrum is not None
        signal = data.linearised(estimate.predicted)[0] - known
        noise = data.noise if data.has_noise else None
        return contradicted(self.spectrum, estimate.curve, signal, noise)

    def solve(
        self, data: Measurements, known: Floats, choice: float | str, screen: bool = True
    ) -> Estimate:
        """The minimiser for readings, the predictions without a source, and alpha or its rule.

        Without ``screen``, no reading is suspected or set aside.
        """
        outliers: Bools = np.zeros(len(known), dtype=bool)
        found: list[int] = []
        if screen and (data.robust or data.has_noise):
            found = self._contradicted(data.without(outliers), known)
        while data.robust and found and outliers.sum() < data.count / 4:
            outliers[found] = True
            found = self._contradicted(data.without(outliers), known)
        try:
            estimate = self._minimise(data.without(outliers), known, choice)
        except IllPosedError as error:
            if not found:
                raise
            raise IllPosedError(f"{error} {suspicion(data, found)}") from None
        return replace(estimate, suspects=tuple(found))


def suspicion(data: Measurements, suspects: list[int] | tuple[int, ...]) -> str:
    """The sentences that name readings which the others contradict."""
    names = ", ".join(data.label(index) for index in suspects[:5])
    mend = "the model" if data.robust else f"them, or pass {option('robust', True)}"
    return (
        f"The other readings contradict those of {names}. An outlier distorts the whole result, "
        f"and so does a concentrated source beside a sensor. Check {mend}."
    )
