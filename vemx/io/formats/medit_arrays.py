"""Medit's ``.mesh`` and ``.meshb``, through meshio. This runs in a child process."""

import re
import tempfile
from pathlib import Path

import numpy as np

from vemx.io.formats.blocks import NO_TAG, Blocks, dimension, type_named
from vemx.io.formats.isolation import Arrays, RefusalError
from vemx.io.text import read_text

_KEYWORD = re.compile(r"(?<!\S)(?!nan\s|inf\s)([a-z]\w+)")
#: The sections that meshio reads. Others hold normals, corners or hints for a mesher.
_SECTIONS = "vertices edges triangles quadrilaterals tetrahedra prisms pyramids hexahedra hexaedra"


def _normalised(text: str) -> str:
    """The text in the only spelling that meshio takes, and with all digits kept."""
    text = re.sub(r"#.*", "", text).lower()
    if text.lstrip().startswith("mfem"):
        raise RefusalError("This is MFEM's format, not Medit's. Save the mesh as VTK in MFEM.")
    parts = _KEYWORD.split(text + "\n")
    keywords, contents = parts[1::2], parts[2::2]
    if "dimension" not in keywords or "vertices" not in keywords:
        raise RefusalError("This is not a whole Medit mesh: it lacks 'Dimension' or 'Vertices'.")
    result = ["MeshVersionFormatted 2"]
    for keyword, content in zip(keywords, contents, strict=True):
        if keyword == "dimension":
            result.append(f"Dimension {content.strip()}")
        elif keyword in _SECTIONS.split():
            count, *numbers = content.replace("d", "e").split() or [""]
            if not count.isdigit() or (len(numbers) % int(count) if int(count) else numbers):
                raise RefusalError(
                    f"The section {keyword.title()} does not hold what its header claims. The "
                    "file is truncated, or the count is wrong."
                )
            result += [keyword.title(), count, " ".join(numbers)] if numbers else []
        elif re.fullmatch(r"(tri|quad|tet|hex|pri|pyr)\w+[pq]\d|polygons|polyhedra", keyword):
            raise RefusalError(f"The section '{keyword}' is not supported. Save a mesh of order 1.")
    return "\n".join([*result, "End\n"])


def load(path: Path) -> Arrays:
    """The elements, with their references as tags. On a facet, 0 is no tag."""
    from meshio import medit

    with tempfile.TemporaryDirectory() as folder:
        if path.suffix.lower() == ".meshb":
            copy = Path(folder, "copy.meshb")
            copy.symlink_to(path)
        else:
            copy = Path(folder, "copy.mesh")
            copy.write_text(_normalised(read_text(path)))
        # meshio.read would answer a damaged file with sys.exit.
        mesh = medit.read(str(copy))
    blocks = Blocks()
    dim = max([2, *(dimension(type_named(block.type)) for block in mesh.cells)])
    for block, references in zip(mesh.cells, mesh.cell_data["medit:ref"], strict=True):
        kind = type_named(block.type)
        tags = np.where(
            (references == 0) & (dimension(kind) < dim), NO_TAG, references.astype(np.int64)
        )
        blocks.add(kind, block.data, {"medit:ref": tags})
    return blocks.arrays(mesh.points, ["medit:ref"])
