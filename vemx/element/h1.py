"""The enhanced H1-conforming element."""

from functools import cached_property

import numpy as np

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.element.base import Element, Enhancement
from vemx.element.cells import Cells
from vemx.element.polynomials import MultiIndex, dimension
from vemx.element.quadrature import interval_rule, lobatto_basis, lobatto_rule


class H1Element(Element):
    """Dofs: vertex values, k - 1 Gauss-Lobatto values along each edge, moments."""

    def __init__(self, cells: Cells, degree: int, enhancement: Enhancement) -> None:
        super().__init__(cells, degree, 1, enhancement)

    def _boundary_dofs_of_basis(self) -> Floats:
        nodes = self.cells.vertices
        if self.degree > 1:
            inside = self.cells.on_edges(lobatto_rule(self.degree)[0][1:-1])
            nodes = np.concatenate([nodes, inside.reshape(2, -1, self.cells.lanes)], axis=1)
        return lanes.transposed(self.basis(nodes))

    @cached_property
    def _normal_weights(self) -> Floats:
        """(2, boundary dofs, lanes): the Gauss-Lobatto rule for (g, n) on the boundary / area."""
        weights = lobatto_rule(self.degree)[1]
        tangents = self.cells.tangents / self.cells.area
        normals = np.stack([tangents[1], -tangents[0]])
        at_vertices = weights[0] * (normals + np.roll(normals, 1, axis=1))
        inside = weights[1:-1, None] * normals[:, :, None]
        return np.concatenate([at_vertices, inside.reshape(2, -1, self.cells.lanes)], axis=1)

    def _boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        size, cells = dimension(degree), self.cells
        if degree < self.degree:  # The nodes of the dofs make an exact rule.
            values = lanes.transposed(self.dof_matrix[: self.num_boundary, :size])
            return values * self._normal_weights[axis]
        s, weights = interval_rule(self.degree + degree)
        values = self.basis_up_to(degree)(cells.on_edges(s).reshape(2, -1, cells.lanes), degree)
        values = values.reshape(size, cells.num_vertices, len(s), cells.lanes)
        normal = (-1) ** axis * cells.tangents[1 - axis] / cells.area
        shapes = lobatto_basis(self.degree, s) * weights[:, None]
        moments = np.einsum("inql,qd,nl->indl", values, shapes, normal)
        at_vertices = moments[:, :, 0] + np.roll(moments[:, :, -1], 1, axis=1)
        inside = moments[:, :, 1:-1].reshape(size, -1, cells.lanes)
        return np.concatenate([at_vertices, inside], axis=1)

    def _fix_kernel(self, projection: Floats) -> None:
        """Keep the mean over the vertices for k = 1, and over the cell otherwise."""
        if self.degree == 1:
            means = self.dof_matrix[:, 1:].mean(axis=0)
            projection[0] = 1 / self.size - means[0] * projection[1] - means[1] * projection[2]
        else:
            projection[0] = 0.0
            projection[0, self.num_boundary] = 1.0
