"""The condition that a solution has zero mean, which a pure Neumann problem needs.

The system is A x + m lambda = b with m . x = 0, where m_i is the integral of the i-th basis
function. Its last row is dense and its matrix indefinite, which would rule out CG, multigrid and
Cholesky. So the solvers get A with a spring at one dof, and `ZeroMean.correct` takes the spring's
force out again. All this holds for each component of each field that has the condition.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.forms.assemblers import VectorAssembler
from vemx.forms.discretisation import read
from vemx.forms.layout import Layout
from vemx.parallel import anywhere, first_number, summed, warn
from vemx.solvers.blocks import multiply
from vemx.solvers.scaling import Scales
from vemx.space.functionspace import FunctionSpace


def zero_mean_of(layout: Layout, fixed: Bools, given: Any) -> "ZeroMean | None":
    """The condition that a user's ``zero_mean`` asks for, if any. Collective."""
    if isinstance(given, bool | np.bool_):
        if given and len(layout) > 1:
            raise ValueError(
                "In a mixed problem, zero_mean must say which field it is for. Give that field's "
                "space, as in zero_mean=Q."
            )
        return ZeroMean(layout, fixed, [0]) if given else None
    spaces = given if isinstance(given, list | tuple) and given else [given]
    if not all(isinstance(space, FunctionSpace) for space in spaces):
        raise ValueError(
            f"zero_mean must be True or False, or the space of a field, not {given!r}."
        )
    return ZeroMean(layout, fixed, sorted({layout.field_of(V, "zero_mean") for V in spaces}))


class ZeroMean:
    """The condition for each component of some fields that has no prescribed dof. Collective."""

    def __init__(self, layout: Layout, fixed: Bools, fields: list[int]) -> None:
        self._comm = comm = layout.comm
        self._call = "zero_mean=True" if len(layout) == 1 else "zero_mean"
        constants: list[Floats] = []
        integrals: list[Floats] = []
        for field in fields:
            space, before = layout.spaces[field], len(constants)
            v, indices = ufl.TestFunction(space), list(np.ndindex(space.shape))
            for component in range(prod(space.shape)):
                ones = layout.embedded(field, space.constant(component))
                if not anywhere(comm, ones[fixed].any()):
                    load = VectorAssembler(read(v[indices[component]] * ufl.dx, space)).assemble()
                    constants.append(ones)
                    integrals.append(layout.embedded(field, load))
            if len(constants) == before:
                raise ValueError(
                    f"{self._call} is for a pure Neumann problem, but a Dirichlet condition fixes "
                    "this solution already. Leave out one of the two."
                )
        self._integrals, self._constants = np.column_stack(integrals), np.column_stack(constants)
        self._volume = layout.spaces[0].topology.volume
        self._springs = np.zeros_like(self._constants)
        for spring, constant in zip(self._springs.T, self._constants.T, strict=True):
            candidates = np.flatnonzero(np.abs(constant) > 0.5)
            if first_number(comm, len(candidates)) == 0:
                spring[candidates[:1]] = 1.0
        self._stiffness = np.ones(layout.num_owned)
        self._responses = np.zeros((layout.num_owned, 2 * len(constants)))
        self._is_floating = False

    @property
    def held(self) -> Bools:
        """The owned dofs at which the springs act."""
        return self._springs.sum(axis=1) > 0

    def add_springs(
        self, A: PETSc.Mat, stiffness: float | Floats, scales: Scales | None, has_P: bool
    ) -> None:
        """Make the matrix invertible, whatever its sign, which scales tell for several fields.

        An enclosed flow that is preconditioned by another matrix stays singular. Its balanced load
        has a solution, and a spring would only add a small eigenvalue that costs iterations.
        """
        self._is_floating = scales is not None and self._floats(A, scales)
        diagonal = A.getDiagonal()
        sign = diagonal.sum() if scales is None else scales.signs
        self._stiffness[:] = 0.0 if self._is_floating and has_P else np.copysign(stiffness, sign)
        diagonal.destroy()
        self.add_spring_terms(A)

    def add_spring_terms(self, A: PETSc.Mat) -> None:
        """Add the same springs to another matrix."""
        diagonal = A.getDiagonal()
        diagonal.array_w[:] = diagonal.array_r + self._stiffness * self._springs.sum(axis=1)
        A.setDiagonal(diagonal)
        diagonal.destroy()

    def _floats(self, A: PETSc.Mat, scales: Scales) -> bool:
        """Whether the constants are in the kernels of A and its transpose."""
        for transpose, (rows, columns) in ((False, scales[:2]), (True, scales[1::-1])):
            forces = multiply(A, self._constants, transpose)
            sums = np.array([rows @ np.abs(forces), (1 / columns) @ np.abs(self._constants)])
            force, size = summed(self._comm, sums)
            if (force > 1e-13 * size).any():
                return False
        return True

    def prepare(self, solve: Callable[[Floats], Floats]) -> None:
        """Solve for the loads of the multipliers and the springs, once for each matrix.

        An enclosed flow needs neither. Under a balanced load its spring carries no force.
        """
        if self._is_floating:
            return
        loads = np.hstack([-self._integrals, self._stiffness[:, None] * self._springs])
        self._responses = np.column_stack([solve(load) for load in loads.T])

    def load(self, b: Floats) -> Floats:
        """The right-hand side to solve for, before `correct`."""
        return self.balanced(b) if self._is_floating else b

    def correct(self, x: Floats) -> Floats:
        """Turn a solution with the springs into that with zero mean."""
        if self._is_floating:
            return self.centred(x)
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
                f"The load is not in balance: with {self._call} the sources and the inflow must "
                f"sum to zero, but they leave {worst:.3g}. That is taken out evenly over the "
                "domain. With a reaction or Robin term, or an open boundary, leave out zero_mean.",
            )
