"""Whether a few point sources explain readings that a distributed source was fitted to."""

from dataclasses import replace

import numpy as np

from vemx.arrays import Bools, Floats, format_point
from vemx.inverse.forward import ForwardMap
from vemx.inverse.measurements import Measurements
from vemx.inverse.points.locator import Explanation, Locator
from vemx.inverse.points.refinement import LeastSquares
from vemx.inverse.points.responses import Responses, obstacle
from vemx.inverse.regularised import Estimate
from vemx.parallel import summed, warn

#: The search is left out beyond this many sensors, readings, or sensors times dofs times stages.
_MOST_SENSORS, _MOST_READINGS, _MOST_WORK = 200, 1000, 5e6
#: Points are far better if their deviance, with the cost of their parameters, is this much less.
_FAR_BETTER = 40.0
#: Where the noise is unknown, points need not fit closer than this share of the readings.
_CLOSE = 3e-3
#: An estimated noise above this share of the readings may hide points.
_ROUGH = 0.05


def _is_affordable(forward: ForwardMap, data: Measurements) -> bool:
    sensors = forward.sensors.count
    work = sensors * forward.layout.dim * len(forward.stepper.stages)
    is_small = sensors <= _MOST_SENSORS and data.count <= _MOST_READINGS and work <= _MOST_WORK
    return is_small and not forward.layout.is_mixed


def best_points(
    forward: ForwardMap, data: Measurements, cells: Bools | None = None, sign: int | None = None
) -> Explanation | None:
    """The best one to three sources in some local cells, if any can be found. Collective.

    It takes one back-substitution for each sensor, and no second degree.
    """
    if obstacle(forward, cells):
        return None
    problem = LeastSquares(Responses(forward, cells), data, forward.readings(), sign)
    found = Locator(forward, problem, None).fewest(3)
    return found if len(found.points) else None


def explains_suspects(
    forward: ForwardMap, data: Measurements, estimate: Estimate, cells: Bools | None
) -> bool:
    """Whether the seeming outliers only lie near points that the other readings show too.

    A smooth prior does not expect the steep rise of the state near a concentrated source.
    Collective.
    """
    flagged = data.used & ~estimate.kept.used
    flagged[list(estimate.suspects)] = True
    if not (flagged.any() and data.has_noise and _is_affordable(forward, data)):
        return False
    of_all = best_points(forward, data.without(np.zeros_like(flagged)), cells)
    if of_all is None or not of_all.passes:
        return False
    of_others = best_points(forward, data.without(flagged), cells)
    return (
        of_others is not None and of_others.passes and len(of_all.points) <= len(of_others.points)
    )


def _has_peaks(forward: ForwardMap, source: Floats) -> bool:
    """Whether the owned dofs of a source have heavier tails than a normal distribution."""
    count, second, fourth = summed(forward.comm, np.array([np.sum(source**n) for n in (0, 2, 4)]))
    return bool(count * fourth > 3 * second**2)


def warn_of_points(
    forward: ForwardMap, estimate: Estimate, source: Floats, cells: Bools | None, sign: int | None
) -> None:
    """Warn if points make the readings far more likely than any size of the prior. Collective."""
    curve, data = estimate.curve, estimate.kept
    size = np.sqrt(curve.squares.mean())
    # A rule that does not know the noise takes the peaks for noise, and smooths them away.
    is_rough = not data.has_noise and estimate.noise > _ROUGH * size
    if not (size and _is_affordable(forward, data) and (is_rough or _has_peaks(forward, source))):
        return
    if not data.has_noise:
        data = replace(data, deviations=_CLOSE * size * data.deviations)

    def with_noise(factors: Floats, deviances: Floats) -> float:
        """The least of some deviances, each for a multiple of the noise."""
        return float((deviances + 2 * curve.size * np.log(factors)).min())

    # Both explanations may claim more noise than was stated, as for the error of the mesh.
    factors, alphas = np.geomspace(1, 1e3, 60), curve.alphas()
    by_factor = [curve.deviance(alphas, factor * data.noise).min() for factor in factors]
    smooth = with_noise(factors, np.array(by_factor))
    # A fitted number costs the logarithm of the squared ratio of the signal to the noise.
    numbers = forward.space.mesh.dim + 1 + (forward.times is not None)
    costs = numbers * np.log1p(curve.squares.sum() / (factors * data.noise) ** 2)
    if smooth - (curve.size / 2 + costs[0]) < _FAR_BETTER:
        return
    if (found := best_points(forward, data, cells, sign)) is None:
        return
    points = with_noise(factors, found.misfit / factors**2 + len(found.points) * costs)
    # Points that do not meet the noise themselves must win by more.
    if smooth - points > _FAR_BETTER + (0 if found.passes else curve.size):
        strongest = found.points[np.abs(found.sources.strengths).argmax()]
        warn(
            forward.comm,
            "The readings are explained far better by point sources, the strongest near "
            f"{format_point(strongest)}, than by a smooth source. The "
            "smooth one is then too wide, and its total and its error bars may be wrong. Use "
            "vemx.PointSourceProblem, or vemx locate on the command line.",
        )
