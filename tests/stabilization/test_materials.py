"""Elasticity and anisotropic diffusion: what does not lock, and the warnings of what does."""

import dolfinx
import numpy as np
import pytest
import ufl
from ufl import div, dot, ds, dx, grad, inner, sym

import vemx

from support import (
    arguments,
    assert_close,
    clamped,
    dense,
    elasticity,
    interpolated,
    sines,
    square_mesh,
    stiffness,
)

pytestmark = pytest.mark.parallel


def vectors(mesh, k):
    return arguments(mesh, k, shape=[(2,)])


def swirl_error(mesh, k, nu, **choices):
    """A solution without divergence is the same for every Poisson ratio."""
    V, u, v = vectors(mesh, k)
    exact, a = ufl.curl(sines(mesh) ** 2), elasticity(u, v, 1.0, 2 * nu / (1 - 2 * nu))
    L = -dot(div(2 * sym(grad(exact))), v) * dx
    uh = vemx.LinearProblem(vemx.form(a, **choices), L, bcs=clamped(V)).solve()
    return vemx.errornorm(uh, exact, relative=True)


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("kind", ["voronoi", "distorted", "nonconvex"])
def test_polygons_do_not_lock(comm, kind, k):
    mesh = square_mesh(comm, kind, 10)
    assert swirl_error(mesh, k, 0.49999) == pytest.approx(swirl_error(mesh, k, 0.3), rel=0.2)


@pytest.mark.parametrize(
    ("k", "n", "nu", "tolerance"), [(1, 16, 0.495, 0.04), (2, 32, 0.4999, 0.01)]
)
def test_cooks_membrane_near_incompressibility(comm, k, n, nu, tolerance):
    cells, points, offsets = vemx.create_unit_square(comm, n, n).arrays()
    s, t = points.T
    mesh = vemx.create_mesh(comm, cells, np.c_[48 * s, 44 * s + t * (44 - 28 * s)], offsets=offsets)
    mesh.facet_tags = vemx.mark_facets(mesh, {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] > 47.999})
    V, u, v = vectors(mesh, k)
    a = elasticity(u, v, 125 / (1 + nu), 250 * nu / (1 + nu) / (1 - 2 * nu))
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, 1), V)
    uh = vemx.LinearProblem(a, 100 / 16 * v[1] * ds(2), bcs=[bc]).solve()
    assert vemx.Points([(48, 60)])(uh)[0, 1] == pytest.approx(7.77, rel=tolerance)


def stabilising_part(form, **choices):
    whole, bare = (
        dense(vemx.assemble(vemx.form(form, **c))) for c in (choices, {"stabilization": None})
    )
    return whole - bare


@pytest.mark.parametrize("scale", [1.0, -2e11, 1e-9])
@pytest.mark.parametrize("spelling", ["strains", "laplacian", "regions", "fibres"])
def test_the_factor_is_twice_the_shear_modulus(comm, spelling, scale):
    mesh = square_mesh(comm, "voronoi", 3)
    mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] >= 0.5})
    _, u, v = vectors(mesh, 2)
    along = ufl.as_vector([0.6, 0.8])
    a = {
        "strains": elasticity(u, v, 1.5, 1e4),
        "laplacian": (1.5 * inner(grad(u), grad(v)) + 1e4 * div(u) * div(v)) * dx,
        "regions": elasticity(u, v, 1.5, 0)
        + 1e4 * div(u) * div(v) * dx(1)
        + div(u) * div(v) * dx(2),
        "fibres": elasticity(u, v, 1.5, 0)
        + 1e5 * dot(along, grad(u) * along) * dot(along, grad(v) * along) * dx,
    }[spelling]
    expected = dense(vemx.assemble(vemx.stabilization(u, v, 3 * scale)))
    assert_close(stabilising_part(scale * a), expected, 1e-4 if spelling == "fibres" else 1e-9)


ENERGIES = {
    "neo-Hookean": lambda F, lam: (
        inner(F, F) / 2 - ufl.ln(ufl.det(F)) + lam / 2 * ufl.ln(ufl.det(F)) ** 2
    ),
    "Saint Venant": lambda F, lam: (
        inner(F.T * F - ufl.Identity(2), F.T * F - ufl.Identity(2)) / 4
        + lam / 8 * (inner(F, F) - 2) ** 2
    ),
}


