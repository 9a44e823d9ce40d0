"""The model problem in pypolydim, by its global assemblers or by a loop over its local spaces.

It is -div(kappa grad u) = f with u = sin(pi x) sin(pi y), and kappa = 1 or 1 + x^2 + y^2.
"""

import math
import time
from itertools import pairwise
from typing import Any

import numpy as np
from pypolydim import gedim, polydim
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.probes import load_mesh, peak_megabytes, serve

LOCAL = polydim.pde_tools.local_space_pcc_2_d
GLOBAL = polydim.pde_tools.assembler_utilities.pcc_2_d
MANAGER = polydim.pde_tools.do_fs.DOFsManager
TOLERANCES = 1e-12, 1e-16
PI = math.pi


def coefficients(variable: bool, library: Any) -> tuple[Any, Any]:
    """The functions kappa and f of (x, y, z), by ``math`` for numbers or by NumPy for arrays."""
    sin, cos = library.sin, library.cos
    if not variable:
        return lambda x, y, z: 1.0, lambda x, y, z: 2 * PI**2 * sin(PI * x) * sin(PI * y)

    def load(x: Any, y: Any, z: Any) -> Any:
        s, t = sin(PI * x), sin(PI * y)
        drift = x * cos(PI * x) * t + y * s * cos(PI * y)
        return 2 * PI * (PI * (1 + x * x + y * y) * s * t - drift)

    return lambda x, y, z: 1 + x * x + y * y, load


def create_mesh(cells: Any, points: Any, offsets: Any) -> tuple[Any, Any]:
    """The mesh's storage and its interface. NumPy numbers the edges, which is quickest."""
    following = np.arange(1, len(cells) + 1)
    following[offsets[1:] - 1] = offsets[:-1]
    ends = cells[following]
    keys = np.minimum(cells, ends) * len(points) + np.maximum(cells, ends)
    keys, edges, uses = np.unique(keys, return_inverse=True, return_counts=True)
    pairs = np.array(np.divmod(keys, len(points)), dtype=np.int32, order="F")
    table = np.array([cells, edges], dtype=np.int32, order="F")
    storage = gedim.MeshMatrices()
    mesh = gedim.MeshMatricesDAO(storage)
    gedim.MeshUtilities().fill_mesh2_d(
        np.asfortranarray(np.vstack([points.T, np.zeros(len(points))])),
        pairs,
        [table[:, a:b] for a, b in pairwise(offsets.tolist())],
        mesh,
    )
    for edge in np.flatnonzero(uses == 1).tolist():
        mesh.cell1_d_set_marker(edge, 1)
    for vertex in np.unique(pairs[:, uses == 1]).tolist():
        mesh.cell0_d_set_marker(vertex, 1)
    return storage, mesh


def boundary_kinds() -> dict[int, Any]:
    """The marker 1 stands for a Dirichlet condition."""
    info = MANAGER.MeshDOFsInfo.BoundaryInfo
    kinds = {0: info(info.BoundaryTypes.none), 1: info(info.BoundaryTypes.strong)}
    kinds[1].marker = 1
    return kinds


def scatter(numbering: Any, dim: int, matrices: list[Any], vectors: list[Any]) -> tuple[Any, Any]:
    """Prescribed dofs go to one extra row and column, which is cut off."""
    count = numbering.number_do_fs
    indices = MANAGER().compute_cells_do_fs_indices(numbering, dim)
    local, known = indices.cells_do_fs_local_index, indices.cells_do_fs_global_index
    sizes = np.array([len(vector) for vector in vectors])
    starts = np.cumsum(sizes) - sizes
    dofs = np.full(sizes.sum(), count, dtype=np.int32)
    places = starts.repeat([len(free) for free in local]) + np.concatenate(local).astype(int)
    dofs[places] = np.concatenate(known)
    A = sparse.csr_array((count + 1,) * 2)
    for size in np.unique(sizes):
        cells = np.flatnonzero(sizes == size)
        own = dofs[starts[cells, None] + np.arange(size)]
        values = np.array([matrices[cell] for cell in cells]).ravel()
        rows, columns = own.repeat(size, axis=1).ravel(), np.tile(own, size).ravel()
        A += sparse.csr_array((values, (rows, columns)), A.shape)
    return A[:-1, :-1], np.bincount(dofs, np.concatenate(vectors), count + 1)[:-1]


