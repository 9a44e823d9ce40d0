"""What happens to names and problems when a mesh's tags or points are changed."""

import numpy as np
import pytest
from ufl import ds, dx

import vemx

from support import arguments, clamped, stiffness

pytestmark = pytest.mark.parallel

LEFT, RIGHT = (lambda x: x[0] < 0.26), (lambda x: x[0] > 0.74)
KINDS = {"cell": (vemx.mark_cells, dx, 2), "facet": (vemx.mark_facets, ds, 1)}


def tag(mesh, kind, markers):
    setattr(mesh, f"{kind}_tags", KINDS[kind][0](mesh, markers))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("where", ["matrix", "load"])
def test_a_problem_refuses_tags_that_have_changed_under_it(comm, kind, where):
    mesh, measure = vemx.create_unit_square(comm, 4, 4), KINDS[kind][1]
    tag(mesh, kind, {1: LEFT})
    V, u, v = arguments(mesh, 1)
    a = stiffness(u, v) + u * v * (measure(1) if where == "matrix" else dx)
    problem = vemx.LinearProblem(a, v * (measure(1) if where == "load" else dx), bcs=clamped(V))
    before = problem.solve().x.array.copy()
    tag(mesh, kind, {1: LEFT, 2: RIGHT})  # The tag 1 still covers the same region.
    assert np.allclose(problem.solve().x.array, before)
    tag(mesh, kind, {1: RIGHT})
    with pytest.raises(ValueError, match=r"tags have changed.*Make the problem again"):
        problem.solve()


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_lasts_as_long_as_its_tag_covers_the_same_region(comm, kind):
    mesh, dim = vemx.create_unit_square(comm, 4, 4), KINDS[kind][2]
    tag(mesh, kind, {11: LEFT, 12: RIGHT})
    mesh.physical_groups.clear()
    mesh.physical_groups.update(west=(dim, 11), east=(dim, 12), other=(3 - dim, 12))
    tag(mesh, kind, {11: LEFT, 12: lambda x: x[0] > 0.49})
    assert set(mesh.physical_groups) == {"west", "other"}
    setattr(mesh, f"{kind}_tags", None)
    assert set(mesh.physical_groups) == {"other"}


def test_moving_the_triangulation_is_refused_with_a_way_that_works(comm):
    mesh = vemx.create_unit_square(comm, 1, 2)
    V, u, v = arguments(mesh, 1)
    problem = vemx.LinearProblem(u * v * dx, v * dx)
    mesh.triangulation.geometry.x[:] *= 2
    for use in (problem.solve, lambda: vemx.assemble(vemx.Companion(V)(v) * dx)):
        with pytest.raises(ValueError, match=r"geometry\.x has been changed.*create_mesh"):
            use()
    cells, points, offsets = mesh.arrays()
    assert vemx.create_mesh(comm, cells, 2 * points, offsets=offsets).area == pytest.approx(4)


@pytest.mark.parametrize("k", [1, 2])
def test_interior_edges_that_a_rim_marker_catches_are_warned_of(comm, k):
    mesh = vemx.create_unit_square(comm, 4, 4, "triangle")
    V = vemx.functionspace(mesh, ("VEM", k))
    tag(mesh, "facet", {1: lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)})
    if k == 1:  # An edge has no dof of its own, so nothing more is prescribed.
        assert np.array_equal(vemx.boundary_dofs(V, 1), vemx.boundary_dofs(V))
        return
    with pytest.warns(vemx.VemxWarning, match="includes 2 interior edges"):
        vemx.boundary_dofs(V, 1)
    tag(mesh, "facet", {1: lambda x: np.isclose(x[0], 0.5) | np.isclose(x[0], 0.0)})
    dofs = vemx.boundary_dofs(V, 1)  # A line inside the domain is meant as it is.
    assert comm.allreduce((dofs < V.num_owned).sum()) == 2 * 9
