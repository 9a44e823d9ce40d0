"""Fits with one source more or less than a given one. They run on rank 0."""

import numpy as np
from scipy.linalg import orth

from vemx.arrays import Bools, Floats
from vemx.inverse.points.refinement import LeastSquares, Sources

_PEAKS = 4
#: A robust search also starts without each of so many of the worst readings.
_SUSPECTS = 4


def _peaks(problem: LeastSquares, sources: Sources, used: Bools, count: int) -> Floats:
    """The sites at which a new source would lower the misfit most, if the others may adjust."""
    data, grid, predicted = problem.data, problem.responses.grid, problem.predicted(sources)
    roots = used / data.deviations
    gaps = roots * np.nan_to_num(data.residuals(predicted).ravel()) * data.deviations
    rows = problem.jacobian(sources) * roots
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
    basis = orth(rows.T) if len(rows) else rows.T
    gaps -= basis @ (basis.T @ gaps)
    products = grid.responses @ (roots[:, None] * np.column_stack([gaps, basis]))
    norms = grid.squares @ roots**2
    left = np.maximum(norms - (products[:, 1:] ** 2).sum(axis=1), 1e-6 * norms) + 1e-290
    gains = products[:, 0] / np.sqrt(left)
    scores = (problem.sign * gains if problem.sign else np.abs(gains)).reshape(grid.sites.shape[:2])
    best = scores.max(axis=1)
    peaks = np.flatnonzero(best >= best[grid.neighbours].max(axis=1))
    peaks = peaks[np.argsort(-best[peaks], kind="stable")[:count]]
    return grid.sites[peaks, scores[peaks].argmax(axis=1)]


def _choices_of_readings(problem: LeastSquares, sources: Sources) -> list[Bools]:
    """All readings, and in a robust fit those without one or several of the worst."""
    data = problem.data
    if not data.robust:
        return [data.used]
    sizes = np.nan_to_num(np.abs(data.residuals(problem.predicted(sources)).ravel()))
    places = np.argsort(np.argsort(-sizes, kind="stable"))
    singly = [places != place for place in range(_SUSPECTS)]
    together = [places >= count for count in sorted({2, 3, max(data.count // 10, 3)})]
    return [data.used & kept for kept in (True, *singly, *together)]


def _splits(problem: LeastSquares, sites: Floats) -> list[Floats]:
    """Each source as two, along each axis and, in time, with two starts."""
    steps = np.diag(0.05 * problem.responses.scales)
    return [
        np.vstack([np.delete(sites, i, axis=0), site - step, site + step])
        for i, site in enumerate(sites)
        for step in steps
    ]


def with_one_more(problem: LeastSquares, sources: Sources) -> Sources:
    """The best fit from a new source at a peak of the score, or from splitting a source.

    The highest peak alone is not enough, since it is drawn to the sensors.
    """
    trials = _splits(problem, sources.sites)
    choices = [problem.data.used] * len(trials)
    for number, used in enumerate(_choices_of_readings(problem, sources)):
        for peak in _peaks(problem, sources, used, 2 if number else _PEAKS):
            trials.append(np.vstack([sources.sites, peak]))
            choices.append(used)
    return problem.best_from(np.array(trials), np.array(choices))


def with_one_less(problem: LeastSquares, sources: Sources, used: Bools) -> Sources:
    """The best fit from deleting a source, which starts from some of the readings."""
    trials = np.array([np.delete(sources.sites, i, axis=0) for i in range(len(sources.sites))])
    return problem.best_from(trials, np.tile(used, (len(trials), 1)))
