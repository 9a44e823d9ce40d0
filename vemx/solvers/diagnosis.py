"""Telling a failed solve from a good one, and naming the likely cause."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Floats
from vemx.expression.nodes import leaves_of
from vemx.forms.terms import Terms
from vemx.parallel import summed, warn
from vemx.space.function import FrozenCopy, Function

#: The norm of the diagonally scaled inverse from which a matrix counts as singular.
SINGULAR = 2e13

_BY_NORM = PETSc.KSP.ConvergedReason.CONVERGED_RTOL, PETSc.KSP.ConvergedReason.CONVERGED_ATOL

_CAUSES = (
    "A Dirichlet condition may be missing, on the whole domain or on a detached part of it. A "
    "coefficient may vanish somewhere or have a contrast of about 1e12 or more, the stabilization "
    "may be switched off, or a reaction term may hit an eigenvalue."
)
#: A further cause in a mixed problem.
UNSTABLE = (
    " With several fields, the pair of spaces may be unstable: a pressure or another multiplier "
    "needs a lower degree than the field that it constrains."
)


class SolverError(RuntimeError):
    """A solve has failed."""


def singular_error(detail: str, more_causes: str = "") -> SolverError:
    """The error for a matrix without an inverse."""
    return SolverError(f"The matrix is singular ({detail}). {_CAUSES}{more_causes}")


@contextmanager
def petsc_errors() -> Iterator[None]:
    """Turn PETSc's refusals into errors that say where to look."""
    try:
        yield
    except PETSc.Error as error:
        if isinstance(error.__cause__, ValueError | SolverError):
            raise error.__cause__ from None
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:]]
        reason = " ".join(line for line in lines if "() at " not in line) or str(error)
        if error.ierr in (71, 82, 91):  # The user has set ksp_error_if_not_converged.
            raise SolverError(f"The linear solver failed: {reason} {_CAUSES}") from error
        kind = ValueError if error.ierr in (62, 63, 86) else SolverError
        raise kind(f"PETSc refuses the solver: {reason} Check petsc_options.") from error


