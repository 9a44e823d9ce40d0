"""Newton's later steps by the factors of an earlier Jacobian, which precondition GMRES well."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from weakref import proxy

import numpy as np
from petsc4py import PETSc

from vemx.solvers.diagnosis import SolverError
from vemx.solvers.system import System

#: The relative error of such a step. With a larger one, Newton's method may need a step more.
TOLERANCE = 1e-8
#: That of a step of which only the length matters.
ROUGH = 1e-2
#: GMRES must cut the error by this factor an iteration on average, or new factors are cheaper.
PACE = 0.3
_REASONS = PETSc.KSP.ConvergedReason


class RecycledFactors:
    """Chooses for each Jacobian between new factors and the last ones. All is collective."""

    def __init__(self, newton: PETSc.SNES, system: System) -> None:
        self._newton, self._system = newton, system
        self._is_allowed = self._has_factors = self._are_old = False
        self._first_error, self._tolerance = 0.0, TOLERANCE
        self._failure: SolverError | None = None

    def _create_solvers(self) -> None:
        # PETSc's objects must not keep this one alive, or neither would ever be freed.
        comm, owner = self._newton.comm, proxy(self)
        self._outer, self._gmres = PETSc.KSP().create(comm), PETSc.KSP().create(comm)
        self._outer.setType("preonly")
        context = SimpleNamespace(apply=lambda pc, b, x: owner._apply(pc, b, x))
        self._outer.setPC(PETSc.PC().createPython(context, comm))
        self._gmres.setType("gmres")
        self._gmres.setConvergenceTest(lambda _, count, error: owner._judge(count, error))

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """Recycle within the block. Its first Jacobian is factored, which tells a singular one."""
        if not hasattr(self, "_outer"):
            self._create_solvers()
        self._is_allowed, self._failure = True, None
        self._outer.getPC().setFailedReason(PETSc.PC.FailedReason.NOERROR)
        try:
            yield
        except SolverError:
            if self._failure is None:
                raise
            raise self._failure from None
        finally:
            self._is_allowed = self._has_factors = False
            self._newton.setKSP(self._system.solver)

    def update(self) -> None:
        """Assemble the Jacobian if it has changed, and give Newton's method a solver for it."""
        system = self._system
        self._are_old = self._has_factors and system.is_stale()
        if self._are_old:
            system.assemble()
        else:
            system.update()
        self._has_factors = self._is_allowed and system.inversion.may_recycle()
        if self._is_allowed:
            self._newton.setKSP(self._outer if self._are_old else system.solver)

    def _judge(self, count: int, error: float) -> int:
        """Give up as soon as GMRES falls behind the pace that it needs."""
        self._first_error = self._first_error if count else error
        if error <= self._tolerance * self._first_error:
            return _REASONS.CONVERGED_RTOL
        is_behind = count > 2 and not error <= PACE**count * self._first_error
        return _REASONS.DIVERGED_MAX_IT if is_behind else _REASONS.ITERATING

    def estimate(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Find a step with the last Jacobian, well enough to tell its length."""
        self._tolerance = ROUGH
        try:
            self._newton.getKSP().solve(b, x)
        finally:
            self._tolerance = TOLERANCE

    def _apply(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Find a step. An error is kept for later, since it would leave PETSc's vectors locked."""
        try:
            self._solve(b, x)
        except SolverError as error:
            self._failure = error
            pc.setFailedReason(PETSc.PC.FailedReason.SUBPC_ERROR)
            x.set(np.inf)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        solver = self._system.solver
        if self._are_old:
            self._gmres.setPC(factors := solver.getPC())
            factors.setReusePreconditioner(True)
            try:
                self._gmres.solve(b, x)
            finally:
                factors.setReusePreconditioner(False)
            # A step far longer than the old factors' hints at a singular matrix.
            if self._gmres.getConvergedReason() > 0 and x.norm() <= 100 * self._first_error:
                return
            self._are_old = False
            self._system.set_up()
        solver.solve(b, x)
