import numpy as np
import pytest

import vemx

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("n", [1, 4])
def test_squares(comm, n):
    quality = vemx.mesh_quality(vemx.create_unit_square(comm, n, n))
    counts = (quality.num_cells, quality.num_vertices, quality.num_edges)
    assert counts == (n**2, (n + 1) ** 2, 2 * n * (n + 1))
    assert (quality.hmin, quality.hmax) == pytest.approx((np.sqrt(2) / n,) * 2)
    assert quality.shortest_edge == pytest.approx(1 / n)
    assert quality.rho_edge == pytest.approx(1 / np.sqrt(2))
    assert quality.rho == quality.rho_ball == pytest.approx(0.5 / np.sqrt(2))
    assert (quality.num_nonconvex, quality.num_not_star_shaped, quality.worst_cell) == (0, 0, 0)
    assert "0.354 in cell 0" in str(quality)


def test_the_ball_of_an_l_shape_lies_in_its_kernel(comm):
    points = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (2, 2)]
    quality = vemx.mesh_quality(vemx.create_mesh(comm, [[2, 6, 4, 3], range(6)], points))
    assert quality.rho == pytest.approx(0.5 / np.sqrt(8))
    assert (quality.num_nonconvex, quality.num_not_star_shaped, quality.worst_cell) == (1, 0, 1)
    assert (quality.min_vertices, quality.max_vertices) == (4, 6)


def test_a_u_shape_is_not_star_shaped(comm):
    points = [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)]
    quality = vemx.mesh_quality(vemx.create_mesh(comm, [[3, 6, 5, 4], range(8)], points))
    assert (quality.rho, quality.num_nonconvex, quality.num_not_star_shaped) == (0, 1, 1)


def test_hanging_nodes_shorten_edges_but_leave_cells_convex(comm):
    mesh = vemx.create_unit_square(comm, 2, 2)
    for _ in range(3):
        mesh = vemx.refine(mesh, lambda x: x[0] < 0.5)
    quality = vemx.mesh_quality(mesh)
    assert quality.rho == quality.rho_edge == pytest.approx(1 / 8 / np.sqrt(2))
    assert quality.num_nonconvex == 0
