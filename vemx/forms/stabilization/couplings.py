"""Finding the fields of a form that stand where a trial function could.

In a linear form these are Functions of the test space. They get the stabilisation that a trial
function would, so that the action of a form is its matrix times the vector, and both sides of a
time step are stabilised alike.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from vemx.expression import nodes
from vemx.expression.leaves import Field, VirtualFunction
from vemx.expression.nodes import Node
from vemx.forms.stabilization import reactions
from vemx.forms.stabilization.reactions import Capacities
from vemx.forms.terms import Integral, merged, naming
from vemx.space.functionspace import FunctionSpace


class Coupling(NamedTuple):
    """The coefficient of a field's leaf w in the factor of a test function's leaf v."""

    integral: Integral
    v: Field
    w: Field
    coefficient: Node

    @property
    def orders(self) -> tuple[int, int]:
        """The orders of the two derivatives: (1, 1) for diffusion and (0, 0) for reaction."""
        return self.v.order, self.w.order

    @property
    def is_even(self) -> bool:
        """Whether the two orders are equal."""
        return self.v.order == self.w.order


def of_matrix(integrals: list[Integral]) -> list[Coupling]:
    """The couplings of the trial function in some bilinear integrals."""
    return [Coupling(i, v, u, node) for i in integrals for (v, u), node in i.terms.items()]


def by_field(couplings: list[Coupling]) -> list[list[Coupling]]:
    """The couplings of each field."""
    groups: dict[Any, list[Coupling]] = {}
    for coupling in couplings:
        groups.setdefault(coupling.w.source, []).append(coupling)
    return list(groups.values())


def slopes(
    integrals: list[Integral], space: FunctionSpace, wanted: Callable[[int, int], bool]
) -> list[Coupling]:
    """The derivatives of linear terms by the leaves of a space's Functions.

    Args:
        integrals: The linear terms.
        space: The space.
        wanted: Takes the orders of the test leaf and of the Function's leaf.
    """
    return [
        Coupling(integral, v, w.value, nodes.differentiate(node, w))
        for integral in integrals
        for (v,), node in integral.terms.items()
        for w in reactions.own_leaves(node, space)
        if wanted(v.order, w.value.order)
    ]


def _leaves_of(function: Any, node: Node) -> list[Node]:
    return [leaf for leaf in node.leaves if leaf.value.source is function]


def _is_drift(flux: Coupling, other: Any, fluxes: list[Coupling]) -> bool:
    """Whether w grad(phi) may as well be an advection of w, whose own flux is linear in it."""
    own = [f for f in fluxes if f.w.source is other]
    if other is flux.w.source or any(_leaves_of(other, f.coefficient) for f in own):
        return False
    seconds = [
        nodes.differentiate(flux.coefficient, w) for w in _leaves_of(other, flux.coefficient)
    ]
    return bool(seconds) and not any(
        _leaves_of(function, second) for second in seconds for function in (other, flux.w.source)
    )


def _without_drift(fluxes: list[Coupling], unknowns: tuple[Any, ...]) -> list[Coupling]:
    functions = [group[0].w.source for group in by_field(fluxes)]
    drifts = []
    for flux in (flux for flux in fluxes if flux.w.source not in unknowns):
        for other in (other for other in functions if _is_drift(flux, other, fluxes)):
            if other not in unknowns:
                with naming(flux.integral.label):
                    raise ValueError(
                        f"It multiplies {other} by a derivative of {flux.w.source}, both Functions "
                        "of the test function's own space, so it is ambiguous which of them to "
                        "stabilise. Write .gradient() or .projection() for the plain coefficient."
                    )
            drifts.append(id(flux))
    return [flux for flux in fluxes if id(flux) not in drifts]


def at_zero_gradient(root: Node, functions: list[Any]) -> Node:
    """An expression with zero for the derivatives of some Functions."""

    def change(node: Node) -> Node:
        is_field = isinstance(node.value, VirtualFunction) and node.value.source in functions
        return nodes.ZERO if is_field and node.value.order else node

    return nodes.transform(root, change)


def without_gradients(found: list[Coupling], functions: list[Any]) -> list[Coupling]:
    """Couplings without the change of k in k(u) grad(u), which only looks like an advection."""
    found = [
        c._replace(coefficient=at_zero_gradient(c.coefficient, functions))
        if c.orders == (1, 0)
        else c
        for c in found
    ]
    return [c for c in found if c.coefficient is not nodes.ZERO]


def without_streamline_test(new: list[Coupling], load: Iterable[Integral]) -> list[Coupling]:
    """A matrix's couplings, without a time derivative that is tested with b . grad(v).

    Beside an explicit advection that term looks like a conservative one. It is known by the old
    value, which then has both kinds of first-order term in the load.
    """
    if {c.orders for c in new} & {(0, 1), (1, 0)} != {(1, 0)}:
        return new
    found = slopes(list(load), new[0].v.space, lambda v, w: v + w == 1)
    earlier = by_field(without_gradients(found, [c.w.source for c in found]))
    is_test = any(
        len({c.orders for c in old}) == 2
        for old in earlier
        if old[0].w.source is not new[0].w.source
    )
    return [c for c in new if c.orders != (1, 0)] if is_test else new


def of_functions(
    integrals: list[Integral],
    space: FunctionSpace,
    unknowns: tuple[Any, ...] = (),
    preferred: tuple[Any, ...] = (),
    capacities: Capacities = frozenset(),
) -> list[Coupling]:
    """The couplings of a space's Functions in the cell integrals of a linear form.

    Args:
        integrals: The integrals, one for each that the user wrote.
        space: The test space.
        unknowns: The Functions of a residual, by which nonlinear reactions are linearised.
        preferred: The Functions to stabilise where a product of two leaves a choice.
        capacities: What the reaction terms of the problem's matrix depend on.
    """
    whole = merged(integrals)
    fluxes = _without_drift(slopes(whole, space, lambda v, w: v == w > 0), preferred)
    diffused = [group[0].w.source for group in by_field(fluxes)]
    found = fluxes + without_gradients(slopes(whole, space, lambda v, w: v + w == 1), diffused)
    for integral in whole if unknowns else integrals:
        with naming(integral.label):
            if not unknowns:
                triples = reactions.of_load(integral, space, diffused, preferred, capacities)
            else:
                triples = reactions.of_residual(integral, space, unknowns)
        found += [Coupling(integral, v, w.value, node) for v, w, node in triples]
    return found
