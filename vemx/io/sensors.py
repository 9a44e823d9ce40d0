"""Reading a table of sensors."""

import errno
import os
import stat
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array
from vemx.errors import about, option
from vemx.io import workbooks
from vemx.io.columns import Named, find_roles, with_spaces_settled
from vemx.io.coordinates import is_header
from vemx.io.dates import ORDERS
from vemx.io.numerals import quoted
from vemx.io.readings import Readings
from vemx.io.rows import Conventions, readings_of
from vemx.io.tables import parse_table
from vemx.io.text import read_text
from vemx.mesh.geometries import named
from vemx.parallel import Comm, check_comm, from_root, warn

MAX_BYTES = 32_000_000

_BINARY_SIGNATURES = (b"\x1f\x8b", b"%PDF-")
_OPTIONAL_ROLES = ("sigma", "name", "time", "qualifier", "limit")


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
    optional = [role for role in _OPTIONAL_ROLES if role in given]
    if columns is not None and sorted(given, key=str) != sorted(needed + optional):
        raise ValueError(
            f"columns must list {', '.join(map(repr, needed))} and optionally "
            f"{', '.join(map(repr, _OPTIONAL_ROLES))} once each, and None for any other column, "
            f"not {columns!r}."
        )


def _as_gaps(gaps: float | Sequence[float] | None) -> Array:
    marks = np.ravel(() if gaps is None else gaps)
    if marks.dtype.kind not in "iuf":
        raise ValueError(f"{option('gaps')} must be a number or a list of numbers, not {gaps!r}.")
    return marks.astype(float)


def _check_conventions(given: Conventions) -> None:
    if given.date_order not in (None, *ORDERS):
        raise ValueError(f"date_order must be one of {ORDERS}, not {given.date_order!r}.")
    limit = given.detection_limit
    if limit is not None and not (isinstance(limit, Real) and 0 < limit < np.inf):
        raise ValueError(f"detection_limit must be a positive number, not {limit!r}.")
    uses = given.uses
    if not isinstance(uses, Collection) or any(use not in ("times", "below") for use in uses):
        raise ValueError(f'uses must be a list of "times", "below" or both, not {uses!r}.')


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
    time: str | int | None = None,
    qualifier: str | int | None = None,
    limit: str | int | None = None,
    date_order: str | None = None,
    detection_limit: float | None = None,
    uses: Collection[str] = (),
) -> Readings:
    """Read a table of x, y, value and optionally sigma and name, and give it to all ranks.

    The encoding, the delimiter, the decimal mark and the header are found from the file. Rows
    without a reading are left out with a warning. No unit is converted. Dates or times are read
    into ``times``, and marks such as ``<0.5``, ``ND`` or the qualifier ``U`` into ``below``.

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
            ``"name"``, ``"time"``, ``"qualifier"``, ``"limit"`` or None. It overrides the header,
            units included.
        decimal: ``"."`` or ``","``, where the numbers do not show the decimal mark.
        gaps: The numbers that stand for no value, such as -999.25. They count as empty fields.
        time: The heading or number of the column of dates or times, where it is not found or
            several could be meant.
        qualifier: The same for the laboratory's qualifiers.
        limit: The same for the detection limits.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, where no date shows the order.
        detection_limit: The limit of readings such as ``ND``, where their row gives none.
        uses: Which of ``"times"`` and ``"below"`` the caller takes into account. A table that
            needs one that is not listed gets a warning, since its values alone would mislead.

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
        given |= {"time": time, "qualifier": qualifier, "limit": limit}
        chosen = {role: name for role, name in given.items() if name is not None}
        headings = {role: name for role, name in chosen.items() if isinstance(name, str)}
        _check_options(chosen, columns, dim, decimal, sheet)
        conventions = Conventions(decimal, _as_gaps(gaps), date_order, detection_limit, uses)
        _check_conventions(conventions)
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
            readings = readings_of(table, roles, conventions, notes)
        if error := readings._times.error:
            readings = replace(readings, _times=readings._times._replace(error=f"{place}: {error}"))
        for k, axis in enumerate("xyz"):
            # Headings are compared without punctuation, so "-depth" has found the column depth.
            if headings.get(axis, "").startswith("-") and table.header:
                readings.points[:, k] *= 1 if table.header.fields[roles[axis]][0] == "-" else -1
        return readings, [f"{place}: {note}" for note in notes]

    readings, notes = from_root(comm, read)
    for note in notes:
        warn(comm, note)
    return replace(readings, points=named(readings.points, readings.names))
