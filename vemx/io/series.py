"""A time series for ParaView."""

import os
import re
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree

import numpy as np

from vemx.errors import about
from vemx.io import vtu
from vemx.io.atomic import check_writable, remove_unfinished, replacing
from vemx.io.checkpoints import as_time
from vemx.io.writing import write
from vemx.parallel import from_root, on_root
from vemx.space import output

_HEAD = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">'


def _is_whole(step: Path) -> bool:
    if not step.is_file():
        return False
    with step.open("rb") as file:
        file.seek(max(step.stat().st_size - 32, 0))
        return file.read().rstrip().endswith(b"</VTKFile>")


class TimeSeries:
    """A ``.pvd`` file that lists one ``.vtu`` file for each time.

    The steps of ``heat.pvd`` go into the folder ``heat_steps`` beside it. Each file is replaced
    whole, the list last, so the series stays readable if the run is killed.

    Args:
        path: The ``.pvd`` file. An older series of that name is replaced at the first `write`,
            which deletes its steps.
        resolved: As for `vemx.write`.
        resume: Keep an older series, if there is one, and go on after its last whole step. A run
            that restarts from an earlier checkpoint may write some of its times again.
    """

    def __init__(
        self, path: str | os.PathLike[str], resume: bool = False, *, resolved: bool = False
    ) -> None:
        self.path, self._resolved = Path(path).absolute(), resolved
        if self.path.suffix.lower() != ".pvd":
            raise ValueError(f"Cannot write a time series to {path}. Use the suffix .pvd.")
        self._folder = self.path.with_name(f"{self.path.stem}_steps")
        self._resumes = bool(resume)
        self._times: list[float] = []
        self._latest = -np.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Do nothing, since each `write` closes its files."""

    def _name(self, step: int) -> str:
        return f"{self._folder.name}/{step:06d}.vtu"

    def _listed_times(self) -> list[float]:
        """The times of an older series, up to its last whole step."""
        if not self.path.exists():
            return []
        mend = "Choose another name, or leave out resume to replace it."
        try:
            root = ElementTree.parse(self.path).getroot()
            steps = [(float(s.attrib["timestep"]), s.attrib["file"]) for s in root.iter("DataSet")]
        except (ElementTree.ParseError, KeyError, ValueError) as error:
            raise ValueError(f"It is damaged ({error}). {mend}") from None
        times = [time for time, _ in steps]
        is_own = all(file == self._name(step) for step, (_, file) in enumerate(steps))
        if root.get("type") != "Collection" or not is_own or not (np.diff(times) > 0).all():
            raise ValueError(f"vemx.TimeSeries has not written it under this name. {mend}")
        while times and not _is_whole(self.path.parent / self._name(len(times) - 1)):
            times.pop()
        return times

    def _step_of(self, time: float) -> int:
        """The number of the step at a time: the next one, or one that a resumed run repeats."""
        times = self._times
        if self._resumes and time > self._latest and times:
            nearest = int(np.abs(np.subtract(times, time)).argmin())
            # A restarted run may add up its steps in another order.
            is_same = abs(times[nearest] - time) <= 1e-12 * abs(time)
            if is_same and times[nearest] > self._latest:
                return nearest
        if times and time <= times[-1]:
            mend = "Pass all Functions of one time to a single call."
            if time > self._latest:
                mend = "A resumed run may repeat listed times, but add none between them."
            raise ValueError(
                f"The time {time} does not follow the last one in {self.path.name}, {times[-1]}. "
                + mend
            )
        return len(times)

    def _begin(self) -> list[Path]:
        """The steps that the first `write` must delete. No file is touched if one is read-only."""
        if self._resumes:
            with about(f"Cannot resume {self.path}"):
                self._times = self._listed_times()
        steps = sorted(self._folder.glob("*.vtu"))
        steps = [step for step in steps if re.fullmatch(r"\d{6,}", step.stem) and step.is_file()]
        steps = [step for step in steps if int(step.stem) >= len(self._times)]
        for step in steps:
            check_writable(step)
        return steps

    def _add_to_list(self, step: int, time: float, older: list[Path]) -> None:
        """Replace the list, and only then delete the steps that the older one named."""
        times = [*self._times[:step], time, *self._times[step + 1 :]]
        entries = [
            f'<DataSet timestep="{time!r}" part="0" file={vtu.quoted(self._name(step))}/>'
            for step, time in enumerate(times)
        ]
        with replacing(self.path) as file:
            lines = [_HEAD, "<Collection>", *entries, "</Collection>\n</VTKFile>\n"]
            file.write("\n".join(lines).encode())
        self._times, self._latest = times, time
        for path in older:
            if int(path.stem) != step:
                path.unlink(missing_ok=True)

    def write(self, *functions: Any, time: Any) -> None:
        """Add a step. The mesh may differ from step to step.

        Args:
            functions: What `vemx.write` takes.
            time: A number or a Constant, larger than the last.
        """
        comm = output.topology_in(functions).comm

        def prepare() -> tuple[int, float, list[Path]]:
            value, _ = as_time(time), vtu.quoted(self._folder.name)
            check_writable(self.path)
            older = self._begin() if self._latest == -np.inf else []
            step = self._step_of(value)
            if self._resumes:
                remove_unfinished(self.path)
                remove_unfinished(self.path.parent / self._name(step))
            return step, value, older

        step, value, older = from_root(comm, prepare)
        write(self.path.parent / self._name(step), *functions, resolved=self._resolved)
        on_root(comm, lambda: self._add_to_list(step, value, older))
