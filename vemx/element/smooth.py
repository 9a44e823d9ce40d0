"""The H^p-conforming virtual elements for p >= 2."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from weakref import proxy

import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.element.enhanced import EnhancedElement, Enhancement
from vemx.element.family import Family, Sample
from vemx.element.hermite import Edges, edge_moments
from vemx.element.macro import BUBBLE_DEGREE
from vemx.element.polygons import PolygonCells
from vemx.element.smooth_companion import SmoothCompanion
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex, dimension, positions, up_to
from vemx.polynomials.quadrature import interval_rule
from vemx.polynomials.simplices import Simplices


@dataclass(frozen=True)
class Smooth(Family):
    """Dofs: scaled derivatives below order p at vertices, those of `edge_moments`, moments."""

    sobolev: int = 2
    enhancement: Enhancement = "orthogonal"

    sobolev_space = ufl.H2  # UFL has no name for the higher orders.
    dofs_hold_derivatives = True

    @property
    def name(self) -> str:
        return f"sobolev={self.sobolev}"

    @property
    def has_estimator(self) -> bool:  # type: ignore[override]
        return self.sobolev == 2

    @property
    def least_degree(self) -> int:
        return 2 * self.sobolev - 1

    @property
    def entity_dofs(self) -> tuple[int, ...]:
        k, p = self.degree, self.sobolev
        return dimension(p - 1, 2), len(edge_moments(k, p)), dimension(k - 2 * p, 2)

    @property
    def prefers_dofi_dofi(self) -> bool:
        return self.enhancement == "paper"

    @property
    def companion_degree(self) -> int | None:
        return self.degree + BUBBLE_DEGREE if self.sobolev == 2 else None

    @property
    def companion_is_split(self) -> bool:
        return self.sobolev == 2

    def element(self, cells: PolygonCells) -> "SmoothElement":
        return SmoothElement(self, cells)

    def highest_projection(self, order: int) -> int:
        return self.degree + order

    def _edges(self, edges: Simplices) -> Edges:
        assert edges.scales is not None
        return Edges(self.degree, self.sobolev, edges.tangents[:, 0], 1.0, edges.scales)

    def dofs_of(self, sample: Sample) -> Floats:
        if sample.dim == 2:
            return sample.moments(self.degree - 2 * self.sobolev)
        if sample.dim == 0:
            assert sample.geometry.scales is not None
            scales, alphas = sample.geometry.scales.T, up_to(self.sobolev - 1, 2)
            return np.array(
                [sample.values(np.ones((1, 1)), a)[0] * scales ** len(a) for a in alphas]
            )
        (points, weights), edges, moments = (
            sample.rule(self.degree),
            self._edges(sample.geometry),
            [],
        )
        for j in range(self.sobolev):
            rule, shares = edges.functionals(j, points[:, 1], weights)
            normal = sum(sample.values(points, a) * share[:, None] for a, share in shares.items())
            moments.append(np.einsum("dqm,qmc->dmc", rule, normal))
        return np.concatenate(moments)

    def has_trace(self, dim: int) -> bool:
        return True

    def trace(self, entities: Simplices, points: Floats) -> Floats:
        return self.derivative_trace(entities, points, ())

    @property
    def trace_order(self) -> int:
        return self.sobolev - 1

    def derivative_trace(self, entities: Simplices, points: Floats, alpha: MultiIndex) -> Floats:
        if entities.dim == 1:
            return self._edges(entities).weights(alpha, points[:, 1])[None]
        assert entities.scales is not None
        own = np.eye(1, self.entity_dofs[0], positions(self.trace_order, 2)[alpha])
        return own[:, :, None, None] / entities.scales ** len(alpha)

    def stabilization_weight(self, order: int, volume: Floats, dofs: Ints) -> Floats | float:
        """Above the least degree the dofs include means, whose functions are steeper.

        The constants come close to the least error on the clamped plate and its H3 analogue.
        """
        steeper = (1 + 3 * (self.degree - self.least_degree)) ** (2 * order / self.sobolev)
        return steeper * factorial(order) ** 2 * super().stabilization_weight(order, volume, dofs)


class SmoothElement(EnhancedElement):
    """Along each edge, the j-th normal derivative is a polynomial of degree k - j."""

    cells: PolygonCells

    def __init__(self, family: Smooth, cells: PolygonCells) -> None:
        num_boundary = cells.num_vertices * sum(family.entity_dofs[:2])
        super().__init__(family, cells, num_boundary, family.enhancement)
        self._scales, self._per_vertex = cells.scales, family.entity_dofs[0]
        ends = np.stack([self._scales, np.roll(self._scales, -1, axis=0)])
        self._edges = Edges(family.degree, family.sobolev, cells.tangents, cells.directions, ends)

    @cached_property
    def companion(self) -> SmoothCompanion:
        # The element holds its companion, so a reference back would keep both alive for too long.
        return SmoothCompanion(proxy(self))

    def _derivatives_of_basis(self, points: Floats, alpha: MultiIndex) -> Floats:
        """(n, q, polynomials, lanes) at points (2, n q, lanes)."""
        values = self.basis(points, self.degree - len(alpha))
        derivatives = lanes.inner(values, self.basis.derivative(alpha))
        return derivatives.reshape(self.cells.num_vertices, -1, *derivatives.shape[1:])

    def boundary_dofs_of_basis(self) -> Floats:
        s, weights = interval_rule(2 * self.degree - 1)
        at_vertices, on_edges, points = [], [], self.cells.on_edges(s)
        for j in range(self.family.sobolev):
            rule, shares = self._edges.functionals(j, s, weights)
            normal: Floats | float = 0.0
            for alpha, share in shares.items():
                values = self._derivatives_of_basis(self.cells.vertices, alpha)
                at_vertices.append(values * self._scales[:, None, None] ** j)
                normal = normal + self._derivatives_of_basis(points, alpha) * share[:, None, None]
            on_edges.append(np.einsum("dqnl,nqil->ndil", rule, normal))
        parts = np.concatenate(at_vertices, axis=1), np.concatenate(on_edges, axis=1)
        return np.concatenate([part.reshape(-1, *part.shape[2:]) for part in parts])

    def boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        (s, weights), cells = interval_rule(self.degree + degree), self.cells
        values = self.basis_up_to(degree)(cells.on_edges(s), degree)
        values = values.reshape(len(values), cells.num_vertices, len(s), cells.lanes)
        values = values * (weights[:, None] * (cells.normals[axis] / cells.volume)[:, None])
        moments = np.einsum("inql,dqnl->indl", values, self._edges.weights(alpha, s))
        start, end, inside = np.split(moments, [self._per_vertex, 2 * self._per_vertex], axis=2)
        parts = start + np.roll(end, 1, axis=1), inside
        return np.concatenate([p.reshape(len(values), -1, cells.lanes) for p in parts], axis=1)

    def kept_means(self) -> Floats:
        """The mean over the vertices of each derivative below order p."""
        low, n = self._per_vertex, self.cells.num_vertices
        means = np.zeros((low, self.num_dofs, self.cells.lanes))
        for i, alpha in enumerate(up_to(self.family.sobolev - 1, 2)):
            means[i, i : n * low : low] = (self.cells.diameter / self._scales) ** len(alpha)
        return means
