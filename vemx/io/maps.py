"""Writing polygons with attributes as a GeoPackage, GeoJSON or a shapefile, through pyogrio."""

import json
import re
import sqlite3
import struct
import tempfile
import warnings
from contextlib import closing, suppress
from itertools import count, product
from pathlib import Path
from typing import Any

import numpy as np

from vemx.arrays import Array, Floats, rows_of
from vemx.io.atomic import replace_together
from vemx.io.formats import gis_arrays
from vemx.io.optional import require
from vemx.mesh.crs import CRS_ADVICE
from vemx.mesh.data import UNTAGGED, MeshData

#: GDAL's options for a layer. By default it rounds GeoJSON, and takes a text such as [1] for JSON.
_OPTIONS = {
    ".gpkg": {},
    ".geojson": {"SIGNIFICANT_FIGURES": 17, "AUTODETECT_JSON_STRINGS": "NO", "WRITE_NAME": "NO"},
    ".shp": {"ENCODING": "UTF-8"},
}
#: A shapefile's limits in bytes, and on the number of its fields.
_LONGEST_NAME, _LONGEST_TEXT, _MOST_FIELDS = 10, 254, 255
#: What can lie beside a .shp file. A part of an older one would be taken for this one's.
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx", gis_arrays.SIDECAR)


def _cut(text: str, size: int | None) -> str:
    return text.encode(errors="replace")[:size].decode(errors="ignore")


def _value_columns(fields: dict[str, Floats], suffix: str, notes: list[str]) -> dict[str, Array]:
    """A column for each component, under a name that the format keeps as it is."""
    taken = {"cell_tags", "facet_tags", gis_arrays.GROUP}
    taken |= {"fid", "geom"} if suffix == ".gpkg" else set()
    columns, renamed = dict[str, Array](), []
    for name, values in fields.items():
        plain = re.sub(r"\W" if suffix == ".shp" else r"[\x00-\x1f]", "_", name)
        shape = values.shape[1:]
        axes = [
            "xy" if size == 2 else [f"{i:0{len(str(size - 1))}}" for i in range(size)]
            for size in shape
        ]
        endings = ["_" + "".join(index) for index in product(*axes)] if shape else [""]
        for attempt in count(1):
            tails = [(f"_{attempt}" if attempt > 1 else "") + ending for ending in endings]
            room = max(_LONGEST_NAME - len(tails[0]), 0) if suffix == ".shp" else None
            names = [_cut(plain, room) + tail for tail in tails]
            if taken.isdisjoint(map(str.lower, names)):
                break
        taken.update(map(str.lower, names))
        if names[0] != name + endings[0]:
            renamed.append(f"{name!r} as {', '.join(names)}")
        finite = np.where(np.isfinite(values), values, np.nan).reshape(len(values), -1)
        columns.update(zip(names, np.ascontiguousarray(finite.T), strict=True))
    if renamed:
        limit = f"have at most {_LONGEST_NAME} letters or digits, " if suffix == ".shp" else ""
        notes.append(
            f"Wrote {'; '.join(renamed)}. The names of fields must {limit}differ in more than "
            "their case, and not be reserved. Rename the Functions to choose others."
        )
    return columns


def _tag_columns(data: MeshData, suffix: str, notes: list[str]) -> dict[str, Array]:
    if data.cell_tags is None:
        return {}
    columns: dict[str, Array] = {"cell_tags": data.cell_tags.astype(np.int32)}
    names = {tag: name for name, (dim, tag) in reversed(data.groups.items()) if dim == 2}
    kept = {t: _cut(n, _LONGEST_TEXT if suffix == ".shp" else None) for t, n in names.items()}
    if kept != names:
        notes.append(f"Names of groups were cut to {_LONGEST_TEXT} bytes. A .gpkg file keeps them.")
    if names:
        tags, which = np.unique(data.cell_tags, return_inverse=True)
        columns[gis_arrays.GROUP] = np.array([kept.get(t) for t in tags.tolist()], object)[which]
    return columns


def _description(data: MeshData) -> str:
    """What a table of polygons cannot hold, as JSON: all groups, and the tagged edges."""
    tags = np.full(len(data.corners), UNTAGGED) if data.edge_tags is None else data.edge_tags
    edges = np.column_stack([np.sort([data.corners, data.ends], axis=0).T, tags])
    edges = np.unique(edges[tags != UNTAGGED], axis=0)
    return json.dumps(
        {
            "groups": {name: list(map(int, group)) for name, group in data.groups.items()},
            "edges": data.points[edges[:, :2]].tolist(),
            "facet_tags": edges[:, 2].tolist(),
        }
    )


def _restore_digits(table: Path, columns: list[Array]) -> None:
    """Rewrite with an exponent the numbers that lose digits in GDAL's 15 decimal places."""
    content = np.fromfile(table, np.uint8)
    rows, start, length = struct.unpack("<IHH", content[4:12].tobytes())
    records = content[start : start + rows * length].reshape(rows, length)
    widths = content[48::32][: len(columns)].astype(int)
    for values, end, width in zip(columns, 1 + widths.cumsum(), widths, strict=True):
        if values.dtype.kind == "f":
            lossy = (values != 0) & ((np.abs(values) < 0.1) | (np.abs(values) >= 1e15))
            text = f"%{width}.16e" * int(lossy.sum()) % tuple(values[lossy].tolist())
            records[lossy, end - width : end] = np.frombuffer(text.encode(), np.uint8).reshape(
                -1, width
            )
    content.tofile(table)


