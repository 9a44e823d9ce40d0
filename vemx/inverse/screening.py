"""Finding the readings that the others contradict.

A flexible source can fit an outlier exactly, so its residual shows nothing. Each reading is
therefore compared with what the other readings predict for it, under the size of prior that
those others make most likely. A set of readings counts as outliers if the readings are more
likely with those drawn at random from their whole range.
"""

import numpy as np

from vemx.arrays import Floats
from vemx.inverse.measurements import OUTLIER
from vemx.inverse.spectrum import Curve, Spectrum, deviance

#: The chance, before the readings are seen, that one of them is an outlier.
CHANCE = 1e-3
#: Outliers hide each other, so the search goes on this many readings past the last that it found.
LOOKAHEAD = 3


class _Remaining:
    """The inverse P of the readings' covariance for each of some alphas, as readings are dropped.

    Attributes:
        solved: (alphas, readings): P d.
        diagonal: (alphas, readings): The diagonal of P.
        squares: d . P d for each alpha.
        log_determinant: That of the covariance for each alpha.
    """

    def __init__(self, spectrum: Spectrum, curve: Curve, data: Floats) -> None:
        self._vectors, self._damping = spectrum.vectors, curve.damping(curve.alphas()[::4])
        self.solved = (self._damping * spectrum.rotated(data)) @ self._vectors.T
        parts = np.array_split(self._vectors, 1 + len(data) // 500)
        self.diagonal = np.hstack([self._damping @ (part**2).T for part in parts])
        self.squares = self._damping @ curve.squares
        self.log_determinant = -np.log(self._damping).sum(axis=1)
        self._dropped: list[Floats] = []

    def drop(self, index: int) -> None:
        """Take a reading out, by a step of Gaussian elimination."""
        column = (self._damping * self._vectors[index]) @ self._vectors.T
        for earlier in self._dropped:
            column -= earlier * earlier[:, index, None]
        root = np.sqrt(np.maximum(self.diagonal[:, index], 1e-300))
        column, share = column / root[:, None], self.solved[:, index] / root
        self.solved, self.diagonal = (
            self.solved - column * share[:, None],
            self.diagonal - column**2,
        )
        self.squares = np.maximum(self.squares - share**2, 0.0)
        self.log_determinant = self.log_determinant + 2 * np.log(root)
        self._dropped.append(column)


def contradicted(spectrum: Spectrum, curve: Curve, data: Floats, noise: float | None) -> list[int]:
    """The numbers of the outliers among some data, the clearest first.

    After a huge one, round-off hides the rest. So call it again without those that it has found.
    """
    is_open, count = spectrum.weights > 0, curve.size
    spread = np.ptp(data[spectrum.weights > 1e-3 * np.median(spectrum.weights[is_open])])
    if not spread:
        return []
    # What an outlier adds to the deviance. Its range is at least as wide as its noise.
    ranges = np.full(len(data), spread)
    if noise is not None:
        ranges = np.maximum(ranges * np.sqrt(spectrum.weights) / noise, 2 * OUTLIER)
    costs = 2 * np.log(ranges / CHANCE) - np.log(2 * np.pi)
    rest = _Remaining(spectrum, curve, data)
    path: list[int] = []
    round_off, found, paid = 1e-9 * rest.squares.max(), 0, 0.0
    best = deviance(rest.log_determinant, rest.squares, count, noise).min()
    while len(path) < min(found + LOOKAHEAD, count / 4) and rest.squares.max() > round_off:
        count -= 1
        diagonal = np.maximum(rest.diagonal, 1e-14)
        surprise = rest.solved**2 / diagonal
        others = np.maximum(rest.squares[:, None] - surprise, 0.0)
        scores = deviance(rest.log_determinant[:, None] + np.log(diagonal), others, count, noise)
        scores = np.where(is_open, scores + costs, np.inf)
        alpha, index = np.unravel_index(scores.argmin(), scores.shape)
        variance = others[alpha, index] / count if noise is None else noise**2
        path.append(int(index))
        if scores[alpha, index] + paid < best and surprise[alpha, index] > OUTLIER**2 * variance:
            best, found = scores[alpha, index] + paid, len(path)
        paid, is_open[index] = paid + costs[index], False
        rest.drop(int(index))
    return path[:found]
