"""Orthonormal polynomials on polygons.

Scaled monomials lose all digits on thin cells. So the monomials are taken in whitened
coordinates, in which every cell is round, and then orthonormalised.
"""

from functools import cache
from math import comb

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.element.cells import Cells, whiten

type MultiIndex = tuple[int, int]

#: A Cholesky factorisation with a smaller relative pivot has lost digits that matter.
SAFE_PIVOT = 1e-2


def dimension(degree: int) -> int:
    """The dimension of the polynomials of a degree; zero for a negative one."""
    return max(degree + 1, 0) * (degree + 2) // 2


def of_order(order: int) -> list[MultiIndex]:
    """The multi-indices of one order, from (order, 0) to (0, order)."""
    return [(order - j, j) for j in range(order + 1)]


@cache
def exponents(degree: int) -> Ints:
    """(dimension, 2): the exponents of the monomials, by rising degree."""
    return np.array([a for d in range(degree + 1) for a in of_order(d)], np.int64).reshape(-1, 2)


def position(i: Ints | int, j: Ints | int) -> Ints:
    """The place of x^i y^j among the monomials."""
    return np.asarray((i + j) * (i + j + 1) // 2 + j)


def monomials(points: Floats, degree: int) -> Floats:
    """The monomials at points (2, ...), along a new first axis."""
    values = np.empty((dimension(degree), *points.shape[1:]))
    values[:1] = 1.0
    for d in range(1, degree + 1):
        below, start = dimension(d - 2), dimension(d - 1)
        np.multiply(values[below:start], points[0], out=values[start : start + d])
        np.multiply(values[start - 1], points[1], out=values[start + d])
    return values


class Basis:
    """Polynomials p_i, by rising degree, with mean(p_i p_j) = delta_ij on each cell and p_0 = 1.

    Attributes:
        to_basis: The lower triangular C with p = C m, for the whitened monomials m.
        to_monomials: Its inverse R.
    """

    def __init__(self, cells: Cells, degree: int) -> None:
        self.cells = cells
        self.degree = degree
        self.to_basis = self.to_monomials = lanes.identity(dimension(degree), cells.lanes)
        self._derivatives: dict[MultiIndex, Floats] = {}
        if degree > 1:  # Whitening has made the linear monomials orthonormal.
            self._orthonormalise()

    def _orthonormalise(self) -> None:
        """Cholesky QR, repeated until a factorisation was well conditioned."""
        points, weights = self.cells.quadrature(2 * self.degree)
        values = monomials(whiten(self.cells.frame, points), self.degree)
        values *= np.sqrt(weights)
        for sweep in range(4):
            factor, pivot = lanes.cholesky(lanes.product(values, lanes.transposed(values)))
            inverse = lanes.invert_lower(factor)
            self.to_basis = lanes.product(inverse, self.to_basis) if sweep else inverse
            self.to_monomials = lanes.product(self.to_monomials, factor) if sweep else factor
            if pivot > SAFE_PIVOT:
                break
            values = lanes.product(inverse, values)

    def __call__(self, points: Floats, degree: int | None = None) -> Floats:
        """(dimension, q, lanes): the values at points (2, q, lanes), up to a degree."""
        degree = self.degree if degree is None else degree
        values = monomials(whiten(self.cells.frame, points), degree)
        if degree <= 1 and self.degree <= 1:
            return values
        return lanes.product(self.to_basis[: len(values), : len(values)], values)

    def as_monomials(self, coefficients: Floats) -> Floats:
        """Rewrite coefficients (dimension, columns, lanes) for the whitened monomials."""
        size = len(coefficients)
        return lanes.inner(self.to_basis[:size, :size], coefficients)

    def derivative(self, alpha: MultiIndex) -> Floats:
        """The matrix that takes a polynomial's coefficients to those of a derivative."""
        if (1, 0) not in self._derivatives:
            a, b, c = self.cells.frame
            first, second = self._whitened_derivative(0), self._whitened_derivative(1)
            self._derivatives = {(1, 0): a * first + b * second, (0, 1): c * second}
        if alpha == (0, 0):
            return lanes.identity(dimension(self.degree), self.cells.lanes)
        if alpha not in self._derivatives:
            step = (1, 0) if alpha[0] else (0, 1)
            lower = self.derivative((alpha[0] - step[0], alpha[1] - step[1]))
            outer = self._derivatives[step][: dimension(self.degree - sum(alpha)), : len(lower)]
            self._derivatives[alpha] = lanes.product(outer, lower)
        return self._derivatives[alpha]

    def _whitened_derivative(self, axis: int) -> Floats:
        raised = exponents(self.degree - 1) + np.eye(2, dtype=np.int64)[axis]
        rows = lanes.transposed(self.to_basis)[position(*raised.T)] * raised[:, axis, None, None]
        return lanes.inner(self.to_monomials[: len(rows), : len(rows)], rows)

    def scaled_monomials(self, degree: int) -> Floats:
        """Row by row, the coefficients of the paper's ((x - centroid) / diameter)^beta."""
        a, b, c = self.cells.frame * self.cells.diameter
        size = dimension(degree)
        rows = np.zeros((size, size, self.cells.lanes))
        for row, (i, j) in enumerate(exponents(degree).tolist()):
            for m in range(j + 1):
                term = comb(j, m) * (1 / a) ** i * (-b / (a * c)) ** (j - m) * (1 / c) ** m
                rows[row, position(i + j - m, m)] = term
        return lanes.product(rows, self.to_monomials[:size, :size])
