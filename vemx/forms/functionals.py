"""Linear functionals, which serve both as loads and as sensors."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx.common import Timer
from numpy.typing import ArrayLike
from scipy import sparse

from vemx.arrays import Floats, Ints, format_point, offsets_of
from vemx.element.quadrature import interval_rule
from vemx.forms.assemblers import VectorAssembler
from vemx.forms.discretisation import read_linear
from vemx.forms.form import as_form, is_callback
from vemx.forms.loads import Load, has_constants, present
from vemx.forms.sampling import OutsideError, Samples, sample, warn_of_overshoot
from vemx.forms.tabulation import Triplets
from vemx.mesh.locate import cut_segments
from vemx.parallel import Comm, from_root, on_root, summed, warn
from vemx.space.dofmap import DofMap
from vemx.space.evaluation import NonFiniteError
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace
from vemx.space.nodes import Node
from vemx.space.scalarize import as_expression


def present_weights(weights: Any, shape: tuple[int, ...]) -> Floats:
    """The present weights, one for each value."""
    given = np.asarray(present(weights))
    allowed = [(), shape] if len(shape) == 1 else [shape[1:], shape]
    if given.dtype.kind not in "iuf" or given.shape not in allowed:
        raise ValueError(
            f"The weights of these {shape[0]} functionals must be real, of shape {allowed[0]} for "
            f"all or {shape} for each, but they are {given.dtype} of shape {given.shape}."
        )
    result = np.broadcast_to(given.astype(np.float64), shape)
    if not np.isfinite(result).all():
        index = np.argwhere(~np.isfinite(result))[0, 0]
        raise NonFiniteError(f"Weight {index} is not finite: {result[index]}. Replace it.")
    return result


class FunctionalSet(ABC):
    """N linear functionals. Their data is taken from rank 0 when they are first used."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def matrix(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        """This rank's share, (values, local dofs), and the shape of the values. Collective."""

    @property
    def space(self) -> FunctionSpace | None:
        """The space that they are written for, if any."""
        return None

    def expressions(self) -> list[Any]:
        """The UFL expressions on which they depend."""
        return []

    def __call__(self, uh: Function) -> Floats:
        """The values on every rank: shape (N,), or (N, 2) on a vector space."""
        if not isinstance(uh, Function):
            raise ValueError(f"Functionals are applied to a vemx.Function, not to {type(uh)}.")
        matrix, shape = self.matrix(uh.function_space)
        uh.synchronise()
        values = np.bincount(matrix.row, matrix.data * uh.x.array[matrix.col], matrix.shape[0])
        return summed(uh.function_space.mesh.comm, values.astype(np.float64)).reshape(shape)

    def as_source(self, weights: Any = 1.0) -> Load:
        """The load that is their weighted sum.

        Args:
            weights: One number for all or one for each; on a vector space, a vector for all or
                one for each. Constants are read anew at each assembly.
        """
        return Load(
            [(1.0, self, np.array(weights) if isinstance(weights, np.ndarray) else weights)]
        )

    def add_source(self, space: FunctionSpace, weights: Any, factor: float, vector: Floats) -> None:
        """Add factor * (their weighted sum) to (local dofs, components). Collective."""
        matrix, shape = self.matrix(space)
        values = from_root(space.mesh.comm, lambda: present_weights(weights, shape)).ravel()
        if not np.isfinite(factor):
            raise NonFiniteError(f"A load is scaled by {factor}. Check its Constants.")
        for part in parts_of(self):
            part.check_as_source(space)
        np.add.at(vector.ravel(), matrix.col, factor * matrix.data * values[matrix.row])

    def check_as_source(self, space: FunctionSpace) -> None:  # noqa: B027
        """After `matrix`, warn if a load of this kind is not to be trusted. Collective."""

    def __add__(self, other: "FunctionalSet") -> "FunctionalSet":
        return _Joined(self, other) if isinstance(other, FunctionalSet) else NotImplemented

    def __radd__(self, other: Any) -> "FunctionalSet":
        return self if isinstance(other, int) and other == 0 else NotImplemented


