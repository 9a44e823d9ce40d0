"""The N x N problem (L + alpha / weights) c = d, diagonalised, and the rules that choose alpha."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from vemx.arrays import Floats
from vemx.errors import option
from vemx.inverse.prior import IllPosedError

RULES = ("discrepancy", "gcv", "lcurve", "likelihood")
#: Eigenvalues of L below this fraction of the largest are round-off.
RESOLUTION = 1e-15
#: Cross-validation counts each fitted degree of freedom this many times. That keeps it from the
#: near-interpolating fits that plain GCV picks in about one draw in twenty.
INFLATION = 1.4


def _reflected(normal: Floats, columns: Floats) -> Floats:
    """Columns mirrored in the plane with a unit normal."""
    return columns - np.outer(2 * normal, normal @ columns)


class Spectrum:
    """The eigenpairs of S L S, where S^2 holds the readings' weights.

    Readings of zero weight are left out. With a background, so is the constant reading, which
    the background explains at no cost.
    """

    def __init__(self, gram: Floats, weights: Floats, background: bool = False) -> None:
        self.weights, self._sqrt_weights, self.background = weights, np.sqrt(weights), background
        used = np.flatnonzero(weights)
        if len(used) <= background:
            raise IllPosedError("One reading cannot tell a source from a background. Add sensors.")
        roots, matrix = self._sqrt_weights[used], gram[np.ix_(used, used)]
        matrix *= roots[:, None]
        matrix *= roots
        if background:
            # This reflection makes the constant reading the first axis.
            normal = roots + np.linalg.norm(roots) * (used == used[0])
            normal /= np.linalg.norm(normal)
            matrix = _reflected(normal, _reflected(normal, matrix).T)[1:, 1:]
        values, vectors = np.linalg.eigh(matrix)
        if background:
            vectors = _reflected(normal, np.pad(vectors, ((1, 0), (0, 0))))
        if len(used) < len(weights):
            vectors, of_used = np.zeros((len(weights), len(values))), vectors
            vectors[used] = of_used
        if not values[-1] > 0:
            raise IllPosedError(
                "No sensor sees the source. Move them off the Dirichlet boundary, and check that "
                "source_bcs and support leave some dofs free."
            )
        self.values, self.vectors = np.maximum(values, 0.0), vectors

    def rotated(self, data: Floats) -> Floats:
        """Weighted data (readings, ...) in the eigenvectors."""
        return self.vectors.T @ (self._sqrt_weights * data.T).T

    def shifted(self, alpha: float) -> Floats:
        """The eigenvalues plus alpha, kept above round-off."""
        return np.maximum(self.values + alpha, RESOLUTION * self.values[-1])

    def coefficients(self, data: Floats, alpha: float) -> Floats:
        """The representers' coefficients c."""
        return self._sqrt_weights * (self.vectors @ (self.rotated(data) / self.shifted(alpha)))


@dataclass
class Curve:
    """The fits to one set of readings, as functions of alpha. No PDE is solved for them.

    Attributes:
        eigenvalues: Those of the weighted L.
        squares: The squares of the weighted data's components along its eigenvectors.
        size: The number of readings that they are worth, if that is less than their own number.
    """

    eigenvalues: Floats
    squares: Floats
    size: float = 0.0

    def __post_init__(self) -> None:
        self.size = self.size or len(self.squares)

    def damping(self, alpha: Any) -> Floats:
        """The share of each component of the data that the fit leaves."""
        alpha = np.asarray(alpha, dtype=float)[..., None]
        return alpha / (self.eigenvalues + alpha)

    def alphas(self) -> Floats:
        """A logarithmic grid of alphas that reaches beyond both ends of the spectrum."""
        largest = self.eigenvalues[-1]
        least = max(self.eigenvalues[0] * 1e-3, 100 * RESOLUTION * largest)
        return np.geomspace(least, 1e3 * largest, 400)

    def misfit(self, alpha: Any) -> Any:
        """The root mean square of the weighted residual."""
        return np.sqrt(self.damping(alpha) ** 2 @ self.squares / self.size)

    def source_norm(self, alpha: Any) -> Any:
        """The square root of B(f, f)."""
        return np.sqrt(self.damping(alpha) ** 2 @ (self.eigenvalues * self.squares)) / alpha

    def noise(self, alpha: float) -> float:
        """The noise estimated from the residual and the degrees of freedom that the fit leaves."""
        damping = self.damping(alpha)
        freedom = damping.sum() - (len(damping) - self.size)
        return float(np.sqrt(damping**2 @ self.squares / freedom))

    def deviance(self, alpha: Any, noise: float | None) -> Floats:
        """Minus twice the logarithm of the readings' likelihood under the prior of an alpha."""
        damping = self.damping(alpha)
        return deviance(-np.log(damping).sum(axis=-1), damping @ self.squares, self.size, noise)

    def cross_validation(self, alpha: Any) -> Any:
        """The GCV function with inflated degrees of freedom; infinite where they reach N."""
        left = 1 - INFLATION * (1 - self.damping(alpha)).sum(axis=-1) / self.size
        return np.where(left > 0, self.misfit(alpha) ** 2 / np.maximum(left, 1e-100) ** 2, np.inf)

    def curvature(self, alpha: Any) -> Any:
        """The curvature of (log misfit, log source norm); positive at the corner of an L."""
        damping, energy = self.damping(alpha), self.eigenvalues * self.squares
        ratio = (damping**2 @ energy) / (alpha * (damping**2 @ self.squares))
        slope = 2 * (damping**3 @ energy) / (damping**2 @ energy)
        return 2 * ratio * (1 / slope - 1 - ratio) / (1 + ratio**2) ** 1.5


