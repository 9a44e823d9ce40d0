"""The geometry of a batch of cells, as far as integration needs it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from math import factorial, isqrt

import numpy as np

from vemx.arrays import Floats
from vemx.polynomials.lanes import shared_product
from vemx.polynomials.quadrature import simplex_rule
from vemx.polynomials.simplices import determinant


def unpacked(frame: Floats) -> Floats:
    """(dim, dim, ...): the lower triangular matrices of a frame, which lists them row by row."""
    dim = isqrt(2 * len(frame))
    matrix = np.zeros((dim, dim, *frame.shape[1:]))
    matrix[np.tril_indices(dim)] = frame
    return matrix


def whiten(frame: Floats, points: Floats) -> Floats:
    """Points (dim, ..., lanes) in the coordinates in which a cell's second moments are I."""
    result, entries = np.empty(points.shape), iter(frame)
    for a, row in enumerate(result):
        np.multiply(next(entries), points[0], out=row)
        for b in range(1, a + 1):
            row += next(entries) * points[b]
    return result


def _spread(barycentric: Floats, corners: Floats) -> Floats:
    return shared_product(barycentric, corners).reshape(len(corners), -1, corners.shape[-1])


@dataclass
class Cells(ABC):
    """Cells that have equally many simplices. Positions are relative to the centroids.

    Attributes:
        volume: (lanes,); in the plane, the area.
        diameter: (lanes,).
        frame: The matrices of `whiten`, as (entries of the lower triangle, lanes).
    """

    volume: Floats
    diameter: Floats
    frame: Floats

    @property
    @abstractmethod
    def simplices(self) -> Floats:
        """(dim, t, dim + 1, lanes): the corners of the simplices that fill each cell."""

    @property
    @abstractmethod
    def boundary(self) -> Floats:
        """(dim, f, dim, lanes): the corners of those that bound it, with outward normals."""

    @property
    def coarsest(self) -> "Cells":
        """The same cells in as few simplices as will do for a smooth integrand."""
        return self

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return isqrt(2 * len(self.frame))

    @property
    def lanes(self) -> int:
        """The number of cells."""
        return len(self.volume)

    @cached_property
    def shares(self) -> Floats:
        """(t, lanes): each simplex's share of its cell's volume."""
        corners = self.simplices
        volumes = determinant((corners[:, :, 1:] - corners[:, :, :1]).swapaxes(1, 2))
        return volumes / volumes.sum(axis=0)

    def on_simplices(self, barycentric: Floats) -> Floats:
        """(dim, t q, lanes): the same q barycentric points on each simplex."""
        return _spread(barycentric, self.simplices)

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        """Points (dim, q, lanes) and weights (q, lanes) for the mean over each cell."""
        return self.on_simplices(simplex_rule(self.dim, degree)[0]), self.weights(degree)

    def weights(self, degree: int) -> Floats:
        """The weights of `quadrature`."""
        weights = simplex_rule(self.dim, degree)[1]
        return (self.shares[:, None] * weights[:, None]).reshape(-1, self.lanes)

    def flux_quadrature(self, degree: int) -> tuple[Floats, Floats]:
        """Points and weights for the integral of f x . n over the boundary, over the volume."""
        (points, weights), corners = simplex_rule(self.dim - 1, degree), self.boundary
        heights = determinant(corners.swapaxes(1, 2)) / (factorial(self.dim - 1) * self.volume)
        return _spread(points, corners), (heights[:, None] * weights[:, None]).reshape(
            -1, self.lanes
        )
