import dolfinx
import numpy as np
import pytest
import ufl
from adaptivity.cases import LEFT, PLACE, RIGHT, poisson
from mpi4py import MPI
from ufl import div, dot, dS, ds, dx, grad, inner, sym

import vemx

from support import arguments, clamped, general_operator, polynomial, sines, u_mesh

pytestmark = pytest.mark.parallel


def estimated(problem, norm="energy"):
    problem.solve()
    return vemx.estimate(problem, norm=norm)


@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize("make", [u_mesh, lambda comm: vemx.create_voronoi(comm, 12)])
def test_it_vanishes_on_polynomials_with_robin_data(comm, k, make):
    mesh = make(comm)
    V, u, v = arguments(mesh, k)
    exact, n = polynomial(mesh, k), ufl.FacetNormal(mesh)
    A, b = ufl.as_matrix([[2, 0.5], [-0.3, 1]]), ufl.as_vector([1, -2])
    a = (inner(A * grad(u), grad(v)) + dot(b, grad(u)) * v + 3 * u * v) * dx + 2 * u * v * ds
    f = -div(A * grad(exact)) + dot(b, grad(exact)) + 3 * exact
    L = f * v * dx + (dot(A * grad(exact), n) + 2 * exact) * v * ds
    left = vemx.boundary_dofs(V, lambda x: x[0] < 1e-9)
    problem = vemx.LinearProblem(a, L, bcs=[vemx.dirichletbc(exact, left, V)])
    assert estimated(problem).max() < 1e-9


def test_it_vanishes_on_a_polynomial_displacement(comm):
    mesh = vemx.create_unit_square(comm, 3, 3, "nonconvex")
    V, u, v = arguments(mesh, 2, shape=[(2,)])
    exact = ufl.as_vector([polynomial(mesh, 2), polynomial(mesh, 1)])
    traction = dot(sym(grad(exact)), ufl.FacetNormal(mesh))
    L = inner(traction, v) * ds - inner(div(sym(grad(exact))), v) * dx
    bcs = [
        vemx.dirichletbc(exact[i], vemx.boundary_dofs(V.sub(i), side), V.sub(i))
        for i, side in enumerate(["left", "bottom"])
    ]
    problem = vemx.LinearProblem(inner(sym(grad(u)), grad(v)) * dx, L, bcs=bcs)
    assert estimated(problem).max() < 1e-10


@pytest.mark.parametrize("kind", ["line", "facets", "flux", "materials", "Dirichlet"])
def test_a_kink_along_the_edges_is_exact_whatever_causes_it(comm, kind):
    mesh = vemx.create_unit_square(comm, 4, 3)
    mesh.facet_tags = vemx.mark_facets(mesh, {7: lambda x: np.isclose(x[0], 0.5)})
    mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    V, u, v = arguments(mesh, 2)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.min_value(2 * x[0], 0.5 + x[0])
    a, bcs = inner(grad(u), grad(v)) * dx, clamped(V, exact)
    L = {
        "line": vemx.LineIntegrals([[(0.5, 0), (0.5, 0.4), (0.5, 1)]]).as_source(),
        "facets": ufl.avg(v) * dS(7),
        "flux": vemx.Companion(V)(v).dx(0) * dx(1),
    }.get(kind, 0)
    if kind == "materials":
        a += inner(grad(u), grad(v)) * dx(2)
    if kind == "Dirichlet":
        bcs.append(vemx.dirichletbc(1.0, vemx.boundary_dofs(V, 7), V))
    problem = vemx.LinearProblem(a, L, bcs=bcs)
    assert estimated(problem).max() < 1e-11
    assert vemx.errornorm(problem.u, exact) < 1e-12


def test_each_load_gives_its_own_term(comm):
    """One square has no free dof at k = 1, so the residual is the load. Its diameter is root 2."""
    mesh, h = vemx.create_unit_square(comm, 1, 1), np.sqrt(2)
    x = ufl.SpatialCoordinate(mesh)

    def term(load, norm="energy"):
        return estimated(poisson(mesh, 1, load), norm)[0]

    def J(v):
        return vemx.Companion(v.ufl_function_space())(v)

    assert term(lambda v: 3 * v * dx) == pytest.approx(3 * h)
    assert term(lambda v: 3 * v * dx, "L2") == pytest.approx(3 * h**2)
    assert term(lambda v: vemx.Functionals([v * dx]).as_source(3)) == pytest.approx(3 * h)
    assert term(lambda v: vemx.Points([PLACE]).as_source(-3), "L2") == pytest.approx(
        3 * h / (2 * np.pi)
    )
    line = vemx.LineIntegrals([[LEFT, RIGHT]]).as_source(3)
    assert term(lambda v: line) == pytest.approx(3 * np.sqrt(h * np.linalg.norm(RIGHT - LEFT)))
    step = ufl.conditional(x[0] > x[1], 3.0, 0.0)
    assert term(lambda v: step * J(v).dx(0) * dx) == pytest.approx(1.5, rel=0.02)
    half = vemx.Averages([[(0, 0), (1, 0), (1, 1)]]).as_source(3)
    assert term(lambda v: half) == pytest.approx(3 * np.sqrt(h**2 + (1 + np.log(2)) / 2))


