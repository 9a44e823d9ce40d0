"""Reading a table of sensors."""

import errno
import os
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array
from vemx.errors import about
from vemx.io.columns import find_roles, is_header
from vemx.io.numerals import Cell, is_missing, parse_columns, quoted
from vemx.io.tables import Table, listed, parse_table, ragged
from vemx.io.text import read_text
from vemx.parallel import Comm, check_comm, from_root, warn

MAX_BYTES = 32_000_000

_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF-")


@dataclass(frozen=True, eq=False)
class Readings:
    """Sensors and what they read, in the order of the file.

    Attributes:
        points: The positions, of shape (N, 2).
        values: The N readings.
        noise: Their standard deviations, or None if the table has none.
        names: The sensors' names, or None if the table has none.
    """

    points: Array
    values: Array
    noise: Array | None = None
    names: list[str] | None = None


def _readings(
    table: Table, roles: dict[str, int], decimal: str | None, notes: list[str]
) -> Readings:
    """The numbers and names in the rows that have a reading."""
    name = roles.get("name")
    rows, absent = [], []
    for row in table.short:
        if len(row.fields) > roles["value"]:
            raise ragged(row, table.header, len(table.rows[0].fields))
    for row in sorted(table.rows + table.short):
        if len(row.fields) <= roles["value"]:
            absent.append(f"line {row.line}")
        elif not is_missing(row.fields[roles["value"]]):
            rows.append(row)
        elif name is not None and row.fields[name]:
            absent.append(f"line {row.line} ({quoted(row.fields[name])})")
        else:
            absent.append(f"line {row.line}")
    if not rows:
        raise ValueError(f"No row has a reading: {listed(absent)}. Fill in the value column.")
    if absent:
        notes.append(f"Left out for want of a reading: {listed(absent)}.")

    cells = {}
    for role in filter(roles.__contains__, ("x", "y", "value", "sigma")):
        i = roles[role]
        heading = table.header.fields[i] if table.header else role
        column = [Cell(row.fields[i], row.line, heading) for row in rows]
        gaps = [cell for cell in column if is_missing(cell.text)]
        if role == "sigma" and len(gaps) == len(rows):
            continue
        if gaps:
            raise ValueError(f"{gaps[0]} leaves a reading without {role}. Fill it in.")
        cells[role] = column
    # Between commas or spaces, 1.234 has a decimal point: spreadsheets that group thousands by
    # points use other delimiters.
    numbers = parse_columns(list(cells.values()), decimal, table.delimiter in ", ", notes)
    x, y, values, *rest = map(np.array, numbers)
    noise = rest[0] if rest else None
    if noise is not None and noise.min() <= 0:
        raise ValueError(
            f"{cells['sigma'][np.argmax(noise <= 0)]} is not positive. Give the reading's "
            "standard deviation, or delete the column."
        )
    if noise is not None and not table.header and noise.min() > np.abs(values).max():
        notes.append("The column taken as sigma exceeds every reading. Add a header to be sure.")
    if lines := [rows[i].line for i in np.flatnonzero(np.isin(values, (-999, -9999, -99999)))]:
        notes.append(
            f"Readings such as -999 often mark a gap, but are kept: line {listed(lines)}. "
            "Write NaN to leave one out."
        )
    names = [] if name is None else [" ".join(row.fields[name].split()) for row in rows]
    return Readings(np.column_stack([x, y]), values, noise, names if any(names) else None)


def _read_table_text(path: Path) -> str:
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
        if file.read(8).startswith(_BINARY_SIGNATURES):
            raise ValueError(
                "This is a workbook (.xlsx, .xls, .ods), an archive or a PDF, not text. "
                "Save the table as CSV."
            )
    return read_text(path)


def _check_options(value: object, columns: object, decimal: object) -> None:
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if value is not None and (not isinstance(value, str) or columns is not None):
        raise ValueError("value must be a column's heading, and cannot be given with columns.")
    if columns is not None:
        given = [c for c in columns if c is not None] if isinstance(columns, list | tuple) else []
        optional = [role for role in ("sigma", "name") if role in given]
        if sorted(given, key=str) != sorted(["x", "y", "value", *optional]):
            raise ValueError(
                "columns must list 'x', 'y', 'value' and optionally 'sigma' and 'name' once "
                f"each, and None for any other column, not {columns!r}."
            )


def read_sensors(
    path: str | os.PathLike[str],
    comm: Comm = MPI.COMM_WORLD,
    *,
    value: str | None = None,
    columns: Sequence[str | None] | None = None,
    decimal: str | None = None,
) -> Readings:
    """Read a table of x, y, value and optionally sigma and name, and give it to all ranks.

    The encoding, the delimiter, the decimal mark and the header are found from the file. Rows
    without a reading are left out with a warning. No unit is converted.

    Args:
        path: A text file of at most 100,000 rows and 32 MB, which rank 0 reads.
        comm: The communicator.
        value: The heading of the readings' column, where several could be meant.
        columns: For each column in turn ``"x"``, ``"y"``, ``"value"``, ``"sigma"``, ``"name"``
            or None. It overrides the header, units included.
        decimal: ``"."`` or ``","``, where the numbers do not show the decimal mark.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If the table is damaged, ambiguous or too large.
    """
    check_comm(comm)

    def read() -> tuple[Readings, list[str]]:
        if not isinstance(path, str | os.PathLike):
            raise ValueError("The first argument must be a path: read_sensors(path, comm).")
        _check_options(value, columns, decimal)
        notes: list[str] = []
        with about(path):
            table = parse_table(_read_table_text(Path(os.path.expanduser(path))), is_header, notes)
            readings = _readings(table, find_roles(table, value, columns, notes), decimal, notes)
        return readings, [f"{path}: {note}" for note in notes]

    readings, notes = from_root(comm, read)
    for note in notes:
        warn(comm, note)
    return readings
