"""Numbers as people and spreadsheets write them, with either decimal mark."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from vemx.errors import option

_MISSING = {"", "nan", "-nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "missing"}
_MISSING |= {"-", "--", "---", ".", "?", "*"}
_TO_ASCII = str.maketrans("\u2212\u2013\u2014\u00a0\u202f\u2009\u2019", "---   '")
_OTHER_MARK = {".": ",", ",": "."}
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_NUMBER = {
    mark: re.compile(
        rf"(?P<sign>[+-]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*+|[1-9]\d?\d?(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*+)"
        rf"(?:[{mark}](?P<part>\d*+))?"
        rf"(?:[eEdD](?P<power>[+-]?\d+)|(?<=[{mark}]\d{{4}}|\d{{5}})(?P<bare>[+-]\d{{3}}))?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}


class StoredNumber(str):
    """A number that a spreadsheet holds as one. Its text has a point whatever the decimal mark."""

    __slots__ = ()


class Cell(NamedTuple):
    """A field of a table, with its line in the file and its column's heading."""

    text: str
    line: int
    heading: str

    def __str__(self) -> str:
        return f"Line {self.line}: {quoted(self.text)} in column {quoted(self.heading)}"


def quoted(text: str) -> str:
    """Text from a file, made short and printable for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def is_missing(text: str) -> bool:
    """Whether a field is empty or says that there is no value."""
    return text.translate(_TO_ASCII).lower() in _MISSING


def _parse_number(text: str, mark: str) -> float | None:
    if isinstance(text, StoredNumber):
        return float(text)
    match = _NUMBER[mark].fullmatch(text if text.isascii() else text.translate(_TO_ASCII))
    if not match:
        return None
    sign, whole, gap, part, power, bare = match.groups("")
    if bare and not part:
        return None
    return float(f"{sign}{whole.replace(gap, '')}.{part}e{power or bare or 0}")


def is_number(text: str) -> bool:
    """Whether a field is a number with either decimal mark."""
    return _parse_number(text, ".") is not None or _parse_number(text, ",") is not None


def _decimal_mark(columns: Sequence[Sequence[Cell]], usual_point: bool, notes: list[str]) -> str:
    """The mark shown by the numbers that can be read in one way only."""
    unambiguous: dict[str, Cell] = {}
    ambiguous_cells: dict[str, Cell] = {}
    for column in columns:
        settled = False
        ambiguous_in_column: dict[str, Cell] = {}
        for cell in (cell for cell in column if not isinstance(cell.text, StoredNumber)):
            for mark, other in _OTHER_MARK.items():
                if mark not in cell.text or (settled and mark in unambiguous):
                    continue
                if _parse_number(cell.text, mark) is None:
                    continue
                if _parse_number(cell.text, other) is None:
                    unambiguous.setdefault(mark, cell)
                    settled = True
                else:
                    ambiguous_in_column.setdefault(mark, cell)
        if not settled:
            ambiguous_cells = ambiguous_in_column | ambiguous_cells
    if len(unambiguous) == 2:
        raise ValueError(
            f"{unambiguous[',']} has a decimal comma, but {quoted(unambiguous['.'].text)} on line "
            f"{unambiguous['.'].line} has a decimal point. Use one mark throughout."
        )
    if unambiguous:
        (mark,) = unambiguous
        if doubt := ambiguous_cells.get(_OTHER_MARK[mark]):
            notes.append(
                f"{doubt} is read as {_parse_number(doubt.text, mark):g}, since other columns have "
                f"the decimal mark '{mark}'. Pass {option('decimal', mark)} if that is right."
            )
        return mark
    if doubt := ambiguous_cells.get(",") or (None if usual_point else ambiguous_cells.get(".")):
        raise ValueError(
            f"{doubt} is ambiguous: its mark may be decimal or group thousands. "
            f"Pass {option('decimal', '.')} or {option('decimal', ',')} to say which is the "
            "decimal mark."
        )
    return "."


def _finite_value(cell: Cell, mark: str) -> float:
    number = _parse_number(cell.text, mark)
    if number is None and _parse_number(cell.text, _OTHER_MARK[mark]) is not None:
        raise ValueError(f"{cell} does not fit the decimal mark '{mark}'. Use one mark throughout.")
    if number is None and cell.text.startswith(("<", ">", "\u2264", "\u2265")):
        raise ValueError(f"{cell} is a bound, not a number. Give an estimate, or delete the row.")
    if number is None:
        raise ValueError(f"{cell} is not a number. Write a plain number, or delete the row.")
    if not math.isfinite(number):
        raise ValueError(f"{cell} is too large for a double. Correct it, or delete the row.")
    return number


def parse_columns(
    columns: Sequence[Sequence[Cell]], decimal: str | None, usual_point: bool, notes: list[str]
) -> list[list[float]]:
    """The finite numbers in columns that share a decimal mark.

    Args:
        columns: The cells, none of them missing.
        decimal: The decimal mark, or None to find it.
        usual_point: Whether to read 1.234 with a decimal point if no number shows the mark.
        notes: Warnings are added to this.
    """
    mark = decimal or _decimal_mark(columns, usual_point, notes)
    return [[_finite_value(cell, mark) for cell in column] for column in columns]
