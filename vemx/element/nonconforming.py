"""The nonconforming virtual elements, whose functions share only their moments across an edge.

An edge holds the moments of v up to degree k - 1, in the form of the values of that projection at
the edge's k Gauss points. So a constant has the same value at all of them, which is what algebraic
multigrid expects. On triangles, k = 1 gives the element of Crouzeix and Raviart.
"""

from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats, Ints
from vemx.element.averaging import averaging, vertex_functions
from vemx.element.enhanced import EnhancedElement
from vemx.element.family import Family, Sample
from vemx.element.h1 import Conforming
from vemx.element.polygons import PolygonCells
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex, dimension
from vemx.polynomials.quadrature import (
    at_gauss_points,
    gauss_rule,
    lagrange_basis,
)
from vemx.polynomials.simplices import Simplices


class Nonconforming(Family):
    """Dofs: k for each edge, and the cell's moments up to degree k - 2."""

    name = "NCVEM"

    @property
    def entity_dofs(self) -> tuple[int, ...]:
        return 0, self.degree, dimension(self.degree - 2, 2)

    @property
    def has_korn_inequality(self) -> bool:
        """With one dof an edge, two cells can turn against each other about its middle."""
        return self.degree > 1

    @property
    def companion_degree(self) -> int:
        return self.degree + 4

    @property
    def companion_host(self) -> tuple[Any, int]:
        return Conforming, self.degree + 1

    def into_host(self, elements: Any, host: Any, prescribed: Bools) -> Any:
        return averaging(elements, host, prescribed)

    def host_vertex_functions(self, host: Any) -> Any:
        return vertex_functions(host)

    def element(self, cells: PolygonCells) -> "NonconformingElement":
        return NonconformingElement(self, cells, cells.num_vertices * self.degree)

    def dof_orders(self, dim: int) -> Ints | None:
        along = np.arange(self.degree)
        return np.stack([along, along[::-1]]) if dim == 1 else None

    def dofs_of(self, sample: Sample) -> Floats:
        if sample.dim == 2:
            return sample.moments(self.degree - 2)
        return at_gauss_points(sample.moments(self.degree - 1))

    def has_trace(self, dim: int) -> bool:
        """On an edge, v stands for its projection onto degree k - 1. A vertex has no value."""
        return dim == 1

    def trace(self, entities: Simplices, points: Floats) -> Floats:
        return lagrange_basis(gauss_rule(self.degree)[0], points[:, 1]).T[None, :, :, None]


class NonconformingElement(EnhancedElement):
    """A function's normal derivative is a polynomial of degree k - 1 along each edge."""

    cells: PolygonCells

    def boundary_dofs_of_basis(self) -> Floats:
        """The Legendre polynomial of degree k vanishes at the Gauss points.

        So there a polynomial of degree k has the values of its projection onto degree k - 1.
        """
        return lanes.transposed(self.basis(self.cells.on_edges(gauss_rule(self.degree)[0])))

    def _by_edges(self, of_edges: Floats) -> Floats:
        """(boundary dofs, lanes): a number for each edge, times the weights of its Gauss rule."""
        weights = gauss_rule(self.degree)[1]
        return (of_edges[:, None] * weights[:, None]).reshape(self.num_boundary, -1)

    def boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        """Against degree k - 1 or less, v can be replaced by its projection on each edge."""
        values = lanes.transposed(self.dof_matrix[: self.num_boundary, : self.size(degree)])
        return values * self._by_edges(self.cells.normals[axis] / self.cells.volume)

    def kept_means(self) -> Floats:
        """The mean over the boundary for k = 1, and over the cell otherwise."""
        if self.degree > 1:
            return self.moment_dofs(1)
        lengths = np.hypot(*self.cells.tangents)
        return self._by_edges(lengths / lengths.sum(axis=0))[None]
