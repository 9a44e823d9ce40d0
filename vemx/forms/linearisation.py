"""Finding, in a linear form, the Functions that stand where a trial function could.

Their terms inherit the stabilisation of the bilinear form, so that the action of a form is its
matrix times the vector, and both sides of a time step are stabilised alike.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from vemx.forms.terms import Integral, Terms, naming
from vemx.space import nodes
from vemx.space.nodes import Leaf, Node


class Linearised(NamedTuple):
    """A Function, and for each cell integral the terms in which it is the trial function."""

    function: Any
    integrals: list[Integral]


class _Slope(NamedTuple):
    """The coefficient of a Function's leaf w in the factor of a test leaf v."""

    integral: int
    v: Leaf
    w: Leaf
    coefficient: Node


#: The ids of the own-space functions that a part depends on, and whether it is linear in one.
type _Dependence = tuple[frozenset[int], bool]


def _reactions(node: Node, own: list[Node], unknown: Any) -> list[tuple[Node, Node]]:
    """Pairs of a function's value and its coefficient, in the factor of the test value."""

    def key_of(part: Node) -> _Dependence:
        return frozenset(id(w.value.source) for w in own if w in part.leaves), part.op == "leaf"

    def key_of_product(a: _Dependence, b: _Dependence) -> _Dependence:
        return a[0] | b[0], a[1] and b[1] and not (a[0] and b[0])

    free: _Dependence = frozenset(), True
    parts = nodes.split(node, own.__contains__, key_of, key_of_product, free, strip=False)
    values = [w for w in own if w.value.alpha == (0, 0)]
    apart = [part for (functions, _), part in parts.items() if id(unknown) not in functions]
    slopes = [nodes.differentiate(node, w) for w in values if w.value.source is unknown]
    curved = any(_leaves_of(unknown, slope) for slope in slopes)
    # Earlier values, as in c(u) (u - old) or e(u) - e(old), must balance the unknown's share.
    known = (w for w in values if w.value.source is not unknown)
    earlier = [w for w in known if curved or any(w in part.leaves for part in apart)]

    pairs = []
    for (functions, linear), part in parts.items():
        found = [(w, nodes.differentiate(part, w)) for w in values if w in part.leaves]
        affine = any(w not in slope.leaves for w, slope in found)
        if linear:
            pairs += found
        elif len(functions) > 1 and id(unknown) not in functions and affine:
            held = [w for w in own if w in part.leaves]
            names = sorted({id(w.value.source): str(w.value.source) for w in held}.values())
            raise ValueError(
                f"It multiplies Functions of the test function's own space ({', '.join(names)}), "
                "so it is ambiguous which of them to stabilise. Write rho.projection() for the one "
                "that is a plain coefficient."
            )
        elif slopes or id(unknown) in functions:
            direct = [(w, slope) for w, slope in found if w.value.source is unknown]
            pairs += direct
            if direct or id(unknown) not in functions:  # Else w only advects the unknown.
                pairs += [(w, _where_finite(slope)) for w, slope in found if w in earlier]
        elif len(functions) == 1 and not any(w in part.leaves for w in own if w not in values):
            pairs += _lagged(part, values)
    return pairs


def _where_finite(slope: Node) -> Node:
    """Zero where data, such as sqrt(f) at f = 0, has no slope."""
    finite = nodes.operation("LT", nodes.operation("Abs", slope), nodes.number(float("inf")))
    return nodes.operation("if", finite, slope, nodes.ZERO)


def _quotient(node: Node, w: Node) -> Node | None:
    """The node divided by a leaf, if that is written as its factor."""
    if node is w:
        return nodes.ONE
    if node.op not in ("add", "mul", "div") or w not in node.leaves:
        return None
    a, b = node.args
    left = _quotient(a, w)
    if left is not None and node.op != "add":
        return left * b if node.op == "mul" else left / b
    right = None if node.op == "div" else _quotient(b, w)
    if right is not None and node.op == "mul":
        return a * right
    return None if left is None or right is None else left + right


def _lagged(part: Node, values: list[Node]) -> list[tuple[Node, Node]]:
    """Pairs of w and c(w) in the products c(w) w, which are the action of c(w) u on w."""
    for w in values:
        if (coefficient := _quotient(part, w)) is not None:
            return [(w, coefficient)]
    return [pair for a in part.args for pair in _lagged(a, values)] if part.op == "add" else []


def _leaves_of(function: Any, node: Node) -> list[Node]:
    return [leaf for leaf in node.leaves if leaf.value.source is function]


def _is_drift(slope: _Slope, other: Any, fluxes: list[_Slope]) -> bool:
    """Whether w grad(phi) may as well be an advection of w, whose own flux is linear in it."""
    own = [flux for flux in fluxes if flux.w.source is other]
    if other is slope.w.source or any(_leaves_of(other, flux.coefficient) for flux in own):
        return False
    seconds = [
        nodes.differentiate(slope.coefficient, w) for w in _leaves_of(other, slope.coefficient)
    ]
    return bool(seconds) and not any(
        _leaves_of(function, second) for second in seconds for function in (other, slope.w.source)
    )


def _without_drift(slopes: list[_Slope], integrals: list[Integral], unknown: Any) -> list[_Slope]:
    fluxes = [slope for slope in slopes if slope.v.alpha != (0, 0)]
    functions = {id(flux.w.source): flux.w.source for flux in fluxes}.values()
    drifts = []
    for flux in (flux for flux in fluxes if flux.w.source is not unknown):
        for other in (other for other in functions if _is_drift(flux, other, fluxes)):
            if other is not unknown:
                with naming(integrals[flux.integral].label):
                    raise ValueError(
                        f"It multiplies {other} by a derivative of {flux.w.source}, both Functions "
                        "of the test function's own space, so it is ambiguous which of them to "
                        "stabilise. Write .gradient() or .projection() for the plain coefficient."
                    )
            drifts.append(id(flux))
    return [slope for slope in slopes if id(slope) not in drifts]


def linearise(terms: Terms, unknown: Any = None, any_order: bool = False) -> list[Linearised]:
    """The bilinear terms whose stabilisation a linear form's cell integrals inherit.

    Args:
        terms: The linear form.
        unknown: The Function of a residual, by which nonlinear terms are linearised too.
        any_order: Whether terms such as advection count, which add nothing to a scaled factor.
    """
    space, integrals = terms.spaces[0], terms.over("dx")
    slopes = []
    for i, integral in enumerate(integrals):
        for (v,), node in integral.terms.items():
            leaves = (w for w in node.leaves if w.value.kind == "virtual")
            own = [w for w in leaves if w.value.source.function_space == space]
            if any_order:
                pairs = [(w, nodes.differentiate(node, w)) for w in own]
                pairs = [(w, s) for w, s in pairs if w.value.source is unknown or w not in s.leaves]
            elif v.alpha == (0, 0):
                with naming(integral.label):
                    pairs = _reactions(node, own, unknown)
            else:
                alike = (w for w in own if sum(w.value.alpha) == sum(v.alpha))
                pairs = [(w, nodes.differentiate(node, w)) for w in alike]
            slopes += [_Slope(i, v, w.value, coefficient) for w, coefficient in pairs]

    found: dict[int, Linearised] = {}
    for i, v, w, coefficient in _without_drift(slopes, integrals, unknown):
        blank = Linearised(w.source, [replace(old, terms={}) for old in integrals])
        target = found.setdefault(id(w.source), blank).integrals[i].terms
        key = v, w._replace(kind="trial", source=None)
        target[key] = target.get(key, nodes.ZERO) + coefficient
    return list(found.values())
