"""Eigenvectors of A x = lambda M x, for symmetric matrices of which M is semi-definite.

Everything goes through one factorisation of K = A - shift M. The operator K^-1 M has the
eigenvalues 1 / (lambda - shift). So the wanted ones are its largest, and dofs without mass, such
as the prescribed ones, give zeros that do no harm. Vectors are arrays (owned dofs, n).
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from vemx.arrays import Floats
from vemx.parallel import anywhere, first_number, summed
from vemx.solvers.blocks import multiply
from vemx.solvers.diagnosis import SolverError, check_converged
from vemx.solvers.options import SolverOptions

#: How far the shift keeps from zero or a target, in `Pencil.unit`. Either may be an eigenvalue.
_CLEARANCE = 1e-8
#: One Lanczos run resolves the eigenvalues of K^-1 M down to this share of the largest.
_RANGE = 1e-5
#: How many vectors beyond the count are sought, to complete a repeated eigenvalue.
_SPARE = 12

INDEFINITE = (
    "m must be positive semi-definite, as a mass is. If it is negative, change the sign of both "
    "forms. If it has both signs, as in buckling under shear, and a is positive definite, solve "
    "EigenProblem(-m, a): its lowest values are -1 over the lowest positive ones of this problem."
)


def _diagonal(A: PETSc.Mat) -> Floats:
    """The owned diagonal entries."""
    vector = A.getDiagonal()
    entries = vector.array_r.copy()
    vector.destroy()
    return entries


def _inverse_roots(diagonal: Floats) -> Floats:
    """The scales that turn the entries of a diagonal into 1 or -1, and zero for its zeros."""
    return np.where(diagonal != 0, np.abs(diagonal), np.inf) ** -0.5


def _row_squares(A: PETSc.Mat, scales: Floats | float) -> Floats:
    """The squared norm of each owned row, once the columns are scaled."""
    scaled, vector = A.copy(), A.createVecRight()
    vector.array_w[:] = scales
    scaled.diagonalScale(R=vector)
    offsets, _, values = scaled.getValuesCSR()
    scaled.destroy()
    vector.destroy()
    rows = np.arange(len(offsets) - 1).repeat(np.diff(offsets))
    return np.bincount(rows, values**2, len(offsets) - 1).astype(float)


def is_symmetric(A: PETSc.Mat) -> bool:
    """Whether A and its transpose do the same to a random vector, in any units. Collective."""
    comm, scales = A.comm.tompi4py(), _inverse_roots(np.sqrt(_row_squares(A, 1.0)))[:, None]
    x = scales * np.random.default_rng(comm.rank).standard_normal(scales.shape)
    one, other = multiply(A, x), multiply(A, x, transpose=True)
    gap, size = summed(comm, np.array([((scales * y) ** 2).sum() for y in (one - other, one)]))
    return bool(gap <= 1e-20 * size)


def _negative_pivots(pc: PETSc.PC) -> int | None:
    """How many eigenvalues lie below the shift, if the factorisation can tell."""
    if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
        return None
    return int(pc.getFactorMatrix().getMumpsInfog(12))


class Pencil:
    """Two matrices, whose prescribed rows are empty in M and diagonal in A. All is collective.

    Attributes:
        size: The number of dofs with mass, which bounds that of the eigenvalues.
        weights: The stiffness of each owned dof by itself.
        unit: The least eigenvalue that a single dof has by itself. All shifts are multiples of
            it, so the user's units do not matter.
        is_saddle: Whether some dofs are multipliers, such as a pressure. Then no shift makes K
            definite.
        is_below: After `eigenpairs`, whether the shift is known to lie below all eigenvalues.
    """

    def __init__(self, A: PETSc.Mat, M: PETSc.Mat, options: SolverOptions) -> None:
        self.A, self.M, self._options, self._comm = A, M, options, A.comm.tompi4py()
        stiffness, self._mass = _diagonal(A), _diagonal(M)
        self._massive = self._mass > 0
        if anywhere(self._comm, ((_row_squares(M, 1.0) > 0) & ~self._massive).any()):
            raise ValueError(INDEFINITE)
        self.size = self._comm.allreduce(int(self._massive.sum()))
        self.is_saddle = anywhere(self._comm, (stiffness[~self._massive] <= 0).any())
        # A multiplier has no diagonal entry, so its stiffness comes from the others in its row.
        self.weights = _row_squares(A, _inverse_roots(stiffness))
        ratios = self.weights[self._massive] / self._mass[self._massive]
        unit = self._comm.allreduce(ratios[ratios > 0].min(initial=np.inf), min)
        self.unit, self.is_below = float(unit) if np.isfinite(unit) else 1.0, False

    def products(self, left: Floats, matrix: PETSc.Mat, right: Floats) -> Floats:
        """left^T matrix right, on every rank."""
        return summed(self._comm, left.T @ multiply(matrix, right))

    def eigenpairs(self, count: int, target: float | None) -> tuple[Floats, Floats]:
        """Rising values and M-orthonormal vectors, which include the wanted ones if those exist."""
        is_small = self.size <= 4 * count + 100
        shift = (target or 0.0) - self.unit * (np.sqrt(2) if is_small else _CLEARANCE)
        with self._factored(shift, lowest=target is None and not self.is_saddle) as solver:
            vectors = self._all(solver) if is_small else self._nearest(solver, count)
        if not vectors.shape[1]:
            return np.zeros(0), vectors
        # Vectors of different runs are orthogonal only up to the solver's tolerance.
        small = [self.products(vectors, matrix, vectors) for matrix in (self.A, self.M)]
        if is_small:  # They span so many scales that mixing them would spoil the lowest.
            values = np.diag(small[0]) / np.diag(small[1])
            order = np.argsort(values)
            return values[order], (vectors / np.sqrt(np.diag(small[1])))[:, order]
        values, mix = self._comm.bcast(linalg.eigh(*small))
        return values, vectors @ mix

    @contextmanager
    def _factored(self, shift: float, lowest: bool) -> Iterator[PETSc.KSP]:
        """The solver of K. For the lowest values, the shift falls until K is definite."""
        for _ in range(16):
            with ExitStack() as cleanup:
                K, solver = self.A.copy(), PETSc.KSP().create(self._comm)
                cleanup.callback(K.destroy)
                cleanup.callback(solver.destroy)
                K.axpy(-shift, self.M, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
                K.setOption(PETSc.Mat.Option.SYMMETRIC, True)
                for part in (K, solver):
                    part.setOptionsPrefix(self._options.prefix)
                solver.setOperators(K)
                solver.setFromOptions()
                self._options.set_up(solver)
                if not anywhere(self._comm, solver.getPC().getFailedReason()):
                    below = _negative_pivots(solver.getPC()) if lowest else None
                    if not below:
                        self.is_below = below == 0
                        yield solver
                        return
            shift = 10 * shift if lowest else shift - 100 * _CLEARANCE * self.unit
        raise SolverError(
            "No shift makes a - shift m invertible and bounded from below. Some function may "
            "vanish in both forms, as on a detached part without mass or with stabilization=None, "
            f"or memory ran out. Also, {INDEFINITE}"
        )

    def _all(self, solver: PETSc.KSP) -> Floats:
        """All eigenvectors, from the dense matrix L^T K^-1 L for M = L L^T."""
        rows = np.flatnonzero(self._massive)
        units = np.zeros((len(self._mass), self.size))
        columns = first_number(self._comm, len(rows)) + np.arange(len(rows))
        units[rows, columns] = self._mass[rows] ** -0.5
        masses, axes = self._comm.bcast(linalg.eigh(self.products(units, self.M, units)))
        if masses[0] < -1e-10:
            raise ValueError(INDEFINITE)
        kept = masses > 1e-13
        loads = multiply(self.M, units @ (axes[:, kept] / np.sqrt(masses[kept])))
        responses, (x, b) = np.empty_like(loads), self.A.createVecs()
        for load, response in zip(loads.T, responses.T, strict=True):
            b.array_w[:] = load
            solver.solve(b, x)
            check_converged(solver)
            response[:] = x.array_r
        x.destroy()
        b.destroy()
        inverses, mix = self._comm.bcast(linalg.eigh(summed(self._comm, loads.T @ responses)))
        # The others belong to infinite eigenvalues, such as a velocity that is a gradient.
        return responses @ mix[:, np.abs(inverses) * self.unit > 1e-11]

    def _nearest(self, solver: PETSc.KSP, count: int) -> Floats:
        """The eigenvectors nearest to the shift, by Lanczos runs that leave out the earlier ones.

        One run can miss a copy of a repeated eigenvalue, and a value at the shift hides the far
        ones. So the runs go on until one finds nothing that belongs among the nearest.
        """
        vectors, sizes = np.zeros((len(self._mass), 0)), np.zeros(0)
        with self._eigensolver(solver) as eps:
            while True:
                new_sizes, new = self._lanczos(eps, max(count - len(sizes), 1), vectors)
                if len(sizes) >= count:
                    ratio = new_sizes.max() / np.sort(sizes)[-count]
                    if ratio < (1 - 1e-3 if len(sizes) < count + _SPARE else 1 + 1e-8):
                        return vectors
                vectors, sizes = np.hstack([vectors, new]), np.append(sizes, new_sizes)

    @contextmanager
    def _eigensolver(self, solver: PETSc.KSP) -> Iterator[Any]:
        """SLEPc's solver, which inverts K with the factors at hand."""
        from slepc4py import SLEPc  # Nothing else in vemx needs it, so it may be absent.

        eps = SLEPc.EPS().create(self._comm)
        try:
            eps.setOptionsPrefix(self._options.prefix)
            eps.setOperators(solver.getOperators()[0], self.M)
            eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
            eps.setTarget(0.0)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
            eps.setTolerances(1e-10, 1000)
            eps.getST().setType("sinvert")
            eps.getST().setKSP(solver)
            eps.setFromOptions()
            yield eps
        except PETSc.Error as error:
            if "inner product is not well defined: indefinite" in str(error):
                raise ValueError(INDEFINITE) from None
            raise
        finally:
            eps.destroy()

    def _lanczos(self, eps: Any, count: int, known: Floats) -> tuple[Floats, Floats]:
        """Some of the largest eigenvalues of K^-1 M, without sign, and their vectors."""
        # With the same start, a run would miss the same copies as the one before.
        random = np.random.default_rng([self._comm.rank, known.shape[1]])
        start = random.standard_normal(len(known)) * _inverse_roots(self._mass)
        work, *others = (self.A.createVecRight() for _ in range(1 + known.shape[1]))
        for vector, entries in zip((work, *others), (start, *known.T), strict=True):
            vector.array_w[:] = entries
        asked = PETSc.Options(self._options.prefix).getInt("eps_ncv", 0)
        eps.setDimensions(count, max(2 * count, count + 15, asked), PETSc.DECIDE)
        eps.setInitialSpace([work])
        eps.setDeflationSpace(others)
        eps.solve()
        if not (found := eps.getConverged()):
            raise SolverError(
                f"SLEPc found no eigenvalue in {eps.getIterationNumber()} iterations. If the "
                "wanted ones lie close together and far from zero, pass a target near them. "
                "Keep the default stabilisation, since another can cause such a cluster. "
                "Otherwise raise eps_ncv or eps_max_it in petsc_options."
            )
        sizes = np.array([1 / abs(eps.getEigenvalue(i)) for i in range(found)])
        vectors = np.empty((len(known), found))
        for i in range(found):
            eps.getEigenvector(i, work)
            vectors[:, i] = work.array_r
        for vector in (work, *others):
            vector.destroy()
        kept = sizes >= _RANGE * sizes.max()
        return sizes[kept], vectors[:, kept]
