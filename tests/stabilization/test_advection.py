"""Dominant advection: the default, the upwind penalty, and the warning between them."""

import warnings

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import div, dot, ds, dx, grad, inner

import vemx

from support import (
    arguments,
    assert_close,
    clamped,
    dense,
    interpolated,
    randomised,
    rate,
    sines,
    square_mesh,
    stiffness,
)

pytestmark = pytest.mark.parallel


def plume_error(mesh, peclet, case):
    """A Gaussian plume one cell wide, at degree 2."""
    V, u, v = arguments(mesh, 2)
    (x, y), n, b = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.as_vector([1, 0])
    h = (mesh.area / mesh.num_cells) ** 0.5
    eps = h / peclet
    variance = h**2 + 2 * eps * x
    exact = h / ufl.sqrt(variance) * ufl.exp(-((y - 0.5) ** 2) / (2 * variance))
    advection = n[0] * u * v * ds - u * v.dx(0) * dx
    a = eps * stiffness(u, v) + (advection if case == "conservative" else u.dx(0) * v * dx)
    L = div(b * exact - eps * grad(exact)) * v * dx + eps * dot(grad(exact), n) * v * ds
    where = None if case == "prescribed" else lambda x: x[0] < 1e-9
    bc = vemx.dirichletbc(exact, vemx.boundary_dofs(V, where), V)
    return vemx.errornorm(vemx.LinearProblem(a, L, bcs=[bc]).solve(), exact, relative=True)


@pytest.mark.long
@pytest.mark.parametrize("case", ["free outflow", "prescribed", "conservative"])
def test_a_plume_keeps_its_shape_at_every_peclet_number(comm, case):
    mesh = vemx.create_voronoi(comm, 1250, [(0, 0), (2, 0), (2, 1), (0, 1)])
    assert max(plume_error(mesh, peclet, case) for peclet in (10, 100, 1e3, 1e6)) < 0.04


@pytest.mark.parametrize("case", ["free outflow", "prescribed", "conservative"])
def test_regular_hexagons_have_no_undamped_mode(comm, case):
    assert plume_error(square_mesh(comm, "hexagon", 16), 1e3, case) < 0.04


def layer(mesh, k, eps=1e-6, scale=1.0, **choices):
    """The problem whose solution is x, up to a layer at the outflow."""
    V, u, v = arguments(mesh, k)
    a, ends = eps * stiffness(u, v) + u.dx(0) * v * dx, lambda x: abs(x[0] - 0.5) > 0.4999999
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, ends), V)
    return vemx.LinearProblem(vemx.form(scale * a, **choices), scale * v * dx, bcs=[bc])


def upstream_error(uh):
    points = np.mgrid[0:0.5:21j, 0:1:21j].reshape(2, -1).T
    return np.abs(vemx.Points(points)(uh) - points[:, 0]).max()


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("kind", ["triangle", "voronoi"])
def test_an_outflow_layer_is_warned_of_once_and_upwinding_confines_it(comm, kind, k):
    mesh = square_mesh(comm, kind, 16)
    problem = layer(mesh, k)
    with pytest.warns(vemx.VemxWarning, match="oscillates near.*Peclet.*upwind=True"):
        problem.solve()
    problem.solve()
    assert upstream_error(layer(mesh, k, upwind=True).solve()) < 1e-2


def test_a_resolved_layer_gets_no_warning(comm):
    assert upstream_error(layer(square_mesh(comm, "voronoi", 16), 2, eps=0.03).solve()) < 1e-3


def test_upwinding_scales_needs_no_diffusion_and_is_the_same_on_any_ranks(comm):
    mesh, probes = square_mesh(comm, "voronoi", 12), vemx.Points([(0.3, 0.3), (0.9, 0.6)])
    expected = probes(layer(square_mesh(MPI.COMM_SELF, "voronoi", 12), 2, upwind=True).solve())
    problem = layer(mesh, 2, scale=-1e4, upwind=True)
    assert probes(problem.solve()) == pytest.approx(expected, rel=1e-9)
    assert vemx.estimate(problem).argmax() in np.flatnonzero(mesh.centroids()[:, 0] > 0.8)
    assert upstream_error(layer(mesh, 2, eps=0, upwind=True).solve()) < 1e-2


def test_the_warning_and_the_penalty_reach_a_rank_without_cells(comm):
    mesh = vemx.create_unit_square(comm, 2, 1)
    with pytest.warns(vemx.VemxWarning, match="oscillates"):
        layer(mesh, 2).solve()
    assert np.abs(dense(layer(mesh, 2, upwind=True).solve())).max() < 2


@pytest.mark.long
@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("kind", ["triangle", "voronoi"])
def test_upwinding_keeps_the_rate_of_smooth_solutions(comm, kind, k):
    sizes, errors, b = np.array([8, 16, 32]), [], ufl.as_vector([1, 0.6])
    for n in sizes:
        V, u, v = arguments(square_mesh(comm, kind, n), k)
        a, exact = 1e-8 * stiffness(u, v) + dot(b, grad(u)) * v * dx, sines(V.mesh)
        L = div(b * exact - 1e-8 * grad(exact)) * v * dx
        uh = vemx.LinearProblem(vemx.form(a, upwind=True), L, bcs=clamped(V)).solve()
        errors.append(vemx.errornorm(uh, exact))
    assert rate(1 / sizes, errors) > k + 0.5


