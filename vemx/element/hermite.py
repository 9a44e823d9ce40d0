"""The derivatives of an H^p function along an edge, from the dofs of the edge and its ends.

The j-th normal derivative is a polynomial of degree k - j along the edge. Each end gives its
first p - j derivatives, and the edge has its moments up to degree k - 2p + j.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from vemx.arrays import Bools, Floats
from vemx.element.polynomials import MultiIndex, dimension
from vemx.element.quadrature import interval_basis


def edge_moments(degree: int, sobolev: int) -> list[tuple[int, int]]:
    """An edge's dofs: the order j of the normal derivative, and the Legendre polynomial's degree.

    The dof is |E|^j times the mean of their product, in the edge's direction, with the normal to
    the right of it.
    """
    return [(j, m) for j in range(sobolev) for m in range(degree - 2 * sobolev + j + 1)]


def expand(first: Floats, second: Floats, a: int, b: int) -> list[Floats]:
    """The coefficients of (first . D)^a (second . D)^b, by the power of D's second component."""
    zero = np.zeros(first.shape[1:])
    coefficients = [zero + 1]
    for factor in [first] * a + [second] * b:
        pairs = zip([*coefficients, zero], [zero, *coefficients], strict=True)
        coefficients = [kept * factor[0] + raised * factor[1] for kept, raised in pairs]
    return coefficients


def _legendre_derivatives(degree: int, order: int, s: Floats) -> Floats:
    """(points, degree + 1): a derivative of the orthonormal polynomials of [0, 1]."""
    coefficients = legendre.legder(np.diag(np.sqrt(2 * np.arange(degree + 1) + 1)), order, scl=2)
    return np.asarray(np.asarray(legendre.legval(2 * s - 1, coefficients)).T)


@cache
def _hermite(degree: int, ends: int) -> Floats:
    """The polynomials dual to ``ends`` derivatives at 0, as many at 1, and the lowest moments."""
    at_ends = np.array(
        [_legendre_derivatives(degree, m, np.array([0.0, 1.0])) for m in range(ends)]
    )
    moments = np.eye(degree + 1)[: degree + 1 - 2 * ends]
    return np.linalg.inv(np.concatenate([at_ends[:, 0], at_ends[:, 1], moments]))


class Edges:
    """Edges in any array shape, each seen from its start.

    Args:
        tangent: (2, ...), from start to end.
        flipped: Whether the edge's own direction is the opposite.
        scales: (2, ...), the lengths h_z of the start and the end, whose dofs are h_z^|a| D^a v.
    """

    def __init__(
        self, degree: int, sobolev: int, tangent: Floats, flipped: Bools, scales: Floats
    ) -> None:
        self._degree, self._sobolev, self._scales = degree, sobolev, scales
        self.length = np.hypot(*tangent)
        self._tangent = tangent / self.length
        self.normal = np.stack([self._tangent[1], -self._tangent[0]])
        self._moments = edge_moments(degree, sobolev)
        self._signs = np.where(flipped, -1.0, 1.0)

    def weights(self, alpha: MultiIndex, s: Floats) -> Floats:
        """(dofs of start, edge and end, q, ...): a derivative below order p at fractions s."""
        per_vertex, order = dimension(self._sobolev - 1), sum(alpha)
        result = np.zeros((2 * per_vertex + len(self._moments), len(s), *self.length.shape))
        axes = np.stack([self._tangent, self.normal], axis=1)
        for j, share in enumerate(expand(axes[0], axes[1], *alpha)):
            degree, ends = self._degree - j, self._sobolev - j
            shapes = (_legendre_derivatives(degree, order - j, s) @ _hermite(degree, ends)).T
            shapes = np.multiply.outer(shapes, share / self.length ** (order - j))
            for end, first in enumerate((0, len(result) - per_vertex)):
                for m in range(ends):
                    scale = self.length**m / self._scales[end] ** (m + j)
                    for i, part in enumerate(expand(self._tangent, self.normal, m, j)):
                        result[first + dimension(m + j - 1) + i] += shapes[end * ends + m] * (
                            scale * part
                        )
            for m, shape in enumerate(shapes[2 * ends :]):
                place = per_vertex + self._moments.index((j, m))
                result[place] = shape * (self._signs ** (j + m) / self.length**j)
        return result

    def functionals(self, j: int, s: Floats, weights: Floats) -> tuple[Floats, list[Floats]]:
        """The dofs of order j as a quadrature rule over the derivatives of that order.

        Returns:
            The rule, (dofs of order j, q, ...), and each derivative's share in the normal one.
        """
        degrees = np.arange(max(self._degree - 2 * self._sobolev + j + 1, 0))
        rule = (interval_basis(self._degree, s)[:, degrees] * weights[:, None]).T
        signs = self._signs ** (j + degrees).reshape(-1, 1, *[1] * self.length.ndim)
        return np.multiply.outer(rule, self.length**j) * signs, expand(
            self._tangent, self.normal, 0, j
        )
