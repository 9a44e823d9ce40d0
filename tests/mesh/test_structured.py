import dolfinx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh.validity import assert_same, assert_tiles, tagged_lengths
from mpi4py import MPI

import vemx

TYPES = ["quadrilateral", "triangle", "hexagon", "nonconvex", "distorted"]


@pytest.mark.parallel
@pytest.mark.parametrize("n", [(1, 1), (5, 4)])
@pytest.mark.parametrize("cell_type", TYPES)
def test_rectangle_is_tiled_and_tagged_alike_on_any_rank_count(comm, cell_type, n):
    box = [(0.1, -0.7), (2.3, 0.3)]
    mesh = vemx.create_rectangle(comm, box, n, cell_type)
    assert mesh.num_cells == n[0] * n[1] * (2 if cell_type == "triangle" else 1)
    assert_tiles(mesh, 2.2, 6.4)
    assert tagged_lengths(mesh) == pytest.approx({1: 1, 2: 1, 3: 2.2, 4: 2.2})
    assert_same(mesh, vemx.create_rectangle(MPI.COMM_SELF, box, n, cell_type))


@pytest.fixture(scope="module", params=TYPES)
def rectangle(request):
    return vemx.create_rectangle(MPI.COMM_WORLD, [(2.3, -0.7), (0.1, 0.3)], (3, 7), request.param)


@pytest.mark.parametrize(
    ("name", "tag", "axis", "value"),
    [("left", 1, 0, 0.1), ("right", 2, 0, 2.3), ("bottom", 3, 1, -0.7), ("top", 4, 1, 0.3)],
    ids=["left", "right", "bottom", "top"],
)
def test_named_sides_have_exact_coordinates(rectangle, name, tag, axis, value):
    polygons = rectangle.polygons
    assert rectangle.physical_groups[name] == (1, tag)
    ends = polygons.points[polygons.edge_vertices[polygons.edge_tags == tag]]
    assert set(ends[..., axis].ravel()) == {value}


@given(st.sampled_from(TYPES), st.integers(1, 12), st.integers(1, 40))
def test_any_numbers_of_cells_give_a_valid_mesh(cell_type, nx, ny):
    mesh = vemx.create_unit_square(MPI.COMM_SELF, nx, ny, cell_type)
    assert_tiles(mesh, 1, 4)
    assert cell_type == "nonconvex" or mesh.polygons.shapes.convex.all()


@pytest.mark.parallel
def test_cells_are_numbered_row_by_row(comm):
    mesh = vemx.create_unit_square(comm, 3, 2, dolfinx.mesh.CellType.quadrilateral)
    expected = [((i + 0.5) / 3, (j + 0.5) / 2) for j in range(2) for i in range(3)]
    assert np.allclose(mesh.centroids(), expected)


def test_nonconvex_cells_move_their_interior_midpoints(comm):
    cells, points, offsets = vemx.create_rectangle(
        comm, [(0, 0), (8, 16)], (2, 2), "nonconvex"
    ).arrays()
    assert (np.diff(offsets) == 8).all()
    expected = [(0, 0), (2, 0), (4, 0), (5, 6), (4, 8), (3, 10), (0, 8), (0, 4)]
    assert np.allclose(points[cells[:8]], expected)


def test_interior_cells_of_the_honeycomb_are_hexagons(comm):
    offsets = vemx.create_unit_square(comm, 5, 4, "hexagon").arrays()[2]
    assert (np.diff(offsets).reshape(4, 5)[1:-1, 1:-1] == 6).all()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("points", "n", "cell_type", "message"),
    [
        ([(0, 0), (1, 1)], (0, 2), "triangle", "nx must be an integer"),
        ([(0, 0), (1, 1)], (2, 2.5), "triangle", "ny must be an integer"),
        ([(0, 0), (1, 1)], 2, "triangle", "two numbers"),
        ([(0, 0), (1, 1)], (10**6, 10**6), "triangle", "limit"),
        ([(0, 0), (1, 1)], (2, 2), dolfinx.mesh.CellType.hexahedron, "cell_type"),
        ([(0, 0), (1, 0)], (2, 2), "triangle", "opposite corners"),
        ([(0, 0), (1, np.nan)], (2, 2), "triangle", "opposite corners"),
        ([(1e15, 0), (1e15 + 1, 1)], (2, 2), "triangle", "rounding"),
    ],
)
def test_bad_arguments_of_rank_0_are_refused_everywhere(comm, points, n, cell_type, message):
    arguments = (points, n, cell_type) if comm.rank == 0 else (None, None, None)
    with pytest.raises(ValueError, match=message):
        vemx.create_rectangle(comm, *arguments)
