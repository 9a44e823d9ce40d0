"""A family: every fact about one kind of space."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any, ClassVar, Protocol

import ufl

from vemx.arrays import Bools, Floats, Ints
from vemx.element.element import Element
from vemx.polynomials.monomials import MultiIndex
from vemx.polynomials.simplices import Simplices


class Sample(Protocol):
    """A given function on m entities of one dimension, from which `Family.dofs_of` takes dofs.

    The last axis of its results runs over the function's components.
    """

    @property
    def dim(self) -> int:
        """The dimension of the entities: 0 for vertices, 1 for edges, and so on."""

    @property
    def geometry(self) -> Simplices:
        """The vertices or edges. An edge's corners follow its own direction."""

    def rule(self, degree: int) -> tuple[Floats, Floats]:
        """Barycentric points and weights, for the function times polynomials of a degree."""

    def values(self, points: Floats, alpha: MultiIndex = ()) -> Floats:
        """(q, m, components): the function or a derivative, at barycentric points (q, dim + 1)."""

    def moments(self, degree: int) -> Floats:
        """(polynomials, m, components): its means against each entity's orthonormal basis."""

    def elements(self) -> Iterator[tuple[Ints, Any]]:
        """For cells: groups of their positions, each with the family's `Element` on them."""

    @property
    def facets(self) -> "Sample":
        """For cells: the same function on all their facets."""

    def facets_of(self, group: Ints) -> Ints:
        """(facets of a cell, lanes): the positions in `facets` for a group from `elements`."""


