"""The matrix by which a load depends on one of its Functions."""

from dataclasses import replace
from math import prod
from typing import Any

from vemx.expression import nodes
from vemx.expression.leaves import Argument, VirtualFunction
from vemx.expression.nodes import Node
from vemx.forms.terms import Integral, Terms, by_leaves, expand


def matrix_of(load: Terms, function: Any) -> Terms:
    """A load that is linear in a Function, stabilisation included, with a trial function for it."""

    def as_trial(node: Node) -> Node:
        leaf = node.value if node.op == "leaf" else None
        if not (isinstance(leaf, VirtualFunction) and leaf.source is function):
            return node
        same = {key: getattr(leaf, key) for key in ("space", "component", "side", "alpha", "view")}
        return Argument(number=1, **same).node

    def bilinear(integral: Integral) -> Integral:
        products = (prod((f.node for f in key), start=c) for key, c in integral.terms.items())
        whole = nodes.transform(sum(products, nodes.ZERO), as_trial)
        return replace(integral, terms={k: c for k, c in by_leaves(expand(whole)).items() if k})

    return replace(
        load,
        spaces=(load.spaces[0], function.function_space),
        integrals=[bilinear(integral) for integral in load.integrals],
        stabilizing=[bilinear(integral) for integral in load.stabilizing],
        originals=[],
    )
