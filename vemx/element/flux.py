"""What the vector-valued elements share: their normal traces and divergence are polynomials.

Those two give the moments against all gradients, by parts, and the companion.
"""

from abc import abstractmethod
from functools import cached_property
from weakref import proxy

import numpy as np

from vemx.arrays import Floats
from vemx.element.element import Derivatives, Element
from vemx.element.family import Family
from vemx.element.polygons import PolygonCells
from vemx.element.raviart_thomas import FluxCompanion
from vemx.polynomials import lanes
from vemx.polynomials.cells import unpacked
from vemx.polynomials.monomials import MultiIndex
from vemx.polynomials.quadrature import gauss_rule


class FluxFamily(Family):
    """A family of plane vector fields, whose companion lies in a Raviart-Thomas space."""

    value_shape = (2,)

    @property
    def companion_degree(self) -> int:
        """Normal traces of degree k need polynomials of degree k + 1 inside a triangle."""
        return self.degree + 1

    @property
    def companion_element(self) -> tuple[str, int]:
        """DOLFINx counts its degrees by those polynomials."""
        return "RT", self.companion_degree


class FluxElement(Element):
    """Vector fields whose normal traces and divergence have at most the family's degree k."""

    cells: PolygonCells

    @property
    @abstractmethod
    def normal_fluxes(self) -> Floats:
        """(edges x (k + 1), dofs, lanes): v . n times the edge's length, at its Gauss points."""

    @property
    @abstractmethod
    def divergence(self) -> Floats:
        """(polynomials up to degree k at most, dofs, lanes): the coefficients of div v."""

    @cached_property
    def basis_on_edges(self) -> Floats:
        """(polynomials up to degree k + 1, edges x (k + 1), lanes), at those Gauss points."""
        k = self.family.degree
        return self.basis_up_to(k + 1)(self.cells.on_edges(gauss_rule(k + 1)[0]))

    @cached_property
    def _outflows(self) -> Floats:
        """(polynomials up to degree k + 1, dofs, lanes): (v . n, p) on the boundary / area."""
        weights = np.tile(gauss_rule(self.family.degree + 1)[1], self.cells.num_vertices)
        weighted = self.basis_on_edges * (weights[:, None] / self.cells.volume)
        return lanes.product(weighted, self.normal_fluxes)

    @cached_property
    def slopes(self) -> Floats:
        """(2, degree k, degree k + 1, lanes): from a polynomial to its gradient."""
        basis = self.basis_up_to(self.family.degree + 1)
        return np.stack([basis.derivative((axis,)) for axis in range(2)])

    @cached_property
    def _rounding(self) -> tuple[Floats, Floats]:
        """(2, 2, lanes) twice: the map that makes a cell round but keeps its area, and its inverse.

        Vectors are compared after this map, so that a thin cell is as good as any other.
        """
        frame = self.cells.frame
        matrix = unpacked(frame / np.sqrt(frame[0] * frame[2]))
        return matrix, lanes.invert_lower(matrix)

    @cached_property
    def _round_slopes(self) -> Floats:
        """`slopes` on the round cell."""
        return np.einsum("ial,ipql->apql", self._rounding[1], self.slopes)

    def _least_with_moments(self, moments: Floats, used: slice, tests: slice) -> Floats:
        """(2, used, columns, lanes): the least fields with given moments against some gradients.

        Args:
            moments: (tests, columns, lanes).
            used: The polynomials of which the fields are made.
            tests: The polynomials whose gradients those are.
        """
        gradients = self._round_slopes[:, used, tests].reshape(-1, len(moments), self.cells.lanes)
        amounts = lanes.solve_definite(lanes.inner(gradients, gradients), moments)[0]
        fields = lanes.product(gradients, amounts).reshape(2, -1, *moments.shape[1:])
        return np.einsum("ial,apdl->ipdl", self._rounding[1], fields)

    def _with_gradient_moments(self, guess: Floats, known: int) -> Floats:
        """The nearest projection (2, polynomials, dofs, lanes) that tests gradients as v does.

        Args:
            guess: A projection onto degree k.
            known: The degree up to which its coefficients are the moments of v, and stay.
        """
        low, first = self.size(known), self.size(known + 1)
        missing = self._outflows[first:].copy()
        missing[: len(self.divergence[first:])] -= self.divergence[first:]
        for slopes, component in zip(self.slopes, guess, strict=True):
            missing -= lanes.inner(slopes[:, first:], component)
        result = guess.copy()
        result[:, low:] += self._least_with_moments(missing, slice(low, None), slice(first, None))
        return result

    def operator(self, alpha: MultiIndex, kind: Derivatives = "l2", component: int = 0) -> Floats:
        """The elliptic projection never stands for a gradient, as it has another divergence."""
        return super().operator(alpha, "l2" if kind == "elliptic" else kind, component)

    def round_off(self) -> Floats:
        """For each cell, the error of the L2 projection on the polynomials of degree k."""
        size, whole = self.size(self.family.degree), self.size(self.degree)
        used = np.r_[:size, whole : whole + size]
        defect = lanes.product(self.l2_projection[used], self.dof_matrix[:, used])
        lanes.diagonal(defect)[:] -= 1.0
        return np.abs(defect).max(axis=(0, 1))

    @cached_property
    def companion(self) -> FluxCompanion:
        """J into the Raviart-Thomas space."""
        # The element holds its companion, so a reference back would keep both alive for too long.
        return FluxCompanion(proxy(self))
