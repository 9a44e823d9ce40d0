"""Data with one value per cell, in and out in input order."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Floats
from vemx.mesh.core import Mesh, check_mesh
from vemx.parallel import on_root
from vemx.space.elements import Elements
from vemx.space.function import Function
from vemx.space.functionspace import functionspace
from vemx.space.interpolation import Interpolant


def _per_cell(values: ArrayLike, count: int) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.ndim == 0 or len(array) != count or not array.size:
        raise ValueError(
            f"Expected one real number or tensor for each of the {count} cells, but the values "
            f"are {array.dtype} of shape {array.shape}."
        )
    finite = np.isfinite(array.reshape(count, -1)).all(axis=1)
    if not finite.all():
        cell = finite.argmin()
        raise ValueError(f"The value of cell {cell} is not finite: {array[cell]}. Replace it.")
    return array.astype(np.float64)


def cell_function(mesh: Mesh, values: ArrayLike, name: str | None = None) -> Function:
    """A coefficient from rank 0's number, vector or matrix for each cell, in input order."""
    check_mesh(mesh)
    local = mesh.topology.scatter_cell_data(
        on_root(mesh.comm, lambda: _per_cell(values, mesh.num_cells))
    )
    function = Function(functionspace(mesh, ("DG", 0, local.shape[1:])), name)
    function.x.array[:] = local.ravel()
    return function


def local_means(expression: Any, mesh: Mesh) -> Floats:
    """The means over the owned cells, in rows that go on for the ghosts."""
    shape = getattr(expression, "ufl_shape", ())
    means = Interpolant(Elements.of(mesh.topology), expression, shape, "The expression")()
    return means.reshape(len(means), *shape)


def cell_values(expression: Any, mesh: Mesh) -> Floats:
    """The mean of an expression over each cell, in input order, on every rank."""
    check_mesh(mesh)
    return mesh.comm.bcast(mesh.topology.gather_cell_data(local_means(expression, mesh)))
