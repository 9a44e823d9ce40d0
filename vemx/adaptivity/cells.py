"""What the residual holds inside the cells.

The flux r1 is projected onto degree k - 1, which gives sigma. Integration by parts then leaves
r0 - div(sigma) in the cell, sigma . n on its edges, and the oscillation r1 - sigma. So no
coefficient is ever differentiated, and one that jumps within a cell is seen.
"""

from typing import Any

import numpy as np

from vemx.adaptivity.residual import Residual
from vemx.arrays import Floats
from vemx.element import lanes
from vemx.element.polynomials import dimension, of_order
from vemx.element.quadrature import triangle_rule
from vemx.forms.stabilization.factors import trace_weight
from vemx.forms.terms import Integral
from vemx.space.dofmap import Batch
from vemx.space.evaluation import Evaluator
from vemx.space.nodes import Node
from vemx.space.sites import CellSites

#: Points close to a triangle's corners, and their weight in norms. They see a jump that only
#: clips a cell, which would pass between the quadrature points.
_CORNERS, _CORNER_WEIGHT = 0.01 + 0.97 * np.eye(3), 0.01


class _Rule:
    """Values and means on a batch."""

    def __init__(self, residual: Residual, batch: Batch, degree: int) -> None:
        cells, (points, weights) = batch.element.cells, triangle_rule(degree)
        self._sites = CellSites(
            residual.fields.polygons, batch.cells, cells, np.concatenate([points, _CORNERS])
        )
        self._evaluate, self._count = Evaluator(residual.fields, self._sites), len(points) + 3
        exact = np.append(weights, np.zeros(3))
        blended = np.append(weights * (1 - 3 * _CORNER_WEIGHT), np.full(3, _CORNER_WEIGHT))
        self.weights, self._blended = (
            (cells.shares[:, None] * w[:, None]).reshape(self._sites.shape)
            for w in (exact, blended)
        )
        self.basis = batch.element.basis(self._sites.relative, batch.element.degree - 1)

    def values(self, integral: Integral, node: Node) -> Any:
        """A coefficient, which is zero outside its integral's region."""
        if integral.region is None:
            return self._evaluate.unchecked(node)
        inside = integral.region[self._sites.triangles].repeat(self._count, axis=0)
        return np.where(inside, self._evaluate.unchecked(node), 0.0) if inside.any() else 0.0

    def mean_square(self, values: Floats) -> Floats:
        """(lanes, components), of (components, q, lanes)."""
        return (values**2 * self._blended).sum(axis=1).T


class CellTerms:
    """The local cells' squared norms and coefficients, each as (cells, components).

    Args:
        residual: The residual.
        s: The fractions of the edges at which fluxes are wanted.
        density: (cells, components), a load that is constant on each cell.

    Attributes:
        interior: The squared norm of r0 - div(sigma).
        oscillation: That of r1 - sigma.
        remainder: The sum of the squared dofs of uh minus its elliptic projection.
        size: The mean square of the dofs of uh.
        diffusion, reaction: The mean eigenvalues of those two coefficients, without sign. A
            component without diffusion takes the mean of all.
        fluxes: (corners, s, components): sigma . n on the edge that leaves each corner.
    """

    def __init__(self, residual: Residual, s: Floats, density: Floats) -> None:
        space, polygons = residual.space, residual.fields.polygons
        self._residual, self._s, self._density = residual, s, density
        self._integrals = [i for i in residual.integrals if i.measure == "dx"]
        blank = np.zeros((6, polygons.cells.size, space.block_size))
        self.interior, self.oscillation, self.remainder, self.size = blank[:4]
        self.diffusion, self.reaction = blank[4:]
        self.fluxes = np.zeros((len(polygons.corners), len(s), space.block_size))
        for batch in space.dofmap.batches():
            rule = _Rule(residual, batch, 2 * space.degree + 2)
            self._add_residual(batch, rule)
            self._add_coefficients(batch, rule)
            self._add_remainder(batch)

    def _add_residual(self, batch: Batch, rule: _Rule) -> None:
        element, size = batch.element, self._residual.space.block_size
        parts = np.zeros((3, size, *rule.weights.shape))
        parts[0] = self._density[batch.cells].T[:, None]
        for integral in self._integrals:
            for (v,), node in integral.terms.items():
                parts[v.derivative[0] + 2 * v.derivative[1], v.component] += rule.values(
                    integral, node
                )
        interior, flux = parts[0], parts[1:]
        sigma = np.einsum("dcql,pql->dpcl", flux, rule.basis * rule.weights)
        flux -= np.einsum("dpcl,pql->dcql", sigma, rule.basis)
        high, low = dimension(element.degree - 1), dimension(element.degree - 2)
        for alpha, component in zip(of_order(1), sigma, strict=True):
            slope = lanes.product(element.basis.derivative(alpha)[:low, :high], component)
            interior -= np.einsum("pcl,pql->cql", slope, rule.basis[:low])
        area = element.cells.area[:, None]
        self.interior[batch.cells] = rule.mean_square(interior) * area
        self.oscillation[batch.cells] = sum(map(rule.mean_square, flux)) * area
        self._add_fluxes(batch, sigma)

    def _add_fluxes(self, batch: Batch, sigma: Floats) -> None:
        cells = batch.element.cells
        points = cells.on_edges(self._s)
        basis = batch.element.basis(points.reshape(2, -1, cells.lanes), batch.element.degree - 1)
        tangents = cells.tangents / np.hypot(*cells.tangents)
        normal = np.einsum("dpcl,dnl->pcnl", sigma, np.stack([tangents[1], -tangents[0]]))
        offsets = self._residual.fields.polygons.offsets
        corners = offsets[batch.cells] + np.arange(cells.num_vertices)[:, None]
        basis = basis.reshape(-1, *points.shape[1:])
        self.fluxes[corners] = np.einsum("pcnl,pnsl->nlsc", normal, basis)

    def _add_coefficients(self, batch: Batch, rule: _Rule) -> None:
        traces = np.zeros((2, self._residual.space.block_size, *rule.weights.shape))
        for integral in self._residual.operator:
            for (v, u), node in integral.terms.items():
                if v.component == u.component and v.order < 2 and (weight := trace_weight(v, u)):
                    traces[v.order, v.component] += weight * rule.values(integral, node)
        self.reaction[batch.cells], own = (np.abs(traces) * rule.weights).sum(axis=2).swapaxes(1, 2)
        self.diffusion[batch.cells] = np.where(own > 0, own, own.mean(axis=1, keepdims=True))

    def _add_remainder(self, batch: Batch) -> None:
        element = batch.element
        dofs = self._residual.u.values[batch.dofs].swapaxes(1, 2)
        projected = lanes.product(element.elliptic_projection, dofs)
        remainder = dofs - lanes.product(element.dof_matrix, projected)
        self.remainder[batch.cells] = (remainder**2).sum(axis=0).T
        self.size[batch.cells] = (dofs**2).mean(axis=0).T
