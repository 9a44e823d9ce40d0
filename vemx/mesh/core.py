"""The mesh that users hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.common import Timer
from numpy.typing import ArrayLike

from vemx.arrays import Bools, Floats, Ints
from vemx.communicators import Vectors, make_room
from vemx.mesh import tags
from vemx.mesh.check import checked
from vemx.mesh.crs import as_crs
from vemx.mesh.data import Groups, MeshData, from_arrays
from vemx.mesh.distribution import CellData, in_curve_order, in_equal_shares, scatter
from vemx.mesh.native import Domain, Lagrange, broken_space, triangulation_of
from vemx.mesh.polygons import Polygons
from vemx.mesh.polyhedra.data import from_faces, lists_faces
from vemx.mesh.polyhedra.topology import Polyhedra
from vemx.mesh.thirds import triangles_as_cells
from vemx.mesh.topology import Topology
from vemx.parallel import Comm, anywhere, check_comm, on_root_with_warnings
from vemx.porting import MOVING, Instead


@dataclass(frozen=True)
class Geometry:
    """What a mesh has of DOLFINx's ``mesh.geometry``."""

    dim: int
    x = Instead(
        "mesh.arrays() gives the vertices. For finite elements and DOLFINx's files, pass "
        f"mesh.triangulation, and for results use vemx.write. {MOVING}"
    )