def test_the_penalty_is_symmetric_and_advection_alone_is_not_stabilised(comm):
    _, u, v = arguments(square_mesh(comm, "voronoi", 3), 2)
    advection = dot(ufl.SpatialCoordinate(u.ufl_function_space().mesh), grad(u)) * v * dx

    def matrix(form, **choices):
        return dense(vemx.assemble(vemx.form(form, **choices)))

    a = advection + stiffness(u, v)
    penalty = matrix(a, upwind=True) - matrix(a)
    assert_close(penalty, penalty.T)
    assert np.linalg.eigvalsh(penalty).min() > -1e-12 * penalty.max()
    assert_close(matrix(advection), matrix(advection, stabilization=None))
    _, p, q = arguments(u.ufl_function_space().mesh, 1, sobolev=0)
    with pytest.raises(ValueError, match="continuous spaces"):
        matrix(p.dx(0) * q * dx, upwind=True)


@pytest.mark.parametrize("theta", [1.0, 0.5])
def test_a_time_step_needs_no_change_and_keeps_a_steady_state(comm, theta):
    steady = layer(square_mesh(comm, "voronoi", 8), 2, upwind=True)
    old = steady.solve()
    u, v = ufl.TrialFunction(old.function_space), ufl.TestFunction(old.function_space)
    mean = theta * u + (1 - theta) * old
    F = (u - old) / 0.01 * v * dx + 1e-6 * stiffness(mean, v) + (mean.dx(0) - 1) * v * dx
    uh = vemx.LinearProblem(vemx.form(ufl.lhs(F), upwind=True), ufl.rhs(F), bcs=steady.bcs).solve()
    assert_close(dense(uh), dense(old), 1e-10)


def test_burgers_equation_is_warned_of_and_upwinded(comm):
    """u u_x = 1 with u = 1 at both ends is sqrt(1 + 2 x), up to a layer."""
    V, _, v = arguments(square_mesh(comm, "voronoi", 16), 1)
    u, exact = interpolated(V, 1.0), ufl.sqrt(1 + 2 * ufl.SpatialCoordinate(V.mesh)[0])
    F = 2e-3 * stiffness(u, v) + (u * u.dx(0) - 1) * v * dx
    bcs = [vemx.dirichletbc(1.0, vemx.boundary_dofs(V, lambda x: abs(x[0] - 0.5) > 0.4999999), V)]
    vemx.NonlinearProblem(vemx.form(F, upwind=True), u, bcs=bcs).solve()
    upstream = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.5, (u - exact) ** 2, 0)
    assert vemx.assemble(upstream * dx) ** 0.5 < 2e-3
    with pytest.warns(vemx.VemxWarning, match="oscillates"):
        vemx.NonlinearProblem(F, u, bcs=bcs).solve()


def test_nonlinear_diffusion_is_no_advection(comm):
    V, w, v = arguments(square_mesh(comm, "voronoi", 3), 2)
    u = randomised(V)
    residual = vemx.assemble((1 + u**2) * inner(grad(u), grad(v)) * dx)
    matrix = vemx.assemble(
        vemx.form((1 + u**2) * inner(grad(w), grad(v)) * dx, stabilization="trace")
    )
    assert_close(dense(residual), dense(matrix) @ dense(u))


def test_an_inverse_problem_needs_no_change(comm):
    V, u, v = arguments(square_mesh(comm, "voronoi", 12), 2)
    a = vemx.form(1e-6 * stiffness(u, v) + u.dx(0) * v * dx, upwind=True)
    bcs = [vemx.dirichletbc(0.0, vemx.boundary_dofs(V, lambda x: abs(x[0] - 0.5) > 0.4999999), V)]
    points = np.mgrid[0.1:0.5:3j, 0.2:0.8:3j].reshape(2, -1).T
    problem = vemx.InverseSourceProblem(a, vemx.Points(points), arguments(V.mesh, 1)[0], bcs=bcs)
    source = problem.solve(points[:, 0], alpha=1e-6).source
    assert vemx.Points([(0.3, 0.5)])(source) == pytest.approx([1], rel=0.05)


@pytest.mark.parametrize("nonlinear", [False, True], ids=["linear", "nonlinear"])
@pytest.mark.parametrize("theta", [1.0, 0.5, 0.0])
def test_tiny_steps_with_streamline_diffusion_change_nothing(comm, theta, nonlinear):
    V, w, v = arguments(square_mesh(comm, "voronoi", 5), 1)
    old, b = interpolated(V, sines(V.mesh)), ufl.as_vector([1.0, 0.5])
    uh = old.copy()
    u = uh if nonlinear else w
    change = (u - old) / 1e-10 + dot(b, grad(theta * u + (1 - theta) * old))
    F = change * (v + 0.1 * dot(b, grad(v))) * dx + 1e-3 * stiffness(u, v)
    if nonlinear:
        vemx.NonlinearProblem(F, uh, bcs=clamped(V)).solve()
    else:
        with warnings.catch_warnings():  # To the matrix alone, the explicit case is an advection.
            warnings.filterwarnings("error" if theta else "ignore", ".*oscillates")
            vemx.LinearProblem(*ufl.system(F), bcs=clamped(V), u=uh).solve()
    assert_close(dense(uh), dense(old), 1e-8)


@pytest.mark.parametrize("k", [1, 2])
def test_pure_transport_takes_any_reaction_and_warns_of_the_wrong_sign(comm, k):
    V, u, v = arguments(square_mesh(comm, "voronoi", 12), k)
    exact = ufl.exp(0.3 * ufl.SpatialCoordinate(V.mesh)[0])
    bcs = [vemx.dirichletbc(1.0, vemx.boundary_dofs(V, lambda x: x[0] < 1e-9), V)]

    def solve(sign):
        a = vemx.form(sign * (u.dx(0) - 0.3 * u) * v * dx, upwind=True)
        return vemx.LinearProblem(a, 0, bcs=bcs).solve()

    assert vemx.errornorm(solve(1), exact) < 1e-3
    with pytest.warns(vemx.VemxWarning, match="no diffusion.*by -1"):
        solve(-1)
