"""Problems of several fields."""

import numpy as np
import pytest
import ufl
from ufl import div, dx, grad, inner

import vemx

from support import assert_close, clamped, dense, interpolated, polynomial, rate, stiffness

FIELD_SPLIT = {
    "ksp_type": "minres",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_0_pc_type": "hypre",
    "fieldsplit_1_pc_type": "jacobi",
}


def mixed(mesh, *elements):
    spaces = [vemx.functionspace(mesh, element) for element in elements]
    W = ufl.MixedFunctionSpace(*spaces)
    return spaces, ufl.TrialFunctions(W), ufl.TestFunctions(W)


def coupled_errors(mesh, degrees, exact, scale=1.0):
    """A displacement and a temperature, of which the second is solved for in units of 1 / scale."""
    (V, Q), (u, t), (v, s) = mixed(mesh, ("VEM", degrees[0], (mesh.dim,)), ("VEM", degrees[1]))
    a = stiffness(u, v) - t / scale * div(v) * dx + stiffness(t, s) + scale * div(u) * s * dx
    ue, te = exact
    L = inner(grad(te) - div(grad(ue)), v) * dx + scale * (div(ue) - div(grad(te))) * s * dx
    uh, th = vemx.LinearProblem(a, L, bcs=clamped(V, ue) + clamped(Q, scale * te)).solve()
    return vemx.errornorm(uh, ue), vemx.errornorm(th, scale * te) / scale


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["voronoi", "nonconvex", "two cells", "cube"])
@pytest.mark.parametrize("scale", [1.0, 1e15])
def test_a_coupled_system_reproduces_polynomials(comm, name, scale):
    mesh = {
        "voronoi": lambda: vemx.create_voronoi(comm, 9),
        "nonconvex": lambda: vemx.create_unit_square(comm, 2, 2, "nonconvex"),
        "two cells": lambda: vemx.create_unit_square(comm, 1, 2),
        "cube": lambda: vemx.create_unit_cube(comm, 2, 2, 2),
    }[name]()
    x = ufl.SpatialCoordinate(mesh)
    ue = ufl.as_vector([(i + 1) * x[0] * x[i] + x[1] ** 2 for i in range(mesh.dim)])
    errors = coupled_errors(mesh, (2, 1), (ue, 1 + x[0] - 2 * x[1] + 0 * x[0] ** 2), scale)
    assert max(errors) < 1e-11


@pytest.mark.long
@pytest.mark.parametrize(("dim", "k", "sizes"), [(2, 2, (4, 8, 16)), (3, 1, (4, 8))])
def test_a_coupled_system_converges_at_the_optimal_rate(comm, dim, k, sizes):
    errors = []
    for n in sizes:
        mesh = (
            vemx.create_voronoi(comm, n * n) if dim == 2 else vemx.create_unit_cube(comm, n, n, n)
        )
        x = ufl.SpatialCoordinate(mesh)
        wave = ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[dim - 1])
        errors.append(coupled_errors(mesh, (k, k), (wave * x, wave)))
    assert (rate(1 / np.array(sizes), errors) > k + 0.8).all()


def stokes(mesh, viscosity=1.0, elements=(("VEM", 2, (2,)), ("DG", 0))):
    (V, Q), (u, p), (v, q) = mixed(mesh, *elements)
    viscous = viscosity * inner(grad(u), grad(v)) * dx
    return V, Q, viscous - (p * div(v) + q * div(u)) * dx, viscous + p * q / viscosity * dx, v, q


@pytest.mark.parallel
@pytest.mark.parametrize(("viscosity", "cells"), [(1.0, 2), (1e-6, 20), (1e21, 20)])
def test_stokes_flow_is_exact_in_any_units(comm, viscosity, cells):
    mesh = vemx.create_voronoi(comm, cells)
    V, Q, a, P, v, _ = stokes(mesh, viscosity)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.as_vector([x[1] ** 2, x[0] ** 2])
    L, bcs = -2 * viscosity * (v[0] + v[1]) * dx, clamped(V, exact)
    for choices, tolerance in (({}, 1e-12), ({"P": P, "petsc_options": FIELD_SPLIT}, 1e-7)):
        uh, ph = vemx.LinearProblem(a, L, bcs=bcs, zero_mean=Q, **choices).solve()
        assert vemx.errornorm(uh, exact) < tolerance
        assert vemx.errornorm(ph, 0.0) < tolerance * viscosity
        with pytest.raises(vemx.SolverError, match="field 1.*zero_mean=Q"):
            vemx.LinearProblem(a, L, bcs=bcs, **choices).solve()


