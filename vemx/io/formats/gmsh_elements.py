"""Gmsh's elements and physical groups, from a file or a live model, as polygons with tags."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vemx.arrays import Floats, Ints, offsets_of
from vemx.io.formats.labels import (
    edge_keys,
    named_groups,
    one_tag_each,
    positions,
    straightened,
    with_edge_tags,
)
from vemx.mesh.data import MeshData, MeshError, from_arrays

# The number of nodes of each element type, by its number of corners. Corners come first.
_NODES = {
    1: {15: 1},
    2: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    3: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55}
    | {46: 66, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    4: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20, 47: 49, 48: 64, 49: 81}
    | {50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
}
_TYPES = {kind: (corners, n) for corners, kinds in _NODES.items() for kind, n in kinds.items()}
_SOLIDS = {4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 90, 91, 92, 93, 118, 119}
SOLID = "The mesh is 3D: it has volume cells. vemx needs polygons in a plane z = constant."


def element_type(kind: int) -> tuple[int, int]:
    """The numbers of corners and of nodes of one of Gmsh's element types."""
    if kind in _SOLIDS:
        raise MeshError(SOLID)
    if kind not in _TYPES:
        raise MeshError(
            f"Gmsh's element type {kind} is not supported. Use triangles and quadrilaterals."
        )
    return _TYPES[kind]


class Elements:
    """Elements of one dimension, in the order in which they are added."""

    def __init__(self, width: int) -> None:
        self.count = 0
        self.curved = 0
        self._corners = [np.zeros((0, width), np.int64)]
        self._members = [np.zeros((0, 2), np.int64)]

    def add(self, corners: Ints, groups: Sequence[int | Ints]) -> None:
        """Add rows of node labels, padded with -1. A group is one tag or one per row; 0 is none."""
        padded = np.full((len(corners), self._corners[0].shape[1]), -1)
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
        repeats: Whether an element is listed once for each of its groups, as in MSH 2.
    """

    def __init__(self) -> None:
        self.labels: list[Ints] = [np.zeros(0, np.int64)]
        self.points: list[Floats] = [np.zeros((0, 3))]
        self.names: list[tuple[str, int, int]] = []
        self.repeats = False
        self.lines, self.cells = Elements(2), Elements(4)

    def add(self, kind: int, nodes: Ints, groups: Sequence[int | Ints]) -> None:
        """Add elements of one type."""
        corners, count = element_type(kind)
        if corners > 1:
            elements = self.lines if corners == 2 else self.cells
            elements.add(nodes[:, :corners], groups)
            elements.curved += len(nodes) * (count > corners)

    def mesh_data(self, notes: list[str]) -> MeshData:
        """The cells, with their corners in the order of the nodes' numbers."""
        cells, members = self.cells.arrays()
        if len(cells) == 0:
            raise MeshError(
                "The mesh has no cells. Generate a 2D mesh. If there are physical groups, put "
                "the surfaces into one too, since Gmsh saves nothing else."
            )
        if self.repeats and len(members) and np.ptp(members[:, 1]) > 0:
            cells, members = _without_repeats(cells, members)
        listed = (cells != -1) | (np.arange(4) < 3)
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
        tags = one_tag_each(members, len(cells), 2, self.names, notes) if len(members) else None
        data = from_arrays(new[corners], np.concatenate(self.points)[used], offsets, tags)
        if self.cells.curved:
            notes.append(straightened(min(self.cells.curved, len(cells))))

        lines, members = self.lines.arrays()
        pairs = positions(labels[used], lines[members[:, 0]])
        keys = np.where(pairs.min(axis=1) < 0, -1 - members[:, 0], edge_keys(pairs, len(used)))
        first, members[:, 0] = np.unique(keys, return_index=True, return_inverse=True)[1:]
        tags = one_tag_each(members, len(first), 1, self.names, notes)
        data = with_edge_tags(data, pairs[first], tags, notes)
        return replace(data, groups=named_groups(self.names, notes))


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
