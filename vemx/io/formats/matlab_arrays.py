"""The arrays of a MAT-file, through SciPy or h5py. This runs in a child process."""

from pathlib import Path
from typing import Any

import numpy as np

from vemx.io.formats.isolation import Arrays, RefusalError

#: The names of the points and the cells, in lower case.
LAYOUTS = (
    ("node", "elem"),
    ("node3", "elem3"),
    ("node", "element"),
    ("vertices", "elements"),
    ("coord", "connectivity"),
)
_TAG_VARIABLES = ("id", "connectivity_bc", "bc_tag")
_WANTED = {*(name for layout in LAYOUTS for name in layout), *_TAG_VARIABLES}
_HDF5 = b"\x89HDF\r\n\x1a\n"

type _Variables = dict[str, Any]


def _load_up_to_v7(path: Path) -> tuple[list[str], list[_Variables]]:
    """The names in a file up to version 7, and the variables of it and of each struct."""
    from scipy.io import loadmat

    file = {k: v for k, v in loadmat(path, appendmat=False).items() if not k.startswith("__")}
    structs = [
        {name: value[name].item() for name in value.dtype.names}
        for value in file.values()
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
    ]
    return list(file), [file, *structs]


def _load_v7_3(path: Path) -> tuple[list[str], list[_Variables]]:
    """The same for version 7.3, which stores matrices transposed and cell arrays by reference."""
    import h5py

    def members(group: Any, kind: type) -> _Variables:
        # Follow only hard links, since the others may lead to other files.
        names = [n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)]
        return {n: group[n] for n in names if n[0] != "#" and isinstance(group[n], kind)}

    def entry(reference: Any) -> Any:
        # The low-level calls are several times quicker, and there is one per cell.
        dataset = h5py.h5r.dereference(reference, file.id)
        if dataset.dtype == object:  # A polyhedron is a cell array of its faces.
            return matrix(h5py.Dataset(dataset))
        values = np.empty(dataset.shape)
        dataset.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
        return values

    def matrix(dataset: Any) -> Any:
        values = np.zeros((0, 0)) if dataset.attrs.get("MATLAB_empty") else dataset[()].T
        return np.frompyfunc(entry, 1, 1)(values) if values.dtype == object else values

    with h5py.File(path, "r") as file:
        return [name for name in file if name[0] != "#"], [
            {n: matrix(d) for n, d in members(group, h5py.Dataset).items() if n.lower() in _WANTED}
            for group in (file, *members(file, h5py.Group).values())
        ]


def _real_matrix(value: Any, name: str) -> Any:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf" or value.ndim > 2:
        raise RefusalError(f"'{name}' must hold full matrices of real numbers.")
    return value


def load(path: Path) -> Arrays:
    """``points``; ``cells`` as a matrix, or flat with ``sizes``; and lymph's tags.

    Of polyhedra, ``sizes`` are those of the faces, and ``num_faces`` says how many each has.
    """
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith((b"# Created by Octave", _HDF5)):
        raise RefusalError("This is not MATLAB's format. In Octave, save it with 'save -v7'.")
    names, scopes = _load_v7_3(path) if head[512:] == _HDF5 else _load_up_to_v7(path)
    scopes = [{name.lower(): value for name, value in scope.items()} for scope in scopes]
    found = [
        (scope, *layout) for scope in scopes for layout in LAYOUTS if set(layout) <= set(scope)
    ]
    if not found:
        raise RefusalError(
            f"Found no mesh among the variables {names[:20]}. Name the points and the cells node "
            "and elem, node3 and elem3, Node and Element, vertices and elements, or region.coord "
            "and region.connectivity."
        )
    if len(found) > 1:
        raise RefusalError(f"The variables {names[:20]} hold several meshes. Save one per file.")
    scope, points, cells = found[0]
    arrays = {"points": _real_matrix(scope[points], points)}
    if points == "coord":
        arrays |= {
            name: _real_matrix(scope[name], name) for name in _TAG_VARIABLES if name in scope
        }
    if getattr(scope[cells], "dtype", None) != np.dtype(object):
        return arrays | {"cells": _real_matrix(scope[cells], cells)}
    rows = list(scope[cells].ravel(order="F"))
    if rows and all(getattr(row, "dtype", None) == np.dtype(object) for row in rows):
        arrays["num_faces"] = np.array([row.size for row in rows], dtype=np.int64)
        rows = [face for row in rows for face in row.ravel(order="F")]
    rows = [_real_matrix(row, cells) for row in rows]
    if any(row.size not in row.shape for row in rows):
        raise RefusalError(f"Each entry of '{cells}' must be one row or column of vertex numbers.")
    flat = np.concatenate([np.zeros(0), *rows], axis=None)
    return arrays | {"cells": flat, "sizes": np.array([row.size for row in rows], dtype=np.int64)}
