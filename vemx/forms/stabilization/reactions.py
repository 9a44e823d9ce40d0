"""Which Functions in the factor of the test function's value are stabilised, and by how much.

The old value of a time step must be stabilised as the new one is. Data need not be.
"""

from collections.abc import Iterator
from functools import reduce
from typing import Any

from vemx.expression import nodes
from vemx.expression.leaves import Field, VirtualFunction
from vemx.expression.nodes import Node
from vemx.forms.terms import Integral
from vemx.space.functionspace import FunctionSpace

#: For each reaction term of a matrix, the Functions of its space that it depends on.
#: The heat capacity c(old) gives {old}, and a constant one the empty set.
type Capacities = frozenset[frozenset[Any]]
#: A leaf of the test function, a Function's leaf, and their coefficient.
type Reaction = tuple[Field, Node, Node]
#: The factors of a product that depend on the space's Functions, or None if there are too many.
type _Monomial = tuple[Node, ...] | None
#: The space's Functions that a part depends on, and whether it is linear in one.
type _Dependence = tuple[frozenset[Any], bool]

#: A product of more factors is plain data, since multiplying out could take for ever.
_MOST_FACTORS = 12


def own_leaves(node: Node, space: FunctionSpace) -> list[Node]:
    """The leaves of the Functions of a space."""
    virtual = (w for w in node.leaves if isinstance(w.value, VirtualFunction))
    return [w for w in virtual if w.value.space == space]


def _as_products(root: Node, own: list[Node]) -> Node:
    """An expression with products in place of quotients and of whole powers."""

    def as_product(node: Node) -> Node:
        if node.op == "Division" and not node.args[1].leaves.keys().isdisjoint(own):
            return node.args[0] * (1 / node.args[1])
        if node.op == "Power" and node.args[1].value in range(1, _MOST_FACTORS + 1):
            return reduce(Node.__mul__, [node.args[0]] * int(node.args[1].value))
        return node

    return nodes.transform(root, as_product)


def _monomials(root: Node, space: FunctionSpace) -> dict[_Monomial, Node]:
    """An expression multiplied out in a space's Functions, so that its spelling does not matter."""
    own = own_leaves(root, space)
    places: dict[Node, int] = {}

    def key_of(node: Node) -> _Monomial:
        places.setdefault(node, len(places))
        return (node,)

    def key_of_product(a: _Monomial, b: _Monomial) -> _Monomial:
        if a is None or b is None or len(a) + len(b) > _MOST_FACTORS:
            return None
        return tuple(sorted(a + b, key=places.__getitem__))

    if not own:
        return {(): root}
    spelt_out = _as_products(root, own)
    return nodes.split(spelt_out, own.__contains__, key_of, key_of_product, (), strip=True)


def _functions_in(factors: tuple[Node, ...], space: FunctionSpace) -> frozenset[Any]:
    return frozenset(w.value.source for node in factors for w in own_leaves(node, space))


def capacities_of(integrals: list[Integral], space: FunctionSpace) -> Capacities:
    """What the reaction terms of a bilinear form's cell integrals depend on."""
    reactions = (c for i in integrals for (v, u), c in i.terms.items() if v.order == u.order == 0)
    monomials = (factors for node in reactions for factors in _monomials(node, space))
    return frozenset(_functions_in(factors, space) for factors in monomials if factors is not None)


