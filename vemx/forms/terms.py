"""Reading a UFL form: the coefficient of each pair of derivatives of its arguments."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_arguments

from vemx.arrays import Bools
from vemx.errors import about
from vemx.forms.form import MIXED, Form
from vemx.forms.loads import Load, constant_value
from vemx.mesh import tags
from vemx.mesh.native import Domain
from vemx.mesh.polygons import Polygons
from vemx.space import nodes
from vemx.space.evaluation import MAX_ESTIMATE, Fields, quadrature_degree
from vemx.space.functionspace import FunctionSpace
from vemx.space.nodes import Leaf, Node
from vemx.space.scalarize import scalarize, too_many_derivatives

#: The test function's leaf and the trial function's, as far as the form has them.
type Key = tuple[Leaf, ...]

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


@dataclass(eq=False)
class Integral:
    """Terms that share a region and a quadrature rule.

    Attributes:
        measure: "dx", "ds" or "dS".
        region: A mask of the local triangles or edges, or None for all.
        degree: The degree of the rule.
        exact: Whether that rule, and so any higher one, is exact.
        terms: The coefficient of each key.
        label: How messages name it.
    """

    measure: str
    region: Bools | None
    degree: int
    exact: bool
    terms: dict[Key, Node]
    label: str


@dataclass
class Terms:
    """A form, taken apart.

    Attributes:
        spaces: The test space and the trial space, as far as the form has them.
        integrals: The terms in the arguments themselves.
        rough: The terms in J(v).
        loads: Pairs of a constant factor and a load.
    """

    form: Form
    domain: Domain
    spaces: tuple[FunctionSpace, ...]
    integrals: list[Integral] = field(default_factory=list)
    rough: list[Integral] = field(default_factory=list)
    loads: list[tuple[Node, Load]] = field(default_factory=list)

    @property
    def roots(self) -> list[Node]:
        """The coefficients of all integrals."""
        return [node for i in self.integrals + self.rough for node in i.terms.values()]

    @property
    def polygons(self) -> Polygons:
        """The mesh."""
        return self.domain.polygons

    def over(self, *measures: str) -> list[Integral]:
        """The integrals with some measures."""
        return [integral for integral in self.integrals if integral.measure in measures]

    def is_symmetric(self) -> bool:
        """Whether exchanging the arguments leaves every term as it is written."""

        def mirrored(key: Key) -> Key:
            return key[1]._replace(kind="test"), key[0]._replace(kind="trial")

        return (
            self.spaces[0] == self.spaces[1]
            and not is_callback(self.form.stabilization)
            and all(
                i.terms.get(mirrored(k)) is c for i in self.integrals for k, c in i.terms.items()
            )
        )


def is_callback(value: Any) -> bool:
    """Whether this is a Python callable; UFL expressions can be called too."""
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def _label(integral: Any) -> str:
    text, subdomain = str(integral.integrand()), integral.subdomain_id()
    text = text.replace("v_0", "v").replace("v_1", "u").replace("(conj((", "((")
    text = text if len(text) <= 200 else text[:200] + " ..."
    measure = _MEASURES.get(integral.integral_type(), integral.integral_type())
    return f"{text} * {measure}" + ("" if subdomain == "everywhere" else f"({subdomain})")


def naming(label: str) -> AbstractContextManager[None]:
    """Put the term into the message of a ValueError."""
    return about(f"In the term {label}")


def _expand(root: Node) -> dict[tuple[Node, ...], Node]:
    """The coefficient of each product of markers and arguments."""

    def key_of(node: Node) -> tuple[Node, ...]:
        if node.op != "leaf":
            raise ValueError(
                "It is not linear in its test or trial function. For a nonlinear problem, write it "
                "with a vemx.Function and use NonlinearProblem."
            )
        return (node,)

    return nodes.split(
        root,
        lambda leaf: leaf.value.kind in ("test", "trial", "marker"),
        key_of,
        lambda a, b: tuple(sorted(a + b, key=lambda leaf: leaf.value.kind)),
        (),
        strip=True,
    )


def _check_key(key: Key, spaces: tuple[FunctionSpace, ...]) -> None:
    kinds, expected = [leaf.kind for leaf in key], ["test", "trial"][: len(spaces)]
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
    for leaf, space in zip(key, spaces, strict=True):
        if 0 < space.sobolev < sum(leaf.alpha):
            raise ValueError(
                too_many_derivatives(f"the {leaf.kind} function", sum(leaf.alpha), space)
            )


def _check_sides(root: Node, measure: str, spaces: tuple[FunctionSpace, ...]) -> None:
    for leaf in nodes.leaves_of([root]):
        if measure == "dx" and leaf.kind in ("FacetNormal", "FacetArea"):
            raise ValueError(f"{leaf.kind} has no meaning inside a cell. Use it with ds or dS.")
        if measure != "dS" and leaf.side:
            raise ValueError("A restriction ('+' or '-') has a meaning only with dS.")
        if measure == "dS" and not leaf.side and not _is_continuous(leaf, spaces):
            name = leaf.source if leaf.source is not None else leaf.kind
            raise ValueError(
                f"The value of {name} differs between the two sides of an edge. Restrict it with "
                "('+'), ('-'), avg or jump."
            )


def _is_continuous(leaf: Leaf, spaces: tuple[FunctionSpace, ...]) -> bool:
    if leaf.kind in ("test", "trial", "virtual", "native"):
        space = (
            leaf.source.function_space if leaf.source is not None else spaces[leaf.kind == "trial"]
        )
        return leaf.alpha == (0, 0) and space.ufl_element() in ufl.H1
    return leaf.kind in ("marker", "constant", "SpatialCoordinate", "FacetArea")


def _regions(domain: Domain, integral: Any, known: dict[Any, Any]) -> Bools | None:
    """The mask of an integral's triangles or edges; one object for equal measures. Collective."""
    polygons, subdomain, data = domain.polygons, integral.subdomain_id(), integral.subdomain_data()
    if subdomain in ("everywhere", "otherwise"):
        return None
    kind = integral.integral_type()
    dim = 2 if kind == "cell" else 1
    if (dim, id(data)) not in known:
        values = polygons.edge_tags if dim == 1 else polygons.cell_tags
        if data is not None:
            values = tags.from_meshtags(domain, dim, data)
        elif dim == 2 and values is not None:
            values = values[polygons.triangle_cells]
        known[dim, id(data)] = values
    if (kind, id(data), subdomain) not in known:
        chosen = subdomain if isinstance(subdomain, tuple) else (subdomain,)
        masks = [tags.resolve(polygons, dim, known[dim, id(data)], tag) for tag in chosen]
        known[kind, id(data), subdomain] = mask = np.any(masks, axis=0)
        if dim == 1 and not polygons.comm.allreduce(len(edges_of(polygons, _MEASURES[kind], mask))):
            where, other = ("the boundary", "dS") if kind == "exterior_facet" else ("inside", "ds")
            raise ValueError(f"No edge with the tag {subdomain} lies on {where}. Use {other}.")
    return known[kind, id(data), subdomain]


