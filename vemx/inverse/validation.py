"""Checks of what a user passes as readings, and with them."""

from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats
from vemx.errors import option

type Shape = tuple[int, ...]


def _flat(array: np.ndarray, shape: Shape, name: str, sensor_axis: int | None) -> np.ndarray:
    """One entry for each reading. With the sensors' axis, also one for all or for each sensor."""
    count = int(np.prod(shape))
    if sensor_axis is not None and array.shape in ((), (own := shape[sensor_axis:])[:1], own):
        padding = (1,) * (len(own) - array.ndim)
        array = np.broadcast_to(array.reshape(array.shape + padding), shape)
    if array.shape not in (shape, (count,)) and not array.size == count == 1:
        raise ValueError(
            f"The sensors give {count} readings, of shape {shape}, but {name} has {array.size} "
            f"entries, of shape {array.shape}. Give one for each, in the sensors' order."
        )
    return array.ravel()


def numbers(
    values: Any, shape: Shape, name: str, may_lack: Bools | bool, sensor_axis: int | None = None
) -> Floats:
    """One finite number for each reading, flat. Where one may lack, it may be NaN or masked."""
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        hint = " Pass the table's .values and .noise." if hasattr(values, "noise") else ""
        raise ValueError(f"{name} must be real numbers, not {array.dtype}.{hint}")
    array = _flat(array, shape, name, sensor_axis).astype(np.float64)
    masked = _flat(np.ma.getmaskarray(values), shape, name, sensor_axis)
    skip = f" To leave out NaN and masked readings, pass {option('missing', 'skip')}."
    skip = skip if name == "readings" else ""
    for index in np.flatnonzero(masked & ~np.asarray(may_lack))[:1]:
        raise ValueError(f"Entry {index} of {name} is masked. Drop that sensor.{skip}")
    array[masked] = np.nan
    for index in np.flatnonzero(~(np.isfinite(array) | (np.isnan(array) & may_lack)))[:1]:
        raise ValueError(
            f"Entry {index} of {name} is {array[index]}, which is not finite. Drop that sensor."
            + (skip if np.isnan(array[index]) else "")
        )
    return array


def deviations(noise: Any, shape: Shape, used: Bools, sensor_axis: int) -> Floats:
    """A positive standard deviation for each reading. Those of unused ones mean nothing."""
    result = numbers(noise, shape, "noise", ~used, sensor_axis)
    for index in np.flatnonzero(used & ~(result > 0))[:1]:
        raise ValueError(
            f"noise must be positive, but entry {index} is {result[index]}. For exact readings, "
            "leave it out and pass a small alpha."
        )
    return np.where(used, result, result[used].max())


def mask(below: Any, shape: Shape) -> Bools:
    """Which readings are detection limits."""
    array = np.zeros(shape, dtype=bool) if below is None else np.asarray(below)
    if array.dtype.kind != "b":
        raise ValueError(
            f"below must be True or False for each reading, not {array.dtype}. Put the detection "
            "limit itself among the readings."
        )
    return _flat(array, shape, "below", None)


def switch(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r:.80}.")
    return bool(value)


def labels(names: Any, count: int) -> list[str]:
    """A name for each of some sensors; by default its number."""
    if names is None:
        return [f"sensor {number}" for number in range(count)]
    if isinstance(names, str) or not hasattr(names, "__len__") or len(names) != count:
        raise ValueError(f"names must be a list with one name for each of the {count} sensors.")
    return [str(name) for name in names]
