"""The derivatives of automatic stabilising terms, which UFL never sees."""

from functools import reduce
from typing import Any

import numpy as np
from ufl import classes
from ufl.corealg.traversal import traverse_unique_terminals

from vemx.expression import nodes
from vemx.expression.leaves import (
    ConstantValue,
    Differentiable,
    Field,
    Leaf,
    NativeFunction,
    VirtualFunction,
)
from vemx.expression.nodes import Node
from vemx.expression.scalarize import scalarize
from vemx.expression.views import View
from vemx.forms.derivatives import Scaling, Step
from vemx.forms.terms import expand, is_remainder


class Derivative:
    """One step, applied to automatic stabilising terms.

    Args:
        step: The step.
        frozen: Whether to leave the cells' factors as they are, so that a Jacobian is symmetric.
    """

    def __init__(self, step: Step, frozen: bool) -> None:
        self._step, self._frozen = step, frozen
        self._changes: dict[Node, Node] = {}

    def __call__(self, term: Node) -> Node:
        """The new term."""
        if isinstance(self._step, Scaling):
            return scalarize(self._step.factor)[0] * term
        parts = []
        for key, factor in expand(term).items():
            for i, leaf in enumerate(key):
                changed = (*key[:i], self._change(leaf), *key[i + 1 :])
                parts.append(reduce(Node.__mul__, changed, factor))
            for leaf in () if self._frozen and key[-1].value.is_remainder else factor.leaves:
                if (change := self._change(leaf)) is not nodes.ZERO:
                    # A factor such as sqrt(u) may have no slope where the remainder vanishes too.
                    slope = nodes.where_finite(nodes.differentiate(factor, leaf))
                    parts.append(reduce(Node.__mul__, key, slope * change))
        return nodes.total(parts)

    def changes_product(self, term: Node) -> bool:
        """Whether the product of a term's remainders changes too, which is left out."""
        views = (leaf.view for leaf in nodes.leaves_of([term]) if is_remainder(leaf))
        leaves = (leaf for view in views for root in view.roots for leaf in root.leaves)
        return any(self._change(leaf) is not nodes.ZERO for leaf in leaves)

    def _change(self, node: Node) -> Node:
        if node not in self._changes:
            self._changes[node] = self._change_of(node.value)
        return self._changes[node]

    def _change_of(self, leaf: Leaf) -> Node:
        if isinstance(self._step, Scaling) or not isinstance(
            leaf, ConstantValue | VirtualFunction | NativeFunction
        ):
            return nodes.ZERO
        change = self._step.of(leaf.source)
        if change.ufl_shape:
            change = change[tuple(map(int, np.unravel_index(leaf.component, change.ufl_shape)))]
        if isinstance(change, classes.Zero):
            return nodes.ZERO
        if isinstance(leaf, Field) and leaf.view is not None:
            space = leaf.space
            if leaf.is_remainder and not _lies_in(change, space):
                return nodes.ZERO
            change = View(space.ufl_domain(), leaf.view, "view") * change
        for axis in leaf.alpha if isinstance(leaf, Differentiable) else ():
            change = change.dx(axis)
        return scalarize(change, leaf.side)[0]


def _lies_in(direction: Any, space: Any) -> bool:
    """Whether a direction is made of a space's fields. No other has a remainder there."""
    return all(
        getattr(t.ufl_function_space(), "dofmap", None) is space.dofmap
        if isinstance(t, classes.FormArgument)
        else not isinstance(t, classes.GeometricQuantity)
        for t in traverse_unique_terminals(direction)
    )
