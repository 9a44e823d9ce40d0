"""Forms made ready to be assembled again and again."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element.element import Projection
from vemx.expression.evaluation import Fields, constant_value
from vemx.expression.scalarize import components
from vemx.forms.cells import Rules, consistency, local_vectors, plan
from vemx.forms.evaluated import EvaluatedTerms, can_evaluate
from vemx.forms.facets import FacetIntegral, TabulatedIntegral
from vemx.forms.form import is_callback
from vemx.forms.layout import Layout
from vemx.forms.measures import MeasureIntegral
from vemx.forms.reading import check_regions
from vemx.forms.rough import RoughTerms
from vemx.forms.sparsity import CellMatrix
from vemx.forms.stabilization.local import local_stabilization
from vemx.forms.tabulation import Triplets, distributed
from vemx.forms.terms import Terms, is_stabilizing
from vemx.mesh.native import check_unmoved
from vemx.parallel import Comm, raising_on_all_ranks
from vemx.polynomials import lanes
from vemx.space.elements import Batch, Elements
from vemx.space.functionspace import FunctionSpace
from vemx.space.hosting import from_host


def _fields(terms: Terms) -> Fields:
    return Fields(terms.topology, terms.roots, terms.form.gradient)


class _TabulatedIntegrals:
    """The integrals of a form over facets, along lines and at points."""

    def __init__(self, terms: Terms, fields: Fields) -> None:
        self._facets = [FacetIntegral(terms, i, fields) for i in terms.over("ds", "dS")]
        self._measures = [MeasureIntegral(terms, i, fields) for i in terms.over("dH")]

    def have_moved(self) -> bool:
        """Whether a point or a line has moved since `current` was called. Collective."""
        return any(integral.has_moved() for integral in self._measures)

    def current(self) -> list[TabulatedIntegral]:
        """All of them, at their present places. Collective."""
        for integral in self._measures:
            integral.refresh()
        return [*self._facets, *self._measures]


class _CellIntegrals:
    """The integrals of a form over the cells, batch by batch.

    Args:
        terms: The form.
        fields: What it depends on.
        count: How many of the local cells take part.

    Attributes:
        plan: The cells of each batch, and the numbers of the integrals that cover it.
    """

    def __init__(self, terms: Terms, fields: Fields, count: int) -> None:
        self._fields, self._integrals = fields, terms.over("dx")
        self._of_arguments = [V.elements for V in terms.spaces]
        candidates = self._of_arguments or [Elements.of(terms.topology)]
        self._highest = max(candidates, key=lambda elements: elements.family.polynomial_degree)
        views = [leaf.view for i in self._integrals for key in i.terms for leaf in key]
        self._degree = max((v.degree for v in views if isinstance(v, Projection)), default=0)
        largest = max(candidates, key=lambda elements: sum(elements.dofmap.counts))
        self.plan = plan(largest, self._integrals, count)

    def batches(self, cells: Ints) -> list[Batch]:
        """The batches of the test and the trial space, as far as the form has them."""
        return [elements.batch(cells) for elements in self._of_arguments]

    def local(self, cells: Ints, active: list[int]) -> dict[tuple[int, ...], Floats]:
        """Local matrices, vectors or numbers, by the blocks of the arguments."""
        batches, highest = self.batches(cells), self._highest.batch(cells).element
        rules = Rules(self._fields, cells, highest.basis_up_to(self._degree))
        both = rules.parts(self._integrals[i] for i in active)
        parts, stabilizing = (
            [
                (rule, {k: c for k, c in terms.items() if is_stabilizing(k) == wanted})
                for rule, terms in both
            ]
            for wanted in (False, True)
        )
        elements = [batch.element for batch in batches]
        local: dict[Any, Any] = {}
        if len(elements) == 2:
            local |= consistency(parts, elements[0], elements[1], self._fields)
        elif elements:
            local = {(c,): v for c, v in local_vectors(parts, elements[0], self._fields).items()}
        else:
            means = (rule.mean(node) for rule, terms in parts for node in terms.values())
            local[()] = highest.cells.volume * sum(means)
        shape = *(len(batch.dofs) for batch in batches), len(cells)
        for block, factor, product in local_stabilization(stabilizing, batches, rules):
            if block in local and len(batches) == 2:
                lanes.add_scaled(local[block], factor, product)
            else:
                values = (factor * product).reshape(shape)
                local[block] = local[block] + values if block in local else values
        return local


#: One batch of cells, the integrals that cover it, and the method that adds them.
type CellWork = tuple[Ints, list[int], Callable[[Ints, list[int]], None]]


def run(comm: Comm, steps: list[CellWork]) -> None:
    """Work through batches in mesh order, so that forms on the same batch share its element."""
    # Once the C library has freed a block this large, it keeps each batch's memory for the next.
    # Otherwise it may return that to the system every time, which costs a third of the time in 3D.
    np.empty(30 << 20, dtype=np.uint8)
    with raising_on_all_ranks(comm):
        for cells, active, add in sorted(steps, key=lambda step: step[0][0]):
            add(cells, active)


def assemble_scalar(terms: Terms) -> float:
    """The value of a form without arguments."""
    topology, fields = terms.topology, _fields(terms).refresh()
    integrals = _CellIntegrals(terms, fields, topology.cells.num_owned)
    tabulated = _TabulatedIntegrals(terms, fields).current()
    with raising_on_all_ranks(topology.comm):
        total = float(sum(integrals.local(*step)[()].sum() for step in integrals.plan))
        total += sum(integral.scalar() for integral in tabulated)
    return float(topology.comm.allreduce(total))


def create_vector(space: FunctionSpace) -> PETSc.Vec:
    """A ghosted vector with the layout of the space's Functions."""
    return Layout([space]).create_vector()


