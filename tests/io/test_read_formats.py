"""The formats of other codes. Most files hold a house: a unit square, and a roof to its right."""

import csv
import json
import struct
import warnings

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import vemx
from vemx.io.formats import blocks, gis_arrays, isolation
from vemx.mesh.data import UNTAGGED
from vemx.mesh.shapes import measure
from vemx.parallel import from_root

# NumPy itself ignores this warning of compiled modules, but our filter comes first.
pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

POINTS = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2.5, 0.5]])
SQUARE, ROOF = shapely.Polygon(POINTS[:4]), shapely.Polygon(POINTS[[1, 4, 2]])
#: The middles of the left and of the bottom edge.
LEFT, BOTTOM = (0, 0.5), (0.5, 0)


@pytest.fixture(autouse=True)
def in_this_process(request, monkeypatch):
    """Starting a child for each file would take most of the time. Parallel tests do start it."""

    def load(module, path, *words):
        arrays = isolation.attempt(module, path.absolute(), *words)
        if "error" in arrays:
            raise ValueError(str(arrays["error"]))
        return arrays

    if not request.node.get_closest_marker("parallel"):
        monkeypatch.setattr(isolation, "load_isolated", load)


def read(folder, files, **options):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return vemx.read_mesh(folder / next(iter(files)), **options)


def edge_tags(mesh):
    data = mesh.polygons.gathered()
    if data.edge_tags is None:
        return {}
    middles = (data.points[data.corners] + data.points[data.ends]) / 2
    pairs = zip(middles.round(9).tolist(), data.edge_tags.tolist(), strict=True)
    return {tuple(middle): tag for middle, tag in pairs if tag != UNTAGGED}


def check(mesh, cells=None, edges=None, groups=None, areas=(1, 0.75)):
    data = mesh.polygons.gathered()
    assert measure(data).area == pytest.approx(areas)
    assert (None if data.cell_tags is None else data.cell_tags.tolist()) == cells
    assert edge_tags(mesh) == (edges or {})
    assert mesh.physical_groups == (groups or {})
    if areas == (1, 0.75):
        assert sorted(data.points.tolist()) == sorted(POINTS.tolist())


MEDIT = """MeshVersionFormatted 1
Dimension
2
# A house
Vertices 5
0 0 1\n1 0 1\n1 1 1\n0 1 1\n2.5 0.5 0
Edges\n2\n4 1 7\n1 2 0
RequiredEdges\n1\n1
Quadrilaterals\n1\n1 2 3 4 10
Triangles\n1\n2 5 3 20
End
"""
PLY_HEADER = """ply
format {} 1.0
comment a house
element vertex 5
property double x\nproperty double y\nproperty uchar red
element face 2
property list uchar int vertex_index\nproperty int material\nproperty uchar red
element edge 1
property int vertex1\nproperty int vertex2\nproperty int material
end_header
"""
PLY = PLY_HEADER.format("ascii") + "".join(f"{x} {y} 255\n" for x, y in POINTS)
PLY += "4 0 1 2 3 10 255\n3 1 4 2 20 0\n3 0 7\n"
ABAQUS = """*Heading
** A house
*Node
10, 0., 0.\n20, 1., 0.\n30, 1., 1.\n40, 0., 1.
*NODE, NSET=tip
50, 2.5, 0.5, 0.
*Element, type=CPE4R, elset=room
7, 10, 20,
30, 40
*Element, type=DC2D3
9, 20, 50, 30
*Elset, elset=roof, generate
9, 9, 1
*Elset, elset=hall
room
*Elset, elset=EALL
7, 9,
*Surface, type=ELEMENT, name=wall
room, S4
"""
DISV = """# A house
begin options\nend options
BEGIN DIMENSIONS\n NLAY 2\n NCPL 2 ! per layer\n NVERT 5\nEND DIMENSIONS
BEGIN GRIDDATA\n TOP\n  OPEN/CLOSE top.txt\nEND GRIDDATA
BEGIN VERTICES\n1 0 0\n2 1 0\n3 1 1\n4 0 1\n5 2.5 0.5\nEND VERTICES
BEGIN CELL2D\n2 1.5 0.5 3 3 5 2\n1 0.5 0.5 5 4 3 2 1 4\nEND CELL2D
"""
XDMF = """<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain><Grid Name="house">
<Geometry GeometryType="XY"><DataItem Dimensions="5 2">0 0 1 0 1 1 0 1 2.5 0.5</DataItem></Geometry>
<Topology TopologyType="Mixed">
<DataItem DataType="Int" Dimensions="14">3 4 0 1 2 3 4 1 4 2 2 2 3 0</DataItem></Topology>
<Attribute Name="gmsh:physical" Center="Cell">
<DataItem DataType="Int" Dimensions="3">10 20 7</DataItem></Attribute>
</Grid></Domain></Xdmf>
"""
NODE = "4 2 1 1\n0 0 0 .5 7\n1 1 0 .5 8\n2 1 1 .5 8\n3 0 1 .5 7\n"
ELE = "2 3 1\n0 0 1 2 10.0\n1 0 2 3 20.0\n# The end\n"
DOLFIN = """<?xml version="1.0"?>
<dolfin xmlns:dolfin="http://fenicsproject.org"><mesh celltype="triangle" dim="2">
<vertices size="4"><vertex index="0" x="0" y="0"/><vertex index="1" x="1" y="0"/>
<vertex index="3" x="1" y="1"/><vertex index="2" x="0" y="1"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="3"/><triangle index="1" v0="0" v1="2" v2="3"/>
</cells>{}</mesh></dolfin>
"""
DOMAINS = """<domains><mesh_value_collection type="uint" dim="2" size="2">
<value cell_index="0" local_entity="0" value="10"/>
<value cell_index="1" local_entity="0" value="20"/>
</mesh_value_collection><mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="1" local_entity="2" value="7"/></mesh_value_collection></domains>"""
HALVES = {"areas": (0.5, 0.5)}
TAGGED = {"cells": [10, 20], "edges": {LEFT: 7}}


