"""The budget of a solved problem: what each part of the boundary and each term brings in."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from vemx.arrays import Floats
from vemx.errors import about
from vemx.expression.leaves import VirtualFunction
from vemx.expression.nodes import leaves_of
from vemx.forms.blocks import Blocks
from vemx.forms.form import as_form
from vemx.forms.layout import Layout
from vemx.forms.loads import Load
from vemx.forms.reading import take_apart
from vemx.forms.terms import Integral, Terms
from vemx.solvers.flows import Flows, Signed
from vemx.space.bcs import DirichletBC
from vemx.space.function import Function

type Row = tuple[str, Floats]


@dataclass(frozen=True, repr=False)
class Budget:
    """What enters the domain, row by row. What leaves is negative. It prints as a table.

    Attributes:
        flows: The net inflow of each part of the boundary, each load and each exchange term.
    """

    flows: dict[str, Any]

    @property
    def imbalance(self) -> Any:
        """The sum of all rows, which is zero but for round-off and the solver's tolerance."""
        return sum(self.flows.values())

    def __getitem__(self, name: str) -> Any:
        return self.flows[name]

    def __repr__(self) -> str:
        width = max(map(len, ["imbalance", *self.flows]))
        rows = [*self.flows.items(), ("imbalance", self.imbalance)]
        lines = [f"{n:<{width}}" + "".join(f"{x:>15.7g}" for x in np.ravel(f)) for n, f in rows]
        heading = f"{'':<{width}}{'net inflow':>15}"
        return "\n".join([heading, *lines[:-1], "-" * len(lines[-1]), lines[-1]])


def _boundary_rows(flows: Flows) -> Iterator[Row]:
    """Each named group once, and then whatever else has a flow."""
    topology, comm = flows.space.topology, flows.space.mesh.comm
    is_outer, rest = flows.facets_at(None), np.ones(len(flows.by_facet), dtype=bool)
    for name, (dim, tag) in topology.groups.items():
        if dim == topology.dim - 1 and topology.facet_tags is not None:
            own = rest & (topology.facet_tags[: len(rest)] == tag)
            if comm.allreduce(bool(is_outer[own].any() or flows.by_facet[own].any())):
                rest &= ~own
                yield name, -flows.through(own)
    if comm.allreduce(bool((rest & is_outer).any())):
        is_all = not comm.allreduce(bool((~rest).any()))
        yield "boundary" if is_all else "other boundary", -flows.through(rest & is_outer)
    if (inside := flows.through(rest & ~is_outer) + flows.total(flows.loose)).any():
        yield "other fixed values", -inside


def _label(integral: Integral, terms: Terms) -> str:
    """Terms with one measure of their own share a row, such as the two halves of C (u - h) v."""
    measure, topology = integral.label.rpartition(" * ")[2], terms.topology
    if measure == "dx":
        return integral.label if len(integral.label) <= 60 else f"{integral.label[:50]}... * dx"
    for name, (dim, tag) in topology.groups.items():
        if measure == f"{'dx' if dim == topology.dim else 'dS'}({tag})":
            return f"terms on {name}"
    return f"terms in {measure}"


def _has_flow(integral: Integral) -> bool:
    """A derivative of the test function 1 vanishes, and terms in ds belong to the boundary."""
    return integral.measure != "ds" and any(not key[0].order for key in integral.terms)


def _as_written(terms: Terms) -> list[Integral]:
    if any(original.steps for original in terms.originals):
        return terms.integrals
    return [integral for original in terms.originals for integral in original.integrals]


def _written_rows(flows: Flows, left_out: set[str]) -> Iterator[Row]:
    count = 0
    for terms, sign, _ in flows.forms:
        for integral in filter(_has_flow, _as_written(terms)):
            if integral.label not in left_out:
                yield _label(integral, terms), flows.of_terms(terms, sign, [integral])
        for integral in filter(_has_flow, terms.rough):
            yield _label(integral, terms), flows.of_terms(terms, sign, [], rough=[integral])
        for outer, load in terms.loads:
            for term in load.terms:
                count, one = count + 1, [(outer, Load([term]))]
                label = f"load {count}: {type(term[1]).__name__}"
                yield label, flows.of_terms(terms, sign, [], loads=one)


def _named_row(flows: Flows, term: Any) -> Floats:
    """A term that holds the unknown stands on the left-hand side, and any other is a source."""
    pieces = _sides(as_form(term).ufl_form, flows)
    holds_unknown = any(
        len(terms.spaces) == 2
        or any(
            isinstance(leaf, VirtualFunction) and leaf.source is flows.u
            for leaf in leaves_of(terms.roots)
        )
        for terms in pieces
    )
    if any(
        integral.measure == "ds" for terms in pieces for integral in terms.integrals + terms.rough
    ):
        raise ValueError("Terms in ds are in the rows of the boundary already. Leave it out.")
    sign = -1.0 if holds_unknown else 1.0
    rows = (flows.of_terms(t, sign, t.integrals, rough=t.rough, loads=t.loads) for t in pieces)
    return sum(rows, np.zeros(flows.space.stride))


