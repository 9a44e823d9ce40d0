"""The H1-conforming virtual elements."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import proxy

import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.element.companion import LocalCompanion
from vemx.element.enhanced import EnhancedElement, Enhancement
from vemx.element.faces import Sides
from vemx.element.family import Family, Sample
from vemx.element.polygons import PolygonCells
from vemx.element.solid import SolidElement
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex, dimension
from vemx.polynomials.quadrature import barycentric, interval_rule, lagrange_basis, lobatto_rule
from vemx.polynomials.simplices import Simplices


@dataclass(frozen=True)
class Conforming(Family):
    """Dofs: vertex values, k - 1 Gauss-Lobatto values along each edge, moments up to k - 2.

    In 3D both the faces and the cells have such moments.
    """

    enhancement: Enhancement = "orthogonal"

    name = "sobolev=1"
    sobolev_space = ufl.H1
    has_estimator = True
    dims = 2, 3

    @property
    def entity_dofs(self) -> tuple[int, ...]:
        return 1, *(dimension(self.degree - 2, dim) for dim in range(1, self.dim + 1))

    @property
    def companion_degree(self) -> int:
        return self.degree + (3 if self.dim == 2 else 1)

    @property
    def prefers_dofi_dofi(self) -> bool:
        return self.enhancement == "paper"

    @property
    def dofs_bound_values(self) -> bool:
        return self.degree == 1

    @property
    def locks_on_simplices(self) -> bool:
        return self.degree == 1

    def element(self, cells: Any) -> EnhancedElement:
        if self.dim == 3:
            return SolidElement(self, Sides(self.on_faces, cells), self.enhancement)
        return ConformingElement(self, cells, cells.num_vertices * self.degree, self.enhancement)

    def highest_projection(self, order: int) -> int:
        # The faces' moments are known only up to degree k.
        return self.degree + order if self.dim == 2 else self.degree

    def dof_orders(self, dim: int) -> Ints | None:
        along = np.arange(self.degree - 1)
        return np.stack([along, along[::-1]]) if dim == 1 and self.degree > 2 else None

    def dofs_of(self, sample: Sample) -> Floats:
        if sample.dim >= 2:
            return sample.moments(self.degree - 2)
        inside = barycentric(lobatto_rule(self.degree)[0][1:-1, None])
        return sample.values(inside if sample.dim else np.ones((1, 1)))

    def has_trace(self, dim: int) -> bool:
        return True

    def trace(self, entities: Simplices, points: Floats) -> Floats:
        if entities.dim == 0:
            return np.ones((1, 1, 1, 1))
        nodes = lobatto_rule(self.degree)[0][[0, -1, *range(1, self.degree)]]
        return lagrange_basis(nodes, points[:, 1]).T[None, :, :, None]

    def doubt_about_point_loads(self, convex: bool) -> str | None:
        if self.enhancement != "paper" or self.degree <= (6 if convex else 3):
            return None
        return (
            f'With enhancement="paper" at degree {self.degree}, the solution may be far too large. '
            "Use the default enhancement, or lower the degree."
        )


class ConformingElement(EnhancedElement):
    """A function is a polynomial of degree k along each edge."""

    cells: PolygonCells

    def boundary_dofs_of_basis(self) -> Floats:
        nodes = self.cells.vertices
        if self.degree > 1:
            inside = self.cells.on_edges(lobatto_rule(self.degree)[0][1:-1])
            nodes = np.concatenate([nodes, inside], axis=1)
        return lanes.transposed(self.basis(nodes))

    @cached_property
    def _normal_weights(self) -> Floats:
        """(2, boundary dofs, lanes): the Gauss-Lobatto rule for (g, n) on the boundary / area."""
        weights, normals = lobatto_rule(self.degree)[1], self.cells.normals / self.cells.volume
        at_vertices = weights[0] * (normals + np.roll(normals, 1, axis=1))
        inside = weights[1:-1, None] * normals[:, :, None]
        return np.concatenate([at_vertices, inside.reshape(2, -1, self.cells.lanes)], axis=1)

    def boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        size, cells = self.size(degree), self.cells
        if degree < self.degree:  # The nodes of the dofs make an exact rule.
            values = lanes.transposed(self.dof_matrix[: self.num_boundary, :size])
            return values * self._normal_weights[axis]
        s, weights = interval_rule(self.degree + degree)
        values = self.basis_up_to(degree)(cells.on_edges(s), degree)
        values = values.reshape(size, cells.num_vertices, len(s), cells.lanes)
        shapes = lagrange_basis(lobatto_rule(self.degree)[0], s).T * weights
        moments = (
            lanes.shared_product(shapes, values) * (cells.normals[axis] / cells.volume)[:, None]
        )
        at_vertices = moments[:, :, 0] + np.roll(moments[:, :, -1], 1, axis=1)
        inside = moments[:, :, 1:-1].reshape(size, -1, cells.lanes)
        return np.concatenate([at_vertices, inside], axis=1)

    @cached_property
    def companion(self) -> Any:
        # The element holds its companion, so a reference back would keep both alive for too long.
        return LocalCompanion(proxy(self))
