"""What the residual holds on the facets: flux jumps, and Neumann, Robin and Dirichlet data."""

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from vemx.adaptivity.cells import CellTerms
from vemx.adaptivity.residual import Residual
from vemx.arrays import Bools, Floats, Ints, entries_of
from vemx.expression.evaluation import Evaluator
from vemx.expression.places import BoundaryPoints
from vemx.expression.scalarize import scalarize
from vemx.forms.facets import sides_of
from vemx.forms.terms import Integral, Key
from vemx.polynomials.monomials import positions
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.bcs import prescribed_facets
from vemx.space.constraints import constraints_of


def _numbers(places: BoundaryPoints) -> Ints:
    """The numbers of the pieces of some rising facets, among those of all facets."""
    return entries_of(places.topology.piece_offsets, np.unique(places.pieces.entities))


def _on_facets(
    residual: Residual, integrals: list[Integral], points: Floats
) -> Iterator[tuple[Ints, Key, Floats]]:
    """The owned facets' pieces of each term in ds or dS, its key, and its values (pieces, q)."""
    for integral in (i for i in integrals if i.measure != "dx"):
        sides = sides_of(residual.fields.topology, integral, points)
        evaluate, pieces = Evaluator(residual.fields, *sides), _numbers(sides[0])
        for key, node in integral.terms.items() if len(pieces) else ():
            yield pieces, key, evaluate.spread(evaluate.unchecked(node)).T


def _facet_terms(residual: Residual, points: Floats) -> Floats:
    """(2 + dim, pieces, q, components): the factors of v, its gradient, and Robin's u v."""
    topology = residual.fields.topology
    count = topology.piece_offsets[topology.facets.num_owned]
    parts = np.zeros((2 + topology.dim, count, len(points), residual.size))
    for pieces, (v,), values in _on_facets(residual, residual.integrals, points):
        parts[positions(1, topology.dim)[v.derivative], pieces, :, v.component] += values
    for pieces, (v, u), values in _on_facets(residual, residual.facet_operator, points):
        if v.component == u.component and v.order == u.order == 0:
            parts[-1, pieces, :, v.component] += values
    return parts


def _dirichlet_gaps(residual: Residual, points: Floats) -> tuple[Bools, Floats]:
    """Which owned facets are prescribed, and (pieces, q, components): the data minus the trace."""
    space, topology = residual.space, residual.fields.topology
    is_dirichlet = np.zeros((topology.facets.num_owned, residual.size), dtype=bool)
    gaps = np.zeros((topology.piece_offsets[len(is_dirichlet)], len(points), residual.size))
    for bc in residual.bcs:
        held = prescribed_facets(space, [bc])
        is_dirichlet |= held
        facets = np.flatnonzero(held.any(axis=1))
        places = BoundaryPoints(topology, topology.dim - 1, facets, points)
        if (data := bc.values_at(places)) is not None:
            evaluate = Evaluator(residual.fields, places)
            gap = data - np.stack(
                [evaluate.unchecked(node) for node in scalarize(residual.u)], axis=-1
            )
            pieces, is_held = _numbers(places), held[places.pieces.entities, None]
            gaps[pieces] = np.where(is_held, gap.swapaxes(0, 1), gaps[pieces])
    return is_dirichlet, gaps


def _clamped(residual: Residual) -> Bools:
    """(owned facets, components): where a plate's slope is prescribed too. Collective."""
    space, numbering = residual.space, residual.space.dofmap.numbering
    fixed = np.zeros((numbering.size, space.block_size), dtype=bool)
    fixed.ravel()[: space.num_owned] = constraints_of(space, residual.bcs).fixed
    facets = np.arange(space.topology.facets.num_owned)
    return space.dofmap.at_all_dofs(1, facets, numbering.update(fixed))


def _move_twist_into_shear(parts: Floats, edges: BoundaryPoints) -> None:
    """Integrate the factor of a plate's tangential slope by parts along each edge.

    That gives Kirchhoff's shear force, and leaves only the bending moment on the gradient. The ends
    add nothing, since a function and its interpolant agree at the vertices.
    """
    lengths, s = edges.geometry.measure, 2 * edges.points[:, 1] - 1
    tangents = (edges.geometry.tangents[:, 0] / lengths)[:, :, None, None]
    twist = (parts[1:3] * tangents).sum(axis=0)
    parts[1:3] -= twist * tangents
    slopes = legendre.legval(s, legendre.legder(np.eye(len(s)), scl=2)).T
    derivative = slopes @ np.linalg.inv(legendre.legvander(s, len(s) - 1))
    parts[0] -= derivative @ twist / lengths[:, None, None]


def facet_norms(residual: Residual, cells: CellTerms, lines: Floats) -> Floats:
    """(local facets, 4, components): three squared norms, and the mean Robin coefficient.

    The norms are those of the factors of v and of grad(v), and of the Dirichlet gap.

    Args:
        residual: The residual.
        cells: The cells' terms, which give the normal fluxes.
        lines: The `along_facets` of the loads.
    """
    topology, dim = residual.fields.topology, residual.fields.topology.dim - 1
    # A face has several pieces, which need fewer points each than an edge does.
    points, weights = simplex_rule(dim, 2 * residual.degree + (2 if dim == 1 else 0))
    owned, interior = topology.facets.num_owned, topology.interior_facets
    plus = BoundaryPoints(topology, dim, np.arange(owned), points)
    minus = BoundaryPoints(topology, dim, interior, points, 1)
    facets, whole = plus.pieces.entities, plus.entity_measures[:, None]
    with np.errstate(all="ignore"):
        parts = _facet_terms(residual, points)
    mean = lines[facets, 0] / whole
    variance = lines[facets, 1] / whole - mean**2
    variance[variance < 1e-10 * mean**2] = 0.0
    parts[:-1] += cells.on_facets(plus)
    parts[:-1, _numbers(minus)] += cells.on_facets(minus)
    parts[0] += mean[:, None]
    if residual.order == 2:
        _move_twist_into_shear(parts, plus)
        parts[1:-1] *= ~_clamped(residual)[facets, None]
    held, gaps = _dirichlet_gaps(residual, points)
    means = [
        np.where(held[facets], 0.0, weights @ parts[0] ** 2 + variance),
        weights @ (parts[1:-1] ** 2).sum(axis=0),
        weights @ gaps**2,
        weights @ np.abs(parts[-1]) / whole,
    ]
    norms = np.zeros((topology.facets.size, 4, residual.size))
    np.add.at(norms, facets, np.stack(means, axis=1) * plus.geometry.measure[:, None, None])
    return topology.facets.update(norms)
