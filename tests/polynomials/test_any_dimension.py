"""Multi-indices, quadrature and bases on segments, triangles and tetrahedra."""

from dataclasses import dataclass
from math import factorial, prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vemx
from vemx.element.dg import Discontinuous
from vemx.polynomials.basis import Basis
from vemx.polynomials.cells import Cells
from vemx.polynomials.monomials import dimension, exponents, monomials, multiplicity, of_order
from vemx.polynomials.quadrature import simplex_rule
from vemx.polynomials.simplices import Simplices

DIMS = pytest.mark.parametrize("dim", [1, 2, 3])


@dataclass
class SimplexCells(Cells):
    corners: np.ndarray

    @property
    def simplices(self):
        return self.corners[:, None]

    @property
    def boundary(self):
        facets = [np.delete(np.arange(self.dim + 1), i) for i in range(self.dim + 1)]
        for facet in facets[1::2]:
            facet[:2] = facet[1::-1]
        return self.corners[:, facets]


def random_simplices(dim, seed, lanes=9):
    """Thin, slanted and positively oriented."""
    rng = np.random.default_rng(seed)
    corners = np.eye(dim + 1, dim, -1) + 0.2 * rng.uniform(-1, 1, (lanes, dim + 1, dim))
    corners = corners @ np.triu(rng.uniform(0.5, 1, (dim, dim))) * 0.03 ** np.arange(dim)
    corners -= corners.mean(axis=1, keepdims=True)
    moments = corners.swapaxes(1, 2) @ corners / ((dim + 1) * (dim + 2))
    frame = np.linalg.inv(np.linalg.cholesky(moments))[(slice(None), *np.tril_indices(dim))]
    volume = np.linalg.det(corners[:, 1:] - corners[:, :1]) / factorial(dim)
    return SimplexCells(volume, np.ones(lanes), frame.T.copy(), corners.T.copy())


@DIMS
def test_monomials_follow_their_multi_indices(dim):
    points = np.random.default_rng(0).uniform(-1, 1, (dim, 5))
    powers = exponents(4, dim)
    assert len({*map(tuple, powers)}) == dimension(4, dim)
    assert monomials(points, 4) == pytest.approx((points ** powers[:, :, None]).prod(axis=1))
    assert sum(map(multiplicity, of_order(3, dim))) == dim**3


@DIMS
@pytest.mark.parametrize("degree", [0, 1, 3, 8, 17])
def test_rules_are_exact_and_positive(dim, degree):
    points, weights = simplex_rule(dim, degree)
    exact = [
        factorial(dim) * prod(map(factorial, p)) / factorial(dim + sum(p))
        for p in exponents(degree, dim)
    ]
    assert weights.min() > 0
    assert monomials(points[:, 1:].T, degree) @ weights == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("dim", [2, 3])
@given(st.integers(0, 1000), st.integers(0, 5))
def test_the_basis_is_orthonormal_and_knows_its_derivatives(dim, seed, degree):
    cells = random_simplices(dim, seed)
    basis, (points, weights) = Basis(cells, degree), cells.quadrature(2 * degree)
    values, identity = basis(points), np.eye(basis.size)[:, :, None]
    assert np.abs(np.einsum("iql,jql,ql->ijl", values, values, weights) - identity).max() < 1e-10
    assert np.abs(basis.gram(points, weights, basis.size, basis.size) - identity).max() < 1e-10

    # A power of a linear function, whose derivatives are known.
    slope = np.arange(1.0, dim + 1)
    linear = 1 + np.tensordot(slope, points, 1)
    coefficients = basis.moments(points, weights * linear**degree)
    assert basis.combination(coefficients, points) == pytest.approx(linear**degree, abs=1e-9)
    for axis in range(dim) if degree else ():
        derivative = np.einsum(
            "ijl,jl,iql->ql", basis.derivative((axis,)), coefficients, basis(points, degree - 1)
        )
        assert derivative == pytest.approx(degree * slope[axis] * linear ** (degree - 1), abs=1e-6)


def test_a_facet_knows_its_measure_and_its_normal():
    triangle = Simplices(np.array([[2.0, 0, 0], [0, 2, 0], [0, 0, 2]]).T[:, :, None])
    assert triangle.measure == pytest.approx([2 * 3**0.5])
    assert triangle.normal[:, 0] == pytest.approx([3**-0.5] * 3)
    assert Simplices(triangle.corners[:, :2]).measure == pytest.approx([8**0.5])
    assert Simplices(np.array([[0.0, 3], [0, 4]])[:, :, None]).normal[:, 0] == pytest.approx(
        [0.8, -0.6]
    )


def test_a_family_has_dofs_for_each_dimension_and_its_element_works_on_tetrahedra():
    family, cells = Discontinuous(2, dim=3), random_simplices(3, 1)
    assert family.entity_dofs == (0, 0, 0, 10)
    element, (points, weights) = family.element(cells), cells.quadrature(4)
    assert isinstance(element, vemx.Element)
    dofs = element.basis.moments(points, weights * points[0] * points[2])
    assert np.einsum("ijl,jl->il", element.operator((0, 2)), dofs) == pytest.approx(np.ones((1, 9)))
