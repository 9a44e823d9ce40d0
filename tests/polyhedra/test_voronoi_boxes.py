"""Voronoi cells in a box."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from solids import linear_patch_error, measure_of

import vemx
from vemx.mesh.polyhedra.data import as_faces, number_faces
from vemx.mesh.polyhedra.shapes import measure
from vemx.mesh.polyhedra.voronoi import voronoi_in_box

CUBE = [(0, 0, 0), (1, 1, 1)]


@pytest.mark.parallel
@pytest.mark.distribution
@pytest.mark.parametrize("count", [1, 2, 60])
def test_a_box_has_named_sides_and_passes_the_patch_test(count):
    mesh = vemx.create_voronoi(MPI.COMM_WORLD, count, [(3, 0, 4), (1, 3, 0)])
    areas = {"left": 12, "right": 12, "front": 8, "back": 8, "bottom": 6, "top": 6}
    assert (mesh.num_cells, mesh.volume) == (count, pytest.approx(24, rel=1e-13))
    assert {name: measure_of(mesh, "ds", name) for name in areas} == pytest.approx(areas)
    assert linear_patch_error(mesh) < 1e-12


@settings(max_examples=25)
@given(
    st.integers(1, 150),
    st.tuples(*[st.sampled_from([1e-3, 0.3, 1.0, 40.0])] * 3),
    st.integers(0, 1000),
    st.sampled_from([0, 1, 10]),
)
def test_cells_are_convex_and_conform(count, sides, seed, lloyd):
    data = voronoi_in_box(count, [(0, 0, 0), sides], np.random.default_rng(seed), lloyd)
    shapes, faces = measure(data), number_faces(as_faces(data.sides)[0])[0]
    assert shapes.convex.all()
    assert shapes.volume.sum() == pytest.approx(np.prod(sides), rel=1e-11)
    assert (np.bincount(faces)[faces] == np.where(data.sides.cell_tags > 0, 1, 2)).all()


@pytest.mark.parametrize(("count", "lloyd"), [(8, 300), (500, 20)])
def test_cells_are_even_and_have_no_tiny_edges(count, lloyd):
    shapes = measure(voronoi_in_box(count, CUBE, np.random.default_rng(0), lloyd))
    assert (count * shapes.volume).std() < 0.15  # It is 0.42 for random seeds.
    assert shapes.shortest.min() > 0.01 * count ** (-1 / 3)


def test_a_box_without_thickness_is_refused():
    with pytest.raises(ValueError, match="different in each of x, y and z"):
        vemx.create_voronoi(MPI.COMM_WORLD, 5, [(0, 0, 1), (1, 1, 1)])
