"""Orthonormal polynomials on polygons.

Scaled monomials lose all digits on thin cells. So the monomials are taken in whitened
coordinates, in which every cell is round, and then orthonormalised.
"""

from functools import cache
from math import comb, isqrt

import numpy as np

from vemx.arrays import Floats, Ints, kernel
from vemx.element import lanes
from vemx.element.cells import Cells, whiten
from vemx.element.quadrature import interval_rule

type MultiIndex = tuple[int, int]

#: A Cholesky factorisation with a smaller relative pivot has lost digits that matter.
SAFE_PIVOT = 1e-2


def dimension(degree: int) -> int:
    """The dimension of the polynomials of a degree; zero for a negative one."""
    return max(degree + 1, 0) * (degree + 2) // 2


def degree_of(size: int) -> int:
    """The degree of the polynomials of a dimension."""
    return isqrt(2 * size) - 1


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


@kernel
def _moments(frame: Floats, points: Floats, weights: Floats, degree: int, sums: Floats) -> None:
    count = weights.shape[1]
    x, y, row, term = np.empty((4, count))
    for q in range(len(weights)):
        for lane in range(count):
            x[lane] = frame[0, lane] * points[0, q, lane]
            y[lane] = frame[1, lane] * points[0, q, lane] + frame[2, lane] * points[1, q, lane]
            row[lane] = weights[q, lane]
        for i in range(degree + 1):
            for lane in range(count):
                term[lane] = row[lane]
                row[lane] *= x[lane]
            for j in range(degree - i + 1):
                total = sums[(i + j) * (i + j + 1) // 2 + j]
                for lane in range(count):
                    total[lane] += term[lane]
                    term[lane] *= y[lane]


def monomial_moments(cells: Cells, points: Floats, weights: Floats, degree: int) -> Floats:
    """(dimension, lanes): the sums of weights (q, lanes) times the whitened monomials."""
    sums = np.zeros((dimension(degree), cells.lanes))
    _moments(cells.frame, np.ascontiguousarray(points), np.ascontiguousarray(weights), degree, sums)
    return sums


@kernel
def _horner(points: Floats, coefficients: Floats, degree: int, values: Floats) -> None:
    term = np.empty(values.shape[1])
    for q in range(len(values)):
        x, y, total = points[0, q], points[1, q], values[q]
        for i in range(degree, -1, -1):
            for lane in range(len(term)):
                term[lane] = 0.0
            for j in range(degree - i, -1, -1):
                row = coefficients[(i + j) * (i + j + 1) // 2 + j]
                for lane in range(len(term)):
                    term[lane] = term[lane] * y[lane] + row[lane]
            for lane in range(len(term)):
                total[lane] = total[lane] * x[lane] + term[lane]


@cache
def _products(rows: int, columns: int) -> Ints:
    """The place of the product of each of the first ``rows`` monomials with each of the others."""
    powers = exponents(degree_of(max(rows, columns)))
    return position(*(powers[:rows, None] + powers[:columns]).transpose(2, 0, 1))


def _monomial_means(cells: Cells, degree: int) -> Floats:
    """By Euler's identity for m of degree d: (d + 2) (m, 1) = (m, x . n) on the boundary."""
    s, weights = interval_rule(degree)
    (x, y), (dx, dy) = cells.vertices, cells.tangents
    weights = ((x * dy - y * dx) / cells.area)[:, None] * weights[:, None]
    points = cells.on_edges(s).reshape(2, -1, cells.lanes)
    sums = monomial_moments(cells, points, weights.reshape(-1, cells.lanes), degree)
    return sums / (exponents(degree).sum(axis=1, keepdims=True) + 2)


class Basis:
    """Polynomials p_i, by rising degree, with mean(p_i p_j) = delta_ij on each cell and p_0 = 1.

    Attributes:
        to_basis: The lower triangular C with p = C m, for the whitened monomials m.
        to_monomials: Its inverse R.
    """

    def __init__(self, cells: Cells, degree: int) -> None:
        self.cells = cells
        self.degree = degree
        self._derivatives: dict[MultiIndex, Floats] = {}
        self._well_conditioned = True
        if degree > 1:
            self._orthonormalise()
        else:  # Whitening has made the linear monomials orthonormal.
            self.to_basis = self.to_monomials = lanes.identity(dimension(degree), cells.lanes)

    def _orthonormalise(self) -> None:
        """Cholesky QR, repeated on values at points until a factorisation was well conditioned."""
        size = dimension(self.degree)
        gram = _monomial_means(self.cells, 2 * self.degree)[_products(size, size)]
        self.to_monomials, pivot = lanes.cholesky(gram)
        self._well_conditioned = pivot > SAFE_PIVOT
        if pivot < 1e-6:  # On a hollow cell the boundary's terms cancel, and the factor is noise.
            self.to_monomials = lanes.identity(size, self.cells.lanes)
        self.to_basis = inverse = lanes.invert_lower(self.to_monomials)
        if self._well_conditioned:
            return
        points, weights = self.cells.quadrature(2 * self.degree)
        values = monomials(whiten(self.cells.frame, points), self.degree) * np.sqrt(weights)
        for _ in range(4):
            values = lanes.product(inverse, values)
            gram = lanes.product(values, lanes.transposed(values))
            factor, pivot = lanes.cholesky(gram)
            if pivot < 1e-12:  # The factor of a matrix that round-off made indefinite can overflow.
                lanes.diagonal(gram)[:] *= 1 + 1e-13
                factor, _ = lanes.cholesky(gram)
            inverse = lanes.invert_lower(factor)
            self.to_basis = lanes.product(inverse, self.to_basis)
            self.to_monomials = lanes.product(self.to_monomials, factor)
            if pivot > SAFE_PIVOT:
                break

    def gram(self, points: Floats, weights: Floats, rows: int, columns: int) -> Floats:
        """(rows, columns, lanes): the sums of weights (q, lanes) times p_i p_j at the points."""
        if min(rows, columns) > 1 and not self._well_conditioned:
            values = self(points, degree_of(max(rows, columns)))
            return lanes.product(values[:rows], lanes.transposed(values[:columns] * weights))
        degree = degree_of(rows) + degree_of(columns)
        sums = monomial_moments(self.cells, points, weights, degree)[_products(rows, columns)]
        if self.degree > 1 and rows > 1:
            sums = lanes.product(self.to_basis[:rows, :rows], sums)
        if self.degree > 1 and columns > 1:
            sums = lanes.product(sums, lanes.transposed(self.to_basis[:columns, :columns]))
        return sums

    def moments(self, points: Floats, weights: Floats) -> Floats:
        """(dimension, lanes): the sums of weights (q, lanes) times p_i at the points."""
        if not self._well_conditioned:
            return lanes.apply(self(points), weights)
        return self.gram(points, weights, dimension(self.degree), 1)[:, 0]

    def combination(self, coefficients: Floats, points: Floats) -> Floats:
        """(q, lanes): the values of a polynomial (dimension, lanes); the transpose of `moments`."""
        if not self._well_conditioned:
            return lanes.apply(lanes.transposed(self(points)), coefficients)
        values = np.zeros(points.shape[1:])
        monomial = self.as_monomials(coefficients[:, None])[:, 0]
        _horner(
            whiten(self.cells.frame, points), np.ascontiguousarray(monomial), self.degree, values
        )
        return values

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
