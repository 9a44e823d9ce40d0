"""Piecewise polynomials, as the element whose only dofs are moments."""

from functools import cached_property

import numpy as np

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.element.base import Element
from vemx.element.cells import Cells
from vemx.element.polynomials import MultiIndex, dimension


class PiecewiseElement(Element):
    """Nothing is virtual: both projections are the identity, and derivatives are exact."""

    def __init__(self, cells: Cells, degree: int) -> None:
        super().__init__(cells, degree, 0, "orthogonal")

    def _boundary_dofs_of_basis(self) -> Floats:
        return np.empty((0, self.size, self.cells.lanes))

    def _boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        return np.empty((dimension(degree), 0, self.cells.lanes))

    def _moments(self, alpha: MultiIndex, degree: int) -> Floats:
        matrix = np.zeros((dimension(degree), self.size, self.cells.lanes))
        if self.degree >= sum(alpha):
            exact = self.basis.derivative(alpha)[: len(matrix)]
            matrix[: len(exact)] = exact
        return matrix

    def _fix_kernel(self, projection: Floats) -> None:
        """The L2 norm has no kernel."""

    @cached_property
    def elliptic_projection(self) -> Floats:
        """The identity."""
        return lanes.identity(self.size, self.cells.lanes)

    @cached_property
    def l2_projection(self) -> Floats:
        """The identity."""
        return self.elliptic_projection
