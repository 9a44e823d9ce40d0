"""Map layers: named features that are read, and polygons with cell means that are written."""

import json
import os
import warnings

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from pyogrio import raw

import vemx
from vemx.io import atomic, maps
from vemx.io.formats import isolation
from vemx.parallel import from_root, on_root

UTM = "EPSG:25832"
SUFFIXES = [".gpkg", ".geojson", ".shp"]
EAST, NORTH = 500_000, 5_700_000


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch, request):
    """A child process for each file would take most of these tests' time."""

    def load(*arguments):
        arrays = isolation.attempt(*arguments)
        if "error" in arrays:
            raise ValueError(str(arrays["error"]))
        return arrays

    if not request.node.get_closest_marker("parallel"):
        monkeypatch.setattr(isolation, "load_isolated", load)


def site(comm):
    mesh = vemx.create_rectangle(comm, [(EAST, NORTH), (EAST + 1000, NORTH + 700)], (3, 2))
    zones = {7: lambda x: x[0] < EAST + 300, -2: lambda x: x[0] > EAST + 700}
    mesh.cell_tags = vemx.mark_cells(mesh, zones)
    mesh.physical_groups.update({"[1, 2]": (2, 7), "=s\xe4nd <'\">": (2, -2)})
    return mesh


def table(path):
    meta, _, shapes, columns = raw.read(str(path))
    return meta["crs"], shapely.from_wkb(shapes), dict(zip(meta["fields"], columns, strict=True))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "suffix", [pytest.param(".gpkg", marks=pytest.mark.parallel), *SUFFIXES[1:]]
)
def test_a_map_holds_cell_means_and_reads_back(comm, folder, suffix):
    mesh, path = site(comm), folder / f"h{suffix}"
    h = vemx.Function(vemx.functionspace(mesh, ("VEM", 2)), name="h")
    h.interpolate(lambda x: (x[0] - EAST) ** 2)
    flux = np.arange(1, 13).reshape(6, 2) / 3 * [1e-20, -1e30]
    vemx.write(path, h, vemx.cell_function(mesh, flux, "q"), crs=25832)
    crs, shapes, columns = from_root(comm, lambda: table(path))
    x = shapely.get_x(shapely.centroid(shapes)) - EAST
    assert crs == UTM and list(columns) == ["h", "q_x", "q_y", "cell_tags", "group"]
    assert np.allclose(columns["h"], x**2 + (1000 / 3) ** 2 / 12, rtol=1e-9)
    assert np.allclose(np.c_[columns["q_x"], columns["q_y"]], flux, rtol=1e-14, atol=0)
    assert set(columns["group"][x < 300]) == {"[1, 2]"}
    assert np.isnan(columns["cell_tags"][abs(x - 500) < 1]).all()
    again = vemx.read_mesh(path, comm)
    assert again.crs == UTM and again.physical_groups == mesh.physical_groups
    old, new = mesh.topology.gathered(), again.topology.gathered()
    assert np.allclose(new.points[new.corners], old.points[old.corners], rtol=1e-14, atol=0)
    assert np.array_equal(new.cell_tags, old.cell_tags)
    assert np.array_equal(new.edge_tags, old.edge_tags)


def test_names_of_cells_survive_without_the_file_beside_a_shapefile(comm, tmp_path):
    vemx.write(tmp_path / "a.shp", site(comm))
    (tmp_path / "a.vemx").unlink()
    mesh = vemx.read_mesh(tmp_path / "a.shp", comm)
    assert mesh.physical_groups == {"[1, 2]": (2, 7), "=s\xe4nd <'\">": (2, -2)}
    assert mesh.crs is None


def test_derived_meshes_keep_the_crs(comm, tmp_path):
    mesh = vemx.create_unit_square(comm, 2, 2)
    mesh.crs = 25832
    solid = vemx.extrude(mesh, [0, 1])
    assert solid.crs == vemx.refine(mesh).crs == vemx.agglomerate(mesh, 2).crs == UTM
    vemx.write(tmp_path / "a.gpkg", mesh)
    assert table(tmp_path / "a.gpkg")[0] == UTM
    with pytest.raises(ValueError, match="the mesh is 3D"):
        vemx.write(tmp_path / "a.gpkg", solid)


@pytest.mark.parametrize("crs", ["UTM 32", "site.prj", "EPSG:999999", "PROJCS[]", 3.5, True, ""])
def test_a_bad_crs_is_refused(comm, tmp_path, crs):
    with pytest.raises(ValueError, match=r"Cannot write .*crs=.* Give a code"):
        vemx.write(tmp_path / "a.gpkg", site(comm), crs=crs)
    assert not contents(tmp_path)


