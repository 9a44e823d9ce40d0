"""Plates with point loads and simple supports, against series and closed forms."""

import re

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import div, ds, dx, grad, inner

import vemx

from support import arguments, dense, interpolated, polynomial, rate, u_mesh

#: Timoshenko's deflections of a square under a central point load, in P a^2 / D.
CLAMPED, SUPPORTED = 0.00561, 0.01160


def rotation(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def mapped(mesh, matrix, shift=0.0, decimals=99):
    corners, points, offsets = mesh.topology.arrays()
    moved = np.round(points @ matrix + shift, min(decimals, 20))
    return vemx.create_mesh(mesh.comm, corners, moved, offsets=offsets)


def bending(u, v, nu=0.3):
    hessians = inner(grad(grad(u)), grad(grad(v)))
    return ((1 - nu) * hessians + nu * div(grad(u)) * div(grad(v))) * dx


def supported(W, value=0.0, where=None, **options):
    return vemx.dirichletbc(value, vemx.boundary_dofs(W, where, derivatives=0, **options), W)


def navier(point, load, terms=400):
    """The deflection of the simply supported unit square under a unit point load."""
    m = np.arange(1, terms + 1)
    x, y = (np.sin(np.pi * m * point[i]) * np.sin(np.pi * m * load[i]) for i in range(2))
    return 4 / np.pi**4 * x @ (m[:, None] ** 2.0 + m**2) ** -2 @ y


@pytest.fixture(scope="module")
def turned():
    """A small turned square, its space and a simple support."""
    mesh = mapped(vemx.create_unit_square(MPI.COMM_WORLD, 3, 3, "distorted"), rotation(0.4))
    W, u, v = arguments(mesh, 5, sobolev=2)
    s, t = ufl.dot(ufl.as_matrix(rotation(0.4)), ufl.SpatialCoordinate(mesh))
    return W, u, v, ufl.sin(ufl.pi * s) * ufl.sin(ufl.pi * t)


@pytest.mark.parametrize(
    ("derivatives", "angle", "expected"),
    [
        (None, 0.0, CLAMPED),
        pytest.param(0, 0.0, SUPPORTED, marks=pytest.mark.long),
        (0, 0.5, SUPPORTED),
    ],
)
def test_a_square_under_a_central_load_sags_as_in_the_tables(comm, derivatives, angle, expected):
    W, u, v = arguments(mapped(vemx.create_voronoi(comm, 250), rotation(angle)), 4, sobolev=2)
    centre = vemx.Points([(0.5, 0.5) @ rotation(angle)])
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(W, derivatives=derivatives), W)
    wh = vemx.LinearProblem(bending(u, v), centre.as_source(), bcs=[bc]).solve()
    assert centre(wh)[0] == pytest.approx(expected, rel=2e-3)


@pytest.mark.long
def test_a_load_on_no_vertex_converges_at_the_rate_one_in_h2(comm):
    """Green's function of the whole plane is prescribed on the boundary."""
    load, errors, counts = (1 / 3, 1 / 3), [], (4, 8, 16, 32)
    for n in counts:
        W, u, v = arguments(vemx.create_unit_square(comm, n, n), 3, sobolev=2)
        r = ufl.SpatialCoordinate(W.mesh) - ufl.as_vector(load)
        exact = inner(r, r) * ufl.ln(inner(r, r)) / (16 * ufl.pi)
        bc = vemx.dirichletbc(exact, vemx.boundary_dofs(W), W)
        wh = vemx.LinearProblem(bending(u, v), vemx.Points([load]).as_source(), bcs=[bc]).solve()
        errors.append(vemx.errornorm(wh, exact, norm="H2-semi"))
    assert rate(1 / np.array(counts), errors) == pytest.approx(1, abs=0.1)


def test_a_point_moment_is_the_slope_of_a_point_load(comm):
    W, u, v = arguments(vemx.create_voronoi(comm, 150), 4, sobolev=2)
    x, y, step, far = 0.37, 0.41, 1e-4, (0.7, 0.6)
    moment = v.dx(0) * vemx.Points([(x, y)]).measure
    wh = vemx.LinearProblem(bending(u, v), moment, bcs=[supported(W)]).solve()
    expected = (navier(far, (x + step, y)) - navier(far, (x - step, y))) / (2 * step)
    assert vemx.Points([far])(wh)[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [3, 4])
