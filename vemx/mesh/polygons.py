"""A rank's part of a distributed mesh, in arrays."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array, Bools, Floats, Ints, rows_of, successors
from vemx.element.cells import Cells
from vemx.mesh.data import UNTAGGED, MeshData, in_input_order, number_edges, send_cells
from vemx.mesh.distribution import Layout
from vemx.mesh.shapes import measure
from vemx.mesh.subtriangulation import subtriangulate
from vemx.mesh.tree import BoxTree
from vemx.parallel import Comm, Route, gather, subdivide, together


class Polygons:
    """Counterclockwise cells with their vertices, edges and triangles; owned ones come first.

    Attributes:
        cells, vertices, edges: The distributed numberings.
        points, offsets, corners: As in `MeshData`.
        cell_ids, vertex_ids: The numbers that users know.
        corner_edges: The edge that leaves each corner.
        cell_tags, edge_tags: One per cell and one per edge, or None on all ranks.
        shapes: The measures of the cells.
        sub: Their triangles.
        node_numbering, nodes: The triangles' vertices: the polygons' and the fans' centres.
        triangles: (triangles, 3), their nodes.
        cache: What other layers derive from this mesh and share.
    """

    def __init__(self, comm: Comm, own: MeshData) -> None:
        layout = Layout(comm, own)
        data = layout.data
        self.comm, self.cells, self.groups = comm, layout.cells, dict(data.groups)
        self.vertices, order = layout.number(data.corners, len(data.points))
        if order is not None:
            data = replace(
                data,
                points=data.points[order],
                vertex_ids=data.vertex_numbers()[order],
                corners=np.argsort(order)[data.corners],
            )
        self.points, self.offsets, self.corners = data.points, data.offsets, data.corners
        self.sizes = data.sizes
        self.cell_ids, self.vertex_ids = data.cell_numbers(), data.vertex_numbers()

        self.corner_edges, count = number_edges(data)
        self.edges, order = layout.number(self.corner_edges, count)
        if order is not None:
            self.corner_edges = np.argsort(order)[self.corner_edges]
        self.cell_tags = data.cell_tags
        self.edge_tags: Ints | None = None
        if data.edge_tags is not None:
            self.edge_tags = np.full(count, UNTAGGED)
            np.maximum.at(self.edge_tags, self.corner_edges, data.edge_tags)
            self.edges.update(self.edge_tags)

        self.shapes = measure(data)
        with together(comm):
            self.sub = subtriangulate(data, self.shapes)
        self._number_nodes()
        self._measure_domain()
        self.cache: dict[Any, Any] = {}

    def _number_nodes(self) -> None:
        sub = self.sub
        parts = [(self.vertices, 1), (self.cells, sub.fanned.astype(np.int64))]
        self.node_numbering, first = subdivide(parts)  # type: ignore[arg-type]
        self.vertex_nodes, centre_nodes = np.split(first, [self.vertices.size])
        self.nodes = np.empty((self.node_numbering.size, 2))
        self.nodes[self.vertex_nodes] = self.points
        self.nodes[centre_nodes[sub.fanned]] = sub.centres[sub.fanned]
        self.triangles = self.vertex_nodes.astype(np.int32)[self.corners][sub.corners]
        last = centre_nodes.repeat(np.diff(sub.offsets))
        np.copyto(self.triangles[:, 2], last, where=sub.corners[:, 2] < 0, casting="unsafe")

    def _measure_domain(self) -> None:
        shapes, comm = self.shapes, self.comm
        self.area = float(comm.allreduce(shapes.area[: self.cells.num_owned].sum()))
        x, y = self.points.T
        extremes = np.array([v.max(initial=-np.inf) for v in (-x, -y, x, y, shapes.diameter)])
        comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        self.bounds: Floats = extremes[:4] * (-1, -1, 1, 1)
        self.hmax = float(extremes[4])
        #: The diagonal of the bounding box.
        self.extent = float(np.hypot(*(self.bounds[2:] - self.bounds[:2])))

    @cached_property
    def corner_cells(self) -> Ints:
        """The cell of each corner."""
        return rows_of(self.offsets)

    @cached_property
    def ends(self) -> Ints:
        """The vertex at which each corner's edge ends."""
        return self.corners[successors(self.offsets)]

    @cached_property
    def flipped(self) -> Bools:
        """Whether a corner's edge runs against its direction, which is to the higher vertex id."""
        return self.vertex_ids[self.corners] > self.vertex_ids[self.ends]

    @cached_property
    def edge_corners(self) -> Ints:
        """(edges, 2): the corners that an edge leaves, the lower cell id first, or -1.

        The second is missing on the boundary, and on the far side of the ghost cells.
        """
        pairs = np.full((self.edges.size, 2), -1)
        pairs[self.corner_edges, self.flipped.astype(np.int64)] = np.arange(len(self.corners))
        ids = np.append(self.cell_ids.repeat(self.sizes), np.iinfo(np.int64).max)[pairs]
        return np.where((ids[:, 0] > ids[:, 1])[:, None], pairs[:, ::-1], pairs)

    @cached_property
    def edge_vertices(self) -> Ints:
        """(edges, 2): the ends of each edge, in its direction."""
        corners = self.edge_corners[:, 0]
        pairs = np.column_stack([self.corners[corners], self.ends[corners]])
        return np.where(self.flipped[corners, None], pairs[:, ::-1], pairs)

    @cached_property
    def boundary_edges(self) -> Ints:
        """The owned edges on the boundary of the domain."""
        uses = np.bincount(self.corner_edges, minlength=self.edges.size)
        return np.flatnonzero(uses[: self.edges.num_owned] == 1)

    @cached_property
    def vertex_corners(self) -> Ints:
        """Each vertex's corner in the cell of least id, which no partition changes if owned."""
        count, least = len(self.corners), np.full(self.vertices.size, np.iinfo(np.int64).max)
        ranks = np.argsort(np.argsort(self.cell_ids)).repeat(self.sizes)
        np.minimum.at(least, self.corners, ranks * count + np.arange(count))
        return least % max(count, 1)

    @cached_property
    def triangle_cells(self) -> Ints:
        """The cell of each triangle."""
        return rows_of(self.sub.offsets)

    @cached_property
    def corner_facets(self) -> Ints:
        """For each corner's edge, 3 * triangle + the number of the opposite node."""
        starts = self.sub.corners
        along = (starts >= 0) & (successors(self.offsets)[starts] == np.roll(starts, -1, axis=1))
        triangles, sides = np.nonzero(along)
        facets = np.empty(len(self.corners), dtype=np.int64)
        facets[starts[along]] = 3 * triangles + (sides + 2) % 3
        return facets

    @cached_property
    def tree(self) -> BoxTree:
        """The bounding boxes of the owned cells."""
        owned = self.cells.num_owned
        return BoxTree(self.shapes.box[:owned], np.arange(owned))

    def owned_triangles(self) -> Floats:
        """(triangles, 3, 2): the corners of the owned cells' triangles."""
        return self.nodes.take(self.triangles[: self.sub.offsets[self.cells.num_owned]], axis=0)

    def batch(self, cells: Ints) -> Cells:
        """The geometry of cells that have equal numbers of vertices and of triangles."""
        first, shapes, sub = self.offsets[cells], self.shapes, self.sub
        n = self.sizes[cells[0]]
        centroid = shapes.centroid.take(cells, axis=0)
        vertices = self.points.take(self.corners[first + np.arange(n)[:, None]], axis=0) - centroid
        triangles = None
        if not sub.fanned[cells[0]]:
            corners = sub.corners[sub.offsets[cells] + np.arange(n - 2)[:, None]]
            triangles = corners.transpose(0, 2, 1) - first
        return Cells(
            np.ascontiguousarray(vertices.transpose(2, 0, 1)),
            (sub.centres.take(cells, axis=0) - centroid).T,
            triangles,
            shapes.area[cells],
            shapes.diameter[cells],
            np.ascontiguousarray(shapes.frame.take(cells, axis=0).T),
        )

    def alike(self, cells: Ints) -> list[Ints]:
        """Split positions in ``cells`` into groups that `batch` takes."""
        kinds = (2 * self.sizes[cells] + self.sub.fanned[cells]).astype(np.uint16)
        order = np.argsort(kinds, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1) if len(cells) else []

    def local_data(self) -> MeshData:
        """The owned and the ghost cells."""
        return MeshData(
            self.points,
            self.offsets,
            self.corners,
            self.cell_tags,
            None if self.edge_tags is None else self.edge_tags[self.corner_edges],
            self.groups,
            self.cell_ids,
            self.vertex_ids,
        )

    def gathered(self) -> MeshData:
        """The whole mesh in input order on rank 0, and an empty one elsewhere."""
        data, owned = self.local_data(), np.arange(self.cells.num_owned)
        if self.comm.size > 1:
            data = send_cells(self.comm, data, owned, np.zeros_like(owned))
        return in_input_order(data)

    def gather_cell_data(self, values: Array) -> Array:
        """The rows of the owned cells in input order on rank 0, and no rows elsewhere."""
        owned = self.cells.num_owned
        order = np.argsort(gather(self.comm, self.cell_ids[:owned]))
        return gather(self.comm, values[:owned])[order]

    def gather_vertex_data(self, values: Array) -> Array:
        """The same for vertices."""
        owned = self.vertices.num_owned
        order = np.argsort(gather(self.comm, self.vertex_ids[:owned]))
        return gather(self.comm, values[:owned])[order]

    def scatter_cell_data(self, values: Array | None) -> Array:
        """The rows of the local cells, from rank 0's rows in input order."""
        empty = self.comm.bcast(None if values is None else values[:0])
        rows = values if values is not None and self.comm.rank == 0 else empty
        route = Route(self.comm, np.zeros(self.cells.size, dtype=np.int64))
        return route.reply(rows[route.send(self.cell_ids)])
