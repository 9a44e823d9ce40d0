"""Quadrature rules on simplices, and bases on the unit interval.

Weights sum to one, and points of a simplex are barycentric.
"""

from functools import cache

import basix
import numpy as np
from numpy.polynomial import legendre

from vemx.arrays import Floats


def barycentric(reference: Floats) -> Floats:
    """The barycentric coordinates of points (..., dim) of the reference simplex."""
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


@cache
def simplex_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Points (q, dim + 1) and positive weights that are exact up to a degree."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    if dim == 1:
        s, weights = interval_rule(degree)
        return barycentric(s[:, None]), weights
    cell, kind = basix.CellType.triangle, basix.QuadratureType.default
    if dim == 3:
        cell = basix.CellType.tetrahedron
        kind = (
            basix.QuadratureType.xiao_gimbutas if degree <= 15 else kind
        )  # No weight is negative.
    elif degree == 3:  # The triangle's rule of degree 4 has as few points.
        degree = 4
    reference, sizes = basix.make_quadrature(cell, max(degree, 1), kind)
    return barycentric(np.asarray(reference)), np.asarray(sizes) / np.sum(sizes)


@cache
def interval_rule(degree: int) -> tuple[Floats, Floats]:
    """Gauss points and weights that are exact up to a degree."""
    points, weights = legendre.leggauss(degree // 2 + 1)
    return (points + 1) / 2, weights / 2


def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """That many Gauss points, and their weights."""
    return interval_rule(2 * count - 1)


@cache
def lobatto_rule(degree: int) -> tuple[Floats, Floats]:
    """The degree + 1 Gauss-Lobatto points, in order, and their weights."""
    last = legendre.Legendre.basis(degree)
    inside = last.deriv().roots().real
    inside -= last.deriv()(inside) / last.deriv(2)(inside)
    points = np.concatenate([[-1.0], (inside - inside[::-1]) / 2, [1.0]])
    return (points + 1) / 2, 1 / (degree * (degree + 1) * last(points) ** 2)


def interval_basis(degree: int, s: Floats) -> Floats:
    """The orthonormal polynomials of [0, 1] at s, along a new last axis."""
    return np.asarray(
        legendre.legvander(2 * s - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    )


def at_gauss_points(coefficients: Floats) -> Floats:
    """(n, ...): the values at n Gauss points, given n coefficients in `interval_basis`."""
    count = len(coefficients)
    return np.tensordot(interval_basis(count - 1, gauss_rule(count)[0]), coefficients, 1)


def lagrange_basis(nodes: Floats, s: Floats) -> Floats:
    """The Lagrange functions of some nodes at s, along a new last axis."""
    values = np.ones((*np.shape(s), len(nodes)))
    for j, node in enumerate(nodes):
        others = np.arange(len(nodes)) != j
        values[..., others] *= (np.asarray(s)[..., None] - node) / (nodes[others] - node)
    return values
