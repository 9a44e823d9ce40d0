"""Polyhedra in plain arrays: the form in which they are read, made, checked and sent."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from vemx.arrays import Array, Bools, Floats, Ints, entries_of, offsets_of
from vemx.compilation import compiled
from vemx.mesh.data import (
    UNTAGGED,
    Groups,
    MeshData,
    MeshError,
    as_coordinates,
    as_integers,
    as_ragged,
    as_tags,
    joined_tags,
    sent_tags,
)
from vemx.parallel import Comm, Route


@dataclass
class PolyhedronData:
    """Polyhedra held by one rank. A side is a face as one cell lists it, so an inner face has two.

    Attributes:
        sides: The sides of all cells, as polygons whose ``points`` are (vertices, 3). In a valid
            mesh they are planar, and counterclockwise as seen from outside their cell. Their
            ``cell_tags`` are the faces' tags, and they hold the groups and the vertex ids too.
        side_offsets: Where each cell's sides start, followed by the number of sides.
        cell_tags: One per cell, or None.
        cell_ids: The cells' numbers in the whole mesh, if this is a part of it.
    """

    sides: MeshData
    side_offsets: Ints
    cell_tags: Ints | None = None
    cell_ids: Ints | None = None

    @staticmethod
    def empty() -> "PolyhedronData":
        """No cells."""
        sides = replace(MeshData.empty(), points=np.zeros((0, 3)))
        return PolyhedronData(sides, np.zeros(1, np.int64))

    @property
    def points(self) -> Floats:
        """(vertices, 3)."""
        return self.sides.points

    @property
    def corners(self) -> Ints:
        """The vertex of each corner of each side."""
        return self.sides.corners

    @property
    def groups(self) -> Groups:
        """The dimension (3 for cells, 2 for faces) and the tag of each name."""
        return self.sides.groups

    @property
    def offsets(self) -> Ints:
        """Where each cell's corners start, followed by the number of corners."""
        return self.sides.offsets[self.side_offsets]

    @property
    def sizes(self) -> Ints:
        """The number of corners of each cell's sides."""
        return np.diff(self.offsets)

    @property
    def num_cells(self) -> int:
        """The number of cells."""
        return len(self.side_offsets) - 1

    def cell_numbers(self) -> Ints:
        """The cells' numbers in the whole mesh."""
        return np.arange(self.num_cells) if self.cell_ids is None else self.cell_ids

    def vertex_numbers(self) -> Ints:
        """The vertices' numbers in the whole mesh."""
        return self.sides.vertex_numbers()

    def take(self, cells: Ints) -> "PolyhedronData":
        """Some cells, with their vertices in order of first use."""
        return PolyhedronData(
            replace(self.sides.take(entries_of(self.side_offsets, cells)), cell_ids=None),
            offsets_of(np.diff(self.side_offsets)[cells]),
            None if self.cell_tags is None else self.cell_tags[cells],
            self.cell_numbers()[cells],
        )

    def send(self, comm: Comm, cells: Ints, destinations: Ints) -> "PolyhedronData":
        """Send cells to ranks, and return those that arrive, ordered by sender."""
        counts, route = np.diff(self.side_offsets)[cells], Route(comm, destinations)
        sides = entries_of(self.side_offsets, cells)
        return PolyhedronData(
            replace(self.sides.send(comm, sides, destinations.repeat(counts)), cell_ids=None),
            offsets_of(route.send(counts)),
            sent_tags(comm, self.cell_tags, route, cells),
            route.send(self.cell_numbers()[cells]),
        )

    def join(self, other: "PolyhedronData") -> "PolyhedronData":
        """Two parts of one mesh, with the vertices that they share listed once."""
        return PolyhedronData(
            replace(self.sides.join(other.sides), cell_ids=None),
            np.append(self.side_offsets, self.side_offsets[-1] + other.side_offsets[1:]),
            joined_tags(self.cell_tags, other.cell_tags, self.num_cells),
            np.concatenate([self.cell_numbers(), other.cell_numbers()]),
        )

    def in_input_order(self) -> "PolyhedronData":
        """A whole mesh with its cells and vertices sorted by their numbers."""
        ordered = self.take(np.argsort(self.cell_numbers()))
        return replace(ordered, sides=ordered.sides.in_input_order(), cell_ids=None)

    def free_vertices(self) -> Ints:
        """The vertices of the faces that only one of these cells has."""
        faces, count = number_faces(as_faces(self.sides)[0])
        is_free = np.bincount(faces, minlength=count)[faces] == 1
        return np.unique(self.corners[is_free.repeat(self.sides.sizes)])

    def with_tagged_faces(self, offsets: Ints, corners: Array, tags: Array) -> "PolyhedronData":
        """Tag the sides that have given rings of vertices. Rings that are no faces are left out."""
        if len(tags) == 0:
            return self
        sides, tags = self.sides, as_tags(tags, len(offsets) - 1, "face tags")
        both = MeshData(
            sides.points,
            np.append(sides.offsets, sides.offsets[-1] + offsets[1:]),
            np.concatenate([sides.corners, np.asarray(corners, dtype=np.int64)]),
        )
        faces, count = number_faces(as_faces(both)[0])
        of_faces = np.full(count, UNTAGGED)
        of_faces[faces[sides.num_cells :]] = tags
        found = of_faces[faces[: sides.num_cells]]
        if sides.cell_tags is not None:
            found = np.where(found == UNTAGGED, sides.cell_tags, found)
        return replace(self, sides=replace(sides, cell_tags=found))


