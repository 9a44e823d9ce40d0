"""Shapefiles, GeoJSON and GeoPackages, through pyogrio. This runs in a child process.

GDAL picks a driver by a file's content, and some drivers open network addresses. So it gets only
files whose first bytes fit their suffix, and GeoJSON that is written anew without any link.
"""

import json
import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from vemx.arrays import Array, Floats, Ints
from vemx.io.formats import blocks
from vemx.io.formats.isolation import Arrays, RefusalError, companion
from vemx.io.text import read_text

#: `vemx.write` keeps groups and tagged edges as JSON: under this name in GeoJSON and in a
#: GeoPackage's metadata, and in a file of this suffix beside a shapefile.
MEMBER, SIDECAR = "vemx", ".vemx"
#: The attribute that holds the name of a cell's tag.
GROUP = "group"
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_CRS_CODE = re.compile(
    r"(?:urn:ogc:def:crs:)?(EPSG|OGC|ESRI|IGNF):(?!def:)(?:[\d.]*:)?(\w+)", re.IGNORECASE
)
_NOT_A_NUMBER = re.compile(r"[^-+.e\d\[\], ][^\],]*")
_NO_POLYGONS = "There are no polygons. Each cell of the mesh must be a polygon feature."


@dataclass
class Layer:
    """A layer's features. A column is its declared type and its values."""

    title: str
    geometries: Array
    columns: dict[str, tuple[str, Array]]
    crs: str | None
    description: dict[str, Any]


def _plain_geometry(geometry: Any) -> Any:
    if geometry is None:
        return None
    if "geometries" in geometry:
        parts = list(map(_plain_geometry, geometry["geometries"]))
        return {"type": "GeometryCollection", "geometries": parts}
    # GDAL would take such a geometry for an empty one.
    if word := _NOT_A_NUMBER.search(json.dumps(geometry["coordinates"])):
        raise RefusalError(f"The coordinate {word[0][:40]} is not a finite number. Correct it.")
    return {"type": geometry["type"], "coordinates": geometry["coordinates"]}


def _plain_geojson(path: Path) -> dict[str, Any]:
    """The features' geometry and properties, and the code of their coordinate system."""
    try:
        root = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise RefusalError(
            f"Line {error.lineno}: the file is truncated, or is not JSON. {error.msg}."
        ) from None
    if not isinstance(root, dict) or not {"features", "geometry", "coordinates", "geometries"} & {
        *root
    }:
        raise RefusalError("This is not GeoJSON: it has no features.")
    features = root.get("features", [root if "geometry" in root else {"geometry": root}])
    plain: dict[str, Any] = {"type": "FeatureCollection"}
    if code := _CRS_CODE.search(json.dumps(root.get("crs"))):
        plain["crs"] = {"type": "name", "properties": {"name": f"{code[1]}:{code[2]}"}}
    elif MEMBER in root or root.get("crs"):  # Other programs leave it out to mean degrees.
        plain["crs"] = None
    plain[MEMBER] = root.get(MEMBER)
    plain["features"] = [
        {
            "type": "Feature",
            "properties": feature.get("properties"),
            "geometry": _plain_geometry(feature["geometry"]),
        }
        for feature in features
    ]
    return plain


def _source(path: Path, folder: Path, notes: list[str]) -> tuple[Path, dict[str, Any]]:
    """The file under a plain name, since pyogrio gives a meaning to characters such as '!'.

    With it comes what GDAL does not report: the member of vemx, and ``crs`` None if unknown.
    """
    suffix, members = path.suffix.lower(), {}
    if suffix not in _SIGNATURES:
        plain = _plain_geojson(path)
        members = {MEMBER: plain.pop(MEMBER), "crs": plain.get("crs", "default")}
        (folder / "mesh.geojson").write_text(json.dumps(plain).replace("<", r"\u003c"))
        return folder / "mesh.geojson", members
    with path.open("rb") as file:
        head = file.read(28)
    if not head.startswith(_SIGNATURES[suffix]):
        raise RefusalError(f"This is not a {suffix} file: its first bytes are wrong.")
    source = folder / f"mesh{suffix}"
    source.symlink_to(path)
    if suffix == ".shp":
        if 2 * int.from_bytes(head[24:]) > path.stat().st_size:
            raise RefusalError("The file is truncated: it is shorter than its header claims.")
        for part in (".shx", ".dbf", ".prj", ".cpg"):
            names = [path.stem + part, path.stem + part.upper()]
            for name in [name for name in names if path.with_name(name).exists()][:1]:
                source.with_suffix(part).symlink_to(companion(path, name))
        if not source.with_suffix(".dbf").exists():
            notes.append(f"No attributes were read, since {path.stem}.dbf is not beside the file.")
        if path.with_suffix(SIDECAR).is_file():
            members[MEMBER] = json.loads(read_text(companion(path, path.stem + SIDECAR)))
    return source, members