def _complete_geojson(file: Path, crs: str | None, description: str, notes: list[str]) -> None:
    head, key, features = file.read_bytes().partition(b'"features"')
    if crs is None:
        head += b'"crs": null,\n'
        notes.append(
            "There is no coordinate reference system, and map programs take such GeoJSON for "
            'longitude and latitude. Pass one, as in crs="EPSG:25832", or write a .gpkg file.'
        )
    elif b'"crs"' not in head:
        raise ValueError(
            "GeoJSON names a coordinate reference system by its code, and this one has none. "
            'Pass a code, as in crs="EPSG:25832", or write a .gpkg file.'
        )
    file.write_bytes(head + f'"{gis_arrays.MEMBER}": {description},\n'.encode() + key + features)


def _check_no_layer_is_lost(path: Path) -> None:
    layers = []
    if path.is_file():
        address = f"{path.resolve().as_uri()}?immutable=1"
        with suppress(sqlite3.Error), closing(sqlite3.connect(address, uri=True)) as database:
            query = "SELECT table_name FROM gpkg_contents WHERE table_name != 'layer_styles'"
            layers = [str(name) for (name,) in database.execute(f"{query} LIMIT 10")]
    if len(layers) > 1:
        raise ValueError(
            f"It holds the layers {', '.join(layers)}, which would all be lost. Choose another "
            "name, or delete the file first."
        )


def _write_layer(
    file: Path,
    title: str,
    data: MeshData,
    columns: dict[str, Array],
    crs: str | None,
    **options: Any,
) -> None:
    import shapely
    from pyogrio import raw

    rings = shapely.linearrings(data.points[data.corners], indices=rows_of(data.offsets))
    # GeoPackage keeps some beginnings for its own tables.
    is_usable = re.fullmatch(r"(?!gpkg|sqlite_|rtree_)\w[-\w .]*", title, re.IGNORECASE)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "'crs' was not provided|Value .* not successfully written"
        )
        raw.write(
            str(file),
            shapely.to_wkb(shapely.polygons(rings)),
            list(columns.values()),
            list(columns),
            field_mask=[v == UNTAGGED if v.dtype.kind == "i" else None for v in columns.values()],
            layer=title if is_usable else "cells",
            geometry_type="Polygon",
            crs=crs,
            layer_options=_OPTIONS[file.suffix],
            **options,
        )


def _identified(crs: str, points: Floats, folder: Path, notes: list[str]) -> str:
    """Check a coordinate system, and return its code if GDAL knows one, or else its WKT."""
    from pyogrio import read_info
    from pyogrio.errors import CRSError

    try:
        definition = gis_arrays.definition_of(crs, folder)
    except CRSError:
        definition = ""
    if not definition:
        raise ValueError(f"crs={crs!r:.80} is not a known coordinate system of maps. {CRS_ADVICE}")
    if gis_arrays.is_geographic(definition) and not gis_arrays.could_be_degrees(points):
        notes.append(
            f"crs={crs!r:.80} is in degrees, but the coordinates reach {np.abs(points).max():.0f}. "
            "They are written unchanged, so name the system that they are in."
        )
    return str(read_info(str(folder / "crs.shp"))["crs"])


def write_map(path: Path, data: MeshData, fields: dict[str, Floats], crs: str | None) -> list[str]:
    """Write a layer of polygons with a row of each field for each, and return the warnings."""
    require("pyogrio", f"Writing {path}")
    suffix, notes, description = path.suffix.lower(), list[str](), _description(data)
    columns = _value_columns(fields, suffix, notes) | _tag_columns(data, suffix, notes)
    if suffix == ".shp" and len(columns) > _MOST_FIELDS:
        raise ValueError(f"A shapefile holds {_MOST_FIELDS} fields, not {len(columns)}. Use .gpkg.")
    # GDAL gets a plain name in a folder of our own, since it takes some names for addresses.
    with tempfile.TemporaryDirectory(prefix="vemx-") as folder:
        file, beside = Path(folder, f"cells{suffix}"), dict[Path, Path | None]()
        if crs is not None:
            code = _identified(crs, data.points, Path(folder), notes)
            # GeoJSON can only name a code, which the WKT of a .prj file leaves out.
            crs = code if suffix == ".geojson" and "[" in crs and "[" not in code else crs
        if suffix == ".gpkg":
            _check_no_layer_is_lost(path)
            metadata = {gis_arrays.MEMBER: description}
            _write_layer(file, path.stem, data, columns, crs, layer_metadata=metadata)
            # SQLite would apply the journal of an older file to the new one.
            beside = {Path(f"{path}-{journal}"): None for journal in ("wal", "shm", "journal")}
        elif suffix == ".geojson":
            _write_layer(file, path.stem, data, columns, crs)
            _complete_geojson(file, crs, description, notes)
        else:
            _write_layer(file, path.stem, data, columns, crs)
            _restore_digits(file.with_suffix(".dbf"), list(columns.values()))
            if data.groups or data.edge_tags is not None:
                file.with_suffix(gis_arrays.SIDECAR).write_text(description)
            for part in _SHAPEFILE_PARTS:
                new = file.with_suffix(part)
                beside[path.with_suffix(part.upper())] = None
                beside[path.with_suffix(part)] = new if new.exists() else None
        replace_together(path, file, beside)
    return notes