def binary_ply(order, name):
    points = b"".join(struct.pack(f"{order}2dB", *point, 10) for point in POINTS)
    rest = struct.pack(f"{order}B5iBB4iB3i", 4, 0, 1, 2, 3, 10, 255, 3, 1, 4, 2, 20, 0, 3, 0, 7)
    return PLY_HEADER.format(f"binary_{name}_endian").encode() + points + rest


def geojson(shapes, crs="urn:ogc:def:crs:EPSG::32632", **columns):
    features = [
        {
            "type": "Feature",
            "properties": {name: values[i] for name, values in columns.items()},
            "geometry": shape and shape.__geo_interface__,
        }
        for i, shape in enumerate(shapes)
    ]
    system = crs and {"type": "name", "properties": {"name": crs}}
    return json.dumps({"type": "FeatureCollection", "crs": system, "features": features}, indent=1)


SAMPLES = {
    "medit": ({"a.mesh": MEDIT}, TAGGED),
    "ply": ({"a.ply": PLY}, TAGGED),
    "ply big": ({"a.ply": binary_ply(">", "big")}, TAGGED),
    "ply little": ({"a.PLY": binary_ply("<", "little")}, TAGGED),
    "xdmf": ({"a.xdmf": XDMF}, TAGGED),
    "disv": ({"a.disv": DISV}, {}),
    "geojson": (
        {"a.geojson": geojson([SQUARE, ROOF.reverse()], region=[10, 20])},
        {"cells": [10, 20]},
    ),
    "abaqus": (
        {"a.inp": ABAQUS},
        {
            "cells": [1, 2],
            "edges": {LEFT: 1},
            "groups": {"hall": (2, 1), "roof": (2, 2), "wall": (1, 1)},
        },
    ),
    "dolfin": ({"a.xml": DOLFIN.format(DOMAINS)}, TAGGED | HALVES),
    "edge": ({"a.ele": ELE, "a.node": NODE, "a.edge": "2 1\n0 3 0 7\n1 0 2 0\n"}, TAGGED | HALVES),
    "poly": (
        {"a.node": NODE, "a.ele": ELE, "a.poly": "0 2 0 1\n1 1\n0 3 0 7\n0\n"},
        TAGGED | HALVES,
    ),
}
TEXTS = [name for name, (files, _) in SAMPLES.items() if type(next(iter(files.values()))) is str]


