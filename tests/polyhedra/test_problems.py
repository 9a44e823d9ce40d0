"""Solutions on polyhedra with no option set."""

from contextlib import suppress

import numpy as np
import pytest
import ufl
from polyhedra.blocks import boxes, grid
from scipy.linalg import eigh
from solids import distance, line_potential, point_potential, polynomial, stored
from ufl import div, dot, ds, dx, grad, inner

import vemx
from vemx.solvers.choice import COSTS

from support import arguments, clamped, dense, elasticity, interpolated, rate, stiffness

CUBE = [(0, 0, 0), (1, 1, 1)]
long, parallel = pytest.mark.long, pytest.mark.parallel


def voronoi(comm, n):
    return vemx.create_voronoi(comm, n**3, CUBE)


@long
@pytest.mark.parametrize(("k", "sizes"), [(1, (4, 8, 12)), (2, (3, 6)), (3, (2, 4)), (4, (2, 4))])
def test_smooth_rates(comm, k, sizes):
    errors = []
    for n in sizes:
        V, u, v = arguments(voronoi(comm, n), k)
        exact = ufl.exp(dot(ufl.SpatialCoordinate(V.mesh), ufl.as_vector([1, -2, 1.5])))
        L = -7.25 * exact * v * dx
        uh = vemx.LinearProblem(stiffness(u, v), L, bcs=clamped(V, exact)).solve()
        errors.append([vemx.errornorm(uh, exact, norm=norm) for norm in ("H1", "L2")])
    assert rate(1 / np.array(sizes), errors) == pytest.approx([k, k + 1], abs=0.3)


@long
def test_rates_of_a_point_and_a_line_load(comm):
    """The point keeps its place in its cell, which takes the scatter out of the rate."""
    sizes, errors = np.array([4, 8, 16]), []
    ends = np.array([(0.31, 0.27, 0.22), (0.66, 0.58, 0.77)])
    for n in sizes:
        V, u, v = arguments(vemx.create_unit_cube(comm, n, n, n), 1)
        point = 0.5 + np.array([0.3, 0.4, 0.2]) / n
        exact, load = point_potential(V.mesh, point), vemx.Points([point]).as_source()
        uh = vemx.LinearProblem(stiffness(u, v), load, bcs=clamped(V, exact)).solve()
        far = vemx.cell_function(V.mesh, np.abs(V.mesh.centroids() - 0.5).max(axis=1) > 0.25)
        errors.append(
            [vemx.errornorm(uh, exact), vemx.assemble(far * (uh - exact) ** 2 * dx) ** 0.5]
        )
        exact, load = line_potential(V.mesh, ends), vemx.LineIntegrals([ends]).as_source()
        uh = vemx.LinearProblem(stiffness(u, v), load, bcs=clamped(V, exact)).solve()
        errors[-1].append(vemx.errornorm(uh, exact))
    near, away, line = rate(1 / sizes, errors)
    assert (near, line) == pytest.approx((0.5, 1), abs=0.08) and away >= 1.95


@long
def test_kelvins_solution_away_from_the_force(comm):
    mu, nu, force, place = 2.0, 0.3, np.array([1.0, -2.0, 0.5]), np.array([0.47, 0.52, 0.44])
    errors = []
    for n in (4, 8):
        V, u, v = arguments(vemx.create_unit_cube(comm, n, n, n), 2, shape=((3,),))
        r, f = distance(V.mesh, place), ufl.as_vector(force)
        unit = (ufl.SpatialCoordinate(V.mesh) - ufl.as_vector(place)) / r
        exact = ((3 - 4 * nu) * f + dot(unit, f) * unit) / (16 * np.pi * mu * (1 - nu) * r)
        a, load = elasticity(u, v, mu, 2 * mu * nu / (1 - 2 * nu)), vemx.Points([place])
        uh = vemx.LinearProblem(a, load.as_source([force]), bcs=clamped(V, exact)).solve()
        far = vemx.cell_function(V.mesh, np.abs(V.mesh.centroids() - 0.5).max(axis=1) > 0.25)
        error, size = (vemx.assemble(far * w**2 * dx(degree=5)) for w in (uh - exact, exact))
        errors.append(np.sqrt(error / size))
    assert errors[1] < min(0.01, errors[0] / 4)


@pytest.mark.parametrize("k", [3, pytest.param(5, marks=long)])
def test_no_spurious_eigenvalues_at_a_high_degree(comm, k):
    V, u, v = arguments(vemx.create_unit_cube(comm, 2, 2, 2, "nonconvex"), k)
    free = vemx.free_dofs(V, clamped(V))
    A, M = (
        dense(vemx.assemble(a).createSubMatrix(free, free)) for a in (stiffness(u, v), u * v * dx)
    )
    values = 1 / eigh(M, A, eigvals_only=True)[::-1][:7] / np.pi**2
    ratios = values / [3, 6, 6, 6, 9, 9, 9]
    assert ratios.min() > 0.999 and ratios.max() < 1 + 8 * 4.0**-k


