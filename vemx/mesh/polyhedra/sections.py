"""The polygon along which a plane cuts one polyhedron in two."""

from typing import NamedTuple

from vemx.arrays import Floats, Ints
from vemx.compilation import compiled


class Solid(NamedTuple):
    """One cell.

    Attributes:
        x: (3, vertices), scaled.
        offsets, corners: Its sides, counterclockwise from outside.
        vertices, sides: Their numbers in the mesh.
        noise: A vertex of a lesser height lies in the plane.
    """

    x: Floats
    offsets: Ints
    corners: Ints
    vertices: Ints
    sides: Ints
    noise: float


@compiled
def outline(solid: Solid, heights: Floats) -> list[tuple[int, int]]:
    """The cut's corners, counterclockwise from above. It is empty unless both halves are cells.

    A corner is an edge, as its upper and its lower end, or twice one vertex.
    """
    offsets, corners = solid.offsets, solid.corners
    starts, ends, ring = [(0, 0)][:0], [(0, 0)][:0], [(0, 0)][:0]
    crossed = unmatched = 0
    for side in range(len(offsets) - 1):
        above = below = met = 0
        for i in range(offsets[side], offsets[side + 1]):
            above, below = above + (heights[corners[i]] > 0), below + (heights[corners[i]] < 0)
        b = corners[offsets[side + 1] - 1]
        for i in range(offsets[side], offsets[side + 1]):
            a, b = b, corners[i]
            met += heights[b] == 0 or heights[a] * heights[b] < 0
            crossed += heights[a] > 0 > heights[b]
            if heights[a] == 0 == heights[b]:
                unmatched += 1 if above else -1
                if above:
                    starts.append((a, a))
                    ends.append((b, b))
            elif below and heights[a] > 0 >= heights[b]:
                starts.append((a if heights[b] else b, b))
            elif below and heights[b] > 0 >= heights[a]:
                ends.append((b if heights[a] else a, a))
        if above + below == 0 or (above and below and met != 2):
            return ring
    for height in heights:
        crossed += height == 0
    if unmatched or crossed < 3 or len(starts) != crossed:
        return ring
    corner = starts[0]
    while corner in starts and corner not in ring:
        ring.append(corner)
        corner = ends[starts.index(corner)]
    return ring if len(ring) == crossed and corner == ring[0] else ring[:0]
