"""The text formats, as programs write them and as people save them."""

import numpy as np
import pytest

import vemx
from vemx.io.text import read_text
from vemx.parallel import from_root

POINTS = [[0, 0], [1, 0], [1, 1], [0, 1], [2.5, 0.5]]
XY = "0 0\n1 0\n1 1\n0 1\n2.5e+00 0.5\n"
XYZ = XY.replace("\n", " -3\n")
OFF = f"OFF\n5 2 0\n{XYZ}4 0 1 2 3\n3 1 4 2\n"
VERTICES = "".join(f"v {row}\n" for row in XYZ.splitlines())
OBJ = f"{VERTICES}f 1 2 3 4\nf 2 5 3\n"
TYP2 = f"Vertices\n5\n{XY}cells\n2\n4 1 2 3 4\n3 2 5 3\n"
NODES = "".join(f"{i + 1} {row}\n" for i, row in enumerate(XYZ.splitlines()))
MSH = (
    f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n{NODES}$EndNodes\n"
    "$Elements\n2\n1 3 2 0 1 1 2 3 4\n2 2 0 2 5 3\n$EndElements\n"
)
TABLES = {
    "Cell0Ds.csv": "Id;Marker;Active;X;Y;Z\n7;0;0;9;9;0\n"
    + "".join(f"{i};0;1;{x};{y};0\n" for i, (x, y) in enumerate(POINTS)),
    "Cell1Ds.csv": "Id;Marker;Active;Origin;End\n0;5;1;0;1\n1;0;1;1;2\n2;6;0;0;7\n",
    "Cell2Ds.csv": "Id;Marker;Active;NumVertices;Vertices;NumEdges;Edges\n"
    "0;3;1;4;0;1;2;3;4;0;1;3;4\n1;9;0;3;0;1;7;3;0;1;2\n2;4;1;3;1;4;2;3;5;6;1\n",
}
SAVED = {
    "plain": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "comments": lambda text: ("# M\xfcller\n" + text.replace("\n", "  # 1\n\n")).encode("cp1252"),
    "tabs and capitals": lambda text: text.upper().replace(" ", " \t").rstrip().encode(),
    "fortran": lambda text: text.replace("2.5e+00", "0.25D+001").encode(),
}


def read(comm, path, content):
    from_root(comm, lambda: path.write_bytes(content.encode() if type(content) is str else content))
    return vemx.read_mesh(path, comm)


def check_house(mesh):
    cells, points, offsets = mesh.arrays()
    assert (cells.tolist(), offsets.tolist()) == ([0, 1, 2, 3, 1, 4, 2], [0, 4, 7])
    assert points.tolist() == POINTS


FILES = {"a.off": OFF, "a.OBJ": OBJ, "a.Typ2": TYP2, "a.msh": MSH}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("way", SAVED)
def test_the_way_of_saving_a_file_changes_nothing(comm, folder, way, name):
    check_house(read(comm, folder / name, SAVED[way](FILES[name])))


@pytest.mark.parametrize("way", SAVED)
def test_the_way_of_saving_polydims_tables_changes_nothing(comm, folder, way):
    from_root(comm, lambda: [(folder / n).write_bytes(SAVED[way](t)) for n, t in TABLES.items()])
    check_house(vemx.read_mesh(folder, comm))


DIALECTS = [
    ("a.off", OFF.replace("OFF\n", "OFF")),
    ("a.off", OFF.replace("OFF\n", "")),
    ("a.off", OFF.replace(" -3", "")),
    ("a.off", "C" + OFF.replace("-3", "-3 1 1 1 1").replace("4 2\n", "4 2 0.5 0.5 0.5\n")),
    ("a.off", OFF.replace("4 0 1 2 3", "4.0 0.0 1e0 +2 3")),
    ("a.obj", f"mtllib a.mtl\no a\n{VERTICES}vn 0 0 1\nf 1/1/1 2//1 3/2 4\ns off\nf -4 -1 -3\n"),
    ("a.obj", OBJ.replace("f 1 2 ", "f 1 2 \\\n")),
    ("a.typ2", TYP2.replace("cells", " Control volumes ") + "centers\n0.5 0.5\n1.5 0.5\n"),
    ("a.typ2", TYP2.replace("2.5e+00", "0.25+001")),
]


@pytest.mark.parametrize(("name", "text"), DIALECTS, ids=range(len(DIALECTS)))
def test_dialects_give_the_same_mesh(comm, folder, name, text):
    check_house(read(comm, folder / name, text))


@pytest.mark.parametrize("separator", [";", ",", "\t"])
def test_polydim_gives_the_markers_of_active_rows(comm, folder, separator):
    def save():
        for name, text in TABLES.items():
            text = text.replace(".", "," if separator == ";" else ".")
            (folder / name).write_text(text.replace(";", separator))

    from_root(comm, save)
    mesh = vemx.read_mesh(folder / "Cell2Ds.csv", comm)
    check_house(mesh)
    if len((data := mesh.polygons.gathered()).corners):
        assert data.cell_tags.tolist() == [3, 4]
        assert np.maximum(data.edge_tags, -1).tolist() == [5, -1, -1, -1, -1, -1, -1]


