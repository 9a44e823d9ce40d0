"""The readings of a unit source at any place, without another solve.

With the adjoint solution xi_i of sensor i, a unit source at z gives the reading xi_i(z). In time,
xi_i depends on the lag since the source started, and a spline joins a few lags.

A *site* is a source's coordinates, followed in time by its start.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from vemx.arrays import Bools, Floats, Ints
from vemx.inverse.forward import ForwardMap
from vemx.inverse.points.atlas import Atlas, Projector, owned_among
from vemx.inverse.sensors import blocks
from vemx.polynomials.monomials import degree_of, dimension
from vemx.solvers.stages import GAMMA, Stages

#: The table of the responses may take this many bytes.
MAX_BYTES = 4 * 2**30
_MOST_LAGS = 40
_LEAST_STEPS = 64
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


def _lags(forward: ForwardMap) -> tuple[Stages, Ints]:
    """Equal steps, which share a factorisation, and those to keep: closer where lags are short."""
    assert forward.times is not None
    longest = max(stage.length for stage in forward.stepper.stages) / GAMMA
    steps = max(int(np.ceil(forward.times[-1] / longest - 1e-9)), _LEAST_STEPS)
    kept = np.unique(np.ceil(np.linspace(0, 1, _MOST_LAGS)[1:] ** 1.5 * steps).astype(np.int64))
    return Stages(forward.times[-1:], forward.times[-1] / steps), 2 * kept - 1


def obstacle(forward: ForwardMap, cells: Bools | None) -> str | None:
    """Why the responses cannot be tabulated, if so. Collective."""
    space = forward.space
    if space.shape:
        return (
            f"Point sources need a scalar state, but this one has the shape {space.shape}. For "
            "forces at known places, fit their weights with vemx.calibrate."
        )
    if forward.stepper.varies_in_time():
        return (
            "Start times need an operator that is constant in time, but m or a holds the Constant "
            "`time`. Use mean coefficients, or ReleaseProblem if the places are known."
        )
    count = forward.comm.allreduce(len(owned_among(space, cells)))
    columns = forward.sensors.count * (1 if forward.times is None else _MOST_LAGS)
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
        atlas: Those cells.
        times: The times of the readings, or None.
        scales: The typical range of each number of a site.
    """

    def __init__(self, forward: ForwardMap, cells: Bools | None) -> None:
        space, self.times = forward.space, forward.times
        owned = owned_among(space, cells)
        self.atlas, project = Atlas(space, owned), Projector(space, owned)
        self.scales = np.full(space.mesh.dim, self.atlas.size)
        stages, kept = None, np.zeros(1, dtype=np.int64)
        if self.times is not None:
            stages, kept = _lags(forward)
            self.scales = np.append(self.scales, self.times[-1])
            lags = [0.0, *(stages[index].time for index in kept)]
            units, flat = np.eye(len(lags))[:, 1:], np.zeros(len(kept))
            self._spline = CubicSpline(lags, units, bc_type=((1, flat), "not-a-knot"))
        size = dimension(space.family.polynomial_degree, space.mesh.dim)
        self._table = np.empty((len(self.atlas.diameters), size, len(kept), forward.sensors.count))
        for block in blocks(forward.sensors.count, space.dim):
            for stage, adjoints in forward.step_responses(block, stages):
                for lag in np.flatnonzero(kept == stage.index):
                    self._table[:, :, lag, block] = project(adjoints)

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
        return self._spline(np.maximum(self.times - starts[:, None, None], 0.0), order)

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
        return np.linalg.norm(values, axis=1).reshape(len(sites), np.prod(values.shape[2:]))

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
        values = np.concatenate([self._by_lag(rows[some], cells[some]) for some in portions])
        sites = places[:, None]
        if self.times is not None:
            starts = np.linspace(0, self.times[-1], _STARTS, endpoint=False)
            values = self._weights(starts)[:, 0] @ values
            sites = np.pad(sites.repeat(_STARTS, axis=1), ((0, 0), (0, 0), (0, 1)))
            sites[:, :, -1] = starts
        values = values.reshape(sites.shape[0] * sites.shape[1], -1)
        ranks = np.arange(min(3**atlas.dim, len(places))) + 1
        return Grid(sites, values, values**2, KDTree(places).query(places, ranks)[1])
