"""The values of a function on triangles that lie within a mesh's tetrahedra."""

from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints, offsets_of
from vemx.mesh.topology import Topology
from vemx.polynomials.monomials import exponents
from vemx.space import output
from vemx.space.function import Function

#: Triangles are cut into smaller ones while a picture has fewer than this.
_MOST_TRIANGLES = 100_000


def divisions(topology: Topology, count: int, most: int) -> int:
    """Into how many parts to cut the edges of each rank's ``count`` triangles. Collective."""
    return int(np.clip(np.sqrt(_MOST_TRIANGLES / topology.comm.allreduce(count)), 1, most))


def _monomials(points: Floats, degree: int) -> Floats:
    """(..., monomials) at barycentric points."""
    powers = points[..., 1:, None] ** np.arange(degree + 1)
    i, j, k = exponents(degree, 3).T
    return powers[..., 0, i] * powers[..., 1, j] * powers[..., 2, k]


def sampled(function: Any, topology: Topology, hosts: Ints, points: Floats) -> Floats:
    """(hosts, q): a scalar or a vector's length at barycentric points (hosts, q, 4). Collective.

    The function is a polynomial on each tetrahedron, so its values on a lattice determine it.
    """
    degree = max(output.degree_of(function), 1)
    # For degree 1, J is shown by its values at the corners, as its bubbles would only distract.
    if isinstance(function, Function) and degree > 1:
        degree = function.function_space.family.companion_degree or degree
    nodes, offsets = output.lattice(degree, 3)[0], topology.simplex_offsets
    holders = np.searchsorted(offsets, hosts, side="right") - 1
    cells, which = np.unique(holders, return_inverse=True)
    rows = hosts - offsets[holders] + offsets_of(np.diff(offsets)[cells])[which]
    at_nodes = output.resolved_values(function, topology, nodes, True, cells)[rows]
    coefficients = np.linalg.inv(_monomials(nodes, degree)) @ at_nodes
    values = _monomials(points, degree) @ coefficients
    return np.linalg.norm(values, axis=-1) if function.ufl_shape else values[..., 0]
