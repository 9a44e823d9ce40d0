"""Adding the stabilising terms that the user did not write."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from vemx.expression.nodes import ZERO
from vemx.forms import derivatives
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.couplings import Coupling
from vemx.forms.stabilization.derivative import Derivative
from vemx.forms.stabilization.field import FieldTerms, Integrand, Pairs, Setting
from vemx.forms.terms import Integral, Original, Terms, by_leaves, expand, merged
from vemx.parallel import warn
from vemx.space.functionspace import FunctionSpace


def written_pairs(terms: Terms) -> Pairs:
    """The pairs of fields for which a form has terms from `stabilization`."""
    keys = (key for o in terms.originals for integral in o.stabilizing for key in integral.terms)
    return frozenset((key[-1].space.family, key[-2].block, key[-1].block) for key in keys)


def follows_form(choice: Any) -> bool:
    """Whether a choice of `form` reads its factor from the form."""
    return isinstance(choice, str) and choice != "dofi"


def _fixed_field(
    fields: list[list[Coupling]], integrals: list[Integral], space: FunctionSpace, unknown: Any
) -> list[list[Coupling]]:
    """The one Function of a linear form, if any, that gets a stabilisation of fixed size."""
    found = [field for field in fields if any(c.is_even for c in field)]
    if not found:
        slopes = couplings.slopes(integrals, space, lambda v, w: v != w)
        linear = [
            c for c in slopes if c.w.source is unknown or c.w.node not in c.coefficient.leaves
        ]
        found = couplings.by_field(linear)
    found = [f for f in found if f[0].w.source is unknown] or found
    if len(found) > 1:
        raise ValueError(
            "With a fixed stabilization, a linear form can hold only one Function of the test "
            f"space, but this one has {len(found)}. Use the default, or write .projection() "
            "for those that are plain data."
        )
    return found


def _of_one_space(original: Original, terms: Terms, setting: Setting) -> list[Integrand]:
    """The terms of a linear form, or of a bilinear one whose arguments share their space."""
    space, form = original.spaces[0], terms.form
    integrals, choice = [i for i in original.integrals if i.measure == "dx"], form.stabilization
    if {(space.family, c, c) for c in range(space.block_size)} <= setting.written:
        choice = None
    if not integrals or (choice is None and not form.upwind):
        return []
    candidates = [setting.unknown, *derivatives.variables(original.steps)]
    preferred = next((f for f in candidates if getattr(f, "function_space", None) == space), None)
    if len(original.spaces) == 2:
        found = couplings.of_matrix(merged(integrals))
    else:
        found = couplings.of_functions(
            integrals, space, setting.unknown, preferred, setting.capacities
        )
    fields: list[list[Coupling]] = couplings.by_field(found)
    result: list[Integrand] = []
    for field in fields:
        source = field[0].w.source
        if source is None or source is setting.unknown:
            field = couplings.without_streamline_test(
                field, setting.load if source is None else integrals
            )
        one = FieldTerms(field, form, setting)
        result += one.following_form() if follows_form(choice) else []
        result += one.upwind() if form.upwind else []
    if choice is not None and not follows_form(choice):
        for field in (
            fields
            if len(original.spaces) == 2
            else _fixed_field(fields, integrals, space, preferred)
        ):
            if setting.unknown is None or field[0].w.source in (None, setting.unknown):
                result += FieldTerms(field, form, setting).fixed(choice, integrals)
    return result


def _between_spaces(original: Original, terms: Terms, setting: Setting) -> Iterator[Integrand]:
    """The terms of a bilinear form whose arguments differ in their spaces.

    Such a form is the derivative of a linear one by a coefficient, once UFL has carried that out,
    or its adjoint. So each argument in turn is read as a coefficient of a linear form in the other.
    """
    integrals = [i for i in original.integrals if i.measure == "dx"]
    for side, space in enumerate(original.spaces):
        others = {key[1 - side]: None for integral in integrals for key in integral.terms}
        for other in others if space.family.is_virtual else ():
            linear = [
                replace(
                    i, terms={(k[side],): c for k, c in i.terms.items() if k[1 - side] == other}
                )
                for i in integrals
            ]
            argument = other.node
            for group in couplings.by_field(couplings.of_functions(linear, space)):
                one = FieldTerms(group, terms.form, setting)
                yield from ((rule, argument * node) for rule, node in one.following_form())
                if terms.form.stabilization == "scaled" and one.is_only_advected():
                    warn(
                        terms.topology.comm,
                        f"The form advects {group[0].w.source} with a velocity that holds an "
                        "argument. If it is a derivative that ufl.adjoint has carried out, the "
                        "change of the automatic stabilisation is lost. Assemble the derivative "
                        "itself and use its transpose, or write vemx.stabilization. If it is not, "
                        "pass vemx.form(..., stabilization=None).",
                    )


def _differentiated(
    found: list[Integrand], original: Original, terms: Terms, setting: Setting
) -> list[Integrand]:
    for step in original.steps:
        derivative = Derivative(step, setting.frozen)
        if setting.unknown is None and any(map(derivative.changes_product, (t for _, t in found))):
            warn(
                terms.topology.comm,
                'This derivative leaves out the change of stabilization="diagonal", so it is not '
                "exact. Use the default stabilization, or write it with vemx.stabilization.",
            )
        found = [(rule, derivative(node)) for rule, node in found]
    return found


def stabilize(terms: Terms, setting: Setting) -> Terms:
    """Add the automatic terms to a form that has been taken apart, and return it."""
    setting, added = replace(setting, written=setting.written | written_pairs(terms)), []
    if terms.form.upwind and terms.spaces and not terms.spaces[0].family.is_virtual:
        raise ValueError(
            "upwind=True is for continuous spaces and NCVEM. On piecewise polynomials, write an "
            "upwind flux with dS."
        )
    for original in (o for o in terms.originals if o.spaces):
        found: list[Integrand] = []
        if original.spaces[0] != original.spaces[-1]:
            if follows_form(terms.form.stabilization):
                found = list(_between_spaces(original, terms, setting))
        elif original.spaces[0].family.is_virtual:
            found = _of_one_space(original, terms, setting)
        for rule, node in _differentiated(found, original, terms, setting):
            if node is not ZERO:
                added.append(replace(rule, terms=by_leaves(expand(node))))
    terms.stabilizing = merged(terms.stabilizing + added)
    return terms
