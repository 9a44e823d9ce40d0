"""The H1-conforming element on polyhedra."""

from functools import cached_property
from typing import Any
from weakref import proxy

import numpy as np

from vemx.arrays import Floats
from vemx.element.cones import SolidCompanion
from vemx.element.enhanced import EnhancedElement, Enhancement
from vemx.element.faces import Sides
from vemx.element.family import Family
from vemx.element.flat import Flatness, stiffness_across
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex
from vemx.polynomials.quadrature import lobatto_rule


class SolidElement(EnhancedElement):
    """On each face, a function lies in the plane space of the same degree."""

    def __init__(self, family: Family, sides: Sides, enhancement: Enhancement) -> None:
        super().__init__(family, sides.cells, sides.num_dofs, enhancement)
        self.sides, self._flatness = sides, Flatness.of(sides.cells.frame)
        self._fluxes: dict[int, Floats] = {}

    def _in_basis(self, of_monomials: Floats) -> Floats:
        size = len(of_monomials)
        if self.degree == 1:  # The linear monomials are orthonormal already.
            return of_monomials
        return lanes.product(self.basis.to_basis[:size, :size], of_monomials)

    def _nodes(self) -> Floats:
        """(3, nodes, lanes): the points whose values are dofs."""
        if self.degree == 1:
            return self.cells.vertices
        inside = self.cells.on_edges(lobatto_rule(self.degree)[0][1:-1])
        return np.concatenate([self.cells.vertices, inside], axis=1)

    def boundary_dofs_of_basis(self) -> Floats:
        values = self.basis(self._nodes())
        if self.degree > 1:
            values = np.concatenate([values, self._in_basis(self.sides.moments_of_monomials())], 1)
        return lanes.transposed(values)

    def boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        if degree not in self._fluxes:
            self._fluxes[degree] = self.sides.fluxes(degree)
        return self._in_basis(self._fluxes[degree][axis])

    @cached_property
    def dof_weights(self) -> Floats:
        """The energy of each dof's elliptic projection, but at least `least_weight`.

        In a flat cell the slope across counts only as if the cell were not flat.
        """
        slopes = np.array([self.operator((axis,), "elliptic") for axis in range(3)])
        least, flat = self.least_weight, self._flatness
        if flat is not None:
            across = np.einsum("apdl,al->pdl", slopes, flat.normal)
            slopes -= (1 - flat.ratio) * flat.normal[:, None, None] * across
            least = least * flat.ratio
        energies = np.einsum("apdl,apdl->dl", slopes, slopes) * self.cells.volume
        return np.maximum(energies[: self.num_boundary], least)

    @cached_property
    def stabilization(self) -> Floats:
        product, flat = super().stabilization, self._flatness
        if flat is None:
            return product
        return product + stiffness_across(self, self.sides, self._nodes(), flat)

    @cached_property
    def companion(self) -> Any:
        # The element holds its companion, so a reference back would keep both alive for too long.
        return SolidCompanion(proxy(self), self.sides)
