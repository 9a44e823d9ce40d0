"""Polygons in plain arrays: the form in which meshes are read, made, checked and sent."""

from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from vemx.arrays import Array, Floats, Ints, entries_of, offsets_of, rows_of, successors
from vemx.compilation import compiled
from vemx.parallel import Comm, Route

#: The tag of a cell or an edge that has none.
UNTAGGED = int(np.iinfo(np.int32).min)
MAX_TAG = int(np.iinfo(np.int32).max)

type Groups = dict[str, tuple[int, int]]


class MeshError(ValueError):
    """A mesh, or a mesh file, that cannot be used."""


@dataclass
class MeshData:
    """Polygons held by one rank. A corner is a vertex as listed by one cell.

    Attributes:
        points: (vertices, 2).
        offsets: Where each cell's corners start, followed by the number of corners.
        corners: The vertex of each corner.
        cell_tags: One per cell, or None.
        edge_tags: One per corner, for the edge from it to the next corner, or None.
        groups: The dimension and the tag of each name.
        cell_ids: The cells' numbers in the whole mesh, if this is a part of it.
        vertex_ids: The same for the vertices.
    """

    points: Floats
    offsets: Ints
    corners: Ints
    cell_tags: Ints | None = None
    edge_tags: Ints | None = None
    groups: Groups = field(default_factory=dict)
    cell_ids: Ints | None = None
    vertex_ids: Ints | None = None

    @staticmethod
    def empty() -> "MeshData":
        """No cells."""
        return MeshData(np.zeros((0, 2)), np.zeros(1, np.int64), np.zeros(0, np.int64))

    @property
    def num_cells(self) -> int:
        """The number of cells."""
        return len(self.offsets) - 1

    @property
    def sizes(self) -> Ints:
        """The number of vertices of each cell."""
        return np.diff(self.offsets)

    @property
    def ends(self) -> Ints:
        """The vertex at which each corner's edge ends."""
        return self.corners[successors(self.offsets)]

    def cell_numbers(self) -> Ints:
        """The cells' numbers in the whole mesh."""
        return np.arange(self.num_cells) if self.cell_ids is None else self.cell_ids

    def vertex_numbers(self) -> Ints:
        """The vertices' numbers in the whole mesh."""
        return np.arange(len(self.points)) if self.vertex_ids is None else self.vertex_ids

    def take(self, cells: Ints) -> "MeshData":
        """Some cells, with their vertices in order of first use."""
        entries = entries_of(self.offsets, cells)
        corners, vertices = _renumber_by_first_use(self.corners[entries], len(self.points))
        return MeshData(
            self.points.take(vertices, axis=0),
            offsets_of(self.sizes[cells]),
            corners,
            None if self.cell_tags is None else self.cell_tags[cells],
            None if self.edge_tags is None else self.edge_tags[entries],
            self.groups,
            self.cell_numbers()[cells],
            self.vertex_numbers()[vertices],
        )

    def send(self, comm: Comm, cells: Ints, destinations: Ints) -> "MeshData":
        """Send cells to ranks, and return those that arrive, ordered by sender."""
        sizes, entries = self.sizes[cells], entries_of(self.offsets, cells)
        by_cell, by_corner = Route(comm, destinations), Route(comm, np.repeat(destinations, sizes))
        vertices = self.corners[entries]
        vertex_ids, first, corners = np.unique(
            by_corner.send(self.vertex_numbers()[vertices]), return_index=True, return_inverse=True
        )
        return MeshData(
            by_corner.send(self.points.take(vertices, axis=0))[first],
            offsets_of(by_cell.send(sizes)),
            corners,
            sent_tags(comm, self.cell_tags, by_cell, cells),
            sent_tags(comm, self.edge_tags, by_corner, entries),
            comm.bcast(self.groups),
            by_cell.send(self.cell_numbers()[cells]),
            vertex_ids,
        )

    def join(self, other: "MeshData") -> "MeshData":
        """Two parts of one mesh, with the vertices that they share listed once."""
        numbers = np.concatenate([self.vertex_numbers(), other.vertex_numbers()])
        vertex_ids, kept, new = np.unique(numbers, return_index=True, return_inverse=True)
        return MeshData(
            np.concatenate([self.points, other.points])[kept],
            offsets_of(np.concatenate([self.sizes, other.sizes])),
            new[np.concatenate([self.corners, other.corners + len(self.points)])],
            joined_tags(self.cell_tags, other.cell_tags, self.num_cells),
            joined_tags(self.edge_tags, other.edge_tags, len(self.corners)),
            other.groups,
            np.concatenate([self.cell_numbers(), other.cell_numbers()]),
            vertex_ids,
        )

    def in_input_order(self) -> "MeshData":
        """A whole mesh with its cells and vertices sorted by their numbers."""
        cells, vertices = np.argsort(self.cell_numbers()), np.argsort(self.vertex_numbers())
        result = self.with_corners(entries_of(self.offsets, cells), self.sizes[cells])
        return replace(
            result,
            points=self.points[vertices],
            corners=np.argsort(vertices)[result.corners],
            cell_tags=None if self.cell_tags is None else self.cell_tags[cells],
            cell_ids=None,
            vertex_ids=None,
        )

    def free_vertices(self) -> Ints:
        """The vertices of the edges that only one of these cells has."""
        edges, count = number_edges(self)
        return np.unique(self.corners[np.bincount(edges, minlength=count)[edges] == 1])

    def with_vertex_order(self, order: Ints | None) -> "MeshData":
        """The same cells, whose vertex i is the present vertex ``order[i]``."""
        if order is None:
            return self
        return replace(
            self,
            points=self.points[order],
            vertex_ids=self.vertex_numbers()[order],
            corners=np.argsort(order)[self.corners],
        )

    def with_corners(self, entries: Ints, sizes: Ints) -> "MeshData":
        """The same cells, made of the given corners. Edge tags follow their corners."""
        tags = None if self.edge_tags is None else self.edge_tags[entries]
        return replace(
            self, offsets=offsets_of(sizes), corners=self.corners[entries], edge_tags=tags
        )

    def with_tagged_edges(self, pairs: Array, tags: Array) -> "MeshData":
        """Tag the edges between pairs of vertices. Pairs that are not edges are left out."""
        if len(tags) == 0:
            return self
        pairs, count = np.asarray(pairs, dtype=np.int64), len(self.points)
        keys = pairs.min(axis=1) * count + pairs.max(axis=1)
        order = np.argsort(keys, kind="stable")
        ends = self.ends
        wanted = np.minimum(self.corners, ends) * count + np.maximum(self.corners, ends)
        found = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
        known = UNTAGGED if self.edge_tags is None else self.edge_tags
        tags = as_tags(tags, len(pairs), "edge tags")
        return replace(self, edge_tags=np.where(keys[found] == wanted, tags[found], known))