@pytest.mark.parametrize("name", SAMPLES)
def test_cells_tags_and_names_are_read(tmp_path, name):
    files, expected = SAMPLES[name]
    check(read(tmp_path, files), **expected)


@pytest.mark.parametrize("name", TEXTS)
def test_a_file_from_a_windows_editor_reads_the_same(tmp_path, name):
    files, expected = SAMPLES[name]
    saved = {n: ("\n" + t).replace("\n", " \r\n\r\n").encode("utf-16") for n, t in files.items()}
    check(read(tmp_path, saved), **expected)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("share", [0.1, 0.35, 0.6])
def test_a_truncated_file_is_refused(tmp_path, name, share):
    files = SAMPLES[name][0]
    first, content = next(iter(files.items()))
    kept = int(share * (content.index("*Element, type=CPE") if name == "abaqus" else len(content)))
    with pytest.raises(vemx.MeshError, match=first):
        read(tmp_path, files | {first: content[:kept]})


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.mesh": MEDIT.replace("Quadrilaterals", "Tetrahedra")}, "3D"),
        ({"a.mesh": MEDIT.replace("Triangles", "TrianglesP2")}, "order 1"),
        ({"a.mesh": "MFEM mesh v1.0\ndimension\n2\nvertices\n1\n2\n0 0\n"}, "MFEM"),
        ({"a.inp": ABAQUS.replace("20, 50", "20, 51")}, "node 51"),
        ({"a.inp": ABAQUS + "*NGEN\n1, 9\n"}, "Line 23.*NGEN"),
        ({"a.inp": "*Include, input=a.inp\n"}, "included twice"),
        ({"a.xdmf": XDMF.replace(">3 4 0", ">16 4 0")}, "polyhedra"),
        (
            {"a.xdmf": XDMF.replace('"5 2">0 0 1 0 1 1 0 1 2.5 0.5', '"5 2" Format="HDF">a.h5:/x')},
            "a.h5.*missing",
        ),
        ({"a.ele": ELE}, "a.node.*missing"),
        ({"a.ele": ELE, "a.node": NODE.replace("4 2", "4 4")}, "must be 2 or 3"),
        ({"a.ele": ELE.replace("2 3 20", "2 4 20"), "a.node": NODE}, "Line 3.*no vertex 4"),
        ({"a.disv": DISV.replace("3 3 5 2", "3 3 6 2")}, "Line 21.*index 6"),
        ({"a.xml": "<html/>"}, "not a DOLFIN mesh"),
        ({"a.shp": "<OGRVRTDataSource/>"}, "not a .shp file"),
        ({"a.gpkg": "<OGRVRTDataSource/>"}, "not a .gpkg file"),
        ({"a.json": geojson([shapely.Point(0, 0)])}, "no polygons"),
        ({"a.json": geojson([SQUARE, ROOF]).replace("2.5", "NaN")}, "NaN is not a finite"),
        ({"a.nc": "text"}, "not a NetCDF file"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, files, message):
    with pytest.raises(vemx.MeshError, match=message):
        read(tmp_path, files)


@pytest.mark.parametrize("name", ["ply", "xdmf", "geojson"])
def test_an_unknown_integer_array_is_reported_and_can_be_named(tmp_path, name):
    files, expected = SAMPLES[name]
    for known in ("material", "gmsh:physical", "region"):
        files = {file: text.replace(known, "zone") for file, text in files.items()}
    with pytest.warns(vemx.VemxWarning, match='not read: zone.*tags="zone"'):
        check(read(tmp_path, files))
    check(read(tmp_path, files, tags="zone"), **expected)


def test_medit_keeps_all_digits_and_reads_binary(tmp_path):
    import meshio

    mesh = read(tmp_path, {"a.mesh": MEDIT.replace("2.5", "2.500000001")})
    assert mesh.arrays()[1].max() == 2.500000001
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]]), ("line", [[3, 0]])]
    meshio.write_points_cells(
        tmp_path / "a.meshb", POINTS, cells, cell_data={"medit:ref": [[10], [20], [7]]}
    )
    check(vemx.read_mesh(tmp_path / "a.meshb"), **TAGGED)


