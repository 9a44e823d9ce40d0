"""The values of a space's basis functions at sites, as sparse matrices."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element.element import Derivatives
from vemx.expression.leaves import Field
from vemx.expression.places import SimplexPoints
from vemx.parallel import Comm
from vemx.polynomials import lanes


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


def tabulate(leaf: Field, places: SimplexPoints, default: Derivatives) -> sparse.csr_array:
    """(q m, local dofs of one block): a leaf as it stands in forms, with the family's trace."""
    space, (q, m), (alpha, kind, part) = leaf.space, places.shape, leaf.operator(default)
    rows, triplets = np.arange(q * m).reshape(q, m), Triplets((q * m, space.dofmap.numbering.size))
    if leaf.is_value and (trace := space.trace(places)):
        triplets.add(rows, trace[0][:, None], trace[1][part])
    else:
        for group, batch in space.elements.batches_at(places.cells):
            values = batch.element.basis_up_to(leaf.degree)(
                places.relative.take(group, 2), leaf.degree
            )
            weights = lanes.inner(batch.element.operator(alpha, kind, part), values)
            triplets.add(rows[:, group], batch.dofs[:, None], weights)
    return triplets.matrix().tocsr()
