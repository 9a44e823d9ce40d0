"""Sets of linear functionals, and their sums."""

from abc import ABC, abstractmethod
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from vemx.arrays import Floats, sum_by
from vemx.expression.evaluation import NonFiniteError
from vemx.expression.nodes import Node
from vemx.forms.loads import Load, current_values
from vemx.forms.values import Factors
from vemx.functionals.shares import LoadShares
from vemx.parallel import from_root, raising_on_all_ranks, summed
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace


def current_weights(weights: Any, shape: tuple[int, ...]) -> Floats:
    """The current weights, one for each value."""
    given = np.asarray(current_values(weights))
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
    """N linear functionals, which serve as a load, as sensors, and for reading a solution.

    A subclass needs only `__len__` and `matrix`. The built-in ones take their data from rank 0.
    """

    #: Whether they hold values at points, which no H^1 norm bounds.
    is_pointwise = False

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def matrix(self, space: FunctionSpace) -> tuple[Any, tuple[int, ...]]:
        """This rank's share of their matrix, and the shape of their values. Collective.

        The share is a SciPy sparse matrix with a row for each value, and a column for each entry
        of a Function's ``x.array``, ghosts included. The shares of all ranks add up. The shape is
        (N,), or (N, components) for functionals that read each component of a vector.
        """

    def entries(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        """What `matrix` returns, checked, and in coordinate format. Collective."""
        result = self.matrix(space)
        with raising_on_all_ranks(space.mesh.comm):
            is_pair = (
                isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], tuple)
            )
            if not (is_pair and sparse.issparse(result[0])):
                raise ValueError(
                    f"{type(self).__name__}.matrix must return a SciPy sparse matrix and the shape "
                    "of the values, as in (matrix, (len(self),))."
                )
            if result[0].shape != (expected := (prod(result[1]), space.num_local)):
                raise ValueError(
                    f"The matrix of {type(self).__name__} has the shape {result[0].shape}, but it "
                    f"needs a row for each value and a column for each local dof: {expected}."
                )
            matrix = result[0].tocoo()
            for row in matrix.row[~np.isfinite(matrix.data)][:1]:
                raise NonFiniteError(
                    f"Row {row} of the matrix of {type(self).__name__} holds NaN or infinity. Look "
                    "for a division by zero in it."
                )
        return matrix, result[1]

    def factors(self, space: FunctionSpace) -> tuple[Factors, tuple[int, ...]]:
        """What `entries` returns, as a product that may be far smaller. Collective."""
        matrix, shape = self.entries(space)
        return [matrix], shape

    @property
    def parts(self) -> list["FunctionalSet"]:
        """The terms of a sum of sets, or else the set itself."""
        return [self]

    def roots(self, space: FunctionSpace) -> list[Node] | None:
        """All that the matrix depends on, if watching that is cheaper than making it again."""
        return None

    def add_to_estimate(self, shares: LoadShares, weights: Floats) -> None:
        """Tell the error estimator of a load with these weights, one for each value. Collective.

        By default it counts as forces at the dofs. That is right for a concentrated load, and
        makes `adapt` refine more than it needs to under a smooth one.
        """
        space, matrix = shares.space, self.entries(shares.space)[0]
        numbering, topology = space.dofmap.numbering, space.topology
        load = (matrix.T @ weights).reshape(-1, space.block_size)
        sizes, owned = (
            np.abs(numbering.update(numbering.reduce(load))),
            np.arange(topology.cells.num_owned),
        )
        for cells in topology.alike(owned):
            shares.forces[cells] += sizes[space.dofmap.cell_dofs(cells)].sum(axis=0)

    @property
    def space(self) -> FunctionSpace | None:
        """The space that they are written for, if any."""
        return None

    def on(self, space: FunctionSpace) -> "FunctionalSet":
        """The same functionals for another space of the mesh. Most serve every space already."""
        return self

    def expressions(self) -> list[Any]:
        """The UFL expressions on which they depend."""
        return []

    def __call__(self, uh: Function) -> Floats:
        """The values on every rank: shape (N,), or (N, components) on a vector space."""
        if not isinstance(uh, Function):
            raise ValueError(f"Functionals are applied to a vemx.Function, not to {type(uh)}.")
        factors, shape = self.factors(uh.function_space)
        uh.synchronise()
        values = uh.x.array
        for matrix in reversed(factors):
            values = sum_by(matrix.row, matrix.data * values[matrix.col], matrix.shape[0])
        return summed(uh.function_space.mesh.comm, values).reshape(shape)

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
        """Add factor * (their weighted sum) to (local dofs, blocks). Collective."""
        (*outer, matrix), shape = self.factors(space)
        values = from_root(space.mesh.comm, lambda: current_weights(weights, shape)).ravel()
        if not np.isfinite(factor):
            raise NonFiniteError(f"A load is scaled by {factor}. Check its Constants.")
        for part in self.parts:
            part.check_as_source(space)
        for left in outer:
            values = sum_by(left.col, left.data * values[left.row], left.shape[1])
        np.add.at(vector.ravel(), matrix.col, factor * matrix.data * values[matrix.row])

    def check_as_source(self, space: FunctionSpace) -> None:  # noqa: B027
        """After `matrix`, warn if a load of this kind is not to be trusted. Collective."""

    def __add__(self, other: "FunctionalSet") -> "FunctionalSet":
        return _Joined(self, other) if isinstance(other, FunctionalSet) else NotImplemented

    def __radd__(self, other: Any) -> "FunctionalSet":
        return self if isinstance(other, int) and other == 0 else NotImplemented


class _Joined(FunctionalSet):
    def __init__(self, *parts: FunctionalSet) -> None:
        self._parts = [p for part in parts for p in part.parts]
        self.is_pointwise = any(part.is_pointwise for part in parts)

    @property
    def parts(self) -> list[FunctionalSet]:
        return self._parts

    def on(self, space: FunctionSpace) -> FunctionalSet:
        return _Joined(*(part.on(space) for part in self._parts))

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @property
    def space(self) -> FunctionSpace | None:
        return next((part.space for part in self.parts if part.space is not None), None)

    def expressions(self) -> list[Any]:
        return [expression for part in self.parts for expression in part.expressions()]

    def matrix(self, space: FunctionSpace) -> tuple[sparse.coo_array, tuple[int, ...]]:
        matrices, shapes = zip(*(part.entries(space) for part in self.parts), strict=True)
        stacked = sparse.coo_array(sparse.vstack(matrices))
        if all(shape[1:] == shapes[0][1:] for shape in shapes):
            return stacked, (sum(shape[0] for shape in shapes), *shapes[0][1:])
        return stacked, (stacked.shape[0],)

    def add_to_estimate(self, shares: LoadShares, weights: Floats) -> None:
        for part in self.parts:
            own, weights = np.split(weights, [part.entries(shares.space)[0].shape[0]])
            part.add_to_estimate(shares, own)
