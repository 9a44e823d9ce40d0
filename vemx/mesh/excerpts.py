"""Small parts of a polygon with many sides, which stand in for it when cells are clipped."""

import numpy as np
import shapely

from vemx.arrays import Array, Floats
from vemx.mesh.boxes import bounds_of
from vemx.mesh.tree import BoxTree

#: A polygon with fewer sides than this is quick to clip against as it is.
_MANY_SIDES = 2000


class Excerpts:
    """Clipping a cell reads every side of the polygon. An excerpt has only those nearby.

    Excerpts are cut for the squares of grids that halve from level to level, each from the
    excerpt one level up, and are kept. No side that meets a square is cut short, so the clipped
    cells have the same coordinates as with the whole polygon.

    Args:
        polygon: It lies within [-1/2, 1/2]^2.
        sides: (sides, 2, 2).
    """

    def __init__(self, polygon: shapely.Geometry, sides: Floats) -> None:
        self._whole, self._bounds = polygon, bounds_of(sides)
        self._tree = BoxTree(self._bounds)
        self._kept: dict[tuple[int, int, int], shapely.Geometry] = {}

    def _excerpt(self, level: int, i: int, j: int) -> shapely.Geometry:
        """For the square of width 2^(1 - level) whose least corner is (i, j) 2^-level."""
        if level <= 1:
            return self._whole
        if (level, i, j) not in self._kept:
            excerpt = self._excerpt(level - 1, i // 2, j // 2)
            if shapely.get_num_coordinates(excerpt) >= _MANY_SIDES // 4:
                square = np.array([[i, j, i + 2, j + 2]]) / 2**level
                needed = np.vstack([square, self._bounds[self._tree.query(square)[1]]])
                margin = 0.01 / 2**level
                window = shapely.box(*needed[:, :2].min(0) - margin, *needed[:, 2:].max(0) + margin)
                parts = shapely.get_parts(excerpt & window)
                excerpt = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
            self._kept[level, i, j] = excerpt
        return self._kept[level, i, j]

    def around(self, boxes: Floats) -> Array:
        """For each box, a polygon that equals the whole one within it."""
        if len(self._bounds) < _MANY_SIDES or len(boxes) == 0:
            return np.array([self._whole])
        boxes = np.clip(boxes, -0.501, 0.501)
        levels = np.floor(-np.log2((boxes[:, 2:] - boxes[:, :2]).max(axis=1)))[:, None]
        keys = np.hstack([levels, np.floor(boxes[:, :2] * 2**levels)]).astype(np.int64)
        squares, which = np.unique(keys, axis=0, return_inverse=True)
        return np.array([self._excerpt(*square) for square in squares.tolist()])[which]
