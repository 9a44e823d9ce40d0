"""From a user's forms to all the terms that are assembled.

A form is split into blocks, each is taken apart, and then they are stabilised row by row. The
functions that return `Terms` are for callers that take one field only.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import ufl

from vemx.forms.blocks import Blocks
from vemx.forms.derivatives import variables
from vemx.forms.fields import Taken, bilinear, linear, standing_alone
from vemx.forms.form import Form, as_form
from vemx.forms.layout import Layout
from vemx.forms.splitting import Split, split
from vemx.forms.stabilization.automatic import stabilize
from vemx.forms.stabilization.reactions import capacities_of
from vemx.forms.stabilization.setting import Pairs, Setting, follows_form
from vemx.forms.terms import Terms
from vemx.parallel import warn
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace


def _written(form: Taken, row: int) -> Pairs:
    """The pairs that the user has stabilised against one test function."""
    pairs = (form.places[b].written_pairs(terms) for b, terms in form.row(row).items())
    return frozenset().union(*pairs)


def _stabilized(form: Taken, settings: Sequence[Setting]) -> Blocks:
    """A form with its automatic terms, given the setting of each row."""
    for block, terms in form.terms.items():
        stabilize(terms, replace(settings[block[0] if block else 0], place=form.places[block]))
    blocks = Blocks(form.layouts, form.terms)
    if not blocks.is_single:
        blocks.terms = {block: terms for block, terms in form.terms.items() if not terms.is_zero}
    return blocks


def _linearised_by(matrix: Taken, row: int) -> tuple[Function, ...]:
    """The Functions of a row's own space by which a bilinear form is a derivative."""
    space = matrix.layouts[0].spaces[row]
    found: dict[Function, None] = {}
    for terms in matrix.row(row).values():
        steps = (step for o in terms.originals if len(o.spaces) == 1 for step in o.steps)
        own = (
            [f for f in variables((step,)) if getattr(f, "function_space", None) == space]
            for step in steps
        )
        found |= dict.fromkeys(next(filter(None, own), []))
    return tuple(found)


def read_blocks(form: Any, test_space: Any = None) -> Blocks:
    """The terms of a form that stands by itself. Collective."""
    taken = standing_alone(split(form), test_space)
    return _stabilized(taken, [Setting()] * (len(taken.layouts[0]) if taken.layouts else 1))


def read_matrix(a: Any, name: str = "a", layout: Layout | None = None) -> Blocks:
    """Read a form whose test and trial functions must have the same spaces. Collective."""
    matrix = bilinear(split(a), name, layout)
    rows = range(len(matrix.layouts[0]))
    return _stabilized(matrix, [Setting(unknowns=_linearised_by(matrix, row)) for row in rows])


def read_vector(L: Any, layout: Layout, name: str = "L") -> Blocks:
    """Read a form that must have some fields' test functions, or be a load or zero. Collective."""
    return _stabilized(linear(split(L), name, layout), [Setting()] * len(layout))


def _choices_of_load(load: Form, matrix: Form, is_time_step: bool) -> Form:
    """A load without choices of its own is stabilised so that it balances the matrix."""
    choice = matrix.stabilization
    if not follows_form(choice):
        choice = None if choice is None and is_time_step else "trace"
    is_default = isinstance(load.stabilization, str) and load.stabilization == "scaled"
    load = replace(load, stabilization=choice) if is_default else load
    return replace(load, upwind=load.upwind or matrix.upwind)


def _settings_of_row(matrix: Taken, load: Taken, row: int, name: str) -> tuple[Setting, Setting]:
    """What stabilises one equation's share of the matrix and of the load alike."""
    space, blocks = matrix.layouts[0].spaces[row], matrix.row(row)
    in_matrix, in_load = _written(matrix, row), _written(load, row)
    if in_load - in_matrix:
        warn(
            space.mesh.comm,
            f"{name} holds a term from vemx.stabilization, which switches off the automatic "
            "stabilisation of a too. Add such a term to a.",
        )
    setting = Setting(in_matrix | in_load, _linearised_by(matrix, row))
    if (row,) not in load.terms or not blocks:
        return setting, setting
    alike = [i for terms in blocks.values() if terms.spaces[1] == space for i in terms.in_cells]
    capacities, terms = capacities_of(alike, space), load.terms[row,]
    form = blocks.get((row, row), next(iter(blocks.values()))).form
    beside_fixed = bool(capacities) and not follows_form(form.stabilization)
    terms.form = _choices_of_load(terms.form, form, bool(capacities))
    return (
        replace(setting, load=tuple(terms.in_cells)),
        replace(setting, capacities=capacities, beside_fixed=beside_fixed),
    )


