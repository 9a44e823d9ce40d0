"""A time series for ParaView."""

import os
import re
from pathlib import Path
from typing import Any, Self

import numpy as np

from vemx.io import vtu
from vemx.io.atomic import check_writable, replacing
from vemx.io.writing import write
from vemx.parallel import from_root, on_root
from vemx.space import output


class TimeSeries:
    """A ``.pvd`` file that lists one ``.vtu`` file for each time.

    The steps of ``heat.pvd`` go into the folder ``heat_steps`` beside it. Each file is replaced
    whole, the list last, so the series stays readable if the run is killed.

    Args:
        path: The ``.pvd`` file. An older series of that name is replaced at the first `write`,
            which deletes its steps.
        resolved: As for `vemx.write`.
    """

    def __init__(self, path: str | os.PathLike[str], *, resolved: bool = False) -> None:
        self.path, self._resolved = Path(path).absolute(), resolved
        if self.path.suffix.lower() != ".pvd":
            raise ValueError(f"Cannot write a time series to {path}. Use the suffix .pvd.")
        self._folder = self.path.with_name(f"{self.path.stem}_steps")
        self._latest = -np.inf
        self._entries: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Do nothing, since each `write` closes its files."""

    def _checked_time(self, time: Any) -> float:
        value = np.asarray(getattr(time, "value", time))
        if value.shape or value.dtype.kind not in "iuf" or not np.isfinite(value):
            raise ValueError(f"The time must be a finite number or a Constant, not {time!r}.")
        if value <= self._latest:
            raise ValueError(
                f"The time {value} does not follow the last one in {self.path.name}, "
                f"{self._latest}. Pass all Functions of one time to a single call."
            )
        return float(value)

    def _older_steps(self) -> list[Path]:
        """The steps that the first `write` must delete. No file is touched if one is read-only."""
        check_writable(self.path)
        if self._entries:
            return []
        steps = sorted(self._folder.glob("*.vtu"))
        steps = [step for step in steps if re.fullmatch(r"\d{6,}", step.stem) and step.is_file()]
        for step in steps:
            check_writable(step)
        return [step for step in steps if step.stem != "000000"]

    def _write_pvd(self, entries: list[str], older: list[Path]) -> None:
        """Replace the list, and only then delete the steps that the older one named."""
        head = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">'
        with replacing(self.path) as file:
            file.write(
                "\n".join([head, "<Collection>", *entries, "</Collection>\n</VTKFile>\n"]).encode()
            )
        for step in older:
            step.unlink(missing_ok=True)

    def write(self, *functions: Any, time: Any) -> None:
        """Add a step. The mesh may differ from step to step.

        Args:
            functions: What `vemx.write` takes.
            time: A number or a Constant, larger than the last.
        """
        comm = output.topology_in(functions).comm
        name = f"{self._folder.name}/{len(self._entries):06d}.vtu"
        value, file = from_root(comm, lambda: (self._checked_time(time), vtu.quoted(name)))
        entries = [*self._entries, f'<DataSet timestep="{value!r}" part="0" file={file}/>']
        older = from_root(comm, self._older_steps)
        write(self.path.parent / name, *functions, resolved=self._resolved)
        on_root(comm, lambda: self._write_pvd(entries, older))
        self._entries, self._latest = entries, value
