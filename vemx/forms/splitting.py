"""Splitting a form into blocks, each of which has one test field and at most one trial field."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import ufl
from ufl.algorithms.formsplitter import FormSplitter

from vemx.errors import about
from vemx.forms.form import Form, as_form, is_zero
from vemx.forms.loads import WHICH_FIELD, Load, has_guessed_field
from vemx.forms.reading import arguments_of, check_linear, check_numbers, space_of
from vemx.space.functionspace import FunctionSpace

#: The field of a block's test function and that of its trial function, as far as it has them.
type Block = tuple[int, ...]


@dataclass
class Split:
    """A form in blocks. A field is known by its place in the mixed space, or in a list of forms.

    Attributes:
        spaces: For the test functions and for the trial functions, the space of each field.
        forms: The blocks that are not zero.
        shape: The numbers of rows and columns, if the user gave the blocks as a list.
        names_fields: Whether the form says to which fields it belongs. If not, it has field 0.
        with_own_choices: The blocks that the user has passed to `vemx.form` one by one.
    """

    spaces: list[dict[int, FunctionSpace]]
    forms: dict[Block, Form] = field(default_factory=dict)
    shape: tuple[int, ...] = ()
    names_fields: bool = True
    with_own_choices: set[Block] = field(default_factory=set)

    @property
    def is_list(self) -> bool:
        """Whether the user gave the blocks as a list."""
        return bool(self.shape)


def _entries(given: Any) -> Iterator[tuple[Block, Any]]:
    rows = [row for row in given if isinstance(row, list | tuple)]
    if not given or len(rows) not in (0, len(given)) or len(set(map(len, rows))) > 1:
        raise ValueError(
            "Blocks must be a list of linear forms, or a list of equally long lists of bilinear "
            "forms, with None for a zero block."
        )
    for i, row in enumerate(given):
        yield from (((i, j), entry) for j, entry in enumerate(row)) if rows else [((i,), row)]


def _add_entry(found: Split, block: Block, entry: Form) -> None:
    arguments = arguments_of(entry.ufl_form)
    if not arguments and not isinstance(entry.ufl_form, Load):
        integrals = entry.ufl_form.integrals() if isinstance(entry.ufl_form, ufl.Form) else ()
        if all(integral.integrand() == 0 for integral in integrals):
            return
    numbers = [0] if isinstance(entry.ufl_form, Load) else [v.number() for v in arguments]
    if numbers != list(range(len(block))):
        wanted = ("one test function and no", "one test function and one")[len(block) - 1]
        raise ValueError(f"It must have {wanted} trial function.")
    for spaces, number, v in zip(found.spaces, block, arguments, strict=False):
        if spaces.setdefault(number, space_of(v)) != space_of(v):
            kind, line = (("test", "row"), ("trial", "column"))[v.number()]
            raise ValueError(f"Its {kind} function has another space than the rest of its {line}.")
    found.forms[block] = entry


def _of_list(whole: Form) -> Split:
    entries = list(_entries(whole.ufl_form))
    found = Split([{} for _ in entries[0][0]], shape=tuple(i + 1 for i in entries[-1][0]))
    for block, entry in entries:
        if entry is None or is_zero(entry):
            continue
        with about(f"In the block {list(block)}"):
            if isinstance(entry, Form):
                found.with_own_choices.add(block)
            else:
                entry = replace(whole, ufl_form=as_form(entry).ufl_form)
            _add_entry(found, block, entry)
    return found


def split(given: Any) -> Split:
    """The blocks of a form of a mixed space, of a list of forms, or of a form of one field."""
    whole = as_form(given)
    if isinstance(whole.ufl_form, list | tuple):
        return _of_list(whole)
    arguments = arguments_of(whole.ufl_form)
    numbers = sorted({v.number() for v in arguments})
    spaces = [{v.part() or 0: space_of(v) for v in arguments if v.number() == n} for n in numbers]
    found = Split(spaces, names_fields=any(v.part() is not None for v in arguments))
    check_numbers(numbers)
    if not found.names_fields:
        found.forms[(0,) * len(numbers)] = whole
        return found
    kinds = {(v.number(), v.part() is None) for v in arguments}
    if len(kinds) > len(numbers) or len(arguments) > sum(map(len, spaces)):
        raise ValueError(
            "The form mixes the functions of a MixedFunctionSpace with others. Take all from "
            "ufl.TestFunctions(W) and ufl.TrialFunctions(W) of one mixed space W."
        )
    if not isinstance(whole.ufl_form, ufl.Form):
        return found
    if len(spaces[0]) > 1 and has_guessed_field(whole.ufl_form):
        raise ValueError(WHICH_FIELD)
    # A product of two test functions would vanish from every block without a word.
    check_linear(whole.ufl_form, len(numbers))
    for block in product(*map(sorted, spaces)):
        part = FormSplitter().split(whole.ufl_form, *block)
        if not part.empty():
            found.forms[block] = replace(whole, ufl_form=part)
    return found
