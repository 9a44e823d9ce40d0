"""The warning of a solution that oscillates because the mesh does not resolve its advection.

A large Peclet number alone does no harm, so the solution itself is looked at.
"""

import numpy as np

from vemx.arrays import Floats, Ints, format_point
from vemx.element.element import Projection
from vemx.expression import nodes
from vemx.expression.evaluation import Evaluator, Fields, at_cells
from vemx.expression.leaves import VirtualFunction
from vemx.expression.nodes import ZERO
from vemx.expression.places import BoundaryPoints
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.factors import DIAMETER, Coefficients
from vemx.forms.terms import Terms
from vemx.parallel import anywhere, summed, warn
from vemx.polynomials.monomials import of_order
from vemx.space.function import Function

#: Below this many times the degree, a cell's Peclet number leaves no oscillations to speak of.
PECLET = 4.0
#: As shares of the solution's range: the kink along the flow over one cell and degree, and the
#: gap between a cell's projection and its trace, from which the solution oscillates.
KINK, GAP = 0.75, 0.3
#: A tenth of that in most of the cells is no longer a layer that upwinding has confined.
WIDESPREAD = 0.1
_WRONG_SIGN = (
    "The solution oscillates in spite of upwind=True. Without diffusion the penalty is positive, "
    "which suits b . grad(u) v. If your form is the negative of that, multiply it and its load by "
    "-1, or add a little diffusion."
)


class Oscillations:
    """Looks at the solutions of a problem, and warns once.

    Args:
        terms: Its bilinear form.
        unknown: The Function by which that is a Jacobian, if any.
    """

    def __init__(self, terms: Terms, unknown: Function | None = None) -> None:
        self._space, self._topology, self._upwind = (
            terms.spaces[0],
            terms.topology,
            terms.form.upwind,
        )
        found = couplings.without_gradients(couplings.of_matrix(terms.in_cells), [unknown])
        self._coefficients = Coefficients(found, self._space)
        self._fields = Fields(terms.topology, terms.roots, terms.form.gradient)
        # A term on the interior facets is taken for the user's own cure.
        is_cured = (
            any(i.measure == "dS" for i in terms.integrals) or not self._space.family.is_virtual
        )
        components = [] if is_cured else self._coefficients.components
        self._advected = [c for c in components if self._coefficients.speed(c) is not ZERO]

    def check(self, solution: Function) -> None:
        """Warn if a solution oscillates. Collective."""
        for component in self._advected:
            with np.errstate(all="ignore"):
                message = self._doubt(solution, component)
            if message:
                self._advected = []
                warn(self._topology.comm, message)
                return

    def _doubt(self, solution: Function, c: int) -> str | None:
        comm, coefficients = self._topology.comm, self._coefficients
        tensor = [node for row in coefficients.diffusion_tensor(c) for node in row]
        roots = [
            coefficients.is_advected(c) * DIAMETER * coefficients.speed(c),
            nodes.length(*tensor),
        ]
        advection, diffusion, *velocity = at_cells(
            self._fields.refresh(), roots + coefficients.velocity(c)
        )
        peclet = advection / (diffusion / np.sqrt(len(velocity)))
        # Upwinding is sure of its sign wherever there is diffusion.
        dominant = peclet == np.inf if self._upwind else peclet > PECLET * self._space.degree
        if not anywhere(comm, dominant.any()):
            return None
        cells, sizes = self._sizes(
            solution, c, np.array(velocity) / np.linalg.norm(velocity, axis=0)
        )
        cells, sizes = cells[dominant[cells]], sizes[dominant[cells]]
        if self._upwind:
            rough, total = summed(comm, np.array([(sizes > WIDESPREAD).sum(), len(sizes)]))
            return _WRONG_SIGN if total >= 100 and 2 * rough > total else None
        centroids = self._topology.shapes.centroid
        worst = [(sizes[i], *centroids[cells[i]], peclet[cells[i]]) for i in sizes.argsort()[-1:]]
        size, *place = max(comm.allreduce(worst), default=(0.0,))
        if not size > 1:
            return None
        return (
            f"The solution oscillates near {format_point(np.array(place[:-1]))}, where advection "
            f"dominates (the cell's Peclet number is {place[-1]:.2g}) and the mesh does not "
            "resolve a layer. It may be wrong far upstream too. Write vemx.form(a, upwind=True) "
            "for the form, or refine the mesh there."
        )

    def _sizes(self, solution: Function, component: int, direction: Floats) -> tuple[Ints, Floats]:
        """For each side of each owned facet: the cell, and its kink or gap over the threshold."""
        space, topology, dim = self._space, self._topology, self._topology.dim
        value, degree = (
            VirtualFunction(source=solution, space=space, component=component),
            space.family.polynomial_degree,
        )
        inside, fields = (
            value.but(view=Projection((), degree)).node,
            Fields(topology, [value.node]).refresh(),
        )
        middle = np.full((1, dim), 1 / dim)
        points = np.vstack([middle, np.eye(dim)]) if space.family.has_trace(0) else middle
        interior, found = topology.interior_facets, []
        for facets, side in ((interior, 0), (interior, 1), (topology.boundary_facets, 0)):
            evaluate = Evaluator(fields, BoundaryPoints(topology, dim - 1, facets, points, side))
            gradient = [
                evaluate.spread(evaluate(value.but(alpha=a).node))[0] for a in of_order(1, dim)
            ]
            trace = evaluate.spread(evaluate(value.node))
            found.append(
                (evaluate.places.cells, trace, trace - evaluate(inside), np.array(gradient))
            )
        cells, traces, gaps, slopes = (
            np.concatenate(part, axis=-1) for part in zip(*found, strict=True)
        )
        across = np.concatenate([found[side][3] for side in (1, 0, 2)], axis=-1)
        kinks = (
            ((slopes - across) * direction[:, cells]).sum(axis=0)
            * topology.shapes.diameter[cells]
            / degree
        )
        high, low = (
            topology.comm.allreduce(v.max(initial=-np.inf), max) for v in (traces, -traces)
        )
        spread = max(high + low, 1e-6 * max(high, low)) or np.inf
        return cells, np.maximum(np.abs(kinks) / KINK, np.abs(gaps).max(axis=0) / GAP) / spread
