"""What flows through each facet of the boundary, read from the residual of a solved problem.

The residual L(v) - a(u, v) vanishes on the free dofs. On a prescribed dof it is the reaction: the
outflow that the condition causes there. So these flows balance the loads to round-off.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vemx.arrays import Bools, Floats, sum_by
from vemx.expression.evaluation import Evaluator, Fields
from vemx.expression.leaves import Argument
from vemx.expression.places import BoundaryPoints
from vemx.forms.assemblers import MatrixAssembler, VectorAssembler
from vemx.forms.facets import sides_of
from vemx.forms.tabulation import tabulate
from vemx.forms.terms import Integral, Terms
from vemx.mesh import tags
from vemx.parallel import anywhere, summed
from vemx.polynomials.quadrature import simplex_rule
from vemx.solvers.blocks import multiply
from vemx.space.bcs import DirichletBC, boundary_dofs, prescribed_facets
from vemx.space.constraints import constraints_of
from vemx.space.function import Function


class Signed(NamedTuple):
    """A block of a problem, its sign in the residual, and the Function for its trial function."""

    terms: Terms
    sign: float
    trial: Any = None


class Flows:
    """The outflows of a solution, as its forms and conditions are now. All is collective.

    Attributes:
        by_facet: (owned facets, components), what leaves through each.
        loose: (owned dofs,), the reactions of the prescribed dofs that lie on no prescribed facet.
        inflow: (components,), what all terms but those in ds bring in.
    """

    def __init__(self, u: Function, bcs: Sequence[DirichletBC], forms: list[Signed]) -> None:
        self.u, self.forms, self.space = u, forms, u.function_space
        space, self._topology = self.space, self.space.topology
        if space.stride < prod(space.shape):
            raise ValueError(
                f"Flows need a scalar family or dofs for each component, but {space.family.name} "
                "has neither. For the flow of a flux uh, assemble dot(uh, n) * ds."
            )
        self._integrals = [
            i.scaled(sign, trial)
            for terms, sign, trial in forms
            for i in terms.integrals + terms.rough
        ]
        roots = [node for integral in self._integrals for node in integral.terms.values()]
        self._fields = Fields(self._topology, roots, forms[0][0].form.gradient).refresh()
        residual = sum(sign * self._vector(terms, trial) for terms, sign, trial in forms)
        self.by_facet = self._of_natural_conditions()
        self.inflow = self.total(residual) + summed(space.mesh.comm, self.by_facet.sum(axis=0))
        reactions = constraints_of(space, bcs).impose(
            np.zeros(space.num_owned), np.asarray(residual)
        )
        reactions = reactions.reshape(-1, space.block_size)
        for component, held in enumerate(prescribed_facets(space, bcs).T):
            if anywhere(space.mesh.comm, held.any()):
                own = reactions[:, component % space.block_size]
                self._share(own, np.flatnonzero(held), component)
        self.loose = reactions.ravel()

    @cached_property
    def _constants(self) -> Floats:
        return np.array([self.space.constant(c) for c in range(prod(self.space.shape))])

    def total(self, vector: Any) -> Floats:
        """(components,): a linear form's owned entries, applied to the test function 1."""
        return summed(self.space.mesh.comm, self._constants @ vector)

    def _vector(self, terms: Terms, trial: Any) -> Floats:
        if len(terms.spaces) == 1:
            return VectorAssembler(terms).assemble()
        matrix = MatrixAssembler(terms).assemble()
        vector = multiply(matrix, trial.x.array[: terms.spaces[1].num_owned, None])[:, 0]
        matrix.destroy()
        return vector

    def of_terms(
        self, terms: Terms, sign: float, integrals: list[Integral], **parts: Any
    ) -> Floats:
        """(components,): what some integrals of a form, and its given other parts, bring in."""
        trial = next((form.trial for form in self.forms if form.terms is terms), self.u)
        linear = [integral.scaled(1.0, trial) for integral in integrals]
        parts = {"stabilizing": [], "rough": [], "loads": [], **parts}
        some = replace(terms, spaces=(self.space,), integrals=linear, **parts)
        return sign * self.total(VectorAssembler(some).assemble())

    def _of_natural_conditions(self) -> Floats:
        topology = self._topology
        flows = np.zeros((topology.facets.num_owned, self.space.stride))
        for integral in (i for i in self._integrals if i.measure == "ds"):
            points, weights = simplex_rule(topology.dim - 1, integral.degree)
            (places,) = sides_of(topology, integral, points)
            evaluate = Evaluator(self._fields, places)
            for (v,), node in integral.terms.items() if len(places.cells) else ():
                if not v.order:
                    means = weights @ evaluate.spread(evaluate.unchecked(node))
                    pieces = places.pieces.entities
                    amounts = means * places.geometry.measure
                    flows[:, v.component] -= sum_by(pieces, amounts, len(flows))
        return flows

    def _rough_density(self, places: BoundaryPoints, component: int) -> Floats:
        """(q, m): the outflow by the solution's gradient, which is far less accurate."""
        evaluate, density = Evaluator(self._fields, places), np.zeros(places.shape)
        for integral in (i for i in self._integrals if i.measure == "dx" and len(places.cells)):
            inside = True if integral.region is None else integral.region[places.simplices]
            for (v,), node in integral.terms.items():
                if v.order == 1 and v.component == component:
                    normal = places.normal[v.derivative[0]]
                    density += np.where(inside, evaluate.unchecked(node) * normal, 0.0)
        is_outer = self._topology.facet_cells[places.pieces.entities, 1] < 0
        return np.where(np.isfinite(density) & is_outer, density, 0.0)

    def _share(self, reactions: Floats, facets: Any, component: int) -> None:
        """Move the owned dofs' reactions onto the prescribed facets, and leave the others.

        At a corner each facet first gets what the gradient suggests, and the rest goes by size.
        """
        space, topology, numbering = self.space, self._topology, self.space.dofmap.numbering
        points, weights = simplex_rule(topology.dim - 1, 2 * space.degree)
        places = BoundaryPoints(topology, topology.dim - 1, facets, points)
        test = Argument(space=space, number=0, component=component)
        table = tabulate(test, places, "l2")
        traces, sizes = (
            table.values @ table.coefficients,
            np.outer(weights, places.geometry.measure),
        )
        rows = np.broadcast_to(places.pieces.entities, places.shape).ravel()

        def by_facet(values: Floats) -> sparse.csr_array:
            entries = values.ravel(), (rows, np.arange(len(rows)))
            return sparse.csr_array(entries, shape=(len(self.by_facet), len(rows)))

        def whole(local: Floats) -> Floats:
            return numbering.update(numbering.reduce(local))

        def with_ghosts(owned: Floats) -> Floats:
            return numbering.update(np.pad(owned, (0, numbering.size - len(owned))))

        guesses = by_facet(sizes * self._rough_density(places, component)) @ traces
        shares = by_facet(sizes) @ abs(traces)
        totals = whole(shares.sum(axis=0))
        rest = with_ghosts(reactions) - whole(guesses.sum(axis=0))
        rest = np.divide(rest, totals, out=np.zeros(len(rest)), where=totals > 0)
        ones = with_ghosts(self._constants[component, test.block :: space.block_size])
        self.by_facet[:, component] += guesses @ ones + shares @ (rest * ones)
        reactions[totals[: len(reactions)] > 0] = 0.0

    def facets_at(self, where: Any) -> Bools:
        """The owned facets of a part of the boundary, as `boundary_dofs` takes it."""
        topology, chosen = self._topology, np.zeros(len(self.by_facet), dtype=bool)
        dim, outer = topology.dim - 1, topology.boundary_facets
        if isinstance(where, list | tuple | set | np.ndarray) and len(where):
            return np.any([self.facets_at(part) for part in where], axis=0)
        if callable(where):
            holds = tags.marked_on_boundary(topology, where)
            outer = outer[topology.at_all_vertices(dim, outer, holds)]
        elif where is not None:
            return tags.resolve(topology, dim, topology.facet_tags, where)[: len(chosen)]
        chosen[outer] = True
        return chosen

    def through(self, facets: Bools) -> Floats:
        """(components,): what leaves through some owned facets."""
        return summed(self.space.mesh.comm, self.by_facet[facets].sum(axis=0))

    def flux(self, where: Any) -> Any:
        """What leaves through a part of the boundary, in the shape of the solution's values."""
        outflow = self.through(self.facets_at(where))
        if anywhere(self.space.mesh.comm, self.loose.any()):
            dofs, at_points = (
                np.asarray(boundary_dofs(self.space, where)),
                np.zeros(len(self.loose)),
            )
            dofs = dofs[dofs < len(at_points)]
            at_points[dofs] = self.loose[dofs]
            outflow = outflow + self.total(at_points)
        return self.shaped(outflow)

    def shaped(self, values: Floats) -> Any:
        """One number for each component, as a float or an array of the solution's shape."""
        return values.reshape(self.space.shape) if self.space.shape else float(values[0])
