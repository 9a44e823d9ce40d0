"""Messages and the progress line on stderr."""

import shutil
import sys
import threading
import time
from typing import Self

#: Seconds between updates of the progress line.
_TICK = 0.5


class Console:
    """Writes messages, and below them a line with the present stage and the time so far."""

    def __init__(self, progress: bool) -> None:
        self._progress = progress
        self._stage, self._drawn, self._start = "", 0, time.monotonic()
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._clock = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> Self:
        if self._progress:
            self._clock.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed.set()
        self.clear()

    def _tick(self) -> None:
        while not self._closed.wait(_TICK):
            self._draw()

    def _draw(self) -> None:
        with self._lock:
            if self._progress and self._stage:
                line = f"vemx: {self._stage} [{time.monotonic() - self._start:.0f} s]"
                self._replace(line[: shutil.get_terminal_size().columns - 1])

    def _replace(self, line: str) -> None:
        if line or self._drawn:
            print(f"\r{line:<{self._drawn}}", end="" if line else "\r", file=sys.stderr, flush=True)
        self._drawn = len(line)

    def stage(self, text: str) -> None:
        """Say what is being done now."""
        self._stage = text
        self._draw()

    def clear(self) -> None:
        """Remove the progress line until the next stage."""
        with self._lock:
            self._stage = ""
            self._replace("")

    def say(self, kind: str, message: str) -> None:
        """Write a warning or an error as one line."""
        with self._lock:
            self._replace("")
            line = " ".join(part.strip() for part in message.splitlines())
            print(f"vemx: {kind}: {line}", file=sys.stderr, flush=True)
