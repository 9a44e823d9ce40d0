"""The stabilisation and the projection as parts of UFL forms."""

from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
import ufl
from ufl import avg, div, dot, dS, ds, dx, grad, inner

import vemx

from support import (
    arguments,
    assert_close,
    clamped,
    dense,
    elasticity,
    interpolated,
    polynomial,
    randomised,
    sines,
    square_mesh,
    stiffness,
    u_mesh,
)

pytestmark = pytest.mark.parallel


@pytest.fixture
def mesh(comm):
    return vemx.create_voronoi(comm, 9)


def assembled(form, **choices):
    return dense(vemx.assemble(vemx.form(form, **choices)))


@pytest.mark.parametrize("k", [1, 3])
def test_the_term_is_the_mean_factor_times_the_cells_matrix(comm, k):
    V, u, v = arguments(u_mesh(comm), k)
    x, expected = ufl.SpatialCoordinate(V.mesh), np.zeros((V.dim, V.dim))
    for cell in map(V.local, range(2)):
        expected[np.ix_(cell.dofs, cell.dofs)] += cell.centroid[1] * cell.stabilization
    term = vemx.stabilization(u, v, x[1])
    assert_close(assembled(term), expected)
    a = 7 * stiffness(u, v) + u * v * dx
    assert_close(assembled(a + term), assembled(a, stabilization=None) + expected)
    assert_close(assembled(a + term), assembled(a, stabilization=x[1]))
    assert_close(assembled(a + vemx.stabilization(u, v, 0)), assembled(a, stabilization=None))
    uh = randomised(V)
    energy = vemx.assemble(vemx.stabilization(uh, uh, x[1]))
    assert energy == pytest.approx(dense(uh) @ expected @ dense(uh))


@pytest.mark.parametrize("shape", [(), ((2,),)])
def test_ufls_operations_pass_through_the_term(mesh, shape):
    V, u, v = arguments(mesh, 3, shape=shape)
    uh, old, rho = randomised(V), randomised(V, 1), randomised(arguments(mesh, 3)[0], 2)
    a = inner(grad(u)[..., 0], v) * dx + stiffness(u, v) + vemx.stabilization(u, v, 2 + rho**2)
    A = assembled(a)
    assert_close(assembled(ufl.adjoint(a)), A.T)
    assert_close(assembled(ufl.action(a, uh)), A @ dense(uh))
    assert_close(assembled(ufl.derivative(ufl.action(a, uh), uh)), A)
    F = inner(u - old, v) * dx + vemx.stabilization(2 * u - old, v, 0.5)
    M, S = assembled(inner(u, v) * dx, stabilization=None), assembled(vemx.stabilization(u, v))
    assert_close(assembled(ufl.lhs(F)), M + S)
    assert_close(assembled(ufl.rhs(F)), (M + S / 2) @ dense(old))


def test_the_term_replaces_the_automatic_one_for_its_own_fields_only(mesh):
    _, u, v = arguments(mesh, 2, shape=[(2,)])
    _, p, q = arguments(mesh, 2)
    A = assembled(3 * stiffness(u, v) + vemx.stabilization(u[1], v[1], 5.0))
    assert_close(A[::2, ::2], assembled(3 * stiffness(p, q)))
    assert_close(A[1::2, 1::2], assembled(3 * stiffness(p, q), stabilization=5.0))


@pytest.mark.parametrize("choice", ["term", "trace", "diagonal", "dofi", 1e-7, None])
def test_a_problem_stabilises_both_sides_of_a_time_step_alike(comm, choice):
    """With one side stabilised more than the other, tiny steps would change a rough state."""
    V, u, v = arguments(
        square_mesh(comm, "triangle" if choice is None else "voronoi", 3),
        1 if choice is None else 3,
    )
    old, dt = randomised(V), 1e-14
    a, L = u * v * dx + dt * stiffness(u, v), old * v * dx
    if choice == "term":
        a += vemx.stabilization(u, v, dt)
    else:
        a = vemx.form(a, stabilization=choice)
    uh = vemx.LinearProblem(a, L).solve()
    if choice in ("trace", "diagonal", None):
        assert_close(dense(uh), dense(old), 1e-6)
    assert vemx.errornorm(uh, 0) <= (1 + 1e-6) * vemx.errornorm(old, 0)


def test_a_term_in_the_load_alone_is_warned_of(mesh):
    V, u, v = arguments(mesh, 1)
    with pytest.warns(vemx.VemxWarning, match="switches off.*Add such a term to a"):
        A, _ = vemx.assemble_system(u * v * dx, vemx.stabilization(randomised(V), v))
    assert_close(dense(A), assembled(u * v * dx, stabilization=None))


