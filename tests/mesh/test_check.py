"""Repairs give the clean mesh's solution, and what has no meaning is refused on all ranks."""

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import vemx
from vemx.mesh.check import checked, reversed_cells
from vemx.mesh.data import MeshError, from_arrays

from support import poisson_values

# 6---7---8
# |   |   |    Vertex 4 hangs on the right side of the tall cell.
# |   4---5
# |   |   |
# 0---1---2    Vertex 3 is halfway up the left side.
POINTS = [(x / 2, y / 2) for y in range(3) for x in range(3)]
CELLS = [[0, 1, 4, 7, 6, 3], [1, 2, 5, 4], [4, 5, 8, 7]]
PROBES = [(0.3, 0.4), (0.5, 0.5), (0.8, 0.7)]
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CUT = [CELLS[0], [1, 2, 9, 4], CELLS[2]], [*POINTS, POINTS[5]]
seeds = st.integers(0, 2**32 - 1)


def soup(polygons):
    ends = np.cumsum([len(p) for p in polygons])
    cells = [range(end - len(p), end) for p, end in zip(polygons, ends, strict=True)]
    return cells, np.concatenate(polygons)


def boundary_length(data):
    edges = set(zip(data.corners.tolist(), data.ends.tolist(), strict=True))
    return sum(
        np.hypot(*(data.points[a] - data.points[b])) for a, b in edges if (b, a) not in edges
    )


REPAIRS = {
    "reversed 1 clockwise cell": ([CELLS[0], CELLS[1][::-1], CELLS[2]], POINTS),
    "dropped 1 unused vertex": (CELLS, [*POINTS, (7, 7)]),
    "removed 3 closing": ([[*cell, cell[0]] for cell in CELLS], POINTS),
    "collapsed 1 edge": ([CELLS[0], [1, 2, 5, 4], [4, 5, 9, 8, 7]], [*POINTS, (1, 0.5 + 1e-12)]),
    "T-junctions by listing 1 hanging node": ([[0, 1, 7, 6, 3], *CELLS[1:]], POINTS),
    "welded 5 repeated vertices": soup([np.take(POINTS, cell, axis=0) for cell in CELLS]),
    "reversed 3.*welded 4.*1 hanging": soup(
        [np.take(POINTS, cell[::-1], axis=0) for cell in [[0, 1, 7, 6, 3], *CELLS[1:]]]
    ),
}


# Repairs are made on rank 0, so the last, which needs most of them, stands for all in parallel.
@pytest.mark.parametrize(
    "message", [*list(REPAIRS)[:-1], pytest.param(list(REPAIRS)[-1], marks=pytest.mark.parallel)]
)
def test_a_repair_is_told_once_and_gives_the_solution_of_the_clean_mesh(comm, message):
    with pytest.warns(vemx.VemxWarning, match=message) as told:
        mesh = vemx.create_mesh(comm, *REPAIRS[message])
    assert len(told) == 1
    assert (mesh.num_cells, mesh.num_vertices, mesh.num_edges) == (3, 9, 11)
    clean = poisson_values(vemx.create_mesh(comm, CELLS, POINTS), PROBES)
    np.testing.assert_allclose(poisson_values(mesh, PROBES), clean, rtol=1e-9)


def test_a_cut_is_kept_with_a_warning_until_the_user_decides(comm):
    with pytest.warns(vemx.VemxWarning, match="crack.*weld=True"):
        assert vemx.create_mesh(comm, *CUT).num_edges == 12
    assert vemx.create_mesh(comm, *CUT, weld=False).num_edges == 12
    with pytest.warns(vemx.VemxWarning, match="welded 1 repeated vertex"):
        assert vemx.create_mesh(comm, *CUT, weld=True).num_edges == 11


def test_a_soup_stays_apart_on_request():
    data = from_arrays(*REPAIRS["welded 5 repeated vertices"])
    assert boundary_length(checked(data, [], weld=False)) == pytest.approx(3 + 2 + 2)


