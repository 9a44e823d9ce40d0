"""Continuous velocities whose divergence is a polynomial of degree k - 1.

A pressure of that degree therefore makes the divergence zero at every point. Each component has
the traces, the moments and the projected gradient of a scalar virtual element. What differs is the
L2 projection, which takes its moments against gradients from the divergence.
"""

from functools import cache, cached_property

import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.element.enhanced import EnhancedElement
from vemx.element.family import Sample
from vemx.element.flux import FluxElement, FluxFamily
from vemx.element.h1 import Conforming
from vemx.element.polygons import PolygonCells
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex, dimension
from vemx.polynomials.quadrature import at_gauss_points, gauss_rule, interval_basis
from vemx.polynomials.simplices import Simplices


@cache
def _edge_dofs(degree: int) -> Floats:
    """(dofs, polynomials): a component's dofs on an edge, ends first, of Legendre's polynomials."""
    inside = at_gauss_points(np.eye(degree - 1, degree + 1))
    return np.concatenate([interval_basis(degree, np.array([0.0, 1.0])), inside])


def _edge_shapes(degree: int, s: Floats) -> Floats:
    """(q, dofs): the functions of those dofs, at fractions s of the edge."""
    return interval_basis(degree, s) @ np.linalg.inv(_edge_dofs(degree))


def _excess_flux(edges: Sample, degree: int) -> Floats:
    """(m,): the normal component of the interpolant's error, against the polynomial of k - 1.

    The lower ones do not see that error, since their moments are dofs.
    """
    moments = edges.moments(degree - 1)
    dofs = np.concatenate([edges.values(np.eye(2)), at_gauss_points(moments[:-1])])
    error = np.tensordot(np.linalg.inv(_edge_dofs(degree))[degree - 1], dofs, 1) - moments[-1]
    return np.einsum("mc,cm->m", error, edges.geometry.normal)


def _for_both(matrix: Floats) -> Floats:
    """(2, rows, 2 dofs, ...): a matrix (rows, dofs, ...) applied to each of the two components."""
    result = np.zeros((2, len(matrix), 2 * matrix.shape[1], *matrix.shape[2:]))
    result[0, :, 0::2] = result[1, :, 1::2] = matrix
    return result


