"""Weighted sums of point values, as sparse matrices."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.functionals.base import Factors
from vemx.functionals.placed import ComponentwiseSet
from vemx.functionals.values import Product, through_companion, through_projection
from vemx.mesh.locate import Located, locate
from vemx.mesh.topology import Topology
from vemx.parallel import warn
from vemx.space.elements import Elements
from vemx.space.functionspace import FunctionSpace

#: A point with a smaller barycentric coordinate lies on a facet of its simplex.
_ON_EDGE = 1e-9
_HOLLOW = (
    ", which is not star-shaped. Values of the solution inside that cell may be far too large. "
)
_MENDS = {2: "Split it with vemx.refine.", 3: "Use a mesh with convex cells there."}


class OutsideError(ValueError):
    """Points lie outside the mesh: the row and the place of the first, and their number."""

    def __init__(self, row: int, point: Floats, count: int) -> None:
        super().__init__(row, point, count)
        self.row, self.point, self.count = row, point, count


#: The number of a sum of values, and the id of a cell that holds one of its points.
type Witness = tuple[int, int] | None


class Samples(NamedTuple):
    """Sums of point values.

    Attributes:
        factors: Of this rank's share of the matrix (sums x the element's components, dofs).
        inside, in_concave, in_hollow: The first sum with a point inside any cell, inside one that
            is not convex, and inside one that is not star-shaped. On a cell's boundary the value
            is the exact trace, so such points do not count.
    """

    factors: Factors
    inside: Witness
    in_concave: Witness
    in_hollow: Witness


def facets_under(topology: Topology, located: Located, tolerance: float) -> Ints:
    """The facet on which each point lies, or -1."""
    facet_of = np.full(topology.simplices.shape, -1)
    for side in range(2):
        pieces = topology.pieces(
            topology.dim - 1, np.flatnonzero(topology.facet_cells[:, side] >= 0), side
        )
        facet_of[pieces.hosts, topology.opposite(pieces)] = pieces.entities
    return np.where(located.coordinates < tolerance, facet_of[located.simplices], -1).max(axis=1)


def _witnesses(topology: Topology, located: Located, rows: Ints, weights: Floats) -> list[Witness]:
    cells, near = topology.simplex_cells[located.simplices], located.coordinates < _ON_EDGE
    inside = weights != 0
    if (near.any(axis=1) & ~topology.shapes.convex[cells]).any():
        inside &= (facets_under(topology, located, _ON_EDGE) < 0) & (
            near.sum(axis=1) < topology.dim
        )
    found = []
    for wanted in (True, ~topology.shapes.convex[cells], ~topology.star_shaped[cells]):
        which = np.flatnonzero(inside & wanted)
        which = which[rows[which] == rows[which].min(initial=np.iinfo(np.int64).max)]
        first = (
            [(int(rows[which[0]]), int(topology.cell_ids[cells[which]].min()))]
            if len(which)
            else []
        )
        found.append(min(topology.comm.allreduce(first), default=None))
    return found


def sample(elements: Elements, points: Floats, rows: Ints, weights: Floats, count: int) -> Samples:
    """The sums of the values at rank 0's points. Collective.

    Point i adds its value, times ``weights[i]``, to ``rows[i]``. The value is that of J v, or
    else the mean of the projections in the cells that touch the point.
    """
    topology, parts = elements.topology, elements.family.value_size
    located = locate(topology, points)
    first = located.missing[np.argsort(rows[located.missing], kind="stable")][:1]
    outside = [(int(rows[i]), points[i], len(located.missing)) for i in first]
    if outside := topology.comm.bcast(outside):
        raise OutsideError(*outside[0])
    rows, weights = (located.route.send(values[located.found]) for values in (rows, weights))
    product = Product(count * parts, elements.dofmap.numbering.size)
    add = through_companion if elements.family.companion_degree else through_projection
    add(elements, located, rows, weights, product)
    return Samples(product.factors(), *_witnesses(topology, located, rows, weights))


class Sampled(ComponentwiseSet):
    """Functionals that are sums of point values."""

    #: How a message names the load of one of them.
    _LOAD: str

    def __init__(self, entries: Iterable[Any] = ()) -> None:
        super().__init__(entries)
        self._unchecked: WeakKeyDictionary[Elements, Samples] = WeakKeyDictionary()

    @abstractmethod
    def _sample(self, space: FunctionSpace) -> Samples:
        """Their sums on one block. Collective."""

    def _block_factors(self, space: FunctionSpace) -> Factors:
        self._unchecked[space.elements] = samples = self._sample(space)
        return samples.factors

    def check_as_source(self, space: FunctionSpace) -> None:
        """Warn once of a load in a cell where it is not to be trusted. Collective."""
        samples, family = self._unchecked.pop(space.elements, None), space.family
        if samples is None or not family.is_virtual:
            return
        doubts = [(samples.in_hollow, _HOLLOW + _MENDS[space.mesh.dim])]
        for witness, convex in ((samples.in_concave, False), (samples.inside, True)):
            if self.is_pointwise and (doubt := family.doubt_about_point_loads(convex)):
                doubts.append((witness, f". {doubt}"))
        for witness, doubt in doubts:
            if witness is not None:
                warn(
                    space.mesh.comm,
                    f"The load {self._LOAD} {witness[0]} lies in cell {witness[1]}{doubt}",
                )
                return
