"""Linear problems."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vemx.forms.assemblers import VectorAssembler, create_vector
from vemx.forms.assembly import fill
from vemx.forms.discretisation import read_system
from vemx.forms.stabilization.oscillation import Oscillations
from vemx.solvers.budget import Balanced
from vemx.solvers.diagnosis import warn_of_frozen_copies
from vemx.solvers.flows import Signed
from vemx.solvers.options import needs_symmetry
from vemx.solvers.system import System
from vemx.space.bcs import DirichletBC, as_bcs, prescribed, prescribed_values
from vemx.space.function import Function


class LinearProblem(Balanced):
    """Find u with a(u, v) = L(v) for all v.

    Each `solve` reads the Constants and Functions anew. The matrix and its factorisation are
    kept for as long as those in ``a`` stay the same.

    Args:
        a: The bilinear form.
        L: The linear form, a load from ``as_source``, or zero.
        bcs: Dirichlet conditions. Where two meet, the later wins.
        u: The Function to write the solution into.
        petsc_options: Options of the KSP; by default a direct solve with MUMPS, or multigrid for
            a large problem in 3D. Iterative solvers default to ``ksp_rtol = 1e-10``. Multigrid
            sees the system without the moments.
        petsc_options_prefix: Their prefix in PETSc's database; ``vemx_`` by default.
        zero_mean: For a pure Neumann problem, whose solution is fixed only up to a constant:
            choose the one whose mean is zero.

    Attributes:
        A: The ``PETSc.Mat``, filled by `solve`.
        b: The lifted ``PETSc.Vec``, filled by `solve`.
        u: The solution.
        bcs: The conditions, which may be changed between solves.
        solver: The ``PETSc.KSP``.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        u: Function | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        zero_mean: bool = False,
    ) -> None:
        symmetric = needs_symmetry(petsc_options, petsc_options_prefix)
        self.bilinear, self.linear = read_system(a, L, symmetric=symmetric)
        space = self.bilinear.spaces[0]
        self.bcs = as_bcs(bcs, space)
        if u is not None and not (isinstance(u, Function) and u.function_space == space):
            raise ValueError("u must be a vemx.Function of the trial function's space.")
        self.u = Function(space, name="u") if u is None else u
        warn_of_frozen_copies(self.u, self.bilinear, self.linear)
        self._oscillations = Oscillations(self.bilinear)
        self._load = VectorAssembler(self.linear)
        fixed = prescribed(space, self.bcs)
        self._system = System.of(
            self.bilinear, fixed, petsc_options, petsc_options_prefix, zero_mean
        )
        self.A, self.solver, self.b = self._system.A, self._system.solver, create_vector(space)

    def _signed_forms(self) -> list[Signed]:
        return [(self.linear, 1.0), (self.bilinear, -1.0)]

    def solve(self) -> Function:
        """Solve, and return `u`, which is unchanged after a failure.

        Raises:
            RuntimeError: If the matrix is singular, the solver diverges, or data is not finite.
        """
        system, space = self._system, self.u.function_space
        bcs = as_bcs(self.bcs, space)
        values = prescribed_values(space, bcs)
        system.prescribe(prescribed(space, bcs))
        load = system.update_with(self._load)
        b = fill(self.b, system.lifted(load, values)).array_r
        owned = self.u.x.array[: space.num_owned]
        x = system.solve(b, owned)
        if system.mean is not None:
            forces = system.mean.forces(self.A, x)
            system.mean.warn_of_imbalance(system.mean.imbalance(b - forces), forces)
        owned[:] = np.where(system.fixed, values, x)
        self.u.x.scatter_forward()
        self._oscillations.check(self.u, system.fixed)
        return self.u
