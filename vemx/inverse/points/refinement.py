"""Levenberg-Marquardt for the sites, with the strengths projected out. It runs on rank 0.

Several trials with equally many sources advance together, along the first axis of each array.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vemx.arrays import Bools, Floats
from vemx.inverse.measurements import Measurements
from vemx.inverse.points.responses import Responses

_MOST_STEPS = 40
#: One source may give this many times the readings, and no more. Beyond that, a source that
#: cancels against another or against a Dirichlet boundary only magnifies the table's errors.
_MOST_CANCELLED = 30.0
#: The same for the change of what it gives across a quarter of its cell.
_MOST_CHANGE = 4.0


class Sources(NamedTuple):
    """Fitted sources.

    Attributes:
        sites: (n, numbers of a site).
        strengths: (n,).
        level: The background, or zero.
        signal: The readings that the sources alone give, by the table of responses.
    """

    sites: Floats
    strengths: Floats
    level: float
    signal: Floats


class _Trials(NamedTuple):
    sites: Floats
    #: The derivatives of the readings by the sites, for unit strengths.
    slopes: Floats
    #: The responses, followed by ones if there is a background, and their factors.
    columns: Floats
    factors: Floats
    predicted: Floats
    misfits: Floats


def _solve(matrices: Floats, sides: Floats) -> Floats:
    """Solve symmetric systems in any units. An unknown that nothing depends on gets zero."""
    diagonal = np.einsum("bii->bi", matrices)
    scales = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, np.inf))
    scaled = scales[:, :, None] * matrices * scales[:, None] + 1e-13 * np.eye(sides.shape[1])
    return scales * np.linalg.solve(scaled, (scales * sides)[:, :, None])[:, :, 0]


def _normal_equations(rows: Floats, weights: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    weighted = rows * weights[:, None]
    return weighted @ rows.swapaxes(1, 2), (weighted @ gaps[:, :, None])[:, :, 0]


def _linearised(data: Measurements, predicted: Floats) -> tuple[Floats, Floats]:
    values, weights = data.linearised(predicted.ravel())
    return values.reshape(predicted.shape), weights.reshape(predicted.shape)


@dataclass(frozen=True)
class LeastSquares:
    """The misfit of sources to readings.

    Attributes:
        responses: Those of unit sources.
        data: The readings.
        offset: The predictions without sources.
        sign: That of all strengths, or None.
    """

    responses: Responses
    data: Measurements
    offset: Floats
    sign: int | None

    def predicted(self, sources: Sources) -> Floats:
        """The readings, with the offset and the background."""
        return self.offset + sources.signal + sources.level

    def without_sources(self) -> Sources:
        """The fit of the background alone."""
        sites = np.zeros((0, len(self.responses.scales)))
        return Sources(sites, np.zeros(0), self.data.level(self.offset), 0 * self.offset)

    def jacobian(self, sources: Sources) -> Floats:
        """(parameters, readings): by each source's site and strength, then by the background."""
        values = self.responses(*self.responses.nearest(sources.sites))
        rows = np.concatenate([values[:, 1:] * sources.strengths[:, None, None], values[:, :1]], 1)
        ones = np.ones((int(self.data.background), len(self.offset)))
        return np.concatenate([rows.reshape(-1, len(self.offset)), ones])

    def _repeated(self, used: Bools) -> Measurements:
        """The readings once for each trial, each with its own choice of them."""
        data, count = self.data, len(used)
        values, deviations = np.tile(data.values, count), np.tile(data.deviations, count)
        below = np.tile(data.below, count)
        return replace(data, values=values, deviations=deviations, used=used.ravel(), below=below)

    def _factors(self, columns: Floats, values: Floats, weights: Floats, count: int) -> Floats:
        """The best strengths and background. A strength of the wrong sign is set to zero."""
        matrices, sides = _normal_equations(columns, weights, values - self.offset)
        factors, free = _solve(matrices, sides), np.ones(sides.shape, dtype=bool)
        while self.sign and (wrong := self.sign * factors[:, :count] < 0).any():
            free[:, :count] &= ~wrong
            factors = _solve(matrices * free[:, None] * free[:, :, None], sides)
        return factors

    def _trials(self, sites: Floats, data: Measurements, predicted: Floats | None) -> _Trials:
        """The fits at the nearest allowed sites. The loss is linearised at some predictions."""
        responses, (trials, count, width) = self.responses, sites.shape
        sites, cells = responses.nearest(sites.reshape(-1, width))
        values = responses(sites, cells).reshape(trials, count, 1 + width, -1)
        ones = np.ones((trials, int(data.background), len(self.offset)))
        columns = np.concatenate([values[:, :, 0], ones], axis=1)
        plain = [part.reshape(trials, -1) for part in data.linearised()]
        is_plain = not (data.robust or data.below.any())
        for _ in range(1 if is_plain else 3):
            linear = plain if is_plain or predicted is None else _linearised(data, predicted)
            factors = self._factors(columns, linear[0], linear[1], count)
            predicted = self.offset + (factors[:, None] @ columns)[:, 0]
        assert predicted is not None
        misfits = (data.transformed(predicted.ravel())[0].reshape(trials, -1) ** 2).sum(axis=1)

        # What a source gives anywhere in its cell is about its response plus a step's change.
        squares = np.einsum("bnkr,br->bnk", values[:, :, : 1 + responses.atlas.dim] ** 2, plain[1])
        radii = responses.atlas.diameters[cells].reshape(trials, count) / 4
        changes = (radii / _MOST_CHANGE) ** 2 * squares[..., 1:].sum(axis=2)
        sizes = factors[:, :count] ** 2 * (squares[..., 0] / _MOST_CANCELLED**2 + changes)
        total = (plain[1] * (plain[0] - self.offset) ** 2).sum(axis=1) + len(self.offset)
        misfits += total * (sizes.max(axis=1) > total)
        sites = sites.reshape(trials, count, width)
        return _Trials(sites, values[:, :, 1:], columns, factors, predicted, misfits)

    def _steps(
        self, now: _Trials, data: Measurements, damping: Floats, walls: Floats
    ) -> tuple[Floats, Floats]:
        """Damped steps in units of the scales, and the fall of the misfit that they promise."""
        trials, count, width = now.sites.shape
        size, dim = count * width, self.responses.atlas.dim
        slopes = now.slopes * now.factors[:, :count, None, None] * self.responses.scales[:, None]
        rows = np.concatenate([slopes.reshape(trials, size, -1), now.columns], axis=1)
        values, weights = _linearised(data, now.predicted)
        matrices, sides = _normal_equations(rows, weights, values - now.predicted)
        for i in range(0, size, width):
            block, normal = matrices[:, i : i + width, i : i + width], walls[:, i // width]
            stiffness = np.einsum("bii->b", block)[:, None, None] / width
            block += damping[:, None, None] * stiffness * np.eye(width)
            # A source that is pushed against a boundary in space or in time may only slide.
            for axes in (slice(0, dim), slice(dim, width)) if normal.any() else ():
                wall = normal[:, axes] / (np.linalg.norm(normal[:, axes], axis=1)[:, None] + 1e-300)
                wall *= (wall * sides[:, i : i + width][:, axes]).sum(axis=1)[:, None] > 0
                block[:, axes, axes] += 1e3 * stiffness * wall[:, None] * wall[:, :, None]
        steps = _solve(matrices, sides)
        moves = steps[:, :size].reshape(now.sites.shape)
        longest = np.abs(moves).max(axis=(1, 2), keepdims=True)
        return moves / np.maximum(longest / 0.2, 1.0), (steps * sides).sum(axis=1)

    def _descend(
        self, sites: Floats, data: Measurements, predicted: Floats | None, tolerance: float
    ) -> _Trials:
        now, scales = self._trials(sites, data, predicted), self.responses.scales
        damping, walls = np.full(len(sites), 1e-3), np.zeros(sites.shape)
        is_done = np.zeros(len(sites), dtype=bool)
        for step in range(_MOST_STEPS):
            moves, promised = self._steps(now, data, damping, walls)
            is_done |= promised < tolerance * (1 + now.misfits)
            # A trial that could not catch up with the best one at its present pace is given up.
            is_done |= (step > 4) & (now.misfits - 10 * promised > now.misfits.min())
            if is_done.all():
                break
            wanted = now.sites + moves * scales
            new = self._trials(wanted, data, now.predicted)
            is_better = new.misfits < now.misfits
            for kept, found in zip(now, new, strict=True):
                kept[is_better] = found[is_better]
            walls[is_better] = ((wanted - new.sites) / scales)[is_better]
            damping = np.where(is_better, damping / 8, np.maximum(damping * 10, 1e-4))
            is_done |= damping > 1e3
        return now

    def _best(self, trials: _Trials) -> Sources:
        best, count = int(np.argmin(trials.misfits)), trials.sites.shape[1]
        strengths, level = trials.factors[best, :count], float(trials.factors[best, count:].sum())
        return Sources(
            trials.sites[best], strengths, level, strengths @ trials.columns[best, :count]
        )

    def best_from(self, sites: Floats, used: Bools | None = None) -> Sources:
        """The best fit from trials (trials, n, numbers of a site).

        The robust loss has many minima. So each trial first fits the readings that ``used``
        gives it with the plain loss.
        """
        if not sites.shape[1]:
            return self.without_sources()
        everything = np.tile(self.data.used, (len(sites), 1))
        plain = replace(self._repeated(everything if used is None else used), robust=False)
        trials = self._descend(sites, plain, None, 1e-3)
        if self.data.robust:
            trials = self._descend(trials.sites, self._repeated(everything), trials.predicted, 1e-3)
        return self._best(trials)

    def at(self, sites: Floats, near: Sources) -> tuple[Floats, Floats]:
        """The unknowns, ordered as in `jacobian`, and the misfits of trials with fixed sites."""
        trials, count = sites.shape[:2]
        data = self._repeated(np.tile(self.data.used, (trials, 1)))
        fits = self._trials(sites, data, np.tile(self.predicted(near), (trials, 1)))
        of_sources = np.concatenate([fits.sites, fits.factors[:, :count, None]], axis=2)
        return np.hstack([of_sources.reshape(trials, -1), fits.factors[:, count:]]), fits.misfits

    def polished(self, sources: Sources) -> Sources:
        """The fit that lies next to a good one."""
        if not len(sources.sites):
            return self.without_sources()
        predicted = self.predicted(sources)[None]
        return self._best(self._descend(sources.sites[None], self.data, predicted, 1e-5))
