"""The stabilisation as a term of a UFL form."""

from functools import reduce
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.algorithms.apply_derivatives import GateauxDerivativeRuleset, VariableRuleset

from vemx.expression import nodes
from vemx.expression.leaves import Field
from vemx.expression.scalarize import as_expression, scalarize
from vemx.expression.views import Parameter, View
from vemx.forms.stabilization.products import DEFAULT
from vemx.space.functionspace import FunctionSpace


class _Lasting(Parameter):
    """A factor of one, whose derivative is a factor of zero that UFL does not simplify away.

    So a form still shows that it has a stabilisation of its own after a derivative by something
    that the stabilisation does not depend on. Otherwise the automatic one would take its place.
    """

    def __str__(self) -> str:
        return "stabilization" if self.value else "0"


@GateauxDerivativeRuleset.process.register(_Lasting)
def _by_function(rules: Any, factor: _Lasting) -> Any:
    directions = (d[index] for d in rules._v for index in np.ndindex(d.ufl_shape))
    return _Lasting(factor.ufl_domain(), 0.0) * sum(directions)


@VariableRuleset.process.register(_Lasting)
def _by_variable(rules: Any, factor: _Lasting) -> Any:
    ones = reduce(lambda entry, n: ufl.as_tensor([entry] * n), rules._var_shape[::-1], 1.0)
    return _Lasting(factor.ufl_domain(), 0.0) * ones


def _space_of(operand: Any, name: str) -> FunctionSpace:
    """The one space of the fields in an operand. Coefficients of degree 0 do not count."""
    fields = []
    if isinstance(operand, ufl.core.expr.Expr):
        fields = [*extract_arguments(operand), *extract_coefficients(operand)]
    spaces = [field.ufl_function_space() for field in fields]
    spaces = [V for V in spaces if V.ufl_element().embedded_superdegree] or spaces
    if not spaces or not all(isinstance(V, FunctionSpace) for V in spaces):
        raise ValueError(
            f"{name} must be a test function, a trial function or a Function of a vemx space, not "
            f"{operand}. The call is vemx.stabilization(u, v, factor)."
        )
    if any(V.dofmap is not spaces[0].dofmap for V in spaces):
        raise ValueError(f"{name} holds fields of different spaces. Stabilise each by itself.")
    return spaces[0]


def stabilization(u: Any, v: Any, factor: Any = 1.0) -> ufl.Form:
    """The stabilisation as a term, to be added to a form.

    On each cell it is the mean of ``factor`` times the product of what the elliptic projection
    misses of u and of v. UFL's ``derivative``, ``action``, ``adjoint``, ``lhs`` and ``rhs`` pass
    through it. It replaces the automatic stabilisation of its own pair of fields, in both forms
    of a problem.

    Args:
        u: A trial function or a Function, some of its components, or a sum such as ``u - old``.
        v: The test function of the same space, or the same components of it. In an energy it is a
            Function too.
        factor: Any scalar expression.
    """
    space, other = _space_of(u, "u"), _space_of(v, "v")
    if space.dofmap is not other.dofmap:
        raise ValueError("u and v of vemx.stabilization must belong to one space on one mesh.")
    if u.ufl_shape != v.ufl_shape:
        raise ValueError(f"u has the shape {u.ufl_shape} and v {v.ufl_shape}, but they must agree.")
    factor, domain = as_expression(factor), space.ufl_domain()
    if factor.ufl_shape:
        raise ValueError(f"The factor must be a scalar, but it has the shape {factor.ufl_shape}.")
    remainders = [View(domain, DEFAULT, "remainder") * operand for operand in (u, v)]
    leaves = nodes.leaves_of(node for remainder in remainders for node in scalarize(remainder))
    if any(isinstance(leaf, Field) and leaf.alpha for leaf in leaves):
        raise ValueError("vemx.stabilization takes the functions themselves, not derivatives.")
    # UFL drops a term with a zero factor, but this one must stay to replace the automatic one.
    if factor == 0:
        return _Lasting(domain, 0.0) * ufl.inner(*remainders) * ufl.dx(domain=domain)
    return _Lasting(domain, 1.0) * factor * ufl.inner(*remainders) * ufl.dx(domain=domain)
