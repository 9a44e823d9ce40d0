"""What the scalar virtual elements share: the way from their dofs to their projections."""

from abc import abstractmethod
from functools import cached_property
from itertools import permutations
from typing import Any, Literal

import numpy as np

from vemx.arrays import Floats
from vemx.element.element import Element
from vemx.element.family import Family
from vemx.polynomials import lanes
from vemx.polynomials.basis import SAFE_PIVOT
from vemx.polynomials.monomials import MultiIndex, degree_of, multiplicity, of_order

#: The polynomials of the highest degrees against which v has the moments of its elliptic
#: projection: the cell's orthonormal ones, or the paper's homogeneous monomials.
type Enhancement = Literal["orthogonal", "paper"]


class EnhancedElement(Element):
    """A space of degree k for derivatives of order p, whose projections follow by parts.

    The dofs on the boundary come first. The others are the moments: the means against the basis
    up to degree k - 2p. A subclass says what the boundary's dofs are.

    Args:
        family: The family.
        cells: The cells.
        num_boundary: The number of dofs on each cell's boundary.
        enhancement: How the moments above that degree are defined.
    """

    def __init__(
        self, family: Family, cells: Any, num_boundary: int, enhancement: Enhancement = "orthogonal"
    ) -> None:
        super().__init__(family, cells)
        self._enhancement, self._order = enhancement, family.sobolev
        self.num_boundary, self.num_moments = num_boundary, family.entity_dofs[-1]
        self.num_dofs = num_boundary + self.num_moments

    @abstractmethod
    def boundary_dofs_of_basis(self) -> Floats:
        """(boundary dofs, polynomials, lanes)."""

    @abstractmethod
    def boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        """(polynomials, boundary dofs, lanes): (D^alpha v, p_i n_axis) there, over the volume."""

    def kept_means(self) -> Floats:
        """(polynomials below degree p, dofs, lanes or 1): what the elliptic projection keeps.

        The seminorm does not see these polynomials, so as many functionals of the dofs fix them.
        For p = 1 it is by default the mean over the cell, or without moments that over the dofs.
        """
        if self.num_moments:
            return self.moment_dofs(1)
        return np.full((1, self.num_dofs, 1), 1 / self.num_dofs)

    @cached_property
    def dof_matrix(self) -> Floats:
        """(dofs, polynomials, lanes): the dofs of the basis polynomials."""
        matrix = lanes.empty(self.num_dofs, self.size(self.degree), self.cells.lanes)
        matrix[self.num_boundary :] = 0.0
        matrix[: self.num_boundary] = self.boundary_dofs_of_basis()
        lanes.diagonal(matrix[self.num_boundary :, : self.num_moments])[:] = 1.0
        return matrix

    def moment_dofs(self, count: int) -> Floats:
        """(count, dofs, 1): the functionals that pick the first moments."""
        return np.eye(count, self.num_dofs, self.num_boundary)[:, :, None]

    def projected(self, alpha: MultiIndex, degree: int, component: int = 0) -> Floats:
        """By parts: (dw/dx, p) = (w, p n_x) on the boundary - (w, dp/dx), until w is v."""
        size, boundary, below = self.size(degree), self.num_boundary, self.size(degree - 1)
        if not alpha and size > self.num_moments:
            return self.l2_projection[:size]
        if not alpha:
            return self.moment_dofs(size).repeat(self.cells.lanes, axis=2)
        axis, lower = alpha[0], alpha[1:]
        matrix = lanes.empty(size, self.num_dofs, self.cells.lanes)
        matrix[:, :boundary] = self.boundary_moments(lower, axis, degree)
        if not below:
            matrix[:, boundary:] = 0.0
            return matrix
        slopes = self.basis_up_to(degree).derivative((axis,))[:below, :size]
        if not lower and below == self.num_moments:  # These moments of v are the dofs themselves.
            np.negative(lanes.transposed(slopes), out=matrix[:, boundary:])
        else:
            matrix[:, boundary:] = 0.0
            matrix -= lanes.inner(slopes, self.projected(lower, degree - 1))
        return matrix

    @cached_property
    def elliptic_projection(self) -> Floats:
        """The projection that is orthogonal in the H^p seminorm."""
        p, low = self._order, self.size(self._order - 1)
        alphas = of_order(p, self.family.dim)
        exact = np.concatenate([self.basis.derivative(a)[:, low:] for a in alphas])
        virtual = np.concatenate([self.operator(a) for a in alphas])
        counts = np.repeat([float(multiplicity(a)) for a in alphas], self.size(self.degree - p))
        weighted = exact * counts[:, None, None] if p > 1 else exact
        projection = lanes.empty(self.size(self.degree), self.num_dofs, self.cells.lanes)
        fit, pivot = lanes.solve_definite(lanes.inner(weighted, exact), lanes.transposed(weighted))
        lanes.product(fit, virtual, out=projection[low:])
        projection[:low] = self._lowest_coefficients(projection[low:])
        if pivot < SAFE_PIVOT or self.degree > 3:
            # One Newton step squares the error in reproducing polynomials.
            projection += lanes.product(self._defect(projection), projection)
        return projection

    def _lowest_coefficients(self, others: Floats) -> Floats:
        """The rows of the elliptic projection with which it has the `kept_means` of v."""
        means = self.kept_means()
        low = len(means)
        if not means[:, : self.num_boundary].any():  # They are moments, and so coefficients.
            return means
        means = np.ascontiguousarray(np.broadcast_to(means, (*means.shape[:2], self.cells.lanes)))
        of_basis = lanes.product(means, self.dof_matrix)
        means = means - lanes.product(of_basis[:, low:], others)
        if low == 1:
            return means / of_basis[0, 0]
        solved = np.linalg.solve(of_basis[:, :low].transpose(2, 0, 1), means.transpose(2, 0, 1))
        return solved.transpose(1, 2, 0)

    def _defect(self, projection: Floats) -> Floats:
        defect = -lanes.product(projection, self.dof_matrix)
        lanes.diagonal(defect)[:] += 1.0
        return defect

    def round_off(self) -> Floats | float:
        """For each cell, the error of the L2 projection on the basis polynomials."""
        return np.abs(self._defect(self.l2_projection)).max(axis=(0, 1))

    @property
    def _keeps_moments(self) -> bool:
        """Whether the elliptic projection has the moments of v, and so is the L2 projection."""
        return self.num_moments == 0 or (self._order, self.degree) == (1, 2)

    @cached_property
    def l2_projection(self) -> Floats:
        """The L2 projection onto degree k.

        The enhancement makes e = v - (elliptic projection) orthogonal to some polynomials above
        the moments' degree. If they are the orthonormal ones, e has no high coefficients. For the
        paper's monomials m = R p, with p = C m, it has e_high = C_high,low R_low,low e_low, and
        these factors grow quickly with the degree.
        """
        low, basis, elliptic = self.num_moments, self.basis, self.elliptic_projection
        if self._keeps_moments:
            return elliptic
        if self._enhancement == "paper":
            extension = lanes.product(basis.to_basis[:, :low], basis.to_monomials[:low, :low])
            return elliptic + lanes.product(extension, self.moment_dofs(low) - elliptic[:low])
        projection = lanes.empty(*elliptic.shape)
        projection[:low], projection[low:] = self.moment_dofs(low), elliptic[low:]
        return projection

    @property
    def dof_weights(self) -> Floats | None:
        """(boundary dofs, lanes): their weights in the stabilisation, unless all are 1."""
        return None

    @cached_property
    def stabilization(self) -> Floats:
        """The product of the remainders e = v - (elliptic projection).

        It is the weighted sum of e^2 over the boundary's dofs, plus the squared H^p seminorm of the
        L2 projection of e. The second part gives the moments the energy that they really have.
        """
        p, dim, volume = self._order, self.family.dim, self.cells.volume
        rows = []
        size = self.size(self.degree) if self._enhancement == "paper" else self.num_moments
        slope_size = self.size(degree_of(size, dim) - p)
        if slope_size and not self._keeps_moments:
            projected = self.l2_projection[:size] - self.elliptic_projection[:size]
            scale = volume / self.family.stabilization_weight(p, volume, np.array(self.num_dofs))
            for alpha in of_order(p, dim):
                slopes = self.basis.derivative(alpha)[:slope_size, :size]
                rows.append(lanes.product(slopes * np.sqrt(multiplicity(alpha) * scale), projected))
        if self.num_boundary > 4 * self.size(self.degree):
            return self._expanded_product(rows)
        boundary = self.num_boundary
        stacked = lanes.empty(boundary + sum(map(len, rows)), self.num_dofs, self.cells.lanes)
        self.remainder(boundary, out=stacked[:boundary])
        if self.dof_weights is not None:
            stacked[:boundary] *= np.sqrt(self.dof_weights)[:, None]
        if rows:
            np.concatenate(rows, out=stacked[boundary:])
        return lanes.inner(stacked, stacked)

    def _expanded_product(self, rows: list[Floats]) -> Floats:
        """The same with the remainder I - D P multiplied out, which is quicker for many dofs.

        (I - D P)^T W (I - D P) = W + P^T M + M^T P, for M = D^T W D P / 2 - D^T W.
        """
        boundary, projection = self.num_boundary, self.elliptic_projection
        weights = np.ones((boundary, 1)) if self.dof_weights is None else self.dof_weights
        weighted = self.dof_matrix[:boundary] * weights[:, None]
        mixed = lanes.product(lanes.inner(weighted, self.dof_matrix[:boundary]) / 2, projection)
        mixed[:, :boundary] -= lanes.transposed(weighted)
        left, right = (np.concatenate([*pair, *rows]) for pair in permutations((projection, mixed)))
        result = lanes.product(lanes.transposed(left), right, symmetric=True)
        lanes.diagonal(result)[:boundary] += weights
        return result

    @property
    def to_paper_dofs(self) -> Floats:
        """The paper takes the moments against scaled monomials."""
        change, boundary = super().to_paper_dofs, self.num_boundary
        change[boundary:, boundary:] = self.basis.scaled_monomials(self.degree - 2 * self._order)
        return change

    @cached_property
    def dofi_dofi(self) -> Floats:
        """The sum of e^2 over all the paper's dofs."""
        remainder = self.remainder()
        if self.num_moments > 1:
            change = self.basis.scaled_monomials(self.degree - 2 * self._order)
            remainder[self.num_boundary :] = lanes.product(change, remainder[self.num_boundary :])
        return self.product_of_dofs(remainder)
