"""Averages over boxes, and functions and sources on another mesh of polyhedra."""

import dolfinx
import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from solids import prisms, stored
from ufl import dx, grad, inner

import vemx
from vemx.mesh.overlay import Overlay
from vemx.mesh.parts import box_parts

#: A square, and the cell around it that is not convex.
NOTCHED = (
    [[0, 1, 2, 3, 4, 5], [3, 2, 6, 4]],
    [(0, 0), (1, 0), (1, 0.6), (0.6, 0.6), (0.6, 1), (0, 1), (1, 1)],
)


def quadratic(x):
    return 1 + x[0] * x[1] - 2 * x[2] ** 2 + x[2] * x[0]


def mean_of_quadratic(box):
    middle, widths = np.mean(box, axis=0), np.ptp(box, axis=0)
    return quadratic(middle) - widths[2] ** 2 / 6


def function(mesh, f, element=("VEM", 2)):
    u = vemx.Function(vemx.functionspace(mesh, element))
    u.interpolate(f)
    return u


@pytest.fixture(scope="module")
def layers():
    return stored("prisms4")


@pytest.fixture(scope="module")
def notched():
    return prisms(*NOTCHED)


@pytest.mark.parallel
@pytest.mark.parametrize(("scale", "origin"), [(1e-6, 0.0), (50.0, 4e6)])
def test_means_over_boxes_and_tags(scale, origin):
    mesh = stored("prisms4", move=lambda x: origin + scale * x)
    mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[2] < origin + scale / 2})
    u = function(mesh, lambda x: quadratic((x - origin) / scale))
    boxes = [[(0, 0, 0), (1, 1, 0.5)], [(0.9, 0.2, 0.3), (0.1, 0.7, 0.35)], [[0.3] * 3, [0.31] * 3]]
    means = vemx.Averages([1, *(origin + scale * np.array(box) for box in boxes)])(u)
    assert means == pytest.approx(list(map(mean_of_quadratic, [boxes[0], *boxes])), abs=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("region", "message"),
    [
        ([(0, 0), (1, 0), (1, 1)], "Region 0 must be a box"),
        (shapely.box(0, 0, 1, 1), "Region 0 must be a box"),
        ([(0, 0, 0.5), (1, 1, 0.5)], "has no volume"),
        ([(0, 0, 0), (1, 1, 2)], "50 % of region 0 lies outside"),
    ],
)
def test_bad_regions_are_refused(notched, region, message):
    with pytest.raises(ValueError, match=message):
        vemx.Averages([region])(function(notched, 1.0, ("DG", 0)))


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([1e-15, 0.1, 0.25, 0.4]), min_size=6, max_size=6))
def test_the_pieces_of_a_box_fill_it(margins):
    """Also where its faces lie in those of the cells, or miss them by round-off."""
    bounds = np.abs(np.repeat([0, 1], 3) - np.array([margins]))
    for mesh in (stored("prisms4", MPI.COMM_SELF), prisms(*NOTCHED, MPI.COMM_SELF)):
        volume = sum(p.volumes.sum() for p in Overlay(mesh.topology, box_parts(bounds)).pieces())
        assert volume == pytest.approx(np.prod(bounds[0, 3:] - bounds[0, :3]), rel=1e-12)


@pytest.mark.parallel
def test_a_polynomial_passes_between_meshes(layers, notched):
    for first, second in ((layers, notched), (notched, stored("voronoi4"))):
        u = function(first, quadratic)
        moved = function(second, u)
        assert moved.x.array == pytest.approx(function(second, quadratic).x.array, abs=1e-11)
        assert vemx.errornorm(moved, u, norm="H1") < 1e-10
    V = vemx.functionspace(layers, ("VEM", 2))
    a = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    bc = vemx.dirichletbc(u, vemx.boundary_dofs(V), V)
    problem = vemx.LinearProblem(a, 4 * ufl.TestFunction(V) * dx, bcs=[bc])
    assert vemx.errornorm(problem.solve(), quadratic) < 1e-11
    u.interpolate(lambda x: quadratic(x) + x[1])
    assert vemx.errornorm(problem.solve(), lambda x: quadratic(x) + x[1]) < 1e-11


@pytest.mark.parallel
def test_jumps_are_integrated_exactly(layers, notched):
    lower = function(layers, lambda x: 1.0 * (x[2] < 0.25), ("DG", 0))
    corner = function(notched, lambda x: 1.0 * ((x[0] > 0.6) & (x[1] > 0.6)), ("DG", 0))
    assert vemx.errornorm(lower, corner) ** 2 == pytest.approx(0.25 + 0.16 - 2 * 0.04, abs=1e-12)
    copy = function(stored("prisms4"), lower, ("DG", 0))
    assert copy.x.array == pytest.approx(lower.x.array, abs=1e-12)


@pytest.mark.parallel
def test_a_finite_element_function_is_taken_tetrahedron_by_tetrahedron(layers, notched):
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(layers.triangulation, ("Lagrange", 1)))
    f.interpolate(lambda x: np.sin(9 * x[0] + 7 * x[1] * x[2]))
    moved = function(notched, f, ("DG", 0))
    assert vemx.assemble(moved * dx) == pytest.approx(vemx.assemble(f * dx), abs=1e-12)


def test_meshes_of_two_dimensions_are_refused(notched):
    flat = function(vemx.create_mesh(MPI.COMM_WORLD, *NOTCHED), 1.0)
    with pytest.raises(ValueError, match="One mesh is two-dimensional"):
        function(notched, flat)


def inverse_problem(state_mesh, F, places, **options):
    V = vemx.functionspace(state_mesh, ("VEM", 1))
    a = inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx
    bcs = [vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)]
    return vemx.InverseSourceProblem(a, vemx.Points(places), F, bcs=bcs, **options)


PLACES = 0.2 + 0.6 * np.random.default_rng(0).random((12, 3))


@pytest.mark.parallel
def test_a_source_on_another_mesh_is_recovered_on_its_support(layers):
    mesh, box = stored("voronoi4"), [(0, 0, 0), (1, 1, 0.5)]
    problem = inverse_problem(mesh, vemx.functionspace(layers, ("DG", 0)), PLACES, support=box)
    V = problem.state_space
    whole = inverse_problem(mesh, V, PLACES)
    readings = problem.predict(1.0)
    upper = inverse_problem(mesh, problem.source_space, PLACES, support=[(1, 1, 1), (0, 0, 0.5)])
    assert readings + upper.predict(1.0) == pytest.approx(whole.predict(1.0), rel=1e-10)
    result = problem.solve(readings, alpha=1e-12, nonnegative=True)
    assert result.predicted == pytest.approx(readings, rel=1e-3)
    assert result.source.x.array.min(initial=0) >= 0
    assert vemx.assemble(result.support * dx) == pytest.approx(0.5)


@pytest.mark.parallel
def test_the_recovered_source_and_its_error_bars_do_not_depend_on_the_units():
    found = []
    for scale in (1.0, 1000.0):
        mesh = stored("prisms4", move=lambda x, scale=scale: scale * x)
        problem = inverse_problem(mesh, vemx.functionspace(mesh, ("VEM", 1)), scale * PLACES)
        readings = problem.predict(lambda x, scale=scale: 1 + x[0] / scale)
        result = problem.solve(readings, noise=1e-3 * scale**2)
        block = vemx.Averages([scale * np.array([(0.2, 0.2, 0.2), (0.7, 0.6, 0.5)])])
        found.append([*block(result.source), *result.std(block)])
    assert found[0] == pytest.approx(found[1], rel=1e-6)
    assert found[0][0] == pytest.approx(1.45, abs=0.15)
