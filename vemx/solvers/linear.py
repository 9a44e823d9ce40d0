"""Linear problems."""

from collections.abc import Mapping, Sequence
from typing import Any

from vemx.forms.assembly import fill
from vemx.forms.blocks import BlockVectorAssembler
from vemx.forms.discretisation import read_block_system, read_matrix
from vemx.forms.stabilization.forces import LeakingForces
from vemx.forms.stabilization.oscillation import Oscillations
from vemx.forms.terms import Terms
from vemx.solvers.budget import Balanced
from vemx.solvers.diagnosis import warn_of_frozen_copies
from vemx.solvers.flows import Signed
from vemx.solvers.options import needs_symmetry
from vemx.solvers.system import System
from vemx.space.bcs import DirichletBC


class LinearProblem(Balanced):
    """Find u with a(u, v) = L(v) for all v.

    Each `solve` reads the Constants and Functions anew. The matrix and its factorisation are
    kept for as long as those in ``a`` stay the same.

    The forms may have several fields, from a ``ufl.MixedFunctionSpace``. They are then given whole
    or as lists of blocks, and the solution is a list with a Function for each field.

    Args:
        a: The bilinear form.
        L: The linear form, a load from ``as_source``, or zero.
        bcs: Dirichlet conditions, of any of the fields. Where two meet, the later wins.
        u: The Function to write the solution into, or a list with one for each field.
        petsc_options: Options of the KSP; by default a direct solve with MUMPS, or multigrid for
            a large problem that suits it. Iterative solvers default to ``ksp_rtol = 1e-10``.
            Multigrid sees the system without the moments.
        petsc_options_prefix: Their prefix in PETSc's database; ``vemx_`` by default.
        zero_mean: For a pure Neumann problem, whose solution is fixed only up to a constant:
            choose the one whose mean is zero. With several fields, the space of the one that this
            is for, such as a pressure's, or a list of such spaces.
        P: A bilinear form from which an iterative solver builds its preconditioner, if not ``a``.

    Attributes:
        A: The ``PETSc.Mat``, filled by `solve`.
        b: The lifted ``PETSc.Vec``, filled by `solve`.
        u: The solution.
        functions: The solution as a list, also if it has one field.
        bcs: The conditions, which may be changed between solves.
        solver: The ``PETSc.KSP``.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Sequence[DirichletBC] | None = None,
        u: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        zero_mean: Any = False,
        P: Any = None,
    ) -> None:
        symmetric = needs_symmetry(petsc_options, petsc_options_prefix)
        self.bilinear_blocks, self.linear_blocks = read_block_system(a, L, symmetric=symmetric)
        self.a, self.L = a, L
        self.layout = layout = self.bilinear_blocks.layouts[0]
        self.bcs, self.functions = layout.checked(bcs), layout.functions(u)
        self.u = layout.for_user(self.functions)
        forms = [*self.bilinear_blocks.terms.values(), *self.linear_blocks.terms.values()]
        for function in self.functions:
            warn_of_frozen_copies(function, *forms)
        diagonal = self.bilinear_blocks.diagonal()
        self._oscillations = {field: Oscillations(terms) for field, terms in diagonal.items()}
        self._forces = LeakingForces.by_field(self.bilinear_blocks, self.linear_blocks)
        self._load = BlockVectorAssembler(self.linear_blocks)
        self._system = System.of(
            self.bilinear_blocks,
            layout.constraints(self.bcs),
            petsc_options,
            petsc_options_prefix,
            zero_mean,
            P=None if P is None else read_matrix(P, "P", layout),
        )
        self.A, self.solver, self.b = self._system.A, self._system.solver, layout.create_vector()

    @property
    def linear(self) -> Terms:
        """The terms of L, if the problem has one field."""
        return self.linear_blocks.only()

    def signed_forms(self, field: int) -> list[Signed]:
        """The blocks of the equation of one field, with their signs in the residual."""
        load = [
            Signed(terms, 1.0) for (i,), terms in self.linear_blocks.terms.items() if i == field
        ]
        return load + [
            Signed(terms, -1.0, self.functions[j])
            for (i, j), terms in self.bilinear_blocks.terms.items()
            if i == field
        ]

    def solve(self) -> Any:
        """Solve, and return `u`, which is unchanged after a failure.

        Raises:
            RuntimeError: If the matrix is singular, the solver diverges, or data is not finite.
        """
        system, layout = self._system, self.layout
        values = layout.prescribed_values(self.bcs)
        system.prescribe(layout.constraints(self.bcs))
        self._load.respect(self.bcs)
        b = fill(self.b, system.lifted(system.update_with(self._load), values)).array_r
        x = system.solve(b, layout.gather(self.functions))
        if (mean := system.mean) is not None:
            system.warn_of_imbalance(x, lambda forces: mean.imbalance(b - forces))
        layout.scatter(system.held.impose(x, values), self.functions)
        for field, oscillations in self._oscillations.items():
            oscillations.check(self.functions[field], system.fixed[layout.slices[field]])
        for field, forces in self._forces.items():
            forces.check(self.functions[field])
        return self.u
