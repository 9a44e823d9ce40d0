"""Newton's method with full steps, for as long as they lead somewhere.

A line search accepts only steps that lower the residual. But a beam that turns is first stretched,
so its residual rises on the shortest way to the solution, and a line search crawls or fails.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

#: How many full steps in a row may fail to reach a new least residual.
PATIENCE = 8


class FullSteps:
    """Switches a solver's line search off for a while, and watches its residual."""

    def __init__(self, solver: PETSc.SNES) -> None:
        self._residuals: list[float] | None = None
        solver.setMonitor(self._watch)

    def _watch(self, solver: PETSc.SNES, step: int, residual: float) -> None:
        if self._residuals is None:
            return
        self._residuals[step:] = [residual]
        best_step = self._residuals.index(min(self._residuals))
        if step - best_step >= PATIENCE and not solver.getConvergedReason():
            solver.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_DTOL)

    @contextmanager
    def taken_by(self, solver: PETSc.SNES) -> Iterator[None]:
        """Within the block, the solver takes full steps."""
        search, limit = solver.getLineSearch(), solver.getDivergenceTolerance()
        kind, self._residuals = search.getType(), []
        search.setType("basic")
        solver.setDivergenceTolerance(PETSc.UNLIMITED)
        try:
            yield
        finally:
            search.setType(kind)
            solver.setDivergenceTolerance(limit)
            self._residuals = None