@dataclass(frozen=True)
class Family(ABC):
    """One kind of space, of one degree. Subclass it to add a kind of your own.

    A subclass gives `entity_dofs`, `element` and `dofs_of`, and overrides the facts in which it
    differs from the defaults. Those describe a scalar virtual element for second-order problems
    that is continuous nowhere and has no companion.

    Attributes:
        degree: The k of ``functionspace(mesh, (family, k))``.
        dim: The dimension of the mesh.
    """

    degree: int
    dim: int = 2

    #: The dimensions of the meshes that it serves.
    dims: ClassVar[tuple[int, ...]] = (2,)
    #: The shape of the element's values. A scalar family can also be copied for each component.
    value_shape: ClassVar[tuple[int, ...]] = ()
    #: Whether a vector-valued element's dofs take its components in turn, as copies would.
    interleaves_components: ClassVar[bool] = False
    #: Whether the space holds more than polynomials, and so needs a stabilisation.
    is_virtual: ClassVar[bool] = True
    #: Whether the dofs hold derivatives. They are then scaled by lengths of the vertices.
    dofs_hold_derivatives: ClassVar[bool] = False
    #: Whether forms may hold any first derivative. If not, they may hold only the divergence.
    has_gradient: ClassVar[bool] = True
    #: Whether `trace` gives a vector's normal part on the edges, although `has_trace` is false.
    has_normal_trace: ClassVar[bool] = False
    #: Whether the residual estimator holds, which assumes a space that lies in H1 or H2.
    has_estimator: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.dim not in self.dims:
            raise ValueError(
                f"The family {self.name} exists only in {self.dims[0]}D, but the mesh is "
                f'{self.dim}D. Use ("VEM", k) with the default sobolev, or ("DG", k).'
            )
        if self.degree < self.least_degree:
            hint = ' Piecewise constants are ("DG", 0).' if self.degree == 0 else ""
            raise ValueError(
                f"The degree must be a whole number, at least {self.least_degree} for "
                f"{self.name}, not {self.degree}.{hint}"
            )

    @property
    @abstractmethod
    def entity_dofs(self) -> tuple[int, ...]:
        """How many dofs each vertex, edge (and face, in 3D) and cell has.

        A cell lists its dofs by these dimensions, and entity by entity within each.
        """

    @abstractmethod
    def element(self, cells: Any) -> Element:
        """The element on a batch of cells, which are `PolygonCells` or `PolyhedronCells`."""

    @abstractmethod
    def dofs_of(self, sample: Sample) -> Floats:
        """(dofs of one entity, m, copies): the dofs of a function on entities that have some.

        A scalar family returns a copy for each component, and a vector-valued one a single one.
        """

    @property
    def name(self) -> str:
        """How messages name it."""
        return type(self).__name__

    @property
    def least_degree(self) -> int:
        """The lowest degree that it has."""
        return 1

    @property
    def polynomial_degree(self) -> int:
        """The degree of the polynomial that stands for a function in a cell."""
        return self.degree

    @property
    def value_size(self) -> int:
        """The number of components of the element."""
        return prod(self.value_shape)

    @property
    def sobolev(self) -> int:
        """The highest order of the derivatives that the dofs control."""
        return 1

    @property
    def max_derivative(self) -> float:
        """The highest order of the derivatives that a form may hold."""
        return self.sobolev if self.is_virtual else inf

    @property
    def sobolev_space(self) -> Any:
        """UFL's name of the space in which the functions lie, such as ``ufl.H1``."""
        return ufl.L2

    def check_gradient(self) -> None:
        """Refuse a first derivative other than the divergence, if the functions have no others."""
        if not self.has_gradient:
            raise ValueError(
                f"A function of {self.name} has a divergence, but no gradient and no other "
                "derivative. Write div(u), differentiate its polynomial vemx.project(u), or use "
                '"VEM-Stokes".'
            )

    def highest_projection(self, order: int) -> int:
        """The highest degree onto which `Element.projected` can project a derivative."""
        return self.polynomial_degree - order

    def dof_orders(self, dim: int) -> Ints | None:
        """(orientations, dofs): the order in which a cell sees an entity's dofs, if that varies.

        An edge has the orientation 0 along its own direction, and 1 against it. Dofs that change
        their sign instead need no order: the element multiplies by ``cells.directions``.
        """
        return None

    def has_trace(self, dim: int) -> bool:
        """Whether a function has one value on the entities of a dimension, given by `trace`.

        If not, each cell shows its own polynomial there.
        """
        return False

    def trace(self, entities: Simplices, points: Floats) -> Floats:
        """(components, dofs, q, m or 1): the values at barycentric points of entities.

        The dofs are those of the entity's vertices, followed by its own. This is not called for
        the faces of polyhedra, where the trace is the L2 projection of `on_faces`.
        """
        raise NotImplementedError(f"{self.name} has a trace, so it must override Family.trace.")

    @property
    def trace_order(self) -> int:
        """The highest order of the derivatives that have one value where the function has."""
        return 0

    def derivative_trace(self, entities: Simplices, points: Floats, alpha: MultiIndex) -> Floats:
        """`trace` for a derivative up to `trace_order`. Override it if that is above zero."""
        return self.trace(entities, points)

    @property
    def on_faces(self) -> "Family":
        """In 3D, the plane family that the faces carry if there is a trace on them."""
        return replace(self, dim=2)

    def stabilization_weight(self, order: int, volume: Floats, dofs: Ints) -> Floats | float:
        """What a unit coefficient of the derivatives of one order adds to the stabilising factor.

        It is about the squared seminorm of that order of a function with one unit dof, over that
        of the first order.
        """
        weight = volume ** (2 * (1 - order) / self.dim)
        return weight / dofs**2 if order == 0 else weight

    @property
    def prefers_dofi_dofi(self) -> bool:
        """Whether a factor given to `form` multiplies dofi-dofi, not `Element.stabilization`."""
        return False

    @property
    def condensable_dofs(self) -> int:
        """How many dofs of a cell are eliminated before multigrid: its own, if it has others."""
        return self.entity_dofs[-1] if any(self.entity_dofs[:-1]) else 0

    @property
    def companion_degree(self) -> int | None:
        """The polynomial degree of J v on each simplex, if there is a companion J."""
        return None

    @property
    def companion_element(self) -> tuple[str, int | None]:
        """DOLFINx's name and degree of the element in which J v lies, such as ``("RT", 2)``."""
        return "Lagrange", self.companion_degree

    @property
    def companion_is_split(self) -> bool:
        """Whether J v is a polynomial only on the thirds of each triangle around its centroid."""
        return False

    @property
    def companion_host(self) -> tuple[Any, int] | None:
        """For a J that is not local to a cell, the element whose J follows `into_host`."""
        return None

    def into_host(self, elements: Any, host: Any, prescribed: Bools) -> Any:
        """The SciPy sparse matrix from one copy's local dofs to those of `companion_host`.

        Only the rows of the owned cells' dofs must be right, so no communication is needed.

        Args:
            elements: The `Elements` of this family on the mesh.
            host: Those of the host.
            prescribed: On which local facets J v must vanish if their dofs do.
        """
        raise NotImplementedError(f"{self.name} has a host, so it must override Family.into_host.")

    def host_vertex_functions(self, host: Any) -> Any:
        """The sparse matrix that moves the host's vertex values and keeps all moments, if any.

        With it, J of a solution takes the Dirichlet values at the vertices.
        """
        return None

    @property
    def has_continuous_companion(self) -> bool:
        """Whether J v has one value at each point, so that sensors and pictures show it."""
        return self.companion_degree is not None and self.companion_element[0] == "Lagrange"

    @property
    def has_local_values(self) -> bool:
        """Whether that value follows from the dofs of the point's cell alone."""
        return self.has_continuous_companion and self.companion_host is None

    @property
    def dofs_bound_values(self) -> bool:
        """Whether a function is nowhere negative exactly if its dofs are not."""
        return False

    @property
    def bounds_point_values(self) -> bool:
        """Whether the space's norm bounds a function's value at a point."""
        return 2 * self.sobolev > self.dim

    @property
    def locks_on_simplices(self) -> bool:
        """Whether nearly incompressible materials lock on triangles, whatever the stabilisation."""
        return False

    @property
    def has_korn_inequality(self) -> bool:
        """Whether only rigid motions are without strain, as elasticity needs."""
        return True

    def doubt_about_point_loads(self, convex: bool) -> str | None:
        """A warning, if point loads in convex cells, or else in others, are not to be trusted."""
        return None
