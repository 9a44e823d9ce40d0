"""docs/messages.md quotes the messages of the source, and leaves out no warning."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def texts(tree):
    """Each string of some code, with a gap for every value that an f-string puts in."""
    for node in ast.walk(tree):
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
    assert stale(quotes(page), texts(ast.parse(source))) == ["Cell … is thin"]


@pytest.fixture(scope="module")
def phrases():
    return quotes((ROOT / "docs/messages.md").read_text())


@pytest.fixture(scope="module")
def modules():
    return [ast.parse(file.read_text()) for file in ROOT.glob("vemx/**/*.py")]


def test_each_quoted_message_occurs_in_the_source(phrases, modules):
    assert len(phrases) > 100
    assert stale(phrases, [text for module in modules for text in texts(module)]) == []


def test_each_warning_that_is_worded_in_its_call_is_quoted(phrases, modules):
    calls = (node for module in modules for node in ast.walk(module) if isinstance(node, ast.Call))
    arguments = [call.args[1] for call in calls if getattr(call.func, "id", None) == "warn"]
    worded = [next(texts(a)) for a in arguments if isinstance(a, ast.JoinedStr | ast.Constant)]
    whole = [message for message in worded if not message.startswith("{}") or len(message) > 40]
    assert len(whole) > 10
    assert [message for message in whole if stale(phrases, [message]) == phrases] == []
