"""The L2 projection of a field, as an operation in forms."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients

from vemx.element.element import Projection
from vemx.expression import nodes
from vemx.expression.leaves import Argument, Field
from vemx.expression.scalarize import NOT_LINEAR, is_virtual, scalarize, viewed
from vemx.expression.views import View
from vemx.polynomials.monomials import MultiIndex, of_order


def _view(space: Any, alpha: MultiIndex, degree: int | None) -> View:
    family, order = space.family, len(alpha)
    most = family.highest_projection(order)
    chosen = min(max(family.polynomial_degree - order, 0), most) if degree is None else degree
    if chosen > most:
        raise ValueError(
            f"In this space of degree {space.degree}, the dofs give the projection of "
            f"{'the gradient' if order else 'a function'} up to degree {most}, but not {chosen}."
        )
    label = "_".join(["project", *("xyz"[axis] for axis in alpha)])
    return View(space.ufl_domain(), Projection(alpha, int(chosen)), f"{label}({chosen})")


def project(e: Any, degree: int | None = None) -> Any:
    """The L2 projection onto the polynomials of each cell, for use in a form.

    It is a polynomial, so it has all derivatives: ``div(grad(project(u)))`` has a meaning. It
    jumps from cell to cell, so in ``dS`` it needs a side.

    Args:
        e: A test function, a trial function or a Function, or its gradient. Components and sums
            with constant factors will do too, such as ``div(u)`` and ``sym(grad(u))``.
        degree: At most k for a function, and k + 1 for its gradient. By default it is what they
            stand for in any form: k and k - 1.
    """
    is_count = isinstance(degree, int | np.integer) and not isinstance(degree, bool)
    if degree is not None and not (is_count and degree >= 0):
        raise ValueError(f"degree must be a whole number from 0 up, not {degree!r}.")
    if not isinstance(e, ufl.core.expr.Expr):
        raise ValueError(f"Expected a UFL expression, not a {type(e).__name__}. {NOT_LINEAR}")
    e = expand_derivatives(e)
    fields = list(filter(is_virtual, (*extract_arguments(e), *extract_coefficients(e))))
    leaves = [leaf for leaf in nodes.leaves_of(scalarize(e)) if isinstance(leaf, Field)]
    if not fields or any(leaf.view is not None or leaf.order > 1 for leaf in leaves):
        raise ValueError(f"{e} cannot be projected. {NOT_LINEAR}")
    mapping = {}
    for f in (f for f in fields if f.ufl_element().embedded_superdegree > 0):
        space = f.ufl_function_space()
        orders = {leaf.order for leaf in leaves if _is_leaf_of(leaf, f)}
        if 0 in orders:
            mapping[f] = _view(space, (), degree) * f
        if 1 in orders:
            slopes = [_view(space, alpha, degree) * f for alpha in of_order(1, space.family.dim)]
            index = ufl.indices(len(f.ufl_shape) + 1)
            stacked = ufl.as_tensor(slopes)[(index[-1], *index[:-1])]
            mapping[ufl.classes.Grad(f)] = ufl.as_tensor(stacked, index)
    result = ufl.replace(e, mapping)
    for component in scalarize(result):
        viewed(component, None)  # Refuses what is not linear in the fields.
    return result


def _is_leaf_of(leaf: Field, field: Any) -> bool:
    if isinstance(field, ufl.Argument):
        return isinstance(leaf, Argument) and leaf.number == field.number()
    return leaf.source is field
