"""Flows that need care: thin cells, anisotropy, large forces, and spaces that do not pair."""

import dolfinx
import pytest
import ufl
from fluxes.flows import curl, darcy, mixed, stokes
from ufl import div, dx, grad, inner, sin

import vemx

from support import clamped, square_mesh, u_mesh


def film(comm, thickness):
    points = [(x / 4, thickness * y / 4) for y in range(5) for x in range(5)]
    return vemx.create_mesh(
        comm, [[c, c + 1, c + 6, c + 5] for c in range(20) if c % 5 < 4], points
    )


@pytest.mark.parametrize("k", [2, 3])
def test_a_thin_film_is_as_accurate_as_a_square(comm, k):
    errors = []
    for thickness in (1.0, 1e-3):
        mesh = film(comm, thickness)
        x, y = ufl.SpatialCoordinate(mesh)
        t = y / thickness
        velocity = curl(sin(2 * x + t) * (t * (1 - t)) ** 2)
        uh, _ = stokes(mesh, k, velocity, (x - 0.5) / thickness**3)
        errors.append(vemx.errornorm(uh, velocity, relative=True))
    assert errors[1] < 1.5 * errors[0] < 0.05


@pytest.mark.parametrize(
    ("kind", "k", "ratio", "advice"),
    [
        ("voronoi", 0, 1e4, "degree 1"),
        ("voronoi", 1, 1e6, "degree 2"),
        ("triangle", 0, 1e3, "degree 1"),
    ],
)
def test_a_strongly_anisotropic_conductivity_warns(comm, kind, k, ratio, advice):
    mesh = square_mesh(comm, kind, 3)
    head = ufl.SpatialCoordinate(mesh)[0] ** 2
    with pytest.warns(vemx.VemxWarning, match=f"conductivity is strongly anisotropic.*{advice}"):
        darcy(mesh, k, head, ufl.as_matrix([[1, 0], [0, 1 / ratio]]))


def test_quadrilaterals_along_the_layers_bear_any_anisotropy(comm):
    mesh = film(comm, 1.0)
    head = sin(ufl.SpatialCoordinate(mesh)[0])
    uh, _, flux = darcy(mesh, 0, head, ufl.as_matrix([[1, 0], [0, 1e-6]]))
    assert vemx.errornorm(uh, flux, relative=True) < 0.1


def test_a_flux_with_too_poor_a_head_warns(comm):
    mesh = u_mesh(comm)
    W = ufl.MixedFunctionSpace(*(vemx.functionspace(mesh, e) for e in (("VEM-div", 1), ("DG", 0))))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    with pytest.warns(vemx.VemxWarning, match="Give both the same degree"):
        vemx.LinearProblem((inner(u, v) - p * div(v) + div(u) * q) * dx, q * dx).solve()


@pytest.mark.parallel
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_force_that_leaks_into_the_velocity_warns(comm, nonlinear):
    mesh = u_mesh(comm) if nonlinear else square_mesh(comm, "voronoi", 4)
    (V, Q), (u, p), (v, q) = mixed(mesh, "VEM-Stokes", 2)
    x, y = ufl.SpatialCoordinate(mesh)
    if nonlinear:
        u, p = vemx.Function(V), vemx.Function(Q)
    size = dolfinx.fem.Constant(mesh, 0.0)
    a = (inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
    L = inner(ufl.as_vector([y, 0]) + size * grad(sin(3 * x + 2 * y)), v) * dx
    kind, forms = (
        (vemx.NonlinearProblem, (a - L, [u, p])) if nonlinear else (vemx.LinearProblem, (a, L))
    )
    problem = kind(*forms, bcs=clamped(V), zero_mean=Q)
    true = problem.solve()[0].copy()
    size.value = 1e5
    with pytest.warns(vemx.VemxWarning, match=r"Write inner\(f, J\(v\)\)"):
        spoiled = problem.solve()[0]
    assert vemx.errornorm(spoiled, true, relative=True) > 1
