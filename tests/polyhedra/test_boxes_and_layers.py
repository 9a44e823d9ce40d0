"""Structured boxes, and layers of prisms."""

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from solids import linear_patch_error, measure_of

import vemx

pytestmark = [pytest.mark.parallel, pytest.mark.distribution]
comm = MPI.COMM_WORLD
AREAS = {"left": 12, "right": 12, "front": 8, "back": 8, "bottom": 6, "top": 6}


@pytest.mark.parametrize(
    ("cell_type", "share"),
    [("hexahedron", 1), (dolfinx.mesh.CellType.tetrahedron, 6), ("prism", 2), ("nonconvex", 1)],
)
def test_a_box_is_tiled_and_its_sides_are_named(cell_type, share):
    mesh = vemx.create_box(comm, [(3, 0, 4), (1, 3, 0)], (2, 3, 2), cell_type)
    assert (mesh.num_cells, mesh.volume) == (12 * share, pytest.approx(24))
    assert mesh.num_vertices - mesh.num_edges + mesh.num_facets - mesh.num_cells == 1
    assert {name: measure_of(mesh, "ds", name) for name in AREAS} == pytest.approx(AREAS)
    assert measure_of(mesh, "ds") == pytest.approx(52)
    bricks = ((mesh.centroids() - (1, 0, 0)) // (1, 1, 2)) @ (1, 2, 6)
    assert (bricks == np.arange(12).repeat(share)).all()
    assert linear_patch_error(mesh) < 1e-12


def test_one_cube_leaves_ranks_empty():
    assert vemx.create_unit_cube(comm, 1, 1, 1, "nonconvex").num_facets == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0, 0), (1, 1)], (1, 1, 1)), "corners of a box"),
        (([(0, 0, 0), (1, 1, 1)], (1, 1)), "three numbers"),
        (([(0, 0, 0), (1, 1, 1)], (1, 1, 0)), "nz must be"),
        (([(0, 0, 0), (1, 1, 1)], (2**22,) * 3), "above the limit"),
        (([(0, 0, 0), (1, 1, 1)], (1, 1, 1), "triangle"), "hexahedron"),
    ],
)
def test_bad_boxes_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        vemx.create_box(comm, *arguments)


@pytest.mark.parametrize("levels", [[0, 1, 4], [4, 3, 0]])
def test_an_extruded_rectangle_is_named_like_a_box(levels):
    mesh = vemx.extrude(vemx.create_rectangle(comm, [(0, 0), (2, 3)], (3, 3), "hexagon"), levels)
    box = vemx.create_unit_cube(comm, 1, 1, 1).physical_groups
    assert mesh.physical_groups == box | {"layer1": (3, 1), "layer2": (3, 2)}
    assert {name: measure_of(mesh, "ds", name) for name in AREAS} == pytest.approx(AREAS)
    assert measure_of(mesh, "dx", "layer1") == pytest.approx(6)
    assert mesh.centroids()[:9, 2] == pytest.approx(np.mean(levels[:2]))
    assert linear_patch_error(mesh) < 1e-12


def test_extrusion_keeps_cell_tags_and_planar_slopes_whole():
    plane = vemx.create_unit_square(comm, 2, 2)
    plane.cell_tags = vemx.mark_cells(plane, {7: lambda x: x[0] < 0.5})
    plane.physical_groups["clay"] = (2, 7)
    mesh = vemx.extrude(plane, [lambda x: 1 + x[0], 0.5, 0])
    assert mesh.num_facets == 36
    assert measure_of(mesh, "dx", "clay") == pytest.approx(0.625)
    assert measure_of(mesh, "ds", "top") == pytest.approx(np.sqrt(2))


def test_thin_warped_layers_in_map_coordinates():
    low = np.array([5e5, 6e6])
    plane = vemx.create_rectangle(comm, [low, low + 3000], (3, 3), "hexagon")

    def level(depth):
        return lambda x: 0.01 * x[0] + 0.3 * np.sin(x[0] / 900) * np.cos(x[1] / 700) - depth

    with pytest.warns(vemx.VemxWarning, match="into triangles"):
        mesh = vemx.extrude(plane, [level(0), level(1), level(2)])
    assert mesh.volume == pytest.approx(2 * 3000**2, rel=1e-10)
    assert linear_patch_error(mesh) < 1e-8


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        ([0, 1, lambda x: 3 - 2.5 * x[0] * x[1]], r"levels\[1\] and levels\[2\] cross at \(1, 1\)"),
        ([0, lambda x: x[0] + x[1]], r"touch at \(0, 0\)"),
        (3, "at least two"),
        ([0, "1"], r"levels\[1\] must be a height"),
        ([0, lambda x: x], "one height per point"),
        ([0, lambda x: np.where(x[0] + x[1] == 2, np.nan, 1)], r"nan at \(1, 1\)"),
    ],
)
def test_bad_levels_are_refused(levels, message):
    with pytest.raises(ValueError, match=message):
        vemx.extrude(vemx.create_unit_square(comm, 2, 2), levels)


def test_a_flat_floor_is_split_like_its_warped_ceiling():
    with pytest.warns(vemx.VemxWarning, match="over 1 polygon"):
        mesh = vemx.extrude(vemx.create_unit_square(comm, 1, 1), [0, lambda x: 1 + x[0] * x[1]])
    assert mesh.num_facets == 8
