"""Terms at points and along lines, and points with a radius."""

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from ufl import dx, grad, inner

import vemx

COMM = MPI.COMM_WORLD
MULTIGRID = {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-12}


def function(V, expression):
    w = vemx.Function(V)
    w.interpolate(expression)
    return w


def pair(A, w, z):
    """The number a(w, z) from the matrix of a."""
    result = A.createVecLeft()
    A.mult(w.x.petsc_vec, result)
    return result.dot(z.x.petsc_vec)


def square(element=("VEM", 2), n=4):
    mesh = vemx.create_unit_square(COMM, n, n)
    V = vemx.functionspace(mesh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)


def fixed(V, value=0.0, where=None):
    return [vemx.dirichletbc(value, vemx.boundary_dofs(V, where), V)]


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("VEM", 2), ("DG", 2)])
def test_forms_of_each_rank_are_exact_on_polynomials(element):
    V, u, v, x = square(element)
    w, z = function(V, x[0] * x[1]), function(V, x[0] ** 2)
    # The first line is (t, t / 2), and the second runs along edges, through vertices.
    dl = vemx.LineIntegrals([[(0, 0), (1, 0.5)], [(0.5, 0), (0.5, 1)]]).measure
    a = (x[0] * u * v + u.dx(1) * v.dx(0)) * dl
    each = [np.sqrt(1.25) * (1 / 12 + 2 / 3), 1 / 32 + 1 / 2]
    assert pair(vemx.assemble(a), w, z) == pytest.approx(sum(each))
    assert pair(vemx.assemble(ufl.adjoint(a)), z, w) == pytest.approx(sum(each))
    assert vemx.assemble(ufl.action(a, w)).dot(z.x.petsc_vec) == pytest.approx(sum(each))
    assert vemx.assemble(ufl.replace(a, {u: w, v: z})) == pytest.approx(sum(each))
    parts = w * dl(0) + 3 * w * dl(1)
    values = [vemx.assemble(ufl.Form([integral])) for integral in parts.integrals()]
    assert values == pytest.approx([np.sqrt(1.25) / 6, 3 / 4])
    assert vemx.assemble(parts) == pytest.approx(sum(values))
    dipoles = v.dx(0) * vemx.Points([(0.5, 0.5), (0.3, 0.9)]).measure
    assert vemx.assemble(dipoles).dot(z.x.petsc_vec) == pytest.approx(1.6)


def test_values_and_gradients_are_those_of_the_companion():
    V = vemx.functionspace(vemx.create_voronoi(COMM, 12), ("VEM", 1))
    w, v = function(V, lambda x: np.sin(5 * x[0] + 3 * x[1] ** 2)), ufl.TestFunction(V)
    J, lines = vemx.Companion(V), vemx.LineIntegrals([[(0.1, 0.2), (0.9, 0.7)]])
    ends = vemx.Points([(0.1, 0.2), (0.9, 0.7)])
    along = inner(grad(w), ufl.as_vector([0.8, 0.5])) / np.hypot(0.8, 0.5)
    assert vemx.assemble(along * lines.measure) == pytest.approx(np.diff(ends(w))[0])
    assert ends(grad(w)) == pytest.approx(ends(grad(J(w))))
    assert vemx.assemble(w**2 * lines.measure) == pytest.approx(
        vemx.assemble(J(w) ** 2 * lines.measure(degree=20))
    )
    for test in (v, J(v)):
        difference = vemx.assemble(test * lines.measure - lines.as_source())
        assert difference.norm() < 1e-13


