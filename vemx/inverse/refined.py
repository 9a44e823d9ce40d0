"""A problem with the next higher degree, whose readings show the discretisation error."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from vemx.forms.rebuilding import rebuilt
from vemx.inverse.forward import ForwardMap
from vemx.parallel import VemxWarning
from vemx.solvers.evolution import Evolution
from vemx.solvers.linear import LinearProblem
from vemx.solvers.nonlinear import NonlinearProblem
from vemx.space.bcs import DirichletBC, as_bcs
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace


def quietly() -> warnings.catch_warnings:
    """Hide the warnings of the higher degree, which the user's own problem has given already."""
    return warnings.catch_warnings(action="ignore", category=VemxWarning)


def _with_half_the_step(evolution: Evolution, space: FunctionSpace) -> Evolution:
    longest = min(evolution.dt, np.diff(evolution.times, prepend=0.0).max())
    return Evolution(
        rebuilt(evolution.m, space),
        rebuilt(evolution.a, space),
        times=evolution.times,
        dt=longest / 2,
        initial=evolution.initial,
        time=evolution.time,
        petsc_options=evolution.petsc_options,
        zero_mean=bool(evolution.zero_mean),
    )


def _steady(
    problem: LinearProblem | NonlinearProblem, space: FunctionSpace, zero_mean: bool
) -> LinearProblem | NonlinearProblem:
    bcs = [bc.on(space) for bc in problem.bcs]
    if isinstance(problem, LinearProblem):
        a = rebuilt(problem.bilinear_blocks.only().form, space)
        L = rebuilt(problem.linear.form, space) if problem.linear_blocks.terms else 0
        return LinearProblem(a, L, bcs=bcs, zero_mean=zero_mean)
    if problem.solver.getType().startswith("vinewton"):
        raise ValueError("The bounds of the solution belong to the dofs of its own space.")
    u, F = Function(space), rebuilt(problem.F, space)
    u.interpolate(problem.u)
    F = replace(F, ufl_form=ufl.replace(F.ufl_form, {problem.u: u}))
    return NonlinearProblem(F, u, bcs=bcs, zero_mean=zero_mean)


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
    if forward.layout.is_mixed:
        raise ValueError("Only a problem of one field can be set up again.")
    space = forward.space.with_degree(forward.space.degree + 1)
    if space.dim > most_dofs:
        raise ValueError(f"It would have {space.dim} dofs, above the limit of {most_dofs}.")
    with quietly():
        if isinstance(a, Evolution):
            a = _with_half_the_step(a, space)
        elif isinstance(a, LinearProblem | NonlinearProblem):
            a = _steady(a, space, forward.system.mean is not None)
        else:
            a = rebuilt(a, space)
        return ForwardMap(
            a,
            forward.sensors.functionals.on(space),
            bcs=[bc.on(space) for bc in as_bcs(bcs, forward.space)],
            load=None if load is None else rebuilt(load, space),
            petsc_options=petsc_options,
        )