def tangent_factor(mesh, material, lam, F):
    """The stabilising factor at a homogeneous deformation."""
    V, w, v = vectors(mesh, 1)
    u = interpolated(V, ufl.as_matrix((F - np.eye(2)).tolist()) * ufl.SpatialCoordinate(mesh))
    energy = ENERGIES[material](ufl.Identity(2) + grad(u), lam) * dx
    found = stabilising_part(ufl.derivative(ufl.derivative(energy, u), u))
    unit = dense(vemx.assemble(vemx.stabilization(w, v)))
    return np.trace(found) / np.trace(unit)


TURN = np.array([[0.28, -0.96], [0.96, 0.28]])


@pytest.mark.parametrize("material", ENERGIES)
def test_a_hyperelastic_factor_ignores_the_bulk(comm, material):
    mesh = square_mesh(comm, "voronoi", 2)
    assert tangent_factor(mesh, material, 1e5, TURN) == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("material", ENERGIES)
@pytest.mark.parametrize(
    "F",
    [np.diag([0.5, 0.9]), np.diag([0.7, 0.7]), np.array([[1.5, 0.6], [0, 0.8]])],
    ids=["squeezed", "shrunk", "sheared"],
)
def test_a_hyperelastic_factor_ignores_a_turn_and_keeps_its_sign(comm, material, F):
    mesh = square_mesh(comm, "voronoi", 2)
    factor = tangent_factor(mesh, material, 10.0, F)
    assert factor > 0.1
    assert tangent_factor(mesh, material, 10.0, TURN @ F) == pytest.approx(factor)


