"""From a user's forms to all the terms that are assembled."""

from dataclasses import replace
from typing import Any

import ufl

from vemx.forms.derivatives import variables
from vemx.forms.form import Form, as_form
from vemx.forms.reading import take_apart
from vemx.forms.stabilization.automatic import follows_form, stabilize, written_pairs
from vemx.forms.stabilization.field import Setting
from vemx.forms.stabilization.reactions import capacities_of
from vemx.forms.terms import Terms
from vemx.parallel import warn
from vemx.space.functionspace import FunctionSpace


def read(form: Any, test_space: FunctionSpace | None = None) -> Terms:
    """The terms of a form that stands by itself. Collective."""
    return stabilize(take_apart(as_form(form), test_space), Setting())


def _bilinear(a: Any, name: str, companion_as_v: bool = False) -> Terms:
    terms = take_apart(as_form(a), companion_as_v=companion_as_v)
    if len(terms.spaces) != 2:
        raise ValueError(
            f"{name} must be a bilinear form, with a test and a trial function, but it has "
            f"{len(terms.spaces)} of them. Check the order of the arguments."
        )
    if terms.spaces[0] != terms.spaces[1]:
        raise ValueError(f"The test and the trial function of {name} must belong to one space.")
    return terms


def _linear(L: Any, space: FunctionSpace, name: str) -> Terms:
    terms = take_apart(as_form(L), space)
    if len(terms.spaces) != 1:
        raise ValueError(
            f"{name} must be a linear form, with a test function and no trial function, but it has "
            f"{len(terms.spaces)} arguments. Split a residual with ufl.lhs and ufl.rhs."
        )
    if terms.spaces[0] != space:
        raise ValueError(f"The test function of {name} belongs to another space or mesh.")
    return terms


def read_bilinear(a: Any, name: str = "a") -> Terms:
    """Read a form that must have a test and a trial function of one space. Collective."""
    terms = _bilinear(a, name)
    return stabilize(terms, Setting(unknown=_linearised_by(terms)))


def read_linear(L: Any, space: FunctionSpace, name: str = "L") -> Terms:
    """Read a form that must have the test function of a space, or be a load or zero. Collective."""
    return stabilize(_linear(L, space, name), Setting())


def _linearised_by(matrix: Terms) -> Any:
    """The Function of its own space by which a bilinear form is a derivative, or None."""
    found = (f for o in matrix.originals if len(o.spaces) == 1 for f in variables(o.steps))
    return next((f for f in found if getattr(f, "function_space", None) == matrix.spaces[0]), None)


def _choices_of_load(load: Form, matrix: Form, is_time_step: bool) -> Form:
    """A load without choices of its own is stabilised so that it balances the matrix."""
    choice = matrix.stabilization
    if not follows_form(choice):
        choice = None if choice is None and is_time_step else "trace"
    is_default = isinstance(load.stabilization, str) and load.stabilization == "scaled"
    load = replace(load, stabilization=choice) if is_default else load
    return replace(load, upwind=load.upwind or matrix.upwind)


def read_system(a: Any, L: Any, name: str = "L", symmetric: bool = False) -> tuple[Terms, Terms]:
    """Read the two forms of a linear problem, and stabilise them alike. Collective.

    Args:
        a: The bilinear form.
        L: The linear form.
        name: How messages name L.
        symmetric: Whether the solver needs a symmetric matrix.
    """
    matrix = _bilinear(a, "a")
    space = matrix.spaces[0]
    load = _linear(L, space, name)
    in_matrix, in_load = written_pairs(matrix), written_pairs(load)
    if in_load - in_matrix:
        warn(
            space.mesh.comm,
            f"{name} holds a term from vemx.stabilization, which switches off the automatic "
            "stabilisation of a too. Add such a term to a.",
        )
    setting = Setting(in_matrix | in_load, _linearised_by(matrix))
    capacities = capacities_of(matrix.in_cells, space)
    beside_fixed = bool(capacities) and not follows_form(matrix.form.stabilization)
    load.form = _choices_of_load(load.form, matrix.form, bool(capacities))
    stabilize(load, replace(setting, capacities=capacities, beside_fixed=beside_fixed))
    return stabilize(matrix, replace(setting, frozen=symmetric, load=tuple(load.in_cells))), load


def _jacobian(F: Form, u: Any, J: Any) -> Form:
    """The user's Jacobian or UFL's derivative, discretised as F is unless it says otherwise."""
    if not isinstance(F.ufl_form, ufl.Form) or u not in F.ufl_form.coefficients():
        raise ValueError(
            f"F does not depend on the Function {u}. Write the residual with the Function that is "
            "passed as u, in place of a trial function."
        )
    if isinstance(J, Form):
        return J
    return replace(F, ufl_form=ufl.derivative(F.ufl_form, u) if J is None else as_form(J).ufl_form)


def read_residual(F: Any, J: Any, unknown: Any, symmetric: bool) -> tuple[Terms, Terms]:
    """Read a residual and its Jacobian, in which J(v) stands for v. Collective."""
    space = unknown.function_space
    residual = _linear(F, space, "F")
    jacobian = _bilinear(_jacobian(residual.form, unknown, J), "J", companion_as_v=True)
    if jacobian.spaces[0] != space:
        raise ValueError("The test and the trial function of J must belong to the space of u.")
    setting = Setting(unknown=unknown)
    return stabilize(residual, setting), stabilize(jacobian, replace(setting, frozen=symmetric))
