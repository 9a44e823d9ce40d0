"""The spaces "VEM-div" and "VEM-Stokes" and their companions, without solving anything."""

import numpy as np
import pytest
import ufl
from fluxes.flows import norm, vector_polynomial
from mpi4py import MPI
from ufl import div, dot, dS, ds, dx, grad, inner

import vemx

from support import HEPTAGON, assert_close, dense, interpolated, one_cell, randomised, u_mesh

long, parallel = pytest.mark.long, pytest.mark.parallel
FAMILIES = [("VEM-div", 1), ("VEM-Stokes", 2)]
DEGREES = [
    *(pytest.param(element, marks=parallel) for element in FAMILIES),
    ("VEM-div", 0),
    *(pytest.param(e, marks=long) for e in [("VEM-div", 5), ("VEM-Stokes", 3), ("VEM-Stokes", 5)]),
]


@pytest.fixture(scope="module", params=["not star-shaped", "hanging nodes"])
def mesh(request):
    if request.param == "not star-shaped":
        return u_mesh()
    return vemx.refine(vemx.create_unit_square(MPI.COMM_WORLD, 2, 2, "nonconvex"), [0])


@pytest.mark.parametrize("element", DEGREES, ids=str)
def test_the_space_and_its_companion_hold_the_polynomials(mesh, element):
    V, exact = vemx.functionspace(mesh, element), vector_polynomial(mesh, element[1])
    uh, points = interpolated(V, exact), vemx.Points([(0.1, 0.7), (0.5, 0.5), (1, 0)])
    assert vemx.errornorm(uh, exact, relative=True) < 1e-11
    assert norm(uh - exact, mesh, ds) + norm(div(uh - exact), mesh) < 1e-9
    assert norm(vemx.Companion(V)(uh) - exact, mesh) < 1e-10
    assert norm(uh.projection() - exact, mesh) < 1e-10
    assert_close(points(uh), points(exact + 0 * uh) if element[1] else [0.5, 1], 1e-10)


@pytest.mark.parametrize("element", DEGREES, ids=str)
def test_the_companion_keeps_normal_traces_divergence_and_moments(mesh, element):
    V, n = vemx.functionspace(mesh, element), ufl.FacetNormal(mesh)
    uh = randomised(V)
    flux = vemx.Companion(V)(uh)
    assert flux.ufl_element().family_name == "RT"
    assert norm(dot(flux - uh, n), mesh, ds) < 1e-10
    assert norm(dot(flux - uh, n)("+"), mesh, dS) + norm(dot(flux - uh, n)("-"), mesh, dS) < 1e-10
    # A jump across an edge inside a cell would have been lost in the interpolation, and show here.
    assert norm(div(flux - uh), mesh) < 1e-11 * norm(div(uh), mesh)
    P = vemx.functionspace(mesh, ("DG", element[1], (2,)))
    assert_close(dense(interpolated(P, flux)), dense(interpolated(P, uh)), 1e-10)


@parallel
@pytest.mark.parametrize("element", FAMILIES, ids=str)
def test_loads_through_the_companion_and_its_matrix_are_its_transpose(element):
    mesh = u_mesh()
    V, force = vemx.functionspace(mesh, element), vector_polynomial(mesh, 3)
    J, uh, known = vemx.Companion(V), randomised(V), randomised(V, 2)

    def work(w):
        return vemx.assemble(inner(force, w) * dx + div(known) * inner(known, w) * ds)

    assert work(J(ufl.TestFunction(V))).dot(uh.x.petsc_vec) == pytest.approx(work(J(uh)))
    (back, image), flux = J.mat.createVecs(), J(randomised(V, 1)).x.petsc_vec.copy()
    J.mat.mult(uh.x.petsc_vec, image)
    J.mat.multTranspose(flux, back)
    assert back.dot(uh.x.petsc_vec) == pytest.approx(image.dot(flux))


@pytest.mark.parametrize("element", FAMILIES, ids=str)
def test_the_forms_integrate_by_parts_exactly(element):
    """For a pressure one degree above the space's, this needs the whole L2 projection."""
    mesh = one_cell(np.array(HEPTAGON) * [1e-6, 1e-8])
    v, n = ufl.TestFunction(vemx.functionspace(mesh, element)), ufl.FacetNormal(mesh)
    p = vector_polynomial(mesh, element[1] + 1)[1]
    inside = vemx.assemble((inner(v, grad(p)) + div(v) * p) * dx)
    assert_close(dense(inside), dense(vemx.assemble(dot(v, n) * p * ds)))