@compiled
def _turn_rings(offsets: Ints, corners: Ints, ids: Ints, turned: Ints, is_kept: Bools) -> None:
    for side in range(len(offsets) - 1):
        start, stop = offsets[side], offsets[side + 1]
        at = start
        for i in range(start + 1, stop):
            at = i if ids[corners[i]] < ids[corners[at]] else at
        after, before = at + 1 if at + 1 < stop else start, at - 1 if at > start else stop - 1
        is_kept[side] = ids[corners[after]] < ids[corners[before]]
        step = 1 if is_kept[side] else -1
        for i in range(start, stop):
            turned[i] = corners[at]
            at += step
            at = start if at == stop else stop - 1 if at < start else at


def as_faces(sides: MeshData) -> tuple[MeshData, Bools]:
    """Each side as its face, and whether that kept its direction. No side may be empty.

    A face starts at its vertex of least id, and goes on to the lesser neighbour. So its two sides
    become equal, on any rank.
    """
    turned, is_kept = np.empty_like(sides.corners), np.empty(sides.num_cells, dtype=bool)
    _turn_rings(sides.offsets, sides.corners, sides.vertex_numbers(), turned, is_kept)
    return replace(sides, corners=turned), is_kept


@compiled
def _number_faces(offsets: Ints, corners: Ints, num_vertices: int) -> tuple[Ints, int]:
    sides = len(offsets) - 1
    # The faces that start with one edge are few, so a hash of that edge leads to a short list.
    newest, older = np.full(16 * num_vertices, -1, np.int32), np.empty(sides, np.int32)
    faces, count = np.empty(sides, np.int64), 0
    for side in range(sides):
        start, size = offsets[side], offsets[side + 1] - offsets[side]
        second = corners[start + min(1, size - 1)]
        bucket = (16 * corners[start] + abs(second - corners[start])) % len(newest)
        other = newest[bucket]
        while other >= 0:
            same, i = offsets[other + 1] - offsets[other] == size, 0
            while same and i < size:
                same, i = corners[offsets[other] + i] == corners[start + i], i + 1
            if same:
                break
            other = older[other]
        if other < 0:
            faces[side], older[side], newest[bucket] = count, newest[bucket], side
            count += 1
        else:
            faces[side] = faces[other]
    return faces, count


def number_faces(rings: MeshData) -> tuple[Ints, int]:
    """The face of each side that `as_faces` has turned, and the number of faces."""
    return _number_faces(rings.offsets, rings.corners, len(rings.points))


def lists_faces(cells: Any) -> bool:
    """Whether a user's cells are lists of faces, and not of vertices."""
    try:
        return len(next(iter(cells[0]))) >= 0
    except (TypeError, LookupError, StopIteration):
        return False


def from_faces(
    cells: Any, points: Any, offsets: Any = None, face_offsets: Any = None, cell_tags: Any = None
) -> PolyhedronData:
    """Bring user arrays into shape. Their geometry is not looked at."""
    coordinates = as_coordinates(points)
    if coordinates.shape[1] != 3:
        raise MeshError("Cells that are lists of faces need points of shape (vertices, 3).")
    if (offsets is None) != (face_offsets is None):
        raise MeshError(
            "Flat cells in 3D need both offsets, where each cell's faces start, and face_offsets, "
            "where each face's vertices start."
        )
    if offsets is None and isinstance(cells, np.ndarray) and cells.ndim == 3:
        offsets, cells = (
            np.arange(len(cells) + 1) * cells.shape[1],
            cells.reshape(-1, cells.shape[2]),
        )
    elif offsets is None:
        try:
            offsets = offsets_of(np.fromiter(map(len, cells), np.int64))
            cells = list(chain.from_iterable(cells))
        except TypeError:
            raise MeshError("Each cell must be a list of faces, each a list of vertices.") from None
    starts, corners = as_ragged(cells, face_offsets, "face_offsets")
    offsets, count = as_integers(offsets, "offsets"), len(starts) - 1
    rising = (
        offsets.ndim == 1 and len(offsets) and offsets[0] == 0 and (np.diff(offsets) >= 0).all()
    )
    if not rising or offsets[-1] != count:
        raise MeshError(
            f"offsets must rise from 0 to the number of listed faces, {count}, with one more entry "
            "than there are cells."
        )
    tags = None if cell_tags is None else as_tags(cell_tags, len(offsets) - 1, "cell_tags")
    starts, corners, offsets = (np.require(a, None, "W") for a in (starts, corners, offsets))
    sides = MeshData(np.require(coordinates, None, ["C", "W"]), starts, corners)
    return PolyhedronData(sides, offsets, tags)