def _sides(given: Any, flows: Flows) -> list[Terms]:
    """A form or a load, as a bilinear and a linear form if it is the sum of both."""
    forms = [given]
    if isinstance(given, ufl.Form) and len(given.arguments()) == 2:
        forms = [ufl.lhs(given), -ufl.rhs(given)]
    forms = [f for f in forms if isinstance(f, Load) or (isinstance(f, ufl.Form) and not f.empty())]
    found = [take_apart(as_form(form), flows.space) for form in forms]
    if any(not terms.spaces or terms.spaces[0] != flows.space for terms in found):
        raise ValueError("It must be a term of the problem's forms, with their test function.")
    return found


def budget_of(flows: Flows, names: Mapping[str, Any] | None, storage: Any = None) -> Budget:
    """The budget, with the user's rows for the terms or else one for each as it is written.

    ``storage`` is the pair of a time step's bilinear and linear term, which share a row.
    """
    if not isinstance(names, Mapping | None):
        raise ValueError('names must be a dict such as {"recharge": f * v * dx}.')
    terms: list[Row] = (
        [] if storage is None else [("storage", _named_row(flows, storage[0] - storage[1]))]
    )
    if names is None:
        stored = [take_apart(as_form(side)) for side in storage or ()]
        terms += _written_rows(flows, {i.label for t in stored for i in _as_written(t)})
    for name, term in (names or {}).items():
        with about(f"The budget's row {name!r}"):
            terms.append((str(name), _named_row(flows, term)))
    rows: dict[str, Any] = {}
    boundary = list(_boundary_rows(flows))
    size = sum(np.abs(flow).sum() for _, flow in boundary + terms)
    rest = flows.inflow - sum(flow for _, flow in terms)
    terms += [("other terms", rest)] if np.abs(rest).sum() > 1e-9 * size else []
    for name, flow in terms:
        rows[name] = rows.get(name, 0.0) + flow
    named = {(f"{name} (boundary)" if name in rows else name): flow for name, flow in boundary}
    return Budget({name: flows.shaped(flow + 0.0) for name, flow in (named | rows).items()})


class Balanced:
    """What both kinds of problem can tell about the flows of their solution."""

    u: Any
    functions: list[Function]
    layout: Layout
    bilinear_blocks: Blocks
    bcs: Sequence[DirichletBC]
    solver: Any

    @property
    def bilinear(self) -> Terms:
        """The terms of the matrix, if the problem has one field."""
        return self.bilinear_blocks.only()

    def signed_forms(self, field: int) -> list[Signed]:
        """The blocks of the equation of one field, with their signs in the residual."""
        raise NotImplementedError

    def flows(self, space: Any = None) -> Flows:
        """The flows through all facets, in the equation of one field."""
        if space is None and len(self.layout) > 1:
            raise ValueError(
                "The problem has several fields. Say whose equation to balance, as in "
                "flux(where, space=V) or budget(space=V)."
            )
        field = 0 if space is None else self.layout.field_of(space, "space")
        if self.solver.getConvergedReason() <= 0:
            raise ValueError("The problem has no solution yet. Call its solve() first.")
        bcs = self.layout.conditions(self.bcs)[field]
        return Flows(self.functions[field], bcs, self.signed_forms(field))

    def flux(self, where: Any = None, *, space: Any = None) -> Any:
        """What flows out through a part of the boundary, after `solve`.

        It comes from the residual, and so balances the loads exactly. A facet without a Dirichlet
        condition has the flow of its ``ds`` terms.

        Args:
            where: As for `boundary_dofs`; by default the whole boundary.
            space: With several fields, the space whose test functions give the equation.

        Returns:
            A number, or one for each component.
        """
        return self.flows(space).flux(where)

    def budget(self, names: Mapping[str, Any] | None = None, *, space: Any = None) -> Budget:
        """What enters through each named part of the boundary and by each term, after `solve`.

        Args:
            names: The terms that get rows, by their labels. A term that holds the unknown is given
                as it stands on the left-hand side, such as ``C * (u - stage) * v * dl``, and any
                other as a source. By default each term as it is written gets a row.
            space: As for `flux`.
        """
        if names and len(self.layout) > 1:
            raise ValueError("names is for problems of one field. Leave it out, for a row a term.")
        return budget_of(self.flows(space), names)
