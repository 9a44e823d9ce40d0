"""Meshes from DOLFINx."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import dolfinx
import numpy as np

from vemx.arrays import Ints, cross
from vemx.io.formats import polyhedra, solids
from vemx.io.formats.labels import named_groups, positions, straightened, with_edge_tags
from vemx.io.reading import imported_mesh
from vemx.mesh.check import reversed_cells
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED, MeshError, as_tags, from_arrays
from vemx.mesh.distribution import CellData
from vemx.mesh.native import geometry_dofmap
from vemx.parallel import anywhere, gather, raising_on_all_ranks

# DOLFINx numbers a quadrilateral's corners row by row.
_CORNERS_IN_CYCLIC_ORDER = {
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "pyramid": [0, 1, 3, 2, 4],
    "prism": [0, 1, 2, 3, 4, 5],
    "hexahedron": solids.CUBE_FROM_ROWS,
}


def _tagged_entities(mesh: dolfinx.mesh.Mesh, tags: Any, dim: int, name: str) -> tuple[Ints, Ints]:
    """This rank's tagged entities, ghosts included, and their tags."""
    if tags is None:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    if not isinstance(tags, dolfinx.mesh.MeshTags) or tags.dim != dim:
        raise MeshError(f"{name} must be DOLFINx MeshTags of dimension {dim}.")
    if getattr(tags.topology, "_cpp_object", tags.topology) is not mesh.topology._cpp_object:
        raise MeshError(f"{name} belong to another mesh. Pass the tags of this one.")
    return tags.indices.astype(np.int64), as_tags(tags.values, len(tags.indices), name)


def _cell_numbers(mesh: dolfinx.mesh.Mesh) -> Ints:
    """The input number of each local cell. A submesh has none, and keeps DOLFINx's numbers."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    try:
        numbers = np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except (RuntimeError, IndexError):
        numbers = np.zeros(0, np.int64)
    if anywhere(mesh.comm, len(numbers) != cells.size_local + cells.num_ghosts):
        return np.concatenate([np.arange(*cells.local_range), cells.ghosts])
    return numbers


def from_dolfinx(
    mesh: Any,
    cell_tags: dolfinx.mesh.MeshTags | None = None,
    facet_tags: dolfinx.mesh.MeshTags | None = None,
    *,
    physical_groups: Mapping[str, tuple[int, int]] | None = None,
    weld: bool | None = None,
) -> Mesh:
    """Make a mesh from a DOLFINx mesh in 2D or 3D, on the same communicator.

    Cells are numbered in the order of ``mesh.topology.original_cell_index``, and vertices in
    that of ``mesh.geometry.input_global_indices``. They are partitioned anew.

    Args:
        mesh: A ``dolfinx.mesh.Mesh``, or the ``MeshData`` that ``dolfinx.io.gmsh`` returns,
            whose tags and groups are then the defaults.
        cell_tags: Tags of its cells.
        facet_tags: Tags of its facets.
        physical_groups: The dimension and the tag of each name.
        weld: As for `create_mesh`.

    Raises:
        ValueError: If the cells do not tile a domain, or the tags are another mesh's.
    """
    if hasattr(mesh, "mesh") and hasattr(mesh, "physical_groups"):
        cell_tags = mesh.cell_tags if cell_tags is None else cell_tags
        facet_tags = mesh.facet_tags if facet_tags is None else facet_tags
        physical_groups = mesh.physical_groups if physical_groups is None else physical_groups
        mesh = mesh.mesh
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise MeshError(f"Expected a dolfinx.mesh.Mesh, not a {type(mesh).__name__}.")
    comm, topology, geometry = mesh.comm, mesh.topology, mesh.geometry
    dim = topology.dim
    kinds, facet_kinds = ([kind.name for kind in topology.entity_types[d]] for d in (dim, dim - 1))
    if len(kinds) != 1 or dim < 2:
        raise MeshError(
            f"The mesh is {dim}D, with cells of type {' and '.join(kinds)}. vemx needs a 2D or 3D "
            "mesh with one type of cell."
        )
    with raising_on_all_ranks(comm):
        if facet_tags is not None and len(facet_kinds) > 1:
            raise MeshError(
                f"DOLFINx's facet tags do not tell the two kinds of faces of a {kinds[0]} apart. "
                "Leave them out, and use vemx.mark_facets."
            )
        marked, cell_values = _tagged_entities(mesh, cell_tags, dim, "cell_tags")
        facets, facet_values = _tagged_entities(mesh, facet_tags, dim - 1, "facet_tags")

    labels, numbers = np.asarray(geometry.input_global_indices), _cell_numbers(mesh)
    owned, dofmap = topology.index_map(dim).size_local, geometry_dofmap(mesh)
    nodes = dofmap[:owned, _CORNERS_IN_CYCLIC_ORDER[kinds[0]]]
    ring = _CORNERS_IN_CYCLIC_ORDER[facet_kinds[0]]
    used, ends = np.unique(nodes), np.zeros((0, len(ring)), np.int64)
    has_cell_tags = anywhere(comm, cell_tags is not None)
    if anywhere(comm, facet_tags is not None):
        topology.create_connectivity(dim - 1, dim)
        topology.create_connectivity(dim, dim - 1)
        if len(facets):
            ends = dolfinx.mesh.entities_to_geometry(mesh, dim - 1, facets.astype(np.int32))
            ends = ends[:, ring]
    local = (
        *(numbers[:owned], labels[nodes], labels[used], geometry.x[used]),
        *(numbers[marked], cell_values, labels[ends], facet_values),
    )
    ids, cells, vertices, points, marked, cell_values, rings, facet_values = (
        gather(comm, rows) for rows in local
    )

    def assemble(notes: list[str]) -> CellData:
        order = np.argsort(ids, kind="stable")
        known, first = np.unique(vertices, return_index=True)
        tags = np.full(len(ids), UNTAGGED)
        tags[np.searchsorted(ids[order], marked)] = cell_values
        corners, given = positions(known, cells[order]), tags if has_cell_tags else None
        if dofmap.shape[1] > corners.shape[1]:
            notes.append(straightened(len(ids)))
        names = [(name, int(g[0]), int(g[1])) for name, g in (physical_groups or {}).items()]
        groups, tagged = named_groups(names, notes, dim), positions(known, rings)
        if dim == 3:
            counts = np.full(len(corners), corners.shape[1])
            starts, flat = np.arange(len(corners)) * counts, corners.ravel()
            solid = polyhedra.from_solids(points[first], flat, starts, counts, given)
            solid = replace(solid, sides=replace(solid.sides, groups=groups))
            faces = np.arange(len(tagged) + 1) * len(ring), tagged.ravel()
            return polyhedra.with_face_tags(solid, faces, facet_values, notes)
        data = from_arrays(corners, points[first], None, given)
        # DOLFINx's cells have no orientation, so a clockwise one is not worth a warning.
        a, b, c, d = (data.points[corners[:, i]] for i in (0, 1, 2, -1))
        data = reversed_cells(data, cross(c - a, d - b) < 0)
        return replace(with_edge_tags(data, tagged, facet_values, notes), groups=groups)

    return imported_mesh(comm, assemble, weld, "DOLFINx mesh")
