import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from mesh.validity import assert_same, assert_tiles, cell_polygons, tagged_lengths, whole_cell_tags
from mpi4py import MPI

import vemx

TARGET = shapely.Point(0.43126, 0.438584)


def start(comm, kind):
    if kind == "voronoi":
        return vemx.create_voronoi(comm, 12, lloyd=5)
    if kind == "agglomerated":
        return vemx.agglomerate(vemx.create_voronoi(comm, 60, lloyd=1), 4)
    return vemx.create_unit_square(comm, 3, 3, kind)


def vertex_counts(mesh):
    return np.diff(mesh.arrays()[2]).tolist()


@pytest.mark.parallel
@pytest.mark.parametrize(
    "cells", [[4], np.arange(9) == 4, lambda x: np.hypot(*(x[:2] - 0.5)) < 0.1]
)
def test_a_chosen_square_gives_four_and_its_neighbours_a_hanging_node(comm, cells):
    mesh = vemx.refine(vemx.create_unit_square(comm, 3, 3), cells)
    assert mesh.parent_cells.tolist() == [0, 1, 2, 3, 4, 4, 4, 4, 5, 6, 7, 8]
    assert vertex_counts(mesh) == [4, 5, 4, 5, 4, 4, 4, 4, 5, 4, 5, 4]
    assert mesh.num_vertices == 16 + 5


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["triangle", "hexagon", "nonconvex", "agglomerated"])
def test_children_tile_their_parents_and_keep_tags_on_any_rank_count(comm, kind):
    def refined(comm):
        coarse = vemx.refine(start(comm, kind), [0, 3])
        coarse.cell_tags = vemx.mark_cells(coarse, {7: lambda x: x[0] < 0.4})
        return coarse, vemx.refine(coarse)

    coarse, fine = refined(comm)
    assert_tiles(fine, 1, 4)
    parents, children = cell_polygons(coarse), cell_polygons(fine)
    assert shapely.contains(shapely.buffer(parents, 1e-12)[fine.parent_cells], children).all()
    assert np.array_equal(whole_cell_tags(fine), whole_cell_tags(coarse)[fine.parent_cells])
    assert tagged_lengths(fine) == pytest.approx({1: 1, 2: 1, 3: 1, 4: 1})
    assert fine.physical_groups == coarse.physical_groups
    assert_same(fine, refined(MPI.COMM_SELF)[1])


@pytest.mark.parallel
def test_a_single_cell_and_an_empty_choice(comm):
    mesh = vemx.create_unit_square(comm, 1, 1)
    assert vemx.refine(mesh, lambda x: x[0] > 0).parent_cells.tolist() == [0] * 4
    same = vemx.refine(mesh, [])
    assert same.parent_cells.tolist() == [0]
    assert_same(same, mesh)


def test_interior_edge_tags_follow_their_edges(comm):
    mesh = vemx.create_unit_square(comm, 2, 2)
    mesh.facet_tags = vemx.mark_facets(mesh, {5: lambda x: x[0] == 0.5})
    assert tagged_lengths(vemx.refine(vemx.refine(mesh, [0]))) == pytest.approx({5: 1})


@pytest.mark.parametrize("kind", ["quadrilateral", "triangle"])
def test_refining_cells_in_any_order_ends_in_the_uniform_mesh(comm, kind):
    mesh, uniform = start(comm, kind), vemx.create_unit_square(comm, 24, 24, kind)
    rng = np.random.default_rng(0)
    while (large := shapely.area(cell_polygons(mesh)) > 1.5 / uniform.num_cells).any():
        mesh = vemx.refine(mesh, large & (rng.random(len(large)) < 0.6))
    assert (mesh.num_cells, mesh.num_vertices) == (uniform.num_cells, 25**2)
    assert mesh.hmax == pytest.approx(np.sqrt(2) / 24)


def test_midpoints_are_joined_to_the_area_centroid(comm):
    points = [(0, 0), (4, 0), (4, 1), (0, 3)]
    mesh = vemx.refine(vemx.create_mesh(comm, [[0, 1, 2, 3]], points))
    expected = [*points, (2, 0), (4, 0.5), (2, 2), (0, 1.5), (5 / 3, 13 / 12)]
    assert vertex_counts(mesh) == [4] * 4
    assert np.allclose(sorted(mesh.arrays()[1].tolist()), sorted(expected))


