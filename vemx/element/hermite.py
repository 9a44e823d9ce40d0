"""The derivatives of an H^p function along an edge, from the dofs of the edge and its ends.

The j-th normal derivative is a polynomial of degree k - j along the edge. Each end gives its
first p - j derivatives, and the edge has its moments up to degree k - 2p + j.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from vemx.arrays import Floats
from vemx.polynomials.monomials import MultiIndex, dimension, expand_product, positions
from vemx.polynomials.quadrature import interval_basis


def edge_moments(degree: int, sobolev: int) -> list[tuple[int, int]]:
    """An edge's dofs: the order j of the normal derivative, and the Legendre polynomial's degree.

    The dof is |E|^j times the mean of their product, in the edge's direction, with the normal to
    the right of it.
    """
    return [(j, m) for j in range(sobolev) for m in range(degree - 2 * sobolev + j + 1)]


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
        directions: 1 where that is the edge's own direction, and -1 where it is the opposite.
        scales: (2, ...), the lengths h_z of the start and the end, whose dofs are h_z^|a| D^a v.
    """

    def __init__(
        self, degree: int, sobolev: int, tangent: Floats, directions: Floats | float, scales: Floats
    ) -> None:
        self._degree, self._sobolev, self._scales = degree, sobolev, scales
        self.length = np.hypot(*tangent)
        self._tangent = tangent / self.length
        self.normal = np.stack([self._tangent[1], -self._tangent[0]])
        self._moments = edge_moments(degree, sobolev)
        self._signs = directions * np.ones(self.length.shape)

    def weights(self, alpha: MultiIndex, s: Floats) -> Floats:
        """(dofs of start, end and edge, q, ...): a derivative below order p at fractions s."""
        per_vertex, order = dimension(self._sobolev - 1, 2), len(alpha)
        result = np.zeros((2 * per_vertex + len(self._moments), len(s), *self.length.shape))
        axes = np.stack([self._tangent, self.normal], axis=1)
        numbers = positions(self._sobolev - 1, 2)
        for in_frame, share in expand_product([axes[axis] for axis in alpha]).items():
            j = sum(in_frame)  # The order of the normal derivative; the rest is tangential.
            degree, ends = self._degree - j, self._sobolev - j
            shapes = (_legendre_derivatives(degree, order - j, s) @ _hermite(degree, ends)).T
            shapes = np.multiply.outer(shapes, share / self.length ** (order - j))
            for end, first in enumerate((0, per_vertex)):
                for m in range(ends):
                    scale = self.length**m / self._scales[end] ** (m + j)
                    parts = expand_product([self._tangent] * m + [self.normal] * j)
                    for beta, part in parts.items():
                        result[first + numbers[beta]] += shapes[end * ends + m] * (scale * part)
            for m, shape in enumerate(shapes[2 * ends :]):
                place = 2 * per_vertex + self._moments.index((j, m))
                result[place] = shape * (self._signs ** (j + m) / self.length**j)
        return result

    def functionals(
        self, j: int, s: Floats, weights: Floats
    ) -> tuple[Floats, dict[MultiIndex, Floats]]:
        """The dofs of order j as a quadrature rule over the derivatives of that order.

        Returns:
            The rule, (dofs of order j, q, ...), and each derivative's share in the normal one.
        """
        degrees = np.arange(max(self._degree - 2 * self._sobolev + j + 1, 0))
        rule = (interval_basis(self._degree, s)[:, degrees] * weights[:, None]).T
        signs = self._signs ** (j + degrees).reshape(-1, 1, *[1] * self.length.ndim)
        ones = np.ones(self.length.shape)
        shares = {alpha: ones * part for alpha, part in expand_product([self.normal] * j).items()}
        return np.multiply.outer(rule, self.length**j) * signs, shares
