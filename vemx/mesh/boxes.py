"""Bounding boxes in any dimension: upright ones, and tilted ones around thin slanted things.

The upright box of a thin slanted cell is nearly empty, and meets those of countless neighbours.
Such a cell also gets a tilted box along its own axes. That is an array (dim, dim + 2), whose rows
hold a unit axis, the box's middle on that axis, and half its width there.
"""

from typing import NamedTuple

import numpy as np

from vemx.arrays import EPS, Array, Floats, Ints
from vemx.compilation import compiled
from vemx.polynomials.simplices import determinant

#: A thing is worth a tilted box if it fills less than this share of its upright one.
SPARSE = 1 / 8


class Boxes(NamedTuple):
    """Boxes around n things.

    Attributes:
        upright: (n, 2 dim), the least and then the largest coordinates.
        slots: (n,), where each thing's box is in ``tilted``, or -1 if it has none.
        tilted: (m, dim, dim + 2).
    """

    upright: Floats
    slots: Array
    tilted: Floats


def upright_boxes(upright: Floats) -> Boxes:
    """Boxes of which none is tilted."""
    dim = upright.shape[1] // 2
    upright = np.ascontiguousarray(upright, dtype=np.float64)
    return Boxes(upright, np.full(len(upright), -1, np.int32), np.empty((0, dim, dim + 2)))


def bounds_of(points: Floats, padding: Floats | float = 0.0) -> Floats:
    """(n, 2 dim): the padded upright boxes of groups of points (n, points, dim)."""
    low = high = points[:, 0]
    for i in range(1, points.shape[1]):
        low, high = np.minimum(low, points[:, i]), np.maximum(high, points[:, i])
    pad = np.reshape(padding, (-1, 1))
    return np.concatenate([low - pad, high + pad], axis=1)


@compiled
def _find_axis(points: Floats, start: int, stop: int, box: Floats, k: int) -> None:
    """Make axis k the longest difference of two points that is left across the earlier axes."""
    dim, longest = points.shape[1], 0.0
    for j in range(dim):
        box[k, j] = 0.0
    # The coordinate axes come last, and serve only if the points span too few dimensions.
    for i in range(start + 1, stop + dim):
        if i == stop and longest > 0:
            break
        whole = left = 0.0
        for j in range(dim):  # The column of the middles is still free to hold the candidate.
            box[j, dim] = points[i, j] - points[start, j] if i < stop else 1.0 * (j == i - stop)
            whole += box[j, dim] * box[j, dim]
        for step in range(2 * k):  # A second pass removes what rounding leaves of the first.
            along = 0.0
            for j in range(dim):
                along += box[j, dim] * box[step % k, j]
            for j in range(dim):
                box[j, dim] -= along * box[step % k, j]
        for j in range(dim):
            left += box[j, dim] * box[j, dim]
        if left > max(longest, 1e-20 * whole):
            longest = left
            for j in range(dim):
                box[k, j] = box[j, dim] / np.sqrt(left)


@compiled
def _fit(points: Floats, offsets: Ints, padding: Floats, tilted: Floats) -> None:
    dim = points.shape[1]
    for group in range(len(tilted)):
        box = tilted[group]
        for k in range(dim):
            _find_axis(points, offsets[group], offsets[group + 1], box, k)
        for k in range(dim):
            low, high = np.inf, -np.inf
            for i in range(offsets[group], offsets[group + 1]):
                along = 0.0
                for j in range(dim):
                    along += points[i, j] * box[k, j]
                low, high = min(low, along), max(high, along)
            box[k, dim], box[k, dim + 1] = (low + high) / 2, (high - low) / 2 + padding[group]


def volumes_of(upright: Floats) -> Floats:
    """The volumes of upright boxes."""
    dim, volumes = upright.shape[1] // 2, np.ones(len(upright))
    for axis in range(dim):
        volumes *= upright[:, dim + axis] - upright[:, axis]
    return volumes


def with_tilted(
    upright: Floats, which: Ints, points: Floats, offsets: Ints, padding: Floats | float = 0.0
) -> Boxes:
    """Add tilted boxes for some things, whose points are the rows of a ragged array."""
    boxes, dim = upright_boxes(upright), upright.shape[1] // 2
    tilted = np.empty((len(which), dim, dim + 2))
    margins = np.zeros(len(which)) + padding + 32 * EPS * np.abs(points).max(initial=0.0)
    _fit(np.ascontiguousarray(points), offsets, margins, tilted)
    boxes.slots[which] = np.arange(len(which))
    return boxes._replace(tilted=tilted)


def simplex_boxes(
    corners: Floats, padding: Floats | float = 0.0, volumes: Floats | None = None
) -> Boxes:
    """The padded boxes of simplices (n, corners, dim), which may be of a lower dimension.

    Args:
        corners: The simplices.
        padding: How far their boxes reach beyond them.
        volumes: How much room each has to itself; by default about its own volume.
    """
    upright, (count, size, dim) = bounds_of(corners, padding), corners.shape
    if volumes is None:
        sides = (corners[:, 1:] - corners[:, :1]).T
        volumes = np.abs(determinant(sides)) if size > dim else np.zeros(count)
    which = np.flatnonzero(volumes < SPARSE * volumes_of(upright))
    points, offsets = corners[which].reshape(-1, dim), size * np.arange(len(which) + 1)
    return with_tilted(upright, which, points, offsets, np.broadcast_to(padding, count)[which])


@compiled
def shadow(boxes: Boxes, i: int, tilted: Floats, slot: int, k: int) -> tuple[float, float]:
    """The middle and half the width of thing i's box, on axis k of a tilted box."""
    dim, own = tilted.shape[1], boxes.slots[i]
    middle = half = 0.0
    for a in range(dim):
        if own < 0:
            low, high = boxes.upright[i, a], boxes.upright[i, dim + a]
            middle += tilted[slot, k, a] * (low + high) / 2
            half += abs(tilted[slot, k, a]) * (high - low) / 2
        else:
            cosine = 0.0
            for j in range(dim):
                cosine += tilted[slot, k, j] * boxes.tilted[own, a, j]
            middle += cosine * boxes.tilted[own, a, dim]
            half += abs(cosine) * boxes.tilted[own, a, dim + 1]
    return middle, half


@compiled
def separates(boxes: Boxes, i: int, others: Boxes, other: int) -> bool:
    """Whether an axis of thing i's tilted box shows a gap between it and another thing."""
    dim, slot = boxes.tilted.shape[1], boxes.slots[i]
    for k in range(dim):
        middle, half = shadow(others, other, boxes.tilted, slot, k)
        if abs(middle - boxes.tilted[slot, k, dim]) > half + boxes.tilted[slot, k, dim + 1]:
            return True
    return False
