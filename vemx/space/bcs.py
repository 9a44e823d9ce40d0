"""Dirichlet boundary conditions."""

from collections.abc import Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from vemx.arrays import Bools, Floats, Ints
from vemx.communicators import free_dropped
from vemx.expression.places import BoundaryPoints
from vemx.mesh import tags as tagging
from vemx.parallel import anywhere, raising_on_all_ranks
from vemx.space.constraints import Meeting, constraints_of
from vemx.space.function import Function
from vemx.space.functionspace import Component, FunctionSpace, check_space
from vemx.space.interpolation import Interpolant
from vemx.space.selection import Dofs, check_origin, component_of, select, supports_in, whole_space
from vemx.space.supports import check_derivatives, simple_support, value_dofs, warn_of_lost_ties


def boundary_dofs(
    V: FunctionSpace | Component,
    where: Any = None,
    *,
    tags: Any = None,
    derivatives: int | None = None,
    corner_angle: float | None = None,
) -> NDArray[np.int32]:
    """The dofs on a part of the boundary, as places in this rank's ``x.array``.

    For ``sobolev >= 2`` they include the derivatives by default, which clamps a plate.

    Args:
        V: A space, or one of its components ``V.sub(i)``.
        where: A facet tag, a group's name, a marker callable, or a list of these; by default the
            whole boundary. A marker selects the boundary's vertices at which it holds and the
            edges between them. Tagged edges may lie inside the domain.
        tags: The facet tags to look in, if not the mesh's.
        derivatives: For ``sobolev=2``, 0 prescribes the value alone, which gives a simple support.
            The array then also knows the edges' directions, and so do its copies and joins.
        corner_angle: For a simple support that follows a curve: where its edges turn by at most
            this many degrees, they count as smooth. By default every turn is a corner.
    """
    space = whole_space(V)
    dofmap, mesh = space.dofmap, space.mesh
    if not any(dofmap.counts[:-1]):
        raise ValueError(
            'Piecewise polynomials ("DG", or sobolev=0) have no boundary dofs. Use "VEM" with '
            "sobolev=1, or impose the condition weakly with ds terms."
        )
    facet_tags = space.topology.facet_tags
    if tags is not None:
        facet_tags = tagging.from_meshtags(mesh.ufl_domain(), space.topology.dim - 1, tags)
    chosen = np.zeros(dofmap.numbering.size, dtype=bool)
    is_simple = check_derivatives(space, derivatives, corner_angle)
    entities, supports = select(space, where, facet_tags), []
    if is_simple:
        vertices, edges = (
            np.concatenate([e.ravel() for d, e in entities if d == dim]) for dim in (0, 1)
        )
        held, support = simple_support(space, vertices, edges, component_of(V), corner_angle)
        chosen[held], supports = True, [support]
    else:
        for dim, some in entities:
            chosen[dofmap.entity_dofs(dim, some)] = True
    dofs = np.flatnonzero(dofmap.numbering.update(dofmap.numbering.reduce(chosen, np.logical_or)))
    places = space.unrolled(dofs)
    if isinstance(V, Component):
        places = places[places % space.stride == V.index]
    result = places.astype(np.int32).view(Dofs)
    result.origins = frozenset(
        [(space.ufl_domain().ufl_id(), space.ufl_element(), component_of(V))]
    )
    result.supports = tuple(supports)
    return result


