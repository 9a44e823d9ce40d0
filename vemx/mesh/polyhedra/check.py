"""Checking polyhedra, and repairing the faults whose correction is unambiguous."""

from dataclasses import replace

import numpy as np

from vemx.arrays import Bools, Ints, format_point, rows_of
from vemx.errors import option
from vemx.mesh.check import (
    MAX_VERTICES,
    SHORT_EDGE,
    check_indices,
    counted,
    without_short_edges,
    without_unused_vertices,
)
from vemx.mesh.data import MeshError
from vemx.mesh.polyhedra import conforming, overlaps, seams
from vemx.mesh.polyhedra.data import PolyhedronData, as_faces, number_faces
from vemx.mesh.polyhedra.shapes import measure
from vemx.mesh.polyhedra.sides import (
    CLOSED,
    OPEN,
    SEVERAL,
    Closure,
    Oriented,
    SideShapes,
    cell_of,
    closure_of,
    describe_cell,
    describe_side,
    measure_sides,
    rounding_of,
    some_rings,
    turned_outwards,
    with_pieces,
)
from vemx.mesh.polyhedra.splitting import split_warped
from vemx.mesh.seams import CONTACT, NARROW, crack_doubt, merged, overlap_error

#: The most faces of a cell, and the most vertices that those may list together.
MAX_FACES, MAX_CORNERS = 2000, 10_000


def repaired(
    data: PolyhedronData, weld: bool | None, repairs: list[str], doubts: list[str]
) -> PolyhedronData:
    """A valid mesh. What was changed is appended to ``repairs``, and warnings to ``doubts``."""
    _check_sizes(data)
    check_indices(data.corners, data.offsets, len(data.points))
    unused = len(data.points) - _count_vertices(data)
    mesh = _oriented(data, weld, repairs)
    is_plain = overlaps.is_plain_boundary(mesh)
    if not is_plain:
        mesh = _sewn(mesh, weld, repairs, doubts)
    data, count = split_warped(mesh)
    if count:
        repairs.append(f"split {counted(count, 'face')} that did not lie in a plane into triangles")
        mesh = _oriented(data, weld, repairs)
    data = mesh.data
    overlaps.check_self_intersection(data, np.flatnonzero(~mesh.is_star))
    if (count or not is_plain) and not overlaps.is_plain_boundary(mesh):
        overlaps.check_overlap(data, seams.FreeFaces(mesh))
    if unused:
        repairs.append(f"dropped {counted(unused, 'unused vertex', 'unused vertices')}")
    if is_plain and not repairs:
        return data
    return replace(data, sides=without_unused_vertices(data.sides))


def _count_vertices(data: PolyhedronData) -> int:
    return int(np.count_nonzero(np.bincount(data.corners)))


def _check_sizes(data: PolyhedronData) -> None:
    if data.num_cells == 0:
        raise MeshError("The mesh has no cells.")
    faces, sizes, corners = np.diff(data.side_offsets), data.sides.sizes, data.sizes
    if faces.min() < 4:
        raise MeshError(
            f"Cell {faces.argmin()} has {counted(faces.min(), 'face')}, but a polyhedron needs at "
            "least 4. List all of its faces, or remove it."
        )
    if sizes.min() < 3:
        raise MeshError(
            f"Cell {cell_of(data, sizes.argmin())} has a face with "
            f"{counted(sizes.min(), 'vertex', 'vertices')}, but a face needs at least 3. Remove it."
        )
    for cell, count, what, limit in (
        (faces.argmax(), faces.max(), "faces", MAX_FACES),
        (cell_of(data, sizes.argmax()), sizes.max(), "vertices in one face", MAX_VERTICES),
        (corners.argmax(), corners.max(), "corners in all of its faces", MAX_CORNERS),
    ):
        if count > limit:
            raise MeshError(
                f"Cell {cell} has {count} {what}, above the limit of {limit}. Split it."
            )


def _oriented(data: PolyhedronData, weld: bool | None, repairs: list[str]) -> Oriented:
    """Check each cell by itself, but for faces that cross each other, and then match the faces."""
    shapes = measure_sides(data)
    if (shapes.shortest <= SHORT_EDGE * shapes.extent).any():
        data = _collapse_short_edges(data, shapes, repairs)
        shapes = measure_sides(data)
    _check_faces(data, shapes)
    closure = closure_of(data)
    if (closure.states != CLOSED).any():
        data, closure = _closed(data, closure, weld, repairs)
        shapes = measure_sides(data)
        _check_faces(data, shapes)
    data, volumes, is_star = turned_outwards(data, shapes, closure.signs)
    extents = shapes.extent[data.side_offsets[:-1]]
    noise = extents**2 * (1e-13 * extents + rounding_of(data.points))
    for cell in np.flatnonzero(volumes <= noise)[:1]:
        raise _flat_error(data, cell)
    return Oriented(data, volumes, is_star, shapes, _free_sides(data))


