"""The sine and cosine of large arrays.

NumPy computes them one number at a time. This kernel vectorises, and agrees with NumPy to two
units in the last place. Without it the benchmark's assembly at degree 1 with a variable
coefficient takes 18 % longer, mesh and matrix included.
"""

from math import factorial
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.compilation import compiled

#: Three parts of pi / 2. The first two are short, so their products with a count are exact.
_QUARTER = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
_LARGEST = 1e5
#: The Taylor series of (sin r - r) / r^3 and (cos r - 1) / r^2, in r^2 and from their last terms.
_SINE = tuple((-1) ** n / factorial(2 * n + 1) for n in range(8, 0, -1))
_COSINE = tuple((-1) ** n / factorial(2 * n) for n in range(8, 0, -1))
#: A shorter array would not repay the compilation.
_SHORTEST = 8192


@compiled
def _shifted_sine(x: Floats, shift: int, out: Floats) -> bool:
    """Write sin(x + shift pi / 2), and say whether all arguments were small enough."""
    small = True
    for i in range(len(x)):
        small &= abs(x[i]) < _LARGEST
        n = np.rint(x[i] * (2 / np.pi))
        r = x[i] - n * _QUARTER[0] - n * _QUARTER[1] - n * _QUARTER[2]
        square, sine, cosine = r * r, _SINE[0], _COSINE[0]
        for j in range(1, len(_SINE)):
            sine, cosine = sine * square + _SINE[j], cosine * square + _COSINE[j]
        quadrant = n + shift - 4 * np.floor((n + shift) / 4)
        value = 1 + square * cosine if abs(quadrant - 2) == 1 else r + r * square * sine
        out[i] = value if quadrant < 2 else -value
    return small


def _evaluate(x: Any, shift: int, plain: np.ufunc) -> Any:
    if np.size(x) < _SHORTEST or x.dtype != np.float64:
        return plain(x)
    out = np.empty(x.shape)
    return out if _shifted_sine(x.ravel(), shift, out.ravel()) else plain(x)


def sin(x: Any) -> Any:
    """As ``numpy.sin``."""
    return _evaluate(x, 0, np.sin)


def cos(x: Any) -> Any:
    """As ``numpy.cos``."""
    return _evaluate(x, 1, np.cos)