class Stokes(FluxFamily):
    """Dofs: vertex values, and the moments up to degree k - 2 on each edge and in each cell.

    The two components of each are neighbours. An edge holds its moments as the values of that
    projection at k - 1 Gauss points. So its own dofs fix the flux through it, whatever the values
    at its ends are, and two conditions that disagree at a corner cause no leak.
    """

    name = "VEM-Stokes"
    interleaves_components = True
    sobolev_space = ufl.H1
    least_degree = 2
    has_estimator = True

    @property
    def entity_dofs(self) -> tuple[int, ...]:
        return 2, 2 * (self.degree - 1), 2 * dimension(self.degree - 2, 2)

    def element(self, cells: PolygonCells) -> "StokesElement":
        return StokesElement(self, cells)

    def highest_projection(self, order: int) -> int:
        return self.degree + order

    def dof_orders(self, dim: int) -> Ints | None:
        pairs = np.arange(self.entity_dofs[1]).reshape(-1, 2)
        return np.stack([pairs.ravel(), pairs[::-1].ravel()]) if dim == 1 else None

    def dofs_of(self, sample: Sample) -> Floats:
        values = sample.moments(self.degree - 2)
        if sample.dim == 1:
            values = at_gauss_points(values)
        elif sample.dim == 2:
            excess = _excess_flux(sample.facets, self.degree)
            for group, element in sample.elements():
                values[:, group] += element.moments_to_absorb(excess[sample.facets_of(group)])
        return values.swapaxes(1, 2).reshape(2 * len(values), values.shape[1], 1)

    def has_trace(self, dim: int) -> bool:
        return True

    def trace(self, entities: Simplices, points: Floats) -> Floats:
        shapes = _edge_shapes(self.degree, points[:, 1]) if entities.dim else np.ones((1, 1))
        return _for_both(shapes).swapaxes(1, 2)[..., None]

    def stabilization_weight(self, order: int, volume: Floats, dofs: Ints) -> Floats | float:
        return super().stabilization_weight(order, volume, dofs // 2)


class _Component(EnhancedElement):
    """The scalar element that has the dofs of one component."""

    cells: PolygonCells

    def boundary_dofs_of_basis(self) -> Floats:
        k, cells = self.degree, self.cells
        s, weights = gauss_rule(k)
        rule = at_gauss_points(interval_basis(k - 2, s).T * weights)
        values = self.basis(cells.on_edges(s)).reshape(-1, cells.num_vertices, k, cells.lanes)
        inside = (rule @ values).reshape(len(values), -1, cells.lanes)
        return lanes.transposed(np.concatenate([self.basis(cells.vertices), inside], axis=1))

    def on_edges(self, s: Floats) -> Floats:
        """(edges, q, dofs): from the dofs to the values at fractions s of each edge."""
        k, n = self.degree, self.cells.num_vertices
        edges, matrix = np.arange(n)[:, None], np.zeros((n, self.num_dofs, len(s)))
        dofs = np.hstack([edges, (edges + 1) % n, n + (k - 1) * edges + np.arange(k - 1)])
        matrix[edges, dofs] = _edge_shapes(k, s).T
        return matrix.swapaxes(1, 2)

    def boundary_moments(self, alpha: MultiIndex, axis: int, degree: int) -> Floats:
        (s, weights), cells = gauss_rule(self.degree + 1), self.cells
        values = self.basis_up_to(degree)(cells.on_edges(s), degree)
        normals = (cells.normals[axis] / cells.volume)[:, None] * weights[:, None]
        traces = self.on_edges(s).reshape(-1, self.num_dofs)[:, : self.num_boundary]
        return traces.T @ (values * normals.reshape(-1, cells.lanes))


class StokesElement(FluxElement):
    """Along each edge, both components are polynomials of degree k."""

    def __init__(self, family: Stokes, cells: PolygonCells) -> None:
        super().__init__(family, cells)
        k = family.degree
        self._component = _Component(Conforming(k), cells, cells.num_vertices * k)

    @cached_property
    def normal_fluxes(self) -> Floats:
        traces = self._component.on_edges(gauss_rule(self.degree + 1)[0])
        fluxes = np.einsum("nqd,cnl->nqdcl", traces, self.cells.normals)
        return fluxes.reshape(-1, 2 * traces.shape[2], self.cells.lanes)

    @cached_property
    def divergence(self) -> Floats:
        return self.operator((0,), "l2", 0) + self.operator((1,), "l2", 1)

    @cached_property
    def dof_matrix(self) -> Floats:
        both = _for_both(lanes.transposed(self._component.dof_matrix))
        return lanes.transposed(both.reshape(-1, *both.shape[2:]))

    @cached_property
    def elliptic_projection(self) -> Floats:
        return np.concatenate(_for_both(self._component.elliptic_projection))

    @cached_property
    def l2_projection(self) -> Floats:
        """The moments that neither the dofs nor the divergence give are the elliptic projection's.

        This enhancement defines the space, and makes the projection onto degree k computable.
        """
        guess = _for_both(self._component.l2_projection)
        return np.concatenate(self._with_gradient_moments(guess, self.degree - 2))

    def projected(self, alpha: MultiIndex, degree: int, component: int = 0) -> Floats:
        """Above degree k - 1, a derivative's moments need those of the L2 projection."""
        if not alpha:
            return super().projected(alpha, degree, component)
        matrix = _for_both(self._component.projected(alpha, degree))[component]
        if degree >= self.degree:
            own = _for_both(self._component.l2_projection)[component]
            slopes = self.slopes[alpha[0], :, : self.size(degree)]
            matrix -= lanes.inner(slopes, self.operator((), "l2", component) - own)
        return matrix

    def moments_to_absorb(self, excess: Floats) -> Floats:
        """(moments, lanes, 2): the change that keeps an `_excess_flux` out of the divergence.

        With it, an interpolant's divergence is the projection of the given function's.
        """
        k, cells = self.degree, self.cells
        s, weights = gauss_rule(k + 1)
        # Against an edge's own direction, both its normal and its odd polynomials change sign.
        excess = excess * cells.directions**k * np.hypot(*cells.tangents) / cells.volume
        along = excess[:, None] * (weights * interval_basis(k - 1, s)[:, -1])[:, None]
        tests = slice(1, self.size(k - 1))
        outflows = lanes.apply(self.basis_on_edges[tests], along.reshape(-1, cells.lanes))
        change = self._least_with_moments(outflows[:, None], slice(self.size(k - 2)), tests)
        return change[:, :, 0].transpose(1, 2, 0)

    @property
    def elongation(self) -> Floats:
        """(lanes,): (r + 1 / r) / 2 for a cell that is r times as long as thick, by its inertia."""
        return (self._rounding[0] ** 2).sum(axis=(0, 1)) / 2

    @cached_property
    def stabilization(self) -> Floats:
        """The components' own, for the vectors of the round cell.

        In a cell that is r times as long as thick, a unit velocity across it squeezes out r along
        it, whose energy is r^3. With less weight, a force drives such flows without resistance.
        """
        rounding, own = self._rounding[0], self._component.stabilization
        metric = lanes.inner(rounding, rounding)
        both = np.einsum("ijl,abl->iajbl", own, metric * (2 * self.elongation - 1) ** 2)
        return both.reshape(2 * len(own), 2 * len(own), -1)
