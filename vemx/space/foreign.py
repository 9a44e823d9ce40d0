"""A Function of one mesh, as another mesh sees it."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from vemx.arrays import Bools, Floats, Ints, format_point
from vemx.element.cones import bernstein
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.nodes import Node
from vemx.expression.places import SimplexPoints
from vemx.expression.scalarize import is_virtual
from vemx.mesh.locate import locate, reach
from vemx.mesh.native import topology_of
from vemx.mesh.overlay import Overlay, Pieces
from vemx.mesh.parts import MeshParts, Parts
from vemx.mesh.topology import Topology
from vemx.parallel import raising_on_all_ranks
from vemx.polynomials.monomials import dimension, monomials
from vemx.polynomials.quadrature import simplex_rule


def _simplex_monomials(points: Floats, degree: int) -> Floats:
    return monomials(np.moveaxis(2 * points[..., 1:] - 2 / points.shape[-1], -1, 0), degree)


@cache
def _fit(degree: int, dim: int) -> tuple[Floats, Floats]:
    """Points, and the matrix from a polynomial's values there to its coefficients."""
    points = simplex_rule(dim, 2 * degree)[0]
    return points, np.linalg.pinv(_simplex_monomials(points, degree))


class ForeignFunction:
    """A vemx Function, or a DOLFINx Function on a triangulation, that another mesh evaluates."""

    def __init__(self, function: Any, topology: Topology) -> None:
        self._function, self.topology = function, topology
        self._known: tuple[Floats, Bools, Floats] | None = None

    @staticmethod
    def of(value: Any, host: Topology) -> "ForeignFunction | None":
        """One for a value, if that is a Function on another mesh than the host."""
        if not isinstance(value, ufl.Coefficient):
            return None
        topology = topology_of(value.ufl_function_space().ufl_domain())
        if topology is None:
            raise ValueError(
                f"The function {value} lives on a plain DOLFINx mesh. Interpolate it into a space "
                "on mesh.triangulation first, with DOLFINx's interpolate_nonmatching."
            )
        check_compatible(host, topology)
        return None if topology is host else ForeignFunction(value, topology)

    @cached_property
    def _parts(self) -> tuple[Ints, Parts]:
        """The convex parts on which it is a polynomial, and the simplex of each."""
        parts = MeshParts(self.topology, by_cells=is_virtual(self._function))
        simplices = np.flatnonzero(parts.is_part)
        return simplices, parts[simplices]

    def overlay(self, host: Topology) -> Overlay:
        """The overlay of its mesh on another. Collective."""
        return Overlay(host, self._parts[1])

    def on_overlay(self, overlay: Overlay, node: Node) -> Callable[[Pieces, Floats], Floats]:
        """What gives a component or a derivative, (q, pieces), at points of pieces. Collective."""
        topology, (points, fit) = self.topology, _fit(node.degree, self.topology.dim)
        fields = Fields(topology, [node], "broken").refresh()
        simplices = self._parts[0]
        coefficients = np.empty((len(simplices), dimension(node.degree, topology.dim)))
        with raising_on_all_ranks(topology.comm):
            for start in range(0, len(simplices), 4096):
                some = slice(start, start + 4096)
                evaluate = Evaluator(fields, SimplexPoints(topology, simplices[some], points))
                coefficients[some] = evaluate.spread(evaluate(node, str(self._function))).T @ fit
        arrived = overlay.send(coefficients)

        def values(pieces: Pieces, at: Floats) -> Floats:
            basis = _simplex_monomials(pieces.in_visitor(at), node.degree)
            return np.einsum("nqm,mn->qm", basis, arrived.take(pieces.visitors, axis=0))

        return values

    def at(self, points: Floats, roots: list[Node]) -> Floats:
        """(points, roots) at this rank's points; values go through J where there is one.

        A point that is just outside, as at a curved boundary, takes the nearest value.
        """
        topology, result = self.topology, np.empty((len(points), len(roots)))
        fields, asked = Fields(topology, roots, "broken").refresh(), np.arange(len(points))
        for limit in (reach(topology), topology.hmax / 4):
            located = locate(topology, points[asked], limit)
            with raising_on_all_ranks(topology.comm):
                values = self._values(fields, roots, located.simplices, located.coordinates)
            result[asked[located.found]] = located.route.reply(values)
            asked = asked[located.missing]
            if not topology.comm.allreduce(len(asked)):
                return result
        first = topology.comm.allreduce(points[asked[:1]].tolist())[0]
        raise ValueError(
            f"The point {format_point(first)} lies outside the mesh of {self._function}. Both must "
            "be meshes of one domain, in the same units."
        )

    def _values(
        self, fields: Fields, roots: list[Node], simplices: Ints, coordinates: Floats
    ) -> Floats:
        topology, space = self.topology, self._function.function_space
        places, values = (
            SimplexPoints(topology, simplices, coordinates[None]),
            np.empty((len(coordinates), len(roots))),
        )
        plain = all(root.op == "leaf" and not root.value.alpha for root in roots)
        # Dofs that hold derivatives take the values from the same polynomial as those.
        plain = plain and is_virtual(self._function) and not space.family.dofs_hold_derivatives
        if plain and space.family.has_local_values:
            if topology.dim == 3:
                polynomials = bernstein(space.family.companion_degree, coordinates)
                return np.einsum("pb,pbc->pc", polynomials, self._coefficients(simplices))
            within = simplices - topology.simplex_offsets[places.cells]
            for group, batch in space.elements.batches_at(places.cells):
                rows = batch.element.companion.value_at(within[group], coordinates[group])
                values[group] = np.einsum("dl,dlc->lc", rows, self._function.values[batch.dofs])
        elif len(coordinates):
            evaluate = Evaluator(fields, places)
            for i, root in enumerate(roots):
                values[:, i] = evaluate.spread(evaluate(root, str(self._function)))[0]
        return values

    def _coefficients(self, simplices: Ints) -> Floats:
        """(tetrahedra, polynomials, components): the Bernstein coefficients of J of the function.

        J is costly on a polyhedron, so a cell's are kept until the function changes.
        """
        topology, space, dofs = self.topology, self._function.function_space, self._function.values
        if self._known is None or not np.array_equal(self._known[0], dofs):
            shape = (
                len(topology.simplices),
                dimension(space.family.companion_degree, 3),
                dofs.shape[1],
            )
            self._known = dofs.copy(), np.zeros(topology.cells.size, dtype=bool), np.empty(shape)
        (_, is_done, table), cells = self._known, np.unique(topology.simplex_cells[simplices])
        for _, batch in space.elements.batches_at(cells[~is_done[cells]]):
            for c in range(dofs.shape[1]):
                own = batch.element.companion.coefficients(dofs[batch.dofs, c])
                rows = topology.simplex_offsets[batch.cells] + np.arange(len(own))[:, None]
                table[rows, :, c] = own.swapaxes(1, 2)
        is_done[cells] = True
        return table[simplices]


def check_compatible(first: Topology, second: Topology) -> None:
    """Refuse two meshes that differ in dimension, or are spread over different ranks."""
    if first.dim != second.dim:
        raise ValueError(
            "One mesh is two-dimensional and the other three-dimensional. Both must be meshes of "
            "one domain."
        )
    if first.comm.Compare(second.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The two meshes must be made with the same communicator.")
