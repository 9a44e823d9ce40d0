"""The size and shape of each polyhedron."""

import numpy as np

from vemx.arrays import EPS, Floats, Ints
from vemx.compilation import compiled
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.shapes import Shapes

#: The diameter of a cube in whitened coordinates.
WHITENED_DIAMETER = 6.0


@compiled
def _gather(
    points: Floats, corners: Ints, first: int, last: int, slots: Ints, vertices: Ints, x: Floats
) -> int:
    """List a cell's distinct vertices, seen from the first, and give each its slot in the list."""
    count = 0
    for i in range(first, last):
        vertex = corners[i]
        if slots[vertex] >= count or vertices[slots[vertex]] != vertex:
            slots[vertex], vertices[count] = count, vertex
            for axis in range(3):
                x[axis, count] = points[vertex, axis] - points[corners[first], axis]
            count += 1
    return count


@compiled
def integrate(x: Floats, slots: Ints, corners: Ints, offsets: Ints, means: Floats) -> float:
    """Return the volume, and write the centroid and the lower triangle of the covariance."""
    six = mx = my = mz = xx = yx = yy = zx = zy = zz = 0.0
    for side in range(len(offsets) - 1):
        a, c = slots[corners[offsets[side]]], slots[corners[offsets[side] + 1]]
        ax, ay, az, cx, cy, cz = x[0, a], x[1, a], x[2, a], x[0, c], x[1, c], x[2, c]
        for i in range(offsets[side] + 2, offsets[side + 1]):
            bx, by, bz, c = cx, cy, cz, slots[corners[i]]
            cx, cy, cz = x[0, c], x[1, c], x[2, c]
            d = ax * (by * cz - bz * cy) + ay * (bz * cx - bx * cz) + az * (bx * cy - by * cx)
            sx, sy, sz = ax + bx + cx, ay + by + cy, az + bz + cz
            six, mx, my, mz = six + d, mx + d * sx, my + d * sy, mz + d * sz
            xx += d * (ax * ax + bx * bx + cx * cx + sx * sx)
            yx += d * (ay * ax + by * bx + cy * cx + sy * sx)
            yy += d * (ay * ay + by * by + cy * cy + sy * sy)
            zx += d * (az * ax + bz * bx + cz * cx + sz * sx)
            zy += d * (az * ay + bz * by + cz * cy + sz * sy)
            zz += d * (az * az + bz * bz + cz * cz + sz * sz)
    mx, my, mz, w = mx / (4 * six), my / (4 * six), mz / (4 * six), 1 / (20 * six)
    means[0], means[1], means[2] = mx, my, mz
    means[3], means[4], means[5] = w * xx - mx * mx, w * yx - my * mx, w * yy - my * my
    means[6], means[7], means[8] = w * zx - mz * mx, w * zy - mz * my, w * zz - mz * mz
    return six / 6


@compiled
def _whiten(means: Floats, x: Floats, count: int, frame: Floats) -> float:
    """Centre and whiten the vertices, put that map in front of a frame, and return its least pivot.

    The map is the inverse of the covariance's Cholesky factor.
    """
    a = 1 / np.sqrt(means[3])
    yx, zx = means[4] * a, means[6] * a
    second = max(means[5] - yx * yx, EPS * means[5])
    b = 1 / np.sqrt(second)
    zy = (means[7] - zx * yx) * b
    third = max(means[8] - zx * zx - zy * zy, EPS * means[8])
    c = 1 / np.sqrt(third)
    for i in range(count):
        x[0, i] = a * (x[0, i] - means[0])
        x[1, i] = b * (x[1, i] - means[1] - yx * x[0, i])
        x[2, i] = c * (x[2, i] - means[2] - zx * x[0, i] - zy * x[1, i])
    frame[0] *= a
    frame[1], frame[2] = b * (frame[1] - yx * frame[0]), b * frame[2]
    frame[3] = c * (frame[3] - zx * frame[0] - zy * frame[1])
    frame[4], frame[5] = c * (frame[4] - zy * frame[2]), c * frame[5]
    return min(second / means[5], third / means[8])


