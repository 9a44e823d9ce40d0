"""Forms made ready to be assembled again and again."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.forms.cells import Quadrature, consistency, local_vectors, plan
from vemx.forms.facets import FacetIntegral
from vemx.forms.linearisation import Linearised, linearise
from vemx.forms.loads import constant_value
from vemx.forms.rough import RoughTerms
from vemx.forms.sparsity import CellMatrix
from vemx.forms.stabilization import Stabilization
from vemx.forms.tabulation import Triplets, distributed
from vemx.forms.terms import Terms, is_callback
from vemx.parallel import Comm, together
from vemx.space.dofmap import Batch, DofMap
from vemx.space.evaluation import Fields
from vemx.space.functionspace import FunctionSpace
from vemx.space.nodes import Node
from vemx.space.scalarize import components


def _fields(terms: Terms, extra: list[Node]) -> Fields:
    return Fields(terms.polygons, terms.roots + extra, terms.form.gradient)


#: A batch of cells, the integrals that cover it, and the method that adds them.
type Step = tuple[Ints, list[int], Callable[[Ints, list[int]], None]]


def _run(comm: Comm, steps: list[Step]) -> None:
    """Work through batches in mesh order, so that forms on the same batch share its element."""
    with together(comm):
        for cells, active, add in sorted(steps, key=lambda step: step[0][0]):
            add(cells, active)


def assemble_scalar(terms: Terms) -> float:
    """The value of a form without arguments."""
    polygons, fields = terms.polygons, _fields(terms, []).refresh()
    integrals, dofmap, total = terms.over("dx"), DofMap.of(polygons, 0, 0), 0.0
    with together(polygons.comm):
        for cells, active in plan(dofmap, integrals, polygons.cells.num_owned):
            basis = dofmap.batch(cells).element.basis
            for integral in (integrals[i] for i in active):
                mean = Quadrature(fields, integral, cells, basis).mean(integral.terms[()])
                total += (mean * basis.cells.area).sum()
        total += sum(FacetIntegral(terms, i, fields).scalar() for i in terms.over("ds", "dS"))
    return float(polygons.comm.allreduce(total))


def create_vector(space: FunctionSpace) -> PETSc.Vec:
    """A ghosted vector with the layout of the space's Functions."""
    ghosts = space.dofmap.numbering.ghosts.astype(PETSc.IntType)
    size = (space.num_owned, space.dim)
    return PETSc.Vec().createGhost(ghosts, size, space.block_size, space.mesh.comm)


class VectorAssembler:
    """A linear form.

    Args:
        terms: The form.
        unknown: The Function of a residual by which nonlinear terms are linearised.
    """

    def __init__(self, terms: Terms, unknown: Any = None) -> None:
        self.terms, self.space, self._unknown = terms, terms.spaces[0], unknown
        self._stabilization = Stabilization(terms.form.stabilization, self.space)
        self._linearised = self._stabilised_functions() if self._stabilization.active else []
        self.fields = _fields(terms, self._stabilization.roots)
        self._integrals = terms.over("dx")
        self._plan = plan(self.space.dofmap, self._integrals, terms.polygons.cells.num_owned)
        self._facets = [FacetIntegral(terms, i, self.fields) for i in terms.over("ds", "dS")]
        self._rough = RoughTerms(terms, self.fields) if terms.rough else None
        self._local = np.zeros((self.space.dofmap.numbering.size, self.space.block_size))

    def _stabilised_functions(self) -> list[Linearised]:
        found = linearise(self.terms, self._unknown)
        if self._stabilization.follows_form:
            return found
        found = found or linearise(self.terms, self._unknown, any_order=True)
        if self._unknown is not None:
            return [pair for pair in found if pair.function is self._unknown]
        if len(found) > 1:
            raise ValueError(
                "With a fixed stabilization, a linear form can hold only one Function of the test "
                f"space, but this one has {len(found)}. Use the default, or write .projection() "
                "for those that are plain data."
            )
        return found

    def assemble(self) -> Floats:
        """The owned entries, valid until the next call. Collective."""
        with Timer("vemx: assemble vector"):
            _run(self.space.mesh.comm, self.start())
            return self.finish()

    def start(self) -> list[Step]:
        """Clear the vector, and list the work on the cells. Collective."""
        self._local[:] = 0.0
        self.fields.refresh()
        return [(cells, active, self._add_cells) for cells, active in self._plan]

    def finish(self) -> Floats:
        """After that work, add all other terms and return the owned entries. Collective."""
        space, local = self.space, self._local
        with together(space.mesh.comm):
            for facets in self._facets:
                facets.add_to_vector(local)
        if self._rough is not None:
            with Timer("vemx: loads in J(v)"):
                self._rough.add_to_vector(local)
        for outer, load in self.terms.loads:
            for inner, source, weights in load.terms:
                factor = constant_value(outer * components(inner, ())[0])
                source.add_source(space, weights, factor, local)
        space.dofmap.warn_of_round_off()
        return space.dofmap.numbering.reduce(local).ravel()[: space.num_owned]

    def _rules(self, batch: Batch, active: list[int]) -> dict[int, Quadrature]:
        basis = batch.element.basis
        return {i: Quadrature(self.fields, self._integrals[i], batch.cells, basis) for i in active}

    def _add_cells(self, cells: Ints, active: list[int]) -> None:
        batch, fields = self.space.dofmap.batch(cells), self.fields
        rules = self._rules(batch, active)
        parts = [(rule, self._integrals[i].terms) for i, rule in rules.items()]
        vectors = list(local_vectors(parts, batch.element, fields).items())
        for function, integrals in self._linearised:
            parts = [(rule, integrals[i].terms) for i, rule in rules.items()]
            for (row, column), matrices in self._stabilization.blocks(parts, batch, fields).items():
                vectors.append((row, lanes.apply(matrices, function.values[batch.dofs, column])))
        for component, vector in vectors:
            np.add.at(self._local[:, component], batch.dofs.ravel(), vector.ravel())

    @cached_property
    def varying(self) -> list[Linearised]:
        """The stabilised Functions whose factor depends on the unknown."""
        varies_with = self._stabilization.varies_with
        return [pair for pair in self._linearised if varies_with(self._unknown, pair.integrals)]

    def add_factor_slopes(self, matrix: CellMatrix) -> None:
        """Add the part of the Jacobian that UFL cannot see: the change of those factors."""
        dofmap, fields = self.space.dofmap, self.fields
        for cells, active in plan(dofmap, self._integrals, dofmap.polygons.cells.size):
            batch = dofmap.batch(cells)
            rules = self._rules(batch, active)
            for function, integrals in self.varying:
                parts = [(rule, integrals[i].terms) for i, rule in rules.items()]
                blocks = self._stabilization.slopes(parts, batch, fields, function, self._unknown)
                for block, matrices in blocks.items():
                    matrix.add(batch, batch, block, matrices)


