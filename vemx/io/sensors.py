"""Reading a table of sensors."""

import errno
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array
from vemx.errors import about, option
from vemx.io import workbooks
from vemx.io.columns import Named, find_roles, with_spaces_settled
from vemx.io.coordinates import is_header
from vemx.io.numerals import Cell, is_missing, parse_columns, quoted
from vemx.io.records import Row
from vemx.io.tables import CELLS, Table, listed, parse_table, ragged
from vemx.io.text import read_text
from vemx.io.unread import note_unread
from vemx.mesh.geometries import named
from vemx.parallel import Comm, check_comm, from_root, warn

MAX_BYTES = 32_000_000

_BINARY_SIGNATURES = (b"\x1f\x8b", b"%PDF-")
_GAP_MARKS = (
    *(-(10**digits - 1 + part) for digits in range(3, 10) for part in (0, 0.25, 0.9, 0.99, 0.999)),
    *(10**digits - 1 for digits in range(4, 10)),
    *(-32767, -32768, -2147483647, -2147483648),
)


@dataclass(frozen=True, eq=False)
class Readings:
    """Sensors and what they read, in the order of the file.

    Attributes:
        points: The positions, of shape (N, dim).
        values: The N readings.
        noise: Their standard deviations, or None if the table has none.
        names: The sensors' names, or None if the table has none.
    """

    points: Array
    values: Array
    noise: Array | None = None
    names: list[str] | None = None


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


def _numbers(
    table: Table, cells: dict[str, list[Cell]], decimal: str | None, gaps: Array, notes: list[str]
) -> dict[str, Array]:
    """The numbers of each column, with NaN where a field is empty or one of ``gaps``."""
    filled = [[cell for cell in column if not is_missing(cell.text)] for column in cells.values()]
    # Between commas or spaces, 1.234 has a decimal point: spreadsheets that group thousands by
    # points use other delimiters.
    parsed = parse_columns(filled, decimal, table.delimiter in ", ", notes)
    columns = {}
    for (role, column), found in zip(cells.items(), parsed, strict=True):
        numbers = columns[role] = np.full(len(column), np.nan)
        numbers[[not is_missing(cell.text) for cell in column]] = found
        for gap in gaps:
            # The largest number of single precision is written with any number of digits.
            tolerance = 1e-3 if abs(gap) >= 9.9e29 else 1e-12
            numbers[np.isclose(numbers, gap, rtol=tolerance, atol=0)] = np.nan
    return columns


def _readings(
    table: Table, roles: dict[str, int], decimal: str | None, gaps: Array, notes: list[str]
) -> Readings:
    """The numbers and names in the rows that have a reading."""
    name = roles.get("name")
    for row in table.short:
        if len(row.fields) > roles["value"]:
            raise ragged(row, table.header, len(table.rows[0].fields))

    def cells_of(rows: list[Row]) -> dict[str, list[Cell]]:
        return {
            role: [
                Cell(row.fields[i], row.line, table.header.fields[i] if table.header else role)
                for row in rows
            ]
            for role in ("x", "y", "z", "value", "sigma")
            if (i := roles.get(role)) is not None
        }

    rows = [row for row in table.rows if not is_missing(row.fields[roles["value"]])]
    columns = _numbers(table, cells_of(rows), decimal, gaps, notes)
    kept = ~np.isnan(columns["value"])
    rows = list(compress(rows, kept))
    lines = {row.line for row in rows}
    absent = [
        f"line {row.line}"
        if name is None or len(row.fields) <= roles["value"] or not row.fields[name]
        else f"line {row.line} ({quoted(row.fields[name])})"
        for row in sorted(table.rows + table.short)
        if row.line not in lines
    ]
    if not rows:
        raise ValueError(f"No row has a reading: {listed(absent)}. Fill in the value column.")
    if absent:
        notes.append(f"Left out for want of a reading: {listed(absent)}.")

    cells, numbers = cells_of(rows), {}
    for role, column in columns.items():
        empty = np.flatnonzero(np.isnan(column[kept]))
        if role == "sigma" and len(empty) == len(rows):
            if table.delimiter == CELLS:
                notes.append(
                    f"Column {quoted(cells[role][0].heading)} is not used, as its cells are empty "
                    "or errors. Fill it in, or delete it."
                )
            continue
        if len(empty):
            raise ValueError(
                f"{cells[role][empty[0]]} leaves a reading without {role}. Fill it in."
            )
        numbers[role] = column[kept]
        _note_gap_marks(cells[role], numbers[role], role, notes)
    values, noise = numbers["value"], numbers.get("sigma")
    if noise is not None and noise.min() <= 0:
        raise ValueError(
            f"{cells['sigma'][np.argmax(noise <= 0)]} is not positive. Give the reading's "
            "standard deviation, or delete the column."
        )
    if noise is not None and not table.header and noise.min() > np.abs(values).max():
        notes.append("The column taken as sigma exceeds every reading. Add a header to be sure.")
    names = [] if name is None else [" ".join(row.fields[name].split()) for row in rows]
    points = np.column_stack([numbers[axis] for axis in "xyz" if axis in numbers])
    note_unread(table, roles, rows, points, notes)
    return Readings(points, values, noise, names if any(names) else None)


