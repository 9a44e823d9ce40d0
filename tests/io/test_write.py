"""Files that VTK's own reader opens, and pictures."""

import dolfinx
import numpy as np
import pytest
import ufl
from matplotlib import pyplot
from mpi4py import MPI
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkThreshold
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

import vemx
from vemx.parallel import on_root

from support import U_SHAPE, arguments, interpolated, one_cell, randomised, u_mesh

pytestmark = pytest.mark.parallel


def opened(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def array(data, name):
    return vtk_to_numpy(data.GetArray(name))


def tagged_mesh(comm):
    mesh = vemx.create_voronoi(comm, 11)
    mesh.cell_tags = vemx.mark_cells(mesh, {0: lambda x: x[0] < 0.4, -5: lambda x: x[0] > 0.7})
    mesh.physical_groups['é <&> "x"'] = (2, -5)
    return mesh


@pytest.fixture
def mesh(comm):
    return tagged_mesh(comm)


@pytest.fixture(scope="module")
def written_and_read(tmp_path_factory):
    comm = MPI.COMM_WORLD
    mesh, path = tagged_mesh(comm), comm.bcast(tmp_path_factory.mktemp("mesh") / "m.vtu")
    vemx.write(path, mesh)
    return mesh, vemx.read_mesh(path, comm)


def test_vtk_reads_polygons_and_named_fields(mesh, folder):
    x = ufl.SpatialCoordinate(mesh)
    uh, vector = (
        interpolated(arguments(mesh, 2)[0], x[0] * x[1]),
        interpolated(arguments(mesh, 1, shape=[(2,)])[0], x),
    )
    uh.name = 'a<b & "c"'
    numbers = vemx.cell_function(mesh, np.arange(11.0))
    native = dolfinx.fem.Function(
        dolfinx.fem.functionspace(mesh.triangulation, ("Lagrange", 1)), name="p"
    )
    native.interpolate(lambda x: x[1])
    vemx.write(folder / "new" / "u.vtu", uh, vector, numbers, native, vector.gradient())

    grid, (cells, points, offsets) = opened(folder / "new" / "u.vtu"), mesh.arrays()
    assert {grid.GetCellType(i) for i in range(11)} == {7}
    assert np.array_equal(vtk_to_numpy(grid.GetCells().GetConnectivityArray()), cells)
    assert np.array_equal(vtk_to_numpy(grid.GetCells().GetOffsetsArray()), offsets)
    assert array(grid.GetPointData(), 'a<b & "c"') == pytest.approx(points.prod(axis=1))
    assert array(grid.GetPointData(), "f") == pytest.approx(np.pad(points, ((0, 0), (0, 1))))
    assert array(grid.GetPointData(), "p") == pytest.approx(points[:, 1])
    assert array(grid.GetCellData(), "f_2") == pytest.approx(np.arange(11))
    assert array(grid.GetCellData(), "grad_f")[5] == pytest.approx([1, 0, 0, 0, 1, 0, 0, 0, 0])


@pytest.mark.parametrize("suffix", [".vtu", ".OFF"])
def test_a_written_mesh_reads_back_unchanged(mesh, folder, suffix):
    if suffix == ".OFF":
        mesh.cell_tags = None
    vemx.write(folder / f"m{suffix}", mesh)
    again = vemx.read_mesh(folder / f"m{suffix}", mesh.comm)
    assert all(map(np.array_equal, again.arrays(), mesh.arrays()))
    if suffix == ".vtu":
        assert again.physical_groups == mesh.physical_groups


@pytest.mark.parametrize(
    "measure",
    [ufl.dx(0), ufl.dx(-5), ufl.ds(2), ufl.ds(3)],
    ids=["dx(0)", "dx(-5)", "ds(2)", "ds(3)"],
)
def test_written_tags_mark_the_same_places(written_and_read, measure):
    before, after = (vemx.assemble(ufl.SpatialCoordinate(m)[0] * measure) for m in written_and_read)
    assert before == pytest.approx(after)


def test_resolved_fields_are_the_companion(comm, folder):
    uh = randomised(arguments(u_mesh(comm), 3)[0])
    vemx.write(folder / "u.vtu", uh, resolved=True)
    grid = opened(folder / "u.vtu")
    points = vtk_to_numpy(grid.GetPoints().GetData())
    assert array(grid.GetPointData(), "f") == pytest.approx(vemx.Points(points)(uh), abs=1e-10)
    assert np.array_equal(array(grid.GetCellData(), "polygon"), np.repeat([0, 1], [6 * 25, 4 * 25]))


def test_a_failed_write_leaves_the_old_file(mesh, folder):
    uh = vemx.Function(arguments(mesh, 1)[0], name="bell\a")
    vemx.write(folder / "u.vtu", mesh)
    before = (folder / "u.vtu").read_bytes()
    with pytest.raises(ValueError, match="control character"):
        vemx.write(folder / "u.vtu", uh)
    with pytest.raises(OSError, match="Cannot write"):
        vemx.write(folder / "u.vtu" / "below.vtu", mesh)
    with pytest.raises(ValueError, match=r"\.vtu or \.off"):
        vemx.write(folder / "u.xdmf", mesh)
    with pytest.raises(ValueError, match="same mesh"):
        vemx.write(folder / "u.vtu", uh, u_mesh(mesh.comm))
    assert [path.read_bytes() for path in folder.iterdir()] == [before]


def colour_at(ax, point):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform(point).astype(int)
    return pixels[-row, column, :3] / 255


def test_a_picture_leaves_a_notch_empty_and_shows_values(comm):
    V, _, _ = arguments(one_cell(U_SHAPE, comm), 2)
    uh = interpolated(V, lambda x: x[0] ** 2)
    uh.name = r"$\broken{$"
    ax = vemx.plot(
        uh, cmap="gray", vmin=0, vmax=2, edges=False, points=[(0.1, 0.1)], regions=U_SHAPE[3:7]
    )
    assert (ax is None) == (comm.rank > 0)
    if ax is not None:
        assert colour_at(ax, (0.5, 0.6)) == pytest.approx([1, 1, 1])
        assert colour_at(ax, (0.9, 0.6)) == pytest.approx([0.405] * 3, abs=0.03)
        pyplot.close(ax.figure)


def test_a_picture_of_a_mesh_names_its_tags(mesh):
    ax = vemx.plot(mesh)
    if ax is not None:
        labels = [text.get_text() for text in ax.get_legend().get_texts()]
        assert labels == ['-5: é <&> "x"', "0: cells", "1: left", "2: right", "3: bottom", "4: top"]
        pyplot.close(ax.figure)


def filtered(comm, folder, change):
    """A 4 x 4 square whose right half has the tag 1, after a change to its file by VTK."""
    mesh = vemx.create_unit_square(comm, 4, 4, "quadrilateral")
    mesh.cell_tags = vemx.mark_cells(mesh, {0: lambda x: x[0] < 0.51, 1: lambda x: x[0] > 0.51})
    vemx.write(folder / "m.vtu", mesh)

    def save():
        writer = vtkXMLUnstructuredGridWriter()
        writer.SetFileName(str(folder / "m.vtu"))
        writer.SetInputData(change(opened(folder / "m.vtu")))
        writer.Write()

    on_root(comm, save)
    return vemx.read_mesh(folder / "m.vtu", comm)


def right_half(grid):
    threshold = vtkThreshold()
    threshold.SetInputData(grid)
    threshold.SetInputArrayToProcess(0, 0, 0, 1, "cell_tags")
    threshold.SetLowerThreshold(0.5)
    threshold.Update()
    return threshold.GetOutput()


def without_labels(grid):
    grid.GetPointData().RemoveArray("vemx:vertex")
    return grid


def with_a_new_corner(grid):
    labels = array(grid.GetPointData(), "vemx:vertex")
    corner = vtk_to_numpy(grid.GetPoints().GetData()).sum(axis=1).argmin()
    labels[corner] = (labels[0] + labels[2]) / 2
    return grid


def edges_of_sides(mesh):
    """How many edges are tagged left, right, bottom and top. Each must lie on its side."""
    data, counts = mesh.comm.bcast(mesh.polygons.gathered()), []
    for tag, (axis, place) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)], 1):
        ends = np.column_stack([data.corners, data.ends])[data.edge_tags == tag]
        assert np.allclose(data.points[ends, axis], place)
        counts.append(len(ends))
    return counts