def of_load(
    integral: Integral,
    space: FunctionSpace,
    diffused: list[Any],
    preferred: tuple[Any, ...],
    capacities: Capacities,
) -> Iterator[Reaction]:
    """The products c w that stand for the action of a term c u on a Function w.

    Args:
        integral: One integral of the load, as the user wrote it.
        space: The test space.
        diffused: The Functions whose gradients the load pairs with that of the test function.
        preferred: The Functions to take where two could be.
        capacities: What the reaction terms of the problem's matrix depend on.
    """
    if not any(own_leaves(node, space) for node in integral.terms.values()):
        return
    products = {v: _monomials(node, space) for (v,), node in integral.terms.items() if not v.order}
    is_linear = all(
        factors is not None and [node.op for node in factors] in ([], ["leaf"])
        for monomials in products.values()
        for factors in monomials
    )
    has_derivatives = any(
        w.value.order for c in integral.terms.values() for w in own_leaves(c, space)
    )
    is_data = not diffused and (integral.from_scalar or not (is_linear or has_derivatives))

    def is_action(w: Node, rest: tuple[Node, ...]) -> bool:
        if not rest:
            return bool(capacities) or not is_data
        if capacities:
            return _functions_in(rest, space) in capacities
        leaves = (leaf.value for node in rest for leaf in node.leaves)
        advects = any(leaf.source is w.value.source and leaf.order for leaf in leaves)
        return not advects and any(w.value.source is function for function in diffused)

    for v, monomials in products.items():
        for factors, coefficient in ((f, c) for f, c in monomials.items() if f):
            rests = {w: factors[:i] + factors[i + 1 :] for i, w in enumerate(factors)}
            found = [w for w in rests if w.op == "leaf" and not w.value.order]
            found = [w for w in found if is_action(w, rests[w])]
            found = [w for w in found if w.value.source in preferred] or found
            if len({w.value.source for w in found}) > 1:
                names = ", ".join(sorted(str(w.value.source) for w in found))
                raise ValueError(
                    f"It multiplies Functions of the test function's own space ({names}), so it is "
                    "ambiguous which of them to stabilise. Write .projection() for the one that is "
                    "a plain coefficient."
                )
            # Of several components of one Function, the test function's own is the natural one.
            for w in sorted(found, key=lambda w: w.value.component != v.component)[:1]:
                yield v, w, reduce(Node.__mul__, rests[w], coefficient)


def of_residual(
    integral: Integral, space: FunctionSpace, unknowns: tuple[Any, ...]
) -> Iterator[Reaction]:
    """The derivatives of a residual's reactions by the unknowns, and by their earlier values."""
    for (v,), node in integral.terms.items():
        if v.order == 0:
            yield from ((v, *pair) for pair in _linearised(node, own_leaves(node, space), unknowns))


def _linearised(node: Node, own: list[Node], unknowns: tuple[Any, ...]) -> list[tuple[Node, Node]]:
    def key_of(part: Node) -> _Dependence:
        return frozenset(w.value.source for w in own if w in part.leaves), part.op == "leaf"

    def key_of_product(a: _Dependence, b: _Dependence) -> _Dependence:
        return a[0] | b[0], a[1] and b[1] and not (a[0] and b[0])

    free: _Dependence = frozenset(), True
    parts = nodes.split(
        _as_products(node, own), own.__contains__, key_of, key_of_product, free, strip=False
    )
    values = [w for w in own if w.value.order == 0]
    apart = [part for (functions, _), part in parts.items() if functions.isdisjoint(unknowns)]
    slopes = [nodes.differentiate(node, w) for w in values if w.value.source in unknowns]
    curved = any(leaf.value.source in unknowns for slope in slopes for leaf in slope.leaves)
    # Earlier values, as in c(u) (u - old) or e(u) - e(old), must balance the unknown's share.
    known = (w for w in values if w.value.source not in unknowns)
    earlier = [w for w in known if curved or any(w in part.leaves for part in apart)]

    pairs = []
    for (functions, linear), part in parts.items():
        found = [(w, nodes.differentiate(part, w)) for w in values if w in part.leaves]
        if linear:
            pairs += found
        elif slopes:
            direct = [(w, slope) for w, slope in found if w.value.source in unknowns]
            pairs += direct
            # Where the term has no slope by the unknown, an earlier value is only a velocity.
            if direct or functions.isdisjoint(unknowns):
                pairs += [(w, nodes.where_finite(slope)) for w, slope in found if w in earlier]
    return pairs
