"""Ordering along a Hilbert curve, and finding the boxes that meet a box."""

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.compilation import compiled

_BITS = 30


@compiled
def _hilbert_keys(grid: Ints) -> Ints:
    keys = np.zeros(grid.shape[1], np.int64)
    xs, ys = grid[0], grid[1]
    for bit in range(_BITS - 1, -1, -1):
        for i in range(len(keys)):
            right, up = (xs[i] >> bit) & 1, (ys[i] >> bit) & 1
            keys[i] = 4 * keys[i] + ((3 * right) ^ up)
            # Rotate the quadrant into standard position. Bit masks are faster than branches here,
            # since the processor could not predict those.
            mirror, swap = -(right & (1 - up)), (xs[i] ^ ys[i]) & (up - 1)
            xs[i], ys[i] = xs[i] ^ mirror ^ swap, ys[i] ^ mirror ^ swap
    return keys


def hilbert_order(points: Floats) -> Ints:
    """An order in which consecutive points are close."""
    if len(points) == 0:
        return np.zeros(0, dtype=np.int64)
    shifted = np.array(points.T, order="C")
    shifted -= shifted.min(axis=1, keepdims=True)
    shifted *= (2**_BITS - 1) / (shifted.max() or 1.0)
    return np.argsort(_hilbert_keys(shifted.astype(np.int64)))


def boxes_around(points: Floats, padding: Floats | float = 0.0) -> Floats:
    """(n, 4): the padded bounding boxes of groups of points (n, points, 2)."""
    low = high = points[:, 0]
    for i in range(1, points.shape[1]):
        low, high = np.minimum(low, points[:, i]), np.maximum(high, points[:, i])
    pad = np.reshape(padding, (-1, 1))
    return np.concatenate([low - pad, high + pad], axis=1)


@compiled
def _compute_parent_boxes(heap: Floats) -> None:
    for node in range(len(heap) // 2 - 1, 0, -1):
        for axis in range(2):
            heap[node, axis] = min(heap[2 * node, axis], heap[2 * node + 1, axis])
            heap[node, axis + 2] = max(heap[2 * node, axis + 2], heap[2 * node + 1, axis + 2])


@compiled
def _search(heap: Floats, boxes: Floats, pairs: Ints) -> int:
    """Count the pairs (box, leaf) that meet, and write as many as fit."""
    leaves, count = len(heap) // 2, 0
    for i in range(len(boxes)):
        left, bottom, right, top = boxes[i, 0], boxes[i, 1], boxes[i, 2], boxes[i, 3]
        node = 1
        while node > 0:
            meets = (heap[node, 0] <= right) & (heap[node, 2] >= left)
            if meets & (heap[node, 1] <= top) & (heap[node, 3] >= bottom):
                if node < leaves:
                    node *= 2
                    continue
                if count < pairs.shape[1]:
                    pairs[0, count], pairs[1, count] = i, node - leaves
                count += 1
            while node & 1:
                node >>= 1
            node += node > 0
    return count


class BoxTree:
    """A bounding volume hierarchy, stored as a binary heap over the boxes in Hilbert order."""

    def __init__(self, boxes: Floats, order: Ints | None = None) -> None:
        self._order = hilbert_order(boxes[:, :2] + boxes[:, 2:]) if order is None else order
        leaves = 1 << max(len(boxes) - 1, 0).bit_length()
        self._heap = np.empty((2 * leaves, 4))
        self._heap[leaves : leaves + len(boxes)] = boxes.take(self._order, axis=0)
        self._heap[leaves + len(boxes) :] = (np.inf, np.inf, -np.inf, -np.inf)
        _compute_parent_boxes(self._heap)

    def cover(self) -> Floats:
        """At most 16 boxes that hold all the others."""
        level = min(16, len(self._heap) // 2)
        boxes = self._heap[level : 2 * level]
        return boxes[np.isfinite(boxes[:, 0])]

    def query(self, boxes: Floats) -> tuple[Ints, Ints]:
        """All pairs of a given box and a box of the tree that meet, ordered by the first."""
        boxes = np.ascontiguousarray(boxes, dtype=np.float64)
        pairs = np.empty((2, 4 * len(boxes)), dtype=np.int64)
        count = _search(self._heap, boxes, pairs)
        if count > pairs.shape[1]:
            pairs = np.empty((2, count), dtype=np.int64)
            _search(self._heap, boxes, pairs)
        return pairs[0, :count], self._order[pairs[1, :count]]
