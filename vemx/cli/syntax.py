"""The argument parser, and the kinds of values that options take."""

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

RULES = ("discrepancy", "gcv", "lcurve", "likelihood")


class UsageError(Exception):
    """The arguments are wrong. The text is the whole message."""


class Parser(argparse.ArgumentParser):
    """A parser that takes any negative number for a value, and raises its errors."""

    def __init__(self, **settings: Any) -> None:
        # As an abbreviation, "invert --source 2" would silently set the source's degree.
        super().__init__(allow_abbrev=False, **settings)
        # argparse's own pattern takes -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf|nan)", re.IGNORECASE)
        self.set_defaults(parser=self)

    def error(self, message: str) -> NoReturn:
        """Raise the error instead of printing it, so that the caller can print it on one rank."""
        raise UsageError(f"{self.prog}: error: {message.rstrip('.')}. See '{self.prog} --help'.")


def number(text: str) -> float:
    """A finite number."""
    try:
        value = float(text)
    except ValueError:
        hint = " Write decimals with a point, and a space between numbers." if "," in text else ""
        raise argparse.ArgumentTypeError(f"{text!r} is not a number.{hint}") from None
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def coordinates(text: str) -> list[float]:
    """One finite number, or the two that `with_z_joined` has joined."""
    return [number(part) for part in text.split() or [text]]


def with_z_joined(argv: Sequence[str], options: Sequence[str]) -> list[str]:
    """Join a third number after some options to the second.

    argparse knows no "two or three numbers": it would take a file name after them for one more.
    """
    words: list[str] = []
    for word in argv:
        is_third = len(words) > 2 and words[-3] in options and " " not in words[-1]
        if is_third and re.fullmatch(
            r"[-+]?(\.?\d[\d.,]*(e[-+]?\d+)?|inf|nan)", word, re.IGNORECASE
        ):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def numbers(text: str) -> list[float]:
    """Finite numbers with commas between them."""
    return [number(part) for part in text.split(",")]


def positive(text: str) -> float:
    """A finite number above zero."""
    if (value := number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"must be positive, not {text}")
    return value


def whole(least: int) -> Callable[[str], int]:
    """The reader of whole numbers from ``least`` up, which may be written as 5e4."""

    def read(text: str) -> int:
        value = int(text) if text.isdecimal() else number(text)
        if value != int(value) or value < least:
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} up, not {text}")
        return int(value)

    return read


def alpha(text: str) -> float | str:
    """A positive number or the name of a rule."""
    try:
        return text if text in RULES else positive(text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"must be a positive number or one of {', '.join(RULES)}, not {text!r}"
        ) from None


def columns(text: str) -> list[str | None]:
    """The roles of a table's columns, such as ``name,x,y,_,value``."""
    roles = [role.strip().lower() for role in text.split(",")]
    used = sorted(role for role in roles if role not in ("", "_"))
    optional = {"z", "sigma", "name", "time", "qualifier", "limit"}
    if used != sorted({"x", "y", "value"} | optional & set(used)):
        raise argparse.ArgumentTypeError(
            "must list x, y, value and optionally z, sigma, name, time, qualifier and limit once "
            f"each, and _ for any other column, as in name,x,y,_,value; not {text!r}"
        )
    return [role if role in used else None for role in roles]


def column(text: str) -> str | int:
    """A column's heading, or its number."""
    return int(text) if text.isdecimal() else text


def sign(text: str) -> int:
    """The sign of sources, as 1 or -1."""
    signs = {"1": 1, "+1": 1, "+": 1, "positive": 1, "-1": -1, "-": -1, "negative": -1}
    if text not in signs:
        raise argparse.ArgumentTypeError(f"must be positive or negative, or 1 or -1, not {text!r}")
    return signs[text]


def path(text: str) -> str:
    """A file's name. An empty one, as from an unset shell variable, is refused."""
    if not text:
        raise argparse.ArgumentTypeError("the file name is empty")
    return os.path.expanduser(text)
