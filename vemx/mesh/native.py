"""The sub-triangulation as a DOLFINx mesh. All calls into ``dolfinx.cpp`` are here.

``dolfinx.mesh.create_mesh`` would partition and reorder what is already in place, and take
longer than the whole assembly. So topology and geometry are built from index maps.
"""

from typing import Any, cast

import basix.ufl
import dolfinx
import numpy as np
import ufl

from vemx.arrays import Ints
from vemx.mesh.polygons import Polygons
from vemx.parallel import Numbering, subdivide


class Domain(ufl.Mesh):
    """The UFL domain of a triangulation, through which a form finds the polygons."""

    def __init__(self, polygons: Polygons) -> None:
        super().__init__(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
        self.polygons = polygons


def index_map(numbering: Numbering) -> Any:
    """A numbering as a DOLFINx index map."""
    return dolfinx.common.IndexMap(
        numbering.comm,
        numbering.num_owned,
        np.ascontiguousarray(numbering.ghosts),
        numbering.owners.astype(np.int32),
        1203,
    )


def create_triangulation(polygons: Polygons) -> dolfinx.mesh.Mesh:
    """The DOLFINx mesh whose local cells and nodes are the polygons' triangles and nodes."""
    triangles = subdivide([(polygons.cells, np.diff(polygons.sub.offsets))])[0]
    node_map = index_map(polygons.node_numbering)
    cpp: Any = dolfinx.cpp
    topology = cpp.mesh.Topology(
        dolfinx.mesh.CellType.triangle,
        node_map,
        index_map(triangles),
        cpp.graph.AdjacencyList_int32(polygons.triangles),
        triangles.numbers,
    )
    geometry = dolfinx.mesh.create_geometry(
        node_map,
        polygons.triangles,
        dolfinx.fem.coordinate_element(dolfinx.mesh.CellType.triangle, 1),
        polygons.nodes,
        polygons.node_numbering.numbers,
    )
    mesh = cpp.mesh.Mesh_float64(polygons.comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(mesh, Domain(polygons))


def broken_space(mesh: Any, degree: int, shape: tuple[int, ...]) -> dolfinx.fem.FunctionSpace:
    """The DG space whose dofs are numbered triangle by triangle. Collective."""
    polygons, cpp = mesh.ufl_domain().polygons, cast(Any, dolfinx.cpp)
    symbolic = basix.ufl.element("DG", "triangle", degree, shape=shape or None)
    element = dolfinx.fem.finiteelement(mesh.topology.cell_type, symbolic, np.float64)._cpp_object
    size, block = symbolic.basix_element.dim, symbolic.block_size
    dofs = subdivide([(polygons.cells, size * np.diff(polygons.sub.offsets))])[0]
    listed = cpp.graph.AdjacencyList_int32(np.arange(dofs.size, dtype=np.int32).reshape(-1, size))
    layout = cpp.fem.create_element_dof_layout(element, [])
    dofmap = cpp.fem.DofMap(layout, index_map(dofs), block, listed, block)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, element, dofmap)
    return dolfinx.fem.FunctionSpace(mesh, symbolic, space)


def triangulation_of(domain: Domain) -> dolfinx.mesh.Mesh:
    """The DOLFINx mesh of a domain."""
    return dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)


def edge_facets(domain: Domain) -> Ints:
    """The triangulation's facet of each edge. Collective, as the facets may be missing."""
    topology, polygons = triangulation_of(domain).topology, domain.polygons
    topology.create_entities(1)
    topology.create_connectivity(1, 2)
    facets = topology.connectivity(2, 1).array
    return facets[polygons.corner_facets[polygons.edge_corners[:, 0]]].astype(np.int64)


def same_topology(tags: dolfinx.mesh.MeshTags, domain: Domain) -> bool:
    """Whether tags live on a domain's triangulation."""
    return tags.topology is domain.ufl_cargo().topology