def read_block_system(
    a: Any, L: Any, name: str = "L", symmetric: bool = False
) -> tuple[Blocks, Blocks]:
    """Read the two forms of a linear problem, and stabilise them alike. Collective.

    Args:
        a: The bilinear form.
        L: The linear form.
        name: How messages name L.
        symmetric: Whether the solver needs a symmetric matrix.
    """
    matrix = bilinear(split(a), "a")
    layout = matrix.layouts[0]
    load = linear(split(L), name, layout)
    pairs = [_settings_of_row(matrix, load, row, name) for row in range(len(layout))]
    vector = _stabilized(load, [of_load for _, of_load in pairs])
    return _stabilized(matrix, [replace(own, frozen=symmetric) for own, _ in pairs]), vector


def _holds(form: Form, function: Function) -> bool:
    return isinstance(form.ufl_form, ufl.Form) and function in form.ufl_form.coefficients()


def _jacobian(residual: Taken, unknowns: Sequence[Function], J: Any) -> Split:
    """The user's Jacobian or UFL's derivative, discretised as F is unless it says otherwise."""
    layout = residual.layouts[0]
    rows = {layout.labels[row]: terms.form for (row,), terms in residual.terms.items()}
    for u in unknowns:
        if not any(_holds(F, u) for F in rows.values()):
            raise ValueError(
                f"F does not depend on the Function {u}. Write the residual with the Function that "
                "is passed as u, in place of a trial function."
            )
    if J is None:
        found = Split([dict(zip(layout.labels, layout.spaces, strict=True))] * 2)
        for row, F in rows.items():
            for column, u in zip(layout.labels, unknowns, strict=True):
                if _holds(F, u):
                    change = ufl.derivative(F.ufl_form, u, ufl.TrialFunction(u.function_space))
                    found.forms[row, column] = replace(F, ufl_form=change)
        return found
    found = split(J)
    for block in () if isinstance(J, Form) else found.forms.keys() - found.with_own_choices:
        F = rows.get(block[0] if block else 0, next(iter(rows.values())))
        found.forms[block] = replace(F, ufl_form=found.forms[block].ufl_form)
    return found


def read_block_residual(F: Any, J: Any, u: Any, symmetric: bool) -> tuple[Blocks, Blocks]:
    """Read a residual and its Jacobian, in which J(v) stands for v. Collective.

    ``u`` is the unknown Function, or a list with one for each field.
    """
    given, is_mixed = split(F), isinstance(u, list | tuple)
    unknowns = tuple(u) if is_mixed else (u,)
    labels = sorted(given.spaces[0]) if given.spaces else []
    if len(labels) > len(unknowns):
        raise ValueError(
            f"F has {len(labels)} test functions, so u must be a list of as many Functions, in the "
            "order of the spaces."
        )
    spaces = [function.function_space for function in unknowns]
    layout = Layout(spaces, is_mixed, labels if len(labels) == len(spaces) else None)
    residual = linear(given, "F", layout, unknowns)
    for row in (row for row in range(len(layout)) if (row,) not in residual.terms):
        raise ValueError(f"F has no term with the test function of field {row}, that of u[{row}].")
    jacobian = bilinear(_jacobian(residual, unknowns, J), "J", layout, unknowns)
    setting = Setting(unknowns=unknowns)
    return (
        _stabilized(residual, [setting] * len(layout)),
        _stabilized(jacobian, [replace(setting, frozen=symmetric)] * len(layout)),
    )


def read(form: Any, test_space: FunctionSpace | None = None) -> Terms:
    """`read_blocks` for one field."""
    return read_blocks(form, test_space).only()


def read_bilinear(a: Any, name: str = "a") -> Terms:
    """`read_matrix` for one field."""
    return read_matrix(a, name).only()


def read_linear(L: Any, space: FunctionSpace, name: str = "L") -> Terms:
    """`read_vector` for one field."""
    return read_vector(as_form(L), Layout([space]), name).only()


def read_system(a: Any, L: Any, name: str = "L", symmetric: bool = False) -> tuple[Terms, Terms]:
    """`read_block_system` for one field."""
    matrix, load = read_block_system(a, L, name, symmetric)
    return matrix.only(), load.only()


def read_residual(F: Any, J: Any, unknown: Any, symmetric: bool) -> tuple[Terms, Terms]:
    """`read_block_residual` for one field."""
    residual, jacobian = read_block_residual(F, J, unknown, symmetric)
    return residual.only(), jacobian.only()
