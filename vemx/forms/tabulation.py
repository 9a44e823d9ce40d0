"""The values of a space's basis functions at sites, as sparse matrices."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element.element import Derivatives
from vemx.expression.leaves import Field
from vemx.expression.places import SimplexPoints
from vemx.parallel import Comm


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


class Table(NamedTuple):
    """A leaf as it stands in forms, at q m places, as the product of two sparse matrices.

    Attributes:
        values: (q m, n), the values of the cells' monomials, or of the dofs' traces.
        coefficients: (n, local dofs of one block), from the dofs to those n numbers.
    """

    values: sparse.csr_array
    coefficients: sparse.csr_array


def tabulate(leaf: Field, places: SimplexPoints, default: Derivatives) -> Table:
    """The table of a leaf, with the family's trace where it has one."""
    space, (q, m), (alpha, kind, part) = leaf.space, places.shape, leaf.operator(default)
    rows, dofs = np.arange(q * m).reshape(q, m), space.dofmap.numbering.size
    if leaf.takes_trace and space.has_trace(places):
        values = Triplets((q * m, dofs))
        for group, columns, weights in space.traces(places, leaf.alpha):
            values.add(rows[:, group], columns[:, None], weights[part])
        left, right = [values.matrix()], [sparse.eye_array(dofs)]
        for factor, projected in leaf.tangential_parts(places):
            table = tabulate(projected, places, default)
            left.append(sparse.diags_array(np.tile(factor, q)) @ table.values)
            right.append(table.coefficients)
        return Table(sparse.hstack(left).tocsr(), sparse.vstack(right).tocsr())
    cells, inverse = np.unique(places.cells, return_inverse=True)
    monomials = places.monomials(leaf.degree)
    numbers = np.arange(len(cells) * len(monomials)).reshape(len(monomials), 1, -1)
    values, coefficients = Triplets((q * m, numbers.size)), Triplets((numbers.size, dofs))
    values.add(rows, numbers[:, :, inverse], monomials)
    for group, batch in space.elements.batches_at(cells):
        operator = batch.element.operator(alpha, kind, part)
        weights = batch.element.basis_up_to(leaf.degree).as_monomials(operator)
        coefficients.add(numbers[:, :, group], batch.dofs, weights)
    return Table(values.matrix().tocsr(), coefficients.matrix().tocsr())
