"""Piecewise polynomials on the reference triangle, split in three at its centroid.

Third j has the corners j, j + 1 and the centroid. A function is given by its coefficients in the
polynomials of each third, which are orthonormal for the mean over the whole triangle. The split
is affine invariant, so the same matrices serve every triangle.
"""

from functools import cache

import basix
import numpy as np
from scipy.linalg import null_space

from vemx.arrays import Floats, Ints
from vemx.polynomials.monomials import MultiIndex, dimension, expand_product
from vemx.polynomials.quadrature import interval_rule, simplex_rule

_CORNERS, _CENTROID = np.eye(3), np.full(3, 1 / 3)
#: (thirds, corners, 3): their barycentric coordinates.
THIRDS = np.array([[_CORNERS[j], _CORNERS[(j + 1) % 3], _CENTROID] for j in range(3)])
#: The degree of `bubble`.
BUBBLE_DEGREE = 4


def in_thirds(points: Floats) -> Floats:
    """(3 q, 3): the same q barycentric points in each third."""
    return (points @ THIRDS).reshape(-1, 3)


def split_rule(degree: int) -> tuple[Floats, Floats]:
    """Points and weights that are exact up to a degree on each third."""
    points, weights = simplex_rule(2, degree)
    return in_thirds(points), np.tile(weights / 3, 3)


def orthonormal(degree: int, points: Floats, beta: MultiIndex = ()) -> Floats:
    """(q, polynomials): a reference derivative of those of the whole triangle."""
    cell, kind = basix.CellType.triangle, basix.PolysetType.standard
    reference = np.ascontiguousarray(points[:, 1:])
    tables = basix.polynomials.tabulate_polynomial_set(cell, kind, degree, len(beta), reference)
    return np.asarray(tables)[basix.index(beta.count(0), beta.count(1))].T / np.sqrt(2)


def tabulate(
    degree: int, points: Floats, beta: MultiIndex = (), thirds: Ints | None = None
) -> Floats:
    """(q, 3 x polynomials): a reference derivative, by default in the third of each point."""
    thirds = (points.argmin(axis=1) + 1) % 3 if thirds is None else thirds
    table = np.zeros((len(points), 3, dimension(degree, 2)))
    for j in np.unique(thirds):
        inverse, here = np.linalg.inv(THIRDS[j]), thirds == j
        rates = (inverse[1:] - inverse[0])[:, 1:]  # Of the third's own coordinates, by axis.
        for own, share in expand_product([rates[axis] for axis in beta]).items():
            table[here, j] += share * orthonormal(degree, points[here] @ inverse, own)
    return np.sqrt(3) * table.reshape(len(points), -1)


def bubble(points: Floats) -> Floats:
    """A C1 function that is positive inside, and vanishes on the boundary with its gradient.

    It is quartic on each third, where a smooth bubble would have the degree 6.
    """
    least, b, c = np.sort(points, axis=1).T
    return 81 * least**2 * (6 * b * c - 2 * least * (b + c) + least**2) / 3


def side_fractions(degree: int) -> Floats:
    """The fractions of a side at which `extension` takes its data."""
    return interval_rule(2 * degree)[0]


def _along(degree: int, start: Floats, end: Floats, third: int, direction: Floats) -> Floats:
    """(2 q, coefficients): on a segment in a third, the values and the slopes in a direction."""
    s = side_fractions(degree)[:, None]
    points, thirds = (1 - s) * start + s * end, np.full(len(s), third)
    slopes = sum(direction[1 + a] * tabulate(degree, points, (a,), thirds) for a in range(2))
    return np.concatenate([tabulate(degree, points, (), thirds), slopes])


def extension(degree: int) -> Floats:
    """(coefficients, 3 x 2 x q): the C1 function of least L2 norm with given traces.

    Each side gives its values at `side_fractions`, and then its derivatives there along the vector
    from its middle to the opposite corner. These must agree at the corners.
    """
    sides, jumps = [], []
    for j, (start, end, centroid) in enumerate(THIRDS):
        sides.append(_along(degree, start, end, j, 3 * centroid - 1.5 * (start + end)))
        left, right = (_along(degree, start, centroid, i, end - centroid) for i in (j, (j - 1) % 3))
        jumps.append(left - right)
    smooth = null_space(np.concatenate(jumps), rcond=1e-11)
    return smooth @ np.linalg.pinv(np.concatenate(sides) @ smooth, rcond=1e-11)


@cache
def building_blocks(degree: int) -> tuple[Floats, Floats, Floats]:
    """In the degree of their products: `orthonormal`, the same times `bubble`, and `extension`.

    The extension takes that higher degree too. It then falls off faster away from a side, which
    makes point values beside short edges about three times as accurate.
    """
    points, weights = split_rule(2 * (degree + BUBBLE_DEGREE))
    project = tabulate(degree + BUBBLE_DEGREE, points).T * weights
    polynomials = orthonormal(degree, points)
    return (
        project @ polynomials,
        project @ (bubble(points)[:, None] * polynomials),
        extension(degree + BUBBLE_DEGREE),
    )