def _flat_error(data: PolyhedronData, cell: int | np.integer) -> MeshError:
    return MeshError(
        f"{describe_cell(data, cell)} is flat: it has zero volume. Remove it, or correct its "
        "vertices."
    )


def _collapse_short_edges(
    data: PolyhedronData, shapes: SideShapes, repairs: list[str]
) -> PolyhedronData:
    short = replace(data, sides=without_short_edges(data.sides, shapes.extent, repairs))
    vanished = np.flatnonzero(short.sides.sizes < 3)
    if len(vanished):
        repairs.append(f"removed {counted(len(vanished), 'face')} with fewer than 3 vertices left")
        nothing = np.zeros(0, dtype=np.int64)
        short = with_pieces(short, vanished, some_rings(short.sides, nothing), nothing)
    for cell in np.flatnonzero(np.diff(short.side_offsets) < 4)[:1]:
        raise _flat_error(data, cell)
    return short


def _check_faces(data: PolyhedronData, shapes: SideShapes) -> None:
    noise = shapes.width * (1e-13 * shapes.width + rounding_of(data.points) / 4)
    is_flat = shapes.area <= noise
    doubtful = np.flatnonzero(is_flat | ~shapes.is_fan)
    if len(doubtful) == 0:
        return
    import shapely

    wrong = doubtful[is_flat[doubtful]]
    if len(wrong) == 0:
        rings = some_rings(data.sides, doubtful)
        polygons = seams.Planes.of(rings).polygons(np.arange(len(doubtful)), rings)
        wrong = doubtful[~shapely.is_valid(polygons)]
    for side in wrong[:1]:
        x = data.points[some_rings(data.sides, wrong[:1]).corners]
        widths = np.linalg.svd(x - x[0], compute_uv=False)
        if widths[0] * widths[1] <= 4 * len(x) * noise[side]:
            raise MeshError(
                f"{describe_side(data, side)} that has zero area. Remove that face, or correct "
                "its vertices."
            )
        raise MeshError(
            f"{describe_side(data, side)} that is self-intersecting: its outline crosses or "
            "touches itself. List its vertices in order around it, or split it into simple faces."
        )


def _note_welding(old: PolyhedronData, new: PolyhedronData, repairs: list[str]) -> None:
    if count := _count_vertices(old) - _count_vertices(new):
        repairs.append(f"welded {counted(count, 'repeated vertex', 'repeated vertices')}")


def _closed(
    data: PolyhedronData, closure: Closure, weld: bool | None, repairs: list[str]
) -> tuple[PolyhedronData, Closure]:
    """Close the cells whose faces meet without listing the same edges, and refuse the others."""
    if closure.is_loose.any() and weld is not False:
        old, data = data, conforming.welded_within_cells(data, closure.is_loose)
        _note_welding(old, data, repairs)
        closure = closure_of(data)
    hanging = np.zeros(0, dtype=np.int64)
    # A node that one cell's edge gains can open the next cell around that edge.
    for _ in range(20):
        if not closure.is_loose.any():
            break
        data, found = conforming.stitched_within_cells(data, closure.is_loose)
        if len(found) == 0:
            break
        closure, hanging = closure_of(data), np.union1d(hanging, found)
    if len(hanging):
        nodes = counted(len(hanging), "hanging node")
        repairs.append(f"closed T-junctions by listing {nodes} in all faces around their edges")
    for cell in np.flatnonzero(closure.states != CLOSED)[:1]:
        raise MeshError(f"{describe_cell(data, cell)} {_closure_fault(data, closure, cell)}")
    return data, closure


def _closure_fault(data: PolyhedronData, closure: Closure, cell: np.integer) -> str:
    if closure.states[cell] == OPEN:
        starts, ends, cells = conforming.loose_edges(data, closure.is_loose)
        a, b = starts[cells == cell][0], ends[cells == cell][0]
        return (
            f"is open: its faces do not pair up along the edge from vertex {a} to vertex {b}, at "
            f"{format_point(data.points[b])}. Add the missing face, or remove a surplus one."
        )
    if closure.states[cell] == SEVERAL:
        return (
            "is not bounded by a single surface: it has several parts, a void or an inner wall. "
            "Split it into cells that have none, or remove the faces inside it."
        )
    return (
        "is self-intersecting: its faces cannot all be turned outwards. List the vertices of each "
        "face in order around it."
    )


