"""Writing VTK's XML format for unstructured grids. VTK itself is not needed for it."""

import base64
import re
from dataclasses import dataclass, field
from typing import BinaryIO

import numpy as np

from vemx.arrays import Array, Floats, Ints, rows_of

POLYGON, TRIANGLE, TETRAHEDRON, POLYHEDRON = 7, 5, 10, 42
#: The point array that keeps the vertices' numbers, as VTK's filters renumber the points.
VERTEX_LABELS = "vemx:vertex"
#: The cell array that says by how many corners the start of each polygon was moved on.
SHIFTS = "vemx:shift"
#: The cell array that keeps the cells' numbers in the pieces of a parallel file.
CELL_NUMBERS = "vemx:cell"
#: The field arrays with the size and the tag of each tagged face, and with all their vertices.
TAGGED_FACES, FACE_VERTICES = "tagged_faces", "tagged_face_vertices"

_TYPES = {"f8": "Float64", "i8": "Int64", "i4": "Int32", "u1": "UInt8"}
_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{0}" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64">\n<{0}>\n'
)
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass
class Grid:
    """Cells of one VTK type, with named arrays on the points, the cells and the whole.

    Polyhedra have ``faces``: the arrays that list them, by their names in the file.
    """

    points: Floats
    offsets: Ints
    corners: Ints
    cell_type: int
    point_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    field_data: dict[str, Array] = field(default_factory=dict)
    faces: dict[str, Array] = field(default_factory=dict)


def polyhedra(points: Floats, side_offsets: Ints, offsets: Ints, corners: Ints) -> Grid:
    """Cells whose faces start at ``side_offsets`` in ``offsets``, which point into ``corners``."""
    starts, count = offsets[side_offsets], len(side_offsets) - 1
    cells, vertices = np.divmod(
        np.unique(rows_of(starts) * len(points) + corners), len(points) or 1
    )
    # A cell is its number of faces, and then each face's number of vertices and those vertices.
    stream = np.insert(corners, offsets[:-1], np.diff(offsets))
    stream = np.insert(stream, (starts + side_offsets)[:-1], np.diff(side_offsets))
    faces = {"faces": stream, "faceoffsets": (starts + side_offsets + np.arange(count + 1))[1:]}
    first = np.searchsorted(cells, np.arange(count + 1))
    return Grid(points, first, vertices, POLYHEDRON, faces=faces)


def vertex_labels(numbers: Ints) -> Floats:
    """Each number with a check that is not linear in it, which an interpolated point fails."""
    return np.column_stack([numbers, numbers**2 % 1_000_003]).astype(np.float64)


def shifted(offsets: Ints, corners: Ints, shifts: Ints) -> Ints:
    """The corners of polygons that each start some corners later."""
    cells = rows_of(offsets)
    starts, sizes = offsets[cells], np.diff(offsets)[cells]
    return corners[starts + (np.arange(len(corners)) - starts + shifts[cells]) % sizes]


def quoted(text: str) -> str:
    """Any text as the value of an XML attribute."""
    if _NOT_XML.search(text):
        raise ValueError(
            f"The name {text!r} holds a control character, which XML cannot. Rename it."
        )
    return '"' + re.sub("[&<>\"'\t\n\r]", lambda match: f"&#{ord(match[0])};", text) + '"'


def _attributes(name: str, values: Array) -> str:
    kind, columns = _TYPES[values.dtype.str[1:]], values.shape[1] if values.ndim > 1 else 1
    return f'type="{kind}" Name={quoted(name)} NumberOfComponents="{columns}"'


def _write_array(file: BinaryIO, name: str, values: Array) -> None:
    values = np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("<"))
    head = f'<DataArray {_attributes(name, values)} NumberOfTuples="{len(values)}" format="binary">'
    file.write(head.encode())
    file.write(base64.b64encode(values.nbytes.to_bytes(8, "little") + values.tobytes()))
    file.write(b"</DataArray>\n")


def _write_section(file: BinaryIO, tag: str, arrays: dict[str, Array]) -> None:
    file.write(f"<{tag}>\n".encode())
    for name, values in arrays.items():
        _write_array(file, name, values)
    file.write(f"</{tag}>\n".encode())


def write_grid(file: BinaryIO, grid: Grid) -> None:
    """Write a .vtu file."""
    count = len(grid.offsets) - 1
    file.write(_HEAD.format("UnstructuredGrid").encode())
    _write_section(file, "FieldData", grid.field_data)
    file.write(f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">\n'.encode())
    _write_section(
        file, "Points", {"Points": np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1])))}
    )
    types = np.full(count, grid.cell_type, dtype=np.uint8)
    cells: dict[str, Array] = {
        "connectivity": grid.corners,
        "offsets": grid.offsets[1:],
        "types": types,
    }
    _write_section(file, "Cells", cells | grid.faces)
    _write_section(file, "PointData", grid.point_data)
    _write_section(file, "CellData", grid.cell_data)
    file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def write_list(file: BinaryIO, like: Grid, pieces: list[str]) -> None:
    """Write a .pvtu file, which names .vtu files that all have the arrays of ``like``."""
    file.write(_HEAD.format("PUnstructuredGrid").encode())
    points = {"Points": np.zeros((0, 3))}
    sections = {"PPoints": points, "PPointData": like.point_data, "PCellData": like.cell_data}
    for tag, arrays in sections.items():
        listed = "".join(f"<PDataArray {_attributes(*array)}/>\n" for array in arrays.items())
        file.write(f"<{tag}>\n{listed}</{tag}>\n".encode())
    file.write("".join(f"<Piece Source={quoted(piece)}/>\n" for piece in pieces).encode())
    file.write(b"</PUnstructuredGrid>\n</VTKFile>\n")
