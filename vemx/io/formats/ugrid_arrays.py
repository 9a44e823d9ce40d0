"""NetCDF files with the UGRID conventions, through netCDF4. This runs in a child process."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from vemx.arrays import Array, Floats
from vemx.io.formats.blocks import DEGREES, LINE, NO_TAG, POLYGON, Blocks, chosen_layer
from vemx.io.formats.isolation import Arrays, RefusalError
from vemx.io.formats.netcdf import open_netcdf


def _variables(dataset: Any, mesh: Any, attribute: str) -> list[Any]:
    """The variables that an attribute of the mesh names."""
    names = str(getattr(mesh, attribute, "")).split()
    if not names or not set(names) <= set(dataset.variables):
        raise RefusalError(
            f"The attribute {attribute} of '{mesh.name}' must name variables of the file, but is "
            f"'{' '.join(names)}'. Save the mesh together with its data."
        )
    return [dataset[name] for name in names]


def _description(variable: Any) -> str:
    return f"{getattr(variable, 'standard_name', '')} {getattr(variable, 'units', '')}".lower()


def _points(dataset: Any, mesh: Any, notes: list[str]) -> Floats:
    axes = _variables(dataset, mesh, "node_coordinates")
    angles = [axis for axis in axes if re.search("degree|longitude|latitude", _description(axis))]
    plane = [axis for axis in axes if axis not in angles]
    if len(plane) < 2:
        notes.append(DEGREES)
    pair = (plane if len(plane) >= 2 else axes)[:2]
    if re.search("latitude|north|projection_y", _description(pair[0])):
        pair.reverse()
    # Single precision stays so, for the warning that it is too coarse.
    columns = [axis[:] for axis in pair]
    kind = np.float32 if all(column.dtype == np.float32 for column in columns) else float
    return np.column_stack([np.ma.filled(column.astype(kind), np.nan) for column in columns])


def _connectivity(dataset: Any, mesh: Any, place: str) -> tuple[np.ma.MaskedArray, str]:
    """The nodes of each face or edge, from 0 and with the padding masked, and their dimension."""
    variable = _variables(dataset, mesh, f"{place}_node_connectivity")[0]
    rows = np.ma.masked_invalid(variable[:])
    dimension = getattr(mesh, f"{place}_dimension", None)
    if dimension == variable.dimensions[1]:
        rows = rows.T
    else:
        dimension = variable.dimensions[0]
    # Some writers pad with a negative number that they do not declare.
    rows = np.ma.masked_less(rows.filled(0).astype(np.int64) - rows.mask * 2**62, 0)
    return rows - int(getattr(variable, "start_index", 0)), dimension


def _values(dataset: Any, dimension: str) -> dict[str, Array]:
    """The variables that have one number for each face or edge."""
    found = {}
    for name, variable in dataset.variables.items():
        if variable.dimensions == (dimension,) and np.dtype(variable.dtype).kind in "iuf":
            values = variable[:]
            whole = values.dtype.kind in "iu"
            values = values.astype(np.int64 if whole else float)
            # xarray adds an index that is named like the dimension.
            if name != dimension:
                found[name] = np.ma.filled(values, NO_TAG if whole else np.nan)
    return found


def _with_meanings(variable: Any, values: Array) -> list[tuple[str, int]]:
    """The names that CF's flag attributes give to the values that occur."""
    flags = np.atleast_1d(getattr(variable, "flag_values", [])).tolist()
    pairs = zip(str(getattr(variable, "flag_meanings", "")).split(), flags, strict=False)
    return [(name, flag) for name, flag in pairs if isinstance(flag, int) and flag in values]


def load(path: Path, layer: str | None = None) -> Arrays:
    """The faces of a 2D topology, and its edges if they have whole numbers that could be tags."""
    with open_netcdf(path) as dataset:
        meshes = dataset.get_variables_by_attributes(cf_role="mesh_topology")
        if not meshes and "num_el_blk" in dataset.dimensions:
            raise RefusalError("This is an Exodus file. Give it the suffix .exo.")
        flat = [mesh for mesh in meshes if hasattr(mesh, "face_node_connectivity")]
        if any(hasattr(mesh, "volume_node_connectivity") for mesh in meshes):
            raise RefusalError("The mesh is 3D. vemx needs polygons in a plane z = constant.")
        if not flat:
            raise RefusalError(
                "There is no 2D UGRID mesh: no variable has cf_role = 'mesh_topology' and a "
                "face_node_connectivity."
            )
        mesh = flat[chosen_layer([mesh.name for mesh in flat], layer)]
        blocks, meanings = Blocks(), {}
        for place, kind in (("face", POLYGON), ("edge", LINE)):
            if (
                kind == LINE
                and getattr(mesh, "edge_node_connectivity", "") not in dataset.variables
            ):
                continue
            rows, dimension = _connectivity(dataset, mesh, place)
            values = _values(dataset, dimension)
            if kind == POLYGON or any(array.dtype.kind == "i" for array in values.values()):
                blocks.add(kind, rows.compressed(), values, rows.count(axis=1))
            for name, array in values.items():
                for meaning, flag in _with_meanings(dataset[name], array):
                    meanings[f"meaning/{name}/{meaning}"] = np.array(flag)
        return blocks.arrays(_points(dataset, mesh, blocks.notes)) | meanings
