"""A Function of one mesh, as another mesh sees it."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from vemx.arrays import Floats, format_point
from vemx.element.polynomials import exponents, monomials
from vemx.element.quadrature import triangle_rule
from vemx.mesh.locate import locate, reach
from vemx.mesh.overlay import Overlay, Pieces
from vemx.mesh.polygons import Polygons
from vemx.parallel import together
from vemx.space.evaluation import Evaluator, Fields
from vemx.space.functionspace import FunctionSpace
from vemx.space.nodes import Node
from vemx.space.sites import Sites


def _triangle_monomials(points: Floats, degree: int) -> Floats:
    return monomials(np.moveaxis(2 * points[..., 1:] - 2 / 3, -1, 0), degree)


@cache
def _fit(degree: int) -> tuple[Floats, Floats]:
    """Points, and the matrix from a polynomial's values there to its coefficients."""
    points = triangle_rule(2 * degree)[0]
    return points, np.linalg.pinv(_triangle_monomials(points, degree))


class Guest:
    """A vemx Function, or a DOLFINx Function on a triangulation, that is asked from elsewhere."""

    def __init__(self, function: Any, polygons: Polygons) -> None:
        self._function, self.polygons = function, polygons

    @staticmethod
    def of(value: Any, host: Polygons) -> "Guest | None":
        """The guest, if a value is a Function on another mesh than the host."""
        if not isinstance(value, ufl.Coefficient):
            return None
        polygons = getattr(value.ufl_function_space().ufl_domain(), "polygons", None)
        if polygons is None:
            raise ValueError(
                f"The function {value} lives on a plain DOLFINx mesh. Interpolate it into a space "
                "on mesh.triangulation first, with DOLFINx's interpolate_nonmatching."
            )
        check_same_ranks(host, polygons)
        return None if polygons is host else Guest(value, polygons)

    def overlay(self, host: Polygons) -> Overlay:
        """The overlay of its triangles on a mesh. Collective."""
        return Overlay(host, self.polygons.owned_triangles())

    def visit(self, overlay: Overlay, node: Node) -> Callable[[Pieces, Floats], Floats]:
        """What gives a component or a derivative, (q, pieces), at points of pieces. Collective."""
        polygons, (points, fit) = self.polygons, _fit(node.degree)
        fields = Fields(polygons, [node], "broken").refresh()
        count = polygons.sub.offsets[polygons.cells.num_owned]
        coefficients = np.empty((count, len(exponents(node.degree))))
        with together(polygons.comm):
            for start in range(0, count, 4096):
                triangles = np.arange(start, min(start + 4096, count))
                evaluate = Evaluator(fields, Sites(polygons, triangles, points))
                coefficients[triangles] = (
                    evaluate.spread(evaluate(node, str(self._function))).T @ fit
                )
        arrived = overlay.send(coefficients)

        def values(pieces: Pieces, at: Floats) -> Floats:
            basis = _triangle_monomials(pieces.in_visitor(at), node.degree)
            return np.einsum("nqm,mn->qm", basis, arrived.take(pieces.visitors, axis=0))

        return values

    def at(self, points: Floats, roots: list[Node]) -> Floats:
        """(points, roots) at this rank's points; values go through J where there is one.

        A point that is just outside, as at a curved boundary, takes the nearest value.
        """
        polygons, result = self.polygons, np.empty((len(points), len(roots)))
        fields, asked = Fields(polygons, roots, "broken").refresh(), np.arange(len(points))
        for limit in (reach(polygons), polygons.hmax / 4):
            located = locate(polygons, points[asked], limit)
            with together(polygons.comm):
                values = self._values(fields, roots, located.triangles, located.coordinates)
            result[asked[located.found]] = located.route.reply(values)
            asked = asked[located.missing]
            if not polygons.comm.allreduce(len(asked)):
                return result
        first = polygons.comm.allreduce(points[asked[:1]].tolist())[0]
        raise ValueError(
            f"The point {format_point(first)} lies outside the mesh of {self._function}. Both must "
            "be meshes of one domain, in the same units."
        )

    def _values(self, fields: Fields, roots: list[Node], triangles: Any, places: Floats) -> Floats:
        polygons, space = self.polygons, self._function.function_space
        sites, values = (
            Sites(polygons, triangles, places[None]),
            np.empty((len(places), len(roots))),
        )
        plain = all(root.op == "leaf" and root.value.alpha == (0, 0) for root in roots)
        if plain and isinstance(space, FunctionSpace) and space.sobolev == 1:
            within = triangles - polygons.sub.offsets[sites.cells]
            for group, batch in space.dofmap.batches_at(sites.cells):
                rows = batch.companion.value_at(within[group], places[group])
                values[group] = np.einsum("dl,dlc->lc", rows, self._function.values[batch.dofs])
        elif len(places):
            evaluate = Evaluator(fields, sites)
            for i, root in enumerate(roots):
                values[:, i] = evaluate.spread(evaluate(root, str(self._function)))[0]
        return values


def check_same_ranks(first: Polygons, second: Polygons) -> None:
    """Refuse two meshes that are spread over different ranks."""
    if first.comm.Compare(second.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError("The two meshes must be made with the same communicator.")
