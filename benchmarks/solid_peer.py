"""Poisson's equation on polyhedra in pypolydim, which has no global assembler in 3D.

The solution is sin(pi x) sin(pi y) sin(pi z).
"""

import time
from itertools import pairwise
from typing import Any

import numpy as np
from pypolydim import gedim, polydim
from scipy.sparse.linalg import cg

from benchmarks.peer import MANAGER, PI, boundary_kinds, scatter
from benchmarks.probes import load_mesh, peak_megabytes, serve

LOCAL = polydim.pde_tools.local_space_pcc_3_d
FULL_PROJECTION = polydim.vem.pcc.ProjectionTypes.pi0k
TOLERANCES = 1e-12, 1e-16, 1e-20


def _lists(values: Any, offsets: Any) -> list[list[int]]:
    flat, starts = values.tolist(), offsets.tolist()
    return [flat[a:b] for a, b in pairwise(starts)]


def _distinct_by_cell(items: Any, cells: Any) -> list[list[int]]:
    owners, values = np.divmod(np.unique(cells * (items.max() + 1) + items), items.max() + 1)
    return _lists(values, np.append(0, np.cumsum(np.bincount(owners))))


def create_mesh(corners: Any, points: Any, offsets: Any, face_offsets: Any) -> tuple[Any, Any]:
    """The mesh's storage and its interface. NumPy numbers edges and faces, which is quickest."""
    following, sizes = np.arange(1, len(corners) + 1), np.diff(face_offsets)
    following[face_offsets[1:] - 1] = face_offsets[:-1]
    ends = corners[following]
    keys = np.minimum(corners, ends) * len(points) + np.maximum(corners, ends)
    keys, edges = np.unique(keys, return_inverse=True)
    # Two faces of a Voronoi mesh share one edge at most, so two edges name a face.
    low, high = (f.reduceat(edges, face_offsets[:-1]) for f in (np.minimum, np.maximum))
    _, first, faces, uses = np.unique(
        low * len(keys) + high, return_index=True, return_inverse=True, return_counts=True
    )
    starts = np.append(0, np.cumsum(sizes[first]))
    own = np.repeat(face_offsets[first] - starts[:-1], sizes[first]) + np.arange(starts[-1])
    cells = np.arange(len(offsets) - 1).repeat(np.diff(face_offsets[offsets]))
    storage = gedim.MeshMatrices()
    mesh = gedim.MeshMatricesDAO(storage)
    gedim.MeshUtilities().fill_mesh3_d(
        np.asfortranarray(points.T),
        np.column_stack(np.divmod(keys, len(points))).tolist(),
        *(_lists(items[own], starts) for items in (corners, edges)),
        *(_distinct_by_cell(items, cells) for items in (corners, edges)),
        _lists(faces, offsets),
        mesh,
    )
    outer = (uses[faces] == 1).repeat(sizes)
    for mark, items in (
        (mesh.cell0_d_set_marker, corners[outer]),
        (mesh.cell1_d_set_marker, edges[outer]),
        (mesh.cell2_d_set_marker, np.flatnonzero(uses == 1)),
    ):
        for item in np.unique(items).tolist():
            mark(item, 1)
    return storage, mesh


class Problem:
    """The mesh with its geometry and its dofs."""

    def __init__(self, arrays: Any, k: int) -> None:
        config = gedim.GeometryUtilitiesConfig()
        config.tolerance1_d, config.tolerance2_d = TOLERANCES[:2]
        self._storage, mesh = create_mesh(*arrays)
        self.count, utilities = len(arrays[2]) - 1, gedim.MeshUtilities()
        self.element = LOCAL.create_reference_element(LOCAL.MethodTypes.vem_pcc, k)
        utilities.compute_cell2_d_cell3_d_neighbours(mesh)
        self.geometry = utilities.fill_mesh3_d_geometric_data(gedim.GeometryUtilities(config), mesh)
        self.dofs = MANAGER().create_do_fs_3_d(
            LOCAL.set_mesh_do_fs_info(self.element, mesh, boundary_kinds()),
            polydim.pde_tools.mesh.MeshMatricesDAO_mesh_connectivity_data(mesh),
        )

    def _space(self, cell: int) -> tuple[Any, Any, Any, Any]:
        """The local space, its weights and points, and its gradients there."""
        space = LOCAL.create_local_space(*TOLERANCES, self.geometry, cell, self.element)
        rule = LOCAL.internal_quadrature(self.element, space)
        slopes = LOCAL.basis_functions_derivative_values(self.element, space)
        return space, rule.weights, rule.points, slopes

    def assemble(self) -> tuple[Any, Any]:
        """The matrix and the load on the free dofs."""
        matrices, vectors = [], []
        for cell in range(self.count):
            space, weights, x, slopes = self._space(cell)
            matrix = LOCAL.stabilization_matrix(self.element, space)
            matrices.append(matrix + sum((slope.T * weights) @ slope for slope in slopes))
            values = LOCAL.basis_functions_values(self.element, space, FULL_PROJECTION)
            vectors.append((3 * PI**2 * weights * np.sin(PI * x).prod(axis=0)) @ values)
        return scatter(self.dofs, 3, matrices, vectors)

    def error(self, A: Any, b: Any) -> float:
        """The error of the projected gradient in L2."""
        solution, total = cg(A, b, rtol=1e-9)[0], 0.0
        indices = MANAGER().compute_cells_do_fs_indices(self.dofs, 3)
        pairs = zip(indices.cells_do_fs_local_index, indices.cells_do_fs_global_index, strict=True)
        for cell, (local, known) in enumerate(pairs):
            _, weights, x, slopes = self._space(cell)
            for axis, slope in enumerate(slopes):
                exact = PI * np.cos(PI * x[axis]) * np.sin(PI * np.delete(x, axis, 0)).prod(axis=0)
                total += weights @ (exact - slope[:, local] @ solution[known]) ** 2
        return float(np.sqrt(total))


def assembly(mesh: str, k: int, solve: bool = False) -> dict[str, float]:
    """From arrays to the matrix and the load."""
    arrays, start = load_mesh(mesh), time.perf_counter()
    problem = Problem(arrays, k)
    A, b = problem.assemble()
    result = {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes()}
    return result | ({"error": problem.error(A, b)} if solve else {})


if __name__ == "__main__":
    serve({"assembly": assembly})
