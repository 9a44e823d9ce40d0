"""The keys of a model file, and the values that each takes."""

import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Any

from vemx.io.times import unit_named
from vemx.model.tables import Table, suggestion


@dataclass(frozen=True)
class Kind:
    """The values that a key takes: in words, and as a test."""

    words: str
    holds: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _is_whole(value: Any) -> bool:
    return _is_number(value) and value == int(value) and value >= 0


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and value != "" and "\0" not in value


def _is_list(value: Any, of: Callable[[Any], bool], least: int = 1) -> bool:
    return isinstance(value, list) and len(value) >= least and all(map(of, value))


def _is_vector(value: Any) -> bool:
    return _is_list(value, _is_number, 2) and len(value) <= 3


def _is_diffusion(value: Any) -> bool:
    if _is_list(value, _is_vector):
        return all(len(row) == len(value) for row in value)
    return _is_number(value) or _is_vector(value)


def _are_rising(values: Any) -> bool:
    return _is_list(values, _is_number) and all(a < b for a, b in pairwise(values))


_NUMBER = Kind("a finite number, such as 2.5", _is_number)
_POSITIVE = Kind("a positive number", lambda value: _is_number(value) and value > 0)
_NOT_NEGATIVE = Kind("zero or a positive number", lambda value: _is_number(value) and value >= 0)
_COUNT = Kind("a whole number from 1 up", lambda value: _is_whole(value) and value > 0)
_SWITCH = Kind("true or false", lambda value: isinstance(value, bool))
_NAME = Kind('a name in quotes, such as "site"', _is_text)
_FILE = Kind("a file's name in quotes", _is_text)
_FILES = Kind(
    "a file's name in quotes, or a list of them", lambda v: _is_text(v) or _is_list(v, _is_text)
)
_VECTOR = Kind("two or three numbers, such as [1.5, 0]", _is_vector)

#: The coefficients of the equation, which may differ from zone to zone.
COEFFICIENTS = {
    "diffusion": Kind(
        "a number, a diagonal such as [2, 1], or a matrix such as [[2, 1], [1, 2]]", _is_diffusion
    ),
    "advection": _VECTOR,
    "reaction": _NUMBER,
    "source": _NUMBER,
    "storage": _POSITIVE,
}
#: Stands for the names that the user chooses.
_ANY = "NAME"
KEYS: dict[str, Any] = {
    "degree": _COUNT,
    "mesh": {
        "file": _FILE,
        "tags": _NAME,
        "weld": _SWITCH,
        "layer": _NAME,
        "crs": Kind('a code in quotes, such as "EPSG:25832"', _is_text),
        "map": _FILES,
        "name": _NAME,
        "domain": _NAME,
        "cells": _COUNT,
        "seed": Kind("a whole number from 0 up", _is_whole),
    },
    "equation": COEFFICIENTS | {"upwind": _SWITCH},
    "zones": {_ANY: COEFFICIENTS},
    "boundaries": {
        _ANY: {"value": _NUMBER, "flux": _NUMBER, "conductance": _NOT_NEGATIVE, "outside": _NUMBER}
    },
    "wells": {_ANY: {"rate": _NUMBER, "at": _VECTOR, "radius": _POSITIVE}},
    "rivers": {
        _ANY: {
            "stage": _NUMBER,
            "conductance": _NOT_NEGATIVE,
            "along": Kind(
                "two or more points, such as [[0, 0], [1, 2]]", lambda v: _is_list(v, _is_vector, 2)
            ),
            "radius": _POSITIVE,
        }
    },
    "time": {
        "times": Kind(
            "a list of positive times that rise, such as [0.5, 1, 2]",
            lambda values: _are_rising(values) and values[0] > 0,
        ),
        "step": _POSITIVE,
        "initial": Kind('a number or "steady"', lambda v: _is_number(v) or v == "steady"),
        "start": Kind("a date without quotes, such as 2020-01-31", lambda v: isinstance(v, date)),
        "unit": Kind(
            'one of "second", "minute", "hour", "day", "week" and "year", in quotes',
            lambda value: _is_text(value) and unit_named(value) is not None,
        ),
    },
    "output": {
        "files": _FILES,
        "plot": _FILE,
        "contours": Kind(
            "a count up to 1000, or a list of levels that rise",
            lambda value: (_is_whole(value) and value <= 1000) or _are_rising(value),
        ),
        "probes": Kind(
            "a list of points, such as [[0.5, 0.5]]", lambda v: _is_list(v, _is_vector, 0)
        ),
    },
}


def _homes(key: str, known: dict[str, Any], path: tuple[str, ...] = ()) -> Iterator[str]:
    """The places in a file where a key is right."""
    for name, kind in known.items():
        if isinstance(kind, dict):
            yield from _homes(key, kind, (*path, name))
        elif name == key:
            yield f"under [{'.'.join(path)}]" if path else "above the first table"


def check_keys(table: Table, known: dict[str, Any] = KEYS) -> None:
    """Refuse an unknown key, or a value of the wrong kind, in a table or those within it."""
    for key, value in table.content.items():
        kind = known.get(_ANY, known.get(key))
        if kind is None:
            mend = suggestion(key, known)
            if homes := " or ".join(_homes(key, KEYS)):
                mend = f"It belongs {homes}. Here the keys are {', '.join(known)}."
            raise table.error(f"{key!r} is not a key of {table.heading}. {mend}", key)
        if isinstance(kind, dict) and isinstance(value, dict):
            check_keys(table.table(key), kind)
        elif isinstance(kind, dict):
            path = (*table.keys, _ANY if _ANY in known else key, *([_ANY] if _ANY in kind else []))
            raise table.error(
                f"{key!r} must be a table here. Write the heading [{'.'.join(path)}] in single "
                "brackets, and its keys below it.",
                key,
            )
        elif not kind.holds(value):
            shown = json.dumps(value, default=str, ensure_ascii=False)
            hint = " Write numbers without quotes, units or formulas." * (
                isinstance(value, str) and "quotes" not in kind.words and kind is not _SWITCH
            )
            raise table.error(f"{key} must be {kind.words}, not {shown:.60}.{hint}", key)
