"""The penalty on the jumps of the gradient, which damps the oscillations of dominant advection.

It is symmetric and vanishes on smooth solutions, so loads and adjoints need no change.
"""

from vemx.expression import nodes
from vemx.expression.leaves import ConstantValue, Coordinate, Field
from vemx.expression.nodes import Node
from vemx.forms.stabilization.factors import DIAMETER
from vemx.polynomials.monomials import MultiIndex, of_order

#: The penalty is this times speed * diameter^2 / degree^2.5. With both more and less, the
#: oscillations of an outflow layer reach further upstream.
PENALTY = 0.04


def _on_side(root: Node, side: str) -> Node:
    def restricted(node: Node) -> Node:
        has_sides = node.op == "leaf" and not isinstance(node.value, ConstantValue | Coordinate)
        return node.value.but(side=side).node if has_sides else node

    return nodes.transform(root, restricted)


def jump_penalty(v: Field, w: Field, signed_speed: Node) -> Node:
    """The integrand on the interior facets, for one component of the test function and a field."""
    weight, family = signed_speed * DIAMETER * DIAMETER, v.space.family
    mean = (_on_side(weight, "+") + _on_side(weight, "-")) / 2

    def jump(leaf: Field, alpha: MultiIndex) -> Node:
        return leaf.but(alpha=alpha, side="+").node - leaf.but(alpha=alpha, side="-").node

    jumps = nodes.total(jump(v, alpha) * jump(w, alpha) for alpha in of_order(1, family.dim))
    return PENALTY / family.polynomial_degree**2.5 * mean * jumps