@pytest.mark.parallel
def test_lines_spheres_and_cylinders_in_3d():
    mesh = vemx.create_unit_cube(COMM, 2, 2, 2)
    V, x, r = vemx.functionspace(mesh, ("VEM", 2)), ufl.SpatialCoordinate(mesh), 0.2
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), function(V, x[0] ** 2 + x[2])
    ball = vemx.Points([(0.4, 0.5, 0.3)], radius=r)
    assert ball(w) == pytest.approx([0.46 + r**2 / 3])
    assert ball(grad(w))[0] == pytest.approx([0.8, 0, 1])
    axis = [[(0.3, 0.4, 0), (0.3, 0.4, 1)]]
    screen, one = vemx.LineIntegrals(axis, radius=r), function(V, 1.0)
    assert screen(w) == pytest.approx([0.59 + r**2 / 2])
    assert pair(vemx.assemble(u * v * screen.measure), w, one) == pytest.approx(0.59 + r**2 / 2)
    with pytest.warns(UserWarning, match="on a line in 3D.*radius="):
        A = vemx.assemble(u.dx(0) * v * vemx.LineIntegrals(axis).measure)
    assert pair(A, w, one) == pytest.approx(0.6)


@pytest.mark.parallel
def test_points_read_expressions_and_give_nan_outside():
    V, _, _, x = square(("VEM", 2, (2,)))
    w = function(V, ufl.as_vector([x[0] * x[1], x[0] ** 2]))
    probes = vemx.Points([(2, 0), (0.3, 0.6)], outside="nan")
    assert np.allclose(probes(w), [[np.nan] * 2, [0.18, 0.09]], equal_nan=True)
    strain = probes(x[1] * ufl.sym(grad(w)))
    assert np.isnan(strain[0]).all()
    assert np.allclose(strain[1], 0.6 * np.array([[0.6, 0.45], [0.45, 0]]))
    assert np.isnan(vemx.Points([(2, 0)], radius=0.1, outside="nan")(w[0])).all()
    with pytest.raises(ValueError, match="Point 0 at"):
        vemx.assemble(w[0] * probes.measure)
    with pytest.raises(ValueError, match="Point 0 at"):
        vemx.Points([(2, 0)])(grad(w))


def test_a_radius_gives_the_mean_over_the_circle_within_the_mesh():
    V, _, _, x = square()
    w = function(V, x[0] ** 2 + x[1] ** 2)
    wells = vemx.Points([(0.4, 0.5), (0, 0)], radius=[0.1, 0.3])
    assert wells(w) == pytest.approx([0.42, 0.09])
    wells.radius = 0.2
    assert wells(w) == pytest.approx([0.45, 0.04])
    assert vemx.assemble(w * wells.measure) == pytest.approx(0.49)


@pytest.mark.parallel
def test_a_matrix_follows_a_line_that_moves():
    V, u, v, _ = square()
    place = dolfinx.fem.Constant(V.mesh, 0.25)
    river = vemx.LineIntegrals([[(place, 0), (place, 1)]])
    F = inner(grad(u), grad(v)) * dx + 2 * (u - 1) * v * river.measure
    problem = vemx.LinearProblem(*ufl.system(F), bcs=fixed(V, 0.0, "left"))
    for place.value in (0.25, 0.75):  # The head h in the river solves h / place = 2 (1 - h).
        assert river(problem.solve()) == pytest.approx([2 / (2 + 1 / place.value)])


@pytest.mark.parametrize(("level", "head"), [(0.1, 0.2), (0.9, 0.5)])
def test_newton_finds_whether_a_drain_runs(level, head):
    V, _, v, _ = square()
    uh, drain = vemx.Function(V), vemx.LineIntegrals([[(0.5, 0), (0.5, 1)]])
    # The inflow 1 on the right leaves as 2 h on the left, and as 6 (h - level) by the drain.
    F = inner(grad(uh), grad(v)) * dx + 6 * ufl.max_value(uh - level, 0) * v * drain.measure
    F -= v * vemx.LineIntegrals([[(1, 0), (1, 1)]]).measure
    vemx.NonlinearProblem(F, uh, bcs=fixed(V, 0.0, "left")).solve()
    assert drain(uh) == pytest.approx([head])


@pytest.mark.parallel
def test_multigrid_eliminates_the_moments_beside_such_terms():
    V, u, v, x = square(("VEM", 3))
    dl = vemx.LineIntegrals([[(0, 0.1), (0.5, 0.5), (0.5, 1)]]).measure
    dp = vemx.Points([(0.75, 0.25)], radius=0.1).measure
    exact = x[0] ** 3 - 3 * x[0] * x[1] ** 2
    F = inner(grad(u), grad(v)) * dx + 50 * (u - exact) * v * (dl + dp)
    problem = vemx.LinearProblem(*ufl.system(F), bcs=fixed(V, exact), petsc_options=MULTIGRID)
    assert vemx.assemble((problem.solve() - exact) ** 2 * dx) < 1e-18
    assert vemx.estimate(problem).max() < 1e-8


