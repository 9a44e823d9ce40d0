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
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex
from vemx.polynomials.quadrature import lobatto_rule


class SolidElement(EnhancedElement):
    """On each face, a function lies in the plane space of the same degree."""

    def __init__(self, family: Family, sides: Sides, enhancement: Enhancement) -> None:
        super().__init__(family, sides.cells, sides.num_dofs, enhancement)
        self.sides = sides
        self._fluxes: dict[int, Floats] = {}

    def _in_basis(self, of_monomials: Floats) -> Floats:
        size = len(of_monomials)
        if self.degree == 1:  # The linear monomials are orthonormal already.
            return of_monomials
        return lanes.product(self.basis.to_basis[:size, :size], of_monomials)

    def boundary_dofs_of_basis(self) -> Floats:
        if self.degree == 1:
            return lanes.transposed(self.basis(self.cells.vertices))
        inside = self.cells.on_edges(lobatto_rule(self.degree)[0][1:-1])
        values = self.basis(np.concatenate([self.cells.vertices, inside], axis=1))
        moments = self._in_basis(self.sides.moments_of_monomials())
        return lanes.transposed(np.concatenate([values, moments], axis=1))

    def boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        if degree not in self._fluxes:
            self._fluxes[degree] = self.sides.fluxes(degree)
        return self._in_basis(self._fluxes[degree][axis])

    @cached_property
    def dof_weights(self) -> Floats:
        """The energy of each dof's elliptic projection, but at least `least_weight`.

        Across a flat cell that energy is huge, and would lock the functions that are constant
        across it. So the slope in that direction counts only as if the cell were not flat.
        """
        slopes = np.array([self.operator((axis,), "elliptic") for axis in range(3)])
        shrinking, normal = self.cells.flatness
        if (shrinking < 1).any():
            slopes -= (
                (1 - shrinking) * normal[:, None, None] * np.einsum("apdl,al->pdl", slopes, normal)
            )
        energies = np.einsum("apdl,apdl->dl", slopes, slopes) * self.cells.volume
        return np.maximum(energies[: self.num_boundary], self.least_weight * shrinking)

    @cached_property
    def companion(self) -> Any:
        # The element holds its companion, so a reference back would keep both alive for too long.
        return SolidCompanion(proxy(self), self.sides)
