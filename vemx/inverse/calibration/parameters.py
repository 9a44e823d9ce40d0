"""The Constants and Functions that are fitted: their checks, names and values."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dolfinx
import numpy as np

from vemx.arrays import Floats
from vemx.forms.derivatives import Entry
from vemx.parallel import Comm, from_root
from vemx.space.function import Function


def set_entry(entry: Entry, value: float) -> None:
    """Give one component of a Constant a value."""
    entry.constant.value.flat[entry.component] = value


def value_of(entry: Entry) -> float:
    """The value of one component of a Constant."""
    return float(entry.constant.value.flat[entry.component])


@contextmanager
def restored_on_failure(holders: list[Any]) -> Iterator[None]:
    """Give Constants and Functions their values back if the block fails or is interrupted."""
    arrays = [h.x.array if isinstance(h, Function) else h.value for h in holders]
    saved = [array.copy() for array in arrays]
    try:
        yield
    except BaseException:
        for array, values in zip(arrays, saved, strict=True):
            array[...] = values
        raise


def _name(parameter: Any, position: int) -> str:
    name = getattr(parameter, "name", "f")  # A Function that was given no name is called f.
    return name if isinstance(name, str) and name != "f" else f"parameters[{position}]"


class Parameters:
    """A checked list of Constants and Functions.

    Attributes:
        given: That list.
        names: The name of each.
        entries: The components of the Constants, one after the other.
        labels: The name of each entry.
        fields: The Functions.
    """

    def __init__(self, comm: Comm, given: Any, names: Any) -> None:
        self.given = list(given) if isinstance(given, list | tuple) else [given]
        if not self.given:
            raise ValueError("parameters is empty. List the Constants and Functions to fit.")
        self.names = from_root(comm, lambda: self._checked_names(names))
        self.entries: list[Entry] = []
        self.labels: list[str] = []
        self.fields = [p for p in self.given if isinstance(p, Function)]
        for position, (parameter, name) in enumerate(zip(self.given, self.names, strict=True)):
            self._check(position)
            if not isinstance(parameter, Function):
                for component, index in enumerate(np.ndindex(parameter.ufl_shape)):
                    self.entries.append(Entry(parameter, component))
                    self.labels.append(name + "".join(f"[{i}]" for i in index))

    def _checked_names(self, names: Any) -> list[str]:
        if names is None:
            return [_name(parameter, i) for i, parameter in enumerate(self.given)]
        if not isinstance(names, list | tuple) or len(names) != len(self.given):
            raise ValueError(
                f"names must be a list with a name for each of the {len(self.given)} parameters, "
                f"not {names!r:.80}."
            )
        return [str(name) for name in names]

    def _check(self, position: int) -> None:
        parameter, name = self.given[position], self.names[position]
        if not isinstance(parameter, dolfinx.fem.Constant | Function):
            raise ValueError(
                f"{name} must be a dolfinx.fem.Constant or a vemx.Function, not the type "
                f"{type(parameter).__module__}.{type(parameter).__name__}. Write the forms with "
                "one, and pass that object itself."
            )
        if any(parameter is other for other in self.given[:position]):
            raise ValueError(f"{name} is listed twice. Remove one of them.")
        if parameter.dtype != np.float64:
            raise ValueError(f"{name} has the type {parameter.dtype}. Make it with float64 values.")

    def name_of(self, parameter: Any) -> str:
        """The name of one of them."""
        return next(n for p, n in zip(self.given, self.names, strict=True) if p is parameter)

    def constants(self) -> Floats:
        """The present value of each entry."""
        return np.array([value_of(entry) for entry in self.entries])

    def set_constants(self, values: Floats) -> None:
        """Give each entry a value."""
        for entry, value in zip(self.entries, values, strict=True):
            set_entry(entry, value)

    def by_parameter(self, values: Floats) -> list[Any]:
        """Numbers for the entries as a number or an array a Constant, and None a Function."""
        result: list[Any] = []
        for parameter in self.given:
            if isinstance(parameter, Function):
                result.append(None)
                continue
            own = values[[entry.constant is parameter for entry in self.entries]]
            shape = parameter.ufl_shape
            result.append(own.reshape(shape) if shape else float(own[0]))
        return result
