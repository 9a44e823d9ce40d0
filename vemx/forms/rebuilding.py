"""The same form on another space of the same mesh."""

from dataclasses import replace
from typing import Any

import ufl

from vemx.element.element import Projection
from vemx.expression.views import LoadFactor, ThroughCompanion, View
from vemx.forms.form import Form, as_form
from vemx.forms.loads import Load
from vemx.space.functionspace import FunctionSpace


def rebuilt(a: Any, space: FunctionSpace) -> Form:
    """A form or a load with the test and trial functions of a space. Its data stay shared.

    Raises:
        ValueError: If it holds something that belongs to its own space.
    """
    form = as_form(a)
    if isinstance(form.ufl_form, Load):
        return replace(form, ufl_form=_rebuilt_load(form.ufl_form, space))
    if not isinstance(form.ufl_form, ufl.Form):
        return replace(form, ufl_form=0)
    mapping = {v: ufl.Argument(space, v.number(), v.part()) for v in form.ufl_form.arguments()}
    domain, degree = space.ufl_domain(), space.family.companion_degree
    for mark in form.ufl_form.constants():
        if isinstance(mark, LoadFactor):
            mapping[mark] = LoadFactor(domain, _rebuilt_load(mark.meaning, space), str(mark))
        elif isinstance(mark, View) and isinstance(mark.meaning, ThroughCompanion) and degree:
            mapping[mark] = View(domain, ThroughCompanion(degree), str(mark))
        elif isinstance(mark, View) and isinstance(mark.meaning, Projection):
            raise ValueError("A form holds vemx.project, whose degree was chosen for its space.")
    return replace(form, ufl_form=ufl.replace(form.ufl_form, mapping))


def _rebuilt_load(load: Load, space: FunctionSpace) -> Load:
    return Load([(factor, part.on(space), weights) for factor, part, weights in load.terms])
