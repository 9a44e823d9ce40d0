"""The properties of J for sobolev=2."""

from contextlib import nullcontext

import numpy as np
import pytest
import ufl
from ufl import dS, ds, dx, grad, inner

import vemx

from support import arguments, dense, interpolated, polynomial, randomised, u_mesh


def hanging(comm):
    """A square beside two halves, with a hanging node inside and one on the boundary, sheared."""
    points = np.array(
        [(0, 0), (3, 0), (6, 0), (10, 0), (10, 4), (10, 10), (6, 10), (0, 10), (6, 4)]
    )
    cells = [[0, 1, 2, 8, 6, 7], [2, 3, 4, 8], [8, 4, 5, 6]]
    return vemx.create_mesh(comm, cells, points @ [[0.1, 0.01], [0.0, 0.1]])


MESHES = {"hanging": hanging, "not star-shaped": u_mesh}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    "k",
    [pytest.param(3, marks=pytest.mark.parallel), 4]
    + [pytest.param(k, marks=pytest.mark.long) for k in (5, 8)],
)
def test_it_is_c1_and_keeps_polynomials_traces_and_moments(comm, name, k):
    W, _, v = arguments(MESHES[name](comm), k, sobolev=2)
    mesh, J, vh = W.mesh, vemx.Companion(W), randomised(W)
    Jv, exact = J(vh), polynomial(mesh, k)
    assert Jv.function_space.mesh is mesh.split.triangulation
    size = vemx.assemble(inner(grad(Jv), grad(Jv)) * dx)
    assert vemx.assemble(inner(ufl.jump(grad(Jv)), ufl.jump(grad(Jv))) * dS) < 1e-20 * size
    error = J(interpolated(W, exact)) - polynomial(mesh.split, k)
    assert vemx.assemble(error**2 * dx) < 1e-20

    # The dofs of J v, the moments among them, are those of v.
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    weight = ufl.CellVolume(mesh) * exact
    moment = ufl.as_matrix([[1, x[0]], [x[1], 2]]) * polynomial(mesh, k - 3) * ufl.CellVolume(mesh)
    for load in (
        lambda w: weight * w * dx,
        lambda w: inner(moment, grad(grad(w))) * dx,
        lambda w: exact * w * ds + exact * w * dS,
        lambda w: inner(grad(vh), grad(w)) * ds + inner(grad(vh)("+"), grad(w)("-")) * dS,
    ):
        plain, through = vemx.assemble(load(v)), vemx.assemble(load(J(v)))
        # The round-off in second derivatives grows with the fourth power of the degree.
        assert (plain - through).norm() < 1e-13 * (k + 4) ** 4 * plain.norm()
    # By the divergence theorem, the terms on the facets agree with those in the cells.
    slopes = inner(grad(J(v)), n)
    flux = vemx.assemble(exact * slopes * ds + exact * slopes("+") * dS + exact * slopes("-") * dS)
    inside = vemx.assemble(ufl.div(exact * grad(J(v))) * dx)
    assert (flux - inside).norm() < 1e-9 * flux.norm()


@pytest.mark.parallel
@pytest.mark.parametrize("name", MESHES)
def test_loads_and_sensors_read_the_companion_of_a_function(comm, name):
    W, _, v = arguments(MESHES[name](comm), 3, sobolev=2)
    J, vh = vemx.Companion(W), randomised(W)
    Jv, dofs = J(vh), vh.x.petsc_vec
    points = vemx.Points([(0.13, 0.31), (0.6, 0.46), (0.55, 0.17), (0.9, 0.8)])
    line = vemx.LineIntegrals([[(0.05, 0.1), (0.9, 0.93), (0.95, 0.2)]])

    def load(w, mesh):
        x = ufl.SpatialCoordinate(mesh)
        cells = x[0] * w + x[1] * w.dx(0) + x[0] ** 3 * w.dx(0, 1) + x[1] ** 2 * w.dx(1, 1)
        return cells * dx + x[0] * (w.dx(1) + w.dx(0, 0)) * ds

    expected = vemx.assemble(load(Jv, W.mesh.split))
    assert vemx.assemble(load(J(v), W.mesh)).dot(dofs) == pytest.approx(expected, rel=1e-9)
    assert points(vh) == pytest.approx(points(Jv), rel=1e-10)
    assert points(grad(vh)) == pytest.approx(points(grad(Jv)), rel=1e-9)
    assert line(vh)[0] == pytest.approx(vemx.assemble(Jv * line.measure), rel=1e-10)
    with pytest.warns(vemx.VemxWarning) if name != "hanging" else nullcontext():
        for H in (points, line):
            moment = vemx.assemble((v + v.dx(1)) * H.measure).dot(dofs)
            assert moment == pytest.approx(vemx.assemble((Jv + Jv.dx(1)) * H.measure), rel=1e-9)


