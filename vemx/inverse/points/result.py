"""Point sources that were found, with their uncertainty."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.functionals.base import FunctionalSet
from vemx.functionals.points import Points
from vemx.inverse.fit import Fit, Fitted
from vemx.inverse.forward import ForwardMap
from vemx.inverse.points.tangents import sensitivities
from vemx.inverse.suggestion import Outlook


def _with_deviation(value: float, deviation: float) -> str:
    """A number to the second digit of its deviation."""
    size = np.log10(max(abs(value), deviation, 1e-300))
    digits = int(np.clip(np.floor(size) - np.floor(np.log10(deviation)) + 2, 2, 15))
    whole = int(size) + 1 if size < 9 else 0
    return f"{value:.{max(digits, whole)}g} +- {float(f'{deviation:.2g}'):g}"


@dataclass(eq=False, repr=False)
class PointSourceResult(Fitted):
    """What `PointSourceProblem.solve` returns. Arrays are whole on every rank.

    Attributes:
        points: (n, dim), the strongest source first. There may be none.
        strengths: (n,).
        starts: (n,), the times at which they were switched on; None for a steady problem.
        joint_covariance: That of all unknowns: each source's coordinates, start and strength,
            and last the background.
        state: The solution with these sources, at the last time and without the background. With
            several fields it is a list.
        discretisation_error: Its estimate for each reading, which the covariances and the
            residuals allow for. It is None if the problem cannot be set up with a second degree.
        note: Why it cannot, or None.
        fit: The predictions beside the readings.
    """

    points: Floats
    strengths: Floats
    starts: Floats | None
    joint_covariance: Floats
    state: Any
    discretisation_error: Floats | None
    note: str | None
    fit: Fit
    _forward: ForwardMap = field(repr=False)
    _field: int = 0

    @property
    def predicted(self) -> Floats:
        """The readings that these sources give, with the background."""
        return self.fit.predicted.reshape(self.fit.measurements.shape)

    def _unknowns(self) -> Any:
        """(n, unknowns of a source): their places in the joint covariance."""
        count, width = len(self.points), self.points.shape[1] + 1 + (self.starts is not None)
        return np.arange(count * width).reshape(count, width)

    def _deviations(self) -> Floats:
        return np.sqrt(np.diag(self.joint_covariance))[self._unknowns()]

    @property
    def covariances(self) -> Floats:
        """(n, dim + 1, dim + 1): of each position and strength, with all other unknowns free."""
        which = self._unknowns()[:, [*range(self.points.shape[1]), -1]]
        return self.joint_covariance[which[:, :, None], which[:, None]]

    @property
    def point_std(self) -> Floats:
        """(n, dim): the standard deviations of the coordinates."""
        return self._deviations()[:, : self.points.shape[1]]

    @property
    def strength_std(self) -> Floats:
        """(n,): the standard deviations of the strengths."""
        return self._deviations()[:, -1]

    @property
    def start_std(self) -> Floats | None:
        """(n,): the standard deviations of the starts; None for a steady problem."""
        return None if self.starts is None else self._deviations()[:, -2]

    def __repr__(self) -> str:
        count, dim = self.points.shape
        lines = [f"{count or 'no'} point source{'s' * (count > 1)}"]
        for i, deviations in enumerate(self._deviations()):
            values = {"xyz"[axis]: self.points[i, axis] for axis in range(dim)}
            values |= {} if self.starts is None else {"start": self.starts[i]}
            values |= {"strength": self.strengths[i]}
            pairs = zip(values, map(_with_deviation, values.values(), deviations), strict=True)
            lines.append(f"  {i}: " + ", ".join(f"{name} = {text}" for name, text in pairs))
        data = self.fit.measurements
        if self.discretisation_error is None:
            error = f"not included, since there is no second degree. {self.note}"
        else:
            error = f"included, at most {self.discretisation_error.ravel()[data.used].max():.2g}"
        return "\n".join([*lines, str(self.fit), f"discretisation error: {error}"])

    def plot(self, ax: Any = None, *, confidence: float = 0.95, **options: Any) -> Any:
        """Draw the state, the sensors, and the sources with their confidence ellipses.

        In 3D the picture is a slice, by default the horizontal one through the strongest source.
        The ellipses are those of the two coordinates in its plane.

        Args:
            ax: Rank 0's Matplotlib Axes; by default those of a new figure.
            confidence: The probability with which each ellipse holds its source.
            options: For `vemx.plot`, such as ``slice`` or ``contours``.

        Returns:
            The Axes on rank 0, and None elsewhere.
        """
        from vemx.plotting.ellipses import plot_estimates

        dim, parts = self.points.shape[1], self._forward.sensors.functionals.parts
        if self._forward.comm.rank == 0 and "points" not in options:
            places = [part.coordinates(dim) for part in parts if isinstance(part, Points)]
            options["points"] = np.concatenate(places) if places else None
        covariances = self.covariances[:, :dim, :dim]
        state = self.state[self._field] if isinstance(self.state, list) else self.state
        return plot_estimates(state, ax, self.points, covariances, confidence, options)

    def outlook(self, candidates: Points, target: FunctionalSet | None) -> Outlook:
        """What `suggest_sensors` needs. A target acts on the state at the last time. Collective."""
        if not len(self.points):
            raise ValueError("No source was found, so no sensor can place one better.")
        sites = self.points if self.starts is None else np.column_stack([self.points, self.starts])
        sets: list[FunctionalSet] = [candidates] if target is None else [candidates, target]
        seen = sensitivities(self._forward, sites, self.strengths, sets)
        size = len(self.joint_covariance)
        if self.background is not None:  # A sensor sees the background, but the state lacks it.
            padding = ((0, 0), (0, 0), (0, 1))
            seen = [np.pad(s, padding, constant_values=i == 0) for i, s in enumerate(seen)]
        positions = np.eye(size)[self._unknowns()[:, : self.points.shape[1]].ravel()]
        targets = positions if target is None else seen[1][:, -1]
        return Outlook.of_parameters(seen[0], targets, self.joint_covariance, self.fit)
