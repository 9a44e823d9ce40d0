"""The words of a text file in arrays, so that parsers need no loop over lines."""

import math
import re

import numpy as np

from vemx.arrays import Array, Floats, Ints, offsets_of, ranges
from vemx.mesh.data import MeshError

_CHUNK = 1 << 16
_MAX_DIGITS = 18
_TO_ASCII = str.maketrans("\xa0\u202f\u2009\u200b\ufeff\u2212", "     -")
# Fortran drops the letter of an exponent that has three digits.
_BARE_EXPONENT = re.compile(rb"(\.\d*)([+-]\d{3})$")


def _number(word: bytes) -> float:
    try:
        return math.nan if b"_" in word else float(_BARE_EXPONENT.sub(rb"\1e\2", word))
    except ValueError:
        return math.nan


class Lines:
    """The lines that hold words, in lower case and without comments. Rows count these lines.

    Attributes:
        first: The number of each row's first word.
        sizes: How many words each row has.
    """

    def __init__(self, text: str, separators: str = "", first_line: int = 1) -> None:
        if not text.isascii():
            text = text.translate(_TO_ASCII)
        raw = text.encode("ascii", errors="replace").lower() + b"\n"
        if any(mark in raw for mark in (b"#", b"%", b"!", b"//")):
            raw = re.sub(rb"(?:[#%!]|(?<!\S)//)[^\n]*", b"", raw)
        raw = raw.translate(bytes.maketrans(separators.encode(), b" " * len(separators)))
        self._bytes = np.frombuffer(raw, dtype=np.uint8)
        changes = np.flatnonzero(np.diff(self._bytes > ord(" "), prepend=False))
        self._starts, self._ends = changes[0::2], changes[1::2]
        before = np.searchsorted(self._starts, np.flatnonzero(self._bytes == ord("\n")))
        sizes = np.diff(before, prepend=0)
        filled = np.flatnonzero(sizes)
        self._lines = first_line + filled
        self.sizes: Ints = sizes[filled]
        self.first: Ints = before[filled] - self.sizes
        if len(self) == 0:
            raise MeshError("The file is empty.")

    def __len__(self) -> int:
        return len(self.sizes)

    def word(self, word: int) -> str:
        """A word, shortened if it is long."""
        return self._bytes[self._starts[word] : self._ends[word]][:40].tobytes().decode()

    def text(self, row: int) -> str:
        """A row's first words."""
        return " ".join(self.word(self.first[row] + i) for i in range(min(self.sizes[row], 12)))

    def error(self, row: int, message: str) -> MeshError:
        """The error for a fault in a row."""
        return MeshError(f"Line {self._lines[row]}: {message}")

    def error_at(self, word: int, message: str) -> MeshError:
        """The error for a fault in a word."""
        return self.error(int(np.searchsorted(self.first, word, side="right")) - 1, message)

    def headings(self, between: str = "az") -> Ints:
        """The rows that start with a letter, or with a character between two others."""
        initials = self._bytes[self._starts[self.first]]
        return np.flatnonzero((initials >= ord(between[0])) & (initials <= ord(between[1])))

    def starting_with(self, keyword: str) -> Ints:
        """The rows whose first word is a keyword."""
        starts = self._starts[self.first]
        rows = np.flatnonzero(self._ends[self.first] - starts == len(keyword))
        for i, letter in enumerate(keyword.encode()):
            rows = rows[self._bytes[starts[rows] + i] == letter]
        return rows

    def require(self, rows: Ints, sizes: Array | int, what: str) -> None:
        """Refuse rows that have fewer words than ``sizes``."""
        short = rows[self.sizes[rows] < sizes]
        if len(short):
            cause = "The file is truncated" if short[0] == len(self) - 1 else "Complete the line"
            raise self.error(short[0], f"expected {what}, found '{self.text(short[0])}'. {cause}.")

    def floats(self, words: Ints) -> Floats:
        """The finite numbers that some words spell."""
        values = np.empty(len(words))
        for at in range(0, len(words), _CHUNK):
            chunk = words[at : at + _CHUNK]
            starts = self._starts[chunk]
            letters = self._bytes[ranges(starts, self._ends[chunk] - starts + 1)]
            raw = np.maximum(letters, ord(" ")).tobytes().replace(b"d", b"e")
            try:
                values[at : at + _CHUNK] = list(map(_number if b"_" in raw else float, raw.split()))
            except ValueError:
                values[at : at + _CHUNK] = list(map(_number, raw.split()))
            wrong = chunk[~np.isfinite(values[at : at + _CHUNK])]
            if len(wrong):
                word = self.word(wrong[0])
                mend = "Use a decimal point" if "," in word else "Replace it by one"
                shown = "NaN" if word == "nan" else f"'{word}'"
                raise self.error_at(wrong[0], f"{shown} is not a finite number. {mend}.")
        return values

    def integers(self, words: Ints) -> Ints:
        """The whole numbers that some words spell, also as 3.0 or 3e0."""
        values, plain = np.zeros(len(words), np.int64), np.empty(len(words), dtype=bool)
        for at in range(0, len(words), _CHUNK):
            part = slice(at, at + _CHUNK)
            starts, ends = self._starts[words[part]], self._ends[words[part]]
            plain[part] = ends - starts <= _MAX_DIGITS
            for place in range(min(int((ends - starts).max()), _MAX_DIGITS), 0, -1):
                digits = self._bytes.take(ends - place, mode="clip") - np.uint8(ord("0"))
                digits *= ends - place >= starts
                plain[part] &= digits <= 9
                values[part] = 10 * values[part] + digits
        others = words[~plain]
        numbers = self.floats(others)
        wrong = others[(numbers != np.round(numbers)) | (np.abs(numbers) > 2**53)]
        if len(wrong):
            raise self.error_at(
                wrong[0], f"'{self.word(wrong[0])}' is not a count or an index. Correct it."
            )
        values[~plain] = numbers
        return values

    def count(self, word: int, what: str) -> int:
        """A count in a header, which is refused if the file has fewer rows than that."""
        count = int(self.integers(np.array([word]))[0])
        if count < 0:
            raise self.error_at(word, f"the number of {what} is negative. Correct it.")
        if count > len(self):
            raise self.error_at(
                word,
                f"the header claims {count} {what}, more than the file can hold. The file is "
                "truncated, or the count is wrong.",
            )
        return count

    def points(self, rows: Ints, skip: int = 0, width: int = 2) -> Floats:
        """The coordinates x, y and perhaps z that follow ``skip`` words in some rows."""
        width = 3 if (self.sizes[rows] >= skip + 3).any() else width
        self.require(rows, skip + width, f"{width} coordinates")
        words = self.first[rows, None] + skip + np.arange(width)
        return self.floats(words.ravel()).reshape(-1, width)

    def lists(self, rows: Ints, skip: Ints | int, items: str, least: int = 0) -> tuple[Ints, Ints]:
        """The offsets and the words of the indices in rows ``n i1 .. in``, after ``skip`` words."""
        what = f"a number of {items} and that many indices"
        self.require(rows, skip + 1, what)
        sizes = self.integers(self.first[rows] + skip)
        if (sizes < least).any():
            row, size = rows[sizes < least][0], sizes[sizes < least][0]
            raise self.error(row, f"the cell has {size} {items}, but it needs at least {least}.")
        self.require(rows, skip + 1 + sizes, what)
        return offsets_of(sizes), ranges(self.first[rows] + skip + 1, sizes)

    def polygons(self, rows: Ints, skip: int = 0) -> tuple[Ints, Ints]:
        """The same for the vertices of polygons."""
        return self.lists(rows, skip, "vertices", 3)

    def check_indices(self, words: Ints, indices: Ints, count: int, base: int) -> None:
        """Refuse indices, counted from ``base``, that name none of ``count`` vertices."""
        wrong = words[(indices < base) | (indices >= base + count)]
        if len(wrong):
            raise self.error_at(
                wrong[0],
                f"the vertex index {self.word(wrong[0])} is out of range for {count} vertices. "
                + base_hint(indices, count, base),
            )


def base_hint(indices: Ints, count: int, base: int) -> str:
    """How to mend indices that are out of range in a format that counts from ``base``."""
    if base == 0 and indices.min() >= 1 and indices.max() == count:
        return "The indices look 1-based: subtract 1 from each."
    if base == 1 and indices.min() == 0 and indices.max() < count:
        return "The indices look 0-based: add 1 to each."
    return f"This format counts them from {base}."
