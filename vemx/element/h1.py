"""The enhanced H1-conforming element."""

from functools import cached_property

import numpy as np

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.element.base import Element
from vemx.element.cells import Cells
from vemx.element.polynomials import MultiIndex, dimension
from vemx.element.quadrature import lobatto_rule


class H1Element(Element):
    """Dofs: vertex values, k - 1 Gauss-Lobatto values along each edge, moments."""

    def __init__(self, cells: Cells, degree: int) -> None:
        super().__init__(cells, degree, 1)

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

    def _projected_derivative(self, alpha: MultiIndex) -> Floats:
        """By parts: (dv/dx, p) = (v, p n_x) on the boundary - (v, dp/dx)."""
        size, boundary = dimension(self.degree - 1), self.num_boundary
        matrix = lanes.empty(size, self.size, self.cells.lanes)
        values = lanes.transposed(self.dof_matrix[:boundary, :size])
        np.multiply(values, self._normal_weights[alpha[1]], out=matrix[:, :boundary])
        if self.num_moments:
            derivative = self.basis.derivative(alpha)[: self.num_moments, :size]
            np.negative(lanes.transposed(derivative), out=matrix[:, boundary:])
        return matrix

    def _fix_kernel(self, projection: Floats) -> None:
        """Keep the mean over the vertices for k = 1, and over the cell otherwise."""
        if self.degree == 1:
            means = self.dof_matrix[:, 1:].mean(axis=0)
            projection[0] = 1 / self.size - means[0] * projection[1] - means[1] * projection[2]
        else:
            projection[0] = 0.0
            projection[0, self.num_boundary] = 1.0

    def stabilization_weight(self, order: int) -> Floats | float:
        """One for diffusion and area / dofs^2 for reaction."""
        return 1.0 if order else self.cells.area / self.size**2
