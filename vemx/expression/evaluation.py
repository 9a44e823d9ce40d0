"""Evaluating scalar nodes with NumPy. Nothing is compiled."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from vemx.arrays import Floats, format_point
from vemx.element.element import Derivatives
from vemx.expression.leaves import (
    Argument,
    Callback,
    ConstantValue,
    Leaf,
    LoadMark,
    NativeFunction,
    VirtualFunction,
)
from vemx.expression.native import LagrangeView
from vemx.expression.nodes import Node, count_uses, leaves_of
from vemx.expression.operations import OPERATIONS
from vemx.expression.places import SimplexPoints
from vemx.mesh.native import topology_of
from vemx.mesh.topology import Topology
from vemx.parallel import anywhere

#: Estimated quadrature degrees are cut off here, in 2D and in 3D.
MAX_ESTIMATE, MAX_SOLID_ESTIMATE = 30, 10


class NonFiniteError(ValueError, RuntimeError):
    """NaN or infinity in the data: bad input, and the end of a solve."""


def quadrature_degree(
    topology: Topology, degree: int, polynomial: bool, floor: int = 0, enough: int = MAX_ESTIMATE
) -> int:
    """The degree of the rule for an integrand of an exact or an estimated degree.

    A mesh of few cells, or with some large ones, resolves its data poorly and gets more points.
    On any other, an estimate is cut off at ``enough``.
    """
    if polynomial:
        return min(degree, 2 * MAX_ESTIMATE)
    count = topology.cells.total
    if topology.dim == 3:  # A polyhedron has dozens of tetrahedra, and rules grow with the cube.
        enough = min(enough - (count > 2048), MAX_SOLID_ESTIMATE)
        return max(min(degree, enough), floor) + 4 * (count <= 32)
    if count > 2048 and topology.volume > 512 * topology.hmax**topology.dim:
        return max(min(degree, enough), floor)
    return min(max(degree, floor) + (10 if count <= 32 else 4), max(MAX_ESTIMATE, floor + 4))


class Fields:
    """The Functions and Constants on which some nodes depend.

    Attributes:
        kind: How the derivatives of vemx Functions are made polynomials.
        lagrange: After `refresh`, what is evaluated for each DOLFINx Function.
        count_uses: `count_uses` for a tuple of those nodes, remembered for the next batch.
    """

    def __init__(self, topology: Topology, roots: Iterable[Node], kind: Derivatives = "l2") -> None:
        self.topology, self.kind = topology, kind
        leaves = leaves_of(roots)
        for leaf in leaves:
            self._check(leaf)
        self._constants, self._virtual, self._native = (
            list({leaf.source: None for leaf in leaves if isinstance(leaf, wanted)})
            for wanted in (ConstantValue, VirtualFunction, NativeFunction)
        )
        self.lagrange: dict[Any, LagrangeView] = {}
        self.count_uses = cache(count_uses)

    def _check(self, leaf: Leaf) -> None:
        if isinstance(leaf, Argument | LoadMark):
            raise ValueError("Expected known values, but got a test or a trial function.")
        if not isinstance(leaf, VirtualFunction | NativeFunction):
            return
        if topology_of(leaf.source.function_space.ufl_domain()) is not self.topology:
            raise ValueError(
                f"The function {leaf.source} lives on another mesh. Carry it over first, with "
                "vemx.Function(V).interpolate(function)."
            )
        if isinstance(leaf, VirtualFunction) and self.kind != "broken":
            leaf.check_order()

    def refresh(self) -> "Fields":
        """Take up the current values, with the owners' in the ghosts. Collective."""
        for function in self._virtual:
            function.synchronise()
        for function in self._native:
            if function not in self.lagrange:
                self.lagrange[function] = LagrangeView(function)
            self.lagrange[function].refresh()
        return self

    def _owned_values(self) -> list[Floats]:
        vectors = (function.x for function in self._virtual + self._native)
        owned = [x.array[: x.index_map.size_local * x.block_size] for x in vectors]
        return [constant.value for constant in self._constants] + owned

    def snapshot(self) -> list[Floats]:
        """A copy of the current values."""
        return [np.array(values) for values in self._owned_values()]

    def differ_from(self, snapshot: list[Floats] | None) -> bool:
        """Whether a value has changed since a snapshot, or there is none. Collective."""
        same = snapshot is not None and all(map(np.array_equal, self._owned_values(), snapshot))
        return anywhere(self.topology.comm, not same)


