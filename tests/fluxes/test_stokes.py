"""Stokes, Brinkman and Navier-Stokes flow with "VEM-Stokes"."""

import numpy as np
import pytest
import ufl
from fluxes.flows import curl, mixed, navier_stokes, norm, stokes
from ufl import div, dot, ds, dx, grad, inner

import vemx

from support import clamped, polynomial, rate, square_mesh, u_mesh

long, parallel = pytest.mark.long, pytest.mark.parallel


def smooth_flow(mesh):
    """A velocity without divergence, and a pressure of mean zero on the unit square."""
    x, y = ufl.SpatialCoordinate(mesh)
    return curl(ufl.sin(3 * x) * ufl.cos(2 * y)), ufl.cos(np.pi * x) * ufl.exp(y)


@pytest.mark.parametrize(
    ("kind", "k", "strain"),
    [
        pytest.param("voronoi", 2, False, marks=parallel),
        pytest.param("two cells", 3, True, marks=parallel),
        pytest.param("nonconvex", 5, True, marks=long),
    ],
)
def test_a_polynomial_flow_is_found_exactly(comm, kind, k, strain):
    mesh = u_mesh() if kind == "two cells" else square_mesh(comm, kind, 3)
    velocity, pressure = curl(polynomial(mesh, k + 1)), polynomial(mesh, k - 1)
    uh, ph = stokes(mesh, k, velocity, pressure, drag=2.0, strain=strain)
    assert vemx.errornorm(uh, velocity, norm="H1", relative=True) < 1e-10
    assert vemx.errornorm(ph, pressure - vemx.assemble(pressure * dx)) < 1e-8


@long
@pytest.mark.parametrize(
    ("kind", "k", "options"),
    [
        pytest.param("voronoi", 2, {}, marks=parallel),
        ("nonconvex", 3, {"strain": True}),
        ("voronoi", 2, {"nu": 1e-12, "drag": 1.0}),
    ],
    ids=["Stokes", "strain", "Darcy's limit"],
)
def test_the_rates_are_optimal_and_the_divergence_is_zero(comm, kind, k, options):
    sizes, errors = [], []
    for n in 6, 15:
        mesh = square_mesh(comm, kind, n)
        velocity, pressure = smooth_flow(mesh)
        uh, ph = stokes(mesh, k, velocity, pressure, **options)
        assert norm(div(uh), mesh) < 1e-11
        sizes.append(mesh.num_cells**-0.5)
        errors.append([vemx.errornorm(uh, velocity, norm=name) for name in ("L2", "H1")])
        errors[-1].append(vemx.errornorm(ph, pressure))
    assert np.all(rate(sizes, errors) > np.array([k + 1, k, k]) - 0.2)


@parallel
def test_with_the_companion_the_velocity_does_not_see_the_pressure(comm):
    mesh = square_mesh(comm, "voronoi", 4)
    velocity, pressure = smooth_flow(mesh)

    def error(**how):
        return vemx.errornorm(stokes(mesh, 2, velocity, pressure, **how)[0], velocity)

    thick = error(nu=1.0, robust=True)
    assert error(nu=1e-6, robust=True) == pytest.approx(thick, rel=1e-6)
    with pytest.warns(vemx.VemxWarning, match="false flow"):
        assert error(nu=1e-6) > 100 * thick


@parallel
def test_a_condition_on_one_component_lets_the_fluid_slip(comm):
    """Half of Poiseuille's flow, with a line of symmetry at the top and an open end."""
    mesh = square_mesh(comm, "voronoi", 3)
    (V, _), (u, p), (v, q) = mixed(mesh, "VEM-Stokes", 2)
    y = ufl.SpatialCoordinate(mesh)[1]
    bcs = [
        vemx.dirichletbc(y * (2 - y), vemx.boundary_dofs(V.sub(0), ["left", "bottom"]), V.sub(0)),
        vemx.dirichletbc(0.0, vemx.boundary_dofs(V, ["left", "bottom", "top"]), V.sub(1)),
    ]
    a = (inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
    problem = vemx.LinearProblem(a, 0, bcs=bcs)
    uh, _ = problem.solve()
    assert vemx.errornorm(uh, ufl.as_vector([y * (2 - y), 0]), norm="H1") < 1e-11
    # The shear stress on the wall is 2, and the pressure 2 (1 - x) has the mean 1.
    assert problem.flux("bottom", space=V) == pytest.approx([2, -1])
    assert problem.flux("top", space=V) == pytest.approx([0, 1], abs=1e-10)


def lid(V):
    """The lid comes last, so the upper corners move with it."""
    return [*clamped(V), vemx.dirichletbc((1.0, 0.0), vemx.boundary_dofs(V, "top"), V)]


def test_conditions_that_disagree_at_a_corner_cause_no_leak(comm):
    mesh = square_mesh(comm, "voronoi", 3)
    uh, _ = navier_stokes(V := vemx.functionspace(mesh, ("VEM-Stokes", 2)), 1.0, lid(V))
    assert vemx.assemble(uh[0] * ds(4)) == pytest.approx(1)
    for side in 1, 2:
        assert abs(vemx.assemble(dot(uh, ufl.FacetNormal(mesh)) * ds(side))) < 1e-14
    assert norm(div(uh), mesh) < 1e-11


@long
def test_kovasznays_flow_converges_at_the_optimal_rates(comm):
    reynolds, sizes, errors = 40, [], []
    decay = reynolds / 2 - np.hypot(reynolds / 2, 2 * np.pi)
    for count in 100, 400:
        mesh = vemx.create_voronoi(comm, count, [(-0.5, -0.5), (1, -0.5), (1, 1.5), (-0.5, 1.5)])
        x, y = ufl.SpatialCoordinate(mesh)
        exact = curl(y - ufl.exp(decay * x) * ufl.sin(2 * np.pi * y) / (2 * np.pi))
        V = vemx.functionspace(mesh, ("VEM-Stokes", 2))
        uh, _ = navier_stokes(V, 1 / reynolds, clamped(V, exact))
        sizes.append(count**-0.5)
        errors.append([vemx.errornorm(uh, exact, norm=name) for name in ("L2", "H1")])
    assert np.all(rate(sizes, errors) > [2.8, 1.8])


@long
def test_the_driven_cavity_has_its_known_backflow(comm):
    V = vemx.functionspace(vemx.create_voronoi(comm, 256), ("VEM-Stokes", 2))
    uh, _ = navier_stokes(V, 1 / 100, lid(V))
    centre_line = vemx.Points([(0.5, y) for y in np.linspace(0, 1, 201)])
    assert centre_line(uh)[:, 0].min() == pytest.approx(-0.214, rel=0.02)
