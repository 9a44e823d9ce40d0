"""Which column of a table holds the readings, and whether they share a unit."""

import re

from vemx.io.headings import Heading, parse_heading
from vemx.io.limits import names_limit, names_qualifier, split_marks
from vemx.io.numerals import is_missing, is_number, quoted
from vemx.io.tables import Table, is_counter
from vemx.io.times import holds_dates, names_time


def without_annotations(table: Table, headings: list[Heading], columns: list[int]) -> list[int]:
    """Those of some columns that hold no times, qualifiers or detection limits."""
    fields = list(zip(*(row.fields for row in table.rows), strict=True))
    qualifiers = list(map(names_qualifier, headings, fields))
    # RL may be a level as well as a limit, so it is a limit only beside marked readings.
    has_marks = any(qualifiers) or any(split_marks(f).below for i in columns for f in fields[i])
    return [
        i
        for i in columns
        if not (qualifiers[i] or names_time(headings[i]) or holds_dates(fields[i]))
        and not (names_limit(headings[i]) and (has_marks or headings[i].key != "rl"))
    ]


def value_columns(
    table: Table, headings: list[Heading], named: list[int], unknown: list[int], names: list[int]
) -> list[int]:
    """The columns that may hold the readings.

    The headings of ``named`` mean a value, those of ``names`` mean a sensor's name, and those of
    ``unknown`` mean nothing that is known.
    """

    def column(i: int) -> list[str]:
        return [row.fields[i] for row in table.rows]

    # A column of bounds such as <4, or of missing readings, is a candidate too. Otherwise another
    # column would be taken for the readings without a warning.
    numeric = [
        i
        for i in unknown
        if headings[i].key
        and not headings[i].may_be_noise
        and (
            any(re.match(r"\W*+\d[^-/:]*+($|(?<=[eEdD])-)", field) for field in column(i))
            or all(map(is_missing, column(i)))
            or all(split_marks(field).below for field in column(i))
        )
    ]
    if len(numeric) > 1:
        numeric = without_annotations(table, headings, numeric) or numeric
    if named:
        return named + numeric if is_counter(column(named[0])) else named
    return numeric + [
        i
        for i in names
        if all(is_number(field) or is_missing(field) for field in column(i))
        and any(is_number(field) and not field.isdecimal() for field in column(i))
    ]


def check_unit_column(table: Table, column: int, value: int) -> None:
    """Refuse a column of units that changes among the rows that have a reading."""
    rows = [r for r in table.rows if not any(is_missing(r.fields[i]) for i in (column, value))]
    units = {
        text: parse_heading(f"value ({text})").unit for text in {r.fields[column] for r in rows}
    }
    for row in rows:
        if units[row.fields[column]] != units[first := rows[0].fields[column]]:
            raise ValueError(
                f"Line {row.line} has the unit {quoted(row.fields[column])}, but line "
                f"{rows[0].line} has {quoted(first)}. Convert the readings to one unit."
            )
