"""Checking a mesh, and repairing the faults whose correction is unambiguous."""

from dataclasses import replace

import numpy as np

from vemx.arrays import EPS, Array, Floats, Ints, format_point, rows_of, successors
from vemx.mesh import seams
from vemx.mesh.data import MeshData, MeshError, number_edges
from vemx.mesh.gaps import gap_doubts
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.shapes import Shapes, measure

MAX_VERTICES = 1000
#: In diameters: edges that are shorter are collapsed.
SHORT_EDGE = 1e-9


def checked[Data: (MeshData, PolyhedronData)](
    data: Data, notes: list[str], *, weld: bool | None = None, source: str = ""
) -> Data:
    """The repaired mesh. What users should be told is appended to ``notes``.

    Raises:
        MeshError: If the cells are not simple polygons or polyhedra that tile a domain.
    """
    prefix = f"{source}: " if source else ""
    repairs: list[str] = []
    doubts: list[str] = []
    try:
        if weld not in (None, True, False):
            raise MeshError(f"weld must be True, False or None, not {weld!r}.")
        if isinstance(data, PolyhedronData):
            from vemx.mesh.polyhedra import check as polyhedra  # It builds on this module.

            data = polyhedra.repaired(data, weld, repairs, doubts)
        else:
            data = _repaired(data, weld, repairs, doubts)
    except MeshError as error:
        raise MeshError(f"{prefix}{error}") from None
    if repairs:
        notes.append(f"{prefix}Repaired the mesh: {'; '.join(repairs)}.")
    notes.extend(prefix + doubt for doubt in doubts)
    return data


def counted(count: int | np.integer, one: str, many: str = "") -> str:
    """A count with its noun."""
    return f"{count} {one if count == 1 else many or one + 's'}"


def _repaired(data: MeshData, weld: bool | None, repairs: list[str], doubts: list[str]) -> MeshData:
    _check_connectivity(data)
    unused = len(data.points) - np.count_nonzero(np.bincount(data.corners))
    shapes = measure(data)
    if (shapes.shortest <= SHORT_EDGE * shapes.diameter).any():
        collapsed = without_short_edges(data, shapes.diameter, repairs)
        if collapsed.sizes.min() < 3:
            raise _zero_area_error(data, int(collapsed.sizes.argmin()))
        data = collapsed
        shapes = measure(data)
    _check_cells(data, shapes)
    if (shapes.area < 0).any():
        repairs.append(f"reversed {counted(np.count_nonzero(shapes.area < 0), 'clockwise cell')}")
        data = reversed_cells(data, shapes.area < 0)

    free = _free_corners(data, shapes)
    sewn = seams.sew(data, shapes, free, weld)
    if sewn.welded:
        repairs.append(f"welded {counted(sewn.welded, 'repeated vertex', 'repeated vertices')}")
    if sewn.hanging:
        nodes = counted(sewn.hanging, "hanging node")
        repairs.append(f"closed T-junctions by listing {nodes} on both sides")
    doubts.extend(sewn.doubts)
    if sewn.welded or sewn.hanging:
        data = sewn.data
        _check_connectivity(data)
        shapes = measure(data)
        _check_cells(data, shapes)
        free = _free_corners(data, shapes)
    seams.check_overlap(data, shapes, free)
    if weld is not False and not sewn.doubts:
        doubts.extend(gap_doubts(data, shapes, free))

    if unused:
        repairs.append(f"dropped {counted(unused, 'unused vertex', 'unused vertices')}")
    return without_unused_vertices(data)


def without_unused_vertices(data: MeshData) -> MeshData:
    """The same cells, with the vertices that they use in their old order."""
    used = np.bincount(data.corners, minlength=len(data.points)) > 0
    if used.all():
        return data
    return replace(data, points=data.points[used], corners=(np.cumsum(used) - 1)[data.corners])


def reversed_cells(data: MeshData, which: Array) -> MeshData:
    """Reverse the cells of a mask. Each keeps its first vertex, and each edge its tag."""
    cells, own = rows_of(data.offsets), np.arange(len(data.corners))
    mirrored = data.offsets[cells] + data.offsets[cells + 1] - 1 - own
    result = data.with_corners(np.where(which[cells], mirrored, own), data.sizes)
    return replace(result, corners=np.where(which[cells], data.ends[mirrored], data.corners))


