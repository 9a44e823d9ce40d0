"""The features of a map layer, for `read_features`. This runs in a child process."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from vemx.arrays import Array
from vemx.io.formats.gis_arrays import read_layer
from vemx.io.formats.isolation import Arrays


def _plain_values(declared: str, column: Array) -> list[Any]:
    """Python's values, with None for a null. Integers with a null among them come as floats."""
    if column.dtype.kind == "f":
        kind = bool if declared == "bool" else int if "int" in declared else float
        return [None if value != value else kind(value) for value in column.tolist()]
    return [value.tolist() if isinstance(value, np.ndarray) else value for value in column.tolist()]


def load(path: Path, layer: str | None = None) -> Arrays:
    """One array, with the bytes of a JSON text."""
    import shapely

    notes: list[str] = []
    found = read_layer(path, layer, notes, as_mesh=False)
    content = {
        "title": found.title,
        "crs": found.crs,
        "notes": notes,
        "geometries": shapely.to_wkb(found.geometries, hex=True).tolist(),
        "columns": {name: _plain_values(*column) for name, column in found.columns.items()},
    }
    return {"json": np.frombuffer(json.dumps(content, default=str).encode(), np.uint8)}
