"""The residual estimator: weighing the parts of the residual, cell by cell."""

from typing import Any

import numpy as np
from dolfinx.common import Timer

from vemx.adaptivity.cells import CellTerms
from vemx.adaptivity.facets import facet_norms
from vemx.adaptivity.residual import BY_HAND, Residual, check_problem
from vemx.arrays import EPS, Floats, format_point, rows_of
from vemx.expression.evaluation import NonFiniteError
from vemx.mesh.topology import Topology
from vemx.parallel import anywhere, raising_on_all_ranks

#: The order of the derivatives that each norm measures. The energy has that of the equation.
NORMS = {"L2": 0, "H1": 1, "H1-semi": 1, "H2": 2, "H2-semi": 2, "energy": None}


def check_norm(norm: Any) -> None:
    """Refuse an unknown norm."""
    if not isinstance(norm, str) or norm not in NORMS:
        raise ValueError(f'norm must be "L2", "H1", "H2" or "energy", not {norm!r}.')


def _name(topology: Topology, cell: int) -> str:
    return f"cell {topology.cell_ids[cell]}, at {format_point(topology.shapes.centroid[cell])}"


def _orders_below_energy(residual: Residual, norm: str) -> int:
    """How many derivatives the norm has fewer than the energy. Collective."""
    order, topology = residual.order, residual.fields.topology
    below = 0 if (wanted := NORMS[norm]) is None else order - wanted
    if below < 0:
        raise ValueError(f'norm must be "L2" or "energy" here: {norm!r} is for plates.')
    if below or order == 2:
        return below
    if residual.has_point_loads:
        raise ValueError(
            "A point load has no error in the energy norm: its solution has a pole, whose "
            'gradient is not square-integrable. Use norm="L2".'
        )
    if topology.dim == 3 and anywhere(topology.comm, residual.loads.line_length.any()):
        raise ValueError(
            'In 3D a line load has no error in the energy norm, like a point load. Use norm="L2".'
        )
    return 0


def _cell_terms(residual: Residual) -> CellTerms:
    topology = residual.fields.topology
    with raising_on_all_ranks(topology.comm), np.errstate(all="ignore"):
        cells = CellTerms(residual)
        for cell in np.flatnonzero(cells.coefficients[-1, :, 0] == 0)[: min(residual.order, 1)]:
            needed = ("diffusion, a term in grad(u) and grad(v)", "a plate's bending term")
            raise ValueError(
                f"The estimator needs {needed[residual.order - 1]}, but there is none in "
                f"{_name(topology, cell)}. {BY_HAND}"
            )
    return cells


def _facet_shares(
    topology: Topology, cells: CellTerms, norms: Floats, h: Floats, lower: Floats
) -> Floats:
    """Each cell's share of its facets' terms. A facet is weighed by its stiffer side."""
    offsets, facets = topology.incidence(topology.dim - 1)
    sides, own = topology.facet_cells[facets], rows_of(offsets)
    kappa = np.where(sides[..., None] < 0, 0.0, cells.coefficients[-1][sides]).max(axis=1)
    h, (jumps, moments, gaps, robin) = h[own], norms[facets].swapaxes(0, 1)
    length = h ** (2 * len(cells.coefficients) - 3)  # h for diffusion, and its cube for a plate.
    terms = length / np.sqrt(kappa * (kappa + lower[own])) * jumps
    # With this weight, a very large Robin coefficient gives the estimate of a Dirichlet condition.
    terms /= (1 + robin * length / kappa) ** 2
    terms += length / (kappa * h**2) * moments + kappa / length * gaps
    terms /= (sides >= 0).sum(axis=1, keepdims=True)
    return np.add.reduceat(terms, offsets[:-1])


