"""A form as a sum of terms: the coefficient of each product of derivatives of its arguments."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

from vemx.arrays import Bools, Floats, Ints
from vemx.errors import about
from vemx.expression import nodes
from vemx.expression.leaves import Argument, Field, Leaf, LoadMark, VirtualFunction
from vemx.expression.nodes import Node
from vemx.forms.derivatives import Step
from vemx.forms.form import Form, is_callback
from vemx.forms.loads import Load
from vemx.forms.scattered import ScatteredPoints
from vemx.mesh.native import Domain
from vemx.mesh.topology import Topology
from vemx.parallel import Comm
from vemx.space.functionspace import FunctionSpace

#: The test function's leaf and the trial function's, as far as the form has them. The key of a
#: stabilising term ends with its two remainders, each of which is an argument's or a Function's.
type Key = tuple[Any, ...]


@runtime_checkable
class Support(Protocol):
    """The points or lines over which ``H.measure`` runs. Their methods are collective.

    Attributes:
        dimension: 0 for points and 1 for lines.
        radius: That of the circles or spheres over which they are spread, or None.
    """

    dimension: int
    radius: Any

    def expressions(self) -> list[Any]:
        """The UFL expressions on which their places depend."""

    def state(self, comm: Comm) -> Floats | None:
        """Numbers that change when they move, or None if those are not valid."""

    def scattered(
        self, topology: Topology, degree: int, entry: int | None, split: bool = False
    ) -> ScatteredPoints:
        """The quadrature of some degree, on one of them or on all, and on thirds if ``split``."""

    def check_as_term(self, space: FunctionSpace) -> None:
        """Warn if a load there is not to be trusted."""

    def check_resolution(self, space: FunctionSpace) -> None:
        """Warn if the cells are too large for the radius."""


@dataclass(eq=False)
class Integral:
    """Terms that share a region and a quadrature rule.

    Attributes:
        measure: "dx", "ds", "dS", or "dH" for the measure of some functionals H.
        region: A mask of the local simplices or facets, or None for all.
        degree: The degree of the rule.
        exact: Whether that rule, and so any higher one, is exact.
        terms: The coefficient of each key.
        label: How messages name it.
        integrands: For terms in J(v), the user's expressions that hold them.
        from_scalar: Whether it is the derivative of an integral without a test function.
        support: For "dH", those functionals.
        entry: The number of the one over which it runs, or None for all.
    """

    measure: str
    region: Bools | None
    degree: int
    exact: bool
    terms: dict[Key, Node]
    label: str
    integrands: tuple[Any, ...] = ()
    from_scalar: bool = False
    support: Support | None = None
    entry: int | None = None

    def scaled(self, factor: float, trial: Any = None) -> "Integral":
        """A multiple of it, as a linear term. A Function takes the place of any trial function."""
        terms: dict[Key, Node] = {}
        for (v, *others), coefficient in self.terms.items():
            known = others[0].known(trial).node if others else nodes.ONE
            terms[v,] = terms.get((v,), nodes.ZERO) + nodes.number(factor) * coefficient * known
        return replace(self, terms=terms)


@dataclass
class Original:
    """Integrals as they were before UFL's ``derivative`` or ``diff`` was applied to them.

    The automatic stabilisation is read from these, and then differentiated by the same steps.

    Attributes:
        steps: What was applied. There are none for the integrals that stand as they are.
        spaces: The spaces of their arguments.
        integrals: One for each integral that the user wrote.
        stabilizing: The stabilising terms that the user wrote.
    """

    steps: tuple[Step, ...]
    spaces: tuple[FunctionSpace, ...]
    integrals: list[Integral] = field(default_factory=list)
    stabilizing: list[Integral] = field(default_factory=list)


@dataclass
class Terms:
    """A form, taken apart.

    Attributes:
        spaces: The test space and the trial space, as far as the form has them.
        integrals: The terms in the arguments themselves.
        stabilizing: The stabilisation in the cells, and the upwind penalty on the facets.
        rough: The terms in J(v).
        loads: Pairs of a constant factor and a load.
        originals: What the integrals were made from.
        regions: The mask of each measure, tag and ``subdomain_data`` that the form names.
        mesh_tags: The mesh's cell tags and facet tags, as they were when the form was read.
        bcs: The Dirichlet conditions of its problem on the test space, which J respects in loads.
    """

    form: Form
    domain: Domain
    spaces: tuple[FunctionSpace, ...]
    integrals: list[Integral] = field(default_factory=list)
    stabilizing: list[Integral] = field(default_factory=list)
    rough: list[Integral] = field(default_factory=list)
    loads: list[tuple[Node, Load]] = field(default_factory=list)
    originals: list[Original] = field(default_factory=list)
    regions: dict[tuple[str, Any, Any], Bools] = field(default_factory=dict)
    mesh_tags: tuple[Ints | None, Ints | None] = (None, None)
    bcs: Sequence[Any] = ()

    def conditions_of_companion(self) -> list[Any]:
        """The conditions that the terms in J(v) respect: those of J and those of the problem."""
        views = {key[0].view for integral in self.rough for key in integral.terms}
        if len(views) > 1:
            raise ValueError(
                "The form holds companions with different bcs. Use one vemx.Companion for all its "
                "terms, or assemble them one by one."
            )
        return [*self.bcs, *(bc for view in views for bc in view.bcs)]

    @property
    def roots(self) -> list[Node]:
        """All nodes whose values assembly needs."""
        integrals = self.integrals + self.stabilizing + self.rough
        found = [node for i in integrals for node in i.terms.values()]
        for leaf in (leaf for i in self.stabilizing for key in i.terms for leaf in key):
            found += list(leaf.view.roots) if leaf.is_remainder else []
            found += [leaf.node] if isinstance(leaf, VirtualFunction) else []
        return found

    @property
    def topology(self) -> Topology:
        """The mesh."""
        return self.domain.topology

    @property
    def in_cells(self) -> list[Integral]:
        """The cell integrals that the user wrote."""
        return [integral for integral in self.integrals if integral.measure == "dx"]

    @property
    def joins_cells(self) -> bool:
        """Whether a term may couple dofs that share no cell."""
        is_hosted = any(V.host is not V for V in self.spaces)
        return bool(self.over("dS") or (is_hosted and self.over("dH")))

    def over(self, *measures: str) -> list[Integral]:
        """The integrals with some measures, the stabilising ones included."""
        return [i for i in self.integrals + self.stabilizing if i.measure in measures]

    @property
    def is_zero(self) -> bool:
        """Whether there is nothing to assemble."""
        return not (self.integrals or self.stabilizing or self.rough or self.loads)

    def is_symmetric(self) -> bool:
        """Whether exchanging the arguments leaves every term as it is written."""
        return self.is_transpose_of(self)

    def is_transpose_of(self, other: "Terms") -> bool:
        """Whether exchanging the arguments turns every term into one of another form."""

        def has_mirror(integral: Integral) -> bool:
            terms = {_mirrored(key): node for key, node in integral.terms.items()}
            return any(
                _gives_same_numbers(integral, twin)
                and terms.keys() == twin.terms.keys()
                and all(twin.terms[key] is node for key, node in terms.items())
                for twin in other.integrals + other.stabilizing
            )

        return (
            self.spaces == other.spaces[::-1]
            and self.form.gradient == other.form.gradient
            and not is_callback(self.form.stabilization)
            and all(map(has_mirror, self.integrals + self.stabilizing))
        )


def _mirrored(key: Key) -> Key:
    swapped = (f.but(number=1 - f.number) if isinstance(f, Argument) else f for f in key)
    return tuple(sorted(swapped, key=_place_in_key))


def _gives_same_numbers(a: Integral, b: Integral) -> bool:
    """Whether two integrals have one place and equivalent rules. All ranks agree on that."""
    same_rule = (a.exact and b.exact) or a.degree == b.degree
    same_places = a.region is b.region and a.support is b.support
    return (a.measure, a.entry) == (b.measure, b.entry) and same_places and same_rule


def penalises_jumps(integrals: Iterable[Integral]) -> bool:
    """Whether a term on the interior facets tests with something that can jump there."""
    tested = (key[0] for i in integrals if i.measure == "dS" for key in i.terms)
    return any(
        not (v.takes_trace and v.space.family.has_trace(v.space.family.dim - 1)) for v in tested
    )


def is_stabilizing(key: Key) -> bool:
    """Whether a key is that of a stabilising term in a cell."""
    return bool(key) and key[-1].is_remainder


def naming(label: str) -> AbstractContextManager[None]:
    """Put the term into the message of a ValueError."""
    return about(f"In the term {label}")


def is_remainder(leaf: Leaf) -> bool:
    """Whether a leaf stands in a stabilising term."""
    return isinstance(leaf, Field) and leaf.is_remainder


def _place_in_key(leaf: Leaf) -> tuple[bool, int]:
    """Loads come first, then the test and the trial function, and then the remainders."""
    if isinstance(leaf, LoadMark):
        return False, -1
    return is_remainder(leaf), leaf.number if isinstance(leaf, Argument) else 2


def expand(root: Node) -> dict[tuple[Node, ...], Node]:
    """The coefficient of each product of loads, arguments and remainders."""

    def key_of(node: Node) -> tuple[Node, ...]:
        if node.op != "leaf":
            raise ValueError(
                "It is not linear in its test or trial function. For a nonlinear problem, write it "
                "with a vemx.Function and use NonlinearProblem."
            )
        return (node,)

    return nodes.split(
        root,
        lambda leaf: isinstance(leaf.value, Argument | LoadMark) or is_remainder(leaf.value),
        key_of,
        lambda a, b: tuple(sorted(a + b, key=lambda leaf: _place_in_key(leaf.value))),
        (),
        strip=True,
    )


def by_leaves(terms: dict[tuple[Node, ...], Node]) -> dict[Key, Node]:
    """The result of `expand`, with keys of leaves in place of their nodes."""
    return {tuple(leaf.value for leaf in key): node for key, node in terms.items()}


def merged(integrals: Iterable[Integral]) -> list[Integral]:
    """Integrals, with those added up whose rules give the same numbers."""
    result: list[Integral] = []
    for new in integrals:
        for old in result:
            if _gives_same_numbers(old, new):
                for key, coefficient in new.terms.items():
                    old.terms[key] = old.terms.get(key, nodes.ZERO) + coefficient
                old.degree, old.exact = max(old.degree, new.degree), old.exact and new.exact
                old.integrands += new.integrands
                old.label += "" if new.label in old.label else f" + {new.label}"
                break
        else:
            result.append(replace(new, terms=dict(new.terms)))
    return result


def facets_of(topology: Topology, measure: str, region: Bools | None) -> Ints:
    """The owned facets over which ds or dS runs."""
    facets = topology.interior_facets if measure == "dS" else topology.boundary_facets
    return facets if region is None else facets[region[facets]]
