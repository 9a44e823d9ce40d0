"""Telling PETSc's preconditioners about the fields of a problem."""

import numpy as np
from petsc4py import PETSc

from vemx.forms.assemblers import create_vector
from vemx.forms.layout import Layout
from vemx.forms.stabilization.block_limits import BlockLimits
from vemx.solvers.modes import span


def near_null_space(layout: Layout, limits: BlockLimits, field: int) -> PETSc.NullSpace:
    """The functions of one field that cost no energy, which multigrid must keep. Collective."""
    space = layout.spaces[field]
    displacements = limits.by_field[field].displacements() if field in limits.by_field else []
    return span(lambda: create_vector(space), space.near_null_space(displacements))


def set_field_splits(pc: PETSc.PC, layout: Layout, limits: BlockLimits) -> None:
    """Give a field split its fields, named "0", "1" and so on in the order of the spaces."""
    for field, (space, part) in enumerate(zip(layout.spaces, layout.slices, strict=True)):
        dofs = layout.index_set(np.arange(part.start, part.stop))
        dofs.setBlockSize(space.block_size)
        dofs.compose("nearnullspace", near_null_space(layout, limits, field))
        pc.setFieldSplitIS((str(field), dofs))
