"""The solver that is chosen when a user names none."""

import dolfinx
import numpy as np
import pytest
import ufl
from ufl import div, dot, dx, grad

import vemx
from vemx.solvers.choice import COSTS

from support import arguments, clamped, elasticity, interpolated, polynomial, stiffness

pytestmark = pytest.mark.parallel

FACTORS = {"ksp_type": "preonly", "pc_type": "lu"}


@pytest.fixture
def costs(monkeypatch):
    """Makes small meshes count as large, and returns a way to change other limits."""

    def change(**limits):
        monkeypatch.setitem(COSTS, 2, COSTS[2]._replace(**limits))

    change(multigrid_from=10)
    return change


@pytest.fixture
def mesh(comm):
    return vemx.create_voronoi(comm, 150, lloyd=2)


def is_factored(problem):
    solver = problem.solver
    return (solver.getKSP() if hasattr(solver, "getKSP") else solver).getType() == "preonly"


def gap(uh, other):
    """The largest difference of the dofs over the largest dof."""
    comm = uh.function_space.mesh.comm
    parts = uh.x.array - other.x.array, other.x.array
    error, size = (comm.allreduce(np.abs(part).max(initial=0.0), max) for part in parts)
    return error / size


def posed(a, L, bcs, is_linear, **kwargs):
    if is_linear:
        return vemx.LinearProblem(a, L, bcs=bcs, **kwargs)
    uh = vemx.Function(a.arguments()[0].ufl_function_space())
    return vemx.NonlinearProblem(ufl.action(a, uh) - L, uh, bcs=bcs, **kwargs)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize(("scale", "speed"), [(1.0, 0.0), (-1e-9, 1.0)])
def test_multigrid_agrees_with_a_factorisation(mesh, costs, k, scale, speed):
    V, u, v = arguments(mesh, k)
    x = ufl.SpatialCoordinate(mesh)
    a = scale * (ufl.exp(5 * x[0]) * dot(grad(u), grad(v)) + speed * u.dx(1) * v) * dx
    L, bcs = scale * 100 * x[1] * v * dx, clamped(V, x[0])
    chosen, named = (vemx.LinearProblem(a, L, bcs=bcs, petsc_options=o) for o in (None, FACTORS))
    assert gap(chosen.solve(), named.solve()) < 1e-9
    assert not is_factored(chosen)
    assert is_factored(named)


@pytest.mark.long
@pytest.mark.parametrize(("side", "expected"), [(69, True), (71, False)])
def test_multigrid_starts_at_20000_dofs(comm, side, expected):
    V, u, v = arguments(vemx.create_unit_square(comm, side, side), 2)
    exact = polynomial(V.mesh, 2)
    problem = posed(stiffness(u, v), -div(grad(exact)) * v * dx, clamped(V, exact), True)
    assert gap(problem.solve(), interpolated(V, exact)) < 1e-9
    assert is_factored(problem) == expected == (V.dim < 20_000)


@pytest.mark.parametrize("case", ["waves", "advection", "anisotropy", "contrast", "elasticity"])
def test_forms_that_defeat_multigrid_are_factored(mesh, costs, case):
    V = vemx.functionspace(mesh, ("VEM", 1, (2,) if case == "elasticity" else ()))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    a = {
        "waves": lambda: stiffness(u, v) - 30 * u * v * dx,
        "advection": lambda: stiffness(u, v) + 12 * u.dx(0) * v * dx,
        "anisotropy": lambda: stiffness(u, v) + 30 * u.dx(0) * v.dx(0) * dx,
        "contrast": lambda: ufl.conditional(x[0] < 0.5, 1, 1.1e7) * dot(grad(u), grad(v)) * dx,
        "elasticity": lambda: elasticity(u, v, 1.0, 1.0),
    }[case]()
    problem = posed(a, (v[0] if V.shape else v) * dx, clamped(V), True)
    problem.solve()
    assert is_factored(problem)


@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("iterations", [2, 80])
def test_a_factorisation_takes_over_if_multigrid_fails(mesh, costs, is_linear, iterations):
    costs(iterations=iterations)
    V, u, v = arguments(mesh, 2)
    exact = polynomial(mesh, 2)
    problem = posed(stiffness(u, v), -div(grad(exact)) * v * dx, clamped(V, exact), is_linear)
    assert gap(problem.solve(), interpolated(V, exact)) < 1e-9
    assert is_factored(problem) == (iterations == 2)


def test_a_matrix_is_factored_after_three_solves(mesh, costs):
    V, u, v = arguments(mesh, 2)
    exact, factor = polynomial(mesh, 2), dolfinx.fem.Constant(mesh, 1.0)
    load = -factor * div(grad(exact)) * v * dx
    problem = posed(stiffness(u, v), load, clamped(V, factor * exact), True)
    for solves in range(1, 6):
        factor.value = solves
        assert gap(problem.solve(), interpolated(V, solves * exact)) < 1e-9
        assert is_factored(problem) == (solves > 3)


