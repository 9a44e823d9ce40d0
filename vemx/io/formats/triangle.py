"""Triangle's ``.node`` and ``.ele``, with the markers of an ``.edge`` or ``.poly`` beside them.

meshio reads only TetGen's files of these names.
"""

from pathlib import Path

import numpy as np

from vemx.arrays import Array, Floats, Ints
from vemx.errors import about
from vemx.io.formats.blocks import LINE, NO_TAG, TRIANGLE, Blocks
from vemx.io.formats.elements import mesh_data
from vemx.io.formats.gmsh_elements import SOLID
from vemx.io.formats.isolation import companion
from vemx.io.formats.labels import edge_keys, positions
from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.check import counted
from vemx.mesh.data import MeshData, MeshError


def _header(lines: Lines, row: int, what: str, *defaults: int) -> tuple[Ints, list[int]]:
    """The rows that a header counts, and its further numbers, which may be left out."""
    count = lines.count(lines.first[row], what)
    if row + count >= len(lines):
        raise lines.error(row, f"the header claims {count} {what}, but the file is truncated.")
    given = lines.integers(lines.first[row] + np.arange(1, lines.sizes[row])).tolist()
    if len(given) > len(defaults) or min(given, default=0) < 0:
        raise lines.error(row, f"expected the header of the {what}, found '{lines.text(row)}'.")
    return row + 1 + np.arange(count), [*given, *defaults[len(given) :]]


def _words(lines: Lines, rows: Ints, start: int, count: int) -> Ints:
    lines.require(rows, start + count, f"{start + count} numbers")
    return (lines.first[rows, None] + start + np.arange(count)).ravel()


def _whole_file(path: Path, what: str, *defaults: int) -> tuple[Lines, Ints, list[int]]:
    lines = Lines(read_text(path), ",")
    rows, header = _header(lines, 0, what, *defaults)
    if len(rows) == 0 or len(rows) != len(lines) - 1:
        raise lines.error(0, f"the header claims {len(rows)} {what}, but {len(lines) - 1} follow.")
    return lines, rows, header


def _vertices(lines: Lines, words: Ints, labels: Ints) -> Ints:
    found = positions(labels, lines.integers(words))
    for word in words[found < 0][:1]:
        raise lines.error_at(word, f"the .node file has no vertex {lines.word(word)}.")
    return found


def _nodes(path: Path) -> tuple[Ints, Floats, Ints | None]:
    """The vertices' numbers, coordinates and markers."""
    lines, rows, (dim, attributes, marked) = _whole_file(path, "vertices", 2, 0, 0)
    if dim != 2:
        raise MeshError(SOLID)
    points = lines.floats(_words(lines, rows, 1, 2)).reshape(-1, 2)
    markers = lines.integers(_words(lines, rows, 3 + attributes, 1)) if marked else None
    return lines.integers(lines.first[rows]), points, markers


def _triangles(path: Path, labels: Ints) -> tuple[Ints, dict[str, Array]]:
    lines, rows, (width, count) = _whole_file(path, "triangles", 3, 0)
    if width not in (3, 6):
        raise lines.error(0, f"a triangle has 3 or 6 nodes, not {width}.")
    cells = _vertices(lines, _words(lines, rows, 1, width), labels).reshape(-1, width)
    table = lines.floats(_words(lines, rows, 1 + width, count)).reshape(len(rows), count)
    values: dict[str, Array] = {}
    for i, column in enumerate(table.T, 1):
        whole = (column == np.round(column)).all() and np.abs(column).max() < 2**31
        values["attribute" if count == 1 else f"attribute_{i}"] = (
            column.astype(np.int64) if whole else column
        )
    return cells, values


def _segments(path: Path, labels: Ints) -> tuple[Ints, Ints] | None:
    """The ends and the markers of the edges or segments, if the file has markers."""
    lines, row = Lines(read_text(path), ","), 0
    if path.suffix.lower() == ".poly":
        own = len(_header(lines, 0, "vertices", 2, 0, 0)[0])
        if own not in (0, len(labels)):  # This is the mesher's input, with other vertices.
            return None
        row = min(1 + own, len(lines) - 1)
    rows, (marked,) = _header(lines, row, "edges", 0)
    if not marked:
        return None
    pairs = _vertices(lines, _words(lines, rows, 1, 2), labels).reshape(-1, 2)
    return pairs, lines.integers(_words(lines, rows, 3, 1))


def _marked_by_vertices(cells: Ints, markers: Ints, notes: list[str]) -> tuple[Ints, Ints]:
    """The boundary edges whose ends have the same marker, and that marker."""
    pairs = cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
    keys = edge_keys(pairs, len(markers))
    first, uses = np.unique(keys, return_index=True, return_counts=True)[1:]
    pairs = pairs[first[uses == 1]]
    agree = markers[pairs[:, 0]] == markers[pairs[:, 1]]
    if not agree.all():
        notes.append(
            f"Left {counted(np.count_nonzero(~agree), 'boundary edge')} without a tag, since the "
            "ends have different markers. Put the .edge or .poly file beside the mesh."
        )
    return pairs[agree], markers[pairs[agree, 0]]


def read(path: Path, notes: list[str], tags: str | None = None) -> MeshData:
    """Read the triangles. Their attribute tags them, and markers other than 0 tag the edges."""

    def name(suffix: str) -> str:
        upper = path.with_suffix(suffix.upper())
        return upper.name if upper.exists() else path.stem + suffix

    nodes, elements = companion(path, name(".node")), companion(path, name(".ele"))
    with about(nodes.name, MeshError):
        labels, points, markers = _nodes(nodes)
    with about(elements.name, MeshError):
        cells, values = _triangles(elements, labels)
    edges = None
    for other in map(path.with_name, map(name, (".edge", ".poly"))):
        if edges is None and other.is_file():
            with about(other.name, MeshError):
                edges = _segments(other, labels)
    if edges is None and markers is not None:
        edges = _marked_by_vertices(cells, markers, notes)
    blocks = Blocks()
    blocks.add(TRIANGLE, cells, values)
    if edges is not None:
        blocks.add(LINE, edges[0], {"marker": np.where(edges[1] == 0, NO_TAG, edges[1])})
    return mesh_data(blocks.arrays(points), notes, tags)
