"""The mesh that users hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.common import Timer
from numpy.typing import ArrayLike

from vemx.arrays import Floats, Ints
from vemx.communicators import Vectors, make_room
from vemx.mesh import tags
from vemx.mesh.check import checked
from vemx.mesh.data import Groups, MeshData, from_arrays
from vemx.mesh.distribution import scatter
from vemx.mesh.native import Domain, Lagrange, broken_space, create_triangulation
from vemx.mesh.polygons import Polygons
from vemx.mesh.topology import Topology
from vemx.parallel import Comm, anywhere, check_comm, on_root, warn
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
    """A distributed polygonal mesh. Make one with `create_mesh`, `read_mesh` or a generator.

    Attributes:
        comm: The MPI communicator.
        triangulation: The DOLFINx mesh of the polygons' triangles. All triangles of a polygon
            are on one rank.
        num_cells: The number of polygons on all ranks.
        num_vertices: The number of their vertices.
        num_edges: The number of their edges.
        area: The area of the domain.
        hmax: The largest diameter of a cell.
        parent_cells: After `refine`, the cell of the coarser mesh that holds each cell.
    """

    _cpp_object = Instead(
        "Write it with vemx.write, mark it with vemx.mark_facets and vemx.mark_cells, or pass "
        "mesh.triangulation."
    )
    basix_cell = Instead('Its spaces come from vemx.functionspace(mesh, ("VEM", k)).')

    def __init__(self, comm: Comm, own: MeshData) -> None:
        with Timer("vemx: number and triangulate cells"):
            self.polygons = polygons = Polygons(comm, own)
            self.triangulation = create_triangulation(polygons)
        self.comm = comm
        self.topology: Topology = polygons
        self.geometry = Geometry(polygons.dim)
        self.num_cells: int = polygons.cells.total
        self.num_vertices: int = polygons.vertices.total
        self.num_edges: int = polygons.facets.total
        self.area = polygons.volume
        self.hmax = polygons.hmax
        self.parent_cells: Ints | None = None
        self._lagrange_spaces: dict[tuple[int, tuple[int, ...], bool], Lagrange] = {}
        self._meshtags: dict[int, dolfinx.mesh.MeshTags] = {}
        if comm.size > 1:  # Making the facets is collective, and reading an attribute is not.
            self._tags(1, polygons.facet_tags)

    def __repr__(self) -> str:
        return f"<vemx.Mesh of {self.num_cells} cells, area {self.area:g}, hmax {self.hmax:g}>"

    def ufl_domain(self) -> Domain:
        """The triangulation's UFL domain."""
        domain = self.triangulation.ufl_domain()
        assert isinstance(domain, Domain)
        return domain

    def ufl_cell(self) -> ufl.Cell:
        """The triangulation's UFL cell."""
        return self.triangulation.ufl_cell()

    def lagrange_space(self, degree: int, shape: tuple[int, ...], continuous: bool) -> Lagrange:
        """DOLFINx's space on the triangulation, which is made once. First use is collective."""
        if (key := (degree, shape, continuous)) not in self._lagrange_spaces:
            make_room(self.comm)
            if continuous:
                element = ("Lagrange", degree, shape) if shape else ("Lagrange", degree)
                space = dolfinx.fem.functionspace(self.triangulation, element)
            else:
                space = broken_space(self.triangulation, degree, shape)
            vectors = Vectors(space.dofmap.index_map, space.dofmap.index_map_bs)
            self._lagrange_spaces[key] = Lagrange(space, vectors)
        return self._lagrange_spaces[key]

    @property
    def physical_groups(self) -> Groups:
        """The dimension (2 for cells, 1 for facets) and the tag of each name.

        Assigning tags drops a name if its tag then covers other cells or facets.
        """
        return self.polygons.groups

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
        return self._tags(2, self.polygons.cell_tags)

    @cell_tags.setter
    def cell_tags(self, new: dolfinx.mesh.MeshTags | None) -> None:
        polygons, values = self.polygons, None
        if new is not None:
            of_triangles = tags.from_meshtags(self.ufl_domain(), 2, new)
            values = of_triangles[polygons.simplex_offsets[:-1]]
            if anywhere(self.comm, (values[polygons.simplex_cells] != of_triangles).any()):
                raise ValueError(
                    "These tags differ between the triangles of one polygon. Use vemx.mark_cells, "
                    "or pass them as a measure's subdomain_data."
                )
        self._drop_changed_groups(2, polygons.cell_tags, values)
        polygons.cell_tags = values
        self._meshtags.pop(2, None)

    @property
    def facet_tags(self) -> dolfinx.mesh.MeshTags | None:
        """The edges' tags on the triangulation, or None. Assigning is collective."""
        return self._tags(1, self.polygons.facet_tags)

    @facet_tags.setter
    def facet_tags(self, new: dolfinx.mesh.MeshTags | None) -> None:
        values = None if new is None else tags.from_meshtags(self.ufl_domain(), 1, new)
        self._drop_changed_groups(1, self.polygons.facet_tags, values)
        self.polygons.facet_tags = values
        self._meshtags.pop(1, None)
        self._tags(1, values)

    def arrays(self) -> tuple[Ints, Floats, Ints]:
        """The whole mesh on every rank: flat ``cells``, ``points`` and ``offsets``.

        Cells are in input order and counterclockwise, as they are after any repair.
        """
        data = self.polygons.gathered()
        return self.comm.bcast((data.corners, data.points, data.offsets))

    def centroids(self) -> Floats:
        """(cells, 2): the area centroids in input order, on every rank."""
        return self.comm.bcast(self.polygons.gather_cell_data(self.polygons.shapes.centroid))


