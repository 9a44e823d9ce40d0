"""Vector-valued problems."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import div, dot, ds, dx, grad, inner, sym, tr

import vemx

from support import arguments, clamped, dense, interpolated, polynomial, rate, sines, u_mesh

pytestmark = pytest.mark.parallel


def stress(u, mu=1.0, lam=2.0):
    return 2 * mu * sym(grad(u)) + lam * tr(sym(grad(u))) * ufl.Identity(2)


def elastic(mesh, k, **material):
    V, u, v = arguments(mesh, k, shape=[(2,)])
    return V, inner(stress(u, **material), sym(grad(v))) * dx, v


@pytest.mark.parametrize("k", [1, 2, 4])
def test_patch_with_tractions_and_rollers(comm, k):
    V, a, v = elastic(vemx.create_unit_square(comm, 3, 2, "nonconvex"), k)
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    exact = ufl.as_vector([polynomial(V.mesh, k), (x[0] + 2 * x[1]) ** k])
    L = -dot(div(stress(exact)), v) * dx + dot(stress(exact) * n, v) * ds
    bcs = [
        vemx.dirichletbc(exact[i], vemx.boundary_dofs(V.sub(i), side), V.sub(i))
        for i, side in enumerate(["left", "bottom"])
    ]
    uh = vemx.LinearProblem(a, L, bcs=bcs).solve()
    assert vemx.errornorm(uh, exact, norm="H1", relative=True) < 1e-11
    second = interpolated(arguments(V.mesh, k)[0], ufl.split(uh)[1])
    assert dense(second) == pytest.approx(dense(uh)[1::2])


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("kind", ["u", "voronoi"])
def test_a_free_body_has_three_zero_modes(comm, k, kind):
    mesh = u_mesh(comm) if kind == "u" else vemx.create_voronoi(comm, 6)
    V, a, v = elastic(mesh, k)
    A = vemx.assemble(a)
    eigenvalues = np.linalg.eigvalsh(dense(A))
    assert np.abs(eigenvalues[:3]).max() < 1e-13 * eigenvalues[-1] < 1e-5 * eigenvalues[3]
    assert vemx.rigid_motions(V).test(A)
    with pytest.raises(RuntimeError, match="singular"):
        vemx.LinearProblem(a, v[0] * dx).solve()


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.long
def test_optimal_rates(comm, k):
    sizes, errors = np.array([6, 12, 24]), []
    for n in sizes:
        V, a, v = elastic(vemx.create_voronoi(comm, n * n), k)
        x = ufl.SpatialCoordinate(V.mesh)
        exact = ufl.as_vector([sines(V.mesh), ufl.exp(x[0]) * ufl.cos(3 * x[1])])
        uh = vemx.LinearProblem(a, -dot(div(stress(exact)), v) * dx, bcs=clamped(V, exact)).solve()
        errors.append([vemx.errornorm(uh, exact, norm=norm) for norm in ("H1", "L2")])
    assert rate(1 / sizes, errors) == pytest.approx([k, k + 1], abs=0.2)


def test_cooks_membrane(comm):
    """Plane stress, E = 1, nu = 1/3, a unit shear load: the middle of the tip rises by 23.97."""
    mesh = vemx.create_voronoi(comm, 300, [(0, 0), (48, 44), (48, 60), (0, 44)])
    mesh.facet_tags = vemx.mark_facets(mesh, {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] > 47.999})
    V, a, v = elastic(mesh, 2, mu=3 / 8, lam=3 / 8)
    bc = vemx.dirichletbc((0.0, 0.0), vemx.boundary_dofs(V, 1), V)
    uh = vemx.LinearProblem(a, v[1] / 16 * ds(2), bcs=[bc]).solve()
    assert vemx.Points([(48, 52)])(uh)[0, 1] == pytest.approx(23.97, rel=0.003)


def test_point_forces_obey_bettis_theorem(comm):
    def flexibility(comm):
        V, a, _ = elastic(vemx.create_voronoi(comm, 20), 2)
        points, forces = vemx.Points([(0.3, 0.4), (0.7, 0.55)]), np.eye(4).reshape(4, 2, 2)
        problems = (vemx.LinearProblem(a, points.as_source(f), bcs=clamped(V)) for f in forces)
        return np.array([points(problem.solve()).ravel() for problem in problems])

    matrix = flexibility(comm)
    assert matrix == pytest.approx(flexibility(MPI.COMM_SELF).T, abs=1e-13)
    assert np.linalg.eigvalsh(matrix).min() > 0.01


@pytest.mark.parametrize("k", [1, 3])
def test_rigid_motions_reach_the_multigrid(comm, k):
    V, a, v = elastic(vemx.create_rectangle(comm, [(0, 0), (10, 1)], (80, 8), "hexagon"), k)
    bcs = [vemx.dirichletbc(0.0, vemx.boundary_dofs(V, "left"), V)]
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}
    rigid, plain = (vemx.LinearProblem(a, v[1] * dx, bcs=bcs, petsc_options=options) for _ in "12")
    plain.A.setNearNullSpace(type(vemx.rigid_motions(V))())
    assert vemx.errornorm(rigid.solve(), plain.solve(), relative=True) < 1e-6
    assert len(rigid.solver.getOperators()[0].getNearNullSpace().getVecs()) == 3
    assert rigid.solver.getIterationNumber() < 0.7 * plain.solver.getIterationNumber()


def test_a_body_force_is_recovered(comm):
    V, a, v = elastic(vemx.create_voronoi(comm, 80), 2)
    F = vemx.functionspace(vemx.create_unit_square(comm, 7, 7), ("VEM", 1, (2,)))
    x, grid = ufl.SpatialCoordinate(V.mesh), np.mgrid[0.1:0.9:5j, 0.1:0.9:5j].reshape(2, -1).T
    uh = vemx.LinearProblem(a, ((1 + x[1]) * v[0] - 2 * v[1]) * dx, bcs=clamped(V)).solve()
    sensors = vemx.Points(grid)
    result = vemx.InverseSourceProblem(a, sensors, F, bcs=clamped(V)).solve(
        sensors(uh), alpha=1e-12
    )
    y = ufl.SpatialCoordinate(F.mesh)[1]
    assert result.predicted.shape == (25, 2)
    assert vemx.errornorm(result.source, ufl.as_vector([1 + y, -2]), relative=True) < 0.03
    assert result.std(vemx.Averages([[(0, 0), (1, 0), (0, 1)]])).shape == (1, 2)


def test_a_hyperelastic_block_is_stretched_evenly(comm):
    V, _, v = elastic(vemx.create_voronoi(comm, 40), 2)
    u, x = vemx.Function(V), ufl.SpatialCoordinate(V.mesh)
    F = ufl.Identity(2) + grad(u)
    energy = (tr(F.T * F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2) * dx
    exact = ufl.as_vector([0.5 * x[0] + 0.2 * x[1], -0.3 * x[1]])
    vemx.NonlinearProblem(ufl.derivative(energy, u, v), u, bcs=clamped(V, exact)).solve()
    assert vemx.errornorm(u, exact) < 1e-11


def test_a_free_body_needs_loads_in_balance(comm):
    V, a, v = elastic(vemx.create_unit_square(comm, 2, 1), 2)
    x, pull = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)[0] * v[0] * ds

    def solve(L, options=None):
        problem = vemx.LinearProblem(a, L, petsc_options=options)
        problem.A.setNullSpace(vemx.rigid_motions(V))
        return problem.solve()

    iterative, exact = {"ksp_type": "cg", "pc_type": "jacobi"}, ufl.as_vector([x[0] / 3, -x[1] / 6])
    assert vemx.errornorm(solve(pull, iterative), exact, norm="H1-semi") < 1e-8
    with pytest.warns(vemx.VemxWarning, match="not in balance"):
        solve(pull + v[1] * dx, iterative)
    with pytest.raises(RuntimeError, match=r"not in balance|singular"):
        solve(pull + v[1] * dx)
