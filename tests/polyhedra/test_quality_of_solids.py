"""`mesh_quality` and ``vemx mesh info`` on polyhedra."""

import json

import numpy as np
import pytest
from mpi4py import MPI
from polyhedra.blocks import boxes, turned
from solids import prisms

import vemx
from vemx.cli import main

from support import U_SHAPE


@pytest.mark.parallel
@pytest.mark.distribution
@pytest.mark.parametrize(("size", "shift"), [(1e-6, 0.0), (100.0, 5e6)])
def test_boxes_hold_a_ball_as_wide_as_their_least_side(comm, size, shift):
    cells, points = boxes([((0, 0, 0), (3, 4, 12)), ((0, 0, 12), (3, 4, 12.001))])
    quality = vemx.mesh_quality(vemx.create_mesh(comm, cells, turned(size * points, shift)))
    assert (quality.num_vertices, quality.num_edges, quality.num_faces) == (12, 20, 11)
    assert (quality.max_vertices, quality.min_faces, quality.max_faces) == (8, 6, 6)
    assert (quality.volume / size**3, quality.hmax / size) == pytest.approx((144.012, 13))
    assert (quality.rho_ball, quality.rho_edge) == pytest.approx((1e-4, 2e-4))
    assert (quality.worst_cell, quality.num_nonconvex, quality.num_not_star_shaped) == (1, 0, 0)


def test_a_tetrahedron_holds_its_inscribed_ball():
    cell, points = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]], [(0, 0, 0), *np.eye(3)]
    quality = vemx.mesh_quality(vemx.create_mesh(MPI.COMM_SELF, [cell], points))
    assert quality.rho == pytest.approx(1 / (3 + np.sqrt(3)) / np.sqrt(2))


def test_the_ball_of_an_l_lies_in_its_corner():
    points = [(0, 0), (1, 0), (1, 0.2), (0.2, 0.2), (0.2, 1), (0, 1)]
    quality = vemx.mesh_quality(prisms([range(6)], points, MPI.COMM_SELF))
    assert quality.rho_ball == pytest.approx(0.1 / np.sqrt(3))
    assert (quality.num_nonconvex, quality.num_not_star_shaped) == (1, 0)


@pytest.mark.parallel
def test_a_u_is_not_star_shaped(comm):
    quality = vemx.mesh_quality(prisms([[6, 5, 4, 3], range(8)], U_SHAPE, comm))
    assert (quality.rho, quality.worst_cell, quality.num_not_star_shaped) == (0, 1, 1)


@pytest.mark.parallel
def test_of_equal_cells_the_first_is_the_worst(comm):
    quality = vemx.mesh_quality(vemx.create_unit_cube(comm, 6, 6, 6))
    assert (quality.rho, quality.worst_cell) == (pytest.approx(0.5 / np.sqrt(3)), 0)


def test_mesh_info(tmp_path, capsys):
    path = tmp_path / "box.vtu"
    vemx.write(path, vemx.create_box(MPI.COMM_SELF, [(0, 0, 0), (2, 3, 4)], (2, 1, 2)))
    assert main(["mesh", "info", str(path), "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["cells"], report["faces"], report["volume"]) == (4, 20, pytest.approx(24))
    assert report["bounds"] == [0, 0, 0, 2, 3, 4]
    assert sorted(tag["count"] for tag in report["facet_tags"]) == [2, 2, 2, 2, 4, 4]
    assert main(["mesh", "info", str(path)]) == 0
    assert "[0, 2] x [0, 3] x [0, 4]" in capsys.readouterr().out
