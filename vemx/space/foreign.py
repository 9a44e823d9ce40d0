"""A Function of one mesh, as another mesh sees it."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from vemx.arrays import Floats, format_point
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.nodes import Node
from vemx.expression.places import SimplexPoints
from vemx.expression.scalarize import is_virtual
from vemx.mesh.locate import locate, reach
from vemx.mesh.native import topology_of
from vemx.mesh.overlay import Overlay, Pieces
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
        check_same_ranks(host, topology)
        return None if topology is host else ForeignFunction(value, topology)

    def overlay(self, host: Topology) -> Overlay:
        """The overlay of its triangles on a mesh. Collective."""
        return Overlay(host, self.topology.owned_simplices())

    def on_overlay(self, overlay: Overlay, node: Node) -> Callable[[Pieces, Floats], Floats]:
        """What gives a component or a derivative, (q, pieces), at points of pieces. Collective."""
        topology, (points, fit) = self.topology, _fit(node.degree, self.topology.dim)
        fields = Fields(topology, [node], "broken").refresh()
        count = topology.simplex_offsets[topology.cells.num_owned]
        coefficients = np.empty((count, dimension(node.degree, topology.dim)))
        with raising_on_all_ranks(topology.comm):
            for start in range(0, count, 4096):
                triangles = np.arange(start, min(start + 4096, count))
                evaluate = Evaluator(fields, SimplexPoints(topology, triangles, points))
                coefficients[triangles] = (
                    evaluate.spread(evaluate(node, str(self._function))).T @ fit
                )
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
                values = self._values(fields, roots, located.triangles, located.coordinates)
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
        self, fields: Fields, roots: list[Node], triangles: Any, coordinates: Floats
    ) -> Floats:
        topology, space = self.topology, self._function.function_space
        places, values = (
            SimplexPoints(topology, triangles, coordinates[None]),
            np.empty((len(coordinates), len(roots))),
        )
        plain = all(root.op == "leaf" and not root.value.alpha for root in roots)
        if plain and is_virtual(self._function) and space.family.companion_degree:
            within = triangles - topology.simplex_offsets[places.cells]
            for group, batch in space.elements.batches_at(places.cells):
                rows = batch.element.companion.value_at(within[group], coordinates[group])
                values[group] = np.einsum("dl,dlc->lc", rows, self._function.values[batch.dofs])
        elif len(coordinates):
            evaluate = Evaluator(fields, places)
            for i, root in enumerate(roots):
                values[:, i] = evaluate.spread(evaluate(root, str(self._function)))[0]
        return values


def check_same_ranks(first: Topology, second: Topology) -> None:
    """Refuse two meshes that are spread over different ranks."""
    if first.comm.Compare(second.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The two meshes must be made with the same communicator.")