def test_a_nonlinear_load_is_plain_data_however_it_is_spelt(mesh):
    V, u, v = arguments(mesh, 2)
    f, g = randomised(V), randomised(V, 1)
    spellings = [
        f * f,
        f**2,
        f * g,
        f**2 * g**2,
        f * (1 + f),
        (1 + f) ** 2,
        f * ufl.exp(f),
        f / (9 + g),
    ]
    for load in (value * v * dx for value in spellings):
        plain = assembled(load, stabilization=None)
        assert_close(assembled(load), plain)
        assert_close(dense(vemx.assemble_system(stiffness(u, v), load)[1]), plain)
    mass = assembled(u * v * dx)
    assert_close(assembled(f * v * dx + g**2 * v * dx), mass @ dense(f) + assembled(g**2 * v * dx))


@pytest.mark.parametrize("case", ["factor", "power", "density", "quotient", "two steps"])
def test_a_problem_stabilises_the_load_that_its_matrix_holds(mesh, case):
    V, u, v = arguments(mesh, 2)
    old, rho = randomised(V), randomised(V, 1)
    capacity, content, state = {
        "factor": (ufl.exp(old), ufl.exp(old) * old, old),
        "power": (1 + old**2, old + old**3, old),
        "density": (2 + rho, (2 + rho) * old, old),
        "quotient": (1 / (2 * (9 + old)), old / (9 + old) / 2, old),
        "two steps": (old * old, old**2 * rho, rho),
    }[case]
    A, b = vemx.assemble_system(capacity * u * v * dx(degree=8), content * v * dx(degree=8))
    assert_close(dense(b), dense(A) @ dense(state))


def test_a_time_step_with_streamline_diffusion_is_balanced(mesh):
    V, u, v = arguments(mesh, 2)
    old, b, dt = randomised(V), ufl.as_vector([1.0, 0.5]), 1e-12
    test = v + 0.1 * dot(b, grad(v))
    F = ((u - old) / dt + dot(b, grad(u))) * test * dx + 1e-3 * stiffness(u, v)
    A, load = vemx.assemble_system(*ufl.system(F))
    assert_close(dense(load), dense(A) @ dense(old), 1e-9)


@pytest.mark.parametrize(("k", "sobolev"), [(1, 1), (3, 1), (4, 2), (2, 0)])
@pytest.mark.filterwarnings("ignore:The second derivatives of vemx.project")
def test_a_projection_keeps_the_moments_up_to_its_degree(mesh, k, sobolev):
    V, u, v = arguments(mesh, k, sobolev=sobolev)
    uh, n = randomised(V), ufl.FacetNormal(mesh)
    assert vemx.assemble((vemx.project(uh) - uh) ** 2 * dx) < 1e-24
    assert vemx.assemble((vemx.project(uh.dx(0)) - uh.dx(0)) ** 2 * dx) < 1e-20
    means = vemx.cell_function(mesh, vemx.cell_values(uh, mesh))
    assert vemx.assemble((vemx.project(uh, 0) - means) ** 2 * dx) < 1e-24
    for degree in range(k + 2):
        q = ufl.as_vector([polynomial(mesh, degree), ufl.SpatialCoordinate(mesh)[0] ** degree])
        by_parts = -uh * div(q) * dx(domain=mesh) + uh * dot(q, n) * ds + ufl.jump(uh * q, n) * dS
        expected = pytest.approx(vemx.assemble(by_parts), rel=1e-9, abs=1e-10)
        assert vemx.assemble(dot(vemx.project(grad(uh), degree), q) * dx) == expected
        load = assembled(dot(vemx.project(grad(v), degree), q) * dx)
        assert load @ dense(uh) == expected
    high = vemx.project(grad(u), k + 1)
    a = div(high) * div(grad(vemx.project(v))) * dx + avg(high[0]) * avg(vemx.project(v, 1)) * dS
    action = assembled(ufl.action(a + high[1] * v * dx, uh))
    assert_close(action, assembled(a + high[1] * v * dx) @ dense(uh))


@pytest.mark.parametrize("projected", ["value", "gradient"])
def test_a_projection_has_all_derivatives(mesh, projected):
    V, _, v = arguments(mesh, 4)
    p = polynomial(mesh, 4)
    uh, J = interpolated(V, p), vemx.Companion(V)
    found = div(grad(vemx.project(uh)) if projected == "value" else vemx.project(grad(uh), 5))
    assert vemx.assemble((found - div(grad(p))) ** 2 * dx) < 1e-16
    assert_close(assembled(found * J(v) * dx), assembled(div(grad(p)) * v * dx), 1e-9)
    assert vemx.assemble(vemx.project(uh, 1).dx(0, 0) ** 2 * dx(domain=mesh)) == 0