def edges_of(polygons: Polygons, measure: str, region: Bools | None) -> Any:
    """The owned edges over which ds or dS runs."""
    edges = polygons.boundary_edges
    if measure == "dS":
        edges = np.flatnonzero(polygons.edge_corners[: polygons.edges.num_owned, 1] >= 0)
    return edges if region is None else edges[region[edges]]


def _with_rule(template: Integral, polygons: Polygons, terms: Any, given: Any, k: int) -> Integral:
    """An integral of terms {argument nodes: coefficient}, with the degree that they need."""
    degree = max(c.degree + sum(leaf.degree for leaf in key) for key, c in terms.items())
    exact = all(c.polynomial for c in terms.values())
    # The error of a rule of degree 2 k + 2 is two orders below that of the method in L2.
    rule = quadrature_degree(polygons, degree, exact, 2 * k, 2 * k + 2 if k else MAX_ESTIMATE)
    if given is not None and given >= 0:
        rule, exact = int(given), exact and given >= degree
    plain = {tuple(leaf.value for leaf in key): c for key, c in terms.items()}
    return replace(template, degree=rule, exact=exact, terms=plain)


def _merge(integrals: list[Integral], new: Integral) -> None:
    """Append an integral, or add it to one whose rule gives the same numbers."""
    for old in integrals:
        same_rule = (old.exact and new.exact) or old.degree == new.degree
        if old.measure == new.measure and old.region is new.region and same_rule:
            for key, coefficient in new.terms.items():
                old.terms[key] = old.terms.get(key, nodes.ZERO) + coefficient
            old.degree, old.exact = max(old.degree, new.degree), old.exact and new.exact
            old.label += f" + {new.label}"
            return
    integrals.append(new)


