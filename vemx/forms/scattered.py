"""Quadrature points that lie anywhere in the mesh, and the values of J v there."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vemx.arrays import Bools, Floats, Ints
from vemx.element.element import Derivatives, Projection
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.leaves import Field, Leaf, VirtualFunction
from vemx.expression.places import SimplexPoints
from vemx.forms.tabulation import Table, tabulate
from vemx.forms.values import Product, through_companion, through_sums
from vemx.mesh.locate import Located, places_of, touching
from vemx.mesh.topology import Topology
from vemx.parallel import Route
from vemx.polynomials.simplices import barycentric_gradients
from vemx.space.hosting import map_of_one_block


class Rule(NamedTuple):
    """Weighted points that add up to some sums. Only rank 0 has points.

    Attributes:
        points: (p, dim). Those without weight only have to lie in the mesh.
        rows: (p,), the sum to which each one adds.
        weights: (p,).
        size: The number of sums, on every rank.
    """

    points: Floats
    rows: Ints
    weights: Floats
    size: int

    def only(self, kept: Bools) -> "Rule":
        """The rule with some of its points."""
        return Rule(self.points[kept], self.rows[kept], self.weights[kept], self.size)


def is_read_through_companion(leaf: Leaf) -> bool:
    """Whether a leaf stands for J of a function at scattered points, and not for a projection.

    Second derivatives are projections, since those of J v jump and are less accurate.
    """
    return (
        isinstance(leaf, Field)
        and leaf.space.family.has_continuous_companion
        and not isinstance(leaf.view, Projection)
        and leaf.order < 2
    )


@cache
def _slope_rule(degree: int) -> tuple[Floats, Floats]:
    """Points in (-1/2, 1/2), and the weights that give a polynomial's exact slope at zero."""
    steps = np.polynomial.chebyshev.chebpts1(degree + 1) / 2
    return steps, np.linalg.inv(np.vander(steps, increasing=True))[1]


def _parts(topology: Topology, rule: Rule, located: Located) -> tuple[Floats, Ints, Floats, Ints]:
    """The place, row, weight and simplex for each owned cell that touches a point. Collective."""
    rows, weights = (located.route.send(a[located.found]) for a in (rule.rows, rule.weights))
    used, comm = np.flatnonzero(weights), topology.comm
    points = places_of(topology, located)[used]
    which, cells, simplices = touching(topology, points)
    shares = weights[used[which]] / np.bincount(which)[which]
    parts = [points[which], rows[used[which]], shares]
    if comm.size > 1:
        owners = np.append(np.full(topology.cells.num_owned, comm.rank), topology.cells.owners)
        route = Route(comm, owners[cells])
        ids, *parts = map(route.send, [topology.cell_ids[cells], *parts])
        which, cells, simplices = touching(topology, parts[0])
        is_meant = topology.cell_ids[cells] == ids[which]
        parts, simplices = [part[which[is_meant]] for part in parts], simplices[is_meant]
    return parts[0], parts[1], parts[2], simplices


class ScatteredPoints(SimplexPoints):
    """This rank's share of a rule. The cells that touch a point share its weight equally.

    So a point on a facet counts once, and each of its parts lies in one owned cell. Making them is
    collective.

    Attributes:
        rows, weights: (m,), as in the rule.
        located: Their simplices and their coordinates in those.
    """

    def __init__(self, topology: Topology, rule: Rule, located: Located) -> None:
        points, self.rows, self.weights, simplices = _parts(topology, rule, located)
        corners = topology.nodes[topology.simplices[simplices]].T.copy()
        self._gradients = barycentric_gradients(corners)
        coordinates = np.einsum("dcm,dm->mc", self._gradients, points.T - corners[:, 0])
        coordinates[:, 0] += 1
        super().__init__(topology, simplices, coordinates[None])
        self.located = replace(located, simplices=simplices, coordinates=coordinates)
        self._tables: dict[object, Table] = {}

    def table(self, leaf: Field, default: Derivatives) -> Table:
        """The table of a leaf. One serves all arguments, Functions and blocks of a space."""
        key = (leaf.space.elements, is_read_through_companion(leaf), leaf.operator(default))
        if key not in self._tables:
            self._tables[key] = (
                self._of_companion(leaf) if key[1] else tabulate(leaf, self, default)
            )
        return self._tables[key]

    def _of_companion(self, leaf: Field) -> Table:
        space, located, count = leaf.space, self.located, len(self.cells)
        elements = space.host.elements
        rows, weights = np.arange(count), np.ones(count)
        dofs = elements.dofmap.numbering.size
        product, add = Product(count, dofs), through_companion
        if elements.family.companion_is_split:
            add = partial(through_sums, alpha=leaf.alpha)
        elif leaf.alpha:
            # J v is a polynomial on each simplex, so its values along a line give its slope.
            (axis,), (steps, slopes) = leaf.alpha, _slope_rule(elements.family.companion_degree)
            rates = np.abs(self._gradients[axis]).max(axis=0)
            moves = steps[:, None, None] * (self._gradients[axis] / rates).T
            located = replace(
                located,
                simplices=np.tile(located.simplices, len(steps)),
                coordinates=np.concatenate(located.coordinates + moves),
            )
            rows, weights = np.tile(rows, len(steps)), np.outer(slopes, rates).ravel()
        add(elements, located, rows, weights, product)
        values, *shared = (factor.tocsr() for factor in product.factors())
        coefficients = shared[0] if shared else sparse.eye_array(dofs, format="csr")
        if space.host is not space:
            # A matrix knows no conditions, and a load must read v as the matrix beside it does.
            free = np.zeros(self.topology.facets.size, dtype=bool)
            coefficients = coefficients @ map_of_one_block(space, free).tocsr()
        return Table(values, coefficients)


class ScatteredEvaluator(Evaluator):
    """The values of nodes at scattered points, where Functions are read through J."""

    def __init__(self, fields: Fields, places: ScatteredPoints) -> None:
        super().__init__(fields, places)
        self._table = places.table

    def _of_leaf(self, leaf: Leaf) -> Floats:
        if not (isinstance(leaf, VirtualFunction) and is_read_through_companion(leaf)):
            return super()._of_leaf(leaf)
        values, coefficients = self._table(leaf, self.fields.kind)
        return (values @ (coefficients @ leaf.source.values[:, leaf.block]))[None]
