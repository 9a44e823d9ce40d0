"""Files that VTK's own writers make."""

import re
import subprocess

import numpy as np
import pytest

import vemx
from vemx.io.formats import isolation, vtk_arrays
from vemx.mesh.data import UNTAGGED
from vemx.parallel import from_root

pytest.importorskip("vtkmodules")

POINTS = [(x, y, 2.0) for y in (0, 1.5) for x in range(3)]
CELLS = [(7, [0, 1, 4, 3]), (9, [1, 2, 5, 4])]
LINES = [(3, [1, 0]), (4, [1, 2, 5])]


@pytest.fixture
def quick(monkeypatch):
    """Files that cannot crash VTK are read without the cost of a process."""
    monkeypatch.setattr(isolation, "load_isolated", lambda _, path: vtk_arrays.load(path))


def save(path, cells=CELLS, points=POINTS, arrays=(), fields=(), options=(), poly=False):
    from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
    from vtkmodules.util.numpy_support import numpy_to_vtk

    kind = "PolyData" if poly else "UnstructuredGrid"
    grid, nodes = getattr(vtkCommonDataModel, f"vtk{kind}")(), vtkCommonCore.vtkPoints()
    nodes.SetData(numpy_to_vtk(np.array(points, dtype=getattr(points, "dtype", float)), deep=True))
    grid.SetPoints(nodes)
    grid.Allocate(len(cells))
    for cell_type, vertices in cells:
        grid.InsertNextCell(cell_type, len(vertices), vertices)
    for place, named in ((grid.GetCellData(), arrays), (grid.GetFieldData(), fields)):
        for name, values in dict(named).items():
            array = numpy_to_vtk(np.array(values), deep=True)
            array.SetName(name)
            place.AddArray(array)
    module, prefix = (vtkIOLegacy, "vtk") if path.suffix == ".vtk" else (vtkIOXML, "vtkXML")
    writer = getattr(module, f"{prefix}{kind}Writer")()
    writer.SetFileName(str(path))
    writer.SetInputData(grid)
    for option, *arguments in map(lambda o: (o,) if isinstance(o, str) else o, options):
        getattr(writer, option)(*arguments)
    writer.Write()
    return path


def edge_tags(mesh):
    data = mesh.polygons.gathered()
    edges = zip(data.corners, data.ends, data.edge_tags, strict=True)
    return {(min(a, b), max(a, b)): tag for a, b, tag in edges if tag != UNTAGGED}


ENCODINGS = {
    "text.vtu": ["SetDataModeToAscii"],
    "base64.vtu": ["SetDataModeToBinary"],
    "raw.vtu": ["EncodeAppendedDataOff", "SetCompressorTypeToNone"],
    "zipped.vtp": [],
    "text.vtk": [],
    "old.vtk": [("SetFileVersion", 42)],
    "binary.vtk": ["SetFileTypeToBinary"],
    "poly.vtk": ["SetFileTypeToBinary", ("SetFileVersion", 42)],
}


def tagged(folder, name):
    return save(
        folder / name,
        LINES + CELLS,
        arrays={"MaterialIds": [1, 2, 30, 40]},
        options=ENCODINGS[name],
        poly=name in ("zipped.vtp", "poly.vtk"),
    )


@pytest.mark.parametrize("name", ENCODINGS)
def test_every_encoding_gives_the_cells_and_tags(quick, tmp_path, name):
    mesh = vemx.read_mesh(tagged(tmp_path, name))
    assert mesh.arrays()[0].tolist() == [0, 1, 4, 3, 1, 2, 5, 4]
    assert mesh.area == pytest.approx(3)
    assert mesh.polygons.gathered().cell_tags.tolist() == [30, 40]
    assert edge_tags(mesh) == {(0, 1): 1, (1, 2): 2, (2, 5): 2}


@pytest.mark.parametrize("name", ["text.vtu", "text.vtk"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_way_of_saving_changes_nothing(quick, tmp_path, name, encoding):
    path = tagged(tmp_path, name)
    text = "\n" + path.read_text().replace("1.5", "0.15D+01").replace("\nCELLS", "\n# a\nCELLS")
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert vemx.read_mesh(path).area == pytest.approx(3)


@pytest.mark.parallel
@pytest.mark.parametrize("as_lines", [False, True])
def test_the_tags_and_names_of_vemx_come_back(comm, folder, as_lines):
    fields = {"group:a/b \xe4": [[1, -5]], "group:rock": [[2, 0]]}
    arrays = {"cell_tags": [0, UNTAGGED], "Marker": [8.0, 9.0]}
    if as_lines:
        arrays = {"cell_tags": [0, UNTAGGED, UNTAGGED], "facet_tags": [UNTAGGED, UNTAGGED, -5]}
    else:
        fields["tagged_edges"] = [[4, 1, -5]]
    cells = CELLS + [(3, [4, 1])] * as_lines
    path = from_root(comm, lambda: save(folder / "a.vtu", cells, POINTS, arrays, fields))
    mesh = vemx.read_mesh(path, comm)
    assert mesh.physical_groups == {"a/b \xe4": (1, -5), "rock": (2, 0)}
    assert edge_tags(mesh) == ({} if comm.rank else {(1, 4): -5})
    assert mesh.polygons.gathered().cell_tags.tolist() == ([] if comm.rank else [0, UNTAGGED])


@pytest.mark.parametrize(
    ("cells", "count"),
    [([(8, [0, 1, 3, 4]), (1, [0]), (8, [1, 2, 4, 5])], 2), ([(6, [3, 0, 4, 1, 5, 2, 2])], 4)],
)
def test_pixels_and_strips_become_counterclockwise_polygons(quick, tmp_path, cells, count):
    mesh = vemx.read_mesh(save(tmp_path / "a.vtu", cells))
    assert (mesh.num_cells, mesh.area) == (count, pytest.approx(3))


def test_curved_cells_are_straightened_with_a_warning(quick, tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0.5, 0, 0), (0.7, 0.7, 0), (0, 0.5, 0)]
    with pytest.warns(vemx.VemxWarning, match="Straightened 1 "):
        mesh = vemx.read_mesh(save(tmp_path / "a.vtu", [(22, range(6))], points))
    assert mesh.area == pytest.approx(0.5)


def test_tags_are_not_guessed(quick, tmp_path):
    path = save(tmp_path / "a.vtu", arrays={"Marker": [1, 2], "material": [3, 3]})
    with pytest.warns(vemx.VemxWarning, match="Marker, material"):
        assert vemx.read_mesh(path).cell_tags is None
    path = save(tmp_path / "a.vtu", arrays={"material": [0.5, 3], "pressure": [1.0, 2.0]})
    assert vemx.read_mesh(path).cell_tags is None


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ((10, [0, 1, 3, 4, 2]), "does not fit its VTK type 10"),
        ((7, [1, 2, 66]), "Cell 1 has the vertex index 66"),
        ((5, [1, 2, 5, 4]), "Cell 1 has 4 vertices"),
    ],
)
def test_other_cells_are_refused(quick, tmp_path, cell, cause):
    with pytest.raises(ValueError, match=cause):
        vemx.read_mesh(save(tmp_path / "a.vtk", [CELLS[0], cell]))