@compiled
def _diameter(x: Floats, count: int) -> float:
    largest = 0.0
    for i in range(count):
        for j in range(i):
            dx, dy, dz = x[0, i] - x[0, j], x[1, i] - x[1, j], x[2, i] - x[2, j]
            largest = max(largest, dx * dx + dy * dy + dz * dz)
    return np.sqrt(largest)


@compiled
def _shortest_edge(x: Floats, slots: Ints, corners: Ints, offsets: Ints) -> float:
    least = np.inf
    for side in range(len(offsets) - 1):
        b = slots[corners[offsets[side + 1] - 1]]
        for i in range(offsets[side], offsets[side + 1]):
            a, b = b, slots[corners[i]]
            dx, dy, dz = x[0, a] - x[0, b], x[1, a] - x[1, b], x[2, a] - x[2, b]
            least = min(least, dx * dx + dy * dy + dz * dz)
    return np.sqrt(least)


@compiled
def _planes(
    x: Floats, count: int, slots: Ints, corners: Ints, offsets: Ints, noise: float
) -> tuple[float, bool]:
    """How far the origin lies inside every side's plane, and whether all vertices do."""
    clearance, convex = np.inf, True
    for side in range(len(offsets) - 1):
        a = slots[corners[offsets[side]]]
        nx = ny = nz = cx = cy = cz = 0.0
        for i in range(offsets[side] + 1, offsets[side + 1]):
            bx, by, bz, c = cx, cy, cz, slots[corners[i]]
            cx, cy, cz = x[0, c] - x[0, a], x[1, c] - x[1, a], x[2, c] - x[2, a]
            nx, ny, nz = nx + by * cz - bz * cy, ny + bz * cx - bx * cz, nz + bx * cy - by * cx
        length, level = (
            np.sqrt(nx * nx + ny * ny + nz * nz),
            nx * x[0, a] + ny * x[1, a] + nz * x[2, a],
        )
        clearance, outside = min(clearance, level / length), 0
        # The smaller a side is, the more the rounding of its vertices tilts its plane.
        level += noise * (length + np.sqrt(length))
        for i in range(count):
            outside += nx * x[0, i] + ny * x[1, i] + nz * x[2, i] > level
        convex &= outside == 0
    return clearance, convex


@compiled
def _measure(
    points: Floats, side_offsets: Ints, offsets: Ints, corners: Ints, most: int, out: Shapes
) -> None:
    slots, vertices = np.zeros(len(points), np.int64), np.empty(most, np.int64)
    x, means = np.empty((3, most)), np.empty(9)
    for cell in range(len(side_offsets) - 1):
        own, frame = offsets[side_offsets[cell] : side_offsets[cell + 1] + 1], out.frame[cell]
        count = _gather(points, corners, own[0], own[-1], slots, vertices, x)
        out.diameter[cell] = _diameter(x, count)
        out.shortest[cell] = _shortest_edge(x, slots, corners, own)
        out.area[cell], far = integrate(x, slots, corners, own, means), 0.0
        for axis in range(3):
            low = high = points[vertices[0], axis]
            out.centroid[cell, axis], far = low + means[axis], max(far, abs(low))
            for i in range(count):
                low, high = (
                    min(low, points[vertices[i], axis]),
                    max(high, points[vertices[i], axis]),
                )
            out.box[cell, axis], out.box[cell, 3 + axis] = low, high
        frame[0] = frame[2] = frame[5] = 1.0
        if _whiten(means, x, count, frame) < 1e-3:  # A thin slanted cell's thickness has cancelled.
            integrate(x, slots, corners, own, means)
            _whiten(means, x, count, frame)
        noise = 1e-8 + 16 * EPS * far * max(frame[0], frame[2], frame[5])
        clearance, out.convex[cell] = _planes(x, count, slots, corners, own, noise)
        out.clearance[cell] = clearance * out.diameter[cell] / WHITENED_DIAMETER


def measure(data: PolyhedronData) -> Shapes:
    """Measure closed cells whose sides have three or more corners and agree in orientation.

    The volume is negative if they face inwards. Clearances are measured in whitened coordinates,
    where a flat cell is round, and then scaled to the diameter.
    """
    shapes, most = Shapes.empty(data.num_cells, 3), int(data.sizes.max(initial=0))
    _measure(data.points, data.side_offsets, data.sides.offsets, data.corners, most, shapes)
    return shapes
