"""Ordering points along a space-filling curve: Hilbert's in the plane, and Morton's beyond."""

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.compilation import compiled

_BITS = 30


@compiled
def _hilbert_keys(grid: Ints) -> Ints:
    keys = np.zeros(grid.shape[1], np.int64)
    xs, ys = grid[0], grid[1]
    for bit in range(_BITS - 1, -1, -1):
        for i in range(len(keys)):
            right, up = (xs[i] >> bit) & 1, (ys[i] >> bit) & 1
            keys[i] = 4 * keys[i] + ((3 * right) ^ up)
            # Rotate the quadrant into standard position. Bit masks are faster than branches here,
            # since the processor could not predict those.
            mirror, swap = -(right & (1 - up)), (xs[i] ^ ys[i]) & (up - 1)
            xs[i], ys[i] = xs[i] ^ mirror ^ swap, ys[i] ^ mirror ^ swap
    return keys


def curve_keys(points: Floats, low: Floats, high: Floats) -> Ints:
    """How far along a curve through the box from ``low`` to ``high`` each point lies."""
    shifted = np.array(points.T, order="C")
    shifted -= low[:, None]
    shifted *= (2**_BITS - 1) / ((high - low).max() or 1.0)
    grid = shifted.astype(np.int64)
    if len(grid) == 2:
        return _hilbert_keys(grid)
    keys = np.zeros(len(points), dtype=np.int64)
    for bit in range(_BITS - 1, max(_BITS - 1 - 63 // len(grid), -1), -1):
        for coordinates in grid:
            keys = 2 * keys + (coordinates >> bit & 1)
    return keys


def hilbert_order(points: Floats) -> Ints:
    """An order in which consecutive points are close."""
    if len(points) == 0:
        return np.zeros(0, dtype=np.int64)
    low, high = (np.array([bound(values) for values in points.T]) for bound in (np.min, np.max))
    return np.argsort(curve_keys(points, low, high))
