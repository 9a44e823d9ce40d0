"""Neper's tessellations, in which a cell is a grain."""

from pathlib import Path

import numpy as np

from vemx.arrays import Ints, entries_of, offsets_of, ranges
from vemx.io.formats.blocks import LINE, POLYGON, Blocks
from vemx.io.formats.elements import mesh_data
from vemx.io.formats.labels import positions
from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.data import MeshError
from vemx.mesh.distribution import CellData


class _File:
    """The sections, whose headings start with two stars, and their fields, with one."""

    def __init__(self, path: Path) -> None:
        self.lines = lines = Lines(read_text(path))
        if len(lines.starting_with("***tess")) == 0:
            raise MeshError("This is not a tessellation of Neper: it lacks '***tess'.")
        if len(lines.starting_with("***end")) == 0:
            raise MeshError("The file is truncated: it does not end with '***end'.")
        headings = lines.headings("**").tolist()
        self._rows: dict[str, Ints] = {}
        section = ""
        for row, end in zip(headings, [*headings[1:], len(lines)], strict=True):
            word = lines.word(lines.first[row])
            section = word if word.startswith("**") else section
            self._rows[word if word == section else f"{section} {word}"] = np.arange(row + 1, end)

    def has(self, name: str) -> bool:
        return len(self._rows.get(name, ())) > 0

    def words(self, name: str) -> Ints:
        if not self.has(name):
            raise MeshError(f"The section {name} is missing or empty. Write the file again.")
        return ranges(self.lines.first[self._rows[name]], self.lines.sizes[self._rows[name]])

    def entries(self, name: str) -> Ints:
        """(entries, rows of each), which follow their count."""
        count = self.lines.count(self.words(name)[0], f"entries of {name}")
        head, rows = self._rows[name][0], self._rows[name][1:]
        if count == 0 or len(rows) == 0 or len(rows) % count:
            raise self.lines.error(
                head, f"{name} claims {count} entries, but {len(rows)} lines follow. Correct it."
            )
        return rows.reshape(count, -1)

    def numbers(self, rows: Ints) -> Ints:
        return self.lines.integers(self.lines.first[rows])

    def among(self, labels: Ints, words: Ints, what: str) -> Ints:
        """The entries that some words name. A sign only gives a direction."""
        found = positions(labels, np.abs(self.lines.integers(words)))
        for word in words[found < 0][:1]:
            raise self.lines.error_at(word, f"there is no {what} {self.lines.word(word)}.")
        return found


def _sides(file: _File, kind: str, labels: Ints) -> list[tuple[int, str, Ints]]:
    """The number, the name and the faces or edges of each side of the domain."""
    name, lines = f"**domain *{kind}", file.lines
    if not file.has(name) or len(file.words(name)) == 1:
        return []
    sides = []
    for rows in file.entries(name):
        words = lines.lists(rows[-1:], 0, f"{kind}s")[1]
        title = lines.word(lines.first[rows[-2:][0]])
        sides.append((int(file.numbers(rows[:1])[0]), title, file.among(labels, words, kind)))
    return sides


def read(path: Path, notes: list[str], tags: str | None = None) -> CellData:
    """Read the cells, tagged with their ``id`` or ``group``, and the named sides of the domain."""
    file, blocks = _File(path), Blocks()
    lines = file.lines
    dim = int(lines.integers(file.words("**general")[:1])[0])
    if dim not in (2, 3):
        raise MeshError(f"The tessellation is {dim}D. vemx needs polygons or polyhedra.")
    rows = file.entries("**vertex")[:, 0]
    lines.require(rows, 4, "a vertex's number and 3 coordinates")
    vertices, points = file.numbers(rows), lines.points(rows, skip=1, width=3)
    rows = file.entries("**face")[:, 0]
    facets, (offsets, words) = file.numbers(rows), lines.polygons(rows, skip=1)
    corners = file.among(vertices, words, "vertex")
    if dim == 3:
        rows = file.entries("**polyhedron")[:, 0]
    values = {"id": file.numbers(rows)}
    for name in ("id",) if tags is None else ("id", "group"):
        if file.has(f"**cell *{name}"):
            values[name] = lines.integers(file.words(f"**cell *{name}"))
    if dim == 3:
        starts, words = lines.lists(rows, 1, "faces")
        faces = file.among(facets, words, "face")
        sizes, nodes = np.diff(offsets)[faces], corners[entries_of(offsets, faces)]
        blocks.add_polyhedra(nodes, sizes, starts, values)
    else:
        blocks.add(POLYGON, corners, values, np.diff(offsets))
        rows = file.entries("**edge")[:, 0]
        lines.require(rows, 3, "an edge's number and its two vertices")
        facets, offsets = file.numbers(rows), offsets_of(np.full(len(rows), 2))
        corners = file.among(vertices, ranges(lines.first[rows] + 1, np.diff(offsets)), "vertex")
    for number, title, members in _sides(file, "face" if dim == 3 else "edge", facets):
        nodes, sizes = corners[entries_of(offsets, members)], np.diff(offsets)[members]
        blocks.add(POLYGON if dim == 3 else LINE, nodes, {"side": number}, sizes)
        blocks.name(title, dim - 1, number)
    return mesh_data(blocks.arrays(points, ["id", "side"], oriented=False), notes, tags)