class Evaluator:
    """The values of nodes at some places, and on their other side if they are on facets."""

    def __init__(
        self, fields: Fields, places: SimplexPoints, other_side: SimplexPoints | None = None
    ) -> None:
        self.fields, self.places = fields, places
        self._sides = {"": places, "+": places, "-": other_side or places}
        self._values: dict[Node, Any] = {}
        self._returned: dict[Callback, Floats] = {}
        self._uses_left: dict[Node, int] = {}

    def expect(self, roots: Iterable[Node]) -> None:
        """Name the nodes that will be asked for, so that others are dropped after their last use.

        A Jacobian has thousands of nodes. Fresh memory for each costs more than its arithmetic.
        """
        self._uses_left = self.fields.count_uses(tuple(roots)).copy()

    def __call__(self, node: Node, what: str = "The expression") -> Any:
        """A finite number or array that broadcasts to (q, m)."""
        values = self.unchecked(node)
        if not np.isfinite(values).all():
            point, cell = np.argwhere(~np.isfinite(self.spread(values)))[0]
            raise NonFiniteError(
                f"{what} is not finite (NaN or infinity) at "
                f"{format_point(self.places.x[:, point, cell])} in cell "
                f"{self.places.topology.cell_ids[self.places.cells[cell]]}. Look for NaN in its "
                "Constants and Functions, a division by zero, or sqrt or ln of a negative number."
            )
        return values

    def spread(self, values: Any) -> Floats:
        """Values as a (q, m) array."""
        return np.broadcast_to(values, self.places.shape)

    def unchecked(self, node: Node) -> Any:
        """The values, finite or not."""
        with np.errstate(all="ignore"):
            return self._visit(node)

    def call(self, callback: Callback) -> Floats:
        """What a user's callable returns here. One call serves all its components."""
        if callback not in self._returned:
            self._returned[callback] = callback(self.places)
        return self._returned[callback]

    def _of_leaf(self, leaf: Leaf) -> Any:
        return leaf.values(self._sides[leaf.side], self)

    def _visit(self, node: Node) -> Any:
        if node.op == "number":
            return node.value
        if node not in self._values:
            if node.op == "leaf":
                values = self._of_leaf(node.value)
            elif node.op == "Conditional" and np.ndim(holds := self._visit(node.args[0])) == 0:
                values = self._visit(node.args[1 if holds else 2])
            else:
                values = OPERATIONS[node.op].evaluate(*map(self._visit, node.args))
            self._values[node] = values
            for arg in node.args:
                self._uses_left[arg] = left = self._uses_left.get(arg, 0) - 1
                if left == 0:
                    self._values.pop(arg, None)
        return self._values[node]


def at_cells(fields: Fields, roots: Sequence[Node]) -> Floats:
    """(roots, local cells): a sample of each cell, at the middle of its first simplex."""
    topology = fields.topology
    middle = np.full((1, topology.dim + 1), 1 / (topology.dim + 1))
    evaluate = Evaluator(fields, SimplexPoints(topology, topology.simplex_offsets[:-1], middle))
    evaluate.expect(roots)
    return np.array([evaluate.spread(evaluate.unchecked(root))[0] for root in roots], dtype=float)


def constant_value(node: Node) -> float:
    """The current value of an expression of numbers and Constants."""
    if node.op == "number":
        return float(node.value)
    if node.op != "leaf":
        with np.errstate(all="ignore"):
            return float(OPERATIONS[node.op].evaluate(*map(constant_value, node.args)))
    if not isinstance(node.value, ConstantValue):
        raise ValueError(
            "A load from as_source can be weighted and scaled by numbers and Constants only, not "
            f"by {node.value}."
        )
    return node.value.values()
