"""The posterior covariance of a distributed source, as further sensors would see it."""

from copy import copy
from dataclasses import dataclass

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.functionals.base import FunctionalSet
from vemx.functionals.points import Points
from vemx.inverse.fit import Fit
from vemx.inverse.observation import Observation
from vemx.inverse.prior import Prior
from vemx.inverse.sensors import Sampler, Sensors, blocks
from vemx.inverse.spectrum import Spectrum
from vemx.inverse.suggestion import Outlook, typical_noise
from vemx.parallel import from_root, summed
from vemx.solvers.blocks import multiply


@dataclass(frozen=True)
class Posterior:
    """C = (noise^2 / alpha) (B^-1 - B^-1 G^T (L + alpha / weights)^-1 G B^-1).

    Only rank 0 has the spectrum. The methods are collective.
    """

    observe: Observation
    prior: Prior
    spectrum: Spectrum | None
    alpha: float
    noise: float

    def _on_root(self) -> Spectrum:
        assert self.spectrum is not None
        return self.spectrum

    def _applied(self, loads: Floats) -> Floats:
        """C times columns (owned dofs of the source, n)."""
        before = self.prior.solve(loads)
        seen = self.observe(before)
        coefficients = from_root(
            self.observe.forward.comm,
            lambda: np.column_stack(
                [self._on_root().coefficients(one, self.alpha) for one in seen.T]
            ),
        )
        explained = self.prior.solve(self.observe.transpose(coefficients))
        return (before - explained) * self.noise**2 / self.alpha

    def _level(self) -> tuple[Floats, float]:
        """The owned dofs of h, and the variance of e, where the background is known - h . f + e."""
        weights, has_background = from_root(
            self.observe.forward.comm, lambda: (self._on_root().weights, self._on_root().background)
        )
        shares = has_background * weights / weights.sum()
        return self.observe.transpose(
            shares[:, None]
        ), has_background * self.noise**2 / weights.sum()

    def outlook(self, candidates: Points, target: FunctionalSet, fit: Fit) -> Outlook:
        """What `suggest_sensors` needs, for functionals of the source."""
        comm, mass, source = self.observe.forward.comm, self.observe.mass, self.prior.space
        # The same factorisation serves the candidates.
        forward = copy(self.observe.forward)
        forward.sensors = Sensors(candidates, forward.space, "candidates")
        if forward.space.shape:
            raise ValueError("Sensors are suggested for a scalar state only.")
        count, times = forward.sensors.count, 1 if forward.times is None else len(forward.times)
        mean, level_variance = self._level()

        def covariances(loads: Floats) -> Floats:
            """(candidates, times, n): those of their readings with functionals of the source."""
            sources = self._applied(loads)
            readings = forward.tangent(multiply(mass, sources)) - summed(comm, mean.T @ sources)
            return readings.reshape(times, count, -1).swapaxes(0, 1)

        def columns(which: Ints) -> Floats:
            rows = (which[:, None] + count * np.arange(times)).ravel()
            units = 1.0 * (np.arange(times * count)[:, None] == rows)
            loads = multiply(mass, forward.adjoint(units), transpose=True) - mean
            return covariances(loads).reshape(count * times, -1) + level_variance

        targets = Sampler(target, source, "target")
        parts = blocks(targets.count, max(source.dim, forward.space.dim))
        with_targets = np.concatenate([covariances(targets.loads(part)) for part in parts], axis=2)
        noise = typical_noise(fit) if fit.measurements.has_noise else self.noise
        return Outlook(with_targets, np.zeros((count, times, 0)), noise, columns)
