"""A UFL form together with the choices that discretise it."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import ufl

from vemx.forms.loads import Load

STABILIZATIONS = ("scaled", "trace", "dofi", "diagonal")


@dataclass(frozen=True, eq=False)
class Form:
    """The result of `form`."""

    ufl_form: Any
    stabilization: Any = "scaled"
    gradient: Literal["l2", "elliptic"] = "l2"
    upwind: bool = False

    def _refuse(self, *_: Any) -> Any:
        raise ValueError(
            "vemx.form comes last: add, scale and split the plain UFL forms, and then pass the "
            "result to vemx.form."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _refuse


def form(
    a: Any,
    *,
    stabilization: Any = "scaled",
    gradient: Literal["l2", "elliptic"] = "l2",
    upwind: bool = False,
) -> Form:
    """Set how a UFL form is discretised. Call it after all UFL operations.

    Args:
        a: A UFL form, or the list of its blocks.
        stabilization: The automatic stabilisation, which a term from `stabilization` replaces.
            ``"scaled"`` has a factor that is read from the form. A number or a UFL expression is
            the factor itself. ``"dofi"`` is the paper's dofi-dofi with the factor 1, ``"trace"``
            is dofi-dofi times the mean eigenvalue of the coefficient, and ``"diagonal"`` is scaled
            dof by dof from the consistency matrix. A callable of ``V.local(cell)`` returns the
            matrix to add, which is slow. None adds nothing.
        gradient: ``"l2"`` takes the L2 projection of the gradient, as the paper's B_h does.
            ``"elliptic"`` takes the gradient of the elliptic projection, as its a_h does.
        upwind: Whether to damp the oscillations that dominant advection causes, by a penalty on
            the jumps of the gradient. Loads and time steps need no change.
    """
    if isinstance(a, Form):
        a = a.ufl_form
    if not isinstance(a, ufl.Form | ufl.ZeroBaseForm | Load | list | tuple) and not is_zero(a):
        hint = ""
        if isinstance(a, ufl.equation.Equation):
            hint = " Pass the two sides apart: LinearProblem(a, L) or NonlinearProblem(F, uh)."
        elif isinstance(a, ufl.form.BaseForm):
            hint = " Assemble its plain forms, and combine their PETSc vectors or matrices."
        elif isinstance(a, ufl.core.expr.Expr):
            hint = " Multiply it by a measure such as ufl.dx."
        raise ValueError(f"Expected a UFL form, but got the type {type(a).__name__}.{hint}")
    if gradient not in ("l2", "elliptic"):
        raise ValueError(f'gradient must be "l2" or "elliptic", not {gradient!r}.')
    if not isinstance(upwind, bool | np.bool_):
        raise ValueError(f"upwind must be True or False, not {upwind!r}.")
    if isinstance(stabilization, str):
        valid = stabilization in STABILIZATIONS
    elif isinstance(stabilization, ufl.core.expr.Expr):
        valid = stabilization.ufl_shape == ()
    elif isinstance(stabilization, int | float | np.integer | np.floating):
        valid = not isinstance(stabilization, bool) and bool(np.isfinite(stabilization))
    else:
        valid = stabilization is None or callable(stabilization)
    if not valid:
        raise ValueError(
            f"stabilization must be one of {STABILIZATIONS}, a finite number, a scalar UFL "
            f"expression, a callable of V.local(cell) or None, not {stabilization!r}."
        )
    return Form(a, stabilization, gradient, bool(upwind))


def is_callback(value: Any) -> bool:
    """Whether this is a Python callable; UFL expressions can be called too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def is_zero(a: Any) -> bool:
    """Whether this is the number zero, which UFL leaves of a form that cancels."""
    return isinstance(a, int | float) and a == 0


def as_form(a: Any) -> Form:
    """A form with its choices, the defaults if it has none."""
    return a if isinstance(a, Form) else form(a)
