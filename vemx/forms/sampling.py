"""Weighted sums of point values, as sparse matrices."""

import numpy as np
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.element.polynomials import of_order
from vemx.forms.tabulation import Triplets
from vemx.mesh.locate import locate, places_of, touching
from vemx.parallel import warn
from vemx.space.dofmap import DofMap

#: A cell's own response to a unit point load is below 1 where the stabilisation controls it.
OVERSHOOT = 2.0


class OutsideError(ValueError):
    """Points lie outside the mesh: the row and the place of the first, and their number."""

    def __init__(self, row: int, point: Floats, count: int) -> None:
        super().__init__(row, point, count)
        self.row, self.point, self.count = row, point, count


def sample(
    dofmap: DofMap, points: Floats, rows: Ints, weights: Floats, count: int
) -> sparse.coo_array:
    """(count, local dofs): this rank's share of the sums over rank 0's points. Collective.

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
    triplets = Triplets((count, dofmap.numbering.size))
    if dofmap.sobolev == 1:
        cells = polygons.triangle_cells[triangles]
        within = triangles - polygons.sub.offsets[cells]
        for group, batch in dofmap.batches_at(cells):
            values = batch.companion.value_at(within[group], coordinates[group])
            triplets.add(rows[group], batch.dofs, values * weights[group])
        return triplets.matrix()

    places = places_of(polygons, located)
    which, cells, _ = touching(polygons, places)
    shares = weights[which] / np.bincount(which)[which]
    relative = (places[which] - polygons.shapes.centroid[cells]).T[:, None]
    for group, batch in dofmap.batches_at(cells):
        basis = batch.element.basis(relative.take(group, axis=2))
        values = lanes.inner(batch.element.l2_projection, basis)[:, 0]
        triplets.add(rows[which[group]], batch.dofs, values * shares[group])
    return triplets.matrix()


def warn_of_overshoot(dofmap: DofMap, points: sparse.coo_array) -> None:
    """Warn of a point load that excites moments which its cell hardly stabilises. Collective.

    On a hollow cell, or at a high degree, the monomials of dofi-dofi are nearly dependent. The
    measure is the solution at the point, for a unit load and the cell's boundary held at zero.
    """
    polygons, count = dofmap.polygons, dofmap.per_cell
    if dofmap.sobolev != 1 or dofmap.degree < 3:
        return
    owners = np.full(dofmap.numbering.size, -1)
    doubtful = np.flatnonzero(~polygons.shapes.convex | (dofmap.degree > 6))
    owners[dofmap.moment_dofs[doubtful, None] + np.arange(count)] = doubtful[:, None]
    flat = np.flatnonzero(owners[points.col] >= 0)
    entries = flat[np.lexsort((points.col[flat], points.row[flat]))].reshape(-1, count)
    worst, cells = (0.0, 0, 0), owners[points.col[entries[:, 0]]]
    for group, batch in dofmap.batches_at(cells):
        element, load = batch.element, points.data[entries[group].T]
        slopes = np.concatenate([element.operator(alpha)[:, -count:] for alpha in of_order(1)])
        block = lanes.inner(slopes, slopes) * element.cells.area
        block += element.stabilization[-count:, -count:]
        response = (load * lanes.solve_definite(block, load[:, None])[0][:, 0]).sum(axis=0)
        # Without a fan the boundary's dofs overshoot too, unless the point is on that boundary.
        response[~polygons.sub.fanned[batch.cells] & (response > 1e-12)] = np.inf
        i = group[response.argmax()]
        found = response.max(), points.row[entries[i, 0]], polygons.cell_ids[cells[i]]
        worst = max(worst, found)
    response, row, cell = polygons.comm.allreduce(worst, max)
    if response > OVERSHOOT:
        warn(
            polygons.comm,
            f"The load at point {row} lies in cell {cell}, where the stabilisation is too weak for "
            f"it at degree {dofmap.degree}: the solution there may be far too large. Lower the "
            "degree, or split that cell with vemx.refine if it is not convex.",
        )
