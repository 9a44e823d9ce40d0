"""The residual estimator: weighing the parts of the residual, cell by cell."""

from typing import Any

import numpy as np
from dolfinx.common import Timer

from vemx.adaptivity.cells import CellTerms
from vemx.adaptivity.facets import facet_norms
from vemx.adaptivity.residual import Residual, check_problem
from vemx.arrays import EPS, Floats, format_point, rows_of
from vemx.expression.evaluation import NonFiniteError
from vemx.mesh.topology import Topology
from vemx.parallel import anywhere, raising_on_all_ranks

NORMS = ("L2", "energy", "H1", "H1-semi")


def check_norm(norm: Any) -> None:
    """Refuse an unknown norm."""
    if not isinstance(norm, str) or norm not in NORMS:
        raise ValueError(f'norm must be "L2" or "energy" (also called "H1"), not {norm!r}.')


def _name(topology: Topology, cell: int) -> str:
    return f"cell {topology.cell_ids[cell]}, at {format_point(topology.shapes.centroid[cell])}"


def _check_cells(topology: Topology, cells: CellTerms, squares: Floats) -> None:
    with raising_on_all_ranks(topology.comm):
        for cell in np.flatnonzero(cells.diffusion[:, 0] == 0)[:1]:
            raise ValueError(
                f"The estimator needs diffusion, a term in grad(u) and grad(v), but there is none "
                f"in {_name(topology, cell)}. Choose the cells yourself, and call vemx.refine."
            )
        for cell in np.flatnonzero(~np.isfinite(squares))[:1]:
            raise NonFiniteError(
                f"The residual is not finite (NaN or infinity) in {_name(topology, cell)}. Look "
                "for a division by zero, or sqrt or ln of a negative number, in the forms."
            )


def _facet_shares(topology: Topology, cells: CellTerms, norms: Floats, h: Floats) -> Floats:
    """Each cell's share of its facets' terms. A facet is weighed by its stiffer side."""
    offsets, facets = topology.incidence(topology.dim - 1)
    sides, own = topology.facet_cells[facets], rows_of(offsets)
    kappa = np.where(sides[..., None] < 0, 0.0, cells.diffusion[sides]).max(axis=1)
    h, (jumps, moments, gaps, robin) = h[own], norms[facets].swapaxes(0, 1)
    terms = h / np.sqrt(kappa * (kappa + cells.reaction[own] * h**2)) * jumps
    # With this weight, a very large Robin coefficient gives the estimate of a Dirichlet condition.
    terms /= (1 + robin * h / kappa) ** 2
    terms += moments / (kappa * h) + kappa / h * gaps
    terms /= (sides >= 0).sum(axis=1, keepdims=True)
    return np.add.reduceat(terms, offsets[:-1])


def indicators_and_floor(problem: Any, norm: str) -> tuple[Floats, float]:
    """What `estimate` returns, and the estimate that round-off alone would give."""
    residual = Residual(problem)
    if norm != "L2" and residual.has_point_loads:
        raise ValueError(
            "A point load has no error in the energy norm: its solution has a pole, whose "
            'gradient is not square-integrable. Use norm="L2".'
        )
    topology, k = residual.fields.topology, residual.space.degree
    comm, owned = topology.comm, topology.cells.num_owned
    if norm != "L2" and topology.dim == 3 and anywhere(comm, residual.loads.line_length.any()):
        raise ValueError(
            'In 3D a line load has no error in the energy norm, like a point load. Use norm="L2".'
        )
    rough, lines = residual.loads.totals()
    with raising_on_all_ranks(comm), np.errstate(all="ignore"):
        cells = CellTerms(residual)
    norms = facet_norms(residual, cells, lines)

    h = topology.shapes.diameter[:, None] / k
    stiffness = cells.diffusion + cells.reaction * h**2
    with np.errstate(all="ignore"):
        squares = h**2 / stiffness * cells.interior + stiffness * cells.remainder
        squares += (cells.oscillation + rough) / cells.diffusion
        squares += _facet_shares(topology, cells, norms, h)
        duality = h**2 / stiffness if norm == "L2" else 1.0
        squares = (duality * squares)[:owned].sum(axis=1)
        sizes = (duality * stiffness * cells.size)[:owned].mean(axis=1)
    _check_cells(topology, cells, squares)
    floor = 1e3 * EPS * k**2 * np.sqrt(comm.allreduce(sizes.sum()))
    return comm.bcast(topology.gather_cell_data(np.sqrt(squares))), float(floor)


def estimate(problem: Any, *, norm: str = "L2") -> Floats:
    """Estimate the error of a solved problem, cell by cell.

    The Euclidean norm of the result follows the error up to a factor that does not depend on the
    size of the cells. It is no guaranteed bound.

    Args:
        problem: A `LinearProblem` or a `NonlinearProblem`, as its last ``solve`` left it.
        norm: ``"L2"``, or ``"energy"``, which may also be called ``"H1"`` or ``"H1-semi"``.

    Returns:
        One indicator for each cell, in input order, on every rank.

    Raises:
        ValueError: If the energy norm is asked of a point load, or the problem is not of second
            order.
    """
    check_norm(norm)
    check_problem(problem, "problem")
    if problem.solver.getConvergedReason() <= 0:
        raise ValueError("The problem has no solution yet. Call its solve() first.")
    with Timer("vemx: estimate error"):
        return indicators_and_floor(problem, norm)[0]
