"""What the residual holds on the edges: flux jumps, and Neumann, Robin and Dirichlet data."""

from collections.abc import Iterator

import numpy as np

from vemx.adaptivity.residual import Residual
from vemx.arrays import Bools, Floats, Ints
from vemx.forms.terms import Integral, Key, edges_of
from vemx.space.bcs import DirichletBC, as_bcs
from vemx.space.evaluation import Evaluator
from vemx.space.sites import EdgeSites


def _on_edges(
    residual: Residual, integrals: list[Integral], s: Floats
) -> Iterator[tuple[Ints, Key, Floats]]:
    """The owned edges of each term in ds or dS, its key, and its coefficient as (edges, s)."""
    polygons = residual.fields.polygons
    for integral in (i for i in integrals if i.measure != "dx"):
        edges = edges_of(polygons, integral.measure, integral.region)
        if not len(edges):
            continue
        corners = polygons.edge_corners[edges]
        minus = EdgeSites(polygons, corners[:, 1], 1 - s) if integral.measure == "dS" else None
        evaluate = Evaluator(residual.fields, EdgeSites(polygons, corners[:, 0], s), minus)
        for key, node in integral.terms.items():
            yield edges, key, evaluate.spread(evaluate.unchecked(node)).T


def _facet_terms(residual: Residual, s: Floats) -> Floats:
    """(4, owned edges, s, components): the factors of v, of its gradient, and Robin's of u v."""
    owned = residual.fields.polygons.edges.num_owned
    parts = np.zeros((4, owned, len(s), residual.space.block_size))
    for edges, (v,), values in _on_edges(residual, residual.integrals, s):
        parts[v.derivative[0] + 2 * v.derivative[1], edges, :, v.component] += values
    for edges, (v, u), values in _on_edges(residual, residual.edge_operator, s):
        if v.component == u.component and v.order == u.order == 0:
            parts[3, edges, :, v.component] += values
    return parts


def _held_by(bc: DirichletBC) -> Bools:
    """(owned edges, components): where a condition prescribes the whole trace."""
    space = bc.function_space
    dofmap, polygons = space.dofmap, space.mesh.polygons
    fixed = np.zeros((dofmap.numbering.size, space.block_size), dtype=bool)
    fixed.ravel()[bc.dofs] = True
    corners = polygons.edge_corners[: polygons.edges.num_owned]
    held = dofmap.numbering.update(fixed)[dofmap.trace(corners[:, 0], np.zeros(0))[0]].all(axis=0)
    if space.degree == 1:  # A chord between two vertices of the boundary only looks prescribed.
        outer = np.zeros(polygons.vertices.size, dtype=bool)
        outer[polygons.edge_vertices[polygons.boundary_edges]] = True
        polygons.vertices.update(polygons.vertices.reduce(outer, np.logical_or))
        held[outer[polygons.edge_vertices[: len(held)]].all(axis=1) & (corners[:, 1] >= 0)] = False
    return held


def _dirichlet_gaps(residual: Residual, s: Floats) -> tuple[Bools, Floats]:
    """Which owned edges are prescribed, and (edges, s, components): the data minus the trace."""
    space, polygons = residual.space, residual.fields.polygons
    prescribed = np.zeros((polygons.edges.num_owned, space.block_size), dtype=bool)
    gaps = np.zeros((len(prescribed), len(s), space.block_size))
    for bc in as_bcs(residual.bcs, space):
        held = _held_by(bc)
        prescribed |= held
        edges = np.flatnonzero(held.any(axis=1))
        sites = EdgeSites(polygons, polygons.edge_corners[edges, 0], s)
        if (data := bc.on_edges(sites)) is not None:
            dofs, weights = space.dofmap.trace(sites.corners, s)
            gap = data - np.einsum("dsm,dmc->smc", weights, residual.u.values[dofs])
            gaps[edges] = np.where(held[edges, None], gap.swapaxes(0, 1), gaps[edges])
    return prescribed, gaps


def edge_norms(
    residual: Residual, rule: tuple[Floats, Floats], fluxes: Floats, lines: Floats
) -> Floats:
    """(local edges, 4, components): three squared norms, and the mean Robin coefficient.

    The norms are those of the factors of v and of grad(v), and of the Dirichlet gap.

    Args:
        residual: The residual.
        rule: Points and weights on an edge, symmetric about its middle.
        fluxes: (corners, points, components), the cells' normal fluxes.
        lines: (local edges, 2, components), the integrals of the line loads that run along each
            edge, and of their squares.
    """
    polygons, (s, weights) = residual.fields.polygons, rule
    owned = polygons.edges.num_owned
    plus, minus = polygons.edge_corners[:owned].T
    length = EdgeSites(polygons, plus, s).length[:, None]
    with np.errstate(all="ignore"):
        parts = _facet_terms(residual, s)
    mean = lines[:owned, 0] / length
    variance = lines[:owned, 1] / length - mean**2
    variance[variance < 1e-10 * mean**2] = 0.0
    parts[0] += fluxes[plus] + mean[:, None]
    parts[0, minus >= 0] += fluxes[minus[minus >= 0], ::-1]
    prescribed, gaps = _dirichlet_gaps(residual, s)
    squares = [
        np.where(prescribed, 0.0, weights @ parts[0] ** 2 + variance),
        weights @ (parts[1] ** 2 + parts[2] ** 2),
        weights @ gaps**2,
    ]
    norms = np.zeros((polygons.edges.size, 4, residual.space.block_size))
    norms[:owned, :3] = np.stack(squares, axis=1) * length[:, None]
    norms[:owned, 3] = weights @ np.abs(parts[3])
    return polygons.edges.update(norms)
