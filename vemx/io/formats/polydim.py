"""PolyDiM's folder of tables, from ``Cell0Ds.csv`` for the vertices up to ``Cell3Ds.csv``."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from vemx.arrays import Ints, entries_of, offsets_of
from vemx.errors import about
from vemx.io.formats.labels import edge_keys, positions, with_edge_tags
from vemx.io.formats.lines import Lines, base_hint
from vemx.io.text import read_text
from vemx.mesh.check import counted
from vemx.mesh.data import UNTAGGED, MeshData, MeshError, as_tags, from_arrays
from vemx.mesh.distribution import CellData
from vemx.mesh.polyhedra.data import from_faces

_FILES = ("Cell0Ds.csv", "Cell1Ds.csv", "Cell2Ds.csv", "Cell3Ds.csv")
_HEADER = re.compile(r'^[ \t"]*id[ "]*([;,\t|]| (?=\w))', re.IGNORECASE | re.MULTILINE)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|[A-Z/0]+[!?]|#+;)")


class _Table:
    """The active rows of a table whose header starts with ``Id``."""

    def __init__(self, path: Path) -> None:
        text = read_text(path)
        header = _HEADER.search(text)
        if header is None:
            raise MeshError("The header, which starts with 'Id;', is missing.")
        text = "\n" * text.count("\n", 0, header.start()) + text[header.start() :]
        separator = header[1]
        if separator != ",":
            text = text.replace(",", ".")
        # An empty field would be read as a shorter row, and a spreadsheet's error as a comment.
        mark = re.escape(separator)
        fault = _SPREADSHEET_ERROR.search(text)
        if fault is None and separator != " ":
            fault = re.search(rf'[\n{mark}][ "]*{mark}[ "]*[-+.\d]', text)
        if fault:
            line = text.count("\n", 0, fault.end()) + 1
            raise MeshError(f"Line {line}: a field is empty or holds an error. Fill it in.")
        self.lines = lines = Lines(text, separators=separator + '"')
        self.columns = lines.text(0).split()
        self.rows = np.arange(1, len(lines))
        if "active" in self.columns:
            self.rows = self.rows[self.integers("active") != 0]

    def column(self, name: str) -> int:
        """The position of a column."""
        if name not in self.columns:
            raise self.lines.error(0, f"the header lacks the column '{name}'.")
        return self.columns.index(name)

    def words(self, name: str) -> Ints:
        """The words in a column."""
        self.lines.require(self.rows, self.column(name) + 1, f"a value for '{name}'")
        return self.lines.first[self.rows] + self.column(name)

    def integers(self, name: str) -> Ints:
        """The whole numbers in a column."""
        return self.lines.integers(self.words(name))

    def markers(self) -> Ints | None:
        """The column of markers, if there is one."""
        return self.integers("marker") if "marker" in self.columns else None

    def entities(self, words: Ints, labels: Ints, dim: int = 0) -> Ints:
        """The vertices or faces that some words name."""
        wanted = self.lines.integers(words)
        found = positions(labels, wanted)
        for word in words[found < 0][:1]:
            raise self.lines.error_at(
                word,
                f"the {'face' if dim else 'vertex'} index {self.lines.word(word)} is out of range: "
                f"no active row of {_FILES[dim]} has this Id. {base_hint(wanted, len(labels), 0)}",
            )
        return found


@contextmanager
def _table(path: Path) -> Iterator[_Table]:
    """A table, whose name is added to the errors in the block."""
    with about(path.name, MeshError):
        yield _Table(path)


def _cells(table: _Table, labels: Ints) -> tuple[Ints, Ints]:
    lines, rows, skip = table.lines, table.rows, table.column("numvertices")
    offsets, words = lines.polygons(rows, skip)
    if "numedges" in table.columns:
        # The edges are not needed, but they show a row that is cut short.
        edges = skip + 1 + np.diff(offsets)
        lines.require(rows, edges + 1, "the number of edges after the vertices")
        count = lines.integers(lines.first[rows] + edges)
        lines.require(rows, edges + 1 + count, "as many edges as the row claims")
    return offsets, table.entities(words, labels)


def _polyhedra(table: _Table, faces: MeshData, labels: Ints, notes: list[str]) -> CellData:
    """A row lists the vertices, the edges and then the faces, each after their number."""
    lines, rows = table.lines, table.rows
    skip = np.full(len(rows), table.column("numvertices"))
    for items in ("vertices", "edges", "faces"):
        offsets, words = lines.lists(rows, skip, items)
        skip = skip + 1 + np.diff(offsets)
    sides = table.entities(words, labels, 2)
    if unused := len(labels) - len(np.unique(sides)):
        notes.append(
            f"Ignored {counted(unused, 'active face')} that no cell has. Is {_FILES[3]} truncated?"
        )
    corners, sizes = faces.corners[entries_of(faces.offsets, sides)], faces.sizes[sides]
    data = from_faces(corners, faces.points, offsets, offsets_of(sizes), table.markers())
    if faces.cell_tags is None or not faces.cell_tags[sides].any():
        return data
    tags = as_tags(faces.cell_tags[sides], len(sides), "The faces' markers")
    return replace(data, sides=replace(data.sides, cell_tags=np.where(tags == 0, UNTAGGED, tags)))


def read(path: Path, notes: list[str]) -> CellData:
    """Read a folder, given itself or one of its tables. A facet's marker 0 is no tag."""
    folder = path if path.is_dir() else path.parent
    present = {file.name.lower(): file for file in sorted(folder.iterdir()) if file.is_file()}
    nodes, edges, faces, solids = files = [present.get(name.lower()) for name in _FILES]
    if nodes is None or faces is None or path not in (folder, *files):
        raise MeshError(
            "Unknown mesh format: a folder or a CSV file must be PolyDiM's, with "
            f"{_FILES[0]} and {_FILES[2]} side by side, or an OpenFOAM case with constant/polyMesh."
        )
    with _table(nodes) as table:
        labels = table.integers("id")
        axes = "xyz" if "z" in table.columns else "xy"
        points = np.column_stack([table.lines.floats(table.words(axis)) for axis in axes])
    with _table(faces) as table:
        offsets, corners = _cells(table, labels)
        tags, face_table = table.markers(), table
    # PolyDiM writes a table without rows beside a 2D mesh.
    if solids is not None and solids.stat().st_size:
        with _table(solids) as table:
            if len(table.rows):
                rings = MeshData(points, offsets, corners, tags)
                return _polyhedra(table, rings, face_table.integers("id"), notes)
    if len(points) and np.ptp(points[:, 2:], axis=0).sum() > 1e-3 * np.ptp(points, axis=0).max():
        raise MeshError(f"The mesh is 3D, but {_FILES[3]} is missing or has no active rows.")
    data = from_arrays(corners, points, offsets, tags)
    if edges is None or data.num_cells == 0:
        return data
    with _table(edges) as table:
        pairs = np.column_stack([table.entities(table.words(e), labels) for e in ("origin", "end")])
        tags = table.integers("marker") if "marker" in table.columns else 0 * table.rows
    count = len(points)
    known = np.isin(
        edge_keys(pairs, count), edge_keys(np.column_stack([corners, data.ends]), count)
    )
    if not known.all():
        notes.append(
            f"Ignored {counted(np.count_nonzero(~known), 'active edge')} that no cell has. Is "
            f"{faces.name} truncated?"
        )
    return with_edge_tags(data, pairs[known], np.where(tags == 0, UNTAGGED, tags)[known], notes)
