"""Unusual coefficients are integrated rightly, or refused."""

import time

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import ufl
from ufl import dx

import vemx

from support import arguments

pytestmark = pytest.mark.parallel


@pytest.fixture
def mesh(comm):
    return vemx.create_unit_square(comm, 4, 4)


@pytest.mark.parametrize("power", [30.5, 64, 200, 200.5])
def test_a_high_power(mesh, power):
    x = ufl.SpatialCoordinate(mesh)
    assert vemx.assemble(x[0] ** power * dx) == pytest.approx(1 / (power + 1), rel=1e-6)


def test_a_power_far_beyond_the_quadrature_is_warned_of(mesh):
    with pytest.warns(vemx.VemxWarning, match="degree 5000, but the quadrature stops"):
        vemx.assemble(ufl.SpatialCoordinate(mesh)[0] ** 5000 * dx)


def test_a_bessel_function_keeps_its_order(mesh):
    V, _, v = arguments(mesh, 1)
    x, J = ufl.SpatialCoordinate(mesh), vemx.Companion(V)
    for order, test in ((0.5, v), (0.5, J(v)), (2, J(v))):
        exact = scipy.integrate.quad(lambda t, n=order: scipy.special.jv(n, t), 1, 2)[0]
        load = vemx.assemble(ufl.bessel_J(order, 1 + x[0]) * test * dx)
        assert load.sum() == pytest.approx(exact, rel=1e-7)
    with pytest.raises(ValueError, match=r"whole order.*Write v for J"):
        vemx.assemble(ufl.bessel_J(0.5, 1 + x[0]) * J(v).dx(0) * dx)


def test_a_macro_element_is_refused(mesh):
    element = basix.ufl.element("iso", "triangle", 1)
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.triangulation, element))
    with pytest.raises(ValueError, match="macro element"):
        vemx.assemble(f * dx)


def test_an_imaginary_part_is_refused(mesh):
    c = dolfinx.fem.Constant(mesh.triangulation, np.complex128(2))
    assert vemx.assemble(c * dx) == pytest.approx(2)
    c.value = 2 + 1j
    with pytest.raises(ValueError, match="real numbers"):
        vemx.assemble(c * dx)
    V = vemx.functionspace(mesh, ("VEM", 1))
    with pytest.raises(ValueError, match="real numbers"):
        vemx.assemble(c * vemx.Companion(V)(ufl.TestFunction(V)) * dx)
    space = dolfinx.fem.functionspace(mesh.triangulation, ("P", 1))
    with pytest.raises(ValueError, match="real numbers"):
        vemx.assemble(dolfinx.fem.Function(space, dtype=np.complex128) * dx)


def test_a_shared_part_is_read_once(mesh):
    """Heron's steps for sqrt(1 + x). Written out, the expression would have 2^24 parts."""
    x, f = ufl.SpatialCoordinate(mesh), 1.0
    for _ in range(24):
        f = 0.5 * (f + (1 + x[0]) / f)
    start = time.process_time()
    assert vemx.assemble(f * dx) == pytest.approx((2**1.5 - 1) / 1.5)
    assert time.process_time() - start < 5
