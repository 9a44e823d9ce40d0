"""Functionals that depend on the mesh and their place alone."""

from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.common import Timer
from scipy import sparse

from vemx.arrays import Floats, format_point
from vemx.expression.scalarize import as_expression
from vemx.forms.loads import current_values, has_constants
from vemx.functionals.base import FunctionalSet
from vemx.parallel import anywhere
from vemx.space.elements import Elements
from vemx.space.functionspace import FunctionSpace


class ComponentwiseSet(FunctionalSet):
    """Functionals that act on each component alike, and depend on the mesh and their place alone.

    Args:
        entries: The lists of points that define them, which are watched if they hold Constants.
    """

    def __init__(self, entries: Iterable[Any] = ()) -> None:
        self._known: WeakKeyDictionary[Elements, tuple[sparse.coo_array, Floats | None]] = (
            WeakKeyDictionary()
        )
        self._moving = [entry for entry in entries if has_constants(entry)]

    @abstractmethod
    def _block_matrix(self, space: FunctionSpace) -> sparse.coo_array:
        """(N x the element's components, local dofs of one block). Collective."""

    def expressions(self) -> list[Any]:
        """The places that can move."""
        return [as_expression(entry) for entry in self._moving]

    def _current_places(self) -> Floats | None:
        """The coordinates that can change, or None if the matrix cannot be kept."""
        return np.concatenate([np.zeros(0), *(as_points(e, "").ravel() for e in self._moving)])

    def matrix(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        """This rank's share, (values, local dofs), and the shape of the values. Collective."""
        comm, now, known = space.mesh.comm, None, self._known.get(space.elements)
        # Bad places are reported below, where the error reaches all ranks.
        with suppress(ValueError):
            now = self._current_places() if comm.rank == 0 else np.zeros(0)
        is_current = known is not None and now is not None and np.array_equal(now, known[1])  # type: ignore[arg-type]
        if anywhere(comm, not is_current):
            self._known.pop(space.elements, None)
            with Timer("vemx: place points, lines and regions"):
                self._known[space.elements] = self._block_matrix(space), now
        block = self._known[space.elements][0]
        shape = (block.shape[0] // space.family.value_size, *space.shape)
        if space.block_size == 1:
            return block, shape
        return sparse.coo_array(
            sparse.kron(block, sparse.eye_array(space.block_size), "coo")
        ), shape


def as_points(points: Any, what: str) -> Floats:
    """(n, 2) finite coordinates, from one point or several, perhaps with a zero third column."""
    try:
        array = np.array(current_values(points), dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be rows (x, y) of numbers or Constants.") from None
    if array.size == 0:
        return np.zeros((0, 2))
    if array.ndim != 2 or array.shape[1] not in (2, 3) or array[:, 2:].any():
        raise ValueError(f"{what} must be rows (x, y), of shape (n, 2), not {array.shape}.")
    if not np.isfinite(array).all():
        index = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise ValueError(f"{what}: point {index} is not finite: {format_point(array[index, :2])}.")
    return np.ascontiguousarray(array[:, :2])


def outside_hint(space: FunctionSpace) -> str:
    """Where the mesh is, for a message about something that is not on it."""
    return (
        f"The mesh lies within {space.topology.describe_bounds()}. Check the units and the order "
        "of the coordinates."
    )
