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

from vemx.element.element import Projection
from vemx.element.registry import VirtualElement
from vemx.expression import leaves, nodes
from vemx.expression.divergence import check_divergences
from vemx.expression.leaves import Field
from vemx.expression.nodes import Node
from vemx.expression.operations import OPERATIONS
from vemx.expression.views import LoadFactor, Parameter, View, view_and_operand
from vemx.polynomials.monomials import MultiIndex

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


class Context(NamedTuple):
    """The side of a facet and the view that hold for all leaves of a part of an expression."""

    side: str = ""
    view: Any = None


def unsupported(name: str) -> ValueError:
    """The error for a UFL construct that has no meaning on polygons."""
    instead = _INSTEAD.get(name, "SpatialCoordinate, CellDiameter, CellVolume or FacetNormal")
    return ValueError(f"UFL's {name} is not supported on a vemx mesh. Use {instead}.")


def _flat(component: tuple[int, ...], shape: tuple[int, ...]) -> int:
    return int(np.ravel_multi_index(component, shape)) if shape else 0


def is_virtual(terminal: Any) -> bool:
    """Whether a UFL terminal is an argument or a coefficient of a vemx space."""
    is_field = isinstance(terminal, classes.FormArgument)
    return is_field and isinstance(terminal.ufl_element(), VirtualElement)


def function_node(terminal: Any, component: int, alpha: MultiIndex, context: Context) -> Node:
    """The node of one derivative of an argument or a function."""
    common: dict[str, Any] = {"component": component, "alpha": alpha, "side": context.side}
    if is_virtual(terminal):
        common |= {"space": terminal.ufl_function_space(), "view": context.view}
        if isinstance(terminal, classes.Argument):
            return leaves.Argument(number=min(terminal.number(), 1), **common).node
        if hasattr(terminal, "x"):
            return leaves.VirtualFunction(source=terminal, **common).node
    elif isinstance(terminal, classes.Argument):
        raise ValueError(
            "The test and trial functions must belong to a space from vemx.functionspace. Use "
            "dolfinx.fem to assemble a finite element form."
        )
    elif isinstance(terminal, dolfinx.fem.Function):
        return leaves.NativeFunction(source=terminal, **common).node
    raise unsupported("Coefficient")


def _terminal(terminal: Any, component: tuple[int, ...], context: Context) -> Node:
    name, flat = terminal._ufl_class_.__name__, _flat(component, terminal.ufl_shape)
    if isinstance(terminal, classes.Zero):
        return nodes.ZERO
    if isinstance(terminal, classes.RealValue):
        return nodes.number(terminal.value())
    if isinstance(terminal, classes.Identity | classes.PermutationSymbol):
        return nodes.number(float(terminal[component]))
    if isinstance(terminal, classes.FormArgument):
        return function_node(terminal, flat, (), context)
    if isinstance(terminal, View):
        return viewed(nodes.ONE, terminal.meaning)
    if isinstance(terminal, LoadFactor):
        return leaves.LoadMark(source=terminal.meaning).node
    if isinstance(terminal, dolfinx.fem.Constant | Parameter):
        return leaves.ConstantValue(source=terminal, component=flat).node
    if name == "SpatialCoordinate":
        return leaves.Coordinate(component=flat).node
    if name in leaves.CELL_MEASURES:
        return leaves.CellMeasure(source=name, side=context.side).node
    if name in ("FacetArea", "FacetNormal"):
        return leaves.FacetMeasure(source=name, component=flat, side=context.side).node
    raise unsupported(name)


NOT_LINEAR = (
    "vemx.project and vemx.stabilization take test and trial functions and vemx Functions, or "
    "sums of them with constant factors; project also takes their first derivatives. Interpolate "
    "any other expression into a vemx Function first."
)


def viewed(operand: Node, view: Any) -> Node:
    """The view of an operand whose fields have it already. A constant part may drop out."""

    def is_viewed(node: Node) -> bool:
        return isinstance(node.value, Field) and node.value.view is not None

    def varies(leaf: Node) -> bool:
        return is_viewed(leaf) or leaf.degree > 0 or isinstance(leaf.value, leaves.LoadMark)

    def is_linear(part: Node) -> int:
        if not is_viewed(part):
            raise ValueError(NOT_LINEAR)
        return 1

    parts = nodes.split(operand, varies, is_linear, int.__add__, 0, strip=False)
    if max(parts, default=0) > 1:
        raise ValueError(NOT_LINEAR)
    keeps_constants = isinstance(view, Projection) and not view.alpha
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
        if parts := view_and_operand(expr):
            if context.view is not None:
                raise ValueError(NOT_LINEAR)
            return viewed(self(parts[1], (), indices, context._replace(view=parts[0])), parts[0])
        if name not in OPERATIONS:
            raise unsupported(name)
        shaped = [not isinstance(o, classes.Condition) and o.ufl_shape for o in operands]
        args = [
            self(o, component if has_shape else (), indices, context)
            for o, has_shape in zip(operands, shaped, strict=True)
        ]
        return args[0].apply(name, *args[1:])

    def _gradient(self, expr: Any, component: tuple[int, ...], context: Context) -> Node:
        function, order, context = below_gradients(expr, context)
        flat = _flat(component[:-order], function.ufl_shape)
        return function_node(function, flat, tuple(sorted(component[-order:])), context)


def below_gradients(expr: Any, context: Context) -> tuple[Any, int, Context]:
    """The function that some gradients act on, their number, and the context of that function."""
    order = 0
    while isinstance(expr, classes.Grad | classes.Restricted):
        if isinstance(expr, classes.Grad):
            order += 1
        else:
            context = context._replace(side=expr.side())
        expr = expr.ufl_operands[0]
    if not isinstance(expr, classes.FormArgument):
        raise unsupported(f"derivative of {expr._ufl_class_.__name__}")
    return expr, order, context


def lowered(expression: Any) -> Any:
    """An expression in index notation, whose derivatives act on terminals only."""
    return apply_derivatives(apply_algebra_lowering(expression))


def scalarize(expression: Any, side: str = "") -> list[Node]:
    """The components of a UFL expression, in C order."""
    if expression.ufl_free_indices:
        raise ValueError(f"The expression {expression} has free indices. Wrap it in as_tensor.")
    plain, visit = lowered(expression), _Scalarizer()
    roots = [visit(plain, c, {}, Context(side)) for c in product(*map(range, expression.ufl_shape))]
    for root in roots:
        check_divergences(root)
    return roots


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
        callback = leaves.Callback(value, shape)
        return [leaves.CallableValue(source=callback, component=i).node for i in range(prod(shape))]
    expression = as_expression(value)
    if isinstance(expression, classes.ConstantValue) and not expression.ufl_shape:
        return scalarize(expression) * prod(shape)
    if expression.ufl_shape != shape:
        raise ValueError(f"Expected a value of shape {shape}, not {expression.ufl_shape}.")
    return scalarize(expression)