@compiled
def _renumber_by_first_use(corners: Ints, num_vertices: int) -> tuple[Ints, Ints]:
    new = np.full(num_vertices, -1)
    old = np.empty(num_vertices, np.int64)
    count = 0
    for i in range(len(corners)):
        if new[corners[i]] < 0:
            new[corners[i]] = count
            old[count] = corners[i]
            count += 1
        corners[i] = new[corners[i]]
    return corners, old[:count]


@compiled
def _number_edges(starts: Ints, ends: Ints, num_vertices: int) -> tuple[Ints, int]:
    valence = np.zeros(num_vertices, np.int64)
    for i in range(len(starts)):
        valence[starts[i]] += 1
    # Each edge goes into the linked list of its end with fewer edges. Otherwise a vertex with n
    # edges would take n^2 steps of searching.
    newest = np.full(num_vertices, -1)
    older = np.empty(len(starts), np.int64)
    far_end = np.empty(len(starts), np.int64)
    edges = np.empty(len(starts), np.int64)
    count = 0
    for i in range(len(starts)):
        near, far = min(starts[i], ends[i]), max(starts[i], ends[i])
        if valence[near] > valence[far]:
            near, far = far, near
        edge = newest[near]
        while edge >= 0 and far_end[edge] != far:
            edge = older[edge]
        if edge < 0:
            edge = count
            far_end[edge], older[edge] = far, newest[near]
            newest[near] = edge
            count += 1
        edges[i] = edge
    return edges, count


def number_edges(data: MeshData) -> tuple[Ints, int]:
    """The edge that leaves each corner, and the number of edges."""
    return _number_edges(data.corners, data.ends, len(data.points))


def as_integers(values: Any, what: str) -> Ints:
    """An array of whole numbers, whatever type holds them."""
    array = np.asarray(values)
    if array.dtype.kind in "iu" or array.size == 0:
        return np.ascontiguousarray(array, dtype=np.int64)
    if array.dtype.kind != "f":
        raise MeshError(f"{what} must be whole numbers, not values like {array.flat[0]!r}.")
    with np.errstate(invalid="ignore"):
        whole = np.ascontiguousarray(array, dtype=np.int64)
    wrong = np.flatnonzero(whole != array)
    if len(wrong):
        raise MeshError(
            f"{what} must be whole numbers, but entry {wrong[0]} is {array.flat[wrong[0]]}."
        )
    return whole


def as_tags(values: Any, count: int, what: str) -> Ints:
    """One 32-bit tag for each of ``count`` items."""
    tags = as_integers(values, what)
    if tags.shape != (count,):
        raise MeshError(f"{what} must have shape ({count},), one for each, not {tags.shape}.")
    if count and (tags.min() < UNTAGGED or tags.max() > MAX_TAG):
        raise MeshError(f"{what} must lie between -{MAX_TAG} and {MAX_TAG}. Renumber them.")
    return tags