def _read_integral(terms: Terms, integral: Any, known: dict[Any, Any]) -> None:
    if integral.integral_type() not in _MEASURES:
        raise ValueError(
            "Only dx, ds and dS are supported. For values at points, use vemx.Points, and for "
            "lines, vemx.LineIntegrals."
        )
    if integral.ufl_domain() is not terms.domain:
        raise ValueError("It is integrated over another mesh than the rest of the form.")
    measure, metadata = _MEASURES[integral.integral_type()], integral.metadata()
    if metadata.get("quadrature_rule", "default") != "default":
        raise ValueError("quadrature_rule is not supported. Set quadrature_degree instead.")
    (root,) = scalarize(integral.integrand())
    _check_sides(root, measure, terms.spaces)
    template = Integral(
        measure, _regions(terms.domain, integral, known), 0, True, {}, _label(integral)
    )

    plain: dict[tuple[Node, ...], Node] = {}
    rough: dict[tuple[Node, ...], Node] = {}
    for key, coefficient in _expand(root).items():
        markers = [leaf.value.source.meaning for leaf in key if leaf.value.kind == "marker"]
        arguments = key[len(markers) :]
        _check_key(tuple(leaf.value for leaf in arguments), terms.spaces)
        Fields(terms.polygons, [coefficient])
        if markers and len(terms.spaces) != 1:
            raise ValueError(
                "J(v) and loads from as_source belong in linear forms. Write bilinear forms in u "
                "and v; for a number, use J(uh) or call the functionals on uh."
            )
        if not markers:
            plain[arguments] = coefficient
        elif isinstance(markers[0], Load):
            constant_value(coefficient)
            terms.loads.append((coefficient, markers[0]))
        else:
            rough[arguments] = rough.get(arguments, nodes.ZERO) + coefficient

    given, k = metadata.get("quadrature_degree"), max((V.degree for V in terms.spaces), default=0)
    if plain:
        _merge(terms.integrals, _with_rule(template, terms.polygons, plain, given, k))
    if rough:
        raised = {(nodes.leaf(v.value, degree=v.degree + 3),): c for (v,), c in rough.items()}
        _merge(terms.rough, _with_rule(template, terms.polygons, raised, given, k + 2))


def _spaces(arguments: Any) -> tuple[FunctionSpace, ...]:
    spaces = tuple(v.ufl_function_space() for v in arguments)
    if not all(isinstance(space, FunctionSpace) for space in spaces):
        raise ValueError(
            "The test and trial functions must belong to a space from vemx.functionspace. Use "
            "dolfinx.fem to assemble a finite element form."
        )
    if any(v.part() is not None for v in arguments):
        raise ValueError(MIXED)
    if [v.number() for v in arguments] not in ([], [0], [0, 1]):
        raise ValueError(
            "A form needs one test function, and may have one trial function beside it. This one "
            f"has the arguments numbered {[v.number() for v in arguments]}."
        )
    if any(space.mesh.polygons is not spaces[0].mesh.polygons for space in spaces):
        raise ValueError("The test and the trial function must live on the same mesh.")
    return spaces


def read(form: Form, test_space: FunctionSpace | None = None) -> Terms:
    """Take a form apart. Collective.

    Args:
        form: The form.
        test_space: The space of a linear form that may be a bare load, or zero.
    """
    given = form.ufl_form
    if isinstance(given, Load):
        space = test_space or given.space
        if space is None:
            raise ValueError(
                "A load on its own does not know its space. Pass it as the L of LinearProblem or "
                "assemble_system, or call assemble(load, space=V)."
            )
        return Terms(form, space.ufl_domain(), (space,), loads=[(nodes.ONE, given)])
    integrals = list(given.integrals()) if isinstance(given, ufl.Form) else []
    if isinstance(given, ufl.ZeroBaseForm):
        spaces = _spaces(given.arguments())
    else:
        found = {v for i in integrals for v in extract_arguments(i.integrand())}
        spaces = _spaces(sorted(found, key=lambda v: v.number()))
    if not spaces and test_space is not None and all(i.integrand() == 0 for i in integrals):
        spaces = (test_space,)
    if not spaces and not integrals:
        raise ValueError("The form is empty: UFL has simplified it to zero, and its mesh is lost.")
    domain = spaces[0].ufl_domain() if spaces else integrals[0].ufl_domain()
    if not isinstance(domain, Domain):
        raise ValueError("The form does not live on a vemx mesh. Assemble it with dolfinx.fem.")
    terms = Terms(form, domain, spaces)
    known: dict[Any, Any] = {}
    for integral in integrals:
        with naming(_label(integral)):
            _read_integral(terms, integral, known)
    return terms
