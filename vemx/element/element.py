"""An element: the matrices from the dofs of a batch of cells to polynomials."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from vemx.arrays import Floats
from vemx.polynomials import lanes
from vemx.polynomials.basis import Basis
from vemx.polynomials.monomials import MultiIndex, dimension

if TYPE_CHECKING:
    from vemx.element.family import Family


class Projection(NamedTuple):
    """The L2 projection of the derivative ``alpha`` onto the polynomials of a degree."""

    alpha: MultiIndex
    degree: int


#: How a derivative of a virtual function is made a polynomial: as its own L2 projection, as the
#: derivative of the elliptic projection, as the derivative of the L2 projection, or as the
#: derivative of a given projection.
type Derivatives = Literal["l2", "elliptic", "broken"] | Projection


def degree_of_derivative(degree: int, alpha: MultiIndex, kind: Derivatives) -> int:
    """The degree of the polynomial that stands for a derivative in a space of some degree."""
    return (kind.degree if isinstance(kind, Projection) else degree) - len(alpha)


class Element(ABC):
    """A family's matrices on a batch of cells. The last axis of each runs over the cells.

    A subclass gives `l2_projection` and `dof_matrix`. Forms then see that polynomial and its
    derivatives, and the stabilisation sees what it misses.

    Attributes:
        family: The family.
        cells: The cells' geometry.
        basis: The polynomials of the family's `polynomial_degree`. They are ordered by degree,
            orthonormal for the mean over each cell, and start with 1. Called with points
            (dim, q, lanes), it gives their values (polynomials, q, lanes).
    """

    def __init__(self, family: "Family", cells: Any) -> None:
        self.family, self.cells, self.degree = family, cells, family.polynomial_degree
        self.basis = Basis(cells, self.degree)
        self._operators: dict[tuple[MultiIndex, Derivatives, int], Floats] = {}

    @property
    @abstractmethod
    def l2_projection(self) -> Floats:
        """(components x polynomials, dofs, lanes): from dofs to coefficients in the basis."""

    @property
    @abstractmethod
    def dof_matrix(self) -> Floats:
        """(dofs, components x polynomials, lanes): the dofs of the basis polynomials."""

    @property
    def elliptic_projection(self) -> Floats:
        """The projection whose remainder is stabilised; by default the L2 projection."""
        return self.l2_projection

    @cached_property
    def stabilization(self) -> Floats:
        """(dofs, dofs, lanes): the product of two remainders; by default that of their dofs."""
        return self.product_of_dofs(self.remainder())

    def product_of_dofs(self, dofs: Floats) -> Floats:
        """The sum of their products. In 3D the diameter gives it the units of an energy."""
        product = lanes.inner(dofs, dofs)
        return product if self.family.dim == 2 else product * self.cells.diameter

    @property
    def least_weight(self) -> Floats | float:
        """The least weight of a dof where the stabilisation weighs each by its energy."""
        return 1.0 if self.family.dim == 2 else 0.2 * self.cells.diameter

    @property
    def dofi_dofi(self) -> Floats:
        """The paper's product of two remainders, where that is another."""
        return self.stabilization

    @property
    def to_paper_dofs(self) -> Floats:
        """(dofs, dofs, lanes): from the dofs to the paper's, where those are others."""
        return lanes.identity(len(self.dof_matrix), self.cells.lanes)

    @property
    def companion(self) -> Any:
        """The factors of J, with the methods of `LocalCompanion`, if the family has a companion."""
        raise NotImplementedError(f"{self.family.name} must override Element.companion.")

    def remainder(self, rows: int | None = None, out: Floats | None = None) -> Floats:
        """(rows, dofs, lanes): the first dofs of v minus its elliptic projection, or all."""
        remainder = lanes.product(-self.dof_matrix[:rows], self.elliptic_projection, out=out)
        lanes.diagonal(remainder[:, :rows])[:] += 1.0
        return remainder

    def round_off(self) -> Floats | float:
        """For each cell, by how much round-off makes the projections miss polynomials."""
        return 0.0

    def size(self, degree: int) -> int:
        """The number of polynomials up to a degree."""
        return dimension(degree, self.family.dim)

    @cached_property
    def _higher_basis(self) -> Basis:
        return Basis(self.cells, self.degree + 1)

    def basis_up_to(self, degree: int) -> Basis:
        """The basis, continued if need be by one degree, which a projected gradient can have."""
        return self.basis if degree <= self.degree else self._higher_basis

    def projected(self, alpha: MultiIndex, degree: int, component: int = 0) -> Floats:
        """(polynomials, dofs, lanes): the L2 projection of a derivative onto a degree.

        By default it is the derivative of `l2_projection`. Override it if the dofs know better.
        """
        matrix = np.zeros((self.size(degree), *self.l2_projection.shape[1:]))
        if len(alpha) <= self.degree:
            exact = self.operator(alpha, "broken", component)[: len(matrix)]
            matrix[: len(exact)] = exact
        return matrix

    def operator(self, alpha: MultiIndex, kind: Derivatives = "l2", component: int = 0) -> Floats:
        """The matrix from dofs to the polynomial that stands for a derivative in forms."""
        if (key := (alpha, kind, component)) not in self._operators:
            self._operators[key] = self._operator(*key)
        return self._operators[key]

    def _operator(self, alpha: MultiIndex, kind: Derivatives, component: int) -> Floats:
        if kind == "l2" and 0 < len(alpha) <= self.family.sobolev:
            return self.projected(alpha, self.degree - len(alpha), component)
        if isinstance(kind, Projection):
            projection = self.projected(*kind, component)
        else:
            size = self.size(self.degree)
            whole = self.elliptic_projection if alpha and kind == "elliptic" else self.l2_projection
            projection = whole[component * size : (component + 1) * size]
        if not alpha:
            return projection
        degree = degree_of_derivative(self.degree, (), kind)
        slopes = self.basis_up_to(degree).derivative(alpha)
        return lanes.product(
            slopes[: self.size(degree - len(alpha)), : len(projection)], projection
        )
