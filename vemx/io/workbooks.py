"""Finding a table in a workbook: .xlsx, .xls or .ods."""

import json
import re
import subprocess
import sys
import zipfile
from collections.abc import Callable
from itertools import compress
from pathlib import Path
from typing import Any

from vemx.errors import about, option
from vemx.io.numerals import StoredNumber, quoted
from vemx.io.optional import require
from vemx.io.records import HEADER_SEARCH_LINES, Row, is_data
from vemx.io.tables import CELLS, Table, find_table, listed

#: The cells in the rectangles around the filled cells of all sheets that are read.
MAX_CELLS = 5_000_000
MAX_UNPACKED_BYTES = 256_000_000
MAX_MEMORY = 1_000_000_000
MAX_SECONDS = 60
_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
SIGNATURES = (_ZIP, _COMPOUND_FILE)
# calamine gives most errors as empty cells, but .ods files may hold them as text.
_ERROR = re.compile(r"#(?:DIV/0|VALUE|REF|NUM|NULL)!|#NAME\?|Err:\d{3}")


def _too_large(cause: str) -> ValueError:
    return ValueError(
        f"The workbook is too large: {cause}. It may span {MAX_CELLS:,} cells, the empty ones "
        f"between filled ones included, and unpack to {MAX_UNPACKED_BYTES // 10**6} MB. Delete "
        "stray cells far from the table, or copy the table to a new workbook."
    )


def _damaged(cause: object) -> ValueError:
    return ValueError(
        f"The file cannot be read as a workbook ({cause}). If it is an archive, unpack it. If it "
        "is damaged or has a password, save it again without one. Save the table as CSV otherwise."
    )


def _check_unpacked_size(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(4) != _ZIP:
            return
        try:
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError) as error:
            raise _damaged(error) from None
    if size > MAX_UNPACKED_BYTES:
        raise _too_large(f"it unpacks to {size // 10**6:,} MB")


def _read_cells(path: Path, sheet: str | None) -> dict[str, Any]:
    """The answer of `vemx.io.workbook_cells`, which says why it is a process of its own."""
    _check_unpacked_size(path)
    require("python_calamine", "Reading a workbook")
    request = {
        "modules": [str(folder) for folder in sys.path],
        "path": str(path),
        "wanted": sheet,
        "max_cells": MAX_CELLS,
        "max_text": MAX_UNPACKED_BYTES // 4,
        "max_memory": MAX_MEMORY,
    }
    command = [sys.executable, "-P", str(Path(__file__).with_name("workbook_cells.py"))]
    try:
        done = subprocess.run(
            command, input=json.dumps(request).encode(), capture_output=True, timeout=MAX_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise _too_large(f"it is not read within {MAX_SECONDS} s") from None
    if done.returncode:
        complaint = done.stderr.decode(errors="replace").strip()
        if "memory" in complaint.lower():
            raise _too_large(f"it needs more than {MAX_MEMORY // 10**6:,} MB of memory")
        raise _damaged(complaint[-200:] or f"its reader ended with status {done.returncode}")
    answer: dict[str, Any] = json.loads(done.stdout)
    if "too_large" in answer:
        raise _too_large(answer["too_large"])
    if "limit exceeded" in answer.get("damaged", ""):  # Newer calamine has a limit of its own.
        raise _too_large(answer["damaged"])
    if "damaged" in answer:
        raise _damaged(answer["damaged"])
    return answer


def _field(cell: object) -> str:
    """A cell as the field of a record. An error counts as empty."""
    if isinstance(cell, str | bool):
        return "" if _ERROR.fullmatch(text := str(cell).strip()) else text
    return StoredNumber(repr(cell).removesuffix(".0"))


def _records(rows: list[tuple[int, list[object]]]) -> list[Row]:
    """The rows of a sheet, with each run of empty columns cut to one."""
    # One stays, since it may be a column of errors whose place no other column must take.
    filled = [c.count("") < len(c) for c in zip(*(cells for _, cells in rows), strict=True)]
    kept = [here or before for here, before in zip(filled, [False, *filled], strict=False)]
    records = (Row(line, list(map(_field, compress(cells, kept)))) for line, cells in rows)
    return [row for row in records if any(map(str.isalnum, "".join(row.fields)))]


def _choose_sheet(
    sheets: dict[str, list[Row]], is_header: Callable[[list[str]], bool], notes: list[str]
) -> str:
    """The only sheet with a header and numbers, or else the only one with numbers."""
    tops = {name: [r.fields for r in rows[:HEADER_SEARCH_LINES]] for name, rows in sheets.items()}
    numeric = [name for name, top in tops.items() if any(map(is_data, top))]
    if not numeric:
        raise ValueError(
            "No sheet that is shown has readings. Give each sensor a row, with x, y and value in "
            f"cells of their own, or pass {option('sheet', 'NAME')} for a hidden sheet."
        )
    found = [name for name in numeric if any(map(is_header, tops[name]))] or numeric
    if len(found) > 1:
        raise ValueError(
            f"Each of the sheets {listed([quoted(name) for name in found])} could hold the "
            f"readings. Pass {option('sheet', found[0])} or another."
        )
    if others := [quoted(name) for name in numeric if name not in found]:
        notes.append(
            f"Only sheet {quoted(found[0])} is read, though there are numbers in {listed(others)} "
            f"too. Pass {option('sheet', found[0])} if that is right."
        )
    return found[0]


def read_workbook(
    path: Path, sheet: str | None, is_header: Callable[[list[str]], bool], notes: list[str]
) -> tuple[str, Table]:
    """The name of a sheet and the table in it, whose line numbers are the sheet's row numbers."""
    answer = _read_cells(path, sheet)
    sheets = {name: _records(rows) for name, rows in answer["sheets"].items()}
    if sheet is not None and not sheets:
        names = listed([quoted(name) for name in answer["names"]])
        raise ValueError(f"There is no worksheet {sheet!r}. Choose from {names}.")
    name = _choose_sheet(sheets, is_header, notes) if sheet is None else next(iter(sheets))
    with about(f"sheet {quoted(name)}"):
        return name, find_table(sheets[name], CELLS, is_header, notes)