@pytest.mark.parallel
def test_the_operator_of_a_vector_space_and_its_transpose(comm):
    W, _, _ = arguments(u_mesh(comm), 3, sobolev=2, shape=((2,),))
    J, vh = vemx.Companion(W), randomised(W)
    back, image = J.mat.createVecs()
    J.mat.mult(vh.x.petsc_vec, image)
    Jv = J(vh)
    assert dense(image) == pytest.approx(dense(Jv))
    other = image.duplicate()
    other.array[:] = np.random.default_rng(comm.rank).standard_normal(other.local_size)
    J.mat.multTranspose(other, back)
    assert back.dot(vh.x.petsc_vec) == pytest.approx(other.dot(image), rel=1e-11)


def test_a_load_in_a_region_takes_coefficients_of_the_first_mesh(comm):
    W, _, v = arguments(hanging(comm), 3, sobolev=2)
    mesh, J = W.mesh, vemx.Companion(W)
    mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[0] > 0.59})
    known = interpolated(W, polynomial(mesh, 2))
    plain = vemx.assemble(2 * known * v * dx(1))
    through = vemx.assemble((known + known.projection()) * J(v) * dx(1))
    assert (plain - through).norm() < 1e-12 * plain.norm()


def test_resolved_output_shows_the_companion(comm, folder):
    meshio = pytest.importorskip("meshio")
    vh = randomised(arguments(hanging(comm), 3, sobolev=2)[0])
    vemx.write(folder / "plate.vtu", vh, resolved=True)
    grid = meshio.read(folder / "plate.vtu")
    expected = vemx.Points(grid.points)(vemx.Companion(vh.function_space)(vh))
    assert grid.point_data["f"].ravel() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parallel
def test_a_point_load_beside_a_very_short_edge_is_accurate(comm):
    points = [(x / 6, y / 6) for y in range(7) for x in range(7)] + [(0.4, 0.5), (0.40001, 0.5)]
    cells = [[c, c + 1, c + 8, c + 7] for c in range(42) if c % 7 < 6]
    cells[20][1:1], cells[14][3:3] = [49, 50], [50, 49]
    W, w, v = arguments(vemx.create_mesh(comm, cells, points), 4, sobolev=2)
    place = 0.7 * np.array([0.400005, 0.5]) + 0.3 * np.array([2.5, 3.5]) / 6
    H, bc = vemx.Points([place]), vemx.dirichletbc(0.0, vemx.boundary_dofs(W, derivatives=0), W)
    waves = np.pi * np.arange(1, 200)
    shapes = np.outer(*np.sin(np.outer(place, waves)) ** 2)
    navier = 4 * (shapes / np.add.outer(waves**2, waves**2) ** 2).sum()
    for load in (H.as_source(), v * H.measure):
        wh = vemx.LinearProblem(inner(grad(grad(w)), grad(grad(v))) * dx, load, bcs=[bc]).solve()
        assert H(wh)[0] == pytest.approx(navier, rel=0.02)
    assert H(grad(wh)) == pytest.approx(H(grad(vemx.project(wh))))


def test_what_has_no_companion_is_refused(comm):
    W, _, v = arguments(u_mesh(comm), 3, sobolev=2)
    with pytest.raises(ValueError, match="not defined for sobolev=3"):
        vemx.Companion(arguments(W.mesh, 5, sobolev=3)[0])
    with pytest.raises(ValueError, match="through the projection"):
        vemx.assemble(vemx.Companion(W)(v).dx(0, 0) * vemx.Points([(0.5, 0.5)]).measure)