@parallel
def test_a_nearly_incompressible_body_does_not_lock(comm):
    V, u, v = arguments(stored("voronoi4", comm), 1, shape=((3,),))
    x = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([x[1] ** 2, x[2] ** 2, x[0] * x[1]])
    errors = []
    for lam in (1.0, 1e5):
        L = inner(-div(grad(exact)), v) * dx
        uh = vemx.LinearProblem(elasticity(u, v, 1, lam), L, bcs=clamped(V, exact)).solve()
        errors.append(vemx.errornorm(uh, exact, norm="H1"))
    assert errors[1] < 1.1 * errors[0]
    written = elasticity(u, v, 3, 1e5) + vemx.stabilization(u, v, 6.0)
    assert (vemx.assemble(written) - vemx.assemble(elasticity(u, v, 3, 1e5))).norm() < 1e-7
    motions = vemx.rigid_motions(V)
    assert len(motions.getVecs()) == 6 and motions.test(vemx.assemble(elasticity(u, v, 1, 1)))


@parallel
def test_a_stretched_neo_hookean_bar(comm):
    """Without lambda it does not get thinner, and the traction is mu (s - 1 / s)."""
    mesh = vemx.create_box(comm, [(0, 0, 0), (2, 1, 1)], (2, 1, 1))
    V, _, v = arguments(mesh, 1, shape=((3,),))
    u = vemx.Function(V)
    F = ufl.variable(ufl.Identity(3) + grad(u))
    residual = inner(ufl.diff(inner(F, F) / 2 - ufl.ln(ufl.det(F)), F), grad(v)) * dx
    residual -= 1.5 * v[0] * ds(mesh.physical_groups["right"][1])
    bc = vemx.dirichletbc(np.zeros(3), vemx.boundary_dofs(V, "left"), V)
    uh = vemx.NonlinearProblem(residual, u, bcs=[bc]).solve()
    assert vemx.errornorm(uh, ufl.as_vector([ufl.SpatialCoordinate(mesh)[0], 0, 0])) < 1e-9


def test_dominant_advection_stays_stable(comm):
    V, u, v = arguments(stored("voronoi4", comm), 1)
    x = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.exp(-4 * (x[1] - 0.5) ** 2 - 4 * (x[2] - 0.5) ** 2)
    a = 1e-6 * stiffness(u, v) + u.dx(0) * v * dx
    bc = vemx.dirichletbc(exact, vemx.boundary_dofs(V, lambda x: x[0] < 1e-9), V)
    error = vemx.errornorm(vemx.LinearProblem(a, 0, bcs=[bc]).solve(), exact)
    assert error < 2 * vemx.errornorm(interpolated(V, exact), exact)


@parallel
def test_upwinding_confines_an_outflow_layer(comm):
    V, u, v = arguments(vemx.create_box(comm, [(0, 0, 0), (1, 0.1, 0.1)], (20, 2, 2)), 1)
    a = 1e-6 * stiffness(u, v) + u.dx(0) * v * dx
    bcs = [vemx.dirichletbc(0.0, vemx.boundary_dofs(V, ["left", "right"]), V)]
    with pytest.warns(vemx.VemxWarning, match="oscillates"):
        vemx.LinearProblem(a, v * dx, bcs=bcs).solve()
    uh = vemx.LinearProblem(vemx.form(a, upwind=True), v * dx, bcs=bcs).solve()
    assert vemx.Points([(0.4, 0.03, 0.06)])(uh) == pytest.approx(0.4, abs=2e-3)


def walls(V):
    return [vemx.dirichletbc(0.0, vemx.boundary_dofs(V, ["left", "right", "front", "back"]), V)]


@pytest.mark.parametrize("k", [1, 2])
def test_thin_layers_neither_lock_nor_give_way(comm, k):
    V, u, v = arguments(vemx.extrude(vemx.create_voronoi(comm, 16), np.linspace(0, 1e-3, 4)), k)
    x = ufl.pi * ufl.SpatialCoordinate(V.mesh)
    for across in (1, ufl.cos(1e3 * x[2])):
        exact = ufl.sin(x[0]) * ufl.sin(x[1]) * across
        # The load across is huge and in balance, which only an accurate rule keeps.
        L = -div(grad(exact)) * v * dx(degree=12)
        uh = vemx.LinearProblem(stiffness(u, v), L, bcs=walls(V)).solve()
        assert vemx.errornorm(uh, exact) < 2 * vemx.errornorm(interpolated(V, exact), exact)


def test_thin_layers_with_a_tiny_warp_do_not_lock(comm):
    cells, points = boxes(grid(4, 4, 2))
    points[:, 2] *= 1 + 1e-5 * (-1) ** (points[:, 0] + points[:, 1])
    with pytest.warns(vemx.VemxWarning, match="split 32 faces"):
        V, u, v = arguments(vemx.create_mesh(comm, cells, points * (0.25, 0.25, 1e-4)), 2)
    x = ufl.pi * ufl.SpatialCoordinate(V.mesh)
    exact = ufl.sin(x[0]) * ufl.sin(x[1])
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, lambda x: abs(x[:2] - 0.5).max(0) == 0.5), V)
    with pytest.warns(vemx.VemxWarning, match="no prisms"):
        uh = vemx.LinearProblem(stiffness(u, v), 2 * np.pi**2 * exact * v * dx, bcs=[bc]).solve()
    assert vemx.errornorm(uh, exact) < 2 * vemx.errornorm(interpolated(V, exact), exact)


