"""A problem with the next higher degree, whose readings show the discretisation error."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vemx.forms.layout import fields_with
from vemx.forms.rebuilding import Counterpart, rebuilt
from vemx.inverse.forward import ForwardMap
from vemx.parallel import VemxWarning
from vemx.solvers.evolution import Evolution
from vemx.solvers.linear import LinearProblem
from vemx.solvers.nonlinear import NonlinearProblem
from vemx.space.bcs import DirichletBC
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace


def quietly() -> warnings.catch_warnings:
    """Hide the warnings of the higher degree, which the user's own problem has given already."""
    return warnings.catch_warnings(action="ignore", category=VemxWarning)


def _zero_mean(given: Any, counterpart: Counterpart) -> Any:
    if isinstance(given, list | tuple):
        return list(map(counterpart, given))
    return counterpart(given) if isinstance(given, FunctionSpace) else given


def _conditions(bcs: Sequence[DirichletBC], counterpart: Counterpart) -> list[DirichletBC]:
    return [bc.on(counterpart(bc.function_space)) for bc in bcs]


def _with_half_the_step(evolution: Evolution, counterpart: Counterpart) -> Evolution:
    longest = min(evolution.dt, np.diff(evolution.times, prepend=0.0).max())
    return Evolution(
        rebuilt(evolution.m, counterpart),
        rebuilt(evolution.a, counterpart),
        times=evolution.times,
        dt=longest / 2,
        initial=evolution.initial,
        time=evolution.time,
        petsc_options=evolution.petsc_options,
        zero_mean=_zero_mean(evolution.zero_mean, counterpart),
    )


def _steady(
    problem: LinearProblem | NonlinearProblem, counterpart: Counterpart, zero_mean: Any
) -> LinearProblem | NonlinearProblem:
    bcs, zero_mean = _conditions(problem.bcs, counterpart), _zero_mean(zero_mean, counterpart)
    if isinstance(problem, LinearProblem):
        a, L = rebuilt(problem.a, counterpart), rebuilt(problem.L, counterpart)
        return LinearProblem(a, L, bcs=bcs, zero_mean=zero_mean)
    if problem.solver.getType().startswith("vinewton"):
        raise ValueError("The bounds of the solution belong to the dofs of its own space.")
    unknowns = {u: Function(counterpart(u.function_space)) for u in problem.functions}
    for old, new in unknowns.items():
        new.interpolate(old)
    F, u = rebuilt(problem.F, counterpart, unknowns), list(unknowns.values())
    return NonlinearProblem(F, problem.layout.for_user(u), bcs=bcs, zero_mean=zero_mean)


def one_degree_higher(
    forward: ForwardMap,
    a: Any,
    *,
    bcs: Sequence[DirichletBC] | None,
    load: Any,
    petsc_options: Mapping[str, Any] | None = None,
    most_dofs: float = np.inf,
) -> ForwardMap:
    """The counterpart of a forward map, given what that was made from. Collective.

    Raises:
        ValueError: If there is none, or if it would have more than ``most_dofs``.
    """
    layout = forward.layout
    spaces = [V.with_degree(V.degree + 1) for V in layout.spaces]
    if (dofs := sum(V.dim for V in spaces)) > most_dofs:
        raise ValueError(f"It would have {dofs} dofs, above the limit of {most_dofs}.")

    def counterpart(space: FunctionSpace) -> FunctionSpace:
        return spaces[fields_with(layout.spaces, space)[0]]

    with quietly():
        if isinstance(a, Evolution):
            a = _with_half_the_step(a, counterpart)
        elif isinstance(a, LinearProblem | NonlinearProblem):
            a = _steady(a, counterpart, forward.system.zero_mean)
        else:
            a = rebuilt(a, counterpart)
        sensors = [(H.on(counterpart(V)), counterpart(V)) for H, V in forward.sensors.pairs]
        return ForwardMap(
            a,
            sensors,
            bcs=_conditions(layout.checked(bcs), counterpart),
            load=rebuilt(load, counterpart),
            petsc_options=petsc_options,
        )
