"""From the nonconforming space of degree k into the conforming one of degree k + 1, its host.

An edge of the host has k dofs of its own, which is just enough to keep the k moments there. A cell
keeps the moments of the projection up to degree k - 1. Only the vertex values are new: each is the
mean of the projections in the cells around it. The host's J then gives the companion.

The matrices are for one copy of the family, and act on a rank's local dofs.
"""

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from vemx.arrays import Bools, Floats, Ints
from vemx.polynomials import lanes
from vemx.polynomials.quadrature import interval_basis, interval_rule, lagrange_basis, lobatto_rule

#: The rows, the columns and the values of some entries, which broadcast against each other.
type Entries = tuple[Ints, Ints, Floats]


def _matrix(parts: list[Entries], shape: tuple[int, int]) -> sparse.csr_array:
    empty = np.zeros(0, dtype=np.int64)
    flat = [[a.ravel() for a in np.broadcast_arrays(*part)] for part in [(empty,) * 3, *parts]]
    rows, columns, values = map(np.concatenate, zip(*flat, strict=True))
    return sparse.csr_array((values.astype(float), (rows, columns)), shape=shape)


@cache
def _edge_rules(degree: int) -> tuple[Floats, Floats]:
    """The host's k dofs inside an edge, from the k nonconforming ones and from its two ends."""
    gauss, (s, weights) = interval_rule(2 * degree - 1)[0], interval_rule(2 * degree)
    shapes = lagrange_basis(lobatto_rule(degree + 1)[0], s)
    moments = (interval_basis(degree - 1, s).T * weights) @ shapes
    dofs = interval_basis(degree - 1, gauss) @ moments
    inverse = np.linalg.inv(dofs[:, 1:-1])
    return inverse, -inverse @ dofs[:, [0, -1]]


def vertex_functions(host: Any) -> sparse.csr_array:
    """In each vertex dof's column, the host's function that is 1 there and has no edge moments."""
    size, vertices = host.dofmap.numbering.size, host.dofmap.first[0]
    ends, inside = np.split(host.dofmap.closure_dofs(1, np.arange(host.topology.facets.size)), [2])
    along = inside[:, None], ends, _edge_rules(host.family.degree - 1)[1][:, :, None]
    return _matrix([(vertices, vertices, np.ones(1)), along], (size, size))


def averaging(elements: Any, host: Any, prescribed: Bools) -> sparse.csr_array:
    """The whole map, as `Family.into_host` describes it.

    At the end of a prescribed edge the mean is over the prescribed edges' own projections. So it
    vanishes with their dofs, and constants are still kept.
    """
    k, edges = elements.family.degree, np.arange(len(prescribed))
    shape = host.dofmap.numbering.size, elements.dofmap.numbering.size
    ends, inside = np.split(host.dofmap.closure_dofs(1, edges), [2])
    own = elements.dofmap.entity_dofs(1, edges)
    at_ends = lagrange_basis(interval_rule(2 * k - 1)[0], np.array([0.0, 1.0]))
    counts = np.bincount(ends[:, prescribed].ravel(), minlength=shape[0])
    is_free = counts == 0
    kept = [(inside[:, None], own, _edge_rules(k)[0][:, :, None])]
    sums = [(ends[:, None, prescribed], own[:, prescribed], at_ends[:, :, None])]
    for batch in elements.batches():
        element, dofs = batch.element, host.dofmap.cell_dofs(batch.cells)
        moments, corners = dofs[-element.size(k - 1) :], dofs[: element.cells.num_vertices]
        kept.append((moments[:, None], batch.dofs, element.l2_projection[: len(moments)]))
        values = lanes.inner(element.basis(element.cells.vertices), element.l2_projection)
        sums.append((corners[:, None], batch.dofs, values * is_free[corners][:, None]))
        np.add.at(counts, corners, is_free[corners])
    means = sparse.diags_array(1 / np.maximum(counts, 1)) @ _matrix(sums, shape)
    return _matrix(kept, shape) + vertex_functions(host) @ means
