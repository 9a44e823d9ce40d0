"""Norms of errors, by a quadrature that refines itself at singularities and jumps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from vemx.arrays import Bools, Floats, Ints
from vemx.expression.evaluation import Evaluator, Fields, NonFiniteError, quadrature_degree
from vemx.expression.nodes import Node, derivative
from vemx.expression.places import SimplexPoints
from vemx.expression.scalarize import components, scalarize
from vemx.mesh.overlay import check_cover
from vemx.mesh.topology import Topology
from vemx.parallel import Comm, raising_on_all_ranks, summed, warn
from vemx.polynomials.monomials import multiplicity, of_order
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.foreign import ForeignFunction
from vemx.space.function import Function

ORDERS = {"L2": (0,), "H1": (0, 1), "H2": (0, 1, 2), "H1-semi": (1,), "H2-semi": (2,)}

#: The relative accuracy aimed at in the squared norms in each dimension, and the one below which
#: users are warned.
ACCURACY, DOUBTFUL = {2: 1e-7, 3: 1e-4}, 2e-2
_LEVELS, _CHUNK = 14, 2048

#: The children of a triangle and of a tetrahedron. Each corner is the middle of two of the parent.
_CHILDREN = {
    2: "00 01 02, 01 11 12, 02 12 22, 01 12 02",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, "
    "01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}


def _children(dim: int) -> Floats:
    """(2^dim, dim + 1, dim + 1): the barycentric corners of a simplex's equally large children."""
    ends = [[list(map(int, pair)) for pair in child.split()] for child in _CHILDREN[dim].split(",")]
    return np.eye(dim + 1)[ends].mean(axis=2)


#: Takes the numbers of m simplices and barycentric points, (q, dim + 1) or (q, m, dim + 1).
#: Returns (2, q, m): the squares of the error and of the exact function.
type Integrand = Callable[[Ints, Floats], Floats]


