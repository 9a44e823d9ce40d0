"""Linear problems: boundary conditions, units, solvers and failures."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from ufl import div, dot, ds, dx, grad, inner

import vemx

from support import (
    arguments,
    clamped,
    general_operator,
    interpolated,
    patch_error,
    polynomial,
    sines,
    u_mesh,
)

pytestmark = pytest.mark.parallel

AMG = {"ksp_type": "cg", "pc_type": "hypre", "pc_hypre_type": "boomeramg"}
PROBES = np.array([(0.5, 0.5), (0.3, 0.7), (0.17, 0.12)])


@pytest.mark.parametrize("k", range(1, 9))
def test_patch(comm, k):
    assert patch_error(vemx.create_voronoi(comm, 10), k) < 1e-11
    assert patch_error(u_mesh(comm), k) < 1e-9


@pytest.mark.parametrize("name", ["Jenga2_x4", "Ulike0", "Ulike1_x4", "tri_20_Mesh_2_agg"])
def test_patch_on_public_meshes(comm, corpus, name):
    mesh = vemx.read_mesh(corpus / "sorgente" / f"{name}.off", comm)
    for k in range(1, 9) if comm.size == 1 else (2, 7):
        assert patch_error(mesh, k) < (1e-4 if name == "Ulike1_x4" and k > 6 else 1e-8)


def test_dirichlet_neumann_and_robin_sides(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 20), 3)
    exact, n = polynomial(V.mesh, 3), ufl.FacetNormal(V.mesh)
    flux = dot(grad(exact), n)
    a = inner(grad(u), grad(v)) * dx + 2 * u * v * ds(2)
    L = -div(grad(exact)) * v * dx + (flux + 2 * exact) * v * ds(2) + flux * v * ds(4)
    bcs = [
        vemx.dirichletbc(99.0, vemx.boundary_dofs(V, 1), V),
        vemx.dirichletbc(exact, vemx.boundary_dofs(V, "left"), V),
        vemx.dirichletbc(interpolated(V, exact), vemx.boundary_dofs(V, lambda x: x[1] == 0), V),
    ]
    assert vemx.errornorm(vemx.LinearProblem(a, L, bcs=bcs).solve(), exact) < 1e-12


@pytest.mark.parametrize(
    ("where", "message"),
    [(7, "No facet has the tag 7"), ("inlet", "'left'"), (lambda x: x[0] > 2, "no vertex")],
    ids=["tag", "name", "marker"],
)
def test_boundary_parts_that_do_not_exist_are_refused(comm, where, message):
    V, _, _ = arguments(vemx.create_unit_square(comm, 2, 2), 2)
    with pytest.raises(ValueError, match=message):
        vemx.boundary_dofs(V, where)


def test_dofs_that_do_not_exist_are_refused_and_parts_may_be_listed(comm):
    V, _, _ = arguments(vemx.create_unit_square(comm, 2, 2), 2)
    with pytest.raises(ValueError, match="boundary_dofs"):
        vemx.dirichletbc(0.0, [10**6], V)
    assert (
        vemx.free_dofs(V, [vemx.dirichletbc(0, vemx.boundary_dofs(V, [1, "top"]), V)]).size
        == V.dim - 9
    )


def solve_scaled(comm, size=1.0, origin=(0, 0), kappa=1.0, options=None):
    cells, points, offsets = vemx.create_voronoi(comm, 30).arrays()
    V, u, v = arguments(vemx.create_mesh(comm, cells, origin + size * points, offsets=offsets), 3)
    x = (ufl.SpatialCoordinate(V.mesh) - ufl.as_vector(origin)) / size
    a = kappa * ((1 + x[0]) * inner(grad(u), grad(v)) + u * v / size**2) * dx
    L = kappa * (
        ufl.sin(x[1]) / size**2 * v * dx + vemx.Points([origin + size * PROBES[1]]).as_source()
    )
    L += vemx.LineIntegrals([origin + size * PROBES]).as_source(kappa / size)
    problem = vemx.LinearProblem(a, L, bcs=clamped(V, x[0]), petsc_options=options)
    return vemx.Points(origin + size * PROBES)(problem.solve())


@pytest.mark.parametrize(
    "change", [{"size": 1e-6}, {"size": 1e3, "origin": (5e5, 4e6)}, {"kappa": 1e-12}]
)
@pytest.mark.parametrize("options", [None, AMG], ids=["direct", "amg"])
def test_units_origin_and_ranks_do_not_matter(comm, change, options):
    expected = solve_scaled(MPI.COMM_SELF)
    assert solve_scaled(comm, **change, options=options) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_multigrid_needs_few_iterations(comm, k):
    V, u, v = arguments(vemx.create_unit_square(comm, 12, 12, "hexagon"), k)
    a, L = inner(grad(u), grad(v)) * dx, sines(V.mesh) * v * dx
    problem = vemx.LinearProblem(a, L, bcs=clamped(V, 1.0), petsc_options=AMG | {"ksp_rtol": 1e-8})
    direct = vemx.LinearProblem(a, L, bcs=clamped(V, 1.0))
    assert vemx.errornorm(problem.solve(), direct.solve()) < 1e-7
    assert 0 < problem.solver.getIterationNumber() <= 25
    assert direct.solver.getPC().getFactorSolverType() == "mumps"


@pytest.mark.parametrize(
    "options", [None, {"ksp_type": "gmres", "pc_type": "hypre", "ksp_rtol": 1e-12}]
)
@pytest.mark.parametrize("jumps", [False, True], ids=["plain", "jumps"])
def test_a_second_solve_follows_the_data(comm, options, jumps):
    V, u, v = arguments(vemx.create_voronoi(comm, 12), 2)
    kappa, g = (dolfinx.fem.Constant(V.mesh, 1.0) for _ in range(2))
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    extra = kappa * ufl.jump(grad(u), n) * ufl.jump(grad(v), n) * ufl.dS if jumps else 0
    a, L = kappa * inner(grad(u), grad(v)) * dx + extra + kappa * u * v * ds(3), -2 * v * dx
    exact = x[0] ** 2 / kappa + g
    problem = vemx.LinearProblem(a, L, bcs=clamped(V, exact), petsc_options=options)
    for kappa.value, g.value in [(1, 0), (4, 0), (4, 3)]:
        assert vemx.errornorm(problem.solve(), exact) < 1e-8


@pytest.mark.parametrize("name", ["product", "derivative", "rhs", "number", "zero-form"])
def test_a_load_may_be_zero(comm, name):
    V, u, v = arguments(u_mesh(comm), 2)
    a, x = inner(grad(u), grad(v)) * dx, ufl.SpatialCoordinate(V.mesh)
    L = {
        "product": 0 * v * dx(domain=V.mesh),
        "derivative": div(grad(x[0])) * v * dx,
        "rhs": ufl.rhs(a),
        "number": 0,
        "zero-form": ufl.ZeroBaseForm((v,)),
    }[name]
    assert vemx.errornorm(vemx.LinearProblem(a, L, bcs=clamped(V, x[0])).solve(), x[0]) < 1e-12


@pytest.mark.parametrize("k", [1, 4])
@pytest.mark.parametrize("options", [None, AMG])
def test_a_forgotten_condition_is_named(comm, k, options):
    V, u, v = arguments(vemx.create_voronoi(comm, 25), k)
    a, balanced = inner(grad(u), grad(v)) * dx, (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * v * dx
    with pytest.raises(RuntimeError, match="singular.*boundary condition"):
        vemx.LinearProblem(a, balanced, petsc_options=options).solve()


@pytest.mark.parametrize("vanishing", [False, True], ids=["floating", "vanishing"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (None, "singular.*detached part"),
        (AMG, "singular"),
        ({"ksp_type": "gmres", "pc_type": "gamg", "ksp_max_it": 200}, "singular"),
    ],
    ids=["direct", "hypre", "gamg"],
)
def test_other_singular_matrices_are_named(comm, vanishing, options, message):
    squares = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    mesh = vemx.refine(
        vemx.create_mesh(comm, [range(4), range(4, 8)], [*squares, *(squares + 2.1)])
    )
    V, u, v = arguments(mesh, 2)
    bcs, x = (
        [vemx.dirichletbc(0, vemx.boundary_dofs(V, lambda x: x[0] < 2), V)],
        ufl.SpatialCoordinate(mesh),
    )
    kappa = ufl.conditional(x[0] < 2, 1, 0) if vanishing else 1 + x[0]
    a = kappa * inner(grad(u), grad(v)) * dx
    with pytest.raises(RuntimeError, match=message):
        vemx.LinearProblem(a, v * dx, bcs=bcs, petsc_options=options).solve()


def test_conditions_may_change_between_solves(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 12), 2)
    x = ufl.SpatialCoordinate(V.mesh)
    left, right = (vemx.dirichletbc(0.0, vemx.boundary_dofs(V, side), V) for side in (1, 2))
    problem = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, 2 * v * dx, bcs=[left])
    assert vemx.errornorm(problem.solve(), x[0] * (2 - x[0])) < 1e-12
    problem.bcs.append(right)
    assert vemx.errornorm(problem.solve(), x[0] * (1 - x[0])) < 1e-12
    problem.bcs = [right]
    assert vemx.errornorm(problem.solve(), 1 - x[0] ** 2) < 1e-12


@pytest.mark.parametrize("other", ["space", "component"])
def test_dofs_of_another_space_are_refused(comm, other):
    mesh = vemx.create_unit_square(comm, 2, 2)
    V, W = vemx.functionspace(mesh, ("VEM", 1)), vemx.functionspace(mesh, ("VEM", 2, (2,)))
    found_for, used_in = {"space": (V, W), "component": (W.sub(0), W.sub(1))}[other]
    with pytest.raises(ValueError, match="another space, mesh or component"):
        vemx.dirichletbc(0.0, vemx.boundary_dofs(found_for), used_in)


def test_a_pure_neumann_problem_with_a_null_space(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 12), 1)
    n, x = ufl.FacetNormal(V.mesh), ufl.SpatialCoordinate(V.mesh)
    options = {"ksp_type": "cg", "pc_type": "jacobi"}
    problem = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, n[0] * v * ds, petsc_options=options)
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=comm))
    assert vemx.errornorm(problem.solve(), x[0], norm="H1-semi") < 1e-8


FAILURES = {
    "few-iterations": (RuntimeError, "diverged.*2 iterations"),
    "inexact-preonly": (RuntimeError, "residual"),
    "unknown-solver": (ValueError, "conjugate"),
    "nan-matrix": (ValueError, "not finite"),
    "nan-load": (RuntimeError, r"sqrt.*not finite.*at \(0.0"),
    "nan-companion-load": (ValueError, "not finite"),
    "nan-condition": (ValueError, "Dirichlet value is not finite"),
    "not-bilinear": (ValueError, "bilinear"),
}


@pytest.mark.parametrize("name", FAILURES)
def test_failures_name_their_cause_and_leave_the_solution(comm, name):
    V, u, v = arguments(vemx.create_voronoi(comm, 25), 2)
    a, uh = general_operator(V)[0], interpolated(V, 7.0)
    nan, x = dolfinx.fem.Constant(V.mesh, np.nan), ufl.SpatialCoordinate(V.mesh)

    def solve(a=a, L=v * dx, g=0.0, **options):
        vemx.LinearProblem(a, L, bcs=clamped(V, g), u=uh, petsc_options=options).solve()

    change = {
        "few-iterations": {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 2},
        "inexact-preonly": {"ksp_type": "preonly", "pc_type": "jacobi"},
        "unknown-solver": {"ksp_type": "conjugate"},
        "nan-matrix": {"a": a + nan * u * v * dx},
        "nan-load": {"L": ufl.sqrt(x[0] - 0.05) * v * dx},
        "nan-companion-load": {"L": nan * vemx.Companion(V)(v) * dx},
        "nan-condition": {"g": nan},
        "not-bilinear": {"a": v * dx},
    }[name]
    kind, message = FAILURES[name]
    with pytest.raises(kind, match=message):
        solve(**change)
    assert vemx.errornorm(uh, 7.0) < 1e-13
    with pytest.warns(vemx.VemxWarning, match="ksp_rtoll"):
        solve(ksp_rtoll=1e-3)
    assert not PETSc.Options().hasName("vemx_pc_type")


@pytest.mark.parametrize(
    "options", [None, {"ksp_type": "cg", "pc_type": "hypre"}, {"pc_type": "bjacobi"}]
)
def test_a_forgotten_material_is_refused_and_can_be_mended(comm, options):
    V, u, v = arguments(vemx.create_unit_square(comm, 4, 2), 1)
    x, left = ufl.SpatialCoordinate(V.mesh), dolfinx.fem.Constant(V.mesh, 1.0)
    a = ufl.conditional(x[0] < 0.5, left, 1) * inner(grad(u), grad(v)) * dx
    problem = vemx.LinearProblem(a, 0, bcs=clamped(V, x[1]), petsc_options=options)
    for _ in range(2):
        left.value = 0.0
        with pytest.raises(RuntimeError, match=r"singular.*vanishes on 1 dofs, as at \(0.25, 0.5"):
            problem.solve()
        left.value = 3.0
        assert vemx.errornorm(problem.solve(), x[1]) < 1e-8


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_failed_factorisation_leaves_no_trace(comm, nonlinear):
    """With s = 1 the two equations are the same."""
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 2), 1, shape=[(2,)])
    s, uh = dolfinx.fem.Constant(V.mesh, 2.0), vemx.Function(V)
    a, L = ((u[0] + u[1]) * v[0] + (u[0] + s * u[1]) * v[1]) * dx, v[1] * dx
    problem = vemx.LinearProblem(a, L, u=uh)
    if nonlinear:
        problem = vemx.NonlinearProblem(ufl.action(a, uh) - L, uh)
    for value in (2.0, 3.0):
        s.value = 1.0
        with pytest.raises(RuntimeError, match="singular"):
            problem.solve()
        s.value = value
        assert vemx.errornorm(problem.solve(), ufl.as_vector([-1, 1]) / (value - 1)) < 1e-9


def test_a_preconditioner_that_hides_the_residual_is_warned_of(comm):
    class Blind:
        def apply(self, _, b, x):
            x.array_w[:] = b.array_r * (np.arange(*b.owner_range) > 0)

    _, u, v = arguments(vemx.create_unit_square(comm, 2, 2), 1)
    problem = vemx.LinearProblem(u * v * dx, v * dx, petsc_options={"ksp_type": "gmres"})
    problem.solver.setPC(PETSc.PC().createPython(Blind(), comm))
    with pytest.warns(vemx.VemxWarning, match="reports convergence, but"):
        problem.solve()


@pytest.mark.parametrize("k", [2, 3, 5])
def test_moments_are_eliminated_from_an_unsymmetric_system_unless_singular(comm, k):
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 1), k, shape=[(2,)])
    s, exact = dolfinx.fem.Constant(V.mesh, 0.25), ufl.SpatialCoordinate(V.mesh)
    mixed = ufl.as_vector([u[0] + u[1], s * u[0] + u[1]])
    a = (inner(grad(mixed), grad(v)) + inner(mixed, v)) * dx
    L = inner(ufl.replace(mixed, {u: exact}), v) * dx
    options = {"ksp_type": "gmres", "pc_type": "hypre", "ksp_rtol": 1e-12}
    problem = vemx.LinearProblem(a, L, bcs=clamped(V, exact), petsc_options=options)
    assert vemx.errornorm(problem.solve(), exact) < 1e-9
    s.value = 1.0
    with pytest.raises(RuntimeError, match="singular on the moments"):
        problem.solve()
