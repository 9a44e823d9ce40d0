"""The residual L(v) - a(uh, v) of a solved problem, term by term."""

from typing import Any

from vemx.adaptivity.measures import add_measures
from vemx.expression.evaluation import Fields, constant_value
from vemx.expression.scalarize import components, scalarize
from vemx.forms.terms import Integral, Terms
from vemx.functionals.base import FunctionalSet, current_weights
from vemx.functionals.shares import LoadShares
from vemx.parallel import from_root
from vemx.solvers.linear import LinearProblem
from vemx.solvers.nonlinear import NonlinearProblem


def check_problem(problem: Any, what: str) -> None:
    """Refuse what the estimator does not cover."""
    if not isinstance(problem, LinearProblem | NonlinearProblem):
        raise ValueError(
            f"{what} must be a vemx.LinearProblem or NonlinearProblem, not a "
            f"{type(problem).__name__}."
        )
    if not (family := problem.u.function_space.family).has_estimator:
        raise ValueError(
            f'The estimator is for second-order problems in H1, that is "VEM" with sobolev=1, but '
            f"this space is {family.name}. Choose the cells yourself, and call vemx.refine."
        )
    for integral in problem.bilinear.integrals:
        if any(v.order > 1 for v, _ in integral.terms):
            raise ValueError(
                f"The estimator cannot weigh the term {integral.label}, which has second "
                "derivatives of the test function. Choose the cells yourself, and call vemx.refine."
            )
        if integral.measure in ("ds", "dS") and any(v.order and u.order for v, u in integral.terms):
            raise ValueError(
                f"The estimator cannot weigh the term {integral.label}, which has derivatives of "
                "both functions on facets. Choose the cells yourself, and call vemx.refine."
            )


class Residual:
    """A sum of integrals of r0 v + r1 . grad(v), and of functionals. J(v) is read as v.

    Attributes:
        u: The solution.
        bcs: Its Dirichlet conditions.
        operator, facet_operator: The integrals of the bilinear form, which set the scales.
        integrals: The terms, each with the test function's leaf as its key.
        loads: What the functionals add, and the terms with their measures.
        has_point_loads: Whether any of those are values at points.
        fields: What all these depend on.
    """

    def __init__(self, problem: LinearProblem | NonlinearProblem) -> None:
        self.u, self.bcs, bilinear = problem.u, problem.bcs, problem.bilinear
        self.space = problem.u.function_space
        self.operator = bilinear.in_cells
        self.facet_operator = [i for i in bilinear.integrals if i.measure in ("ds", "dS")]
        self.integrals: list[Integral] = []
        self.loads, self.has_point_loads = LoadShares(self.space), False
        if isinstance(problem, NonlinearProblem):
            self._add(problem.residual, -1.0)
        else:
            self._add(problem.linear, 1.0)
            self.integrals += (integral.scaled(-1.0, self.u) for integral in bilinear.integrals)
        roots = [node for i in self.integrals + bilinear.integrals for node in i.terms.values()]
        self.fields = Fields(bilinear.topology, roots + scalarize(self.u), bilinear.form.gradient)
        self.fields.refresh()
        measures = [i for i in self.integrals if i.support is not None]
        self.integrals = [i for i in self.integrals if i.support is None]
        add_measures(measures, self.fields, self.loads)
        self.has_point_loads |= any(
            i.support.dimension == 0 for i in measures if i.support is not None
        )

    def _add(self, terms: Terms, factor: float) -> None:
        self.integrals += (integral.scaled(factor) for integral in terms.integrals + terms.rough)
        for outer, load in terms.loads:
            for inner, source, weights in load.terms:
                assert isinstance(source, FunctionalSet)
                scale = factor * constant_value(outer * components(inner, ())[0])
                self._add_functionals(source, weights, scale)

    def _add_functionals(self, source: FunctionalSet, weights: Any, factor: float) -> None:
        space, shape = self.space, source.entries(self.space)[1]
        values = from_root(space.mesh.comm, lambda: current_weights(weights, shape))
        source.add_to_estimate(self.loads, factor * values.ravel())
        self.has_point_loads |= source.is_pointwise
        while self.loads.forms:
            self._add(*self.loads.forms.pop(0))
