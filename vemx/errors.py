"""Helpers for messages: where bad input came from, and how the user spells an option."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

#: The flags that `command_line` was given, or None if the caller is a Python program.
_FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


@contextmanager
def about(subject: object, kind: type[ValueError] = ValueError) -> Iterator[None]:
    """Raise a ValueError of the block again, with the file, option or term in front of it."""
    try:
        yield
    except ValueError as error:
        raise kind(f"{subject}: {error}") from None


@contextmanager
def command_line(flags: Mapping[str, str] | None) -> Iterator[None]:
    """Within the block, `option` names the flags of the command line.

    Args:
        flags: The flag of each keyword that does not follow the rule ``a_name`` to ``--a-name``.
            None names the keywords again, as a model file does.
    """
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def option(name: str, value: object = ...) -> str:
    """A keyword, with its value if one is given, as the user would write it.

    That is ``noise``, ``weld=False`` or ``alpha="gcv"`` in Python, and ``--noise``, ``--no-weld``
    or ``--alpha gcv`` within `command_line`.
    """
    flags = _FLAGS.get()
    if flags is None:
        return name if value is ... else f"{name}={_python_value(value)}"
    flag = flags.get(name, "--" + name.replace("_", "-"))
    if value is ... or value is True:
        return flag
    return f"--no-{flag[2:]}" if value is False else f"{flag} {_shell_value(value)}"


def _python_value(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_python_value, value))}]"
    if isinstance(value, str):
        return f'"{value}"'
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _shell_value(value: object) -> str:
    if isinstance(value, list):
        return ",".join("_" if item is None else _shell_value(item) for item in value)
    if isinstance(value, str):
        # Without quotes, a value such as "," would read as the punctuation of the sentence.
        return value if value.isalnum() else f"'{value}'"
    return _python_value(value)
