"""Spaces, forms and J on polyhedra."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from solids import polynomial, prisms, stored
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import vemx

from support import U_SHAPE, arguments, clamped, interpolated, randomised, stiffness

pytestmark = pytest.mark.parallel
TURN = Rotation.from_rotvec([0.3, -0.5, 0.7]).as_matrix()
L_SHAPE = [(0, 0), (1, 0), (1, 0.2), (0.2, 0.2), (0.2, 1), (0, 1)]


def small(comm, kind):
    if kind == "voronoi":
        return vemx.create_voronoi(comm, 7, [(0, 0, 0), (1, 1, 1)], lloyd=2)
    if kind == "L":  # Its centroid lies outside it.
        return prisms([range(6), [2, 6, 4, 3]], [*L_SHAPE, (1, 1)], comm)
    if kind == "U":  # Neither the cell nor two of its faces are star-shaped.
        return prisms([range(8), [6, 5, 4, 3]], U_SHAPE, comm)
    return vemx.create_unit_cube(comm, 2, 1, 1, kind)


CASES = [("voronoi", 1), ("voronoi", 2), ("tetrahedron", 3), ("nonconvex", 4), ("L", 3), ("U", 2)]


@pytest.mark.parametrize(("kind", "k"), CASES)
def test_patch_with_each_kind_of_condition(comm, kind, k):
    V, u, v = arguments(small(comm, kind), k)
    exact, n = polynomial(V.mesh, k), ufl.FacetNormal(V.mesh)
    A = ufl.as_matrix([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    a = inner(A * grad(u), grad(v)) * dx + (u.dx(2) + u) * v * dx + 2 * u * v * ds
    L = (exact.dx(2) + exact - div(A * grad(exact))) * v * dx
    L += (dot(A * grad(exact), n) + 2 * exact) * v * ds
    bc = vemx.dirichletbc(exact, vemx.boundary_dofs(V, lambda x: x[0] < 1e-9), V)
    assert vemx.errornorm(vemx.LinearProblem(a, L, bcs=[bc]).solve(), exact, norm="H1") < 1e-10


@pytest.mark.distribution
@pytest.mark.parametrize(("kind", "k"), CASES)
def test_the_companion_is_continuous_and_keeps_polynomials_and_moments(comm, kind, k):
    V, _, _ = arguments(small(comm, kind), k)
    J, p, w = vemx.Companion(V), polynomial(V.mesh, k), randomised(V)
    assert J.space.ufl_element().degree == k + 1
    assert vemx.assemble((J(interpolated(V, p)) - p) ** 2 * dx) < 1e-22
    Jw, on_faces = J(w), vemx.cell_function(V.mesh, np.arange(V.mesh.num_cells) + 1.0)
    for measure in (dx, ds):
        assert abs(vemx.assemble(on_faces * (Jw - w) * p * measure)) < 1e-11
    assert abs(vemx.assemble((Jw - w) * p * dS)) < 1e-11

    # Each cell computes its own values. They must be those that the Lagrange function shares.
    broken = V.mesh.lagrange_space(k + 1, (), False).function("broken")
    vemx.space.companion.apply_companion(w, broken)
    assert vemx.assemble((broken - Jw) ** 2 * dx) < 1e-22


@pytest.mark.parametrize("k", [1, 2])
def test_loads_through_the_companion_are_those_of_dolfinx(comm, k):
    V, _, v = arguments(small(comm, "voronoi"), k)
    J, x, w = vemx.Companion(V), ufl.SpatialCoordinate(V.mesh), randomised(V)

    def load(test):
        return (x[0] ** 4 * test + inner(x[1] ** 2 * x, grad(test))) * dx + x[2] ** 3 * test * ds

    assert vemx.assemble(load(J(v))).dot(w.x.petsc_vec) == pytest.approx(vemx.assemble(load(J(w))))


@pytest.mark.parametrize("k", [1, 2])
def test_interior_penalty_on_piecewise_polynomials(comm, k):
    mesh = small(comm, "voronoi")
    V = vemx.functionspace(mesh, ("DG", k))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
    exact, penalty = polynomial(mesh, k), 40 * k**2 / ufl.CellDiameter(mesh)
    a = stiffness(u, v) + (penalty * u * v - dot(grad(u), n) * v) * ds
    a += (avg(penalty) * jump(u) * jump(v) - dot(avg(grad(u)), jump(v, n))) * dS
    L = -div(grad(exact)) * v * dx + penalty * exact * v * ds
    assert vemx.errornorm(vemx.LinearProblem(a, L).solve(), exact) < 1e-11


def test_measures_and_tags(comm):
    mesh = vemx.create_box(comm, [(0, 0, 0), (2, 3, 4)], (2, 1, 2))
    assert (mesh.dim, mesh.num_vertices, mesh.num_edges, mesh.num_facets) == (3, 18, 33, 20)
    assert vemx.assemble(1 * dS(mesh)) == pytest.approx(3 * 4 + 2 * 3)
    assert vemx.assemble(1 / ufl.FacetArea(mesh) * ds) == pytest.approx(16)
    assert not mesh.ufl_domain().is_triangulated
    mesh.cell_tags = vemx.mark_cells(mesh, {5: lambda x: x[2] < 2})
    mesh.facet_tags = vemx.mark_facets(mesh, {7: lambda x: np.isclose(x[2], 2)})
    x = ufl.SpatialCoordinate(mesh)
    assert vemx.assemble(x[2] * dx(5)) == pytest.approx(12)
    assert vemx.assemble(x[1] * dS(7)) == pytest.approx(9)
    native = dolfinx.fem.form(x[1] * dS(7, subdomain_data=mesh.facet_tags))
    assert comm.allreduce(dolfinx.fem.assemble_scalar(native)) == pytest.approx(9)


def test_a_marker_that_holds_on_an_edge_takes_its_dofs(comm):
    V, _, _ = arguments(vemx.create_unit_cube(comm, 1, 1, 2), 3)
    dofs = vemx.boundary_dofs(V, lambda x: x[0] + x[1] < 1e-9)
    assert comm.allreduce(int((dofs < V.num_owned).sum())) == 3 + 2 * 2


@pytest.mark.distribution
@pytest.mark.parametrize("k", [1, 3])
def test_results_do_not_depend_on_units_origin_rotation_or_ranks(comm, k):
    def energies(comm, size, turn, shift):
        mesh = stored("prisms4", comm, lambda points: size * points @ turn.T + shift)
        V, u, v = arguments(mesh, k)
        x = dot(ufl.SpatialCoordinate(mesh) - ufl.as_vector(shift), ufl.as_matrix(turn)) / size
        a = size**2 * stiffness(u, v) + u * v * dx
        uh = vemx.LinearProblem(a, x[0] * v * dx, bcs=clamped(V, x[1] * x[2] ** 3)).solve()
        return [vemx.assemble(w**2 * dx) / size**3 for w in (uh, vemx.Companion(V)(uh))]

    expected = energies(MPI.COMM_SELF, 1.0, np.eye(3), np.zeros(3))
    assert energies(comm, 1e-6, TURN, np.zeros(3)) == pytest.approx(expected, rel=1e-9)
    assert energies(comm, 1e3, np.eye(3), np.array([5e5, 6e6, 0])) == pytest.approx(
        expected, rel=1e-8
    )


def test_arrays_make_the_same_mesh_again(comm):
    mesh = small(comm, "voronoi")
    cells, points, offsets, face_offsets = mesh.arrays()
    again = vemx.create_mesh(comm, cells, points, offsets=offsets, face_offsets=face_offsets)
    assert again.centroids() == pytest.approx(mesh.centroids())


@pytest.mark.parametrize(("family", "options"), [("NCVEM", {}), ("VEM", {"sobolev": 2})])
def test_plane_families_say_so(comm, family, options):
    with pytest.raises(ValueError, match="only in 2D, but the mesh is 3D"):
        vemx.functionspace(vemx.create_unit_cube(comm, 1, 1, 1), (family, 3), **options)
