"""Scalar expression graphs: what is left of a UFL expression when its indices are written out.

Equal expressions are one object, so that each is evaluated once.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np

from vemx.expression.operations import OPERATIONS
from vemx.polynomials.monomials import MultiIndex

if TYPE_CHECKING:
    from vemx.expression.leaves import Leaf

#: Where a value changes.
NOWHERE, BY_CELL, BY_POINT = range(3)

type Operand = Node | float


class Node:
    """An operation on other nodes, a number, or a leaf. Arithmetic on nodes makes new ones.

    Attributes:
        op: "number", "leaf", or the name of an operation.
        value: The number or the `Leaf`.
        varies: NOWHERE, BY_CELL or BY_POINT.
        degree: The polynomial degree on a simplex, or a guess at a degree that fits it well.
        polynomial: Whether the degree is exact.
    """

    __slots__ = ("__weakref__", "_below", "args", "degree", "op", "polynomial", "value", "varies")

    def __init__(self, op: str, args: tuple["Node", ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        self._below = {leaf: None for arg in args for leaf in arg.leaves}
        self.varies: int = max((arg.varies for arg in args), default=NOWHERE)
        self.degree, self.polynomial = OPERATIONS[op].degree(*args) if args else (0, True)
        self.polynomial &= all(arg.polynomial for arg in args)
        if op == "leaf":
            self.varies, self.degree, self.polynomial = value.varies, value.degree, value.polynomial

    @property
    def leaves(self) -> dict["Node", None]:
        """The leaf nodes that it depends on, as the keys of a dict, which keeps their order."""
        return {self: None} if self.op == "leaf" else self._below

    def apply(self, op: str, *others: Operand) -> "Node":
        """An operation with this as its first argument, simplified where that is plain."""
        args = (self, *(other if isinstance(other, Node) else number(other) for other in others))
        if (simpler := _simplified(op, *args)) is not None:
            return simpler
        ids = [id(arg) for arg in args]
        key = (op, *(sorted(ids) if op in ("Sum", "Product") else ids))
        return _existing.get(key) or _existing.setdefault(key, Node(op, args))

    def choose(self, yes: Operand, no: Operand) -> "Node":
        """One of two values, by this condition."""
        return self.apply("Conditional", yes, no)

    def sign(self) -> "Node":
        """1, -1 or 0, also for NaN."""
        return self.apply("GT", 0).choose(1, self.apply("LT", 0).choose(-1, 0))

    def __abs__(self) -> "Node":
        return self.apply("Abs")

    def __add__(self, other: Operand) -> "Node":
        return self.apply("Sum", other)

    def __mul__(self, other: Operand) -> "Node":
        return self.apply("Product", other)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Operand) -> "Node":
        return self.apply("Division", other)

    def __rtruediv__(self, other: float) -> "Node":
        return number(other) / self

    def __neg__(self) -> "Node":
        return number(-1.0) * self

    def __sub__(self, other: Operand) -> "Node":
        return self + -other

    def __rsub__(self, other: float) -> "Node":
        return -self + other


#: Each node that is alive, by what it is made of. A node holds its arguments, so their ids last.
_existing: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def number(value: float) -> Node:
    """A literal."""
    return _existing.setdefault(float(value), Node("number", value=float(value)))


def leaf(value: "Leaf") -> Node:
    """The node of a leaf."""
    return _existing.get(value) or _existing.setdefault(value, Node("leaf", value=value))


ZERO, ONE = number(0.0), number(1.0)


def _simplified(op: str, *args: Node) -> Node | None:
    first, last = args[0], args[-1]
    if op == "Sum" and ZERO in args:
        return last if first is ZERO else first
    if op == "Product" and ZERO in args:
        return ZERO
    if op == "Product" and ONE in args:
        return last if first is ONE else first
    if op == "Division" and (first is ZERO or last is ONE):
        return first
    if op == "Conditional" and (first.op == "number" or args[1] is last):
        return last if first is ZERO else args[1]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op].evaluate(*(arg.value for arg in args)))
    return None


def total(nodes: Iterable[Node]) -> Node:
    """The sum."""
    return sum(nodes, ZERO)


def length(*components: Node) -> Node:
    """The Euclidean norm, whose derivative at zero is taken as zero."""
    square = total(c * c for c in components)
    return square.apply("EQ", 0).choose(0, square.apply("Sqrt"))


def where_finite(a: Node) -> Node:
    """Zero in place of NaN and infinity, as for the slope of sqrt(f) at f = 0."""
    return abs(a).apply("LT", float("inf")).choose(a, 0)


def transform(root: Node, change: Callable[[Node], Node]) -> Node:
    """Rebuild a graph from the leaves up, and pass each new node through a function."""
    done: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if node not in done:
            args = [visit(arg) for arg in node.args]
            done[node] = change(args[0].apply(node.op, *args[1:]) if args else node)
        return done[node]

    return visit(root)


def leaves_of(nodes: Iterable[Node]) -> list[Any]:
    """The leaves of some nodes, in an order that all ranks share."""
    return [found.value for found in {below: None for node in nodes for below in node.leaves}]


def count_uses(roots: Iterable[Node]) -> dict[Node, int]:
    """How often each operation in a graph is an argument or a root."""
    uses: dict[Node, int] = {}
    pending = list(roots)
    while pending:
        if (node := pending.pop()).args:
            pending += () if node in uses else node.args
            uses[node] = uses.get(node, 0) + 1
    return uses


def differentiate(root: Node, by: Node) -> Node:
    """The derivative by a leaf."""
    done: dict[Node, Node] = {by: ONE}

    def visit(node: Node) -> Node:
        if by not in node.leaves:
            return ZERO
        if node not in done:
            if (slopes := OPERATIONS[node.op].slopes) is None:
                done[node] = node.args[0].choose(*map(visit, node.args[1:]))
            else:
                pairs = zip(node.args, slopes(node, *node.args), strict=True)
                done[node] = total(visit(arg) * slope for arg, slope in pairs)
        return done[node]

    return visit(root)


def derivative(node: Node, alpha: MultiIndex) -> Node:
    """A derivative in space, cell by cell."""
    for axis in alpha:
        slopes = ((below, below.value.partial(axis)) for below in node.leaves)
        node = total(differentiate(node, below) * s for below, s in slopes if s is not ZERO)
    return node


def split[K](
    root: Node,
    watched: Callable[[Node], bool],
    key_of: Callable[[Node], K],
    key_of_product: Callable[[K, K], K],
    free: K,
    strip: bool,
) -> dict[K, Node]:
    """Write an expression as a sum of parts that depend differently on the watched leaves.

    Args:
        root: The expression.
        watched: Whether a leaf matters.
        key_of: The key of a watched leaf, or of a node that is not linear in them.
        key_of_product: The key of the product of two parts.
        free: The key of the part without watched leaves.
        strip: Whether to take the watched leaves out, leaving their coefficients.
    """
    done: dict[Node, dict[K, Node]] = {}
    matters = {below for below in root.leaves if watched(below)}

    def collect(pairs: Iterable[tuple[K, Node]]) -> dict[K, Node]:
        parts: dict[K, Node] = {}
        for key, part in pairs:
            parts[key] = parts.get(key, ZERO) + part
        return {key: part for key, part in parts.items() if part is not ZERO}

    def pairs_of(node: Node) -> Iterable[tuple[K, Node]]:
        op, args = node.op, node.args
        if matters.isdisjoint(node.leaves):
            return [(free, node)]
        if op == "Sum":
            return [*visit(args[0]).items(), *visit(args[1]).items()]
        if op == "Product":
            left, right = visit(args[0]).items(), visit(args[1]).items()
            return [(key_of_product(i, j), a * b) for i, a in left for j, b in right]
        if op == "Division" and matters.isdisjoint(args[1].leaves):
            return [(key, part / args[1]) for key, part in visit(args[0]).items()]
        if op == "Conditional" and matters.isdisjoint(args[0].leaves):
            yes, no = visit(args[1]), visit(args[2])
            return [(k, args[0].choose(yes.get(k, ZERO), no.get(k, ZERO))) for k in yes | no]
        return [(key_of(node), ONE if strip else node)]

    def visit(node: Node) -> dict[K, Node]:
        if node not in done:
            done[node] = collect(pairs_of(node))
        return done[node]

    return visit(root)
