"""What PETSc's two Newton methods with bounds need to be safe from round-off."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from vemx.parallel import Comm, warn


def stop_at_round_off(solver: PETSc.SNES, scale: Callable[[], float]) -> None:
    """Let ``vinewtonrsls`` stop when it starts from the solution, as in a steady time loop.

    Its only test is relative to the first residual, which it then cannot lower.

    Args:
        solver: The solver.
        scale: Gives the size of the terms that cancel in the residual.
    """
    previous = np.inf

    def watch(solver: PETSc.SNES, step: int, residual: float) -> None:
        nonlocal previous
        stalled, previous = step > 0 and residual >= previous / 2, residual
        if stalled and solver.getType() == "vinewtonrsls" and residual <= 1e-14 * scale():
            solver.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS)

    solver.setMonitor(watch)


def warn_of_far_bounds(comm: Comm, solver: PETSc.SNES, scale: float) -> None:
    """``vinewtonssls`` adds the residual to the distance from a bound, which may swallow it.

    ``scale`` is the size of the residual's terms. Collective.
    """
    sizes = np.abs(np.concatenate([bound.array_r for bound in solver.getVariableBounds()]))
    largest = comm.allreduce(sizes[sizes < PETSc.INFINITY].max(initial=0.0), MPI.MAX)
    if 0 < scale < 1e-11 * largest:
        warn(
            comm,
            f"vinewtonssls loses a residual of size {scale:.0e} beside the bound {largest:.0e}, so "
            "the solution may be wrong. Write np.inf for no bound, or use vinewtonrsls.",
        )
