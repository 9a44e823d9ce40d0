"""The terms of a form by pairs of fields, and their assembly into one vector or matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.common import Timer
from petsc4py import PETSc

from vemx.arrays import Floats, Ints, offsets_of
from vemx.expression.evaluation import Fields
from vemx.forms.assemblers import CellWork, MatrixAssembler, VectorAssembler, run
from vemx.forms.layout import Layout
from vemx.forms.splitting import Block
from vemx.forms.terms import Terms


@dataclass
class Blocks:
    """A form, taken apart. A form of one field has one block.

    Attributes:
        layouts: The fields of the test and of the trial functions, as far as the form has them.
        terms: The terms of each block. Those that are zero may be missing.
    """

    layouts: tuple[Layout, ...]
    terms: dict[Block, Terms]

    @staticmethod
    def of(terms: "Terms | Blocks") -> "Blocks":
        """Blocks as they are, and the terms of one field as one block."""
        if isinstance(terms, Blocks):
            return terms
        layouts = tuple(Layout([V]) for V in terms.spaces)
        return Blocks(layouts, {(0,) * len(layouts): terms})

    @property
    def is_single(self) -> bool:
        """Whether there is one field only."""
        return all(len(layout) == 1 for layout in self.layouts)

    def only(self) -> Terms:
        """The terms of a form that must have one field."""
        if not self.is_single:
            raise ValueError("This call is for problems of one field, but the form has several.")
        return self.terms[(0,) * len(self.layouts)]

    def diagonal(self) -> dict[int, Terms]:
        """The blocks in which a field meets its own test function."""
        return {block[0]: terms for block, terms in self.terms.items() if block[0] == block[-1]}

    def is_symmetric(self) -> bool:
        """Whether exchanging the arguments leaves every term as it is written."""
        return all(
            (j, i) in self.terms
            and (terms.is_symmetric() if i == j else terms.is_transpose_of(self.terms[j, i]))
            for (i, j), terms in self.terms.items()
        )


class BlockVectorAssembler:
    """A linear form in any number of fields. It has the methods of `VectorAssembler`."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.layout = blocks, blocks.layouts[0]
        self._parts = {block[0]: VectorAssembler(terms) for block, terms in blocks.terms.items()}

    def respect(self, bcs: Any) -> None:
        """Give a problem's conditions to the J of its loads."""
        conditions = self.layout.conditions(bcs)
        for field, part in self._parts.items():
            part.terms.bcs = conditions[field]

    def assemble(self) -> Floats:
        """The owned entries, valid until the next call. Collective."""
        with Timer("vemx: assemble vector"):
            run(self.layout.comm, self.start())
            return self.finish()

    def start(self) -> list[CellWork]:
        """Clear the vector, and list the work on the cells. Collective."""
        return [step for part in self._parts.values() for step in part.start()]

    def finish(self) -> Floats:
        """After that work, add all other terms and return the owned entries. Collective."""
        owned = np.zeros(self.layout.num_owned)
        for field, part in self._parts.items():
            owned[self.layout.slices[field]] = part.finish()
        return owned


class BlockMatrixAssembler:
    """A bilinear form in any number of fields. It has the methods of `MatrixAssembler`.

    Each block has a matrix of its own, which is filled again only if its coefficients have changed,
    and is then copied into the whole. With one field, that block's matrix is the whole.

    Attributes:
        mat: The whole matrix, which `assemble` fills.
        fields: What it depends on.
        symmetric: Whether the matrix is symmetric whatever they hold.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.symmetric = blocks, blocks.is_symmetric()
        self._rows, self._columns = blocks.layouts
        self._parts = {block: MatrixAssembler(terms) for block, terms in blocks.terms.items()}
        self._filled_at: dict[Block, list[Floats]] = {}
        self._counts: Ints | None = None
        if blocks.is_single:
            self.mat, self.fields = self._parts[0, 0].mat, self._parts[0, 0].fields
            return
        roots = [node for terms in blocks.terms.values() for node in terms.roots]
        self.fields = Fields(self._rows.spaces[0].topology, roots)
        self.mat = PETSc.Mat().create(self._rows.comm)
        self.mat.setSizes([(layout.num_owned, layout.dim) for layout in blocks.layouts])
        self.mat.setType(PETSc.Mat.Type.AIJ)
        self.mat.setPreallocationNNZ(0)

    @property
    def terms(self) -> Terms:
        """The terms of a form that must have one field."""
        return self.blocks.only()

    def is_stale(self, snapshot: list[Floats] | None) -> bool:
        """Whether the matrix would differ from that at a snapshot of its fields. Collective."""
        if self.blocks.is_single:
            return self._parts[0, 0].is_stale(snapshot)
        return bool(self._stale_blocks()) or self.fields.differ_from(snapshot)

    def _stale_blocks(self) -> list[Block]:
        return [b for b, part in self._parts.items() if part.is_stale(self._filled_at.get(b))]

    def assemble(self, alongside: Sequence[CellWork] = ()) -> PETSc.Mat:
        """Fill the matrix, and do the work of a vector's `start` on the way. Collective."""
        if self.blocks.is_single:
            return self._parts[0, 0].assemble(alongside)
        with Timer("vemx: assemble matrix"):
            stale = {block: self._parts[block] for block in self._stale_blocks()}
            self._filled_at = {b: at for b, at in self._filled_at.items() if b not in stale}
            steps = [step for part in stale.values() for step in part.start()]
            run(self._rows.comm, [*steps, *alongside])
            for block, part in stale.items():
                part.finish()
                self._filled_at[block] = part.fields.snapshot()
            self._join()
        return self.mat

    def _join(self) -> None:
        """Copy the blocks into the whole matrix."""
        rows, columns = self._rows, self._columns
        owned, pieces = np.arange(rows.num_owned, dtype=PETSc.IntType), []
        if rows.spaces == columns.spaces:
            # PETSc's solvers and boundary rows need the diagonal to be stored, even if it is zero.
            pointers = np.arange(len(owned) + 1, dtype=PETSc.IntType)
            pieces.append((owned, pointers, owned + rows.start, np.zeros(len(owned))))
        for (i, j), part in self._parts.items():
            pointers, indices, values = part.mat.getValuesCSR()
            pieces.append((owned[rows.slices[i]], pointers, columns.numbers(j, indices), values))
        if self._counts is None:
            self._allocate(pieces)
        else:
            self.mat.zeroEntries()
        for places, pointers, indices, values in pieces:
            self.mat.setValuesIJV(pointers, indices, values, rowmap=places + rows.start)
        self.mat.assemble()

    def _allocate(self, pieces: list[tuple[Ints, Ints, Ints, Floats]]) -> None:
        """Make room in each row for the entries in owned columns, and for those in others."""
        start, width = self._columns.start, self._columns.num_owned
        near, far = self._counts = np.zeros((2, self._rows.num_owned), dtype=PETSc.IntType)
        for places, pointers, indices, _ in pieces:
            is_near = (indices >= start) & (indices < start + width)
            count = np.diff(offsets_of(is_near.astype(np.int64))[pointers])
            near[places] += count
            far[places] += np.diff(pointers) - count
        # A rank without rows must not pass empty arrays, which petsc4py takes for a single number.
        self.mat.setPreallocationNNZ((np.minimum(near, width), far) if len(near) else (0, 0))
        # Terms in dS may get entries later, where their coefficient is zero at first.
        self.mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