class Mesh:
    """A distributed mesh of polygons or polyhedra, from `create_mesh`, `read_mesh` or a generator.

    A facet is an edge in 2D, and a face in 3D.

    Attributes:
        comm: The MPI communicator.
        dim: 2 or 3.
        num_cells: The number of cells on all ranks.
        num_vertices, num_edges, num_facets: The numbers of their vertices, edges and facets.
        volume, area: Both are the measure of the domain: its area in 2D, and its volume in 3D.
        hmax: The largest diameter of a cell.
        parent_cells: After `refine`, the cell of the coarser mesh that holds each cell.
    """

    _cpp_object = Instead(
        "Write it with vemx.write, mark it with vemx.mark_facets and vemx.mark_cells, or pass "
        "mesh.triangulation."
    )
    basix_cell = Instead('Its spaces come from vemx.functionspace(mesh, ("VEM", k)).')

    def __init__(self, comm: Comm, own: CellData) -> None:
        with Timer("vemx: number and triangulate cells"):
            topology = Polygons(comm, own) if isinstance(own, MeshData) else Polyhedra(comm, own)
        self.comm, self.dim, self.geometry = comm, topology.dim, Geometry(topology.dim)
        self.topology: Topology = topology
        self.num_cells: int = topology.cells.total
        self.num_vertices: int = topology.vertices.total
        self.num_edges: int = topology.entities[1].total
        self.num_facets: int = topology.facets.total
        self.volume = self.area = topology.volume
        self.hmax = topology.hmax
        self.parent_cells: Ints | None = None
        self._domain = Domain(topology)
        self._spaces: dict[tuple[str, int, tuple[int, ...]], Lagrange] = {}
        self._meshtags: dict[int, dolfinx.mesh.MeshTags] = {}
        # Making these is collective, and in 2D a user may read them on one rank alone.
        if self.dim == 2 and comm.size > 1:
            _ = self.triangulation, self._tags(1, topology.facet_tags)

    def __repr__(self) -> str:
        size = f"{'area' if self.dim == 2 else 'volume'} {self.volume:g}"
        return f"<vemx.Mesh of {self.num_cells} cells, {size}, hmax {self.hmax:g}>"

    @property
    def polygons(self) -> Polygons:
        """The topology of a mesh in 2D."""
        if not isinstance(self.topology, Polygons):
            raise ValueError("This needs a mesh of polygons, but the mesh is three-dimensional.")
        return self.topology

    @cached_property
    def triangulation(self) -> dolfinx.mesh.Mesh:
        """The DOLFINx mesh of the cells' triangles or tetrahedra. Each cell's are on one rank.

        In 3D it is made on first use, which is collective. `cell_tags` and `facet_tags` use it.
        """
        return triangulation_of(self._domain)

    @cached_property
    def split(self) -> "Mesh":
        """In 2D, the mesh whose cells are the triangles of this one. First use is collective.

        Its own triangulation splits each of them in three, and holds the companions of plates.
        """
        return Mesh(self.comm, in_curve_order(triangles_as_cells(self.polygons)))

    def ufl_domain(self) -> Domain:
        """The triangulation's UFL domain."""
        return self._domain

    def ufl_cell(self) -> ufl.Cell:
        """The triangulation's UFL cell."""
        return self._domain.ufl_cell()

    def lagrange_space(self, degree: int, shape: tuple[int, ...], continuous: bool) -> Lagrange:
        """The `finite_element_space` of continuous or discontinuous Lagrange elements."""
        return self.finite_element_space("Lagrange" if continuous else "DG", degree, shape)

    def finite_element_space(self, name: str, degree: int, shape: tuple[int, ...]) -> Lagrange:
        """DOLFINx's space on the triangulation, which is made once. First use is collective."""
        if (key := (name, degree, shape)) not in self._spaces:
            make_room(self.comm)
            if name == "DG":
                space = broken_space(self.triangulation, degree, shape)
            else:
                space = dolfinx.fem.functionspace(self.triangulation, key if shape else key[:2])
            vectors = Vectors(space.dofmap.index_map, space.dofmap.index_map_bs)
            self._spaces[key] = Lagrange(space, vectors)
        return self._spaces[key]

    @property
    def physical_groups(self) -> Groups:
        """The dimension (``mesh.dim`` for cells, one less for facets) and the tag of each name.

        Assigning tags drops a name if its tag then covers other cells or facets.
        """
        return self.topology.groups

    @property
    def crs(self) -> str | None:
        """The coordinate reference system, such as ``"EPSG:25832"``, for maps that are written.

        Assigning one says what the coordinates mean, and does not change them.
        """
        return self.topology.crs

    @crs.setter
    def crs(self, new: Any) -> None:
        self.topology.crs = as_crs(new)

    def _tags(self, dim: int, values: Ints | None) -> dolfinx.mesh.MeshTags | None:
        if values is not None and dim not in self._meshtags:
            self._meshtags[dim] = tags.to_meshtags(self.ufl_domain(), dim, values)
        return self._meshtags.get(dim)

    def _drop_changed_groups(self, dim: int, old: Ints | None, new: Ints | None) -> None:
        """Forget the names whose tags come to mean other cells or facets. Collective."""
        if old is None:
            return
        own = set(np.unique(old).tolist())
        changed = own if new is None else {*old[old != new].tolist(), *new[old != new].tolist()}
        used, changed = (self.comm.allreduce(part, set.union) for part in (own, changed))
        for name, (group_dim, tag) in list(self.physical_groups.items()):
            if group_dim == dim and tag in used and tag in changed:
                del self.physical_groups[name]

    @property
    def cell_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The cells' tags on the triangulation, or None. Assigning is collective."""
        return self._tags(self.dim, self.topology.cell_tags)

    @cell_tags.setter
    def cell_tags(self, new: dolfinx.mesh.MeshTags | None) -> None:
        topology, values = self.topology, None
        if new is not None:
            of_simplices = tags.from_meshtags(self.ufl_domain(), self.dim, new)
            values = of_simplices[topology.simplex_offsets[:-1]]
            if anywhere(self.comm, (values[topology.simplex_cells] != of_simplices).any()):
                raise ValueError(
                    "These tags differ between the triangles or tetrahedra of one cell. Use "
                    "vemx.mark_cells, or pass them as a measure's subdomain_data."
                )
        self._drop_changed_groups(self.dim, topology.cell_tags, values)
        topology.cell_tags = values
        self._meshtags.pop(self.dim, None)

    @property
    def facet_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The facets' tags on the triangulation, or None. Assigning is collective."""
        found = self._tags(self.dim - 1, self.topology.facet_tags)
        if found is not None:  # DOLFINx's searches for facets need this, which is not collective.
            found.topology.create_connectivity(self.dim - 1, self.dim)
        return found

    @facet_tags.setter
    def facet_tags(self, new: dolfinx.mesh.MeshTags | None) -> None:
        values = None if new is None else tags.from_meshtags(self.ufl_domain(), self.dim - 1, new)
        self._drop_changed_groups(self.dim - 1, self.topology.facet_tags, values)
        self.topology.facet_tags = values
        self._meshtags.pop(self.dim - 1, None)
        self._tags(self.dim - 1, values)

    def arrays(self) -> tuple[Any, ...]:
        """The whole mesh on every rank: flat ``cells``, ``points`` and ``offsets``.

        In 3D, ``face_offsets`` follows. Cells are in input order, as they are after any repair.
        Polygons are counterclockwise, and so are faces as seen from outside their cell.
        """
        return self.comm.bcast(self.topology.arrays())

    def centroids(self) -> Floats:
        """(cells, dim): the centroids in input order, on every rank."""
        return self.comm.bcast(self.topology.gather_cell_data(self.topology.shapes.centroid))


