"""Nonlinear problems."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import div, ds, dx, grad, inner

import vemx

from support import arguments, clamped, dense, interpolated, randomised, rate, sines

pytestmark = pytest.mark.parallel


def quasilinear(mesh, k, options=None):
    V, _, v = arguments(mesh, k)
    u, exact = vemx.Function(V), 2 * sines(mesh) + ufl.SpatialCoordinate(mesh)[0]
    f = -div((1 + exact**2) * grad(exact))
    F = inner((1 + u**2) * grad(u), grad(v)) * dx - f * v * dx
    return vemx.NonlinearProblem(F, u, bcs=clamped(V, exact), petsc_options=options), exact


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.long
def test_optimal_rates_in_few_steps(comm, k):
    sizes, errors = np.array([8, 16, 32]), []
    for n in sizes:
        problem, exact = quasilinear(vemx.create_voronoi(comm, n * n), k)
        uh = problem.solve()
        assert problem.solver.getIterationNumber() <= 8
        errors.append([vemx.errornorm(uh, exact, norm=norm) for norm in ("H1", "L2")])
    assert rate(1 / sizes, errors) == pytest.approx([k, k + 1], abs=0.2)


@pytest.mark.parametrize("shape", [(), ((2,),)])
def test_the_jacobian_is_the_derivative_of_the_stabilised_residual(comm, shape):
    V, _, v = arguments(vemx.create_voronoi(comm, 7), 2, shape=shape)
    u, old, direction = (randomised(V, seed) for seed in range(3))
    kappa = 1 + inner(u, u) + inner(grad(u), grad(u)) / 50
    F = inner(kappa * grad(u + old), grad(v)) * dx + inner(inner(u, u) * u - old, v) * dx
    problem = vemx.NonlinearProblem(F + inner(u, u) * inner(u, v) * ds, u)
    x, step, b = u.x.petsc_vec.copy(), direction.x.petsc_vec, problem.b
    residuals = []
    for sign in (1, -1):
        problem.solver.computeFunction(x + sign * 1e-6 * step, b)
        residuals.append(dense(b))
    problem.solver.computeJacobian(x, problem.A)
    expected = (residuals[0] - residuals[1]) / 2e-6
    assert dense(problem.A @ step) == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


def test_a_linear_residual_gives_the_linear_solution(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 15), 2)
    J, x, phi = vemx.Companion(V), ufl.SpatialCoordinate(V.mesh), interpolated(V, sines(V.mesh))
    a = inner(1e-3 * (grad(u) + u * grad(phi)), grad(v)) * dx + u * v * dx
    L = x[1] * J(v).dx(0) * dx + vemx.Points([(0.3, 0.4)]).as_source(2.0)
    expected = vemx.LinearProblem(a, L, bcs=clamped(V, x[0])).solve()
    uh = vemx.Function(V)
    problem = vemx.NonlinearProblem(ufl.action(a, uh) - L, uh, bcs=clamped(V, x[0]))
    assert vemx.errornorm(problem.solve(), expected, relative=True) < 1e-11
    assert problem.solver.getIterationNumber() == 1
    assert vemx.errornorm(problem.solve(), expected, relative=True) < 1e-11


def test_a_point_load_matches_kirchhoffs_transform(comm):
    """u + u^3 / 3 solves the linear problem."""

    def probed(comm):
        V, w, v = arguments(vemx.create_voronoi(comm, 200), 2)
        u, load = vemx.Function(V), vemx.Points([(0.4, 0.55)]).as_source(8.0)
        F = inner((1 + u**2) * grad(u), grad(v)) * dx - load
        probes = vemx.Points([(0.7, 0.3), (0.2, 0.2)])
        linear = vemx.LinearProblem(inner(grad(w), grad(v)) * dx, load, bcs=clamped(V))
        return probes(vemx.NonlinearProblem(F, u, bcs=clamped(V)).solve()), probes(linear.solve())

    u, w = probed(comm)
    assert u + u**3 / 3 == pytest.approx(w, rel=3e-3)
    assert u == pytest.approx(probed(MPI.COMM_SELF)[0], rel=1e-9)


@pytest.mark.parametrize("jacobian", ["derived", "given"])
def test_a_term_in_the_companion_may_hold_the_unknown(comm, jacobian):
    V, _, v = arguments(vemx.create_voronoi(comm, 12), 2)
    u, x = vemx.Function(V), ufl.SpatialCoordinate(V.mesh)
    exact = x[0] ** 2 + x[1]
    F = inner(grad(u), grad(v)) * dx + (u**3 - exact**3 + 2) * vemx.Companion(V)(v) * dx
    J = ufl.derivative(F, u) if jacobian == "given" else None
    problem = vemx.NonlinearProblem(F, u, bcs=clamped(V, exact), J=J)
    assert vemx.errornorm(problem.solve(), exact) < 1e-9


@pytest.mark.parametrize("case", ["far guess", "offset", "penalty", "rough data"])
def test_it_does_not_stop_short_of_the_solution(comm, case):
    V, _, v = arguments(vemx.create_voronoi(comm, 6), 1)
    offset = 1e8 if case == "offset" else 0.0
    u, zero = interpolated(V, 30.0 if case == "far guess" else offset), vemx.Function(V)
    exact = offset + 1 + ufl.SpatialCoordinate(V.mesh)[0]
    F = inner(grad(u), grad(v)) * dx - ufl.FacetNormal(V.mesh)[0] * v * ds
    F += (ufl.exp(u - exact) - 1) * v * dx
    if case == "penalty":
        F += 1e11 * (u - exact) * v * ds
    if case == "rough data":
        F += ufl.sqrt(zero) * v * dx
    assert vemx.errornorm(vemx.NonlinearProblem(F, u).solve(), exact) < 1e-9 + 1e-12 * offset


def test_a_trust_region_accepts_a_guess_that_is_right_to_round_off(comm):
    V, _, v = arguments(vemx.create_voronoi(comm, 6), 1)
    exact = 1 + ufl.SpatialCoordinate(V.mesh)[0]
    u = interpolated(V, exact)
    F = inner(grad(u), grad(v)) * dx + (u**3 - exact**3) * v * dx
    options = {"snes_type": "newtontr", "snes_error_if_not_converged": True}
    problem = vemx.NonlinearProblem(F, u, bcs=clamped(V, exact), petsc_options=options)
    assert vemx.errornorm(problem.solve(), exact) < 1e-13


def test_multigrid_at_a_high_degree(comm):
    mesh = vemx.create_voronoi(comm, 100)
    problem, _ = quasilinear(mesh, 3, {"ksp_type": "gmres", "pc_type": "hypre"})
    assert vemx.errornorm(problem.solve(), quasilinear(mesh, 3)[0].solve()) < 1e-8
    assert problem.solver.getKSP().getIterationNumber() <= 25


def test_failure_raises_and_leaves_the_guess(comm):
    """Bratu's problem has no solution beyond 6.81."""
    V, _, v = arguments(vemx.create_voronoi(comm, 30), 1)
    u, strength = interpolated(V, 0.0), dolfinx.fem.Constant(V.mesh, 10.0)
    F = inner(grad(u), grad(v)) * dx - strength * ufl.exp(u) * v * dx
    options = {"snes_error_if_not_converged": True}
    problem = vemx.NonlinearProblem(F, u, bcs=clamped(V), petsc_options=options)
    with pytest.raises(RuntimeError, match="did not converge"):
        problem.solve()
    strength.value = np.nan
    with pytest.raises(RuntimeError, match="not finite"):
        problem.solve()
    assert not u.x.array.any()
    strength.value, problem.bcs = 1e-3, []
    degenerate = vemx.NonlinearProblem(inner(u**2 * grad(u), grad(v)) * dx - v * dx, u)
    for _ in range(2):
        with pytest.raises(RuntimeError, match="singular"):
            degenerate.solve()
    problem.bcs = clamped(V)
    assert vemx.Points([(0.5, 0.5)])(problem.solve()) == pytest.approx(7.367e-5, rel=0.1)


