"""Darcy flow with "VEM-div", and transport by its flux."""

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from fluxes.flows import darcy, mixed, norm
from mpi4py import MPI
from ufl import div, dot, dS, ds, dx, grad, inner

import vemx

from support import clamped, interpolated, polynomial, rate, square_mesh, u_mesh

long, parallel = pytest.mark.long, pytest.mark.parallel
TENSOR = ufl.as_matrix([[3.0, 1.0], [1.0, 2.0]])


@pytest.mark.parametrize(
    ("kind", "k"),
    [
        pytest.param("voronoi", 0, marks=parallel),
        pytest.param("two cells", 2, marks=parallel),
        ("nonconvex", 1),
        pytest.param("voronoi", 5, marks=long),
    ],
)
def test_a_polynomial_flux_is_found_exactly(comm, kind, k):
    mesh = u_mesh() if kind == "two cells" else square_mesh(comm, kind, 3)
    head = polynomial(mesh, k + 1)
    uh, ph, flux = darcy(mesh, k, head, TENSOR)
    assert vemx.errornorm(uh, flux, relative=True) < 1e-10
    assert norm(ph - interpolated(ph.function_space, head), mesh) < 1e-10


@long
@pytest.mark.parametrize(
    ("kind", "k"), [("voronoi", 0), pytest.param("nonconvex", 1, marks=parallel), ("voronoi", 2)]
)
def test_flux_and_head_converge_at_the_rate_k_plus_one(comm, kind, k):
    sizes, errors = [], []
    for n in 6, 18:
        mesh = square_mesh(comm, kind, n)
        x, y = ufl.SpatialCoordinate(mesh)
        head = ufl.sin(3 * x) * ufl.cos(2 * y)
        uh, ph, flux = darcy(mesh, k, head, (1 + x * y) * TENSOR)
        sizes.append(mesh.num_cells**-0.5)
        errors.append([vemx.errornorm(uh, flux), vemx.errornorm(ph, head)])
    assert np.all(rate(sizes, errors) > k + 0.85)


def test_the_head_is_as_accurate_in_a_strongly_anisotropic_medium(comm):
    mesh = square_mesh(comm, "voronoi", 5)
    x, y = ufl.SpatialCoordinate(mesh)
    head, along = x**3 + x * y**2, ufl.as_vector([0.8, 0.6])
    with pytest.warns(vemx.VemxWarning, match="anisotropic"):  # The flux suffers at this degree.
        layered = darcy(mesh, 0, head, ufl.outer(along, along) + 1e-4 * ufl.Identity(2))[1]
    assert vemx.errornorm(layered, head) < 1.2 * vemx.errornorm(darcy(mesh, 0, head)[1], head)


def test_the_error_does_not_depend_on_units_or_on_the_origin(comm):
    errors = []
    for origin, size, conductivity in (0, 1, 1.0), (5e6, 1e3, 1e-9), (0, 1e-6, 1e-12):
        corners = [(origin, origin), (origin + size, origin + size)]
        mesh = vemx.create_rectangle(comm, corners, (3, 3), "nonconvex")
        x, y = (ufl.SpatialCoordinate(mesh) - ufl.as_vector([origin, origin])) / size
        uh, _, flux = darcy(mesh, 1, x**3 * y, conductivity)
        errors.append(vemx.errornorm(uh, flux, relative=True))
    assert errors[1:] == pytest.approx(errors[:1] * 2, rel=1e-6)


@parallel
def test_a_condition_prescribes_the_normal_part_of_a_vector(comm):
    mesh = square_mesh(comm, "voronoi", 3)
    (V, Q), (u, p), (v, q) = mixed(mesh, "VEM-div", 1)
    x, y = ufl.SpatialCoordinate(mesh)
    flux = -grad(x * x + x * y)
    along_the_sides = ufl.as_vector([x * (1 - x), y * (1 - y)])
    a = (inner(u, v) - p * div(v) - div(u) * q) * dx
    bcs = clamped(V, flux + along_the_sides)
    uh, _ = vemx.LinearProblem(a, 2 * q * dx, bcs=bcs, zero_mean=Q).solve()
    assert vemx.errornorm(uh, flux) < 1e-11


