"""Multi-indices, and the monomials that they number."""

from collections import Counter
from functools import cache
from itertools import combinations_with_replacement, count
from math import comb, factorial, prod

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.compilation import compiled

#: The axes of a derivative or of a monomial's factors, sorted. So (0, 0, 1) is both x^2 y and the
#: derivative twice by x and once by y, its length is the order, and () is the value itself.
type MultiIndex = tuple[int, ...]


@cache
def dimension(degree: int, dim: int) -> int:
    """The number of monomials up to a degree in ``dim`` variables; zero for a negative degree."""
    return comb(degree + dim, dim) if degree >= 0 else 0


@cache
def degree_of(size: int, dim: int) -> int:
    """The degree of the polynomials of a dimension."""
    return next(degree for degree in count(-1) if dimension(degree, dim) >= size)


def of_order(order: int, dim: int) -> list[MultiIndex]:
    """The multi-indices of one order."""
    return list(combinations_with_replacement(range(dim), order))


def up_to(degree: int, dim: int) -> list[MultiIndex]:
    """The multi-indices by rising order. This numbers the monomials."""
    return [alpha for order in range(degree + 1) for alpha in of_order(order, dim)]


def joined(*parts: MultiIndex) -> MultiIndex:
    """The product of monomials, or one derivative after another."""
    return tuple(sorted(sum(parts, ())))


def multiplicity(alpha: MultiIndex) -> int:
    """How often a derivative occurs in the tensor of all derivatives of its order."""
    return factorial(len(alpha)) // prod(map(factorial, Counter(alpha).values()))


@cache
def positions(degree: int, dim: int) -> dict[MultiIndex, int]:
    """The number of each monomial up to a degree."""
    return {alpha: i for i, alpha in enumerate(up_to(degree, dim))}


@cache
def exponents(degree: int, dim: int) -> Ints:
    """(monomials, dim): the power of each variable."""
    powers = [[alpha.count(axis) for axis in range(dim)] for alpha in up_to(degree, dim)]
    return np.array(powers, dtype=np.int64).reshape(-1, dim)


@cache
def products(rows: int, columns: int, dim: int) -> Ints:
    """The number of the product of each monomial up to one degree with each up to another."""
    numbers = positions(rows + columns, dim)
    return np.array(
        [[numbers[joined(a, b)] for b in up_to(columns, dim)] for a in up_to(rows, dim)]
    )


def monomials(points: Floats, degree: int) -> Floats:
    """The monomials at points (dim, ...), along a new first axis."""
    dim = len(points)
    values = np.empty((dimension(degree, dim), *points.shape[1:]))
    values[:1], filled = 1.0, 1
    for order in range(degree):
        end = filled
        for axis in range(dim):
            # The last monomials of each order are those without the earlier axes.
            size = dimension(order, dim - axis - 1)
            np.multiply(values[end - size : end], points[axis], out=values[filled : filled + size])
            filled += size
    return values


def expand_product(factors: list[Floats]) -> dict[MultiIndex, Floats | float]:
    """The coefficients of a product of linear forms, each given as (dim, ...)."""
    terms: dict[MultiIndex, Floats | float] = {(): 1.0}
    for factor in factors:
        lower, terms = terms, {}
        for alpha, coefficient in lower.items():
            for axis, weight in enumerate(factor):
                key = joined(alpha, (axis,))
                terms[key] = terms.get(key, 0.0) + coefficient * weight
    return terms


def substituted(forms: Floats, degree: int) -> Floats:
    """(monomials in x, monomials in y, ...): the former in terms of the latter, for affine x(y).

    Args:
        forms: (x's dimension, 1 + y's dimension, ...), the constant and the slopes of each x.
        degree: The highest degree of the monomials.
    """
    dim, inner = len(forms), forms.shape[1] - 1
    result = np.zeros((dimension(degree, dim), dimension(degree, inner), *forms.shape[2:]))
    result[0, 0], rows = 1.0, positions(degree, dim)
    for alpha, row in list(rows.items())[1:]:
        before = result[rows[alpha[1:]], : dimension(len(alpha) - 1, inner)]
        result[row, : len(before)] = forms[alpha[0], 0] * before
        for axis, columns in enumerate(products(len(alpha) - 1, 1, inner).T[1:], 1):
            result[row, columns] += forms[alpha[0], axis] * before
    return result


@cache
def _walk(degree: int, dim: int) -> Ints:
    """The order, the last axis and the number of each monomial but 1, in alphabetical order.

    Each is then the latest one of the order below times one variable, so few need be stored.
    """
    steps = [(len(alpha), alpha[-1], i) for alpha, i in sorted(positions(degree, dim).items())[1:]]
    return np.array(steps, dtype=np.int64).reshape(-1, 3)


@compiled
def _whiten_row(frame: Floats, points: Floats, q: int, x: Floats) -> None:
    entry = 0
    for a in range(len(x)):
        row = x[a]
        for b in range(a + 1):
            factor, coordinate = frame[entry], points[b, q]
            for lane in range(len(row)):
                row[lane] = factor[lane] * coordinate[lane] + (row[lane] if b else 0.0)
            entry += 1


@compiled
def _moments(
    frame: Floats, points: Floats, weights: Floats, walk: Ints, latest: Floats, sums: Floats
) -> None:
    x = np.empty((len(points), weights.shape[1]))
    for q in range(len(weights)):
        _whiten_row(frame, points, q, x)
        for lane in range(weights.shape[1]):
            latest[0, lane] = weights[q, lane]
            sums[0, lane] += weights[q, lane]
        for step in range(len(walk)):
            order, factor, total = walk[step, 0], x[walk[step, 1]], sums[walk[step, 2]]
            below, row = latest[order - 1], latest[order]
            if order == len(latest) - 1:  # Nothing is made from the highest order.
                for lane in range(len(row)):
                    total[lane] += below[lane] * factor[lane]
                continue
            for lane in range(len(row)):
                value = below[lane] * factor[lane]
                row[lane] = value
                total[lane] += value


def monomial_moments(frame: Floats, points: Floats, weights: Floats, degree: int) -> Floats:
    """(monomials, lanes): the sums of weights (q, lanes) times the whitened monomials."""
    dim, lanes = len(points), weights.shape[1]
    sums, latest = np.zeros((dimension(degree, dim), lanes)), np.empty((degree + 1, lanes))
    points, weights = np.ascontiguousarray(points), np.ascontiguousarray(weights)
    _moments(frame, points, weights, _walk(degree, dim), latest, sums)
    return sums


@compiled
def _values(
    frame: Floats, points: Floats, coefficients: Floats, walk: Ints, latest: Floats, values: Floats
) -> None:
    x = np.empty((len(points), values.shape[1]))
    for q in range(len(values)):
        _whiten_row(frame, points, q, x)
        total = values[q]
        for lane in range(len(total)):
            total[lane] = coefficients[0, lane]
        for step in range(len(walk)):
            order, factor, weight = walk[step, 0], x[walk[step, 1]], coefficients[walk[step, 2]]
            below, row = latest[order - 1], latest[order]
            for lane in range(len(row)):
                value = below[lane] * factor[lane]
                row[lane] = value
                total[lane] += weight[lane] * value


def polynomial_values(frame: Floats, points: Floats, coefficients: Floats, degree: int) -> Floats:
    """(q, lanes): the values of polynomials that are given in the whitened monomials."""
    values, latest = np.empty(points.shape[1:]), np.ones((degree + 1, points.shape[2]))
    points, coefficients = np.ascontiguousarray(points), np.ascontiguousarray(coefficients)
    _values(frame, points, coefficients, _walk(degree, len(points)), latest, values)
    return values
