"""The columns of a table that say when each reading was taken."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vemx.arrays import Array
from vemx.errors import option
from vemx.io.dates import is_clock, is_date, parse_dates
from vemx.io.headings import Heading, words_of
from vemx.io.numerals import Cell, is_missing, is_number, parse_columns, quoted
from vemx.io.records import Row
from vemx.io.tables import listed

#: The length of each unit of time in seconds. A year has 365.25 days.
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800, "year": 31557600}
_SHORT = {"s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}
_SHORT |= {"wk": "week", "a": "year", "y": "year", "yr": "year"}
_DATE_WORDS = re.compile(r"(date(time)?|datum|fecha)\b|\bdate")
_TIME_WORDS = re.compile(r"time\b|\b(timestamp|elapsed|zeit|uhrzeit|hora|heure)\b")
_ZONE_WORDS = re.compile(r"time ?zone|\btz\b")
#: Dates and durations that are not those of the sampling.
_OTHER_EVENTS = re.compile(
    r"analy|report|receiv|prep|extract|install|drill|construct|updat|modif|creat|valid|travel"
    r"|retention|residence|hold|arrival|life"
)
_YEAR = re.compile(r"^(?:19|20)\d\d(?=\d{4}$)|(?<!\d)(?<!:\d\d\.)(?:19|20)\d\d(?!\d)")


class Times(NamedTuple):
    """Dates or numbers, and the numbers' unit if the heading has one. Or else why they fail."""

    values: Array | None
    unit: str | None = None
    error: str | None = None


def unit_named(text: str) -> str | None:
    """The unit of time that a word such as ``d``, ``hrs`` or ``Days`` stands for."""
    words = (text.lower(), text.lower().removesuffix("s"))
    return next((_SHORT.get(w, w) for w in words if w in SECONDS or w in _SHORT), None)


def _words(heading: Heading) -> str:
    return " ".join(words_of(heading.text))


def _unit_of(heading: Heading) -> str | None:
    """The unit that a heading states. An unknown one is given as it is written."""
    named = filter(None, map(unit_named, words_of(heading.unit or heading.text)))
    return next(named, heading.unit or None)


def names_time(heading: Heading) -> bool:
    """Whether a heading says that its column holds the times of sampling. A bare t may not."""
    words = _words(heading)
    if _OTHER_EVENTS.search(words):
        return False
    if _DATE_WORDS.search(words) or _TIME_WORDS.search(words):
        return True
    if re.fullmatch(r"t \w+", words):
        return _unit_of(heading) in SECONDS
    return heading.key.removesuffix("s") in (*SECONDS, "month") or words.endswith(" dt")


def holds_dates(fields: Sequence[str]) -> bool:
    """Whether a column begins with whole dates. Names such as 2024-01 or 1.2.3 are none."""
    filled = [field for field in fields[:20] if not is_missing(field)]
    return bool(filled) and all(
        len(field) >= 8 and is_date(field) and not is_number(field) for field in filled
    )


def time_columns(headings: list[Heading], rows: list[Row], roles: dict[str, int]) -> list[int]:
    """The columns that may tell the time: the one given, with any that hold its time of day."""

    def top(i: int) -> list[str]:
        return [row.fields[i] for row in rows[:20]]

    used = [i for role, i in roles.items() if role != "name"]
    found = [
        i
        for i, heading in enumerate(headings)
        if i not in used
        and not _OTHER_EVENTS.search(_words(heading))
        and not _ZONE_WORDS.search(_words(heading))
        and (names_time(heading) or heading.text == "t" or holds_dates(top(i)))
        and not all(is_missing(row.fields[i]) for row in rows)
    ]
    clocks = [i for i in found if any(map(is_clock, top(i)))]
    if "time" in roles:
        return [roles["time"], *clocks[:1]] if len(clocks) == 1 else [roles["time"]]
    parts = {headings[i].key: i for i in found}
    dates = [i for i in found if holds_dates(top(i))]
    if not dates and parts.keys() >= {"year", "month"}:
        units = ("year", "month", "day", "hour", "minute", "second")
        return [parts[unit] for unit in units if unit in parts] + clocks
    # A year or a month beside the dates repeats them.
    repeats = [parts[key] for key in ("year", "month", "day") if dates and key in parts]
    return [i for i in found if i not in clocks and (i in dates or i not in repeats)] + clocks