def definition_of(crs: str, folder: Path) -> str:
    """The WKT of a map's coordinate system, or "". pyogrio spells it out only in a .prj file."""
    from pyogrio import raw

    nothing = np.array([], dtype=object)
    raw.write(str(folder / "crs.shp"), nothing, [], [], geometry_type="Point", crs=crs)
    return (folder / "crs.prj").read_text() if (folder / "crs.prj").exists() else ""


def is_geographic(definition: str) -> bool:
    """Whether WKT describes longitude and latitude."""
    return bool(re.match(r"GEOGC", definition, re.IGNORECASE))


def could_be_degrees(points: Floats) -> bool:
    """Whether coordinates lie in the range of longitude and latitude."""
    return bool((np.abs(points) <= (360, 90)).all())


def _credible_crs(crs: str | None, points: Floats, folder: Path, notes: list[str]) -> str | None:
    """A layer's coordinate system, unless it is a placeholder or the coordinates contradict it."""
    if not crs or re.match(r'\w+\["undefined', crs, re.IGNORECASE):
        return None
    if is_geographic(definition_of(crs, folder) if _CRS_CODE.fullmatch(crs) else crs):
        # GeoJSON is in degrees by default, but plane coordinates are often saved in it.
        if not could_be_degrees(points):
            return None
        notes.append(blocks.DEGREES)
    return crs


def read_layer(path: Path, layer: str | None, notes: list[str], as_mesh: bool) -> Layer:
    """One layer of a file. For a mesh, the layers of points and of lines do not count."""
    import pyogrio

    pyogrio.set_gdal_config_options(
        {
            "SHAPE_RESTORE_SHX": False,
            "OGR_GEOJSON_MAX_OBJ_SIZE": 0,
            "OGR_GEOJSON_DATE_AS_STRING": True,
        }
    )
    with tempfile.TemporaryDirectory() as folder:
        source, members = _source(path, Path(folder), notes)
        if source.suffix == ".shp" and not source.with_suffix(".shx").exists():
            pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": True})
        layers = [
            str(title)
            for title, kind in pyogrio.list_layers(str(source))
            if kind and not (as_mesh and re.search("Point|LineString", kind))
        ]
        if not layers:
            raise RefusalError(_NO_POLYGONS if as_mesh else "There is no layer with geometries.")
        titles = layers if source.suffix == ".gpkg" else [path.stem]
        chosen = blocks.chosen_layer(titles, layer, *(() if as_mesh else ("layer", "layers")))
        meta, _, wkb, values = pyogrio.raw.read(str(source), layer=layers[chosen])
        info = pyogrio.read_info(str(source), layer=layers[chosen])
        if len(wkb) < info["features"]:
            notes.append("Some features were not read: they are deleted, or damaged.")
        geometries = shapely.from_wkb(wkb, on_invalid="fix")
        crs = meta["crs"] if members.get("crs", "default") else None
        crs = _credible_crs(crs, shapely.get_coordinates(geometries), Path(folder), notes)
    description = members.get(MEMBER) or json.loads(
        (info["layer_metadata"] or {}).get(MEMBER, "{}")
    )
    columns = dict(zip(meta["fields"], zip(meta["dtypes"], values, strict=True), strict=True))
    return Layer(titles[chosen], geometries, columns, crs, description)


