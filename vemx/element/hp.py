"""The enhanced H^p-conforming element for p >= 2."""

import numpy as np

from vemx.arrays import Bools, Floats
from vemx.element import lanes
from vemx.element.base import Element, Enhancement
from vemx.element.cells import Cells
from vemx.element.hermite import Edges
from vemx.element.polynomials import MultiIndex, dimension, exponents, of_order
from vemx.element.quadrature import interval_rule


class HpElement(Element):
    """Dofs: scaled derivatives below order p at vertices, the moments of `edge_moments`, moments.

    Args:
        flipped: (n, lanes), whether an edge's direction is clockwise around this cell.
        scales: (n, lanes), the vertices' lengths h_z.
    """

    def __init__(
        self,
        cells: Cells,
        degree: int,
        sobolev: int,
        enhancement: Enhancement,
        flipped: Bools,
        scales: Floats,
    ) -> None:
        super().__init__(cells, degree, sobolev, enhancement)
        self._scales, self._per_vertex = scales, dimension(sobolev - 1)
        ends = np.stack([scales, np.roll(scales, -1, axis=0)])
        self._edges = Edges(degree, sobolev, cells.tangents, flipped, ends)
        self._rule = interval_rule(2 * degree - 1)

    def _derivatives_of_basis(self, points: Floats, alpha: MultiIndex) -> Floats:
        """(..., dimension, lanes) at points (2, ..., lanes)."""
        values = self.basis(points.reshape(2, -1, self.cells.lanes), self.degree - sum(alpha))
        derivatives = lanes.inner(values, self.basis.derivative(alpha))
        return derivatives.reshape(*points.shape[1:-1], *derivatives.shape[1:])

    def _boundary_dofs_of_basis(self) -> Floats:
        at_vertices, on_edges, points = [], [], self.cells.on_edges(self._rule[0])
        for j in range(self.sobolev):
            rule, shares = self._edges.functionals(j, *self._rule)
            normal = np.zeros((*points.shape[1:3], dimension(self.degree), self.cells.lanes))
            for alpha, share in zip(of_order(j), shares, strict=True):
                values = self._derivatives_of_basis(self.cells.vertices, alpha)
                at_vertices.append(values * self._scales[:, None] ** j)
                normal += self._derivatives_of_basis(points, alpha) * share[:, None, None]
            on_edges.append(np.einsum("dqnl,nqil->ndil", rule, normal))
        parts = np.stack(at_vertices, axis=1), np.concatenate(on_edges, axis=1)
        return np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])

    def _boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        (s, weights), edges, cells = interval_rule(self.degree + degree), self._edges, self.cells
        values = self.basis_up_to(degree)(cells.on_edges(s).reshape(2, -1, cells.lanes), degree)
        values = values.reshape(len(values), cells.num_vertices, len(s), cells.lanes)
        values = values * (
            weights[:, None] * (edges.normal[axis] * edges.length / cells.area)[:, None]
        )
        moments = np.einsum("inql,dqnl->indl", values, edges.weights(alpha, s))
        start, inside, end = np.split(moments, [self._per_vertex, -self._per_vertex], axis=2)
        parts = start + np.roll(end, 1, axis=1), inside
        return np.concatenate(
            [part.reshape(len(values), -1, cells.lanes) for part in parts], axis=1
        )

    def _fix_kernel(self, projection: Floats) -> None:
        """Keep the mean over the vertices of each derivative below order p."""
        low, n = self._per_vertex, self.cells.num_vertices
        means = np.zeros((low, self.size, self.cells.lanes))
        for i, order in enumerate(exponents(self.sobolev - 1).sum(axis=1)):
            means[i, i : n * low : low] = (self.cells.diameter / self._scales) ** order
        of_basis = lanes.product(means, self.dof_matrix)
        means -= lanes.product(of_basis[:, low:], projection[low:])
        solved = np.linalg.solve(of_basis[:, :low].transpose(2, 0, 1), means.transpose(2, 0, 1))
        projection[:low] = solved.transpose(1, 2, 0)
