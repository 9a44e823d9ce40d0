"""The sub-triangulation as a DOLFINx mesh. All calls into ``dolfinx.cpp`` are here.

``dolfinx.mesh.create_mesh`` would partition and reorder what is already in place, and take
longer than the whole assembly. So topology and geometry are built from index maps.
"""

from typing import Any, NamedTuple, cast

import basix.ufl
import dolfinx
import numpy as np
import ufl

from vemx.arrays import Ints
from vemx.communicators import Vectors, make_room
from vemx.mesh.topology import Topology
from vemx.parallel import Numbering, anywhere, subdivide
from vemx.porting import MOVING


class Domain(ufl.Mesh):
    """The UFL domain of a triangulation, through which a form finds the cells."""

    def __init__(self, topology: Topology) -> None:
        cell = _cell_type(topology).name
        super().__init__(basix.ufl.element("Lagrange", cell, 1, shape=(topology.dim,)))
        self.topology = topology
        self._ufl_cargo: Any = None

    @property
    def is_triangulated(self) -> bool:
        """Whether DOLFINx's mesh has been made."""
        return self._ufl_cargo is not None

    def ufl_cargo(self) -> Any:
        """DOLFINx's C++ mesh. First use is collective."""
        if not self.is_triangulated:
            self._ufl_cargo = _create_triangulation(self.topology)
        return self._ufl_cargo


class Lagrange(NamedTuple):
    """A DOLFINx space on a triangulation, and what makes its vectors."""

    space: dolfinx.fem.FunctionSpace
    vectors: Vectors

    def function(self, name: str) -> dolfinx.fem.Function:
        """A new Function that takes no communicators of its own."""
        return dolfinx.fem.Function(self.space, self.vectors.zeros(), name)


def _cell_type(topology: Topology) -> Any:
    return (dolfinx.mesh.CellType.triangle, dolfinx.mesh.CellType.tetrahedron)[topology.dim - 2]


def topology_of(domain: Any) -> Topology | None:
    """The cells of a UFL domain, if it is a vemx mesh's."""
    return domain.topology if isinstance(domain, Domain) else None


def index_map(numbering: Numbering) -> Any:
    """A numbering as a DOLFINx index map."""
    return dolfinx.common.IndexMap(
        numbering.comm,
        numbering.num_owned,
        np.ascontiguousarray(numbering.ghosts),
        numbering.owners.astype(np.int32),
        1203,
    )


def _create_triangulation(topology: Topology) -> Any:
    """The C++ mesh whose local cells and nodes are the simplices and their nodes."""
    make_room(topology.comm)
    simplices = subdivide([(topology.cells, np.diff(topology.simplex_offsets))])[0]
    node_map, cell_type = index_map(topology.node_numbering), _cell_type(topology)
    cpp: Any = dolfinx.cpp
    connected = cpp.mesh.Topology(
        cell_type,
        node_map,
        index_map(simplices),
        cpp.graph.AdjacencyList_int32(topology.simplices),
        simplices.numbers,
    )
    element = dolfinx.fem.coordinate_element(cell_type, 1)
    geometry = dolfinx.mesh.create_geometry(
        node_map,
        topology.simplices,
        element._cpp_object if dolfinx.__version__.startswith("0.10.") else element,
        topology.nodes,
        topology.node_numbering.numbers,
    )
    return cpp.mesh.Mesh_float64(topology.comm, connected, geometry._cpp_object)


def broken_space(mesh: Any, degree: int, shape: tuple[int, ...]) -> dolfinx.fem.FunctionSpace:
    """The DG space whose dofs are numbered simplex by simplex. Collective."""
    topology, cpp = mesh.ufl_domain().topology, cast(Any, dolfinx.cpp)
    symbolic = basix.ufl.element("DG", _cell_type(topology).name, degree, shape=shape or None)
    element = dolfinx.fem.finiteelement(mesh.topology.cell_type, symbolic, np.float64)._cpp_object
    size, block = symbolic.basix_element.dim, symbolic.block_size
    dofs = subdivide([(topology.cells, size * np.diff(topology.simplex_offsets))])[0]
    listed = cpp.graph.AdjacencyList_int32(np.arange(dofs.size, dtype=np.int32).reshape(-1, size))
    layout = cpp.fem.create_element_dof_layout(element, [])
    dofmap = cpp.fem.DofMap(layout, index_map(dofs), block, listed, block)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, element, dofmap)
    return dolfinx.fem.FunctionSpace(mesh, symbolic, space)


def triangulation_of(domain: Domain) -> dolfinx.mesh.Mesh:
    """The DOLFINx mesh of a domain. First use is collective."""
    return dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)


def geometry_dofmap(mesh: dolfinx.mesh.Mesh) -> Ints:
    """The nodes of each cell of any DOLFINx mesh. Version 0.10 has only the older name."""
    geometry: Any = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def check_unmoved(domain: Domain) -> None:
    """Refuse a triangulation that no longer agrees with its cells. Collective."""
    topology = domain.topology
    if not domain.is_triangulated:
        return
    nodes = triangulation_of(domain).geometry.x[:, : topology.dim]
    if anywhere(topology.comm, not np.array_equal(nodes, topology.nodes)):
        raise ValueError(
            "mesh.triangulation.geometry.x has been changed, but the cells do not follow it. "
            + MOVING
        )


def native_facets(domain: Domain, facets: Ints) -> tuple[Ints, Ints]:
    """For each piece of some local facets, its facet and the triangulation's. Collective."""
    native, topology = triangulation_of(domain).topology, domain.topology
    dim = topology.dim
    native.create_entities(dim - 1)
    pieces = topology.pieces(dim - 1, facets)
    of_simplices = native.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)
    return pieces.entities, of_simplices[pieces.hosts, topology.opposite(pieces)].astype(np.int64)


def same_topology(tags: dolfinx.mesh.MeshTags, domain: Domain) -> bool:
    """Whether tags live on a domain's triangulation."""
    return domain.is_triangulated and tags.topology is domain.ufl_cargo().topology
