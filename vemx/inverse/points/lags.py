"""How a sensor's response depends on the lag, which is the time since a source has started.

The responses are computed for a few lags, and splines join them. A steady problem has one lag.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from vemx.arrays import Floats, Ints
from vemx.inverse.forward import ForwardMap
from vemx.inverse.sensors import blocks
from vemx.solvers.stages import GAMMA, Stages

_LEAST_STEPS = 64
#: A response is held as dofs, and on its way to rank 0 twice as polynomials.
_COPIES = 3


def _longest_step(forward: ForwardMap, times: Floats) -> float:
    own = max(stage.length for stage in forward.stepper.stages) / GAMMA
    return min(own, times[-1] / _LEAST_STEPS)


def _kept(steps: int, most: int) -> Ints:
    """Some of the numbers from 1 to that of the steps, closer where they are small."""
    return np.unique(np.ceil(np.linspace(0, 1, most + 1)[1:] ** 1.5 * steps).astype(np.int64))


def _spline(lags: list[float]) -> CubicSpline:
    """The weight of each lag's response. At the lag zero, a response and its slope vanish."""
    units, flat = np.eye(len(lags) + 1)[:, 1:], np.zeros(len(lags))
    return CubicSpline([0.0, *lags], units, bc_type=((1, flat), "not-a-knot"))


class Lags(ABC):
    """The lags that are kept, of which there are ``count``."""

    count: int

    @abstractmethod
    def responses(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Columns (owned dofs, n), after the numbers of their lags and sensors. Collective."""

    @abstractmethod
    def weights(self, starts: Floats, order: int = 0) -> Floats:
        """(starts, times, lags): their weights in the readings, or the derivatives by the lag."""


class _SharedLags(Lags):
    """With a constant operator, all times of reading share the responses of one sweep."""

    def __init__(self, forward: ForwardMap) -> None:
        self._forward, times = forward, forward.times
        self._stages, self._kept = None, np.zeros(1, dtype=np.int64)
        if times is not None:
            # Equal steps share a factorisation.
            self._stages = stages = Stages(times[-1:], _longest_step(forward, times))
            self._times, self._kept = times, 2 * _kept(len(stages) // 2, 39) - 1
            self._spline = _spline([stages[index].time for index in self._kept.tolist()])
        self.count = len(self._kept)

    def responses(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        forward = self._forward
        for block in blocks(forward.sensors.count, _COPIES * forward.layout.dim):
            for stage, adjoints in forward.step_responses(block, self._stages):
                if len(lag := np.flatnonzero(self._kept == stage.index)):
                    yield lag, np.arange(block.start, block.stop), adjoints

    def weights(self, starts: Floats, order: int = 0) -> Floats:
        return self._spline(np.maximum(self._times - starts[:, None], 0.0), order)


class _LagsByTime(Lags):
    """With an operator that varies, each time of reading has lags of its own.

    Backwards in time, the running sum of a reading's adjoints is its response to a source that
    starts with the step just passed.
    """

    def __init__(self, forward: ForwardMap, times: Floats) -> None:
        self._forward, self._times = forward, times
        self._stages = stages = Stages(times, _longest_step(forward, times))
        #: (times, stages): the number of the lag that begins with a stage, or -1.
        self._numbers = np.full((len(times), len(stages)), -1, dtype=np.int32)
        self._splines: dict[int, tuple[slice, CubicSpline]] = {}
        self.count = 0
        for last in stages:
            if last.output is not None:
                firsts = last.index + 1 - 2 * _kept((last.index + 1) // 2, 16)
                own = slice(self.count, self.count + len(firsts))
                self._numbers[last.output, firsts] = range(own.start, own.stop)
                lags = [last.time - stages[index].start for index in firsts.tolist()]
                self._splines[last.output], self.count = (own, _spline(lags)), own.stop

    def responses(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        forward = self._forward
        for block in blocks(forward.count, _COPIES * forward.layout.dim):
            outputs, sensors = np.divmod(np.arange(block.start, block.stop), forward.sensors.count)
            units = np.eye(forward.count, len(sensors), -block.start)
            total = np.zeros((forward.layout.num_owned, len(sensors)))
            for stage, adjoints in forward.adjoints(units, self._stages):
                total += adjoints
                lags = self._numbers[outputs, stage.index].astype(np.int64)
                if (kept := lags >= 0).any():
                    yield lags[kept], sensors[kept], total[:, kept]

    def weights(self, starts: Floats, order: int = 0) -> Floats:
        result = np.zeros((len(starts), len(self._times), self.count))
        for output, (own, spline) in self._splines.items():
            result[:, output, own] = spline(np.maximum(self._times[output] - starts, 0.0), order)
        return result


def lags_of(forward: ForwardMap) -> Lags:
    """The lags that suit a problem. Collective."""
    if forward.times is not None and forward.stepper.varies_in_time():
        return _LagsByTime(forward, forward.times)
    return _SharedLags(forward)
