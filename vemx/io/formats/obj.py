"""Wavefront OBJ: lines ``v x y z``, and lines ``f i1 .. in`` that count from 1."""

import re
from pathlib import Path

import numpy as np

from vemx.arrays import offsets_of, ranges
from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.data import MeshData, MeshError, from_arrays

_OTHER_STATEMENTS = (
    "vt vn vp g o s l p mg mtllib usemtl maplib usemap lod bevel c_interp d_interp shadow_obj "
    "trace_obj"
)


def read(path: Path, notes: list[str]) -> MeshData:
    """Read the faces. Textures, normals, groups and lines are ignored."""
    text = read_text(path)
    if "\\" in text:
        text = re.sub(
            r"(?m)^([ \t]*[fFvV][ \t](?:[^#\\\n]*\\[ \t]*\n)+.*)", _join_continued_lines, text
        )
    lines = Lines(re.sub(r"/(?<=\d/)\S*", "", text))
    vertices, faces = lines.starting_with("v"), lines.starting_with("f")
    if len(vertices) + len(faces) < len(lines):
        known = [vertices, faces, *map(lines.starting_with, _OTHER_STATEMENTS.split())]
        for row in np.setdiff1d(np.arange(len(lines)), np.concatenate(known))[:1]:
            raise lines.error(
                row, f"'{lines.text(row)}' is not part of a polygonal OBJ mesh. Remove the line."
            )
    if len(faces) == 0:
        raise MeshError("There are no faces (lines that start with 'f'). Is the file truncated?")
    points = lines.points(vertices, skip=1)
    lines.require(faces, 4, "at least 3 vertex indices")
    sizes = lines.sizes[faces] - 1
    words = ranges(lines.first[faces] + 1, sizes)
    indices = lines.integers(words)
    # A negative index counts back from the last vertex above its line.
    indices += (indices < 0) * (np.searchsorted(vertices, faces) + 1).repeat(sizes)
    lines.check_indices(words, indices, len(points), base=1)
    return from_arrays(indices - 1, points, offsets_of(sizes))


def _join_continued_lines(continued: re.Match[str]) -> str:
    """Join continued lines, and keep the numbers of the lines below."""
    return re.sub(r"[\\\n]", " ", continued[0]) + "\n" * continued[0].count("\n")
