"""Flows through the boundary, and budgets."""

import pytest
import ufl
from ufl import dot, ds, dx, grad, inner

import vemx

from support import arguments, clamped, elasticity, stiffness

pytestmark = pytest.mark.parallel


def on(mesh, name):
    return ds(mesh.physical_groups[name][1])


@pytest.mark.distribution
@pytest.mark.parametrize(("dim", "k"), [(2, 1), (2, 2), (2, 5), (3, 1), (3, 2)])
def test_a_budget_closes_and_a_closed_side_has_no_flow(comm, dim, k):
    make, kind = (
        (vemx.create_unit_square, "hexagon") if dim == 2 else (vemx.create_unit_cube, "prism")
    )
    mesh = make(comm, *[6 - 2 * (dim - 1)] * dim, kind)
    V, u, v = arguments(mesh, k)
    x = ufl.SpatialCoordinate(mesh)
    well, leak = vemx.Points([[0.3] * dim]).as_source(-2.0), 3 * (u - 1) * v * dx
    F = ufl.exp(9 * x[1]) * inner(grad(u), grad(v)) * dx + leak + (u - 4) * v * on(mesh, "top")
    bc = vemx.dirichletbc(x[1], vemx.boundary_dofs(V, ["left", "right"]), V)
    problem = vemx.LinearProblem(ufl.lhs(F), ufl.rhs(F) + x[0] * v * dx + well, bcs=[bc])
    uh = problem.solve()
    budget = problem.budget({"well": well, "leak": leak, "rain": x[0] * v * dx})
    size = sum(map(abs, budget.flows.values()))
    assert abs(budget.imbalance) < 1e-10 * size and abs(problem.budget().imbalance) < 1e-10 * size
    assert problem.flux("bottom") == 0 and "other terms" not in budget.flows
    expected = [
        -2,
        0.5,
        vemx.assemble(3 * (1 - uh) * dx),
        vemx.assemble((4 - uh) * on(mesh, "top")),
    ]
    assert [budget[name] for name in ("well", "rain", "leak", "top")] == pytest.approx(expected)
    assert problem.flux() == pytest.approx(sum(expected[:3]), abs=1e-10 * size)
    assert problem.flux(lambda x: x[0] < 1e-9) == pytest.approx(-budget["left"])


@pytest.mark.parametrize("element", [("VEM", 1), ("VEM", 3), ("NCVEM", 2)])
def test_corners_are_shared_exactly_for_a_linear_solution(comm, element):
    V = vemx.functionspace(vemx.create_rectangle(comm, [(0, 0), (2, 1)], (3, 2)), element)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    problem = vemx.LinearProblem(5 * stiffness(u, v), 0, bcs=clamped(V, x[0] + 3 * x[1]))
    problem.solve()
    found = [problem.flux(side) for side in ("left", "right", "bottom", "top")]
    assert found == pytest.approx([5, -5, 30, -30])


def test_a_nonlinear_problem_on_a_rank_without_cells(comm):
    """By Kirchhoff's transform the flow is the difference of u + u^3 / 3."""
    V, _, v = arguments(vemx.create_unit_square(comm, 1, 1), 6)
    uh, x = vemx.Function(V), ufl.SpatialCoordinate(V.mesh)
    bc = vemx.dirichletbc(x[0], vemx.boundary_dofs(V, ["left", "right"]), V)
    problem = vemx.NonlinearProblem(inner((1 + uh**2) * grad(uh), grad(v)) * dx, uh, bcs=[bc])
    with pytest.raises(ValueError, match="no solution yet"):
        problem.flux()
    problem.solve()
    assert problem.flux("left") == pytest.approx(4 / 3, rel=1e-4)
    assert abs(problem.budget().imbalance) < 1e-9


def test_a_support_bears_the_weight_and_a_pinned_point_its_load(comm):
    mesh = vemx.create_unit_square(comm, 3, 3, "nonconvex")
    V, u, v = arguments(mesh, 2, shape=((2,),))
    bc = vemx.dirichletbc((0.0, 0.0), vemx.boundary_dofs(V, "bottom"), V)
    problem = vemx.LinearProblem(
        elasticity(u, v, 1, 2), dot(ufl.as_vector([1, -9]), v) * dx, bcs=[bc]
    )
    problem.solve()
    assert problem.flux("bottom") == pytest.approx([1, -9])

    V, u, v = arguments(mesh, 2)
    corner = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, lambda x: x[0] + x[1] < 1e-9), V)
    problem = vemx.LinearProblem(stiffness(u, v), 2 * vemx.Companion(V)(v) * dx, bcs=[corner])
    problem.solve()
    assert problem.flux() == pytest.approx(2) and problem.flux("top") == 0
    assert problem.budget()["other fixed values"] == pytest.approx(-2)


def test_the_table_lists_each_term_as_it_is_written(comm):
    mesh = vemx.create_voronoi(comm, 9)
    mesh.cell_tags = vemx.mark_cells(mesh, {4: lambda x: x[0] < 2})
    mesh.physical_groups["lake"] = 2, 4
    _, u, v = arguments(mesh, 1)
    F = stiffness(u, v) + 2 * (u - 7) * v * dx(4) - vemx.Points([(0.5, 0.5)]).as_source(-3.0)
    problem = vemx.LinearProblem(ufl.lhs(F), ufl.rhs(F))
    problem.solve()
    budget = problem.budget()
    assert (budget["terms on lake"], budget["load 1: Points"]) == pytest.approx((3, -3))
    assert str(budget).splitlines()[-1].startswith("imbalance")
    with pytest.raises(ValueError, match="row 'wall'.*rows of the boundary"):
        problem.budget({"wall": v * ds})