class MatrixAssembler:
    """A bilinear form.

    Attributes:
        mat: Its matrix, which `assemble` fills.
        fields: What it depends on.
        symmetric: Whether the matrix is symmetric whatever they hold.
        residual: The linear form of which this one is the Jacobian, if that needs completing.
    """

    def __init__(self, terms: Terms, residual: VectorAssembler | None = None) -> None:
        self.terms = terms
        self.residual = residual if residual is not None and residual.varying else None
        self.symmetric = self.residual is None and terms.is_symmetric()
        self._test, self._trial = test, trial = terms.spaces
        choice = terms.form.stabilization if test == trial else None
        self._stabilization = Stabilization(choice, test)
        self.fields = _fields(terms, self._stabilization.roots)
        self._integrals = terms.over("dx")
        larger = max(test.dofmap, trial.dofmap, key=lambda dofmap: dofmap.local_size(6))
        self._plan = plan(larger, self._integrals, terms.polygons.cells.size)
        self._facets = [FacetIntegral(terms, i, self.fields) for i in terms.over("ds", "dS")]
        with Timer("vemx: sparsity pattern"):
            self.cells = CellMatrix(test, trial)
        # dS couples neighbouring cells, which the cells' pattern has no room for.
        self.mat = self.cells.mat.duplicate() if terms.over("dS") else self.cells.mat
        if terms.over("dS"):
            self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
            self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._blank = True

    def is_stale(self) -> bool:
        """Whether a coefficient has changed since the last call. Collective."""
        unseen = self.residual is not None or is_callback(self.terms.form.stabilization)
        return self.fields.changed() or unseen

    def assemble(self, alongside: Sequence[Step] = ()) -> PETSc.Mat:
        """Fill the matrix, and do the work of a `VectorAssembler.start` on the way. Collective."""
        with Timer("vemx: assemble matrix"):
            self.fields.refresh()
            if not self._blank:
                self.cells.values[:] = 0.0
                # Two assemblies promise more, and a solver needs several times the matrix anyway.
                self._test.dofmap.make_room(6 * self.cells.values.nbytes)
            self._blank = False
            triplets = Triplets((self._test.num_local, self._trial.num_local))
            if self.residual is not None:
                self.residual.fields.refresh()
            steps = [(cells, active, self._add_cells) for cells, active in self._plan]
            _run(self.terms.polygons.comm, [*steps, *alongside])
            with together(self.terms.polygons.comm):
                if self.residual is not None:
                    self.residual.add_factor_slopes(self.cells)
                for facets in self._facets:
                    facets.add_to_matrix(triplets)
            self.cells.finish()
            if self._facets:
                self._add_facets(triplets)
            self._test.dofmap.warn_of_round_off()
            self._stabilization.warn_of_locking()
        return self.mat

    def _add_cells(self, cells: Ints, active: list[int]) -> None:
        test = self._test.dofmap.batch(cells)
        trial = test if self._trial.dofmap is self._test.dofmap else self._trial.dofmap.batch(cells)
        basis = max(test.element.basis, trial.element.basis, key=lambda basis: basis.degree)
        integrals = [self._integrals[i] for i in active]
        parts = [(Quadrature(self.fields, i, cells, basis), i.terms) for i in integrals]
        blocks = consistency(parts, test.element, trial.element, self.fields)
        for block, matrices in self._stabilization.blocks(parts, test, self.fields).items():
            blocks[block] = (
                np.add(blocks[block], matrices, out=blocks[block]) if block in blocks else matrices
            )
        for block, matrices in blocks.items():
            self.cells.add(test, trial, block, matrices)

    def _add_facets(self, triplets: Triplets) -> None:
        local, cells = triplets.matrix(), self.cells.mat
        local.sum_duplicates()
        rows, columns = (
            V.unrolled(V.dofmap.numbering.numbers)[index].astype(PETSc.IntType)
            for V, index in ((self._test, local.row), (self._trial, local.col))
        )
        if self.mat is cells:
            cells.setValuesRCV(rows[:, None], columns[:, None], local.data[:, None], addv=True)
            cells.assemble()
            return
        entries = sparse.coo_array((local.data, (rows, columns)), shape=cells.size)
        facets = distributed(self._test.mesh.comm, entries, cells.getSizes())
        self.mat.zeroEntries()
        for part in (cells, facets):
            self.mat.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self.mat.setLGMap(*cells.getLGMap())
        facets.destroy()
