import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from mesh.validity import assert_same, assert_tiles, cell_polygons, tagged_lengths, whole_cell_tags
from mpi4py import MPI

import vemx


def with_inclusion(comm, n=16):
    mesh = vemx.create_unit_square(comm, n, n, "triangle")
    inside = {1: lambda x: True, 2: lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.25}
    mesh.cell_tags = vemx.mark_cells(mesh, inside)
    return mesh


@pytest.mark.parallel
@pytest.mark.parametrize("count", [3, 20])
def test_tags_keep_their_regions_on_any_rank_count(comm, count):
    fine = with_inclusion(comm)
    mesh = vemx.agglomerate(fine, count)
    assert mesh.num_cells == count
    assert_tiles(mesh, 1, 4)
    inclusion = shapely.union_all(cell_polygons(mesh)[whole_cell_tags(mesh) == 2])
    assert inclusion.equals(shapely.box(0.25, 0.25, 0.75, 0.75))
    assert tagged_lengths(mesh) == pytest.approx({1: 1, 2: 1, 3: 1, 4: 1})
    assert mesh.physical_groups == fine.physical_groups
    assert_same(mesh, vemx.agglomerate(with_inclusion(MPI.COMM_SELF), count))


@pytest.mark.parallel
def test_a_ring_takes_two_cells_and_says_so(comm):
    with pytest.warns(vemx.VemxWarning, match="stopped at 3 cells, not 2"):
        mesh = vemx.agglomerate(with_inclusion(comm, 4), 2)
    assert_tiles(mesh, 1, 4)


@pytest.mark.parallel
def test_one_cell_is_the_domain(comm):
    mesh = vemx.agglomerate(vemx.create_unit_square(comm, 4, 4), 1)
    assert (mesh.num_cells, mesh.num_vertices) == (1, 16)


def test_cells_are_compact_and_even(comm):
    mesh = vemx.agglomerate(vemx.create_unit_square(comm, 40, 40, "triangle"), 37)
    areas = shapely.area(cell_polygons(mesh))
    assert areas.max() < 2.5 * areas.min()
    # A square has the diameter sqrt(2 area).
    assert mesh.hmax < 1.5 * np.sqrt(2 / 37)


def test_a_tagged_interior_edge_stays(comm):
    fine = vemx.create_unit_square(comm, 8, 8)
    fine.facet_tags = vemx.mark_facets(fine, {9: lambda x: (x[0] == 0.375) & (x[1] <= 0.75)})
    mesh = vemx.agglomerate(fine, 3)
    assert_tiles(mesh, 1, 4)
    assert tagged_lengths(mesh) == pytest.approx({9: 0.75})


def test_no_cell_wraps_around_a_crack(comm):
    points = [(0, 0), (2, 0), (2, 1), (1, 1), (0, 1), (0, 1), (2, 2), (0, 2)]
    fine = vemx.create_mesh(comm, [[0, 1, 2, 3, 4], [5, 3, 2, 6, 7]], points, weld=False)
    with pytest.warns(vemx.VemxWarning, match="stopped at 2"):
        vemx.agglomerate(fine, 1)


def test_the_vertex_limit_holds(comm):
    with pytest.warns(vemx.VemxWarning, match="1000 vertices"):
        mesh = vemx.agglomerate(vemx.create_unit_square(comm, 600, 1), 1)
    assert_tiles(mesh, 1, 4)


@given(st.integers(0, 999), st.integers(2, 80))
def test_random_meshes_around_a_hole_give_exactly_the_cells_asked_for(seed, count):
    ring = shapely.box(0, 0, 3, 3) - shapely.box(1, 1, 2, 2)
    mesh = vemx.agglomerate(vemx.create_voronoi(MPI.COMM_SELF, 80, ring, seed=seed, lloyd=0), count)
    assert mesh.num_cells == count
    assert_tiles(mesh, 8, 16)


@pytest.mark.parallel
@pytest.mark.parametrize(("count", "message"), [(0, "at least 1"), (1.5, "integer"), (5, "only 4")])
def test_bad_counts_are_refused_everywhere(comm, count, message):
    with pytest.raises(ValueError, match=message):
        vemx.agglomerate(vemx.create_unit_square(comm, 2, 2), count)
