"""Spaces, interpolation and projections."""

import dolfinx
import numpy as np
import pytest
import ufl
from ufl import dx, grad, inner

import vemx

from support import arguments, interpolated, polynomial, randomised, sines, u_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.distribution]


@pytest.mark.parametrize("k", [1, 2, 5])
def test_dimension(comm, k):
    mesh = vemx.create_unit_square(comm, 3, 2)
    assert vemx.functionspace(mesh, ("VEM", k)).dim == 12 + 17 * (k - 1) + 3 * k * (k - 1)
    assert vemx.functionspace(mesh, ("VEM", k, (2,)), sobolev=0).dim == 6 * (k + 1) * (k + 2)


@pytest.mark.parametrize(
    ("element", "sobolev", "message"),
    [
        (("Lagrange", 1), 1, "dolfinx.fem.functionspace"),
        (("VEM", 0), 1, "at least 1"),
        (("VEM", 1.5), 1, "whole number"),
        (("VEM", 13), 1, "limit of 12"),
        (("VEM", 1, 2), 1, "tuple"),
        (("VEM", 1), -1, "sobolev"),
    ],
)
def test_bad_elements_are_refused(comm, element, sobolev, message):
    with pytest.raises(ValueError, match=message):
        vemx.functionspace(u_mesh(comm), element, sobolev=sobolev)


@pytest.mark.parametrize(("k", "sobolev"), [(1, 1), (2, 1), (4, 1), (0, 0), (3, 0)])
def test_interpolation_keeps_polynomials(comm, k, sobolev):
    mesh = vemx.create_voronoi(comm, 12)
    V, exact = vemx.functionspace(mesh, ("VEM", k), sobolev=sobolev), polynomial(mesh, k)
    uh = interpolated(V, exact)
    assert vemx.errornorm(uh, exact, norm="H2") < 1e-10
    assert vemx.assemble((uh.projection() - exact) ** 2 * dx) < 1e-24
    if k:
        assert vemx.assemble(inner(*[uh.gradient() - grad(exact)] * 2) * dx) < 1e-22
    higher = interpolated(vemx.functionspace(mesh, ("VEM", k + 1)), uh)
    assert vemx.errornorm(higher, exact) < 1e-12
    assert vemx.errornorm(interpolated(V, uh.projection()), exact) < 1e-12


def test_callable_and_expression_give_the_same_dofs(comm):
    V, _, _ = arguments(vemx.create_unit_square(comm, 3, 3, "nonconvex"), 3)
    a = interpolated(V, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    assert a.x.array == pytest.approx(interpolated(V, sines(V.mesh)).x.array, abs=1e-13)
    with pytest.raises(ValueError, match="must return real numbers"):
        a.interpolate(lambda x: x[:2])
    with pytest.raises(ValueError, match=r"not finite .* at \(0, "):
        a.interpolate(lambda x: 1 / x[0])


def test_first_moment_is_the_mean(comm):
    V, _, _ = arguments(u_mesh(comm), 3)
    uh, cell = interpolated(V, ufl.SpatialCoordinate(V.mesh)[1]), V.local(1)
    dofs = np.concatenate(comm.allgather(uh.x.array[: V.num_owned]))
    assert dofs[cell.dofs[-3]] == pytest.approx(0.6)


def test_projections_stand_for_the_function_in_forms(comm):
    V, _, _ = arguments(vemx.create_voronoi(comm, 9), 3)
    uh = randomised(V)
    assert isinstance(uh.projection(), dolfinx.fem.Function)
    difference = grad(uh) - uh.gradient()
    assert vemx.assemble(((uh - uh.projection()) ** 2 + inner(difference, difference)) * dx) < 1e-20
    before = vemx.assemble(uh**2 * dx)
    uh.x.array[: V.num_owned] *= 2
    assert vemx.assemble(uh**2 * dx) == pytest.approx(4 * before)


ORDERS = {"L2": [0], "H1": [0, 1], "H2": [0, 1, 2], "H1-semi": [1], "H2-semi": [2]}


@pytest.mark.parametrize("norm", ORDERS)
def test_norms_of_a_known_error(comm, norm):
    V, _, _ = arguments(u_mesh(comm), 1)
    zero, exact = vemx.Function(V), sines(V.mesh)
    squares = np.array([1 / 4, np.pi**2 / 2, np.pi**4])
    assert vemx.errornorm(zero, exact, norm=norm) == pytest.approx(
        np.sqrt(squares[ORDERS[norm]].sum())
    )


def test_norms_of_singular_and_undefined_errors(comm):
    V, _, _ = arguments(u_mesh(comm), 1)
    zero = vemx.Function(V)
    x = ufl.SpatialCoordinate(V.mesh)
    assert vemx.errornorm(zero, x[0] ** -0.1) == pytest.approx(np.sqrt(1 / 0.8), rel=1e-4)
    with pytest.warns(vemx.VemxWarning, match="does not settle"):
        vemx.errornorm(zero, ufl.ln((x[0] - 0.4) ** 2 + (x[1] - 0.7) ** 2), norm="H1")
    with pytest.raises(ValueError, match="not finite"):
        vemx.errornorm(zero, ufl.sqrt(x[0] - 0.5))
    with pytest.raises(ValueError, match="no relative error"):
        vemx.errornorm(zero, 0.0, relative=True)
