"""Functionals that depend on the mesh and their place alone."""

from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from functools import reduce
from operator import matmul
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.common import Timer
from scipy import sparse

from vemx.arrays import Floats, format_point
from vemx.expression.scalarize import as_expression
from vemx.forms.loads import current_values, has_constants
from vemx.forms.values import Factors
from vemx.functionals.base import FunctionalSet
from vemx.mesh.geometries import coordinates_in, has_geometries
from vemx.parallel import Comm, anywhere
from vemx.space.elements import Elements
from vemx.space.functionspace import FunctionSpace


class ComponentwiseSet(FunctionalSet):
    """Functionals that act on each component alike, and depend on the mesh and their place alone.

    Args:
        entries: The lists of points that define them, which are watched if they hold Constants.
    """

    def __init__(self, entries: Iterable[Any] = ()) -> None:
        self._known: WeakKeyDictionary[Elements, tuple[Factors, Floats | None]] = (
            WeakKeyDictionary()
        )
        self._moving = [entry for entry in entries if has_constants(entry)]

    @abstractmethod
    def _block_factors(self, space: FunctionSpace) -> Factors:
        """Those of the matrix (N x the element's components, dofs of one block). Collective."""

    def expressions(self) -> list[Any]:
        """The places that can move."""
        return [as_expression(entry) for entry in self._moving]

    def _current_places(self) -> Floats | None:
        """The coordinates that can change, or None if the matrix cannot be kept."""
        return np.concatenate([np.zeros(0), *(as_points(e, "").ravel() for e in self._moving)])

    def state(self, comm: Comm) -> Floats | None:
        """Numbers that change when they move, or None if nothing can be kept."""
        # Bad places are reported when they are used, where the error reaches all ranks.
        with suppress(ValueError):
            return self._current_places() if comm.rank == 0 else np.zeros(0)
        return None

    def matrix(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        """This rank's share, (values, local dofs), and the shape of the values. Collective."""
        factors, shape = self._current_factors(space)
        return reduce(matmul, factors).tocoo(), shape

    def factors(self, space: FunctionSpace) -> tuple[Factors, tuple[int, ...]]:
        """The factors that are kept, unless a subclass has a matrix of its own. Collective."""
        if type(self).matrix is not ComponentwiseSet.matrix:
            return super().factors(space)
        return self._current_factors(space)

    def _current_factors(self, space: FunctionSpace) -> tuple[Factors, tuple[int, ...]]:
        comm, known = space.mesh.comm, self._known.get(space.elements)
        now = self.state(comm)
        is_current = known is not None and now is not None and np.array_equal(now, known[1])  # type: ignore[arg-type]
        if anywhere(comm, not is_current):
            self._known.pop(space.elements, None)
            with Timer("vemx: place points, lines and regions"):
                self._known[space.elements] = self._block_factors(space), now
        factors = self._known[space.elements][0]
        shape = (factors[0].shape[0] // space.family.value_size, *space.shape)
        if space.block_size > 1:
            blocks = sparse.eye_array(space.block_size)
            factors = [sparse.coo_array(sparse.kron(factor, blocks, "coo")) for factor in factors]
        return factors, shape


def as_points(points: Any, what: str, dim: int | None = None) -> Floats:
    """(n, dim) finite coordinates, from geometries or from rows; by default as many as they have.

    In 2D the z of a geometry is ignored, and rows may have a third column of zeros.
    """
    rows = {2: "rows (x, y)", 3: "rows (x, y, z)", None: "rows (x, y) or (x, y, z)"}[dim]
    if has_geometries(points):
        points = coordinates_in(points, what, keep_z=dim != 2)
    try:
        array = np.array(current_values(points), dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be {rows} of numbers or Constants.") from None
    if array.size == 0:
        return np.zeros((0, dim or 2))
    if array.shape[1:] == (2,) and dim == 3:
        raise ValueError(
            f"{what} must be {rows} on a three-dimensional mesh, but z is missing. Add it, or "
            "read a table of sensors with dim=3."
        )
    dim = dim or (3 if array.shape[1] == 3 else 2)
    if array.ndim != 2 or array.shape[1] not in (2, 3) or array[:, dim:].any():
        raise ValueError(f"{what} must be {rows}, of shape (n, {dim}), not {array.shape}.")
    array = np.ascontiguousarray(array[:, :dim])
    for index in np.flatnonzero(~np.isfinite(array).all(axis=1))[:1]:
        raise ValueError(f"{what}: point {index} is not finite: {format_point(array[index])}.")
    return array
