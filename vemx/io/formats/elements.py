"""The step that formats share: from the arrays of `blocks` to cells with tags."""

from dataclasses import replace

import numpy as np

from vemx.arrays import Ints, offsets_of, ranges, rows_of
from vemx.io import vtu
from vemx.io.formats import polyhedra
from vemx.io.formats.blocks import POLYHEDRON, SOLID_CORNERS
from vemx.io.formats.cell_arrays import chosen_tags
from vemx.io.formats.isolation import Arrays
from vemx.io.formats.labels import edge_keys, named_groups, straightened, with_edge_tags
from vemx.io.formats.lines import base_hint
from vemx.mesh.check import reversed_cells, without_unused_vertices
from vemx.mesh.data import UNTAGGED, MeshData, MeshError, as_integers, as_tags, from_arrays
from vemx.mesh.distribution import CellData
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.shapes import measure

_POLYLINE, _STRIP, _POLYGON, _PIXEL, _QUADRATIC_POLYGON = 4, 6, 7, 8, 36
_POINTS = (0, 1, 2)
_LINES = (3, 4, 21, 35, 68, 75)
_STRAIGHT = {5: 3, 8: 4, 9: 4}
# The number of corners of each high-order type. They come before the other nodes.
_CURVED = {22: 3, 34: 3, 69: 3, 76: 3, 23: 4, 28: 4, 30: 4, 70: 4, 77: 4}
_FACES = (_STRIP, _POLYGON, _QUADRATIC_POLYGON, *_STRAIGHT, *_CURVED)
_SOLIDS = (*SOLID_CORNERS, POLYHEDRON)
_LINEAR_SOLIDS = range(10, 17)

#: The type, the start in the nodes and the number of corners of each element, and all nodes.
type _Elements = tuple[Ints, Ints, Ints, Ints]