@pytest.mark.parametrize("name", ["text.vtu", "old.vtk"])
def test_a_count_that_the_file_cannot_hold_is_refused(quick, tmp_path, name):
    path = tagged(tmp_path, name)
    path.write_text(re.sub(r'(POINTS |NumberOfPoints=")6', r"\g<1>6000000000", path.read_text()))
    with pytest.raises(ValueError, match="more than the file can hold"):
        vemx.read_mesh(path)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["raw.vtu", "binary.vtk"])
def test_a_truncated_file_is_refused_in_silence(comm, folder, capfd, name):
    path = from_root(comm, lambda: tagged(folder, name))
    from_root(comm, lambda: path.write_bytes(path.read_bytes()[:-9]))
    with pytest.raises(ValueError, match=f"{name}: .*truncated"):
        vemx.read_mesh(path, comm)
    assert capfd.readouterr() == ("", "")


def test_a_crash_of_the_reader_is_a_refusal(tmp_path, monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda args, **_: subprocess.CompletedProcess(args, -11))
    with pytest.raises(ValueError, match="a.vtu: .*crashed"):
        vemx.read_mesh(save(tmp_path / "a.vtu"))


def test_a_missing_library_is_named_with_the_way_to_install_it(tmp_path, monkeypatch):
    path = save(tmp_path / "a.vtu")
    (tmp_path / "vtkmodules.py").write_text("raise ModuleNotFoundError(name='vtkmodules')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match="pip install vtk"):
        vemx.read_mesh(path)


FAR_POINTS = [(512345.6 + 0.8 * x, 5712345.7 + 1.4 * y, 0) for x, y, _ in POINTS]


@pytest.mark.parametrize("name", ["text.vtu", "text.vtk", "old.vtk"])
def test_text_keeps_its_digits_whatever_precision_it_declares(quick, tmp_path, name):
    path = save(tmp_path / name, points=FAR_POINTS, options=ENCODINGS[name])
    path.write_text(path.read_text().replace("double", "float").replace("Float64", "Float32"))
    assert vemx.read_mesh(path).area == pytest.approx(1.6 * 2.1)


@pytest.mark.parametrize("name", ["raw.vtu", "binary.vtk"])
def test_binary_single_precision_is_reported_where_it_matters(quick, tmp_path, name):
    near = save(tmp_path / name, points=np.float32(POINTS), options=ENCODINGS[name])
    assert vemx.read_mesh(near).area == pytest.approx(3)
    far = save(tmp_path / name, points=np.float32(FAR_POINTS), options=ENCODINGS[name])
    with pytest.warns(vemx.VemxWarning, match="single precision, in steps of up to 0.5"):
        vemx.read_mesh(far)


@pytest.mark.parametrize("name", ["mat_id", "MatID", "material_id"])
def test_material_numbers_are_tags(quick, tmp_path, name):
    mesh = vemx.read_mesh(save(tmp_path / "a.vtk", arrays={name: [4, 6], "id_cell_2D": [0, 1]}))
    assert mesh.polygons.gathered().cell_tags.tolist() == [4, 6]


@pytest.mark.parametrize("others", [{}, {"cell_tags": [1, 1]}, {"Marker": [1, 1]}], ids=str)
def test_an_unread_integer_array_is_reported_and_can_be_named(quick, tmp_path, others):
    path = save(tmp_path / "a.vtu", arrays={"zone": [4, 6], "head": [0.5, 1], **others})
    with pytest.warns(vemx.VemxWarning, match='not read: zone. .*tags="zone"'):
        vemx.read_mesh(path)
    assert vemx.read_mesh(path, tags="zone").polygons.gathered().cell_tags.tolist() == [4, 6]
    for name, cause in [("soil", "choose from zone, head"), ("head", "whole numbers")]:
        with pytest.raises(ValueError, match=cause):
            vemx.read_mesh(path, tags=name)


def test_an_array_cannot_be_named_in_a_format_without_any(tmp_path):
    (tmp_path / "a.off").write_text("OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n")
    with pytest.raises(ValueError, match="Leave out tags"):
        vemx.read_mesh(tmp_path / "a.off", tags="zone")
