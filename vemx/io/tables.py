"""Finding the delimiter, the header and the rows of a table in text."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from vemx.io.numerals import is_missing, is_number, quoted

MAX_ROWS = 100_000
MAX_LINE = 20_000
#: The header and the first row must be among this many lines that are not empty.
_HEADER_SEARCH_LINES = 1000
_DELIMITERS = "\t;|, "
_LINE_WITH_CONTENT = re.compile(r"^[^\n\w]*+\w.*", re.MULTILINE)
# A spreadsheet's errors, such as #N/A and #DIV/0!, begin with # but are not comments.
_COMMENT = re.compile(
    r"\s*+(?:#(?!N/A|NV\b|(?-i:[A-Z/0]+[!?])|[,;])|%|//|!)[#%/! ]*", re.IGNORECASE
)
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s++#(?=\s).*")
_SUMMARY = re.compile(
    r"(grand )?total|sum|count|mean|median|average|avg|m(in|ax)(imum)?|variance"
    r"|sd|std?\.? ?(dev)?|standard deviation",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """The fields of a record, and the line on which it starts."""

    line: int
    fields: list[str]
    comment: bool = False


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


def listed(items: Sequence[object]) -> str:
    """The first items of a list, for a message."""
    rest = f" and {len(items) - 20} more" if len(items) > 20 else ""
    return ", ".join(map(str, items[:20])) + rest


@contextmanager
def _csv_field_limit(size: int) -> Iterator[None]:
    """Allow fields of this size. The csv module has one limit for the whole process."""
    previous = csv.field_size_limit(max(size, csv.field_size_limit()))
    try:
        yield
    finally:
        csv.field_size_limit(previous)


def _csv_fields(lines: Iterable[str], delimiter: str) -> list[str] | None:
    """The fields of the first record, or None if a quote does not close at the end of its field."""
    # Unless it is strict, csv reads "1"2 as 12, and the rest of the file into an unclosed quote.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return [field.strip() for field in next(reader)]
    except csv.Error:
        return None


def _read_record(text: str, start: int, delimiter: str) -> tuple[list[str], int]:
    """The fields of the record at ``start``, and where it ends. Quotes may span lines."""
    end = start

    def lines() -> Iterator[str]:
        nonlocal end
        while end < len(text):
            begin, end = end, text.find("\n", end) + 1 or len(text)
            line = text[begin:end]
            # Any run of white space is one delimiter, but csv skips only plain spaces.
            yield re.sub(r"\s", " ", line.rstrip()) + "\n" if delimiter == " " else line

    fields = _csv_fields(lines(), delimiter)
    return _read_irregular_record(text, start, delimiter) if fields is None else (fields, end)


def _read_irregular_record(text: str, start: int, delimiter: str) -> tuple[list[str], int]:
    """Read a record that csv refuses field by field, so that a stray quote is plain text."""
    separator = re.compile(r"\s|\Z" if delimiter == " " else rf"[{delimiter}\n]|\Z")

    def end_of_quotes(begin: int) -> int:
        """The first separator with an even number of quotes before it, or else ``begin``."""
        count, counted_to = 0, begin
        for match in separator.finditer(text, begin):
            count += text.count('"', counted_to, match.start())
            counted_to = match.start()
            if count % 2 == 0:
                return counted_to
        return begin

    fields = []
    while match := separator.search(text, start):
        end = match.start()
        field = text[start:end]
        if field.lstrip(" ").startswith('"'):
            closing = end_of_quotes(start)
            unquoted = _csv_fields([text[start:closing].rstrip(" ")], delimiter)
            if unquoted and len(unquoted) == 1:
                field, end = unquoted[0], closing
        if end > start or delimiter != " ":
            fields.append(field.strip())
        start = end + 1
        if text[end:start] in ("\n", ""):
            break
    return fields, min(start, len(text))


def _split_line(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        return _read_record(line, 0, delimiter)[0]
    return line.split() if delimiter == " " else [f.strip() for f in line.split(delimiter)]


def _is_data(fields: Sequence[str]) -> bool:
    return len(list(islice(filter(is_number, fields), 2))) == 2


def _guess_delimiter(text: str) -> str:
    """The delimiter that splits the first lines into the most numbers.

    Tabs, semicolons and bars are preferred, since commas and spaces also occur within fields.
    """
    lines = [
        match[0][:MAX_LINE]
        for match in islice(_LINE_WITH_CONTENT.finditer(text), _HEADER_SEARCH_LINES)
    ]
    lines = [line for line in lines if not _COMMENT.match(line)][:200]
    numbers = {}
    for d in _DELIMITERS:
        counts = (sum(is_number(f) and f.strip(",") == f for f in _split_line(s, d)) for s in lines)
        numbers[d] = [count for count in counts if count > 1]
    most = max(map(len, numbers.values()))
    for d in "\t;|":
        if 2 * len(numbers[d]) > most:
            return d
    return max(", ", key=lambda d: sum(numbers[d]))


def _records(text: str, delimiter: str) -> Iterator[Row]:
    """All records that hold a letter or a digit, which passes over empty rows and rules."""
    line, start, end = 1, 0, 0
    while match := _LINE_WITH_CONTENT.search(text, end):
        line += text.count("\n", start, match.start())
        start, end = match.span()
        if end - start > MAX_LINE:
            raise ValueError(
                f"Line {line} has more than {MAX_LINE:,} characters. Give each sensor a line."
            )
        if comment := _COMMENT.match(match[0]):
            yield Row(line, _split_line(match[0][comment.end() :], delimiter), True)
        elif '"' in match[0]:
            fields, end = _read_record(text, start, delimiter)
            spanned = text[start:end].rstrip("\n").split("\n")
            if spanned[1:] and sum(_is_data(_split_line(part, delimiter)) for part in spanned) > 1:
                raise ValueError(f"Line {line}: A quote runs on into the next rows. Close it.")
            yield Row(line, fields)
        else:
            yield Row(line, _split_line(_without_trailing_comment(match[0], delimiter), delimiter))


def _without_trailing_comment(line: str, delimiter: str) -> str:
    """A line without the comment at its end. A # with more fields after it is part of a name."""
    remark = _TRAILING_COMMENT.search(line) if "#" in line else None
    if remark and (delimiter == " " or delimiter not in remark[0]):
        return line[: remark.start()]
    return line