def _minimise_near(function: Any, alphas: Floats, best: int) -> float:
    bounds = np.log(alphas[[best - 1, best + 1]])
    with np.errstate(invalid="ignore"):
        found = minimize_scalar(
            lambda t: float(function(np.exp(t))), bounds=bounds, options={"xatol": 1e-9}
        )
    return float(np.exp(found.x)) if found.fun <= function(alphas[best]) else float(alphas[best])


def _alpha_by_discrepancy(curve: Curve, noise: float) -> float:
    low, high = np.log(curve.eigenvalues[-1] * np.array([10 * RESOLUTION, 1e12]))
    least, most = curve.misfit(np.exp([low, high]))
    if noise >= most:
        raise IllPosedError(
            f"The discrepancy principle finds no alpha: with no source at all the readings are "
            f"missed by {most:.3g}, which is within the noise {noise:.3g}. Check the noise level, "
            f"or pass a number as {option('alpha')}."
        )
    if noise <= least:
        raise IllPosedError(
            f"The discrepancy principle finds no alpha: the best source misses the readings by "
            f"{least:.3g}, more than the noise {noise:.3g}. The noise is understated, the source "
            f"space is too small, or the model is off. Raise {option('noise')}, or use "
            f"{option('alpha', 'gcv')}."
        )
    return float(np.exp(brentq(lambda t: curve.misfit(np.exp(t)) - noise, low, high, xtol=1e-13)))


def _alpha_by_gcv(curve: Curve) -> float:
    alphas = curve.alphas()
    scores = curve.cross_validation(alphas)
    best = int(scores.argmin())
    if best == len(alphas) - 1:
        raise IllPosedError(
            "Cross-validation finds no alpha: no reading helps to predict the others, as when "
            f"they are few or all noise. Pass {option('noise')}, or a number as {option('alpha')}."
        )
    return _minimise_near(curve.cross_validation, alphas, best) if best else float(alphas[0])


def _alpha_by_lcurve(curve: Curve) -> float:
    alphas = curve.alphas()
    # Below the least eigenvalue the fit hardly changes, so a peak of the curvature is spurious.
    alphas = alphas[(alphas >= curve.eigenvalues[0]) & (alphas <= curve.eigenvalues[-1])]
    bend = curve.curvature(alphas)
    peaks = 1 + np.flatnonzero((bend[1:-1] > np.maximum(bend[:-2], bend[2:])) & (bend[1:-1] > 0))
    if len(peaks) == 0:
        raise IllPosedError(
            "The L-curve has no corner, as when the readings are few or nearly exact. Pass "
            f"{option('noise')}, use {option('alpha', 'gcv')}, or pass a number as "
            f"{option('alpha')}."
        )
    # Each gap in the spectrum makes a corner too, often sharper than the one that noise makes.
    # So cross-validation chooses among the corners.
    best = np.lexsort((-peaks, curve.cross_validation(alphas[peaks])))[0]
    return _minimise_near(lambda a: -curve.curvature(a), alphas, int(peaks[best]))


def deviance(log_determinant: Any, squares: Any, count: float, noise: float | None) -> Floats:
    """Minus twice the logarithm of Gaussian data's likelihood; without a noise, at the best one.

    The first two arguments are log det K and d . K^-1 d, for the covariance noise^2 K.
    """
    if noise is not None:
        return log_determinant + squares / noise**2
    return log_determinant + count * (1 + np.log(np.maximum(squares / count, 1e-300)))


def _alpha_by_likelihood(curve: Curve, noise: float | None) -> float:
    """The widest prior that is within one deviation of the most likely one.

    The most likely one itself is no source at all for weak readings, with error bars of zero.
    """
    alphas = curve.alphas()
    scores = curve.deviance(alphas, noise)
    bound = scores.min() + 1
    if (first := int(np.argmax(scores <= bound))) == 0:
        return float(alphas[0])
    pair = [first, first - 1]
    return float(np.exp(np.interp(bound, scores[pair], np.log(alphas[pair]))))


def checked_choice(alpha: Any, has_noise: bool, with_noise: str) -> float | str:
    """A user's alpha or rule. The default is one rule with a known noise, and else GCV."""
    if alpha is None:
        return with_noise if has_noise else "gcv"
    if isinstance(alpha, str) and alpha in RULES:
        if alpha == "discrepancy" and not has_noise:
            raise ValueError(
                f"The discrepancy principle needs {option('noise')}. Pass it, or use "
                f"{option('alpha', 'gcv')}."
            )
        return alpha
    if np.ndim(alpha) or np.asarray(alpha).dtype.kind not in "iuf" or not 0 < alpha < np.inf:
        raise ValueError(f"alpha must be a positive number or one of {RULES}, not {alpha!r}.")
    return float(alpha)


def choose(curve: Curve, rule: float | str, noise: float | None) -> float:
    """The alpha that a rule picks. A number stands for itself."""
    if not isinstance(rule, str):
        return rule
    if rule == "likelihood":
        return _alpha_by_likelihood(curve, noise)
    if rule == "discrepancy":
        assert noise is not None
        return _alpha_by_discrepancy(curve, noise)
    if not (curve.eigenvalues * curve.squares).any():
        raise IllPosedError(
            f"Rule {rule!r} finds no alpha: the readings show no source. Give {option('alpha')} "
            "as a number."
        )
    return _alpha_by_gcv(curve) if rule == "gcv" else _alpha_by_lcurve(curve)