def _means(
    integrand: Integrand, which: Ints, parts: Floats | None, dim: int, degree: int
) -> Floats:
    """(2, m): the means over simplices, or over parts (m, dim + 1, dim + 1) of them."""
    points, weights = simplex_rule(dim, degree)
    result = np.empty((2, len(which)))
    for start in range(0, len(which), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        inside = points if parts is None else (points @ parts[chunk]).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            result[:, chunk] = weights @ integrand(which[chunk], inside)
    return result


def _worst(comm: Comm, excess: Floats, most: float) -> Bools:
    """Where the excess is above 1, or above a higher bar if those are too many. Collective."""
    for bar in 4.0 ** np.arange(30):
        if comm.allreduce(int((excess > bar).sum())) <= most:
            return excess > bar
    return np.zeros(len(excess), dtype=bool)


def integrate(topology: Topology, integrand: Integrand, degree: int, exact: bool) -> Floats:
    """The two integrals over the domain. Collective.

    Unless the rule is exact, a simplex on which two rules disagree is split at its edges' middles.
    """
    comm, dim, areas = topology.comm, topology.dim, topology.owned_simplex_volumes()
    finer = degree if exact else degree + (3 if dim == 2 else 2)
    which, parts, totals, doubts = np.arange(len(areas)), None, np.zeros(2), np.zeros(2)
    count = comm.allreduce(len(areas))
    budget, lost = max(count, 50_000), 0.0
    for level in range(_LEVELS + 1):
        with raising_on_all_ranks(comm), np.errstate(invalid="ignore"):
            weights = areas[which] / 2 ** (dim * level)
            fine = weights * _means(integrand, which, parts, dim, finer)
            coarse = fine if exact else weights * _means(integrand, which, parts, dim, degree)
            finite = np.isfinite(fine).all(axis=0)
            gaps = np.nan_to_num(np.abs(fine - coarse), nan=np.inf, posinf=np.inf)
        estimate = summed(comm, totals + fine[:, finite].sum(axis=1))
        round_off = 1e-12 * np.sqrt(estimate[0] * estimate[1]) + 1e-24 * estimate[1]
        allowed = (ACCURACY[dim] * estimate + round_off) / np.sqrt(count)
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(gaps / allowed[:, None], posinf=np.inf).max(axis=0)
        # Half of the budget is kept for the later levels, which a singularity needs.
        split = _worst(comm, excess, budget / 2 ** (dim + 1) if level < _LEVELS else 0)
        pending = comm.allreduce(int(split.sum()))
        budget -= 2**dim * pending
        # Along a jump the rules err either way, so their gaps add up like noise.
        doubtful = (excess > 1) & ~split & np.isfinite(gaps[0])
        signed = fine[0, doubtful] - coarse[0, doubtful]
        latest = summed(comm, np.array([signed.sum(), signed @ signed]))
        doubts += latest
        lost += comm.allreduce(weights[~finite & ~split].sum())
        if pending == 0:
            totals = estimate
            break
        totals += fine[:, ~split].sum(axis=1)
        parents = np.eye(dim + 1)[None].repeat(split.sum(), 0) if parts is None else parts[split]
        which = which[split].repeat(2**dim)
        parts = (_children(dim) @ parents[:, None]).reshape(-1, dim + 1, dim + 1)
    # A quadrature point may keep hitting a singular point, but not fill an area.
    if lost > 1e-7 * comm.allreduce(areas.sum()) or (exact and lost > 0):
        raise NonFiniteError(
            "The error is not finite (NaN or infinity) on a part of the domain. Look for NaN in "
            "the functions, or sqrt or ln of a negative number in the exact solution."
        )
    doubt, last = (abs(bias) + np.sqrt(variance) for bias, variance in (doubts, latest))
    if doubt > DOUBTFUL * totals[0] + 1e-16 * totals[1] or (
        level == _LEVELS and last > 1e-3 * totals[0] + 1e-16 * totals[1]
    ):
        warn(
            comm,
            "The integral of the error does not settle under refinement of the quadrature. The "
            "exact solution may not have a finite norm of this kind, as for a point load in H1.",
        )
    return totals


def _across_meshes(
    fields: Fields, foreign: ForeignFunction, pairs: list[tuple[int, Node, Node]]
) -> Floats:
    """The squared norms on the overlay, where both functions are polynomials."""
    topology, overlay = fields.topology, foreign.overlay(fields.topology)
    degree = 2 * max(node.degree for pair in pairs for node in pair[1:])
    points, weights = simplex_rule(topology.dim, degree)
    tables, totals = [foreign.on_overlay(overlay, true) for _, _, true in pairs], np.zeros(3)
    with raising_on_all_ranks(topology.comm):
        for pieces in overlay.pieces():
            evaluate = Evaluator(
                fields, SimplexPoints(topology, pieces.hosts, pieces.in_host(points))
            )
            totals[2] += pieces.volumes.sum()
            for (count, approximate, _), table in zip(pairs, tables, strict=True):
                true = table(pieces, points)
                squares = np.stack([true - evaluate(approximate, "uh"), true]) ** 2
                totals[:2] += count * weights @ squares @ pieces.volumes
    totals = summed(topology.comm, totals)
    check_cover(topology, totals[2], topology.volume, "the mesh of uh", "the mesh of exact")
    return totals[:2]


def _on_one_mesh(fields: Fields, pairs: list[tuple[int, Node, Node]], degree: int) -> Floats:
    topology, roots = fields.topology, [node for pair in pairs for node in pair[1:]]

    def integrand(triangles: Ints, points: Floats) -> Floats:
        evaluate = Evaluator(fields, SimplexPoints(topology, triangles, points))
        squares = np.zeros((2, *evaluate.places.shape))
        for count, approximate, true in pairs:
            squares[0] += count * (evaluate.unchecked(true) - evaluate.unchecked(approximate)) ** 2
            squares[1] += count * evaluate.unchecked(true) ** 2
        return squares

    exact = all(node.polynomial for node in roots)
    # A polyhedron's many tetrahedra resolve it better than a polygon's triangles do.
    estimate = 2 * degree + (4 if topology.dim == 2 else 2)
    degree = 2 * max(node.degree for node in roots) if exact else estimate
    return integrate(topology, integrand, quadrature_degree(topology, degree, True), exact)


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
        raise ValueError(
            f"uh must be a vemx.Function, not a {type(uh).__name__}. Check the argument order, and "
            "pass the Function itself: its error is that of its projection."
        )
    if norm not in ORDERS:
        raise ValueError(f"norm must be one of {list(ORDERS)}, not {norm!r}.")
    if isinstance(exact, ufl.Form):
        raise ValueError("exact must be an expression or a Function, not a form.")
    space, topology = uh.function_space, uh.function_space.mesh.topology
    values = list(zip(scalarize(uh), components(exact, space.shape), strict=True))
    pairs = [
        (multiplicity(alpha), derivative(approximate, alpha), derivative(true, alpha))
        for order in ORDERS[norm]
        for alpha in of_order(order, topology.dim)
        for approximate, true in values
    ]
    foreign = ForeignFunction.of(exact, topology)
    roots = [pair[1] for pair in pairs] + [pair[2] for pair in pairs if foreign is None]
    fields = Fields(topology, roots, "broken").refresh()
    if foreign is None:
        error, size = _on_one_mesh(fields, pairs, space.family.polynomial_degree)
    else:
        error, size = _across_meshes(fields, foreign, pairs)
    if relative and size == 0:
        raise ValueError(f"The {norm} norm of exact is zero, so there is no relative error.")
    return float(np.sqrt(error / size if relative else error))
