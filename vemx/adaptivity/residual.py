"""The residual L(v) - a(uh, v) of a solved problem, term by term."""

from dataclasses import replace
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.forms.discretisation import read_linear
from vemx.forms.functionals import Functionals, FunctionalSet, parts_of, present_weights
from vemx.forms.loads import constant_value
from vemx.forms.terms import Integral, Terms
from vemx.parallel import from_root
from vemx.solvers.linear import LinearProblem
from vemx.solvers.nonlinear import NonlinearProblem
from vemx.space import nodes
from vemx.space.evaluation import Fields
from vemx.space.nodes import Leaf, Node
from vemx.space.scalarize import components, field, scalarize


def check_problem(problem: Any, what: str) -> None:
    """Refuse what the estimator does not cover."""
    if not isinstance(problem, LinearProblem | NonlinearProblem):
        raise ValueError(
            f"{what} must be a vemx.LinearProblem or NonlinearProblem, not a "
            f"{type(problem).__name__}."
        )
    if (sobolev := problem.u.function_space.sobolev) != 1:
        raise ValueError(
            f"The estimator is for second-order problems in H1, but this space has sobolev="
            f"{sobolev}. Choose the cells yourself, and call vemx.refine."
        )
    for integral in problem.bilinear.integrals:
        if any(v.order > 1 for v, _ in integral.terms):
            raise ValueError(
                f"The estimator cannot weigh the term {integral.label}, which has second "
                "derivatives of the test function. Choose the cells yourself, and call vemx.refine."
            )
        if integral.measure != "dx" and any(v.order and u.order for v, u in integral.terms):
            raise ValueError(
                f"The estimator cannot weigh the term {integral.label}, which has derivatives of "
                "both functions on edges. Choose the cells yourself, and call vemx.refine."
            )


class Residual:
    """A sum of integrals of r0 v + r1 . grad(v), and of functionals. J(v) is read as v.

    Attributes:
        u: The solution.
        bcs: Its Dirichlet conditions.
        operator, edge_operator: The integrals of the bilinear form, which set the scales.
        integrals: The terms, each with the test function's leaf as its key.
        loads: Functionals with their weights, (functionals, components).
        fields: What all these depend on.
    """

    def __init__(self, problem: LinearProblem | NonlinearProblem) -> None:
        self.u, self.bcs, bilinear = problem.u, problem.bcs, problem.bilinear
        self.space = problem.u.function_space
        self.operator = [i for i in bilinear.integrals if i.measure == "dx"]
        self.edge_operator = [i for i in bilinear.integrals if i.measure != "dx"]
        self.integrals: list[Integral] = []
        self.loads: list[tuple[FunctionalSet, Floats]] = []
        if isinstance(problem, NonlinearProblem):
            self._add(problem.residual, -1.0)
        else:
            self._add(problem.linear, 1.0)
            self.integrals += map(self._minus_action, bilinear.integrals)
        roots = [node for i in self.integrals + bilinear.integrals for node in i.terms.values()]
        self.fields = Fields(bilinear.polygons, roots + scalarize(self.u), bilinear.form.gradient)
        self.fields.refresh()

    def _minus_action(self, integral: Integral) -> Integral:
        terms: dict[tuple[Leaf, ...], Node] = {}
        for (v, u), coefficient in integral.terms.items():
            w = field(u._replace(kind="virtual", source=self.u), self.space)
            terms[v,] = terms.get((v,), nodes.ZERO) - coefficient * w
        return replace(integral, terms=terms)

    def _add(self, terms: Terms, factor: float) -> None:
        for integral in terms.integrals + terms.rough:
            scaled = {key: nodes.number(factor) * node for key, node in integral.terms.items()}
            self.integrals.append(replace(integral, terms=scaled))
        for outer, load in terms.loads:
            for inner, source, weights in load.terms:
                assert isinstance(source, FunctionalSet)
                scale = factor * constant_value(outer * components(inner, ())[0])
                self._add_functionals(source, weights, scale)

    def _add_functionals(self, source: FunctionalSet, weights: Any, factor: float) -> None:
        space, shape = self.space, source.matrix(self.space)[1]
        rest = factor * from_root(space.mesh.comm, lambda: present_weights(weights, shape)).ravel()
        for part in parts_of(source):
            own, rest = np.split(rest, [part.matrix(space)[0].shape[0]])
            if isinstance(part, Functionals):
                for L, weight in zip(part.forms, own, strict=True):
                    self._add(read_linear(L, space), weight)
            else:
                self.loads.append((part, own.reshape(-1, space.block_size)))