class Problem:
    """The mesh with its geometry and its dofs. Cells are declared convex, which saves time."""

    def __init__(self, arrays: tuple[Any, Any, Any], k: int) -> None:
        config = gedim.GeometryUtilitiesConfig()
        config.tolerance1_d, config.tolerance2_d = TOLERANCES
        self.tools = gedim.GeometryUtilities(config)
        self._storage, self.mesh = create_mesh(*arrays)
        self.count = len(arrays[2]) - 1
        self.element = LOCAL.create_reference_element(LOCAL.MethodTypes.vem_pcc, k)
        self.geometry = gedim.MeshUtilities().fill_mesh2_d_geometric_data(
            self.tools,
            self.mesh,
            [gedim.GeometryUtilities.PolygonTypes.generic_convex] * self.count,
            LOCAL.mesh_geometric_data_configiguration(self.element),
        )
        self.dofs = MANAGER().create_do_fs_2_d(
            LOCAL.set_mesh_do_fs_info(self.element, self.mesh, boundary_kinds()),
            polydim.pde_tools.mesh.MeshMatricesDAO_mesh_connectivity_data(self.mesh),
        )
        self.size = self.dofs.number_do_fs

    def by_assemblers(self, variable: bool) -> tuple[Any, Any]:
        """The matrix and the load on the free dofs."""
        kappa, f = coefficients(variable, math)
        where, elements = (self.tools, self.mesh, self.geometry, self.dofs), (self.element,) * 2
        found = GLOBAL.assemble_diffusion_operator(*where, self.dofs, *elements, kappa)
        entries = found.operator_dofs
        A = sparse.csr_array((entries.values, (entries.rows, entries.cols)), (self.size,) * 2)
        return A, GLOBAL.assemble_source_term(*where, *elements, f)

    def by_loop(self, variable: bool) -> tuple[Any, Any]:
        """The same, with all that NumPy can do for many cells at once taken out of the loop."""
        kappa, f = coefficients(variable, np)
        element, matrices, vectors = self.element, [], []
        for cell in range(self.count):
            space = LOCAL.create_local_space(*TOLERANCES, self.geometry, cell, element)
            rule = LOCAL.internal_quadrature(element, space)
            weights, (x, y, z) = rule.weights, rule.points
            dx, dy = LOCAL.basis_functions_derivative_values(element, space)
            stabilization, scaled = LOCAL.stabilization_matrix(element, space), weights
            if variable:
                scaled = weights * kappa(x, y, z)
                stabilization = stabilization * (scaled.sum() / weights.sum())
            matrices.append((dx.T * scaled) @ dx + (dy.T * scaled) @ dy + stabilization)
            vectors.append((weights * f(x, y, z)) @ LOCAL.basis_functions_values(element, space))
        return scatter(self.dofs, 2, matrices, vectors)

    def error(self, A: Any, b: Any) -> float:
        """The error in the H1 seminorm."""

        def gradient(x: float, y: float, z: float) -> list[float]:
            s, t = PI * x, PI * y
            return [PI * math.cos(s) * math.sin(t), PI * math.sin(s) * math.cos(t), 0.0]

        solution = spsolve(A.tocsc(), b), np.zeros(self.dofs.number_strongs)
        where = self.tools, self.mesh, self.geometry, self.dofs, self.element
        return float(GLOBAL.compute_error_h1(*where, *solution, gradient).error_h1)


def assembly(mesh: str, k: int, variable: bool, path: str, solve: bool = False) -> dict[str, float]:
    """From arrays to the matrix and the load, by ``"assemblers"`` or by the ``"loop"``."""
    arrays, start = load_mesh(mesh), time.perf_counter()
    problem = Problem(arrays, k)
    A, b = getattr(problem, f"by_{path}")(variable)
    result = {"seconds": time.perf_counter() - start, "megabytes": peak_megabytes()}
    return result | ({"error": problem.error(A, b)} if solve else {})


if __name__ == "__main__":
    serve({"assembly": assembly})