class VectorAssembler:
    """A linear form."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.space, self.fields = terms, terms.spaces[0], _fields(terms)
        self._integrals = _CellIntegrals(terms, self.fields, terms.topology.cells.num_owned)
        self._tabulated = _TabulatedIntegrals(terms, self.fields)
        self._rough: list[EvaluatedTerms | RoughTerms] = []
        for kind, wanted in ((EvaluatedTerms, True), (RoughTerms, False)):
            if own := [i for i in terms.rough if can_evaluate(i, self.space.family) == wanted]:
                self._rough.append(kind(terms, own, self.fields))
        self._local = np.zeros((self.space.dofmap.numbering.size, self.space.block_size))

    def assemble(self) -> Floats:
        """The owned entries, valid until the next call. Collective."""
        with Timer("vemx: assemble vector"):
            run(self.space.mesh.comm, self.start())
            return self.finish()

    def start(self) -> list[CellWork]:
        """Clear the vector, and list the work on the cells. Collective."""
        check_regions(self.terms)
        self._local[:] = 0.0
        self.fields.refresh()
        return [(cells, active, self._add_cells) for cells, active in self._integrals.plan]

    def finish(self) -> Floats:
        """After that work, add all other terms and return the owned entries. Collective."""
        space, local, tabulated = self.space, self._local, self._tabulated.current()
        with raising_on_all_ranks(space.mesh.comm):
            for integral in tabulated:
                integral.add_to_vector(local)
        if self._rough:
            with Timer("vemx: loads in J(v)"):
                hosted = np.zeros((space.host.dofmap.numbering.size, space.block_size))
                for part in self._rough:
                    part.add_to_vector(hosted)
                local += from_host(space, hosted, self.terms.conditions_of_companion())
        for outer, load in self.terms.loads:
            for inner, source, weights in load.terms:
                factor = constant_value(outer * components(inner, ())[0])
                source.add_source(space.with_conditions(self.terms.bcs), weights, factor, local)
        space.elements.warn_of_round_off()
        return space.dofmap.numbering.reduce(local).ravel()[: space.num_owned]

    def _add_cells(self, cells: Ints, active: list[int]) -> None:
        dofs = self.space.elements.batch(cells).dofs.ravel()
        for (component,), vectors in self._integrals.local(cells, active).items():
            np.add.at(self._local[:, component], dofs, vectors.ravel())


class MatrixAssembler:
    """A bilinear form.

    Attributes:
        mat: Its matrix, which `assemble` fills.
        fields: What it depends on.
        symmetric: Whether the matrix is symmetric whatever they hold.
    """

    def __init__(self, terms: Terms) -> None:
        self.terms, self.symmetric, self.fields = terms, terms.is_symmetric(), _fields(terms)
        self._test, self._trial = test, trial = terms.spaces
        self._integrals = _CellIntegrals(terms, self.fields, terms.topology.cells.size)
        self._tabulated = _TabulatedIntegrals(terms, self.fields)
        with Timer("vemx: sparsity pattern"):
            self.cells = CellMatrix(test, trial)
        # The cells' pattern has no room for terms that couple neighbouring cells.
        self.mat = self.cells.mat.duplicate() if terms.joins_cells else self.cells.mat
        if terms.joins_cells:
            self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
            self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self._is_empty = True

    def is_stale(self, snapshot: list[Floats] | None) -> bool:
        """Whether the matrix would differ from that at a snapshot of its fields. Collective."""
        check_unmoved(self.terms.domain)
        check_regions(self.terms)
        has_changed = self.fields.differ_from(snapshot) or self._tabulated.have_moved()
        return has_changed or is_callback(self.terms.form.stabilization)

    def assemble(self, alongside: Sequence[CellWork] = ()) -> PETSc.Mat:
        """Fill the matrix, and do the work of a `VectorAssembler.start` on the way. Collective."""
        with Timer("vemx: assemble matrix"):
            run(self.terms.topology.comm, [*self.start(), *alongside])
            return self.finish()

    def start(self) -> list[CellWork]:
        """Clear the matrix, and list the work on the cells. Collective."""
        self.fields.refresh()
        if not self._is_empty:
            self.cells.values[:] = 0.0
            # A matrix that is assembled twice will be again, so its elements are worth keeping.
            # They may take as much memory as a solver needs for it anyway.
            self._test.elements.cache.make_room(6 * self.cells.values.nbytes)
        self._is_empty = False
        return [(cells, active, self._add_cells) for cells, active in self._integrals.plan]

    def finish(self) -> PETSc.Mat:
        """After that work, add all other terms and return the matrix. Collective."""
        tabulated = self._tabulated.current()
        triplets = Triplets((self._test.num_local, self._trial.num_local))
        with raising_on_all_ranks(self.terms.topology.comm):
            for integral in tabulated:
                integral.add_to_matrix(triplets)
        self.cells.finish()
        if tabulated:
            self._add_tabulated(triplets)
        self._test.elements.warn_of_round_off()
        return self.mat

    def _add_cells(self, cells: Ints, active: list[int]) -> None:
        test, trial = self._integrals.batches(cells)
        for (row, column), matrices in self._integrals.local(cells, active).items():
            self.cells.add(test, trial, (row, column), matrices)

    def _add_tabulated(self, triplets: Triplets) -> None:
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
