"""Derivatives of linear forms that have been read and stabilised, by a Constant or by a Function.

They keep each term's quadrature rule and take in the automatic stabilisation, so they are the
derivatives of the very numbers that are assembled.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import ufl

from vemx.expression import nodes
from vemx.expression.leaves import Argument
from vemx.expression.nodes import Node
from vemx.expression.scalarize import as_expression
from vemx.forms.derivatives import Entry, holds, variation
from vemx.forms.form import is_callback
from vemx.forms.loads import Load
from vemx.forms.stabilization.derivative import Derivative
from vemx.forms.terms import Integral, Terms, by_leaves, expand, is_remainder
from vemx.space.function import Function


def _rewritten(
    integrals: list[Integral],
    change: Callable[[Node], Node],
    change_leaf: Callable[[Any], Any] = lambda leaf: leaf,
) -> list[Integral]:
    """The integrals that are left when the leaves of each key and then its whole term change."""
    result = []
    for integral in integrals:
        products = (
            reduce(Node.__mul__, (change_leaf(leaf).node for leaf in key), coefficient)
            for key, coefficient in integral.terms.items()
        )
        if (changed := change(nodes.total(products))) is not nodes.ZERO:
            result.append(replace(integral, terms=by_leaves(expand(changed))))
    return result


def acting_on(terms: Terms, state: Function) -> Terms:
    """A bilinear form with a Function in place of its trial function."""

    def known(leaf: Any) -> Any:
        return leaf.known(state) if isinstance(leaf, Argument) and leaf.number else leaf

    return replace(
        terms,
        spaces=terms.spaces[:1],
        integrals=_rewritten(terms.integrals, lambda term: term, known),
        stabilizing=_rewritten(terms.stabilizing, lambda term: term, known),
    )


def _slope_of_load(load: Load, entry: Entry) -> Load:
    terms = []
    for factor, source, weights in load.terms:
        if holds(factor, entry.constant):
            terms.append((entry.slope(factor), source, weights))
        if holds(weights, entry.constant):
            terms.append((factor, source, entry.slope(as_expression(weights))))
    return Load(terms)


def by_constant(terms: Terms, entry: Entry) -> Terms:
    """The derivative by one component of a Constant."""
    derivative = Derivative(entry, frozen=False)
    rough = [
        replace(i, integrands=tuple(map(entry.slope, i.integrands)))
        for i in _rewritten(terms.rough, derivative)
    ]
    loads = [(derivative(factor), load) for factor, load in terms.loads]
    loads += [(factor, _slope_of_load(load, entry)) for factor, load in terms.loads]
    return replace(
        terms,
        integrals=_rewritten(terms.integrals, derivative),
        stabilizing=_rewritten(terms.stabilizing, derivative),
        rough=rough,
        loads=[(factor, load) for factor, load in loads if factor is not nodes.ZERO and load.terms],
    )


def by_function(terms: Terms, function: Function) -> Terms:
    """The derivative by a Function, whose space becomes the trial space.

    As in a Jacobian, v stands for J(v), whose moments up to degree k are the same.
    """
    space = function.function_space
    derivative = Derivative(variation(function, ufl.TrialFunction(space)), frozen=False)
    rough = _rewritten(terms.rough, derivative, lambda v: v.but(view=None))
    return replace(
        terms,
        spaces=(terms.spaces[0], space),
        integrals=_rewritten(terms.integrals, derivative) + rough,
        stabilizing=_rewritten(terms.stabilizing, derivative),
        rough=[],
        loads=[],
    )


def is_empty(terms: Terms) -> bool:
    """Whether a form has no terms at all."""
    return not (terms.integrals or terms.stabilizing or terms.rough or terms.loads)


def moves_places(terms: Terms, terminal: Any) -> bool:
    """Whether a Constant or a Function changes a form's functionals, which the slopes miss."""
    sources: list[Any] = [source for _, load in terms.loads for _, source, _ in load.terms]
    sources += [i.support for i in terms.integrals if i.support is not None]
    return any(holds(place, terminal) for source in sources for place in source.expressions())


def changes_products(terms: Terms, terminal: Any) -> bool:
    """Whether it may change the matrices of a stabilisation, which the slopes miss too."""
    keys = (key for integral in terms.stabilizing for key in integral.terms)
    roots = (root for key in keys for leaf in key if is_remainder(leaf) for root in leaf.view.roots)
    is_held = any(leaf.source is terminal for leaf in nodes.leaves_of(roots))
    return is_held or is_callback(terms.form.stabilization)
