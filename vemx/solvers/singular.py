"""Finding out that a matrix is singular, and why, before it yields a wrong solution."""

from math import prod

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Bools, Floats, format_point, sum_by
from vemx.forms.layout import Layout
from vemx.parallel import anywhere, summed
from vemx.solvers.blocks import multiply
from vemx.solvers.diagnosis import UNSTABLE, SolverError, singular_error
from vemx.solvers.scaling import Scales
from vemx.space.functionspace import FunctionSpace


def check_matrix(
    A: PETSc.Mat, layout: Layout, prescribed: Bools, scales: Scales | None, is_factored: bool
) -> None:
    """Make the checks that need no solver. A matrix of several fields comes with its scales."""
    check_rows(A, layout)
    if scales is not None:
        check_fields(A, layout, prescribed, scales)
        return
    check_constants(A, layout.spaces[0], prescribed)
    if not is_factored:  # `check_invertible` covers a factorisation.
        check_parts(A, layout.spaces[0])


def check_fields(A: PETSc.Mat, layout: Layout, prescribed: Bools, scales: Scales) -> None:
    """Raise if a constant of one field is in the kernel, as the pressure of an enclosed flow is."""
    for field, (space, part) in enumerate(zip(layout.spaces, layout.slices, strict=True)):
        for component in range(prod(space.shape)):
            constant = space.constant(component)
            if anywhere(layout.comm, constant[prescribed[part]].any()):
                continue
            whole = layout.embedded(field, constant)
            x, y = whole / scales.columns, multiply(A, whole[:, None])[:, 0] * scales.rows
            sums = np.array([np.abs(y).sum(), np.abs(x).sum(), x @ y, x @ x])
            force, size, energy, square = summed(layout.comm, sums)
            if force <= 1e-11 * size and abs(energy) <= 3e-15 * square:
                which = f"component {component} of " if space.shape else ""
                raise SolverError(
                    f"The matrix is singular: adding a constant to {which}field {field} "
                    f"({space.family.name} of degree {space.degree}) changes nothing. If it is a "
                    "pressure and the flow is prescribed on the whole boundary, pass zero_mean=Q "
                    "with its space Q. Otherwise a Dirichlet condition is missing: pass bcs=[...]."
                )


def check_constants(A: PETSc.Mat, space: FunctionSpace, prescribed: Bools) -> None:
    """Raise if a constant is in the kernel, which is what a forgotten condition leaves."""
    comm, size = space.mesh.comm, prod(space.shape)
    x, y = A.createVecs()
    for component in range(size):
        if comm.allreduce(bool(prescribed[component % space.block_size :: space.block_size].any())):
            continue
        x.array_w[:] = space.constant(component)
        A.getDiagonal(y)
        scale = y.norm(PETSc.NormType.NORM_1)
        A.mult(x, y)
        if y.norm(PETSc.NormType.NORM_1) <= 1e-11 * scale and abs(y.dot(x)) <= 3e-15 * scale:
            which = f" to component {component}" if size > 1 else ""
            raise SolverError(
                f"The matrix is singular: adding a constant{which} changes nothing. Most likely a "
                "Dirichlet boundary condition is missing: pass bcs=[...]. For a pure Neumann "
                "problem, pass zero_mean=True."
            )
    x.destroy()
    y.destroy()


def check_null_space(A: PETSc.Mat, layout: Layout) -> None:
    """Raise if PETSc's constant, the vector of ones, is wrongly taken for the function 1."""
    if A.getNullSpace().handle and A.getNullSpace().hasConstant():
        ones = np.concatenate([V.owned_dofs_of(np.ones(V.shape)) for V in layout.spaces])
        if anywhere(layout.comm, not np.allclose(ones, 1.0)):
            raise SolverError(
                "PETSc's constant null space is the vector of ones, but in this space that is not "
                "a constant function: a constant's derivatives and its higher moments, which are "
                "dofs from degree 3 on, are zero. Pass zero_mean=True in place of the null space."
            )


def check_parts(A: PETSc.Mat, space: FunctionSpace) -> None:
    """Raise if a constant on one detached part of the mesh is in the kernel.

    An iterative solver can miss that if the part has little load, and return any constant there.
    """
    topology, dofmap, comm = space.topology, space.dofmap, space.mesh.comm
    labels = np.unique(np.concatenate(comm.allgather(np.unique(topology.connected_parts))))
    if len(labels) == 1:
        return
    of_cells = np.searchsorted(labels, topology.connected_parts)
    of_dofs = np.zeros(dofmap.numbering.size, dtype=np.int64)
    for dim in dofmap.dims:
        offsets, entities = topology.incidence(dim)
        of_dofs[dofmap.entity_dofs(dim, entities)] = of_cells.repeat(np.diff(offsets))
    parts, (x, y) = of_dofs[: dofmap.numbering.num_owned].repeat(space.block_size), A.createVecs()

    def by_part(values: Floats) -> Floats:
        return summed(comm, sum_by(parts, values, len(labels)))

    A.getDiagonal(y)
    scales, is_free = by_part(np.abs(y.array_r)), np.zeros(len(labels), dtype=bool)
    for component in range(prod(space.shape)):
        x.array_w[:] = space.constant(component)
        A.mult(x, y)
        forces, energies = by_part(np.abs(y.array_r)), by_part(x.array_r * y.array_r)
        is_free |= (forces <= 1e-11 * scales) & (np.abs(energies) <= 3e-15 * scales)
    x.destroy()
    y.destroy()
    if is_free.any():
        cell = comm.allreduce(topology.cell_ids[is_free[of_cells]].min(initial=2**31 - 1), min)
        raise singular_error(f"nothing holds the detached part of the mesh that has cell {cell}")


def check_rows(A: PETSc.Mat, layout: Layout) -> None:
    """Raise if a row is all zero, which BoomerAMG would pass over."""
    x = np.random.default_rng(layout.comm.rank).uniform(1, 2, (layout.num_owned, 1))
    is_zero = multiply(A, x)[:, 0] == 0
    for field, (space, part) in enumerate(zip(layout.spaces, layout.slices, strict=True)):
        _check_field_rows(space, is_zero[part], field if len(layout) > 1 else None)


def _check_field_rows(space: FunctionSpace, is_zero: Bools, field: int | None) -> None:
    comm, empty = space.mesh.comm, np.zeros(space.dofmap.numbering.size, dtype=bool)
    empty[np.flatnonzero(is_zero) // space.block_size] = True
    if count := comm.allreduce(int(empty.sum())):
        topology, dim = space.topology, space.dofmap.dims[0]
        entities = np.arange(topology.entities[dim].size)[empty[space.dofmap.first[dim]]]
        points = (
            topology.shapes.centroid[entities]
            if dim == topology.dim
            else topology.points[topology.vertices_of(dim, entities)]
        )
        firsts = comm.allreduce(points[np.lexsort(points.T[::-1])[:1]].tolist())
        place = f", as at {format_point(min(firsts))}" if firsts else ""
        which, causes = ("", "") if field is None else (f" of field {field}", UNSTABLE)
        raise singular_error(f"the form vanishes on {count} dofs{which}{place}", causes)
