"""Weighted sums of point values, as sparse matrices."""

from abc import abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.expression.scalarize import as_expression
from vemx.forms.loads import has_constants
from vemx.forms.scattered import Rule, ScatteredPoints
from vemx.forms.values import Factors, Product, through_companion, through_projection
from vemx.functionals.placed import ComponentwiseSet
from vemx.functionals.rings import cell_sizes, current_radii, spread
from vemx.functionals.shares import facets_under
from vemx.mesh.locate import Located, locate
from vemx.mesh.topology import Topology
from vemx.parallel import Comm, anywhere, on_root, warn
from vemx.space.elements import Elements
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace
from vemx.space.hosting import host_matrix

#: A point with a smaller barycentric coordinate lies on a facet of its simplex.
_ON_EDGE = 1e-9
#: A cell resolves a radius if it is at most this many radii wide, times the degree.
_RESOLVED = 3
_HOLLOW = (
    ", which is not star-shaped. Values of the solution inside that cell may be far too large. "
)
_MENDS = {2: "Split it with vemx.refine.", 3: "Use a mesh with convex cells there."}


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


def _sample(elements: Elements, rule: Rule, located: Located) -> Samples:
    """The sums of a rule. Collective.

    The value at a point is that of J v, or else the mean of the projections in the cells that
    touch it.
    """
    topology, parts = elements.topology, elements.family.value_size
    rows, weights = (located.route.send(a[located.found]) for a in (rule.rows, rule.weights))
    product = Product(rule.size * parts, elements.dofmap.numbering.size)
    add = through_companion if elements.family.has_local_values else through_projection
    add(elements, located, rows, weights, product)
    return Samples(product.factors(), *_witnesses(topology, located, rows, weights))