def test_triangles_vertex_markers_tag_the_edges_whose_ends_agree(tmp_path):
    with pytest.warns(vemx.VemxWarning, match="2 boundary edges without a tag"):
        mesh = read(tmp_path, {"a.node": NODE, "a.ele": ELE})
    check(mesh, [10, 20], {LEFT: 7, (1, 0.5): 8}, **HALVES)


def test_abaqus_instances_are_placed_and_tagged_by_material(tmp_path):
    part = (
        "*Node\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,.5,0\n6,1,.5\n7,.5,1\n8,0,.5\n"
        "*Element, type=CPS8\n1,1,2,3,4,5,6,7,8\n*Elset, elset=_Picked, internal\n1,\n"
        "*Solid Section, elset=_Picked, material=Steel\n,\n"
    )
    text = (
        "*Part, name=P\n*Include, input=part.txt\n*End Part\n*Assembly\n"
        "*Instance, name=A, part=P\n*End Instance\n"
        "*Instance, name=B, part=P\n5, 0, 0\n5, 0, 0, 5, 0, 1, 90\n*End Instance\n"
        "*Elset, elset=_S1, internal, instance=B\n1,\n*Surface, name=Foot\n_S1, S1\n*End Assembly\n"
    )
    with pytest.warns(vemx.VemxWarning, match="Straightened 2"):
        mesh = read(tmp_path, {"a.inp": text, "part.txt": part})
    check(mesh, [1, 1], {(5, 0.5): 1}, {"Steel": (2, 1), "Foot": (1, 1)}, areas=(1, 1))


def test_disv_follows_its_files_its_origin_and_its_idomain(tmp_path):
    rows = DISV[DISV.index("1 0 0") : DISV.index("END VERTICES")]
    text = DISV.replace(rows, "open/close 'Data\\my Points.txt'\n").replace(
        "end options", "XORIGIN 10\nYORIGIN 2.d1\nANGROT 90\nend options"
    )
    text = text.replace(
        " TOP\n", "IDOMAIN LAYERED\nINTERNAL FACTOR 1\n2*0\nOPEN/CLOSE i.bin (BINARY)\nTOP\n"
    )
    files = {"a.disv": text, "my Points.txt": rows, "i.bin": bytes(52) + struct.pack("<2i", 0, 3)}
    with pytest.warns(vemx.VemxWarning) as told:
        read(tmp_path, files)
    assert "Kept 1 cell that IDOMAIN makes inactive" in str(told[0].message)
    data = read(tmp_path, files, tags="idomain").polygons.gathered()
    assert data.cell_tags.tolist() == [0, 3]
    np.testing.assert_allclose(data.points, POINTS[:, ::-1] * (-1, 1) + (10, 20))


@pytest.mark.parametrize(
    "marks", [[0, 7, 0, 0, 0], [0, 0, 0, 0, 7]], ids=["by vertices", "by first use"]
)
def test_dolfin_convert_s_region_files_are_read_only_if_their_order_is_sure(tmp_path, marks):
    def function(dim, values):
        rows = "".join(f'<entity index="{i}" value="{v}"/>' for i, v in enumerate(values))
        return f'<dolfin><mesh_function dim="{dim}">{rows}</mesh_function></dolfin>'

    # By vertices the edges are 01, 02, 03, 13, 23, and by first use 13, 03, 01, 23, 02.
    files = {"a.xml": DOLFIN.format(""), "a_physical_region.xml": function(2, [4, 4])}
    files["a_facet_region.xml"] = function(1, marks)
    if marks[1]:
        check(read(tmp_path, files), [4, 4], {LEFT: 7}, **HALVES)
    else:
        with pytest.warns(vemx.VemxWarning, match="cannot be told"):
            check(read(tmp_path, files), [4, 4], **HALVES)


def write_layer(path, shapes, layer=None, crs="EPSG:32632", **columns):
    from pyogrio import raw

    values = [np.array(v, dtype=object if type(v[0]) is str else None) for v in columns.values()]
    kind = shapes[0].geom_type
    raw.write(
        str(path),
        shapely.to_wkb(shapes),
        values,
        [*columns],
        layer=layer,
        crs=crs,
        geometry_type=kind,
    )


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson"])
def test_a_text_attribute_names_groups(tmp_path, suffix):
    write_layer(tmp_path / f"a{suffix}", [SQUARE, ROOF], soil=["s\xe4nd", "clay"], fid=[1, 2])
    mesh = vemx.read_mesh(tmp_path / f"a{suffix}", tags="soil")
    check(mesh, [2, 1], groups={"clay": (2, 1), "s\xe4nd": (2, 2)})
    check(vemx.read_mesh(tmp_path / f"a{suffix}"))


