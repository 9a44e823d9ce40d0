"""Making clusters of polyhedra star-shaped, by simulated annealing.

A cluster is star-shaped if its centre lies behind each of its outer faces. Cells on the clusters'
borders change sides, and the centres move, until few faces are hidden from their centre.
"""

from typing import NamedTuple

import numpy as np

from vemx.arrays import Bools, Floats, Ints, best_of_each, rows_of, sum_by
from vemx.compilation import compiled
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.polyhedra.merging import side_vectors
from vemx.mesh.polyhedra.shapes import measure

#: In units of the cost of one hidden face.
_TEMPERATURES = np.geomspace(0.6, 0.1, 300)
#: The cost of any face between clusters, and of a cell's squared distance in radii of its cluster.
_TENSION, _COHESION = 0.1, 1.0


class _Sides(NamedTuple):
    """The fine cells' sides.

    Attributes:
        offsets: Where each cell's sides start.
        twin, across: The side and the cell beyond each, or -1 where no cluster may cross.
        planes: (sides, 4). Their product with (x, y, z, 1) is how far a point lies behind the side,
            in units of how far its own cell reaches.
    """

    offsets: Ints
    twin: Ints
    across: Ints
    planes: Floats


@compiled
def _shortfall(planes: Floats, side: int, centres: Floats, label: int) -> float:
    """How much a centre lacks to lie well behind a side."""
    depth = planes[side, 3]
    for axis in range(3):
        depth += planes[side, axis] * centres[label, axis]
    return max(0.3 - depth, 0.0)


@compiled
def _cost(sides: _Sides, labels: Ints, centres: Floats, cell: int, label: int) -> float:
    """The cost of a cell's faces if it had a label."""
    offsets, twin, across, planes = sides
    cost = 0.0
    for side in range(offsets[cell], offsets[cell + 1]):
        if across[side] < 0 or labels[across[side]] != label:
            own, other = _shortfall(planes, side, centres, label), 0.0
            if across[side] >= 0:
                other = _shortfall(planes, twin[side], centres, labels[across[side]])
            cost += _TENSION + (own > 0) + (other > 0) + 0.2 * (own + other)
    return cost


@compiled
def _sweep(
    sides: _Sides, x: Floats, labels: Ints, centres: Floats, radii: Floats, allowances: Floats
) -> None:
    """Give each cell a neighbour's label if its allowance pays for that, and move the centres."""
    offsets, _, across, planes = sides
    for cell in range(len(labels)):
        for side in range(offsets[cell], offsets[cell + 1]):
            old = labels[cell]
            if across[side] >= 0 and labels[across[side]] == old:
                continue
            step = 0.05 * min(_shortfall(planes, side, centres, old), 1.0)
            if step > 0:
                step /= planes[side, 0] ** 2 + planes[side, 1] ** 2 + planes[side, 2] ** 2
                for axis in range(3):
                    centres[old, axis] += step * planes[side, axis]
            if across[side] >= 0:
                new = labels[across[side]]
                rise = _cost(sides, labels, centres, cell, new)
                rise -= _cost(sides, labels, centres, cell, old)
                for axis in range(3):
                    rise += _COHESION * ((x[cell, axis] - centres[new, axis]) / radii[new]) ** 2
                    rise -= _COHESION * ((x[cell, axis] - centres[old, axis]) / radii[old]) ** 2
                if rise < allowances[cell]:
                    labels[cell] = new
                    break


def star_shaped(data: PolyhedronData, twin: Ints, fixed: Bools, labels: Ints) -> Ints:
    """Better labels for the cells' clusters, which do not move across the fixed sides."""
    shapes, cells, normals = measure(data), rows_of(data.side_offsets), side_vectors(data)
    origin, labels = data.points.min(axis=0), np.unique_inverse(labels).inverse_indices
    x, corners = (
        shapes.centroid - origin,
        data.points[data.corners[data.sides.offsets[:-1]]] - origin,
    )
    # A non-convex cell's centroid may lie in the plane of a side, so the reach has a floor.
    areas = np.linalg.norm(normals, axis=1)
    thickness = shapes.volume / sum_by(cells, areas, len(x))
    reach = np.maximum(((corners - x[cells]) * normals).sum(axis=1), areas * thickness[cells])
    planes = np.column_stack([-normals, (corners * normals).sum(axis=1)]) / reach[:, None]
    sides = _Sides(data.side_offsets, twin, np.where(fixed | (twin < 0), -1, cells[twin]), planes)

    def mean(values: Floats) -> Floats:
        return np.bincount(labels, shapes.volume * values) / np.bincount(labels, shapes.volume)

    centres = np.column_stack([mean(values) for values in x.T])
    distances = ((x - centres[labels]) ** 2).sum(axis=1)
    radii, rng = np.sqrt(mean(distances + shapes.diameter**2 / 12)), np.random.default_rng(0)
    # A cluster keeps its middle cell, so that it cannot vanish.
    middles = best_of_each(labels, distances)
    for temperature in [*_TEMPERATURES, 0.0, 0.0, 0.0]:
        allowances = rng.exponential(temperature, len(x))
        allowances[middles] = -np.inf
        _sweep(sides, x, labels, centres, radii, allowances)
    return labels