def check_mesh(mesh: object) -> None:
    """Refuse what is not a vemx mesh."""
    if not isinstance(mesh, Mesh):
        hint = " Convert it with vemx.from_dolfinx." if isinstance(mesh, dolfinx.mesh.Mesh) else ""
        raise ValueError(f"Expected a vemx mesh, not a {type(mesh).__name__}.{hint}")


def mesh_from_root(comm: Comm, make: Callable[[list[str]], Any]) -> Mesh:
    """Distribute the valid mesh that rank 0 makes, and issue the warnings that it lists."""
    check_comm(comm)
    make_room(comm)
    with Timer("vemx: make and check mesh"):
        data = on_root_with_warnings(comm, make)
    with Timer("vemx: distribute mesh"):
        data = scatter(comm, data)
    return Mesh(comm, data)


def mesh_from_parts(comm: Comm, own: Any, crs: str | None) -> Mesh:
    """Distribute evenly the valid mesh of which each rank has some cells."""
    make_room(comm)
    with Timer("vemx: distribute mesh"):
        own = in_equal_shares(comm, own)
    mesh = Mesh(comm, own)
    mesh.topology.crs = crs
    return mesh


def checked_mesh(
    comm: Comm, make: Callable[[], Any], *, weld: bool | None = None, source: str = ""
) -> Mesh:
    """Check, repair and distribute the mesh that rank 0 makes. Messages start with ``source``."""
    return mesh_from_root(comm, lambda notes: checked(make(), notes, weld=weld, source=source))


def create_mesh(
    comm: Comm,
    cells: Any,
    points: ArrayLike,
    *,
    offsets: ArrayLike | None = None,
    face_offsets: ArrayLike | None = None,
    cell_tags: ArrayLike | None = None,
    weld: bool | None = None,
) -> Mesh:
    """Make a mesh from rank 0's arrays.

    Args:
        comm: The communicator.
        cells: A list of vertex lists, a 2D array, or a flat array with ``offsets``; 0-based.
            Short rows may be padded with None, NaN or masked entries.
            In 3D a cell is a list of faces, and a face a list of vertices, in either direction.
        points: (vertices, 2 or 3). For polygons a third column must be constant.
        offsets: Where each cell starts in a flat ``cells``, followed by its length. In 3D, where
            each cell's faces start in ``face_offsets``, followed by their number.
        face_offsets: In 3D, where each face starts in a flat ``cells``, followed by its length.
        cell_tags: One integer per cell.
        weld: What to do where cells meet without sharing vertex numbers: True joins them, and
            False keeps the cut as a crack. By default a soup, in which no two cells share a
            number, is joined, and any other cut is kept with a warning.

    Raises:
        ValueError: If the cells are not simple polygons or polyhedra that tile a domain.
    """

    def make() -> CellData:
        if face_offsets is not None or lists_faces(cells):
            return from_faces(cells, points, offsets, face_offsets, cell_tags)
        return from_arrays(cells, points, offsets, cell_tags)

    return checked_mesh(comm, make, weld=weld)


def mark_cells(mesh: Mesh, markers: Mapping[int, tags.Marker]) -> dolfinx.mesh.MeshTags:
    """Tag the cells at whose centroid a marker holds. Where two hold, the later wins.

    The mesh is unchanged until the result is assigned to ``mesh.cell_tags``.
    """
    check_mesh(mesh)
    topology = mesh.topology
    values = tags.from_markers(
        markers, lambda m: tags.marked(mesh.comm, m, topology.shapes.centroid), topology.cells.size
    )
    return tags.to_meshtags(mesh.ufl_domain(), mesh.dim, values)


def mark_facets(mesh: Mesh, markers: Mapping[int, tags.Marker]) -> dolfinx.mesh.MeshTags:
    """Tag the facets at all of whose vertices a marker holds. Where two hold, the later wins.

    The mesh is unchanged until the result is assigned to ``mesh.facet_tags``.
    """
    check_mesh(mesh)
    topology = mesh.topology
    facets = np.arange(topology.facets.size)

    def where(marker: tags.Marker) -> Bools:
        holds = tags.marked(mesh.comm, marker, topology.points)
        return topology.at_all_vertices(mesh.dim - 1, facets, holds)

    values = tags.from_markers(markers, where, len(facets))
    return tags.to_meshtags(mesh.ufl_domain(), mesh.dim - 1, values)
