"""From UFL expressions, numbers and callables to scalar nodes."""

from itertools import product
from math import prod
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from vemx.element.base import Projection
from vemx.space import nodes
from vemx.space.functionspace import FunctionSpace
from vemx.space.nodes import BY_CELL, BY_POINT, NOWHERE, Leaf, Node

GEOMETRY = ("CellDiameter", "CellVolume", "MinCellEdgeLength", "FacetArea", "FacetNormal")
_RENAMED = {"Sum": "add", "Product": "mul", "Division": "div", "Power": "pow", "Conditional": "if"}
_INSTEAD = {
    "Circumradius": "CellDiameter",
    "MaxCellEdgeLength": "CellDiameter",
    "MinFacetEdgeLength": "FacetArea",
    "MaxFacetEdgeLength": "FacetArea",
    "CellAvg": "vemx.cell_function(mesh, vemx.cell_values(expression, mesh))",
    "FacetAvg": "the expression itself, with quadrature_degree 1",
    "JacobianDeterminant": "CellVolume",
    "ComplexValue": "real and imaginary parts as two components of a vector",
    "CoordinateDerivative": "the shape derivative written out, or finite differences of meshes",
    "Interpolate": "Function.interpolate, and that Function in the form",
    "ExternalOperator": "a Function that holds its values",
    "Constant": "dolfinx.fem.Constant, which has a value",
    "Coefficient": "vemx.Function or dolfinx.fem.Function, which have values",
}


class Marker(ufl.Constant):
    """A factor of the test function that says how its term is assembled."""

    def __init__(self, domain: Any, meaning: Any, label: str) -> None:
        super().__init__(domain)
        self.meaning, self._label = meaning, label

    def __str__(self) -> str:
        return self._label


class View(Marker):
    """A factor that stands for a linear map of the one operand that it multiplies.

    UFL never regroups a product, so the pair stays together through ``derivative``, ``action``,
    ``adjoint``, ``lhs`` and ``rhs``. The meaning is the view that the operand's leaves get.
    """


class Parameter(ufl.Constant):
    """A constant of vemx's own, which needs no DOLFINx object."""

    def __init__(self, domain: Any, value: float) -> None:
        super().__init__(domain)
        self.value = value

    def __str__(self) -> str:
        return f"{self.value:g}"


class Context(NamedTuple):
    """The side of a facet and the view that hold for all leaves of a part of an expression."""

    side: str = ""
    view: Any = None


def unsupported(name: str) -> ValueError:
    """The error for a UFL construct that has no meaning on polygons."""
    instead = _INSTEAD.get(name, "SpatialCoordinate, CellDiameter, CellVolume or FacetNormal")
    return ValueError(f"UFL's {name} is not supported on a polygonal mesh. Use {instead}.")


def _flat(component: tuple[int, ...], shape: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(component, shape)) if shape else 0


def field(leaf: Leaf, space: FunctionSpace) -> Node:
    """The node of a leaf of an argument or a Function of a vemx space."""
    if leaf.is_remainder:
        return nodes.leaf(leaf) if space.sobolev else nodes.ZERO
    if space.degree == 0 and leaf.view is not None:  # It is its own projection.
        leaf = leaf._replace(alpha=leaf.derivative, view=None)
    degree = (leaf.view or space).degree - sum(leaf.alpha)
    if degree >= 0:
        return nodes.leaf(leaf, BY_POINT if degree or leaf.source is None else BY_CELL, degree)
    if leaf.view is None and space.sobolev > 0:
        name = f"the {leaf.kind} function" if leaf.source is None else str(leaf.source)
        raise ValueError(too_many_derivatives(name, leaf.order, space))
    return nodes.ZERO


def _field(terminal: Any, flat: int, alpha: tuple[int, int], context: Context) -> Node:
    """The leaf of an argument or a function."""
    space, order, (side, view) = terminal.ufl_function_space(), sum(alpha), context
    if isinstance(space, FunctionSpace):
        if isinstance(terminal, classes.Argument):
            kind = "trial" if terminal.number() else "test"
            return field(Leaf(kind, None, flat, alpha, side, view), space)
        if not hasattr(terminal, "x"):
            raise unsupported("Coefficient")
        return field(Leaf("virtual", terminal, flat, alpha, side, view), space)
    if isinstance(terminal, classes.Argument):
        raise ValueError(
            "The test and trial functions must belong to a space from vemx.functionspace. Use "
            "dolfinx.fem to assemble a finite element form."
        )
    if not isinstance(terminal, dolfinx.fem.Function):
        raise unsupported("Coefficient")
    degree = max(space.ufl_element().embedded_superdegree - order, 0)
    return nodes.leaf(Leaf("native", terminal, flat, alpha, side), BY_POINT, degree)