@pytest.mark.parametrize("name", ["no-unknown", "bilinear", "trial-as-unknown"])
def test_misuse_is_named(comm, name):
    V, w, v = arguments(vemx.create_unit_square(comm, 2, 2), 1)
    u = vemx.Function(V)
    F, unknown, message = {
        "no-unknown": (v * dx, u, "does not depend"),
        "bilinear": (w * v * dx, u, "trial function"),
        "trial-as-unknown": (u * v * dx, w, "must be a vemx.Function"),
    }[name]
    with pytest.raises(ValueError, match=message):
        vemx.NonlinearProblem(F, unknown)


def test_time_steps_on_a_rank_without_cells(comm, folder):
    """With insulated walls, the enthalpy grows by what the moving source puts in."""
    V, _, v = arguments(vemx.create_unit_square(comm, 1, 1), 2)
    u, old, torch = vemx.Function(V), vemx.Function(V), vemx.Points([(0, 0.4)])
    F = (u + u**3 - old - old**3) / 0.1 * v * dx + inner(grad(u), grad(v)) * dx
    problem = vemx.NonlinearProblem(F - torch.as_source(2.0), u)
    series = vemx.TimeSeries(folder / "u.pvd")
    for t in (0.1, 0.2):
        torch.points = [(t, 0.4)]
        old.x.array[:] = problem.solve().x.array
        series.write(u, time=t)
    assert vemx.assemble((u + u**3) * dx) == pytest.approx(0.4, rel=1e-9)
    torch.points = [(1.5, 0.4)]
    with pytest.raises(ValueError, match="outside the mesh"):
        problem.solve()
    assert np.array_equal(u.x.array, old.x.array)


def test_a_copy_that_will_not_follow_the_solution_is_warned_of(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 1), 1)
    uh = vemx.Function(V, name="T")
    for copy in (vemx.Companion(V)(uh), uh.projection(), uh.gradient()[0]):
        with pytest.warns(vemx.VemxWarning, match=r"T\.projection.*not follow.*T\.copy"):
            vemx.NonlinearProblem((uh + copy**3) * v * dx, uh)
        with pytest.warns(vemx.VemxWarning, match="not follow"):
            vemx.LinearProblem(u * v * dx, copy * v * dx, u=uh)
    uh.interpolate(2.0)
    vemx.NonlinearProblem((uh - uh.copy().projection() ** 3) * v * dx, uh).solve()
    assert vemx.errornorm(uh, 8.0) < 1e-10
