"""What a problem tells the stabilisation of its forms."""

from dataclasses import dataclass, replace
from typing import Any

from vemx.element.family import Family
from vemx.forms.form import Form
from vemx.forms.layout import fields_with
from vemx.forms.stabilization.reactions import Capacities
from vemx.forms.terms import Integral, Terms
from vemx.space.functionspace import FunctionSpace

#: For each term that the user has written against one test function: the field that it
#: stabilises, its family, and the components of the test function and of that field.
type Pairs = frozenset[tuple[int, Family, int, int]]


def follows_form(choice: Any) -> bool:
    """Whether a choice of `form` reads its factor from the form."""
    return isinstance(choice, str) and choice != "dofi"


@dataclass(frozen=True)
class Place:
    """Where a block stands among the fields of a problem. The default is for a single field.

    Attributes:
        row: The field of its test function.
        column: The field of its trial function, if it has one.
        spaces: The spaces of all fields.
        solution: The Function of each field, if the problem is nonlinear.
        has_own_choices: Whether `vemx.form` was called for this block alone.
    """

    row: int = 0
    column: int = 0
    spaces: tuple[FunctionSpace, ...] = ()
    solution: tuple[Any, ...] = ()
    has_own_choices: bool = False

    def field_of(self, function: Any) -> int:
        """The field of the trial function, given as None, or the one that a Function stands for.

        An earlier value is known by its space. In doubt it belongs to the test function's field.
        """
        if function is None:
            return self.column
        if function in self.solution:
            return self.solution.index(function)
        found = fields_with(self.spaces, function.function_space)
        return found[0] if found and self.row not in found else self.row

    def choices(self, form: Form, function: Any) -> Form:
        """The choices for that field. Upwinding and a fixed factor are for the diagonal blocks."""
        if self.field_of(function) == self.row or (self.has_own_choices and function is None):
            return form
        is_fixed = form.stabilization is not None and not follows_form(form.stabilization)
        choice = "scaled" if is_fixed else form.stabilization
        return replace(form, upwind=False, stabilization=choice)

    def written_pairs(self, terms: Terms) -> Pairs:
        """The pairs of fields for which a block has terms from `stabilization`."""
        keys = (key for o in terms.originals for i in o.stabilizing for key in i.terms)
        return frozenset(
            (self.field_of(w.source), w.space.family, v.block, w.block) for *_, v, w in keys
        )


@dataclass(frozen=True)
class Setting:
    """What the stabilisation of one block needs to know of the rest of its problem.

    Attributes:
        written: The pairs of fields that have a stabilisation in one of its forms.
        unknowns: The Functions of a residual, by which nonlinear terms are linearised.
        frozen: Whether a derivative leaves the factors out, as a symmetric solver needs.
        load: For a matrix, the cell integrals of its load.
        capacities: For a load, what the reaction terms of the matrix depend on.
        beside_fixed: For a load, whether the matrix has a stabilisation of fixed size.
        place: Where the block stands.
    """

    written: Pairs = frozenset()
    unknowns: tuple[Any, ...] = ()
    frozen: bool = False
    load: tuple[Integral, ...] = ()
    capacities: Capacities = frozenset()
    beside_fixed: bool = False
    place: Place = Place()
