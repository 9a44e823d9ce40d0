"""Taking a UFL form apart into terms."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_arguments
from ufl.corealg.traversal import unique_post_traversal

from vemx.arrays import Bools
from vemx.expression import nodes
from vemx.expression.evaluation import MAX_ESTIMATE, Fields, constant_value, quadrature_degree
from vemx.expression.leaves import Argument, FacetMeasure, Field, LoadMark
from vemx.expression.nodes import Node
from vemx.expression.scalarize import scalarize
from vemx.expression.views import ThroughCompanion
from vemx.forms.derivatives import Shift, Step, differentiate_loads, is_from_scalar, unwrap
from vemx.forms.form import Form
from vemx.forms.loads import Load
from vemx.forms.measures import check_companion, check_fixed, through_companions
from vemx.forms.terms import (
    Integral,
    Key,
    Original,
    Support,
    Terms,
    by_leaves,
    expand,
    facets_of,
    is_remainder,
    is_stabilizing,
    merged,
    naming,
)
from vemx.mesh import tags
from vemx.mesh.native import Domain, check_unmoved
from vemx.mesh.topology import Topology
from vemx.parallel import anywhere, warn
from vemx.space.functionspace import FunctionSpace

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


def _text(expression: Any) -> str:
    """UFL's text, which repeats a shared part at each use, unless that would be far too long."""
    sizes: dict[Any, int] = {}
    for part in unique_post_traversal(expression):
        sizes[part] = 1 + sum(sizes[operand] for operand in part.ufl_operands)
    if sizes[expression] <= 5000:
        return str(expression)
    names = sorted(str(part) for part in sizes if isinstance(part, ufl.classes.FormArgument))
    return f"(a long expression{' in ' if names else ''}{', '.join(names)})"


def _label(integral: Any) -> str:
    text, subdomain = _text(integral.integrand()), integral.subdomain_id()
    text = text.replace("v_0", "v").replace("v_1", "u").replace("(conj((", "((")
    text = text if len(text) <= 200 else text[:200] + " ..."
    measure = _MEASURES.get(integral.integral_type(), integral.integral_type())
    if isinstance(integral.subdomain_data(), Support):
        measure = f"{type(integral.subdomain_data()).__name__}.measure"
    return f"{text} * {measure}" + ("" if subdomain == "everywhere" else f"({subdomain})")


def _check_key(key: Key, count: int) -> None:
    if sum(leaf.is_remainder for leaf in key) not in (0, 2):
        raise ValueError("A term from vemx.stabilization can only be scaled and added to a form.")
    numbers = sorted(leaf.number for leaf in key if isinstance(leaf, Argument))
    kinds, expected = [("test", "trial")[n] for n in numbers], ["test", "trial"][:count]
    if len(set(kinds)) < len(kinds):
        raise ValueError(
            "It is not linear in its test or trial function, as it multiplies one by itself. For "
            "a nonlinear problem, write it with a vemx.Function and use NonlinearProblem."
        )
    if kinds != expected:
        missing = " and ".join(kind for kind in expected if kind not in kinds)
        raise ValueError(
            f"It lacks the {missing} function that the rest of the form has. Split a residual "
            "with ufl.lhs and ufl.rhs."
        )
    for leaf in key:
        leaf.check_order()


def _check_leaves(
    root: Node, measure: str, spaces: tuple[FunctionSpace, ...], is_jacobian: bool
) -> None:
    for leaf in nodes.leaves_of([root]):
        if measure == "dx" and isinstance(leaf, FacetMeasure):
            raise ValueError(f"{leaf} has no meaning inside a cell. Use it with ds or dS.")
        if measure == "dH" and isinstance(leaf, FacetMeasure):
            raise ValueError(f"{leaf} has a meaning only with ds or dS. Write out the vector.")
        if measure != "dx" and is_remainder(leaf):
            raise ValueError("A term from vemx.stabilization has a meaning only with dx.")
        if measure != "dS" and leaf.side:
            raise ValueError("A restriction ('+' or '-') has a meaning only with dS.")
        if measure == "dS" and not leaf.side and not leaf.is_continuous:
            raise ValueError(
                f"The value of {leaf} differs between the two sides of a facet. Restrict it with "
                "('+'), ('-'), avg or jump."
            )
        in_companion = isinstance(leaf, Field) and isinstance(leaf.view, ThroughCompanion)
        is_misplaced = in_companion and not (isinstance(leaf, Argument) and is_jacobian)
        if (is_misplaced or isinstance(leaf, LoadMark)) and len(spaces) != 1:
            raise ValueError(
                "J(v) and loads from as_source belong in linear forms. Write bilinear forms in u "
                "and v; for a number, use J(uh) or call the functionals on uh."
            )


