"""Choosing the cells to refine."""

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Bools

#: Indicators that agree this well are marked together, so that round-off decides nothing.
TIE = 1e-6


def mark_bulk(indicators: ArrayLike, fraction: float = 0.5) -> Bools:
    """Mark the fewest cells that hold a fraction of the squared estimate (Doerfler's rule).

    Cells that tie with the last one are marked too. So a symmetric mesh stays symmetric, and the
    choice is the same on any number of ranks.

    Args:
        indicators: One number for each cell, as from `estimate`.
        fraction: Above 0 and at most 1. A smaller one takes more steps to a leaner mesh.

    Returns:
        A mask that `refine` takes.
    """
    if not isinstance(fraction, Real) or not 0 < fraction <= 1:
        raise ValueError(f"fraction must lie above 0 and be at most 1, not {fraction!r}.")
    values = np.asarray(indicators)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise ValueError(
            f"indicators must be one number for each cell, not {values.dtype} of shape "
            f"{values.shape}. Pass the result of vemx.estimate, or step.indicators."
        )
    for cell in np.flatnonzero(~np.isfinite(values) | (values < 0))[:1]:
        raise ValueError(
            f"Indicator {cell} is {values[cell]}, but must be finite and not negative."
        )
    if fraction == 1 or not values.any():
        return values > 0
    falling = np.sort(values)[::-1]
    held = np.cumsum((falling / falling[0]) ** 2)
    last = np.searchsorted(held, fraction * held[-1] * (1 - 1e-9))
    return values >= falling[last] * (1 - TIE)