@pytest.mark.parametrize("skew", [np.eye(2), np.array([[1.0, 0.3], [0.5, 1.0]])])
def test_supports_with_their_own_values_and_a_clamp_pass_the_patch_test(comm, k, skew):
    """Each side's data is right only in what that side prescribes. One cell has no centre."""
    mesh = mapped(u_mesh(comm), skew)
    W, u, v = arguments(mesh, k, sobolev=2)
    exact, n, inverse = polynomial(mesh, k), ufl.FacetNormal(mesh), np.linalg.inv(skew)
    own = ufl.dot(ufl.as_matrix(inverse.T), ufl.SpatialCoordinate(mesh))

    def side(axis, at):
        return lambda x: np.isclose(inverse[:, axis] @ x[:2], at)

    bcs = [supported(W, exact + 3 * (own[a] - at), side(a, at)) for a, at in [(0, 0), (1, 1)]]
    bcs += [vemx.dirichletbc(exact, vemx.boundary_dofs(W, side(1, 0)), W)]
    bcs += [supported(W, exact - (own[0] - 1), side(0, 1))]
    moments = inner(grad(grad(exact)) * n, n) * inner(grad(v), n) * ds
    L = div(grad(div(grad(exact)))) * v * dx + moments
    wh = vemx.LinearProblem(bending(u, v, 0.0), L, bcs=bcs).solve()
    assert vemx.errornorm(wh, exact, norm="H2", relative=True) < 1e-8


@pytest.mark.parallel
def test_every_kind_of_problem_has_the_turned_support(turned):
    W, u, v, mode = turned
    bcs, a, first = [supported(W)], bending(u, v), 4 * np.pi**4
    linear = vemx.LinearProblem(a, first * mode * v * dx, bcs=bcs)
    wh = linear.solve()
    assert vemx.errornorm(wh, mode, relative=True) < 2e-3
    assert vemx.assemble(wh**2 * ds) < 1e-24
    assert linear.flux() == pytest.approx(16 * np.pi**2, rel=1e-4)

    A, b = vemx.assemble_system(a, first * mode * v * dx, bcs)
    assert np.linalg.solve(dense(A), dense(b)) == pytest.approx(dense(wh), abs=1e-8)
    assert dense(vemx.assemble(a, bcs=bcs)) == pytest.approx(dense(A))

    w = interpolated(W, 1 + ufl.SpatialCoordinate(W.mesh)[0])
    F = bending(w, v) + (100 * (w**3 - mode**3) - first * mode) * v * dx
    vemx.NonlinearProblem(F, w, bcs=bcs).solve()
    assert vemx.errornorm(w, mode, relative=True) < 2e-3
    assert vemx.assemble(w**2 * ds) < 1e-24

    evolution = vemx.Evolution(u * v * dx, a, times=[1 / first], dt=0.1 / first, initial=mode)
    ((_, later),) = evolution.run(0, bcs)
    assert vemx.errornorm(later, mode / np.e, relative=True) < 5e-3


@pytest.mark.filterwarnings("ignore:.*stabilisation")
@pytest.mark.parallel
@pytest.mark.parametrize("count", [3, 20])
def test_the_turned_square_has_naviers_frequencies(turned, count):
    W, u, v, _ = turned
    problem = vemx.EigenProblem(bending(u, v), u * v * dx, bcs=[supported(W)])
    values, modes = problem.solve(count)
    assert values[:3] == pytest.approx(np.pi**4 * np.array([4, 25, 25]), rel=1e-2)
    assert vemx.assemble(modes[2] ** 2 * ds) < 1e-22


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The misfit is only")
def test_the_inverse_problems_have_it_too(turned):
    W, u, v, mode = turned
    a, bcs = bending(u, v), [supported(W)]
    sensors = vemx.Points(np.random.default_rng(0).uniform(0.15, 0.85, (12, 2)) @ rotation(0.4))
    inverse = vemx.InverseSourceProblem(a, sensors, vemx.functionspace(W.mesh, ("VEM", 1)), bcs=bcs)
    result = inverse.solve(sensors(mode), noise=1e-2)
    again = vemx.LinearProblem(a, result.source * v * dx, bcs=bcs).solve()
    assert result.predicted == pytest.approx(sensors(again), rel=1e-6)

    tilt, x = dolfinx.fem.Constant(W.mesh, 1.0), ufl.SpatialCoordinate(W.mesh)[0]
    problem = vemx.LinearProblem(a, 0, bcs=[supported(W, tilt * x)])
    fit = vemx.calibrate(problem, [tilt], sensors, sensors(2.5 * x), noise=1e-3)
    assert tilt.value == pytest.approx(2.5, rel=1e-6)
    assert fit.std[0] == pytest.approx(1e-3 / np.linalg.norm(sensors(x)), rel=1e-6)

    source = (0.45, 0.6) @ rotation(0.4)
    readings = [navier(p @ rotation(-0.4), (0.45, 0.6)) for p in sensors.points]
    found = vemx.PointSourceProblem(a, sensors, bcs=bcs).solve(readings, noise=2e-5, count=1)
    assert found.points[0] == pytest.approx(source, abs=5e-3)


@pytest.mark.parametrize(("size", "shift", "decimals"), [(1e-6, 0, 99), (10, 5e6, 99), (1, 0, 5)])
def test_units_and_rounded_coordinates_make_no_corners(comm, size, shift, decimals):
    square = vemx.create_unit_square(comm, 4, 4)
    W, u, v = arguments(mapped(square, size * rotation(0.7), shift, decimals), 4, sobolev=2)
    wh = vemx.LinearProblem(bending(u, v), v * dx, bcs=[supported(W)]).solve()
    (middle,) = vemx.Points([size * np.array([0.5, 0.5]) @ rotation(0.7) + shift])(wh)
    assert middle / size**4 == pytest.approx(0.00406235, rel=5e-3)