def test_the_choice_follows_a_changed_coefficient(mesh, costs):
    V, u, v = arguments(mesh, 2)
    exact, reaction = polynomial(mesh, 2), dolfinx.fem.Constant(mesh, 1.0)
    a, f = stiffness(u, v) + reaction * u * v * dx, reaction * exact - div(grad(exact))
    problem = posed(a, f * v * dx, clamped(V, exact), True)
    for reaction.value in (1.0, -30.0):
        assert gap(problem.solve(), interpolated(V, exact)) < 1e-9
        assert is_factored(problem) == (reaction.value < 0)


@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("fault", ["no condition", "no material", "island", "detached"])
def test_multigrid_does_not_hide_a_singular_matrix(comm, costs, is_linear, fault):
    mesh = vemx.create_unit_square(comm, 8, 8)
    if fault == "detached":
        points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (3, 0), (3, 1), (2, 1)]
        mesh = vemx.create_mesh(comm, [[0, 1, 2, 3], [4, 5, 6, 7]], points)
    V, u, v = arguments(mesh, 2)
    x = ufl.SpatialCoordinate(mesh)
    inside = ufl.max_value(abs(x[0] - 0.5), abs(x[1] - 0.5)) < 0.25
    kappa = ufl.conditional(inside, {"no material": 0.0, "island": 1e15}.get(fault, 1.0), 1.0)
    left = vemx.boundary_dofs(V, lambda x: np.isclose(x[0], 0))
    bcs = [] if fault == "no condition" else [vemx.dirichletbc(0.0, left, V)]
    load = ufl.conditional(x[0] < 0.2, 1.0, 0.0) * v * dx
    with pytest.raises(vemx.SolverError, match="singular"):
        posed(kappa * dot(grad(u), grad(v)) * dx, load, bcs, is_linear).solve()


def test_multigrid_solves_a_pure_neumann_problem(mesh, costs):
    _, u, v = arguments(mesh, 3)
    a, L = stiffness(u, v), (ufl.SpatialCoordinate(mesh)[0] - 0.5) * v * dx
    chosen, named = (posed(a, L, [], True, zero_mean=True, petsc_options=o) for o in ({}, FACTORS))
    assert gap(chosen.solve(), named.solve()) < 1e-9
    assert not is_factored(chosen)


def factorisations():
    return dolfinx.common.timing("vemx: set up solver")[0]


def hanging_block(mesh, weight, **kwargs):
    """A neo-Hookean body that is held on its left side."""
    V = vemx.functionspace(mesh, ("VEM", 1, (2,)))
    uh, v = vemx.Function(V), ufl.TestFunction(V)
    F = ufl.Identity(2) + grad(uh)
    dilation = ufl.ln(ufl.det(F))
    energy = (ufl.tr(F.T * F) / 2 - dilation + dilation**2) * dx
    held = vemx.dirichletbc((0, 0), vemx.boundary_dofs(V, lambda x: np.isclose(x[0], 0)), V)
    residual = ufl.derivative(energy, uh, v) + weight * v[1] * dx
    return vemx.NonlinearProblem(residual, uh, bcs=[held], **kwargs)


@pytest.mark.parametrize("weight", [0.05, 0.6])
def test_newton_keeps_factors_for_as_long_as_they_serve(mesh, costs, weight):
    named, chosen = (hanging_block(mesh, weight, petsc_options=o) for o in (FACTORS, None))
    expected, before = named.solve(), factorisations()
    assert gap(chosen.solve(), expected) < 1e-9
    steps, count = chosen.solver.getIterationNumber(), factorisations() - before
    assert steps == named.solver.getIterationNumber() > 2
    assert count == 1 if weight < 0.1 else 1 < count < steps
    # Afterwards, the KSP solves exactly with the last Jacobian.
    x, b = chosen.A.createVecs()
    x.set(1.0)
    chosen.A.mult(x, b)
    chosen.solver.getKSP().solve(b, x)
    assert np.allclose(x.array_r, 1.0, rtol=0, atol=1e-11)


def test_kept_factors_do_not_hide_a_singular_jacobian(comm, costs):
    V = vemx.functionspace(vemx.create_unit_square(comm, 6, 6), ("VEM", 1, (2,)))
    uh, v = vemx.Function(V), ufl.TestFunction(V)
    # The first step leads to u = 2, where nothing holds the body any more.
    spring = ufl.min_value(uh[0], 1.0) * v[0] + uh[1] * v[1] - 2 * v[0]
    problem = vemx.NonlinearProblem((ufl.inner(grad(uh), grad(v)) + spring) * dx, uh)
    with pytest.raises(vemx.SolverError, match="singular"):
        problem.solve()


@pytest.mark.parametrize("k", [1, 3])
def test_the_lean_multigrid_of_huge_problems_agrees_too(mesh, costs, monkeypatch, k):
    V, u, v = arguments(mesh, k)
    a, L, iterations = stiffness(u, v), v * dx, []
    expected = vemx.LinearProblem(a, L, bcs=clamped(V), petsc_options=FACTORS).solve()
    for least in (np.inf, 0):
        monkeypatch.setattr("vemx.solvers.options.LEAN_FROM", least)
        problem = vemx.LinearProblem(a, L, bcs=clamped(V))
        assert gap(problem.solve(), expected) < 1e-9 and not is_factored(problem)
        iterations.append(problem.solver.getIterationNumber())
    assert iterations[0] < iterations[1] <= 3 * iterations[0]
