"""Gmsh's MSH 2.2, 4.0 and 4.1, text and binary.

Gmsh itself does not read them for us: it runs what it takes for a script, merges option files
that lie beside the mesh, trusts every count, and shares one session with the user's program.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.io.formats.gmsh_elements import Model, element_type
from vemx.io.formats.msh_sections import Binary, Section, Text, sections
from vemx.io.text import decode, wide_encoding
from vemx.mesh.data import MeshError
from vemx.mesh.distribution import CellData

_HEADER = re.compile(rb"\$meshformat\s+(\d[\d.]*)[ \t]+([01])[ \t]+(\d+)[ \t]*\r?\n?", re.I)
_NAME = re.compile(r'^[ \t]*(\d)[ \t]+(\d{1,10})[ \t]+"(.*)"', re.MULTILINE)

type _Groups = dict[tuple[int, int], list[int]]


@dataclass
class _Partitions:
    """What a file says of its partitions.

    Attributes:
        count: Their number, in MSH 4.
        owners: Those that have elements of each dimension in the file.
        entities: The partitions of each (dim, entity). A piece lists those of the whole mesh.
    """

    count: int | None = None
    owners: dict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    entities: _Groups = field(default_factory=dict)

    def check(self, path: Path, groups: _Groups, dim: int, notes: list[str]) -> None:
        """Note if the file is one of those into which Gmsh splits a partitioned mesh."""
        if len(self.owners[dim]) != 1:
            return
        (owner,) = self.owners[dim]
        if self.count is None:
            # In MSH 2, only its name tells the first piece from a mesh of one partition.
            piece = owner > 1 or path.stem.endswith("_1")
        else:
            # A whole file also lacks the entities outside the physical groups, if there are any.
            entities = [key for key in self.entities if key[0] == dim]
            saved = [key for key in entities if groups[key]] or entities
            piece = any(owner not in self.entities[key] for key in saved)
        if piece:
            notes.append(
                f"The file holds only partition {owner} of {self.count or 'several'}, so this is "
                "a piece of the mesh. Save the whole with Mesh.PartitionSplitMeshFiles = 0: vemx "
                "distributes it itself."
            )


def _entities(section: Section, partitioned: bool, partitions: _Partitions, early: bool) -> _Groups:
    """The physical tags of each (dim, entity). ``early`` is MSH 4.0, where a point has a box."""
    if partitioned:
        partitions.count = section.one()
        section.take(2 * section.one(), "int")
    groups: _Groups = {}
    for dim, count in enumerate(section.take(4, "size").tolist()):
        for _ in range(count):
            entity, parent_dim = section.one("int"), dim
            if partitioned:
                parent_dim = section.take(2, "int")[0]
                partitions.entities[dim, entity] = section.take(section.one(), "int").tolist()
            section.advance((6 if dim or early else 3) * (8 if isinstance(section, Binary) else 1))
            tags = section.take(section.one(), "int").tolist()
            # A border between partitions inherits the tags of its surface or volume.
            groups[dim, entity] = tags if parent_dim == dim else []
            if dim:
                section.take(section.one(), "int")
    return groups


def _block_start(section: Section, early: bool) -> tuple[int, int, int, int]:
    """The dimension, the entity, the kind of content, and the count of a block of MSH 4."""
    first, second, kind = section.take(3, "int").tolist()
    dim, entity = (second, first) if early else (first, second)
    return dim, entity, kind, section.one()


def _read_nodes_v4(section: Section, model: Model, early: bool) -> None:
    blocks, total = section.take(2 if early else 4, "size")[:2].tolist()
    for _ in range(blocks):
        dim, _entity, parametric, count = _block_start(section, early)
        width = 3 + min(max(dim, 0), 3) * bool(parametric)
        if early:
            labels, points = section.labelled_points(count, width)
        else:
            labels = section.take(count, "size")
            points = section.take(count * width, "real").reshape(count, width)[:, :3]
        model.labels.append(labels)
        model.points.append(points)
        total -= count
    if total:
        raise section.mismatch()


def _read_elements_v4(
    section: Section, model: Model, groups: _Groups, partitions: _Partitions, early: bool
) -> None:
    blocks, total = section.take(2 if early else 4, "size")[:2].tolist()
    for _ in range(blocks):
        dim, entity, kind, count = _block_start(section, early)
        width = 1 + element_type(kind).nodes
        rows = section.take(count * width, "int" if early else "size").reshape(count, width)
        model.add(kind, rows[:, 1:], groups.get((dim, entity), []))
        if count:
            partitions.owners[dim].update(partitions.entities.get((dim, entity), ()))
        total -= count
    if total:
        raise section.mismatch()


def _data_rows_v2(section: Text) -> Ints:
    """The rows below the count."""
    lines = section.lines
    if lines.sizes[0] != 1 or section.one() != len(lines) - 1:
        raise section.mismatch()
    section.at = section.length
    return np.arange(1, len(lines))


def _read_nodes_v2(section: Text | Binary) -> tuple[Ints, Floats]:
    if isinstance(section, Binary):
        count = section.text_count()
        if section.name.lower() == "nodes":
            return section.labelled_points(count, 3)
        return section.parametric_points(count)
    lines, rows = section.lines, _data_rows_v2(section)
    lines.require(rows, 4, "a node's number and 3 coordinates")
    return lines.integers(lines.first[rows]), lines.points(rows, skip=1, width=3)


def _read_text_elements_v2(section: Text, model: Model, partitions: _Partitions) -> None:
    """Rows are: number, type, number of tags, tags, nodes.

    The tags are the physical group, the entity, the number of partitions, and the owning one.
    """
    lines, rows = section.lines, _data_rows_v2(section)
    lines.require(rows, 4, "an element")
    first = lines.first[rows]
    kinds, num_tags = lines.integers(first + 1), lines.integers(first + 2)
    kinds, which = np.unique(kinds, return_inverse=True)
    corners, nodes, dims = np.array([element_type(kind) for kind in kinds]).reshape(-1, 3)[which].T
    for row in rows[(num_tags < 0) | (lines.sizes[rows] != 3 + num_tags + nodes)][:1]:
        raise lines.error(row, "the element's tags and nodes do not fit its type. Correct it.")
    tags = lines.integers(first + 3) * (num_tags > 0)
    for dim, elements in model.elements.items():
        chosen, width = dims == dim, elements.width
        partitions.owners[dim].update(lines.integers(first[(num_tags > 3) & chosen] + 6).tolist())
        listed = np.arange(width) < corners[chosen, None]
        labels = np.full(listed.shape, -1)
        labels[listed] = lines.integers(
            ((first + 3 + num_tags)[chosen, None] + range(width))[listed]
        )
        elements.add(labels, [tags[chosen]])
        elements.curved += int(((nodes > corners) & chosen).sum())


def _read_binary_elements_v2(section: Binary, model: Model, partitions: _Partitions) -> None:
    """Blocks are: type, count, number of tags, and rows of number, tags, nodes."""
    left = section.text_count()
    values = np.frombuffer(
        section.raw, section.types["int"], (section.length - section.at) // 4, section.at
    )
    while left > 0:
        if len(values) < 3 or values[1] < 1 or values[2] < 0:
            raise section.mismatch()
        kind, count, num_tags = values[:3].tolist()
        width = 1 + num_tags + element_type(kind).nodes
        length = 3 + count * width
        # Gmsh writes one block per element, so blocks with the same header are taken together.
        blocks = values[: min(len(values) // length, 4096) * length].reshape(-1, length)
        blocks = blocks[np.logical_and.accumulate((blocks[:, :3] == values[:3]).all(axis=1))]
        if len(blocks) == 0:
            raise section.mismatch()
        rows = blocks[:, 3:].reshape(-1, width).astype(np.int64)
        model.add(kind, rows[:, 1 + num_tags :], [rows[:, 1]] if num_tags else [])
        if num_tags > 3:
            partitions.owners[element_type(kind).dim].update(rows[:, 4].tolist())
        section.advance(4 * blocks.size)
        values, left = values[blocks.size :], left - len(rows)
    if left:
        raise section.mismatch()


def _content(path: Path) -> tuple[bytes, str, str | None, int]:
    """The bytes, the version, the byte order of a binary file, and the size of its counts."""
    raw = path.read_bytes()
    header = None if wide_encoding(raw) else _HEADER.search(raw, 0, 65536)
    if header is None and b"\0" in raw[:512] and not wide_encoding(raw):
        raise MeshError("This is not a Gmsh mesh: it does not start with $MeshFormat.")
    if header is None or header[2] == b"0":
        raw = decode(raw).encode()
        # These start a comment, except within quotes, where they are part of a name.
        if b"#" in raw or b"//" in raw:
            raw = re.sub(rb'(".*")|(?:#|//).*', rb"\1", raw)
        header = _HEADER.search(raw, 0, 65536)
    if header is None:
        raise MeshError(
            "This is not a Gmsh mesh: it does not start with $MeshFormat. If it is a script, "
            "mesh it with Gmsh first."
        )
    version, size = header[1].decode(), int(header[3][:4])
    version = re.sub(r"\.?0*$", "", version) if "." in version else version
    if version not in ("2", "2.1", "2.2", "4", "4.1"):
        raise MeshError(
            f"MSH version {version} is not supported. Convert the file with "
            "'gmsh FILE -save -format msh41 -o NEW.msh'."
        )
    if header[2] == b"0":
        return raw, version, None, size
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(raw[header.end() : header.end() + 4])
    if order is None or size not in ((4, 8) if version == "4.1" else (8,)):
        raise MeshError("The binary header is truncated or damaged. Save the mesh again.")
    return raw, version, order, size


def read(path: Path, notes: list[str]) -> CellData:
    """Read the solids, or else the polygons, in file order, with their physical groups."""
    raw, version, order, size = _content(path)
    model, partitions, seen = Model(), _Partitions(), dict[str, slice]()
    model.repeats = old = version.startswith("2")
    early, appended = version == "4", False
    groups: _Groups = {}
    for name, start, end in sections(raw):
        key = name.lower().removeprefix("parametric")
        # Gmsh appends a view with a header of its own, and by default with the mesh once more.
        appended |= key == "meshformat" and "elements" in seen
        if appended:
            if key == "nodes" and raw[start:end] != raw[seen.get(key, slice(0))]:
                notes.append("Another mesh is appended to the file. Only the first is read.")
            continue
        if key == "physicalnames":
            names = _NAME.findall(decode(raw[start:end]))
            model.names += [(group, int(dim), int(tag)) for dim, tag, group in names]
        if key not in ("entities", "partitionedentities", "nodes", "elements"):
            continue
        if key in seen or not raw[start:end].strip():
            raise MeshError(f"The section ${name} is empty or repeated. Save the mesh again.")
        seen[key] = slice(start, end)
        section: Text | Binary
        if order is None:
            section = Text(name, raw[start:end].decode(), raw.count(b"\n", 0, start) + 1)
        else:
            section = Binary(name, raw[start:end], order, size)
        if key == "nodes" and old:
            model.labels[0], model.points[0] = _read_nodes_v2(section)
        elif key == "nodes":
            _read_nodes_v4(section, model, early)
        elif key != "elements":
            groups |= _entities(section, key != "entities", partitions, early)
        elif not old:
            _read_elements_v4(section, model, groups, partitions, early)
        elif isinstance(section, Text):
            _read_text_elements_v2(section, model, partitions)
        else:
            _read_binary_elements_v2(section, model, partitions)
        if section.length - section.at > (2 if order else 0):  # A line end follows binary data.
            raise section.mismatch()
    for key in sorted({"nodes", "elements"} - set(seen)):
        raise MeshError(f"The section ${key.title()} is missing. Is the file truncated?")
    partitions.check(path, groups, 3 if model.elements[3].count else 2, notes)
    return model.mesh_data(notes)
