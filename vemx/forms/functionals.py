"""The place under which version 0.1 documented `vemx.FunctionalSet` and its subclasses."""

from typing import Any

import vemx


def __getattr__(name: str) -> Any:
    return getattr(vemx, name)
