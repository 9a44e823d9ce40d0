"""Orthonormal polynomials on cells.

Scaled monomials lose all digits on thin cells. So the monomials are taken in whitened
coordinates, in which every cell is round, and then orthonormalised.
"""

from functools import reduce

import numpy as np

from vemx.arrays import Floats
from vemx.polynomials import lanes
from vemx.polynomials.cells import Cells, unpacked, whiten
from vemx.polynomials.monomials import (
    MultiIndex,
    degree_of,
    dimension,
    expand_product,
    exponents,
    monomial_moments,
    monomials,
    polynomial_values,
    positions,
    products,
)

#: A Cholesky factorisation with a smaller relative pivot has lost digits that matter.
SAFE_PIVOT = 1e-2


def _monomial_means(cells: Cells, degree: int) -> Floats:
    """By Euler's identity for m of degree d: (d + dim) (m, 1) = (m, x . n) on the boundary."""
    sums = monomial_moments(cells.frame, *cells.flux_quadrature(degree), degree)
    return sums / (exponents(degree, cells.dim).sum(axis=1, keepdims=True) + cells.dim)


class Basis:
    """Polynomials p_i, by rising degree, with mean(p_i p_j) = delta_ij on each cell and p_0 = 1.

    Attributes:
        to_basis: The lower triangular C with p = C m, for the whitened monomials m.
        to_monomials: Its inverse R.
    """

    def __init__(self, cells: Cells, degree: int) -> None:
        self.cells = cells
        self.degree, self.dim, self.size = degree, cells.dim, dimension(degree, cells.dim)
        self._derivatives: dict[MultiIndex, Floats] = {}
        self._well_conditioned = True
        if degree > 1:
            self._orthonormalise()
        else:  # Whitening has made the linear monomials orthonormal.
            self.to_basis = self.to_monomials = lanes.identity(self.size, cells.lanes)

    def _orthonormalise(self) -> None:
        """Cholesky QR, repeated on values at points until a factorisation was well conditioned."""
        size, degree = self.size, self.degree
        gram = _monomial_means(self.cells, 2 * degree)[products(degree, degree, self.dim)]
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
        degrees = degree_of(rows, self.dim), degree_of(columns, self.dim)
        if min(rows, columns) > 1 and not self._well_conditioned:
            values = self(points, max(degrees))
            return lanes.product(values[:rows], lanes.transposed(values[:columns] * weights))
        sums = monomial_moments(self.cells.frame, points, weights, sum(degrees))
        sums = sums[products(*degrees, self.dim)]
        if self.degree > 1 and rows > 1:
            sums = lanes.product(self.to_basis[:rows, :rows], sums)
        if self.degree > 1 and columns > 1:
            sums = lanes.product(sums, lanes.transposed(self.to_basis[:columns, :columns]))
        return sums

    def moments(self, points: Floats, weights: Floats) -> Floats:
        """(dimension, lanes): the sums of weights (q, lanes) times p_i at the points."""
        if not self._well_conditioned:
            return lanes.apply(self(points), weights)
        return self.gram(points, weights, self.size, 1)[:, 0]

    def combination(self, coefficients: Floats, points: Floats) -> Floats:
        """(q, lanes): the values of a polynomial (dimension, lanes); the transpose of `moments`."""
        if not self._well_conditioned:
            return lanes.apply(lanes.transposed(self(points)), coefficients)
        monomial = self.as_monomials(coefficients[:, None])[:, 0]
        return polynomial_values(self.cells.frame, points, monomial, self.degree)

    def __call__(self, points: Floats, degree: int | None = None) -> Floats:
        """(dimension, q, lanes): the values at points (dim, q, lanes), up to a degree."""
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
        if not alpha:
            return lanes.identity(self.size, self.cells.lanes)
        if not self._derivatives:
            frame = unpacked(self.cells.frame)
            whitened = [self._whitened_derivative(axis) for axis in range(self.dim)]
            for axis in range(self.dim):
                parts = (frame[a, axis] * whitened[a] for a in range(axis, self.dim))
                self._derivatives[axis,] = reduce(np.add, parts)
        if alpha not in self._derivatives:
            lower, rows = self.derivative(alpha[1:]), dimension(self.degree - len(alpha), self.dim)
            outer = self._derivatives[alpha[:1]][:rows, : len(lower)]
            self._derivatives[alpha] = lanes.product(outer, lower)
        return self._derivatives[alpha]

    def _whitened_derivative(self, axis: int) -> Floats:
        raised = products(self.degree - 1, 1, self.dim)[:, 1 + axis]
        powers = exponents(self.degree, self.dim)[raised, axis]
        rows = lanes.transposed(self.to_basis)[raised] * powers[:, None, None]
        return lanes.inner(self.to_monomials[: len(rows), : len(rows)], rows)

    def scaled_monomials(self, degree: int) -> Floats:
        """Row by row, the coefficients of the paper's ((x - centroid) / diameter)^beta."""
        from_whitened = lanes.invert_lower(unpacked(self.cells.frame * self.cells.diameter))
        numbers = positions(degree, self.dim)
        rows = np.zeros((len(numbers), len(numbers), self.cells.lanes))
        for beta, row in numbers.items():
            for alpha, term in expand_product([from_whitened[axis] for axis in beta]).items():
                rows[row, numbers[alpha]] = term
        return lanes.product(rows, self.to_monomials[: len(rows), : len(rows)])