def _free_sides(data: PolyhedronData) -> Ints:
    """The sides whose face no other cell lists. Two cells on one side of a face are refused."""
    rings, is_kept = as_faces(data.sides)
    faces, count = number_faces(rings)
    uses = np.bincount(faces, minlength=count)
    if uses.max() > 2 or (np.bincount(faces, is_kept, count)[uses == 2] != 1).any():
        halves = 2 * faces + is_kept
        uses = np.bincount(halves)
        raise _same_side_error(data, np.flatnonzero(halves == uses.argmax())[:2], uses[halves] > 1)
    return np.flatnonzero((uses == 1)[faces])


def _same_side_error(data: PolyhedronData, sides: Ints, clashes: Bools) -> MeshError:
    cells = rows_of(data.side_offsets)
    # An inverted cell clashes with all of its neighbours, and each of those only with it.
    other, cell = sorted(cells[sides], key=lambda c: np.count_nonzero(clashes[cells == c]))
    place = data.points[some_rings(data.sides, sides[:1]).corners].mean(axis=0)
    if all(clashes[cells == c].all() for c in (cell, other)):
        return overlap_error(measure(data), cell, other, place)
    return MeshError(
        f"Cell {cell} is inverted, or overlaps cell {other}: both lie on the same side of their "
        f"face at {format_point(place)}. Correct the vertices of one, or remove it."
    )


def _is_soup(data: PolyhedronData) -> bool:
    """Whether no two cells share a vertex."""
    cells, owners = rows_of(data.offsets), np.empty(len(data.points), dtype=np.int64)
    owners[data.corners] = cells
    return bool((owners[data.corners] == cells).all())


def _sewn(mesh: Oriented, weld: bool | None, repairs: list[str], doubts: list[str]) -> Oriented:
    """Join the cells whose free faces lie against each other."""
    if len(mesh.free) == 0:
        raise MeshError("The cells overlap: they close up without a boundary. Remove the surplus.")
    data, free = mesh.data, seams.FreeFaces(mesh)
    rings = free.rings
    caps = free.scale.repeat(rings.sizes)
    first, second = seams.repeated_vertices(data.points, rings.corners, rings.ends, caps)
    on_crack = np.zeros(len(data.points), dtype=bool)
    if len(first) and (weld or (weld is None and _is_soup(data))):
        welded = replace(data, sides=merged(data.sides, first, second))
        _note_welding(data, welded, repairs)
        mesh = _oriented(welded, weld, repairs)
        data, free = mesh.data, seams.FreeFaces(mesh)
    elif len(first):
        on_crack[first] = on_crack[second] = True
        if weld is None:
            doubts.append(crack_doubt(data.points, first, second))

    contacts = seams.find_contacts(free)
    contacts = contacts.take(~seams.along_cracks(free, contacts, on_crack))
    tolerance = NARROW if weld else CONTACT
    # The faces around one hanging node that falls short are all left as they are.
    apart = contacts.take(contacts.gap > tolerance)
    if len(apart.large) and weld is not False:
        doubts.append(
            f"{describe_side(data, free.sides[apart.small[0]])} that misses a face of cell "
            f"{free.cells[apart.large[0]]} by a narrow gap, which counts as boundary. To join "
            f"them, pass {option('weld', True)}. If the gap is meant, pass {option('weld', False)}."
        )
    contacts = contacts.take(~np.isin(contacts.large, apart.large))
    if len(contacts.large):
        large, small = contacts.large, contacts.small
        reach = tolerance * np.minimum(free.scale[large], free.scale[small]) + free.rounding
        reach += 2 * contacts.distance
        joined = conforming.conformed(data, free.sides[large], free.sides[small], reach)
        repairs.append(
            f"made {counted(len(np.unique(large)), 'face')} with hanging nodes conforming, by "
            "listing the same faces on both sides"
        )
        mesh = _oriented(joined, weld, repairs)
        free = seams.FreeFaces(mesh)
    if weld is not False and len(apart.large) == 0:
        _note_voids(mesh.data, free, doubts)
    return mesh


def _note_voids(data: PolyhedronData, free: seams.FreeFaces, doubts: list[str]) -> None:
    wedges = seams.find_wedges(free)
    if len(wedges.large):
        doubts.append(
            f"{describe_side(data, free.sides[wedges.small[0]])} that misses a face of cell "
            f"{free.cells[wedges.large[0]]} by {wedges.distance[0]:.2g}. The thin void between "
            "them counts as boundary. Move the hanging nodes onto the larger face, or list the "
            f"smaller faces in both cells. If the void is meant, pass {option('weld', False)}."
        )
