"""Shapefiles, GeoJSON and GeoPackages, through pyogrio. This runs in a child process.

GDAL picks a driver by a file's content, and some drivers open network addresses. So it gets only
files whose first bytes fit their suffix, and GeoJSON that is written anew without any link.
"""

import json
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from vemx.arrays import Array, Ints
from vemx.io.formats import blocks
from vemx.io.formats.isolation import Arrays, RefusalError, companion
from vemx.io.text import read_text

_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0"}
_CRS_CODE = re.compile(r"(?:urn:ogc:def:crs:)?(EPSG|OGC):(?:[\d.]*:)?(\w+)", re.IGNORECASE)
_NOT_A_NUMBER = re.compile(r"[^-+.e\d\[\], ][^\],]*")
_NO_POLYGONS = "There are no polygons. Each cell of the mesh must be a polygon feature."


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


def _plain_geojson(path: Path) -> str:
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
    plain["features"] = [
        {
            "type": "Feature",
            "properties": feature.get("properties"),
            "geometry": _plain_geometry(feature["geometry"]),
        }
        for feature in features
    ]
    return json.dumps(plain).replace("<", r"\u003c")


def _source(path: Path, folder: Path, notes: list[str]) -> Path:
    """The file under a plain name, since pyogrio gives a meaning to characters such as '!'."""
    suffix = path.suffix.lower()
    if suffix not in _SIGNATURES:
        (folder / "mesh.geojson").write_text(_plain_geojson(path))
        return folder / "mesh.geojson"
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
    return source


def _is_geographic(crs: str | None, folder: Path) -> bool:
    """Whether a coordinate system has degrees. pyogrio spells a code out only in a .prj file."""
    from pyogrio import raw

    if crs and _CRS_CODE.fullmatch(crs):
        nothing = np.array([], dtype=object)
        raw.write(str(folder / "crs.shp"), nothing, [], [], geometry_type="Point", crs=crs)
        crs = (folder / "crs.prj").read_text() if (folder / "crs.prj").exists() else ""
    return bool(re.match(r'GEOGC\w+\["(?!undefined)', crs or "", re.IGNORECASE))


def _attributes(meta: dict[str, Any], columns: list[Array]) -> dict[str, Array]:
    found = {}
    for name, declared, values in zip(meta["fields"], meta["dtypes"], columns, strict=True):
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


def load(path: Path, layer: str | None = None) -> Arrays:
    """The polygons of one layer as cells, its lines, and their attributes."""
    import pyogrio

    pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": False, "OGR_GEOJSON_MAX_OBJ_SIZE": 0})
    found = blocks.Blocks()
    with tempfile.TemporaryDirectory() as name:
        source = _source(path, Path(name), found.notes)
        if source.suffix == ".shp" and not source.with_suffix(".shx").exists():
            pyogrio.set_gdal_config_options({"SHAPE_RESTORE_SHX": True})
        layers = [
            str(title)
            for title, kind in pyogrio.list_layers(str(source))
            if kind and not re.search("Point|LineString", kind)
        ]
        if not layers:
            raise RefusalError(_NO_POLYGONS)
        titles = layers if source.suffix == ".gpkg" else [path.stem]
        title = layers[blocks.chosen_layer(titles, layer)]
        meta, _, geometry, columns = pyogrio.raw.read(str(source), layer=title)
        if len(geometry) < pyogrio.read_info(str(source), layer=title)["features"]:
            found.notes.append("Some features were not read: they are deleted, or damaged.")
        geographic = _is_geographic(meta["crs"], Path(name))
    parts, owners = _simple_parts(shapely.from_wkb(geometry, on_invalid="fix"), found.notes)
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
    # GeoJSON is in degrees by default, but plane coordinates are often saved in it all the same.
    if geographic and (np.abs(points[:, :2]) <= (360, 90)).all():
        found.notes.append(blocks.DEGREES)
    used, nodes = np.unique(blocks.first_coincident(points[:, :2]), return_inverse=True)
    values = {key: column[owners] for key, column in _attributes(meta, columns).items()}
    found.add(np.where(closed, blocks.POLYGON, blocks.POLYLINE), nodes, values, sizes - closed)
    return found.arrays(points[used, :2], oriented=False)