def too_many_derivatives(name: str, order: int, space: FunctionSpace) -> str:
    """The message for a derivative that functions of a space do not have."""
    return (
        f"A derivative of order {order} of {name} has no meaning in a space with sobolev="
        f"{space.sobolev}. Integrate by parts, use a space with sobolev={order}, or differentiate "
        "its polynomial vemx.project(...)."
    )


def _terminal(terminal: Any, component: tuple[int, ...], context: Context) -> Node:
    name, flat = terminal._ufl_class_.__name__, _flat(component, terminal.ufl_shape)
    if isinstance(terminal, classes.Zero):
        return nodes.ZERO
    if isinstance(terminal, classes.RealValue):
        return nodes.number(terminal.value())
    if isinstance(terminal, classes.Identity | classes.PermutationSymbol):
        return nodes.number(float(terminal[component]))
    if isinstance(terminal, classes.FormArgument):
        return _field(terminal, flat, (0, 0), context)
    if isinstance(terminal, View):
        return viewed(nodes.ONE, terminal.meaning)
    if isinstance(terminal, Marker):
        return nodes.leaf(Leaf("marker", terminal), NOWHERE)
    if isinstance(terminal, dolfinx.fem.Constant | Parameter):
        return nodes.leaf(Leaf("constant", terminal, flat), NOWHERE)
    if name == "SpatialCoordinate":
        return nodes.leaf(Leaf(name, None, flat), BY_POINT, 1)
    if name in GEOMETRY:
        return nodes.leaf(Leaf(name, None, flat, side=context.side), BY_CELL)
    raise unsupported(name)


NOT_LINEAR = (
    "vemx.project and vemx.stabilization take test and trial functions and vemx Functions, or "
    "sums of them with constant factors; project also takes their first derivatives. Interpolate "
    "any other expression into a vemx Function first."
)


def viewed(operand: Node, view: Any) -> Node:
    """The view of an operand whose fields have it already. A constant part may drop out."""

    def varies(leaf: Node) -> bool:
        return leaf.value.view is not None or leaf.degree > 0 or leaf.value.kind == "marker"

    def is_linear(part: Node) -> int:
        if part.op != "leaf" or part.value.view is None:
            raise ValueError(NOT_LINEAR)
        return 1

    parts = nodes.split(operand, varies, is_linear, int.__add__, 0, strip=False)
    if max(parts, default=0) > 1:
        raise ValueError(NOT_LINEAR)
    keeps_constants = isinstance(view, Projection) and view.alpha == (0, 0)
    return operand if keeps_constants else parts.get(1, nodes.ZERO)


class _Scalarizer:
    """Writes out the indices of an expression whose derivatives act on terminals only."""

    def __init__(self) -> None:
        self._done: dict[Any, Node] = {}

    def __call__(
        self, expr: Any, component: tuple[int, ...], indices: dict[int, int], context: Context
    ) -> Node:
        free = () if isinstance(expr, classes.Condition) else expr.ufl_free_indices
        key = (id(expr), component, context, *(indices[i] for i in free))
        if key not in self._done:
            self._done[key] = self._visit(expr, component, indices, context)
        return self._done[key]

    def _visit(
        self, expr: Any, component: tuple[int, ...], indices: dict[int, int], context: Context
    ) -> Node:
        name, operands = expr._ufl_class_.__name__, expr.ufl_operands
        if expr._ufl_is_terminal_:
            return _terminal(expr, component, context)
        if name == "Indexed":
            fixed = classes.FixedIndex
            chosen = [int(i) if isinstance(i, fixed) else indices[i.count()] for i in operands[1]]
            return self(operands[0], tuple(chosen), indices, context)
        if name == "ComponentTensor":
            bound = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
            return self(operands[0], (), indices | bound, context)
        if name == "IndexSum":
            cases = ({operands[1][0].count(): i} for i in range(expr.dimension()))
            return nodes.total(self(operands[0], component, indices | c, context) for c in cases)
        if name == "ListTensor":
            return self(operands[component[0]], component[1:], indices, context)
        if name in ("Variable", "Conj", "Real"):
            return self(operands[0], component, indices, context)
        if name == "Imag":
            return nodes.ZERO
        if isinstance(expr, classes.Restricted):
            return self(operands[0], component, indices, context._replace(side=expr.side()))
        if name == "Grad":
            return self._gradient(expr, component, context)
        if name == "Product" and any(isinstance(o, View) for o in operands):
            marker, operand = operands if isinstance(operands[0], View) else operands[::-1]
            if context.view is not None:
                raise ValueError(NOT_LINEAR)
            inside = context._replace(view=marker.meaning)
            return viewed(self(operand, (), indices, inside), marker.meaning)
        if _RENAMED.get(name, name) not in nodes.OPERATIONS:
            raise unsupported(name)
        shaped = [not isinstance(o, classes.Condition) and o.ufl_shape for o in operands]
        args = [
            self(o, component if has_shape else (), indices, context)
            for o, has_shape in zip(operands, shaped, strict=True)
        ]
        return nodes.apply(_RENAMED.get(name, name), *args)

    def _gradient(self, expr: Any, component: tuple[int, ...], context: Context) -> Node:
        order = 0
        while isinstance(expr, classes.Grad | classes.Restricted):
            if isinstance(expr, classes.Grad):
                order += 1
            else:
                context = context._replace(side=expr.side())
            expr = expr.ufl_operands[0]
        if not isinstance(expr, classes.FormArgument):
            raise unsupported(f"derivative of {expr._ufl_class_.__name__}")
        in_y = sum(component[-order:])
        return _field(
            expr, _flat(component[:-order], expr.ufl_shape), (order - in_y, in_y), context
        )


