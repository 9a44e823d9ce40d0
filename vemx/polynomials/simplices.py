"""The geometry of simplices: points, segments, triangles and tetrahedra."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np

from vemx.arrays import Floats


def determinant(rows: Any) -> Any:
    """The determinants of small matrices, indexed (row, column, ...)."""
    if len(rows) <= 1:
        return rows[0][0] if len(rows) else 1.0
    total = rows[0][0] * determinant([row[1:] for row in rows[1:]])
    for j in range(1, len(rows)):
        term = rows[0][j] * determinant([[*row[:j], *row[j + 1 :]] for row in rows[1:]])
        total = total - term if j % 2 else total + term
    return total


def barycentric_gradients(corners: Floats) -> Floats:
    """(dim, dim + 1, m): those of the coordinates in simplices (dim, dim + 1, m)."""
    rows, result = list(corners[:, 1:] - corners[:, :1]), np.empty(corners.shape)
    for i, j in np.ndindex(len(rows), len(rows)):
        minor = [[*row[:j], *row[j + 1 :]] for row in rows[:i] + rows[i + 1 :]]
        result[i, j + 1] = (-1) ** (i + j) * determinant(minor)
    result[:, 1:] /= (rows[0] * result[0, 1:]).sum(axis=0)
    result[:, 0] = -result[:, 1:].sum(axis=1)
    return result


@dataclass
class Simplices:
    """m simplices of one dimension, which may be below that of the space around them.

    Attributes:
        corners: (space's dimension, corners, m).
        scales: (corners, m), the vertices' lengths, if the family's dofs hold derivatives.
    """

    corners: Floats
    scales: Floats | None = None

    @property
    def dim(self) -> int:
        """0 for points, 1 for segments, and so on."""
        return self.corners.shape[1] - 1

    @cached_property
    def tangents(self) -> Floats:
        """(space's dimension, dim, m): from the first corner to each other one."""
        return self.corners[:, 1:] - self.corners[:, :1]

    @cached_property
    def _cofactors(self) -> Floats:
        rows = list(self.tangents)
        return np.array(
            [(-1) ** i * determinant(rows[:i] + rows[i + 1 :]) for i in range(len(rows))]
        )

    @cached_property
    def measure(self) -> Floats:
        """(m,): the length, area or volume."""
        if self.dim == len(self.corners):
            return np.abs(determinant(self.tangents)) / factorial(self.dim)
        if self.dim == len(self.corners) - 1:
            return np.sqrt((self._cofactors**2).sum(axis=0)) / factorial(self.dim)
        gram = np.einsum("dim,djm->ijm", self.tangents, self.tangents)
        return np.sqrt(determinant(gram) * np.ones(gram.shape[2])) / factorial(self.dim)

    @cached_property
    def normal(self) -> Floats:
        """(space's dimension, m), of a facet: in the plane, to the right of its direction."""
        return self._cofactors / (self.measure * factorial(self.dim))

    def at(self, points: Floats) -> Floats:
        """(space's dimension, q, m): barycentric points. They keep a constant coordinate exact."""
        return self.corners[:, :1] + points[:, 1:] @ self.tangents
