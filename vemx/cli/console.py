"""Messages and the progress line on stderr."""

import shutil
import sys
import threading
import time
from typing import Self

#: Seconds between updates of the progress line.
_REDRAW_INTERVAL = 0.5


class Console:
    """Writes messages, and below them a line with the present stage and the time so far."""

    def __init__(self, progress: bool) -> None:
        self._progress = progress
        self._stage, self._line_length, self._start = "", 0, time.monotonic()
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._clock = threading.Thread(target=self._redraw_until_closed, daemon=True)

    def __enter__(self) -> Self:
        if self._progress:
            self._clock.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closed.set()
        self.clear()

    def _redraw_until_closed(self) -> None:
        while not self._closed.wait(_REDRAW_INTERVAL):
            self._draw()

    def _draw(self) -> None:
        with self._lock:
            if self._progress and self._stage:
                line = f"vemx: {self._stage} [{time.monotonic() - self._start:.0f} s]"
                self._overwrite_line(line[: shutil.get_terminal_size().columns - 1])

    def _overwrite_line(self, line: str) -> None:
        if line or self._line_length:
            print(
                f"\r{line:<{self._line_length}}",
                end="" if line else "\r",
                file=sys.stderr,
                flush=True,
            )
        self._line_length = len(line)

    def stage(self, text: str) -> None:
        """Say what is being done now."""
        self._stage = text
        self._draw()

    def clear(self) -> None:
        """Remove the progress line until the next stage."""
        with self._lock:
            self._stage = ""
            self._overwrite_line("")

    def say(self, kind: str, message: str) -> None:
        """Write a warning or an error as one line."""
        with self._lock:
            self._overwrite_line("")
            line = " ".join(part.strip() for part in message.splitlines())
            print(f"vemx: {kind}: {line}", file=sys.stderr, flush=True)
