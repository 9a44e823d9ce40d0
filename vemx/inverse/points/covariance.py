"""The covariance of fitted sources. It runs on rank 0.

It starts from the linearised problem. But a misfit may level off on one side, as for a source that
nears a Dirichlet boundary, or for a start that lies long before the next reading. So the misfit is
also evaluated far along each unknown, and the covariance is widened to hold what fits well there.
"""

from dataclasses import replace

import numpy as np

from vemx.arrays import Floats
from vemx.inverse.points.refinement import LeastSquares, Sources

#: Sites are tried at these multiples of their linearised deviations.
_REACHES = np.array([2.5, 4.5, 7.0, 11.0, 18.0, 30.0, 60.0])
#: What fits within so many deviations of the best should also lie within so many of it.
_DEVIATIONS = 3.0
#: The discretisation error of a reading may be this many times its estimate.
_MOST_DISTRUST = 5.0


def _linearised(problem: LeastSquares, sources: Sources) -> Floats:
    """The inverse of the information matrix. What the readings leave open gets a huge variance."""
    weights = problem.data.linearised(problem.predicted(sources))[1]
    rows = problem.jacobian(sources) * np.sqrt(weights)
    norms = np.linalg.norm(rows, axis=1)
    norms[norms < 1e-100] = 1e-100
    values, vectors = np.linalg.eigh((rows / norms[:, None]) @ (rows.T / norms))
    vectors /= norms[:, None]
    return vectors / np.maximum(values, 1e-14) @ vectors.T


def _other_fits(problem: LeastSquares, sources: Sources) -> Floats:
    """(fits, unknowns): a minimiser, and fits far from it that are nearly as good."""
    (count, width), scales = sources.sites.shape, problem.responses.scales
    of_sites = np.arange(count * (width + 1)).reshape(count, -1)[:, :-1].ravel()
    # A column of the covariance tells how the other numbers follow when one is moved.
    block = _linearised(problem, sources)[np.ix_(of_sites, of_sites)]
    moves = (block / np.sqrt(np.diag(block))[:, None]).reshape(-1, count, width)
    moves = np.concatenate([moves, -moves])
    best, least = problem.at(sources.sites[None], sources)
    found = [best]
    for reach in _REACHES:
        sites = sources.sites + np.clip(reach * moves, -scales, scales)
        unknowns, misfits = problem.at(sites, sources)
        fits = misfits < least + _DEVIATIONS**2
        moves = moves[fits]
        found.append(unknowns[fits])
        if not len(moves):
            break
    return np.concatenate(found)


def _distrusting(problem: LeastSquares, errors: Floats) -> LeastSquares:
    """The misfit with less weight on readings whose discretisation error stands out.

    They belong to sensors near a source, where the estimate of that error is itself poor.
    """
    data = problem.data
    noise = np.sqrt(np.maximum(data.deviations**2 - errors**2, 1e-12 * data.deviations**2))
    excess = errors / np.maximum(noise, np.median(errors[data.used]))
    factors = np.clip(np.nan_to_num(excess), 1.0, _MOST_DISTRUST)
    return replace(problem, data=data.with_variances((factors**2 - 1) * errors**2))


def covariance_of(problem: LeastSquares, sources: Sources, errors: Floats) -> Floats:
    """That of each source's site and strength, and of any background.

    Args:
        problem: The misfit, whose variances include the discretisation error.
        sources: Its minimiser.
        errors: The size of that error.
    """
    covariance = _linearised(problem, sources)
    if not len(sources.sites):
        return covariance
    wary = _distrusting(problem, errors)
    other = wary.polished(sources)
    changes = _other_fits(wary, other) - problem.at(sources.sites[None], sources)[0]
    for _ in changes:
        sizes = (np.abs(changes) / np.sqrt(np.diag(covariance))).max(axis=1)
        if sizes.max() <= 1.01 * _DEVIATIONS:
            break
        change = changes[sizes.argmax()]
        covariance += np.outer(change, change) * (_DEVIATIONS**-2 - sizes.max() ** -2)
    return covariance
