"""Saying where bad input came from."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def about(subject: object, kind: type[ValueError] = ValueError) -> Iterator[None]:
    """Raise a ValueError of the block again, with the file, option or term in front of it."""
    try:
        yield
    except ValueError as error:
        raise kind(f"{subject}: {error}") from None
