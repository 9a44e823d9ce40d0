"""Piecewise polynomials, as the family whose only dofs are moments."""

from functools import cached_property

from vemx.arrays import Floats
from vemx.element.element import Element
from vemx.element.family import Family, Sample
from vemx.polynomials import lanes
from vemx.polynomials.cells import Cells
from vemx.polynomials.monomials import dimension


class Discontinuous(Family):
    """Dofs: the moments up to degree k."""

    name = "DG (sobolev=0)"
    least_degree = 0
    sobolev = 0
    is_virtual = False
    dims = 2, 3

    @property
    def entity_dofs(self) -> tuple[int, ...]:
        return *[0] * self.dim, dimension(self.degree, self.dim)

    @property
    def dofs_bound_values(self) -> bool:
        return self.degree == 0

    def element(self, cells: Cells) -> Element:
        return DiscontinuousElement(self, cells)

    def highest_projection(self, order: int) -> int:
        return self.degree + order

    def dofs_of(self, sample: Sample) -> Floats:
        return sample.moments(self.degree)


class DiscontinuousElement(Element):
    """Nothing is virtual: the dofs are the polynomial's coefficients."""

    @cached_property
    def l2_projection(self) -> Floats:
        return lanes.identity(self.size(self.degree), self.cells.lanes)

    @property
    def dof_matrix(self) -> Floats:
        return self.l2_projection
