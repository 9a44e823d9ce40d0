"""The penalty on the jumps of the gradient, which damps the oscillations of dominant advection.

It is symmetric and vanishes on smooth solutions, so loads and adjoints need no change.
"""

from typing import Any

from vemx.element.polynomials import of_order
from vemx.forms.stabilization.factors import DIAMETER, Coefficients
from vemx.space import nodes
from vemx.space.functionspace import FunctionSpace
from vemx.space.nodes import Leaf, Node
from vemx.space.scalarize import field

#: The penalty is this times speed * diameter^2 / degree^2.5. With both more and less, the
#: oscillations of an outflow layer reach further upstream.
PENALTY = 0.04
_WITHOUT_SIDES = ("constant", "SpatialCoordinate")


def _on_side(root: Node, side: str) -> Node:
    def restricted(node: Node) -> Node:
        if node.op != "leaf" or node.value.kind in _WITHOUT_SIDES:
            return node
        return nodes.leaf(node.value._replace(side=side), node.varies, node.degree, node.polynomial)

    return nodes.transform(root, restricted)


def jump_penalty(
    coefficients: Coefficients, v: Leaf, w: Leaf, space: FunctionSpace, sign: Any
) -> Node:
    """The integrand on the interior edges, for one component of the test function and a field."""
    weight = sign * coefficients.speed(v.component) * DIAMETER * DIAMETER
    mean = nodes.number(PENALTY / (2 * space.degree**2.5)) * (
        _on_side(weight, "+") + _on_side(weight, "-")
    )

    def jump(leaf: Leaf, alpha: tuple[int, int]) -> Node:
        plus, minus = (field(leaf._replace(alpha=alpha, side=side), space) for side in "+-")
        return plus - minus

    return mean * nodes.total(jump(v, alpha) * jump(w, alpha) for alpha in of_order(1))
