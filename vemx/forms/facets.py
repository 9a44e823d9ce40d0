"""Integrals that are assembled from sparse tables, such as those over the cells' facets."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from vemx.arrays import Floats
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.leaves import Argument
from vemx.expression.places import BoundaryPoints
from vemx.forms.tabulation import Table, Triplets, tabulate
from vemx.forms.terms import Integral, Key, Terms, facets_of
from vemx.mesh.topology import Topology
from vemx.polynomials.quadrature import simplex_rule


def sides_of(topology: Topology, integral: Integral, points: Floats) -> list[BoundaryPoints]:
    """Points on the facets of a ds or dS integral, from each side. '+' is the cell of lower id."""
    facets, count = (
        facets_of(topology, integral.measure, integral.region),
        1 + (integral.measure == "dS"),
    )
    return [
        BoundaryPoints(topology, topology.dim - 1, facets, points, side) for side in range(count)
    ]


class TabulatedIntegral(ABC):
    """An integral by weighted places, at which the basis functions are tabulated."""

    #: (q, m), for this rank's places.
    _weights: Floats

    def __init__(self, terms: Terms, integral: Integral, fields: Fields) -> None:
        self._spaces, self._integral, self._fields = terms.spaces, integral, fields

    @abstractmethod
    def _table(self, leaf: Argument) -> Table:
        """The values of an argument at the places."""

    @abstractmethod
    def _evaluator(self) -> Evaluator:
        """What gives the coefficients' current values there."""

    def _weighted(self) -> list[tuple[Key, Floats]]:
        if not self._weights.size:
            return []
        evaluate = self._evaluator()
        what = f"A coefficient of {self._integral.label}"
        terms = self._integral.terms.items()
        return [(key, (self._weights * evaluate(node, what)).ravel()) for key, node in terms]

    def scalar(self) -> float:
        """This rank's share of a scalar form."""
        return float(sum(weights.sum() for _, weights in self._weighted()))

    def add_to_vector(self, vector: Floats) -> None:
        """Add to (local dofs, blocks)."""
        for (v,), weights in self._weighted():
            vector[:, v.block] += weights @ self._table(v).values @ self._table(v).coefficients

    def add_to_matrix(self, triplets: Triplets) -> None:
        """Add to a matrix in local numbers."""
        test, trial = self._spaces
        for (v, u), weights in self._weighted():
            left, right = self._table(v), self._table(u)
            inner = left.values.T @ (sparse.diags_array(weights) @ right.values)
            block = (left.coefficients.T @ (inner @ right.coefficients)).tocoo()
            rows = block.row.astype(np.int64) * test.block_size + v.block
            triplets.add(rows, block.col.astype(np.int64) * trial.block_size + u.block, block.data)


class FacetIntegral(TabulatedIntegral):
    """One ds or dS integral. Each facet is integrated by its owner."""

    def __init__(self, terms: Terms, integral: Integral, fields: Fields) -> None:
        super().__init__(terms, integral, fields)
        points, weights = simplex_rule(terms.topology.dim - 1, integral.degree)
        self._sides = sides_of(terms.topology, integral, points)
        self._weights = weights[:, None] * self._sides[0].geometry.measure
        self._tables: dict[Argument, Table] = {}

    def _table(self, leaf: Argument) -> Table:
        """One table serves both arguments and all blocks."""
        key = leaf.but(number=0, component=leaf.component - leaf.block)
        if key not in self._tables:
            self._tables[key] = tabulate(key, self._sides[leaf.side == "-"], self._fields.kind)
        return self._tables[key]

    def _evaluator(self) -> Evaluator:
        return Evaluator(self._fields, *self._sides)
