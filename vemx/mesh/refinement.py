"""Refining a mesh: which cells are split, and within which limits."""

from dataclasses import replace
from typing import Any

import numpy as np

from vemx.arrays import (
    EPS,
    Bools,
    Ints,
    format_point,
)
from vemx.mesh import splitting as polygons
from vemx.mesh import tags
from vemx.mesh.check import MAX_VERTICES, counted
from vemx.mesh.core import Mesh, check_mesh, mesh_from_root
from vemx.mesh.data import MeshData
from vemx.mesh.polyhedra import refinement as polyhedra
from vemx.mesh.polyhedra.check import MAX_CORNERS, MAX_FACES
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.polyhedra.shapes import measure as measure_polyhedra
from vemx.mesh.shapes import Shapes, measure
from vemx.parallel import from_root, warn


class TooSmallError(ValueError):
    """A cell is too small to be split."""


def _check_large_enough(shapes: Shapes, chosen: Bools) -> None:
    thickness = shapes.volume / shapes.diameter ** (shapes.centroid.shape[1] - 1)
    rounding = EPS * np.abs(shapes.box).max(axis=1)
    tiny = np.flatnonzero(chosen & (thickness < 1e3 * rounding))
    if len(tiny):
        raise TooSmallError(
            f"Cell {tiny[0]}, at {format_point(shapes.centroid[tiny[0]])}, is too small to be "
            "split: its children would vanish in the rounding of their coordinates. Leave it out, "
            "or move the mesh towards the origin."
        )


def _refined(data: MeshData, chosen: Bools, red_triangles: bool, balance: bool) -> MeshData:
    """The refined mesh, with each cell's parent in ``cell_ids``."""
    if not chosen.any():
        return data
    plan = polygons.plan_splits(data, red_triangles)
    if balance:
        chosen = polygons.balanced(data, plan, chosen)
    _check_large_enough(measure(data), chosen)
    result = polygons.split(data, plan, chosen, red_triangles)
    if result.sizes.max() > MAX_VERTICES:
        raise ValueError(
            f"Cell {result.cell_numbers()[result.sizes.argmax()]} would have {result.sizes.max()} "
            f"vertices, above the limit of {MAX_VERTICES}. Refine it too, or pass balance=True."
        )
    return result


def _refined_polyhedra(
    data: PolyhedronData, marked: Bools, balance: bool, notes: list[str]
) -> PolyhedronData:
    """The same in 3D. Cells that stay whole are named in ``notes``."""
    shapes = measure_polyhedra(data)
    chosen = polyhedra.balanced(data, shapes, marked) if balance else marked
    _check_large_enough(shapes, chosen)
    result = polyhedra.split(data, shapes, chosen, marked)
    faces = np.diff(result.side_offsets)
    for cell in np.flatnonzero((faces > MAX_FACES) | (result.sizes > MAX_CORNERS))[:1]:
        raise ValueError(
            f"Cell {result.cell_numbers()[cell]} would have {faces[cell]} faces with "
            f"{result.sizes[cell]} corners, above the limit of {MAX_FACES} or {MAX_CORNERS}. "
            "Refine it too, or pass balance=True."
        )
    if len(whole := np.flatnonzero(chosen & (np.bincount(result.cell_numbers()) == 1))):
        notes.append(
            f"Left {counted(len(whole), 'marked cell')} whole, such as cell {whole[0]} at "
            f"{format_point(shapes.centroid[whole[0]])}: no plane was found that cuts it into two "
            "cells. Mesh that part with cells that are more nearly convex."
        )
    return result


def _as_mask(cells: Any, count: int) -> Bools:
    if cells is None:
        return np.ones(count, dtype=bool)
    given = np.asarray(list(cells) if isinstance(cells, set | frozenset) else cells)
    if given.dtype == bool:
        if given.shape != (count,):
            raise ValueError(
                f"A mask of cells must have shape ({count},), one entry for each cell of the whole "
                f"mesh, not {given.shape}."
            )
        return given
    if given.ndim > 1 or (given.size and given.dtype.kind not in "iu"):
        raise ValueError(
            "cells must be cell numbers, a boolean mask, or a callable of the centroids such as "
            f"lambda x: x[0] < 0.5, not {given.dtype} of shape {given.shape}."
        )
    numbers = given.astype(np.int64).ravel()
    wrong = numbers[(numbers < 0) | (numbers >= count)]
    if len(wrong):
        raise ValueError(f"There is no cell {wrong[0]}. The cells are numbered 0 to {count - 1}.")
    return np.bincount(numbers, minlength=count) > 0


def refine(mesh: Mesh, cells: Any = None, *, triangles: str = "red", balance: bool = False) -> Mesh:
    """Split cells. Their neighbours gain hanging nodes.

    In 2D the midpoints of a cell's sides are joined to its centroid. A side runs past hanging nodes
    and is split at the one in its middle, if there is one. A non-convex quadrilateral, or a cell
    whose centroid does not see all its edges well, is first cut into triangles.

    In 3D a cell is halved by planes three times over, which gives eight children. A flat prism
    is cut into prisms, of which there may be only four.

    The work is done on rank 0, and the result is distributed evenly.

    Args:
        mesh: The mesh, which is left as it is.
        cells: Rank 0's cell numbers or mask over the whole mesh, or a callable of the centroids'
            ``x[0], x[1]``. By default all cells.
        triangles: "red" cuts a triangle into four similar ones, and "centre" into three
            quadrilaterals.
        balance: Also split each cell that would get a second hanging node on one side. In 3D,
            each cell that touches a split one of about half its diameter, or less.

    Returns:
        A mesh with the same tags and groups. Its ``parent_cells`` never decrease, since children
        take the place of their parent.
    """
    check_mesh(mesh)
    comm, topology = mesh.comm, mesh.topology
    if comm.bcast(callable(cells)):
        cells = topology.gather_cell_data(tags.marked(comm, cells, topology.shapes.centroid))
    coarse = fine = topology.gathered()
    notes: list[str] = []

    def work() -> Ints:
        nonlocal fine
        if triangles not in ("red", "centre", "center"):
            raise ValueError(f"triangles must be 'red' or 'centre', not {triangles!r}.")
        chosen = _as_mask(cells, mesh.num_cells)
        if isinstance(coarse, PolyhedronData):
            fine = _refined_polyhedra(coarse, chosen, balance, notes)
        else:
            fine = _refined(coarse, chosen, triangles == "red", balance)
        return fine.cell_numbers()

    parents = from_root(comm, work)
    result = mesh_from_root(comm, lambda: replace(fine, cell_ids=None))
    result.parent_cells, result.topology.crs = parents, mesh.crs
    for note in comm.bcast(notes):
        warn(comm, note)
    return result
