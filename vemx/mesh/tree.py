"""Finding the boxes that meet a box."""

import numpy as np

from vemx.arrays import Array, Floats, Ints, entries_of, groups_by, offsets_of, ranges, unsigned
from vemx.compilation import compiled
from vemx.mesh.boxes import (
    SPARSE,
    Boxes,
    bounds_of,
    separates,
    shadow,
    upright_boxes,
    volumes_of,
    with_tilted,
)
from vemx.mesh.curves import hilbert_order

#: By dimension: a cell with more simplices is not searched as a whole, but simplex by simplex.
LONGEST_RUN = {2: 32, 3: 256}


@compiled
def _bound_parents(heap: Floats) -> None:
    dim = heap.shape[1] // 2
    for node in range(len(heap) // 2 - 1, 0, -1):
        for a in range(dim):
            heap[node, a] = min(heap[2 * node, a], heap[2 * node + 1, a])
            heap[node, dim + a] = max(heap[2 * node, dim + a], heap[2 * node + 1, dim + a])


@compiled
def _tilt_parents(heap: Boxes, used: int) -> None:
    """Box each node along a tilted child's axes, and keep that box if it is much the smaller."""
    upright, slots, tilted = heap
    dim = tilted.shape[1]
    for node in range(len(slots) // 2 - 1, 0, -1):
        first, second = 2 * node, 2 * node + 1
        slot = max(slots[first], slots[second])
        if slot < 0:
            continue
        if upright[second, 0] == np.inf:  # It only fills up the heap.
            slots[node] = slot
            continue
        share = 1.0
        for k in range(dim):
            a, half_a = shadow(heap, first, tilted, slot, k)
            b, half_b = shadow(heap, second, tilted, slot, k)
            low, high = min(a - half_a, b - half_b), max(a + half_a, b + half_b)
            for j in range(dim):
                tilted[used, k, j] = tilted[slot, k, j]
            tilted[used, k, dim], tilted[used, k, dim + 1] = (low + high) / 2, (high - low) / 2
            share *= (high - low) / (upright[node, dim + k] - upright[node, k])
        if share < 0.5:
            slots[node] = used
            used += 1


@compiled
def _search(heap: Boxes, boxes: Boxes, axes: tuple[int, ...], pairs: Ints) -> int:
    """Count the pairs (box, leaf) that meet, and write as many as fit.

    The axes come as a tuple, whose length the compiler knows, so that it unrolls the inner loop.
    """
    nodes, asked, slots = heap.upright, boxes.upright, heap.slots
    leaves, dim, count, has_tilted = len(nodes) // 2, len(axes), 0, len(heap.tilted) > 0
    for i in range(len(asked)):
        node, is_tilted = 1, boxes.slots[i] >= 0
        while node > 0:
            meets, at, own = True, unsigned(node), unsigned(i)
            for a in range(dim):
                meets &= nodes[at, a] <= asked[own, dim + a]
                meets &= nodes[at, dim + a] >= asked[own, a]
            if has_tilted and meets and slots[at] >= 0:
                meets = not separates(heap, node, boxes, i)
            if is_tilted and meets:
                meets = not separates(boxes, i, heap, node)
            if meets:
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


def _as_boxes(boxes: Boxes | Floats) -> Boxes:
    return boxes if isinstance(boxes, Boxes) else upright_boxes(boxes)


class BoxTree:
    """A bounding volume hierarchy, stored as a binary heap over the boxes in Hilbert order.

    Boxes are given as `Boxes`, or as an array of upright ones.
    """

    def __init__(self, boxes: Boxes | Floats, order: Ints | None = None) -> None:
        upright, slots, tilted = _as_boxes(boxes)
        count, dim = len(upright), upright.shape[1] // 2
        self._order = hilbert_order(upright[:, :dim] + upright[:, dim:]) if order is None else order
        depth = max(count - 1, 0).bit_length()
        leaves = 1 << depth
        room = np.empty((min(count, depth * len(tilted)), dim, dim + 2))
        self._heap = heap = Boxes(
            np.empty((2 * leaves, 2 * dim)),
            np.full(2 * leaves, -1, np.int32),
            np.concatenate([tilted, room]),
        )
        heap.upright[leaves : leaves + count] = upright.take(self._order, axis=0)
        heap.upright[leaves + count :] = np.repeat([np.inf, -np.inf], dim)
        _bound_parents(heap.upright)
        if len(tilted):
            heap.slots[leaves : leaves + count] = slots[self._order]
            _tilt_parents(heap, len(tilted))

    def cover(self) -> Floats:
        """At most 16 upright boxes that hold all the others."""
        level = min(16, len(self._heap.upright) // 2)
        boxes = self._heap.upright[level : 2 * level]
        return boxes[np.isfinite(boxes[:, 0])]

    def query(self, boxes: Boxes | Floats) -> tuple[Ints, Ints]:
        """All pairs of a given box and a box of the tree that meet, ordered by the first."""
        boxes, axes = _as_boxes(boxes), tuple(range(self._heap.tilted.shape[1]))
        pairs = np.empty((2, 4 * len(boxes.upright)), dtype=np.int64)
        count = _search(self._heap, boxes, axes, pairs)
        if count > pairs.shape[1]:
            pairs = np.empty((2, count), dtype=np.int64)
            _search(self._heap, boxes, axes, pairs)
        return pairs[0, :count], self._order[pairs[1, :count]]


class SimplexTree(BoxTree):
    """The boxes of runs of simplices. A run is a whole cell, or one simplex of a cell with many.

    Args:
        nodes, simplices: As in `Topology`.
        offsets: Where the simplices of the first n cells start, followed by where they end.
        bounds, volumes: The upright boxes and the volumes of at least those cells.

    Attributes:
        offsets: The same for the runs.
    """

    def __init__(
        self, nodes: Floats, simplices: Array, offsets: Ints, bounds: Floats, volumes: Floats
    ) -> None:
        sizes, dim = np.diff(offsets), nodes.shape[1]
        bounds = bounds[: len(sizes)]
        thin = volumes[: len(sizes)] < SPARSE * volumes_of(bounds)
        if (large := sizes > LONGEST_RUN[dim]).any():
            runs = np.where(large, sizes, 1)
            offsets = np.append(ranges(offsets[:-1], runs), offsets[-1])
            single, bounds = large.repeat(runs), bounds.repeat(runs, axis=0)
            bounds[single] = bounds_of(nodes[simplices[offsets[:-1][single]]])
            thin, sizes = thin.repeat(runs) | single, np.diff(offsets)
        self.offsets, which = offsets, np.flatnonzero(thin)
        corners = nodes[simplices[entries_of(offsets, which)].ravel()]
        boxes = with_tilted(bounds, which, corners, offsets_of(sizes[which]) * (dim + 1))
        super().__init__(boxes, np.arange(len(bounds)))

    def portions(self, runs: Ints, size: int) -> list[Ints]:
        """Split the positions in a list of runs into portions of about so many simplices."""
        return groups_by(np.cumsum(self.offsets[runs + 1] - self.offsets[runs]) // size)

    def simplices_in(self, found: Ints, runs: Ints) -> tuple[Ints, Ints]:
        """Turn the pairs (box, run) of a query into pairs (box, simplex)."""
        sizes = self.offsets[runs + 1] - self.offsets[runs]
        return found.repeat(sizes), ranges(self.offsets[runs], sizes)
