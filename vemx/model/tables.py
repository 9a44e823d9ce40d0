"""The tables of a TOML file, whose errors name the line."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

type Keys = tuple[str, ...]

#: Strings and comments, in which brackets mean nothing, and then the brackets and line ends.
_TOKENS = re.compile(
    r'"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:\\.|[^"\\])*"|\'[^\']*\'|#[^\n]*|[][{}\n]', re.S
)
#: What a line that is not TOML may look like, and its mend. The first that matches is given.
_SLIPS = (
    (r"[\u2018\u2019\u201c\u201d\u201e]", 'Use straight quotes, as in "name".'),
    (r"[\u00a0\u2212\u2013]", "Type its spaces and minus signs again, as plain ones."),
    (r'"[^"]*\\', "Write a path with / in place of \\."),
    (r"=\s*(#|$)", "Give a value after the =."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, and a list in [brackets]."),
    (r"(?<![\d])\.\d|\d\.(?!\d)", "A decimal point needs a digit on both sides, as in 0.5."),
    (r"=\s*(True|False|TRUE|FALSE)", "Write true and false in lower case."),
    (r"=\s*[-+]?\d[\d.e+-]*\s*[^\d\s#.]", "Give a plain number, without a unit or a formula."),
    (r"=\s*[^\W\d]", 'Put text in quotes, as in "name".'),
    (r"^\s*\[[^\"']*(\w \w|[^ -~])", 'Put such a name in quotes, as in [zones."river bed"].'),
)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """The first line and the text of each heading or assignment in valid TOML."""
    line, start, depth = 1, 0, 0
    for token in _TOKENS.finditer(text + "\n"):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "\n" and depth == 0:
            statement, start = text[start : token.end()], token.end()
            yield line, statement
            line += statement.count("\n")


def line_of(text: str, keys: Keys) -> int:
    """The first line that sets a key, or else the nearest table around it. tomllib keeps none."""
    heading: Keys = ()
    best, found = 0, 1
    for line, statement in _statements(text):
        content = tomllib.loads(statement)
        if statement.lstrip().startswith("["):
            heading = ()
            while isinstance(content, dict) and content:
                ((name, content),) = content.items()
                heading += (name,)
            content = {}
        for name in reversed(heading):
            content = {name: content}
        depth = 0
        while depth < len(keys) and isinstance(content, dict) and keys[depth] in content:
            content, depth = content[keys[depth]], depth + 1
        if depth > best:
            best, found = depth, line
    return found


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """A sentence that gives the nearest of some names, or else lists them."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if near := difflib.get_close_matches(wrong.casefold(), folded, n=1):
        return f"Did you mean {folded[near[0]]!r}?"
    listed = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
    return f"Choose from {listed}." if names else "There are none."


@dataclass(frozen=True)
class Table:
    """A table, and where it stands.

    Attributes:
        file: The file's name, for messages.
        text: The whole file.
        keys: The keys that lead to this table.
        content: Its keys and values.
    """

    file: str
    text: str
    keys: Keys
    content: dict[str, Any]

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def __getitem__(self, key: str) -> Any:
        return self.content[key]

    def get(self, key: str, default: Any = None) -> Any:
        """The value of a key that may be missing."""
        return self.content.get(key, default)

    @property
    def name(self) -> str:
        """The last of its keys, such as a zone's name."""
        return self.keys[-1]

    @property
    def heading(self) -> str:
        """The table as the file would name it."""
        quoted = (k if re.fullmatch(r"[\w-]+", k, re.ASCII) else f'"{k}"' for k in self.keys)
        return f"[{'.'.join(quoted)}]" if self.keys else "the model"

    def table(self, key: str) -> "Table":
        """A table in this one. It is empty if the file lacks it."""
        return Table(self.file, self.text, (*self.keys, key), self.content.get(key, {}))

    def tables(self, key: str) -> list["Table"]:
        """The named tables under a key, in the file's order."""
        parent = self.table(key)
        return [parent.table(name) for name in parent.content]

    def error(self, message: str, key: str | None = None) -> ValueError:
        """An error at the line of a key, or of this table."""
        line = line_of(self.text, self.keys if key is None else (*self.keys, key))
        return ValueError(f"{self.file}, line {line}: {message}")

    def require(self, key: str, example: str) -> None:
        """Refuse a table that lacks a key."""
        if key not in self:
            raise self.error(f"{self.heading} has no {key}. Add a line such as {key} = {example}.")

    @contextmanager
    def blamed(self, key: str | None = None) -> Iterator[None]:
        """Give a ValueError of the block the line of a key, or of this table."""
        try:
            yield
        except ValueError as error:
            raise self.error(f"{key or self.heading}: {error}", key) from None


def parse(file: str, text: str) -> Table:
    """The top table of a file's text."""
    try:
        return Table(file, text, (), tomllib.loads(text))
    except RecursionError:
        raise ValueError(f"{file}: Its brackets are nested too deeply for a model.") from None
    except ValueError as error:
        cause, _, place = str(error).partition(" (at ")
        lines = text.rstrip("\n").split("\n")
        number = int(found[1]) if (found := re.match(r"line (\d+)", place)) else len(lines)
        line = lines[min(number, len(lines)) - 1][:200]
        mends = (mend for slip, mend in _SLIPS if re.search(slip, line))
        mend = next(mends, "Write [table] or key = value, and close each quote and bracket.")
        if re.search("twice|overwrite", cause):
            mend = "It is given twice, so remove one."
        raise ValueError(
            f"{file}, line {number}: {line.strip()[:60]!r} is not TOML ({cause}). {mend}"
        ) from None
