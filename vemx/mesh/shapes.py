"""The size and shape of each polygon."""

from typing import NamedTuple

import numpy as np

from vemx.arrays import EPS, Bools, Floats, Ints
from vemx.compilation import compiled
from vemx.mesh.data import MeshData


class Shapes(NamedTuple):
    """One entry per cell.

    Attributes:
        area: In 3D, the volume. It is negative for a clockwise cell.
        centroid: (cells, dim).
        diameter: The largest distance of two vertices.
        shortest: The length of the shortest edge.
        clearance: How far the centroid lies inside every edge's line. It is negative if the
            cell is not star-shaped about the centroid.
        convex: Up to the rounding of the coordinates.
        frame: (cells, 3 or 6), the numbers of `vemx.polynomials.cells.whiten`.
        box: (cells, 2 dim), the least coordinates and then the largest.
    """

    area: Floats
    centroid: Floats
    diameter: Floats
    shortest: Floats
    clearance: Floats
    convex: Bools
    frame: Floats
    box: Floats

    @staticmethod
    def empty(n: int, dim: int) -> "Shapes":
        """Room for n cells."""
        return Shapes(
            area=np.empty(n),
            centroid=np.empty((n, dim)),
            diameter=np.empty(n),
            shortest=np.empty(n),
            clearance=np.empty(n),
            convex=np.empty(n, dtype=bool),
            frame=np.zeros((n, dim * (dim + 1) // 2)),
            box=np.empty((n, 2 * dim)),
        )

    @property
    def volume(self) -> Floats:
        """The area, under the name that it has in any dimension."""
        return self.area


@compiled
def _area_and_centroid(x: Floats, y: Floats, n: int) -> tuple[float, float, float]:
    area, mean_x, mean_y = 0.0, 0.0, 0.0
    for i in range(n):
        twice = x[i] * y[i + 1] - x[i + 1] * y[i]
        area += twice
        mean_x += twice * (x[i] + x[i + 1])
        mean_y += twice * (y[i] + y[i + 1])
    if area == 0.0:
        return 0.0, 0.0, 0.0
    return area / 2, mean_x / (3 * area), mean_y / (3 * area)


@compiled
def _second_moment(x: Floats, y: Floats, n: int, a: float, b: float, c: float, d: float) -> float:
    """The integral of (a x + b y) (c x + d y)."""
    total = 0.0
    for i in range(n):
        f0, f1 = a * x[i] + b * y[i], a * x[i + 1] + b * y[i + 1]
        g0, g1 = c * x[i] + d * y[i], c * x[i + 1] + d * y[i + 1]
        total += (x[i] * y[i + 1] - x[i + 1] * y[i]) * (f0 * g0 + f1 * g1 + (f0 + f1) * (g0 + g1))
    return total / 24


@compiled
def _frame(x: Floats, y: Floats, n: int, area: float) -> tuple[float, float, float]:
    """Shear first and measure afterwards, or a thin slanted cell's thickness cancels."""
    xx = _second_moment(x, y, n, 1.0, 0.0, 1.0, 0.0)
    shear = _second_moment(x, y, n, 1.0, 0.0, 0.0, 1.0) / xx
    c = np.sqrt(area / _second_moment(x, y, n, -shear, 1.0, -shear, 1.0))
    return np.sqrt(area / xx), -shear * c, c


@compiled
def _diameter(x: Floats, y: Floats, n: int) -> float:
    largest = 0.0
    for i in range(n):
        for j in range(i):
            dx, dy = x[i] - x[j], y[i] - y[j]
            largest = max(largest, dx * dx + dy * dy)
    return np.sqrt(largest)


@compiled
def _walk(x: Floats, y: Floats, n: int, sign: float, noise: float) -> tuple[float, float, bool]:
    """The shortest edge, the origin's clearance, and whether no vertex is reflex."""
    shortest, clearance, convex, crossings = np.inf, np.inf, True, 0
    last_x, last_y = x[0] - x[n - 1], y[0] - y[n - 1]
    last = np.sqrt(last_x * last_x + last_y * last_y)
    for i in range(n):
        dx, dy = x[i + 1] - x[i], y[i + 1] - y[i]
        length = np.sqrt(dx * dx + dy * dy)
        shortest = min(shortest, length)
        if length > 0:
            clearance = min(clearance, sign * (x[i] * dy - y[i] * dx) / length)
        convex &= sign * (last_x * dy - last_y * dx) >= -noise * (last + length)
        crossings += (y[i] <= 0) & (y[i + 1] > 0)
        last_x, last_y, last = dx, dy, length
    if crossings != 1:  # A pentagram sees its centre from every edge, but circles it twice.
        return shortest, min(clearance, 0.0), False
    return shortest, clearance, convex


@compiled
def _measure(points: Floats, offsets: Ints, corners: Ints, most: int, out: Shapes) -> None:
    x, y = np.empty(most + 1), np.empty(most + 1)
    for cell in range(len(offsets) - 1):
        start, n = offsets[cell], offsets[cell + 1] - offsets[cell]
        x0, y0 = points[corners[start], 0], points[corners[start], 1]
        left, bottom, right, top = x0, y0, x0, y0
        for i in range(n):
            px, py = points[corners[start + i], 0], points[corners[start + i], 1]
            left, bottom, right, top = min(left, px), min(bottom, py), max(right, px), max(top, py)
            x[i], y[i] = px - x0, py - y0
        x[n], y[n] = 0.0, 0.0
        area, dx, dy = _area_and_centroid(x, y, n)
        for i in range(n + 1):
            x[i], y[i] = x[i] - dx, y[i] - dy
        diameter = _diameter(x, y, n)
        noise = 1e-9 * diameter + 4 * EPS * max(abs(x0), abs(y0))
        out.area[cell], out.diameter[cell] = area, diameter
        out.centroid[cell, 0], out.centroid[cell, 1] = x0 + dx, y0 + dy
        out.box[cell, 0], out.box[cell, 1] = left, bottom
        out.box[cell, 2], out.box[cell, 3] = right, top
        out.frame[cell, 0], out.frame[cell, 1], out.frame[cell, 2] = _frame(x, y, n, area)
        walked = _walk(x, y, n, -1.0 if area < 0 else 1.0, noise)
        out.shortest[cell], out.clearance[cell], out.convex[cell] = walked


def measure(data: MeshData) -> Shapes:
    """Measure cells of any orientation and validity."""
    shapes = Shapes.empty(data.num_cells, 2)
    _measure(data.points, data.offsets, data.corners, int(data.sizes.max(initial=0)), shapes)
    return shapes


@compiled
def clip(region: Floats, size: int, nx: float, ny: float, level: float, out: Floats) -> int:
    """Write the part of a convex region with n . x >= level, and return its vertex count."""
    count = 0
    for i in range(size):
        j = i + 1 if i + 1 < size else 0
        here = nx * region[i, 0] + ny * region[i, 1] - level
        there = nx * region[j, 0] + ny * region[j, 1] - level
        if here >= 0 and count < len(out):
            out[count, 0], out[count, 1] = region[i, 0], region[i, 1]
            count += 1
        if (here >= 0) != (there >= 0) and count < len(out):
            t = here / (here - there)
            out[count, 0] = region[i, 0] + t * (region[j, 0] - region[i, 0])
            out[count, 1] = region[i, 1] + t * (region[j, 1] - region[i, 1])
            count += 1
    return count


@compiled
def _inset(lines: Floats, depth: float, a: Floats, b: Floats) -> tuple[float, float, float]:
    """The middle and the extent of what lies ``depth`` inside all lines; extent -1 if empty."""
    for i in range(4):
        a[i, 0], a[i, 1] = (1.0 if i in (1, 2) else -1.0), (1.0 if i > 1 else -1.0)
    size = 4
    for i in range(len(lines)):
        size = clip(a, size, lines[i, 0], lines[i, 1], lines[i, 2] + depth, b)
        a, b = b, a
        if size == 0:
            return 0.0, 0.0, -1.0
    left, bottom, right, top = a[0, 0], a[0, 1], a[0, 0], a[0, 1]
    for i in range(size):
        left, right = min(left, a[i, 0]), max(right, a[i, 0])
        bottom, top = min(bottom, a[i, 1]), max(top, a[i, 1])
    return (left + right) / 2, (bottom + top) / 2, max(right - left, top - bottom)


@compiled
def _largest_balls(lines: Floats, offsets: Ints, most: int, balls: Floats) -> None:
    a, b = np.empty((2 * most + 8, 2)), np.empty((2 * most + 8, 2))
    for cell in range(len(balls)):
        own = lines[offsets[cell] : offsets[cell + 1]]
        if _inset(own, 0.0, a, b)[2] < 0:
            continue
        low, high = 0.0, 0.5
        for _ in range(44):
            middle = (low + high) / 2
            low, high = (middle, high) if _inset(own, middle, a, b)[2] >= 0 else (low, middle)
        # Between parallel edges the centres fill a segment: take its middle.
        x, y, extent = _inset(own, low * (1 - 1e-6), a, b)
        if extent < 1e-4:
            x, y, extent = _inset(own, low, a, b)
        balls[cell, 0], balls[cell, 1], balls[cell, 2] = x, y, low


def kernel_balls(data: MeshData) -> tuple[Floats, Floats]:
    """The centre and radius of the largest ball in each counterclockwise cell's kernel.

    The radius is zero for a cell that is not star-shaped.
    """
    origin, scale = data.points[data.corners[data.offsets[:-1]]], measure(data).diameter
    start = data.points[data.corners]
    tangent = data.points[data.ends] - start
    normal = tangent[:, ::-1] * (-1, 1) / np.hypot(*tangent.T)[:, None]
    level = ((start - origin.repeat(data.sizes, axis=0)) * normal).sum(axis=1)
    lines = np.column_stack([normal, level / scale.repeat(data.sizes)])
    balls = np.zeros((data.num_cells, 3))
    _largest_balls(np.ascontiguousarray(lines), data.offsets, int(data.sizes.max(initial=0)), balls)
    return origin + balls[:, :2] * scale[:, None], balls[:, 2] * scale