def _is_workbook(path: Path) -> bool:
    """Whether a file is a workbook rather than text. Anything else is refused."""
    status = path.stat()
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if not stat.S_ISREG(status.st_mode):
        raise ValueError("This is not a regular file. Save the table to one.")
    if status.st_size > MAX_BYTES:
        raise ValueError(
            f"The file is larger than {MAX_BYTES // 10**6} MB. Keep only the columns that are "
            "needed, and thin or average the readings."
        )
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(_BINARY_SIGNATURES):
        raise ValueError("This is an archive or a PDF. Unpack it, or save the table as CSV.")
    return start.startswith(workbooks.SIGNATURES)


def _check_options(
    headings: Named, columns: object, dim: object, decimal: object, sheet: object
) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(dim, int | np.integer) or dim not in (2, 3):
        raise ValueError(f"dim must be 2 or 3, not {dim!r}.")
    if not isinstance(sheet, str | None):
        raise ValueError(f"sheet must be the name of a sheet, not {sheet!r}.")
    for role, name in headings.items():
        if (
            not isinstance(name, str | int | np.integer)
            or isinstance(name, bool)
            or columns is not None
        ):
            raise ValueError(
                f"{option(role)} must be a column's heading or number, and cannot be given with "
                f"{option('columns')}."
            )
    given = [c for c in columns if c is not None] if isinstance(columns, list | tuple) else []
    if dim == 2 and "z" in [*headings, *given]:
        raise ValueError("z is a coordinate only for dim=3. If it holds the readings, it is value.")
    needed = [*"xyz"[:dim], "value"]
    optional = [role for role in ("sigma", "name") if role in given]
    if columns is not None and sorted(given, key=str) != sorted(needed + optional):
        raise ValueError(
            f"columns must list {', '.join(map(repr, needed))} and optionally 'sigma' and 'name' "
            f"once each, and None for any other column, not {columns!r}."
        )


def _as_gaps(gaps: float | Sequence[float] | None) -> Array:
    marks = np.ravel(() if gaps is None else gaps)
    if marks.dtype.kind not in "iuf":
        raise ValueError(f"{option('gaps')} must be a number or a list of numbers, not {gaps!r}.")
    return marks.astype(float)


def read_sensors(
    path: str | os.PathLike[str],
    comm: Comm = MPI.COMM_WORLD,
    *,
    value: str | int | None = None,
    x: str | int | None = None,
    y: str | int | None = None,
    z: str | int | None = None,
    dim: int = 2,
    sheet: str | None = None,
    columns: Sequence[str | None] | None = None,
    decimal: str | None = None,
    gaps: float | Sequence[float] | None = None,
) -> Readings:
    """Read a table of x, y, value and optionally sigma and name, and give it to all ranks.

    The encoding, the delimiter, the decimal mark and the header are found from the file. Rows
    without a reading are left out with a warning. No unit is converted.

    Args:
        path: A text file or a workbook (.xlsx, .xls, .ods) of at most 100,000 rows and 32 MB,
            which rank 0 reads.
        comm: The communicator.
        value: The heading of the readings' column, where several could be meant. This and the
            next three may also be a column's number, counted from 1.
        x: The heading of the column of x, where it is not found or several could be meant.
            A minus in front of it changes the column's sign.
        y: The same for y.
        z: The same for z, as in ``"-depth"``.
        dim: The number of coordinates, 2 or 3. With 2, a column z may hold the readings.
        sheet: The name of a workbook's sheet, where several hold a table.
        columns: For each column in turn ``"x"``, ``"y"``, ``"z"``, ``"value"``, ``"sigma"``,
            ``"name"`` or None. It overrides the header, units included.
        decimal: ``"."`` or ``","``, where the numbers do not show the decimal mark.
        gaps: The numbers that stand for no value, such as -999.25. They count as empty fields.

    Raises:
        OSError: If the file cannot be opened.
        ImportError: If the file is a workbook and python-calamine is not installed.
        ValueError: If the table is damaged, ambiguous or too large.
    """
    check_comm(comm)

    def read() -> tuple[Readings, list[str]]:
        if not isinstance(path, str | os.PathLike):
            raise ValueError("The first argument must be a path: read_sensors(path, comm).")
        given = {"value": value, "x": x, "y": y, "z": z}
        chosen = {role: name for role, name in given.items() if name is not None}
        headings = {role: name for role, name in chosen.items() if isinstance(name, str)}
        _check_options(chosen, columns, dim, decimal, sheet)
        marks = _as_gaps(gaps)
        file, place = Path(os.path.expanduser(path)), str(path)
        names_x_and_y = partial(is_header, named=headings)
        notes: list[str] = []
        with about(place):
            if _is_workbook(file):
                name, table = workbooks.read_workbook(file, sheet, names_x_and_y, notes)
                place = f"{path}: sheet {quoted(name)}"
            elif sheet is not None:
                raise ValueError(f"This is text, which has no sheets. Leave out {option('sheet')}.")
            else:
                table = parse_table(read_text(file), names_x_and_y, notes)
        with about(place):
            table = with_spaces_settled(table, columns, dim)
            roles = find_roles(table, chosen, columns, dim, notes)
            readings = _readings(table, roles, decimal, marks, notes)
        for k, axis in enumerate("xyz"):
            # Headings are compared without punctuation, so "-depth" has found the column depth.
            if headings.get(axis, "").startswith("-") and table.header:
                readings.points[:, k] *= 1 if table.header.fields[roles[axis]][0] == "-" else -1
        return readings, [f"{place}: {note}" for note in notes]

    readings, notes = from_root(comm, read)
    for note in notes:
        warn(comm, note)
    return replace(readings, points=named(readings.points, readings.names))
