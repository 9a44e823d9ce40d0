"""The warnings about a recovered source. All are collective."""

import numpy as np

from vemx.arrays import Floats
from vemx.errors import option
from vemx.inverse.fit import Fit
from vemx.inverse.regularised import Estimate, suspicion
from vemx.inverse.spectrum import RESOLUTION, Curve
from vemx.parallel import Comm, from_root, warn

#: A root mean square misfit of more than this many times the noise is no chance.
FAR = 4.0


def warn_of_round_off(comm: Comm, curve: Curve, alpha: float) -> None:
    """Warn if alpha is too small to have any effect."""
    if curve.eigenvalues[0] + alpha < 10 * RESOLUTION * curve.eigenvalues[-1]:
        warn(
            comm,
            f"alpha = {alpha:.1e} is lost in the round-off of L, whose largest eigenvalue is "
            f"{curve.eigenvalues[-1]:.1e}, so the source is not reliable. Raise {option('alpha')}.",
        )


def _repeats(gram: Floats, readings: Floats) -> list[list[int]]:
    """The pairs of equal readings from sensors that respond alike to every source."""
    order = np.lexsort((gram @ np.random.default_rng(0).random(len(gram)), readings))
    a, b = order[:-1], order[1:]
    sizes = gram[a, a] + gram[b, b]
    # A repeat may have its coordinates rounded otherwise, by about 1e-4 of the domain.
    same = (readings[a] == readings[b]) & (sizes - 2 * gram[a, b] < 1e-8 * sizes)
    return sorted(np.sort(np.column_stack([a, b])[same]).tolist())


def warn_of_repeats(comm: Comm, gram: Floats, readings: Floats) -> None:
    """Warn of readings that are listed twice, since they look like a proof of zero noise."""
    if pairs := from_root(comm, lambda: _repeats(gram, readings)):
        warn(
            comm,
            f"{len(pairs)} of the readings repeat another one exactly, from the same sensor; the "
            f"first are numbers {pairs[0][0]} and {pairs[0][1]}. So the estimated noise, and an "
            f"alpha from a rule, may be far too small. Drop repeats, or pass {option('noise')}.",
        )


def warn_of_fit(comm: Comm, fit: Fit, estimate: Estimate, known: Floats, nonnegative: bool) -> None:
    """Warn of outliers, of round-off, and of a misfit that does not match the noise.

    Args:
        comm: The communicator.
        fit: The final fit.
        estimate: The minimiser without a constraint.
        known: The predictions without a source.
        nonnegative: Whether the source was constrained.
    """
    warn_of_round_off(comm, estimate.curve, estimate.alpha)
    kept, noise = estimate.kept, estimate.noise
    suspects = suspicion(fit.measurements, estimate.suspects) if estimate.suspects else ""
    misfit, size = (
        kept.noise * np.sqrt(kept.misfit(predicted) / kept.count)
        for predicted in (fit.predicted, known + kept.level(known))
    )
    sign = f"If the true source is negative in places, leave out {option('nonnegative')}."
    # An estimated noise is near zero for exact data, so there the misfit must be large in itself.
    if misfit > FAR * noise and (kept.has_noise or (nonnegative and misfit > 0.05 * size)):
        warn(
            comm,
            f"The source misses the readings by {misfit:.3g}, far more than their noise of "
            f"{noise:.3g}. Lower {option('alpha')}, or check the noise level and the model."
            + (f" {sign}" if nonnegative else "")
            + (suspects and f" {suspects}"),
        )
    elif suspects:
        warn(comm, suspects)
    else:
        fit.warn_of_misfit(comm, sign if nonnegative else "", slack=FAR if nonnegative else 1.25)
