"""Dense linear algebra on stacks of small matrices, indexed (row, column, lane)."""

import numpy as np

from vemx.arrays import EPS, Floats, kernel


def transposed(a: Floats) -> Floats:
    """The transposes, as a view."""
    return a.swapaxes(0, 1)


def identity(size: int, lanes: int) -> Floats:
    """Identity matrices."""
    result = np.zeros((size, size, lanes))
    diagonal(result)[:] = 1.0
    return result


def diagonal(a: Floats) -> Floats:
    """The diagonals, as a writable view."""
    return np.einsum("iil->il", a)


@kernel
def _product(a: Floats, b: Floats, out: Floats) -> None:
    for i in range(a.shape[0]):
        for k in range(a.shape[1]):
            for j in range(b.shape[1]):
                for lane in range(out.shape[2]):
                    out[i, j, lane] += a[i, k, lane] * b[k, j, lane]


def product(a: Floats, b: Floats) -> Floats:
    """The matrix products a b."""
    out = np.zeros((a.shape[0], b.shape[1], a.shape[2]))
    _product(np.ascontiguousarray(a), np.ascontiguousarray(b), out)
    return out


def inner(a: Floats, b: Floats) -> Floats:
    """The matrix products a^T b."""
    return product(transposed(a), b)


def apply(a: Floats, x: Floats) -> Floats:
    """The products of the matrices with vectors indexed (row, lane)."""
    return product(a, x[:, None])[:, 0]


@kernel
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


@kernel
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
