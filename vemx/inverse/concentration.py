"""Whether a few point sources explain readings that a distributed source was fitted to."""

import numpy as np

from vemx.arrays import Bools, Floats, format_point
from vemx.inverse.forward import ForwardMap
from vemx.inverse.measurements import Measurements
from vemx.inverse.points.locator import explained_by_points
from vemx.inverse.regularised import Estimate
from vemx.parallel import summed, warn

#: The search is left out beyond this many sensors, readings, or sensors times dofs times stages.
_MOST_SENSORS, _MOST_READINGS, _MOST_WORK = 200, 1000, 5e6
#: Points are far better if their deviance, with the cost of their parameters, is this much less.
_FAR_BETTER = 40.0


def _is_affordable(forward: ForwardMap, data: Measurements) -> bool:
    sensors = forward.sensors.count
    work = sensors * forward.layout.dim * len(forward.stepper.stages)
    is_small = sensors <= _MOST_SENSORS and data.count <= _MOST_READINGS and work <= _MOST_WORK
    return data.has_noise and is_small and not forward.layout.is_mixed


def explains_suspects(
    forward: ForwardMap, data: Measurements, estimate: Estimate, cells: Bools | None
) -> bool:
    """Whether the seeming outliers only lie near points that the other readings show too.

    A smooth prior does not expect the steep rise of the state near a concentrated source.
    Collective.
    """
    flagged = data.used & ~estimate.kept.used
    flagged[list(estimate.suspects)] = True
    if not (flagged.any() and _is_affordable(forward, data)):
        return False
    of_all = explained_by_points(forward, data.without(np.zeros_like(flagged)), cells)
    if of_all is None:
        return False
    of_others = explained_by_points(forward, data.without(flagged), cells)
    return of_others is not None and len(of_all.points) <= len(of_others.points)


def _has_peaks(forward: ForwardMap, source: Floats) -> bool:
    """Whether the owned dofs of a source have heavier tails than a normal distribution."""
    count, second, fourth = summed(forward.comm, np.array([np.sum(source**n) for n in (0, 2, 4)]))
    return bool(count * fourth > 3 * second**2)


def warn_of_points(
    forward: ForwardMap, estimate: Estimate, source: Floats, cells: Bools | None
) -> None:
    """Warn if points make the readings far more likely than any size of the prior. Collective."""
    curve, noise = estimate.curve, estimate.noise
    if not (_is_affordable(forward, estimate.kept) and _has_peaks(forward, source)):
        return
    smooth = curve.deviance(curve.alphas(), noise).min()
    # A fitted number costs the logarithm of the squared ratio of the signal to the noise.
    numbers = forward.space.mesh.dim + 1 + (forward.times is not None)
    cost = numbers * np.log1p(curve.squares.sum() / noise**2)
    if smooth - (curve.size / 2 + cost) < _FAR_BETTER:
        return
    found = explained_by_points(forward, estimate.kept, cells)
    if found is not None and smooth - (found.misfit + len(found.points) * cost) > _FAR_BETTER:
        warn(
            forward.comm,
            "The readings are explained far better by point sources, at "
            f"{' and '.join(map(format_point, found.points))}, than by a smooth source. The "
            "smooth one is then too wide, and its total and its error bars may be wrong. Use "
            "vemx.PointSourceProblem, or vemx locate on the command line.",
        )
