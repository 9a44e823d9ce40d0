"""Vectors in space for compiled code, as tuples, which need no memory of their own."""

import numpy as np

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


@compiled
def plus(u: Vector, factor: float, v: Vector) -> Vector:
    """The first vector plus a multiple of the second."""
    return u[0] + factor * v[0], u[1] + factor * v[1], u[2] + factor * v[2]


@compiled
def unit(u: Vector) -> Vector:
    """The vector of length one in the same direction."""
    return plus((0.0, 0.0, 0.0), 1 / np.sqrt(dot(u, u)), u)
