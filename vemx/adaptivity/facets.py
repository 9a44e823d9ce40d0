"""What the residual holds on the facets: flux jumps, and Neumann, Robin and Dirichlet data."""

from collections.abc import Iterator

import numpy as np

from vemx.adaptivity.cells import CellTerms
from vemx.adaptivity.residual import Residual
from vemx.arrays import Bools, Floats, Ints
from vemx.expression.evaluation import Evaluator
from vemx.expression.places import BoundaryPoints
from vemx.expression.scalarize import scalarize
from vemx.forms.facets import sides_of
from vemx.forms.terms import Integral, Key
from vemx.polynomials.monomials import positions
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.bcs import DirichletBC, as_bcs


def _on_facets(
    residual: Residual, integrals: list[Integral], points: Floats
) -> Iterator[tuple[Ints, Key, Floats]]:
    """The owned facets of each term in ds or dS, its key, and its coefficient as (facets, q)."""
    for integral in (i for i in integrals if i.measure != "dx"):
        sides = sides_of(residual.fields.topology, integral, points)
        evaluate, facets = Evaluator(residual.fields, *sides), sides[0].pieces.entities
        for key, node in integral.terms.items() if len(facets) else ():
            yield facets, key, evaluate.spread(evaluate.unchecked(node)).T


def _facet_terms(residual: Residual, points: Floats) -> Floats:
    """(2 + dim, owned facets, q, components): the factors of v, its gradient, and Robin's u v."""
    topology = residual.fields.topology
    parts = np.zeros(
        (2 + topology.dim, topology.facets.num_owned, len(points), residual.space.block_size)
    )
    for facets, (v,), values in _on_facets(residual, residual.integrals, points):
        parts[positions(1, topology.dim)[v.derivative], facets, :, v.component] += values
    for facets, (v, u), values in _on_facets(residual, residual.facet_operator, points):
        if v.component == u.component and v.order == u.order == 0:
            parts[-1, facets, :, v.component] += values
    return parts


def _held_by(bc: DirichletBC) -> Bools:
    """(owned facets, components): where a condition prescribes the whole trace."""
    space = bc.function_space
    dofmap, topology, dim = space.dofmap, space.topology, space.topology.dim - 1
    fixed = np.zeros((dofmap.numbering.size, space.block_size), dtype=bool)
    fixed.ravel()[bc.dofs] = True
    held = dofmap.numbering.update(fixed)[
        dofmap.closure_dofs(dim, np.arange(topology.facets.num_owned))
    ].all(axis=0)
    # An interior edge whose two ends lie on the boundary has only prescribed dofs, but it is not
    # part of the Dirichlet boundary.
    if not dofmap.counts[dim]:
        held[topology.chords(topology.boundary_facets)] = False
    return held


def _dirichlet_gaps(residual: Residual, points: Floats) -> tuple[Bools, Floats]:
    """Which owned facets are prescribed, and (facets, q, components): the data minus the trace."""
    space, topology = residual.space, residual.fields.topology
    prescribed = np.zeros((topology.facets.num_owned, space.block_size), dtype=bool)
    gaps = np.zeros((len(prescribed), len(points), space.block_size))
    for bc in as_bcs(residual.bcs, space):
        held = _held_by(bc)
        prescribed |= held
        facets = np.flatnonzero(held.any(axis=1))
        places = BoundaryPoints(topology, topology.dim - 1, facets, points)
        if (data := bc.values_at(places)) is not None:
            evaluate = Evaluator(residual.fields, places)
            gap = data - np.stack(
                [evaluate.unchecked(node) for node in scalarize(residual.u)], axis=-1
            )
            gaps[facets] = np.where(held[facets, None], gap.swapaxes(0, 1), gaps[facets])
    return prescribed, gaps


def facet_norms(residual: Residual, cells: CellTerms, lines: Floats) -> Floats:
    """(local facets, 4, components): three squared norms, and the mean Robin coefficient.

    The norms are those of the factors of v and of grad(v), and of the Dirichlet gap.

    Args:
        residual: The residual.
        cells: The cells' terms, which give the normal fluxes.
        lines: The `along_facets` of the loads.
    """
    topology, dim = residual.fields.topology, residual.fields.topology.dim - 1
    points, weights = simplex_rule(dim, 2 * residual.space.degree + 2)
    owned, interior = topology.facets.num_owned, topology.interior_facets
    plus = BoundaryPoints(topology, dim, np.arange(owned), points)
    measure = plus.geometry.measure[:, None]
    with np.errstate(all="ignore"):
        parts = _facet_terms(residual, points)
    mean = lines[:owned, 0] / measure
    variance = lines[:owned, 1] / measure - mean**2
    variance[variance < 1e-10 * mean**2] = 0.0
    parts[0] += cells.normal_flux(plus) + mean[:, None]
    parts[0, interior] += cells.normal_flux(BoundaryPoints(topology, dim, interior, points, 1))
    prescribed, gaps = _dirichlet_gaps(residual, points)
    squares = [
        np.where(prescribed, 0.0, weights @ parts[0] ** 2 + variance),
        weights @ (parts[1:-1] ** 2).sum(axis=0),
        weights @ gaps**2,
    ]
    norms = np.zeros((topology.facets.size, 4, residual.space.block_size))
    norms[:owned, :3] = np.stack(squares, axis=1) * measure[:, None]
    norms[:owned, 3] = weights @ np.abs(parts[-1])
    return topology.facets.update(norms)
