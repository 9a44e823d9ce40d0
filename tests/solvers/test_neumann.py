"""Pure Neumann problems, whose solution is chosen by its mean."""

import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from ufl import div, dot, ds, dx, grad, inner

import vemx

from support import arguments, clamped, interpolated, polynomial, stiffness

pytestmark = pytest.mark.parallel


def centred(mesh, g):
    return g - vemx.assemble(g * dx(mesh)) / mesh.area


def neumann_load(flux, v):
    return (
        inner(-div(flux), v) * dx
        + inner(dot(flux, ufl.FacetNormal(v.ufl_function_space().mesh)), v) * ds
    )


@pytest.mark.parametrize(
    ("element", "size", "factor", "options"),
    [
        (("VEM", 1), 1.0, 1.0, None),
        (("VEM", 3), 1e4, -1e-7, None),
        (("VEM", 4), 1e-3, 1e9, {"ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-13}),
        (("NCVEM", 2), 1.0, 1.0, None),
    ],
)
def test_a_polynomial_is_found_less_its_mean(comm, element, size, factor, options):
    mesh = vemx.create_voronoi(comm, 12, [(0, 0), (size, 0), (size, 2 * size)])
    V = vemx.functionspace(mesh, element)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), polynomial(mesh, element[1])
    L = neumann_load(factor * grad(exact), v)
    problem = vemx.LinearProblem(factor * stiffness(u, v), L, zero_mean=True, petsc_options=options)
    assert vemx.errornorm(problem.solve(), centred(mesh, exact), relative=True) < 1e-9


def test_advection_on_a_rank_without_cells_follows_its_constant(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 1, 1), 2)
    exact, speed = polynomial(V.mesh, 2), dolfinx.fem.Constant(V.mesh, 1.0)
    L = neumann_load(grad(exact), v) + speed * exact.dx(0) * v * dx
    problem = vemx.LinearProblem(stiffness(u, v) + speed * u.dx(0) * v * dx, L, zero_mean=True)
    for speed.value in (1.0, -2.0):
        assert vemx.errornorm(problem.solve(), centred(V.mesh, exact)) < 1e-11


def test_only_components_without_a_condition_are_centred(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 6), 1, shape=((2,),))
    x = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([1 + x[0], x[1] - 0.5])
    bc = vemx.dirichletbc(exact[0], vemx.boundary_dofs(V.sub(0)), V.sub(0))
    L = inner(dot(grad(exact), ufl.FacetNormal(V.mesh)), v) * ds
    uh = vemx.LinearProblem(stiffness(u, v), L, bcs=[bc], zero_mean=True).solve()
    assert vemx.errornorm(uh, exact) < 1e-12


@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres", "pc_type": "hypre"}])
def test_a_nonlinear_coefficient_is_taken_at_the_centred_solution(comm, options):
    V, _, v = arguments(vemx.create_voronoi(comm, 8), 3)
    u, exact = interpolated(V, 5.0), ufl.SpatialCoordinate(V.mesh)[0] - 0.5
    F = inner((1 + u**2) * grad(u), grad(v)) * dx - neumann_load((1 + exact**2) * grad(exact), v)
    problem = vemx.NonlinearProblem(F, u, zero_mean=True, petsc_options=options)
    for _ in range(2):
        assert vemx.errornorm(problem.solve(), exact) < 1e-9


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_load_out_of_balance_is_warned_of_and_evened_out(comm, is_linear):
    V, u, v = arguments(vemx.create_unit_square(comm, 3, 2), 3)
    x, uh = ufl.SpatialCoordinate(V.mesh)[0], vemx.Function(V)
    problem = vemx.LinearProblem(stiffness(u, v), 6 * x * v * dx, u=uh, zero_mean=True)
    if not is_linear:
        problem = vemx.NonlinearProblem(stiffness(uh, v) - 6 * x * v * dx, uh, zero_mean=True)
    with pytest.warns(vemx.VemxWarning, match="not in balance.* leave 3. "):
        problem.solve()
    assert vemx.errornorm(uh, 1.5 * x**2 - x**3 - 0.25) < 1e-11


def test_misuse_is_explained(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 2), 3)
    a, L = stiffness(u, v), (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * v * dx
    with pytest.raises(RuntimeError, match="zero_mean=True"):
        vemx.LinearProblem(a, L).solve()
    with pytest.raises(ValueError, match="Dirichlet condition fixes"):
        vemx.LinearProblem(a, L, bcs=clamped(V), zero_mean=True)
    with pytest.warns(vemx.VemxWarning, match="reaction"):
        vemx.LinearProblem(a + u * v * dx, v * dx, zero_mean=True).solve()
    problem = vemx.LinearProblem(a, L, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=comm))
    with pytest.raises(RuntimeError, match="vector of ones.*higher moments.*zero_mean"):
        problem.solve()


def test_a_contrast_that_round_off_cannot_bear_is_named(comm):
    mesh = vemx.create_unit_square(comm, 16, 16)
    V, u, v = arguments(mesh, 1)
    inside = np.abs(mesh.centroids() - 0.5).max(axis=1) < 0.25
    a = vemx.cell_function(mesh, np.where(inside, 1e13, 1.0)) * inner(grad(u), grad(v)) * dx
    with pytest.raises(RuntimeError, match=r"contrast of \de\+1[23]"):
        vemx.LinearProblem(a, v * dx, bcs=clamped(V)).solve()


def test_a_large_component_does_not_hide_the_imbalance_of_a_small_one(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 2), 1, shape=((2,),))
    L = (1e6 * (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * v[0] + 2 * v[1]) * dx
    with pytest.warns(vemx.VemxWarning, match="not in balance.* leave 2. "):
        vemx.LinearProblem(stiffness(u, v), L, zero_mean=True).solve()
