"""Adding the stabilising terms that the user did not write."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vemx.forms import derivatives
from vemx.forms.form import is_callback
from vemx.forms.stabilization import couplings, products
from vemx.forms.stabilization.couplings import Coupling
from vemx.forms.stabilization.derivative import Derivative
from vemx.forms.stabilization.factors import ADVECTION_SHARE, DIAMETER, Coefficients, trace_weight
from vemx.forms.stabilization.reactions import Capacities
from vemx.forms.stabilization.upwind import jump_penalty
from vemx.forms.terms import Integral, Key, Original, Terms, by_leaves, expand, merged
from vemx.parallel import warn
from vemx.space import nodes
from vemx.space.evaluation import quadrature_degree
from vemx.space.functionspace import FunctionSpace
from vemx.space.nodes import BY_CELL, ONE, ZERO, Leaf, Node
from vemx.space.scalarize import components, field

#: The dofmap and the two components of each pair of fields that the user has stabilised.
type Pairs = frozenset[tuple[Any, int, int]]
#: An integral that gives the measure, the region and the rule, and a whole integrand for it.
type Integrand = tuple[Integral, Node]

#: A factor that is not linear in the coefficients needs no accuracy, and has a rule of its own.
_ROUGH_RULE = 2
_LABEL = "the stabilization"


@dataclass(frozen=True)
class Setting:
    """What a problem tells the stabilisation of its forms.

    Attributes:
        written: The pairs of fields that have a stabilisation in one of its forms.
        unknown: The Function of a residual, by which nonlinear terms are linearised.
        frozen: Whether a derivative leaves the factors out, as a symmetric solver needs.
        capacities: For a load, what the reaction terms of the matrix depend on.
        matrix: For a load, the couplings of the matrix.
    """

    written: Pairs = frozenset()
    unknown: Any = None
    frozen: bool = False
    capacities: Capacities = frozenset()
    matrix: tuple[Coupling, ...] = ()


def written_pairs(terms: Terms) -> Pairs:
    """The pairs of fields for which a form has terms from `stabilization`."""
    keys = (key for o in terms.originals for integral in o.stabilizing for key in integral.terms)
    return frozenset(
        (_space_of(k[-1], terms).dofmap, k[-2].component, k[-1].component) for k in keys
    )


def _space_of(leaf: Leaf, terms: Terms) -> FunctionSpace:
    return terms.spaces[leaf.kind == "trial"] if leaf.source is None else leaf.source.function_space


class _Field:
    """The terms that stabilise one field against one argument, both of the same space."""

    def __init__(
        self, found: list[Coupling], space: FunctionSpace, terms: Terms, setting: Setting
    ) -> None:
        self._found, self._space, self._form, self._setting = found, space, terms.form, setting
        self._v, self._w = (Leaf(leaf.kind, leaf.source) for leaf in (found[0].v, found[0].w))
        self._coefficients = Coefficients(found)
        self._rough = Integral("dx", self._coefficients.region, _ROUGH_RULE, False, {}, _LABEL)

    def _term(self, view: products.Remainder, row: int, column: int, factor: Node) -> Node:
        """A factor times two remainders, unless the user has stabilised that pair."""
        written, dofmap = self._setting.written, self._space.dofmap
        if (dofmap, row, column) in written or {(dofmap, c, c) for c in (row, column)} <= written:
            return ZERO
        v = field(self._v._replace(component=row, view=view), self._space)
        return factor * v * field(self._w._replace(component=column, view=view), self._space)

    def _weight(self, order: int) -> Node:
        return nodes.leaf(Leaf("weight", self._space.dofmap, order), BY_CELL)

    def _traces(self) -> Iterator[tuple[Coupling, Node]]:
        """The couplings that add to the mean eigenvalue of their order, and what they add."""
        for c in self._found:
            if (share := trace_weight(c.v, c.w)) and c.v.order <= self._space.sobolev:
                yield c, nodes.number(share) * self._weight(c.v.order) * c.coefficient

    def trace(
        self, view: products.Remainder, skip: frozenset[int] = frozenset()
    ) -> list[Integrand]:
        """The factor that is linear in the form, without the diffusion of some components."""
        return [
            (c.integral, self._term(view, c.v.component, c.w.component, factor))
            for c, factor in self._traces()
            if c.v.order != 1 or skip.isdisjoint((c.v.component, c.w.component))
        ]

    def scaled(self) -> list[Integrand]:
        """The same, but with the shear stiffness in elasticity, and a share of the advection."""
        coefficients, factors = self._coefficients, []
        for pair in coefficients.displacements:
            shear = coefficients.shear_stiffness(pair)
            leaves = (w.value for w in shear.leaves if w.value.kind == "virtual")
            if any(w.order and w.source.function_space == self._space for w in leaves):
                # A nonlinear material may lose its stiffness, but the factor must keep its sign.
                shear = nodes.sign(coefficients.stiffness(pair)) * nodes.operation("Abs", shear)
            factors += [(c, shear) for c in pair]
        for c in coefficients.components:
            share = nodes.number(ADVECTION_SHARE) * DIAMETER * coefficients.speed(c)
            factors.append((c, self._damping_sign(c) * share))
        elastic = frozenset(c for pair in coefficients.displacements for c in pair)
        return self.trace(products.DEFAULT, elastic) + [
            (self._rough, self._term(products.DEFAULT, c, c, self._weight(1) * factor))
            for c, factor in factors
        ]

    def _damping_sign(self, component: int) -> Node:
        """The sign with which a term damps the field: that of the diffusion, where there is any."""
        coefficients, setting = self._coefficients, self._setting
        diffusion, reaction = coefficients.diffusion(component)[0], coefficients.reaction(component)
        is_unknown = self._w.source is None or self._w.source is setting.unknown
        if self._form.upwind and (
            is_unknown or not (setting.matrix or setting.unknown is not None)
        ):
            without = nodes.where("LT", reaction, ZERO, -ONE, ONE)
            return nodes.where("EQ", diffusion, ZERO, without, nodes.sign(diffusion))
        # Streamline diffusion tests the time derivative with b . grad(v). That looks like an
        # advection in the matrix, so the old value must get the same share.
        if diffusion is ZERO and {(1, 0), (1, 1)} <= {c.orders for c in setting.matrix}:
            return nodes.sign(reaction) if all(c.orders != (0, 1) for c in self._found) else ZERO
        return nodes.sign(diffusion)

    def diagonal(self) -> list[Integrand]:
        """The product that is scaled dof by dof."""
        found = []
        for component in self._coefficients.components:
            block = [c for c in self._found if c.v.component == c.w.component == component]
            principal = [
                _alone(c, (c.v, c.w), c.coefficient) for c in block if len(set(c.orders)) == 1
            ]
            floor = [_alone(c, (), f) for c, f in self._traces() if any(c is b for b in block)]
            if floor:
                view = products.Diagonal(merged(principal), merged(floor))
                found.append((self._rough, self._term(view, component, component, ONE)))
        return found

    def fixed(self, choice: Any, integrals: list[Integral]) -> list[Integrand]:
        """A factor or a matrix that the user gave, on the cells that some integrals touch."""
        space, polygons, factor = self._space, self._space.mesh.polygons, ONE
        if is_callback(choice):
            view: products.Remainder = products.FromCallback(choice, space.dofmap)
        elif isinstance(choice, str):
            view = products.DOFI_DOFI
        else:
            view = products.DOFI_DOFI if space.dofmap.enhancement == "paper" else products.DEFAULT
            (factor,) = components(choice, ())
        region = None
        if all(integral.region is not None for integral in integrals):
            inside = np.any(np.array([integral.region for integral in integrals]), axis=0)
            region = np.isin(polygons.triangle_cells, polygons.triangle_cells[inside])
        degree = quadrature_degree(polygons, factor.degree, factor.polynomial)
        rule = Integral("dx", region, degree, False, {}, _LABEL)
        return [(rule, self._term(view, c, c, factor)) for c in range(space.block_size)]

    def upwind(self) -> list[Integrand]:
        """The penalty on the interior edges."""
        space = self._space
        rule = Integral("dS", None, 2 * space.degree - 1, False, {}, "the upwind penalty")
        pairs = (
            (self._v._replace(component=c), self._w._replace(component=c))
            for c in self._coefficients.components
        )
        return [
            (rule, jump_penalty(self._coefficients, v, w, space, self._damping_sign(v.component)))
            for v, w in pairs
        ]

    def following_form(self) -> list[Integrand]:
        """The terms of a choice that reads its factor from the form."""
        choice = self._form.stabilization
        if choice == "trace":
            return self.trace(products.DOFI_DOFI)
        return self.scaled() if choice == "scaled" else self.diagonal()


def _alone(coupling: Coupling, key: Key, node: Node) -> Integral:
    return replace(coupling.integral, terms={key: node})


def follows_form(choice: Any) -> bool:
    """Whether a choice of `form` reads its factor from the form."""
    return isinstance(choice, str) and choice != "dofi"


def _fixed_field(
    fields: list[list[Coupling]], integrals: list[Integral], space: FunctionSpace, unknown: Any
) -> list[list[Coupling]]:
    """The one Function of a linear form, if any, that gets a stabilisation of fixed size."""
    found = [f for f in fields if any(len(set(c.orders)) == 1 for c in f)]
    if not found:
        slopes = couplings.slopes(integrals, space, lambda v, w: v != w)
        found = couplings.by_field(
            [
                c
                for c in slopes
                if c.w.source is unknown or c.w not in nodes.leaves_of([c.coefficient])
            ]
        )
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
    if {(space.dofmap, c, c) for c in range(space.block_size)} <= setting.written:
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
    groups, result = couplings.by_field(found), []
    for one in (_Field(group, space, terms, setting) for group in groups):
        result += one.following_form() if follows_form(choice) else []
        result += one.upwind() if form.upwind else []
    if choice is not None and not follows_form(choice):
        if len(original.spaces) == 1:
            groups = _fixed_field(groups, integrals, space, preferred)
            groups = [
                g for g in groups if setting.unknown is None or g[0].w.source is setting.unknown
            ]
        result += [
            t for g in groups for t in _Field(g, space, terms, setting).fixed(choice, integrals)
        ]
    return result


def _between_spaces(original: Original, terms: Terms, setting: Setting) -> Iterator[Integrand]:
    """The terms of a bilinear form whose arguments differ in their spaces.

    Such a form is the derivative of a linear one by a coefficient, once UFL has carried that out,
    or its adjoint. So each argument in turn is read as a coefficient of a linear form in the other.
    """
    integrals = [i for i in original.integrals if i.measure == "dx"]
    for side, space in enumerate(original.spaces):
        others = {key[1 - side]: None for integral in integrals for key in integral.terms}
        for other in others if space.sobolev else ():
            linear = [
                replace(
                    i, terms={(k[side],): c for k, c in i.terms.items() if k[1 - side] == other}
                )
                for i in integrals
            ]
            argument = field(other, original.spaces[1 - side])
            for group in couplings.by_field(couplings.of_functions(linear, space)):
                found = _Field(group, space, terms, setting).following_form()
                yield from ((rule, argument * node) for rule, node in found)


def _differentiated(
    found: list[Integrand], original: Original, terms: Terms, setting: Setting
) -> list[Integrand]:
    for step in original.steps:
        derivative = Derivative(step, setting.frozen)
        if setting.unknown is None and any(map(derivative.changes_product, (t for _, t in found))):
            warn(
                terms.polygons.comm,
                'This derivative leaves out the change of stabilization="diagonal", so it is not '
                "exact. Use the default stabilization, or write it with vemx.stabilization.",
            )
        found = [(rule, derivative(node)) for rule, node in found]
    return found


def stabilize(terms: Terms, setting: Setting) -> Terms:
    """Add the automatic terms to a form that has been taken apart, and return it."""
    setting, added = replace(setting, written=setting.written | written_pairs(terms)), []
    if terms.form.upwind and terms.spaces and not terms.spaces[0].sobolev:
        raise ValueError(
            "upwind=True is for continuous spaces. On piecewise polynomials, write an upwind flux "
            "with dS."
        )
    for original in (o for o in terms.originals if o.spaces):
        found: list[Integrand] = []
        if original.spaces[0] != original.spaces[-1]:
            if follows_form(terms.form.stabilization):
                found = list(_between_spaces(original, terms, setting))
        elif original.spaces[0].sobolev:
            found = _of_one_space(original, terms, setting)
        for rule, node in _differentiated(found, original, terms, setting):
            if node is not ZERO:
                added.append(replace(rule, terms=by_leaves(expand(node))))
    terms.stabilizing = merged(terms.stabilizing + added)
    return terms
