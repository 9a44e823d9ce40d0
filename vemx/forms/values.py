"""The rows that give the values of a space's functions at points which have been located."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from vemx.arrays import Bools, Floats, Ints, groups_by, offsets_of, ranges
from vemx.forms.tabulation import Triplets
from vemx.mesh.locate import Located, places_of, touching
from vemx.polynomials import lanes
from vemx.polynomials.cells import whiten
from vemx.polynomials.monomials import MultiIndex, dimension, monomials
from vemx.space.elements import Batch, Elements

#: Sparse matrices that stand for their product.
type Factors = list[sparse.coo_array]

#: In a cell with more dofs than this, a full row for each of many points is too costly.
_MANY_DOFS = 32
#: Setting up J on a polyhedron takes about as long as this many pull-backs.
_SET_UP = 3
#: The size of a matrix while its true size is not yet known.
_UNBOUNDED = 2**31 - 1


class Product:
    """Collects a matrix whose rows may combine a few long rows that they share.

    The value at a point depends on all dofs of its cell, but mostly through a few polynomials. So
    p points in a cell with n dofs need about p + n numbers, where the matrix has p n.
    """

    def __init__(self, rows: int, dofs: int) -> None:
        self._shape, self._width = (rows, dofs), dofs
        self.direct = Triplets(self._shape)
        self._left, self._right = (Triplets((_UNBOUNDED, _UNBOUNDED)) for _ in range(2))

    def add(self, rows: Ints, lane: Ints, weights: Floats, dofs: Ints, shared: Floats) -> None:
        """Add weights (m, points) times the rows (m, dofs, lanes) of each point's lane."""
        numbers = self._width + np.arange(shared[:, 0].size).reshape(len(shared), -1)
        self._width += numbers.size
        self._left.add(rows, numbers[:, lane], weights)
        self._right.add(numbers[:, None], dofs, shared)

    def factors(self) -> Factors:
        """The matrix, or two whose product it is. The second also passes on the dofs."""
        (rows, dofs), direct = self._shape, self.direct.matrix()
        if self._width == dofs:
            return [direct]
        used = np.unique(direct.col)
        self._left.add(direct.row, direct.col, direct.data)
        self._right.add(used, used, np.ones(len(used)))
        left, right = self._left.matrix(), self._right.matrix()
        left.resize((rows, self._width))
        right.resize((self._width, dofs))
        return [left, right]


def _crowded(elements: Elements, cells: Ints) -> Bools:
    """Which points lie in a cell that has many dofs, and more points than it needs shared rows."""
    size = dimension(elements.family.polynomial_degree, elements.topology.dim)
    crowded = np.bincount(cells)[cells] > 2 * size
    crowded[crowded] = elements.dofmap.local_sizes(cells[crowded]) > _MANY_DOFS
    return crowded


def _crowds(elements: Elements, cells: Ints, which: Bools) -> Iterator[tuple[Ints, Ints, Batch]]:
    """Groups of some positions in a list of cells, their lanes, and a batch with each cell once."""
    chosen = np.flatnonzero(which)
    for _, points, lane, batch in elements.batches_of(
        *np.unique(cells[chosen], return_inverse=True)
    ):
        yield chosen[points], lane, batch


def _others(elements: Elements, cells: Ints, crowded: Bools) -> Iterator[tuple[Ints, Batch]]:
    """Groups of the other positions, each with a lane of its own."""
    rest = np.flatnonzero(~crowded)
    return ((rest[group], batch) for group, batch in elements.batches_at(cells[rest]))


def _monomials_at(frames: Floats, relative: Floats, degree: int) -> Floats:
    """(monomials, p): at points (dim, p) that are seen from the centroids of cells with frames."""
    return monomials(whiten(frames, relative[:, None]), degree)[:, 0]


def _in_basis(batch: Batch, lane: Ints, of_monomials: Floats) -> Floats:
    """(polynomials, p): what p functionals give for their lanes' bases, from the monomials."""
    return np.einsum("ijp,jp->ip", batch.element.basis.to_basis[:, :, lane], of_monomials)


