"""Refinement and agglomeration of polyhedra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from solids import linear_patch_error, measure_of, prisms

import vemx
from vemx.element.flat import unlike_prisms
from vemx.mesh.check import checked
from vemx.mesh.polyhedra.merging import side_vectors, twins
from vemx.mesh.polyhedra.shapes import measure

comm, alone = MPI.COMM_WORLD, MPI.COMM_SELF
KINDS = ["hexahedron", "tetrahedron", "prism", "nonconvex", "voronoi"]


def cube(kind, n=2, comm=comm, seed=0):
    if kind == "voronoi":
        return vemx.create_voronoi(comm, n**3, [(0, 0, 0), (1, 1, 1)], seed=seed)
    return vemx.create_unit_cube(comm, n, n, n, kind)


def assert_conforms(mesh):
    """The checks find nothing to mend, and only the tagged faces lack a second cell."""
    data, notes = mesh.topology.gathered(), []
    checked(data, notes)
    assert notes == []
    assert ((twins(data) < 0) == (data.sides.cell_tags > 0)).all()
    return data


def whole(mesh):
    return np.concatenate([np.ravel(array) for array in mesh.arrays()])


@pytest.mark.parallel
@pytest.mark.distribution
@pytest.mark.parametrize("kind", ["nonconvex", "voronoi"])
def test_refinement_keeps_tags_and_is_the_same_on_any_ranks(kind):
    coarse = cube(kind)
    coarse.cell_tags = vemx.mark_cells(coarse, {4: lambda x: x[0] < 0.5})
    coarse.physical_groups["sand"] = (3, 4)
    fine = vemx.refine(coarse, [0, 5])
    assert np.bincount(fine.parent_cells).tolist() == [8, 1, 1, 1, 1, 8, 1, 1]
    assert measure_of(fine, "dx", "sand") == pytest.approx(measure_of(coarse, "dx", "sand"))
    assert measure_of(fine, "ds", "left") == pytest.approx(1)
    assert linear_patch_error(fine) < 1e-12
    assert whole(fine) == pytest.approx(whole(vemx.refine(cube(kind, comm=alone), [0, 5])))


@pytest.mark.parametrize("kind", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize("size", [(1, 1, 1), (1000, 700, 1)])
def test_structured_cells_are_halved_evenly(kind, size):
    low = np.array([5e5, 6e6, 100.1])
    mesh = vemx.create_box(alone, [low, low + size], (1, 1, 1), kind)
    fine = vemx.refine(vemx.refine(vemx.refine(mesh, [0]), lambda x: x[0] > 0), [])
    volumes = fine.topology.shapes.volume * 64 * mesh.num_cells / np.prod(size)
    assert np.isin(volumes.round(5), (1, 8)).all()
    if kind == "hexahedron":
        assert (fine.num_vertices, fine.hmax) == (125, pytest.approx(mesh.hmax / 4))
    elif size[0] == 1:
        assert vemx.refine(mesh).num_vertices == 27


@pytest.mark.parametrize(
    "kind",
    [kind if kind == "voronoi" else pytest.param(kind, marks=pytest.mark.long) for kind in KINDS],
)
def test_cells_keep_their_shape_towards_a_point(kind):
    mesh = cube(kind, comm=alone)
    for _ in range(15):
        nearest = np.argsort(np.linalg.norm(mesh.centroids() - (0.31, 0.47, 0.59), axis=1))[:3]
        mesh = vemx.refine(mesh, nearest, balance=True)
    shapes = measure(assert_conforms(mesh))
    assert shapes.diameter.min() < 2.0**-13
    assert (shapes.shortest > 3e-3 * shapes.diameter).all()
    assert (shapes.volume > 3e-3 * shapes.diameter**3).all()
    assert shapes.convex.all() or kind == "nonconvex"
    assert linear_patch_error(mesh) < 1e-11


@settings(max_examples=8)
@given(st.sampled_from(KINDS), st.integers(0, 1000))
def test_children_tile_their_parents(kind, seed):
    mesh, rng = cube(kind, comm=alone, seed=seed), np.random.default_rng(seed)
    for _ in range(2):
        volumes = measure(mesh.topology.gathered()).volume
        mesh = vemx.refine(mesh, rng.random(mesh.num_cells) < 0.3)
        children = measure(assert_conforms(mesh)).volume
        assert children.min() > 0
        assert np.bincount(mesh.parent_cells, children) == pytest.approx(volumes, rel=1e-11)


def test_balance_spreads_to_cells_twice_as_large():
    mesh = vemx.refine(cube("hexahedron", comm=alone), [0])
    inner = np.flatnonzero(np.isclose(mesh.centroids(), 3 / 8).all(axis=1))
    assert vemx.refine(mesh, inner).num_cells == 22
    assert vemx.refine(mesh, inner, balance=True).num_cells == 71


def test_an_l_shaped_cell_is_split():
    points = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]
    fine = vemx.refine(prisms([range(6)], points, alone))
    assert (fine.num_cells, fine.volume) == (8, pytest.approx(3))
    assert linear_patch_error(fine) < 1e-12


@pytest.mark.filterwarnings("ignore:Split the faces")
@pytest.mark.parametrize("warp", [0, 0.3])
def test_thin_layers_stay_prisms_whose_floor_and_ceiling_are_alike(warp):
    low = np.array([5e5, 6e6])
    plane = vemx.create_rectangle(alone, [low, low + 3000], (3, 3), "hexagon")
    levels = [lambda x, z=z: z + warp * np.sin(x[0] / 900) * np.cos(x[1] / 700) for z in range(3)]
    coarse = vemx.extrude(plane, levels)
    uniform, local = vemx.refine(coarse), vemx.refine(coarse, [4], balance=True)
    if warp == 0:
        assert uniform.num_cells == 144
        assert np.bincount(local.parent_cells)[[4, 13]].tolist() == [8, 4]
    for fine in (uniform, vemx.refine(local, [5], balance=True)):
        assert fine.volume == pytest.approx(2 * 3000**2, rel=1e-10)
        assert len(unlike_prisms(fine.topology)[0]) == 0
        assert_conforms(fine)
        assert linear_patch_error(fine) < 1e-8


@pytest.mark.parallel
@pytest.mark.distribution
def test_agglomerates_keep_tags_and_are_the_same_on_any_ranks():
    def merged(comm):
        fine = cube("tetrahedron", 4, comm)
        fine.cell_tags = vemx.mark_cells(fine, {4: lambda x: x[0] < 0.25})
        fine.physical_groups["sand"] = (3, 4)
        return vemx.agglomerate(fine, 12)

    mesh = merged(comm)
    assert (mesh.num_cells, mesh.volume) == (12, pytest.approx(1))
    assert mesh.topology.star_shaped.all()
    assert measure_of(mesh, "dx", "sand") == pytest.approx(0.25)
    assert measure_of(mesh, "ds", "top") == pytest.approx(1)
    assert linear_patch_error(mesh) < 1e-12
    assert whole(mesh) == pytest.approx(whole(merged(alone)))


@settings(max_examples=8)
@given(st.sampled_from(KINDS), st.integers(1, 20))
def test_agglomerates_are_closed_surfaces_without_handles(kind, count):
    mesh = vemx.agglomerate(cube(kind, 3, alone), count)
    data, (vertices, edges, faces) = assert_conforms(mesh), map(mesh.topology.incidence, range(3))
    assert (mesh.num_cells, mesh.volume) == (count, pytest.approx(1))
    assert (np.diff(vertices.offsets - edges.offsets + faces.offsets) == 2).all()
    assert np.abs(np.add.reduceat(side_vectors(data), data.side_offsets[:-1])).max() < 1e-13


def test_an_agglomerate_does_not_enclose_another():
    fine = cube("hexahedron", 3, alone)
    fine.cell_tags = vemx.mark_cells(fine, {1: lambda x: np.isclose(x, 0.5).all(axis=0)})
    with pytest.warns(vemx.VemxWarning, match="stopped at 3 cells"):
        vemx.agglomerate(fine, 2)