@pytest.mark.parametrize(
    ("change", "counts"), [(right_half, [0, 4, 2, 2]), (without_labels, [4, 4, 4, 4])]
)
def test_edge_tags_stay_on_their_sides(comm, folder, change, counts):
    assert edges_of_sides(filtered(comm, folder, change)) == counts


def test_edge_tags_that_cannot_be_placed_are_dropped_with_a_warning(comm, folder):
    with pytest.warns(vemx.VemxWarning, match="renumbers the points"):
        assert filtered(comm, folder, lambda g: right_half(without_labels(g))).facet_tags is None
    with pytest.warns(vemx.VemxWarning, match="added points"):
        assert edges_of_sides(filtered(comm, folder, with_a_new_corner)) == [3, 4, 3, 4]


def fan_area(grid):
    points, area = vtk_to_numpy(grid.GetPoints().GetData()), 0
    cells = grid.GetCells()
    starts = vtk_to_numpy(cells.GetOffsetsArray())[1:-1]
    for cell in np.split(vtk_to_numpy(cells.GetConnectivityArray()), starts):
        spokes = points[cell[1:]] - points[cell[0]]
        area += np.abs(np.cross(spokes[:-1], spokes[1:])).sum() / 2
    return area


@pytest.mark.parametrize(
    ("make", "resolved", "area"),
    [
        (lambda comm: vemx.create_unit_square(comm, 4, 4, "nonconvex"), False, 1),
        (lambda comm: one_cell([(2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 0)], comm), False, 3),
        (u_mesh, True, 1),
    ],
    ids=["nonconvex", "L", "U"],
)
def test_the_fans_of_vtk_cover_the_mesh_once(comm, folder, make, resolved, area):
    mesh = make(comm)
    vemx.write(folder / "m.vtu", mesh, resolved=resolved)
    assert fan_area(opened(folder / "m.vtu")) == pytest.approx(area)
    vemx.write(folder / "m.vtu", mesh)
    assert all(map(np.array_equal, vemx.read_mesh(folder / "m.vtu", comm).arrays(), mesh.arrays()))


def write_series(path, mesh, steps):
    series = vemx.TimeSeries(path)
    for time in range(steps):
        series.write(mesh, time=time)


def test_a_shorter_series_leaves_no_older_steps(mesh, folder):
    write_series(folder / "u.pvd", mesh, 4)
    vemx.write(folder / "u_steps" / "mine.vtu", mesh)
    write_series(folder / "u.pvd", mesh, 2)
    assert sorted(p.stem for p in (folder / "u_steps").iterdir()) == ["000000", "000001", "mine"]


@pytest.mark.parametrize("name", ["u.pvd", "u_steps/000001.vtu"])
def test_a_read_only_file_is_not_replaced(comm, mesh, folder, name):
    write_series(folder / "u.pvd", mesh, 2)
    on_root(comm, lambda: (folder / name).chmod(0o444))
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    with pytest.raises(PermissionError, match=f"read-only.*{name}"):
        write_series(folder / "u.pvd", u_mesh(comm), 1)
    if name.endswith(".vtu"):
        with pytest.raises(PermissionError, match=f"read-only.*{name}"):
            vemx.write(folder / name, u_mesh(comm))
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == before