def test_terms_that_the_mesh_would_decide_warn():
    V, u, v, _ = square()
    with pytest.warns(UserWarning, match="at a point.*radius="):
        vemx.assemble(u * v * vemx.Points([(0.3, 0.4)]).measure)
    well = vemx.Points([(0.3, 0.4)], radius=1e-3)
    uh = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, well.as_source(), bcs=fixed(V)).solve()
    with pytest.warns(UserWarning, match="Grade the mesh"):
        well(uh)
    with pytest.warns(UserWarning, match="Grade the mesh"):
        vemx.assemble(u * v * well.measure)


def test_bad_input_is_refused():
    V, u, v, x = square()
    line, t = [[(0, 0), (1, 1)]], ufl.variable(dolfinx.fem.Constant(V.mesh, 0.5))
    dl = vemx.LineIntegrals(line).measure
    for form, message in [
        (v * dl(1), "names no entry"),
        (v("+") * dl, "only with dS"),
        (ufl.FacetNormal(V.mesh)[0] * v * dl, "only with ds or dS"),
        (v * vemx.LineIntegrals(line, radius=0.1).measure, "only in 3D"),
        (v * vemx.Points([(0.5, 0.5)], radius=-1).measure, "positive number"),
        (v * vemx.Points([(0.5, 0.5)], radius=[1, 2]).measure, "each of the 1 entries"),
        (v * vemx.Points([(0.5, 0.5)], radius=5).measure, "there is no mesh"),
        (ufl.diff(t * x[0] * vemx.Points([(t, 0.5)]).measure, t), "cannot differentiate"),
    ]:
        with pytest.raises(ValueError, match=message):
            vemx.assemble(form)
    problem = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, v.dx(0) * dl, bcs=fixed(V))
    problem.solve()
    with pytest.raises(ValueError, match="cannot weigh"):
        vemx.estimate(problem)


@pytest.mark.parallel
def test_the_estimate_of_a_term_is_that_of_the_same_load():
    V, u, v, _ = square()
    lines = vemx.LineIntegrals([[(0.1, 0.2), (0.9, 0.7)], [(0.5, 0), (0.5, 1)]])
    well, found = vemx.Points([(0.3, 0.8)]), []
    for L in (
        3 * v * lines.measure - v * lines.measure(1) + v * well.measure,
        lines.as_source([3, 2]) + well.as_source(),
    ):
        problem = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, L, bcs=fixed(V))
        problem.solve()
        found.append(vemx.estimate(problem))
    assert found[0] == pytest.approx(found[1])


def test_an_inverse_problem_holds_a_river():
    V, u, v, x = square()
    river = vemx.LineIntegrals([[(0.1, 0.2), (0.9, 0.7)]])
    a, f = inner(grad(u), grad(v)) * dx + 20 * u * v * river.measure, function(V, 1 + x[0])
    sensors = vemx.Points([(0.2, 0.7), (0.6, 0.5), (0.8, 0.2)], radius=0.05)
    readings = sensors(vemx.LinearProblem(a, f * v * dx, bcs=fixed(V)).solve())
    problem = vemx.InverseSourceProblem(a, sensors, V, bcs=fixed(V))
    assert problem.predict(f) == pytest.approx(readings)
    assert problem.solve(readings, alpha=1e-14).predicted == pytest.approx(readings, rel=1e-4)


