"""The warning of a solution that oscillates because the mesh does not resolve its advection.

A large Peclet number alone does no harm, so the solution itself is looked at.
"""

import numpy as np

from vemx.arrays import Bools, Floats, format_point
from vemx.element.base import Projection
from vemx.element.polynomials import of_order
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.factors import DIAMETER, Coefficients
from vemx.forms.terms import Terms
from vemx.parallel import anywhere, warn
from vemx.space.evaluation import Evaluator, Fields, at_cells
from vemx.space.function import Function
from vemx.space.nodes import ZERO, Leaf
from vemx.space.scalarize import field
from vemx.space.sites import EdgeSites

#: Below this many times the degree, a cell's Peclet number leaves no oscillations to speak of.
PECLET = 4.0
#: As shares of the solution's range: the kink along the flow over one cell and degree, and the
#: gap between a cell's projection and its trace, from which the solution oscillates.
KINK, GAP = 0.75, 0.3


class Oscillations:
    """Looks at the solutions of a problem, and warns once.

    Args:
        terms: Its bilinear form.
        unknown: The Function by which that is a Jacobian, if any.
    """

    def __init__(self, terms: Terms, unknown: Function | None = None) -> None:
        self._space, self._polygons = terms.spaces[0], terms.polygons
        found = couplings.of_matrix([i for i in terms.integrals if i.measure == "dx"])
        self._coefficients = Coefficients(couplings.without_gradients(found, [unknown]))
        self._fields = Fields(terms.polygons, terms.roots, terms.form.gradient)
        # A term on the interior edges is the upwind penalty, or the user's own cure.
        is_plain = self._space.sobolev > 0 and not terms.over("dS")
        components = self._coefficients.components if is_plain else []
        self._advected = [c for c in components if self._coefficients.speed(c) is not ZERO]

    def check(self, solution: Function) -> None:
        """Warn if a solution oscillates. Collective."""
        comm, coefficients = self._polygons.comm, self._coefficients
        for c in self._advected:
            roots = [
                *coefficients.diffusion(c),
                DIAMETER * coefficients.speed(c),
                *coefficients.velocity(c),
            ]
            mean, radius, advection, *velocity = at_cells(self._fields.refresh(), roots)
            diffusion = np.abs(mean) + radius
            dominant = advection > PECLET * self._space.degree * diffusion
            if not anywhere(comm, dominant.any()):
                continue
            with np.errstate(all="ignore"):
                sizes = self._sizes(solution, c, dominant, np.array(velocity) / np.hypot(*velocity))
                cell = sizes.argmax() if len(sizes) else None
                worst = (
                    (0.0,)
                    if cell is None
                    else (
                        sizes[cell],
                        *self._polygons.shapes.centroid[cell],
                        advection[cell] / diffusion[cell],
                    )
                )
            size, *place = comm.allreduce(worst, max)
            if size > 1:
                self._advected = []
                warn(
                    comm,
                    f"The solution oscillates near {format_point(np.array(place))}, where "
                    f"advection dominates (the cell's Peclet number is {place[2]:.2g}) and the "
                    "mesh does not resolve a layer. It may be wrong far upstream too. Write "
                    "vemx.form(a, upwind=True) for the form, or refine the mesh there.",
                )
                return

    def _sizes(self, solution: Function, component: int, cells: Bools, direction: Floats) -> Floats:
        """For each owned cell, its kinks and gaps over those that count as oscillations."""
        space, polygons = self._space, self._polygons
        value = Leaf("virtual", solution, component)
        trace, inside = (
            field(value._replace(view=view), space)
            for view in (None, Projection((0, 0), space.degree))
        )
        slopes = [field(value._replace(alpha=alpha), space) for alpha in of_order(1)]
        fields, owned = Fields(polygons, [trace]).refresh(), polygons.cells.num_owned
        corners = np.arange(len(polygons.corners))
        evaluate = Evaluator(fields, EdgeSites(polygons, corners, np.array([0.0, 0.5])))
        values, own = evaluate(trace), polygons.corner_cells
        high, low = (
            polygons.comm.allreduce(v.max(initial=-np.inf), max) for v in (values, -values)
        )
        spread = max(high + low, 1e-6 * max(high, low))
        if not spread or not owned:
            return np.zeros(0)
        gaps = np.abs(values - evaluate(inside)).max(axis=0)
        gradients = np.array([evaluate.spread(evaluate(slope))[1] for slope in slopes])
        sides = polygons.edge_corners[polygons.corner_edges]
        across = np.where(sides[:, 1] < 0, corners, sides.sum(axis=1) - corners)
        kinks = np.abs(((gradients - gradients[:, across]) * direction[:, own]).sum(axis=0))
        kinks *= polygons.shapes.diameter[own] / space.degree
        sizes = np.where(cells[own], np.maximum(kinks / KINK, gaps / GAP) / spread, 0.0)
        return np.maximum.reduceat(sizes, polygons.offsets[:-1])[:owned]
