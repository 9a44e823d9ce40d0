"""Array types and ragged arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Ints = NDArray[np.int64]
type Bools = NDArray[np.bool_]
type Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
#: Wraps an index in the innermost loop of compiled code, so that numba need not test its sign.
unsigned: Any = np.uintp
_PORTION = 2**15


def offsets_of(sizes: Array) -> Ints:
    """Where each row of a ragged array starts, followed by the total length."""
    offsets = np.zeros(len(sizes) + 1, dtype=np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def rows_of(offsets: Ints) -> Ints:
    """The row of each entry of a ragged array."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def ranges(starts: Array, sizes: Array) -> Ints:
    """The concatenation of ``range(start, start + size)``."""
    offsets = offsets_of(sizes)
    result = np.repeat(starts - offsets[:-1], sizes)
    for start in range(0, len(result), _PORTION):  # So no second array of the whole size is made.
        part = result[start : start + _PORTION]
        part += np.arange(start, start + len(part))
    return result


def entries_of(offsets: Ints, rows: Array) -> Ints:
    """The positions of the entries of some rows of a ragged array."""
    return ranges(offsets[rows], offsets[rows + 1] - offsets[rows])


def successors(offsets: Ints) -> Ints:
    """The position of the next entry in each entry's row, cyclically. No row may be empty."""
    following = np.arange(1, offsets[-1] + 1)
    following[offsets[1:] - 1] = offsets[:-1]
    return following


def predecessors(offsets: Ints) -> Ints:
    """The position of the previous entry in each entry's row, cyclically."""
    previous = np.arange(-1, offsets[-1] - 1)
    previous[offsets[:-1]] = offsets[1:] - 1
    return previous


def places_among_equals(rising: Array) -> Ints:
    """For each of some sorted values, how many equal ones come before it."""
    return np.arange(len(rising)) - np.searchsorted(rising, rising)


def best_of_each(groups: Array, *keys: Array) -> Ints:
    """For each distinct value of ``groups``, in order, the position with the least keys."""
    order = np.lexsort((*keys[::-1], groups))
    first = np.ones(len(order), dtype=bool)
    first[1:] = groups[order[1:]] != groups[order[:-1]]
    return order[first]


def groups_by(kinds: Array) -> list[Ints]:
    """The positions of each distinct value, in their order."""
    order = np.argsort(kinds, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1) if len(kinds) else []


def sum_by(indices: Array, values: Array, size: int) -> Floats:
    """The sum of the values that have each index."""
    return np.bincount(indices.ravel(), values.ravel(), size).astype(np.float64, copy=False)


def cross(a: Floats, b: Floats) -> Floats:
    """The cross product of plane vectors along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def format_point(point: Iterable[float]) -> str:
    """A point as it is shown in messages."""
    return f"({', '.join(f'{coordinate:.12g}' for coordinate in point)})"