def test_a_shapefile_without_its_index_is_read_and_a_cut_one_is_refused(tmp_path):
    write_layer(tmp_path / "a.shp", [SQUARE, ROOF], region=[10, 20])
    (tmp_path / "a.shx").unlink()
    check(vemx.read_mesh(tmp_path / "a.shp"), [10, 20])
    assert not (tmp_path / "a.shx").exists()
    for name in ("a.dbf", "a.shp"):
        with pytest.raises(vemx.MeshError, match="truncated"):
            read(
                tmp_path,
                {
                    "a.shp": (tmp_path / "a.shp").read_bytes(),
                    name: (tmp_path / name).read_bytes()[:-9],
                },
            )


def test_one_of_several_layers_must_be_chosen(tmp_path):
    path = tmp_path / "a.gpkg"
    write_layer(path, [shapely.Point(0, 0)], "wells")
    write_layer(path, [SQUARE, ROOF], "grid")
    check(vemx.read_mesh(path))
    write_layer(path, [SQUARE], "outline")
    with pytest.raises(vemx.MeshError, match="several.*layer from: grid, outline"):
        vemx.read_mesh(path)
    check(vemx.read_mesh(path, layer="grid"))
    with pytest.raises(vemx.MeshError, match="holds one mesh. Leave out layer"):
        read(tmp_path, {"a.ply": PLY}, layer="grid")


def test_holes_and_parts_become_simple_cells_with_their_features_tags(tmp_path):
    island = shapely.box(1, 1, 2, 2)
    both = shapely.MultiPolygon([island, shapely.box(3, 0, 4, 3)])
    text = geojson([shapely.box(0, 0, 3, 3) - island, both], region=[1, 2])
    with pytest.warns(vemx.VemxWarning, match="Split 2 of 2 features"):
        data = read(tmp_path, {"a.json": text}).polygons.gathered()
    assert np.bincount(data.cell_tags, measure(data).area) == pytest.approx([0, 8, 4])
    assert len(data.points) == 10


def test_lines_tag_edges_and_nulls_are_no_tags(tmp_path):
    shapes = [SQUARE, shapely.LineString(POINTS[[3, 0, 1]]), ROOF]
    mesh = read(tmp_path, {"a.json": geojson(shapes, region=[None, 7, 20])})
    check(mesh, [UNTAGGED, 20], {LEFT: 7, BOTTOM: 7})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (geojson([SQUARE, ROOF], crs=None), "degrees"),
        (geojson([SQUARE, ROOF], crs="EPSG:7844"), "degrees"),
        (geojson([SQUARE, None, ROOF]), "Ignored 1 of 3 features"),
        (geojson(shapely.force_3d([SQUARE, ROOF], [3, 4])), "z values, from 3 to 4"),
    ],
    ids=["default", "code", "empty", "z"],
)
def test_what_a_gis_file_loses_is_told(tmp_path, text, message):
    with pytest.warns(vemx.VemxWarning, match=message):
        check(read(tmp_path, {"a.json": text}))


def test_no_link_in_a_geojson_file_reaches_gdal(tmp_path):
    root = json.loads(geojson([SQUARE]))
    link = {"type": "link", "properties": {"href": "system.wkt"}}
    root["crs"] = root["features"][0]["geometry"]["crs"] = link
    (tmp_path / "a.json").write_text(json.dumps(root))
    assert "system.wkt" not in gis_arrays._plain_geojson(tmp_path / "a.json")


def test_no_break_spaces_and_capital_suffixes_change_nothing(tmp_path):
    check(read(tmp_path, {"a.disv": DISV.replace(" ", "\xa0")}))
    files = {"a.ELE": ELE, "a.node": NODE, "a.POLY": "0 2 0 1\n1 1\n0 3 0 7\n"}
    check(read(tmp_path, files), **TAGGED, **HALVES)


