"""Geomview's OFF: a keyword, counts, rows ``x y z``, and rows ``n i1 .. in`` that count from 0."""

import re
from pathlib import Path

import numpy as np

from vemx.arrays import Ints, rows_of
from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.data import MeshData, MeshError, from_arrays, number_edges

# The prefixes announce further columns. ModelNet's files lack the space before the counts.
_KEYWORD = re.compile(r"^[ \t]*((?:st)?c?n{0,2}off)(?![a-z])", re.IGNORECASE | re.MULTILINE)
_DIMENSION = re.compile(r"(?:\s|#.*)*([23])(?!\S)([^#\n]*)")


def _without_keyword(text: str) -> tuple[str, int | None]:
    """The text from the counts on, with its line ends, and the dimension that ``nOFF`` states."""
    keyword = _KEYWORD.search(text, 0, 65536)
    if keyword is None:
        return text, None
    before, rest = text[: keyword.start()], text[keyword.end() :]
    # Only its case tells the n of a dimension from the N of normals, so go by the counts.
    found = _DIMENSION.match(rest) if "n" in keyword[1].lower() else None
    if found is None or len(found[2].split()) not in (0, 3):
        return before + rest, None
    return before + rest[: found.start(1)] + rest[found.end(1) :], int(found[1])


def _check_colours(lines: Lines, rows: Ints, data: MeshData, notes: list[str]) -> None:
    """Tell a colour after a face from a vertex that the face's count leaves out.

    A colour has 3 or 4 numbers, or is one index. If only some faces have such an index, it may be
    a vertex, unless the face is closed by an edge that it shares with another.
    """
    message = "the face has more indices than its count says. Correct it."
    extra = lines.sizes[rows] - 1 - data.sizes
    for row in rows[~np.isin(extra, (0, 1, 3, 4))][:1]:
        raise lines.error(row, message)
    if (extra == 1).all() or not (extra == 1).any():
        return
    edges = number_edges(data)[0]
    faces = np.flatnonzero((extra == 1) & (np.bincount(edges)[edges[data.offsets[1:] - 1]] == 1))
    numbers = lines.floats(lines.first[rows[faces]] + data.sizes[faces] + 1)
    owners = rows_of(data.offsets) * len(data.points) + data.corners
    doubtful = np.isin(numbers, np.arange(len(data.points)))
    doubtful &= ~np.isin(faces * len(data.points) + numbers, owners)
    for face in faces[doubtful & ~np.isin(numbers, data.corners)][:1]:
        raise lines.error(rows[face], message)
    for face in faces[doubtful][:1]:
        doubt = "the last number is taken as a colour. If it is a vertex, correct the face's count."
        notes.append(str(lines.error(rows[face], doubt)))


def read(path: Path, notes: list[str]) -> MeshData:
    """Read the faces. Colours and normals are ignored."""
    text, dimension = _without_keyword(read_text(path))
    lines = Lines(text)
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

    rows = np.arange(1, 1 + num_vertices)
    if dimension == 2:  # A colour may follow, which must not be taken for z.
        lines.require(rows, 2, "2 coordinates")
        points = lines.floats((lines.first[rows, None] + np.arange(2)).ravel()).reshape(-1, 2)
    else:
        points = lines.points(rows)
    rows = np.arange(1 + num_vertices, end)
    offsets, words = lines.polygons(rows)
    corners = lines.integers(words)
    lines.check_indices(words, corners, num_vertices, base=0)
    data = from_arrays(corners, points, offsets)
    _check_colours(lines, rows, data, notes)
    return data
