"""Geomview's OFF: a keyword, counts, rows ``x y z``, and rows ``n i1 .. in`` that count from 0."""

import re
from pathlib import Path

import numpy as np

from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.data import MeshData, MeshError, from_arrays

# The prefixes announce further columns. ModelNet's files lack the space before the counts.
_KEYWORD = re.compile(r"^[ \t]*(?:st)?c?n?off(?![a-z])", re.IGNORECASE | re.MULTILINE)


def read(path: Path, notes: list[str]) -> MeshData:
    """Read the faces. Colours and normals are ignored."""
    text = read_text(path)
    lines = Lines(_KEYWORD.sub("", text[:65536], count=1) + text[65536:])
    if lines.sizes[0] not in (2, 3) or not lines.text(0)[0].isdigit():
        raise lines.error(
            0,
            "expected 'OFF' and the numbers of vertices, faces and edges, found "
            f"'{lines.text(0)}'. Only OFF in text form is read.",
        )
    num_vertices, num_cells = lines.count(0, "vertices"), lines.count(1, "faces")
    end = 1 + num_vertices + num_cells
    claim = f"the header claims {num_vertices} vertices and {num_cells} faces"
    if len(lines) < end:
        raise MeshError(f"The file is truncated: {claim}, but {len(lines) - 1} lines follow it.")
    if (lines.sizes[end:] != 2).any():  # A few writers list the edges too.
        raise lines.error(end, f"{claim}, but more lines follow. Correct the counts.")

    points = lines.points(np.arange(1, 1 + num_vertices))
    rows = np.arange(1 + num_vertices, end)
    offsets, words = lines.polygons(rows)
    # A colour has 3 or 4 numbers, or is one index. Unless all rows have such an index, one extra
    # number more likely means that the row's count of vertices is wrong.
    extra = lines.sizes[rows] - 1 - np.diff(offsets)
    wrong = rows[~np.isin(extra, (0, 3, 4))]
    if len(wrong) and (extra != 1).any():
        raise lines.error(wrong[0], "the face has more indices than its count says. Correct it.")
    corners = lines.integers(words)
    lines.check_indices(words, corners, num_vertices, base=0)
    return from_arrays(corners, points, offsets)