def check_mesh(mesh: object) -> None:
    """Refuse what is not a vemx mesh."""
    if not isinstance(mesh, Mesh):
        hint = " Convert it with vemx.from_dolfinx." if isinstance(mesh, dolfinx.mesh.Mesh) else ""
        raise ValueError(f"Expected a vemx mesh, not a {type(mesh).__name__}.{hint}")


def mesh_from_root(comm: Comm, make: Callable[[], MeshData]) -> Mesh:
    """Distribute the valid mesh that rank 0 makes."""
    check_comm(comm)
    make_room(comm)
    with Timer("vemx: make and check mesh"):
        data = on_root(comm, make)
    with Timer("vemx: distribute mesh"):
        data = scatter(comm, data)
    return Mesh(comm, data)


def checked_mesh(
    comm: Comm, make: Callable[[], MeshData], *, weld: bool | None = None, source: str = ""
) -> Mesh:
    """Check, repair and distribute the mesh that rank 0 makes. Messages start with ``source``."""
    notes: list[str] = []
    mesh = mesh_from_root(comm, lambda: checked(make(), notes, weld=weld, source=source))
    for note in comm.bcast(notes):
        warn(comm, note)
    return mesh


def create_mesh(
    comm: Comm,
    cells: Any,
    points: ArrayLike,
    *,
    offsets: ArrayLike | None = None,
    cell_tags: ArrayLike | None = None,
    weld: bool | None = None,
) -> Mesh:
    """Make a mesh from rank 0's arrays.

    Args:
        comm: The communicator.
        cells: A list of vertex lists, a 2D array, or a flat array with ``offsets``; 0-based.
            Short rows may be padded with None, NaN or masked entries.
        points: (vertices, 2), or with a constant third column.
        offsets: Where each cell starts in a flat ``cells``, followed by its length.
        cell_tags: One integer per cell.
        weld: What to do where cells meet without sharing vertex numbers: True joins them, and
            False keeps the cut as a crack. By default a soup, in which no two cells share a
            number, is joined, and any other cut is kept with a warning.

    Raises:
        ValueError: If the cells are not simple polygons that tile a plane domain.
    """
    return checked_mesh(comm, lambda: from_arrays(cells, points, offsets, cell_tags), weld=weld)


def mark_cells(mesh: Mesh, markers: Mapping[int, tags.Marker]) -> dolfinx.mesh.MeshTags:
    """Tag the cells at whose centroid a marker holds. Where two hold, the later wins.

    The mesh is unchanged until the result is assigned to ``mesh.cell_tags``.
    """
    check_mesh(mesh)
    polygons = mesh.polygons
    values = tags.from_markers(
        markers, lambda m: tags.marked(mesh.comm, m, polygons.shapes.centroid), polygons.cells.size
    )
    return tags.to_meshtags(mesh.ufl_domain(), 2, values)


def mark_facets(mesh: Mesh, markers: Mapping[int, tags.Marker]) -> dolfinx.mesh.MeshTags:
    """Tag the edges at both of whose ends a marker holds. Where two hold, the later wins.

    The mesh is unchanged until the result is assigned to ``mesh.facet_tags``.
    """
    check_mesh(mesh)
    polygons = mesh.polygons
    values = tags.from_markers(
        markers,
        lambda m: np.all(
            tags.marked(mesh.comm, m, polygons.points)[polygons.edge_vertices], axis=1
        ),
        polygons.facets.size,
    )
    return tags.to_meshtags(mesh.ufl_domain(), 1, values)
