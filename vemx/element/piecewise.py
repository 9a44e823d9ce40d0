"""Piecewise polynomials, as the element whose only dofs are moments."""

from functools import cached_property

import numpy as np

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.element.base import Element
from vemx.element.cells import Cells
from vemx.element.polynomials import MultiIndex


class PiecewiseElement(Element):
    """Nothing is virtual: both projections are the identity, and derivatives are exact."""

    def __init__(self, cells: Cells, degree: int) -> None:
        super().__init__(cells, degree, 0)

    def _boundary_dofs_of_basis(self) -> Floats:
        return np.empty((0, self.size, self.cells.lanes))

    def _projected_derivative(self, alpha: MultiIndex) -> Floats:
        return self.basis.derivative(alpha)

    def _fix_kernel(self, projection: Floats) -> None:
        """The L2 norm has no kernel."""

    def stabilization_weight(self, order: int) -> float:
        """There is nothing to stabilise."""
        return 0.0

    @cached_property
    def elliptic_projection(self) -> Floats:
        """The identity."""
        return lanes.identity(self.size, self.cells.lanes)

    @cached_property
    def l2_projection(self) -> Floats:
        """The identity."""
        return self.elliptic_projection
