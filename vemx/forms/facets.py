"""Integrals over the polygons' edges. Each edge is integrated by its owner."""

import numpy as np
from scipy import sparse

from vemx.arrays import Floats
from vemx.element.quadrature import interval_rule
from vemx.forms.tabulation import Triplets, tabulate
from vemx.forms.terms import Integral, Terms, edges_of
from vemx.space.evaluation import Evaluator, Fields
from vemx.space.functionspace import FunctionSpace
from vemx.space.nodes import Leaf
from vemx.space.sites import EdgeSites


class FacetIntegral:
    """One ds or dS integral. The '+' side of an edge is its cell of lower number."""

    def __init__(self, terms: Terms, integral: Integral, fields: Fields) -> None:
        polygons = terms.polygons
        self._spaces, self._integral, self._fields = terms.spaces, integral, fields
        corners = polygons.edge_corners[edges_of(polygons, integral.measure, integral.region)]
        s, weights = interval_rule(integral.degree)
        self._plus = EdgeSites(polygons, corners[:, 0], s)
        self._minus = (
            EdgeSites(polygons, corners[:, 1], 1 - s) if integral.measure == "dS" else None
        )
        self._weights = weights[:, None] * self._plus.length
        self._tables: dict[tuple[int, Leaf], sparse.csr_array] = {}

    def _table(self, space: FunctionSpace, leaf: Leaf) -> sparse.csr_array:
        key = (id(space.dofmap), leaf._replace(kind="", component=0))
        if key not in self._tables:
            sites = self._minus if leaf.side == "-" and self._minus else self._plus
            self._tables[key] = tabulate(space.dofmap, sites, leaf, self._fields.kind)
        return self._tables[key]

    def _weighted(self) -> list[tuple[tuple[Leaf, ...], Floats]]:
        if not self._weights.size:
            return []
        evaluate = Evaluator(self._fields, self._plus, self._minus)
        what = f"A coefficient of {self._integral.label}"
        terms = self._integral.terms.items()
        return [(key, (self._weights * evaluate(node, what)).ravel()) for key, node in terms]

    def scalar(self) -> float:
        """This rank's share of a scalar form."""
        return float(sum(weights.sum() for _, weights in self._weighted()))

    def add_to_vector(self, vector: Floats) -> None:
        """Add to (local dofs, components)."""
        for (v,), weights in self._weighted():
            vector[:, v.component] += weights @ self._table(self._spaces[0], v)

    def add_to_matrix(self, triplets: Triplets) -> None:
        """Add to a matrix in local numbers."""
        test, trial = self._spaces
        for (v, u), weights in self._weighted():
            right = sparse.diags_array(weights) @ self._table(trial, u)
            block = (self._table(test, v).T @ right).tocoo()
            rows = block.row.astype(np.int64) * test.block_size + v.component
            triplets.add(
                rows, block.col.astype(np.int64) * trial.block_size + u.component, block.data
            )
