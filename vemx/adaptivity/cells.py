"""What the residual holds inside the cells.

The flux r1 is projected onto degree k - 1, which gives sigma. Integration by parts then leaves
r0 - div(sigma) in the cell, sigma . n on its facets, and the oscillation r1 - sigma. So no
coefficient is ever differentiated, and one that jumps within a cell is seen.

A plate also has moments r2, the factors of the second derivatives of v. Their projection M onto
degree k - 2 is integrated by parts first. That leaves M n on the facets, and adds -div(M) to sigma.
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
from vemx.polynomials.monomials import (
    MultiIndex,
    dimension,
    joined,
    multiplicity,
    of_order,
    positions,
)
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
        self.basis = batch.element.basis(self._places.relative, max(batch.element.degree - 1, 0))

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
        oscillation: For each order, that of what the projection of its factors misses.
        remainder: The weighted sum of the squared dofs of uh minus its elliptic projection.
        size: The mean square of the dofs of uh, with the same weight.
        coefficients: For each order, the mean eigenvalue of its coefficient, without sign: the
            reaction, the diffusion and a plate's rigidity. A component that lacks the highest one
            takes the mean of all.
        couplings: For a multiplier, the mean square of the factors of each other field's gradient.
    """

    def __init__(self, residual: Residual) -> None:
        space, topology, order = residual.space, residual.fields.topology, residual.order
        self._residual, self._density = residual, residual.loads.density
        self._integrals = [i for i in residual.integrals if i.measure == "dx"]
        shape, dim = (topology.cells.size, residual.size), topology.dim
        self.interior, self.remainder, self.size = np.zeros((3, *shape))
        self.oscillation, self.coefficients = np.zeros((2, order + 1, *shape))
        self.couplings = {j: np.zeros(shape) for j in (() if order else residual.couplings)}
        # The factors of grad(v) and of grad(grad(v)), as tensors of polynomials.
        self._tensors = {
            j: np.zeros((*[dim] * j, dimension(space.degree - j, dim), *shape[::-1]))
            for j in range(1, order + 1)
        }
        for batch in space.elements.batches():
            rule = _Rule(residual, batch, 2 * residual.degree + (2 if dim == 2 else 0))
            self._add_residual(batch, rule)
            self._add_coefficients(batch, rule)
            if order:
                self._add_remainder(batch)

    def _add_residual(self, batch: Batch, rule: _Rule) -> None:
        element, order, dim = batch.element, self._residual.order, batch.element.cells.dim
        place, area = positions(order, dim), element.cells.volume[:, None]
        parts = np.zeros((len(place), self._residual.size, *rule.weights.shape))
        parts[0] = self._density[batch.cells].T[:, None]
        for integral in self._integrals:
            for (v,), node in integral.terms.items():
                parts[place[v.derivative], v.component] += rule.values(integral, node)
        # What integration by parts has moved onto each derivative of the next lower order.
        moved: dict[MultiIndex, Any] = {}
        for j in range(order, 0, -1):
            high, low = element.size(element.degree - j), element.size(element.degree - j - 1)
            basis, projected = rule.basis[:high], {}
            for alpha in of_order(j, dim):
                own = np.einsum("cql,pql->pcl", parts[place[alpha]], basis * rule.weights)
                missed = parts[place[alpha]] - np.einsum("pcl,pql->cql", own, basis)
                self.oscillation[j, batch.cells] += rule.mean_square(missed) * area
                if alpha in moved:
                    own[: len(moved[alpha])] += moved[alpha]
                projected[alpha] = own / multiplicity(alpha)
            for axes in np.ndindex(*[dim] * j):
                entry = projected[joined(axes)]
                self._tensors[j][axes][..., batch.cells] = element.basis.as_monomials(entry)
                slope = lanes.product(element.basis.derivative(axes[-1:])[:low, :high], entry)
                moved[axes[:-1]] = moved.get(axes[:-1], 0.0) - slope
        if order:
            parts[0] += np.einsum("pcl,pql->cql", moved[()], rule.basis[: len(moved[()])])
        self.interior[batch.cells] = rule.mean_square(parts[0]) * area

    def on_facets(self, places: BoundaryPoints) -> Floats:
        """(1 + dim, m, q, components): sigma . n and M n, the factors of v and of its gradient."""
        dim = len(places.normal)
        result = np.zeros((1 + dim, *places.shape[::-1], self._residual.size))
        for j, tensor in self._tensors.items():
            normal = np.einsum("...dpcm,dm->...pcm", tensor[..., places.cells], places.normal)
            monomials = places.monomials(self._residual.space.degree - j)
            result[0 if j == 1 else slice(1, None)] = np.einsum(
                "...pcm,pqm->...mqc", normal, monomials
            )
        return result

    def _add_coefficients(self, batch: Batch, rule: _Rule) -> None:
        residual = self._residual
        traces = np.zeros((residual.order + 1, residual.size, *rule.weights.shape))
        for integral in residual.operator:
            for (v, u), node in integral.terms.items():
                if v.component == u.component and (weight := trace_weight(v, u)):
                    traces[v.order, v.component] += weight * rule.values(integral, node)
        means = (np.abs(traces) * rule.weights).sum(axis=2).swapaxes(1, 2)
        means[-1] = np.where(means[-1] > 0, means[-1], means[-1].mean(axis=1, keepdims=True))
        self.coefficients[:, batch.cells] = means
        for field, squares in self.couplings.items():
            for integral in residual.couplings[field]:
                for (v, u), node in integral.terms.items():
                    if u.order == 1:
                        mean = (rule.values(integral, node) ** 2 * rule.weights).sum(axis=0)
                        squares[batch.cells, v.component] += mean / batch.element.cells.dim

    def _add_remainder(self, batch: Batch) -> None:
        element, family = batch.element, batch.element.family
        dofs = self._residual.u.values[batch.dofs].swapaxes(1, 2)
        projected = lanes.product(element.elliptic_projection, dofs)
        remainder = dofs - lanes.product(element.dof_matrix, projected)
        energy = family.stabilization_weight(
            self._residual.order, element.cells.volume, np.array(len(dofs))
        )
        # The components of a vector-valued family share their dofs.
        weight = np.reshape(element.least_weight * energy / family.value_size, (-1, 1))
        self.remainder[batch.cells] = weight * (remainder**2).sum(axis=0).T
        self.size[batch.cells] = weight * (dofs**2).mean(axis=0).T