def test_a_hanging_node_on_a_crack_does_not_close_it():
    cells, points = [[0, 9, 7, 6, 3], *CELLS[1:]], [*POINTS, POINTS[1]]
    notes = []
    assert boundary_length(checked(from_arrays(cells, points), notes)) == pytest.approx(6)
    assert "crack" in notes[0]
    assert boundary_length(checked(from_arrays(cells, points), [], weld=True)) == pytest.approx(4)


@pytest.mark.parametrize(
    ("miss", "message"),
    [(1e-6, "T-junction"), (5e-4, "narrow gap"), *((-m, "T-junction") for m in (1e-6, 8e-5, 5e-4))],
)
def test_a_hanging_node_that_misses_its_edge_is_not_passed_over(miss, message):
    points, notes = np.array(POINTS), []
    points[4, 0] += miss
    data = from_arrays([[0, 1, 7, 6, 3], *CELLS[1:]], points)
    checked(data, notes)
    assert message in notes[0]
    assert boundary_length(checked(data, [], weld=True)) == pytest.approx(4)


@given(seeds, st.sampled_from([1e-3, 1e-6]))
def test_a_thin_cell_is_not_taken_for_a_gap(seed, height):
    cells, points = soup(random_rectangles(np.random.default_rng(seed), 200))
    notes = []
    data = checked(from_arrays(cells, points * (1, height)), notes)
    assert boundary_length(data) == pytest.approx(2 + 2 * height, rel=1e-12)
    assert len(notes) == 1


def test_edge_tags_stay_on_their_edges_through_all_repairs():
    cells = [[3, 6, 7, 1, 0, 3], [1, 2, 5, 4], [7, 8, 5, 4]]
    data = from_arrays(cells, POINTS).with_tagged_edges([(0, 1), (1, 7), (8, 5)], [1, 2, 3])
    data = checked(data, [])
    edges = zip(data.corners, data.ends, data.edge_tags, strict=True)
    assert {(a, b): t for a, b, t in edges if t > 0} == {(0, 1): 1, (1, 4): 2, (4, 7): 2, (5, 8): 3}


def test_a_reversed_cell_keeps_its_first_vertex():
    data = reversed_cells(from_arrays(CELLS, POINTS), np.array([False, True, False]))
    assert data.corners.tolist() == [*CELLS[0], 1, 4, 5, 2, *CELLS[2]]


def shifted(polygon, dx, dy, scale=1.0):
    return scale * np.array(polygon) + (dx, dy)


def star(count, step=1):
    angles = 2 * np.pi * step * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


REFUSALS = [
    ("Cell 0.*self-intersecting", [[0, 2, 1, 3]], SQUARE),
    ("Cell 0.*self-intersecting", [range(5)], star(5, 2)),
    ("Cell 0.*self-intersecting", [[0, 1, 4, 5, 8, 7, 4, 3]], POINTS),
    ("Cell 0.*self-intersecting", [[0, 2, 1, 4, 3]], POINTS),
    ("Cell 1.*zero area", [[0, 1, 4], [6, 7, 8]], POINTS),
    ("Cell 0.*zero area", [[0, 0, 1]], POINTS),
    ("Cell 3 is repeated", [*CELLS, CELLS[1]], POINTS),
    ("Cell 3 is repeated", [*CELLS, CELLS[1][::-1]], POINTS),
    ("Cell 1 is repeated", *soup([SQUARE, SQUARE])),
    ("Cells 0 and 1 overlap", *soup([SQUARE, shifted(SQUARE, 0.5, 0.5)])),
    ("Cells 0 and 1 overlap", *soup([SQUARE, shifted(SQUARE, 0.9, 0)])),
    ("Cells 0 and 1 overlap", *soup([SQUARE, shifted(SQUARE, 0.4, 0.4, 0.01)])),
    ("overlap", [[5, i, (i + 1) % 5] for i in range(5)], [*star(5, 2), (0, 0)]),
    ("look 1-based", [[v + 1 for v in cell] for cell in CELLS], POINTS),
    ("Cell 1 has the vertex index 99", [[0, 1, 4], [1, 2, 99]], POINTS),
    ("-1 pads", np.array([[0, 1, 4, 3], [1, 2, 5, -1]]), POINTS),
    ("Cell 0 has 2 vertices", [[0, 1]], POINTS),
    ("above the limit of 1000", [range(1001)], star(1001)),
    ("no cells", [], POINTS),
    ("Vertex 2.*NaN", [[0, 1, 2]], [(0, 0), (1, 0), (np.nan, 1)]),
    ("not planar", [[0, 1, 2]], np.eye(3)),
]


