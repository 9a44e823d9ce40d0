"""Virtual element spaces that UFL takes as its own."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Any, NoReturn

import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.element.enhanced import Enhancement
from vemx.element.faces import face_elements
from vemx.element.family import Family
from vemx.element.registry import MAX_DEGREE, VirtualElement, create_family, is_count
from vemx.element.smooth import Smooth
from vemx.expression.places import BoundaryPoints, SimplexPoints
from vemx.mesh.core import Mesh, check_mesh
from vemx.polynomials import lanes
from vemx.polynomials.monomials import MultiIndex
from vemx.porting import Instead
from vemx.space.elements import Elements
from vemx.space.interpolation import Interpolant
from vemx.space.local import LocalElement


class FunctionSpace(ufl.FunctionSpace):
    """A virtual element space. Make one with `functionspace`.

    Attributes:
        mesh: The polygonal mesh.
        family: The `Family`, which knows all about this kind of space.
        degree: The degree k.
        sobolev: The highest order p of the derivatives that the dofs control. A conforming space
            lies in H^p.
        shape: The shape of a value.
        block_size: How often the family's dofs are copied: once for each component of a scalar
            family. The copies of one dof are neighbours in vectors.
        dim: The number of dofs on all ranks, boundary dofs and copies included.
        companion_bcs: The conditions that J respects in the loads of `with_conditions`.
    """

    companion_bcs: Sequence[Any] = ()
    _host: "FunctionSpace | None" = None

    _cpp_object = Instead(
        "For fem.locate_dofs_geometrical and locate_dofs_topological use vemx.boundary_dofs(V, "
        "marker_or_tag), and for fem.dirichletbc use vemx.dirichletbc."
    )
    element = Instead(
        "Make its functions with vemx.Function(V). Their interpolate takes a UFL expression as it "
        "is, with no fem.Expression."
    )
    tabulate_dof_coordinates = Instead(
        "Not all its dofs are values at points. Use vemx.boundary_dofs(V, marker) or vemx.Points."
    )

    def __init__(
        self,
        mesh: Mesh,
        degree: int,
        sobolev: int | None,
        shape: tuple[int, ...],
        family: Any = "VEM",
        enhancement: Enhancement = "orthogonal",
        limit: int = MAX_DEGREE,
    ) -> None:
        self.family: Family = create_family(
            family, degree, mesh.topology.dim, sobolev, enhancement, limit
        )
        if self.family.value_shape and shape:
            raise ValueError(f"{self.family.name} is vector-valued already. Leave out the shape.")
        super().__init__(mesh.ufl_domain(), VirtualElement(self.family, shape))
        self.mesh, self.topology, self.shape = mesh, mesh.topology, self.family.value_shape + shape
        self.degree, self.sobolev, self.block_size = (
            self.family.degree,
            self.family.sobolev,
            prod(shape),
        )
        self.elements = Elements.of(mesh.topology, self.family)
        self.dofmap = self.elements.dofmap
        self.dim: int = self.dofmap.numbering.total * self.block_size
        self.num_owned = self.dofmap.numbering.num_owned * self.block_size
        self.num_local = self.dofmap.numbering.size * self.block_size

    def with_degree(self, degree: int) -> "FunctionSpace":
        """The space of the same kind with another degree. Collective."""
        enhancement: Enhancement = getattr(self.family, "enhancement", "orthogonal")
        copies = self.shape[len(self.family.value_shape) :]
        kind = "VEM" if isinstance(self.family, Smooth) else type(self.family)
        return FunctionSpace(self.mesh, degree, self.sobolev, copies, kind, enhancement)

    @property
    def host(self) -> "FunctionSpace":
        """The space whose cell-local J serves this one; mostly itself. First use is collective."""
        if (element := self.family.companion_host) is None:
            return self
        if self._host is None:
            family, degree = element
            # A host may lie above the highest degree that users can ask for.
            self._host = FunctionSpace(self.mesh, degree, None, self.shape, family, limit=degree)
        return self._host

    def with_conditions(self, bcs: Sequence[Any]) -> "FunctionSpace":
        """An equal space, on which loads use the J that respects some conditions. Collective."""
        if self.host is self:
            return self
        other = copy(self)
        other.companion_bcs = bcs
        return other

    def has_trace(self, places: SimplexPoints) -> bool:
        """Whether `traces` gives its functions at some places, or at least their normal parts."""
        if not isinstance(places, BoundaryPoints):
            return False
        family = self.family
        return family.has_trace(places.dim) or (family.has_normal_trace and places.on_facets)

    def traces(self, places: Any, alpha: MultiIndex = ()) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Groups of g places, with their dofs (d, g) and the weights (components, d, q, g)."""
        family, entities = self.family, places.pieces.entities
        if places.dim < 2:
            dofs = self.dofmap.closure_dofs(places.dim, entities)
            weights = family.derivative_trace(
                self.elements.geometry_of(places), places.points, alpha
            )
            shape = family.value_size, len(dofs), *places.shape
            yield np.arange(len(entities)), dofs, np.broadcast_to(weights, shape)
            return
        for group, element in face_elements(family.on_faces, self.topology.faces, entities):
            weights = lanes.inner(element.l2_projection, element.basis(places.in_planes(group)))
            yield group, self.dofmap.closure_dofs(2, entities[group]), weights[None]

    def owned_dofs_of(self, value: Any) -> Floats:
        """The owned dofs of a number or an expression. Collective."""
        return Interpolant(self.elements, value, self.shape, "A mode")().ravel()[: self.num_owned]

    def constant(self, component: int) -> Floats:
        """The owned dofs of the function that is 1 in one component. Collective."""
        return self.owned_dofs_of(np.eye(prod(self.shape))[component].reshape(self.shape))

    def near_null_space(self, displacements: list[tuple[int, ...]]) -> list[Floats]:
        """The owned dofs of the functions that cost no energy if they are free. Collective.

        Args:
            displacements: The components of each elastic displacement, one for each axis. Each
                adds its rotations to the constants.
        """
        x = ufl.SpatialCoordinate(self.mesh) - ufl.as_vector(
            self.topology.bounds.reshape(2, -1).mean(axis=0)
        )
        modes = [self.constant(component) for component in range(prod(self.shape))]
        for along, (i, j) in product(displacements, combinations(range(self.mesh.dim), 2)):
            rotation = np.zeros(prod(self.shape), dtype=object)
            rotation[along[i]], rotation[along[j]] = -x[j], x[i]
            modes.append(self.owned_dofs_of(rotation.reshape(self.shape)))
        return modes

    def unrolled(self, dofs: Ints) -> Ints:
        """The places in a vector of all components of scalar dofs."""
        return (dofs[:, None] * self.block_size + np.arange(self.block_size)).ravel()

    @property
    def stride(self) -> int:
        """How many components take turns in a vector; 1 if they have no dofs of their own."""
        return self.family.value_size if self.family.interleaves_components else self.block_size

    def sub(self, component: int) -> "Component":
        """One component of a vector-valued space, for boundary conditions."""
        if not self.shape or self.stride < prod(self.shape) or component not in range(self.stride):
            raise ValueError(
                f"A space of shape {self.shape} has no component {component!r} with "
                "dofs of its own."
            )
        return Component(self, component)

    def local(self, cell: int) -> LocalElement:
        """One cell's dofs, basis and projections, on every rank; of one component if several."""
        comm, topology = self.mesh.comm, self.mesh.topology
        cell = comm.bcast(cell)
        if not isinstance(cell, int | np.integer) or not 0 <= cell < self.mesh.num_cells:
            raise ValueError(f"Cells are numbered 0 to {self.mesh.num_cells - 1}, not {cell!r}.")
        here = np.flatnonzero(topology.cell_ids[: topology.cells.num_owned] == cell)
        owner = comm.allreduce(comm.rank if len(here) else 0)
        local = LocalElement(self.elements, int(here[0])) if len(here) else None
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


