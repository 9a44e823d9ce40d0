"""What the table formats of geoscience add to plain rows: Geo-EAS, Geosoft XYZ and USGS RDB.

Lines are emptied rather than removed, so that messages give the line numbers of the file.
"""

import re

from vemx.io.numerals import is_number
from vemx.io.records import HEADER_SEARCH_LINES, Row, is_data

_GEOSOFT_LINE = re.compile(
    r"^[ \t]*+(?:line|tie|trend|test|base|special|random)[ \t]++[a-z]{0,2}\d[\w.:-]*+[ \t]*+$",
    re.IGNORECASE | re.MULTILINE,
)
_RDB_FORMAT = re.compile(r"\d+[sdn]", re.IGNORECASE)


def _tokens(line: str) -> list[str]:
    return re.findall(r"[^\s,;|\"]+", line)


def split_geoeas(text: str) -> tuple[Row | None, str]:
    """The header of a Geo-EAS (GSLIB) file and the text without it, or None and the same text.

    Such a file has a title, the number of columns, a line for each column's name, and the rows.
    """
    top = text.split("\n", HEADER_SEARCH_LINES)[:HEADER_SEARCH_LINES]
    lines = [(number, line) for number, line in enumerate(top, 1) if _tokens(line)]
    # The title may be empty.
    for at, (number, line) in enumerate(lines[:2]):
        # The size of a grid, or a remark, may follow the number of columns.
        count = re.fullmatch(r"\d{1,3}", _tokens(line)[0])
        end = at + 1 + int(count[0]) if count else 0
        if not at + 2 < end < len(lines):
            continue
        names = [name.strip(' \t,;"') for _, name in lines[at + 1 : end]]
        first, row = lines[end]
        # A name may hold numbers, as in "Lead 0 - 20 cm", but in a plain table every row does.
        if 2 * sum(is_data(_tokens(name)) or is_number(name) for name in names) >= len(names):
            continue
        if is_data(_tokens(row)) and not any(name.startswith(tuple("#%!/")) for name in names):
            # Geo-EAS puts a unit in a field of its own, to the right of the name.
            headings = [re.sub(r"(?<=\w)(?:\s\s++|\t)(\w\S*)$", r" [\1]", name) for name in names]
            return Row(number, headings), "\n" * (first - 1) + text.split("\n", first - 1)[-1]
    return None, text


def without_geosoft_marks(text: str) -> str:
    """The text without Geosoft's marks such as ``Line 10``, and with its comments behind ``//``.

    In any other file a single slash may begin the name of a sensor.
    """
    text, marks = _GEOSOFT_LINE.subn("", text)
    first = re.match(r"\s*+/(.*)", text)
    if marks or (first and not is_data(_tokens(first[1]))):
        return re.sub(r"(?m)^[ \t]*+/", "//", text)
    return text


def without_rdb_formats(records: list[Row]) -> list[Row]:
    """The records without those that give each column's width and type, as in ``15s 16n 10d``."""
    return [row for row in records if not all(map(_RDB_FORMAT.fullmatch, filter(None, row.fields)))]