@pytest.mark.parametrize("k", [1, 2])
def test_a_hyperelastic_beam_does_not_lock(comm, k):
    def tip(lam):
        V, _, v = vectors(
            vemx.create_rectangle(comm, [(0, 0), (4, 1)], (24 // k, 6 // k), "hexagon"), k
        )
        u, bc = vemx.Function(V), vemx.dirichletbc(0.0, vemx.boundary_dofs(V, "left"), V)
        F = ufl.derivative(ENERGIES["neo-Hookean"](ufl.Identity(2) + grad(u), lam) * dx, u, v)
        options = {"snes_linesearch_type": "none"}
        problem = vemx.NonlinearProblem(F - 5e-4 * v[1] * dx, u, bcs=[bc], petsc_options=options)
        return vemx.Points([(4, 0.5)])(problem.solve())[0, 1]

    # Beam theory with the plane-strain modulus 4 mu, and a tenth more for shear.
    assert tip(2e3) == pytest.approx(1.08 * 5e-4 * 4**4 / (8 * 4 / 12), rel=0.1)


@pytest.mark.parametrize("choice", ["scaled", 1.0])
def test_triangles_of_degree_one_are_warned_of_and_both_mends_work(comm, choice):
    mesh = square_mesh(comm, "triangle", 16)
    reference = swirl_error(mesh, 1, 0.3, stabilization=choice)
    with pytest.warns(vemx.VemxWarning, match="Triangles of degree 1.*degree 2.*agglomerate"):
        assert swirl_error(mesh, 1, 0.495, stabilization=choice) > 5 * reference
    assert swirl_error(mesh, 2, 0.495, stabilization=choice) < reference / 10
    assert swirl_error(vemx.agglomerate(mesh, 128), 1, 0.495, stabilization=choice) < 3 * reference


def test_the_trace_is_warned_of_once_where_it_locks(comm):
    V, u, v = vectors(vemx.create_unit_square(comm, 2, 1), 2)
    lam, right = dolfinx.fem.Constant(V.mesh, 50.0), ufl.SpatialCoordinate(V.mesh)[0] > 0.5
    a = vemx.form(elasticity(u, v, 1.0, ufl.conditional(right, lam, 0)), stabilization="trace")
    problem = vemx.LinearProblem(a, v[0] * dx, bcs=clamped(V))
    problem.solve()
    lam.value = 1e5
    with pytest.warns(vemx.VemxWarning, match=r'5e\+04 times.*"trace".*default'):
        problem.solve()
    lam.value = 2e5
    problem.solve()


def cross_diffusion(u, v):
    mixing, tensor = ufl.as_matrix([[1, 1e-5], [1e-5, 1e-4]]), ufl.as_matrix([[1, 0.1], [0.1, 1]])
    return inner(mixing * grad(u) * tensor, grad(v)) * dx


NOT_ELASTIC = {
    "cross-diffusion": lambda u, v: (
        inner(ufl.as_matrix([[1e6, 2], [-3, 1]]) * grad(u), grad(v)) * dx
    ),
    "anisotropic cross-diffusion": cross_diffusion,
    "grad-div": lambda u, v: (div(u) * div(v) + dot(u, v)) * dx,
    "curl-curl": lambda u, v: (ufl.curl(u) * ufl.curl(v) + dot(u, v)) * dx,
}


@pytest.mark.parametrize("name", NOT_ELASTIC)
def test_other_systems_are_not_taken_for_elasticity(comm, name):
    a = NOT_ELASTIC[name](*vectors(square_mesh(comm, "voronoi", 3), 2)[1:])
    assert_close(stabilising_part(a), stabilising_part(a, stabilization="trace"))


def test_the_displacement_is_found_among_other_fields(comm):
    """Piezoelectricity, with the potential first."""
    _, w, z = arguments(square_mesh(comm, "voronoi", 3), 2, shape=[(3,)])
    (p, *u), (q, *v) = ufl.split(w), ufl.split(z)
    u, v = ufl.as_vector(u), ufl.as_vector(v)

    def coupling(p, v):
        return (
            12 * p.dx(0) * (v[0].dx(1) + v[1].dx(0)) + p.dx(1) * (15 * v[1].dx(1) - 5 * v[0].dx(0))
        ) * dx

    a = elasticity(u, v, 3e10, 7e10) + coupling(p, v) + coupling(q, u) - 6e-9 * stiffness(p, q)
    expected = dense(
        vemx.assemble(vemx.stabilization(u, v, 6e10) + vemx.stabilization(p, q, -6e-9))
    )
    for c in range(3):
        assert_close(stabilising_part(a)[c::3, c::3], expected[c::3, c::3], 1e-9)


def test_a_body_of_revolution_stays_definite_and_degree_one_is_warned_of(comm):
    mesh = vemx.create_rectangle(comm, [(0.5, 0), (1.5, 1)], (3, 3), "hexagon")
    r = ufl.SpatialCoordinate(mesh)[0]

    def least_eigenvalue(k):
        V, u, v = vectors(mesh, k)
        shear = 2 * (inner(sym(grad(u)), sym(grad(v))) + u[0] * v[0] / r**2)
        a = (shear + 5e3 * (div(u) + u[0] / r) * (div(v) + v[0] / r)) * r * dx
        return np.linalg.eigvalsh(dense(vemx.assemble(a, bcs=clamped(V))))[0]

    assert least_eigenvalue(2) > 0.1
    with pytest.warns(vemx.VemxWarning, match="hoop strain.*degree 2"):
        least_eigenvalue(1)


def anisotropic_error(mesh, k, ratio):
    """Test 2 of the FVCA5 benchmark, with Neumann data."""
    V, u, v = arguments(mesh, k)
    (x, y), A = ufl.SpatialCoordinate(mesh), ufl.as_matrix([[1, 0], [0, ratio]])
    exact = ufl.sin(2 * np.pi * x) * ufl.exp(-2 * np.pi * y / ratio**0.5)
    L = dot(A * grad(exact), ufl.FacetNormal(mesh)) * v * ds
    pin = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, lambda x: x[0] + x[1] < 1e-9), V)
    uh = vemx.LinearProblem(inner(A * grad(u), grad(v)) * dx, L, bcs=[pin]).solve()
    return vemx.errornorm(uh, exact + vemx.assemble(uh * dx), relative=True)


@pytest.mark.parametrize(("ratio", "k", "needed"), [(1e3, 1, 2), (1e6, 1, 3), (1e6, 2, 3)])
def test_strong_anisotropy_is_warned_of_and_a_higher_degree_mends_it(comm, ratio, k, needed):
    mesh = square_mesh(comm, "distorted", 20)
    with pytest.warns(vemx.VemxWarning, match=f"anisotropic.*Use degree {needed}, or cells"):
        assert anisotropic_error(mesh, k, ratio) > 0.03
    assert anisotropic_error(mesh, needed, ratio) < 0.02


@pytest.mark.parametrize(("ratio", "k"), [(1e3, 1), (1e6, 1), (1e6, 2)])
@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
def test_aligned_cells_mend_strong_anisotropy(comm, ratio, k, kind):
    assert anisotropic_error(square_mesh(comm, kind, 20), k, ratio) < 0.02


def test_mild_anisotropy_gets_no_warning(comm):
    assert anisotropic_error(square_mesh(comm, "voronoi", 20), 1, 30.0) < 0.05