def _corner_counts(types: Ints, sizes: Ints) -> Ints:
    """How many of each cell's nodes are corners."""
    for cell in np.flatnonzero(~np.isin(types, _POINTS + _LINES + _FACES + _SOLIDS))[:1]:
        raise MeshError(
            f"Cell {cell} has the VTK type {types[cell]}, which is not a polygon, a polyhedron "
            "or a standard solid."
        )
    counts = np.where(types == _QUADRATIC_POLYGON, sizes // 2, sizes)
    counts[np.isin(types, _LINES) & (types != _POLYLINE)] = 2
    for kind, corners in (_STRAIGHT | _CURVED | SOLID_CORNERS).items():
        counts[types == kind] = corners
    wrong = (counts > sizes) | (np.isin(types, [*_STRAIGHT, *_LINEAR_SOLIDS]) & (counts != sizes))
    for cell in np.flatnonzero(wrong | (np.isin(types, _FACES) & (counts < 3)))[:1]:
        raise MeshError(
            f"Cell {cell} has {sizes[cell]} vertices, which does not fit its VTK type "
            f"{types[cell]}. A polygon has type 7 and at least 3, and a polyhedron type 42."
        )
    return counts


def _polygons(types: Ints, starts: Ints, counts: Ints, nodes: Ints) -> tuple[Ints, Ints, Ints]:
    """The VTK cell of each polygon, the offsets and the corners. A strip gives its triangles."""
    pieces = np.where(types == _STRIP, counts - 2, np.isin(types, _FACES))
    cells, step = np.arange(len(types)).repeat(pieces), ranges(0 * pieces, pieces)
    strip, first = types[cells] == _STRIP, starts[cells] + step
    # A strip changes direction by repeating a vertex, which gives a triangle without area.
    a, b, c = (nodes[first + i] for i in range(3))
    kept = ~strip | ((a != b) & (b != c) & (a != c))
    cells, step, strip, first = cells[kept], step[kept], strip[kept], first[kept]
    sizes = np.where(strip, 3, counts[cells])
    offsets, corners = offsets_of(sizes), nodes[ranges(first, sizes)]
    # A pixel lists its corners row by row, and every other triangle of a strip runs backwards.
    swap = np.append(offsets[:-1][types[cells] == _PIXEL] + 2, offsets[:-1][step % 2 == 1])
    corners[swap], corners[swap + 1] = corners[swap + 1], corners[swap]
    return cells, offsets, corners


def _field(arrays: Arrays, key: str, width: int) -> Ints:
    values = as_integers(arrays.get(key, ()), f"The array '{key[6:]}'")
    if values.size % width:
        raise MeshError(f"The array '{key[6:]}' must have {width} components.")
    return values.reshape(-1, width)


def _vertex_numbers(arrays: Arrays, count: int) -> Ints | None:
    """The number that each point had when vemx wrote it, or -1 if a filter made the point."""
    labels = arrays.get(f"point/{vtu.VERTEX_LABELS}")
    if labels is None or labels.shape != (count, 2):
        return None
    numbers = np.where((labels[:, 0] >= 0) & (labels[:, 0] < 2**31), labels[:, 0], 0)
    numbers = numbers.astype(np.int64)
    return np.where((vtu.vertex_labels(numbers) == labels).all(axis=1), numbers, -1)


def _tagged_edges(arrays: Arrays, data: MeshData, notes: list[str]) -> Ints:
    """The rows of ``tagged_edges``, which filters copy unchanged, in the file's own numbering."""
    edges = _field(arrays, "field/tagged_edges", 3)
    if len(edges) == 0 or data.num_cells == 0:
        return edges
    pairs = np.column_stack([data.corners, data.ends])
    numbers = _vertex_numbers(arrays, len(data.points))
    labelled = pairs if numbers is None else numbers[pairs]
    count = int(max(labelled.max(), edges[:, :2].max())) + 1
    keys, wanted = edge_keys(labelled, count), edge_keys(edges[:, :2], count)
    if numbers is None:
        if np.isin(wanted, keys).all():
            return edges
        notes.append(
            "No edge tags were read from the array 'tagged_edges': it lists pairs of vertices that "
            "are not edges, as happens when a filter renumbers the points. Write the whole mesh "
            f"with vemx.write and keep its array '{vtu.VERTEX_LABELS}', or use vemx.mark_facets."
        )
        return edges[:0]
    if (labelled < 0).any():
        notes.append(
            "A filter has added points, and the edges that end at them have no tags. Keep whole "
            "cells, as Threshold does, or tag the edges with vemx.mark_facets."
        )
    order = np.argsort(wanted, kind="stable")
    rows = order[np.minimum(np.searchsorted(wanted[order], keys), len(order) - 1)]
    return np.column_stack([pairs, edges[rows, 2]])[wanted[rows] == keys]


def _check_precision(data: MeshData, notes: list[str]) -> None:
    """Note if single precision is too coarse for the cells, as it is in map coordinates."""
    if data.num_cells == 0:
        return
    step = float(np.spacing(np.float32(np.abs(data.points[data.corners]).max())))
    edge = np.median(np.linalg.norm(data.points[data.ends] - data.points[data.corners], axis=1))
    if step > 1e-3 * edge:
        notes.append(
            f"The points are stored in single precision, in steps of up to {step:.2g}, and a "
            f"typical edge is {edge:.2g} long, so the cells may be distorted. Export the mesh "
            "again with double precision, or with the origin near it."
        )


def _plane_mesh(
    arrays: Arrays, elements: _Elements, tags: dict[int, Ints], notes: list[str]
) -> MeshData:
    types, starts, counts, nodes = elements
    cells, offsets, corners = _polygons(*elements)
    if (shifts := arrays.get(f"cell/{vtu.SHIFTS}")) is not None:
        shifts = as_tags(shifts, len(types), f"The array '{vtu.SHIFTS}'")
        corners = vtu.shifted(offsets, corners, -shifts[cells])
    data = from_arrays(corners, arrays["points"], offsets, tags[2][cells] if 2 in tags else None)
    edges = _tagged_edges(arrays, data, notes)
    if 1 in tags:
        pieces = np.maximum(counts - 1, 0) * np.isin(types, _LINES)
        first = ranges(starts, pieces)
        lines = np.column_stack([nodes[first], nodes[first + 1], tags[1].repeat(pieces)])
        edges = np.concatenate([edges, lines])
    data = with_edge_tags(data, edges[:, :2], edges[:, 2], notes)
    if "unoriented" in arrays and data.num_cells:
        data = reversed_cells(data, measure(data).area < 0)
    return data


def _solid_mesh(
    arrays: Arrays, elements: _Elements, tags: dict[int, Ints], notes: list[str]
) -> PolyhedronData:
    types, starts, counts, nodes = elements
    cells = np.isin(types, _SOLIDS)
    data = polyhedra.from_elements(
        *(arrays["points"], nodes, starts[cells], counts[cells], types[cells]),
        as_integers(arrays.get("face_sizes", ()), "The faces' sizes"),
        tags[3][cells] if 3 in tags else None,
    )
    faces = _field(arrays, f"field/{vtu.TAGGED_FACES}", 2)
    vertices = _field(arrays, f"field/{vtu.FACE_VERTICES}", 1).ravel()
    numbers = _vertex_numbers(arrays, len(data.points))
    data = polyhedra.with_written_tags(data, faces, vertices, numbers, notes)
    surface, offsets, corners = _polygons(*elements)
    found = tags[2][surface] if 2 in tags else np.full(len(surface), UNTAGGED)
    return polyhedra.with_face_tags(data, (offsets, corners), found, notes)


def mesh_data(arrays: Arrays, notes: list[str], tags: str | None = None) -> CellData:
    """The solids in their order, or else the polygons. Elements one dimension below tag facets.

    Args:
        arrays: What a reader has found.
        notes: Warnings are added to this.
        tags: The cell array that holds the tags, or None for the format's own or a known name.
    """
    notes.extend(map(str, arrays.get("notes", ())))
    types, sizes, nodes = (arrays[key].astype(np.int64) for key in ("types", "sizes", "nodes"))
    if len(types) != len(sizes) or (sizes < 0).any() or sizes.sum() != len(nodes):
        raise MeshError("The cells' types, offsets and vertices disagree. Is the file truncated?")
    offsets, count = offsets_of(sizes), len(arrays["points"])
    for entry in np.flatnonzero((nodes < 0) | (nodes >= count))[:1]:
        raise MeshError(
            f"Cell {rows_of(offsets)[entry]} has the vertex index {nodes[entry]}, out of range "
            f"for {count} vertices. {base_hint(nodes, count, 0)}"
        )
    counts = _corner_counts(types, sizes)
    names = [
        (key.removeprefix("field/group:"), dim, tag)
        for key in arrays
        if key.startswith("field/group:")
        for dim, tag in _field(arrays, key, 2).tolist()
    ]
    dims = np.isin(types, _LINES) + 2 * np.isin(types, _FACES) + 3 * np.isin(types, _SOLIDS)
    found, names = chosen_tags(arrays, dims, tags, names, notes)
    elements, dim = (types, offsets[:-1], counts, nodes), int(dims.max(initial=2))
    solid = _solid_mesh(arrays, elements, found, notes) if dim == 3 else None
    rings = _plane_mesh(arrays, elements, found, notes) if solid is None else solid.sides
    if arrays["points"].dtype == np.float32:
        _check_precision(rings, notes)
    if curved := np.count_nonzero((counts < sizes) & (dims == dim)):
        notes.append(straightened(int(curved)))
    # Points that only lower elements or curved cells use are not worth a warning.
    if np.isin(nodes, rings.corners, invert=True).any():
        rings = without_unused_vertices(rings)
    rings = replace(rings, groups=named_groups(names, notes, dim))
    data = rings if solid is None else replace(solid, sides=rings)
    numbers = arrays.get(f"cell/{vtu.CELL_NUMBERS}")
    if numbers is not None and len(numbers) == data.num_cells:
        return replace(data, cell_ids=numbers).in_input_order()
    return data
