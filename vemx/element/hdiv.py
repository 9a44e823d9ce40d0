"""The H(div)-conforming virtual elements, for fluxes that balance cell by cell.

A function's normal traces and divergence have degree k, and its curl has degree k - 1.
"""

from functools import cached_property

import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.element.element import Derivatives
from vemx.element.family import Sample
from vemx.element.flux import FluxElement, FluxFamily
from vemx.element.polygons import PolygonCells
from vemx.polynomials import lanes
from vemx.polynomials.cells import whiten
from vemx.polynomials.monomials import MultiIndex, dimension
from vemx.polynomials.quadrature import at_gauss_points, gauss_rule, lagrange_basis
from vemx.polynomials.simplices import Simplices


class DivConforming(FluxFamily):
    """Dofs: the normal component at k + 1 Gauss points of each edge, and k (k + 2) moments.

    The normal points to the right of the edge's own direction. The moments are those of each
    component up to degree k - 1, and then those of degree k that no gradient sees.
    """

    name = "VEM-div"
    sobolev_space = ufl.HDiv
    least_degree = 0
    sobolev = 0
    max_derivative = 1
    has_gradient = False
    has_normal_trace = True

    @property
    def entity_dofs(self) -> tuple[int, ...]:
        return 0, self.degree + 1, 2 * dimension(self.degree - 1, 2) + self.degree

    @property
    def polynomial_degree(self) -> int:
        """A divergence of degree k needs k + 1, although the projection stops at degree k."""
        return self.degree + 1

    def highest_projection(self, order: int) -> int:
        return self.degree

    def element(self, cells: PolygonCells) -> "DivElement":
        return DivElement(self, cells)

    def dof_orders(self, dim: int) -> Ints | None:
        along = np.arange(self.degree + 1)
        return np.stack([along, along[::-1]]) if dim == 1 else None

    def dofs_of(self, sample: Sample) -> Floats:
        moments = sample.moments(self.degree)
        if sample.dim == 1:
            normal = np.einsum("pmc,cm->pm", moments, sample.geometry.normal)
            return at_gauss_points(normal)[:, :, None]
        dofs = np.empty((self.entity_dofs[2], moments.shape[1], 1))
        for group, element in sample.elements():
            dofs[:, group, 0] = np.einsum("dcpl,plc->dl", element.moment_dofs, moments[:, group])
        return dofs

    def trace(self, entities: Simplices, points: Floats) -> Floats:
        shapes = lagrange_basis(gauss_rule(self.degree + 1)[0], points[:, 1])
        return entities.normal[:, None, None] * shapes.T[:, :, None]

    def stabilization_weight(self, order: int, volume: Floats, dofs: Ints) -> float:
        """The element's product stands for the mass. The divergence is exact and needs none."""
        return float(order == 0)


