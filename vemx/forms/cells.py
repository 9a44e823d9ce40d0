"""Integrals over a batch of cells: moments of coefficients, and local matrices and vectors."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.element.element import Derivatives, Element
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.leaves import InRegion, NativeFunction
from vemx.expression.nodes import Node
from vemx.expression.places import CellPoints
from vemx.forms.terms import Integral, Key
from vemx.polynomials import lanes
from vemx.polynomials.basis import Basis
from vemx.polynomials.cells import Cells
from vemx.polynomials.monomials import MultiIndex
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.elements import Elements

#: Local matrices (rows, columns, lanes), by the blocks of the test and the trial function.
type Blocks = dict[tuple[int, int], Floats]


def plan(
    elements: Elements, integrals: Sequence[Integral], count: int
) -> list[tuple[Ints, list[int]]]:
    """Batches of the first ``count`` local cells, each with the integrals that cover all of it."""
    topology = elements.topology
    covers = [
        np.ones(count, dtype=bool)
        if integral.region is None
        else np.bincount(topology.simplex_cells[integral.region], minlength=count)[:count] > 0
        for integral in integrals
    ]
    classes = [np.arange(count)] if count else []
    for cover, integral in zip(covers, integrals, strict=True):
        if integral.region is not None:
            parts = (cells[cover[cells] == inside] for cells in classes for inside in (True, False))
            classes = [cells for cells in parts if len(cells)]
    batches = []
    for cells in classes:
        if active := [i for i, cover in enumerate(covers) if cover[cells[0]]]:
            batches += [(cells[group], active) for group in elements.split(cells)]
    return sorted(batches, key=lambda batch: batch[0][0])


def _sees_simplices(integral: Integral) -> bool:
    """Whether a term may jump between the simplices of the triangulation within a cell."""
    leaves = (leaf.value for node in integral.terms.values() for leaf in node.leaves)
    return integral.region is not None or any(
        isinstance(leaf, NativeFunction | InRegion) for leaf in leaves
    )


class Quadrature:
    """The rule of one integral on one batch. All results are means over the cells."""

    def __init__(self, fields: Fields, integral: Integral, cells: Ints, basis: Basis) -> None:
        self._basis, self._integral = basis, integral
        self._geometry: Cells = basis.cells if _sees_simplices(integral) else basis.cells.coarsest
        topology = fields.topology
        self._places = CellPoints(
            topology, cells, self._geometry, simplex_rule(topology.dim, integral.degree)[0]
        )
        self._evaluate = Evaluator(fields, self._places)
        self._inside = None if integral.region is None else integral.region[self._places.simplices]
        if self._inside is not None and self._inside.all():
            self._inside = None
        self._grams: dict[tuple[Node, int, int], Floats] = {}

    @cached_property
    def _weights(self) -> Floats:
        weights = self._geometry.weights(self._integral.degree)
        if self._inside is None:
            return weights
        return weights * self._inside.repeat(len(self._places.barycentric), axis=0)

    def expect(self, nodes: Iterable[Node]) -> None:
        """Name the coefficients that will be asked for, which saves memory."""
        self._evaluate.expect(nodes)

    def is_uniform(self, node: Node) -> bool:
        """Whether a coefficient is constant on each cell, so that no quadrature is needed."""
        return self._inside is None and np.ndim(self._evaluate.unchecked(node)) < 2

    def _coefficient(self, node: Node) -> Floats:
        return self._evaluate(node, f"A coefficient of {self._integral.label}")

    def mean(self, node: Node) -> Floats:
        """(lanes,), or a number."""
        if self.is_uniform(node):
            return self._coefficient(node)
        known = [gram for key, gram in self._grams.items() if key[0] is node]
        return (known[0] if known else self.gram(node, 1, 1))[0, 0]

    def moments(self, node: Node, size: int) -> Floats:
        """(at most size, lanes): against the basis. Rows that vanish may be missing."""
        if self.is_uniform(node):
            return np.broadcast_to(self._coefficient(node), (1, self._geometry.lanes))
        return self.gram(node, size, 1)[:, 0]

    def gram(self, node: Node, rows: int, columns: int) -> Floats:
        """(rows, columns, lanes): the means of coefficient * p_i * p_j."""
        if (node, rows, columns) not in self._grams:
            weights = self._weights * self._coefficient(node)
            if rows == columns == 1:
                result = weights.sum(axis=0)[None, None]
            else:
                result = self._basis.gram(self._places.relative, weights, rows, columns)
            self._grams[node, rows, columns] = result
        return self._grams[node, rows, columns]


type Parts = Sequence[tuple[Quadrature, dict[Key, Node]]]


class Rules:
    """The quadrature of a batch. Integrals with one rule share the values of their coefficients."""

    def __init__(self, fields: Fields, cells: Ints, basis: Basis) -> None:
        self.fields, self.cells, self._basis = fields, cells, basis
        self._known: dict[tuple[int, int, bool], Quadrature] = {}

    def parts(self, integrals: Iterable[Integral]) -> Parts:
        """The terms of some integrals, each with its rule."""
        parts = [(self._rule(integral), integral.terms) for integral in integrals]
        for rule in self._known.values():
            rule.expect(node for own, _, node in _each_term(parts) if own is rule)
        return parts

    def _rule(self, integral: Integral) -> Quadrature:
        key = id(integral.region), integral.degree, _sees_simplices(integral)
        if key not in self._known:
            self._known[key] = Quadrature(self.fields, integral, self.cells, self._basis)
        return self._known[key]


def _each_term(parts: Parts) -> Iterator[tuple[Quadrature, Key, Node]]:
    return ((rule, key, node) for rule, terms in parts for key, node in terms.items())


def consistency(parts: Parts, test: Element, trial: Element, fields: Fields) -> Blocks:
    """The local matrices of bilinear terms, with polynomials in place of the arguments."""
    # For each test derivative, sum what it is paired with; then one product gives the block.
    paired: dict[tuple[int, int], dict[tuple[MultiIndex, Derivatives, int], Floats]] = {}
    area = test.cells.volume
    for rule, (v, u), node in _each_term(parts):
        left = v.operator(fields.kind)
        rows, right = len(test.operator(*left)), trial.operator(*u.operator(fields.kind))
        if rule.is_uniform(node):
            term = right[:rows] * (area * rule.mean(node))
        else:
            term = lanes.product(area * rule.gram(node, rows, len(right)), right)
        sums = paired.setdefault((v.block, u.block), {})
        if left in sums:
            short, term = sorted((term, sums[left]), key=len)
            term[: len(short)] += short
        sums[left] = term
    return {
        block: lanes.inner(
            np.concatenate([test.operator(*left)[: len(s)] for left, s in sums.items()]),
            np.concatenate(list(sums.values())),
        )
        for block, sums in paired.items()
    }


def local_vectors(parts: Parts, test: Element, fields: Fields) -> dict[int, Floats]:
    """The local vectors (dofs, lanes) of linear terms, by block."""
    vectors: dict[int, Floats] = {}
    for rule, (v,), node in _each_term(parts):
        operator = test.operator(*v.operator(fields.kind))
        moments = rule.moments(node, len(operator)) * test.cells.volume
        term = lanes.apply(lanes.transposed(operator[: len(moments)]), moments)
        vectors[v.block] = vectors[v.block] + term if v.block in vectors else term
    return vectors
