"""Terms in J(v) where J v is a polynomial only on the thirds of each triangle.

DOLFINx has no such element, and the coefficients live on the triangulation. So these terms are
evaluated with NumPy like any others, by a quadrature on the thirds.
"""

import numpy as np

from vemx.arrays import Floats
from vemx.element.macro import split_rule
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.places import CellPoints
from vemx.forms.facets import sides_of
from vemx.forms.terms import Integral, Terms
from vemx.parallel import raising_on_all_ranks
from vemx.polynomials.quadrature import simplex_rule


class SplitTerms:
    """The terms in J(v) of a linear form."""

    def __init__(self, terms: Terms, fields: Fields) -> None:
        self._elements, self._topology = terms.spaces[0].elements, terms.topology
        self._integrals, self._fields = terms.rough, fields

    def add_to_vector(self, vector: Floats) -> None:
        """Add to (local dofs, blocks). Collective."""
        with raising_on_all_ranks(self._topology.comm):
            for integral in self._integrals:
                add = self._add_cells if integral.measure == "dx" else self._add_facets
                add(integral, f"A coefficient of {integral.label}", vector)

    def _add_cells(self, integral: Integral, what: str, vector: Floats) -> None:
        topology, (points, weights) = self._topology, split_rule(integral.degree)
        cells, region = np.arange(topology.cells.num_owned), integral.region
        if region is not None:
            cells = np.intersect1d(cells, topology.simplex_cells[region])
        for batch in self._elements.batches(cells):
            geometry = batch.element.cells
            places = CellPoints(topology, batch.cells, geometry, points)
            areas = geometry.shares * geometry.volume
            areas = areas if region is None else areas * region[places.simplices]
            evaluate, rule = Evaluator(self._fields, places), areas[:, None] * weights[:, None]
            for (v,), node in integral.terms.items():
                values = rule * evaluate.spread(evaluate(node, what)).reshape(rule.shape)
                local = batch.element.companion.apply_transpose(values, points, v.alpha)
                np.add.at(vector[:, v.block], batch.dofs, local)

    def _add_facets(self, integral: Integral, what: str, vector: Floats) -> None:
        topology, (points, weights) = self._topology, simplex_rule(1, integral.degree)
        sides = sides_of(topology, integral, points)
        if not len(sides[0].cells):
            return
        evaluate = Evaluator(self._fields, *sides)
        for (v,), node in integral.terms.items():
            side = sides[v.side == "-"]
            values = (weights[:, None] * side.geometry.measure * evaluate(node, what)).ravel()
            within = np.tile(side.simplices[0] - topology.simplex_offsets[side.cells], len(points))
            coordinates = side.barycentric.reshape(-1, 3)
            cells, which = np.unique(np.tile(side.cells, len(points)), return_inverse=True)
            for _, some, lane, batch in self._elements.batches_of(cells, which):
                local = batch.element.companion.sums_at(
                    lane, within[some], coordinates[some], values[some], v.alpha
                )
                np.add.at(vector[:, v.block], batch.dofs, local)
