"""The keyword lines of an Abaqus input file, each with the data lines below it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from vemx.io.formats.isolation import companion
from vemx.io.formats.lines import Lines
from vemx.io.text import read_text
from vemx.mesh.data import MeshError

_COMMENT = re.compile(r"^[ \t]*\*\*.*", re.MULTILINE)
_KEYWORD = re.compile(r"^[ \t]*\*(.*)", re.MULTILINE)
_INCLUDE = re.compile(r"^[ \t]*\*include[ \t]*,[ \t]*input[ \t]*=(.*)", re.I | re.MULTILINE)
_MOST_FILES = 1000


@dataclass
class Card:
    """A keyword in lower case and without spaces, its parameters, and its data."""

    keyword: str
    parameters: dict[str, str]
    data: str
    line: int

    def lines(self) -> Lines:
        """The numbers of the data."""
        return Lines(self.data, ",", self.line)

    def rows(self) -> list[list[str]]:
        """The fields of the data."""
        return [fields for row in self.data.split("\n") if (fields := _fields(row))]

    def error(self, message: str) -> MeshError:
        """The error for a fault in this card."""
        return MeshError(f"Line {self.line}: {message}")


def _fields(row: str) -> list[str]:
    return [field.strip().replace('"', "") for field in row.split(",") if field.strip()]


def _text(path: Path, opened: list[Path]) -> str:
    """The text without comments, and with the files that it includes."""
    if path.resolve() in opened or len(opened) >= _MOST_FILES:
        raise MeshError(f"{path.name} is included twice, or more than {_MOST_FILES} files are.")
    opened.append(path.resolve())

    def included(found: re.Match[str]) -> str:
        return _text(companion(path, found[1].replace('"', "")), opened)

    return _INCLUDE.sub(included, _COMMENT.sub("", read_text(path)))


def cards(path: Path) -> Iterator[Card]:
    """The cards in their order. The numbers of lines count included files too."""
    before, *parts = _KEYWORD.split(_text(path, []))
    line = before.count("\n") + 1
    for head, data in zip(parts[::2], parts[1::2], strict=True):
        length = data.count("\n")
        # A keyword line that ends with a comma goes on, if a parameter follows.
        if head.rstrip().endswith(",") and (more := re.match(r"(\n[ \t]*[A-Za-z].*=.*)+", data)):
            head, data = head + more[0], data[more.end() :]
        keyword, *fields = _fields(head) or [""]
        pairs = [field.partition("=") for field in fields]
        parameters = {key.lower().replace(" ", ""): value.strip() for key, _, value in pairs}
        if "input" in parameters and keyword.lower() in ("node", "element"):
            data = _COMMENT.sub("", read_text(companion(path, parameters["input"])))
        yield Card("".join(keyword.lower().split()), parameters, data, line)
        line += length