class DirichletBC:
    """Prescribed dofs. Make them with `dirichletbc`.

    Attributes:
        function_space: The space.
        dofs: The places in ``x.array`` of the prescribed dofs that this rank owns.
        ties: For slanted simple supports, pairs of dofs and the combinations that are prescribed.
        has_ties: Whether any rank has some.
        supported: (owned facets, blocks), which are simply supported.
    """

    def __init__(self, value: Any, dofs: ArrayLike, V: FunctionSpace | Component) -> None:
        self.function_space = space = whole_space(V)
        if space.family.has_normal_trace and isinstance(value, Real) and value != 0:
            raise ValueError(
                f"A condition on {space.family.name} takes a vector, not the number {value}. For "
                f"that outflow, pass {value} * ufl.FacetNormal(mesh)."
            )
        numbering, size = space.dofmap.numbering, space.block_size
        chosen = np.zeros((numbering.size, size), dtype=bool)
        with raising_on_all_ranks(space.mesh.comm):
            check_origin(dofs, V)
            given = np.asarray(dofs).ravel()
            whole = given.dtype.kind in "iu"
            if len(given) and not (whole and given.min() >= 0 and given.max() < space.num_local):
                raise ValueError(
                    f"dofs must be places in this rank's {space.num_local} dofs of V. Take them "
                    "from vemx.boundary_dofs(V) with the same V."
                )
            chosen.ravel()[given.astype(np.int64)] = True
        if isinstance(V, Component):
            chosen.reshape(-1, space.stride)[:, np.arange(space.stride) != V.index] = False
        numbering.reduce(chosen, np.logical_or)
        self._supports = supports_in(dofs)
        self.ties = [support.ties(space, chosen) for support in self._supports]
        self.has_ties = any(support.has_ties for support in self._supports)
        if space.sobolev == 2:
            warn_of_lost_ties(space, chosen, self.ties)
        self.supported = np.zeros((space.topology.facets.num_owned, size), dtype=bool)
        for support in self._supports:
            self.supported |= support.facets(space, numbering.update(chosen))
        chosen[numbering.num_owned :] = False
        self.dofs: Ints = np.flatnonzero(chosen)
        self._wanted = chosen.any(axis=1)
        self._whole_or_part = V
        self._take(value)

    def _take(self, value: Any) -> None:
        V, space = self._whole_or_part, self.function_space
        self._value, self._interpolant = value, None
        if not (isinstance(value, Function) and value.function_space == V):
            shape = () if isinstance(V, Component) else space.shape
            self._interpolant = Interpolant(space.elements, value, shape, "The Dirichlet value")

    def with_value(self, value: Any) -> "DirichletBC":
        """The same condition with another value, which has the shape of the whole space."""
        other = copy(self)
        other._whole_or_part = self.function_space
        other._take(value)
        return other

    def values(self, places: Ints | None = None) -> Floats:
        """The present values of the `dofs`, or of others on the same entities. Collective."""
        places = self.dofs if places is None else places
        if self._interpolant is None:
            return self._value.x.array[places]
        found = self._interpolant(self._wanted)
        rows, columns = np.divmod(places, self.function_space.block_size)
        return found[rows, columns % found.shape[1]]

    def on(self, space: FunctionSpace) -> "DirichletBC":
        """The same condition on a space of this kind with another degree. Collective."""
        size = space.block_size
        places = [size * self._dofs_on(space, block) + block for block in range(size)]
        # The other degree may have dofs on entities that have none in this one.
        for component, held in enumerate(prescribed_facets(self.function_space, [self]).T):
            facets = np.flatnonzero(held & ~self.supported[:, component % size])
            for _, dofs in space.dofmap.closures(space.topology.dim - 1, facets):
                whole = space.unrolled(dofs.ravel())
                places.append(whole[whole % space.stride == component])
        joined, V = np.concatenate(places).view(Dofs), self._whole_or_part
        joined.supports = self._supports
        part = space.sub(V.index) if isinstance(V, Component) else space
        return DirichletBC(self._value, joined, part)

    def _dofs_on(self, space: FunctionSpace, block: int) -> Ints:
        """The other degree's dofs on the entities that are prescribed in one block."""
        own, topology = self.function_space.dofmap, space.topology
        fixed = np.zeros(own.numbering.size, dtype=bool)
        fixed[self.dofs[self.dofs % space.block_size == block] // space.block_size] = True
        own.numbering.update(fixed)
        supported = np.flatnonzero(self.supported[:, block])
        dofs, is_partial = [value_dofs(space, supported)] if self._supports else [], False
        for dim in own.dims:
            entities = np.arange(topology.entities[dim].num_owned)
            held = fixed[own.entity_dofs(dim, entities)]
            if dim == 1:
                held[:, supported] &= held[:, supported].all(axis=0)
            new = space.dofmap.entity_dofs(dim, entities)
            dofs.append(new[held] if len(new) == len(held) else new[:, held.all(axis=0)].ravel())
            is_partial |= len(new) != len(held) and bool(
                (held.any(axis=0) & ~held.all(axis=0)).any()
            )
        if anywhere(topology.comm, is_partial):
            raise ValueError("A condition prescribes only some dofs of an edge, a face or a cell.")
        return np.concatenate(dofs)

    def values_at(self, places: BoundaryPoints) -> Floats | None:
        """(q, m, components): the value as of the last `values`, unless it is in the space."""
        return None if self._interpolant is None else self._interpolant.values(places)


def dirichletbc(
    value: Any, dofs: ArrayLike, V: FunctionSpace | Component | None = None
) -> DirichletBC:
    """Prescribe dofs.

    Args:
        value: A number, a Constant, a callable of ``x[0], x[1]``, a UFL expression or a Function.
            It is evaluated anew at each solve.
        dofs: From `boundary_dofs`.
        V: The space, or one of its components ``V.sub(i)``; by default that of a Function
            ``value``.
    """
    if V is None and not isinstance(value, Function):
        raise ValueError("Pass the space too: vemx.dirichletbc(value, dofs, V).")
    return DirichletBC(value, dofs, value.function_space if V is None else V)


def as_bcs(bcs: Any, space: FunctionSpace) -> list[DirichletBC]:
    """A list of conditions on a space, from none, one or several."""
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, Sequence) else [bcs]
    for bc in conditions:
        if not isinstance(bc, DirichletBC):
            raise ValueError(f"bcs must come from vemx.dirichletbc, not be a {type(bc).__name__}.")
        if bc.function_space != space:
            raise ValueError(
                "A boundary condition belongs to another space or mesh than the form's trial "
                "function. Make it with dirichletbc(value, boundary_dofs(V), V) for that space."
            )
    return conditions