def disc(comm, corners, cells):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return vemx.create_voronoi(comm, cells, np.column_stack([np.cos(angles), np.sin(angles)]))


def sag_of_disc(mesh, k):
    """The deflection of the centre under a uniform load, over that of Timoshenko's formula."""
    W, u, v = arguments(mesh, k, sobolev=2)
    wh = vemx.LinearProblem(bending(u, v), v * dx, bcs=[supported(W, corner_angle=25)]).solve()
    return vemx.Points([(0, 0)])(wh)[0] / (5.3 / 1.3 / 64)


@pytest.mark.parallel
@pytest.mark.parametrize(("corners", "cells", "k"), [(64, 60, 3), (128, 20, 4)])
def test_a_disc_needs_its_corner_angle(comm, corners, cells, k):
    mesh = disc(comm, corners, cells)
    with pytest.warns(vemx.VemxWarning, match="Babuska"):
        supported(arguments(mesh, k, sobolev=2)[0])
    assert sag_of_disc(mesh, k) == pytest.approx(1, rel=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [3, 4])
def test_an_outline_that_is_too_coarse_for_a_curve_warns_of_its_loss(comm, k):
    mesh = vemx.refine(disc(comm, 32, 12)) if k == 3 else disc(comm, 32, 30)
    with pytest.warns(vemx.VemxWarning, match="outline is too coarse") as caught:
        loss = 1 - sag_of_disc(mesh, k)
    predicted = int(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100
    assert loss / 2 < predicted < 2 * loss


def test_an_inner_wall_and_one_component_can_be_supported(comm):
    """The mode with two half waves vanishes on the wall between the halves."""
    mesh = mapped(vemx.create_unit_square(comm, 4, 2), rotation(0.4))
    mesh.facet_tags = vemx.mark_facets(
        mesh, {1: lambda x: np.isclose(rotation(0.4)[0] @ x[:2], 0.5)}
    )
    W, u, v = arguments(mesh, 4, sobolev=2, shape=((2,),))
    dofs = [vemx.boundary_dofs(W, derivatives=0), vemx.boundary_dofs(W.sub(1), 1, derivatives=0)]
    bc = vemx.dirichletbc((0.0, 0.0), np.concatenate(dofs), W)
    a = inner(grad(grad(u)), grad(grad(v))) * dx
    wh = vemx.LinearProblem(a, (v[0] + v[1]) * dx, bcs=[bc]).solve()
    assert vemx.assemble(wh[1] ** 2 * ufl.dS(1) + inner(wh, wh) * ds) < 1e-28
    assert vemx.assemble(wh[0] * dx) == pytest.approx(0.0017025, rel=0.02)


@pytest.mark.parallel
def test_a_plate_beside_another_field_keeps_its_support(turned):
    """The second field is the plate's load, and is projected from a given function."""
    W, _, _, mode = turned
    Q = vemx.functionspace(W.mesh, ("DG", 3))
    both = ufl.MixedFunctionSpace(Q, W)
    (p, w), (q, v) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    a, L = bending(w, v) + p * (q - v) * dx, 4 * np.pi**4 * mode * q * dx
    _, wh = vemx.LinearProblem(a, L, bcs=[supported(W)]).solve()
    assert vemx.errornorm(wh, mode, relative=True) < 2e-3
    assert vemx.assemble(wh**2 * ds) < 1e-24


def test_misuse_is_named(turned):
    W = turned[0]
    for derivatives in (2, -1, "0", False):
        with pytest.raises(ValueError, match="derivatives must be 0 or 1"):
            vemx.boundary_dofs(W, derivatives=derivatives)
    with pytest.raises(ValueError, match="sobolev=3, derivatives must be 2"):
        vemx.boundary_dofs(arguments(W.mesh, 5, sobolev=3)[0], derivatives=0)
    for options in ({"corner_angle": 10}, {"corner_angle": 90, "derivatives": 0}):
        with pytest.raises(ValueError, match="corner_angle is for"):
            vemx.boundary_dofs(W, **options)
    with pytest.raises(ValueError, match="slanted edge"):
        vemx.free_dofs(W, [supported(W)])
    V = arguments(W.mesh, 2)[0]
    assert np.array_equal(vemx.boundary_dofs(V, derivatives=0), vemx.boundary_dofs(V))


@pytest.mark.parallel
def test_a_support_that_has_lost_its_directions_warns(turned):
    W = turned[0]
    dofs = vemx.boundary_dofs(W, derivatives=0)
    assert vemx.dirichletbc(0.0, np.concatenate([dofs, dofs]), W).has_ties
    for plain in (np.asarray(dofs), dofs.tolist()):
        with pytest.warns(vemx.VemxWarning, match="loses its directions"):
            vemx.dirichletbc(0.0, plain, W)
