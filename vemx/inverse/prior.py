"""The regulariser B: its matrix, the dofs that it leaves free, and its inverse."""

from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from vemx.arrays import Bools, Floats
from vemx.forms.assemblers import MatrixAssembler
from vemx.forms.assembly import constrain
from vemx.forms.coupling import confined
from vemx.forms.discretisation import read_bilinear
from vemx.functionals.averages import as_box, as_polygon, is_tag, tagged_cells
from vemx.parallel import anywhere, from_root, summed
from vemx.solvers import diagnosis
from vemx.solvers.blocks import multiply, solve_columns
from vemx.solvers.options import SolverOptions
from vemx.solvers.prescribed import typical_diagonal
from vemx.space.bcs import as_bcs, prescribed, prescribed_values
from vemx.space.functionspace import FunctionSpace


class IllPosedError(ValueError, RuntimeError):
    """The data or the regulariser do not determine an answer."""


def sobolev_product(F: FunctionSpace) -> ufl.Form:
    """The sum over j <= p of D^(2j - 2) times the H^j semi-inner product, with D^dim the volume.

    A change of units scales all terms alike, which alpha takes up.
    """
    f, g = ufl.TrialFunction(F), ufl.TestFunction(F)
    integrand, square = 0, F.mesh.volume ** (2 / F.mesh.dim)
    for order in range(F.sobolev + 1):
        integrand += square ** (order - 1) * ufl.inner(f, g)
        f, g = ufl.grad(f), ufl.grad(g)
    return integrand * ufl.dx


def _as_region(support: Any, dim: int) -> Any:
    if support is None or is_tag(support):
        return support
    return (as_polygon if dim == 2 else as_box)(support, "support")


def support_cells(F: FunctionSpace, support: Any) -> Bools | None:
    """The local cells that have some tags, or whose centroid lies in a shape. Collective."""
    topology = F.mesh.topology
    region = from_root(topology.comm, lambda: _as_region(support, topology.dim))
    if region is None:
        return None
    if is_tag(region):
        return tagged_cells(topology, region)
    centroids = topology.shapes.centroid
    if topology.dim == 2:
        import shapely

        cells = shapely.intersects_xy(region, *centroids.T)
    else:
        cells = ((region[:3] <= centroids) & (centroids <= region[3:])).all(axis=1)
    if not anywhere(topology.comm, cells.any()):
        raise ValueError(
            "The support holds no centroid of a cell of the source's mesh. Check its coordinates, "
            "enlarge it, or refine the mesh."
        )
    return cells


def _outside(F: FunctionSpace, cells: Bools) -> Bools:
    """The owned dofs that none of some local cells has."""
    outside, chosen = np.ones(F.dofmap.numbering.size, dtype=bool), np.flatnonzero(cells)
    for group in F.mesh.topology.alike(chosen):
        outside[F.dofmap.cell_dofs(chosen[group])] = False
    return outside.repeat(F.block_size)[: F.num_owned]


class Prior:
    """B on the source space, factored with MUMPS on the free dofs.

    Attributes:
        fixed: The owned dofs that are prescribed or lie outside the support.
        matrix: B, without conditions.
    """

    def __init__(self, F: FunctionSpace, regularizer: Any, bcs: Any, cells: Bools | None) -> None:
        self.space, self._comm, self._bcs = F, F.mesh.comm, as_bcs(bcs, F)
        terms = read_bilinear(
            sobolev_product(F) if regularizer is None else regularizer, "regularizer"
        )
        if terms.spaces[0] != F:
            raise ValueError("The regularizer must be a form on the source space F.")
        self._assembler = MatrixAssembler(confined(terms, cells))
        self.matrix = self._assembler.mat
        self._outside = np.zeros(F.num_owned, dtype=bool) if cells is None else _outside(F, cells)
        self.fixed = prescribed(F, self._bcs) | self._outside
        self._held = self.fixed
        self._factored_at: list[Floats] | None = None
        self._factored: PETSc.Mat | None = None
        # With ICNTL(13) = 1, INFOG(12) counts the negative pivots in parallel too.
        options = {"mat_mumps_icntl_13": 1}
        self._options = SolverOptions(F, None, "vemx_prior_", True, options)
        self._solver = PETSc.KSP().create(self._comm)
        self._solver.setOptionsPrefix(self._options.prefix)

    def update(self) -> bool:
        """Assemble, check and factor if a coefficient has changed, and say whether."""
        if not self._assembler.is_stale(self._factored_at):
            return False
        self._factored_at = None
        self._assembler.assemble()
        self._check()
        self._factored_at = self._assembler.fields.snapshot()
        return True

    def _check(self) -> None:
        probe = np.random.default_rng(self._comm.rank).standard_normal((len(self.fixed), 1))
        forward, back = multiply(self.matrix, probe), multiply(self.matrix, probe, transpose=True)
        skew, size = summed(self._comm, np.array([np.sum((forward - back) ** 2), np.sum(back**2)]))
        if skew > 1e-18 * size:
            raise ValueError("The regularizer is not symmetric. Use (B + ufl.adjoint(B)) / 2.")
        if self._factored is not None:
            self._factored.destroy()
        self._factored = self.matrix.duplicate()
        try:
            self.factor(self.fixed)
            with self._options.active():
                diagnosis.check_invertible(self._solver)
            negative = self._solver.getPC().getFactorMatrix().getMumpsInfog(12)
        except diagnosis.SolverError:
            raise IllPosedError(
                "The regularizer is singular: some source costs nothing, as a constant does under "
                "a seminorm. Add a small multiple of f * g * dx, or pass source_bcs that touch "
                "each part of the support."
            ) from None
        if anywhere(self._comm, negative):
            raise IllPosedError("The regularizer is not positive definite. Check its terms' signs.")

    def factor(self, held: Bools, shift: Floats | None = None) -> None:
        """Factor B + diag(shift) on the owned dofs that are not held. Collective."""
        work, self._held = self._factored, held
        assert work is not None
        self.matrix.copy(work, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        scale = typical_diagonal(work)
        if shift is not None:
            diagonal = work.createVecLeft()
            diagonal.array_w[:] = shift
            work.setDiagonal(diagonal, addv=True)
            diagonal.destroy()
        constrain(work, self.space, np.flatnonzero(held), scale)
        with self._options.active(), diagnosis.petsc_errors():
            self._solver.setOperators(work)
            self._solver.setFromOptions()
            self._options.set_up(self._solver)

    def solve(self, columns: Floats) -> Floats:
        """The inverse of what was factored last, on (owned dofs, n), which is overwritten."""
        columns[self._held] = 0.0
        with self._options.active(), diagnosis.petsc_errors():
            return solve_columns(self._solver, columns)

    def values(self) -> Floats:
        """The owned dofs, with their prescribed values and zero elsewhere. Collective."""
        return np.where(self._outside, 0.0, prescribed_values(self.space, self._bcs))

    def mean(self) -> Floats:
        """The owned dofs of the source of least B(f, f) that meets the conditions. Collective."""
        values = self.values()
        if not anywhere(self._comm, values.any()):
            return values
        return values - self.solve(multiply(self.matrix, values[:, None]))[:, 0]
