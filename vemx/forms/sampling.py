"""Weighted sums of point values, as sparse matrices."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.element.polynomials import of_order
from vemx.forms.tabulation import Triplets
from vemx.mesh.locate import locate, places_of, touching
from vemx.mesh.polygons import Polygons
from vemx.parallel import warn
from vemx.space.dofmap import DofMap

#: A cell's own response to a unit point load is below 1 where the stabilisation controls it.
OVERSHOOT = 2.0
#: A point with a smaller barycentric coordinate lies on a side of its triangle.
_ON_EDGE = 1e-9


class OutsideError(ValueError):
    """Points lie outside the mesh: the row and the place of the first, and their number."""

    def __init__(self, row: int, point: Floats, count: int) -> None:
        super().__init__(row, point, count)
        self.row, self.point, self.count = row, point, count


class Samples(NamedTuple):
    """Sums of point values.

    Attributes:
        matrix: (sums, local dofs), this rank's share.
        hollow: The first sum with a point inside a cell that is not star-shaped, and that cell.
    """

    matrix: sparse.coo_array
    hollow: tuple[int, int] | None


def _first_in_hollow_cell(polygons: Polygons, located: Any, rows: Ints, weights: Floats) -> Any:
    """On a cell's boundary the value is the exact trace, so such points do not count."""
    cells = polygons.triangle_cells[located.triangles]
    which = np.flatnonzero(~polygons.sub.fanned[cells] & (weights != 0))
    if len(which):
        facets = 3 * located.triangles[which, None] + np.arange(3)
        on_facet = located.coordinates[which] < _ON_EDGE
        on_edge = (on_facet & np.isin(facets, polygons.corner_facets)).any(axis=1)
        which = which[~on_edge & (on_facet.sum(axis=1) < 2)]
    ids = polygons.cell_ids[cells[which]]
    first = [(int(rows[which[i]]), int(ids[i])) for i in np.lexsort((ids, rows[which]))[:1]]
    return min(polygons.comm.allreduce(first), default=None)


def sample(dofmap: DofMap, points: Floats, rows: Ints, weights: Floats, count: int) -> Samples:
    """The sums of the values at rank 0's points. Collective.

    Point i adds its value, times ``weights[i]``, to ``rows[i]``. The value is that of J v, or
    else the mean of the projections in the cells that touch the point.
    """
    polygons = dofmap.polygons
    located = locate(polygons, points)
    first = located.missing[np.argsort(rows[located.missing], kind="stable")][:1]
    outside = [(int(rows[i]), points[i], len(located.missing)) for i in first]
    if outside := polygons.comm.bcast(outside):
        raise OutsideError(*outside[0])
    rows, weights = (located.route.send(values[located.found]) for values in (rows, weights))
    triangles, coordinates = located.triangles, located.coordinates
    hollow = _first_in_hollow_cell(polygons, located, rows, weights) if dofmap.sobolev else None
    triplets = Triplets((count, dofmap.numbering.size))
    if dofmap.sobolev == 1:
        cells = polygons.triangle_cells[triangles]
        within = triangles - polygons.sub.offsets[cells]
        for group, batch in dofmap.batches_at(cells):
            values = batch.companion.value_at(within[group], coordinates[group])
            triplets.add(rows[group], batch.dofs, values * weights[group])
        return Samples(triplets.matrix(), hollow)

    places = places_of(polygons, located)
    which, cells, _ = touching(polygons, places)
    shares = weights[which] / np.bincount(which)[which]
    relative = (places[which] - polygons.shapes.centroid[cells]).T[:, None]
    for group, batch in dofmap.batches_at(cells):
        basis = batch.element.basis(relative.take(group, axis=2))
        values = lanes.inner(batch.element.l2_projection, basis)[:, 0]
        triplets.add(rows[which[group]], batch.dofs, values * shares[group])
    return Samples(triplets.matrix(), hollow)


def _own_responses(dofmap: DofMap, loads: sparse.coo_array) -> tuple[Floats, Ints, Ints]:
    """The dofi-dofi solution at a unit point load, with its cell's boundary held at zero.

    Returns:
        That response, the load's row and the cell, for each cell whose moments a load excites.
    """
    count, owners = dofmap.per_cell, np.full(dofmap.numbering.size, -1)
    doubtful = np.flatnonzero(~dofmap.polygons.shapes.convex)
    owners[dofmap.moment_dofs[doubtful, None] + np.arange(count)] = doubtful[:, None]
    flat = np.flatnonzero(owners[loads.col] >= 0)
    entries = flat[np.lexsort((loads.col[flat], loads.row[flat]))].reshape(-1, count)
    cells, responses = owners[loads.col[entries[:, 0]]], np.empty(len(entries))
    for group, batch in dofmap.batches_at(cells):
        element, load = batch.element, loads.data[entries[group].T]
        slopes = np.concatenate([element.operator(alpha)[:, -count:] for alpha in of_order(1)])
        block = lanes.inner(slopes, slopes) * element.cells.area
        block += element.dofi_dofi[-count:, -count:]
        responses[group] = (load * lanes.solve_definite(block, load[:, None])[0][:, 0]).sum(axis=0)
    return responses, loads.row[entries[:, 0]], cells


def warn_of_overshoot(dofmap: DofMap, points: sparse.coo_array) -> None:
    """Warn of a point load that excites moments which the paper's space inflates. Collective."""
    polygons = dofmap.polygons
    if dofmap.enhancement != "paper" or dofmap.sobolev != 1 or dofmap.degree < 3:
        return
    responses, rows, cells = _own_responses(dofmap, points)
    worst = [(responses[i], rows[i], polygons.cell_ids[cells[i]]) for i in responses.argsort()[-1:]]
    response, row, cell = polygons.comm.allreduce(max(worst, default=(0.0, 0, 0)), max)
    if response > OVERSHOOT or dofmap.degree > 6:
        where = f"point {row}, in cell {cell}," if response > OVERSHOOT else "a point"
        warn(
            polygons.comm,
            f'With enhancement="paper" at degree {dofmap.degree}, the load at {where} may give a '
            "solution that is far too large. Use the default enhancement, or lower the degree.",
        )
