"""The same form on other spaces of the same mesh."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import ufl

from vemx.element.element import Projection
from vemx.expression.views import LoadFactor, ThroughCompanion, View
from vemx.forms.form import Form
from vemx.forms.loads import Load
from vemx.space.functionspace import FunctionSpace

#: Gives the space that takes the place of another.
type Counterpart = Callable[[FunctionSpace], FunctionSpace]


def rebuilt(a: Any, counterpart: Counterpart, unknowns: Mapping[Any, Any] | None = None) -> Any:
    """A form, a load or a list of blocks with other test and trial spaces.

    Its data stay shared, except for the Functions that ``unknowns`` replaces.

    Raises:
        ValueError: If it holds something that belongs to its own space.
    """
    if isinstance(a, Form):
        return replace(a, ufl_form=rebuilt(a.ufl_form, counterpart, unknowns))
    if isinstance(a, list | tuple):
        return [rebuilt(block, counterpart, unknowns) for block in a]
    if isinstance(a, Load):
        return _rebuilt_load(a, counterpart)
    if not isinstance(a, ufl.Form):
        return None if a is None else 0
    mapping, degrees = dict(unknowns or {}), {}
    for v in a.arguments():
        space = counterpart(v.ufl_function_space())
        mapping[v] = ufl.Argument(space, v.number(), v.part())
        degrees[v.ufl_function_space().family.companion_degree] = space.family.companion_degree
    for mark in a.constants():
        if isinstance(mark, LoadFactor):
            load = _rebuilt_load(mark.meaning, counterpart)
            mapping[mark] = LoadFactor(mark.ufl_domain(), load, str(mark))
        elif isinstance(mark, View) and isinstance(mark.meaning, ThroughCompanion):
            if degree := degrees.get(mark.meaning.degree):
                mapping[mark] = View(mark.ufl_domain(), ThroughCompanion(degree), str(mark))
        elif isinstance(mark, View) and isinstance(mark.meaning, Projection):
            raise ValueError("A form holds vemx.project, whose degree was chosen for its space.")
    return ufl.replace(a, mapping)


def _rebuilt_load(load: Load, counterpart: Counterpart) -> Load:
    return Load(
        [
            (factor, part if part.space is None else part.on(counterpart(part.space)), weights)
            for factor, part, weights in load.terms
        ]
    )