def scalarize(expression: Any, side: str = "") -> list[Node]:
    """The components of a UFL expression, in C order."""
    if expression.ufl_free_indices:
        raise ValueError(f"The expression {expression} has free indices. Wrap it in as_tensor.")
    lowered, visit = apply_derivatives(apply_algebra_lowering(expression)), _Scalarizer()
    return [
        visit(lowered, c, {}, Context(side)) for c in product(*map(range, expression.ufl_shape))
    ]


class Callback:
    """A user's callable of x[0], x[1], and the shape that its values must have."""

    def __init__(self, function: Any, shape: tuple[int, ...]) -> None:
        self.function, self.shape = function, shape


def as_expression(value: Any) -> Any:
    """A UFL expression from one, from a number, or from nested sequences of either."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple) and len(value):
        return ufl.as_tensor([as_expression(entry) for entry in value])
    if not isinstance(value, classes.Expr | int | float | complex):
        raise ValueError(
            "Expected a number, a Constant, a callable of x[0], x[1], a UFL expression or a "
            f"Function, not a {type(value).__name__}."
        )
    if isinstance(value, float) and not np.isfinite(value):
        raise ValueError(f"The value {value} is not finite. Give a finite number.")
    return ufl.as_ufl(float(value) if isinstance(value, int) else value)


def components(value: Any, shape: tuple[int, ...]) -> list[Node]:
    """The nodes of a value that must have a shape. A plain number stands for all components."""
    if callable(value) and not isinstance(value, classes.Expr):
        callback = Callback(value, shape)
        leaves = [Leaf("callable", callback, i) for i in range(prod(shape))]
        return [nodes.leaf(leaf, BY_POINT, 6, polynomial=False) for leaf in leaves]
    expression = as_expression(value)
    if isinstance(expression, classes.ConstantValue) and not expression.ufl_shape:
        return scalarize(expression) * prod(shape)
    if expression.ufl_shape != shape:
        raise ValueError(f"Expected a value of shape {shape}, not {expression.ufl_shape}.")
    return scalarize(expression)


def _leaf_derivative(below: Node, axis: int) -> Node:
    leaf = below.value
    if leaf.kind == "callable":
        raise ValueError("A callable cannot be differentiated. Give a UFL expression instead.")
    if leaf.kind == "SpatialCoordinate":
        return nodes.number(leaf.component == axis)
    if leaf.kind not in ("virtual", "native") or below.degree == 0:
        return nodes.ZERO
    alpha = (leaf.alpha[0] + 1 - axis, leaf.alpha[1] + axis)
    varies = BY_CELL if leaf.kind == "virtual" and below.degree == 1 else BY_POINT
    return nodes.leaf(leaf._replace(alpha=alpha), varies, below.degree - 1)


def derivative(node: Node, alpha: tuple[int, int]) -> Node:
    """A derivative in space, for fields of the kind "broken"."""
    for axis in [0] * alpha[0] + [1] * alpha[1]:
        node = nodes.total(
            nodes.differentiate(node, below) * slope
            for below in node.leaves
            if (slope := _leaf_derivative(below, axis)) is not nodes.ZERO
        )
    return node
