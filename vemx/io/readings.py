"""What a table of sensors holds: row by row, and arranged by time and sensor."""

import warnings
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from vemx.arrays import Array, format_point
from vemx.io.dates import as_dates
from vemx.io.times import SECONDS, Times, unit_named
from vemx.mesh.geometries import named
from vemx.parallel import VemxWarning

#: The most entries, sampled or not, that `Readings.over_time` makes.
MAX_ENTRIES = 20_000_000
_SECOND = np.timedelta64(1, "s")


@dataclass(frozen=True, eq=False)
class Histories:
    """Readings by time and sensor, as a problem with an `Evolution` takes them.

    Attributes:
        points: The positions of the distinct sensors, of shape (sensors, dim).
        names: Their names, or None if the table has none.
        times: The distinct times since the start, which rise.
        values: The readings, of shape (times, sensors), with NaN where there is none.
        noise: Their standard deviations in the same way, or None if the table has none.
        below: Which of them are detection limits, or None if none is.
        start: The date of time zero, or its number if the table's times are numbers.
        unit: The unit of the times, or None if it is not known.
        rows: The time and the sensor of each row, so that ``values[rows]`` is in the file's order.
    """

    points: Array
    names: list[str] | None
    times: Array
    values: Array
    noise: Array | None
    below: Array | None
    start: Any
    unit: str | None
    rows: tuple[Array, Array] = field(repr=False)

    def _seconds(self) -> int:
        if not isinstance(self.start, np.datetime64) or self.unit is None:
            raise ValueError("The table has numbers for its times, so it has no dates.")
        return SECONDS[self.unit]

    def date(self, time: Any) -> Any:
        """The date of a time, or of each in an array, as a ``numpy.datetime64`` in seconds."""
        elapsed = np.round(np.asarray(time, dtype=float) * self._seconds()).astype("timedelta64[s]")
        return (self.start + elapsed).astype("datetime64[s]")

    def time(self, date: Any) -> Any:
        """The time of a date such as ``"2024-01-31"``, or of each in a list."""
        seconds = self._seconds()
        return (as_dates(date, "date") - self.start) / _SECOND / seconds


def _numbered(keys: Array) -> tuple[Array, Array]:
    """The number of each row's kind, in the order of appearance, and the first row of each kind."""
    _, first, kinds = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[kinds.ravel()], np.sort(first)


def _earlier_equals(keys: Array) -> Array:
    """How many earlier entries equal each entry."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty_like(order)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


@dataclass(frozen=True, eq=False)
class Readings:
    """Sensors and what they read: one entry for each row, in the order of the file.

    Attributes:
        points: The positions, of shape (N, dim).
        values: The N readings.
        noise: Their standard deviations, or None if the table has none.
        names: The sensors' names, or None if the table has none.
        below: Which values are detection limits that the truth lies below, or None if none is.
    """

    points: Array
    values: Array
    noise: Array | None = None
    names: list[str] | None = None
    below: Array | None = None
    _times: Times = field(default=Times(None), repr=False)

    @property
    def times(self) -> Array | None:
        """When each was taken, as ``numpy.datetime64`` or as numbers. None if that is not told.

        Raises:
            ValueError: If a date is ambiguous, missing or wrong.
        """
        if self._times.error:
            raise ValueError(self._times.error)
        return self._times.values

    def _elapsed(self, start: Any, unit: str | None) -> tuple[Array, Any, str | None]:
        """Each row's time since the start, and the start and the unit that this has used."""
        times, own = self.times, self._times.unit
        if times is None:
            raise ValueError("The table has no dates or times. Give it a column date or time.")
        if unit is not None and not (isinstance(unit, str) and unit_named(unit)):
            raise ValueError(f"unit must be one of {', '.join(SECONDS)}, not {unit!r}.")
        unit = unit and unit_named(unit)
        if times.dtype.kind == "M":
            if start is None or np.ndim(start):
                raise ValueError(
                    'The table has dates, so give the date of time zero, as in start="2020-01-01". '
                    "It must be before any source began."
                )
            start, unit = as_dates(start, "start")[()], unit or "day"
            return (times - start) / _SECOND / SECONDS[unit], start, unit
        start = 0.0 if start is None else start
        if not isinstance(start, Real) or not np.isfinite(float(start)):
            raise ValueError(
                f"The table's times are numbers, so start must be a number too, not {start}. "
                "Leave it out if they count from time zero."
            )
        if unit and own and own not in SECONDS:
            raise ValueError(
                f"The times' unit {own!r} cannot be converted to {unit}s. Give them in one of "
                f"{', '.join(SECONDS)}."
            )
        factor = SECONDS[own] / SECONDS[unit] if own and unit else 1
        return (times - float(start)) * factor, start, unit or own

    def over_time(self, start: Any = None, unit: str | None = None) -> Histories:
        """Arrange the rows by time and sensor. A sensor is a place with its name.

        A second reading of one sensor at one time is kept as that of another sensor at the same
        place, with a warning.

        Args:
            start: The date of time zero, such as ``"2020-01-01"``. If the table's times are
                numbers it is a number in their unit, by default 0.
            unit: ``"second"``, ``"minute"``, ``"hour"``, ``"day"``, ``"week"`` or ``"year"``. By
                default dates become days, and numbers are left as they are.

        Raises:
            ValueError: If the table has no times, or a reading was taken before the start.
        """
        elapsed, start, unit = self._elapsed(start, unit)
        if elapsed.min() < 0:
            early = np.asarray(self.times)[elapsed.argmin()]
            raise ValueError(
                f"A reading was taken at {early}, before the start {start}. Start earlier."
            )
        times, when = np.unique(elapsed, return_inverse=True)
        places = np.asarray(self.points) + 0.0  # Adding zero makes -0.0 the same place as 0.0.
        labels = np.unique(self.names or [""] * len(places), return_inverse=True)[1]
        sensor, _ = _numbered(np.column_stack([places, labels]))
        repeat = _earlier_equals(sensor * len(times) + when)
        sensor, first = _numbered(np.column_stack([sensor, repeat]))
        if len(times) * len(first) > MAX_ENTRIES:
            raise ValueError(
                f"{len(times):,} times at {len(first):,} sensors are more than the limit of "
                f"{MAX_ENTRIES:,} entries. Round the times, so that the sensors share them."
            )
        for i in np.flatnonzero(repeat)[:1]:
            warnings.warn(
                f"{np.count_nonzero(repeat)} rows repeat a sensor and a time, first "
                f"{self.names[i] if self.names else format_point(places[i])} at "
                f"{np.asarray(self.times)[i]}. They are kept as independent readings. If they are "
                "of other substances or depths, delete them.",
                VemxWarning,
                stacklevel=2,
            )

        def arranged(column: Any, absent: float) -> Any:
            if column is None:
                return None
            table = np.full((len(times), len(first)), absent)
            table[when, sensor] = column
            return table

        names = [self.names[i] for i in first] if self.names else None
        values, noise = arranged(self.values, np.nan), arranged(self.noise, np.nan)
        below, points = arranged(self.below, False), named(places[first], names)
        return Histories(points, names, times, values, noise, below, start, unit, (when, sensor))