class _Joined(FunctionalSet):
    def __init__(self, *parts: FunctionalSet) -> None:
        self.parts: list[FunctionalSet] = [p for part in parts for p in parts_of(part)]

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @property
    def space(self) -> FunctionSpace | None:
        return next((part.space for part in self.parts if part.space is not None), None)

    def expressions(self) -> list[Any]:
        return [expression for part in self.parts for expression in part.expressions()]

    def matrix(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        matrices, shapes = zip(*(part.matrix(space) for part in self.parts), strict=True)
        stacked = sparse.coo_array(sparse.vstack(matrices))
        if all(shape[1:] == shapes[0][1:] for shape in shapes):
            return stacked, (sum(shape[0] for shape in shapes), *shapes[0][1:])
        return stacked, (stacked.shape[0],)


def parts_of(functionals: FunctionalSet) -> list[FunctionalSet]:
    """The terms of a sum of functionals."""
    return functionals.parts if isinstance(functionals, _Joined) else [functionals]


class ComponentwiseSet(FunctionalSet):
    """Functionals that act on each component alike, and depend on the mesh and their place alone.

    Args:
        entries: The lists of points that define them, which are watched if they hold Constants.
    """

    def __init__(self, entries: Iterable[Any] = ()) -> None:
        self._known: WeakKeyDictionary[DofMap, sparse.coo_array] = WeakKeyDictionary()
        self._seen: WeakKeyDictionary[DofMap, Floats] = WeakKeyDictionary()
        self._moving = [entry for entry in entries if has_constants(entry)]

    @abstractmethod
    def _scalar_matrix(self, space: FunctionSpace) -> sparse.coo_array:
        """(N, local scalar dofs). Collective."""

    def expressions(self) -> list[Any]:
        """The places that can move."""
        return [as_expression(entry) for entry in self._moving]

    def _watched(self) -> Floats:
        """The present places of the points that can move."""
        return np.concatenate([np.zeros((0, 2)), *(as_points(e, "") for e in self._moving)])

    def _is_stale(self, dofmap: DofMap) -> bool:
        if dofmap.polygons.comm.rank > 0:
            return dofmap not in self._known
        try:
            now = self._watched()
        except ValueError:  # Making the matrix raises it on all ranks.
            return True
        same = dofmap in self._known and np.array_equal(now, self._seen[dofmap])
        self._seen[dofmap] = now
        return not same

    def matrix(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        """This rank's share, (values, local dofs), and the shape of the values. Collective."""
        if space.mesh.comm.allreduce(self._is_stale(space.dofmap), max):
            self._known.pop(space.dofmap, None)
            with Timer("vemx: place points, lines and regions"):
                self._known[space.dofmap] = self._scalar_matrix(space)
        scalar = self._known[space.dofmap]
        if space.block_size == 1:
            return scalar, (scalar.shape[0], *space.shape)
        blocks = sparse.kron(scalar, sparse.eye_array(space.block_size), format="coo")
        return sparse.coo_array(blocks), (scalar.shape[0], *space.shape)


def as_points(points: Any, what: str) -> Floats:
    """(n, 2) finite coordinates, from one point or several, perhaps with a zero third column."""
    try:
        array = np.array(present(points), dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be rows (x, y) of numbers or Constants.") from None
    if array.size == 0:
        return np.zeros((0, 2))
    if array.ndim != 2 or array.shape[1] not in (2, 3) or array[:, 2:].any():
        raise ValueError(f"{what} must be rows (x, y), of shape (n, 2), not {array.shape}.")
    if not np.isfinite(array).all():
        index = np.flatnonzero(~np.isfinite(array).all(axis=1))[0]
        raise ValueError(f"{what}: point {index} is not finite: {format_point(array[index])}.")
    return np.ascontiguousarray(array[:, :2])


def outside_hint(space: FunctionSpace) -> str:
    """Where the mesh is, for a message about something that is not on it."""
    x0, y0, x1, y1 = space.mesh.polygons.bounds
    return (
        f"The mesh lies within [{x0:.12g}, {x1:.12g}] x [{y0:.12g}, {y1:.12g}]. Check the units "
        "and the order of the coordinates."
    )


class _Sampled(ComponentwiseSet):
    """Functionals that are sums of point values."""

    #: How a message names the load of one of them.
    _LOAD: str

    def __init__(self, entries: Iterable[Any] = ()) -> None:
        super().__init__(entries)
        self._unchecked: WeakKeyDictionary[DofMap, Samples] = WeakKeyDictionary()

    @abstractmethod
    def _sample(self, space: FunctionSpace) -> Samples:
        """Their sums on one component. Collective."""

    def _scalar_matrix(self, space: FunctionSpace) -> sparse.coo_array:
        self._unchecked[space.dofmap] = samples = self._sample(space)
        return samples.matrix

    def check_as_source(self, space: FunctionSpace) -> None:
        """Warn once of a load in a cell that is not star-shaped. Collective."""
        if (samples := self._unchecked.pop(space.dofmap, None)) is None:
            return
        if samples.hollow is None:
            self._check_star_shaped(space.dofmap, samples)
            return
        row, cell = samples.hollow
        warn(
            space.mesh.comm,
            f"The load {self._LOAD} {row} lies in cell {cell}, which is not star-shaped. Values of "
            "the solution inside that cell may be far too large. Split it with vemx.refine.",
        )

    def _check_star_shaped(self, dofmap: DofMap, samples: Samples) -> None:
        """Warn of a load that is not to be trusted although its cells are star-shaped."""


class Points(_Sampled):
    """Values at points, through J.

    On a space without J they are values of the L2 projection, averaged over the cells that touch
    the point. A point may miss the boundary by 1e-8 of the domain's size.

    Attributes:
        points: (N, 2), as numbers or as expressions of Constants. To move the points, change
            those, assign to this, or change it in place.
    """

    _LOAD = "at point"

    def __init__(self, points: ArrayLike) -> None:
        super().__init__()
        self.points: Any = points
        with suppress(ValueError):  # It is raised again on all ranks if these points matter.
            self.points = points if has_constants(points) else as_points(points, "Points")

    def __len__(self) -> int:
        return 0 if self.points is None else len(self.coordinates())

    def coordinates(self) -> Floats:
        """(N, 2): where this rank's points are now."""
        return as_points(self.points, "Points")

    _watched = coordinates

    def expressions(self) -> list[Any]:
        """The points, if they can move."""
        return [as_expression(self.points)] if has_constants(self.points) else []

    def _check_star_shaped(self, dofmap: DofMap, samples: Samples) -> None:
        warn_of_overshoot(dofmap, samples.matrix)

    def _sample(self, space: FunctionSpace) -> Samples:
        comm = space.mesh.comm
        points = on_root(comm, self.coordinates)
        points = np.zeros((0, 2)) if points is None else points
        count = comm.bcast(len(points))
        try:
            return sample(space.dofmap, points, np.arange(len(points)), np.ones(len(points)), count)
        except OutsideError as error:
            others = f", and so do {error.count - 1} more" if error.count > 1 else ""
            raise ValueError(
                f"Point {error.row} at {format_point(error.point)} lies outside the mesh{others}. "
                + outside_hint(space)
            ) from None


def _segments(polylines: Any) -> tuple[Floats, Ints, int]:
    """The segments (n, 2, 2) of positive length, the polyline of each, and the line count."""
    try:
        given = [getattr(line, "coords", line) for line in polylines]
    except TypeError:
        raise ValueError(
            "LineIntegrals takes a list of polylines, each a list of points."
        ) from None
    lines = [as_points(line, f"Polyline {i}") for i, line in enumerate(given)]
    sizes = np.array([len(line) for line in lines], dtype=np.int64)
    if (sizes < 2).any():
        raise ValueError(
            f"Polyline {sizes.argmin()} has fewer than two points. Pass a list of polylines, as "
            "in LineIntegrals([[(0, 0), (1, 1)]])."
        )
    points = np.concatenate([np.zeros((0, 2)), *lines])
    starts = np.delete(np.arange(len(points)), offsets_of(sizes)[1:] - 1)
    segments = np.stack([points[starts], points[starts + 1]], axis=1)
    proper = (segments[:, 0] != segments[:, 1]).any(axis=1)
    return segments[proper], np.arange(len(lines)).repeat(sizes - 1)[proper], len(lines)


class LineIntegrals(_Sampled):
    """Integrals by arc length along polylines anywhere in the domain, through J.

    Args:
        polylines: A list whose entries are lists of points or Shapely line strings.
    """

    _LOAD = "along polyline"

    def __init__(self, polylines: Iterable[ArrayLike]) -> None:
        self.polylines: Any = list(polylines) if isinstance(polylines, Iterable) else polylines
        super().__init__(self.polylines if isinstance(polylines, Iterable) else ())

    def __len__(self) -> int:
        return len(self.polylines)

    def segments(self, comm: Comm) -> tuple[Floats, Ints, int]:
        """On rank 0 the segments (n, 2, 2), the line of each, and the line count. Collective."""
        return on_root(comm, lambda: _segments(self.polylines)) or _segments([])

    def _sample(self, space: FunctionSpace) -> Samples:
        comm = space.mesh.comm
        segments, lines, count = self.segments(comm)
        which, pieces = cut_segments(space.mesh.polygons, segments)
        s, weights = interval_rule(space.degree + 3)
        tangents = pieces[:, 1] - pieces[:, 0]
        points = pieces[:, :1] + s[:, None] * tangents[:, None]
        # The ends have no weight, but they too must lie in the domain.
        points = np.concatenate([segments.reshape(-1, 2), points.reshape(-1, 2)])
        rows = np.concatenate([lines.repeat(2), lines[which].repeat(len(s))])
        weights = np.append(np.zeros(2 * len(lines)), np.outer(np.hypot(*tangents.T), weights))
        try:
            samples = sample(space.dofmap, points, rows, weights, comm.bcast(count))
        except OutsideError as error:
            raise ValueError(
                f"Polyline {error.row} runs outside the mesh at {format_point(error.point)}. Cut "
                f"it to the domain. {outside_hint(space)}"
            ) from None
        return samples._replace(matrix=samples.matrix.tocsr().tocoo())


class Functionals(FunctionalSet):
    """Any linear forms in ``v`` or ``J(v)``. They follow their Constants and Functions."""

    def __init__(self, forms: Iterable[Any]) -> None:
        self.forms = [as_form(L) for L in (forms if isinstance(forms, Iterable) else [forms])]

    def __len__(self) -> int:
        return len(self.forms)

    @property
    def space(self) -> FunctionSpace | None:
        """The space of their test function."""
        given = (L.ufl_form for L in self.forms if isinstance(L.ufl_form, ufl.Form))
        return next((v.ufl_function_space() for L in given for v in L.arguments()), None)

    def expressions(self) -> list[Any]:
        """The integrands of their forms."""
        forms = (L.ufl_form for L in self.forms if isinstance(L.ufl_form, ufl.Form))
        return [integral.integrand() for L in forms for integral in L.integrals()]

    def roots(self, space: FunctionSpace) -> list[Node] | None:
        """The coefficients on which the values depend, or None if they depend on more."""
        read = [read_linear(L, space) for L in self.forms]
        if any(terms.loads or is_callback(terms.form.stabilization) for terms in read):
            return None
        return [node for terms in read for node in terms.roots]

    def matrix(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        """This rank's share, (N, local dofs), and the shape of the values. Collective."""
        triplets = Triplets((len(self), space.num_local))
        for i, L in enumerate(self.forms):
            values = VectorAssembler(read_linear(L, space, f"Functional {i}")).assemble()
            columns = np.flatnonzero(values)
            triplets.add(np.array(i), columns, values[columns])
        return triplets.matrix(), (len(self),)
