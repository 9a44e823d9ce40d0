"""The warning of a solution that oscillates because the mesh does not resolve its advection.

In a continuous space a large Peclet number alone does no harm, so the solution itself is
looked at.
"""

import numpy as np

from vemx.arrays import Bools, Floats, Ints, format_point
from vemx.element.element import Projection
from vemx.expression import nodes
from vemx.expression.evaluation import Evaluator, Fields, at_cells
from vemx.expression.leaves import VirtualFunction
from vemx.expression.nodes import ZERO
from vemx.expression.places import BoundaryPoints
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.factors import DIAMETER, Coefficients
from vemx.forms.terms import Terms, penalises_jumps
from vemx.parallel import anywhere, summed, warn
from vemx.polynomials.monomials import of_order
from vemx.polynomials.quadrature import simplex_rule
from vemx.space.function import Function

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
        self._space, self._topology, self._upwind = (
            terms.spaces[0],
            terms.topology,
            terms.form.upwind,
        )
        found = couplings.without_gradients(couplings.of_matrix(terms.in_cells), [unknown])
        self._coefficients = Coefficients(found, self._space)
        self._fields = Fields(terms.topology, terms.roots, terms.form.gradient)
        # A penalty on jumps is taken for the user's own cure.
        is_cured = penalises_jumps(terms.integrals) or not self._space.family.is_virtual
        components = [] if is_cured else self._coefficients.components
        self._advected = [c for c in components if self._coefficients.speed(c) is not ZERO]

    def check(self, solution: Function, fixed: Bools) -> None:
        """Warn if a solution with some prescribed owned dofs oscillates. Collective."""
        for component in self._advected:
            with np.errstate(all="ignore"):
                message = (
                    self._wrong_sign(fixed, component)
                    if self._upwind
                    else self._layer(solution, component)
                )
            if message:
                self._advected = []
                warn(self._topology.comm, message)
                return

    def _wrong_sign(self, fixed: Bools, c: int) -> str | None:
        """Without diffusion the form cannot tell upwinding its sign, but the conditions can."""
        space, topology, coefficients = self._space, self._topology, self._coefficients
        held = np.zeros(space.dofmap.numbering.size, dtype=bool)
        held[: space.dofmap.numbering.num_owned] = fixed[c % space.block_size :: space.block_size]
        dim, facets = topology.dim - 1, topology.boundary_facets
        facets = facets[space.dofmap.at_all_dofs(dim, facets, space.dofmap.numbering.update(held))]
        places = BoundaryPoints(topology, dim, facets, simplex_rule(dim, 1)[0])
        evaluate = Evaluator(self._fields.refresh(), places)
        sign = coefficients.diffusion(c).apply("EQ", 0).choose(coefficients.upwind_sign(c), 0)
        velocity = np.array(
            [evaluate.spread(evaluate.unchecked(sign * b))[0] for b in coefficients.velocity(c)]
        )
        flows = (velocity * places.normal).sum(axis=0) * places.geometry.measure
        net, gross = summed(topology.comm, np.array([flows.sum(), np.abs(flows).sum()]))
        if not 2 * net > gross:
            return None
        return (
            "The form has no diffusion, and its Dirichlet conditions lie where b . grad(u) v flows "
            "out, so upwind=True amplifies oscillations. If the form is the negative of the usual "
            "one, multiply it and its load by -1. Otherwise prescribe the inflow."
        )

    def _layer(self, solution: Function, c: int) -> str | None:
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
        dominant = peclet > PECLET * self._space.degree
        if not anywhere(comm, dominant.any()):
            return None
        if not self._space.family.has_trace(0):
            return (
                f"Advection dominates (a cell's Peclet number is above {PECLET:g} times the "
                f"degree), and {self._space.family.name} is then unstable because its functions "
                "are not continuous. Write vemx.form(a, upwind=True) for the form."
            )
        cells, sizes = self._sizes(
            solution, c, np.array(velocity) / np.linalg.norm(velocity, axis=0)
        )
        cells, sizes = cells[dominant[cells]], sizes[dominant[cells]]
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
        points = np.vstack([middle, np.eye(dim)])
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