def reason_name(reasons: type, code: int) -> str:
    """PETSc's name for a convergence reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def check_converged(solver: PETSc.KSP) -> None:
    """Raise if the last solve did not converge."""
    code = solver.getConvergedReason()
    if code >= 0:
        return
    name = reason_name(PETSc.KSP.ConvergedReason, code)
    if solver.getPC().getType() in ("lu", "cholesky") and "PC" in name:
        raise singular_error("its factorisation failed, unless memory ran out")
    raise SolverError(
        f"The solver {solver.getType()} with {solver.getPC().getType()} diverged ({name}) after "
        f"{solver.getIterationNumber()} iterations, at the residual {solver.getResidualNorm():.1e}."
        " CG needs a symmetric positive definite matrix, and a singular one defeats every solver. "
        "Raise ksp_max_it, or leave out petsc_options for a direct solve."
    )


def check_invertible(solver: PETSc.KSP, is_mixed: bool = False) -> None:
    """Raise if a factorisation went through only because round-off hid a zero pivot.

    The solver of a mixed problem has a matrix that is scaled already.
    """
    A = solver.getOperators()[0]
    x, y = A.createVecs()
    A.getDiagonal(x)
    root = np.ones(x.local_size) if is_mixed else np.sqrt(np.abs(x.array_r))
    x.array_w[:] = np.random.default_rng(A.comm.rank).standard_normal(len(root))
    for _ in range(2):
        x.normalize()
        x.array_w[:] = x.array_r * root
        solver.solve(x, y)
        if is_mixed and solver.getConvergedReason() < 0:
            raise singular_error("its factorisation failed, unless memory ran out", UNSTABLE)
        check_converged(solver)
        x.array_w[:] = y.array_r * root
        growth = x.norm()
        # If the matrix were singular, a random vector would have grown far more.
        if growth < 1e6:
            break
    A.getDiagonal(x)
    x.abs()
    least, largest = x.min()[1], x.max()[1]
    x.destroy()
    y.destroy()
    if not growth < SINGULAR:
        detail = f"to round-off: its condition number is about {growth:.0e}"
        if 0 < 1e9 * least < largest and not is_mixed:
            detail += (
                f", and its diagonal shows a contrast of {largest / least:.0e} between the "
                "coefficients; if that is so, lower it to 1e8, which acts much the same"
            )
        raise singular_error(detail, UNSTABLE if is_mixed else "")


def check_solution(
    solver: PETSc.KSP,
    A: PETSc.Mat,
    x: PETSc.Vec,
    b: PETSc.Vec,
    work: PETSc.Vec,
    transpose: bool,
    is_strict: bool = False,
    scales: tuple[Floats, Floats] | None = None,
) -> None:
    """Raise if what a solver calls a solution leaves a residual that its tolerance cannot excuse.

    A Krylov method measures the preconditioned residual, which multigrid inflates beyond all
    meaning on a singular matrix. The solution is then huge. A solver that vemx has chosen itself is
    held to a strict limit. ``scales`` are those of the rows and the columns, if the diagonal does
    not tell them.
    """
    if scales is None:
        A.getDiagonal(work)
        root = np.sqrt(np.abs(work.array_r))
        root[root == 0] = root.max(initial=0.0) or 1.0
        scales = (np.reciprocal(root, out=root),) * 2
    rows, columns = scales[:: -1 if transpose else 1]
    (A.multTranspose if transpose else A.mult)(x, work)
    work.axpy(-1.0, b)
    norm = np.linalg.norm
    own = norm(work.array_r * rows), norm(b.array_r * rows), norm(x.array_r / columns)
    residual, load, size = np.sqrt(summed(A.comm.tompi4py(), np.square(own)))
    if load > 0 and not residual <= 1e-6 * load and not size <= 1e12 * load:
        raise singular_error(f"the solution is {size / load:.0e} times as large as its load")
    failed = solver.getType() == "preonly" and not residual <= 1e-6 * (load + size)
    if A.getNullSpace().handle and load > 0:
        b.copy(work)
        A.getNullSpace().remove(work)
        work.axpy(-1.0, b)
        share = work.norm() / b.norm()
        message = (
            f"The load is not in balance: {share:.1e} of its norm lies in the matrix's null space, "
            "so no solution exists. The sources, or the forces and their moments, must sum to zero."
        )
        if failed and share > 1e-7:
            raise SolverError(message)
        if share > 1e-4:
            warn(A.comm.tompi4py(), f"{message} That part is left out.")
    if failed:
        raise SolverError(
            f"The solution leaves the relative residual {residual / (load + size):.1e}. With "
            "ksp_type preonly, pc_type must be lu, or cholesky for a symmetric matrix. Otherwise "
            "the matrix is close to singular."
        )
    if load > 0 and solver.getType() != "preonly" and not A.getNullSpace().handle:
        allowed = max(1e-8, 1e3 * solver.getTolerances()[0]) * load + 1e-12 * size
        if is_strict and not residual <= allowed:
            raise SolverError(
                f"Multigrid leaves the relative residual {residual / load:.1e}. Choose another "
                'solver in petsc_options, such as {"pc_type": "lu"}.'
            )
        _check_reason(solver, residual / load, size / load)


def _check_reason(solver: PETSc.KSP, residual: float, size: float) -> None:
    """Compare the true relative residual with what the reason for stopping promises.

    The round-off in it grows with ``size``, which is that of the solution over that of the load.
    """
    code, (rtol, atol) = solver.getConvergedReason(), solver.getTolerances()[:2]
    # MINRES gives this reason when its iterate runs away along a null vector.
    is_cut_off = code == PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH
    if code in _BY_NORM:
        if atol <= 1e-50 and residual > max(1e-2, 10 * np.sqrt(rtol)) + 1e-9 * size:
            warn(
                solver.comm.tompi4py(),
                f"The solver reports convergence, but leaves the relative residual {residual:.1e}. "
                "The matrix may be singular, or the preconditioner unfit for it. Compare with a "
                "direct solve, or set ksp_norm_type to unpreconditioned.",
            )
    elif is_cut_off or residual > max(1e-8, 100 * rtol) + 1e-14 * size:
        message = (
            f"The solver {solver.getType()} with {solver.getPC().getType()} stopped "
            f"({reason_name(PETSc.KSP.ConvergedReason, code)}) after {solver.getIterationNumber()} "
            f"iterations, but leaves the relative residual {residual:.1e}. Raise ksp_max_it, or "
            f"leave out petsc_options for a direct solve. If the matrix is singular: {_CAUSES}"
        )
        # Without a norm, the user has asked for a fixed number of iterations.
        has_norm = solver.getNormType() != PETSc.KSP.NormType.NONE
        if is_cut_off or (has_norm and residual > np.sqrt(rtol)):
            raise SolverError(message)
        warn(solver.comm.tompi4py(), message)


def warn_of_frozen_copies(unknown: Function, *forms: Terms) -> None:
    """Warn if a form holds a copy that was probably meant to follow the solution."""
    roots = [node for terms in forms for node in terms.roots]
    if any(isinstance(f.source, FrozenCopy) and f.source.shows(unknown) for f in leaves_of(roots)):
        warn(
            unknown.function_space.mesh.comm,
            f"A form holds J({unknown}), {unknown}.projection() or {unknown}.gradient(). These are "
            f"copies, which will not follow the solution. Write {unknown} itself; or, if a fixed "
            f"copy is meant, take it from {unknown}.copy().",
        )
