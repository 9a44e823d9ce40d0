"""The ``.node`` and ``.ele`` files of Triangle, of TetGen, and of HArDCore, which lists faces.

The markers of facets are in an ``.edge``, ``.poly`` or ``.face`` file beside them. meshio reads
only TetGen's two files.
"""

from pathlib import Path

import numpy as np

from vemx.arrays import Array, Floats, Ints, offsets_of
from vemx.errors import about
from vemx.io.formats.blocks import LINE, NO_TAG, TETRAHEDRON, TRIANGLE, Blocks
from vemx.io.formats.elements import mesh_data
from vemx.io.formats.isolation import companion
from vemx.io.formats.labels import edge_keys, positions
from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.check import counted
from vemx.mesh.data import MeshError
from vemx.mesh.distribution import CellData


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


def _whole_file(lines: Lines, what: str, *defaults: int) -> tuple[Ints, list[int]]:
    rows, header = _header(lines, 0, what, *defaults)
    if len(rows) == 0 or len(rows) != len(lines) - 1:
        raise lines.error(0, f"the header claims {len(rows)} {what}, but {len(lines) - 1} follow.")
    return rows, header


def _vertices(lines: Lines, words: Ints, labels: Ints) -> Ints:
    found = positions(labels, lines.integers(words))
    for word in words[found < 0][:1]:
        raise lines.error_at(word, f"the .node file has no vertex {lines.word(word)}.")
    return found


def _nodes(path: Path) -> tuple[Ints, Floats, Ints | None]:
    """The vertices' numbers, coordinates and markers."""
    lines = Lines(read_text(path), ",")
    rows, (dim, attributes, marked) = _whole_file(lines, "vertices", 2, 0, 0)
    if dim not in (2, 3):
        raise lines.error(0, f"the dimension must be 2 or 3, not {dim}.")
    points = lines.floats(_words(lines, rows, 1, dim)).reshape(-1, dim)
    markers = lines.integers(_words(lines, rows, 1 + dim + attributes, 1)) if marked else None
    return lines.integers(lines.first[rows]), points, markers


def _polyhedra(lines: Lines, labels: Ints) -> tuple[Ints, Ints, Ints]:
    """A row of a cell's number and count of faces is followed by a row for each face."""
    count, rows = lines.count(lines.first[0], "cells"), np.arange(1, len(lines))
    heads = rows[lines.sizes[rows] == 2]
    found = np.diff(heads, append=len(lines)) - 1
    for cell in np.flatnonzero(found != lines.integers(lines.first[heads] + 1))[:1]:
        raise lines.error(
            heads[cell],
            f"the cell claims {lines.word(lines.first[heads[cell]] + 1)} faces, but {found[cell]} "
            "follow. The file is truncated, or the count is wrong.",
        )
    if len(heads) != count:
        raise lines.error(0, f"the header claims {count} cells, but {len(heads)} follow.")
    offsets, words = lines.polygons(rows[lines.sizes[rows] != 2], skip=1)
    return _vertices(lines, words, labels), np.diff(offsets), offsets_of(found)


def _simplices(lines: Lines, labels: Ints, dim: int) -> tuple[Ints, dict[str, Array]]:
    shape, shapes, full = ("triangle", "triangles", 6) if dim == 2 else ("3D cell", "cells", 10)
    rows, (width, count) = _whole_file(lines, shapes, dim + 1, 0)
    if width not in (dim + 1, full):
        raise lines.error(0, f"a {shape} has {dim + 1} or {full} nodes, not {width}.")
    cells = _vertices(lines, _words(lines, rows, 1, width), labels).reshape(-1, width)
    table = lines.floats(_words(lines, rows, 1 + width, count)).reshape(len(rows), count)
    values: dict[str, Array] = {}
    for i, column in enumerate(table.T, 1):
        whole = (column == np.round(column)).all() and np.abs(column).max() < 2**31
        values["attribute" if count == 1 else f"attribute_{i}"] = (
            column.astype(np.int64) if whole else column
        )
    return cells, values


def _facets(path: Path, labels: Ints, dim: int, curved: bool) -> tuple[Ints, Ints] | None:
    """The corners and the markers of the edges, segments or faces, if the file has markers."""
    lines, row = Lines(read_text(path), ","), 0
    if path.suffix.lower() == ".poly":
        own = len(_header(lines, 0, "vertices", 2, 0, 0)[0])
        if own not in (0, len(labels)):  # This is the mesher's input, with other vertices.
            return None
        row = min(1 + own, len(lines) - 1)
    rows, (marked,) = _header(lines, row, "edges" if dim == 2 else "faces", 0)
    if not marked:
        return None
    corners = _vertices(lines, _words(lines, rows, 1, dim), labels).reshape(-1, dim)
    # Since TetGen 1.5, the faces of quadratic cells list their middle nodes before the marker.
    nodes = 6 if dim == 3 and curved and (lines.sizes[rows] >= 8).all() else dim
    return corners, lines.integers(_words(lines, rows, 1 + nodes, 1))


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


def read(path: Path, notes: list[str], tags: str | None = None) -> CellData:
    """Read the cells. Their attribute tags them, and markers other than 0 tag the facets."""

    def name(suffix: str) -> str:
        upper = path.with_suffix(suffix.upper())
        return upper.name if upper.exists() else path.stem + suffix

    nodes, elements = companion(path, name(".node")), companion(path, name(".ele"))
    with about(nodes.name, MeshError):
        labels, points, markers = _nodes(nodes)
    blocks, dim, curved, facets = Blocks(), points.shape[1], False, None
    with about(elements.name, MeshError):
        lines = Lines(read_text(elements), ",")
        if dim == 3 and len(lines) > 1 and lines.sizes[1] == 2:
            blocks.add_polyhedra(*_polyhedra(lines, labels))
        else:
            cells, values = _simplices(lines, labels, dim)
            blocks.add(TRIANGLE if dim == 2 else TETRAHEDRON, cells, values)
            curved = cells.shape[1] > dim + 1
    for other in map(path.with_name, map(name, (".edge", ".poly") if dim == 2 else (".face",))):
        if facets is None and other.is_file():
            with about(other.name, MeshError):
                facets = _facets(other, labels, dim, curved)
    if facets is None and markers is not None and dim == 2:
        facets = _marked_by_vertices(cells, markers, notes)
    elif facets is None and markers is not None and markers.any():
        notes.append("The vertices' markers tag no faces. Put the .face file beside the mesh.")
    if facets is not None:
        found = {"marker": np.where(facets[1] == 0, NO_TAG, facets[1])}
        blocks.add(LINE if dim == 2 else TRIANGLE, facets[0], found)
    return mesh_data(blocks.arrays(points), notes, tags)