def _region(domain: Domain, measure: str, subdomain: Any, data: Any) -> Bools:
    """The mask of the simplices or facets that have some tags. Collective."""
    topology = domain.topology
    dim, values = topology.dim - 1, topology.facet_tags
    if measure == "dx":
        dim, values = topology.dim, topology.cell_tags
        values = None if values is None else values[topology.simplex_cells]
    if data is not None:
        values = tags.from_meshtags(domain, dim, data)
    chosen = subdomain if isinstance(subdomain, tuple) else (subdomain,)
    mask = np.any([tags.resolve(topology, dim, values, tag) for tag in chosen], axis=0)
    if measure != "dx" and not topology.comm.allreduce(len(facets_of(topology, measure, mask))):
        where, other = ("the boundary", "dS") if measure == "ds" else ("inside", "ds")
        raise ValueError(f"No facet with the tag {subdomain} lies on {where}. Use {other}.")
    return mask


def check_regions(terms: Terms) -> None:
    """Refuse a form whose tags have come to mean other cells or facets. Collective."""
    topology, (cell_tags, facet_tags) = terms.topology, terms.mesh_tags
    if cell_tags is topology.cell_tags and facet_tags is topology.facet_tags:
        return
    for (measure, tag, data), mask in terms.regions.items():
        if anywhere(topology.comm, (_region(terms.domain, measure, tag, data) != mask).any()):
            raise ValueError(
                f"The mesh's tags have changed since this problem was made, and {measure}({tag}) "
                "now covers another region. Make the problem again."
            )
    terms.mesh_tags = topology.cell_tags, topology.facet_tags


def _with_rule(template: Integral, topology: Topology, terms: Any, given: Any, k: int) -> Integral:
    """An integral of terms {argument nodes: coefficient}, with the degree that they need."""
    degree = max(c.degree + sum(leaf.degree for leaf in key) for key, c in terms.items())
    exact = all(c.polynomial for c in terms.values())
    # The error of a rule of degree 2 k + 2 is two orders below that of the method in L2.
    rule = quadrature_degree(topology, degree, exact, 2 * k, 2 * k + 2 if k else MAX_ESTIMATE)
    if given is not None and given >= 0:
        rule, exact = int(given), exact and given >= degree
    elif exact and degree > 4 * rule:
        warn(
            topology.comm,
            f"The term {template.label} is a polynomial of degree {degree}, but the quadrature "
            f"stops at degree {rule}, so it may be far off on large cells. Compare with a finer "
            "mesh, and write the degree into the measure, as in dx(degree=60), to accept it.",
        )
    return replace(template, degree=rule, exact=exact, terms=by_leaves(terms))


