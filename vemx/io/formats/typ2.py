"""The FVCA benchmarks' ``.typ2``: headed sections, each with a count, and indices from 1."""

from pathlib import Path

import numpy as np

from vemx.arrays import Ints
from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.data import MeshData, MeshError, from_arrays


def _section(lines: Lines, *names: str) -> Ints:
    """The rows below a heading and its count."""
    headings = [row for row in lines.headings() if lines.word(lines.first[row]) != "nan"]
    found = [i for i, row in enumerate(headings) if lines.text(row).startswith(names)]
    if not found:
        raise MeshError(f"The heading '{names[0]}' is missing. Is the file truncated?")
    if len(found) > 1:
        raise lines.error(headings[found[1]], f"a second section of {names[0]}. Keep only one.")
    row, end = [*headings, len(lines)][found[0] : found[0] + 2]
    if not lines.text(row)[-1].isdigit():
        row += 1
        if row == end or lines.sizes[row] != 1:
            raise lines.error(row - 1, f"the number of {names[0]} must follow this heading.")
    count = lines.count(lines.first[row] + lines.sizes[row] - 1, names[0])
    if count != end - row - 1:
        raise lines.error(
            row,
            f"the header claims {count} {names[0]}, but {end - row - 1} lines follow it. The file "
            "is truncated, or the count is wrong.",
        )
    return np.arange(row + 1, end)


def read(path: Path, notes: list[str]) -> MeshData:
    """Read the vertices and the cells. Other sections are ignored."""
    lines = Lines(read_text(path))
    points = lines.points(_section(lines, "vertices"))
    rows = _section(lines, "cells", "control volumes")
    offsets, words = lines.polygons(rows)
    for row in rows[lines.sizes[rows] > 1 + np.diff(offsets)][:1]:
        raise lines.error(row, "the cell has more indices than its count says. Correct it.")
    indices = lines.integers(words)
    lines.check_indices(words, indices, len(points), base=1)
    return from_arrays(indices - 1, points, offsets)
