"""Gmsh's elements and physical groups, from a file or a live model, as cells with tags."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vemx.arrays import Floats, Ints, offsets_of
from vemx.io.formats import polyhedra
from vemx.io.formats.labels import (
    edge_keys,
    named_groups,
    one_tag_each,
    positions,
    straightened,
    with_edge_tags,
)
from vemx.mesh.data import UNTAGGED, MeshData, MeshError, from_arrays
from vemx.mesh.distribution import CellData
from vemx.mesh.polyhedra.data import PolyhedronData

# The number of nodes of each element type, by its number of corners. Corners come first.
_NODES = {
    1: {15: 1},
    2: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    3: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55}
    | {46: 66, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    4: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64, 49: 81}
    | {50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
}
_SOLID_NODES = {
    4: {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 71: 84, 72: 120, 73: 165, 74: 220, 75: 286}
    | {137: 16, 32: 22, 33: 28, 79: 34, 80: 40, 81: 46, 82: 52, 83: 58},
    5: {7: 5, 14: 14, 118: 30, 119: 55, 120: 91, 121: 140, 122: 204, 123: 285, 124: 385}
    | {19: 13, 125: 21, 126: 29, 127: 37, 128: 45, 129: 53, 130: 61, 131: 69},
    6: {6: 6, 13: 18, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550}
    | {18: 15, 111: 24, 112: 33, 113: 42, 114: 51, 115: 60, 116: 69, 117: 78},
    8: {5: 8, 12: 27, 92: 64, 93: 125, 94: 216, 95: 343, 96: 512, 97: 729, 98: 1000}
    | {17: 20, 99: 32, 100: 44, 101: 56, 102: 68, 103: 80, 104: 92, 105: 104},
}


class ElementType(NamedTuple):
    """The numbers of corners and of nodes of an element, and its dimension."""

    corners: int
    nodes: int
    dim: int


_TYPES = {
    kind: ElementType(corners, nodes, 3 if table is _SOLID_NODES else min(corners - 1, 2))
    for table in (_NODES, _SOLID_NODES)
    for corners, kinds in table.items()
    for kind, nodes in kinds.items()
}


def element_type(kind: int) -> ElementType:
    """One of Gmsh's element types."""
    if kind not in _TYPES:
        raise MeshError(
            f"Gmsh's element type {kind} is not supported. Use triangles and quadrilaterals, or "
            "tetrahedra, hexahedra, prisms and pyramids."
        )
    return _TYPES[kind]


