"""Splitting text into records of fields, with a delimiter that is found from the text."""

import csv
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

from vemx.io.numerals import is_number

MAX_LINE = 20_000
#: The header and the first row must be among this many lines that are not empty.
HEADER_SEARCH_LINES = 1000
_DELIMITERS = "\t;|, "
_LINE_WITH_CONTENT = re.compile(r"^[^\n\w]*+\w.*", re.MULTILINE)
# A spreadsheet's errors, such as #N/A and #DIV/0!, begin with # but are not comments.
_COMMENT = re.compile(
    r"\s*+(?:#(?!N/A|NV\b|(?-i:[A-Z/0]+[!?])|[,;])|%|//|!)[#%/! ]*", re.IGNORECASE
)
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s++#(?=\s).*")


class Row(NamedTuple):
    """The fields of a record, and the line on which it starts."""

    line: int
    fields: list[str]
    comment: bool = False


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


def split_line(line: str, delimiter: str) -> list[str]:
    """The fields of one line."""
    if '"' in line:
        return _read_record(line, 0, delimiter)[0]
    return line.split() if delimiter == " " else [f.strip() for f in line.split(delimiter)]


def is_data(fields: Sequence[str]) -> bool:
    """Whether some fields hold two numbers, as the position of a sensor does."""
    return len(list(islice(filter(is_number, fields), 2))) == 2


def _mixes_tabs_and_spaces(lines: list[str]) -> bool:
    """Whether spaces separate the columns of some lines just as tabs do."""
    by_space = [split_line(line, " ") for line in lines]
    by_tab = [split_line(line.rstrip(), "\t") for line in lines]
    data = [i for i, fields in enumerate(by_space) if is_data(fields)]
    if not data:
        return False
    # Titles, totals and rows without a reading have other widths.
    usual = statistics.mode(len(by_space[i]) for i in data)
    data = [i for i in data if len(by_space[i]) == usual]
    # A header that fits the tabs alone shows that spaces lie within fields, as in 46 30 15.2.
    above = max(data[0] - 1, 0)
    fits_tabs = all(len(by_tab[i]) == len(by_tab[above]) for i in data)
    if fits_tabs and len(by_space[above]) != usual:
        return False
    return any(len(by_tab[i]) == 1 for i in data[1:]) or any(
        not is_number(field) and " " in field and all(map(is_number, field.split()))
        for i in data
        for field in by_tab[i]
    )


def _guess_delimiter(text: str) -> str:
    """The delimiter that splits the first lines into the most numbers.

    Tabs, semicolons and bars are preferred, since commas and spaces also occur within fields.
    """
    lines = [
        match[0][:MAX_LINE]
        for match in islice(_LINE_WITH_CONTENT.finditer(text), HEADER_SEARCH_LINES)
    ]
    lines = [line for line in lines if not _COMMENT.match(line)][:200]
    numbers = {}
    for d in _DELIMITERS:
        counts = (sum(is_number(f) and f.strip(",") == f for f in split_line(s, d)) for s in lines)
        numbers[d] = [count for count in counts if count > 1]
    most = max(map(len, numbers.values()))
    for d in "\t;|":
        if 2 * len(numbers[d]) > most:
            return " " if d == "\t" and _mixes_tabs_and_spaces(lines) else d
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
            yield Row(line, split_line(match[0][comment.end() :], delimiter), True)
        elif '"' in match[0]:
            fields, end = _read_record(text, start, delimiter)
            spanned = text[start:end].rstrip("\n").split("\n")
            if spanned[1:] and sum(is_data(split_line(part, delimiter)) for part in spanned) > 1:
                raise ValueError(f"Line {line}: A quote runs on into the next rows. Close it.")
            yield Row(line, fields)
        else:
            yield Row(line, split_line(_without_trailing_comment(match[0], delimiter), delimiter))


def _without_trailing_comment(line: str, delimiter: str) -> str:
    """A line without the comment at its end. A # with more fields after it is part of a name."""
    remark = _TRAILING_COMMENT.search(line) if "#" in line else None
    if remark and (delimiter == " " or delimiter not in remark[0]):
        return line[: remark.start()]
    return line


def count_lines(text: str, most: int) -> int:
    """The number of lines that hold a letter or a digit, counted up to ``most``."""
    return sum(1 for _ in islice(_LINE_WITH_CONTENT.finditer(text), most))


def split_records(text: str) -> tuple[str, list[Row]]:
    """The delimiter and the records of a text that has line feeds as its line ends."""
    with _csv_field_limit(len(text)):
        if declared := re.match(r'"?sep=([\t;|, ])"?[\t;|, ]*+(?=\n)', text, re.IGNORECASE):
            delimiter, text = declared[1], text[declared.end() :]
        else:
            delimiter = _guess_delimiter(text)
        return delimiter, list(_records(text, delimiter))
