"""The midpoints of the sides of polygons, at which `vemx.mesh.splitting` splits them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vemx.arrays import (
    Bools,
    Floats,
    Ints,
    offsets_of,
    places_among_equals,
    ranges,
    rows_of,
    successors,
)
from vemx.mesh import seams
from vemx.mesh.data import MeshData
from vemx.mesh.merging import edge_lengths, twins

#: In side lengths: a vertex this close to the midpoint is used in its place.
NEAR_MIDPOINT = 0.1


class Midpoints(NamedTuple):
    """Where sides are split, in the order of their tips.

    Attributes:
        corners: The corner whose edge holds the point.
        along: How far along that edge it lies; 0 at the corner's own vertex.
        reach: How far it may move, in lengths of that edge.
    """

    corners: Ints
    along: Floats
    reach: Floats


def consecutive_corners(offsets: Ints, cells: Ints, starts: Ints, counts: Ints) -> Ints:
    """The concatenation of ``counts`` corners in a row from ``starts``, around their cells."""
    first, sizes = offsets[cells], offsets[cells + 1] - offsets[cells]
    corners = ranges(starts - first, counts)
    corners %= sizes.repeat(counts)
    corners += first.repeat(counts)
    return corners


def sides_of(data: MeshData, tips: Bools) -> tuple[Ints, Ints]:
    """The offsets and the corners of the sides, as a ragged array."""
    starts = np.flatnonzero(tips)
    cells = rows_of(data.offsets)[starts]
    ends = starts[successors(offsets_of(np.unique_counts(cells).counts))]
    counts = (ends - starts) % data.sizes[cells]
    return offsets_of(counts), consecutive_corners(data.offsets, cells, starts, counts)


def find_midpoints(data: MeshData, tips: Bools) -> Midpoints:
    """Where the sides between some tips are split."""
    offsets, corners = sides_of(data, tips)
    sides = rows_of(offsets)
    shares = edge_lengths(data)[corners]
    shares /= np.add.reduceat(shares, offsets[:-1])[sides]
    # How far the midpoint lies beyond each vertex. The shares of each side add up to one.
    # They are added as integers, whose overflow cancels, so that no other side's round-off enters.
    steps = np.rint(shares * 2.0**60).astype(np.int64)
    passed = np.cumsum(steps) - steps
    ahead = 0.5 - (passed - passed[offsets[sides]]) / 2.0**60
    holder = offsets[:-1] + np.add.reduceat(ahead >= 0, offsets[:-1], dtype=np.int64) - 1
    back, forth = ahead[holder], shares[holder] - ahead[holder]
    reused = np.minimum(back, forth) < NEAR_MIDPOINT
    return Midpoints(
        corners[holder + (reused & (forth < back))],
        np.where(reused, 0.0, back / shares[holder]),
        NEAR_MIDPOINT / shares[holder],
    )


def with_vertices(data: MeshData, points: Floats, cells: Ints, wanted: Any, kind: int) -> MeshData:
    """Add points, which are the ``wanted`` ones among some that lie in ``cells``, in rising order.

    A new id is made of the kind of the point, its cell's parent, and its place among that parent's
    points. So every rank gives it the same id, and ids rise in the order of a serial run.
    """
    parents = data.cell_numbers()[cells]
    ids = (kind << 56) + (parents << 16) + places_among_equals(parents)
    return replace(
        data,
        points=np.concatenate([data.points, points]),
        vertex_ids=np.concatenate([data.vertex_numbers(), ids[wanted]]),
    )


def _agreed(
    data: MeshData, corners: Ints, along: Floats, reach: Floats
) -> tuple[Ints, Floats, Ints, Ints, Bools]:
    """Where both cells split an edge at about one point, both use that of the earlier cell.

    Returns:
        The corners, the places and the twins of the points that remain. Then, for all points,
        their new vertices and whether they remain.
    """
    twin = twins(data)[corners]
    midpoint_of_corner = np.full(len(data.corners) + 1, -1)
    midpoint_of_corner[corners] = np.arange(len(corners))
    other = midpoint_of_corner[twin]
    agree = (other >= 0) & (np.abs(along + along[other] - 1) < np.minimum(reach, reach[other]))
    leads = ~(agree & (twin < corners))
    vertices = len(data.points) + np.cumsum(leads) - 1
    vertices[~leads] = vertices[other[~leads]]
    return corners[leads], along[leads], twin[leads], vertices, leads


def _insert_fresh(data: MeshData, midpoints: Midpoints, fresh: Ints) -> tuple[MeshData, Ints]:
    """Insert the midpoints that are no vertices yet, and return the vertex of each."""
    corners, along, reach = midpoints
    corners, along, twin, vertices, leads = _agreed(
        data, corners[fresh], along[fresh], reach[fresh]
    )
    start = data.points[data.corners[corners]]
    points = start + along[:, None] * (data.points[data.ends[corners]] - start)
    cells, new, inner = rows_of(data.offsets)[midpoints.corners], vertices[leads], twin >= 0
    result = seams.inserted(
        with_vertices(data, points, cells, fresh[leads], kind=1),
        np.concatenate([corners, twin[inner]]),
        np.concatenate([new, new[inner]]),
        np.concatenate([along, 1 - along[inner]]),
    )
    return result, vertices


def with_midpoints(data: MeshData, midpoints: Midpoints) -> tuple[MeshData, Ints]:
    """Insert the midpoints on both sides of their edges, and return the corner of each."""
    fresh = np.flatnonzero(midpoints.along > 0)
    result, vertices = _insert_fresh(data, midpoints, fresh)
    # Each point is its corner's old vertex, or one of the two that may now follow it.
    wanted = data.corners[midpoints.corners]
    wanted[fresh] = vertices
    found = np.flatnonzero(result.corners < len(data.points))[midpoints.corners]
    for _ in range(2):
        found += result.corners[found] != wanted
    return result, found
