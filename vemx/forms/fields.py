"""Matching the blocks of a form with the fields of a problem, and taking each apart."""

from dataclasses import dataclass, field
from typing import Any

import ufl

from vemx.forms.form import Form
from vemx.forms.layout import Layout
from vemx.forms.loads import WHICH_FIELD, Load
from vemx.forms.reading import take_apart
from vemx.forms.splitting import Block, Split
from vemx.forms.stabilization.setting import Place
from vemx.forms.terms import Terms
from vemx.space.functionspace import FunctionSpace, check_space


@dataclass
class Taken:
    """A form's blocks as the user wrote them, without the automatic stabilisation.

    Attributes:
        layouts: The fields of the test and of the trial functions, as far as the form has them.
        terms: The terms of each block.
        places: Where each stands.
    """

    layouts: tuple[Layout, ...]
    terms: dict[Block, Terms] = field(default_factory=dict)
    places: dict[Block, Place] = field(default_factory=dict)

    def row(self, row: int) -> dict[Block, Terms]:
        """The blocks of one test function."""
        return {block: terms for block, terms in self.terms.items() if block[0] == row}


def _layout(spaces: dict[int, FunctionSpace], is_mixed: bool) -> Layout:
    return Layout([spaces[label] for label in sorted(spaces)], is_mixed, sorted(spaces))


def _taken(
    given: Split, layouts: tuple[Layout, ...], name: str, solution: tuple[Any, ...] = ()
) -> Taken:
    """Take the blocks apart. Those of a Jacobian, which has a ``solution``, read J(v) as v."""
    found, is_single = Taken(layouts), all(len(layout) == 1 for layout in layouts)
    # A plain form fits a single field, whichever place that has in a mixed space.
    fields = [
        {label: i for i, label in enumerate(layout.labels)}
        if given.names_fields and (layout.is_mixed or layout.labels != (0,))
        else dict.fromkeys(spaces or [0], 0)
        for layout, spaces in zip(layouts, given.spaces or [{}], strict=False)
    ]
    for kind, layout, known, spaces in zip(
        ("test", "trial"), layouts, fields, given.spaces, strict=False
    ):
        if len(spaces) > len(layout) or any(
            label not in known or layout.spaces[known[label]] != V for label, V in spaces.items()
        ):
            raise ValueError(
                f"The {kind} function of {name} belongs to another space or mesh."
                + (" Check the order of the fields." if given.names_fields else "")
            )
    forms = given.forms or ({(): Form(0)} if is_single else {})
    regions: dict[Any, Any] = {}
    for labels, form in forms.items():
        if any(label not in known for label, known in zip(labels, fields, strict=False)):
            raise ValueError(f"{name} has more blocks than the problem has fields.")
        block = tuple(map(dict.__getitem__, fields, labels)) or (0,) * len(layouts)
        own = tuple(layout.spaces[i] for layout, i in zip(layouts, block, strict=True))
        is_jacobian = bool(solution) and len(block) == 2
        found.terms[block] = take_apart(form, None, is_jacobian, own, regions)
        has_own_choices = labels in given.with_own_choices
        found.places[block] = Place(
            block[0], block[-1], layouts[-1].spaces, solution, has_own_choices
        )
    return found


def bilinear(
    given: Split, name: str, layout: Layout | None = None, solution: tuple[Any, ...] = ()
) -> Taken:
    """A form whose test and trial functions have the same spaces: those of a layout, if given."""
    if not given.spaces:
        take_apart(given.forms[()])  # Names what is wrong with an empty form or a bare load.
    if len(given.spaces) != 2:
        raise ValueError(
            f"{name} must be a bilinear form, with a test and a trial function, but it has "
            f"{len(given.spaces)} of them. Check the order of the arguments."
        )
    test, trial = given.spaces
    if any(test[label] != trial[label] for label in test.keys() & trial.keys()):
        raise ValueError(
            f"The test and the trial function of {name} must belong to one space"
            + (", field by field." if given.names_fields else ".")
        )
    if layout is None:
        if not test:
            raise ValueError(f"All blocks of {name} are zero.")
        for label in sorted(test.keys() ^ trial.keys()):
            raise ValueError(
                f"{name} has no term with the {'trial' if label in test else 'test'} function of "
                f"field {label}, so its matrix would be singular."
            )
        layout = _layout(test, given.is_list)
    _check_names_fields(given, layout, name)
    return _taken(given, (layout, layout), name, solution)


def _check_names_fields(given: Split, layout: Layout, name: str) -> None:
    if len(layout) > 1 and given.spaces and not given.names_fields:
        raise ValueError(
            f"The problem has several fields, and {name} does not say to which it belongs. Write "
            "it with ufl.TestFunctions(W) of the mixed space W, or as a list with a block for each."
        )


def linear(given: Split, name: str, layout: Layout, solution: tuple[Any, ...] = ()) -> Taken:
    """A form with the test functions of some fields, a load, or zero."""
    if not given.spaces:
        form = given.forms[()]
        if isinstance(form.ufl_form, Load) and len(layout) > 1:
            raise ValueError(WHICH_FIELD)
        count = len(take_apart(form, layout.spaces[0]).spaces)
    else:
        count = len(given.spaces)
    if count != 1:
        raise ValueError(
            f"{name} must be a linear form, with a test function and no trial function, but it has "
            f"{count} arguments. Split a residual with ufl.lhs and ufl.rhs."
        )
    _check_names_fields(given, layout, name)
    return _taken(given, (layout,), name, solution)


def standing_alone(given: Split, space: Any) -> Taken:
    """Any form. Its fields are those of a mixed space, if one is given, or else those it has."""
    if isinstance(space, ufl.MixedFunctionSpace):
        for V in space.ufl_sub_spaces():
            check_space(V, "Each space of the mixed space")
        layout = Layout(space.ufl_sub_spaces(), is_mixed=True)
        if len(given.spaces) == 2:
            return bilinear(given, "the form", layout)
        return linear(given, "the form", layout)
    if not given.names_fields:
        (form,) = given.forms.values()
        terms = take_apart(form, space)
        block = (0,) * len(terms.spaces)
        return Taken(tuple(Layout([V]) for V in terms.spaces), {block: terms}, {block: Place()})
    spaces = given.spaces
    if given.shape:
        if len(set(given.shape)) == 1:  # A zero row has the space of its column, and conversely.
            spaces = [spaces[0] | spaces[-1] | own for own in spaces]
        if tuple(map(len, spaces)) != given.shape:
            raise ValueError(
                "A row or a column of the blocks has no form that tells its space. Pass the mixed "
                "space too, as in assemble(blocks, space=W)."
            )
    return _taken(given, tuple(_layout(own, given.is_list) for own in spaces), "the form")
