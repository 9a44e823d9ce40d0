"""The values of a space's basis functions at sites, as sparse matrices."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.element.base import Derivatives
from vemx.element.polynomials import MultiIndex
from vemx.space.dofmap import Batch, DofMap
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


def batches_at(dofmap: DofMap, cells: Ints, keep: bool = False) -> Iterator[tuple[Ints, Batch]]:
    """Groups of positions in a list of cells, which may repeat, with their batches."""
    return ((group, dofmap.batch(cells[group], keep)) for group in dofmap.split(cells))


def tabulate(
    dofmap: DofMap, sites: Sites, alpha: MultiIndex, kind: Derivatives
) -> sparse.csr_array:
    """(q m, local dofs): a derivative as it stands in forms, with the exact trace on edges."""
    q, m = sites.shape
    rows, triplets = np.arange(q * m).reshape(q, m), Triplets((q * m, dofmap.numbering.size))
    if isinstance(sites, EdgeSites) and alpha == (0, 0) and dofmap.sobolev > 0:
        dofs, weights = dofmap.trace(sites.corners, sites.s)
        triplets.add(rows, dofs[:, None], weights)
    else:
        for group, batch in batches_at(dofmap, sites.cells):
            values = batch.element.basis(sites.relative.take(group, 2), dofmap.degree - sum(alpha))
            weights = lanes.inner(batch.element.operator(alpha, kind), values)
            triplets.add(rows[:, group], batch.dofs[:, None], weights)
    return triplets.matrix().tocsr()