@pytest.mark.parallel
def test_a_seepage_in_si_units_conserves_mass_under_a_contrast(comm):
    mesh = vemx.create_unit_square(comm, 8, 8)
    (V, _), (u, p), (v, q) = mixed(mesh, ("VEM", 2, (2,)), ("DG", 1))
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    resistance = 1e-3 / ufl.conditional(x[0] < 0.5, 1e-12, 1e-18)
    a = (resistance * inner(u, v) - p * div(v) - q * div(u)) * dx
    walls = vemx.dirichletbc(0.0, vemx.boundary_dofs(V.sub(1), ["top", "bottom"]), V.sub(1))
    inlet = ufl.conditional(x[0] < 1e-9, 1e5, 0.0)
    uh, _ = vemx.LinearProblem(a, -inlet * inner(v, n) * ufl.ds, bcs=[walls]).solve()
    speed = 1e5 / (0.5e9 + 0.5e15)  # Two layers in series.
    assert vemx.errornorm(uh, ufl.as_vector([speed, 0.0])) < 1e-8 * speed
    assert np.abs(dense(vemx.assemble(div(uh) * q * dx))).max() < 1e-12 * speed


def test_an_unstable_pair_and_an_unbalanced_inflow_are_named(comm):
    mesh = vemx.create_unit_square(comm, 4, 4)
    (V, Q), (u, p), (v, q) = mixed(mesh, ("VEM", 1, (2,)), ("DG", 0))
    a = stiffness(u, v) - (p * div(v) + q * div(u)) * dx
    with pytest.raises(vemx.SolverError, match="pair of spaces may be unstable"):
        vemx.LinearProblem(a, v[0] * dx, bcs=clamped(V), zero_mean=Q).solve()
    V, Q, a, *_ = stokes(mesh)
    with pytest.warns(vemx.VemxWarning, match="not in balance.*leave 2"):
        vemx.LinearProblem(a, 0, bcs=clamped(V, ufl.SpatialCoordinate(mesh)), zero_mean=Q).solve()


@pytest.mark.long
def test_the_field_split_for_stokes_needs_a_level_number_of_iterations(comm):
    counts = []
    for n in (12, 24):
        mesh = vemx.create_voronoi(comm, n * n)
        V, Q, a, P, v, _ = stokes(mesh, elements=[("VEM-Stokes", 2), ("DG", 1)])
        L = ufl.SpatialCoordinate(mesh)[1] * v[0] * dx
        problem = vemx.LinearProblem(
            a, L, bcs=clamped(V), zero_mean=Q, P=P, petsc_options=FIELD_SPLIT
        )
        problem.solve()
        counts.append(problem.solver.getIterationNumber())
    assert counts[-1] <= 1.2 * counts[0]


@pytest.mark.parallel
def test_field_splits_need_only_options_and_follow_a_changed_coefficient(comm):
    mesh = vemx.create_voronoi(comm, 16)
    viscosity = vemx.Function(vemx.functionspace(mesh, ("DG", 0)))
    V, Q, a, _, v, _ = stokes(mesh, viscosity)
    L = ufl.SpatialCoordinate(mesh)[1] * v[0] * dx
    schur = {
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_precondition": "selfp",
        "fieldsplit_0_pc_type": "lu",
        "fieldsplit_1_pc_type": "jacobi",
    }
    problems = [
        vemx.LinearProblem(a, L, bcs=clamped(V), zero_mean=Q, petsc_options=options)
        for options in (None, schur)
    ]
    flows = []
    for value in (1.0, 1e-3):
        viscosity.interpolate(value)
        direct, split = (problem.solve() for problem in problems)
        assert_close(dense(split[1]), dense(direct[1]), 1e-7)
        flows.append(value * dense(direct[0]))
    assert_close(*flows)


