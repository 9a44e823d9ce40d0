"""A rank's part of a distributed mesh of polygons, in arrays."""

from functools import cached_property

import numpy as np

from vemx.arrays import Array, Floats, Ints, rows_of, successors
from vemx.mesh.data import UNTAGGED, MeshData, number_edges
from vemx.mesh.distribution import Layout
from vemx.mesh.rings import Rings
from vemx.mesh.shapes import measure
from vemx.mesh.subtriangulation import subtriangulate
from vemx.mesh.topology import Incidence, Pieces, Topology
from vemx.parallel import Comm, Numbering, raising_on_all_ranks, subdivide


class Polygons(Rings, Topology):
    """A mesh whose cells are rings of corners.

    Attributes:
        corner_edges: The edge that leaves each corner.
    """

    dim = 2

    def __init__(self, comm: Comm, own: MeshData) -> None:
        layout = Layout(comm, own)
        data = layout.data
        self.comm, self.groups = comm, dict(data.groups)
        vertices, order = layout.number(data.corners, len(data.points))
        data = data.with_vertex_order(order)
        self.points, self.offsets, self.corners = data.points, data.offsets, data.corners
        self.sizes = data.sizes
        self.cell_ids, self.vertex_ids = data.cell_numbers(), data.vertex_numbers()

        edges, self.corner_edges = layout.renumber(*number_edges(data))
        self.entities = vertices, edges, layout.cells
        self.cell_tags = data.cell_tags
        self.facet_tags = None
        if data.edge_tags is not None:
            self.facet_tags = np.full(edges.size, UNTAGGED)
            np.maximum.at(self.facet_tags, self.corner_edges, data.edge_tags)
            self.facets.update(self.facet_tags)

        self.shapes = measure(data)
        with raising_on_all_ranks(comm):
            self.sub = subtriangulate(data, self.shapes)
        self.simplex_offsets, self.centres = self.sub.offsets, self.sub.centres
        self.star_shaped = self.sub.fanned
        self.node_numbering, first = subdivide([(vertices, 1), (self.cells, self.star_shaped)])
        self.vertex_nodes, self._centre_nodes = np.split(first, [vertices.size])
        super().__init__()

    @cached_property
    def nodes(self) -> Floats:  # type: ignore[override]
        """As in `Topology`. Many runs need neither these nor the `simplices`."""
        nodes = np.empty((self.node_numbering.size, 2))
        nodes[self.vertex_nodes] = self.points
        nodes[self._centre_nodes[self.star_shaped]] = self.centres[self.star_shaped]
        return nodes

    @cached_property
    def simplices(self) -> Array:  # type: ignore[override]
        """As in `Topology`."""
        at_corners = self.vertex_nodes.astype(np.int32)[self.corners]
        return self.sub.triangles(at_corners, self._centre_nodes)

    @property
    def edges(self) -> Numbering:
        """The facets, as code for the plane calls them."""
        return self.facets

    @property
    def edge_tags(self) -> Ints | None:
        """The facets' tags."""
        return self.facet_tags

    @property
    def boundary_edges(self) -> Ints:
        """The boundary's facets."""
        return self.boundary_facets

    @cached_property
    def corner_cells(self) -> Ints:
        """The cell of each corner."""
        return rows_of(self.offsets)

    @cached_property
    def edge_corners(self) -> Array:
        """(edges, 2): the corners that an edge leaves, the lower cell id first, or -1.

        The second is missing on the boundary, and on the far side of the ghost cells.
        """
        pairs = np.full((self.facets.size, 2), -1, dtype=np.int32)
        pairs[self.corner_edges, self.flipped.astype(np.int64)] = np.arange(len(self.corners))
        ids = np.append(self.cell_ids.repeat(self.sizes), np.iinfo(np.int64).max)[pairs]
        return np.where((ids[:, 0] > ids[:, 1])[:, None], pairs[:, ::-1], pairs)

    @cached_property
    def _any_corner(self) -> Array:
        """One of the corners that each edge leaves."""
        corners = np.empty(self.facets.size, dtype=np.int32)
        corners[self.corner_edges] = np.arange(len(self.corners))
        return corners

    def _ends_of(self, edges: Ints) -> Ints:
        """(2, ...): the ends of some edges, in their direction."""
        corners = self._any_corner[edges]
        pairs = np.stack([self.corners[corners], self.ends[corners]])
        return np.where(self.vertex_ids[pairs[0]] > self.vertex_ids[pairs[1]], pairs[::-1], pairs)

    @cached_property
    def edge_vertices(self) -> Ints:
        """(edges, 2): the ends of each edge, in its direction."""
        return self._ends_of(np.arange(self.facets.size)).T

    @cached_property
    def facet_cells(self) -> Ints:
        """(edges, 2): the cells of `edge_corners`."""
        return np.where(self.edge_corners < 0, -1, self.corner_cells[self.edge_corners])

    @cached_property
    def vertex_corners(self) -> Ints:
        """Each vertex's corner in the cell of least id, which no partition changes if owned."""
        count, least = len(self.corners), np.full(self.vertices.size, np.iinfo(np.int64).max)
        ranks = np.argsort(np.argsort(self.cell_ids)).repeat(self.sizes)
        np.minimum.at(least, self.corners, ranks * count + np.arange(count))
        return least % max(count, 1)

    @cached_property
    def corner_triangles(self) -> Array:
        """The triangle along each corner's edge. A fan has one for each corner, in their order."""
        shifts = self.sub.offsets[:-1] - self.offsets[:-1]
        triangles = np.arange(len(self.corners)) + shifts.repeat(self.sizes)
        if len(starts := self.sub.cuts):
            along = successors(self.offsets)[starts] == np.roll(starts, -1, axis=1)
            triangles[starts[along]] = self.sub.cut_rows[np.nonzero(along)[0]]
        return triangles.astype(np.int32)

    def incidence(self, dim: int) -> Incidence:
        """Each cell's vertices or edges counterclockwise, or the cell itself."""
        if dim == 2:
            return self._itself
        return Incidence(self.offsets, self.corner_edges if dim else self.corners)

    def orientations(self, dim: int) -> Array:
        """1 for an edge that runs clockwise around the cell."""
        return self.flipped.view(np.uint8) if dim == 1 else 0 * self.incidence(dim).entities

    def closure(self, dim: int, entities: Ints) -> list[Ints]:
        """A vertex itself, or an edge's ends in its direction and the edge itself."""
        return [self._ends_of(entities), entities[None]] if dim else [entities[None]]

    def pieces(self, dim: int, entities: Ints, side: int = 0) -> Pieces:
        """Each vertex and each edge is one piece."""
        corners = self.edge_corners[entities, side] if dim else self.vertex_corners[entities]
        nodes = self.vertex_nodes[self.closure(dim, entities)[0].T]
        return Pieces(entities, nodes, self.corner_triangles[corners].astype(np.int64))

    def arrays(self) -> tuple[Array, ...]:
        """On rank 0, the whole mesh as `create_mesh` takes it."""
        data = self.gathered()
        return data.corners, data.points, data.offsets

    def local_data(self) -> MeshData:
        """The owned and the ghost cells."""
        return MeshData(
            self.points,
            self.offsets,
            self.corners,
            self.cell_tags,
            None if self.facet_tags is None else self.facet_tags[self.corner_edges],
            self.groups,
            self.cell_ids,
            self.vertex_ids,
        )

    def gathered(self) -> MeshData:
        """The whole mesh in input order on rank 0, and an empty one elsewhere."""
        data, owned = self.local_data(), np.arange(self.cells.num_owned)
        if self.comm.size > 1:
            data = data.send(self.comm, owned, np.zeros_like(owned))
        return data.in_input_order()
