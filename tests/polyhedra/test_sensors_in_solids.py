"""Points and lines in polyhedra."""

import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.optimize import nnls
from solids import prisms, stored

import vemx
from vemx.mesh.locate import locate, places_of

SQUARES = [[0, 1, 4, 3], [1, 2, 5, 4]], [(x, y) for y in (0, 1) for x in (0, 0.5, 1)]


def quadratic(x):
    return 1 + x[0] * x[1] - 2 * x[2] ** 2 + x[2] * x[0] + x[1]


def function(mesh, f, element=("VEM", 2)):
    u = vemx.Function(vemx.functionspace(mesh, element))
    u.interpolate(f)
    return u


def simpson(line):
    a, b = np.array(line[:-1], dtype=float).T, np.array(line[1:], dtype=float).T
    means = (quadratic(a) + 4 * quadratic((a + b) / 2) + quadratic(b)) / 6
    return means @ np.linalg.norm(b - a, axis=0)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("family", "scale", "origin"), [("VEM", 1e-6, 0.0), ("VEM", 50.0, 4e6), ("DG", 1.0, 0.0)]
)
def test_points_and_lines_count_once_wherever_they_lie(family, scale, origin):
    mesh = stored("prisms4", move=lambda x: origin + scale * x)
    u = function(mesh, lambda x: quadratic((x - origin) / scale), (family, 2))
    corners, vertices, _, offsets = mesh.arrays()
    vertices = (vertices - origin) / scale
    faces = [vertices[corners[offsets[i] : offsets[i + 1]]] for i in range(100, 108)]
    points = [p for f in faces for p in (f[0], f[:2].mean(axis=0), f.mean(axis=0))]
    points = np.array([*points, *np.random.default_rng(0).random((20, 3)), (1, 1, 1 + 1e-9)])
    values = vemx.Points(origin + scale * points)(u)
    assert values == pytest.approx(quadratic(points.T), abs=1e-8)
    lines = [faces[0], faces[3][::2], [(0, 0, 0), (1, 1, 1), (1, 0, 1), (0, 0.3, 0.5), (1, 1, 0.5)]]
    integrals = vemx.LineIntegrals([origin + scale * np.array(line) for line in lines])(u)
    assert integrals / scale == pytest.approx([simpson(line) for line in lines], abs=1e-8)


@pytest.mark.parallel
def test_a_line_is_cut_wherever_the_companion_has_a_kink():
    """Then its integral does not depend on how the user has divided it."""
    u = function(stored("prisms4"), lambda x: np.sin(9 * x[0] + 7 * x[1] * x[2]), ("VEM", 1))
    for ends in ([(0.1, 0.2, 0.05), (0.9, 0.7, 0.8)], [(0, 0.1, 0.5), (1, 0.8, 0.5)]):
        whole, divided = vemx.LineIntegrals([ends, np.linspace(*ends, 38)])(u)
        assert whole == pytest.approx(divided, abs=1e-13)


@pytest.mark.parallel
def test_a_load_is_the_transpose_of_its_sensor():
    mesh = prisms(*SQUARES)
    V = vemx.functionspace(mesh, ("VEM", 2, (3,)))
    u, x = vemx.Function(V), ufl.SpatialCoordinate(mesh)
    u.interpolate(ufl.as_vector([x[0] * x[1], x[2], 1]))
    forces = vemx.Points([(0.5, 0.4, 0.3)]) + vemx.LineIntegrals([[(0, 0, 0), (0, 0, 1)]])
    load = vemx.assemble(forces.as_source([1.0, 2.0, 3.0]), space=V)
    assert load.dot(u.x.petsc_vec) == pytest.approx((0.2 + 0.6 + 3) + (0 + 1 + 3))


