"""The covariance of the Constants, and the warnings of those that the readings leave open."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from vemx.arrays import Floats
from vemx.inverse.calibration.descent import Minimum

#: Columns of length one that cancel to this size are dependent but for round-off.
_DEPENDENT = 1e-7
#: Parameters are confused if the others widen their deviations by this factor.
_CONFUSED = 10.0


def _listed(names: list[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]]) if len(names) > 1 else names[0]


class Uncertainty:
    """The linearised errors of the entries, and of any background after them.

    What the fields could explain counts as further noise, so the errors include theirs.

    Attributes:
        std: The standard deviations, infinite for what the readings do not determine.
        correlations: Their matrix, which has NaN for an entry that no reading sees.
        fitted: The number of degrees of freedom that the fit takes.
    """

    def __init__(self, found: Minimum) -> None:
        slopes, gram, self.fitted = found.slopes, found.subspace.gram, 0.0
        excess, vectors, shares = np.ones(len(slopes)), None, np.ones(len(slopes))
        if len(gram):
            values, vectors = np.linalg.eigh(gram)
            shares = 1 / (1 + np.maximum(values, 0.0) / found.subspace.alpha)
            # Matching the noise smooths the fields more than the truth is smooth, which is a bias.
            excess = shares * (1 + np.maximum(values, 0.0) / found.subspace.likeliest)
            slopes = np.sqrt(shares)[:, None] * (vectors.T @ slopes)
            self.fitted = float(np.sum(1 - shares))
        self._norms = np.linalg.norm(slopes, axis=0)
        self._seen = seen = self._norms > 0
        count = int(seen.sum())
        # Rows of zeros give as many singular values as columns, also with few readings.
        columns = np.vstack([slopes[:, seen] / self._norms[seen], np.zeros((count, count))])
        patterns, sizes, directions = np.linalg.svd(columns, full_matrices=False)
        is_null = sizes < _DEPENDENT
        self.fitted += int((~is_null).sum())
        is_open = np.linalg.norm(directions[is_null], axis=0) > 1e-4
        spread = directions / np.maximum(sizes, _DEPENDENT)[:, None]
        spread[np.ix_(is_null, ~is_open)] = 0.0
        spread = patterns @ spread
        gain = np.sqrt(shares)[:, None] * spread[: len(slopes)] * ~is_open / self._norms[seen]
        self._gain = gain if vectors is None else vectors @ gain
        spread = np.sqrt(np.append(excess, np.ones(count)))[:, None] * spread
        widening = np.linalg.norm(spread, axis=0)
        self.std = np.full(len(seen), np.inf)
        self.std[seen] = np.where(is_open, np.inf, widening / self._norms[seen])
        self.correlations = np.full((len(seen), len(seen)), np.nan)
        self.correlations[np.ix_(seen, seen)] = (spread / widening).T @ (spread / widening)
        self._found = found

    def shifts(self, changes: Floats) -> Floats:
        """How far the fit follows some changes of the weighted readings."""
        result = np.zeros(len(self._seen))
        result[self._seen] = changes @ self._gain
        return result

    def doubts(self, labels: list[str], values: Floats) -> list[str]:
        """A warning for each group that is confused, and one for those that are not seen."""
        seen, is_loose = self._seen, self.std > np.abs(values) / 2
        is_widened = seen & (np.where(seen, self.std, 0.0) * self._norms > _CONFUSED)
        is_confused = is_widened & is_loose
        links = (np.abs(self.correlations) > 0.3) & np.outer(is_widened, is_widened)
        groups, messages = connected_components(links)[1], []
        for group in np.unique(groups[is_confused]):
            members = np.flatnonzero(groups == group)
            how = "are infinite" if np.isinf(self.std[members]).any() else "are large"
            messages.append(
                f"The readings cannot tell {_listed([labels[i] for i in members])} apart"
                f"{'' if len(members) > 1 else ' from the other parameters'}: a change of one is "
                f"made up for by the others, so their deviations {how}. Fix one of them, or add "
                "readings of another kind, place or time."
            )
        # A rate near zero may be well known, but a conductivity that might be zero is not.
        keeps_sign = np.zeros(len(seen), dtype=bool)
        keeps_sign[: len(self._found.logarithmic)] = self._found.logarithmic
        is_faint = seen & keeps_sign & (self.std > np.abs(values)) & ~is_confused
        for which, how in ((~seen, "do not see"), (is_faint, "hardly see")):
            if which.any():
                messages.append(
                    f"The readings {how} {_listed([labels[i] for i in np.flatnonzero(which)])}, so "
                    "the fitted value means little. Take it from elsewhere and leave it out of "
                    "the parameters, or add readings that depend on it."
                )
        return messages
