"""Scalar expression graphs: what is left of a UFL expression when its indices are written out.

Equal expressions are one object, so that each is evaluated once.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np

from vemx.element.base import Derivatives, Projection
from vemx.element.polynomials import MultiIndex
from vemx.space import trigonometry

#: Where a value changes.
NOWHERE, BY_CELL, BY_POINT = range(3)


class Leaf(NamedTuple):
    """A component of a derivative of a UFL terminal, on one side of a facet.

    The kinds are "test", "trial", "marker", "constant", "virtual" (a vemx Function), "native"
    (a DOLFINx Function), "callable", "region" (a mask of triangles), "weight" (a dofmap's
    stabilisation weight), and the names of UFL's geometric quantities. The view of an argument or
    a vemx Function says what is taken of it before the derivative: a `Projection`, or the
    `Remainder` that a stabilisation sees.
    """

    kind: str
    source: Any = None
    component: int = 0
    alpha: MultiIndex = (0, 0)
    side: str = ""
    view: Any = None

    @property
    def derivative(self) -> MultiIndex:
        """The derivative that the leaf approximates, inside and outside its projection."""
        inner = self.view.alpha if isinstance(self.view, Projection) else (0, 0)
        return self.alpha[0] + inner[0], self.alpha[1] + inner[1]

    @property
    def order(self) -> int:
        """The order of that derivative."""
        return sum(self.derivative)

    @property
    def is_value(self) -> bool:
        """Whether it is the function itself, which has an exact trace on edges."""
        return self.view is None and self.alpha == (0, 0)

    @property
    def is_remainder(self) -> bool:
        """Whether it stands in a stabilisation."""
        return self.view is not None and not isinstance(self.view, Projection)

    def operator(self, default: Derivatives) -> tuple[MultiIndex, Derivatives]:
        """The arguments of `Element.operator` that give its polynomial."""
        return self.alpha, self.view or default


class Node:
    """An operation on other nodes, a number, or a leaf.

    Attributes:
        op: "number", "leaf", or the name of an operation.
        value: The number or the `Leaf`.
        leaves: The leaf nodes below, as the keys of a dict, which keeps their order.
        varies: NOWHERE, BY_CELL or BY_POINT.
        degree: The polynomial degree on a triangle, or a guess at a degree that fits it well.
        polynomial: Whether the degree is exact.
    """

    __slots__ = ("__weakref__", "_below", "args", "degree", "op", "polynomial", "value", "varies")

    def __init__(self, op: str, args: tuple["Node", ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        self._below = {leaf: None for arg in args for leaf in arg.leaves}
        self.varies: int = max((arg.varies for arg in args), default=NOWHERE)
        self.degree: int = max((arg.degree for arg in args), default=0)
        self.polynomial: bool = all(arg.polynomial for arg in args)
        if op == "mul":
            self.degree = args[0].degree + args[1].degree
        elif op == "pow" and args[1].op == "number" and args[1].value in range(64):
            self.degree = args[0].degree * int(args[1].value)
        elif op == "div":
            self.degree = args[0].degree + args[1].degree
            self.polynomial &= args[1].degree == 0
        elif op == "if":
            self.degree = max(args[1].degree, args[2].degree)
            self.polynomial &= args[0].degree == 0
        elif op != "add" and self.degree > 0:
            self.degree, self.polynomial = self.degree + 2, False

    @property
    def leaves(self) -> dict["Node", None]:
        """The leaves that the value depends on."""
        return {self: None} if self.op == "leaf" else self._below

    def __add__(self, other: "Node") -> "Node":
        return self if other is ZERO else other if self is ZERO else operation("add", self, other)

    def __mul__(self, other: "Node") -> "Node":
        if self is ZERO or other is ZERO:
            return ZERO
        return self if other is ONE else other if self is ONE else operation("mul", self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return self if self is ZERO or other is ONE else operation("div", self, other)

    def __neg__(self) -> "Node":
        return number(-1.0) * self

    def __sub__(self, other: "Node") -> "Node":
        return self + -other


_known: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def number(value: float) -> Node:
    """A literal."""
    return _known.setdefault(float(value), Node("number", value=float(value)))


ZERO, ONE = number(0.0), number(1.0)


def leaf(value: Leaf, varies: int = BY_POINT, degree: int = 0, polynomial: bool = True) -> Node:
    """A leaf, with what is known of its variation."""
    node = Node("leaf", value=value)
    node.varies, node.degree, node.polynomial = varies, degree, polynomial
    return _known.setdefault((value.kind, id(value.source), *value[2:], degree), node)


def _special(name: str) -> Callable[..., Any]:
    def function(*args: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*args)

    return function


#: The operations, under the names of UFL's classes where UFL has them.
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add, "mul": np.multiply, "div": np.divide, "if": np.where,
    "pow": lambda base, exponent: np.asarray(base, dtype=float) ** exponent,
    "Abs": np.abs, "Sqrt": np.sqrt, "Exp": np.exp, "Ln": np.log,
    "Sin": trigonometry.sin, "Cos": trigonometry.cos, "Tan": np.tan,
    "Sinh": np.sinh, "Cosh": np.cosh, "Tanh": np.tanh,
    "Asin": np.arcsin, "Acos": np.arccos, "Atan": np.arctan, "Atan2": np.arctan2,
    "MinValue": np.minimum, "MaxValue": np.maximum, "Erf": _special("erf"),
    "BesselJ": _special("jv"), "BesselY": _special("yv"),
    "BesselI": _special("iv"), "BesselK": _special("kv"),
    "EQ": np.equal, "NE": np.not_equal, "LT": np.less, "LE": np.less_equal,
    "GT": np.greater, "GE": np.greater_equal,
    "AndCondition": np.logical_and, "OrCondition": np.logical_or, "NotCondition": np.logical_not,
}  # fmt: skip


def operation(op: str, *args: Node) -> Node:
    """An operation, carried out at once if it acts on numbers."""
    if op == "if" and (args[0].op == "number" or args[1] is args[2]):
        return args[1] if args[0] is not ZERO else args[2]
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op](*(arg.value for arg in args)))
    ids = [id(arg) for arg in args]
    key = (op, *(sorted(ids) if op in ("add", "mul") else ids))
    return _known.get(key) or _known.setdefault(key, Node(op, args))


def total(nodes: Iterable[Node]) -> Node:
    """The sum."""
    return sum(nodes, ZERO)


def where(comparison: str, a: Node, b: Node, yes: Node, no: Node) -> Node:
    """One of two values, by a comparison such as "LT"."""
    return operation("if", operation(comparison, a, b), yes, no)


def sign(a: Node) -> Node:
    """1, -1 or 0."""
    return where("GT", a, ZERO, ONE, where("LT", a, ZERO, -ONE, ZERO))


def length(*components: Node) -> Node:
    """The Euclidean norm, whose derivative at zero is taken as zero."""
    square = total(c * c for c in components)
    return where("EQ", square, ZERO, ZERO, operation("Sqrt", square))


def where_finite(a: Node) -> Node:
    """Zero in place of NaN and infinity, as for the slope of sqrt(f) at f = 0."""
    return where("LT", operation("Abs", a), number(float("inf")), a, ZERO)


def transform(root: Node, change: Callable[[Node], Node]) -> Node:
    """Rebuild a graph from the leaves up, and pass each new node through a function."""
    done: dict[Node, Node] = {}

    def visit(node: Node) -> Node:
        if node not in done:
            args = [visit(arg) for arg in node.args]
            done[node] = change(apply(node.op, *args) if args else node)
        return done[node]

    return visit(root)


def apply(op: str, *args: Node) -> Node:
    """An operation, simplified if it adds zero or multiplies by zero or one."""
    arithmetic = {"add": Node.__add__, "mul": Node.__mul__, "div": Node.__truediv__}
    return arithmetic[op](*args) if op in arithmetic else operation(op, *args)


def leaves_of(nodes: Iterable[Node]) -> list[Leaf]:
    """The leaves of some nodes, in an order that all ranks share."""
    return [found.value for found in {below: None for node in nodes for below in node.leaves}]


def _slopes(node: Node) -> list[Node]:
    """The derivatives of an operation by its arguments."""
    op, a, b = node.op, node.args[0], node.args[-1]
    if op.startswith("Bessel"):
        lower, upper = (operation(op, a + number(step), b) for step in (-1, 1))
        mean = (lower - upper if op in ("BesselJ", "BesselY") else lower + upper) * number(0.5)
        return [ZERO, -mean if op == "BesselK" else mean]
    first = where("LT" if op == "MinValue" else "GT", a, b, ONE, ZERO)
    rules: dict[str, Callable[[], list[Node]]] = {
        "add": lambda: [ONE, ONE],
        "mul": lambda: [b, a],
        "div": lambda: [ONE / b, -node / b],
        "pow": lambda: [b * operation("pow", a, b - ONE), node * operation("Ln", a)],
        "Abs": lambda: [sign(a)],
        "Sqrt": lambda: [number(0.5) / node],
        "Exp": lambda: [node],
        "Ln": lambda: [ONE / a],
        "Sin": lambda: [operation("Cos", a)],
        "Cos": lambda: [-operation("Sin", a)],
        "Tan": lambda: [ONE + node * node],
        "Sinh": lambda: [operation("Cosh", a)],
        "Cosh": lambda: [operation("Sinh", a)],
        "Tanh": lambda: [ONE - node * node],
        "Asin": lambda: [ONE / operation("Sqrt", ONE - a * a)],
        "Acos": lambda: [-ONE / operation("Sqrt", ONE - a * a)],
        "Atan": lambda: [ONE / (ONE + a * a)],
        "Atan2": lambda: [b / (a * a + b * b), -a / (a * a + b * b)],
        "Erf": lambda: [number(2 / np.sqrt(np.pi)) * operation("Exp", -a * a)],
        "MinValue": lambda: [first, ONE - first],
        "MaxValue": lambda: [first, ONE - first],
    }
    return rules[op]()


def differentiate(root: Node, by: Node) -> Node:
    """The derivative by a leaf."""
    done: dict[Node, Node] = {by: ONE}

    def visit(node: Node) -> Node:
        if by not in node.leaves:
            return ZERO
        if node not in done and node.op == "if":
            done[node] = operation("if", node.args[0], *map(visit, node.args[1:]))
        elif node not in done:
            done[node] = total(s * visit(a) for s, a in zip(_slopes(node), node.args, strict=True))
        return done[node]

    return visit(root)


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
        if op == "add":
            return [*visit(args[0]).items(), *visit(args[1]).items()]
        if op == "mul":
            left, right = visit(args[0]).items(), visit(args[1]).items()
            return [(key_of_product(i, j), a * b) for i, a in left for j, b in right]
        if op == "div" and matters.isdisjoint(args[1].leaves):
            return [(key, part / args[1]) for key, part in visit(args[0]).items()]
        if op == "if" and matters.isdisjoint(args[0].leaves):
            yes, no = visit(args[1]), visit(args[2])
            return [
                (k, operation(op, args[0], yes.get(k, ZERO), no.get(k, ZERO))) for k in yes | no
            ]
        return [(key_of(node), ONE if strip else node)]

    def visit(node: Node) -> dict[K, Node]:
        if node not in done:
            done[node] = collect(pairs_of(node))
        return done[node]

    return visit(root)
