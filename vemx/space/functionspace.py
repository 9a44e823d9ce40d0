"""Virtual element spaces that UFL takes as its own."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any, NoReturn

import numpy as np
import ufl

from vemx.arrays import Ints
from vemx.element.base import Enhancement
from vemx.mesh.core import Mesh, check_mesh
from vemx.space.dofmap import DofMap
from vemx.space.local import LocalElement

MAX_DEGREE = 12


@dataclass(frozen=True)
class VirtualElement(ufl.AbstractFiniteElement):
    """What UFL needs to know about a space."""

    degree: int
    sobolev: int
    shape: tuple[int, ...]
    enhancement: Enhancement

    def __str__(self) -> str:
        return repr(self)

    @property
    def sobolev_space(self) -> Any:
        """L2, H1 or H2, which stands for all higher orders."""
        return (ufl.L2, ufl.H1, ufl.H2)[min(self.sobolev, 2)]

    @property
    def pullback(self) -> Any:
        """Values are not mapped."""
        return ufl.identity_pullback

    @property
    def embedded_superdegree(self) -> int:
        """The degree of the projection."""
        return self.degree

    @property
    def embedded_subdegree(self) -> int:
        """The degree of the polynomials in the space."""
        return self.degree

    @property
    def cell(self) -> Any:
        """The cell of the triangulation."""
        return ufl.triangle

    @property
    def reference_value_shape(self) -> tuple[int, ...]:
        """The shape of a value."""
        return self.shape

    @property
    def sub_elements(self) -> list[Any]:
        """The components' scalar element, once for each, as ``ufl.split`` wants it."""
        return [replace(self, shape=())] * prod(self.shape) if self.shape else []


class FunctionSpace(ufl.FunctionSpace):
    """A virtual element space. Make one with `functionspace`.

    Attributes:
        mesh: The polygonal mesh.
        degree: The degree k of the polynomials in the space.
        sobolev: The order p of the space H^p in which it lies.
        block_size: The number of components. Those of one dof are neighbours in vectors.
        dim: The number of dofs on all ranks, boundary dofs and components included.
    """

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        sobolev: int,
        shape: tuple[int, ...],
        enhancement: Enhancement = "orthogonal",
    ) -> None:
        super().__init__(mesh.ufl_domain(), VirtualElement(degree, sobolev, shape, enhancement))
        self.mesh, self.degree, self.sobolev, self.shape = mesh, degree, sobolev, shape
        self.dofmap = DofMap.of(mesh.polygons, degree, sobolev, enhancement)
        self.block_size = prod(shape)
        self.dim: int = self.dofmap.numbering.total * self.block_size
        self.num_owned = self.dofmap.numbering.num_owned * self.block_size
        self.num_local = self.dofmap.numbering.size * self.block_size

    def unrolled(self, dofs: Ints) -> Ints:
        """The places in a vector of all components of scalar dofs."""
        return (dofs[:, None] * self.block_size + np.arange(self.block_size)).ravel()

    def sub(self, component: int) -> "Component":
        """One component of a vector-valued space, for boundary conditions."""
        if not self.shape or component not in range(self.block_size):
            raise ValueError(f"A space of shape {self.shape} has no component {component!r}.")
        return Component(self, component)

    def local(self, cell: int) -> LocalElement:
        """One cell's dofs, basis and projections, on every rank; of one component if several."""
        comm, polygons = self.mesh.comm, self.mesh.polygons
        cell = comm.bcast(cell)
        if not isinstance(cell, int | np.integer) or not 0 <= cell < self.mesh.num_cells:
            raise ValueError(f"Cells are numbered 0 to {self.mesh.num_cells - 1}, not {cell!r}.")
        here = np.flatnonzero(polygons.cell_ids[: polygons.cells.num_owned] == cell)
        owner = comm.allreduce(comm.rank if len(here) else 0)
        local = LocalElement(self.dofmap, int(here[0])) if len(here) else None
        return comm.bcast(local, root=owner)


@dataclass(frozen=True)
class Component:
    """One component of a vector-valued space."""

    space: FunctionSpace
    index: int

    def collapse(self) -> NoReturn:
        """Refuse, since a condition on a component needs no space of its own."""
        raise ValueError(
            "V.sub(i).collapse() is not supported. dirichletbc takes V.sub(i) with any scalar "
            'value, and functionspace(mesh, ("VEM", k)) is the space of one component.'
        )


def check_space(space: object, name: str = "V") -> None:
    """Refuse what is not a vemx space."""
    if not isinstance(space, FunctionSpace):
        kind = f"{type(space).__module__}.{type(space).__name__}"
        raise ValueError(f"{name} must come from vemx.functionspace, but it is a {kind}.")


def _is_count(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value) >= 0


def functionspace(
    mesh: Mesh,
    element: tuple[Any, ...],
    *,
    sobolev: int = 1,
    enhancement: Enhancement = "orthogonal",
) -> FunctionSpace:
    """The enhanced conforming virtual element space.

    Args:
        mesh: The polygonal mesh.
        element: ``("VEM", k)``, or ``("VEM", k, (2,))`` for vector values; k is at most 12.
        sobolev: The space lies in H^sobolev. Zero gives piecewise polynomials. Otherwise k must
            be at least 2 sobolev - 1.
        enhancement: How the moments of the highest degrees, which are no dofs, are defined.
            ``"orthogonal"`` is stable at every degree. ``"paper"`` gives the paper's space, which
            differs from degree 3 on.
    """
    check_mesh(mesh)
    is_tuple = isinstance(element, tuple | list) and len(element) in (2, 3)
    if not is_tuple or str(element[0]).upper() != "VEM":
        raise ValueError(
            f'element must be ("VEM", k) or ("VEM", k, (2,)), not {element!r}. Mixed elements '
            'are not supported: for n fields use ("VEM", k, (n,)). For finite elements, use '
            "dolfinx.fem.functionspace(mesh.triangulation, ...)."
        )
    degree, shape = element[1], element[2] if len(element) == 3 else ()
    if not isinstance(shape, tuple | list) or not all(_is_count(n) and n > 0 for n in shape):
        raise ValueError(f"The value shape must be a tuple such as (2,), not {shape!r}.")
    if not _is_count(sobolev):
        raise ValueError(f"sobolev must be a whole number from 0 up, not {sobolev!r}.")
    if enhancement not in ("orthogonal", "paper"):
        raise ValueError(f'enhancement must be "orthogonal" or "paper", not {enhancement!r}.')
    least = max(2 * sobolev - 1, 0)
    if not _is_count(degree) or degree < least:
        hint = " Piecewise constants are degree 0 with sobolev=0." if degree == 0 else ""
        raise ValueError(
            f"The degree must be a whole number, at least {least} for sobolev={sobolev}, not "
            f"{degree!r}.{hint}"
        )
    if degree > MAX_DEGREE:
        raise ValueError(
            f"The degree {degree} is above the limit of {MAX_DEGREE}, beyond which round-off "
            "takes over. Refine the mesh instead."
        )
    return FunctionSpace(mesh, int(degree), int(sobolev), tuple(int(n) for n in shape), enhancement)