class Sampled(ComponentwiseSet):
    """Functionals that are sums of point values."""

    #: How a message names the load of one of them.
    _LOAD: str
    #: 0 for points and 1 for lines.
    dimension: int

    def __init__(self, entries: Iterable[Any] = (), radius: Any = None) -> None:
        super().__init__(entries)
        self.radius = radius
        self._unchecked: WeakKeyDictionary[Elements, Samples] = WeakKeyDictionary()
        #: Where they have acted as a source, and their radius has not been checked since.
        self._sources_in: WeakSet[Elements] = WeakSet()

    @abstractmethod
    def _centres(self, topology: Topology, degree: int, split: bool) -> tuple[Rule, Floats | None]:
        """Their rule without a radius, and for lines the direction at each point. Collective."""

    @abstractmethod
    def _outside(self, topology: Topology, row: int, point: Floats, count: int) -> str:
        """The message for the first of some points that miss the mesh. Collective."""

    @property
    def measure(self) -> ufl.Measure:
        """The UFL measure that sums over the points, or integrates along the lines.

        Test functions, trial functions, Functions and their gradients are read through J. With a
        radius, the whole integrand is averaged. ``measure(i)`` runs over entry i alone.
        """
        return ufl.Measure("custom", subdomain_data=self)

    def ufl_id(self) -> int:
        """What UFL tells the data of two measures apart by."""
        return id(self)

    def expressions(self) -> list[Any]:
        """The places and radii that can change."""
        radii = [as_expression(self.radius)] if has_constants(self.radius) else []
        return super().expressions() + radii

    def state(self, comm: Comm) -> Floats | None:
        """Numbers that change with their places and radii, or None if nothing can be kept."""
        places = super().state(comm)
        if places is None or self.radius is None or comm.rank > 0:
            return places
        with suppress(ValueError):
            return np.append(places, current_radii(self.radius, len(self)))
        return None

    def _radii(self, comm: Comm, rule: Rule) -> Floats:
        """The radius at each point of a rule. Collective."""
        radii = on_root(comm, lambda: current_radii(self.radius, rule.size))
        return np.zeros(0) if radii is None else radii[rule.rows]

    def _has_radius(self, comm: Comm) -> bool:
        """Whether rank 0 has one. Collective."""
        return bool(comm.bcast(self.radius is not None))

    def _rule(self, topology: Topology, degree: int, split: bool = False) -> Rule:
        """Their quadrature, exact on simplices or if ``split`` on their thirds. Collective."""
        rule, axes = self._centres(topology, degree, split)
        if not self._has_radius(topology.comm):
            return rule
        if topology.dim - self.dimension < 2:
            raise ValueError("A line has a radius only in 3D. On a 2D mesh, leave radius out.")
        return spread(topology, rule, self._radii(topology.comm, rule), axes)

    def _locate(self, topology: Topology, rule: Rule) -> Located:
        """Find the points of a rule, all of which must lie in the mesh. Collective."""
        located = locate(topology, rule.points)
        first = located.missing[np.argsort(rule.rows[located.missing], kind="stable")][:1]
        outside = [(int(rule.rows[i]), rule.points[i], len(located.missing)) for i in first]
        if outside := topology.comm.bcast(outside):
            raise ValueError(self._outside(topology, *outside[0]))
        return located

    def scattered(
        self, topology: Topology, degree: int, entry: int | None, split: bool = False
    ) -> ScatteredPoints:
        """The quadrature of some degree, on one entry or on all. Collective."""
        rule = self._rule(topology, degree, split)
        if entry is not None:
            if not 0 <= entry < rule.size:
                raise ValueError(
                    f"measure({entry}) names no entry: these {type(self).__name__} have "
                    f"{rule.size}, which are numbered from 0."
                )
            rule = rule.only(rule.rows == entry)
        return ScatteredPoints(topology, rule, self._locate(topology, rule))

    def _current_factors(self, space: FunctionSpace) -> tuple[Factors, tuple[int, ...]]:
        factors, shape = super()._current_factors(space.host)
        if space.host is not space:
            factors = [*factors, host_matrix(space, space.companion_bcs)]
        return factors, shape

    def _block_factors(self, space: FunctionSpace) -> Factors:
        degree = space.family.companion_degree or space.degree + 3
        rule = self._rule(space.topology, degree, space.family.companion_is_split)
        samples = _sample(space.elements, rule, self._locate(space.topology, rule))
        if self.dimension or self.radius is not None:  # Sum the many entries of each row.
            samples = samples._replace(factors=[f.tocsr().tocoo() for f in samples.factors])
        self._unchecked[space.elements] = samples
        return samples.factors

    def __call__(self, uh: Function) -> Floats:
        """The values on every rank: shape (N,), or (N, components) on a vector space."""
        values = super().__call__(uh)
        self._check_reading(uh.function_space)
        return values

    def _check_reading(self, space: FunctionSpace) -> None:
        """A source's own value needs cells as small as its radius. Collective."""
        if anywhere(space.mesh.comm, space.host.elements in self._sources_in):
            self.check_resolution(space)

    def check_resolution(self, space: FunctionSpace) -> None:
        """Warn if the cells are too large to give a source's value at its radius. Collective."""
        topology, comm = space.topology, space.mesh.comm
        self._sources_in.discard(space.host.elements)
        if not self._has_radius(comm):
            return
        rule = self._rule(topology, 1)
        widths = cell_sizes(topology, rule.points) * (rule.weights > 0)
        radii = self._radii(comm, rule)
        allowed = _RESOLVED * max(space.degree, 1) * radii
        coarse = np.flatnonzero(widths > allowed)[:1]
        for row, width, radius, most in comm.bcast(
            [(rule.rows[i], widths[i], radii[i], allowed[i]) for i in coarse]
        ):
            warn(
                comm,
                f"The source {self._LOAD} {row} has the radius {radius:g}, but a cell there is "
                f"{width:.3g} wide. The mesh misses the steep part of the solution around it, so "
                f"the value at that radius is wrong. Grade the mesh down to {most:.3g} there.",
            )

    def check_as_term(self, space: FunctionSpace) -> None:
        """Warn of a term with their measure in a cell where it is not to be trusted. Collective."""
        self.factors(space)
        self.check_as_source(space)

    def check_as_source(self, space: FunctionSpace) -> None:
        """Warn once of a load in a cell where it is not to be trusted. Collective."""
        samples, family = self._unchecked.pop(space.host.elements, None), space.family
        if samples is not None:
            self._sources_in.add(space.host.elements)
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
