"""Refining a mesh: which cells are split, and within which limits."""

from dataclasses import replace
from typing import Any

import numpy as np

from vemx.arrays import EPS, Bools, Ints, format_point, offsets_of, places_among_equals
from vemx.mesh import splitting as polygons
from vemx.mesh import tags
from vemx.mesh.check import MAX_VERTICES, counted
from vemx.mesh.core import Mesh, check_mesh, mesh_from_parts, mesh_from_root
from vemx.mesh.data import MeshData
from vemx.mesh.polygons import Polygons
from vemx.mesh.polyhedra import refinement as polyhedra
from vemx.mesh.polyhedra.check import MAX_CORNERS, MAX_FACES
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.polyhedra.shapes import measure as measure_polyhedra
from vemx.mesh.shapes import Shapes, measure
from vemx.parallel import (
    Comm,
    anywhere,
    from_root,
    on_root_with_warnings,
    raising_on_all_ranks,
    summed,
)
from vemx.spread import largest, sorted_places


class TooSmallError(ValueError):
    """A cell is too small to be split."""


def _check_large_enough(shapes: Shapes, chosen: Bools, numbers: Ints) -> None:
    thickness = shapes.volume / shapes.diameter ** (shapes.centroid.shape[1] - 1)
    rounding = EPS * np.abs(shapes.box).max(axis=1)
    tiny = np.flatnonzero(chosen & (thickness < 1e3 * rounding))
    if len(tiny):
        raise TooSmallError(
            f"Cell {numbers[tiny[0]]}, at {format_point(shapes.centroid[tiny[0]])}, is too small "
            "to be split: its children would vanish in the rounding of their coordinates. Leave it "
            "out, or move the mesh towards the origin."
        )


def _balanced(comm: Comm, chosen: Bools, causes: Ints, effects: Ints) -> Bools:
    """A mask of the whole mesh, with each effect chosen whose cause is. Collective."""
    chosen = chosen.astype(np.uint8)
    while anywhere(comm, (forced := chosen[causes] > chosen[effects]).any()):
        chosen[effects[forced]] = 1
        chosen = largest(comm, chosen)
    return chosen > 0


def _own_children(topology: Polygons, chosen: Bools, red: bool, balance: bool) -> MeshData:
    """What becomes of the owned cells, with their parents in ``cell_ids``. Collective."""
    # The ghosts are split too, since that puts hanging nodes on the owned cells.
    data = topology.local_data().take(np.argsort(topology.cell_ids))
    numbers, plan = data.cell_numbers(), polygons.plan_splits(data, red)
    if balance:
        chosen = _balanced(topology.comm, chosen, *polygons.forcing_pairs(data, plan))
    with raising_on_all_ranks(topology.comm):
        _check_large_enough(measure(data), chosen[numbers], numbers)
        if chosen[numbers].any():
            data = polygons.split(data, plan, chosen[numbers], red)
        owned = np.isin(data.cell_numbers(), topology.cell_ids[: topology.cells.num_owned])
        data = data.take(np.flatnonzero(owned))
        for cell in np.flatnonzero(data.sizes > MAX_VERTICES)[:1]:
            raise ValueError(
                f"Cell {data.cell_numbers()[cell]} would have {data.sizes[cell]} vertices, above "
                f"the limit of {MAX_VERTICES}. Refine it too, or pass balance=True."
            )
    return data


def _numbered(comm: Comm, own: MeshData, counts: Ints) -> MeshData:
    """Number children and their vertices, and fill in how many each parent has. Collective."""
    parents = own.cell_numbers()
    counts[:] = summed(comm, np.bincount(parents, minlength=len(counts)))
    own.cell_ids = offsets_of(counts)[parents] + places_among_equals(parents)
    own.vertex_ids = sorted_places(comm, own.vertex_numbers())[0]
    return own


def _refine_polygons(mesh: Mesh, chosen: Bools, red: bool, balance: bool) -> Mesh:
    comm, counts = mesh.comm, np.empty(mesh.num_cells, dtype=np.int64)
    # The children get no name here, so that they are freed as soon as they are distributed.
    result = mesh_from_parts(
        comm, _numbered(comm, _own_children(mesh.polygons, chosen, red, balance), counts), mesh.crs
    )
    result.parent_cells = np.arange(mesh.num_cells).repeat(counts)
    return result


def _refined_polyhedra(
    data: PolyhedronData, marked: Bools, balance: bool, notes: list[str]
) -> PolyhedronData:
    """A whole mesh split, with the parents in ``cell_ids``. ``notes`` names cells left whole."""
    shapes = measure_polyhedra(data)
    chosen = polyhedra.balanced(data, shapes, marked) if balance else marked
    _check_large_enough(shapes, chosen, data.cell_numbers())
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


def _refine_polyhedra(mesh: Mesh, chosen: Bools, balance: bool) -> Mesh:
    fine = mesh.topology.gathered()

    def split(notes: list[str]) -> Ints:
        nonlocal fine
        fine = _refined_polyhedra(fine, chosen, balance, notes)
        return fine.cell_numbers()

    parents = mesh.comm.bcast(on_root_with_warnings(mesh.comm, split))
    result = mesh_from_root(mesh.comm, lambda _: replace(fine, cell_ids=None))
    result.parent_cells, result.topology.crs = parents, mesh.crs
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

    In 2D each rank splits its own cells, and in 3D rank 0 all. The result is distributed evenly.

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
    chosen = from_root(comm, lambda: _as_mask(cells, mesh.num_cells))
    triangles, balance = comm.bcast((triangles, balance))
    if triangles not in ("red", "centre", "center"):
        raise ValueError(f"triangles must be 'red' or 'centre', not {triangles!r}.")
    if mesh.dim == 3:
        return _refine_polyhedra(mesh, chosen, balance)
    return _refine_polygons(mesh, chosen, triangles == "red", balance)
