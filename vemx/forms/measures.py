"""Terms at points and along lines, which are written with ``H.measure``."""

from typing import Any

import numpy as np
from ufl.classes import VariableDerivative
from ufl.corealg.traversal import unique_pre_traversal

from vemx.arrays import Floats
from vemx.expression import nodes
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.leaves import Argument, Field
from vemx.expression.nodes import Node
from vemx.expression.views import ThroughCompanion
from vemx.forms.facets import TabulatedIntegral
from vemx.forms.scattered import ScatteredEvaluator, ScatteredPoints, is_read_through_companion
from vemx.forms.tabulation import Table
from vemx.forms.terms import Integral, Support, Terms
from vemx.parallel import anywhere, warn


def through_companions(root: Node) -> Node:
    """A node with J(w) for each field w, which has the degree that a quadrature must reach."""

    def change(node: Node) -> Node:
        if not is_read_through_companion(node.value):
            return node
        return node.value.but(view=ThroughCompanion(node.value.space.family.companion_degree)).node

    return nodes.transform(root, change)


def check_companion(leaf: Argument) -> None:
    """Refuse J(v) where the measure would read something else in its place."""
    if leaf.view.bcs and leaf.space.host is not leaf.space:
        raise ValueError(
            f"For {leaf.space.family.name}, a measure of points or lines reads the J that has no "
            "bcs. Write v for J(v), or use as_source."
        )
    if not is_read_through_companion(leaf):
        raise ValueError(
            f"For {leaf.space.family.name}, a measure of points or lines reads this term through "
            "the projection and not through J. Write v for J(v), or use as_source."
        )


def check_fixed(support: Support, integrand: Any) -> None:
    """Refuse a derivative by a variable that moves the points."""
    held = {part for place in support.expressions() for part in unique_pre_traversal(place)}
    for part in unique_pre_traversal(integrand) if held else ():
        if isinstance(part, VariableDerivative) and part.ufl_operands[1] in held:
            raise ValueError(
                f"The places of its measure depend on {part.ufl_operands[1]}, and UFL cannot "
                "differentiate them. Take finite differences."
            )


class MeasureIntegral(TabulatedIntegral):
    """One integral over the measure of some points or lines."""

    def __init__(self, terms: Terms, integral: Integral, fields: Fields) -> None:
        super().__init__(terms, integral, fields)
        assert integral.support is not None
        self._support, self._topology = integral.support, terms.topology
        self._placed_at: Floats | None = None
        self._places: ScatteredPoints
        self._is_checked = False
        known = [
            leaf for leaf in nodes.leaves_of(integral.terms.values()) if isinstance(leaf, Field)
        ]
        spaces = [*terms.spaces, *(leaf.space for leaf in known)]
        self._is_split = any(V.family.companion_is_split for V in spaces)

    def has_moved(self) -> bool:
        """Whether the points are not where they were at the last `refresh`. Collective."""
        now, before = self._support.state(self._topology.comm), self._placed_at
        is_same = now is not None and before is not None and np.array_equal(now, before)
        return anywhere(self._topology.comm, not is_same)

    def refresh(self) -> None:
        """Find the points in the mesh, unless they are where they were. Collective."""
        if not self.has_moved():
            return
        support, integral = self._support, self._integral
        self._places = places = support.scattered(
            self._topology, integral.degree, integral.entry, self._is_split
        )
        self._weights = places.weights[None]
        if integral.region is not None:
            self._weights = self._weights * integral.region[places.simplices]
        self._placed_at = support.state(self._topology.comm)
        if self._spaces and not self._is_checked:
            self._is_checked = True
            self._check()

    def _check(self) -> None:
        """Warn of a term in u that the mesh, and not the model, would decide. Collective."""
        support, space = self._support, self._spaces[0]
        support.check_as_term(space)
        codimension = self._topology.dim - support.dimension
        if self._spaces != (space, space) or codimension < 2:
            return
        # By the trace theorem, the energy bounds a derivative there only below this order.
        limit = max(space.family.sobolev, 1) - codimension / 2
        if all(leaf.order < limit for key in self._integral.terms for leaf in key):
            return
        if support.radius is not None:
            support.check_resolution(space)
            return
        warn(
            self._topology.comm,
            f"The term {self._integral.label} holds the unknown "
            f"{('at a point', 'on a line in 3D')[support.dimension]}, where a source makes it "
            "infinite. So the result depends on the mesh, and the term fades under refinement. "
            f"Give the true size, as in {type(support).__name__}(..., radius=0.1).",
        )

    def _table(self, leaf: Argument) -> Table:
        return self._places.table(leaf, self._fields.kind)

    def _evaluator(self) -> Evaluator:
        return ScatteredEvaluator(self._fields, self._places)