def test_triangles_can_be_split_through_the_centre(comm):
    mesh = vemx.refine(vemx.create_unit_square(comm, 1, 1, "triangle"), triangles="centre")
    assert vertex_counts(mesh) == [4] * 6
    assert np.allclose(shapely.area(cell_polygons(mesh)), 1 / 6)


@pytest.mark.parametrize("triangles", ["red", "centre"])
def test_a_cell_that_is_not_star_shaped_is_split(comm, triangles):
    points = [(0, 0), (1, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
    mesh = vemx.refine(vemx.create_mesh(comm, [range(9)], points), triangles=triangles)
    assert_tiles(mesh, 7, 16)
    assert mesh.polygons.shapes.convex.all()


@pytest.mark.parametrize("width", [2.0001, 2.1, 2.6])
def test_midpoints_that_nearly_meet_leave_no_tiny_edge(comm, width):
    points = [(0, 0), (2, 0), (2, 1), (0, 1), (width, 1), (width, 2), (0, 2)]
    mesh = vemx.refine(vemx.create_mesh(comm, [[0, 1, 2, 3], [3, 2, 4, 5, 6]], points))
    assert mesh.num_cells == 8
    assert_tiles(mesh, 2 + width, 4 + 2 * width)
    start, end = mesh.polygons.points[mesh.polygons.edge_vertices].transpose(1, 0, 2)
    new = np.maximum(start[:, 0], end[:, 0]) <= 2
    assert np.hypot(*(end - start)[new].T).min() > 0.2


@pytest.mark.parametrize("kind", ["quadrilateral", "triangle", "nonconvex", "voronoi"])
def test_quality_is_kept_over_25_levels(comm, kind):
    mesh = start(comm, kind)
    rho = vemx.mesh_quality(mesh).rho
    for _ in range(25):
        mesh = vemx.refine(mesh, shapely.intersects(cell_polygons(mesh), TARGET), balance=True)
    quality = vemx.mesh_quality(mesh)
    assert quality.hmin < 2.0**-25
    assert quality.rho > rho / 5
    assert_tiles(mesh, 1, 4)


def test_balance_allows_one_hanging_node_per_side(comm):
    free = balanced = vemx.create_unit_square(comm, 2, 1)
    near = shapely.Point(0.499, 0.001)
    for _ in range(5):
        free = vemx.refine(free, shapely.intersects(cell_polygons(free), near))
        chosen = shapely.intersects(cell_polygons(balanced), near)
        balanced = vemx.refine(balanced, chosen, balance=True)
    assert free.num_cells == 2 + 3 * 5
    assert vertex_counts(free)[-1] == 4 + 5
    # The shortest edge is half a short side, in rectangles of sides 1 and 2.
    assert vemx.mesh_quality(balanced).rho_edge == pytest.approx(0.5 / np.sqrt(5))


@given(st.sampled_from(["hexagon", "nonconvex", "voronoi", "agglomerated"]), st.integers(0, 999))
def test_random_choices_split_exactly_the_chosen_cells(kind, seed):
    mesh, rng = start(MPI.COMM_SELF, kind), np.random.default_rng(seed)
    for _ in range(3):
        chosen = rng.random(mesh.num_cells) < 0.4
        mesh = vemx.refine(mesh, chosen, triangles=rng.choice(["red", "centre"]))
        assert np.array_equal(np.bincount(mesh.parent_cells) > 1, chosen)
    assert_tiles(mesh, 1, 4)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": [4]}, "no cell 4"),
        ({"cells": [-1]}, "no cell -1"),
        ({"cells": [0.5]}, "cell numbers"),
        ({"cells": [True, False]}, r"shape \(4,\)"),
        ({"cells": lambda x: x}, "one boolean per point"),
        ({"triangles": "green"}, "'red' or 'centre'"),
    ],
)
def test_bad_arguments_are_refused_everywhere(comm, arguments, message):
    with pytest.raises(ValueError, match=message):
        vemx.refine(vemx.create_unit_square(comm, 2, 2), **arguments)


def test_refinement_stops_before_rounding_takes_over(comm):
    mesh = vemx.create_rectangle(comm, [(1e12, 0), (1e12 + 1, 1)], (2, 2))
    with pytest.raises(ValueError, match="too small"):
        vemx.refine(vemx.refine(vemx.refine(mesh)))
