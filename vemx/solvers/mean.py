"""The condition that a solution has zero mean, which a pure Neumann problem needs.

The system is A x + m lambda = b with m . x = 0, where m_i is the integral of the i-th basis
function. Its last row is dense and its matrix indefinite, which would rule out CG, multigrid and
Cholesky. So the solvers get A with a spring at one dof, and `ZeroMean.correct` takes the spring's
force out again. All this holds for each component.
"""

from collections.abc import Callable
from math import prod

import numpy as np
import ufl
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.forms.assemblers import VectorAssembler
from vemx.forms.discretisation import read
from vemx.parallel import anywhere, first_number, summed, warn
from vemx.solvers.blocks import multiply
from vemx.space.functionspace import FunctionSpace


class ZeroMean:
    """The condition for each component that has no prescribed dof. Collective."""

    def __init__(self, space: FunctionSpace, fixed: Bools) -> None:
        self._comm = comm = space.mesh.comm
        constants = [space.constant(component) for component in range(prod(space.shape))]
        free = [c for c, ones in enumerate(constants) if not anywhere(comm, ones[fixed].any())]
        if not free:
            raise ValueError(
                "zero_mean=True is for a pure Neumann problem, but a Dirichlet condition fixes "
                "this solution already. Leave out one of the two."
            )
        v, indices = ufl.TestFunction(space), list(np.ndindex(space.shape))
        loads = [VectorAssembler(read(v[indices[c]] * ufl.dx, space)).assemble() for c in free]
        self._integrals = np.column_stack(loads)
        self._constants = np.column_stack([constants[c] for c in free])
        self._volume = space.topology.volume
        self._springs = np.zeros_like(self._constants)
        for spring, constant in zip(self._springs.T, self._constants.T, strict=True):
            candidates = np.flatnonzero(np.abs(constant) > 0.5)
            if first_number(comm, len(candidates)) == 0:
                spring[candidates[:1]] = 1.0
        self._stiffness = 1.0
        self._responses = np.zeros((space.num_owned, 2 * len(free)))

    def add_springs(self, A: PETSc.Mat, stiffness: float) -> None:
        """Make the matrix invertible, whatever its sign."""
        diagonal = A.getDiagonal()
        self._stiffness = float(np.copysign(stiffness, diagonal.sum()))
        diagonal.array_w[:] = diagonal.array_r + self._stiffness * self._springs.sum(axis=1)
        A.setDiagonal(diagonal)
        diagonal.destroy()

    def prepare(self, solve: Callable[[Floats], Floats]) -> None:
        """Solve for the loads of the multipliers and the springs, once for each matrix."""
        loads = np.hstack([-self._integrals, self._stiffness * self._springs])
        self._responses = np.column_stack([solve(load) for load in loads.T])

    def correct(self, x: Floats) -> Floats:
        """Turn a solution with the springs into that with zero mean."""
        count, rows = self._springs.shape[1], np.hstack([self._integrals, self._springs]).T
        # The unknowns are the multipliers and the springs' displacements.
        matrix = summed(self._comm, rows @ self._responses) - np.diag(np.repeat([0, 1], count))
        scales = np.repeat([1 / self._volume, 1], count)
        unknowns = np.linalg.solve(scales[:, None] * matrix, -scales * summed(self._comm, rows @ x))
        return x + self._responses @ unknowns

    def centred(self, x: Floats) -> Floats:
        """A function less its mean."""
        return x - self._constants @ summed(self._comm, x @ self._integrals) / self._volume

    def imbalance(self, residual: Floats) -> Floats:
        """What the loads of each component sum to."""
        return summed(self._comm, residual @ self._constants)

    def balanced(self, residual: Floats) -> Floats:
        """A residual less the uniform load that the multiplier takes up."""
        return residual - self._integrals @ self.imbalance(residual) / self._volume

    def forces(self, A: PETSc.Mat, x: Floats) -> Floats:
        """A x without the springs."""
        return multiply(A, x[:, None])[:, 0] - self._stiffness * self._springs.sum(axis=1) * x

    def warn_of_imbalance(self, imbalance: Floats, forces: Floats) -> None:
        """Warn if the multiplier has taken up more of the load than quadrature would leave."""
        sizes = summed(self._comm, np.abs(forces) @ np.abs(self._constants))
        # Components may be in different units, so each answers to its own load, but for round-off.
        excess = np.abs(imbalance) - 1e-4 * sizes - 1e-9 * sizes.sum()
        if excess.max() > 0:
            worst = imbalance[excess.argmax()]
            warn(
                self._comm,
                f"The load is not in balance: with zero_mean=True the sources and the inflow must "
                f"sum to zero, but they leave {worst:.3g}. That is taken out evenly over the "
                "domain. With a reaction or Robin term, leave out zero_mean.",
            )