def _cells(headings: list[Heading], rows: list[Row], columns: list[int]) -> list[Cell]:
    """The time of each row as one text, joined from the columns that hold its parts."""
    first, *rest = columns
    keys = [headings[i].key for i in columns]
    clocks = [i for i in rest if any(is_clock(row.fields[i]) for row in rows[:20])]
    in_parts = keys[:2] == ["year", "month"] and ("day" in keys or len(keys) == 2)
    if len(clocks) > 1 or (rest != clocks and not in_parts):
        names = [headings[i].text or i + 1 for i in columns]
        raise ValueError(
            f"Each of the columns {listed([repr(name) for name in names])} could tell the time. "
            f"Pass {option('time', names[0])} or another."
        )
    zones = [i for i, h in enumerate(headings) if _ZONE_WORDS.search(_words(h))][:1]
    cells = []
    for row in rows:
        text = row.fields[first]
        if in_parts:
            parts = [row.fields[i] for i in columns if i not in clocks]
            clock = [part.zfill(2) for part in [*parts[3:], "0"][:3]] if parts[3:] else []
            text = f"{'-'.join(parts[:3])} {':'.join(clock)}".strip()
        for i in clocks:
            if not is_missing(row.fields[i]):
                # A spreadsheet may give a date with the time of midnight.
                text = f"{re.sub(r'[ T]00:00(:00)?$', '', text)} {row.fields[i]}"
        if zones and ":" in text and text[-1].isdecimal():
            text = f"{text} {row.fields[zones[0]]}"
        cells.append(Cell(text, row.line, headings[first].text or "time"))
        if is_missing(row.fields[first]):
            raise ValueError(f"{cells[-1]} leaves a reading without a time. Fill it in.")
    return cells


def read_times(
    headings: list[Heading],
    rows: list[Row],
    columns: list[int],
    order: str | None,
    decimal: str | None,
    usual_point: bool,
) -> Times:
    """The time of each row. An error is kept for later, since many callers need no times."""
    heading = headings[columns[0]]
    try:
        cells = _cells(headings, rows, columns)
        is_packed = all(len(cell.text) == 8 and is_date(cell.text) for cell in cells)
        if is_packed or not is_number(cells[0].text):
            return Times(parse_dates(cells, order))
        if _DATE_WORDS.search(_words(heading)):
            raise ValueError(
                f"{cells[0]} is a number, not a date. Format the column as dates in the "
                "spreadsheet, or name it time if it counts from some start."
            )
        doubts: list[str] = []
        (numbers,) = parse_columns([cells], decimal, usual_point, doubts)
        return Times(np.array(numbers), _unit_of(heading))
    except ValueError as error:
        return Times(None, error=str(error))


def note_several_times(
    headings: list[Heading], rows: list[Row], columns: list[int], points: Array, notes: list[str]
) -> None:
    """Note a column that gives one place several times, or spans years. A survey may take days."""
    for i in columns:
        fields = [row.fields[i] for row in rows]
        times = {field for field in set(fields) if not is_missing(field)}
        visits = {(*p, t) for p, t in zip(points.tolist(), fields, strict=True) if t in times}
        years = {year[0] for time in times if (year := _YEAR.search(time))}
        if len({visit[:-1] for visit in visits}) < len(visits) or len(years) > 1:
            other = next(row for row in rows if row.fields[i] != fields[0])
            notes.append(
                f"Column {quoted(headings[i].text) if headings[i].text else i + 1} holds several "
                f"times, such as {quoted(fields[0])} on line {rows[0].line} and "
                f"{quoted(other.fields[i])} on line {other.line}, so the rows may not be readings "
                "of one steady state. Keep the rows of one time, or use a model in time: give a "
                'model file a [time], or in Python pass uses=["times"] and call over_time.'
            )
            return