def write_netcdf(path, form, variables, **dimensions):
    """A variable is its dimensions, its values, and perhaps its attributes."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, length in dimensions.items():
            file.createDimension(name, length)
        for name, (axes, values, *rest) in variables.items():
            values, attributes = np.asarray(values), dict(*rest)
            dtype = "i4" if values.dtype.kind == "i" else values.dtype
            fill = attributes.pop("_FillValue", None)
            variable = file.createVariable(name, dtype, axes.split(), fill_value=fill)
            variable[...] = values
            variable.setncatts(attributes)


@pytest.mark.parametrize(
    ("form", "start", "fill", "axes"),
    [
        ("NETCDF3_CLASSIC", 1, -999, "face most"),
        ("NETCDF4", 0, 9999, "most face"),
        ("NETCDF4", 1, 0, "face most"),
    ],
)
def test_ugrid_follows_its_start_index_fill_value_and_order(tmp_path, form, start, fill, axes):
    faces = np.array([[0, 1, 2, 3], [1, 4, 2, fill - start]]) + start
    topology = {"cf_role": "mesh_topology", "node_coordinates": "x y", "face_dimension": "face"}
    topology |= {"face_node_connectivity": "faces", "edge_node_connectivity": "edges"}
    variables = {
        "mesh": ("", 0, topology),
        "faces": (
            axes,
            faces if axes[0] == "f" else faces.T,
            {"_FillValue": fill, "start_index": start},
        ),
        "edges": ("edge two", [[3, 0], [0, 1]]),
        "marker": ("edge", [7, -1], {"_FillValue": -1}),
        "material": ("face", [10, 20], {"flag_values": np.int32([10, 20]), "flag_meanings": "a b"}),
        "x": ("node", POINTS[:, 0]),
        "y": ("node", POINTS[:, 1]),
    }
    path, sizes = tmp_path / "a.nc", {"face": 2, "most": 4, "node": 5, "edge": 2, "two": 2}
    on_a_map = {a: ("node", np.float32(5e6 + POINTS[:, i])) for i, a in enumerate("xy")}
    write_netcdf(path, form, variables | on_a_map, **sizes)
    with pytest.warns(vemx.VemxWarning, match="single precision, in steps of up to 0.5"):
        vemx.read_mesh(path)
    write_netcdf(path, form, variables, **sizes)
    check(vemx.read_mesh(path), **TAGGED, groups={"a": (2, 10), "b": (2, 20)})
    variables["x"] += ({"units": "degrees_east"},)
    write_netcdf(path, form, variables, **sizes)
    with pytest.warns(vemx.VemxWarning, match="degrees"):
        vemx.read_mesh(path)
    with pytest.raises(vemx.MeshError, match="truncated"), warnings.catch_warnings(action="ignore"):
        read(tmp_path, {"b.nc": path.read_bytes()[:-8]})


@pytest.mark.parametrize(("quadrilateral", "side"), [("QUAD4", 4), ("SHELL4", 6)])
def test_exodus_blocks_and_side_sets_are_tags(tmp_path, quadrilateral, side):
    def names(*words):
        return np.array(words, "S8").view("S1").reshape(-1, 8)

    variables = {
        "coordx": ("num_nodes", POINTS[:, 0]),
        "coordy": ("num_nodes", POINTS[:, 1]),
        "eb_prop1": ("num_el_blk", [10, 20]),
        "eb_names": ("num_el_blk len_name", names("room", "")),
        "connect1": ("num_el_in_blk1 four", [[1, 2, 3, 4]], {"elem_type": quadrilateral}),
        "connect2": ("num_el_in_blk2 three", [2, 5, 3], {"elem_type": "tri3"}),
        "ss_prop1": ("num_side_sets", [7]),
        "ss_names": ("num_side_sets len_name", names("wall")),
        "elem_ss1": ("num_side_sets", [1]),
        "side_ss1": ("num_side_sets", [side]),
    }
    sizes = {"num_nodes": 5, "num_dim": 2, "num_el_blk": 2, "len_name": 8, "four": 4, "three": 3}
    sizes |= {"num_el_in_blk1": 1, "num_el_in_blk2": 1, "num_side_sets": 1}
    write_netcdf(tmp_path / "a.e", "NETCDF3_64BIT_OFFSET", variables, **sizes)
    check(vemx.read_mesh(tmp_path / "a.e"), **TAGGED, groups={"room": (2, 10), "wall": (1, 7)})


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("suffix", "shape"), [(".xdmf", "triangle"), (".xdmf", "quadrilateral"), (".pvtu", "triangle")]
)
def test_what_dolfinx_writes_is_read_whole(comm, folder, suffix, shape):
    from dolfinx import io, mesh

    written = mesh.create_unit_square(comm, 4, 2, mesh.CellType[shape])
    written.topology.create_connectivity(1, 2)
    if suffix == ".pvtu":
        with io.VTKFile(comm, folder / "a.pvd", "w") as file:
            file.write_mesh(written)
    else:
        with io.XDMFFile(comm, folder / "a.xdmf", "w") as file:
            file.write_mesh(written)
            for dim, name, limit in ((2, "Cell tags", 0.51), (1, "Facet tags", 0.01)):
                found = mesh.locate_entities(written, dim, lambda x, limit=limit: x[0] < limit)
                tags = mesh.meshtags(written, dim, found, 5 + dim)
                tags.name = name
                file.write_meshtags(tags, written.geometry)
    comm.barrier()
    result = vemx.read_mesh(next(folder.glob(f"*{suffix}")), comm)
    data = comm.bcast(result.polygons.gathered())
    assert (data.num_cells, len(data.points)) == (16 if shape == "triangle" else 8, 15)
    assert result.area == pytest.approx(1)
    if suffix == ".xdmf":
        assert (data.cell_tags == np.where(measure(data).centroid[:, 0] < 0.5, 7, UNTAGGED)).all()
        on_left = (data.points[[data.corners, data.ends], 0] == 0).all(axis=0)
        assert (data.edge_tags == np.where(on_left, 6, UNTAGGED)).all()


def test_a_pvtu_drops_ghost_cells_and_joins_its_pieces(tmp_path):
    import meshio

    points = np.column_stack([POINTS, np.zeros(5)])
    cells = [("quad", [[0, 1, 2, 3]]), ("triangle", [[1, 4, 2]])]
    for i in range(2):
        arrays = {"vtkGhostType": np.uint8([[i], [1 - i]]), "material": [[10], [20]]}
        meshio.write_points_cells(tmp_path / f"{i}.vtu", points, cells, cell_data=arrays)
    text = '<VTKFile><PUnstructuredGrid><Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    files = {"a.pvtu": text + "</PUnstructuredGrid></VTKFile>"}
    check(read(tmp_path, files), [10, 20])
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(vemx.MeshError, match="1.vtu.*missing"):
        read(tmp_path, files)


@pytest.mark.parallel
def test_an_error_of_the_child_process_reaches_all_ranks(comm, folder):
    from_root(comm, lambda: (folder / "a.xdmf").write_text(XDMF))
    with pytest.raises(vemx.MeshError, match="no mesh 'barn'. Choose with layer from: house"):
        vemx.read_mesh(folder / "a.xdmf", comm, layer="barn")


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(0, 9), max_size=5), min_size=1, max_size=20))
def test_records_are_found_whatever_they_hold(records):
    stream = np.array([number for record in records for number in (len(record), *record)])
    expected = np.cumsum([0] + [1 + len(record) for record in records])[:-1]
    assert blocks.record_starts(1 + stream).tolist() == expected.tolist()
    assert blocks.NO_TAG == UNTAGGED


@pytest.mark.long
@pytest.mark.parallel
def test_public_files_have_the_cells_and_the_area_of_their_manifest(comm, corpus):
    files = corpus.parent / "field-files"
    rows = csv.DictReader((files / "MANIFEST.tsv").read_text().splitlines(), delimiter="\t")
    meshes = [row for row in rows if row["kind"] == "mesh"]
    assert meshes
    for row in meshes:
        with warnings.catch_warnings(action="ignore", category=vemx.VemxWarning):
            mesh = vemx.read_mesh(files / row["file"], comm)
        assert mesh.num_cells == int(row["cells_or_rows"]), row["file"]
        assert mesh.area == pytest.approx(float(row["area_or_sum_of_values"]), rel=1e-9)
