"""The values of a space's basis functions at sites, as sparse matrices."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.element.base import Derivatives, degree_of_derivative
from vemx.parallel import Comm
from vemx.space.dofmap import DofMap
from vemx.space.nodes import Leaf
from vemx.space.sites import EdgeSites, Sites


class Triplets:
    """Collects the entries of a sparse matrix. Repeated ones add up."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]

    def add(self, rows: Ints, columns: Ints, values: Floats) -> None:
        """Add arrays that broadcast against each other."""
        rows, columns, values = (a.ravel() for a in np.broadcast_arrays(rows, columns, values))
        self._parts.append((rows, columns, values))

    def matrix(self) -> sparse.coo_array:
        """The matrix."""
        rows, columns, values = map(np.concatenate, zip(*self._parts, strict=True))
        return sparse.coo_array((values, (rows, columns)), shape=self._shape)


def distributed(comm: Comm, entries: sparse.coo_array, sizes: Any) -> PETSc.Mat:
    """The sum over the ranks of entries in global numbers. Collective."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(sizes)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(entries.row.astype(PETSc.IntType), entries.col.astype(PETSc.IntType))
    matrix.setValuesCOO(entries.data)
    return matrix


def tabulate(dofmap: DofMap, sites: Sites, leaf: Leaf, default: Derivatives) -> sparse.csr_array:
    """(q m, local dofs): a derivative as it stands in forms, with the exact trace on edges."""
    q, m = sites.shape
    rows, triplets = np.arange(q * m).reshape(q, m), Triplets((q * m, dofmap.numbering.size))
    if isinstance(sites, EdgeSites) and leaf.is_value and dofmap.sobolev > 0:
        dofs, weights = dofmap.trace(sites.corners, sites.s)
        triplets.add(rows, dofs[:, None], weights)
    else:
        alpha, kind = leaf.operator(default)
        degree = degree_of_derivative(dofmap.degree, alpha, kind)
        for group, batch in dofmap.batches_at(sites.cells):
            values = batch.element.basis_up_to(degree)(sites.relative.take(group, 2), degree)
            weights = lanes.inner(batch.element.operator(alpha, kind), values)
            triplets.add(rows[:, group], batch.dofs[:, None], weights)
    return triplets.matrix().tocsr()
