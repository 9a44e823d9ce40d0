"""Vectors in space for compiled code, as tuples, which need no memory of their own."""

from vemx.arrays import Floats
from vemx.compilation import compiled

type Vector = tuple[float, float, float]


@compiled
def between(points: Floats, a: int, b: int) -> Vector:
    """The vector from point a to point b."""
    return points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], points[b, 2] - points[a, 2]


@compiled
def cross(u: Vector, v: Vector) -> Vector:
    """The cross product."""
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@compiled
def dot(u: Vector, v: Vector) -> float:
    """The scalar product."""
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
