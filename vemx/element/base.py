"""What all virtual elements share: the way from dofs to projections and stabilisation."""

from abc import ABC, abstractmethod
from functools import cached_property
from math import comb, factorial
from typing import Literal, NamedTuple

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.element.cells import Cells
from vemx.element.polynomials import SAFE_PIVOT, Basis, MultiIndex, degree_of, dimension, of_order


class Projection(NamedTuple):
    """The L2 projection of the derivative ``alpha`` onto the polynomials of a degree."""

    alpha: MultiIndex
    degree: int


#: How a derivative of a virtual function is made a polynomial: as its own L2 projection, as the
#: derivative of the elliptic projection, as the derivative of the L2 projection, or as the
#: derivative of a given projection.
type Derivatives = Literal["l2", "elliptic", "broken"] | Projection
#: The polynomials of the highest degrees against which v has the moments of its elliptic
#: projection: the cell's orthonormal ones, or the paper's homogeneous monomials.
type Enhancement = Literal["orthogonal", "paper"]


def degree_of_derivative(degree: int, alpha: MultiIndex, kind: Derivatives) -> int:
    """The degree of the polynomial that stands for a derivative in a space of some degree."""
    return (kind.degree if isinstance(kind, Projection) else degree) - sum(alpha)


class Element(ABC):
    """A space of degree k in H^p on each cell of a batch.

    Dofs are ordered by vertices, edges, moments. The moments are means against the orthonormal
    basis up to degree k - 2p. Projections are matrices from dofs to coefficients in that basis.
    """

    def __init__(self, cells: Cells, degree: int, sobolev: int, enhancement: Enhancement) -> None:
        self.cells = cells
        self.enhancement = enhancement
        self.degree = degree
        self.sobolev = sobolev
        self.basis = Basis(cells, degree)
        self.num_moments = dimension(degree - 2 * sobolev)
        per_vertex, per_edge, _ = entity_dofs(degree, sobolev)
        self.num_boundary = cells.num_vertices * (per_vertex + per_edge)
        self.size = self.num_boundary + self.num_moments
        self._operators: dict[tuple[MultiIndex, Derivatives], Floats] = {}

    @abstractmethod
    def _boundary_dofs_of_basis(self) -> Floats:
        """(boundary dofs, dimension, lanes)."""

    @abstractmethod
    def _boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        """(dimension, boundary dofs, lanes): (D^alpha v, p_i n_axis) on the boundary / area."""

    @abstractmethod
    def _fix_kernel(self, projection: Floats) -> None:
        """Fill the rows of the elliptic projection that the seminorm does not see."""

    @cached_property
    def _higher_basis(self) -> Basis:
        return Basis(self.cells, self.degree + 1)

    def basis_up_to(self, degree: int) -> Basis:
        """The basis, continued if need be to degree k + 1, which a projected gradient can have."""
        return self.basis if degree <= self.degree else self._higher_basis

    def _moments(self, alpha: MultiIndex, degree: int) -> Floats:
        """The L2 projection of a derivative onto a degree, by integrating by parts to the end."""
        size = dimension(degree)
        if alpha == (0, 0):
            if size > self.num_moments:
                return self.l2_projection[:size]
            matrix = np.zeros((size, self.size, self.cells.lanes))
            lanes.diagonal(matrix[:, self.num_boundary : self.num_boundary + size])[:] = 1.0
            return matrix
        axis, boundary = int(alpha[0] == 0), self.num_boundary
        lower = (alpha[0] - 1 + axis, alpha[1] - axis)
        matrix = lanes.empty(size, self.size, self.cells.lanes)
        matrix[:, :boundary] = self._boundary_moments(lower, axis, degree)
        below = dimension(degree - 1)
        if below == 0:
            matrix[:, boundary:] = 0.0
            return matrix
        slopes = self.basis_up_to(degree).derivative((1 - axis, axis))[:below, :size]
        if lower == (0, 0) and below == self.num_moments:  # These moments are the dofs themselves.
            np.negative(lanes.transposed(slopes), out=matrix[:, boundary:])
        else:
            matrix[:, boundary:] = 0.0
            matrix -= lanes.inner(slopes, self._moments(lower, degree - 1))
        return matrix

    @cached_property
    def dof_matrix(self) -> Floats:
        """(dofs, dimension, lanes): the dofs of the basis polynomials."""
        matrix = lanes.empty(self.size, dimension(self.degree), self.cells.lanes)
        matrix[self.num_boundary :] = 0.0
        matrix[: self.num_boundary] = self._boundary_dofs_of_basis()
        lanes.diagonal(matrix[self.num_boundary :, : self.num_moments])[:] = 1.0
        return matrix

    @cached_property
    def elliptic_projection(self) -> Floats:
        """The projection that is orthogonal in the H^p seminorm."""
        p, low = self.sobolev, dimension(self.sobolev - 1)
        alphas = of_order(p)
        exact = np.concatenate([self.basis.derivative(a)[:, low:] for a in alphas])
        virtual = np.concatenate([self.operator(a) for a in alphas])
        counts = np.repeat([float(comb(p, a[0])) for a in alphas], dimension(self.degree - p))
        weighted = exact * counts[:, None, None] if p > 1 else exact
        projection = lanes.empty(dimension(self.degree), self.size, self.cells.lanes)
        projection[low:], pivot = lanes.solve_definite(
            lanes.inner(weighted, exact), lanes.inner(weighted, virtual)
        )
        self._fix_kernel(projection)
        if pivot < SAFE_PIVOT or self.degree > 3:
            # One Newton step squares the error in reproducing polynomials.
            projection += lanes.product(self._defect(projection), projection)
        return projection

    def _defect(self, projection: Floats) -> Floats:
        defect = -lanes.product(projection, self.dof_matrix)
        lanes.diagonal(defect)[:] += 1.0
        return defect

    def round_off(self) -> Floats:
        """For each cell, the error of the L2 projection on the basis polynomials."""
        return np.abs(self._defect(self.l2_projection)).max(axis=(0, 1))

    @cached_property
    def _moment_remainder(self) -> Floats:
        """The moments of v minus those of its elliptic projection."""
        remainder = -self.elliptic_projection[: self.num_moments]
        lanes.diagonal(remainder[:, self.num_boundary :])[:] += 1.0
        return remainder

    @cached_property
    def l2_projection(self) -> Floats:
        """The L2 projection onto degree k.

        The enhancement makes e = v - (elliptic projection) orthogonal to some polynomials above
        the moments' degree. If they are the orthonormal ones, e has no high coefficients. For the
        paper's monomials m = R p, with p = C m, it has e_high = C_high,low R_low,low e_low, and
        these factors grow quickly with the degree.
        """
        low, basis = self.num_moments, self.basis
        if self._keeps_moments:
            return self.elliptic_projection
        if self.enhancement == "paper":
            extension = lanes.product(basis.to_basis[:, :low], basis.to_monomials[:low, :low])
            return self.elliptic_projection + lanes.product(extension, self._moment_remainder)
        projection = lanes.empty(*self.elliptic_projection.shape)
        projection[low:] = self.elliptic_projection[low:]
        projection[:low] = self._moments((0, 0), self.degree - 2 * self.sobolev)
        return projection

    @property
    def _keeps_moments(self) -> bool:
        """Whether the elliptic projection has the moments of v, and so is the L2 projection."""
        return self.num_moments == 0 or (self.sobolev, self.degree) == (1, 2)

    def operator(self, alpha: MultiIndex, kind: Derivatives = "l2") -> Floats:
        """The matrix from dofs to the polynomial that stands for a derivative in forms."""
        if alpha == (0, 0) and not isinstance(kind, Projection):
            return self.l2_projection
        if (alpha, kind) not in self._operators:
            self._operators[alpha, kind] = self._operator(alpha, kind)
        return self._operators[alpha, kind]

    def _operator(self, alpha: MultiIndex, kind: Derivatives) -> Floats:
        if kind == "l2" and sum(alpha) <= self.sobolev:
            return self._moments(alpha, self.degree - sum(alpha))
        if isinstance(kind, Projection):
            projection = self._moments(*kind)
        else:
            projection = self.elliptic_projection if kind == "elliptic" else self.l2_projection
        degree = degree_of_derivative(self.degree, (0, 0), kind)
        slopes = self.basis_up_to(degree).derivative(alpha)
        return lanes.product(
            slopes[: dimension(degree - sum(alpha)), : len(projection)], projection
        )

    def remainder(self, rows: int | None = None) -> Floats:
        """(rows, dofs, lanes): the first dofs of v minus its elliptic projection, or all."""
        remainder = lanes.product(-self.dof_matrix[:rows], self.elliptic_projection)
        lanes.diagonal(remainder[:, :rows])[:] += 1.0
        return remainder

    @cached_property
    def stabilization(self) -> Floats:
        """The product of the remainders e = v - (elliptic projection).

        It is the sum of e^2 over the boundary's dofs, plus the squared H^p seminorm of the L2
        projection of e. The second part gives the moments the energy that they really have.
        """
        boundary, p = self.num_boundary, self.sobolev
        rows = [self.remainder(boundary)]
        if not self._keeps_moments:
            size = dimension(self.degree) if self.enhancement == "paper" else self.num_moments
            projected = self.l2_projection[:size] - self.elliptic_projection[:size]
            area = self.cells.area
            scale = area / stabilization_weight(self.degree, p, p, area, self.size)
            for alpha in of_order(p):
                slopes = self.basis.derivative(alpha)[: dimension(degree_of(size) - p), :size]
                if len(slopes):
                    weight = np.sqrt(comb(p, alpha[0]) * scale)
                    rows.append(lanes.product(slopes * weight, projected))
        stacked = np.concatenate(rows) if len(rows) > 1 else rows[0]
        return lanes.inner(stacked, stacked)

    @cached_property
    def dofi_dofi(self) -> Floats:
        """The sum of e^2 over all dofs, with the paper's monomial moments."""
        remainder = self.remainder()
        if self.num_moments > 1:
            change = self.basis.scaled_monomials(self.degree - 2 * self.sobolev)
            remainder[self.num_boundary :] = lanes.product(change, remainder[self.num_boundary :])
        return lanes.inner(remainder, remainder)


def entity_dofs(degree: int, sobolev: int) -> tuple[int, int, int]:
    """The number of dofs of a vertex, of an edge and of a cell."""
    per_edge = sum(max(degree - 2 * sobolev + j + 1, 0) for j in range(sobolev))
    return dimension(sobolev - 1), per_edge, dimension(degree - 2 * sobolev)


def stabilization_weight(
    degree: int, sobolev: int, order: int, area: Floats, dofs: Ints | int
) -> Floats | float:
    """What a unit coefficient of the derivatives of one order adds to the stabilising factor.

    It is about the squared H^order seminorm of a function with one unit dof. Above the least
    degree the dofs of a smooth space include means, whose functions are steeper. The constants
    come close to the least error on the clamped plate and its H3 analogue.
    """
    if order == 0:
        return area / dofs**2
    if sobolev == 1:
        return 1.0
    steeper = (1 + 3 * (degree - 2 * sobolev + 1)) ** (2 * order / sobolev)
    return steeper * factorial(order) ** 2 * area ** (1 - order)
