"""MATLAB's MAT-files, as mVEM, PolyMesher, Sutton's code and lymph save them. Indices from 1."""

from pathlib import Path

import numpy as np

from vemx.arrays import Array, Ints, offsets_of, rows_of
from vemx.io.formats import isolation
from vemx.io.formats.labels import with_edge_tags
from vemx.io.formats.lines import base_hint
from vemx.mesh.data import MeshError, as_integers, from_arrays
from vemx.mesh.distribution import CellData
from vemx.mesh.polyhedra.data import from_faces


def _could_be_cells(rows: Ints) -> bool:
    """Whether rows are long enough, and none comes back to a vertex that it has left."""
    if rows.shape[1] < 3:
        return False
    runs = ((rows != np.roll(rows, 1, axis=1)) & (rows != 0)).sum(axis=1)
    distinct = (np.diff(np.sort(rows, axis=1), axis=1, prepend=0) != 0).sum(axis=1)
    return bool((runs <= distinct + (rows == 0).any(axis=1)).all())


def _from_matrix(matrix: Array, by_columns: bool) -> tuple[Ints, Ints]:
    """The sizes and the indices of cells in rows or columns, padded with 0 or NaN."""
    rows = as_integers(np.where(np.isnan(matrix), 0, matrix), "The cells' vertices")
    rows = rows.T if by_columns else rows
    if not _could_be_cells(rows) and _could_be_cells(rows.T):
        rows = rows.T
    listed = rows != 0
    if (listed[:, 1:] > listed[:, :-1]).any() or not listed[:, :3].all():
        listed[:] = True  # These zeros are not padding.
    return listed.sum(axis=1), rows[listed]


def read(path: Path, notes: list[str]) -> CellData:
    """Read the mesh. In lymph's layout, ``id`` tags the cells and ``bc_tag`` the edges."""
    arrays = isolation.load_isolated("matlab_arrays", path)
    points = np.atleast_2d(arrays["points"])
    by_columns = len(points) in (2, 3) and points.shape[1] > len(points)
    points = points.T if by_columns else points
    if "sizes" in arrays:
        sizes, indices = arrays["sizes"], as_integers(arrays["cells"], "The cells' vertices")
    else:
        sizes, indices = _from_matrix(np.atleast_2d(arrays["cells"]), by_columns)
    offsets, count = offsets_of(sizes), len(points)
    cells = offsets_of(arrays["num_faces"]) if "num_faces" in arrays else None
    for entry in np.flatnonzero((indices < 1) | (indices > count))[:1]:
        cell = rows_of(offsets if cells is None else offsets[cells])[entry]
        raise MeshError(
            f"Cell {cell} has the vertex index {indices[entry]}, out of range "
            f"for {count} vertices. {base_hint(indices, count, 1)}"
        )
    if cells is not None:
        return from_faces(indices - 1, points, cells, offsets)
    data = from_arrays(
        indices - 1, points, offsets, arrays["id"].ravel() if "id" in arrays else None
    )
    if "connectivity_bc" not in arrays or "bc_tag" not in arrays:
        return data
    pairs = as_integers(arrays["connectivity_bc"], "connectivity_bc")
    tags = as_integers(arrays["bc_tag"], "bc_tag").ravel()
    if pairs.shape != (len(tags), 2):
        notes.append("Ignored bc_tag, which does not have one tag per row of connectivity_bc.")
        return data
    return with_edge_tags(data, pairs - 1, tags, notes)
