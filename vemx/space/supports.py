"""Simple supports: edges of a C1 space on which the value is prescribed, but not the slope.

The value along an edge also depends on the derivative along it at both ends. Where such edges turn
a corner, that prescribes the whole gradient. Where they run straight it prescribes one dof if they
follow an axis, and otherwise a combination of two, which is called a tie.
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from vemx.arrays import Bools, Floats, Ints, format_point
from vemx.parallel import warn
from vemx.space.functionspace import FunctionSpace

#: In radians: edges that turn by less are in line, and differ only by rounded coordinates.
STRAIGHT = 1e-3
#: In degrees: this many corners that turn by less than this angle suggest a curve.
_MANY, _SLIGHT = 3, 25.0
#: The share of a plate's deflection that a coarse outline may cost without a warning.
_STIFFENING = 0.02


@dataclass(frozen=True, eq=False)
class Support:
    """What an array of dofs cannot say about simple supports. It suits any degree.

    Attributes:
        edges: Which owned edges are supported.
        vertices: The owned vertices that have a tie.
        tangents: (vertices, 2), the directions of the derivatives that are prescribed there.
        has_ties: Whether any rank has some.
        component: The component that is supported, or None for all.
    """

    edges: Bools
    vertices: Ints
    tangents: Floats
    has_ties: bool
    component: int | None

    def ties(self, space: FunctionSpace, chosen: Bools) -> tuple[Ints, Floats]:
        """The places (m, 2) of the tied dofs, and their tangents, where the value is chosen.

        Args:
            space: The space.
            chosen: (local dofs, blocks), the dofs of a condition.
        """
        values, size = space.dofmap.first[0][self.vertices], space.block_size
        which, block = np.nonzero(chosen[values] & self._blocks(size))
        slopes = values[which, None] + np.arange(1, 3)
        return slopes * size + block[:, None], self.tangents[which]

    def facets(self, space: FunctionSpace, chosen: Bools) -> Bools:
        """(owned facets, blocks): the supported ones at both of whose ends the value is chosen."""
        ends = space.topology.closure(1, np.arange(len(self.edges)))[0]
        held = chosen[space.dofmap.first[0][ends]].all(axis=0)
        return held & self.edges[:, None] & self._blocks(space.block_size)

    def _blocks(self, size: int) -> Bools:
        """Which of some blocks are supported."""
        return np.array([self.component in (None, block) for block in range(size)])


def check_derivatives(space: FunctionSpace, derivatives: object, corner_angle: object) -> bool:
    """Whether the arguments of ``boundary_dofs`` ask for less than all dofs of the boundary."""
    highest = space.sobolev - 1
    is_order = isinstance(derivatives, int | np.integer) and not isinstance(derivatives, bool)
    allowed = [0, 1] if highest == 1 else [highest]
    if derivatives is not None and not (is_order and derivatives in allowed):
        raise ValueError(
            f"For sobolev={space.sobolev}, derivatives must be {' or '.join(map(str, allowed))}, "
            f"not {derivatives!r}. It is the highest order of the prescribed normal derivatives."
        )
    is_simple = derivatives not in (None, highest)
    is_angle = isinstance(corner_angle, Real) and 0 <= float(corner_angle) < 90
    if corner_angle is not None and not (is_simple and is_angle):
        raise ValueError(
            "corner_angle is for derivatives=0 on a space with sobolev=2, and must be at least 0 "
            f"and below 90 degrees. It is {corner_angle!r}."
        )
    return is_simple


def value_dofs(space: FunctionSpace, edges: Ints) -> Ints:
    """The own dofs of some edges that belong to the value, and not to the normal derivative."""
    return space.dofmap.entity_dofs(1, edges)[: max(space.degree - 3, 0)].ravel()


def _directions(space: FunctionSpace, edges: Ints) -> tuple[Ints, Floats, Floats, Floats]:
    """How some owned edges meet at the owned vertices that they touch. Collective.

    Returns:
        Those vertices, the mean tangent at each, how far the edges are from parallel, and the
        angle by which they turn if there are two. Both angles are in radians.
    """
    topology = space.topology
    ends = topology.closure(1, edges)[0]
    along = (topology.points[ends[1]] - topology.points[ends[0]]) @ np.array([1, 1j])
    along /= np.abs(along)
    # As complex numbers, the squares of two opposite directions are equal.
    sums = np.zeros((topology.vertices.size, 3), dtype=complex)
    for vertices, away in ((ends[0], along), (ends[1], -along)):
        np.add.at(sums, vertices, np.column_stack([np.ones(len(away)), away, away**2]))
    topology.vertices.reduce(sums.view(np.float64))
    vertices = np.flatnonzero(sums[: topology.vertices.num_owned, 0])
    count, away, squares = sums[vertices].T
    spread = np.arccos(np.minimum(np.abs(squares) / count.real, 1.0))
    turn = np.where(count == 2, 2 * np.arcsin(np.minimum(np.abs(away) / 2, 1.0)), np.pi)
    angle = np.angle(squares) / 2
    return vertices, np.column_stack([np.cos(angle), np.sin(angle)]), spread, turn


def _warn_of_curves(space: FunctionSpace, slight: Ints) -> None:
    comm, points = space.mesh.comm, space.topology.points[slight]
    if (count := comm.allreduce(len(slight))) >= _MANY:
        first = min(comm.allreduce(sorted(points.tolist())[:1]))
        warn(
            comm,
            f"The simply supported edges turn by less than {_SLIGHT:g} degrees at {count} corners, "
            f"such as {format_point(np.array(first))}. A corner holds the slope at zero, so a "
            "polygon is stiffer than the curve that it follows, however fine it is (Babuska's "
            f"paradox). For a curve pass corner_angle={_SLIGHT:g}, and for a true polygon "
            "corner_angle=0.",
        )


def _warn_of_coarse_outline(space: FunctionSpace, edges: Ints, bends: Ints, turns: Floats) -> None:
    """Warn if the mesh resolves the corners that stand for a curve, at some owned vertices.

    A plate on the curve does not vanish on its chords. A cubic edge between two such corners
    bulges as it should, but any other is held straight, which costs an energy of about the squared
    turn. The factors are fitted to a disc, where edges far shorter than their cells cost less.
    """
    topology, comm = space.topology, space.mesh.comm
    squares = np.zeros(topology.vertices.size)
    squares[bends] = turns**2
    ends = topology.closure(1, edges)[0]
    at_ends = topology.vertices.update(squares)[ends]
    is_straight = (space.degree > 3) | ~at_ends.all(axis=0)
    lengths = np.linalg.norm(topology.points[ends[1]] - topology.points[ends[0]], axis=1)
    relative = lengths / topology.shapes.diameter[topology.facet_cells[edges, 0]]
    costs = at_ends.mean(axis=0) * np.minimum(1.5 * relative**2, 0.15)
    if (loss := comm.allreduce(costs[is_straight].sum())) > _STIFFENING:
        warn(
            comm,
            "The outline is too coarse to stand for a curve on this mesh and at this degree. Its "
            f"corners make the plate too stiff, by roughly {loss:.0%} in spite of corner_angle, "
            "and finer cells make that worse. Make the mesh from an outline with more corners, so "
            "that its sides are several times shorter than the cells.",
        )


def warn_of_lost_ties(space: FunctionSpace, chosen: Bools, ties: list[tuple[Ints, Floats]]) -> None:
    """Warn of a boundary edge whose ends hold the value, but one of them no slope. Collective.

    That is what remains of a slanted support in a plain array. ``chosen`` is (local dofs, blocks).
    """
    topology, held = space.topology, chosen.copy()
    for pairs, _ in ties:
        held.ravel()[pairs] = True
    space.dofmap.numbering.update(held)
    ends = topology.closure(1, topology.boundary_facets)[0]
    values = space.dofmap.first[0][ends]
    is_loose = held[values].all(axis=0) & ~(held[values + 1] | held[values + 2])
    places = topology.points[ends[is_loose.any(axis=2)]]
    if found := topology.comm.allreduce(sorted(places.tolist())[:1]):
        warn(
            topology.comm,
            f"The condition holds the boundary at vertices such as "
            f"{format_point(np.array(min(found)))}, but not the slope along it, so the edges sag "
            "between them. A simple support loses its directions in np.asarray and in a list of "
            "numbers. Pass the array from boundary_dofs as it is, or join such arrays with "
            "np.concatenate.",
        )


def simple_support(
    space: FunctionSpace, vertices: Ints, edges: Ints, component: int | None, angle: float | None
) -> tuple[Ints, Support]:
    """The local dofs that are wholly prescribed on some vertices and edges, and the rest.

    Collective. ``angle`` is the ``corner_angle`` of ``boundary_dofs``.
    """
    topology, first = space.topology, space.dofmap.first[0]
    chosen = np.zeros(topology.facets.size, dtype=bool)
    chosen[edges] = True
    chosen = topology.facets.reduce(chosen, np.logical_or)[: topology.facets.num_owned]
    ends, tangents, spread, turn = _directions(space, np.flatnonzero(chosen))
    is_corner = (spread > STRAIGHT) & (turn > np.radians(angle or 0.0))
    if angle is None:
        _warn_of_curves(space, ends[is_corner & (turn < np.radians(_SLIGHT))])
    else:
        is_bend = (spread > STRAIGHT) & ~is_corner
        _warn_of_coarse_outline(space, np.flatnonzero(chosen), ends[is_bend], turn[is_bend])
    follows = np.abs(tangents[:, ::-1]) < 1e-14
    slopes = (first[ends, None] + [1, 2])[follows | is_corner[:, None]]
    tied = ~(is_corner | follows.any(axis=1))
    has_ties = bool(topology.comm.allreduce(int(tied.sum())))
    dofs = np.concatenate([first[vertices], slopes, value_dofs(space, edges)])
    return dofs, Support(chosen, ends[tied], tangents[tied], has_ties, component)
