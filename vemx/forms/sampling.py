"""Weighted sums of point values, as sparse matrices."""

import numpy as np
from scipy import sparse

from vemx.arrays import Floats, Ints
from vemx.element import lanes
from vemx.forms.tabulation import Triplets
from vemx.mesh.locate import locate, places_of, touching
from vemx.space.dofmap import DofMap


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
