"""Norms of errors, by a quadrature that refines itself at singularities and jumps."""

from collections.abc import Callable
from math import comb
from typing import Any

import numpy as np
import ufl

from vemx.arrays import Floats, Ints, cross
from vemx.element.polynomials import MultiIndex, of_order
from vemx.element.quadrature import triangle_rule
from vemx.mesh.polygons import Polygons
from vemx.parallel import Comm, summed, together, warn
from vemx.space import nodes
from vemx.space.evaluation import Evaluator, Fields, NonFiniteError, quadrature_degree
from vemx.space.function import Function
from vemx.space.nodes import Leaf, Node
from vemx.space.scalarize import as_expression, components, scalarize
from vemx.space.sites import Sites

ORDERS = {"L2": (0,), "H1": (0, 1), "H2": (0, 1, 2), "H1-semi": (1,), "H2-semi": (2,)}

#: The relative accuracy aimed at in the squared norms, and the one below which users are warned.
ACCURACY, DOUBTFUL = 1e-7, 2e-2
_LEVELS, _CHUNK = 14, 2048

_MIDPOINTS = (np.eye(3)[[0, 1, 2, 0, 1, 2]] + np.eye(3)[[0, 1, 2, 1, 2, 0]]) / 2
_CHILDREN = _MIDPOINTS[[[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]]

#: Takes the numbers of m triangles and barycentric points in them, (q, 3) or (q, m, 3). Returns
#: (2, q, m): the squares of the error and of the exact function.
type Integrand = Callable[[Ints, Floats], Floats]


def _means(integrand: Integrand, which: Ints, parts: Floats | None, degree: int) -> Floats:
    """(2, m): the means over triangles, or over parts (m, 3, 3) of them."""
    points, weights = triangle_rule(degree)
    result = np.empty((2, len(which)))
    for start in range(0, len(which), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        inside = points if parts is None else (points @ parts[chunk]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            result[:, chunk] = weights @ integrand(which[chunk], inside)
    return result


def integrate(comm: Comm, integrand: Integrand, areas: Floats, degree: int, exact: bool) -> Floats:
    """The two integrals over triangles of given areas. Collective.

    Unless the rule is exact, a triangle on which two rules disagree is split into four.
    """
    which, parts, totals, doubt = np.arange(len(areas)), None, np.zeros(2), np.zeros(2)
    count = comm.allreduce(len(areas))
    budget, lost = max(count, 50_000), 0.0
    for level in range(_LEVELS + 1):
        with together(comm), np.errstate(invalid="ignore"):
            weights = areas[which] / 4**level
            fine = weights * _means(integrand, which, parts, degree if exact else degree + 3)
            coarse = fine if exact else weights * _means(integrand, which, parts, degree)
            finite = np.isfinite(fine).all(axis=0)
            gaps = np.nan_to_num(np.abs(fine - coarse), nan=np.inf, posinf=np.inf)
        estimate = summed(comm, totals + fine[:, finite].sum(axis=1))
        round_off = 1e-12 * np.sqrt(estimate[0] * estimate[1]) + 1e-24 * estimate[1]
        allowed = (ACCURACY * estimate + round_off) / np.sqrt(count)
        split = (gaps > allowed[:, None]).any(axis=0)
        pending = comm.allreduce(int(split.sum()))
        budget -= 4 * pending
        if pending == 0 or budget < 0 or level == _LEVELS:
            doubt = summed(comm, np.where(np.isfinite(gaps), gaps, 0.0)[:, split].sum(axis=1))
            lost = comm.allreduce(weights[~finite].sum())
            totals = estimate
            break
        totals += fine[:, ~split].sum(axis=1)
        parents = np.eye(3)[None].repeat(split.sum(), 0) if parts is None else parts[split]
        which, parts = which[split].repeat(4), (_CHILDREN @ parents[:, None]).reshape(-1, 3, 3)
    # A quadrature point may keep hitting a singular point, but not fill an area.
    if lost > 1e-7 * comm.allreduce(areas.sum()) or (exact and lost > 0):
        raise NonFiniteError(
            "The error is not finite (NaN or infinity) on a part of the domain. Look for NaN in "
            "the functions, or sqrt or ln of a negative number in the exact solution."
        )
    if doubt[0] > DOUBTFUL * totals[0] + 1e-16 * totals[1] or (
        level == _LEVELS and doubt[0] > 1e-3 * totals[0] + 1e-16 * totals[1]
    ):
        warn(
            comm,
            "The integral of the error does not settle under refinement of the quadrature. The "
            "exact solution may not have a finite norm of this kind, as for a point load in H1.",
        )
    return totals


def derivatives(orders: tuple[int, ...]) -> list[tuple[MultiIndex, int]]:
    """The derivatives in a norm, each with the number of times that it counts."""
    return [(alpha, comb(order, alpha[0])) for order in orders for alpha in of_order(order)]


def projection_nodes(uh: Function, alpha: MultiIndex) -> list[Node]:
    """The components of a derivative of the L2 projection, for fields of the kind "broken"."""
    space = uh.function_space
    degree = space.degree - sum(alpha)
    leaves = [Leaf("virtual", uh, c, alpha) for c in range(space.block_size)]
    varies = nodes.BY_POINT if degree else nodes.BY_CELL
    return [nodes.leaf(leaf, varies, degree) if degree >= 0 else nodes.ZERO for leaf in leaves]


def _exact_nodes(exact: Any, alpha: MultiIndex, shape: tuple[int, ...]) -> list[Node]:
    if isinstance(exact, Function) and exact.ufl_shape == shape:
        return projection_nodes(exact, alpha)
    values = components(exact, shape)
    if alpha == (0, 0):
        return values
    if any(leaf.kind == "callable" for leaf in nodes.leaves_of(values)):
        raise ValueError("A callable cannot be differentiated. Give exact as a UFL expression.")
    if all(node.varies == nodes.NOWHERE for node in values):
        return [nodes.ZERO] * len(values)
    return scalarize(as_expression(exact).dx(*[0] * alpha[0], *[1] * alpha[1]))


def triangle_areas(polygons: Polygons) -> Floats:
    """The areas of the owned triangles."""
    owned = polygons.triangles[: polygons.sub.offsets[polygons.cells.num_owned]]
    a, b, c = (polygons.nodes.take(owned[:, i], axis=0) for i in range(3))
    return cross(b - a, c - a) / 2


def errornorm(uh: Function, exact: Any, *, norm: str = "L2", relative: bool = False) -> float:
    """The norm of ``exact`` minus the L2 projection of ``uh``.

    Args:
        uh: A vemx Function.
        exact: A UFL expression, or a Function on any mesh of the domain. For the L2 norm, also a
            callable of ``x[0], x[1]``.
        norm: ``"L2"``, the full broken norms ``"H1"`` and ``"H2"``, or the seminorms
            ``"H1-semi"`` and ``"H2-semi"``.
        relative: Whether to divide by the same norm of ``exact``.
    """
    if not isinstance(uh, Function):
        raise ValueError(f"uh must be a vemx.Function, not {type(uh)}. Check the argument order.")
    if norm not in ORDERS:
        raise ValueError(f"norm must be one of {list(ORDERS)}, not {norm!r}.")
    if isinstance(exact, ufl.Form):
        raise ValueError("exact must be an expression or a Function, not a form.")
    space, polygons = uh.function_space, uh.function_space.mesh.polygons
    pairs = [
        (count, approximate, true)
        for alpha, count in derivatives(ORDERS[norm])
        for approximate, true in zip(
            projection_nodes(uh, alpha), _exact_nodes(exact, alpha, space.shape), strict=True
        )
    ]
    roots = [node for pair in pairs for node in pair[1:]]
    fields = Fields(polygons, roots, "broken").refresh()

    def integrand(triangles: Ints, points: Floats) -> Floats:
        evaluate = Evaluator(fields, Sites(polygons, triangles, points))
        squares = np.zeros((2, *evaluate.sites.shape))
        for count, approximate, true in pairs:
            squares[0] += count * (evaluate.unchecked(true) - evaluate.unchecked(approximate)) ** 2
            squares[1] += count * evaluate.unchecked(true) ** 2
        return squares

    polynomial = all(node.polynomial for node in roots)
    degree = 2 * max(node.degree for node in roots) if polynomial else 2 * space.degree + 4
    degree = quadrature_degree(polygons, degree, True)
    error, size = integrate(polygons.comm, integrand, triangle_areas(polygons), degree, polynomial)
    if relative and size == 0:
        raise ValueError(f"The {norm} norm of exact is zero, so there is no relative error.")
    return float(np.sqrt(error / size if relative else error))
