"""Dates as people and programs write them. The order of day and month is never guessed."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from vemx.arrays import Array
from vemx.errors import option
from vemx.io.numerals import Cell, quoted

#: The orders of day, month and year.
ORDERS = ("dmy", "mdy", "ymd")
#: The names of each month in English, German, French and Spanish. They may be cut short.
_MONTH_NAMES = (
    "january januar janvier enero",
    "february februar f\u00e9vrier febrero",
    "march m\u00e4rz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august ao\u00fbt agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember d\u00e9cembre diciembre",
)
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # It begins both juin and juillet.
}
_CLOCK = re.compile(
    r"(?:^|t|,?\s(?:at\s)?)(?P<hour>\d\d?):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?(?:\s?(?P<half>[ap])\.?m\b\.?)?"
    r"\s?(?P<zone>[a-z]{1,5})??\s?(?:(?P<sign>[+-])(?P<east>[01]?\d):?(?P<more>[0-5]\d)?)?$",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s")
_PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:t(\d\d)(\d\d)(\d\d)?(z)?)?", re.ASCII)
_UTC = ("z", "utc", "gmt")


class _Stamp(NamedTuple):
    """A date in each order that makes sense of it, the time of day, and the zone's name."""

    days: dict[str, date]
    clock: timedelta
    zone: str


def _day(parts: Sequence[str], order: str) -> date | None:
    day, month, year = (parts[order.index(letter)] for letter in "dmy")
    number = int(month) if month.isdecimal() and len(month) <= 2 else _MONTHS.get(month)
    if not (number and day.isdecimal() and year.isdecimal() and len(day) <= 2):
        return None
    # Two digits mean a year from 1969 to 2068, as in POSIX.
    whole = {2: 1969 + (int(year) - 69) % 100, 4: int(year)}.get(len(year), 0)
    try:
        return date(whole, number, int(day))
    except ValueError:
        return None


def _days(text: str) -> dict[str, date]:
    """The day that a text means in each order. One that names its month is the same in all."""
    text = re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\b(?:of|de)\b", "", _WEEKDAY.sub("", text))
    parts = re.findall(r"\d+|[^\W\d]+|[^\w\s,./-]", text)
    if len(parts) == 2 and any(len(part) == 4 and part.isdecimal() for part in parts):
        year, month = sorted(parts, key=lambda part: not (len(part) == 4 and part.isdecimal()))
        is_decimal_year = re.fullmatch(r"\d{4}[.,]\d+", text)
        parts = [] if is_decimal_year else [year, month, "1"]
    if len(parts) != 3:
        return {}
    days = {order: day for order in ORDERS if (day := _day(parts, order))}
    if len(parts[0]) == 4 or not "".join(parts).isdecimal():
        return dict.fromkeys(ORDERS, next(iter(days.values()))) if days else {}
    return days


def _stamp(text: str) -> _Stamp:
    text = " ".join(text.lower().split())
    if len(text) > 80:
        return _Stamp({}, timedelta(), "")
    if packed := _PACKED.fullmatch(text):
        year, month, day, hour, minute, second, zone = packed.groups("00")
        text = f"{year}-{month}-{day} {hour}:{minute}:{second}{zone.strip('0')}"
    if not (clock := _CLOCK.search(text)):
        return _Stamp(_days(text), timedelta(), "")
    hours, zone = int(clock["hour"]), clock["zone"] or ""
    if hours > (12 if clock["half"] else 24) or (clock["sign"] and zone not in ("", *_UTC)):
        return _Stamp({}, timedelta(), "")
    if clock["half"]:
        hours = hours % 12 + 12 * (clock["half"] == "p")
    seconds = float((clock["second"] or "0").replace(",", "."))
    time = timedelta(hours=hours, minutes=int(clock["minute"]), seconds=seconds)
    if clock["sign"]:
        ahead = timedelta(hours=int(clock["east"]), minutes=int(clock["more"] or 0))
        time += ahead if clock["sign"] == "-" else -ahead
    zone = "utc" if clock["sign"] or zone in _UTC else zone
    return _Stamp(_days(text[: clock.start()]), time, zone)


def is_date(text: str) -> bool:
    """Whether a field is a date in some order, with or without a time of day."""
    return bool(_stamp(text).days)


def is_clock(text: str) -> bool:
    """Whether a field is a time of day alone."""
    return bool(_CLOCK.match(text.lower()))


def _common_order(stamps: dict[Cell, _Stamp], given: str | None) -> str:
    """An order that fits all dates, if every such order gives the same days."""
    orders, witness = [given] if given else list(ORDERS), option("date_order", given)
    for cell, stamp in stamps.items():
        if not stamp.days:
            raise ValueError(f"{cell} is not a date. Write it as 2024-01-31 or 2024-01-31 14:30.")
        fitting = [order for order in orders if order in stamp.days]
        if not fitting:
            raise ValueError(
                f"{cell} has day, month and year in another order than {witness}. Use one order "
                "throughout."
            )
        if fitting != orders:
            orders, witness = fitting, f"{quoted(cell.text)} on line {cell.line}"
    # Where dates are written with points, the day comes first.
    if "dmy" in orders and all(re.match(r"\d\d?\. ?\d\d?\.", cell.text) for cell in stamps):
        return "dmy"
    for cell, stamp in stamps.items():
        meanings = {stamp.days[order]: order for order in reversed(orders)}
        if len(meanings) > 1:
            mends = " or ".join(
                f"{option('date_order', order)} for {day}" for day, order in meanings.items()
            )
            raise ValueError(
                f"{cell} is ambiguous, as no date shows the order of day, month and year. Pass "
                f"{mends}."
            )
    return orders[0]


def parse_dates(cells: Sequence[Cell], order: str | None = None) -> Array:
    """The dates of a column as datetime64. Those with an offset are converted to UTC."""
    first: dict[str, Cell] = {}
    for cell in cells:
        first.setdefault(cell.text, cell)
    stamps = {cell: _stamp(text) for text, cell in first.items()}
    order = _common_order(stamps, order)
    for cell, stamp in stamps.items():
        if stamp.zone != stamps[cells[0]].zone:
            raise ValueError(
                f"{cell} and {quoted(cells[0].text)} on line {cells[0].line} are not known to be "
                "in one time zone. Give every time an offset, as in 14:30+02:00, or none."
            )
    days = np.array([stamp.days[order] for stamp in stamps.values()], "datetime64[us]")
    clocks = np.array([stamp.clock for stamp in stamps.values()], "timedelta64[us]")
    position = {text: i for i, text in enumerate(first)}
    return (days + clocks)[[position[cell.text] for cell in cells]]


def as_dates(given: object, what: str) -> Array:
    """Dates that a caller gave as text, as Python's or as NumPy's, in an array of their shape."""
    array = np.asarray(given)
    if array.dtype.kind == "M" and not np.isnat(array).any():
        return array.astype("datetime64[us]")
    items = array.ravel().tolist()
    texts = [item.isoformat() if isinstance(item, date) else item for item in items]
    for text in texts:
        if not isinstance(text, str) or len(set(_stamp(text).days.values())) != 1:
            raise ValueError(f'{what} must be a date such as "2024-01-31", not {text!r}.')
    stamps = [_stamp(text) for text in texts]
    dates = [np.datetime64(min(s.days.values()), "us") + np.timedelta64(s.clock) for s in stamps]
    return np.array(dates, "datetime64[us]").reshape(array.shape)