def test_a_spring_under_a_plate_needs_no_radius():
    mesh = vemx.create_unit_square(COMM, 3, 3)
    V = vemx.functionspace(mesh, ("VEM", 3), sobolev=2)
    u, v, point = ufl.TrialFunction(V), ufl.TestFunction(V), vemx.Points([(1 / 3, 0.45)])
    a = inner(grad(grad(u)), grad(grad(v))) * dx
    free, held = (
        point(vemx.LinearProblem(form, v * point.measure, bcs=fixed(V)).solve())
        for form in (a, a + 300 * u * v * point.measure)
    )
    assert 1 / held == pytest.approx(1 / free + 300, rel=1e-2)  # Stiffnesses add up.


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), min_size=2, max_size=4))
def test_any_polyline_counts_once(corners):
    V, _, _, x = square(("VEM", 1))
    line = np.array(corners) / 8
    lengths, middles = np.hypot(*np.diff(line, axis=0).T), (line[1:] + line[:-1]) / 2
    w = function(V, x[0] + 2 * x[1])
    total = vemx.assemble((w + w.dx(1)) * vemx.LineIntegrals([line]).measure)
    assert total == pytest.approx(lengths @ (middles @ [1, 2] + 2))


@pytest.mark.long
@pytest.mark.parallel
def test_a_river_across_the_cells_gives_the_flows_of_the_1d_solution():
    corner = np.array([5e5, 4.1e6])
    mesh = vemx.create_voronoi(
        COMM, 2500, corner + 1e3 * np.array([(0, 0), (2, 0), (2, 1), (0, 1)])
    )
    V = vemx.functionspace(mesh, ("VEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dl = vemx.LineIntegrals([corner + np.array([(700, 0), (700, 1000)])]).measure
    west, east = (lambda x: x[0] < 5e5 + 1e-3), (lambda x: x[0] > 5.02e5 - 1e-3)
    F = 100 * inner(grad(u), grad(v)) * dx + 2 * (u - 305) * v * dl
    problem = vemx.LinearProblem(*ufl.system(F), bcs=fixed(V, 300.0, west) + fixed(V, 298.0, east))
    leakage = vemx.assemble(2 * (305 - problem.solve()) * dl)
    conductances, levels = 1e3 * np.array([100 / 700, 100 / 1300, 2]), np.array([300, 298, 305])
    outflows = conductances * (np.average(levels, weights=conductances) - levels)
    assert [problem.flux(west), problem.flux(east), -leakage] == pytest.approx(outflows, rel=5e-3)


@pytest.mark.long
@pytest.mark.parallel
def test_a_well_gives_thiems_solution_from_its_radius_to_a_kilometre():
    radius, reach, turn = 0.15, 2000.0, np.exp(2j * np.pi * np.arange(96) / 96)
    outline = reach * np.column_stack([turn.real, turn.imag])
    mesh = vemx.create_voronoi(COMM, 1400, outline, size=lambda x: np.hypot(x[0], x[1]) + radius)
    V, well = vemx.functionspace(mesh, ("VEM", 2)), vemx.Points([(0, 0)], radius=radius)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = 50 * inner(grad(u), grad(v)) * dx
    drawdown = vemx.LinearProblem(a, well.as_source(800.0), bcs=fixed(V)).solve()
    distances = np.geomspace(radius, 1000, 96)
    thiem, spiral = 800 / (2 * np.pi * 50) * np.log(reach / distances), distances * turn**7
    probes = vemx.Points(np.column_stack([spiral.real, spiral.imag]))
    assert probes(drawdown) == pytest.approx(thiem, rel=5e-3)
    assert well(drawdown) == pytest.approx(thiem[:1], rel=5e-3)
    # A well that holds its level draws the same flow.
    held = a + 1e6 * (u - thiem[0]) * v * well.measure
    problem = vemx.LinearProblem(*ufl.system(held), bcs=fixed(V))
    problem.solve()
    assert problem.flux() == pytest.approx(800, rel=1e-2)


@pytest.mark.parallel
@pytest.mark.distribution
def test_a_rank_may_have_no_cells():
    V, u, v, x = square(n=1)
    w, dl = function(V, x[0] * x[1]), vemx.LineIntegrals([[(0, 1), (1, 1)]]).measure
    assert pair(vemx.assemble(w * u.dx(0) * v * dl), w, w) == pytest.approx(1 / 3)
    assert vemx.Points([(0.5, 0.25)], radius=0.1)(grad(w))[0] == pytest.approx([0.25, 0.5])
