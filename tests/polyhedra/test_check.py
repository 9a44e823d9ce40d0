"""Polyhedra from outside are repaired where the meaning is clear, and refused otherwise."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from polyhedra.blocks import (
    CUBE,
    boxes,
    check,
    cubes,
    faces_of,
    grid,
    turned,
    union,
    volume_and_surface,
    voronoi,
)
from scipy.optimize import linprog
from scipy.spatial import ConvexHull
from solids import prism

import vemx
from vemx.mesh.check import checked
from vemx.mesh.polyhedra.data import from_faces

#: Each maps the points, and keeps which cells meet.
MOVES = {
    "plain": lambda x: x,
    "tiny": lambda x: 1e-9 * turned(x),
    "utm": lambda x: turned(10 * x, (5e5, 6e6, 100)),
    "flat": lambda x: turned(x * (1, 1, 1e-4)),
}
moves = pytest.mark.parametrize("move", MOVES.values(), ids=MOVES)
OCTREE = [*cubes(product((0, 0.5), repeat=3), 0.5), *grid(2, 2, 2)[1:]]


def moved_back(data, move):
    origin = move(np.zeros((1, 3)))
    points = (data.points - origin) @ np.linalg.inv(move(np.eye(3)) - origin)
    return replace(data, sides=replace(data.sides, points=points))


@moves
def test_faces_in_any_direction_are_turned_outwards_silently(move):
    (cells, points), rng = voronoi(), np.random.default_rng(0)
    cells = [[face[:: rng.choice([-1, 1])] for face in cell] for cell in cells]
    data, notes = check(cells, move(points))
    assert notes == ""
    volume, surface = volume_and_surface(moved_back(data, move))
    assert (abs(volume), surface) == pytest.approx((1, 6))
    assert volume_and_surface(data)[0] > 0


@moves
@pytest.mark.parametrize("soup", [False, True])
@pytest.mark.parametrize(
    ("bounds", "volume", "surface"),
    [
        (OCTREE, 8, 24),
        ([((0, 0, 0), (3, 3, 1)), ((1, 1, 1), (2, 2, 2))], 10, 34),
        ([((0, 1, 0), (3, 2, 1)), ((1, 0, 1), (2, 3, 2))], 6, 26),
        ([*grid(2, 2, 1), *cubes(product((0.5, 1.5), (0.25, 1.25), [1]))], 8, 32 - 2 * 1.5 * 1.75),
    ],
    ids=["octree", "on top", "crosswise", "bricks"],
)
def test_hanging_nodes_and_faces_are_made_conforming(bounds, volume, surface, soup, move):
    cells, points = boxes(bounds, soup)
    data, notes = check(cells, move(points))
    assert "conforming" in notes
    found = volume_and_surface(moved_back(data, move))
    assert np.abs(found) == pytest.approx((volume, surface))
    again = []
    checked(data, again)
    assert again == []


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(sorted(MOVES)))
def test_any_partition_into_boxes_is_made_conforming(seed, name):
    rng, bounds = np.random.default_rng(seed), [np.array([[0.0] * 3, [1.0] * 3])]
    for _ in range(12):
        low, axis = bounds.pop(rng.integers(len(bounds))), rng.integers(3)
        high, share = low.copy(), rng.choice([0.25, 0.5, 0.625])
        low[1, axis] = high[0, axis] = low[0, axis] + share * (low[1, axis] - low[0, axis])
        bounds += [low, high]
    cells, points = boxes(bounds)
    data = moved_back(check(cells, MOVES[name](points))[0], MOVES[name])
    assert np.abs(volume_and_surface(data)) == pytest.approx((1, 6))


def test_a_hanging_node_that_only_some_faces_of_a_cell_list_is_added_to_the_others():
    cells, points = boxes(grid(2, 1, 1))
    a, b = cells[0][1][:2]
    cells[0][1].insert(1, len(points))
    data, notes = check(cells, [*points, (points[a] + points[b]) / 2])
    assert "1 hanging node" in notes
    assert volume_and_surface(data) == pytest.approx((2, 10))


@pytest.mark.parametrize("warp", [0.0, 0.1])
def test_a_quadrilateral_against_two_triangles_becomes_those(warp):
    cells, points = boxes(grid(2, 1, 1))
    a, b, c, d = cells[0].pop(1)
    cells[0] += [[a, b, c], [a, c, d]]
    points[a, 0] += warp
    assert volume_and_surface(check(cells, points)[0]) == pytest.approx((2, 10))


@moves
def test_soups_are_welded_unless_that_is_declined(move):
    cells, points = boxes(grid(2, 2, 2), soup=True)
    data, notes = check(cells, move(points))
    assert len(data.points) == 27
    assert "welded 37" in notes
    data, notes = check(cells, move(points), weld=False)
    assert (len(data.points), notes) == (64, "")


def test_faces_that_share_no_vertices_are_welded():
    cells, points = voronoi()
    numbers = iter(range(10**6))
    apart = [[[next(numbers) for _ in face] for face in cell] for cell in cells]
    data, _ = check(apart, points[[v for cell in cells for face in cell for v in face]])
    assert len(data.points) == len(points)
    assert volume_and_surface(data) == pytest.approx((1, 6))


@pytest.mark.parametrize(("weld", "surface"), [(None, 12), (False, 12), (True, 10)])
def test_a_crack_follows_weld(weld, surface):
    cells, points = boxes(grid(2, 1, 1))
    cells[1] = [[len(points) if v == 4 else v for v in face] for face in cells[1]]
    data, notes = check(cells, [*points, points[4]], weld)
    assert volume_and_surface(data) == pytest.approx((2, surface))
    assert ("kept as a crack" in notes) == (weld is None)


@pytest.mark.parametrize(("weld", "surface"), [(None, 36), (False, 36), (True, 34)])
def test_a_narrow_gap_follows_weld(weld, surface):
    data, notes = check(*boxes([((0, 0, 0), (3, 3, 1)), ((1, 1, 1.002), (2, 2, 2))]), weld)
    assert volume_and_surface(data)[1] == pytest.approx(surface, rel=1e-3)
    assert ("narrow gap" in notes) == (weld is None)


@pytest.mark.parametrize(
    ("move", "weld"), [("plain", None), ("tiny", True), ("utm", None), ("plain", False)]
)
@pytest.mark.parametrize("node", [(1, 0.5, 0.5), (1, 0.5, 0)], ids=["inside", "at the boundary"])
@pytest.mark.parametrize("shift", [0.01, 0.1])
def test_a_void_at_a_hanging_node_gets_a_warning(move, weld, node, shift):
    cells, points = boxes(OCTREE)
    points[(points == node).all(axis=1), 0] -= shift
    assert ("counts as boundary" in check(cells, MOVES[move](points), weld)[1]) == (
        weld is not False
    )


def test_a_sharp_notch_is_no_void():
    points = [
        (x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0.02), (0, 1), (1, -0.02), (0, -1)]
    ]
    assert check([prism([0, 1, 2], 5), prism([0, 4, 3], 5)], points)[1] == ""


def test_a_thin_cell_between_two_others_is_not_skipped():
    layers = [((0, 0, 0), (2, 1, 1)), ((0, 0, 1.0001), (2, 1, 2))]
    layers += [((x, 0, 1), (x + 1, 1, 1.0001)) for x in (0, 1)]
    assert volume_and_surface(check(*boxes(layers))[0]) == pytest.approx((4, 16))


def test_closing_unused_and_nearly_equal_vertices_are_removed():
    points = [*product((0, 1), repeat=3), (9, 9, 9), (1, 1, 1 - 1e-12)]
    cell = [[*face, face[0]] for face in CUBE]
    cell[1], cell[3] = [4, 6, 9, 7, 5], [2, 3, 7, 9, 6]
    data, notes = check([cell], points)
    assert sorted(faces_of(data)) == sorted(CUBE)
    assert all(word in notes for word in ("4 closing", "collapsed 1 edge", "1 unused"))


def test_a_hexahedron_with_repeated_vertices_is_a_prism():
    cell = np.array([0, 1, 2, 3, 4, 5, 4, 5])[CUBE].tolist()
    data, _ = check([cell], list(product((0, 1), repeat=3))[:6])
    assert sorted(data.sides.sizes) == [3, 3, 4, 4, 4]
    assert volume_and_surface(data)[0] == pytest.approx(0.5)


@pytest.mark.parametrize("thickness", [1.0, 1e-4])
def test_warped_layers_keep_their_volume_and_tags(thickness):
    cells, points = boxes(grid(3, 3, 2))
    points[:, 2] = thickness * points[:, 2] + 0.2 * np.sin(2 * points[:, 0] * points[:, 1] + 1)
    data, notes = from_faces(cells, points), []
    data.sides.cell_tags = np.tile(np.arange(6), 18)
    data = checked(data, notes)
    assert "split 27 faces" in notes[0]
    assert np.bincount(data.sides.cell_tags).tolist() == [18] * 4 + [72] * 2
    assert volume_and_surface(data)[0] == pytest.approx(18 * thickness)


def test_a_thin_warped_layer_over_a_u_keeps_its_volume():
    ring = np.array([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)])
    points = [(x, y, z + 0.05 * x * y) for z in (0, 1e-4) for x, y in ring]
    data, notes = check([prism(range(8), 8)], points)
    assert "split 2 faces" in notes
    assert volume_and_surface(data)[0] == pytest.approx(7e-4)


def test_a_face_that_is_planar_to_nine_digits_stays_whole():
    cells, points = boxes(grid(2, 2, 2))
    assert check(cells, points + 5e-10 * np.random.default_rng(0).normal(size=(27, 3)))[1] == ""


@moves
def test_a_ring_with_a_cell_in_its_hole_is_valid(move):
    cells, points = boxes(grid(3, 3, 1))
    assert check([cells.pop(4), union(cells)], move(points))[1] == ""


def faults():
    cells, points = boxes(grid(2, 1, 1))
    cube = np.array(list(product((0.0, 1.0), repeat=3)))
    yield "Cell 1, at .* is open", [cells[0], cells[1][1:]], points
    yield "Cell 1, at .* is open", [cells[0], cells[1] + cells[1][:1]], points
    yield "Cell 2 is repeated", [*cells, cells[1]], points
    yield "Cell 1 is repeated", *boxes(grid(1, 1, 1) * 2, soup=True)
    yield "Cell 0, at .* is flat", [[[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]], cube[:4]
    yield "Cell 0 has 3 faces", [CUBE[:3]], cube
    yield "Cell 0 has a face with 2 vertices", [[*CUBE, [0, 1]]], cube
    yield "Cell 0 has the vertex index 8.*1-based", [np.add(CUBE, 1).tolist()], cube
    yield "Cell 0 has a face .* self-intersecting", [[[0, 1, 2, 3], *CUBE[1:]]], cube
    sliver = [[0, 8, 1, 3, 2], [0, 1, 8], *CUBE[1:]]
    yield "Cell 0 has a face .* zero area", [sliver], np.vstack([cube, (0, 0, 0.5)])
    yield "Cell 0, at .* single surface", [cells[0] + cells[1]], points
    yield "inverted", cells, np.where(points == 2, 0.5, points)
    dent = [*CUBE[:5], [1, 5, 8], [5, 7, 8], [7, 3, 8], [3, 1, 8]]
    yield "Cell 0 is self-intersecting", [dent], np.vstack([cube, (0.5, 0.5, -0.5)])
    for other in [(0.5, 0.5, 0.5), (0.9, 0, 0), (0.9, 0.9, 0), (0.95, 0.95, 0.95)]:
        yield "Cells 0 and 1 overlap", *boxes(cubes([(0, 0, 0), other]))
    yield "Cells 13 and 27 overlap", *boxes(grid(3, 3, 3) + cubes([(1.2, 1.2, 1.2)], 0.5))
    yield "Cells 0 and 1 overlap", *boxes([((0, 4, 1), (20, 5, 2)), ((1, 0, 0), (2, 20, 3))])


@moves
def test_faults_are_refused_with_their_cell(move):
    for message, cells, points in faults():
        with pytest.raises(vemx.MeshError, match=message):
            check(cells, move(points))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(sorted(MOVES)))
def test_convex_cells_are_refused_just_if_they_share_a_ball(seed, name):
    rng = np.random.default_rng(seed)
    points = np.vstack([rng.normal(size=(6, 3)), rng.normal(size=(6, 3)) * rng.random() + 0.5])
    hulls = ConvexHull(points[:6]), ConvexHull(points[6:])
    cells = [hulls[0].simplices.tolist(), (hulls[1].simplices + 6).tolist()]
    planes = np.vstack([hull.equations for hull in hulls])
    rows = np.insert(planes[:, :3], 3, 1.0, axis=1)
    radius = -linprog([0, 0, 0, -1], rows, -planes[:, 3], bounds=(None, None)).fun
    if radius > 0.02:
        with pytest.raises(vemx.MeshError, match="Cells 0 and 1 overlap"):
            check(cells, MOVES[name](points))
    elif radius < -0.02:
        assert check(cells, MOVES[name](points), weld=False)[0].num_cells == 2


@pytest.mark.parametrize(
    ("cell", "limit"),
    [(CUBE * 400, 2000), (prism(range(1001), 1001), 1000), ([list(range(900))] * 12, 10000)],
)
def test_cells_above_a_limit_are_refused(cell, limit):
    with pytest.raises(vemx.MeshError, match=f"Cell 0 has .* limit of {limit}"):
        check([cell], np.zeros((2002, 3)))


@pytest.mark.parallel
def test_repairs_and_errors_reach_all_ranks():
    cells, points = boxes(OCTREE)
    with pytest.warns(vemx.VemxWarning):
        mesh = vemx.create_mesh(MPI.COMM_WORLD, cells, points)
    assert (mesh.num_cells, mesh.num_facets) == (15, 36 - 6 + 36)
    assert mesh.volume == pytest.approx(8)
    with pytest.raises(vemx.MeshError, match="Cell 15 is repeated"):
        vemx.create_mesh(MPI.COMM_WORLD, [*cells, cells[0]], points)
