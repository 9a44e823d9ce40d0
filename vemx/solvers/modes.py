"""The motions that cost an elastic body no energy, as PETSc null spaces."""

from collections.abc import Callable, Sequence

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Floats
from vemx.communicators import free_dropped
from vemx.forms.assemblers import create_vector
from vemx.solvers.diagnosis import SINGULAR
from vemx.space.functionspace import FunctionSpace, check_space


def span(
    create: Callable[[], PETSc.Vec], owned: Sequence[Floats], constant: bool = False
) -> PETSc.NullSpace:
    """The span of vectors, given by their owned entries. Collective."""
    basis = [create() for _ in owned]
    comm = (basis[0] if basis else create()).comm
    for i, (vector, entries) in enumerate(zip(basis, owned, strict=True)):
        vector.array_w[:] = entries
        if constant:
            vector.shift(-vector.sum() / vector.size)
        for earlier in basis[:i]:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
    return PETSc.NullSpace().create(constant, basis, comm)


def may_be_free(A: PETSc.Mat) -> bool:
    """Whether some motion may cost nothing, up to round-off. Collective.

    That is one in the near-null space, or one that a huge contrast hides. Multigrid would converge
    all the same, with any amount of that motion in its answer.
    """
    work, modes = A.getDiagonal(), A.getNearNullSpace()
    work.abs()
    least, mean, largest = work.min()[1], work.sum() / work.size, work.max()[1]
    basis, energies = modes.getVecs() if modes.handle else [], []
    for mode in basis:
        A.mult(mode, work)
        energies.append([work.dot(other) for other in basis])
    work.destroy()
    is_loose = bool(basis) and np.linalg.svd(energies, compute_uv=False)[-1] < 1e-14 * mean
    return bool(is_loose or largest > SINGULAR * least)


def rigid_motions(V: FunctionSpace) -> PETSc.NullSpace:
    """The translations and the rotations of a space of displacements, orthonormalised.

    The solver of an elastic form gets them as its near-null space unasked. For a free body, pass
    them to ``problem.A.setNullSpace``.
    """
    check_space(V)
    free_dropped(V.mesh.comm)
    dim = V.mesh.dim
    if V.shape != (dim,):
        raise ValueError(f'Rigid motions need a space ("VEM", k, ({dim},)), not shape {V.shape}.')
    return span(lambda: create_vector(V), V.near_null_space([tuple(range(dim))]))