def test_no_map_claims_degrees_silently(comm, tmp_path):
    mesh, path = vemx.create_unit_square(comm, 1, 1), tmp_path / "a.geojson"
    with pytest.warns(vemx.VemxWarning, match="longitude and latitude"):
        vemx.write(path, mesh)
    assert json.loads(path.read_text())["crs"] is None
    assert vemx.read_mesh(path, comm).crs is None
    with pytest.raises(ValueError, match="this one has none"):
        vemx.write(path, mesh, crs="+proj=tmerc +lon_0=8.1 +datum=WGS84")
    with pytest.warns(vemx.VemxWarning, match="is in degrees"):
        vemx.write(path, site(comm), crs=4326)


def test_names_that_a_shapefile_would_merge_are_reported(comm, tmp_path):
    mesh = vemx.create_unit_square(comm, 1, 1)
    values = {"concentration_a": 1, "concentration_b": 2, "darcy_velocity": [3, 4], "h": 5, "H": 6}
    functions = [vemx.cell_function(mesh, [value], name) for name, value in values.items()]
    with pytest.warns(vemx.VemxWarning, match="'concentration_b' as concentr_2"):
        vemx.write(tmp_path / "a.shp", *functions)
    columns = table(tmp_path / "a.shp")[2]
    assert list(columns) == ["concentrat", "concentr_2", "darcy_ve_x", "darcy_ve_y", "h", "H_2"]
    assert np.allclose(np.ravel(list(columns.values())), [1, 2, 3, 4, 5, 6])


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.lists(
        st.text("aA\xe4: '\"\n", min_size=1) | st.sampled_from(["fid", "geom", "id"]), max_size=4
    ),
    st.sampled_from(SUFFIXES),
    st.floats(-1e300, 1e300, allow_subnormal=False),
)
def test_every_field_keeps_its_value(tmp_path_factory, names, suffix, value):
    data = vemx.mesh.data.from_arrays([[0, 1, 2]], [(0, 0), (1, 0), (0, 1)], None, None)
    fields = {name: np.array([value * (i + 1)]) for i, name in enumerate(names)}
    path = tmp_path_factory.mktemp("map") / f"a{suffix}"
    notes = maps.write_map(path, data, fields, UTM)
    columns = {name: column for name, column in table(path)[2].items() if name != "FID"}
    assert np.allclose(list(columns.values()), list(fields.values()), rtol=1e-14, atol=0)
    assert bool(notes) == (list(columns) != list(fields))


def test_a_shapefile_is_replaced_whole_or_not_at_all(comm, tmp_path, monkeypatch):
    path, plain = tmp_path / "a.shp", vemx.create_unit_square(comm, 1, 1)
    vemx.write(path, site(comm), crs=UTM)
    before, replace = contents(tmp_path), os.replace
    (tmp_path / "a.dbf").chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        vemx.write(path, plain)
    (tmp_path / "a.dbf").chmod(0o644)

    def fail_at_last(source, target):
        if target.name == "a.shp":
            raise OSError(28, "No space left on device")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(atomic.os, "replace", fail_at_last)
        vemx.write(path, plain)
    assert contents(tmp_path) == before
    vemx.write(path, plain)
    assert sorted(contents(tmp_path)) == ["a.cpg", "a.dbf", "a.shp", "a.shx", "a.vemx"]


def test_a_geopackage_of_several_layers_is_read_by_layer_and_not_replaced(comm, tmp_path):
    path, well = tmp_path / "site.gpkg", shapely.to_wkb([shapely.Point(EAST, NORTH)])
    for layer in ("wells", "springs"):
        raw.write(str(path), well, [], [], layer=layer, geometry_type="Point", crs=UTM)
    with pytest.raises(ValueError, match="would all be lost"):
        vemx.write(path, site(comm))
    with pytest.raises(ValueError, match=r"several layers.*wells, springs"):
        vemx.read_features(path, comm)
    assert vemx.read_features(path, comm, "springs") == {"springs": shapely.Point(EAST, NORTH)}


def collection(rows, **members):
    features = [
        {"type": "Feature", "geometry": shape and shape.__geo_interface__, "properties": values}
        for shape, values in rows
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **members})