def add_projections(
    elements: Elements, cells: Ints, rows: Ints, of_monomials: Floats, product: Product
) -> None:
    """Add p functionals of cells' L2 projections, given their values (monomials, p)."""
    parts, crowded = elements.family.value_size, _crowded(elements, cells)
    for group, batch in _others(elements, cells, crowded):
        basis = lanes.apply(batch.element.basis.to_basis, of_monomials.take(group, axis=1))
        for part in range(parts):
            values = lanes.apply(lanes.transposed(batch.element.operator((), "l2", part)), basis)
            product.direct.add(rows[group] * parts + part, batch.dofs, values)
    for group, lane, batch in _crowds(elements, cells, crowded):
        basis = _in_basis(batch, lane, of_monomials[:, group])
        for part in range(parts):
            projection = batch.element.operator((), "l2", part)
            product.add(rows[group] * parts + part, lane, basis, batch.dofs, projection)


def through_sums(
    elements: Elements,
    located: Located,
    rows: Ints,
    weights: Floats,
    product: Product,
    **derivative: MultiIndex,
) -> None:
    """Add the values of J v where it is costly to set up and to pull back, as in polyhedra.

    All points of a row in one cell are pulled back as one sum. The sums in a cell take turns in a
    lane, and more lanes are opened where there would be too many turns.
    """
    topology, count = elements.topology, rows.max(initial=0) + 1
    cells = topology.simplex_cells[located.simplices]
    within = located.simplices - topology.simplex_offsets[cells]
    sums, which = np.unique(cells * count + rows, return_inverse=True)
    distinct, sizes = np.unique(sums // count, return_counts=True)
    most = min(range(1, 33), key=lambda turns: np.ceil(sizes / turns).sum() * (_SET_UP + turns))
    widths = -(-sizes // most)
    turns, steps = np.divmod(ranges(0 * sizes, sizes), widths.repeat(sizes))
    places = offsets_of(widths)[:-1].repeat(sizes) + steps
    for _, points, lane, batch in elements.batches_of(distinct.repeat(widths), places[which]):
        for now in groups_by(turns[which[points]]):
            some, (used, first) = points[now], np.unique(lane[now], return_index=True)
            values = batch.element.companion.sums_at(
                lane[now], within[some], located.coordinates[some], weights[some], **derivative
            )
            product.direct.add(rows[some[first]], batch.dofs[:, used], values[:, used])


def through_companion(
    elements: Elements, located: Located, rows: Ints, weights: Floats, product: Product
) -> None:
    """Add the values of J v."""
    topology, coordinates = elements.topology, located.coordinates
    if topology.dim == 3 or elements.family.companion_is_split:
        through_sums(elements, located, rows, weights, product)
        return
    cells = topology.simplex_cells[located.simplices]
    within, crowded = located.simplices - topology.simplex_offsets[cells], _crowded(elements, cells)
    for group, batch in _others(elements, cells, crowded):
        values = batch.element.companion.value_at(within[group], coordinates[group])
        product.direct.add(rows[group], batch.dofs, values * weights[group])
    for group, lane, batch in _crowds(elements, cells, crowded):
        corners = batch.element.cells.simplices[:, within[group], :, lane]
        relative = np.einsum("pdc,pc->dp", corners, coordinates[group])
        frames, degree = batch.element.cells.frame[:, lane], batch.element.degree
        basis = _in_basis(batch, lane, _monomials_at(frames, relative, degree))
        shares, shared, nodal, nodes = batch.element.companion.factored_values(
            lane, within[group], coordinates[group], basis
        )
        product.add(rows[group], lane, shares * weights[group], batch.dofs, shared)
        product.direct.add(rows[group], batch.dofs[nodes, lane], nodal * weights[group])


def through_projection(
    elements: Elements, located: Located, rows: Ints, weights: Floats, product: Product
) -> None:
    """Add the means of the L2 projections in the cells that touch each point."""
    topology, shapes = elements.topology, elements.topology.shapes
    places = places_of(topology, located)
    which, cells, _ = touching(topology, places)
    relative = (places[which] - shapes.centroid[cells]).T
    values = _monomials_at(shapes.frame[cells].T, relative, elements.family.polynomial_degree)
    shares = weights[which] / np.bincount(which)[which]
    add_projections(elements, cells, rows[which], values * shares, product)
