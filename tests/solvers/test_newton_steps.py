"""How Newton's method steps, and PETSc's other ways to do so."""

import dolfinx
import numpy as np
import pytest
import ufl
from ufl import ds, dx, grad, inner

import vemx

from support import arguments, clamped, interpolated, stiffness

pytestmark = pytest.mark.parallel
FULL_STEPS = {"snes_linesearch_type": "basic", "snes_divergence_tolerance": -3}


def cantilever(comm, k, options):
    """The steps that each increase of the load takes, and the tip's last place."""
    mesh = vemx.create_rectangle(comm, [(0, 0), (10, 1)], [20, 2])
    V, _, v = arguments(mesh, k, shape=((2,),))
    u, traction = vemx.Function(V), dolfinx.fem.Constant(mesh, 0.0)
    F = ufl.variable(ufl.Identity(2) + grad(u))
    log = ufl.ln(ufl.det(F))
    energy = 3846 * ((inner(F, F) - 2) / 2 - log) + 5769 / 2 * log**2
    end = ds(mesh.physical_groups["right"][1])
    residual = inner(ufl.diff(energy, F), grad(v)) * dx + traction * v[1] * end
    bc = vemx.dirichletbc((0.0, 0.0), vemx.boundary_dofs(V, "left"), V)
    problem, steps = vemx.NonlinearProblem(residual, u, bcs=[bc], petsc_options=options), []
    for traction.value in (3.0, 6.0, 9.0):
        problem.solve()
        steps.append(problem.solver.getIterationNumber())
    return steps, vemx.Points([(10, 0.5)])(u)[0]


def test_a_cantilever_is_solved_as_by_full_steps(comm):
    steps, tip = cantilever(comm, 2, None)
    assert max(steps) <= 7
    # The elastica for P L^2 / (E I) = 0.983, with E = 10,989 in plane strain.
    assert tip == pytest.approx([-0.55, -2.98], abs=0.05)


@pytest.mark.long
def test_cahn_hilliard_takes_as_few_steps_as_full_steps_do(comm):
    V, _, test = arguments(vemx.create_unit_square(comm, 24, 24), 1, shape=((2,),))
    counts = []
    for options in (None, FULL_STEPS):
        u = interpolated(V, lambda x: [0.63 + 0.02 * np.sin(91 * x[0] * x[1]), 0 * x[0]])
        old, (c, mu), (q, w) = u.copy(), ufl.split(u), ufl.split(test)
        F = (c - old[0]) * q * dx + 5e-6 * stiffness(mu, q) - 0.01 * stiffness(c, w)
        F += (mu - 200 * c * (1 - c) * (1 - 2 * c)) * w * dx
        problem = vemx.NonlinearProblem(F, u, petsc_options=options)
        counts.append([])
        for _ in range(8):
            old.x.array[:] = problem.solve().x.array
            counts[-1].append(problem.solver.getIterationNumber())
    assert counts[0] == counts[1]


@pytest.mark.parametrize(("law", "guess"), [(ufl.atan, 4.0), (lambda s: ufl.ln(1 + s), 5.0)])
def test_a_line_search_takes_over_where_full_steps_run_away(comm, law, guess):
    V, _, v = arguments(vemx.create_voronoi(comm, 4), 1)
    u = interpolated(V, guess)
    F = stiffness(u, v) + law(u - 1) * v * dx
    with pytest.raises(RuntimeError):
        vemx.NonlinearProblem(F, u, petsc_options=FULL_STEPS).solve()
    assert vemx.errornorm(vemx.NonlinearProblem(F, u).solve(), 1.0) < 1e-9


@pytest.mark.parametrize(
    ("kind", "linear"),
    [
        ("vinewtonrsls", {}),
        ("vinewtonrsls", {"ksp_type": "gmres", "pc_type": "hypre"}),
        ("vinewtonssls", {}),
    ],
)
def test_a_string_rests_on_an_obstacle(comm, kind, linear):
    """With u = 1 at the ends and u'' = 32 where it is free, it touches zero from x = 1/4."""
    V, _, v = arguments(vemx.create_unit_square(comm, 8, 2), 2)
    u, x = vemx.Function(V), ufl.SpatialCoordinate(V.mesh)[0]
    bc = vemx.dirichletbc(1.0, vemx.boundary_dofs(V, ["left", "right"]), V)
    options = {"snes_type": kind, **linear}
    problem = vemx.NonlinearProblem(
        stiffness(u, v) + 32 * v * dx, u, bcs=[bc], petsc_options=options
    )
    lower, upper = interpolated(V, 0.0), interpolated(V, 9.0)
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    for _ in range(2):
        exact = ufl.max_value(4 * abs(x - 0.5) - 1, 0) ** 2
        assert vemx.errornorm(problem.solve(), exact) < 1e-6
        u.x.array[:] = 0.0


def sagging(comm, kind, upper):
    """A membrane whose middle would sink to -0.07 without the bound at -0.02."""
    V, _, v = arguments(vemx.create_unit_square(comm, 4, 4, "hexagon"), 1)
    u = vemx.Function(V)
    F = (1 + u**2) * inner(grad(u), grad(v)) * dx + v * dx
    problem = vemx.NonlinearProblem(F, u, bcs=clamped(V), petsc_options={"snes_type": kind})
    bounds = interpolated(V, -0.02), vemx.Function(V)
    bounds[1].x.array[:] = upper
    problem.solver.setVariableBounds(*(bound.x.petsc_vec for bound in bounds))
    return problem, bounds


@pytest.mark.parametrize("kind", ["vinewtonrsls", "vinewtonssls"])
def test_a_problem_with_bounds_is_solved_again_from_its_solution(comm, kind):
    problem, _bounds = sagging(comm, kind, np.inf)
    for _ in range(3):
        assert comm.allreduce(problem.solve().x.array.min(initial=0), min) == pytest.approx(-0.02)
    assert problem.solver.getIterationNumber() < 4


def test_a_bound_that_swallows_the_residual_is_warned_of(comm):
    problem, _bounds = sagging(comm, "vinewtonssls", 1e20)
    with pytest.warns(vemx.VemxWarning, match="bound 1e.20.*np.inf"):
        problem.solve()


@pytest.mark.parametrize("option", ["snes_fd", "snes_fd_color", "snes_mf_operator"])
def test_a_jacobian_from_differences(comm, option):
    V, _, v = arguments(vemx.create_voronoi(comm, 4), 2)
    u, exact = vemx.Function(V), 1 + ufl.SpatialCoordinate(V.mesh)[0] ** 2
    F = stiffness(u, v) + (u**3 - exact**3 + 2) * v * dx
    problem = vemx.NonlinearProblem(F, u, bcs=clamped(V, exact), petsc_options={option: None})
    assert vemx.errornorm(problem.solve(), exact) < 1e-8