def _attributes(columns: dict[str, tuple[str, Array]]) -> dict[str, Array]:
    found = {}
    for name, (declared, values) in columns.items():
        if re.match("u?int|bool", declared):  # With a null among them, they come as floats.
            found[name] = np.where(values != values, blocks.NO_TAG, values.astype(float))
            found[name] = found[name].astype(np.int64)
        elif values.dtype.kind == "f":
            found[name] = values
        elif values.dtype.kind == "O" and set(map(type, values)) <= {str, type(None)}:
            found[name] = np.strings.strip(np.where(values.astype(bool), values, "").astype(str))
    return found


def _simple_parts(features: Array, notes: list[str]) -> tuple[Array, Ints]:
    """The lines and the polygons without holes that make up the features, and the owner of each."""
    parts, owners = features, np.arange(len(features))
    while (shapely.get_type_id(parts) > 3).any():
        parts, index = shapely.get_parts(parts, return_index=True)
        owners = owners[index]
    kept = (shapely.get_dimensions(parts) > 0) & ~shapely.is_empty(parts)
    parts, owners = parts[kept], owners[kept]
    if lost := len(features) - len(np.unique(owners)):
        notes.append(f"Ignored {lost} of {len(features)} features, which are points or empty.")
    holed = shapely.get_num_interior_rings(parts) > 0
    for part in np.flatnonzero(holed)[~shapely.is_valid(parts[holed])][:1]:
        reason = shapely.is_valid_reason(parts[part])
        raise RefusalError(f"Feature {owners[part]} is not a valid polygon: {reason}. Repair it.")
    parts[holed] = shapely.constrained_delaunay_triangles(parts[holed])
    parts, index = shapely.get_parts(parts, return_index=True)
    owners = owners[index]
    if split := np.count_nonzero(np.bincount(owners[shapely.get_dimensions(parts) == 2]) > 1):
        notes.append(
            f"Split {split} of {len(features)} features into several cells, so cells and features "
            "differ in their numbers. Each part is a cell, and a part with holes is triangulated."
        )
    return parts, owners


def _groups(description: dict[str, Any], values: dict[str, Array]) -> list[tuple[str, int, int]]:
    """The groups that vemx wrote. Those of cells survive in the attributes of a converted file."""
    groups = {name: (int(d), int(tag)) for name, (d, tag) in description.get("groups", {}).items()}
    names, tags = values.get(GROUP), values.get("cell_tags")
    if names is not None and tags is not None and (names.dtype.kind, tags.dtype.kind) == ("U", "i"):
        for tag, row in zip(*np.unique(tags, return_index=True), strict=True):
            if tag != blocks.NO_TAG and (2, tag) not in groups.values():
                groups.setdefault(str(names[row]), (2, int(tag)))
    return [(name, *group) for name, group in groups.items()]


def load(path: Path, layer: str | None = None) -> Arrays:
    """The polygons of one layer as cells, its lines, and their attributes."""
    found = blocks.Blocks()
    content = read_layer(path, layer, found.notes, as_mesh=True)
    parts, owners = _simple_parts(content.geometries, found.notes)
    closed = shapely.get_dimensions(parts) == 2
    if not closed.any():
        raise RefusalError(_NO_POLYGONS)
    sizes = shapely.get_num_coordinates(parts)
    points = shapely.get_coordinates(parts, include_z=True)
    points = np.delete(points, np.cumsum(sizes)[closed] - 1, axis=0)  # Rings repeat their start.
    heights = np.unique(points[np.isfinite(points[:, 2]), 2])
    if len(heights) > 1:
        found.notes.append(
            f"Ignored the z values, from {heights[0]:g} to {heights[-1]:g}: the mesh is the view "
            "from above."
        )
    edges = np.array(content.description.get("edges", []), dtype=float).reshape(-1, 2)
    count, points = len(points), np.concatenate([points[:, :2], edges])
    used, nodes = np.unique(blocks.first_coincident(points), return_inverse=True)
    values = {key: column[owners] for key, column in _attributes(content.columns).items()}
    kinds = np.where(closed, blocks.POLYGON, blocks.POLYLINE)
    found.add(kinds, nodes[:count], values, sizes - closed)
    if len(edges):
        tags = {"facet_tags": np.array(content.description["facet_tags"], dtype=np.int64)}
        found.add(blocks.POLYLINE, nodes[count:].reshape(-1, 2), tags)
    for group in _groups(content.description, values):
        found.name(*group)
    return found.arrays(points[used], oriented=False) | {"crs": np.array(content.crs or "")}