class DivElement(FluxElement):
    """The projection has degree k, and is padded with zeros to degree k + 1."""

    @property
    def _num_boundary(self) -> int:
        return self.cells.num_vertices * (self.family.degree + 1)

    @property
    def _num_dofs(self) -> int:
        return self._num_boundary + self.family.entity_dofs[2]

    def _at_gauss_points(self, of_edges: Floats) -> Floats:
        return of_edges.repeat(self.family.degree + 1, axis=-2)

    @cached_property
    def _signed_lengths(self) -> Floats:
        """(edges, lanes): negative where the normal of the dofs points inward."""
        return np.hypot(*self.cells.tangents) * self.cells.directions

    @cached_property
    def normal_fluxes(self) -> Floats:
        picked = np.eye(self._num_boundary, self._num_dofs)[:, :, None]
        return picked * self._at_gauss_points(self._signed_lengths)[:, None]

    @cached_property
    def _swirls(self) -> Floats:
        """(k, 2, k + 1, lanes): on the round cell, orthonormal fields of exactly degree k.

        They are the rows of the curl's leading part, so they are orthogonal to all gradients.
        """
        k, count = self.family.degree, self.cells.lanes
        if k == 0:
            return np.zeros((0, 2, 1, count))
        lower, top = (slice(self.size(d - 1), self.size(d)) for d in (k - 1, k))
        by_x, by_y = self._round_slopes[:, lower, top]
        curl = np.concatenate([-by_y, by_x], axis=1)
        factor = lanes.cholesky(lanes.product(curl, lanes.transposed(curl)))[0]
        return lanes.product(lanes.invert_lower(factor), curl).reshape(k, 2, k + 1, count)

    @cached_property
    def moment_dofs(self) -> Floats:
        """(cell's own dofs, 2, polynomials up to degree k, lanes): from moments to those dofs."""
        k = self.family.degree
        low = self.size(k - 1)
        matrix = np.zeros((2 * low + k, 2, self.size(k), self.cells.lanes))
        matrix[: 2 * low, :, :low] = np.eye(2 * low).reshape(2 * low, 2, low, 1)
        matrix[2 * low :, :, low:] = np.einsum("dapl,ail->dipl", self._swirls, self._rounding[0])
        return matrix

    @cached_property
    def _known_part(self) -> Floats:
        """(2, polynomials up to degree k, dofs, lanes): the polynomial with the cell's own dofs."""
        k, first = self.family.degree, self._num_boundary
        low = self.size(k - 1)
        matrix = np.zeros((2, self.size(k), self._num_dofs, self.cells.lanes))
        matrix[:, :low, first : first + 2 * low] = np.eye(2 * low).reshape(2, low, 2 * low, 1)
        swirls = np.einsum("ial,dapl->ipdl", self._rounding[1], self._swirls)
        matrix[:, low:, first + 2 * low :] = swirls
        return matrix

    @cached_property
    def divergence(self) -> Floats:
        """By parts: (div v, p) = (v . n, p) on the boundary - (v, grad p)."""
        size = self.size(self.family.degree)
        by_x, by_y = map(lanes.inner, self.slopes[:, :, :size], self._known_part)
        return self._outflows[:size] - by_x - by_y

    @cached_property
    def l2_projection(self) -> Floats:
        matrix = np.zeros((2, self.size(self.degree), self._num_dofs, self.cells.lanes))
        projection = self._with_gradient_moments(self._known_part, self.family.degree - 1)
        matrix[:, : projection.shape[1]] = projection
        return matrix.reshape(-1, *matrix.shape[2:])

    @cached_property
    def dof_matrix(self) -> Floats:
        size, first = self.size(self.family.degree), self._num_boundary
        normals = self._at_gauss_points(self.cells.normals / self._signed_lengths)
        matrix = np.zeros((self._num_dofs, 2, self.size(self.degree), self.cells.lanes))
        matrix[:first, :, :size] = np.einsum("cdl,pdl->dcpl", normals, self.basis_on_edges[:size])
        matrix[first:, :, :size] = self.moment_dofs
        return matrix.reshape(self._num_dofs, -1, self.cells.lanes)

    def projected(self, alpha: MultiIndex, degree: int, component: int = 0) -> Floats:
        """Forms hold dv0/dx and dv1/dy only as their sum, so each stands for half of it."""
        if alpha:
            return self.divergence[: self.size(degree)] * (0.5 if alpha == (component,) else np.nan)
        return super().projected(alpha, degree, component)

    def _operator(self, alpha: MultiIndex, kind: Derivatives, component: int) -> Floats:
        if alpha and kind == "l2":
            return self.projected(alpha, self.family.degree, component)
        return super()._operator(alpha, kind, component)

    @property
    def least_weight(self) -> Floats:
        return self.cells.volume / self._num_dofs

    @cached_property
    def stabilization(self) -> Floats:
        """About the squared L2 norm of v minus its projection, from its normal traces.

        Each edge counts with its share of the round cell's perimeter. On a rectangle this is the
        exact norm of the Legendre polynomial of degree k + 1 that points along its own axis.
        """
        k, cells = self.family.degree, self.cells
        lengths = np.hypot(*whiten(cells.frame, cells.tangents))
        weights = self._at_gauss_points(lengths / lengths.sum(axis=0))
        weights *= np.tile(gauss_rule(k + 1)[1], cells.num_vertices)[:, None]
        weights *= 2 * cells.volume / (2 * k + 3)
        remainder = self.remainder(self._num_boundary) * np.sqrt(weights)[:, None]
        return lanes.inner(remainder, remainder)
