"""Columns of a table that are not read, but change what its readings mean."""

import re
from collections.abc import Sequence

from vemx.arrays import Array
from vemx.io.numerals import is_missing, quoted
from vemx.io.records import Row
from vemx.io.tables import Table, listed

_SIGN = re.compile(r"[<>\u2264\u2265]=?\s*[a-z]*", re.IGNORECASE)
_CODE = re.compile(r"UJ?|JU|N\.?D\.?|BDL|BQL|LT|GT|no[nt][- ]?detect(ed)?", re.IGNORECASE)
#: Words in a heading, and the fields that mean a limit below it. The first match decides.
_LIMITS = (
    (r"cens|non.?detect|below|\bnd\b", re.compile(r"y|yes|t|true|1|left|right", re.IGNORECASE)),
    (r"detect(ed)?(\b|flag)", re.compile(r"n|no|f|false|0", re.IGNORECASE)),
)
_QUALIFIER = re.compile(r"qual|flag|remark|rmk|code|cens|detect|note|comment|status|\bq\b|^$")
_TIME = re.compile(r"date\b|\bdate|time\b|\b(timestamp|year|month|day|dt|datum|fecha)\b")
_DATE = re.compile(r"\d{4}-\d\d?-\d\d?|\d\d?([./-])\w{1,3}\1\d{4}|\d{4}/\d\d?/\d\d?")
_YEAR = re.compile(r"^(?:19|20)\d\d(?=\d{4}$)|(?<!\d)(?<!:\d\d\.)(?:19|20)\d\d(?!\d)")


def _limits(heading: str, fields: Sequence[str]) -> set[str]:
    """The fields which say that the reading beside them is a limit."""
    patterns = [_SIGN, *[values for words, values in _LIMITS if re.search(words, heading)][:1]]
    if _QUALIFIER.search(heading):
        patterns.append(_CODE)
    return {field for field in set(fields) if any(p.fullmatch(field) for p in patterns)}


def _merges_times(heading: str, fields: Sequence[str], points: Array) -> bool:
    """Whether a column gives one place several times, or spans years. A survey may take days."""
    times = {field for field in set(fields) if not is_missing(field)}
    named = _TIME.search(heading)
    if len(times) < 2 or not (named or all(map(_DATE.match, times))):
        return False
    visits = {(*p, t) for p, t in zip(points.tolist(), fields, strict=True) if t in times}
    years = {year[0] for time in times if (year := _YEAR.search(time))}
    return len({visit[:-1] for visit in visits}) < len(visits) or bool(named and len(years) > 1)


def note_unread(
    table: Table, roles: dict[str, int], rows: list[Row], points: Array, notes: list[str]
) -> None:
    """Note the qualifiers and times of the rows that were read, which lie at ``points``."""
    for i in range(len(rows[0].fields)):
        if i in roles.values() and i != roles.get("name"):
            continue
        text = table.header.fields[i] if table.header else ""
        heading, column = text.lower().replace("_", " "), quoted(text) if text else i + 1
        fields = [row.fields[i] for row in rows]
        if limits := _limits(heading, fields):
            lines = [row.line for row in rows if row.fields[i] in limits]
            marks = listed(sorted(map(quoted, limits)))
            notes.append(
                f"Column {column} marks readings as limits, by {marks}, but they are taken as "
                f"measured values: line {listed(lines)}. Replace them by estimates, "
                "or delete those rows."
            )
        if _merges_times(heading, fields, points):
            other = next(row for row in rows if row.fields[i] != fields[0])
            notes.append(
                f"Column {column} holds several times, such as {quoted(fields[0])} on line "
                f"{rows[0].line} and {quoted(other.fields[i])} on line {other.line}, but all rows "
                "are taken as readings of one state. Keep the rows of one time, or delete the "
                "column if the state is steady."
            )
