"""MODFLOW 6's discretisation by vertices, seen from above. Indices count from 1.

FloPy reads this file only as a part of a whole simulation.
"""

import re
from pathlib import Path

import numpy as np

from vemx.arrays import Floats, Ints, ranges
from vemx.errors import about, option
from vemx.io.formats.blocks import POLYGON, Blocks
from vemx.io.formats.elements import mesh_data
from vemx.io.formats.isolation import companion
from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.check import counted
from vemx.mesh.data import MeshError
from vemx.mesh.distribution import CellData

_COMMENT = re.compile(r"(?:[#!]|(?<!\S)//).*")
_FILE = re.compile(r"""open/close[ \t]+(?:"(.*?)"|'(.*?)'|(\S+))""", re.IGNORECASE)
_CONTROL = re.compile(r"^[ \t]*((?:constant|internal|open/close)\b.*)", re.I | re.MULTILINE)
#: The bytes before the values in a binary array file.
_BINARY_HEADER = 52


def _block(text: str, name: str, needed: bool = True) -> tuple[str, int]:
    """What lies between BEGIN and END, and the number of its first line."""
    start = re.search(rf"(?im)^[ \t]*begin[ \t]+{name}\b.*", text)
    if start is None and not needed:
        return "", 0
    end = start and re.compile(rf"(?im)^[ \t]*end[ \t]+{name}\b").search(text, start.end())
    if start is None or end is None:
        lacking = "END" if start else "BEGIN"
        raise MeshError(f"'{lacking} {name.upper()}' is missing. Is the file truncated?")
    return text[start.end() : end.start()], text.count("\n", 0, start.end()) + 1


def _setting(block: tuple[str, int], name: str, default: float | None = None) -> float:
    found = re.search(rf"(?i)\b{name}[ \t,]+(\S+)", block[0])
    if found is None:
        if default is None:
            raise MeshError(f"{name.upper()} is missing. This must be the file of a DISV package.")
        return default
    line = block[1] + block[0].count("\n", 0, found.start())
    return float(Lines(found[1], first_line=line).floats(np.array([0]))[0])


def _external(path: Path, found: re.Match[str]) -> Path:
    """MODFLOW starts from the simulation's folder, which is often above the model's."""
    name = next(filter(None, found.groups()), "")
    above = path.absolute().parent
    plain = name.replace("\\", "/")
    from_above = (above.parent / plain).is_file() and not (above / plain).is_file()
    return companion(above if from_above else path, name)


def _list(path: Path, text: str, name: str, count: int) -> tuple[Lines, Ints, str]:
    """The lines of a block, its rows in the order of their numbers, and where they come from."""
    content, line = _block(text, name)
    source = name.upper()
    if found := _FILE.search(content):
        other = _external(path, found)
        content, line, source = read_text(other), 1, other.name
    with about(source, MeshError):
        lines = Lines(content, ",", line)
        numbers = lines.integers(lines.first)
        if len(numbers) != count or (np.sort(numbers) != np.arange(1, count + 1)).any():
            raise MeshError(
                f"By DIMENSIONS, the rows must have the numbers 1 to {count}, but there are "
                f"{len(numbers)}, from {numbers.min()} to {numbers.max()}. Correct them."
            )
    return lines, np.argsort(numbers), source