def _squares(residual: Residual, cells: CellTerms, norm: str, extra: Any) -> tuple[Floats, Floats]:
    """One field's squared indicators, and the same for its own size. Collective.

    Args:
        residual: Its residual.
        cells: Its terms in the cells.
        norm: The norm.
        extra: (local cells, 1), the energy of the constraints that it violates.
    """
    topology, order = residual.fields.topology, residual.order
    below, (rough, lines) = _orders_below_energy(residual, norm), residual.loads.totals()
    norms = facet_norms(residual, cells, lines)
    h = topology.shapes.diameter[:, None] / residual.space.degree
    # With these powers of h, the terms of every order have the units of the highest one.
    powers = h ** (2 * np.arange(order, -1, -1))[:, None, None]
    from_order = np.cumsum((powers * cells.coefficients)[::-1], axis=0)[::-1]
    stiffness, leading = from_order[0], from_order[-1]
    with np.errstate(all="ignore"):
        squares = powers[0] / stiffness * cells.interior + stiffness * cells.remainder
        squares += (powers * cells.oscillation / from_order).sum(axis=0)
        squares += powers[1] * rough / leading + extra / residual.size
        squares += _facet_shares(topology, cells, norms, h, stiffness - leading)
        duality = h ** (2 * below) / stiffness if below else 1.0
        return (duality * squares).sum(axis=1), (duality * stiffness * cells.size).mean(axis=1)


def _violations(cells: list[CellTerms], fields: list[int]) -> dict[int, Floats]:
    """(local cells, 1) for some fields: the energy that it costs to mend their constraints.

    For Stokes flow that is the viscosity times the squared norm of the divergence.
    """
    energies = {field: np.zeros((len(cells[0].interior), 1)) for field in fields}
    for multiplier in cells:
        yields = {
            field: squares / cells[field].coefficients[1].mean(axis=1, keepdims=True)
            for field, squares in multiplier.couplings.items()
            if field in fields
        }
        total = sum(yields.values()) + multiplier.coefficients[0]
        energy = multiplier.interior / np.where(total > 0, total, np.inf)
        for field in yields:
            energies[field] += energy.sum(axis=1, keepdims=True) / len(yields)
    return energies


def indicators_and_floor(problem: Any, norm: str) -> tuple[Floats, float]:
    """What `estimate` returns, and the estimate that round-off alone would give."""
    residuals = [Residual(problem, field) for field in range(len(problem.layout))]
    topology, cells = residuals[0].fields.topology, [_cell_terms(r) for r in residuals]
    comm, fields = topology.comm, [i for i, residual in enumerate(residuals) if residual.order]
    with np.errstate(all="ignore"):
        violations = _violations(cells, fields)
    parts = [_squares(residuals[i], cells[i], norm, violations[i]) for i in fields]
    squares, sizes = np.sum(parts, axis=0)[:, : topology.cells.num_owned]
    with raising_on_all_ranks(comm):
        for cell in np.flatnonzero(~np.isfinite(squares))[:1]:
            raise NonFiniteError(
                f"The residual is not finite (NaN or infinity) in {_name(topology, cell)}. Look "
                "for a division by zero, or sqrt or ln of a negative number, in the forms."
            )
    floor = 1e3 * EPS * residuals[0].degree ** 2 * np.sqrt(comm.allreduce(sizes.sum()))
    return comm.bcast(topology.gather_cell_data(np.sqrt(squares))), float(floor)


def estimate(problem: Any, *, norm: str = "L2") -> Floats:
    """Estimate the error of a solved problem, cell by cell.

    The Euclidean norm of the result follows the error up to a factor that does not depend on the
    size of the cells. It is no guaranteed bound.

    Args:
        problem: A `LinearProblem` or a `NonlinearProblem`, as its last ``solve`` left it.
        norm: ``"L2"``, ``"H1"`` or ``"energy"``. The energy is also called ``"H1"`` for a
            second-order problem, and ``"H2"`` for a plate. For Stokes flow it includes the
            pressure, and ``"L2"`` is of the velocity.

    Returns:
        One indicator for each cell, in input order, on every rank.

    Raises:
        ValueError: If the energy norm is asked of a point load in a second-order problem, or the
            estimator does not cover the problem.
    """
    check_norm(norm)
    check_problem(problem, "problem")
    if problem.solver.getConvergedReason() <= 0:
        raise ValueError("The problem has no solution yet. Call its solve() first.")
    with Timer("vemx: estimate error"):
        return indicators_and_floor(problem, norm)[0]
