"""Where the dofs of several fields lie in one vector."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from vemx.arrays import Floats, Ints, offsets_of
from vemx.space.bcs import DirichletBC, as_bcs, prescribed_values
from vemx.space.constraints import Constraints, constraints_of
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace


def fields_with(spaces: Sequence[FunctionSpace], space: Any) -> list[int]:
    """The fields that have this very space, or else those that have an equal one."""
    same = [i for i, V in enumerate(spaces) if V is space]
    return same or [i for i, V in enumerate(spaces) if isinstance(space, type(V)) and space == V]


def _is_pair(given: Any) -> bool:
    is_two = isinstance(given, list | tuple) and len(given) == 2
    return is_two and isinstance(given[1], FunctionSpace)


class Layout:
    """The fields of a problem. Each rank holds its dofs of one field after another.

    Attributes:
        spaces: The space of each field.
        is_mixed: Whether the user gives and gets a list of Functions, and not a single one.
        labels: The place of each field in the user's mixed space, which may have more.
        start: The global number of this rank's first dof.
        num_owned: The number of dofs that this rank owns.
        dim: The number of dofs on all ranks.
        slices: Where each field lies among the owned dofs.
    """

    def __init__(
        self,
        spaces: Sequence[FunctionSpace],
        is_mixed: bool = False,
        labels: Sequence[int] | None = None,
    ) -> None:
        self.labels = tuple(labels or range(len(spaces)))
        self.spaces, self.is_mixed = tuple(spaces), is_mixed or len(spaces) > 1
        if any(V.topology is not spaces[0].topology for V in spaces):
            raise ValueError("The spaces of a mixed form must live on the same mesh.")
        self.comm = spaces[0].mesh.comm
        offsets = offsets_of(np.array([V.num_owned for V in spaces])).tolist()
        self.slices = list(map(slice, offsets[:-1], offsets[1:]))
        self.num_owned, self.dim = offsets[-1], sum(V.dim for V in spaces)
        self.start = sum(V.dofmap.numbering.start * V.block_size for V in spaces)

    def __len__(self) -> int:
        return len(self.spaces)

    @cached_property
    def _counts(self) -> Ints:
        """(ranks, fields): the numbers of owned dofs."""
        return np.array(self.comm.allgather([V.num_owned for V in self.spaces]))

    def numbers(self, field: int, in_space: Ints) -> Ints:
        """The global numbers of some dofs, from those in their own space. Collective."""
        counts = self._counts
        in_layout = offsets_of(counts.ravel())[field : -1 : len(self)]
        starts = offsets_of(counts[:, field])[:-1]
        owners = np.searchsorted(starts, in_space, side="right") - 1
        return (in_space + (in_layout - starts)[owners]).astype(PETSc.IntType)

    def index_set(self, owned: Ints) -> PETSc.IS:
        """The global numbers of some owned dofs."""
        return PETSc.IS().createGeneral((owned + self.start).astype(PETSc.IntType), comm=self.comm)

    def create_vector(self) -> PETSc.Vec:
        """A ghosted vector. For one field it has the layout of that space's Functions."""
        ghosts, block_size = self.spaces[0].dofmap.numbering.ghosts, self.spaces[0].block_size
        if len(self) > 1:
            of_spaces = [V.unrolled(V.dofmap.numbering.ghosts) for V in self.spaces]
            ghosts = np.concatenate([self.numbers(*pair) for pair in enumerate(of_spaces)])
            block_size = 1
        size = (self.num_owned, self.dim)
        return PETSc.Vec().createGhost(ghosts.astype(PETSc.IntType), size, block_size, self.comm)

    def embedded(self, field: int, owned: Floats) -> Floats:
        """The owned entries of one field, or columns of them, with zeros for the other fields."""
        whole = np.zeros((self.num_owned, *owned.shape[1:]))
        whole[self.slices[field]] = owned
        return whole

    def field_of(self, space: Any, what: str) -> int:
        """The one field that has a space. ``what`` names the space in messages."""
        found = fields_with(self.spaces, space)
        if not found:
            raise ValueError(f"{what} must be one of the spaces of the problem's fields.")
        if len(found) > 1:
            raise ValueError(
                f"{what} could mean any of the fields {found}. Give each field a space of its own, "
                "by calling vemx.functionspace once for each, and use that very object."
            )
        return found[0]

    def paired(self, given: Any, name: str) -> list[tuple[Any, int]]:
        """Things with their fields, from a pair of a thing and a space, or a list of such pairs.

        With one field, the thing alone will do.
        """
        pairs = [given] if _is_pair(given) else given
        if isinstance(pairs, list | tuple) and pairs and all(map(_is_pair, pairs)):
            return [(thing, self.field_of(V, f"The space beside {name}")) for thing, V in pairs]
        if len(self) > 1:
            raise ValueError(
                f"The problem has several fields, so {name} must say which is meant. Give a pair "
                f"({name}, Q) with that field's space Q."
            )
        return [(given, 0)]

    def conditions(self, bcs: Any) -> list[list[DirichletBC]]:
        """The conditions of each field, from none, one or a list of them."""
        by_field: list[list[DirichletBC]] = [[] for _ in self.spaces]
        for bc in [] if bcs is None else bcs if isinstance(bcs, Sequence) else [bcs]:
            field = 0
            if len(self) > 1 and isinstance(bc, DirichletBC):
                field = self.field_of(bc.function_space, "The space of a boundary condition")
            by_field[field] += as_bcs([bc], self.spaces[field])
        return by_field

    def checked(self, bcs: Any) -> list[DirichletBC]:
        """Those conditions as one list."""
        return [bc for conditions in self.conditions(bcs) for bc in conditions]

    def constraints(self, bcs: Any) -> Constraints:
        """What some conditions prescribe of the owned dofs."""
        return Constraints.joined(list(map(constraints_of, self.spaces, self.conditions(bcs))))

    def prescribed_values(self, bcs: Any) -> Floats:
        """The owned dofs with their prescribed values, zero if free. Collective."""
        return np.concatenate(list(map(prescribed_values, self.spaces, self.conditions(bcs))))

    def functions(self, u: Any = None, name: str = "u") -> list[Function]:
        """A Function for each field: the user's, checked, or else new ones."""
        if u is None:
            suffixes = range(len(self)) if self.is_mixed else [""]
            return [Function(V, f"{name}{i}") for V, i in zip(self.spaces, suffixes, strict=True)]
        given = list(u) if self.is_mixed and isinstance(u, list | tuple) else [u]
        spaces = tuple(f.function_space if isinstance(f, Function) else None for f in given)
        if spaces == self.spaces and len(set(map(id, given))) == len(given):
            return given
        if self.is_mixed:
            raise ValueError(
                f"{name} must be a list of {len(self)} different vemx.Functions, one for each "
                "field, in the order of the spaces."
            )
        raise ValueError(f"{name} must be a vemx.Function of the trial function's space.")

    def for_user(self, functions: list[Function]) -> Any:
        """The list of a mixed problem, or the one Function of any other."""
        return list(functions) if self.is_mixed else functions[0]

    def gather(self, functions: Sequence[Function]) -> Floats:
        """A copy of the owned dofs of a Function for each field."""
        return np.concatenate([f.x.array[: f.function_space.num_owned] for f in functions])

    def scatter(self, owned: Floats, functions: Sequence[Function]) -> None:
        """Write owned dofs into a Function for each field, and into its ghosts. Collective."""
        for part, function in zip(self.slices, functions, strict=True):
            function.x.array[: function.function_space.num_owned] = owned[part]
            function.x.scatter_forward()
