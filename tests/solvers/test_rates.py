"""The convergence rates of the paper's theorems."""

from functools import cache

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import dx, grad, inner

import vemx

from support import arguments, clamped, general_operator, green, rate, sines


@cache
def mesh_of(kind, n):
    if kind == "voronoi":
        return vemx.create_voronoi(MPI.COMM_WORLD, n * n)
    return vemx.create_unit_square(MPI.COMM_WORLD, n, n, kind)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", ["voronoi", "nonconvex"])
@pytest.mark.parametrize("Q", ["Pi", "J"])
def test_optimal_rates_for_the_general_operator(kind, k, Q):
    sizes, errors = np.array([7, 14, 21]), []
    for n in sizes:
        V, _, v = arguments(mesh_of(kind, n), k)
        (a, operator), exact = general_operator(V), sines(V.mesh)
        L = operator(exact) * (v if Q == "Pi" else vemx.Companion(V)(v)) * dx(degree=18)
        uh = vemx.LinearProblem(a, L, bcs=clamped(V)).solve()
        errors.append([vemx.errornorm(uh, exact, norm=norm) for norm in ("H1-semi", "L2")])
    assert rate(1 / sizes, errors) == pytest.approx([k, k + 1], abs=0.2)


def test_a_point_load_converges_at_rate_one():
    sizes, errors, c = np.array([5, 10, 20, 40]), [], (0.4, 0.4)
    for n in sizes:
        V, u, v = arguments(mesh_of("nonconvex", n), 1)
        problem = vemx.LinearProblem(
            inner(grad(u), grad(v)) * dx, vemx.Points([c]).as_source(), bcs=clamped(V)
        )
        errors.append(vemx.errornorm(problem.solve(), green(V.mesh, c)))
    assert rate(1 / sizes, errors) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("k", [1, 2])
def test_a_load_outside_l2_converges_as_its_regularity_allows(k):
    """F = grad u jumps across x = 1/3, so u is in H^(3/2 - epsilon) only."""
    sizes, errors = np.array([8, 16, 32, 64]), []
    for n in sizes:
        V, u, v = arguments(mesh_of("quadrilateral", n), k)
        x, y = ufl.SpatialCoordinate(V.mesh)
        exact = ufl.conditional(x < 1 / 3, 2 * x, 1 - x) * y * (1 - y)
        L = inner(grad(exact), grad(vemx.Companion(V)(v))) * dx(degree=20)
        uh = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, L, bcs=clamped(V)).solve()
        errors.append(vemx.errornorm(uh, exact, norm="H1-semi"))
    assert rate(1 / sizes, errors) == pytest.approx(0.5, abs=0.1)
