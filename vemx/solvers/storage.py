"""The forms of one implicit step of m(du/dt, v) + a(u, v) = L(v), for any number of fields."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import ufl

from vemx.forms.form import Form, as_form
from vemx.forms.layout import Layout
from vemx.forms.loads import Load
from vemx.forms.reading import arguments_of
from vemx.forms.splitting import Block, split
from vemx.space.function import Function


def scaled_blocks(m: Any, factor: Any) -> dict[Block, Any]:
    """The blocks of a form, times a factor."""
    return {block: factor * form.ufl_form for block, form in split(m).forms.items()}


def applied(
    blocks: dict[Block, Any], layout: Layout, functions: Sequence[Function | None]
) -> dict[Block, Any]:
    """The rows of bilinear blocks, with a Function or else zero for each trial function."""
    rows: dict[Block, Any] = {}
    for (i, j), form in blocks.items():
        if (function := functions[layout.labels.index(j)]) is not None:
            rows[i,] = rows.get((i,), 0) + ufl.replace(form, {arguments_of(form)[1]: function})
    return rows


def added(blocks: dict[Block, Any], given: Any, is_mixed: bool) -> Form:
    """The sum of some blocks and a form, with that form's choices."""
    whole = as_form(given)
    if not is_mixed:
        return replace(whole, ufl_form=sum(blocks.values()) + whole.ufl_form)
    parts = split(whole)
    if isinstance(whole.ufl_form, Load) or (parts.spaces and not parts.names_fields):
        raise ValueError(
            "The problem has several fields, so each form and load must say to which it belongs. "
            "Write them with ufl.TestFunctions(W), and a load as H.as_source(weights).on(q)."
        )
    forms, rank = {b: f for b, f in parts.forms.items() if b}, len(next(iter(blocks)))
    if any(len(block) != rank for block in forms):
        raise ValueError("m and a must be bilinear forms, and the load a linear one.")
    count = 1 + max(label for block in (*blocks, *forms) for label in block)
    entries = np.full((count,) * rank, None)
    for block in product(range(count), repeat=rank):
        entry = forms[block].ufl_form if block in forms else 0
        if block in blocks:
            v = arguments_of(blocks[block])[0]
            entry = blocks[block] + (entry.on(v) if isinstance(entry, Load) else entry)
        is_own = block in parts.with_own_choices
        entries[block] = replace(forms[block], ufl_form=entry) if is_own else entry
    return replace(whole, ufl_form=entries.tolist())
