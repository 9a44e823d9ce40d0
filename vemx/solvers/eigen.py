"""Eigenvalue problems."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from importlib.util import find_spec
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx.common import Timer
from petsc4py import PETSc

from vemx.arrays import EPS, Bools, Floats
from vemx.communicators import make_room
from vemx.element.registry import is_count
from vemx.expression.scalarize import as_expression
from vemx.forms.assemblers import MatrixAssembler
from vemx.forms.assembly import constrain
from vemx.forms.discretisation import read_bilinear
from vemx.forms.stabilization.limits import Limits
from vemx.forms.terms import Terms
from vemx.parallel import summed, warn
from vemx.solvers.blocks import multiply
from vemx.solvers.diagnosis import SolverError, petsc_errors
from vemx.solvers.options import SolverOptions
from vemx.solvers.pencil import Pencil, is_symmetric
from vemx.solvers.system import typical_diagonal
from vemx.space.bcs import DirichletBC, as_bcs, prescribed
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace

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


def _probes(space: FunctionSpace, count: int) -> Floats:
    """(owned dofs, count): positive functions without any symmetry, the same on any ranks."""
    low, high = space.topology.bounds.reshape(2, -1)
    x = ufl.SpatialCoordinate(space.mesh) - ufl.as_vector((low + high) / 2)
    shape = count, prod(space.shape), len(low)
    columns = []
    for slopes in np.random.default_rng(0).uniform(-4, 4, shape) / (high - low):
        parts = np.empty(space.shape, dtype=object)
        for index, slope in zip(np.ndindex(space.shape), slopes.tolist(), strict=True):
            parts[index] = ufl.exp(ufl.dot(ufl.as_vector(slope), x))
        columns.append(space.owned_dofs_of(as_expression(parts)))
    return np.array(columns).T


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
        self._forms = read_bilinear(a, "a"), read_bilinear(m, "m")
        self._space = space = self._forms[0].spaces[0]
        if self._forms[1].spaces[0] != space:
            raise ValueError("a and m must have the test and the trial function of one space.")
        self.bcs, self._comm = as_bcs(bcs, space), space.mesh.comm
        if isinstance(petsc_options, Mapping):  # SLEPc's users know the solver's options by st_.
            petsc_options = {
                k.replace("st_", "", 1) if k.startswith(("st_ksp", "st_pc", "st_mat")) else k: v
                for k, v in petsc_options.items()
            }
        # Only with this choice does MUMPS count the negative pivots in parallel.
        defaults = {"mat_mumps_icntl_13": 1, "ksp_rtol": 1e-12}
        self._options = SolverOptions(self._comm, petsc_options, None, True, defaults)

    def solve(self, count: int, target: float | None = None) -> tuple[Floats, list[Function]]:
        """The lowest eigenvalues, or those nearest to a target, with their modes.

        It warns if the mesh is too coarse for some of them.

        Args:
            count: How many. A repeated eigenvalue counts as often as it has modes.
            target: The value near which to look.

        Returns:
            The rising values, on every rank, and a Function for each. These are orthonormal in
            ``m``, and the same on any number of ranks.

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
            fixed = prescribed(self._space, as_bcs(self.bcs, self._space))
            A, M = (self._matrix(terms, fixed, cleanup) for terms in self._forms)
            Limits(self._forms[0]).check()
            pencil, mass = self._balanced(A, M, fixed)
            self._check_count(count, pencil.size)
            with Timer("vemx: solve eigenvalues"), self._options.active(), petsc_errors():
                values, vectors = pencil.eigenpairs(count, target and target / mass)
            self._check_count(count, len(values))
            vectors[fixed] = 0.0
            # This is the round-off in each value, within which it cannot be told from zero.
            noise = 30 * EPS * summed(self._comm, pencil.weights @ vectors**2)
            values[np.abs(values) < noise] = 0.0
            self._orient(pencil, values, vectors, noise)
            centre = 0.0 if target is None else target / mass
            distances = values if pencil.is_below else np.abs(values - centre)
            chosen = np.sort(np.argsort(distances, kind="stable")[:count])
            values, vectors, noise = values[chosen], vectors[:, chosen], noise[chosen]
            self._check_residuals(pencil, values, vectors)
        values, vectors = values * mass, vectors * np.sqrt(mass)
        if target is None and values[0] < 0 and not (pencil.is_below or pencil.is_saddle):
            warn(
                self._comm,
                "These are the eigenvalues nearest to zero, and there may be lower ones. Only the "
                "default solver, a Cholesky factorisation, can tell.",
            )
        self._warn_of_resolution(values, vectors, np.abs(values) + 1e3 * noise * mass, pencil.size)
        self._options.warn_of_unused()
        return values, [self._mode(vector, i) for i, vector in enumerate(vectors.T)]

    def _matrix(self, terms: Terms, fixed: Bools, cleanup: ExitStack) -> PETSc.Mat:
        """A form's matrix, whose prescribed rows and columns are empty."""
        matrix = MatrixAssembler(terms).assemble()
        cleanup.callback(matrix.destroy)
        constrain(matrix, self._space, np.flatnonzero(fixed), 0.0)
        return matrix

    def _balanced(self, A: PETSc.Mat, M: PETSc.Mat, fixed: Bools) -> tuple[Pencil, float]:
        """The pencil with M multiplied to the size of A, and that factor."""
        _check_symmetric(A, "a")
        _check_symmetric(M, "m")
        stiffness = typical_diagonal(A)
        factor = stiffness / typical_diagonal(M)
        M.scale(factor)
        constrain(A, self._space, np.flatnonzero(fixed), stiffness)
        return Pencil(A, M, self._options), factor

    @staticmethod
    def _check_count(count: int, most: int) -> None:
        if count > most:
            raise ValueError(
                f"count is {count}, but on this mesh the problem has at most {most} eigenvalues. "
                "Ask for fewer, refine the mesh, or check that m is not zero on the free dofs."
            )

    def _orient(self, pencil: Pencil, values: Floats, vectors: Floats, noise: Floats) -> None:
        """Fix each mode's sign, and the basis of each repeated value, by products with probes."""
        is_apart = np.diff(values) > 1e-9 * np.abs(values[1:]) + noise[1:] + noise[:-1]
        groups = np.split(np.arange(len(values)), np.flatnonzero(is_apart) + 1)
        probes = _probes(self._space, min(max(map(len, groups)), 12))
        products = pencil.products(probes, pencil.M, vectors).T
        for group in groups:
            turn, triangle = np.linalg.qr(products[group], mode="complete")
            turn[:, np.flatnonzero(np.diag(triangle) < 0)] *= -1
            vectors[:, group] = vectors[:, group] @ turn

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
        for terms, whole in zip(self._forms, (energies, 1.0), strict=True):
            if terms.stabilizing:
                S = MatrixAssembler(replace(terms, integrals=[])).assemble()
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

    def _mode(self, owned: Floats, number: int) -> Function:
        mode = Function(self._space, name=f"mode_{number}")
        mode.x.array[: len(owned)] = owned
        mode.x.scatter_forward()
        return mode
