"""Where further sensors would help most.

A reading y at a candidate lowers the variance of a target t by cov(t, y)^2 / (var(y) + noise^2).
The best candidate is taken, all covariances are updated for it, and so on. In time, a candidate
gives a reading at each time, and the formula holds with matrices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Floats, Ints
from vemx.element.registry import is_count
from vemx.functionals.base import FunctionalSet
from vemx.functionals.points import Points
from vemx.inverse.fit import Fit
from vemx.parallel import Comm, from_root

#: The covariances of so many promising candidates are computed together.
_BATCH = 8


def typical_noise(fit: Fit) -> float:
    """The median deviation of the readings so far."""
    return float(np.median(fit.measurements.deviations[fit.measurements.used]))


@dataclass(frozen=True)
class Outlook:
    """The posterior covariances of the readings that candidates would give, without noise.

    Attributes:
        with_targets: (candidates, times, targets), the covariances with the targets.
        factor: (candidates, times, rank), an F for which F F^T is their own covariance, or else
            is a lower bound of it.
        noise: The typical deviation of the present readings.
        columns: None if F is exact. Otherwise it gives the exact covariances (candidates x times,
            m x times) with m of the candidates, and is collective.
    """

    with_targets: Floats
    factor: Floats
    noise: float
    columns: Callable[[Ints], Floats] | None = None

    @staticmethod
    def of_parameters(seen: Floats, targets: Floats, covariance: Floats, fit: Fit) -> "Outlook":
        """That of a few parameters, from the derivatives of the readings and of the targets."""
        scales = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / scales / scales[:, None])
        root = scales[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
        factor = seen @ root
        return Outlook(factor @ (targets @ root).T, factor, typical_noise(fit))


class _Greedy:
    """The choice, on rank 0.

    A lower bound of a candidate's variance gives an upper bound of its gain. So a candidate whose
    covariances are known exactly, and which beats the bounds of all others, is the best. Each
    exact column also tightens the bounds, as in a pivoted Cholesky factorisation.
    """

    def __init__(self, outlook: Outlook, noise: Floats) -> None:
        self.chosen: list[int] = []
        self._with_targets, self._factor = outlook.with_targets.copy(), outlook.factor
        count, times = self._factor.shape[:2]
        self._is_exact = np.full(count, outlook.columns is None)
        #: The covariance that the chosen sensors have removed is this times its transpose.
        self._removed = np.zeros((count, times, 0))
        self._variances = self._factor @ self._factor.swapaxes(1, 2)
        self._variances += (noise**2)[:, None, None] * np.eye(times)

    def add_columns(self, which: Ints, columns: Floats) -> None:
        """Take up the exact covariances with some candidates."""
        count, times, rank = self._factor.shape
        flat, rows = (
            self._factor.reshape(count * times, rank),
            which[:, None] * times + range(times),
        )
        largest = np.abs(columns[rows.ravel()]).max()
        columns = columns - flat @ flat[rows.ravel()].T
        values, vectors = np.linalg.eigh(columns[rows.ravel()])
        kept = values > 1e-9 * largest
        new = (columns @ (vectors[:, kept] / np.sqrt(values[kept]))).reshape(
            count, times, kept.sum()
        )
        self._factor = np.concatenate([self._factor, new], axis=2)
        self._variances += new @ new.swapaxes(1, 2)
        self._is_exact[which] = True

    def _take(self, best: int) -> None:
        covariances = self._factor @ self._factor[best].T - self._removed @ self._removed[best].T
        values, vectors = np.linalg.eigh(self._variances[best])
        whitening = vectors / np.sqrt(np.maximum(values, 1e-15 * values[-1]))
        removed = covariances @ whitening
        self._with_targets -= removed @ (whitening.T @ self._with_targets[best])
        self._variances -= removed @ removed.swapaxes(1, 2)
        self._removed = np.concatenate([self._removed, removed], axis=2)
        self.chosen.append(best)

    def advance(self, count: int) -> Ints:
        """Choose up to so many in all, and return the candidates whose columns are needed next."""
        while len(self.chosen) < count:
            solved = np.linalg.solve(self._variances, self._with_targets)
            gains = np.einsum("ctk,ctk->c", self._with_targets, solved)
            gains[self.chosen] = -np.inf
            order = np.argsort(-gains, kind="stable")
            if not self._is_exact[order[0]]:
                # The very best are neighbours, so some are taken from further down.
                unknown = order[~self._is_exact[order]]
                width = max(_BATCH // self._factor.shape[1], 1)
                return unknown[np.unique(np.minimum(np.arange(width) ** 2, len(unknown) - 1))]
            self._take(int(order[0]))
        return np.zeros(0, dtype=np.int64)


def _checked(count: Any, noise: Any, candidates: Points) -> tuple[int, Floats | None]:
    total = len(candidates)
    if not is_count(count) or count > total:
        raise ValueError(
            f"count must be a whole number from 0 to the {total} candidates, not {count!r:.80}."
        )
    if noise is None:
        return int(count), None
    array = np.asarray(noise)
    is_real = array.dtype.kind in "iuf" and array.shape in ((), (total,))
    if not (is_real and np.isfinite(array).all() and (array > 0).all()):
        raise ValueError(f"noise must be one positive number, or one for each of {total} points.")
    return int(count), np.broadcast_to(array.astype(np.float64), total)


def _choose(comm: Comm, outlook: Outlook, count: int, noise: Floats) -> Ints:
    greedy = _Greedy(outlook, noise)
    while len(needed := from_root(comm, lambda: greedy.advance(count))):
        assert outlook.columns is not None
        columns = outlook.columns(needed)
        from_root(comm, lambda: greedy.add_columns(needed, columns))  # noqa: B023
    return np.array(comm.bcast(greedy.chosen), dtype=np.int64)


def suggest_sensors(
    result: Any,
    candidates: Any,
    count: int,
    *,
    target: FunctionalSet | None = None,
    noise: ArrayLike | None = None,
) -> Ints:
    """The candidates at which further readings would lower a posterior variance most.

    They are chosen one after the other, each for the sum of the targets' variances that the
    earlier ones leave. In time, a new sensor is taken to be read at all times of the problem.

    Args:
        result: That of a `PointSourceProblem` or an `InverseSourceProblem`.
        candidates: The points at which the state could be read, taken from rank 0.
        count: How many to choose.
        target: Functionals of a distributed source, or of the state of point sources. For point
            sources, the default is their positions.
        noise: The standard deviation of a new reading, for all candidates or for each. By default
            it is the median of the present readings'.

    Returns:
        Indices into the candidates, the most useful first, on every rank.
    """
    if not hasattr(result, "outlook"):
        raise ValueError(
            "suggest_sensors takes the result of a PointSourceProblem or an InverseSourceProblem, "
            f"not a {type(result).__name__}."
        )
    if isinstance(result.state, list):
        raise ValueError("Sensors are suggested for problems of one field only.")
    comm = result.state.function_space.mesh.comm
    points = candidates if isinstance(candidates, Points) else Points(candidates)
    count, deviations = from_root(comm, lambda: _checked(count, noise, points))
    if target is not None and not (
        isinstance(target, FunctionalSet) and from_root(comm, target.__len__)
    ):
        raise ValueError("target must be one or more functionals, such as Averages([region]).")
    if count == 0:
        return np.zeros(0, dtype=np.int64)
    outlook = result.outlook(points, target)
    if deviations is None:
        deviations = np.full(len(outlook.factor), outlook.noise)
    return _choose(comm, outlook, count, deviations)
