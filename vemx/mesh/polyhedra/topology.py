"""A rank's part of a distributed mesh of polyhedra, in arrays."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from vemx.arrays import Array, Floats, Ints, entries_of, groups_by, offsets_of, ranges, rows_of
from vemx.compilation import compiled
from vemx.element.polyhedra import PolyhedronCells
from vemx.mesh.data import UNTAGGED, MeshData, number_edges
from vemx.mesh.distribution import Layout
from vemx.mesh.polyhedra.data import PolyhedronData, as_faces, number_faces
from vemx.mesh.polyhedra.faces import Faces
from vemx.mesh.polyhedra.shapes import measure
from vemx.mesh.polyhedra.tetrahedra import Surfaces, fill_cell, find_centres
from vemx.mesh.topology import Incidence, Pieces, Topology
from vemx.parallel import Comm, raising_on_all_ranks, subdivide


@compiled
def _distinct(
    side_offsets: Ints, side_faces: Ints, offsets: Ints, items: Ints, count: int, slots: Array
) -> tuple[Ints, Ints]:
    """Each cell's distinct vertices or edges, and the slot among them of each side's corners."""
    starts, listed = np.zeros(len(side_offsets), np.int64), np.empty(len(slots) // 2, np.int64)
    latest, filled, corner = np.full(count, -1), 0, 0
    for cell in range(len(side_offsets) - 1):
        start = filled
        for side in range(side_offsets[cell], side_offsets[cell + 1]):
            for i in range(offsets[side_faces[side]], offsets[side_faces[side] + 1]):
                if latest[items[i]] < start:
                    latest[items[i]], listed[filled] = filled, items[i]
                    filled += 1
                slots[corner] = latest[items[i]] - start
                corner += 1
        starts[cell + 1] = filled
    return starts, listed[:filled].copy()


@compiled
def _inward_triangles(
    side_faces: Ints, outward: Array, offsets: Ints, triangles: Array, out: Array
) -> None:
    filled = 0
    for side in range(len(side_faces)):
        swap = int(outward[side])
        for i in range(offsets[side_faces[side]], offsets[side_faces[side] + 1]):
            out[filled, 0], out[filled, 1] = triangles[i, swap], triangles[i, 1 - swap]
            out[filled, 2] = triangles[i, 2]
            filled += 1


class Polyhedra(Topology):
    """A mesh whose cells are lists of sides. A side is a face as one cell has it.

    Attributes:
        faces: The faces' corners, planes and triangles.
        side_offsets: Where each cell's sides start.
        side_faces: The face of each side.
        outward: Whether the normal of each side's face points out of the cell.
        corner_offsets: Where each side's corners start. They are in the order of its face.
        slots: For vertices and for edges, the place of each corner's among those of its cell.
        triangle_offsets: Where each side's triangles start. A cell's first tetrahedra stand on
            them in that order, with their last node inside.
        face_moments: What the families have computed on all faces.
    """

    dim = 3

    def __init__(self, comm: Comm, own: PolyhedronData) -> None:
        layout = Layout(comm, own)
        vertices, order = layout.number(layout.data.corners, len(layout.data.points))
        data = replace(layout.data, sides=layout.data.sides.with_vertex_order(order))
        self.comm, self.groups, self.points = comm, dict(data.groups), data.points
        self.cell_ids, self.vertex_ids = data.cell_numbers(), data.vertex_numbers()
        self.side_offsets, self.corner_offsets = data.side_offsets, data.sides.offsets
        self.cell_tags, self.shapes = data.cell_tags, measure(data)
        rings, self.outward = as_faces(data.sides)
        self.entities = vertices, *self._number_edges_and_faces(layout, rings), layout.cells
        self.facet_tags = None
        if rings.cell_tags is not None:
            self.facet_tags = np.full(self.facets.size, UNTAGGED)
            np.maximum.at(self.facet_tags, self.side_faces, rings.cell_tags)
            self.facets.update(self.facet_tags)

        self.slots = np.empty((2, len(rings.corners)), dtype=np.int32)
        sides, faces = (self.side_offsets, self.side_faces), self.faces
        self._incidences = [
            Incidence(
                *_distinct(*sides, faces.offsets, items, self.entities[d].size, self.slots[d])
            )
            for d, items in enumerate((faces.corners, faces.edges))
        ] + [Incidence(*sides)]
        self.face_moments: dict[Any, Any] = {}
        self._tetrahedralise()
        super().__init__()

    def _number_edges_and_faces(self, layout: Layout[PolyhedronData], rings: MeshData) -> Any:
        self.side_faces, count = number_faces(rings)
        faces, order = layout.number(self.side_faces.repeat(rings.sizes), count)
        if order is not None:
            self.side_faces = np.argsort(order)[self.side_faces]
        sides = np.empty(count, dtype=np.int64)
        sides[self.side_faces] = np.arange(len(self.side_faces))
        once = rings.with_corners(entries_of(rings.offsets, sides), rings.sizes[sides])
        of_corners, count = number_edges(once)
        edges, order = layout.number(of_corners[entries_of(once.offsets, self.side_faces)], count)
        once = replace(once, cell_tags=None, cell_ids=self.cell_ids[self.side_cells[sides]])
        with raising_on_all_ranks(self.comm):
            self.faces = Faces(once, of_corners if order is None else np.argsort(order)[of_corners])
        return edges, faces

    def _surfaces(self) -> Surfaces:
        """With the vertices as the first nodes, followed by the faces' inner ones."""
        faces = self.faces
        of = rows_of(faces.inner_offsets)
        nodes = np.concatenate([self.points, faces.origins(of) + faces.in_space(of, faces.inner)])
        own = np.empty(faces.triangles.shape, dtype=np.int32)
        own[:, :2] = faces.corners[faces.triangles[:, :2]]
        own[:, 2] = faces.triangles[:, 2] + len(self.points)
        self.triangle_offsets = offsets_of(np.diff(faces.triangle_offsets)[self.side_faces])
        # The fourth column is for the cones' centres.
        triangles = np.empty((self.triangle_offsets[-1], 4), dtype=np.int32)
        _inward_triangles(self.side_faces, self.outward, faces.triangle_offsets, own, triangles)
        self.simplices = triangles
        return Surfaces(nodes, triangles[:, :3], self.triangle_offsets[self.side_offsets])

    def _tetrahedralise(self) -> None:
        surfaces = self._surfaces()
        with raising_on_all_ranks(self.comm):
            self.centres, self.star_shaped = find_centres(surfaces, self.shapes)
            others = np.flatnonzero(~self.star_shaped)
            filled = [fill_cell(surfaces, self.shapes, c, self.cell_ids[c]) for c in others]
        counts, sizes = np.ones(self.cells.size, dtype=np.int64), np.diff(surfaces.offsets)
        counts[others] = [len(part.inner) for part in filled]
        sizes[others] = [len(part.tetrahedra) for part in filled]
        first, inner = offsets_of(counts), self.centres.repeat(counts, axis=0)
        self.simplex_offsets = offsets_of(sizes)
        if filled:
            rows = np.minimum(ranges(surfaces.offsets[:-1], sizes), len(self.simplices) - 1)
            self.simplices = self.simplices[rows]
        self.simplices[:, 3] = (len(surfaces.nodes) + first[:-1]).repeat(sizes)
        for cell, (points, tetrahedra) in zip(others, filled, strict=True):
            inner[first[cell] : first[cell + 1]] = points
            self.simplices[self.simplex_offsets[cell] : self.simplex_offsets[cell + 1]] = np.where(
                tetrahedra < 0, len(surfaces.nodes) + first[cell] - 1 - tetrahedra, tetrahedra
            )
        self._number_nodes(np.concatenate([surfaces.nodes, inner]), counts)

    def _number_nodes(self, nodes: Floats, in_cells: Ints) -> None:
        """Bring the nodes of the vertices, the faces and the cells into the distributed order."""
        counts = [
            np.ones(self.vertices.size, np.int64),
            np.diff(self.faces.inner_offsets),
            in_cells,
        ]
        parts = zip((self.vertices, self.facets, self.cells), counts, strict=True)
        self.node_numbering, first = subdivide(list(parts))
        numbers = ranges(first, np.concatenate(counts))
        self.vertex_nodes, self._face_nodes = np.split(numbers, [self.vertices.size])
        self.nodes = nodes
        if len(self.node_numbering.ghosts):
            self.nodes = nodes[np.argsort(numbers)]
            self.simplices = numbers.astype(np.int32)[self.simplices]

    @cached_property
    def side_cells(self) -> Ints:
        """The cell of each side."""
        return rows_of(self.side_offsets)

    @cached_property
    def face_sides(self) -> Ints:
        """(faces, 2): the sides of the cells in `facet_cells`, or -1."""
        pairs = np.full((self.facets.size, 2), -1)
        pairs[self.side_faces, self.outward.astype(np.int64)] = np.arange(len(self.side_faces))
        ids = np.append(self.cell_ids[self.side_cells], np.iinfo(np.int64).max)[pairs]
        return np.where((ids[:, 0] > ids[:, 1])[:, None], pairs[:, ::-1], pairs)

    @cached_property
    def facet_cells(self) -> Ints:
        """(faces, 2): the cells on both sides, the lower id first."""
        return np.where(self.face_sides < 0, -1, self.side_cells[self.face_sides])

    @cached_property
    def edge_vertices(self) -> Ints:
        """(edges, 2): the ends of each edge, the lower id first."""
        faces, pairs = self.faces, np.empty((self.entities[1].size, 2), dtype=np.int64)
        pairs[faces.edges, 0] = np.where(faces.flipped, faces.ends, faces.corners)
        pairs[faces.edges, 1] = np.where(faces.flipped, faces.corners, faces.ends)
        return pairs

    def incidence(self, dim: int) -> Incidence:
        """Each cell's vertices, edges or faces as its sides first list them, or the cell itself."""
        return self._itself if dim == 3 else self._incidences[dim]

    def orientations(self, dim: int) -> Array:
        """A cell takes the dofs of its edges and faces in their own order."""
        return np.zeros(len(self.incidence(dim).entities), dtype=np.uint8)

    def closure(self, dim: int, entities: Ints) -> list[Ints]:
        """A vertex itself, an edge's ends and itself, or a face's ring and itself."""
        if dim < 2:
            return [self.edge_vertices[entities].T, entities[None]] if dim else [entities[None]]
        faces, corners = self.faces, self.faces.corners_of(entities)
        return [faces.corners[corners], faces.edges[corners], entities[None]]

    def alike_entities(self, dim: int, entities: Ints) -> list[Ints]:
        """Split positions in a list of entities below the cells into groups of one shape."""
        return self.faces.alike(entities) if dim == 2 else super().alike_entities(dim, entities)

    def _hosts(self, sides: Ints) -> Ints:
        """The tetrahedron on the first triangle of each side."""
        cells, offsets = self.side_cells[sides], self.triangle_offsets
        return self.simplex_offsets[cells] + offsets[sides] - offsets[self.side_offsets[cells]]

    def _hosts_of(self, dim: int, entities: Ints) -> Ints:
        """For some vertices or edges, a tetrahedron that has each, in its cell of least id."""
        faces, is_asked = self.faces, np.zeros(self.entities[dim].size, dtype=bool)
        is_asked[entities] = True
        items = faces.edges if dim else faces.corners
        triangles = np.flatnonzero(is_asked[items][faces.triangles[:, 0]])
        starts, ends, inner = faces.triangles[triangles].T
        of = np.searchsorted(faces.inner_offsets, inner, side="right") - 1
        # A triangle inside a face that is no fan need not lie along the face's edge.
        is_along = (ends - starts - 1) % faces.sizes[of] == 0
        triangles, starts, of = triangles[is_along], starts[is_along], of[is_along]
        sides, count = self.face_sides[of, 0], max(len(self.simplices), 1)
        hosts = self._hosts(sides) + triangles - faces.triangle_offsets[of]
        least = np.full(len(is_asked), np.iinfo(np.int64).max)
        np.minimum.at(least, items[starts], self.cell_ids[self.side_cells[sides]] * count + hosts)
        return least[entities] % count

    def pieces(self, dim: int, entities: Ints, side: int = 0) -> Pieces:
        """A vertex and an edge are one piece each, and a face's pieces are its triangles."""
        if dim < 2:
            nodes = self.vertex_nodes[self.closure(dim, entities)[0].T]
            return Pieces(entities, nodes, self._hosts_of(dim, entities))
        faces, offsets = self.faces, self.faces.triangle_offsets
        counts = offsets[entities + 1] - offsets[entities]
        triangles = faces.triangles[entries_of(offsets, entities)]
        nodes = np.column_stack(
            [self.vertex_nodes[faces.corners[triangles[:, :2]]], self._face_nodes[triangles[:, 2]]]
        )
        hosts = ranges(self._hosts(self.face_sides[entities, side]), counts)
        return Pieces(entities.repeat(counts), nodes, hosts)

    @cached_property
    def _kinds(self) -> Ints:
        lists = [incidence.offsets for incidence in self._incidences]
        lists += [self.simplex_offsets, self.triangle_offsets[self.side_offsets]]
        kinds = self.shapes.convex.astype(np.int64)
        for sizes in map(np.diff, [*lists, self.corner_offsets[self.side_offsets]]):
            kinds = np.unique(kinds * (sizes.max(initial=0) + 1) + sizes, return_inverse=True)[1]
        return kinds

    def alike(self, cells: Ints) -> list[Ints]:
        """Split positions in ``cells`` into groups that `geometry` takes."""
        return groups_by(self._kinds[cells])

    def geometry(self, cells: Ints) -> PolyhedronCells:
        """The geometry of cells that have equally many entities and tetrahedra."""
        shapes = self.shapes
        frame = np.ascontiguousarray(shapes.frame.take(cells, axis=0).T)
        return PolyhedronCells(shapes.volume[cells], shapes.diameter[cells], frame, self, cells)

    def local_data(self) -> PolyhedronData:
        """The owned and the ghost cells."""
        faces, sizes = self.faces, np.diff(self.corner_offsets)
        steps = ranges(np.zeros_like(sizes), sizes)
        steps = np.where(self.outward.repeat(sizes), steps, -steps % sizes.repeat(sizes))
        sides = MeshData(
            self.points,
            self.corner_offsets,
            faces.corners[faces.offsets[self.side_faces].repeat(sizes) + steps],
            None if self.facet_tags is None else self.facet_tags[self.side_faces],
            groups=self.groups,
            vertex_ids=self.vertex_ids,
        )
        return PolyhedronData(sides, self.side_offsets, self.cell_tags, self.cell_ids)

    def gathered(self) -> PolyhedronData:
        """The whole mesh in input order on rank 0, and an empty one elsewhere."""
        data, owned = self.local_data(), np.arange(self.cells.num_owned)
        if self.comm.size > 1:
            data = data.send(self.comm, owned, np.zeros_like(owned))
        return data.in_input_order()

    def arrays(self) -> tuple[Array, ...]:
        """On rank 0, the whole mesh as `create_mesh` takes it."""
        data = self.gathered()
        return data.corners, data.points, data.side_offsets, data.sides.offsets
