"""What the residual holds inside the cells.

The flux r1 is projected onto degree k - 1, which gives sigma. Integration by parts then leaves
r0 - div(sigma) in the cell, sigma . n on its facets, and the oscillation r1 - sigma. So no
coefficient is ever differentiated, and one that jumps within a cell is seen.
"""

from typing import Any

import numpy as np

from vemx.adaptivity.residual import Residual
from vemx.arrays import Floats
from vemx.expression.evaluation import Evaluator
from vemx.expression.nodes import Node
from vemx.expression.places import BoundaryPoints, CellPoints
from vemx.forms.stabilization.factors import trace_weight
from vemx.forms.terms import Integral
from vemx.polynomials import lanes
from vemx.polynomials.monomials import dimension, of_order, positions
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.elements import Batch

#: The weight in norms of each point close to a simplex's corner. These points see a jump that only
#: clips a cell, which would pass between the quadrature points.
_CORNER_WEIGHT = 0.01


class _Rule:
    """Values and means on a batch."""

    def __init__(self, residual: Residual, batch: Batch, degree: int) -> None:
        cells, count = batch.element.cells, batch.element.cells.dim + 1
        points, weights = simplex_rule(cells.dim, degree)
        corners = 0.01 + (1 - 0.01 * count) * np.eye(count)
        self._places = CellPoints(
            residual.fields.topology, batch.cells, cells, np.concatenate([points, corners])
        )
        self._evaluate, self._count = Evaluator(residual.fields, self._places), len(points) + count
        exact = np.append(weights, np.zeros(count))
        blended = np.append(weights * (1 - count * _CORNER_WEIGHT), np.full(count, _CORNER_WEIGHT))
        self.weights, self._blended = (
            (cells.shares[:, None] * w[:, None]).reshape(self._places.shape)
            for w in (exact, blended)
        )
        self.basis = batch.element.basis(self._places.relative, batch.element.degree - 1)

    def values(self, integral: Integral, node: Node) -> Any:
        """A coefficient, which is zero outside its integral's region."""
        if integral.region is None:
            return self._evaluate.unchecked(node)
        inside = integral.region[self._places.simplices].repeat(self._count, axis=0)
        return np.where(inside, self._evaluate.unchecked(node), 0.0) if inside.any() else 0.0

    def mean_square(self, values: Floats) -> Floats:
        """(lanes, components), of (components, q, lanes)."""
        return (values**2 * self._blended).sum(axis=1).T


class CellTerms:
    """The local cells' squared norms and coefficients, each as (cells, components).

    Args:
        residual: The residual.

    Attributes:
        interior: The squared norm of r0 - div(sigma).
        oscillation: That of r1 - sigma.
        remainder: The sum of the squared dofs of uh minus its elliptic projection.
        size: The mean square of the dofs of uh. In 3D, a length scales this and the last.
        diffusion, reaction: The mean eigenvalues of those two coefficients, without sign. A
            component without diffusion takes the mean of all.
    """

    def __init__(self, residual: Residual) -> None:
        space, topology = residual.space, residual.fields.topology
        self._residual, self._density = residual, residual.loads.density
        self._integrals = [i for i in residual.integrals if i.measure == "dx"]
        blank = np.zeros((6, topology.cells.size, space.block_size))
        self.interior, self.oscillation, self.remainder, self.size = blank[:4]
        self.diffusion, self.reaction = blank[4:]
        size = dimension(space.degree - 1, topology.dim)
        self._sigma = np.zeros((topology.dim, size, space.block_size, topology.cells.size))
        for batch in space.elements.batches():
            rule = _Rule(residual, batch, 2 * space.degree + (2 if topology.dim == 2 else 0))
            self._add_residual(batch, rule)
            self._add_coefficients(batch, rule)
            self._add_remainder(batch)

    def _add_residual(self, batch: Batch, rule: _Rule) -> None:
        element, size = batch.element, self._residual.space.block_size
        parts = np.zeros((1 + element.cells.dim, size, *rule.weights.shape))
        parts[0] = self._density[batch.cells].T[:, None]
        for integral in self._integrals:
            for (v,), node in integral.terms.items():
                parts[positions(1, element.cells.dim)[v.derivative], v.component] += rule.values(
                    integral, node
                )
        interior, flux = parts[0], parts[1:]
        sigma = np.einsum("dcql,pql->dpcl", flux, rule.basis * rule.weights)
        flux -= np.einsum("dpcl,pql->dcql", sigma, rule.basis)
        high, low = element.size(element.degree - 1), element.size(element.degree - 2)
        for alpha, component in zip(of_order(1, element.cells.dim), sigma, strict=True):
            slope = lanes.product(element.basis.derivative(alpha)[:low, :high], component)
            interior -= np.einsum("pcl,pql->cql", slope, rule.basis[:low])
        area = element.cells.volume[:, None]
        self.interior[batch.cells] = rule.mean_square(interior) * area
        self.oscillation[batch.cells] = sum(map(rule.mean_square, flux)) * area
        self._sigma[..., batch.cells] = [element.basis.as_monomials(part) for part in sigma]

    def normal_flux(self, places: BoundaryPoints) -> Floats:
        """(m, q, components): sigma . n on facets, as the cells of some places see it."""
        normal = np.einsum("dpcm,dm->pcm", self._sigma[..., places.cells], places.normal)
        return np.einsum("pcm,pqm->mqc", normal, places.monomials(self._residual.space.degree - 1))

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
        weight = np.reshape(element.least_weight, (-1, 1))
        self.remainder[batch.cells] = weight * (remainder**2).sum(axis=0).T
        self.size[batch.cells] = weight * (dofs**2).mean(axis=0).T
