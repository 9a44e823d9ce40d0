"""Finding the header and the rows of a table among records."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from vemx.io.dialects import split_geoeas, without_geosoft_marks, without_rdb_formats
from vemx.io.numerals import is_missing, is_number, quoted
from vemx.io.records import (
    HEADER_SEARCH_LINES,
    Row,
    count_lines,
    is_data,
    split_line,
    split_records,
)

MAX_ROWS = 100_000
#: Stands for the delimiter of a spreadsheet, whose fields cannot slip into another column.
CELLS = "\x1f"
_SUMMARY = re.compile(
    r"(grand )?total|sum|count|mean|median|average|avg|m(in|ax)(imum)?|variance"
    r"|sd|std?\.? ?(dev)?|standard deviation",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    """Rows of equal width, with the header if there is one and the other lines above them.

    Attributes:
        short: The rows that end early. They do no harm if they end before the reading.
    """

    delimiter: str
    header: Row | None
    rows: list[Row]
    titles: list[Row]
    short: list[Row]


def is_counter(column: Sequence[str]) -> bool:
    """Whether a column numbers its rows, from 0 or from 1."""
    start = int(column[0] == "1")
    return len(column) > 1 and all(text == str(start + i) for i, text in enumerate(column))


def ragged(row: Row, header: Row | None, width: int) -> ValueError:
    """The error for a row of another width."""
    model = f"the header on line {header.line} has" if header else "other rows have"
    return ValueError(
        f"Line {row.line} has {len(row.fields)} fields, but {model} {width}. Give every row the "
        "same fields: write NaN for a missing reading, and put double quotes around a name or "
        "number that holds the delimiter."
    )


def quoted_row(row: Row, delimiter: str) -> str:
    """A row, for a message."""
    return quoted(delimiter.join(row.fields).strip(CELLS).replace(CELLS, " | "))


def listed(items: Sequence[object]) -> str:
    """The first items of a list, for a message."""
    rest = f" and {len(items) - 20} more" if len(items) > 20 else ""
    return ", ".join(map(str, items[:20])) + rest


def _header_candidates(row: Row, delimiter: str) -> Iterator[list[str]]:
    """The ways to read a row as a header, which is often typed with another delimiter."""
    if delimiter == CELLS:
        yield row.fields
        return
    line = delimiter.join(row.fields)
    line = re.sub(r"^(columns?|fields|format)\s*[:=]\s*", "", line, flags=re.IGNORECASE)
    if delimiter != " " and line == delimiter.join(row.fields):
        yield row.fields
    for other in "\t;|,":
        yield split_line(line, other)
    yield re.findall(r"[^\s(\[]++(?:\s*+[(\[][^()\[\]]*+[)\]])?\S*+", line)
    yield row.fields


def _find_header(
    rows: list[Row], delimiter: str, is_header: Callable[[list[str]], bool]
) -> tuple[Row | None, int]:
    """The header nearest above the data, and the position of the first record below it."""
    found: tuple[Row | None, int] = (None, 0)
    first = next((row for row in rows if not row.comment and is_data(row.fields)), None)
    for i, row in enumerate(rows):
        if not row.comment and is_data(row.fields):
            if found[0]:
                break
            # Headings may be numbers, such as years. The row below then has two more: x and y.
            below = rows[i + 1].fields if row is first and i + 1 < len(rows) else []
            more = sum(map(is_number, below)) - sum(map(is_number, row.fields))
            if more >= 2 and is_header(row.fields):
                return row, i + 1
        elif fields := next(filter(is_header, _header_candidates(row, delimiter)), None):
            # A comment that merely mentions the columns is told from a header by its width.
            fits = first and len(_without_trailing_blanks(first.fields)) <= len(fields) <= len(
                first.fields
            )
            leads = first and row.line < first.line and (not found[0] or found[0].comment)
            if not row.comment or (fits and leads):
                found = (Row(row.line, fields, row.comment), i + 1)
    return found


def _without_trailing_blanks(fields: list[str]) -> list[str]:
    return fields[: max((i + 1 for i, field in enumerate(fields) if field), default=0)]


def _is_footer(row: Row) -> bool:
    filled = [field for field in row.fields if field]
    if filled and _SUMMARY.fullmatch(filled[0].rstrip(":.")):
        return True
    return len(filled) == 1 and not is_data(re.split(r"[\s,;|]+", filled[0]))


def _data_rows(rows: list[Row], header: Row | None, notes: list[str]) -> list[Row]:
    """The rows without comments, footers and repetitions of the header."""
    hidden = [row for row in rows if row.comment and is_data(row.fields)]
    rows = [row for row in rows if not row.comment and not (header and row.fields == header.fields)]
    footers = []
    while rows and _is_footer(rows[-1]):
        footers.append(rows.pop().line)
    if footers:
        notes.append(f"Left out as totals or text below the table: line {listed(footers[::-1])}.")
    if lines := [row.line for row in hidden if rows and len(row.fields) == len(rows[0].fields)]:
        notes.append(
            f"Left out as comments, though they look like readings: line {listed(lines)}. "
            "Put a name that starts with # in double quotes."
        )
    return rows


def _rectangular_table(
    rows: list[Row], header: Row | None, delimiter: str, titles: list[Row]
) -> Table:
    """The table without trailing delimiters and row names. A row that is too long is refused."""
    _check_row_count(len(rows), MAX_ROWS)
    widths = Counter(len(row.fields) for row in rows)
    usual = widths.most_common(1)[0][0]
    if header and delimiter == CELLS:
        width = usual
    elif header:
        width = len(_without_trailing_blanks(header.fields))
        numbered = set(widths) == {width + 1} and is_counter([row.fields[0] for row in rows])
        if numbered and delimiter != "," and all(row.fields[-1] for row in rows):
            # R and pandas number the rows in a first column that has no heading.
            rows = [Row(row.line, row.fields[1:]) for row in rows]
    else:
        width = usual
        while width > 1 and not any(any(row.fields[width - 1 : width]) for row in rows):
            width -= 1
    # If the last column may be empty, an extra empty field is not just a trailing delimiter: an
    # unquoted decimal comma may have shifted the row's fields to the right.
    strict = delimiter == "," and not all(any(row.fields[width - 1 : width]) for row in rows)
    for row in rows:
        if any(row.fields[width:]) or (strict and len(row.fields) > usual >= width):
            raise ragged(row, header, width)
    whole = [Row(row.line, row.fields[:width]) for row in rows if len(row.fields) >= width]
    short = [row for row in rows if len(row.fields) < width]
    if len(short) > len(whole):
        raise ragged(short[0], header, width)
    return Table(delimiter, header, whole, titles, short)


def split_at_spaces(table: Table) -> Table | None:
    """The other reading of a table of tabs, if ``100 200`` may be two numbers as well as one.

    A header settles that by its width, and so do rows that differ in their number of spaces.
    """
    if table.header or table.delimiter != "\t":
        return None

    def parts(field: str) -> list[str]:
        return field.split(" ") if " " in field and is_number(field) else [field]

    rows = [Row(r.line, [p for field in r.fields for p in parts(field)]) for r in table.rows]
    width = len(rows[0].fields)
    if width == len(table.rows[0].fields) or any(len(row.fields) != width for row in rows):
        return None
    return replace(table, rows=rows)


def _check_row_count(count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(
            f"The table has more than {MAX_ROWS:,} rows. Thin or average the readings."
        )


def parse_table(text: str, is_header: Callable[[list[str]], bool], notes: list[str]) -> Table:
    """The table in a text that has line feeds as its line ends. See `find_table`."""
    _check_row_count(count_lines(text, 2 * MAX_ROWS + 1), 2 * MAX_ROWS)
    header, text = split_geoeas(text)
    delimiter, records = split_records(without_geosoft_marks(text))
    return find_table(records, delimiter, is_header, notes, header)


def find_table(
    records: list[Row],
    delimiter: str,
    is_header: Callable[[list[str]], bool],
    notes: list[str],
    header: Row | None = None,
) -> Table:
    """The table among some records. Its rows hold two numbers or more.

    Args:
        records: The records of a file or a sheet, without the empty ones.
        delimiter: What separated their fields.
        is_header: Whether some fields are the header.
        notes: Warnings are added to this.
        header: The header, if the file gives it apart from the records.

    Returns:
        The table. The words of a row of units are added to the headings, in brackets.
    """
    records = without_rdb_formats(records)
    if header:
        records, start = [header, *records], 1
    else:
        header, start = _find_header(records[:HEADER_SEARCH_LINES], delimiter, is_header)
    data = (i for i, row in enumerate(records) if not row.comment and is_data(row.fields))
    first = next((i for i in data if i >= start), None)
    if first is None:
        sample = records[min(start, len(records) - 1)] if records else None
        where = f" Line {sample.line} is {quoted_row(sample, delimiter)}." if sample else ""
        raise ValueError(
            f"The file has no readings.{where} Write a row of x, y and value for each sensor, "
            "separated by commas, semicolons, tabs or spaces."
        )
    if not header:
        rows = _data_rows(records[first:], None, notes) or [records[first]]
        if rows[1:] and rows[0].fields[0] == "0" and is_counter(rows[0].fields):
            notes.append(
                f"Line {rows.pop(0).line} is left out, as it numbers the columns the way pandas "
                "does. If it is a reading, write its 0 as 0.0."
            )
        return _rectangular_table(rows, None, delimiter, records[:first])

    if start < first and (merged := _with_units(header, records[start])):
        below, named = records[start + 1 :], merged
    else:
        below, named = records[start:], header
    rows = _data_rows(below, header, notes) or [records[first]]
    above = [r.line for r in records[: start - 1] if not r.comment and is_data(r.fields)]
    if above:
        notes.append(f"Left out as titles above the header: line {listed(above)}.")
    return _rectangular_table(rows, named, delimiter, records[: start - 1])


def _with_units(header: Row, row: Row) -> Row | None:
    """The header with the units in a row below it, or None if that row holds no units."""
    units = [field.strip("()[] ") for field in row.fields]
    if sum(not is_missing(unit) for unit in units) < 2 or any(map(is_number, row.fields)):
        return None
    if not len(_without_trailing_blanks(row.fields)) <= len(header.fields) <= len(row.fields):
        return None
    if row.comment and any(" " in unit or len(unit) > 8 for unit in units):
        return None
    pairs = zip(header.fields, units, strict=False)
    return Row(header.line, [h if is_missing(u) else f"{h} [{u}]" for h, u in pairs])