def as_coordinates(points: Any) -> Floats:
    """Finite points (vertices, 2 or 3)."""
    try:
        if np.iscomplexobj(points):
            raise TypeError("they are complex")
        array = np.asarray(points, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise MeshError(f"points must be real numbers in rows (x, y): {error}") from None
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        hint = " Transpose them." if array.ndim == 2 and len(array) in (2, 3) else ""
        raise MeshError(f"points must have shape (vertices, 2 or 3), not {array.shape}.{hint}")
    if not np.isfinite(array).all():
        vertex = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise MeshError(
            f"Vertex {vertex} has the coordinates {array[vertex].tolist()}. Replace the NaN or "
            "infinity by a finite number."
        )
    if array.size and np.abs(array).max() > 1e60:
        raise MeshError("The coordinates exceed the limit of 1e60. Use a larger unit of length.")
    return array


def _as_points(points: Any) -> Floats:
    array = as_coordinates(points)
    if array.shape[1] == 3 and len(array):
        z = array[:, 2]
        if np.ptp(z) > 1e-9 * np.ptp(array[:, :2], axis=0).max() + 1e-15 * np.abs(z).max():
            raise MeshError(
                f"The mesh is 3D or not planar: vertex {z.argmin()} has z = {z.min():g} and vertex "
                f"{z.argmax()} has z = {z.max():g}. Polygons must lie in a plane z = constant, and "
                "a polyhedron is given as a list of its faces."
            )
    return np.require(array[:, :2], requirements=["C", "W"])


def _without_padding(offsets: Ints, flat: Array) -> tuple[Ints, Ints]:
    """Drop the None, NaN and masked entries that fill up the cells' rows."""
    padding, flat = np.ma.getmaskarray(flat), np.ma.getdata(flat)
    if flat.dtype == object:
        padding = padding | np.equal(flat, None)  # type: ignore[call-overload]
        flat = np.array(np.where(padding, 0, flat).tolist())
    if flat.dtype.kind == "f":
        padding = padding | np.isnan(flat)
    if not padding.any():
        return offsets, as_integers(flat, "cells")
    cells = rows_of(offsets)
    for gap in np.flatnonzero(padding[:-1] & ~padding[1:] & (cells[:-1] == cells[1:]))[:1]:
        raise MeshError(
            f"Cell {cells[gap]} lacks a vertex at position {gap - offsets[cells[gap]]}. None, NaN "
            "and masked entries may only follow a cell's last vertex: fill in the gap or remove it."
        )
    return offsets_of(~padding)[offsets], as_integers(np.where(padding, 0, flat), "cells")[~padding]


def as_ragged(cells: Any, offsets: Any, name: str = "offsets") -> tuple[Ints, Ints]:
    """The offsets and the vertices of polygons, as users give them. ``name`` is for messages."""
    if offsets is not None:
        corners, starts = np.asanyarray(cells), as_integers(offsets, name)
        if corners.ndim != 1 or starts.ndim != 1:
            raise MeshError(f"With {name}, cells and {name} must both be flat arrays.")
        rising = len(starts) > 0 and starts[0] == 0 and (np.diff(starts) >= 0).all()
        if not rising or starts[-1] != len(corners):
            raise MeshError(
                f"{name} must rise from 0 to len(cells) = {len(corners)}, with one more entry "
                "than there are polygons."
            )
        return _without_padding(starts, corners)
    if isinstance(cells, np.ndarray) and cells.ndim == 2:
        return _without_padding(np.arange(len(cells) + 1) * cells.shape[1], np.ravel(cells))
    try:
        sizes = np.fromiter(map(len, cells), np.int64)
        rows = (row.tolist() if isinstance(row, np.ndarray) else row for row in cells)
        flat = np.array(list(chain.from_iterable(rows)))
        if flat.ndim != 1:
            raise TypeError
    except (TypeError, ValueError):
        raise MeshError(
            "cells must be a list of lists of vertex numbers, a 2D array, or a flat array with "
            "offsets=."
        ) from None
    return _without_padding(offsets_of(sizes), flat)


def from_arrays(cells: Any, points: Any, offsets: Any = None, cell_tags: Any = None) -> MeshData:
    """Bring user arrays into shape. Their geometry is not looked at."""
    coordinates = _as_points(points)
    starts, corners = as_ragged(cells, offsets)
    tags = None if cell_tags is None else as_tags(cell_tags, len(starts) - 1, "cell_tags")
    return MeshData(
        coordinates, np.require(starts, None, "W"), np.require(corners, None, "W"), tags
    )


def sent_tags(comm: Comm, tags: Ints | None, route: Route, rows: Ints) -> Ints | None:
    """The tags that arrive, or None if no rank has any."""
    if not comm.allreduce(tags is not None):
        return None
    return route.send(np.full(len(rows), UNTAGGED) if tags is None else tags[rows])


def joined_tags(own: Ints | None, arrived: Ints | None, count: int) -> Ints | None:
    """The tags of ``count`` items, followed by those from `sent_tags`."""
    if arrived is None:
        return None
    return np.concatenate([np.full(count, UNTAGGED) if own is None else own, arrived])
