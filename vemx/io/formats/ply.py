"""Stanford's PLY, text and binary.

VTK's reader rounds the points to single precision. meshio's mixes up the properties of faces of
different sizes, and never returns from a truncated header.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from vemx.arrays import Array, Ints, ranges
from vemx.io.formats.blocks import LINE, POLYGON, Blocks, record_starts
from vemx.io.formats.elements import mesh_data
from vemx.io.formats.lines import Lines
from vemx.io.text import decode, wide_encoding
from vemx.mesh.data import MeshError
from vemx.mesh.distribution import CellData

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8", "float32": "f4", "float64": "f8"}
_TYPES |= {f"{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)}
_ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
_COLOURS = ("red", "green", "blue", "alpha")


@dataclass
class _Element:
    """A table of the file.

    Attributes:
        properties: The name, the type, and for a list the type of its length.
        values: The values of each property, one list after the other.
        sizes: The lengths of the lists.
    """

    count: int
    properties: list[tuple[str, str, str | None]] = field(default_factory=list)
    values: dict[str, Array] = field(default_factory=dict)
    sizes: dict[str, Ints] = field(default_factory=dict)


def _header(text: str) -> tuple[str, dict[str, _Element]]:
    """The byte order, which is empty for text, and the elements."""
    order, elements = None, dict[str, _Element]()
    for number, line in enumerate(text.split("\n"), 1):
        match line.partition("#")[0].split():
            case [] | ["comment" | "obj_info" | "ply" | "end_header" | "created", *_]:
                pass
            case ["format", name, _] if name.lower() in _ORDERS:
                order = _ORDERS[name.lower()]
            case ["element", name, count] if count.isdecimal():
                elements[name] = _Element(int(count))
            case ["property", kind, name] if elements and kind in _TYPES:
                [*elements.values()][-1].properties.append((name, _TYPES[kind], None))
            case ["property", "list", n, kind, name] if elements and {n, kind} <= set(_TYPES):
                [*elements.values()][-1].properties.append((name, _TYPES[kind], _TYPES[n]))
            case _:
                raise MeshError(f"Line {number}: '{line[:60]}' does not belong in a PLY header.")
    if order is None:
        raise MeshError("The header lacks the line 'format'.")
    return order, elements


def _mismatch() -> MeshError:
    return MeshError("The data do not fit the header. The file is truncated, or a count is wrong.")


def _read_text(lines: Lines, elements: list[_Element]) -> None:
    if sum(element.count for element in elements) != len(lines):
        raise _mismatch()
    start = 0
    for element in elements:
        rows = start + np.arange(element.count)
        start, used = start + element.count, np.zeros(element.count, np.int64)
        for name, kind, length in element.properties:
            sizes = np.ones_like(used)
            if length:
                lines.require(rows, used + 1, f"the length of the list {name}")
                element.sizes[name] = sizes = lines.integers(lines.first[rows] + used).clip(0)
                used += 1
            lines.require(rows, used + sizes, f"the property {name}")
            words = ranges(lines.first[rows] + used, sizes)
            element.values[name] = lines.floats(words) if "f" in kind else lines.integers(words)
            used += sizes
        for row in rows[lines.sizes[rows] > used][:1]:
            raise lines.error(row, "there are more numbers than the header says. Correct it.")


def _at(raw: Array, places: Ints, dtype: np.dtype) -> Array:
    """The numbers that start at some bytes. A place past the end gives an arbitrary one."""
    if len(raw) < dtype.itemsize:
        return np.zeros(len(places), dtype)
    shifted: Array = np.ndarray(len(raw) - dtype.itemsize + 1, dtype, raw, strides=1)
    return shifted[places.clip(0, len(shifted) - 1)]


def _ends(raw: Array, places: Ints, element: _Element, order: str, keep: bool = False) -> Ints:
    """Where the records end that start at some bytes. With ``keep``, their values are stored."""
    for name, kind, length in element.properties:
        dtype, sizes = np.dtype(order + kind), np.ones(len(places), np.int64)
        if length:
            sizes = _at(raw, places, np.dtype(order + length)).astype(np.int64).clip(0, len(raw))
            places = places + np.dtype(length).itemsize
        if keep:
            starts = places.repeat(sizes) + dtype.itemsize * ranges(0 * sizes, sizes)
            element.values[name] = _at(raw, starts, dtype).astype(kind)
            element.sizes |= {name: sizes} if length else {}
        places = places + dtype.itemsize * sizes
    return places


def _read_binary(raw: Array, elements: list[_Element], order: str) -> None:
    for element in (element for element in elements if element.count):
        if element.count > len(raw):
            raise _mismatch()
        # Mostly all records are as long as the first. Otherwise, try every byte as a start.
        length = _ends(raw, np.zeros(1, np.int64), element, order)[0]
        starts = length * np.arange(element.count)
        if (_ends(raw, starts, element, order) != starts + length).any():
            everywhere = np.arange(len(raw))
            lengths = _ends(raw, everywhere, element, order) - everywhere
            starts = record_starts(lengths)[: element.count]
        end = _ends(raw, starts[-1:], element, order)[0]
        if len(starts) < element.count or end > len(raw):
            raise _mismatch()
        _ends(raw, starts, element, order, keep=True)
        raw = raw[end:]
    if raw.tobytes().strip():
        raise _mismatch()


def _scalars(element: _Element, *others: str) -> dict[str, Array]:
    unwanted = {*element.sizes, *_COLOURS, *others}
    return {name: values for name, values in element.values.items() if name not in unwanted}


def read(path: Path, notes: list[str], tags: str | None = None) -> CellData:
    """Read the faces and the edges. Their properties are cell arrays, except for colours."""
    raw = path.read_bytes()
    if wide_encoding(raw):
        raw = decode(raw).encode()
    end = re.search(rb"(?i)end_header[^\r\n]*(\r\n|\n|\r)", raw)
    if end is None:
        raise MeshError("This is not a PLY file, or it is truncated: 'end_header' is missing.")
    header = decode(raw[: end.end()])
    # Keywords may be in any case, but the names of properties keep theirs.
    lowered = re.sub(r"(?im)^(\s*property\b.*[ \t])(?=\w+[ \t]*$)(.*)|.+", _lower, header)
    order, elements = _header(lowered)
    if order:
        _read_binary(np.frombuffer(raw, np.uint8, offset=end.end()), [*elements.values()], order)
    else:
        lines = Lines(decode(raw[end.end() :]), first_line=header.count("\n") + 1)
        _read_text(lines, [*elements.values()])
    vertex, face, edge = (elements.get(name, _Element(0)) for name in ("vertex", "face", "edge"))
    axes = {name.lower(): values for name, values in _scalars(vertex).items()}
    lists = [name for name in face.sizes if name.lower() in ("vertex_indices", "vertex_index")]
    if not {"x", "y"} <= set(axes) or not lists:
        raise MeshError("A mesh needs vertices with x and y, and faces with vertex_indices.")
    blocks = Blocks()
    blocks.add(POLYGON, face.values[lists[0]], _scalars(face), face.sizes[lists[0]])
    ends = ("vertex1", "vertex2")
    if set(ends) <= set(_scalars(edge)):
        blocks.add(LINE, np.column_stack([edge.values[end] for end in ends]), _scalars(edge, *ends))
    points = np.column_stack([axes[axis] for axis in "xyz" if axis in axes])
    return mesh_data(blocks.arrays(points), notes, tags)


def _lower(line: re.Match[str]) -> str:
    return line[1].lower() + line[2] if line[1] else line[0].lower()