@pytest.fixture(scope="module", params=[0, pytest.param(1, marks=long)])
def wells(request):
    """Injection at a vertex, and pumping on an edge and in a cell, under a contrast of 1e6."""
    mesh = vemx.refine(vemx.create_unit_square(MPI.COMM_WORLD, 6, 6), [7, 20])
    (V, Q), (u, p), (v, q) = mixed(mesh, "VEM-div", request.param)
    conductivity = vemx.cell_function(
        mesh, np.random.default_rng(0).choice([1, 1e-6], mesh.num_cells)
    )
    points, rates = (
        vemx.Points([(1 / 6, 1 / 6), (0.5, 0.9), (0.71, 0.23)]),
        np.array([1, -0.6, -0.4]),
    )
    a = (inner(u, v) / conductivity - p * div(v) + div(u) * q) * dx
    L = points.as_source(rates).on(q)
    uh, _ = vemx.LinearProblem(a, L, bcs=clamped(V), zero_mean=Q).solve()
    return mesh, uh, points, rates


@parallel
def test_each_cell_balances_its_wells(wells):
    mesh, uh, points, rates = wells
    C, n = vemx.functionspace(mesh, ("DG", 0)), ufl.FacetNormal(mesh)
    w = ufl.TestFunction(C)
    outflow = vemx.assemble(dot(uh, n)("+") * ufl.jump(w) * dS + dot(uh, n) * w * ds)
    sources = vemx.assemble(points.as_source(rates), space=C)
    assert sources.norm(0) == pytest.approx(2) and abs(sources.sum()) < 1e-14
    assert (outflow - sources).norm(3) < 1e-11


def upwind_step(C, old, flux, source):
    """The forms of a step of 0.05, in which the sources bring water of concentration 1."""
    c, w = ufl.TrialFunction(C), ufl.TestFunction(C)
    leaving = ufl.max_value(dot(flux, ufl.FacetNormal(C.mesh)), 0) * c
    gain = ufl.max_value(source, 0) + ufl.min_value(source, 0) * c
    crossing = (leaving("+") - leaving("-")) * ufl.jump(w) * dS
    return ufl.system(((c - old) / 0.05 - gain) * w * dx + crossing)


def check_transport(step, old, source, mesh):
    """A uniform concentration stays only if the flux balances in every cell of the scheme."""
    old.x.array[:] = 1.0
    assert norm(step.solve() - 1, mesh) < 1e-8
    old.x.array[:] = 0.0
    new = step.solve()
    gain = ufl.max_value(source, 0) + ufl.min_value(source, 0) * new
    assert vemx.assemble(new * dx) == pytest.approx(0.05 * vemx.assemble(gain * dx), rel=1e-8)


@parallel
def test_transport_by_the_companion_conserves_mass(wells):
    mesh, uh, _, _ = wells
    C, flux = vemx.functionspace(mesh, ("DG", 0)), vemx.Companion(uh.function_space)(uh)
    old, source = vemx.Function(C), interpolated(C, div(uh))
    check_transport(vemx.LinearProblem(*upwind_step(C, old, flux, source)), old, source, mesh)


@long
def test_so_does_transport_in_dolfinx_on_the_triangles(wells):
    mesh, uh, _, _ = wells
    C = dolfinx.fem.functionspace(mesh.triangulation, ("DG", 0))
    flux = vemx.Companion(uh.function_space)(uh)
    old, source = dolfinx.fem.Function(C), dolfinx.fem.Function(C)
    source.interpolate(dolfinx.fem.Expression(div(flux), C.element.interpolation_points))
    step = dolfinx.fem.petsc.LinearProblem(
        *upwind_step(C, old, flux, source),
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
        petsc_options_prefix="transport_",
    )
    check_transport(step, old, source, mesh)
