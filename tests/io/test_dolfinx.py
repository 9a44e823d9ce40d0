"""Meshes from DOLFINx keep their cells, order and tags on any number of ranks."""

import basix.ufl
import dolfinx.mesh as dm
import numpy as np
import pytest
import ufl
from dolfinx.graph import adjacencylist
from mpi4py import MPI

import vemx
from vemx.mesh.shapes import measure

from support import patch_error

pytestmark = pytest.mark.parallel


def tags(mesh, dim, marker, value):
    entities = dm.locate_entities(mesh, dim, marker)
    return dm.meshtags(mesh, dim, entities, np.full(len(entities), value, dtype=np.int32))


def from_rows(comm, cell_type, degree, cells, points):
    domain = ufl.Mesh(basix.ufl.element("P", cell_type, degree, shape=(2,)))
    rows = None if comm.rank == 0 else 0
    cells, points = np.array(cells)[:rows], np.array(points, float)[:rows]
    # ParMETIS refuses fewer cells than ranks. Here rank 0 is the last to get one.
    ranks = (-1 - np.arange(len(cells), dtype=np.int32)[:, None]) % comm.size
    return dm.create_mesh(comm, cells, domain, points, lambda *_: adjacencylist(ranks)._cpp_object)


@pytest.mark.parametrize("cell_type", [dm.CellType.triangle, dm.CellType.quadrilateral])
@pytest.mark.parametrize("ghosts", [dm.GhostMode.none, dm.GhostMode.shared_facet])
def test_area_and_tags_are_kept(comm, cell_type, ghosts):
    native = dm.create_unit_square(comm, 4, 3, cell_type, ghost_mode=ghosts)
    mesh = vemx.from_dolfinx(
        native,
        tags(native, 2, lambda x: x[0] < 0.51, 7),
        tags(native, 1, lambda x: np.isclose(x[0], 0.75), 0),
        physical_groups={"left": (2, 7)},
    )
    assert (mesh.area, mesh.num_vertices) == (pytest.approx(1), 20)
    assert mesh.physical_groups == {"left": (2, 7)}
    assert patch_error(mesh, 2) < 1e-10
    data = mesh.polygons.gathered()
    if comm.rank == 0:
        assert ((data.cell_tags == 7) == (measure(data).centroid[:, 0] < 0.5)).all()
        on_line = np.isclose(data.points[[data.corners, data.ends], 0], 0.75).all(axis=0)
        assert ((data.edge_tags == 0) == on_line).all()


@pytest.mark.parametrize("count", [1, 9])
def test_cells_and_vertices_keep_their_input_numbers(comm, count):
    points = [[x, y] for x in range(count + 1) for y in (0, 1)]
    starts = 2 * np.random.default_rng(0).permutation(count)[:, None]
    native = from_rows(comm, "quadrilateral", 1, starts + np.array([0, 2, 1, 3]), points)
    mesh = vemx.from_dolfinx(native, None, tags(native, 1, lambda x: x[0] < 0.1, 1))
    cells, found, _ = mesh.arrays()
    assert cells.tolist() == (starts + np.array([0, 2, 3, 1])).ravel().tolist()
    assert found.tolist() == points
    assert mesh.cell_tags is None


def test_submeshes_and_refined_meshes_are_taken(comm):
    native = dm.create_unit_square(comm, 4, 4)
    half = dm.create_submesh(native, 2, dm.locate_entities(native, 2, lambda x: x[0] < 0.51))[0]
    mesh = vemx.from_dolfinx(half, tags(half, 2, lambda x: x[1] < 0.26, 3))
    assert (mesh.area, mesh.num_vertices) == (pytest.approx(0.5), 15)
    data = mesh.polygons.gathered()
    assert ((data.cell_tags == 3) == (measure(data).centroid[:, 1] < 0.25)).all()
    native.topology.create_entities(1)
    mesh = vemx.from_dolfinx(dm.refine(native)[0])
    assert (mesh.num_cells, mesh.num_vertices) == (128, 81)


def test_curved_cells_are_straightened_with_a_warning(comm):
    points = [(0, 0), (1, 0), (0, 1), (0.7, 0.7), (0, 0.5), (0.5, 0)]
    with pytest.warns(vemx.VemxWarning, match="Straightened 1 "):
        mesh = vemx.from_dolfinx(from_rows(comm, "triangle", 2, [range(6)], points))
    assert mesh.area == pytest.approx(0.5)


def test_the_result_of_dolfinxs_gmsh_reader_brings_its_tags_and_names(comm):
    gmsh = pytest.importorskip("gmsh")
    from dolfinx.io.gmsh import model_to_mesh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addRectangle(0, 0, 0, 2, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], 4, "plate")
        gmsh.model.addPhysicalGroup(1, [1], 5, "bottom")
        gmsh.model.mesh.generate(2)
        mesh = vemx.from_dolfinx(model_to_mesh(gmsh.model, comm, 0))
    finally:
        gmsh.finalize()
    assert mesh.physical_groups == {"plate": (2, 4), "bottom": (1, 5)}
    data = mesh.polygons.gathered()
    assert (data.cell_tags == 4).all()
    bottom = (data.points[data.ends] - data.points[data.corners])[data.edge_tags == 5]
    assert comm.allreduce(bottom.sum(), MPI.SUM) == pytest.approx(2)


def test_other_input_is_refused(comm):
    square, other = (dm.create_unit_square(comm, 2, 2) for _ in range(2))
    with pytest.raises(ValueError, match="1D"):
        vemx.from_dolfinx(dm.create_unit_interval(comm, 4))
    with pytest.raises(ValueError, match="another mesh"):
        vemx.from_dolfinx(square, tags(other, 2, lambda x: x[0] < 2, 1))
    with pytest.raises(ValueError, match="cell_tags must be .* dimension 2"):
        vemx.from_dolfinx(square, tags(square, 1, lambda x: x[0] < 2, 1))
    with pytest.raises(ValueError, match="Expected a dolfinx.mesh.Mesh"):
        vemx.from_dolfinx("a.xdmf")
