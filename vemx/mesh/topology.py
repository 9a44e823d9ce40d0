"""A rank's part of a mesh of any dimension, as spaces, forms and solvers see it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array, Bools, Floats, Ints, rows_of, sum_by
from vemx.mesh.data import Groups
from vemx.mesh.shapes import Shapes
from vemx.mesh.tree import BoxTree, SimplexTree
from vemx.parallel import Comm, Numbering, Route, gather
from vemx.polynomials.cells import Cells
from vemx.polynomials.simplices import Simplices
from vemx.porting import Instead

if TYPE_CHECKING:
    from vemx.element.family import Family
    from vemx.mesh.polyhedra.faces import Faces
    from vemx.space.elements import Elements


class Incidence(NamedTuple):
    """The entities of one dimension that each cell has, as a ragged array."""

    offsets: Ints
    entities: Ints

    def positions(self, cells: Ints) -> Ints:
        """(n, lanes): the places in ``entities`` for cells that have equally many."""
        first = self.offsets[cells]
        return first + np.arange(self.offsets[cells[0] + 1] - first[0])[:, None]


class Pieces(NamedTuple):
    """The simplices that make up some vertices, edges or faces, seen from one cell each.

    Attributes:
        entities: (m,), the entity of each.
        nodes: (m, its dimension + 1), in an order on which all cells agree.
        hosts: (m,), the cell's simplex that has these nodes.
    """

    entities: Ints
    nodes: Ints
    hosts: Ints


class Topology(ABC):
    """Entities by dimension, and the simplices that fill the cells. Owned ones come first.

    Vertices have the dimension 0, edges 1, and cells `dim`. Facets are those just below the cells.

    Attributes:
        dim: The dimension of the cells.
        entities: The distributed numbering of each dimension.
        points: (vertices, dim).
        cell_ids, vertex_ids: The numbers that users know.
        cell_tags, facet_tags: One for each, or None on all ranks.
        groups: The dimension and the tag of each name.
        crs: The coordinate reference system, if it is known.
        shapes: The measures of the cells.
        node_numbering, nodes: The simplices' corners: vertices, and points inside faces and cells.
        simplices: (simplices, dim + 1), their nodes, cell by cell.
        simplex_offsets: Where each cell's simplices start.
        centres: (cells, dim), the point that a star-shaped cell's simplices share.
        star_shaped: Whether each cell has such a point.
        faces: In 3D, the faces as polygons in their planes.
        volume, hmax: The measure of the whole domain, and the largest diameter of a cell.
        bounds, extent: The least and then the largest coordinates, and that box's diagonal.
        elements: The elements that equal spaces on this mesh share, while any of them lives.
    """

    dim: int
    comm: Comm
    entities: tuple[Numbering, ...]
    points: Floats
    cell_ids: Ints
    vertex_ids: Ints
    cell_tags: Ints | None
    facet_tags: Ints | None
    groups: Groups
    crs: str | None = None
    shapes: Shapes
    node_numbering: Numbering
    nodes: Floats
    simplices: Array
    simplex_offsets: Ints
    centres: Floats
    star_shaped: Bools
    faces: "Faces"

    _cpp_object, create_connectivity, create_entities = (
        Instead(
            "vemx.boundary_dofs and vemx.mark_facets need no facets or connectivities from you. "
            "DOLFINx's own topology is mesh.triangulation.topology."
        )
        for _ in range(3)
    )
    index_map = Instead("Use mesh.num_cells and mesh.num_vertices, or mesh.triangulation.topology.")
    cell_type = Instead("Draw with vemx.plot, or use mesh.triangulation.topology.")

    def __init__(self) -> None:
        """Measure the domain, once the attributes above are set. Collective."""
        shapes, comm = self.shapes, self.comm
        self.volume = float(comm.allreduce(shapes.volume[: self.cells.num_owned].sum()))
        columns = [*-self.points.T, *self.points.T, shapes.diameter]
        extremes = np.array([values.max(initial=-np.inf) for values in columns])
        comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        self.bounds: Floats = extremes[:-1] * np.repeat([-1, 1], self.dim)
        self.hmax = float(extremes[-1])
        self.extent = float(np.linalg.norm(self.bounds[self.dim :] - self.bounds[: self.dim]))
        self.elements: WeakValueDictionary[Family, Elements] = WeakValueDictionary()

    @abstractmethod
    def incidence(self, dim: int) -> Incidence:
        """Each local cell's entities of a dimension, in the order of its dofs."""

    @abstractmethod
    def orientations(self, dim: int) -> Array:
        """For each entry of `incidence`, how the cell sees that entity; 0 is its own way."""

    @abstractmethod
    def closure(self, dim: int, entities: Ints) -> list[Ints]:
        """What m entities below the cells consist of: (n, m) for each dimension up to theirs.

        Faces must have equally many vertices, as in the groups of `alike_entities`.
        """

    def alike_entities(self, dim: int, entities: Ints) -> list[Ints]:
        """Split positions in a list of entities below the cells into groups of one shape."""
        return [np.arange(len(entities))]

    @abstractmethod
    def pieces(self, dim: int, entities: Ints, side: int = 0) -> Pieces:
        """Entities below the cells, seen from their cell of least id or a facet's other one."""

    @property
    @abstractmethod
    def facet_cells(self) -> Ints:
        """(facets, 2): the cells on both sides, the lower id first.

        The second is -1 on the boundary, and on the far side of the ghost cells.
        """

    @abstractmethod
    def alike(self, cells: Ints) -> list[Ints]:
        """Split positions in ``cells`` into groups that `geometry` takes."""

    @abstractmethod
    def geometry(self, cells: Ints) -> Cells:
        """The geometry of cells that have equally many entities and simplices."""

    @abstractmethod
    def gathered(self) -> Any:
        """The whole mesh's data in input order on rank 0, and an empty one elsewhere."""

    @abstractmethod
    def arrays(self) -> tuple[Array, ...]:
        """On rank 0, the whole mesh as `create_mesh` takes it."""

    @property
    def piece_offsets(self) -> Ints:
        """Where each local facet's pieces start, in the `pieces` of all of them."""
        return np.arange(self.facets.size + 1) if self.dim == 2 else self.faces.triangle_offsets

    @cached_property
    def _itself(self) -> Incidence:
        numbers = np.arange(self.cells.size + 1)
        return Incidence(numbers, numbers[:-1])

    def vertices_of(self, dim: int, entities: Ints) -> Ints:
        """The vertices that belong to some entities below the cells, each once."""
        groups = self.alike_entities(dim, entities)
        parts = [self.closure(dim, entities[group])[0].ravel() for group in groups]
        return np.unique(np.concatenate([entities[:0], *parts]))

    def at_all_vertices(self, dim: int, entities: Ints, holds: Bools) -> Bools:
        """Whether a mask of the local vertices holds at all those of each entity."""
        result = np.empty(len(entities), dtype=bool)
        for group in self.alike_entities(dim, entities):
            result[group] = holds[self.closure(dim, entities[group])[0]].all(axis=0)
        return result

    @property
    def vertices(self) -> Numbering:
        """The numbering of the vertices."""
        return self.entities[0]

    @property
    def facets(self) -> Numbering:
        """The numbering of the facets."""
        return self.entities[-2]

    @property
    def cells(self) -> Numbering:
        """The numbering of the cells."""
        return self.entities[-1]

    @cached_property
    def boundary_facets(self) -> Ints:
        """The owned facets on the boundary of the domain."""
        uses = np.bincount(self.incidence(self.dim - 1).entities, minlength=self.facets.size)
        return np.flatnonzero(uses[: self.facets.num_owned] == 1)

    @property
    def interior_facets(self) -> Ints:
        """The other owned facets."""
        return np.flatnonzero(self.facet_cells[: self.facets.num_owned, 1] >= 0)

    @cached_property
    def connected_parts(self) -> Ints:
        """For each local cell, the least number of a vertex that it is joined to. Collective."""
        from scipy.sparse import coo_array, csgraph

        (offsets, vertices), size = self.incidence(0), self.vertices.size
        firsts = vertices[offsets[:-1]]
        links = np.ones(len(vertices), dtype=bool), (firsts.repeat(np.diff(offsets)), vertices)
        count, parts = csgraph.connected_components(coo_array(links, (size, size)), directed=False)
        labels = np.array(self.vertices.numbers, dtype=np.int64)
        while True:  # Each round carries the least number across one more rank.
            least = np.full(count, self.vertices.total)
            np.minimum.at(least, parts, labels)
            spread = self.vertices.update(self.vertices.reduce(least[parts], np.minimum))
            if not self.comm.allreduce(bool((spread != labels).any())):
                return labels[firsts]
            labels = spread

    def chords(self, facets: Ints) -> Ints:
        """The owned interior facets whose vertices all belong to some given facets. Collective."""
        dim, interior = self.dim - 1, self.interior_facets
        touched = np.zeros(self.vertices.size, dtype=bool)
        touched[self.vertices_of(dim, facets)] = True
        self.vertices.update(self.vertices.reduce(touched, np.logical_or))
        return interior[self.at_all_vertices(dim, interior, touched)]

    def opposite(self, pieces: Pieces) -> Ints:
        """For pieces of facets, the corner of the host that they lack. It numbers them there."""
        lacking = self.simplices[pieces.hosts].sum(axis=1, dtype=np.int64) - pieces.nodes.sum(
            axis=1
        )
        return (self.simplices[pieces.hosts] == lacking[:, None]).argmax(axis=1)

    @cached_property
    def simplex_cells(self) -> Ints:
        """The cell of each simplex."""
        return rows_of(self.simplex_offsets)

    @property
    def num_owned_simplices(self) -> int:
        """The number of the owned cells' simplices."""
        return int(self.simplex_offsets[self.cells.num_owned])

    def owned_simplices(self) -> Floats:
        """(simplices, dim + 1, dim): the corners of the owned cells' simplices."""
        return self.nodes.take(self.simplices[: self.num_owned_simplices], axis=0)

    def owned_simplex_volumes(self) -> Floats:
        """The volumes of the owned cells' simplices."""
        own = self.simplices[: self.num_owned_simplices]
        portions = np.array_split(own, 1 + len(own) // 2**14)
        return np.concatenate([Simplices(self.nodes[some].T).measure for some in portions])

    @cached_property
    def vertex_scales(self) -> Floats:
        """The mean diameter of the cells around each vertex. First use is collective."""
        offsets, vertices = self.incidence(0)
        sums = sum_by(vertices, self.shapes.diameter.repeat(np.diff(offsets)), self.vertices.size)
        return self.vertices.update(sums / np.bincount(vertices))

    def _tree_of_first(self, count: int) -> SimplexTree:
        offsets, shapes = self.simplex_offsets[: count + 1], self.shapes
        return SimplexTree(self.nodes, self.simplices, offsets, shapes.box, shapes.volume)

    @cached_property
    def tree(self) -> SimplexTree:
        """The bounding boxes of the owned cells."""
        return self._tree_of_first(self.cells.num_owned)

    @cached_property
    def ghosted_tree(self) -> SimplexTree:
        """The bounding boxes of all local cells."""
        return self._tree_of_first(self.cells.size)

    @cached_property
    def rank_tree(self) -> tuple[BoxTree, Ints]:
        """A few boxes that cover each rank's cells, and their ranks. First use is collective."""
        covers = self.comm.allgather(self.tree.cover())
        ranks = np.arange(self.comm.size).repeat([len(cover) for cover in covers])
        return BoxTree(np.concatenate(covers)), ranks

    def describe_bounds(self) -> str:
        """The bounding box, as it is shown in messages."""
        pairs = self.bounds.reshape(2, -1).T
        return " x ".join(f"[{low:.12g}, {high:.12g}]" for low, high in pairs)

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
