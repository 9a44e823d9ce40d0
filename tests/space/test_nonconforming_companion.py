"""The companion of NCVEM: conforming, with the moments of v, and zero where v is prescribed."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import dx, grad, inner

import vemx

from support import (
    assert_close,
    clamped,
    dense,
    green,
    interpolated,
    polynomial,
    randomised,
    rate,
    square_mesh,
    stiffness,
    u_mesh,
)

MESHES = {
    "hollow": u_mesh,
    "hanging": lambda comm: vemx.refine(vemx.create_unit_square(comm, 2, 2, "quadrilateral"), [0]),
    "voronoi": lambda comm: square_mesh(comm, "voronoi", 3),
}


def space(mesh, k, *shape):
    return vemx.functionspace(mesh, ("NCVEM", k, *shape))


def norm(e, measure=dx):
    return np.sqrt(abs(vemx.assemble(inner(e, e) * measure)))


@pytest.mark.parallel
@pytest.mark.parametrize(("kind", "k"), [("hollow", 3), ("hanging", 2), ("voronoi", 1)])
def test_it_is_continuous_and_keeps_moments_and_polynomials(comm, kind, k):
    mesh = MESHES[kind](comm)
    V, exact = space(mesh, k), polynomial(mesh, k)
    v = randomised(V)
    v.x.array[np.asarray(vemx.boundary_dofs(V))] = 0.0
    for J in (vemx.Companion(V), vemx.Companion(V, clamped(V, exact))):
        assert norm(J(interpolated(V, exact)) - exact) < 1e-12
        Jv = J(v)
        assert_close(dense(interpolated(V, Jv)), dense(v))
        q = ufl.TestFunction(vemx.functionspace(mesh, ("DG", k - 1)))
        assert np.abs(dense(vemx.assemble((Jv - v) * q * dx))).max() < 1e-12
    assert norm(Jv, ufl.ds) < 1e-12
    # Sensors read each cell's own piece, so they would show a jump that the Lagrange space hides.
    points = np.random.default_rng(0).uniform(0, 1, (60, 2))
    assert_close(vemx.Points(points)(v), vemx.Points(points)(1.0 * vemx.Companion(V)(v)))


@pytest.mark.parallel
def test_each_component_has_its_own_boundary(comm):
    mesh = vemx.create_unit_square(comm, 2, 1, "quadrilateral")
    V, x = space(mesh, 1, (2,)), ufl.SpatialCoordinate(mesh)
    sides = [vemx.boundary_dofs(V.sub(c), side) for c, side in enumerate(("left", "top"))]
    J = vemx.Companion(V, [vemx.dirichletbc(x[1 - c], sides[c], V.sub(c)) for c in range(2)])
    v = randomised(V)
    v.x.array[np.concatenate(sides)] = 0.0
    values = vemx.Points([(0, 0.2), (0.1, 1)])(1.0 * J(v))
    assert np.abs(np.diag(values)).max() < 1e-12 < np.abs(values[::-1].diagonal()).min()
    linear = ufl.as_vector([x[1], x[0]])
    assert norm(J(interpolated(V, linear)) - linear) < 1e-12


@pytest.mark.parallel
def test_a_load_on_the_dirichlet_boundary_does_nothing(comm):
    V = space(square_mesh(comm, "voronoi", 3), 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    load = vemx.Points([(0, 0), (0.3, 1)]).as_source()
    load += vemx.LineIntegrals([[(0, 0), (1, 0)]]).as_source()
    assert (
        np.abs(dense(vemx.LinearProblem(stiffness(u, v), load, bcs=clamped(V)).solve())).max()
        < 1e-13
    )


@pytest.mark.long
@pytest.mark.parallel
def test_a_rough_load_passes_the_patch_test(comm):
    V = space(MESHES["hanging"](comm), 2)
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), polynomial(V.mesh, 2)
    # A flux without divergence adds nothing only if J(v) is continuous and zero on the boundary.
    x = ufl.SpatialCoordinate(V.mesh)
    flux = grad(exact) + ufl.as_vector([x[1] ** 4, x[0] ** 4])
    L = inner(flux, grad(vemx.Companion(V)(v))) * dx
    uh = vemx.LinearProblem(stiffness(u, v), L, bcs=clamped(V, exact)).solve()
    assert vemx.errornorm(uh, exact) < 1e-12


@pytest.mark.long
@pytest.mark.parametrize("k", [1, 3])
def test_a_point_load_has_the_rate_one(comm, k):
    # The load keeps its place within its cell, so the constant of the error stays the same.
    sizes, errors, place = np.array([8, 32]), [], (1 / 3, 2 / 3)
    for n in sizes:
        V = space(square_mesh(comm, "quadrilateral", n), k)
        a = stiffness(ufl.TrialFunction(V), ufl.TestFunction(V))
        uh = vemx.LinearProblem(a, vemx.Points([place]).as_source(), bcs=clamped(V)).solve()
        errors.append(vemx.errornorm(uh, green(V.mesh, place)))
    assert rate(1 / sizes, errors) == pytest.approx(1, abs=0.1)


def test_the_highest_degree_has_a_companion():
    V = space(vemx.create_unit_square(MPI.COMM_SELF, 1, 1), 12)
    x = ufl.SpatialCoordinate(V.mesh)
    assert vemx.Points([(0.9, 0.4)])(interpolated(V, x[0] ** 12)) == pytest.approx(0.9**12)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["hanging", "hollow"])
@pytest.mark.filterwarnings("ignore:.*not star-shaped")
def test_a_measure_reads_the_companion(comm, kind):
    V = space(MESHES[kind](comm), 2)
    u, v, vh = ufl.TrialFunction(V), ufl.TestFunction(V), randomised(V)
    Jv, line = vemx.Companion(V)(vh), vemx.LineIntegrals([[(0.5, 0), (0.5, 0.7), (0.9, 0.9)]])
    for H in (vemx.Points([(0.5, 0.5), (0.13, 0.31)]), line):
        through = vemx.assemble(H.as_source(), space=V)
        assert_close(dense(vemx.assemble(v * H.measure)), dense(through))
    expected = vemx.assemble(Jv * Jv.dx(0) * line.measure)
    assert vemx.assemble(vh * vh.dx(0) * line.measure) == pytest.approx(expected)
    matrix = dense(vemx.assemble(u * v.dx(0) * line.measure))
    assert dense(vh) @ matrix @ dense(vh) == pytest.approx(expected)
    # The term joins the moments of neighbouring cells, so multigrid must not eliminate them.
    a, L = stiffness(u, v) + 50 * u * v * line.measure, 100 * v * line.measure
    river = vemx.LinearProblem(a, L, petsc_options={"ksp_type": "cg", "pc_type": "hypre"})
    assert vemx.errornorm(river.solve(), 2.0) < 1e-7