@parallel
@pytest.mark.parametrize(("family", "k"), [("VEM-div", 0), *FAMILIES, ("VEM-Stokes", 3)])
def test_interpolation_commutes_with_the_divergence(mesh, family, k):
    field, Q = vector_polynomial(mesh, k + 3), ("DG", k - (family == "VEM-Stokes"))
    uh = interpolated(vemx.functionspace(mesh, (family, k)), field)
    assert norm(div(uh) - interpolated(vemx.functionspace(mesh, Q), div(field)), mesh) < 1e-11
    assert norm(vemx.project(div(uh)) - div(uh), mesh) < 1e-12
    assert norm(ufl.jump(uh, ufl.FacetNormal(mesh)), mesh, dS) < 1e-13


def test_on_a_rectangle_the_lowest_mass_matrix_is_that_of_raviart_and_thomas():
    V = vemx.functionspace(one_cell([(0, 0), (3, 0), (3, 0.5), (0, 0.5)]), ("VEM-div", 0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = dense(vemx.assemble(inner(u, v) * dx))
    assert_close(np.linalg.eigvalsh(mass), 1.5 * np.array([1 / 6, 1 / 6, 1 / 2, 1 / 2]))


def test_only_the_mass_is_stabilised_and_by_the_harmonic_mean_of_its_eigenvalues():
    V = vemx.functionspace(one_cell(HEPTAGON), ("VEM-div", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(ufl.as_matrix([[5, 1], [1, 3]]) * u, v) + 1e3 * div(u) * div(v)) * dx
    added = dense(vemx.assemble(a)) - dense(vemx.assemble(vemx.form(a, stabilization=None)))
    assert_close(added, dense(vemx.assemble(vemx.stabilization(u, v, 14 / 4))), 1e-8)


def test_a_grad_div_term_does_not_stiffen_the_stabilisation_of_a_velocity():
    V = vemx.functionspace(one_cell(HEPTAGON), ("VEM-Stokes", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(ufl.sym(grad(u)), grad(v)) + 1e4 * div(u) * div(v)) * dx
    added = dense(vemx.assemble(a)) - dense(vemx.assemble(vemx.form(a, stabilization=None)))
    assert_close(added, dense(vemx.assemble(vemx.stabilization(u, v, 2.0))), 1e-7)


@pytest.mark.parametrize(
    "term",
    [
        lambda u, v: inner(grad(u), grad(v)),
        lambda u, v: u[0].dx(0) * div(v),
        lambda u, v: (u[0].dx(0) + 2 * u[1].dx(1)) * div(v),
        lambda u, v: ufl.curl(u) * div(v),
        lambda u, v: inner(vemx.project(grad(u)), ufl.Identity(2)) * div(v),
    ],
)
def test_hdiv_refuses_derivatives_other_than_the_divergence(term):
    V = vemx.functionspace(one_cell(HEPTAGON), ("VEM-div", 1))
    for u in ufl.TrialFunction(V), vemx.Function(V):
        with pytest.raises(ValueError, match="has a divergence, but no gradient"):
            vemx.assemble(term(u, ufl.TestFunction(V)) * dx)
    with pytest.raises(ValueError, match="has a divergence, but no gradient"):
        u.gradient()


def test_a_normal_flux_is_prescribed_by_a_vector_and_not_by_a_number():
    mesh = one_cell([(0, 0), (3, 0), (0, 4)])
    V, n = vemx.functionspace(mesh, ("VEM-div", 1)), ufl.FacetNormal(mesh)
    bc, uh = vemx.dirichletbc(2 * n, vemx.boundary_dofs(V), V), vemx.Function(V)
    uh.x.array[bc.dofs] = bc.values()
    assert vemx.assemble(div(uh) * dx) == pytest.approx(2 * 12)
    with pytest.raises(ValueError, match="takes a vector"):
        vemx.dirichletbc(2.0, vemx.boundary_dofs(V), V)
    with pytest.raises(ValueError, match="no component"):
        V.sub(0)


@pytest.mark.parametrize("element", [("VEM-div", 0), ("VEM-Stokes", 2)], ids=str)
def test_they_are_written_and_drawn_with_arrows(mesh, element, folder):
    import matplotlib.pyplot as plt
    import meshio

    uh = interpolated(vemx.functionspace(mesh, element), (3.0, -4.0))
    uh.name = "u"
    vemx.write(folder / "u.vtu", uh)
    vemx.write(folder / "resolved.vtu", uh, resolved=True)
    axes = vemx.plot(uh, arrows=True)
    if mesh.comm.rank == 0:
        written = meshio.read(folder / "u.vtu")
        values = written.point_data["u"] if "u" in written.point_data else written.cell_data["u"][0]
        assert np.allclose(values[:, :2], (3, -4))
        assert np.allclose(meshio.read(folder / "resolved.vtu").point_data["u"][:, :2], (3, -4))
        (arrows,) = (c for c in axes.collections if hasattr(c, "U"))
        assert np.allclose(4 * arrows.U, -3 * arrows.V) and (arrows.U > 0).all()
        plt.close(axes.figure)