@pytest.mark.parametrize("_", [None, pytest.param("in a child", marks=pytest.mark.parallel)])
def test_features_come_by_name_with_their_attributes(comm, folder, _):
    rows = [
        (shapely.box(0, 0, 100, 100), {"Name": "sand", "kind": "zone", "T": 0.5}),
        (shapely.LineString([(0, 0), (300, 400)]), {"Name": "river ", "order": 2}),
        (shapely.box(100, 0, 200, 100), {"Name": "sand", "kind": "zone", "T": 0.25}),
        (shapely.Point(1, 2), {"since": "2020-01-02"}),
        (None, {"Name": "nothing"}),
    ]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::25832"}}
    on_root(comm, lambda: (folder / "site.geojson").write_text(collection(rows, crs=crs)))
    with pytest.warns(vemx.VemxWarning, match="1 feature without geometry"):
        found = vemx.read_features(folder / "site.geojson", comm)
    assert list(found) == ["sand", "river", "site_4"] and found.lines.crs == UTM
    assert found["sand"].equals(shapely.box(0, 0, 200, 100)) and found["river"].length == 500
    assert found.attributes["sand"]["T"] == (0.5, 0.25)
    assert found.attributes["river"] == {"kind": None, "T": None, "order": 2, "since": None}
    assert found.points.attributes["site_4"]["since"] == "2020-01-02"
    assert list(found.where(kind="zone")) == list(found.polygons) == ["sand"]
    with pytest.raises(KeyError, match="nearest names are .'river'"):
        found["rivr"]


def test_features_are_named_by_any_attribute(comm, tmp_path):
    path = tmp_path / "wells.json"
    path.write_text(collection([(shapely.Point(EAST, NORTH), {"number": 17})]))
    with warnings.catch_warnings(action="error"):
        wells = vemx.read_features(path, comm, name="number")
    assert list(wells) == ["17"] and wells.crs is None
    with pytest.raises(ValueError, match=r"wells.json: There is no attribute 'label'.*number"):
        vemx.read_features(path, comm, name="label")
    with pytest.raises(FileNotFoundError):
        vemx.read_features(tmp_path / "missing.gpkg", comm)


@pytest.mark.parametrize(("gap", "is_told"), [(2e-4, True), (1e-3, True), (0.05, False)])
def test_a_narrow_gap_between_polygons_is_told(comm, tmp_path, gap, is_told):
    boxes = [shapely.box(EAST, 0, EAST + 1, 1), shapely.box(EAST + 1 + gap, 0, EAST + 2, 1)]
    (tmp_path / "a.json").write_text(collection([(box, {}) for box in boxes]))
    with warnings.catch_warnings(record=True, action="always") as caught:
        vemx.read_mesh(tmp_path / "a.json", comm)
        vemx.read_mesh(tmp_path / "a.json", comm, weld=False)
    assert [f"narrow gap of {gap:g}" in str(w.message) for w in caught] == [True] * is_told


def test_a_mesh_of_features_has_their_crs(comm):
    zones = vemx.Features({"clay": shapely.box(0, 0, 0.5, 1)}, {}, UTM)
    assert vemx.create_voronoi(comm, 20, zones=zones, lloyd=2).crs == UTM
    wells = vemx.Features({"well": shapely.Point(0.8, 0.5)}, {}, "EPSG:25833")
    with pytest.warns(vemx.VemxWarning, match="different coordinate systems"):
        assert vemx.create_voronoi(comm, 60, zones=zones, points=wells, lloyd=2).crs is None


def test_features_serve_as_a_domain_and_as_sensors(comm):
    mesh = vemx.create_voronoi(comm, 4, vemx.Features({"site": shapely.box(0, 0, 2, 1)}, {}, None))
    h = vemx.Function(vemx.functionspace(mesh, ("VEM", 1)))
    h.interpolate(lambda x: x[0])
    shapes = {"type": shapely.Point(1.5, 0.5), "river": shapely.LineString([(0, 0.5), (2, 0.5)])}
    found = vemx.Features(shapes, {}, None)
    assert np.allclose(vemx.Points(found.points)(h), [1.5])
    assert np.allclose(vemx.LineIntegrals(found.lines)(h), [2])


def test_geojson_names_the_code_of_a_prj_file_and_of_a_system_with_heights(comm, tmp_path):
    mesh = vemx.create_unit_square(comm, 1, 1)
    vemx.write(tmp_path / "a.shp", mesh, crs=UTM)
    for crs in ((tmp_path / "a.prj").read_text(), f"{UTM}+5783"):
        vemx.write(tmp_path / "a.geojson", mesh, crs=crs)
        assert vemx.read_mesh(tmp_path / "a.geojson", comm).crs == UTM
