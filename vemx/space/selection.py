"""Choosing the dofs on a part of the boundary, and arrays that remember that choice."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Bools, Ints
from vemx.mesh import tags as tagging
from vemx.mesh.topology import Topology
from vemx.parallel import anywhere, warn
from vemx.space.functionspace import Component, FunctionSpace, check_space
from vemx.space.supports import Support


class Dofs(np.ndarray):
    """An array of dofs that knows the spaces for which it was found.

    Copies, slices and joins of it know them too. Arithmetic on it gives a plain array.
    """

    #: The mesh's UFL id, the element and the component of each.
    origins: frozenset[tuple[int, Any, int | None]] = frozenset()
    #: What simple supports prescribe beside these dofs.
    supports: tuple[Support, ...] = ()

    def __array_finalize__(self, parent: Any) -> None:
        self.supports = getattr(parent, "supports", ())
        self.origins = getattr(parent, "origins", frozenset())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        # After arithmetic in place, the numbers are no longer dofs of that space.
        if isinstance(array, Dofs):
            array.origins, array.supports = frozenset(), ()
        return array[()] if return_scalar else array

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(function, types, args, kwargs)
        # hstack, append and NumPy's other set operations call these two.
        if function in (np.concatenate, np.unique) and isinstance(result, np.ndarray):
            parts, joined = [self] if function is np.unique else args[0], result.view(Dofs)
            joined.origins = frozenset().union(*(getattr(part, "origins", ()) for part in parts))
            joined.supports = supports_in(parts)
            return joined
        return result


def supports_in(dofs: Any) -> tuple[Support, ...]:
    """Those of an array of dofs, or of a list of arrays."""
    if isinstance(dofs, list | tuple) and np.ndim(dofs[:1]) > 1:
        return tuple(support for part in dofs for support in supports_in(part))
    return getattr(dofs, "supports", ())


def component_of(V: FunctionSpace | Component) -> int | None:
    """The number of a component, or None for a whole space."""
    return V.index if isinstance(V, Component) else None


def whole_space(V: FunctionSpace | Component) -> FunctionSpace:
    """A space, or the one to which a component belongs."""
    space = V.space if isinstance(V, Component) else V
    check_space(space)
    return space


def _warn_of_chords(topology: Topology, tagged: Bools, tag: Any) -> None:
    """A marker for the boundary also holds at both ends of an edge that cuts off a corner."""
    outer = topology.boundary_facets
    if count := topology.comm.allreduce(int(tagged[topology.chords(outer[tagged[outer]])].sum())):
        facets = "edges that join two" if topology.dim == 2 else "faces that join some"
        warn(
            topology.comm,
            f"The tag {tag!r} includes {count} interior {facets} of its vertices on the "
            "boundary, and their dofs are prescribed too. If mark_facets caught them by mistake, "
            "pass the marker itself to boundary_dofs.",
        )


def select(space: FunctionSpace, where: Any, facet_tags: Ints | None) -> list[tuple[int, Ints]]:
    """The dimensions and the local entities that ``where`` names, of which some may repeat."""
    topology, dofmap = space.topology, space.dofmap
    facets, dim = topology.boundary_facets, topology.dim - 1
    if isinstance(where, list | tuple | set | np.ndarray) and len(where):
        return [pair for part in where for pair in select(space, part, facet_tags)]
    chosen: list[tuple[int, Ints]] = []
    if callable(where):
        holds = tagging.marked_on_boundary(topology, where)
        # In 3D a marker may hold along edges, such as a hinge, but on none of their faces.
        for group in topology.alike_entities(dim, facets):
            for lower, parts in enumerate(topology.closure(dim, facets[group])):
                parts = parts.ravel()
                chosen.append((lower, parts[topology.at_all_vertices(lower, parts, holds)]))
    else:
        if where is not None:
            tagged = tagging.resolve(topology, dim, facet_tags, where)
            if dofmap.counts[dim]:
                _warn_of_chords(topology, tagged, where)
            facets = np.flatnonzero(tagged)
        for group in topology.alike_entities(dim, facets):
            chosen += enumerate(topology.closure(dim, facets[group]))
    if not anywhere(topology.comm, any(dofmap.counts[d] and part.size for d, part in chosen)):
        raise ValueError(
            f"The marker holds at single vertices only, where {space.family.name} has no dofs. "
            "Mark both ends of an edge."
        )
    return chosen


def check_origin(dofs: ArrayLike, V: FunctionSpace | Component) -> None:
    """Refuse dofs that were found for another space."""
    for part in dofs if isinstance(dofs, list | tuple) and np.ndim(dofs[:1]) > 1 else ():
        check_origin(part, V)
    if not (isinstance(dofs, Dofs) and dofs.origins):
        return
    space, components = whole_space(V), {origin[2] for origin in dofs.origins}
    other_component = component_of(V) is not None and components.isdisjoint({None, component_of(V)})
    own = space.ufl_domain().ufl_id(), space.ufl_element()
    if other_component or any(origin[:2] != own for origin in dofs.origins):
        raise ValueError(
            "These dofs were found for another space, mesh or component. Take them from "
            "vemx.boundary_dofs(V) with the same V."
        )
