"""Written polyhedra, as VTK and vemx read them back."""

import subprocess
import sys

import numpy as np
import pytest
import solids
import ufl
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkThreshold
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

import vemx
from vemx.parallel import on_root
from vemx.space.output import lattice


def through(algorithm, grid):
    algorithm.SetInputData(grid)
    algorithm.Update()
    return algorithm.GetOutputDataObject(0) if algorithm.GetNumberOfOutputPorts() else None


def opened(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = through(vtkCellSizeFilter(), reader.GetOutput())
    arrays = {"points": vtk_to_numpy(grid.GetPoints().GetData())}
    for data in (grid.GetPointData(), grid.GetCellData()):
        found = map(data.GetArray, range(data.GetNumberOfArrays()))
        arrays |= {array.GetName(): vtk_to_numpy(array) for array in found}
    return reader.GetOutput(), arrays


def save_zone(source, target, low, high):
    threshold, writer = vtkThreshold(), vtkXMLUnstructuredGridWriter()
    threshold.SetInputArrayToProcess(0, 0, 0, 1, "cell_tags")
    threshold.SetLowerThreshold(low)
    threshold.SetUpperThreshold(high)
    writer.SetFileName(str(target))
    through(writer, through(threshold, opened(source)[0]))


def area_of(mesh, name):
    ds = ufl.Measure("ds", domain=mesh, subdomain_data=mesh.facet_tags)
    return vemx.assemble(1 * ds(mesh.physical_groups[name][1]))


@pytest.fixture
def layered(comm):
    mesh = solids.stored("prisms4", comm)
    mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[2] < 0.5, 2: lambda x: x[2] > 0.5})
    mesh.facet_tags = vemx.mark_facets(mesh, {5: lambda x: x[0] < 1e-9, 6: lambda x: x[2] < 1e-9})
    mesh.physical_groups.update({"west": (2, 5), "base": (2, 6), "soft clay": (3, 2)})
    return mesh


@pytest.mark.parallel
def test_vtk_reads_polyhedra_with_their_volumes_and_fields(comm, folder):
    mesh = solids.stored("voronoi4", comm)
    u = vemx.Function(vemx.functionspace(mesh, ("VEM", 1, (3,))), name="u")
    u.interpolate(lambda x: np.array([x[1], 2 * x[2], 3 * x[0]]))
    tensor = vemx.Function(vemx.functionspace(mesh, ("DG", 0, (3, 3))), name="t")
    tensor.interpolate(ufl.grad(u))
    vemx.write(folder / "a.vtu", u, tensor)
    grid, arrays = opened(folder / "a.vtu")
    assert {grid.GetCellType(i) for i in range(64)} == {42}
    assert [grid.GetCell(i).GetNumberOfFaces() for i in range(64)] == [*np.diff(mesh.arrays()[2])]
    volumes = comm.bcast(mesh.topology.gather_cell_data(mesh.topology.shapes.volume))
    assert np.allclose(arrays["Volume"], volumes, rtol=1e-5)
    assert np.allclose(arrays["u"], arrays["points"][:, [1, 2, 0]] * [1, 2, 3])
    assert np.allclose(arrays["t"], [0, 1, 0, 0, 0, 2, 3, 0, 0])


@pytest.mark.parallel
def test_a_written_mesh_reads_back_whole(comm, folder, layered):
    vemx.write(folder / "a.vtu", layered)
    mesh = vemx.read_mesh(folder / "a.vtu", comm)
    assert all(map(np.array_equal, mesh.arrays(), layered.arrays()))
    assert mesh.physical_groups == layered.physical_groups
    old, new = layered.topology.gathered(), mesh.topology.gathered()
    assert np.array_equal(old.cell_tags, new.cell_tags)
    assert np.array_equal(old.sides.cell_tags, new.sides.cell_tags)


def test_face_tags_survive_a_filter_that_renumbers_the_points(comm, folder, layered):
    vemx.write(folder / "a.vtu", layered)
    save_zone(folder / "a.vtu", folder / "b.vtu", 2, 2)
    mesh = vemx.read_mesh(folder / "b.vtu", comm)
    assert np.allclose([mesh.volume, area_of(mesh, "west")], 0.5)


def test_pieces_of_polyhedra_are_joined(comm, folder, layered):
    vemx.write(folder / "a.vtu", layered)
    for tag in (1, 2):
        save_zone(folder / "a.vtu", folder / f"{tag}.vtu", tag, tag)
    pieces = '<VTKFile><Piece Source="1.vtu"/><Piece Source="2.vtu"/></VTKFile>'
    (folder / "a.pvtu").write_text(pieces)
    mesh = vemx.read_mesh(folder / "a.pvtu", comm)
    assert (mesh.num_vertices, mesh.num_facets) == (layered.num_vertices, layered.num_facets)
    assert np.allclose([mesh.volume, area_of(mesh, "west"), area_of(mesh, "base")], 1)


@pytest.mark.parallel
@pytest.mark.distribution
def test_a_resolved_series_has_tetrahedra_with_exact_polynomials(comm, folder):
    points = [(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (2, 2)]
    mesh = solids.prisms([[0, 1, 2, 3, 4, 5], [3, 2, 6, 4]], points, comm)
    u = vemx.Function(vemx.functionspace(mesh, ("VEM", 2)), name="u")
    u.interpolate(lambda x: x[0] * x[2] + x[1] ** 2)
    vemx.TimeSeries(folder / "a.pvd", resolved=True).write(u, time=0)
    grid, arrays = opened(folder / "a_steps" / "000000.vtu")
    x, y, z = arrays["points"].T
    assert grid.GetCellType(0) == 10
    assert arrays["Volume"].min() > 0
    assert np.allclose(np.bincount(arrays["polyhedron"], arrays["Volume"]), [3, 1])
    assert np.allclose(arrays["u"], x * z + y**2)


@pytest.mark.long
def test_the_command_line_converts_and_draws_polyhedra(comm, folder, layered):
    vemx.write(folder / "a.vtu", layered)
    command = [sys.executable, "-m", "vemx", "mesh", "convert", folder / "a.vtu"]
    subprocess.run([*command, folder / "b.vtu", "--plot", folder / "b.png"], check=True)
    assert (folder / "b.vtu").read_bytes() == (folder / "a.vtu").read_bytes()
    assert (folder / "b.png").read_bytes().startswith(b"\x89PNG")
    refused = subprocess.run([*command, folder / "b.off"], capture_output=True, text=True)
    assert refused.returncode and "OFF holds no polyhedra" in refused.stderr


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("divisions", [1, 2, 5])
def test_a_lattice_cuts_a_simplex_into_equal_parts(dim, divisions):
    points, simplices = lattice(divisions, dim)
    assert len(np.unique(np.sort(simplices), axis=0)) == divisions**dim
    assert np.allclose(np.linalg.det(points[simplices]), divisions**-dim)


@pytest.mark.parallel
def test_off_is_refused_and_an_old_file_stays(comm, folder, layered):
    on_root(comm, lambda: (folder / "a.off").write_text("old"))
    with pytest.raises(ValueError, match="OFF holds no polyhedra"):
        vemx.write(folder / "a.off", layered)
    assert (folder / "a.off").read_text() == "old"