@pytest.mark.parallel
def test_coordinates_suit_the_mesh():
    solid = function(prisms(*SQUARES), quadratic)
    plane = function(vemx.create_mesh(MPI.COMM_WORLD, *SQUARES), lambda x: x[0] + x[1])
    for given_points, value in (([(0.5, 0.5, 0)], 1.75), ([shapely.Point(0.5, 0.5, 1)], 0.25)):
        points = vemx.Points(given_points)
        assert points.points.shape == (1, 2)
        assert points(solid) == pytest.approx([value])
        assert points.points.shape == (1, 3)
        assert points(plane) == pytest.approx([1.0])
    well = [(0.2, 0.3, 0.1), (0.2, 0.3, 0.9)]
    assert vemx.LineIntegrals([shapely.LineString(well)])(solid) == pytest.approx([simpson(well)])
    for flat in (vemx.Points([(0.5, 0.5)]), vemx.LineIntegrals([[(0, 0), (1, 1)]])):
        with pytest.raises(ValueError, match="three-dimensional mesh, but z is missing"):
            flat(solid)
    with pytest.raises(ValueError, match=r"Point 1 at \(0.5, 0.5, 1.001\) lies outside"):
        vemx.Points([(0, 0, 0), (0.5, 0.5, 1.001)])(solid)
    with pytest.raises(ValueError, match="Polyline 0 runs outside"):
        vemx.LineIntegrals([[(0, 0, 0), (0.5, 0.5, 1.001)]])(solid)


@pytest.mark.parallel
def test_many_points_in_few_cells_keep_their_own_values():
    points = np.random.default_rng(0).random((300, 3)) ** 3
    values = vemx.Points(points)(function(prisms(*SQUARES), quadratic))
    assert values == pytest.approx(quadratic(points.T), abs=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("point", "words"),
    [
        ((0.5, 0.5, 0.6), r"in the hole of the mesh.*spans \[0.333333333333, .*distance of 0.0667"),
        ((0.5, 0.2, 0.3), r"outside the mesh.*is \(0.5, 0.2, 0.333333333333\)"),
    ],
)
def test_a_point_in_a_hole_or_a_notch_is_told_so(point, words):
    corners, points, *_ = vemx.create_unit_cube(MPI.COMM_SELF, 3, 3, 3).arrays()
    cells = corners.reshape(27, 6, 4)
    middles = points[cells].mean(axis=(1, 2))
    kept = np.linalg.norm(middles - point, axis=1) > 0.2
    mesh = vemx.create_mesh(MPI.COMM_WORLD, cells[kept].tolist(), points)
    with pytest.raises(ValueError, match=words):
        vemx.Points([point])(function(mesh, 1.0, ("DG", 0)))


@pytest.mark.parallel
def test_a_cell_that_is_not_star_shaped_is_read_and_loaded():
    outline = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
    u = function(prisms([list(range(8)), [6, 5, 4, 3]], outline), quadratic)
    points = np.random.default_rng(0).random((30, 3)) * (3, 3, 1)
    assert vemx.Points(points)(u) == pytest.approx(quadratic(points.T), abs=1e-10)
    assert vemx.LineIntegrals([points])(u) == pytest.approx([simpson(points)])
    assert vemx.Averages([[(0, 0, 0), (2, 2, 1)]])(u) == pytest.approx([3.5 - 2 / 3])
    with pytest.warns(vemx.VemxWarning, match="cell 0, which is not star-shaped"):
        load = vemx.assemble(vemx.Points([(0.5, 2.5, 0.4)]).as_source(), space=u.function_space)
    assert load.dot(u.x.petsc_vec) == pytest.approx(quadratic((0.5, 2.5, 0.4)))
    on_its_boundary = vemx.Points([(1, 2, 0.5), (0, 1.3, 0), (3, 3, 1), (1, 1, 0.3), (0, 0.1, 0.2)])
    vemx.assemble(on_its_boundary.as_source(), space=u.function_space)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 2**32))
def test_a_stray_point_moves_to_the_nearest_place(seed):
    random = np.random.default_rng(seed)
    corners, points = random.normal(size=(4, 3)), random.normal(size=(20, 3))
    corners *= np.sign(np.linalg.det(corners[1:] - corners[0]))
    faces = [[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]]
    topology = vemx.create_mesh(MPI.COMM_SELF, [faces], corners).topology
    located = locate(topology, points, 100.0)
    rows = np.vstack([corners.T, np.full(4, 1e4)])
    nearest = [nnls(rows, [*point, 1e4])[0] @ corners for point in points[located.found]]
    assert len(nearest) == len(points)
    assert places_of(topology, located) == pytest.approx(np.array(nearest), abs=1e-5)
