"""Adding the stabilising terms that the user did not write."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from vemx.expression.nodes import ZERO
from vemx.forms import derivatives
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.couplings import Coupling
from vemx.forms.stabilization.derivative import Derivative
from vemx.forms.stabilization.field import FieldTerms, Integrand
from vemx.forms.stabilization.setting import Setting, follows_form
from vemx.forms.terms import Integral, Original, Terms, by_leaves, expand, merged
from vemx.parallel import warn
from vemx.space.functionspace import FunctionSpace


def _fixed_field(
    fields: list[list[Coupling]],
    integrals: list[Integral],
    space: FunctionSpace,
    unknowns: tuple[Any, ...],
) -> list[list[Coupling]]:
    """The one Function of a linear form, if any, that gets a stabilisation of fixed size."""
    found = [field for field in fields if any(c.is_even for c in field)]
    if not found:
        slopes = couplings.slopes(integrals, space, lambda v, w: v != w)
        linear = [
            c for c in slopes if c.w.source in unknowns or c.w.node not in c.coefficient.leaves
        ]
        found = couplings.by_field(linear)
    found = [f for f in found if f[0].w.source in unknowns] or found
    if len(found) > 1:
        raise ValueError(
            "With a fixed stabilization, a linear form can hold only one Function of the test "
            f"space, but this one has {len(found)}. Use the default, or write .projection() "
            "for those that are plain data."
        )
    return found


def _is_all_written(original: Original, setting: Setting) -> bool:
    """Whether the user has stabilised each component of each field that could need it."""
    space, place = original.spaces[0], setting.place
    fields = [i for i, V in enumerate(place.spaces) if space == V] or [place.row]
    fields = [place.column] if len(original.spaces) == 2 else fields
    pairs = {(i, space.family, c, c) for i in fields for c in range(space.block_size)}
    return pairs <= setting.written


def _preferred(original: Original, setting: Setting) -> tuple[Any, ...]:
    """The Functions of the test space that are solved for, or else differentiated by."""
    groups = [setting.unknowns, *(derivatives.variables((step,)) for step in original.steps)]
    space = original.spaces[0]
    own = (tuple(f for f in g if getattr(f, "function_space", None) == space) for g in groups)
    return next(filter(None, own), ())


def _of_one_space(original: Original, terms: Terms, setting: Setting) -> list[Integrand]:
    """The terms of a linear form, or of a bilinear one whose arguments share their space."""
    space, form, place = original.spaces[0], terms.form, setting.place
    integrals = [i for i in original.integrals if i.measure == "dx"]
    if _is_all_written(original, setting):
        form = replace(form, stabilization=None)
    if not integrals or (form.stabilization is None and not form.upwind):
        return []
    preferred = _preferred(original, setting)
    if len(original.spaces) == 2:
        found = couplings.of_matrix(merged(integrals))
    else:
        found = couplings.of_functions(
            integrals, space, setting.unknowns, preferred, setting.capacities
        )
    result: list[Integrand] = []
    fixed: list[list[Coupling]] = []
    for field in couplings.by_field(found):
        source = field[0].w.source
        own = place.choices(form, source)
        fixed += [] if follows_form(own.stabilization) else [field]
        if source is None or source in setting.unknowns:
            field = couplings.without_streamline_test(
                field, setting.load if source is None else integrals
            )
        one = FieldTerms(field, own, setting)
        result += one.following_form() if follows_form(own.stabilization) else []
        result += one.upwind() if own.upwind else []
    if form.stabilization is not None and not follows_form(form.stabilization):
        if len(original.spaces) == 1:
            solved = tuple(f for f in preferred if place.field_of(f) == place.row)
            fixed = _fixed_field(fixed, integrals, space, solved)
        for field in fixed:
            source = field[0].w.source
            is_solved_for = not setting.unknowns or source in (None, *setting.unknowns)
            if is_solved_for and not follows_form(place.choices(form, source).stabilization):
                result += FieldTerms(field, form, setting).fixed(form.stabilization, integrals)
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
                is_alone = len(setting.place.spaces) < 2
                if is_alone and terms.form.stabilization == "scaled" and one.is_only_advected():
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
        if not setting.unknowns and any(map(derivative.changes_product, (t for _, t in found))):
            warn(
                terms.topology.comm,
                'This derivative leaves out the change of stabilization="diagonal", so it is not '
                "exact. Use the default stabilization, or write it with vemx.stabilization.",
            )
        found = [(rule, derivative(node)) for rule, node in found]
    return found


def stabilize(terms: Terms, setting: Setting) -> Terms:
    """Add the automatic terms to a form that has been taken apart, and return it."""
    written = setting.written | setting.place.written_pairs(terms)
    setting, added = replace(setting, written=written), []
    spaces = setting.place.spaces or terms.spaces[:1]
    if terms.form.upwind and spaces and not any(V.family.is_virtual for V in spaces):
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
