"""The dofs of a given function."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats, Ints, entries_of, format_point
from vemx.element.element import Projection
from vemx.expression import nodes
from vemx.expression.evaluation import Evaluator, Fields, quadrature_degree
from vemx.expression.leaves import VirtualFunction
from vemx.expression.nodes import NOWHERE, Node, derivative
from vemx.expression.places import BoundaryPoints, CellPoints, SimplexPoints
from vemx.expression.scalarize import components
from vemx.mesh.overlay import check_cover, sums_by_key
from vemx.parallel import anywhere, raising_on_all_ranks, summed
from vemx.polynomials import lanes
from vemx.polynomials.basis import Basis
from vemx.polynomials.monomials import MultiIndex, dimension
from vemx.polynomials.quadrature import interval_basis, simplex_rule
from vemx.polynomials.simplices import Simplices
from vemx.space.elements import Elements
from vemx.space.foreign import ForeignFunction


class Interpolant:
    """The dofs of a value, which follow its Constants and Functions.

    Where the value jumps, a vertex or an edge takes it from its cell of lowest number.

    Args:
        elements: The family's elements.
        value: What `components` takes, or a Function on another mesh.
        shape: The shape that it must have.
        what: How messages name it.
    """

    def __init__(self, elements: Elements, value: Any, shape: tuple[int, ...], what: str) -> None:
        self.elements, self.topology, self._what = elements, elements.topology, what
        # A scalar is meant for one component, so each component of a vector element gets it.
        self.nodes = components(value, shape) * (1 if shape else elements.family.value_size)
        for node in self.nodes if elements.family.dofs_hold_derivatives else ():
            derivative(node, (0,))  # Refuses a callable, at once and on all ranks.
        self._foreign = ForeignFunction.of(value, self.topology)
        if self._foreign is None:
            self.nodes = [nodes.transform(node, self._at_full_degree) for node in self.nodes]
        self._fields = Fields(self.topology, [] if self._foreign else self.nodes)

    def _at_full_degree(self, node: Node) -> Node:
        """The trace of a Function that is not continuous serves only its own family's dofs.

        A normal trace also serves the other vector-valued families, which so keep its fluxes.
        """
        if not (isinstance(leaf := node.value, VirtualFunction) and leaf.is_value):
            return node
        family = leaf.space.family
        if family == self.elements.family or family.has_trace(0) or not family.is_virtual:
            return node
        if family.has_normal_trace and self.elements.family.value_shape:
            return node
        return leaf.but(view=Projection((), family.highest_projection(0))).node

    def __call__(self, wanted: Bools | None = None) -> Floats:
        """(local dofs, copies): at least the wanted ones of the owned dofs. Collective."""
        dofmap, family = self.elements.dofmap, self.elements.family
        self._fields.refresh()
        result = np.zeros((dofmap.numbering.size, len(self.nodes) // family.value_size))
        is_zero = all(node.op == "number" and node.value == 0 for node in self.nodes)
        if not anywhere(self.topology.comm, not is_zero):
            return result
        for dim in dofmap.dims:
            entities = np.arange(self.topology.entities[dim].num_owned)
            if wanted is not None:
                entities = entities[wanted[dofmap.entity_dofs(dim, entities)].any(axis=0)]
            values = family.dofs_of(_Sample(self, dim, entities))
            expected = dofmap.counts[dim], len(entities), result.shape[1]
            with raising_on_all_ranks(self.topology.comm):
                if np.shape(values) != expected:
                    raise ValueError(
                        f"{family.name}.dofs_of must return (dofs of one entity, entities, "
                        f"copies), which is {expected} in dimension {dim}, not {np.shape(values)}."
                    )
            result[dofmap.entity_dofs(dim, entities)] = values
        return result

    def _values(self, places: SimplexPoints, alpha: MultiIndex = ()) -> Floats:
        evaluate, roots = (
            Evaluator(self._fields, places),
            [derivative(n, alpha) for n in self.nodes],
        )
        return np.stack([evaluate.spread(evaluate(root, self._what)) for root in roots], axis=-1)

    def values(self, places: SimplexPoints, alpha: MultiIndex = ()) -> Floats:
        """(q, m, components): the value or a derivative. Collective."""
        shape = (*places.shape, len(self.nodes))
        if self._foreign is not None:
            roots = [derivative(node, alpha) for node in self.nodes]
            return self._foreign.at(places.x.reshape(self.topology.dim, -1).T, roots).reshape(shape)
        with raising_on_all_ranks(self.topology.comm):
            values = self._values(places, alpha) if len(places.cells) else np.empty(shape)
        return values

    def rule_degree(self, degree: int) -> int:
        """The quadrature degree for moments up to a degree."""
        estimate = max(node.degree for node in self.nodes) + degree
        exact, floor = (
            all(node.polynomial for node in self.nodes),
            2 * self.elements.family.degree + 4,
        )
        return quadrature_degree(self.topology, estimate, exact, floor)

    def cell_moments(self, cells: Ints, degree: int) -> Floats:
        """(polynomials, cells, components): the means against the cells' bases. Collective."""
        topology = self.topology
        result = np.zeros((dimension(degree, topology.dim), len(cells), len(self.nodes)))
        if self._foreign is not None:
            needed = topology.comm.allreduce(len(cells))
            return self._foreign_moments(self._foreign, degree)[:, cells] if needed else result
        rule = self.rule_degree(degree)
        points = simplex_rule(topology.dim, rule)[0]
        with raising_on_all_ranks(topology.comm):
            if all(node.varies == NOWHERE for node in self.nodes):
                somewhere = SimplexPoints(topology, topology.simplex_offsets[cells[:1]], points[:1])
                result[0] = self._values(somewhere)[0] if len(cells) else 0.0
                return result
            for group in self.elements.split(cells):
                element = self.elements.batch(cells[group]).element
                places = CellPoints(topology, cells[group], element.cells, points)
                weighted = element.basis(places.relative, degree) * element.cells.weights(rule)
                moments = lanes.product(weighted, self._values(places).swapaxes(1, 2))
                result[:, group] = moments.swapaxes(1, 2)
        return result

    def _foreign_moments(self, foreign: ForeignFunction, degree: int) -> Floats:
        """On the overlay. Where the other mesh misses a sliver, the cell's mean fills in."""
        topology, size = self.topology, dimension(degree, self.topology.dim)
        owned, overlay = topology.cells.num_owned, foreign.overlay(topology)
        tables = [foreign.on_overlay(overlay, node) for node in self.nodes]
        points, weights = simplex_rule(topology.dim, degree + self.nodes[0].degree)
        integrals = np.zeros((owned, size, len(tables) + 1))
        for pieces in overlay.pieces():
            places = SimplexPoints(topology, pieces.hosts, pieces.in_host(points))
            values = np.stack([np.ones(places.shape), *(table(pieces, points) for table in tables)])
            values *= weights[:, None] * pieces.volumes
            moments = np.einsum("nqm,cqm->mnc", places.monomials(degree), values)
            cells, sums = sums_by_key(places.cells, moments)
            integrals[cells] += sums
        covered = summed(topology.comm, integrals[:, 0, 0].sum(keepdims=True))[0]
        check_cover(topology, covered, topology.volume, "this mesh", "the mesh of the function")
        with raising_on_all_ranks(topology.comm):
            if not integrals[:, 0, 0].all():
                cell = integrals[:, 0, 0].argmin()
                place = format_point(topology.shapes.centroid[cell])
                raise ValueError(
                    f"Cell {topology.cell_ids[cell]} at {place} lies outside the mesh of the "
                    "function. Both must be meshes of one domain."
                )
        result = np.empty((size, owned, len(tables)))
        for batch in self.elements.batches(np.arange(owned)):
            means = integrals[batch.cells].transpose(1, 2, 0) / batch.element.cells.volume
            means = lanes.product(batch.element.basis.to_basis[:size, :size], means)
            filling = means[0, 1:] / means[0, 0]
            moments = means[:, 1:] - means[:, :1] * filling
            moments[0] += filling
            result[:, batch.cells] = moments.swapaxes(1, 2)
        return result