def test_a_thin_aquifer_of_varying_thickness_follows_dupuit(comm):
    def thickness(x, sin):
        return 1e-3 * (1 + 0.3 * sin(3 * x[0] + 2 * x[1] ** 2))

    with pytest.warns(vemx.VemxWarning, match="Split"):
        mesh = vemx.extrude(
            vemx.create_unit_square(comm, 10, 10), [0, lambda x: thickness(x, np.sin)]
        )
    V, u, v = arguments(mesh, 1)
    x = ufl.SpatialCoordinate(mesh)
    exact, b = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1]), thickness(x, ufl.sin)
    problem = vemx.LinearProblem(stiffness(u, v), -div(b * grad(exact)) / b * v * dx, bcs=walls(V))
    assert vemx.errornorm(problem.solve(), exact, relative=True) < 0.03


@parallel
def test_flat_cells_that_are_no_prisms_are_warned_of(comm):
    _, u, v = arguments(stored("voronoi4", comm, lambda points: points * (1, 1, 0.01)), 1)
    with pytest.warns(vemx.VemxWarning, match="flat.*no prisms.*vemx.extrude"):
        vemx.assemble(stiffness(u, v))


@parallel
@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize(("reaction", "expected"), [(1.0, "hypre"), (-3000.0, "cholesky")])
def test_multigrid_is_the_default_and_hands_over(comm, monkeypatch, is_linear, reaction, expected):
    monkeypatch.setitem(COSTS, 3, COSTS[3]._replace(multigrid_from=100))
    V, u, v = arguments(stored("prisms4", comm), 2)
    exact, uh = polynomial(V.mesh, 2), vemx.Function(V)
    a = stiffness(u, v) + reaction * u * v * dx
    L, bcs = (reaction * exact - div(grad(exact))) * v * dx, clamped(V, exact)
    problem = vemx.LinearProblem(a, L, bcs=bcs, u=uh)
    if not is_linear:
        problem = vemx.NonlinearProblem(ufl.action(a, uh) - L, uh, bcs=bcs)
    assert vemx.errornorm(problem.solve(), exact) < 1e-9
    solver = problem.solver if is_linear else problem.solver.getKSP()
    assert solver.getPC().getType() in (expected, "python" if expected == "hypre" else "lu")


@parallel
@pytest.mark.parametrize("fault", ["hinge", "penalty"])
def test_multigrid_does_not_hide_a_singular_matrix(comm, monkeypatch, fault):
    monkeypatch.setitem(COSTS, 3, COSTS[3]._replace(multigrid_from=10))
    mesh = vemx.create_unit_cube(comm, 3, 3, 3)
    V = vemx.functionspace(mesh, ("VEM", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    # The load along the hinge does no work in the rotation about it.
    a, L = inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx, v[2] * dx
    bcs = [vemx.dirichletbc((0, 0, 0), vemx.boundary_dofs(V, lambda x: x[0] + x[1] == 0), V)]
    if fault == "penalty":
        a, bcs = a + 1e30 * inner(u, v) * ds, []
    with pytest.raises(vemx.SolverError, match="singular"):
        vemx.LinearProblem(a, L, bcs=bcs).solve()
    monkeypatch.setitem(COSTS, 3, COSTS[3]._replace(largest_factored=10))
    with pytest.warns(vemx.VemxWarning, match="may be singular"), suppress(vemx.SolverError):
        vemx.LinearProblem(a, L, bcs=bcs).solve()


@parallel
@pytest.mark.parametrize("k", [1, 2])
def test_the_estimate_vanishes_on_polynomials_and_follows_the_error(comm, k):
    ratios = []
    for n, size in ((2, 1.0), (4, 50.0)):
        V, u, v = arguments(vemx.create_box(comm, [(0, 0, 0), (size,) * 3], (n, n, n)), k)
        x, normal = ufl.SpatialCoordinate(V.mesh) / size, ufl.FacetNormal(V.mesh)
        for exact in (polynomial(V.mesh, k), ufl.exp(x[0] - x[1] + 2 * x[2])):
            L = -div(grad(exact)) * v * dx + dot(grad(exact), normal) * v * ds
            bc = vemx.dirichletbc(exact, vemx.boundary_dofs(V, "left"), V)
            problem = vemx.LinearProblem(stiffness(u, v), L, bcs=[bc])
            error = vemx.errornorm(problem.solve(), exact, norm="H1-semi")
            ratios.append(np.linalg.norm(vemx.estimate(problem, norm="energy")) / max(error, 1e-3))
    assert max(ratios[::2]) < 1e-8
    assert 0.5 < ratios[1] < 20 and ratios[3] == pytest.approx(ratios[1], rel=0.3)
