"""Terms in J(v) that are evaluated with NumPy like any others, and pulled back by J's factors.

For the values of J v within the cells this is several times quicker than `vemx.forms.rough`, and
nothing is compiled. It is the only way where J v is a polynomial on the thirds of each triangle,
since DOLFINx has no such element.
"""

import numpy as np

from vemx.arrays import Floats
from vemx.element.family import Family
from vemx.element.macro import split_rule
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.places import CellPoints
from vemx.forms.facets import sides_of
from vemx.forms.terms import Integral, Terms
from vemx.parallel import raising_on_all_ranks
from vemx.polynomials.quadrature import simplex_rule


def can_evaluate(integral: Integral, family: Family) -> bool:
    """Whether the family's companion has the transposes that an integral in J(v) needs."""
    has_values_only = integral.measure == "dx" and not any(v.alpha for (v,) in integral.terms)
    return family.companion_is_split or (has_values_only and family.has_continuous_companion)


class EvaluatedTerms:
    """Some of the integrals in J(v) of a linear form, for which `can_evaluate` holds."""

    def __init__(self, terms: Terms, integrals: list[Integral], fields: Fields) -> None:
        self._elements, self._topology = terms.spaces[0].host.elements, terms.topology
        self._integrals, self._fields = integrals, fields

    def add_to_vector(self, vector: Floats) -> None:
        """Add to (local dofs, blocks) of the space's host. Collective."""
        with raising_on_all_ranks(self._topology.comm):
            for integral in self._integrals:
                add = self._add_cells if integral.measure == "dx" else self._add_facets
                add(integral, f"A coefficient of {integral.label}", vector)

    def _add_cells(self, integral: Integral, what: str, vector: Floats) -> None:
        topology, degree = self._topology, integral.degree
        is_split = self._elements.family.companion_is_split
        points, weights = split_rule(degree) if is_split else simplex_rule(topology.dim, degree)
        cells, region = np.arange(topology.cells.num_owned), integral.region
        if region is not None:
            cells = np.intersect1d(cells, topology.simplex_cells[region])
        for batch in self._elements.batches(cells):
            geometry, pull_back = batch.element.cells, batch.element.companion.apply_transpose
            places = CellPoints(topology, batch.cells, geometry, points)
            areas = geometry.shares * geometry.volume
            areas = areas if region is None else areas * region[places.simplices]
            evaluate, rule = Evaluator(self._fields, places), areas[:, None] * weights[:, None]
            for (v,), node in integral.terms.items():
                values = rule * evaluate.spread(evaluate(node, what)).reshape(rule.shape)
                local = pull_back(values, points, v.alpha) if v.alpha else pull_back(values, points)
                np.add.at(vector[:, v.block], batch.dofs.ravel(), local.ravel())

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