def _header_candidates(row: Row, delimiter: str) -> Iterator[list[str]]:
    """The ways to read a row as a header, which is often typed with another delimiter."""
    line = delimiter.join(row.fields)
    line = re.sub(r"^(columns?|fields|format)\s*[:=]\s*", "", line, flags=re.IGNORECASE)
    if delimiter != " " and line == delimiter.join(row.fields):
        yield row.fields
    for other in "\t;|,":
        yield _split_line(line, other)
    yield re.findall(r"[^\s(\[]++(?:\s*+[(\[][^()\[\]]*+[)\]])?\S*+", line)
    yield row.fields


def _find_header(
    rows: list[Row], delimiter: str, is_header: Callable[[list[str]], bool]
) -> tuple[Row | None, int]:
    """The header nearest above the data, and the position of the first record below it."""
    found: tuple[Row | None, int] = (None, 0)
    first = next((row for row in rows if not row.comment and _is_data(row.fields)), None)
    for i, row in enumerate(rows):
        if not row.comment and _is_data(row.fields):
            if found[0]:
                break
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
    return len(filled) == 1 and not _is_data(re.split(r"[\s,;|]+", filled[0]))


def _data_rows(rows: list[Row], header: Row | None, notes: list[str]) -> list[Row]:
    """The rows without comments, footers and repetitions of the header."""
    hidden = [row for row in rows if row.comment and _is_data(row.fields)]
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
    if header:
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


def _check_row_count(count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(
            f"The table has more than {MAX_ROWS:,} rows. Thin or average the readings."
        )


def parse_table(text: str, is_header: Callable[[list[str]], bool], notes: list[str]) -> Table:
    """Split text into a table whose rows hold two numbers or more.

    Args:
        text: The text, with line feeds as its line ends.
        is_header: Whether some fields are the header.
        notes: Warnings are added to this.

    Returns:
        The table. The words of a row of units are added to the headings, in brackets.
    """
    most = 2 * MAX_ROWS
    _check_row_count(sum(1 for _ in islice(_LINE_WITH_CONTENT.finditer(text), most + 1)), most)
    with _csv_field_limit(len(text)):
        if declared := re.match(r'"?sep=([\t;|, ])"?[\t;|, ]*+(?=\n)', text, re.IGNORECASE):
            delimiter, text = declared[1], text[declared.end() :]
        else:
            delimiter = _guess_delimiter(text)
        records = list(_records(text, delimiter))
        header, start = _find_header(records[:_HEADER_SEARCH_LINES], delimiter, is_header)
    data = (i for i, row in enumerate(records) if not row.comment and _is_data(row.fields))
    first = next((i for i in data if i >= start), None)
    if first is None:
        sample = records[min(start, len(records) - 1)] if records else None
        where = f" Line {sample.line} is {quoted(delimiter.join(sample.fields))}." if sample else ""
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
    above = [r.line for r in records[: start - 1] if not r.comment and _is_data(r.fields)]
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
