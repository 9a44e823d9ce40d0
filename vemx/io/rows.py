"""From the rows of a table whose columns are known to its readings."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

import numpy as np

from vemx.arrays import Array
from vemx.errors import option
from vemx.io import limits, times
from vemx.io.headings import Heading, parse_heading
from vemx.io.numerals import Cell, is_missing, is_number, parse_columns, quoted
from vemx.io.readings import Readings
from vemx.io.records import Row
from vemx.io.tables import CELLS, Table, listed, ragged

_GAP_MARKS = (
    *(-(10**digits - 1 + part) for digits in range(3, 10) for part in (0, 0.25, 0.9, 0.99, 0.999)),
    *(10**digits - 1 for digits in range(4, 10)),
    *(-32767, -32768, -2147483647, -2147483648),
)


@dataclass(frozen=True)
class Conventions:
    """What the caller of `read_sensors` says of the fields, under the names of its keywords."""

    decimal: str | None
    gaps: Array
    date_order: str | None
    detection_limit: float | None
    uses: Collection[str]


def _gap_marks(numbers: Array, *, readings: bool) -> Array:
    """Which numbers are of the kind that programs write where they have no value."""
    size = np.abs(numbers)
    huge = (size >= 9.9e29) | np.isin(size, (1e20, 1e21))
    marks = np.isin(numbers, _GAP_MARKS)
    if not readings:  # A coordinate may pass through -999, so there a mark must also stand out.
        marks &= size > 10 * size[~marks & ~huge].max(initial=0)
    return huge | marks


def _note_gap_marks(cells: list[Cell], numbers: Array, role: str, notes: list[str]) -> None:
    found = np.flatnonzero(_gap_marks(numbers, readings=role == "value"))
    if len(found):
        marks = np.unique(numbers[found]).tolist()[:5]
        effect = "to leave those readings out" if role == "value" else "to take them as empty"
        notes.append(
            f"Numbers such as {marks[0]:g} in column {quoted(cells[0].heading)} often mark a gap, "
            f"but are kept: line {listed([cells[i].line for i in found])}. "
            f"Pass {option('gaps', marks)} {effect}."
        )


def _has_usual_point(table: Table) -> bool:
    """Whether 1.234 has a decimal point. Those who group by points use other delimiters."""
    return table.delimiter in ", "


def _numbers(
    table: Table, cells: dict[str, list[Cell]], given: Conventions, notes: list[str]
) -> dict[str, Array]:
    """The numbers of each column, with NaN where a field is empty or one of the gaps."""
    filled = [[cell for cell in column if not is_missing(cell.text)] for column in cells.values()]
    parsed = parse_columns(filled, given.decimal, _has_usual_point(table), notes)
    columns = {}
    for (role, column), found in zip(cells.items(), parsed, strict=True):
        numbers = columns[role] = np.full(len(column), np.nan)
        numbers[[not is_missing(cell.text) for cell in column]] = found
        for gap in given.gaps:
            # The largest number of single precision is written with any number of digits.
            tolerance = 1e-3 if abs(gap) >= 9.9e29 else 1e-12
            numbers[np.isclose(numbers, gap, rtol=tolerance, atol=0)] = np.nan
    return columns


def _note_left_out(
    table: Table, roles: dict[str, int], rows: list[Row], rejected: list[int], notes: list[str]
) -> None:
    """Note the rows that are not among ``rows``, and refuse a table that has no others."""
    name, lines = roles.get("name"), {row.line for row in rows} | set(rejected)
    absent = [
        f"line {row.line}"
        if name is None or len(row.fields) <= roles["value"] or not row.fields[name]
        else f"line {row.line} ({quoted(row.fields[name])})"
        for row in sorted(table.rows + table.short)
        if row.line not in lines
    ]
    if not rows:
        absent += [f"line {line} is rejected" for line in rejected]
        raise ValueError(f"No row has a reading: {listed(absent)}. Fill in the value column.")
    if absent:
        notes.append(f"Left out for want of a reading: {listed(absent)}.")
    if rejected:
        notes.append(f"Left out as rejected by their qualifier: line {listed(rejected)}.")


def _check_filled(cells: list[Cell], numbers: Array, role: str) -> None:
    for i in np.flatnonzero(np.isnan(numbers))[:1]:
        raise ValueError(f"{cells[i]} leaves a reading without {role}. Fill it in.")


def _noise(
    table: Table, cells: list[Cell], noise: Array, below: Array, notes: list[str]
) -> Array | None:
    """The checked standard deviations, or None if their column is empty."""
    if np.isnan(noise).all():
        if table.delimiter == CELLS:
            notes.append(
                f"Column {quoted(cells[0].heading)} is not used, as its cells are empty or errors. "
                "Fill it in, or delete it."
            )
        return None
    lacking = below & np.isnan(noise)
    if lacking.any():
        noise = np.where(lacking, np.nanmin(noise), noise)
        notes.append(
            f"The detection limits on line {listed([c.line for c in compress(cells, lacking)])} "
            f"have no sigma, so the table's least, {np.nanmin(noise):g}, is taken."
        )
    _check_filled(cells, noise, "sigma")
    if noise.min() <= 0:
        raise ValueError(
            f"{cells[np.argmax(noise <= 0)]} is not positive. Give the reading's standard "
            "deviation, or delete the column."
        )
    return noise


def _note_limits(
    headings: list[Heading], columns: list[int], rows: list[Row], notes: list[str]
) -> None:
    names = [quoted(headings[i].text) if headings[i].text else i + 1 for i in columns]
    notes.append(
        f"By column {listed(names)}, some readings are detection limits and not measured values: "
        f"line {listed([row.line for row in rows])}. Give the solver below=readings.below, and "
        'pass uses=["below"] to say that you do.'
    )


def readings_of(
    table: Table, roles: dict[str, int], given: Conventions, notes: list[str]
) -> Readings:
    """The numbers, names and times in the rows that have a reading."""
    width, value = len(table.rows[0].fields), roles["value"]
    for row in table.short:
        if len(row.fields) > value:
            raise ragged(row, table.header, width)
    texts = table.header.fields if table.header else []
    headings = [parse_heading(text) for text in [*texts, *[""] * width][:width]]

    def cells_of(role: str, rows: list[Row]) -> list[Cell]:
        heading = headings[roles[role]].text if table.header else role
        return [Cell(row.fields[roles[role]], row.line, heading) for row in rows]

    marks, qualifiers = limits.read_marks(headings, table.rows, roles, notes)
    rejected = [row.line for row, mark in zip(table.rows, marks, strict=True) if mark.rejected]
    is_read = [not m.rejected and (m.below or not is_missing(m.number)) for m in marks]
    rows, marks = list(compress(table.rows, is_read)), list(compress(marks, is_read))
    below = np.array([mark.below for mark in marks], dtype=bool)
    cells = {role: cells_of(role, rows) for role in (*"xyz", "value", "sigma") if role in roles}
    cells["value"] = [c._replace(text=m.number) for c, m in zip(cells["value"], marks, strict=True)]
    stated = {}
    for i in limits.limit_columns(headings, roles, notes) if below.any() else ():
        fields = (limits.split_marks(row.fields[i]).number for row in rows)
        stated[f"limit {i}"] = [
            Cell(field if is_below and is_number(field) else "", row.line, headings[i].text)
            for row, field, is_below in zip(rows, fields, below, strict=True)
        ]
    numbers = _numbers(table, cells | stated, given, notes)

    kept = below | ~np.isnan(numbers["value"])
    rows, below = list(compress(rows, kept)), below[kept]
    _note_left_out(table, roles, rows, rejected, notes)
    numbers = {role: column[kept] for role, column in numbers.items()}
    cells = {role: cells_of(role, rows) for role in cells}
    for role in cells:
        if role not in ("value", "sigma"):
            _check_filled(cells[role], numbers[role], role)
        _note_gap_marks(cells[role], numbers[role], role, notes)
    points = np.column_stack([numbers[axis] for axis in "xyz" if axis in numbers])
    values, noise = numbers["value"], None
    if below.any():
        least = np.fmin.reduce([np.full(len(rows), np.nan), *(numbers[key] for key in stated)])
        default = given.detection_limit
        values = limits.with_limits(values, below, least, default, cells["value"], notes)
        if "below" not in given.uses:
            _note_limits(headings, qualifiers or [value], list(compress(rows, below)), notes)
    if "sigma" in numbers:
        noise = _noise(table, cells["sigma"], numbers["sigma"], below, notes)
    if noise is not None and not table.header and noise.min() > np.abs(values).max():
        notes.append("The column taken as sigma exceeds every reading. Add a header to be sure.")
    names = [" ".join(c.text.split()) for c in cells_of("name", rows)] if "name" in roles else []

    when = times.Times(None)
    if columns := times.time_columns(headings, rows, roles):
        point = _has_usual_point(table)
        when = times.read_times(headings, rows, columns, given.date_order, given.decimal, point)
        if "times" not in given.uses:
            times.note_several_times(headings, rows, columns, points, notes)
    limited = below if below.any() else None
    return Readings(points, values, noise, names if any(names) else None, limited, when)