def test_a_higher_projection_of_the_gradient_needs_no_stabilisation(comm):
    V, u, v = arguments(square_mesh(comm, "distorted", 8), 1)
    a = inner(vemx.project(grad(u), 1), vemx.project(grad(v), 1)) * dx
    L = 2 * np.pi**2 * sines(V.mesh) * v * dx
    problem = vemx.LinearProblem(vemx.form(a, stabilization=None), L, bcs=clamped(V))
    assert vemx.errornorm(problem.solve(), sines(V.mesh), relative=True) < 0.06
    assert 0 < np.linalg.norm(vemx.estimate(problem)) < 1


def test_a_projected_divergence_is_elastic_too(mesh):
    _, u, v = arguments(mesh, 1, shape=[(2,)])
    a = elasticity(u, v, 1.0, 0) + 1e4 * vemx.project(div(u), 0) * vemx.project(div(v), 0) * dx
    assert_close(assembled(a), assembled(elasticity(u, v, 1.0, 1e4)))


MISUSE = {
    "two-spaces": (lambda s: vemx.stabilization(s.w, s.v), "one space"),
    "number": (lambda s: vemx.stabilization(1.0, s.v), "u must be"),
    "dolfinx-function": (lambda s: vemx.stabilization(s.native, s.v), "u must be"),
    "vector-factor": (lambda s: vemx.stabilization(s.u, s.v, s.x), "scalar"),
    "gradient": (lambda s: vemx.stabilization(grad(s.u), s.v), "shape"),
    "derivative": (lambda s: vemx.stabilization(s.u.dx(0), s.v), "not derivatives"),
    "square": (lambda s: vemx.stabilization(s.uh**2, s.v), "constant factors"),
    "on-boundary": (
        lambda s: vemx.assemble(vemx.stabilization(s.u, s.v).integrals()[0].integrand() * ds),
        "dx",
    ),
    "project-high-degree": (lambda s: vemx.project(s.u, 3), "up to degree 2"),
    "project-gradient-high-degree": (lambda s: vemx.project(grad(s.u), 4), "up to degree 3"),
    "project-negative-degree": (lambda s: vemx.project(s.u, -1), "whole number"),
    "project-varying-factor": (lambda s: vemx.project(s.x[0] * s.u), "constant factors"),
    "project-square": (lambda s: vemx.project(s.uh * s.uh), "constant factors"),
    "project-coordinate": (lambda s: vemx.project(s.x[0]), "cannot be projected"),
    "project-twice": (lambda s: vemx.project(grad(vemx.project(s.u))), "cannot be projected"),
    "project-unrestricted": (lambda s: vemx.assemble(vemx.project(s.v) * dS), "Restrict"),
    "upwind-string": (lambda s: vemx.form(s.u * s.v * dx, upwind="yes"), "True or False"),
}


@pytest.mark.parametrize("name", MISUSE)
def test_misuse_is_named(mesh, name):
    V, u, v = arguments(mesh, 2)
    uh, x, w = vemx.Function(V), ufl.SpatialCoordinate(mesh), arguments(mesh, 1)[1]
    native = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.triangulation, ("Lagrange", 1)))
    call, message = MISUSE[name]
    with pytest.raises(ValueError, match=message):
        call(SimpleNamespace(u=u, v=v, w=w, uh=uh, x=x, native=native))


def test_beside_a_fixed_factor_a_steady_load_keeps_its_stabilisation(mesh):
    V, u, v = arguments(mesh, 1)
    f, a = randomised(V), stiffness(u, v) + 1e-6 * u * v * dx
    uh = vemx.LinearProblem(
        vemx.form(a, stabilization=1.0), ufl.action(a, f), bcs=clamped(V, f)
    ).solve()
    assert_close(dense(uh), dense(f), 1e-7)


def test_the_interior_penalty_biharmonic_form_warns_until_it_is_stabilised(comm):
    mesh = vemx.create_voronoi(comm, 150)
    (V, u, v), (x, y) = arguments(mesh, 2), ufl.SpatialCoordinate(mesh)
    n, h = ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
    (lap_u, kink_u), (lap_v, kink_v) = (
        (div(grad(vemx.project(w))), ufl.jump(grad(w), n)) for w in (u, v)
    )
    a = lap_u * lap_v * dx
    a += (8 / avg(h) * kink_u * kink_v - avg(lap_u) * kink_v - kink_u * avg(lap_v)) * dS
    for form in (a, a + stiffness(u, v)):
        with pytest.warns(vemx.VemxWarning, match="get no automatic stabilisation"):
            vemx.assemble(form)
    vemx.assemble(h**2 * lap_u * lap_v * dx + stiffness(u, v))  # A least-squares term is harmless.

    L = 4 * np.pi**4 * ufl.sin(np.pi * x) * ufl.sin(np.pi * y) * v * dx
    uh = vemx.LinearProblem(a + vemx.stabilization(u, v, 1 / h**2), L, bcs=clamped(V)).solve()
    assert vemx.Points([(0.5, 0.5)])(uh) == pytest.approx([1], abs=0.03)