class _Reader:
    """Reads the integrals of one form into its terms.

    Args:
        terms: The terms, so far without integrals.
        companion_as_v: Whether to read J(v) as v, whose moments up to degree k are the same.
    """

    def __init__(self, terms: Terms, companion_as_v: bool) -> None:
        self._terms, self._companion_as_v = terms, companion_as_v
        # Integrals with equal measures share one mask, by which they are known to be mergeable.
        self._regions = terms.regions
        self._shifts: dict[Any, Shift] = {}
        self._originals: dict[tuple[Step, ...], Original] = {}

    def add(self, integral: Any) -> None:
        """Read an integral, and what it was before it was differentiated. Collective."""
        terms, template = self._terms, self._template(integral)
        given = integral.metadata().get("quadrature_degree")
        integrand, steps = unwrap(integral.integrand(), self._shifts, terms.domain)
        spaces = terms.spaces[: len(extract_arguments(integrand))] if steps else terms.spaces
        template.from_scalar = is_from_scalar(integrand)
        found = self._read(integrand, spaces, template, given)
        if steps not in self._originals:
            self._originals[steps] = Original(steps, spaces)
            terms.originals.append(self._originals[steps])
        self._originals[steps].integrals += found.integrals
        self._originals[steps].stabilizing += found.stabilizing
        if steps:
            # With the rule of the original, this is the derivative of the numbers assembled.
            rules = found.integrals + found.stabilizing + found.rough
            given = max((i.degree for i in rules if not i.exact), default=given)
            loads = [] if self._companion_as_v else differentiate_loads(found.loads, steps)
            found = self._read(integral.integrand(), terms.spaces, template, given)
            found.loads = loads
        terms.integrals += found.integrals
        terms.stabilizing += found.stabilizing
        terms.rough += found.rough
        terms.loads += found.loads

    def _template(self, integral: Any) -> Integral:
        support = integral.subdomain_data()
        if integral.integral_type() not in _MEASURES and not isinstance(support, Support):
            raise ValueError(
                "Only dx, ds and dS are supported. For values at points, use vemx.Points(...)"
                ".measure, and for lines, vemx.LineIntegrals(...).measure."
            )
        if integral.ufl_domain() is not self._terms.domain:
            raise ValueError("It is integrated over another mesh than the rest of the form.")
        if integral.metadata().get("quadrature_rule", "default") != "default":
            raise ValueError("quadrature_rule is not supported. Set quadrature_degree instead.")
        if isinstance(support, Support):
            check_fixed(support, integral.integrand())
            entry = None if isinstance(tag := integral.subdomain_id(), str) else int(tag)
            return Integral("dH", None, 0, True, {}, _label(integral), support=support, entry=entry)
        key = (
            _MEASURES[integral.integral_type()],
            integral.subdomain_id(),
            integral.subdomain_data(),
        )
        if key[1] in ("everywhere", "otherwise"):
            return Integral(key[0], None, 0, True, {}, _label(integral))
        if not isinstance(key[2], Hashable):
            _region(self._terms.domain, *key)  # Raises, since these are no MeshTags.
        if key not in self._regions:
            self._regions[key] = _region(self._terms.domain, *key)
        return Integral(key[0], self._regions[key], 0, True, {}, _label(integral))

    def _read(
        self, integrand: Any, spaces: tuple[FunctionSpace, ...], template: Integral, given: Any
    ) -> Terms:
        found, topology = Terms(self._terms.form, self._terms.domain, spaces), self._terms.topology
        (root,) = scalarize(integrand)
        _check_leaves(root, template.measure, spaces, self._companion_as_v)
        plain: dict[tuple[Node, ...], Node] = {}
        stabilizing: dict[tuple[Node, ...], Node] = {}
        rough: dict[tuple[Node, ...], Node] = {}
        for key, coefficient in expand(root).items():
            loads = [leaf.value.source for leaf in key if isinstance(leaf.value, LoadMark)]
            leaves = tuple(leaf.value for leaf in key[len(loads) :])
            _check_key(leaves, len(spaces))
            Fields(topology, [coefficient])  # Refuses Functions that do not belong here.
            if loads:
                constant_value(coefficient)  # Refuses a factor that is not constant.
                found.loads.append((coefficient, loads[0]))
                continue
            part = stabilizing if is_stabilizing(leaves) else plain
            if leaves and isinstance(leaves[0].view, ThroughCompanion):
                is_rough = len(spaces) == 1 and template.support is None
                if template.support is not None:
                    check_companion(leaves[0])
                part = rough if is_rough else plain
                key = key if is_rough else (leaves[0].but(view=None).node, *key[1:])
            part[key] = part.get(key, nodes.ZERO) + coefficient

        k = max((V.family.polynomial_degree for V in spaces), default=0)
        if template.support is not None and plain:
            read = {
                tuple(map(through_companions, key)): through_companions(coefficient)
                for key, coefficient in plain.items()
            }
            k = max([k, *(V.family.companion_degree or 0 for V in spaces)])
            rule = _with_rule(template, topology, read, given, k)
            found.integrals.append(replace(rule, terms=by_leaves(plain)))
            return found
        for part, integrals in ((plain, found.integrals), (stabilizing, found.stabilizing)):
            if part:
                integrals.append(_with_rule(template, topology, part, given, k))
        if rough:
            written = replace(template, integrands=(integrand,))
            found.rough.append(_with_rule(written, topology, rough, given, k + 2))
        return found


