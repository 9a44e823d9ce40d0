"""The automatic terms of one field, for each choice of `vemx.form`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vemx.element.base import Projection
from vemx.forms.form import is_callback
from vemx.forms.stabilization import products
from vemx.forms.stabilization.couplings import Coupling, at_zero_gradient
from vemx.forms.stabilization.factors import ADVECTION_SHARE, DIAMETER, Coefficients, trace_weight
from vemx.forms.stabilization.reactions import Capacities, own_leaves
from vemx.forms.stabilization.upwind import jump_penalty
from vemx.forms.terms import Integral, Key, Terms, merged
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


class FieldTerms:
    """The terms that stabilise one field against one argument, both of the same space."""

    def __init__(
        self, found: list[Coupling], space: FunctionSpace, terms: Terms, setting: Setting
    ) -> None:
        self._found, self._space, self._form, self._setting = found, space, terms.form, setting
        self._v, self._w = (Leaf(leaf.kind, leaf.source) for leaf in (found[0].v, found[0].w))
        self._coefficients = Coefficients(found)
        self._rough = Integral("dx", self._coefficients.region, _ROUGH_RULE, False, {}, _LABEL)

    def _is_written(self, row: int, column: int) -> bool:
        """Whether the user has stabilised a pair of components, or each of the two."""
        written, dofmap = self._setting.written, self._space.dofmap
        return (dofmap, row, column) in written or {
            (dofmap, c, c) for c in (row, column)
        } <= written

    def _term(self, view: products.Remainder, row: int, column: int, factor: Node) -> Node:
        """A factor times two remainders, unless the user has stabilised that pair."""
        if self._is_written(row, column):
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
            factors += [(c, self._shear_stiffness(pair)) for c in pair]
        for c in coefficients.components:
            share = nodes.number(ADVECTION_SHARE) * DIAMETER * coefficients.speed(c)
            factors.append((c, self._damping_sign(c) * share))
        elastic = frozenset(c for pair in coefficients.displacements for c in pair)
        return (
            self.trace(products.DEFAULT, elastic)
            + list(self._finer_advection())
            + [
                (self._rough, self._term(products.DEFAULT, c, c, self._weight(1) * factor))
                for c, factor in factors
            ]
        )

    def _shear_stiffness(self, pair: tuple[int, int]) -> Node:
        """A nonlinear material may lose its stiffness, but the factor keeps its sign at rest."""
        shear, now = self._coefficients.shear_stiffness(pair), self._coefficients.stiffness(pair)
        functions = [w.value.source for w in own_leaves(shear, self._space) if w.value.order]
        if not functions:
            return shear
        at_rest = nodes.sign(at_zero_gradient(now, functions))
        sign = nodes.where("EQ", at_rest, ZERO, nodes.sign(now), at_rest)
        return sign * nodes.operation("Abs", shear)

    def _finer_advection(self) -> Iterator[Integrand]:
        """What it takes to project the gradient in an advection onto degree k, not k - 1.

        Only then does integration by parts hold up to a product of two remainders, which the
        share of the advection outweighs. Otherwise some meshes have modes without any damping.
        """
        space = self._space
        for c in self._found:
            is_own = c.v.component == c.w.component and not self._is_written(
                c.v.component, c.w.component
            )
            if sum(c.orders) != 1 or not is_own or c.v.view or c.w.view:
                continue
            gradient, value = (c.v, c.w) if c.v.order else (c.w, c.v)
            if value.source is not None and value in nodes.leaves_of([c.coefficient]):
                continue  # A nonlinear flux is not its slope times the value.
            finer = gradient._replace(alpha=(0, 0), view=Projection(gradient.alpha, space.degree))
            is_damped = nodes.operation("Abs", self._damping_sign(c.v.component))
            change = (field(finer, space) - field(gradient, space)) * field(value, space)
            rule = replace(c.integral, degree=c.integral.degree + 1)
            yield rule, is_damped * c.coefficient * change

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

    def is_only_advected(self) -> bool:
        """Whether a component that the user has not stabilised has advection but no diffusion."""
        coefficients = self._coefficients
        return any(
            coefficients.speed(c) is not ZERO and coefficients.diffusion(c)[0] is ZERO
            for c in coefficients.components
            if not self._is_written(c, c)
        )

    def following_form(self) -> list[Integrand]:
        """The terms of a choice that reads its factor from the form."""
        choice = self._form.stabilization
        if choice == "trace":
            return self.trace(products.DOFI_DOFI)
        return self.scaled() if choice == "scaled" else self.diagonal()


def _alone(coupling: Coupling, key: Key, node: Node) -> Integral:
    return replace(coupling.integral, terms={key: node})