def _integers(text: str, count: int) -> Ints:
    """The first numbers of a text, in which Fortran's ``3*1`` stands for ``1 1 1``."""
    lines = Lines(re.sub(r"(?<![^\s,])(?=[^\s,*]+(?![^\s,]))", "1*", text), ",*")
    repeats, values = lines.integers(np.arange(lines.sizes.sum() // 2 * 2)).reshape(-1, 2).T
    ends = np.cumsum(np.clip(repeats, 0, count))
    if len(ends) == 0 or ends[-1] < count:
        raise MeshError(f"The array has fewer than {count} values. Complete it.")
    return values.repeat(np.diff(np.minimum(ends, count), prepend=0))


def _array(path: Path, control: str, below: str, count: int) -> Ints:
    """The values that follow from a line CONSTANT, INTERNAL or OPEN/CLOSE."""
    factor = int(_setting((control, 1), "factor", 1)) or 1
    found = _FILE.search(control)
    if found is None and "constant" in control.lower():
        return np.full(count, int(_setting((control, 1), "constant")))
    if found is None:
        return factor * _integers(below, count)
    other = _external(path, found)
    if "(binary)" not in control.lower():
        return factor * _integers(_COMMENT.sub("", read_text(other)), count)
    values = np.fromfile(other, "<i4", count, offset=_BINARY_HEADER)
    if len(values) < count:
        raise MeshError(f"{other.name} has fewer than {count} values. Is it truncated?")
    return factor * values.astype(np.int64)


def _idomain(path: Path, text: str, layers: int, count: int) -> Ints | None:
    """One row for each layer."""
    found = re.search(
        r"(?ims)^[ \t]*idomain([ \t]+layered)?[ \t]*$(.*?)(?=^[ \t]*(?:top|botm)\b|\Z)",
        _block(text, "griddata", needed=False)[0],
    )
    if found is None:
        return None
    parts = _CONTROL.split(found[2])[1:]
    records = layers if found[1] else 1
    with about("IDOMAIN", MeshError):
        if len(parts) != 2 * records or not 0 < layers * count <= 1e8:
            raise MeshError(f"Its lines CONSTANT, INTERNAL or OPEN/CLOSE do not fit NLAY {layers}.")
        arrays = [
            _array(path, control, below, layers * count // records)
            for control, below in zip(parts[::2], parts[1::2], strict=True)
        ]
    return np.concatenate(arrays).reshape(layers, count)


def _placed(points: Floats, options: tuple[str, int]) -> Floats:
    """The map coordinates of the model's coordinates."""
    x, y, degrees = (_setting(options, name, 0) for name in ("xorigin", "yorigin", "angrot"))
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return points @ np.array([[cos, sin], [-sin, cos]]) + (x, y)


def read(path: Path, notes: list[str], tags: str | None = None) -> CellData:
    """Read all cells of one layer, active or not, in the order of their numbers."""
    text = _COMMENT.sub("", read_text(path)).replace("\xa0", " ")
    dimensions = _block(text, "dimensions")
    layers, count, vertices = (int(_setting(dimensions, n)) for n in ("nlay", "ncpl", "nvert"))
    lines, rows, source = _list(path, text, "vertices", vertices)
    with about(source, MeshError):
        lines.require(rows, 3, "a vertex's number and 2 coordinates")
        points = lines.floats((lines.first[rows, None] + np.arange(1, 3)).ravel()).reshape(-1, 2)
    lines, rows, source = _list(path, text, "cell2d", count)
    with about(source, MeshError):
        offsets, words = lines.polygons(rows, skip=3)
        for row in rows[lines.sizes[rows] > 4 + np.diff(offsets)][:1]:
            raise lines.error(row, "the cell has more indices than its count says. Correct it.")
        nodes = lines.integers(words)
        lines.check_indices(words, nodes, vertices, base=1)
    sizes = np.diff(offsets) - (nodes[offsets[:-1]] == nodes[offsets[1:] - 1])
    values = {}
    if (idomain := _idomain(path, text, layers, count)) is not None:
        values["idomain"] = idomain.max(axis=0)
        values |= {f"idomain_{i}": row for i, row in enumerate(idomain, 1) if layers > 1}
        if tags is None and (inactive := np.count_nonzero(values["idomain"] <= 0)):
            notes.append(
                f"Kept {counted(inactive, 'cell')} that IDOMAIN makes inactive in every layer. "
                f"To tell them apart, use {option('tags', 'idomain')}."
            )
        if tags is None and (idomain == 1).all():  # Nothing is lost by not reading it.
            values = {}
    blocks = Blocks()
    blocks.add(POLYGON, nodes[ranges(offsets[:-1], sizes)] - 1, values, sizes)
    points = _placed(points, _block(text, "options", needed=False))
    return mesh_data(blocks.arrays(points, oriented=False), notes, tags)
