"""The program that `vemx.io.workbooks` runs to read the cells of a workbook.

calamine allocates the whole rectangle around a sheet's cells, and aborts its process if that
fails, which one stray cell can bring about. So it gets a process of its own, with limited memory.
This file imports nothing of vemx, so that it starts quickly and does not start MPI.

It reads a request from stdin and writes the answer to stdout, both as JSON.
"""

import json
import resource
import sys
from contextlib import suppress
from typing import Any


def _cell_name(row: int, column: int) -> str:
    """The name, such as AB12, of the cell with these indices from 0."""
    letters, column = "", column + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row + 1}"


def _read(path: str, wanted: str | None, max_cells: int, max_text: int) -> dict[str, Any]:
    """The names of all sheets, and the filled rows of the wanted sheet or of each visible one."""
    import python_calamine as calamine

    # Given a file rather than a path, calamine finds the format from the content.
    with open(path, "rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    sheets = {}
    for about in book.sheets_metadata:
        visible = about.visible == calamine.SheetVisibleEnum.Visible
        chosen = visible if wanted is None else about.name.casefold() == wanted.casefold()
        if not chosen or about.typ != calamine.SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_name(about.name)
        max_cells -= sheet.height * sheet.width
        if max_cells < 0 and sheet.end:
            return {"too_large": f"sheet {about.name!r} reaches to {_cell_name(*sheet.end)}"}
        rows = enumerate(sheet.to_python(), sheet.start[0] + 1 if sheet.start else 1)
        sheets[about.name] = [(line, row) for line, row in rows if row.count("") < len(row)]
        # A long text is stored once, however many cells show it.
        max_text -= sum(len(c) for _, row in sheets[about.name] for c in row if isinstance(c, str))
        if max_text < 0:
            return {"too_large": f"sheet {about.name!r} holds too much text"}
    return {"names": book.sheet_names, "sheets": sheets}


def main() -> None:
    """Answer the request."""
    request = json.load(sys.stdin)
    sys.path[:] = request.pop("modules")
    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_AS: request.pop("max_memory")}
    for kind, limit in limits.items():
        with suppress(ValueError, OSError):  # The limit may be lower already, or not be supported.
            resource.setrlimit(kind, (limit, limit))
    try:
        answer = _read(**request)
    except MemoryError:
        answer = {"too_large": "it does not fit into the memory allowed"}
    except BaseException as error:  # A panic of Rust is not an Exception.
        answer = {"damaged": str(error)[:200]}
    sys.stdout.write(json.dumps(answer, default=str))


if __name__ == "__main__":
    main()
