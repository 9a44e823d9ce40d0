"""Reading a table of sensors: which column is which, and in what units."""

import errno
import os
import re
import stat
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from vemx.arrays import Array
from vemx.io.numerals import Cell, is_missing, is_number, parse_columns, quoted
from vemx.io.tables import Table, listed, parse_table
from vemx.io.text import read_text
from vemx.parallel import Comm, check_comm, from_root, warn

MAX_BYTES = 32_000_000

#: Headings in lower case without spaces or punctuation. Earlier names of a sensor are preferred.
_NAMES = {
    "x": "x easting east xcoord xcoordinate coordx xpos xposition posx positionx utmx",
    "y": "y northing north ycoord ycoordinate coordy ypos yposition posy positiony utmy",
    "longitude": "longitude long lon lng",
    "latitude": "latitude lat",
    "value": "value values val reading readings measurement measured measuredvalue observation "
    "observed obs concentration conc sensorvalue sensorreading",
    "sigma": "sigma \u03c3 std sd stdev stddev standarddeviation stderr standarderror error err "
    "uncertainty unc noise",
    "name": "name sensorname stationname sensor station label sensorid stationid site siteid "
    "well wellid probe point id",
    "other": "index unnamed0 row no nr number date time timestamp year note notes comment "
    "comments remark remarks flag status unit units weight variance var",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_UNITS = {
    name: names.split()[0]
    for names in (
        "m metre metres meter meters",
        "km kilometre kilometres kilometer kilometers",
        "cm centimetre centimetres centimeter centimeters",
        "mm millimetre millimetres millimeter millimeters",
        "um",
        "ft foot feet",
        "in inch inches",
        "mi mile miles",
        "\u00b0 deg degree degrees \u00b0e \u00b0n",
        "% percent pct",
    )
    for name in names.split()
}
_PACKED = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF-")
_COLUMNS = "pass columns=[...] with 'x', 'y', 'value', 'sigma', 'name' or None for each column"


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


class _Heading(NamedTuple):
    """A column's heading as written, the name and the unit in it, and the role that it gives."""

    text: str
    key: str = ""
    unit: str = ""
    role: str | None = None


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _heading(text: str) -> _Heading:
    """Read ``x``, ``X (m)``, ``x [m]``, ``x / m``, ``x in m``, ``x_m`` or ``value_std``."""
    name, *rest = re.split(r"[(\[/]|\sin\s|(?=%)", text, maxsplit=1)
    unit = re.sub(r"[\s()\[\]]|[\u00b5\u03bc]", lambda m: "u" * m[0].isalpha(), "".join(rest))
    words = _words(name)
    if len(words) > 1 and words[-1] in _UNITS:
        words, unit = words[:-1], unit or words[-1]
    # Case tells milli from mega, but the litre is written both ways.
    unit = _UNITS.get(unit.lower(), unit.replace("L", "l"))
    key = "".join(words)
    role = _ROLES.get(key)
    if not role and sorted(_ROLES.get(word, "") for word in words) == ["sigma", "value"]:
        role = "sigma"
    return _Heading(text, key, "" if is_missing(unit) else unit, role)


def _is_header(fields: list[str]) -> bool:
    roles = {_heading(field).role for field in fields}
    return roles >= {"x", "y"} or roles >= {"longitude", "latitude"}


def _may_be_noise(heading: _Heading) -> bool:
    return any(
        _ROLES.get(word.lstrip("0123456789")) == "sigma" or word in ("variance", "var")
        for word in _words(heading.text)
    )


def _only(role: str, found: list[int], headings: list[_Heading], line: int) -> int:
    """The one column that can have a role."""
    if len(found) == 1:
        return found[0]
    mend = "Pass value='heading'" if role == "value" else "Rename the columns"
    texts = listed([quoted(headings[i].text) for i in found or range(len(headings))])
    cause = f"Each of {texts} could be" if found else f"None of {texts} is known as"
    raise ValueError(f"Line {line}: {cause} the {role} column. {mend}, or {_COLUMNS}.")


def _roles_by_heading(
    table: Table, headings: list[_Heading], line: int, value: str | None, notes: list[str]
) -> dict[str, int]:
    """The column of each role in a table with a header."""
    roles = {}
    if value is not None:
        wanted = [i for i, h in enumerate(headings) if h.text == value] or [
            i for i, h in enumerate(headings) if h.key and h.key == _heading(value).key
        ]
        if not wanted:
            texts = listed([quoted(h.text) for h in headings])
            raise ValueError(f"Line {line}: There is no column {value!r}. Choose from {texts}.")
        roles["value"] = _only("value", wanted, headings, line)

    def having(role: str | None) -> list[int]:
        return [i for i, h in enumerate(headings) if h.role == role and i not in roles.values()]

    plane = ("x", "y") if having("x") and having("y") else ("longitude", "latitude")
    for role, name in zip("xy", plane, strict=True):
        roles[role] = _only(role, having(name), headings, line)
    if having("sigma"):
        roles["sigma"] = _only("sigma", having("sigma"), headings, line)
    if having("name"):
        roles["name"] = min(having("name"), key=lambda i: list(_ROLES).index(headings[i].key))
    if "value" not in roles:
        # A column of bounds or of missing readings is a candidate too, lest another be taken.
        unknown = [
            i
            for i in having(None)
            if headings[i].key
            and not _may_be_noise(headings[i])
            and (
                any(re.match(r"\W*+\d[^-/:]*+($|(?<=[eEdD])-)", r.fields[i]) for r in table.rows)
                or all(is_missing(r.fields[i]) for r in table.rows)
            )
        ]
        roles["value"] = _only("value", having("value") or unknown, headings, line)
    for i, heading in enumerate(headings):
        if "sigma" not in roles and i not in roles.values() and _may_be_noise(heading):
            notes.append(
                f"Column {quoted(heading.text)} is not used. If it holds standard deviations in "
                "the readings' unit, name it sigma."
            )
    return roles


def _roles_by_position(table: Table, notes: list[str]) -> dict[str, int]:
    """The column of each role in a table without a header that is known."""
    line, fields, _ = table.rows[0]
    mend = f"Give the table a header such as 'x,y,value', or {_COLUMNS}."
    for title in table.titles:
        filled = [field for field in title.fields if field]
        known = {_ROLES.get(word) for word in _words(" ".join(filled))} - {None, "other", "name"}
        shaped = len(filled) >= max(2, len(fields) - (table.delimiter != " "))
        if not title.comment and (
            any(map(is_number, filled[:1]))
            or (shaped and (table.delimiter != " " or len(filled) == len(fields)))
        ):
            raise ValueError(
                f"Line {title.line} is neither a row of numbers nor a header that names x and y: "
                f"{quoted(table.delimiter.join(title.fields))}. {mend}"
            )
        if len(known) > 1:
            notes.append(
                f"Line {title.line} does not fit as a header, so the columns are taken in the "
                f"order x, y, value, sigma. {mend}"
            )
    columns = list(zip(*(row.fields for row in table.rows), strict=True))
    numeric = [i for i, c in enumerate(columns) if 2 * sum(map(is_number, c)) >= len(c)]
    others = [i for i, c in enumerate(columns) if i not in numeric and any(c)]
    # A mostly empty or spoilt column after x and y must not pass for names and shift the rest.
    for i in others[:]:
        if any(map(is_number, columns[i])) or all(map(is_missing, columns[i])):
            others.remove(i)
            numeric = sorted([*numeric, i])
    if len(numeric) not in (3, 4) or len(others) > 1 or numeric[-1] - numeric[0] >= len(numeric):
        raise ValueError(
            f"Line {line}: Without a header, the columns must be x, y, value and optionally "
            f"sigma, with any names first or last, but {len(numeric)} of {len(fields)} hold "
            f"numbers. {mend}"
        )
    for i in (numeric[0], numeric[-1]) if len(numeric) == 4 else ():
        if all(map(str.isdecimal, columns[i])) and len(set(columns[i])) == len(columns[i]) > 1:
            raise ValueError(
                f"Line {line}: Column {i + 1} holds distinct whole numbers, which may number the "
                f"sensors. {mend}"
            )
    roles = dict(zip(("x", "y", "value", "sigma"), numeric, strict=False))
    return roles | ({"name": others[0]} if others else {})


def _check_units(used: dict[str, _Heading], line: int, notes: list[str]) -> None:
    """Refuse units that disagree. None is converted, as the mesh's unit is not known."""
    x, y, value = used["x"], used["y"], used["value"]
    pairs = [(x, y)]
    if sigma := used.get("sigma"):
        pairs.append((value, sigma))
        if value.unit != sigma.unit and ("%" in sigma.unit or "rel" in sigma.unit.lower()):
            raise ValueError(
                f"Line {line}: {quoted(sigma.text)} may be relative to the readings. Give sigma "
                "in the readings' unit, and that unit in both headings."
            )
    for one, other in pairs:
        both = f"{quoted(one.text)} and {quoted(other.text)}"
        if one.unit and other.unit and one.unit != other.unit:
            raise ValueError(
                f"Line {line}: {both} have different units. Convert one column, and write the "
                "same unit in both headings."
            )
        if other.unit != one.unit and (one is x or other.unit):
            notes.append(f"Only one of {both} has a unit. They are taken to have the same.")
    if x.role == "longitude" or x.unit == "\u00b0":
        notes.append(
            "Longitude and latitude are taken as plane x and y, which distorts distances. "
            "Project the sensors and the mesh to a plane system such as UTM."
        )


def _roles(
    table: Table, value: str | None, columns: Sequence[str | None] | None, notes: list[str]
) -> dict[str, int]:
    """The column of each role that the table has."""
    line, fields, _ = table.rows[0]
    if columns is not None:
        if len(columns) != len(fields):
            raise ValueError(
                f"Line {line} has {len(fields)} fields, but columns= has {len(columns)} entries. "
                "Give None for each column that is not used."
            )
        return {role: i for i, role in enumerate(columns) if role}
    if table.header:
        headings = [_heading(text) for text in table.header.fields]
        roles = _roles_by_heading(table, headings, table.header.line, value, notes)
        _check_units({role: headings[i] for role, i in roles.items()}, table.header.line, notes)
        return roles
    if value is not None:
        raise ValueError(f"value= needs a header that names x and y. Add one, or {_COLUMNS}.")
    return _roles_by_position(table, notes)


def _readings(
    table: Table, roles: dict[str, int], decimal: str | None, notes: list[str]
) -> Readings:
    """The numbers and names in the rows that have a reading."""
    name = roles.get("name")
    rows, absent = [], []
    for row in table.rows:
        if not is_missing(row.fields[roles["value"]]):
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
    # Spreadsheets that group thousands by points write neither commas nor spaces between fields.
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


def _text(path: Path) -> str:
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
        if file.read(8).startswith(_PACKED):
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
        try:
            table = parse_table(_text(Path(os.path.expanduser(path))), _is_header, notes)
            readings = _readings(table, _roles(table, value, columns, notes), decimal, notes)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return readings, [f"{path}: {note}" for note in notes]

    readings, notes = from_root(comm, read)
    for note in notes:
        warn(comm, note)
    return readings