class _Sample:
    """What `Family.dofs_of` is given. Its methods are collective."""

    def __init__(self, function: Interpolant, dim: int, entities: Ints) -> None:
        self._function, self.dim, self._entities = function, dim, entities

    def _places(self, points: Floats) -> BoundaryPoints:
        if self.dim == self._function.topology.dim:
            raise ValueError("The dofs of a cell must be made from the function's moments.")
        return BoundaryPoints(self._function.topology, self.dim, self._entities, points)

    @cached_property
    def geometry(self) -> Simplices:
        return self._function.elements.geometry_of(self._places(np.zeros((0, self.dim + 1))))

    def rule(self, degree: int) -> tuple[Floats, Floats]:
        return simplex_rule(self.dim, self._function.rule_degree(degree))

    def values(self, points: Floats, alpha: MultiIndex = ()) -> Floats:
        return self._function.values(self._places(points), alpha)

    def moments(self, degree: int) -> Floats:
        if self.dim == self._function.topology.dim:
            return self._function.cell_moments(self._entities, degree)
        points, weights = self.rule(degree)
        if self.dim == 2:
            return self._face_moments(degree, points, weights)
        basis = interval_basis(degree, points[:, 1]) if self.dim else np.ones((1, 1))
        return np.einsum("q,qp,qmc->pmc", weights, basis, self.values(points))

    def elements(self) -> Iterator[tuple[Ints, Any]]:
        elements, cells = self._function.elements, self._entities
        return ((group, elements.batch(cells[group]).element) for group in elements.split(cells))

    @cached_property
    def facets(self) -> "_Sample":
        offsets, facets = self._function.topology.incidence(self.dim - 1)
        used = np.unique(facets[entries_of(offsets, self._entities)])
        return _Sample(self._function, self.dim - 1, used)

    def facets_of(self, group: Ints) -> Ints:
        incidence = self._function.topology.incidence(self.dim - 1)
        facets = incidence.entities[incidence.positions(self._entities[group])]
        return np.searchsorted(self.facets._entities, facets)

    def _face_moments(self, degree: int, points: Floats, weights: Floats) -> Floats:
        topology, size = self._function.topology, dimension(degree, 2)
        result = np.zeros((size, len(self._entities), len(self._function.nodes)))
        # The values are collective, so all ranks work through equally many portions.
        count = topology.comm.allreduce(1 + len(self._entities) * len(points) // 2**16, max)
        for some in np.array_split(np.arange(len(self._entities)), count):
            places = BoundaryPoints(topology, 2, self._entities[some], points)
            faces, shares = places.pieces.entities, places.geometry.measure / places.entity_measures
            values = self._function.values(places) * (weights[:, None] * shares)[:, :, None]
            rows = some.repeat(np.diff(topology.faces.triangle_offsets)[self._entities[some]])
            for group in topology.faces.alike(faces):
                basis = Basis(topology.faces.geometry(faces[group]), degree)(
                    places.in_planes(group)
                )
                moments = np.einsum("pqg,qgc->gpc", basis, values[:, group])
                np.add.at(result.swapaxes(0, 1), rows[group], moments)
        return result