def prescribed(space: FunctionSpace, bcs: Sequence[DirichletBC]) -> Bools:
    """Which owned dofs are prescribed, for code that cannot take ties."""
    constraints = constraints_of(space, bcs)
    if constraints.has_ties:
        raise ValueError(
            "A simple support on a slanted edge prescribes a combination of two dofs, which "
            "free_dofs and source_bcs cannot express. Pass bcs to a problem, to assemble or to "
            "assemble_system, or clamp that edge."
        )
    return constraints.fixed


def prescribed_facets(space: FunctionSpace, bcs: Sequence[DirichletBC]) -> Bools:
    """(owned facets, components): where the whole trace is prescribed. Collective."""
    dofmap, topology, dim = space.dofmap, space.topology, space.topology.dim - 1
    fixed = np.zeros((dofmap.numbering.size, space.block_size), dtype=bool)
    fixed.ravel()[: space.num_owned] = constraints_of(space, bcs).fixed
    facets = np.arange(topology.facets.num_owned)
    components = np.arange(space.num_local).reshape(*fixed.shape, 1) % space.stride
    is_other = components != np.arange(space.stride)
    fixed = (dofmap.numbering.update(fixed)[:, :, None] | is_other).all(axis=1)
    held = dofmap.at_all_dofs(dim, facets, fixed)
    # An interior edge whose two ends lie on the boundary has only prescribed dofs, but it is not
    # part of the Dirichlet boundary.
    if not dofmap.counts[dim]:
        held[topology.chords(topology.boundary_facets)] = False
    for bc in bcs:
        held |= bc.supported
    return held & any(dofmap.counts[:-1])


def prescribed_values(space: FunctionSpace, bcs: Sequence[DirichletBC]) -> Floats:
    """The owned dofs with their values, zero if free. Where conditions meet, the later wins."""
    values, meeting = np.zeros(space.num_owned), Meeting(bcs)
    for bc in bcs:
        tied = [pairs.ravel() for pairs, _ in bc.ties]
        places = np.concatenate([bc.dofs, *tied])
        values[places] = bc.values(places)
        meeting.add(bc, values)
    values[meeting.pairs] = meeting.gradients()
    return values


def index_set(space: FunctionSpace, owned: Ints) -> PETSc.IS:
    """The global numbers of some owned dofs."""
    numbers = owned + space.dofmap.numbering.start * space.block_size
    return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=space.mesh.comm)


def free_dofs(V: FunctionSpace, bcs: Sequence[DirichletBC] | None) -> PETSc.IS:
    """The dofs that no condition prescribes, for ``Mat.createSubMatrix``."""
    check_space(V)
    free_dropped(V.mesh.comm)
    return index_set(V, np.flatnonzero(~prescribed(V, as_bcs(bcs, V))))
