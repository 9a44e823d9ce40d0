"""The messages that docs/messages.md quotes are still those of the source."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def texts(source):
    """Each string of a module, with a gap for every value that an f-string puts in."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.JoinedStr):
            yield "".join(p.value if isinstance(p, ast.Constant) else "{}" for p in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def quotes(page):
    """The phrases in double quotes in the first column of the tables."""
    cells = re.findall(r"^\| (.+?) \|", page, re.MULTILINE)
    return [quote for cell in cells for quote in re.findall(r'"(.+?)"', cell)]


def stale(phrases, messages):
    """The phrases that no message holds. An ellipsis stands for any text."""
    lines = "\n".join(message.replace("\n", " ") for message in messages)
    parts = {phrase: phrase.strip("… ").split("…") for phrase in phrases}
    return [p for p in phrases if not re.search(".*".join(map(re.escape, parts[p])), lines)]


def test_a_reworded_message_is_noticed():
    page = '| "Cell … is flat", "… is flat. Split it" | "no quote" |\n| "Cell … is thin" | mend |'
    source = 'warn(f"Cell {cell} is flat. " "Split it.")\nwarn("It is thin.")'
    assert stale(quotes(page), texts(source)) == ["Cell … is thin"]


def test_each_quoted_message_occurs_in_the_source():
    phrases = quotes((ROOT / "docs/messages.md").read_text())
    messages = [text for file in ROOT.glob("vemx/**/*.py") for text in texts(file.read_text())]
    assert len(phrases) > 100
    assert stale(phrases, messages) == []
