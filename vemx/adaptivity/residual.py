"""The residual L(v) - a(uh, v) of a solved problem, field by field and term by term."""

from math import prod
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

BY_HAND = "Choose the cells yourself, and call vemx.refine."


def _row(problem: Any, field: int) -> dict[int, list[Integral]]:
    """The matrix's integrals in one field's test function, by the field of the trial function."""
    blocks = problem.bilinear_blocks.terms
    return {j: terms.integrals for (i, j), terms in blocks.items() if i == field}


def _is_multiplier(problem: Any, field: int) -> bool:
    """Whether a field's equation only constrains the gradient of another, as a pressure's does."""
    row = _row(problem, field)
    keys = [(j, i.measure, *key) for j in row for i in row[j] for key in i.terms]
    return any(j != field and u.order == 1 for j, _, _, u in keys) and all(
        measure == "dx" and v.order == 0 for _, measure, v, _ in keys
    )


def _check_field(problem: Any, field: int) -> None:
    family, row = problem.layout.spaces[field].family, _row(problem, field)
    if not family.has_estimator:
        which = f"that of field {field}" if len(problem.layout) > 1 else "this space"
        raise ValueError(
            'The estimator is for "VEM" with sobolev=1 or 2, and for "VEM-Stokes" with its '
            f"pressure, but {which} is {family.name}. {BY_HAND}"
        )
    for integral in (integral for integrals in row.values() for integral in integrals):
        on_facets = integral.measure in ("ds", "dS")
        if any(v.order > (1 if on_facets else family.sobolev) for v, _ in integral.terms):
            reason = "second derivatives of the test function"
        elif on_facets and any(min(v.order, u.order) >= family.sobolev for v, u in integral.terms):
            reason = "derivatives of both functions on facets"
        else:
            continue
        raise ValueError(
            f"The estimator cannot weigh the term {integral.label}, which has {reason}. {BY_HAND}"
        )


def check_problem(problem: Any, what: str) -> None:
    """Refuse what the estimator does not cover."""
    if not isinstance(problem, LinearProblem | NonlinearProblem):
        raise ValueError(
            f"{what} must be a vemx.LinearProblem or NonlinearProblem, not a "
            f"{type(problem).__name__}."
        )
    multipliers = [i for i in range(len(problem.layout)) if _is_multiplier(problem, i)]
    for field in range(len(problem.layout)):
        if field not in multipliers or len(multipliers) == len(problem.layout):
            _check_field(problem, field)


class Residual:
    """One field's equation: integrals of the derivatives of v, and functionals. J(v) counts as v.

    Attributes:
        u: That field of the solution.
        size: The number of its components.
        bcs: Its Dirichlet conditions.
        order: The highest order of the derivatives of v in the cells. It is 2 for a plate, 0 for a
            multiplier such as a pressure, and else 1.
        degree: The highest degree of any field.
        operator, facet_operator: The matrix's integrals in this field alone, which set the scales.
        couplings: Its cell integrals in the trial function of each other field.
        integrals: The terms, each with the test function's leaf as its key.
        loads: What the functionals add, and the terms with their measures.
        has_point_loads: Whether any of those are values at points.
        fields: What all these depend on.
    """

    def __init__(self, problem: LinearProblem | NonlinearProblem, field: int) -> None:
        self.u, self.bcs = problem.functions[field], problem.layout.conditions(problem.bcs)[field]
        self.space = space = self.u.function_space
        self.size, self.degree = prod(space.shape), max(V.degree for V in problem.layout.spaces)
        row, forms = _row(problem, field), problem.signed_forms(field)
        self.couplings = {j: [i for i in row[j] if i.measure == "dx"] for j in row}
        self.operator = self.couplings.pop(field, [])
        self.facet_operator = [i for i in row.get(field, ()) if i.measure in ("ds", "dS")]
        self.integrals: list[Integral] = []
        self.loads, self.has_point_loads = LoadShares(space), False
        for terms, sign, trial in forms:
            self._add(terms, sign, trial)
        integrals = self.integrals + [integral for block in row.values() for integral in block]
        roots = [node for integral in integrals for node in integral.terms.values()]
        own = problem.bilinear_blocks.diagonal().get(field, forms[-1].terms)
        self.fields = Fields(space.topology, roots + scalarize(self.u), own.form.gradient).refresh()
        measures = [i for i in self.integrals if i.support is not None]
        self.integrals = [i for i in self.integrals if i.support is None]
        orders = [v.order for i in self.integrals if i.measure == "dx" for (v,) in i.terms]
        self.order = max([0 if _is_multiplier(problem, field) else 1, *orders])
        add_measures(measures, self.fields, self.loads)
        self.has_point_loads |= any(
            i.support.dimension == 0 for i in measures if i.support is not None
        )

    def _add(self, terms: Terms, factor: float, trial: Any = None) -> None:
        self.integrals += (i.scaled(factor, trial) for i in terms.integrals + terms.rough)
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
