"""PETSc options that last only as long as a solver is at work."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from vemx.parallel import warn
from vemx.space.functionspace import FunctionSpace

PREFIX = "vemx_"
#: With PETSc's own defaults the iterations grow with the mesh, and a solve takes a third longer.
BOOMERAMG = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 6,
}
#: From this many dofs in 2D, the default multigrid skips its first coarse level. It then needs a
#: quarter less memory, and up to three times as many iterations, which are as much cheaper.
LEAN_FROM = 2_000_000
_LEAN = {"pc_hypre_boomeramg_agg_nl": 1, "pc_hypre_boomeramg_P_max": 4}
#: In 2D, MUMPS's own minimum fill ordering gives slightly larger factors than METIS, which takes
#: as long to find its ordering as all the rest. Beyond this many dofs the factors weigh more.
_MINIMUM_FILL_UP_TO = 5_000_000
#: With this tolerance, the default multigrid agrees with a factorisation to nine digits.
_AUTOMATIC_RTOL = 1e-12
#: The options by which a user chooses a solver. A tolerance must not loosen a direct solve.
_CHOICES = ("ksp_type", "ksp_rtol", "ksp_atol", "snes_ksp_ew", "pc_", "mat_mumps_")


def _as_dict(given: Mapping[str, Any] | None) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ValueError('petsc_options must be a dict such as {"ksp_type": "cg"}.')
    return {str(key).lstrip("-"): value for key, value in (given or {}).items()}


def _chosen(key: str, given: Mapping[str, Any] | None, prefix: str | None) -> Any:
    """A user's option, from the script or from the command line."""
    database = PETSc.Options(PREFIX if prefix is None else prefix)
    return _as_dict(given).get(key, database.getString(key, "") or None)


def needs_symmetry(given: Mapping[str, Any] | None, prefix: str | None) -> bool:
    """Whether a user has chosen a solver for symmetric matrices."""
    methods = {_chosen(key, given, prefix) for key in ("ksp_type", "pc_type")}
    return not methods.isdisjoint({"cg", "minres", "cholesky", "icc"})


class SolverOptions:
    """A user's options over defaults: MUMPS or multigrid, and tight tolerances.

    Args:
        space: That of the unknown, or of its first field.
        given: The user's options.
        prefix: Their prefix, under which the command line can add more.
        symmetric: Whether a symmetric factorisation will do.
        defaults: Further defaults.

    Attributes:
        is_open: Whether the user has chosen no solver.
        is_automatic: Whether vemx has chosen multigrid.
    """

    def __init__(
        self,
        space: FunctionSpace,
        given: Mapping[str, Any] | None,
        prefix: str | None,
        symmetric: bool,
        defaults: Mapping[str, Any] | None = None,
    ) -> None:
        self._comm, self.prefix = space.mesh.comm, PREFIX if prefix is None else prefix
        self._given = self.values = _as_dict(given)
        self._unchecked = dict(self._given)
        self._defaults = {"ksp_rtol": 1e-10, **(defaults or {})}
        if space.mesh.dim == 2 and space.dim <= _MINIMUM_FILL_UP_TO:
            self._defaults["mat_mumps_icntl_7"] = 2
        self._is_lean = space.mesh.dim == 2 and space.dim >= LEAN_FROM
        # While the options are active, what the database held under their keys before.
        self._displaced: dict[str, str | None] = {}
        # This method scales the matrix's rows.
        self._symmetric = symmetric and _chosen("snes_type", given, prefix) != "vinewtonssls"
        self.is_open = not self.mention(*_CHOICES)
        self.choose(None)

    def choose(self, multigrid: str | None, iterations: int = 0) -> None:
        """Take multigrid for so many iterations, or else the user's solver or MUMPS."""
        given, values, was_active = self._given, dict(self._defaults), bool(self._displaced)
        self._withdraw()
        ksp_type, pc_type = (_chosen(key, given, self.prefix) for key in ("ksp_type", "pc_type"))
        self.is_automatic = multigrid is not None
        if multigrid is not None:
            values |= {"ksp_type": "cg" if self._symmetric else "gmres", "pc_type": multigrid}
            values |= {"ksp_rtol": _AUTOMATIC_RTOL, "ksp_max_it": iterations}
        elif ksp_type in (None, "preonly") and pc_type is None:
            values |= {"ksp_type": "preonly", "pc_type": "cholesky" if self._symmetric else "lu"}
        self.pc_type = pc_type or values.get("pc_type")
        if self.pc_type in ("lu", "cholesky") and PETSc.Sys.hasExternalPackage("mumps"):
            values |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 40}
        if self.pc_type == "hypre":
            values |= BOOMERAMG
            if self.is_automatic and self._is_lean:
                values |= _LEAN | {"ksp_max_it": 3 * iterations}
        database = PETSc.Options(self.prefix)
        self.values = {k: v for k, v in values.items() if not database.hasName(k)} | given
        if was_active:
            self._insert()

    def set_up(self, solver: PETSc.KSP) -> None:
        """Set up a solver that has these options, while they are active. Collective."""
        solver.setUp()
        while self._give_mumps_more_room(solver.getPC()):
            operators = solver.getOperators()
            solver.reset()
            solver.setOperators(*operators)
            with self.active():
                solver.setUp()

    def _give_mumps_more_room(self, pc: PETSc.PC) -> bool:
        """Raise its workspace, and say so, if that is why a factorisation has failed. Collective.

        MUMPS puts off a saddle point's zero pivots, which takes more room than it can foresee.
        """
        key = "mat_mumps_icntl_14"
        is_ours = key in self.values and key not in self._given and self.values[key] < 10_000
        if not is_ours or pc.getFactorSolverType() != "mumps":
            return False
        if pc.getFactorMatrix().getMumpsInfog(1) not in (-8, -9, -14, -15, -17, -20):
            return False
        self.values[key] *= 4
        return True

    def mention(self, *starts: str) -> bool:
        """Whether an option that starts in one of these ways is set, also on the command line."""
        in_database = PETSc.Options(self.prefix).getAll()
        return any(key.startswith(starts) for key in (*self.values, *in_database))

    @contextmanager
    def active(self) -> Iterator[None]:
        """Put the options into PETSc's database, and restore it afterwards."""
        was_active = bool(self._displaced)
        self._insert()
        try:
            yield
        finally:
            if not was_active:
                self._withdraw()

    def _insert(self) -> None:
        database = PETSc.Options(self.prefix)
        for key, value in self.values.items():
            if key not in self._displaced:
                self._displaced[key] = database.getString(key) if database.hasName(key) else None
            database[key] = value

    def _withdraw(self) -> None:
        database = PETSc.Options(self.prefix)
        while self._displaced:
            key, before = self._displaced.popitem()
            if PETSc.Options().used(self.prefix + key):
                self._unchecked.pop(key, None)
            del database[key]
            if before is not None:
                database[key] = before

    def warn_of_unused(self) -> None:
        """After a solve, name the user's options that PETSc never read. Collective."""
        unused = self._comm.allreduce(set(self._unchecked), set.intersection)
        self._unchecked = {}
        if unused:
            warn(
                self._comm,
                f"PETSc did not use the options {sorted(unused)}. Check their spelling, and that "
                "they apply to the chosen solver.",
            )
