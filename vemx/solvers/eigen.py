"""Eigenvalue problems."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from numbers import Real
from typing import Any

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from vemx.arrays import EPS, Bools, Floats
from vemx.communicators import make_room
from vemx.element.registry import is_count
from vemx.forms.assembly import constrain
from vemx.forms.blocks import BlockMatrixAssembler, Blocks
from vemx.forms.discretisation import read_matrix
from vemx.forms.stabilization.limits import Limits
from vemx.parallel import summed, warn
from vemx.solvers.blocks import multiply
from vemx.solvers.diagnosis import SolverError, petsc_errors
from vemx.solvers.normalisation import FreeConstants, orient
from vemx.solvers.options import SolverOptions
from vemx.solvers.pencil import Pencil, is_symmetric
from vemx.solvers.prescribed import typical_diagonal
from vemx.solvers.scaling import scales_of
from vemx.space.bcs import DirichletBC
from vemx.space.constraints import Constraints

#: A mode is not resolved if the stabilisation makes up more than this share of a or of m.
_STABILIZED = 0.25
#: Nor are there more resolved modes than this share of the dofs with mass.
_RESOLVED = 0.25


def _check_symmetric(A: PETSc.Mat, name: str) -> None:
    if not is_symmetric(A):
        raise ValueError(
            f"The form {name} is not symmetric, so the eigenvalues may be complex, and vemx "
            "computes with real numbers. Look for an advection term, or for two coupling terms of "
            "opposite signs. Otherwise pass the matrices of vemx.assemble to SLEPc yourself."
        )


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise ValueError(
            f"count is {count}, but on this mesh the problem has at most {most} eigenvalues. "
            "Ask for fewer, refine the mesh, or check that m is not zero on the free dofs."
        )


class EigenProblem:
    """Find numbers lambda and functions u with a(u, v) = lambda m(u, v) for all v.

    Each `solve` reads the Constants and Functions anew.

    Args:
        a: A symmetric bilinear form, such as a stiffness.
        m: A symmetric form that is nowhere negative, such as a mass.
        bcs: Dirichlet conditions. The modes vanish there, whatever values these prescribe.
        petsc_options: Options of SLEPc (``eps_tol``) and of the linear solver (``ksp_type``),
            which is MUMPS by default.

    Attributes:
        bcs: The conditions, which may be changed between solves.
    """

    def __init__(
        self,
        a: Any,
        m: Any,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        if find_spec("slepc4py") is None:
            raise ModuleNotFoundError(
                "EigenProblem needs SLEPc. Get it with 'conda install -c conda-forge slepc4py'.",
                name="slepc4py",
            )
        stiffness = read_matrix(a, "a")
        self._layout = layout = stiffness.layouts[0]
        self._forms = stiffness, read_matrix(m, "m", layout)
        self.bcs, self._comm = layout.checked(bcs), layout.comm
        if isinstance(petsc_options, Mapping):  # SLEPc's users know the solver's options by st_.
            petsc_options = {
                k.replace("st_", "", 1) if k.startswith(("st_ksp", "st_pc", "st_mat")) else k: v
                for k, v in petsc_options.items()
            }
        # Only with this choice does MUMPS count the negative pivots in parallel.
        defaults = {"mat_mumps_icntl_13": 1, "ksp_rtol": 1e-12}
        self._options = SolverOptions(layout.spaces[0], petsc_options, None, True, defaults)

    def solve(self, count: int, target: float | None = None) -> tuple[Floats, list[Any]]:
        """The lowest eigenvalues, or those nearest to a target, with their modes.

        It warns if the mesh is too coarse for some of them.

        Args:
            count: How many. A repeated eigenvalue counts as often as it has modes.
            target: The value near which to look.

        Returns:
            The rising values, on every rank, and for each a Function, or a list of them if there
            are several fields. These are orthonormal in ``m``, and the same on any number of ranks.

        Raises:
            ValueError: If a form is not symmetric, ``m`` is negative somewhere, or the space has
                fewer eigenvalues.
        """
        if not is_count(count) or count < 1:
            raise ValueError(f"count must be a whole number, at least 1, not {count!r}.")
        if target is not None and not (isinstance(target, Real) and np.isfinite(target)):
            raise ValueError(f"target must be a finite real number or None, not {target!r}.")
        make_room(self._comm)
        with ExitStack() as cleanup:
            held = self._layout.constraints(self.bcs)
            fixed = held.fixed_when_turned
            A, M = (self._matrix(blocks, held, cleanup) for blocks in self._forms)
            for terms in self._forms[0].diagonal().values():
                Limits(terms).check()
            constants = FreeConstants(self._layout, A, M, fixed)
            scales, unit = self._balance(A, M, fixed | constants.pinned)
            pencil = Pencil(A, M, self._options)
            _check_count(count, pencil.size)
            with Timer("vemx: solve eigenvalues"), self._options.active(), petsc_errors():
                values, vectors = pencil.eigenpairs(count, target and target / unit)
            _check_count(count, len(values))
            vectors[fixed] = 0.0
            # This is the round-off in each value, within which it cannot be told from zero.
            noise = 30 * EPS * summed(self._comm, pencil.weights @ vectors**2)
            values[np.abs(values) < noise] = 0.0
            orient(self._layout, values, noise, vectors, multiply(M, vectors) / scales)
            distances = values if pencil.is_below else np.abs(values - (target or 0.0) / unit)
            chosen = np.sort(np.argsort(distances, kind="stable")[:count])
            values, vectors, noise = values[chosen], vectors[:, chosen], noise[chosen]
            self._check_residuals(pencil, values, vectors)
        values, vectors = values * unit, vectors * scales * np.sqrt(unit)
        constants.remove(vectors)
        held.turn_back(vectors)
        if target is None and values[0] < 0 and not (pencil.is_below or pencil.is_saddle):
            warn(
                self._comm,
                "These are the eigenvalues nearest to zero, and there may be lower ones. Only the "
                "default solver, a Cholesky factorisation, can tell.",
            )
        self._warn_of_resolution(values, vectors, np.abs(values) + 1e3 * noise * unit, pencil.size)
        self._options.warn_of_unused()
        return values, [self._mode(vector, i) for i, vector in enumerate(vectors.T)]

    def _matrix(self, blocks: Blocks, held: Constraints, cleanup: ExitStack) -> PETSc.Mat:
        """A form's matrix, whose prescribed rows and columns are empty."""
        matrix = BlockMatrixAssembler(blocks).assemble()
        cleanup.callback(matrix.destroy)
        held.turn(matrix)
        constrain(matrix, self._layout, np.flatnonzero(held.fixed_when_turned), 0.0)
        return matrix

    def _balance(self, A: PETSc.Mat, M: PETSc.Mat, fixed: Bools) -> tuple[Floats, float]:
        """Take the user's units out of both matrices, and give A its prescribed diagonal.

        Returns:
            The unit of each owned dof, as a column, and that of the eigenvalues.
        """
        scales = np.ones(len(fixed))
        if len(self._layout) > 1:
            vector = A.createVecRight()
            vector.array_w[:] = scales = scales_of(A, self._layout, symmetric=True).rows
            for matrix in (A, M):
                matrix.diagonalScale(vector, vector)
            vector.destroy()
        _check_symmetric(A, "a")
        _check_symmetric(M, "m")
        stiffness = typical_diagonal(A)
        unit = stiffness / typical_diagonal(M)
        M.scale(unit)
        constrain(A, self._layout, np.flatnonzero(fixed), stiffness)
        return scales[:, None], unit

    def _check_residuals(self, pencil: Pencil, values: Floats, vectors: Floats) -> None:
        inertia = multiply(pencil.M, vectors) * values
        weights = np.where(pencil.weights > 0, pencil.weights, np.inf)[:, None]
        parts = (multiply(pencil.A, vectors) - inertia) ** 2, inertia**2
        residuals, loads = summed(self._comm, np.array([(p / weights).sum(axis=0) for p in parts]))
        sizes = loads + summed(self._comm, pencil.weights @ vectors**2)
        if not (residuals <= 1e-8 * sizes).all():
            raise SolverError(
                f"The modes leave a relative residual of {np.sqrt(residuals / sizes).max():.1e}. "
                "Leave out petsc_options, or tighten their tolerances. With a target, check that "
                "it lies within the spectrum."
            )

    def _warn_of_resolution(
        self, values: Floats, vectors: Floats, energies: Floats, size: int
    ) -> None:
        shares = np.zeros(len(values))
        for blocks, whole in zip(self._forms, (energies, 1.0), strict=True):
            alone = {b: replace(t, integrals=[]) for b, t in blocks.terms.items() if t.stabilizing}
            if alone:
                S = BlockMatrixAssembler(Blocks(blocks.layouts, alone)).assemble()
                part = summed(self._comm, (vectors * multiply(S, vectors)).sum(axis=0))
                shares = np.maximum(shares, np.abs(part) / whole)
                S.destroy()
        is_spurious = shares > _STABILIZED
        for i in np.flatnonzero(is_spurious | (np.arange(len(values)) >= _RESOLVED * size))[:1]:
            reason = (
                f"the stabilisation makes up {min(shares[i], 1):.0%} of its energy or its mass"
                if is_spurious[i]
                else f"only {size} dofs have mass"
            )
            warn(
                self._comm,
                f"The mesh does not resolve mode {i}, with the value {values[i]:.6g}: {reason}. "
                "It and the later ones may be far off, or spurious. Refine the mesh, raise the "
                "degree or ask for fewer, and keep the default stabilisation.",
            )

    def _mode(self, owned: Floats, number: int) -> Any:
        functions = self._layout.functions(name=f"mode_{number}" + "_" * self._layout.is_mixed)
        self._layout.scatter(owned, functions)
        return self._layout.for_user(functions)