def check_linear(form: ufl.Form, count: int) -> None:
    """Refuse a form that is not linear in each of its ``count`` arguments."""
    for integral in form.integrals():
        with naming(_label(integral)):
            for key in expand(scalarize(integral.integrand())[0]):
                _check_key(tuple(n.value for n in key if not isinstance(n.value, LoadMark)), count)


def arguments_of(given: Any) -> list[Any]:
    """The test functions of a UFL form, and then its trial functions."""
    if isinstance(given, ufl.ZeroBaseForm):
        return list(given.arguments())
    integrals = given.integrals() if isinstance(given, ufl.Form) else ()
    found = {v for i in integrals for v in extract_arguments(i.integrand())}
    # Before UFL 2026, an Interpolate adds a Coargument. It is refused later, by its own name.
    found = {v for v in found if not isinstance(v, ufl.Coargument)}
    return sorted(found, key=lambda v: (v.number(), v.part() or 0))


def space_of(argument: Any) -> FunctionSpace:
    """The space of a test or a trial function, which must be one of vemx's."""
    space = argument.ufl_function_space()
    if not isinstance(space, FunctionSpace):
        raise ValueError(
            "The test and trial functions must belong to a space from vemx.functionspace. Use "
            "dolfinx.fem to assemble a finite element form."
        )
    return space


def check_numbers(numbers: list[int]) -> None:
    """Refuse arguments other than one test function, perhaps with one trial function."""
    if numbers not in ([], [0], [0, 1]):
        raise ValueError(
            "A form needs one test function, and may have one trial function beside it. This one "
            f"has the arguments numbered {numbers}."
        )


def _spaces(arguments: list[Any]) -> tuple[FunctionSpace, ...]:
    spaces = tuple(map(space_of, arguments))
    check_numbers([v.number() for v in arguments])
    return spaces


def take_apart(
    form: Form,
    test_space: FunctionSpace | None = None,
    companion_as_v: bool = False,
    spaces: tuple[FunctionSpace, ...] = (),
    regions: dict[tuple[str, Any, Any], Bools] | None = None,
) -> Terms:
    """The terms that the user wrote, without the automatic stabilisation. Collective.

    Args:
        form: The form.
        test_space: The space of a linear form that may be a bare load, or zero.
        companion_as_v: Whether a bilinear form reads J(v) as v, as a Jacobian does.
        spaces: For a block of a larger form, its spaces, which it may no longer show itself.
        regions: The masks of the regions, which the blocks of one form share.
    """
    given = form.ufl_form
    if isinstance(given, Load):
        space = spaces[0] if spaces else test_space or given.space
        if space is None:
            raise ValueError(
                "A load on its own does not know its space. Pass it as the L of LinearProblem or "
                "assemble_system, or call assemble(load, space=V)."
            )
        return Terms(form, space.ufl_domain(), (space,), loads=[(nodes.ONE, given)])
    integrals = list(given.integrals()) if isinstance(given, ufl.Form) else []
    shown = _spaces(arguments_of(given))
    spaces = spaces or shown
    if any(space.topology is not spaces[0].topology for space in spaces):
        raise ValueError("The test and the trial function must live on the same mesh.")
    if not spaces and test_space is not None and all(i.integrand() == 0 for i in integrals):
        spaces = (test_space,)
    if not spaces and not integrals:
        raise ValueError("The form is empty: UFL has simplified it to zero, and its mesh is lost.")
    domain = spaces[0].ufl_domain() if spaces else integrals[0].ufl_domain()
    if not isinstance(domain, Domain):
        raise ValueError("The form does not live on a vemx mesh. Assemble it with dolfinx.fem.")
    check_unmoved(domain)
    mesh_tags = domain.topology.cell_tags, domain.topology.facet_tags
    terms = Terms(
        form, domain, spaces, regions={} if regions is None else regions, mesh_tags=mesh_tags
    )
    reader = _Reader(terms, companion_as_v)
    for integral in integrals:
        with naming(_label(integral)):
            reader.add(integral)
    terms.integrals, terms.rough = merged(terms.integrals), merged(terms.rough)
    terms.stabilizing = merged(terms.stabilizing)
    return terms
