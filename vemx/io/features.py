"""Reading the named geometries of a map layer."""

import json
import os
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from vemx.errors import about, option
from vemx.io.formats import FORMATS
from vemx.io.reading import load_layer
from vemx.mesh.check import counted
from vemx.mesh.geometries import as_geometry, single_parts
from vemx.parallel import Comm, check_comm, from_root, warn


class Features(dict[str, Any]):
    """Shapely geometries by name, in the order of their file. `read_features` makes them.

    Attributes:
        attributes: For each name, a dict of its other attributes. An empty one is None.
        crs: The coordinate reference system, as a code or as WKT, or None.
    """

    def __init__(
        self, geometries: Mapping[str, Any], attributes: dict[str, dict[str, Any]], crs: str | None
    ) -> None:
        super().__init__(geometries)
        self.attributes, self.crs = attributes, crs

    def __missing__(self, name: str) -> Any:
        nearest = get_close_matches(str(name), list(self), 10, cutoff=0)
        raise KeyError(f"There is no feature {name!r}. The nearest names are {nearest}.")

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        """The features as GeoJSON, so that they serve wherever a layer of geometries does."""
        features = [
            {
                "type": "Feature",
                "geometry": geometry.__geo_interface__,
                "properties": self.attributes.get(name, {}) | {"name": name},
            }
            for name, geometry in self.items()
        ]
        return {"type": "FeatureCollection", "features": features}

    def _selected(self, is_wanted: Callable[[str], bool]) -> "Features":
        geometries = {name: self[name] for name in self if is_wanted(name)}
        attributes = {name: self.attributes.get(name, {}) for name in geometries}
        return Features(geometries, attributes, self.crs)

    def _of_dimension(self, dim: int) -> "Features":
        import shapely

        return self._selected(lambda name: shapely.get_dimensions(self[name]) == dim)

    @property
    def points(self) -> "Features":
        """The features that are points."""
        return self._of_dimension(0)

    @property
    def lines(self) -> "Features":
        """The features that are lines."""
        return self._of_dimension(1)

    @property
    def polygons(self) -> "Features":
        """The features that are polygons."""
        return self._of_dimension(2)

    def where(self, /, **values: Any) -> "Features":
        """The features whose attributes have these values, as in ``where(kind="zone")``."""
        known = {key for row in self.attributes.values() for key in row}
        for key in sorted(values.keys() - known) if self else ():
            raise ValueError(f"There is no attribute {key!r}. Choose from {sorted(known)}.")
        return self._selected(lambda name: values.items() <= self.attributes.get(name, {}).items())


def _naming_column(columns: list[str], name: str | None) -> str | None:
    """The attribute that holds the names. Shapefiles often spell it in capitals."""
    wanted = "name" if name is None else name
    alike = [column for column in columns if column.casefold() == wanted.casefold()]
    if name is not None and not alike:
        raise ValueError(
            f"There is no attribute {name!r}. Leave out {option('name')}"
            + (f", or choose from {', '.join(columns)}." if columns else ".")
        )
    return wanted if wanted in alike else next(iter(alike), None)


def _text(value: Any) -> str:
    is_whole = isinstance(value, float) and value.is_integer()
    return "" if value is None else str(int(value) if is_whole else value).strip()


def _joined(name: str, geometries: list[Any]) -> Any:
    """One geometry for all features of a name."""
    import shapely

    if len(geometries) == 1:
        return geometries[0]
    parts = single_parts(as_geometry(geometries, name, keep_z=True))
    dims = np.unique(shapely.get_dimensions(parts))
    if len(dims) > 1:
        kinds = " and ".join(sorted({part.geom_type for part in parts}))
        raise ValueError(f"The name {name!r} is given to a {kinds}. Rename one of them.")
    whole = (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)[dims[0]](parts)
    do_parts_meet = not whole.is_valid and shapely.is_valid(parts).all()
    return shapely.union_all(parts) if do_parts_meet else whole


def _shared(values: list[Any]) -> Any:
    return values[0] if all(value == values[0] for value in values) else tuple(values)


def _features(layer: dict[str, Any], name: str | None, notes: list[str]) -> Features:
    import shapely

    geometries, columns = shapely.from_wkb(layer["geometries"]), layer["columns"]
    kept = np.flatnonzero(~shapely.is_missing(geometries) & ~shapely.is_empty(geometries))
    if len(kept) == 0:
        raise ValueError("There are no features with a geometry. Choose another file or layer.")
    if len(kept) < len(geometries):
        notes.append(f"Ignored {counted(len(geometries) - len(kept), 'feature')} without geometry.")
    column = _naming_column(list(columns), name)
    names = [""] * len(geometries) if column is None else list(map(_text, columns.pop(column)))
    taken, rows = set(names), dict[str, list[int]]()
    for row in kept.tolist():
        substitute = layer["title"] if len(geometries) == 1 else f"{layer['title']}_{row + 1}"
        while substitute in taken:
            substitute += "_"
        rows.setdefault(names[row] or substitute, []).append(row)
    attributes = {
        key: {field: _shared([values[i] for i in own]) for field, values in columns.items()}
        for key, own in rows.items()
    }
    joined = {key: _joined(key, list(geometries[own])) for key, own in rows.items()}
    return Features(joined, attributes, layer["crs"])


def _layer(path: Path, layer: str | None) -> dict[str, Any]:
    path.stat()  # A missing file gives Python's own error.
    if FORMATS.get(path.suffix.lower()) != "gis_arrays" or not path.is_file():
        raise ValueError("This is not a map layer. Name a .gpkg, .geojson, .json or .shp file.")
    with path.open("rb") as file:
        if not file.read(1):
            raise ValueError("The file is empty.")
    arrays = load_layer("feature_arrays", path, layer)
    return dict(json.loads(arrays["json"].tobytes()))


def read_features(
    path: str | os.PathLike[str],
    comm: Comm = MPI.COMM_WORLD,
    layer: str | None = None,
    name: str | None = None,
) -> Features:
    """Read the points, lines and polygons of a map layer by name, and give them to every rank.

    Features of one name become one geometry, and an attribute in which they differ becomes the
    tuple of their values. A feature without a name gets that of the layer, with its own number
    if there are several features: ``wells_1``, ``wells_2``, ...

    Args:
        path: A GeoPackage, a GeoJSON file or a shapefile.
        comm: The communicator.
        layer: The layer to read, if a GeoPackage has several.
        name: The attribute that holds the names; by default "name", in any case.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, or lacks the layer or the attribute.
    """
    check_comm(comm)

    def read() -> tuple[Features, list[str]]:
        if not isinstance(path, str | os.PathLike):
            raise ValueError("The first argument must be a path: read_features(path, comm).")
        with about(path):
            for keyword, value in (("layer", layer), ("name", name)):
                if not isinstance(value, str | None):
                    raise ValueError(f"{option(keyword)} must be a text, not {value!r}.")
            content = _layer(Path(os.path.expanduser(path)), layer)
            notes = content["notes"]
            return _features(content, name, notes), [f"{path}: {note}" for note in notes]

    features, notes = from_root(comm, read)
    for note in notes:
        warn(comm, note)
    return features
