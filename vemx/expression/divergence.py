"""The check that a function which has only a divergence is not differentiated otherwise."""

from vemx.element.element import Projection
from vemx.expression import nodes
from vemx.expression.leaves import Field
from vemx.expression.nodes import Node


def check_divergences(root: Node) -> None:
    """Where a family has no gradient, an expression may hold only the sum of du_i/dx_i.

    It does so if it has the same derivative by each term of that sum.
    """
    for node in root.leaves:
        leaf = node.value
        if not isinstance(leaf, Field) or leaf.space.family.has_gradient:
            continue
        is_projected = isinstance(leaf.view, Projection)
        if (leaf.view.alpha if is_projected else leaf.alpha) == ():
            continue
        terms = [
            leaf.but(component=i, view=leaf.view._replace(alpha=(i,))).node
            if is_projected
            else leaf.but(component=i, alpha=(i,)).node
            for i in range(leaf.space.family.dim)
        ]
        slopes = {nodes.differentiate(root, term) for term in terms}
        if node not in terms or len(slopes) > 1 or any(t not in root.leaves for t in terms):
            leaf.space.family.check_gradient()
