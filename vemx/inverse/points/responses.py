"""The readings of a unit source at any place, without another solve.

With the adjoint solution xi_i of sensor i, a unit source at z gives the reading xi_i(z). In time,
xi_i depends on the lag since the source started.

A *site* is a source's coordinates, followed in time by its start.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from vemx.arrays import Bools, Floats, Ints
from vemx.inverse.forward import ForwardMap
from vemx.inverse.points.atlas import Atlas, Projector, owned_among
from vemx.inverse.points.lags import lags_of
from vemx.polynomials.monomials import degree_of, dimension

#: The table of the responses may take this many bytes.
MAX_BYTES = 4 * 2**30
#: The search starts from about so many places, and in time from so many starts at each.
_PLACES, _STARTS = 2500, 10


class Grid(NamedTuple):
    """The sites from which the search starts.

    Attributes:
        sites: (places, starts, numbers of a site).
        responses: (places x starts, readings).
        squares: Their squares.
        neighbours: (places, a few), each place itself among them.
    """

    sites: Floats
    responses: Floats
    squares: Floats
    neighbours: Ints


def obstacle(forward: ForwardMap, cells: Bools | None, field: int = 0) -> str | None:
    """Why the responses to sources in a field cannot be tabulated, if so. Collective."""
    space = forward.layout.spaces[field]
    if space.shape:
        return (
            f"Point sources need a scalar state, but this one has the shape {space.shape}. For "
            "forces, give the places and the weights as Constants, and fit them with "
            "vemx.calibrate."
        )
    count = forward.comm.allreduce(len(owned_among(space, cells)))
    columns = forward.sensors.count * lags_of(forward).count
    needed = 8 * count * dimension(space.family.polynomial_degree, space.mesh.dim) * columns
    if needed > MAX_BYTES:
        return (
            f"The responses of {forward.sensors.count} sensors on {count} cells need "
            f"{needed / 2**30:.1f} GB, above the limit of {MAX_BYTES / 2**30:g}. Confine the "
            "search with support, or use fewer cells or sensors."
        )
    return None


class Responses:
    """The responses on some cells. Making them is collective, and only rank 0 can use them.

    Attributes:
        field: The field on whose equation the sources act.
        atlas: Those cells.
        times: The times of the readings, or None.
        scales: The typical range of each number of a site.
    """

    def __init__(self, forward: ForwardMap, cells: Bools | None, field: int = 0) -> None:
        space, self.field, self.times = forward.layout.spaces[field], field, forward.times
        owned = owned_among(space, cells)
        self.atlas, project = Atlas(space, owned), Projector(space, owned)
        self.scales = np.full(space.mesh.dim, self.atlas.size)
        if self.times is not None:
            self.scales = np.append(self.scales, self.times[-1])
        self._lags = lags_of(forward)
        size = dimension(space.family.polynomial_degree, space.mesh.dim)
        self._table = np.empty(
            (len(self.atlas.diameters), size, self._lags.count, forward.sensors.count)
        )
        for lags, sensors, adjoints in self._lags.responses():
            self._table[:, :, lags, sensors] = project(adjoints[forward.layout.slices[field]])

    def nearest(self, sites: Floats) -> tuple[Floats, Ints]:
        """The nearest sites that are allowed, and their cells."""
        dim, allowed = self.atlas.dim, np.clip(sites, 0.0, self.scales[-1])
        allowed[:, :dim], cells = self.atlas.nearest(sites[:, :dim])
        return allowed, cells

    def _by_lag(self, monomials: Floats, cells: Ints) -> Floats:
        """(p, rows, lags, sensors), for some rows (p, rows, monomials)."""
        table = self._table.reshape(*self._table.shape[:2], -1)
        return (monomials @ table[cells]).reshape(*monomials.shape[:2], *self._table.shape[2:])

    def _weights(self, starts: Floats, order: int = 0) -> Floats:
        """(p, 1, times, lags): those of the kept lags, or their derivatives by the lag."""
        return self._lags.weights(starts, order)[:, None]

    def __call__(self, sites: Floats, cells: Ints) -> Floats:
        """(p, 1 + numbers of a site, readings): the responses, followed by their derivatives."""
        values = self._by_lag(self.atlas.monomials(sites[:, : self.atlas.dim], cells), cells)
        if self.times is not None:
            by_start = -self._weights(sites[:, -1], 1) @ values[:, :1]
            values = np.concatenate([self._weights(sites[:, -1]) @ values, by_start], axis=1)
        return values.reshape(*values.shape[:2], values.shape[2] * values.shape[3])

    def roughness(self, sites: Floats) -> Floats:
        """(p, readings): the size of the responses' terms of the highest degree in their cells."""
        cells, dim, size = self.nearest(sites)[1], self.atlas.dim, self._table.shape[1]
        values = self._table[cells, dimension(degree_of(size, dim) - 1, dim) :]
        if self.times is not None:
            values = self._weights(sites[:, -1]) @ values
        return np.linalg.norm(values, axis=1).reshape(len(sites), math.prod(values.shape[2:]))

    @cached_property
    def grid(self) -> Grid:
        """The sites from which the search starts."""
        atlas, count = self.atlas, _PLACES
        if self.times is not None:
            count = int(
                np.clip(2**22 // (_STARTS * len(self.times) * self._table.shape[3]), 200, count)
            )
        places, cells = atlas.nearest(atlas.spread(count))
        rows = atlas.monomials(places, cells)[:, :1]
        portions = np.array_split(np.arange(len(cells)), 1 + len(cells) // 128)
        parts = (self._by_lag(rows[some], cells[some]) for some in portions)
        sites = places[:, None]
        if self.times is not None:
            starts = np.linspace(0, self.times[-1], _STARTS, endpoint=False)
            weights = self._lags.weights(starts)
            parts = (weights @ part for part in parts)
            sites = np.pad(sites.repeat(_STARTS, axis=1), ((0, 0), (0, 0), (0, 1)))
            sites[:, :, -1] = starts
        values = np.concatenate(list(parts)).reshape(sites.shape[0] * sites.shape[1], -1)
        ranks = np.arange(min(3**atlas.dim, len(places))) + 1
        return Grid(sites, values, values**2, KDTree(places).query(places, ranks)[1])