REFUSALS = [
    ("a.off", "", "empty"),
    ("a.off", OFF[:-8], "truncated"),
    ("a.off", OFF[:-3], "Line 9.*truncated"),
    ("a.off", OFF.replace("5 2", "99999999999999 2"), "Line 2.*more than the file can hold"),
    ("a.off", OFF.replace("5 2", "5 1"), "Line 9.*more lines follow"),
    ("a.off", OFF.replace("4 0 1", "3 0 1"), "Line 8.*more indices"),
    ("a.off", OFF.replace("0.5", "nan"), "Line 7: NaN"),
    ("a.off", OFF.replace("0.5", "0,5"), "Line 7.*decimal point"),
    ("a.off", OFF.replace("0.5", "0_5"), "Line 7"),
    ("a.off", OFF.replace("1 4 2", "1 4.5 2"), "Line 9.*not a count or an index"),
    ("a.off", OFF.replace("0 1 2 3\n3 1 4 2", "1 2 3 4\n3 2 5 3"), "Line 9.*look 1-based"),
    ("a.off", OFF.replace("0.5 -3", "0.5 1"), "not planar"),
    ("a.off", OFF.replace("0 1 2 3", "0 2 1 3"), "Cell 0.*self-intersecting"),
    ("a.off", b"OFF BINARY\n\0\0\0\5\0\0\0\2", "binary"),
    ("a.obj", VERTICES, "no faces"),
    ("a.obj", OBJ.replace("1 2 3 4\nf 2 5 3", "0 1 2 3\nf 1 4 2"), "Line 6.*look 0-based"),
    ("a.obj", OBJ.replace("f 2", "f2"), "Line 7"),
    ("a.typ2", TYP2[:-8], "Line 9.*truncated"),
    ("a.typ2", TYP2[:30], "truncated"),
    ("a.msh", MSH[:-20], "truncated"),
    ("a.msh", MSH.replace("\n5\n", "\n99999999999\n"), "count is wrong"),
    ("a.msh", MSH.replace("0.5", "x"), "Line 10"),
    ("a.msh", MSH.replace("2 5 3", "2 6 3"), "Cell 1 has the node 6"),
    ("a.msh", MSH.replace("1 3 2 0", "1 34 2 0"), "type 34 is not supported"),
    ("a.msh", MSH.replace("2.2", "3"), "version 3 is not supported"),
    ("a.stl", OFF, "Unknown mesh format '.stl'.*off"),
    ("a.csv", "x,y\n0,0\n", "PolyDiM"),
]


@pytest.mark.parametrize(("name", "text", "cause"), REFUSALS, ids=[r[2] for r in REFUSALS])
@pytest.mark.parallel
def test_a_refusal_names_the_file_and_the_cause_on_all_ranks(comm, folder, name, text, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        read(comm, folder / name, text)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (";5;6;1\n", ";5", "Line 4.*truncated"),
        (";4;2;3", ";7;2;3", "Line 4.*no active row"),
        ("2;4;1;3", "#N/A;4;1;3", "Line 4.*error"),
        ("2;4;1;3", ";4;1;3", "Line 4.*empty"),
    ],
)
def test_a_refusal_names_polydims_table(comm, folder, old, new, cause):
    from_root(
        comm, lambda: [(folder / n).write_text(t.replace(old, new)) for n, t in TABLES.items()]
    )
    with pytest.raises(ValueError, match=f"Cell2Ds.csv: {cause}"):
        vemx.read_mesh(folder, comm)


@pytest.mark.parallel
def test_a_repair_names_the_file(comm, folder):
    with pytest.warns(vemx.VemxWarning, match="a.off: Repaired"):
        read(comm, folder / "a.off", OFF.replace("1 4 2", "1 2 4"))


@pytest.mark.parallel
def test_a_missing_file_and_swapped_arguments_are_told_on_all_ranks(comm, folder):
    with pytest.raises(FileNotFoundError, match="absent"):
        vemx.read_mesh(folder / "absent.vtu", comm)
    with pytest.raises(ValueError, match="order of the arguments"):
        vemx.read_mesh(comm, "a.off")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_is_decoded(tmp_path, encoding):
    (tmp_path / "a").write_bytes("S\xfcd\r\n5 \u20ac\r6\n".encode(encoding))
    assert read_text(tmp_path / "a") == "S\xfcd\n5 \u20ac\n6\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.msh", MSH.replace("2.2", "2.200000")),
        ("a.off", OFF.replace("OFF", "nOFF\n3")),
        ("a.off", OFF.replace("OFF\n", "nOFF 2 ").replace(XYZ, XY)),
        ("a.off", OFF.replace("OFF", "CnOFF\n2").replace(XYZ, XY.replace("\n", " 1 0 0\n"))),
        ("a.off", OFF.replace("1 4 2", "1 4 2 17")),
        ("a.off", OFF.replace("1 4 2", "1 4 2 0")),
        ("a.off", OFF.replace("1 4 2", "1 4 2 0.5 0.5 1")),
    ],
)
def test_rarer_headers_and_colours_on_some_faces_are_read(comm, folder, name, text):
    check_house(read(comm, folder / name, text))


def test_a_colour_that_could_be_a_vertex_is_reported(comm, folder):
    with pytest.warns(vemx.VemxWarning, match="Line 8.*taken as a colour"):
        check_house(read(comm, folder / "a.off", OFF.replace("2 3\n", "2 3 4\n")))


@pytest.mark.parametrize("title", ["ascii", "BINARY"])
def test_the_title_of_a_vtk_file_is_not_its_encoding(comm, folder, title):
    text = (
        f"# vtk DataFile Version 3.0\n{title}\nASCII\nDATASET POLYDATA\nPOINTS 5 float\n{XYZ}"
        "POLYGONS 2 9\n4 0 1 2 3\n3 1 4 2\n"
    )
    check_house(read(comm, folder / "a.vtk", text.encode("utf-16")))
