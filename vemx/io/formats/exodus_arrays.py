"""Exodus II, through netCDF4. This runs in a child process.

meshio's reader drops the numbers and names of the element blocks, and all side sets.
"""

from pathlib import Path
from typing import Any

import numpy as np

from vemx.arrays import Array, Ints, offsets_of
from vemx.io.formats import solids
from vemx.io.formats.blocks import (
    LINE,
    POLYGON,
    QUADRILATERAL,
    SOLID_CORNERS,
    TRIANGLE,
    Blocks,
    dimension,
    type_named,
)
from vemx.io.formats.isolation import Arrays, RefusalError
from vemx.io.formats.netcdf import open_netcdf
from vemx.io.text import decode


def _names(variables: Any, key: str) -> list[str]:
    rows = variables[key][:] if key in variables else ()
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in rows]


def _numbers(variables: Any, prefix: str, count: int) -> list[int]:
    """The numbers that the user gave to the blocks or the side sets."""
    key = f"{prefix}_prop1"
    return variables[key][:].tolist() if key in variables else list(range(1, count + 1))


def _element_values(variables: Any, block: int) -> dict[str, Array]:
    """The element variables at the first time."""
    keys = {
        name: f"vals_elem_var{i}eb{block}"
        for i, name in enumerate(_names(variables, "name_elem_var"), 1)
    }
    return {n: variables[key][0] for n, key in keys.items() if len(variables.get(key, ()))}


def _side_sets(variables: Any, blocks: Blocks, count: int, elements: Arrays) -> None:
    """Add the sides as elements. The smallest set comes first, so that it wins a shared facet."""
    is_solid = np.isin(elements["types"], list(SOLID_CORNERS))
    dim, noun = (3, "faces") if is_solid.any() else (2, "edges")
    numbers, names = _numbers(variables, "ss", count), _names(variables, "ss_names")
    sets = [i for i in range(count) if f"elem_ss{i + 1}" in variables]
    for i in sorted(sets, key=lambda i: len(variables[f"elem_ss{i + 1}"])):
        cells = variables[f"elem_ss{i + 1}"][:].astype(np.int64) - 1
        if ((cells < 0) | (cells >= len(elements["corners"]))).any():
            raise RefusalError(f"Side set {numbers[i]} names an element that does not exist.")
        sides = variables[f"side_ss{i + 1}"][:] - elements["first_side"][cells]
        corners = elements["corners"][cells]
        counts = corners if dim == 2 else solids.NUM_FACES[corners * is_solid[cells]]
        fits = (sides >= 0) & (sides < counts)
        if not fits.all():
            blocks.notes.append(f"Ignored the sides in side set {numbers[i]} that are not {noun}.")
        sides, corners, starts = sides[fits], corners[fits], elements["starts"][cells[fits]]
        if dim == 2:
            ends = starts[:, None] + (sides[:, None] + [0, 1]) % corners[:, None]
            blocks.add(LINE, elements["nodes"][ends], {"side_set": numbers[i]})
        else:
            # Exodus counts the walls first, and then the base and the top if there is one.
            faces = (sides + np.where(corners > 5, 2, 1)) % counts[fits]
            sizes, nodes = solids.faces_of(elements["nodes"], starts, corners, faces)
            blocks.add(POLYGON, nodes, {"side_set": numbers[i]}, sizes)
        blocks.name(names[i] if names else "", dim - 1, numbers[i])


def load(path: Path) -> Arrays:
    """The elements, with their blocks as cell tags and the side sets as facet tags."""
    with open_netcdf(path) as dataset:
        dataset.set_auto_mask(False)
        dataset.set_auto_chartostring(False)
        variables = dataset.variables
        lengths = {name: len(dimension) for name, dimension in dataset.dimensions.items()}
        if "num_el_blk" not in lengths:
            raise RefusalError("This is not an Exodus mesh: it has no element blocks.")
        if "coord" in variables:
            points = variables["coord"][:].T
        else:
            points = np.column_stack(
                [variables[f"coord{a}"][:] for a in "xyz"[: lengths["num_dim"]]]
            )
        numbers = _numbers(variables, "eb", lengths["num_el_blk"])
        names, blocks = _names(variables, "eb_names"), Blocks()
        corners: list[Ints] = []
        first_sides: list[Ints] = []
        for i, number in enumerate(numbers):
            if f"num_el_in_blk{i + 1}" not in lengths:  # The block is empty.
                continue
            connect = variables.get(f"connect{i + 1}", variables.get(f"facconn{i + 1}"))
            name = connect.elem_type.upper()
            kind, nodes = type_named(name), connect[:].astype(np.int64) - 1
            if nodes.ndim == 1:
                sizes = variables[f"ebepecnt{i + 1}"][:].astype(np.int64)
            else:
                sizes = np.full(len(nodes), nodes.shape[1])
            blocks.add(kind, nodes, _element_values(variables, i + 1) | {"block": number}, sizes)
            blocks.name(names[i] if names else "", dimension(kind), number)
            fixed = ({TRIANGLE: 3, QUADRILATERAL: 4} | SOLID_CORNERS).get(kind, 0)
            corners.append(sizes if kind == POLYGON else np.full(len(sizes), fixed))
            # The first two sides of a shell are its faces. In space, a triangle counts as one.
            shell = "SHELL" in name or (kind == TRIANGLE and points.shape[1] == 3)
            first_sides.append(np.full(len(sizes), 3 if shell else 1))
        elements = blocks.arrays(points)
        elements |= {
            "starts": offsets_of(elements["sizes"]),
            "corners": np.concatenate(corners),
            "first_side": np.concatenate(first_sides),
        }
        _side_sets(variables, blocks, lengths.get("num_side_sets", 0), elements)
        return blocks.arrays(points, ["block", "side_set"])
