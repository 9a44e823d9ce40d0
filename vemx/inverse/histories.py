"""Rates that are piecewise linear in time: their readings, and the result that holds them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from vemx.arrays import Floats
from vemx.inverse.fit import Fit, Fitted
from vemx.inverse.forward import ForwardMap
from vemx.inverse.sensors import Sampler, blocks
from vemx.parallel import Comm, on_root
from vemx.solvers.stages import Stage


def hat_responses(forward: ForwardMap, sources: Sampler, times: Floats) -> Floats:
    """(readings, times * sources): the readings of each time's hat function. Collective."""
    stages = list(forward.stepper.stages)
    knots, lengths = np.pad(times, 1, "edge"), [stage.length for stage in stages]
    hats = BSpline.design_matrix([stage.time for stage in stages], knots, 1).tocsr()
    if np.ptp(lengths) < 1e-12 * lengths[0] and not forward.stepper.varies_in_time():
        return _by_convolution(forward, sources, hats)
    columns = np.arange(len(times) * sources.count)

    def responses(block: slice) -> Floats:
        knot, source = np.divmod(columns[block], sources.count)
        loads, factors = sources.combine(np.eye(sources.count)[:, source]), hats[:, knot].toarray()
        return forward.tangent(lambda stage: loads * factors[stage.index])

    return np.hstack([responses(block) for block in blocks(len(columns), forward.layout.dim)])


def _by_convolution(forward: ForwardMap, sources: Sampler, hats: sparse.csr_array) -> Floats:
    """The same where all steps are alike, so that an impulse in the first stands for any."""
    stepper, sensors = forward.stepper, forward.sensors
    outputs: list[Stage] = [stage for stage in stepper.stages if stage.output is not None]
    result = np.zeros((forward.shape[0], hats.shape[1], sensors.count, sources.count))

    def impulse_response(loads: Floats, index: int) -> Floats:
        sweep = stepper.tangent(lambda stage: loads * (stage.index == index))
        return np.array([sensors.read(u) for stage, u in sweep if stage.ends_step])

    for block in blocks(sources.count, forward.layout.dim):
        for first in (0, 1):
            impulse = impulse_response(sources.loads(block), first)
            for stage in outputs:
                by_step = impulse[stage.index // 2 :: -1].reshape(-1, impulse[0].size)
                part = hats[first : stage.index + 1 : 2].T @ by_step
                result[stage.output, ..., block] += part.reshape(-1, *impulse.shape[1:])
    return result.transpose(0, 2, 1, 3).reshape(forward.count, -1)


@dataclass
class ReleaseResult(Fitted):
    """What `ReleaseProblem.solve` returns. Arrays are whole on every rank.

    Attributes:
        times: The times, from zero on, between which the rates are linear.
        rates: The strengths, of shape (times, sources).
        std: Their posterior standard deviations, without the constraint of ``nonnegative``.
        totals: What each source has released in all.
        total_std: The standard deviations of those.
        predicted: The readings that these rates give, with any background.
        alpha: The regularisation parameter.
    """

    times: Floats
    rates: Floats
    std: Floats
    totals: Floats
    total_std: Floats
    predicted: Floats
    alpha: float
    fit: Fit = field(repr=False)
    _comm: Comm = field(repr=False)

    def __str__(self) -> str:
        lines = [f"release histories from t = 0 to {self.times[-1]:g}, alpha = {self.alpha:.3g}"]
        for number, rates in enumerate(self.rates.reshape(len(self.times), -1).T):
            peak = np.abs(rates).argmax()
            lines.append(
                f"source {number}: {self.totals.flat[number]:.4g} +- "
                f"{self.total_std.flat[number]:.2g} in all, and the largest rate is "
                f"{rates[peak]:.4g} at t = {self.times[peak]:g}"
            )
        return "\n".join([*lines, str(self.fit)])

    def plot(self, ax: Any = None) -> Any:
        """Draw each history with a band of two standard deviations. Collective.

        Returns:
            The Axes on rank 0, and None elsewhere.
        """
        return on_root(self._comm, lambda: self._draw(ax))

    def _draw(self, ax: Any) -> Any:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        rates, bands = (a.reshape(len(self.times), -1).T for a in (self.rates, 2 * self.std))
        for number, (rate, band) in enumerate(zip(rates, bands, strict=True)):
            color = ax.plot(self.times, rate, label=f"source {number}")[0].get_color()
            ax.fill_between(self.times, rate - band, rate + band, color=color, alpha=0.2, lw=0)
        ax.set(xlabel="time", ylabel="rate")
        ax.legend()
        return ax
