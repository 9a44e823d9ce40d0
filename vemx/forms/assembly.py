"""Assembly into numbers, PETSc vectors and PETSc matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Ints
from vemx.communicators import free_dropped
from vemx.forms.assemblers import assemble_scalar
from vemx.forms.blocks import BlockMatrixAssembler, BlockVectorAssembler
from vemx.forms.discretisation import read_block_system, read_blocks
from vemx.forms.layout import Layout
from vemx.forms.stabilization.block_limits import BlockLimits
from vemx.parallel import anywhere
from vemx.space.bcs import DirichletBC
from vemx.space.functionspace import FunctionSpace


def constrain(A: PETSc.Mat, space: FunctionSpace | Layout, dofs: Ints, diag: float) -> None:
    """Clear the rows and columns of some owned dofs, and put ``diag`` on their diagonal."""
    rows = (space if isinstance(space, Layout) else Layout([space])).index_set(dofs)
    A.zeroRowsColumns(rows, diag)
    rows.destroy()


def fill(vector: PETSc.Vec, owned: Any) -> PETSc.Vec:
    """Set a ghosted vector from its owned entries."""
    vector.array_w[:] = owned
    vector.ghostUpdate()
    return vector


def assemble(
    form: Any,
    *,
    bcs: Sequence[DirichletBC] | None = None,
    diag: float = 1.0,
    space: Any = None,
) -> Any:
    """Assemble a form completely.

    Args:
        form: A UFL form, the list of its blocks, or the result of `form`.
        bcs: For a matrix, the conditions whose rows and columns are cleared.
        diag: What their diagonal entries become.
        space: The test space, needed only if the form is nothing but a load from ``as_source``.
            A ``ufl.MixedFunctionSpace`` also gives room to the fields that the form lacks.

    Returns:
        A float summed over the ranks, a ``PETSc.Vec`` or a ``PETSc.Mat``. With several fields,
        each rank holds its dofs of one field after another.
    """
    blocks = read_blocks(form, space)
    free_dropped(blocks.layouts[0].comm if blocks.layouts else blocks.only().topology.comm)
    if bcs and len(blocks.layouts) < 2:
        raise ValueError("bcs is for matrices only. For a lifted vector, use assemble_system.")
    if not blocks.layouts:
        return assemble_scalar(blocks.only())
    test = blocks.layouts[0]
    if len(blocks.layouts) == 1:
        owned = BlockVectorAssembler(blocks).assemble()
        return fill(test.create_vector(), owned)
    if bcs and test.spaces != blocks.layouts[1].spaces:
        raise ValueError("bcs needs a form whose test and trial functions share their space.")
    conditions = test.checked(bcs)
    A = BlockMatrixAssembler(blocks).assemble()
    # The warnings are for the matrix of an equation, and a derivative need not be one.
    if not any(o.steps for terms in blocks.terms.values() for o in terms.originals):
        BlockLimits(blocks).check()
    if conditions:
        held = test.constraints(conditions)
        constrain(A, test, np.flatnonzero(held.fixed), diag)
        held.tie(A, diag)
    return A


def assemble_system(
    a: Any, L: Any, bcs: Sequence[DirichletBC] | None = None
) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The matrix, with ones on the prescribed dofs' diagonal, and its lifted vector."""
    bilinear, linear = read_block_system(a, L)
    layout = bilinear.layouts[0]
    free_dropped(layout.comm)
    held, vector = layout.constraints(bcs), BlockVectorAssembler(linear)
    vector.respect(bcs)
    values = layout.prescribed_values(bcs)
    A = BlockMatrixAssembler(bilinear).assemble(alongside=vector.start())
    BlockLimits(bilinear).check()
    load, b = vector.finish(), layout.create_vector()
    if anywhere(layout.comm, values.any()):
        g = layout.create_vector()
        A.mult(fill(g, values), b)
        load -= b.array_r
        g.destroy()
    constrain(A, layout, np.flatnonzero(held.fixed), 1.0)
    held.tie(A, 1.0)
    return A, fill(b, held.impose(load, values))
