"""Quadrature rules and Lagrange bases on the unit interval and the triangle.

Weights sum to one, and points of a triangle are barycentric.
"""

from functools import cache

import basix
import numpy as np
from numpy.polynomial import legendre

from vemx.arrays import Floats


def barycentric(reference: Floats) -> Floats:
    """The barycentric coordinates of points (..., 2) of the reference triangle."""
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


@cache
def triangle_rule(degree: int) -> tuple[Floats, Floats]:
    """Points (q, 3) and positive weights that are exact up to a degree."""
    kind = basix.QuadratureType.default
    if degree == 3:  # The default rule of degree 4 has as few points.
        degree = 4
    points, weights = basix.make_quadrature(basix.CellType.triangle, max(degree, 1), kind)
    return barycentric(np.asarray(points)), np.asarray(weights) / np.sum(weights)


@cache
def interval_rule(degree: int) -> tuple[Floats, Floats]:
    """Gauss points and weights that are exact up to a degree."""
    points, weights = legendre.leggauss(degree // 2 + 1)
    return (points + 1) / 2, weights / 2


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


def lobatto_basis(degree: int, s: Floats) -> Floats:
    """The Lagrange functions of the Gauss-Lobatto points at s, along a new last axis."""
    nodes = lobatto_rule(degree)[0]
    values = np.ones((*np.shape(s), degree + 1))
    for j, node in enumerate(nodes):
        others = np.arange(degree + 1) != j
        values[..., others] *= (np.asarray(s)[..., None] - node) / (nodes[others] - node)
    return values