@pytest.mark.parallel
@pytest.mark.parametrize("is_split", [False, True])
def test_navier_stokes_reproduces_a_shear_flow_and_its_drag(comm, is_split):
    mesh = vemx.create_voronoi(comm, 12)
    V, Q, _, P, v, q = stokes(mesh, 0.5)
    uh, ph, y = vemx.Function(V), vemx.Function(Q), ufl.SpatialCoordinate(mesh)[1]
    exact = ufl.as_vector([y, 1.0])
    F = 0.5 * stiffness(uh, v) + (inner(grad(uh) * uh, v) - ph * div(v) - q * div(uh) - v[0]) * dx
    choices = {"P": P, "petsc_options": FIELD_SPLIT | {"ksp_type": "gmres"}} if is_split else {}
    problem = vemx.NonlinearProblem(F, [uh, ph], bcs=clamped(V, exact), zero_mean=Q, **choices)
    assert problem.solve()[0] is uh
    assert vemx.errornorm(uh, exact) + vemx.errornorm(ph, 0.0) < 1e-8
    assert problem.flux("top", space=V) == pytest.approx([-0.5, 0.0], abs=1e-7)


def test_the_budget_of_one_field_holds_its_exchange_with_another(comm):
    mesh = vemx.create_voronoi(comm, 9)
    (V, Q), (u, p), (v, q) = mixed(mesh, ("VEM", 1), ("VEM", 2))
    a = stiffness(u, v) + stiffness(p, q) + (u - p) * (v - q) * dx
    problem = vemx.LinearProblem(a, 3 * q * dx, bcs=clamped(V))
    problem.solve()
    assert problem.flux(space=V) == pytest.approx(3.0)
    assert problem.flux(space=Q) == 0
    assert abs(problem.budget(space=V).imbalance) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, pytest.param(2, marks=pytest.mark.long)])
def test_cahn_hilliard_conserves_mass_and_lowers_the_energy(comm, k):
    mesh = vemx.create_voronoi(comm, 36)
    (V, M), _, (q, v) = mixed(mesh, ("VEM", k), ("VEM", k))
    x = ufl.SpatialCoordinate(mesh)
    c, mu = interpolated(V, 0.1 + 0.3 * ufl.cos(3 * x[0]) * ufl.cos(4 * x[1])), vemx.Function(M)
    old, width = c.copy(), 0.01
    F = (c - old) * q * dx + 0.05 * stiffness(mu, q)
    F += (mu - c**3 + old) * v * dx - width * stiffness(c, v)
    energy = (c**2 - 1) ** 2 / 4 * dx + width / 2 * stiffness(c, c)
    problem = vemx.NonlinearProblem(F, [c, mu])
    mass, energies = vemx.assemble(c * dx), [vemx.assemble(energy)]
    for _ in range(5):
        problem.solve()
        old.interpolate(c)
        energies.append(vemx.assemble(energy))
        assert vemx.assemble(c * dx) == pytest.approx(mass, abs=1e-13)
        assert problem.solver.getIterationNumber() <= 5
    assert (np.diff(energies) < -1e-4).all()


def test_two_equal_spaces_solve_as_one_space_with_two_components(comm):
    mesh = vemx.create_voronoi(comm, 12)
    (V, M), trials, tests = mixed(mesh, ("VEM", 2), ("VEM", 2))
    both, f = vemx.functionspace(mesh, ("VEM", 2, (2,))), polynomial(mesh, 3)

    def forms(c, mu, q, v):
        return (c * q + mu * v) * dx + stiffness(mu, q) - stiffness(c, v), f * q * dx

    apart = vemx.LinearProblem(*forms(*trials, *tests), bcs=clamped(M)).solve()
    held = vemx.dirichletbc(0.0, vemx.boundary_dofs(both.sub(1)), both.sub(1))
    whole = forms(*ufl.split(ufl.TrialFunction(both)), *ufl.split(ufl.TestFunction(both)))
    joined = dense(vemx.LinearProblem(*whole, bcs=[held]).solve()).reshape(-1, 2)
    assert apart[0].function_space is V
    assert_close(np.column_stack([dense(field) for field in apart]), joined, 1e-10)
