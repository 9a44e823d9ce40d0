"""Reading a model file, with every check that needs no mesh."""

import os
import stat

import numpy as np

from vemx.errors import about
from vemx.io.text import read_text
from vemx.mesh.crs import as_crs
from vemx.model.keys import check_keys
from vemx.model.tables import Table, parse
from vemx.parallel import Comm, from_root

#: The largest model file, in bytes. Geometry belongs in the mesh or the map.
MAX_SIZE = 1_000_000
#: The keys of [mesh] that go with one source of the mesh only.
_ONLY_WITH = {"file": ("tags", "weld"), "map": ("name", "domain", "cells", "seed")}


def paths(table: Table, key: str) -> list[str]:
    """The files that a key names, which are relative to the model file."""
    names = table.get(key, [])
    folder = os.path.dirname(table.file)
    return [
        os.path.join(folder, os.path.expanduser(name))
        for name in ([names] if isinstance(names, str) else names)
    ]


def inputs(model: Table) -> list[str]:
    """The files that a model reads."""
    return [path for key in _ONLY_WITH for path in paths(model.table("mesh"), key)]


def _check_mesh(mesh: Table) -> None:
    if ("file" in mesh) == ("map" in mesh):
        raise mesh.error(
            'The model needs one mesh. Under [mesh], give either file = "mesh.msh", or '
            'map = "site.geojson" with a domain and a number of cells.'
        )
    for source, keys in _ONLY_WITH.items():
        for key in keys:
            if key in mesh and source not in mesh:
                raise mesh.error(f"{key} goes with a {source} only. Remove it.", key)
        for path in paths(mesh, source):
            if not os.path.exists(path):
                raise mesh.error(
                    f"There is no file {path}. Give its path from the model file's folder.", source
                )
    with mesh.blamed("crs"):
        as_crs(mesh.get("crs"))
    if "map" in mesh:
        mesh.require("domain", '"outline"')
        mesh.require("cells", "2000")


def _check_diffusion(table: Table) -> None:
    value = np.array(table.get("diffusion", 1.0), dtype=float)
    if (np.linalg.eigvalsh(value / 2 + value.T / 2) if value.ndim == 2 else value).min() <= 0:
        need = "positive definite" if value.ndim == 2 else "positive"
        raise table.error(f"diffusion must be {need}, not {table['diffusion']}.", "diffusion")


def _check_boundary(boundary: Table) -> None:
    keys = list(boundary.content)
    if not keys or ("value" in keys and len(keys) > 1):
        raise boundary.error(
            f"{boundary.heading} has {' and '.join(keys) or 'no condition'}. Give a value alone, "
            "or a flux, or a conductance and the value outside."
        )
    if "conductance" in boundary or "outside" in boundary:
        boundary.require("conductance", "0.5")
        boundary.require("outside", "20")


def _check_features(model: Table) -> None:
    for well in model.tables("wells"):
        well.require("rate", "-500")
        if "map" not in model.table("mesh"):
            well.require("at", "[0.5, 0.5]")
    for river in model.tables("rivers"):
        river.require("stage", "300")
        river.require("conductance", "0.5")
        if "map" not in model.table("mesh"):
            river.require("along", "[[0, 0], [1, 2]]")


def _text(file: str) -> str:
    status = os.stat(file)
    with about(file):
        if not stat.S_ISREG(status.st_mode) or status.st_size > MAX_SIZE:
            raise ValueError(
                f"A model must be a regular file of at most {MAX_SIZE:,} bytes. Keep long lines "
                "and polygons in a map."
            )
        return read_text(file)


def _read(file: str) -> Table:
    model = parse(file, _text(file))
    check_keys(model)
    _check_mesh(model.table("mesh"))
    for table in (model.table("equation"), *model.tables("zones")):
        _check_diffusion(table)
    for boundary in model.tables("boundaries"):
        _check_boundary(boundary)
    _check_features(model)
    if "time" in model:
        for key, example in (("step", "0.1"), ("initial", "0")):
            model.table("time").require(key, example)
    if "start" in model.table("time"):
        model.table("time").require("unit", '"day", the unit of time of the coefficients')
    return model


def read_model(file: str, comm: Comm) -> Table:
    """The checked content of rank 0's model file, on all ranks."""
    return from_root(comm, lambda: _read(file))
