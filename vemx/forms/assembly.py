"""Assembly into numbers, PETSc vectors and PETSc matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Ints
from vemx.communicators import free_dropped
from vemx.forms.assemblers import MatrixAssembler, VectorAssembler, assemble_scalar, create_vector
from vemx.forms.discretisation import read, read_system
from vemx.forms.stabilization.limits import Limits
from vemx.space.bcs import DirichletBC, as_bcs, index_set, prescribed, prescribed_values
from vemx.space.functionspace import FunctionSpace


def constrain(A: PETSc.Mat, space: FunctionSpace, dofs: Ints, diag: float) -> None:
    """Clear the rows and columns of some owned dofs, and put ``diag`` on their diagonal."""
    rows = index_set(space, dofs)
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
    space: FunctionSpace | None = None,
) -> Any:
    """Assemble a form completely.

    Args:
        form: A UFL form, or the result of `form`.
        bcs: For a matrix, the conditions whose rows and columns are cleared.
        diag: What their diagonal entries become.
        space: The test space, needed only if the form is nothing but a load from ``as_source``.

    Returns:
        A float summed over the ranks, a ``PETSc.Vec`` or a ``PETSc.Mat``.
    """
    terms = read(form, space)
    free_dropped(terms.topology.comm)
    if bcs and len(terms.spaces) < 2:
        raise ValueError("bcs is for matrices only. For a lifted vector, use assemble_system.")
    if not terms.spaces:
        return assemble_scalar(terms)
    test = terms.spaces[0]
    if len(terms.spaces) == 1:
        owned = VectorAssembler(terms).assemble()
        return fill(create_vector(test), owned)
    if bcs and test != terms.spaces[1]:
        raise ValueError("bcs needs a form whose test and trial functions share their space.")
    conditions = as_bcs(bcs, test)
    A = MatrixAssembler(terms).assemble()
    # The warnings are for the matrix of an equation, and a derivative need not be one.
    if not any(original.steps for original in terms.originals):
        Limits(terms).check()
    if conditions:
        constrain(A, test, np.flatnonzero(prescribed(test, conditions)), diag)
    return A


def assemble_system(
    a: Any, L: Any, bcs: Sequence[DirichletBC] | None = None
) -> tuple[PETSc.Mat, PETSc.Vec]:
    """The matrix, with ones on the prescribed dofs' diagonal, and its lifted vector."""
    terms, linear = read_system(a, L)
    space = terms.spaces[0]
    free_dropped(space.mesh.comm)
    conditions = as_bcs(bcs, space)
    vector = VectorAssembler(linear)
    values = prescribed_values(space, conditions)
    A = MatrixAssembler(terms).assemble(alongside=vector.start())
    Limits(terms).check()
    load, b, g = vector.finish(), create_vector(space), create_vector(space)
    dofs = np.flatnonzero(prescribed(space, conditions))
    A.mult(fill(g, values), b)
    load -= b.array_r
    load[dofs] = values[dofs]
    constrain(A, space, dofs, 1.0)
    g.destroy()
    return A, fill(b, load)
