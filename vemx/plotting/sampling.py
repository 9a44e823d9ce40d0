"""The values of a function within a mesh's simplices, and cuts through them."""

from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints, offsets_of
from vemx.mesh.topology import Topology
from vemx.polynomials.monomials import exponents
from vemx.space import output
from vemx.space.function import Function

#: Triangles are cut into smaller ones while a picture has fewer than this.
_MOST_TRIANGLES = 100_000
#: By the dimension of a simplex and its number of corners behind a plane, the simplices of its
#: cut. Each of their corners lies on an edge, whose ends are counted from those behind the plane.
_CUTS = {
    2: {1: [[(0, 1), (0, 2)]], 2: [[(0, 2), (1, 2)]]},
    3: {
        1: [[(0, 1), (0, 2), (0, 3)]],
        2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
        3: [[(0, 3), (1, 3), (2, 3)]],
    },
}


def divisions(topology: Topology, count: int, most: int) -> int:
    """Into how many parts to cut the edges of each rank's ``count`` triangles. Collective."""
    return int(np.clip(np.sqrt(_MOST_TRIANGLES / topology.comm.allreduce(count)), 1, most))


def cut(heights: Floats) -> tuple[Ints, Floats]:
    """The simplices in which a plane cuts others, whose corners have some heights above it.

    A corner in the plane counts as behind it, so a face in the plane is found once.

    Returns:
        The row that each lies in, and the barycentric coordinates there of its corners.
    """
    dim, behind = heights.shape[1] - 1, (heights <= 0).sum(axis=1)
    hosts, corners = [], []
    for count, simplices in _CUTS[dim].items():
        rows = np.flatnonzero(behind == count)
        order = np.argsort(heights[rows], axis=1)
        for starts, ends in map(np.transpose, simplices):
            a, b = order[:, starts], order[:, ends]
            below, above = heights[rows[:, None], a], heights[rows[:, None], b]
            share = (below / (below - above))[..., None]
            hosts.append(rows)
            corners.append((1 - share) * np.eye(dim + 1)[a] + share * np.eye(dim + 1)[b])
    return np.concatenate(hosts), np.concatenate(corners)


def _monomials(points: Floats, degree: int) -> Floats:
    """(..., monomials) at barycentric points."""
    powers = points[..., 1:, None] ** np.arange(degree + 1)
    i, j, k = exponents(degree, 3).T
    return powers[..., 0, i] * powers[..., 1, j] * powers[..., 2, k]


def in_simplices(
    function: Any, topology: Topology, hosts: Ints, points: Floats, smooth: bool
) -> Floats:
    """(hosts, q, components) at the same barycentric points of some simplices. Collective."""
    offsets = topology.simplex_offsets
    holders = np.searchsorted(offsets, hosts, side="right") - 1
    cells, which = np.unique(holders, return_inverse=True)
    rows = hosts - offsets[holders] + offsets_of(np.diff(offsets)[cells])[which]
    return output.resolved_values(function, topology, points, smooth, cells)[rows]


def sampled(function: Any, topology: Topology, hosts: Ints, points: Floats) -> Floats:
    """(hosts, q): a scalar or a vector's length at barycentric points (hosts, q, 4). Collective.

    The function is a polynomial on each tetrahedron, so its values on a lattice determine it.
    """
    degree = max(output.degree_of(function), 1)
    # For degree 1, J is shown by its values at the corners, as its bubbles would only distract.
    if isinstance(function, Function) and degree > 1:
        degree = function.function_space.family.companion_degree or degree
    nodes = output.lattice(degree, 3)[0]
    at_nodes = in_simplices(function, topology, hosts, nodes, smooth=True)
    coefficients = np.linalg.inv(_monomials(nodes, degree)) @ at_nodes
    values = _monomials(points, degree) @ coefficients
    return np.linalg.norm(values, axis=-1) if function.ufl_shape else values[..., 0]
