"""Meshes from arrays: distribution, the triangulation, tags and data per cell."""

import dolfinx
import numpy as np
import pytest
import ufl

import vemx

from support import U_SHAPE, u_mesh

pytestmark = [pytest.mark.parallel, pytest.mark.distribution]


def native(form, mesh):
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


POINTS, CELLS = [(0, 0), (1, 0), (1, 1), (0, 1)], [[0, 1, 2], [0, 2, 3]]
LAYOUTS = {
    "lists": lambda comm: vemx.create_mesh(comm, CELLS, POINTS),
    "narrow arrays": lambda comm: vemx.create_mesh(
        comm, np.array(CELLS, dtype=np.uint8), np.array(POINTS, dtype=np.float32)
    ),
    "offsets": lambda comm: vemx.create_mesh(comm, np.ravel(CELLS), POINTS, offsets=[0, 3, 6]),
    "on rank 0 only": lambda comm: vemx.create_mesh(
        comm, *((CELLS, POINTS) if comm.rank == 0 else (None, None))
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_of_cells_gives_the_same_mesh(comm, layout):
    mesh = LAYOUTS[layout](comm)
    assert (mesh.num_cells, mesh.num_vertices, mesh.num_edges) == (2, 4, 5)
    assert (mesh.area, mesh.hmax) == pytest.approx((1, np.sqrt(2)))
    cells, points, offsets = mesh.arrays()
    assert np.array_equal(cells, np.ravel(CELLS))
    assert np.array_equal(points, POINTS)
    assert np.array_equal(offsets, [0, 3, 6])


def test_no_rank_holds_the_whole_mesh(comm):
    cells, points, offsets = vemx.create_unit_square(comm, 30, 30).arrays()
    polygons = vemx.create_mesh(comm, cells, points, offsets=offsets).polygons
    assert polygons.cells.num_owned == 900 // comm.size
    assert polygons.cells.size <= 900 / comm.size + 120


@pytest.mark.parametrize("make", [u_mesh, lambda comm: vemx.create_voronoi(comm, 30)])
def test_dolfinx_integrates_over_the_triangulation(comm, make):
    mesh = make(comm)
    x = ufl.SpatialCoordinate(mesh)
    assert isinstance(mesh.triangulation, dolfinx.mesh.Mesh)
    assert native(x[0] * x[1] * ufl.dx, mesh) == pytest.approx(1 / 4)
    assert native(x[0] * x[1] * ufl.ds, mesh) == pytest.approx(1)


def markers(mesh):
    cells = vemx.mark_cells(mesh, {0: lambda x: x[0] > -1, 7: lambda x: x[0] < 0.25})
    facets = vemx.mark_facets(mesh, {5: lambda x: np.isclose(x[1], 1), 6: lambda x: x[0] == 0.5})
    return cells, facets


@pytest.mark.parametrize(
    ("kind", "tag", "expected"),
    [("dx", 7, 1 / 32), ("dx", 0, 15 / 32), ("ds", 5, 1 / 2), ("dS", 6, 1 / 2)],
)
def test_markers_give_meshtags_for_both_libraries(comm, kind, tag, expected):
    mesh = vemx.create_unit_square(comm, 4, 4)
    (cells, facets), x = markers(mesh), ufl.SpatialCoordinate(mesh)
    measure = getattr(ufl, kind)(tag, subdomain_data=cells if kind == "dx" else facets)
    assert vemx.assemble(x[0] * measure) == pytest.approx(expected)
    assert native(x[0] * measure, mesh) == pytest.approx(expected)


def test_markers_can_become_the_meshs_own_tags(comm):
    mesh = vemx.create_unit_square(comm, 4, 4)
    (cells, facets), x = markers(mesh), ufl.SpatialCoordinate(mesh)
    mesh.cell_tags, mesh.facet_tags = cells, facets
    assert vemx.assemble(x[0] * ufl.dx(7) + x[0] * ufl.dS(6)) == pytest.approx(17 / 32)


def test_tags_of_another_mesh_are_refused(comm):
    mesh, other = (vemx.create_unit_square(comm, 2, 2) for _ in range(2))
    with pytest.raises(ValueError, match="another mesh"):
        mesh.facet_tags = other.facet_tags
    with pytest.raises(ValueError, match="one boolean per point"):
        vemx.mark_cells(mesh, {1: lambda x: x[0] + 2})


def test_cell_data_goes_in_and_out_in_input_order(comm):
    cells, points, _ = vemx.create_unit_square(comm, 5, 4).arrays()
    order = np.random.default_rng(0).permutation(20)
    mesh = vemx.create_mesh(comm, cells.reshape(20, 4)[order], points, cell_tags=order)
    centres = np.column_stack([(order % 5 + 0.5) / 5, (order // 5 + 0.5) / 4])
    assert vemx.cell_values(ufl.SpatialCoordinate(mesh), mesh) == pytest.approx(centres)
    assert mesh.centroids() == pytest.approx(centres)
    tensors = np.arange(80.0).reshape(20, 2, 2)
    kappa = vemx.cell_function(mesh, tensors if comm.rank == 0 else None)
    assert vemx.cell_values(kappa, mesh) == pytest.approx(tensors)
    assert vemx.assemble(kappa[0, 1] * ufl.dx(int(order[3]))) == pytest.approx(13 / 20)
    with pytest.raises(ValueError, match="each of the 20 cells"):
        vemx.cell_function(mesh, [1, 2])
    with pytest.raises(ValueError, match="cell 4 is not finite"):
        vemx.cell_function(mesh, np.where(np.arange(20) == 4, np.nan, 1))


def test_diameter_and_volume_are_the_polygons(comm):
    mesh = u_mesh(comm)
    assert vemx.cell_values(ufl.CellVolume(mesh), mesh) == pytest.approx([0.52, 0.48])
    assert vemx.cell_values(ufl.CellDiameter(mesh), mesh) == pytest.approx([np.sqrt(2), 1])
    assert np.array_equal(vemx.functionspace(mesh, ("VEM", 1)).local(0).vertices, U_SHAPE)
