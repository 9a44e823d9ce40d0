"""Meshes from a live Gmsh model."""

import sys
from typing import Any

import numpy as np
from mpi4py import MPI

from vemx.io.formats.gmsh_elements import Model, element_type
from vemx.io.reading import imported_mesh
from vemx.mesh.core import Mesh
from vemx.mesh.data import MeshError
from vemx.mesh.distribution import CellData
from vemx.parallel import Comm


def _read_model(model: Any, notes: list[str]) -> CellData:
    if not hasattr(model, "getPhysicalGroups"):
        raise MeshError(
            f"Expected gmsh.model, not a {type(model).__name__}. For a file, use vemx.read_mesh."
        )
    if "gmsh" in sys.modules and not sys.modules["gmsh"].isInitialized():
        raise MeshError("Gmsh is not running on rank 0. Convert the model before gmsh.finalize().")
    found = Model()
    labels, points, _ = model.mesh.getNodes(returnParametricCoord=False)
    found.labels.append(np.asarray(labels, dtype=np.int64))
    found.points.append(np.reshape(points, (-1, 3)))
    found.names = [(model.getPhysicalName(*group), *group) for group in model.getPhysicalGroups()]
    for dim, entity in model.getEntities():
        # Skip what partitioning adds: borders, which inherit their parent's tags, and ghost cells.
        if model.getParent(dim, entity)[0] > dim or model.getType(dim, entity).startswith("Ghost"):
            continue
        groups = [int(tag) for tag in model.getPhysicalGroupsForEntity(dim, entity)]
        kinds, _, nodes = model.mesh.getElements(dim, entity)
        for kind, flat in zip(kinds, nodes, strict=True):
            rows = np.asarray(flat, dtype=np.int64).reshape(-1, element_type(kind).nodes)
            found.add(kind, rows, groups)
    return found.mesh_data(notes)


def from_gmsh(model: Any, comm: Comm = MPI.COMM_WORLD, *, weld: bool | None = None) -> Mesh:
    """Make a mesh from rank 0's current Gmsh model, which is left as it is.

    All solids are taken, or if there are none, all triangles and quadrilaterals. Physical groups
    become tags and names. A cell or a facet in several gets the smallest's tag, with a warning.

    Args:
        model: ``gmsh.model``, after ``gmsh.model.mesh.generate``. Other ranks may pass None.
        comm: The communicator.
        weld: As for `create_mesh`.

    Raises:
        ValueError: If the model has no 2D or 3D mesh, or its cells do not tile a domain.
    """
    return imported_mesh(comm, lambda notes: _read_model(model, notes), weld, "Gmsh model")