class Elements:
    """Elements of one dimension, in the order in which they are added."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.count = 0
        self.curved = 0
        self._corners = [np.zeros((0, width), np.int64)]
        self._members = [np.zeros((0, 2), np.int64)]

    def add(self, corners: Ints, groups: Sequence[int | Ints]) -> None:
        """Add rows of node labels, padded with -1. A group is one tag or one per row; 0 is none."""
        padded = np.full((len(corners), self.width), -1)
        padded[:, : corners.shape[1]] = corners
        self._corners.append(padded)
        rows = self.count + np.arange(len(corners))
        for group in groups:
            # A negative tag only reverses the orientation.
            members = np.column_stack([rows, np.broadcast_to(np.abs(group), rows.shape)])
            self._members.append(members[members[:, 1] != 0])
        self.count += len(corners)

    def arrays(self) -> tuple[Ints, Ints]:
        """The corners, and the pairs of an element and a group that it is in."""
        return np.concatenate(self._corners), np.concatenate(self._members)


class Model:
    """What is collected from Gmsh.

    Attributes:
        labels, points: The nodes' numbers and coordinates, in blocks.
        names: Triples of a name, a dimension and a tag.
        elements: Those of the dimensions 1, 2 and 3.
        repeats: Whether an element is listed once for each of its groups, as in MSH 2.
    """

    def __init__(self) -> None:
        self.labels: list[Ints] = [np.zeros(0, np.int64)]
        self.points: list[Floats] = [np.zeros((0, 3))]
        self.names: list[tuple[str, int, int]] = []
        self.repeats = False
        self.elements = {dim: Elements(2**dim) for dim in (1, 2, 3)}

    def add(self, kind: int, nodes: Ints, groups: Sequence[int | Ints]) -> None:
        """Add elements of one type."""
        corners, count, dim = element_type(kind)
        if dim:
            self.elements[dim].add(nodes[:, :corners], groups)
            self.elements[dim].curved += len(nodes) * (count > corners)

    def mesh_data(self, notes: list[str]) -> CellData:
        """The solids or else the polygons, with the vertices in the order of the nodes' numbers."""
        dim = 3 if self.elements[3].count else 2
        cells, members = self.elements[dim].arrays()
        if len(cells) == 0:
            raise MeshError(
                "The mesh has no cells. Generate a 2D or 3D mesh. If there are physical groups, "
                "put the surfaces or volumes into one too, since Gmsh saves nothing else."
            )
        if self.repeats and len(members) and np.ptp(members[:, 1]) > 0:
            cells, members = _without_repeats(cells, members)
        listed = (cells != -1) | (np.arange(2**dim) <= dim)
        offsets, wanted = offsets_of(listed.sum(axis=1)), cells[listed]
        labels = np.concatenate(self.labels)
        corners = positions(labels, wanted)
        for corner in np.flatnonzero(corners < 0)[:1]:
            raise MeshError(
                f"Cell {np.searchsorted(offsets, corner, side='right') - 1} has the node "
                f"{wanted[corner]}, which is out of range: no node has this number."
            )
        # Unused nodes, such as a circle's centre, are normal in Gmsh, so drop them silently.
        used = np.flatnonzero(np.bincount(corners))
        used = used[np.argsort(labels[used], kind="stable")]
        new = np.full(len(labels), -1)
        new[used] = np.arange(len(used))
        tags = None
        if len(members):
            tags = one_tag_each(members, len(cells), dim, self.names, notes, dim)
        if self.elements[dim].curved:
            notes.append(straightened(min(self.elements[dim].curved, len(cells))))
        points, groups = np.concatenate(self.points)[used], named_groups(self.names, notes, dim)
        if dim == 3:
            data = polyhedra.from_solids(points, new[corners], offsets[:-1], np.diff(offsets), tags)
            data = replace(data, sides=replace(data.sides, groups=groups))
            return self._with_face_tags(data, labels[used], notes)
        if np.ptp(points[:, 2]) > 1e-3 * np.ptp(points, axis=0).max():
            raise MeshError(
                "The mesh is a surface in 3D, without volume cells. Generate a 3D mesh, and if "
                "there are physical groups, put the volumes into one too. Polygons must lie in a "
                "plane z = constant."
            )
        polygons = replace(from_arrays(new[corners], points, offsets, tags), groups=groups)
        return self._with_edge_tags(polygons, labels[used], notes)

    def _with_face_tags(self, data: PolyhedronData, labels: Ints, notes: list[str]) -> CellData:
        faces, members = self.elements[2].arrays()
        if len(faces) == 0:
            return data
        listed = (faces != -1) | (np.arange(4) < 3)
        offsets = offsets_of(listed.sum(axis=1))
        (numbers,) = polyhedra.face_numbers((offsets, faces[listed]))
        members[:, 0] = numbers[members[:, 0]]
        tags = np.full(len(faces), UNTAGGED)
        if len(members):
            tags = one_tag_each(members, len(faces), 2, self.names, notes, 3)[numbers]
        rings = offsets, positions(labels, faces[listed])
        return polyhedra.with_face_tags(data, rings, tags, notes)

    def _with_edge_tags(self, data: MeshData, labels: Ints, notes: list[str]) -> CellData:
        lines, members = self.elements[1].arrays()
        pairs = positions(labels, lines[members[:, 0]])
        keys = np.where(pairs.min(axis=1) < 0, -1 - members[:, 0], edge_keys(pairs, len(labels)))
        first, members[:, 0] = np.unique(keys, return_index=True, return_inverse=True)[1:]
        tags = one_tag_each(members, len(first), 1, self.names, notes)
        return with_edge_tags(data, pairs[first], tags, notes)


def _without_repeats(cells: Ints, members: Ints) -> tuple[Ints, Ints]:
    """Merge the copies of a cell that are in different groups. True repeats stay, to be refused."""
    tags = np.zeros(len(cells), np.int64)
    tags[members[:, 0]] = members[:, 1]
    rows = np.sort(cells, axis=1)
    order = np.lexsort((tags, *rows.T))
    copy = np.append(False, (np.diff(rows[order], axis=0) == 0).all(axis=1))
    copy[1:] &= np.diff(tags[order]) != 0
    starts = np.flatnonzero(~copy)
    original = np.empty(len(cells), np.int64)
    original[order] = np.minimum.reduceat(order, starts)[np.cumsum(~copy) - 1]
    kept = original == np.arange(len(cells))
    new = (np.cumsum(kept) - 1)[original]
    return cells[kept], np.column_stack([new[members[:, 0]], members[:, 1]])
