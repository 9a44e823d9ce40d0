"""The reference pages name everything that a user can call, pass or write."""

import argparse
import re
from pathlib import Path

import vemx
from vemx.cli.arguments import create_parser
from vemx.model.keys import KEYS

DOCS = Path(__file__).parents[1] / "docs"


def flags(parser):
    """For each option of a command and its subcommands, the ways to spell it."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        elif action.option_strings and action.dest not in ("help", "version"):
            yield tuple(action.option_strings)


def keys(table):
    """The keys of a model file that take a value."""
    for name, kind in table.items():
        yield from keys(kind) if isinstance(kind, dict) else [name]


def test_the_api_page_describes_each_public_name_once():
    described = re.findall(
        r"(?m)^\.\. auto\w+:: vemx\.(\w+)(?:\(\))?$", (DOCS / "api.md").read_text()
    )
    assert sorted(described) == vemx.__all__


def test_the_command_line_page_has_every_flag():
    written = set(re.findall(r"`(--?[\w-]+)", (DOCS / "command-line.md").read_text()))
    options = set(flags(create_parser()))
    assert ("--noise",) in options
    assert [spellings for spellings in options if written.isdisjoint(spellings)] == []


def test_the_model_file_page_has_every_key():
    written = set(re.findall(r"`(\w+)[` ]", (DOCS / "model-file.md").read_text()))
    assert {"diffusion", "stage"} <= set(keys(KEYS)) <= written