def test_boundary_values_between_the_vertices_are_seen(comm):
    mesh = vemx.create_unit_square(comm, 1, 1)
    x = ufl.SpatialCoordinate(mesh)
    indicators = estimated(poisson(mesh, 1, lambda v: 0, x[0] * (1 - x[0])))
    assert indicators**2 == pytest.approx([2 / 30 / np.sqrt(2)])


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("norm", ["L2", "H1"])
@pytest.mark.long
def test_it_follows_the_error_of_the_general_operator(comm, k, norm):
    ratios = []
    for n in (4, 8, 16):
        mesh = vemx.create_unit_square(comm, n, n, "distorted")
        V, _, v = arguments(mesh, k)
        a, operator = general_operator(V)
        problem = vemx.LinearProblem(a, operator(sines(mesh)) * v * dx, bcs=clamped(V))
        total = np.linalg.norm(estimated(problem, norm))
        ratios.append(total / vemx.errornorm(problem.u, sines(mesh), norm=norm))
    assert 1 < min(ratios) <= max(ratios) < 1.3 * min(ratios)


def test_a_nonlinear_problem_gets_the_estimate_of_its_linear_twin(comm):
    mesh = vemx.create_voronoi(comm, 20)
    V, _, v = arguments(mesh, 2)
    uh, load = vemx.Function(V), vemx.Points([PLACE]).as_source() + v * dx
    problem = vemx.NonlinearProblem(inner(grad(uh), grad(v)) * dx - load, uh, bcs=clamped(V))
    linear = estimated(poisson(mesh, 2, lambda v: load), "L2")
    assert estimated(problem, "L2") == pytest.approx(linear, rel=1e-8)


def test_it_is_the_same_on_any_ranks_and_in_any_units(comm):
    def indicators(comm, size, kappa):
        cells, points, offsets = vemx.create_unit_square(comm, 4, 4, "hexagon").arrays()
        mesh = vemx.create_mesh(comm, cells, size * points, offsets=offsets)
        V, u, v = arguments(mesh, 2)
        marks = vemx.Points([points[20] * size, np.array(PLACE) * size])
        marks += vemx.Averages([size * np.array([(0.1, 0.1), (0.8, 0.2), (0.3, 0.6)])])
        marks += vemx.LineIntegrals([[LEFT * size, RIGHT * size]])
        L = marks.as_source([1, -2, 3, 4 / size]) + v / size**2 * dx + v / size * ds
        a = inner(grad(u), grad(v)) * dx + u * v / size**2 * dx
        bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, lambda x: x[0] == 0), V)
        kappa = dolfinx.fem.Constant(mesh, kappa)
        return estimated(vemx.LinearProblem(kappa * a, kappa * L, bcs=[bc]), "L2") / size

    expected = indicators(MPI.COMM_SELF, 1.0, 1.0)
    assert indicators(comm, 1.0, 1.0) == pytest.approx(expected, rel=1e-9)
    assert indicators(comm, 2.0**-20, -1e-12) == pytest.approx(expected, rel=1e-9)


def test_what_it_cannot_estimate_is_refused(comm):
    mesh = vemx.create_unit_square(comm, 2, 2)
    point = poisson(mesh, 1, lambda v: vemx.Points([PLACE]).as_source())
    with pytest.raises(ValueError, match="Call its solve"):
        vemx.estimate(point)
    with pytest.raises(ValueError, match='not square-integrable. Use norm="L2"'):
        estimated(point)
    for norm in ("H2", "max"):
        with pytest.raises(ValueError, match="norm must be"):
            estimated(point, norm)
    with pytest.raises(ValueError, match="must be a vemx.LinearProblem .* not a Function"):
        vemx.estimate(point.u)
    _, u, v = arguments(mesh, 1)
    with pytest.raises(ValueError, match="needs diffusion.* cell"):
        estimated(vemx.LinearProblem(u * v * dx, v * dx))
    with pytest.raises(ValueError, match="derivatives of both functions on facets"):
        vemx.estimate(vemx.LinearProblem(u * v * dx + inner(grad(u), grad(v)) * ds, v * dx))
    _, u, v = arguments(mesh, 5, sobolev=3)
    with pytest.raises(ValueError, match="this space is sobolev=3"):
        vemx.estimate(vemx.LinearProblem(u * v * dx, v * dx))


def bump(mesh):
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.exp(-5 * ((x - 0.9) ** 2 + (y - 0.5) ** 2))


def solved_estimate(a, L, bcs):
    problem = vemx.LinearProblem(a, L, bcs=bcs)
    problem.solve()
    return np.linalg.norm(vemx.estimate(problem))


def test_a_penalty_is_estimated_as_the_dirichlet_condition_that_it_imposes(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 6, 6), 2)
    exact = bump(V.mesh)
    a, L = inner(grad(u), grad(v)) * dx, -ufl.div(grad(exact)) * v * dx
    penalised = solved_estimate(a + 1e10 * u * v * ufl.ds, L + 1e10 * exact * v * ufl.ds, [])
    assert penalised == pytest.approx(solved_estimate(a, L, clamped(V, exact)), rel=0.1)


def test_scaling_one_equation_of_a_system_leaves_the_estimate(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 3, 2, "hexagon"), 1, shape=[(2,)])
    estimates = []
    for scale in (np.ones(2), np.array([1, 1e-6])):
        w = ufl.elem_mult(ufl.as_vector(scale), v)
        L = bump(V.mesh) * (w[0] + w[1]) * (dx + ufl.ds)
        L += vemx.Points([(0.3, 0.4)]).as_source(scale)
        L += vemx.LineIntegrals([[(0.1, 0.2), (0.8, 0.7)]]).as_source(scale)
        estimates.append(solved_estimate((inner(grad(u), grad(w)) + inner(u, w)) * dx, L, []))
    assert estimates[1] == pytest.approx(estimates[0], rel=1e-9)
