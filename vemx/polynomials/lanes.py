"""Dense linear algebra on stacks of small matrices, indexed (row, column, lane)."""

from math import prod
from typing import Any

import numpy as np

from vemx.arrays import EPS, Floats
from vemx.compilation import compiled
from vemx.polynomials.packs import WIDTH, load, multiply_add, store, zero

#: A product finishes each tile for this many lanes, so that the processor can read ahead in memory.
_RUN = 256
#: NumPy is as quick for fewer numbers than this, and needs no compilation.
_FEW = 2**15


def transposed(a: Floats) -> Floats:
    """The transposes, as a view."""
    return a.swapaxes(0, 1)


def empty(*shape: int) -> Floats:
    """An array that starts on a cache line, which doubles the speed of `product`."""
    size = prod(shape)
    buffer = np.empty(size + WIDTH)
    start = -buffer.ctypes.data // 8 % WIDTH
    return buffer[start : start + size].reshape(shape)


def identity(size: int, lanes: int) -> Floats:
    """Identity matrices."""
    result = np.zeros((size, size, lanes))
    diagonal(result)[:] = 1.0
    return result


def diagonal(a: Floats) -> Floats:
    """The diagonals, as a writable view."""
    return np.einsum("iil->il", a)


@compiled
def _product(a: Floats, b: Floats, symmetric: bool, out: Floats) -> None:
    """By tiles of 3 x 2 packs, which fill the registers of AVX2. At an edge, tiles overlap."""
    rows, columns, lanes = out.shape
    for run in range(0, lanes, _RUN):
        for i0 in range(0, rows, 3):
            i1, i2 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1)
            for j0 in range(i0 if symmetric else 0, columns, 2):
                j1 = min(j0 + 1, columns - 1)
                for start in range(run, min(run + _RUN, lanes), WIDTH):
                    lane = min(start, lanes - WIDTH)
                    first = second = third = (zero(), zero())
                    for k in range(a.shape[1]):
                        row = load(b, k, j0, lane), load(b, k, j1, lane)
                        first = _add_multiple(first, load(a, i0, k, lane), row)
                        second = _add_multiple(second, load(a, i1, k, lane), row)
                        third = _add_multiple(third, load(a, i2, k, lane), row)
                    for i, sums in ((i0, first), (i1, second), (i2, third)):
                        store(sums[0], out, i, j0, lane)
                        store(sums[1], out, i, j1, lane)
                        if symmetric:
                            store(sums[0], out, j0, i, lane)
                            store(sums[1], out, j1, i, lane)


@compiled
def _add_multiple(sums: Any, factor: Any, row: Any) -> Any:
    return multiply_add(factor, row[0], sums[0]), multiply_add(factor, row[1], sums[1])


def product(a: Floats, b: Floats, symmetric: bool = False, out: Floats | None = None) -> Floats:
    """The matrix products a b. If they are known to be symmetric, half the work is spared.

    They are written into ``out`` if it is given, which must be contiguous and apart from both.
    """
    out = empty(a.shape[0], b.shape[1], max(a.shape[2], b.shape[2])) if out is None else out
    if a.shape[2] < WIDTH:
        out.transpose(2, 0, 1)[:] = a.transpose(2, 0, 1) @ b.transpose(2, 0, 1)
        return out
    assert a.shape[1:] == b.shape[::2] and out.shape == (len(a), *b.shape[1:])
    a, b = (x if x.strides[2] == 8 else x.copy() for x in (a, b))
    _product(a, b, symmetric, out)
    return out


def inner(a: Floats, b: Floats) -> Floats:
    """The matrix products a^T b."""
    return product(transposed(a), b, symmetric=a is b)


@compiled
def _add_scaled(total: Floats, factor: Floats, a: Floats) -> None:
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            for lane in range(a.shape[2]):
                total[i, j, lane] += factor[lane] * a[i, j, lane]


def add_scaled(total: Floats, factor: Any, a: Floats) -> None:
    """Add ``factor * a`` in place. With a factor for each lane, that takes one pass."""
    if np.ndim(factor) > 1 or total.shape != a.shape or a.size < _FEW:
        total += factor * a
    else:
        _add_scaled(total, np.full(a.shape[2], factor, dtype=float), np.ascontiguousarray(a))


@compiled
def _shared_product(matrix: Floats, b: Floats, out: Floats) -> None:
    for stack in range(len(b)):
        for i in range(len(matrix)):
            total = out[stack, i]
            total[:] = 0.0
            for k in range(matrix.shape[1]):
                factor, row = matrix[i, k], b[stack, k]
                for lane in range(len(total)):
                    total[lane] += factor * row[lane]


def shared_product(matrix: Floats, b: Floats) -> Floats:
    """``matrix @ b``, for one small matrix that all lanes share.

    A BLAS library that does not know the processor takes over ten times as long for these shapes.
    """
    b = np.ascontiguousarray(b)
    if b.size * len(matrix) < _FEW:
        return matrix @ b
    assert matrix.shape[1] == b.shape[-2]
    stacks = b.reshape(-1, *b.shape[-2:])
    out = empty(len(stacks), len(matrix), b.shape[-1])
    _shared_product(np.array(matrix, dtype=float, order="C"), stacks, out)
    return out.reshape(*b.shape[:-2], *out.shape[1:])


def apply(a: Floats, x: Floats) -> Floats:
    """The products of the matrices with vectors indexed (row, lane)."""
    return product(a, x[:, None])[:, 0]


@compiled
def _cholesky(a: Floats, factor: Floats) -> float:
    least = 1.0
    for i in range(a.shape[0]):
        for j in range(i + 1):
            for lane in range(a.shape[2]):
                factor[i, j, lane] = a[i, j, lane]
            for k in range(j):
                for lane in range(a.shape[2]):
                    factor[i, j, lane] -= factor[i, k, lane] * factor[j, k, lane]
            if j < i:
                for lane in range(a.shape[2]):
                    factor[i, j, lane] /= factor[j, j, lane]
        for lane in range(a.shape[2]):
            pivot = max(factor[i, i, lane], 64 * EPS * a[i, i, lane])
            least = min(least, pivot / a[i, i, lane])
            factor[i, i, lane] = np.sqrt(pivot)
    return least


def cholesky(a: Floats) -> tuple[Floats, float]:
    """The lower factors of positive definite matrices, and the least pivot over its diagonal.

    About ``EPS / least pivot`` is lost in a solve. A pivot that round-off has wiped out is
    replaced by a tiny one, so that the factor can still serve as a preconditioner.
    """
    factor = np.zeros(a.shape)
    return factor, _cholesky(np.ascontiguousarray(a), factor)


@compiled
def _forward_substitute(factor: Floats, x: Floats) -> None:
    for i in range(x.shape[0]):
        for j in range(x.shape[1]):
            for k in range(i):
                for lane in range(x.shape[2]):
                    x[i, j, lane] -= factor[i, k, lane] * x[k, j, lane]
            for lane in range(x.shape[2]):
                x[i, j, lane] /= factor[i, i, lane]


def invert_lower(factor: Floats) -> Floats:
    """The inverses of lower triangular matrices."""
    inverse = identity(factor.shape[0], factor.shape[2])
    _forward_substitute(factor, inverse)
    return inverse


def solve_definite(a: Floats, b: Floats) -> tuple[Floats, float]:
    """The solutions of a x = b for positive definite a, and the least relative pivot."""
    factor, pivot = cholesky(a)
    inverse = invert_lower(factor)
    return inner(inverse, product(inverse, b)), pivot
