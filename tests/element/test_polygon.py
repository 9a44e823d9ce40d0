"""Properties of the element on single random polygons."""

import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import linprog
from strategies import polygons

import vemx
from vemx.polynomials.quadrature import simplex_rule

from support import U_SHAPE, one_cell


def local(vertices, k, **options):
    return vemx.functionspace(one_cell(vertices, MPI.COMM_SELF), ("VEM", k), **options).local(0)


def quadrature(cell, degree):
    points, weights = simplex_rule(2, degree)
    areas = shapely.area(shapely.polygons(cell.triangles))
    return (points @ cell.triangles).reshape(-1, 2), np.outer(areas / cell.area, weights).ravel()


@given(polygons())
def test_triangles_tile_the_polygon(vertices):
    cell, shape = local(vertices, 1), shapely.Polygon(vertices)
    triangles = shapely.polygons(cell.triangles)
    assert cell.area == pytest.approx(shape.area, rel=1e-10)
    assert cell.centroid == pytest.approx(shape.centroid.coords[0], abs=1e-10 * cell.diameter)
    assert shapely.is_ccw(shapely.get_exterior_ring(triangles)).all()
    assert shapely.area(triangles).min() > 1e-6 * shape.area
    assert shapely.area(triangles).sum() == pytest.approx(shape.area, rel=1e-10)


@given(polygons(), st.integers(1, 6))
def test_basis_is_orthonormal_and_projections_keep_polynomials(vertices, k):
    cell = local(vertices, k)
    points, weights = quadrature(cell, 2 * k)
    values, identity = cell.basis(points), np.eye((k + 1) * (k + 2) // 2)
    assert values.T @ (weights[:, None] * values) == pytest.approx(identity, abs=1e-9)
    assert cell.elliptic_projection @ cell.dof_matrix == pytest.approx(identity, abs=1e-8)
    assert cell.l2_projection @ cell.dof_matrix == pytest.approx(identity, abs=1e-7)
    gradients = cell.basis_gradients(points)
    projected = values[:, : k * (k + 1) // 2] @ cell.gradient_projection @ cell.dof_matrix
    assert np.abs(projected - gradients.transpose(2, 0, 1)).max() < 1e-8 * np.abs(gradients).max()


@given(polygons(thinnest=0.3), st.integers(3, 5))
def test_the_papers_enhancement_is_against_homogeneous_monomials(vertices, k):
    cell = local(vertices, k, enhancement="paper")
    points, weights = quadrature(cell, 2 * k)
    x, y = ((points - cell.centroid) / cell.diameter).T
    high = np.array([x ** (d - j) * y**j for d in (k - 1, k) for j in range(d + 1)])
    difference = cell.basis(points) @ (cell.l2_projection - cell.elliptic_projection)
    assert np.abs((high * weights) @ difference).max() < 1e-11 * np.abs(difference).max() + 1e-15


@given(polygons(thinnest=0.3), st.integers(3, 6))
def test_the_default_enhancement_and_stabilisation_are_as_defined(vertices, k):
    cell, low = local(vertices, k), k * (k - 1) // 2
    boundary = len(cell.dofs) - low
    assert cell.l2_projection[:low] == pytest.approx(np.eye(len(cell.dofs))[boundary:])
    assert cell.l2_projection[low:] == pytest.approx(cell.elliptic_projection[low:])

    points, weights = quadrature(cell, 2 * k)
    difference = cell.l2_projection - cell.elliptic_projection
    slopes = np.einsum("qnd,ni->qdi", cell.basis_gradients(points), difference)
    remainder = (np.eye(len(cell.dofs)) - cell.dof_matrix @ cell.elliptic_projection)[:boundary]
    expected = remainder.T @ remainder + cell.area * np.einsum(
        "q,qdi,qdj->ij", weights, slopes, slopes
    )
    assert cell.stabilization == pytest.approx(expected, abs=1e-9 * np.abs(expected).max())


@given(polygons(thinnest=0.3), st.integers(1, 4))
def test_local_stiffness_has_only_constants_in_its_kernel(vertices, k):
    cell = local(vertices, k)
    A = cell.area * sum(G.T @ G for G in cell.gradient_projection) + cell.stabilization
    eigenvalues = np.linalg.eigvalsh(A)
    assert abs(eigenvalues[0]) < 1e-12 * eigenvalues[-1] < 1e-3 * eigenvalues[1]
    assert np.abs(A @ cell.dof_matrix[:, 0]).max() < 1e-12 * eigenvalues[-1]


def test_fan_centre_is_the_centroid_or_the_largest_ball_of_the_kernel():
    thin = local([(0, 0), (1, 0), (1, 1e-3), (0, 2e-3)], 1)
    assert thin.centre == pytest.approx(thin.centroid, abs=1e-15)
    assert local(U_SHAPE, 1).centre is None

    dart = np.array([(0, 0), (1, 0.1), (0.2, 0.25), (0.05, 0.9)])
    tangents = np.roll(dart, -1, axis=0) - dart
    normals = tangents[:, ::-1] * (1, -1) / np.hypot(*tangents.T)[:, None]
    ball = linprog([0, 0, -1], np.column_stack([normals, np.ones(4)]), (normals * dart).sum(1))
    assert local(dart, 1).centre == pytest.approx(ball.x[:2], abs=1e-9)


def test_a_degree_that_round_off_spoils_is_warned_of():
    sliver = np.array(U_SHAPE)
    sliver[3:7] = [(0.999, 1), (0.999, 0.001), (0.001, 0.001), (0.001, 1)]
    V = vemx.functionspace(one_cell(sliver, MPI.COMM_SELF), ("VEM", 12), enhancement="paper")
    with pytest.warns(vemx.VemxWarning, match="round-off"):
        vemx.assemble(ufl.TestFunction(V) * ufl.dx)