def _check_connectivity(data: MeshData) -> None:
    if data.num_cells == 0:
        raise MeshError("The mesh has no cells.")
    sizes = data.sizes
    if sizes.min() < 3:
        cell = sizes.argmin()
        raise MeshError(f"Cell {cell} has {sizes[cell]} vertices, but a polygon needs at least 3.")
    if sizes.max() > MAX_VERTICES:
        raise MeshError(
            f"Cell {sizes.argmax()} has {sizes.max()} vertices, above the limit of {MAX_VERTICES}. "
            "Split it."
        )
    check_indices(data.corners, data.offsets, len(data.points))


def check_indices(corners: Ints, offsets: Ints, count: int) -> None:
    """Refuse cells that list a vertex which is not among the first ``count``."""
    low, high = corners.min(), corners.max()
    if low < 0 or high >= count:
        corner = np.flatnonzero((corners < 0) | (corners >= count))[0]
        hint = ""
        if low >= 1 and high == count:
            hint = " The indices look 1-based: subtract 1 from each."
        elif low == -1 and high < count:
            hint = " If -1 pads short rows, pass numpy.ma.masked_less(cells, 0)."
        raise MeshError(
            f"Cell {rows_of(offsets)[corner]} has the vertex index {corners[corner]}, "
            f"out of range for {count} vertices.{hint}"
        )


def without_short_edges(data: MeshData, diameters: Floats, repairs: list[str]) -> MeshData:
    """Collapse the edges that are short for the given diameters. Polygons may vanish by that."""
    cells, ends = rows_of(data.offsets), data.ends
    repeats = np.count_nonzero(ends == data.corners)
    if repeats:
        vertices = counted(repeats, "closing or repeated vertex", "closing or repeated vertices")
        repairs.append(f"removed {vertices}")
    lengths = np.hypot.reduce(data.points[ends] - data.points[data.corners], axis=1)
    edges, count = number_edges(data)
    # An edge stays if it is not short for the smaller of its cells.
    needed = np.bincount(edges, lengths > SHORT_EDGE * diameters[cells], count) > 0
    short = ~needed[edges] & (ends != data.corners)
    if short.any():
        collapsed = counted(len(np.unique(edges[short])), "edge")
        repairs.append(f"collapsed {collapsed} shorter than {SHORT_EDGE:g} of the cell")
        data = seams.merged(data, data.corners[short], ends[short])
    kept = np.flatnonzero(data.corners != data.ends)
    return data.with_corners(kept, np.bincount(cells[kept], minlength=data.num_cells))


def _describe_cell(data: MeshData, cell: int) -> str:
    return f"Cell {cell}, at {format_point(data.points[data.corners[data.offsets[cell]]])},"


def _zero_area_error(data: MeshData, cell: int) -> MeshError:
    return MeshError(
        f"{_describe_cell(data, cell)} has zero area. Remove it, or correct its vertices."
    )


def _check_cells(data: MeshData, shapes: Shapes) -> None:
    noise = shapes.diameter * (1e-13 * shapes.diameter + EPS * np.abs(data.points).max())
    flat = np.abs(shapes.area) <= noise
    doubtful = np.flatnonzero(flat | (shapes.clearance <= 1e-12 * shapes.diameter))
    if len(doubtful) == 0:
        return
    import shapely

    part = data.take(doubtful)
    rings = shapely.linearrings(part.points[part.corners], indices=rows_of(part.offsets))
    wrong = np.flatnonzero(flat[doubtful] | ~shapely.is_simple(rings))
    if len(wrong) == 0:
        return
    cell = int(doubtful[wrong[0]])
    if shapely.convex_hull(rings[wrong[0]]).area <= 2 * noise[cell]:
        raise _zero_area_error(data, cell)
    raise MeshError(
        f"{_describe_cell(data, cell)} is self-intersecting: its boundary crosses or touches "
        "itself. List its vertices in order around it, or split it into simple polygons."
    )


def _free_corners(data: MeshData, shapes: Shapes) -> Ints:
    """The corners whose edge no other cell lists. Two cells on one side of an edge are refused."""
    edges, count = number_edges(data)
    sides = 2 * edges + (data.corners < data.corners[successors(data.offsets)])
    uses = np.bincount(sides, minlength=2 * count)
    if uses.max() > 1:
        first, second = rows_of(data.offsets)[sides == uses.argmax()][:2]
        raise seams.overlap_error(shapes, first, second, shapes.centroid[first])
    return np.flatnonzero(uses[sides ^ 1] == 0)
