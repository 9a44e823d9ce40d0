"""The sections of Gmsh's files, as streams of numbers in text or binary."""

import re
from collections.abc import Iterator

import numpy as np

from vemx.arrays import Array, Floats, Ints
from vemx.io.formats.blocks import record_starts
from vemx.io.formats.lines import Lines
from vemx.mesh.data import MeshError

_START = re.compile(rb"\$(\w+)[ \t]*\r?\n?")


class Section:
    """The numbers of one section, taken in order.

    Each count is checked against the section's length first, so a wrong one allocates no memory.
    """

    def __init__(self, name: str, length: int) -> None:
        self.name, self.length, self.at = name, length, 0

    def advance(self, length: int) -> int:
        """Move on, and return the old position."""
        if not 0 <= length <= self.length - self.at:
            raise self.mismatch()
        self.at += length
        return self.at - length

    def mismatch(self) -> MeshError:
        """The error for counts that do not fit."""
        return MeshError(
            f"The section ${self.name} does not hold what its header claims. The file is "
            "truncated, or a count is wrong."
        )

    def take(self, count: int, kind: str) -> Array:
        """The next numbers, of the kind ``"int"``, ``"size"`` or ``"real"``."""
        raise NotImplementedError

    def labelled_points(self, count: int, width: int) -> tuple[Ints, Floats]:
        """The next rows of a node's number and ``width`` reals, of which three are kept."""
        raise NotImplementedError

    def one(self, kind: str = "size") -> int:
        """The next whole number."""
        return int(self.take(1, kind)[0])


class Text(Section):
    """A section of words."""

    def __init__(self, name: str, text: str, line: int) -> None:
        self.lines = Lines(text, first_line=line)
        super().__init__(name, int(self.lines.sizes.sum()))

    def take(self, count: int, kind: str) -> Array:
        """The next numbers, which are whole unless the kind is ``"real"``."""
        start = self.advance(count)
        words = np.arange(start, start + count)
        return self.lines.floats(words) if kind == "real" else self.lines.integers(words)

    def labelled_points(self, count: int, width: int) -> tuple[Ints, Floats]:
        """The next nodes, from ``1 + width`` words each."""
        first = self.advance(count * (1 + width)) + (1 + width) * np.arange(count)
        points = self.lines.floats((first[:, None] + np.arange(1, 4)).ravel())
        return self.lines.integers(first), points.reshape(-1, 3)


class Binary(Section):
    """A section of bytes."""

    def __init__(self, name: str, raw: bytes, order: str, size: int) -> None:
        super().__init__(name, len(raw))
        self.raw = raw
        self.types = {"int": f"{order}i4", "size": f"{order}i{size}", "real": f"{order}f8"}

    def records(self, count: int, dtype: np.dtype) -> Array:
        """The next records of a type."""
        return np.frombuffer(self.raw, dtype, count, self.advance(count * dtype.itemsize))

    def take(self, count: int, kind: str) -> Array:
        """The next numbers, in the width that the file has for their kind."""
        values = self.records(count, np.dtype(self.types[kind]))
        return values.astype(np.float64 if kind == "real" else np.int64)

    def labelled_points(self, count: int, width: int) -> tuple[Ints, Floats]:
        """The next nodes, from records of one length."""
        nodes = self.records(count, self._node(width))
        return nodes["label"].astype(np.int64), nodes["point"][:, :3]

    def parametric_points(self, count: int) -> tuple[Ints, Floats]:
        """MSH 2's nodes, each followed by a dimension, an entity, and as many parameters."""
        words = np.frombuffer(self.raw, self.types["int"], (self.length - self.at) // 4, self.at)
        dims = np.append(words[7:], np.zeros(7, int))[: len(words)]
        lengths = 9 + 2 * np.where((dims == 1) | (dims == 2), dims, 0)
        starts = record_starts(lengths)[:count]
        if len(starts) < count:
            raise self.mismatch()
        self.advance(4 * int(lengths[starts].sum()))
        nodes = words[starts[:, None] + np.arange(7)].view(self._node(3)).ravel()
        return nodes["label"].astype(np.int64), nodes["point"]

    def _node(self, width: int) -> np.dtype:
        return np.dtype([("label", self.types["int"]), ("point", self.types["real"], width)])

    def text_count(self) -> int:
        """MSH 2 writes its counts as text."""
        found = re.match(rb"\s*(\d{1,18})[ \t]*\r?\n", self.raw)
        if found is None:
            raise self.mismatch()
        self.advance(found.end())
        return int(found[1])


def sections(raw: bytes) -> Iterator[tuple[str, int, int]]:
    """The name of each section, and where its content starts and ends."""
    at = 0
    while start := _START.search(raw, at):
        name = start[1][:40].decode()
        end = re.compile(rb"\$(?i:end" + start[1] + rb")\b").search(raw, start.end())
        if end is None:
            raise MeshError(f"The file is truncated: ${name} has no $End{name}.")
        yield name, start.end(), end.start()
        at = end.end()
