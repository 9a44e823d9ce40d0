"""What all virtual elements share: the way from dofs to projections and stabilisation."""

from abc import ABC, abstractmethod
from functools import cached_property
from math import comb
from typing import Literal

import numpy as np

from vemx.arrays import Floats
from vemx.element import lanes
from vemx.element.cells import Cells
from vemx.element.polynomials import SAFE_PIVOT, Basis, MultiIndex, dimension, of_order

#: How a derivative of a virtual function is made a polynomial: as its own L2 projection, as the
#: derivative of the elliptic projection, or as the derivative of the L2 projection.
type Derivatives = Literal["l2", "elliptic", "broken"]


class Element(ABC):
    """A space of degree k in H^p on each cell of a batch.

    Dofs are ordered by vertices, edges, moments. The moments are means against the orthonormal
    basis up to degree k - 2p. Projections are matrices from dofs to coefficients in that basis.
    """

    def __init__(self, cells: Cells, degree: int, sobolev: int) -> None:
        self.cells = cells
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
    def _projected_derivative(self, alpha: MultiIndex) -> Floats:
        """The L2 projection of a derivative of order 1 to p onto degree k - |alpha|."""

    @abstractmethod
    def _fix_kernel(self, projection: Floats) -> None:
        """Fill the rows of the elliptic projection that the seminorm does not see."""

    @abstractmethod
    def stabilization_weight(self, order: int) -> Floats | float:
        """What a unit coefficient of the derivatives of one order adds to the factor."""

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

        The enhancement makes e = v - (elliptic projection) orthogonal to the homogeneous
        monomials above the moments' degree. With m = R p and p = C m, that gives e's high
        coefficients from its low ones: e_high = C_high,low R_low,low e_low.
        """
        low = self.num_moments
        if low == 0 or (self.sobolev, self.degree) == (1, 2):
            return self.elliptic_projection
        basis = self.basis
        extension = lanes.product(basis.to_basis[:, :low], basis.to_monomials[:low, :low])
        return self.elliptic_projection + lanes.product(extension, self._moment_remainder)

    def operator(self, alpha: MultiIndex, kind: Derivatives = "l2") -> Floats:
        """The matrix from dofs to the polynomial that stands for a derivative in forms."""
        if alpha == (0, 0):
            return self.l2_projection
        if (alpha, kind) not in self._operators:
            if kind == "l2" and sum(alpha) <= self.sobolev:
                matrix = self._projected_derivative(alpha)
            else:
                projection = self.elliptic_projection if kind == "elliptic" else self.l2_projection
                matrix = lanes.product(self.basis.derivative(alpha), projection)
            self._operators[alpha, kind] = matrix
        return self._operators[alpha, kind]

    def remainder(self) -> Floats:
        """(dofs, dofs, lanes): the dofs of v minus its elliptic projection."""
        remainder = lanes.product(-self.dof_matrix, self.elliptic_projection)
        lanes.diagonal(remainder)[:] += 1.0
        return remainder

    @cached_property
    def stabilization(self) -> Floats:
        """The dofi-dofi product of the remainders, with the paper's monomial moments."""
        remainder = self.remainder()
        if self.num_moments > 1:
            change = self.basis.scaled_monomials(self.degree - 2 * self.sobolev)
            remainder[self.num_boundary :] = lanes.product(change, remainder[self.num_boundary :])
        return lanes.inner(remainder, remainder)


def entity_dofs(degree: int, sobolev: int) -> tuple[int, int, int]:
    """The number of dofs of a vertex, of an edge and of a cell."""
    per_edge = sum(max(degree - 2 * sobolev + j + 1, 0) for j in range(sobolev))
    return dimension(sobolev - 1), per_edge, dimension(degree - 2 * sobolev)
