"""Solve, estimate, mark, refine, and again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from dolfinx.common import Timer

from vemx.adaptivity.estimator import check_norm, indicators_and_floor
from vemx.adaptivity.marking import mark_bulk
from vemx.adaptivity.residual import check_problem
from vemx.arrays import Floats
from vemx.errors import option
from vemx.mesh.core import Mesh, check_mesh
from vemx.mesh.refinement import TooSmallError, refine
from vemx.parallel import warn


@dataclass(frozen=True, eq=False)
class AdaptiveStep:
    """One step of `adapt`.

    Attributes:
        mesh: Its mesh.
        solution: The solution there: a Function, or a list of them for a mixed problem.
        dofs: The number of its dofs, of all fields.
        estimate: The estimate of its error, the Euclidean norm of the indicators.
        indicators: One for each cell, in input order, on every rank.
    """

    mesh: Mesh
    solution: Any = field(repr=False)
    dofs: int
    estimate: float
    indicators: Floats = field(repr=False)


def _dofs_on(mesh: Mesh, solution: Any) -> int:
    """How many dofs the spaces of a solution would have on another mesh."""
    spaces = [f.function_space for f in (solution if isinstance(solution, list) else [solution])]
    totals = [entities.total for entities in mesh.topology.entities]
    return sum(V.block_size * int(np.dot(V.family.entity_dofs, totals)) for V in spaces)


def _step(
    build: Callable[[Mesh], Any], mesh: Mesh, norm: str, max_dofs: float
) -> tuple[AdaptiveStep, float] | int:
    """The step and the round-off in its estimate, or the number of dofs if that is too large."""
    problem = build(mesh)
    check_problem(problem, "What build returns")
    layout = problem.layout
    if layout.spaces[0].mesh is not mesh:
        raise ValueError(
            "build made its problem on another mesh than it was given. Make the space, the forms "
            "and the conditions inside build, from its argument."
        )
    if layout.dim > max_dofs:
        return layout.dim
    solution = problem.solve()
    with Timer("vemx: estimate error"):
        indicators, floor = indicators_and_floor(problem, norm)
    total = float(np.linalg.norm(indicators))
    return AdaptiveStep(mesh, solution, layout.dim, total, indicators), floor


def _steps(
    build: Callable[[Mesh], Any],
    mesh: Mesh,
    max_dofs: float,
    norm: str,
    tolerance: float | None,
    mark: Callable[[AdaptiveStep], Any] | None,
) -> Iterator[AdaptiveStep]:
    result = _step(build, mesh, norm, max_dofs)
    if isinstance(result, int):
        raise ValueError(
            f"The first mesh already has {result} dofs, more than "
            f"{option('max_dofs', max_dofs)}. Raise "
            "that, or start from a coarser mesh, such as one from vemx.agglomerate."
        )
    reason = f"the next mesh would exceed {option('max_dofs', max_dofs)}"
    while not isinstance(result, int):
        step, floor = result
        yield step
        if tolerance is not None and step.estimate <= tolerance:
            return
        if mark is None and step.estimate <= floor:
            reason = "only round-off is left"
            break
        cells = mark_bulk(step.indicators) if mark is None else mark(step)
        try:
            mesh = refine(step.mesh, cells, balance=True)
        except TooSmallError as error:
            hint = "A point load there has no effect if it lies on the Dirichlet boundary."
            warn(mesh.comm, f"Refinement stops at {step.dofs} dofs. {error} {hint}")
            return
        if mesh.num_cells == step.mesh.num_cells:
            reason = "no cell is marked"
            break
        if _dofs_on(mesh, step.solution) > max_dofs:
            break
        result = _step(build, mesh, norm, max_dofs)
    if tolerance is not None:
        warn(
            mesh.comm,
            f"Refinement stops with the estimate {step.estimate:.2e} above the tolerance "
            f"{tolerance:.2e}: {reason}.",
        )


def adapt(
    build: Callable[[Mesh], Any],
    mesh: Mesh,
    *,
    max_dofs: float,
    norm: str = "L2",
    tolerance: float | None = None,
    mark: Callable[[AdaptiveStep], Any] | None = None,
) -> Iterator[AdaptiveStep]:
    """Solve on meshes that are refined where the error is, and yield an `AdaptiveStep` for each.

    Besides the marked cells, those are split that would get a second hanging node on one side.

    Args:
        build: Takes a mesh, and returns a `LinearProblem` or a `NonlinearProblem` on it.
        mesh: The first mesh.
        max_dofs: No step has more dofs than this.
        norm: ``"L2"``, ``"H1"`` or ``"energy"``, as in `estimate`.
        tolerance: Stop once the estimate is no larger. It warns if this is not reached.
        mark: Takes a step, and returns the cells as `refine` takes them. By default it is
            ``mark_bulk(step.indicators)``.
    """
    if not callable(build):
        raise ValueError(
            f"build must be a function from a mesh to a problem, not a {type(build).__name__}. "
            "Call adapt(build, mesh, max_dofs=...)."
        )
    check_mesh(mesh)
    check_norm(norm)
    for name, value in (("max_dofs", max_dofs), ("tolerance", tolerance or 0.0)):
        if not isinstance(value, Real) or not 0 <= value < np.inf:
            raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}.")
    if mark is not None and not callable(mark):
        raise ValueError(
            "mark must be a function of a step, such as lambda step: "
            f"vemx.mark_bulk(step.indicators, 0.3), not {mark!r}."
        )
    return _steps(build, mesh, max_dofs, norm, tolerance, mark)