@pytest.mark.parallel
@pytest.mark.parametrize(("message", "cells", "points"), REFUSALS, ids=[r[0] for r in REFUSALS])
def test_a_refusal_reaches_all_ranks(comm, message, cells, points):
    with pytest.raises(ValueError, match=message):
        vemx.create_mesh(comm, cells, points)


def random_rectangles(rng, count):
    """A tiling of the unit square in which no cell lists the nodes that hang on it."""
    boxes = [np.array([[0.0, 0.0], [1.0, 1.0]])]
    for _ in range(count):
        low = boxes.pop(rng.integers(len(boxes)))
        high, axis = low.copy(), np.argmax((low[1] - low[0]) * rng.uniform(0.1, 1, 2))
        low[1, axis] = high[0, axis] = low[:, axis] @ rng.choice([[0.5, 0.5], [0.25, 0.75]])
        boxes += [low, high]
    return [box[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]] for box in boxes]


@settings(max_examples=100)
@given(seeds, st.booleans(), st.sampled_from([1e-9, 1, 1e6]), st.sampled_from([0, 1e5]))
def test_any_tiling_is_sewn_up_in_any_place_and_unit(seed, as_soup, scale, distance):
    rng = np.random.default_rng(seed)
    cells, points = soup([p[:: rng.choice([1, -1])] for p in random_rectangles(rng, 30)])
    if not as_soup:
        points, cells = np.unique(points, axis=0, return_inverse=True)
        cells = cells.reshape(-1, 4)
    turned = (points @ (1, 1j) * np.exp(1j * rng.uniform(0, 7)) + distance) * scale
    notes = []
    data = checked(from_arrays(cells, np.column_stack([turned.real, turned.imag])), notes)
    assert boundary_length(data) == pytest.approx(4 * scale, rel=1e-8)
    assert len(notes) == 1
    again = []
    assert checked(data, again).corners.tolist() == data.corners.tolist()
    assert again == []


def accepted(cells, points):
    try:
        checked(from_arrays(cells, points), [])
    except MeshError:
        return False
    return True


@settings(max_examples=200)
@given(seeds, st.integers(3, 7))
def test_a_polygon_is_accepted_exactly_if_it_is_simple(seed, count):
    grid = np.indices((4, 4)).reshape(2, -1).T
    points = np.random.default_rng(seed).choice(grid, count, replace=False)
    assert accepted([range(count)], points) == shapely.Polygon(points).is_valid


@settings(max_examples=300)
@given(seeds, st.booleans())
def test_two_polygons_are_accepted_exactly_if_they_do_not_overlap(seed, shared):
    """On a coarse lattice, edges often run through vertices and along each other."""
    rng, polygons = np.random.default_rng(seed), []
    while len(polygons) < 2:
        polygon = rng.integers(0, 5, (rng.integers(3, 6), 2)) + rng.integers(0, 3, 2)
        if len(np.unique(polygon, axis=0)) == len(polygon) and shapely.Polygon(polygon).is_valid:
            polygons.append(polygon)
    cells, points = soup(polygons)
    if shared:
        points, numbers = np.unique(points, axis=0, return_inverse=True)
        cells = [numbers[cell] for cell in cells]
    overlap = shapely.intersection(*map(shapely.Polygon, polygons)).area > 1e-9
    assert accepted(cells, points) != overlap