def functionspace(
    mesh: Mesh,
    element: tuple[Any, ...],
    *,
    sobolev: int | None = None,
    enhancement: Enhancement = "orthogonal",
) -> FunctionSpace:
    """A space of virtual elements, or of piecewise polynomials.

    Args:
        mesh: The polygonal mesh.
        element: ``(family, k)``, or ``(family, k, (2,))`` for vector values; k is at most 12. The
            family is ``"VEM"`` (conforming), ``"NCVEM"`` (nonconforming), ``"DG"`` (piecewise
            polynomials), ``"VEM-div"`` (fluxes in H(div)), ``"VEM-Stokes"`` (velocities with a
            polynomial divergence), or a subclass of `Family`.
        sobolev: For ``"VEM"``: the space lies in H^sobolev, by default in H^1. Then k must be at
            least 2 sobolev - 1. Zero gives ``"DG"``.
        enhancement: For ``"VEM"``: how the moments of the highest degrees, which are no dofs, are
            defined. ``"orthogonal"`` is stable at every degree. ``"paper"`` gives the paper's
            space, which differs from degree 3 on.
    """
    check_mesh(mesh)
    if not (isinstance(element, tuple | list) and len(element) in (2, 3)):
        raise ValueError(
            f'element must be ("VEM", k) or ("VEM", k, (2,)), not {element!r}. Mixed elements '
            "are not supported: join spaces with ufl.MixedFunctionSpace. For finite elements, use "
            "dolfinx.fem.functionspace(mesh.triangulation, ...)."
        )
    shape = element[2] if len(element) == 3 else ()
    if not isinstance(shape, tuple | list) or not all(is_count(n) and n > 0 for n in shape):
        raise ValueError(f"The value shape must be a tuple such as (2,), not {shape!r}.")
    return FunctionSpace(mesh, element[1], sobolev, tuple(map(int, shape)), element[0], enhancement)
