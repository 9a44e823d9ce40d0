"""The automatic terms of one field, for each choice of `vemx.form`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vemx.element.element import Projection
from vemx.expression.evaluation import quadrature_degree
from vemx.expression.leaves import Argument, StabilizationWeight
from vemx.expression.nodes import ONE, ZERO, Node
from vemx.expression.scalarize import components
from vemx.forms.form import Form, is_callback
from vemx.forms.stabilization import products
from vemx.forms.stabilization.couplings import Coupling
from vemx.forms.stabilization.factors import ADVECTION_SHARE, DIAMETER, Coefficients, trace_weight
from vemx.forms.stabilization.setting import Setting
from vemx.forms.stabilization.upwind import jump_penalty
from vemx.forms.terms import Integral, merged

#: An integral that gives the measure, the region and the rule, and a whole integrand for it.
type Integrand = tuple[Integral, Node]

#: A factor that is not linear in the coefficients needs no accuracy, and has a rule of its own.
_COARSE_RULE = 2
_LABEL = "the stabilization"


class FieldTerms:
    """The terms that stabilise one field against one argument, both of the same space."""

    def __init__(self, found: list[Coupling], form: Form, setting: Setting) -> None:
        self._found, self._form, self._setting = found, form, setting
        self._v, self._w = (leaf.but(alpha=(), view=None) for leaf in (found[0].v, found[0].w))
        self._space, self._family = self._v.space, self._v.space.family
        self._coefficients = Coefficients(found, self._space)
        self._coarse = Integral("dx", self._coefficients.region, _COARSE_RULE, False, {}, _LABEL)

    def _is_written(self, row: int, column: int) -> bool:
        """Whether the user has stabilised a pair of components, or each of the two."""
        row, column = row % self._space.block_size, column % self._space.block_size
        field = self._setting.place.field_of(self._w.source)
        written = {pair[2:] for pair in self._setting.written if pair[:2] == (field, self._family)}
        return (row, column) in written or {(row, row), (column, column)} <= written

    def _term(self, view: products.Product, row: int, column: int, factor: Node) -> Node:
        """A factor times two remainders. A vector element takes the mean over its components."""
        size = self._space.block_size
        if self._is_written(row, column) or row // size != column // size:
            return ZERO
        v, w = (
            self._v.but(component=row % size, view=view),
            self._w.but(component=column % size, view=view),
        )
        return factor / self._family.value_size * v.node * w.node

    def _weight(self, order: int) -> Node:
        return StabilizationWeight(source=self._space.elements, component=order).node

    def _traces(self) -> Iterator[tuple[Coupling, Node]]:
        """The couplings that add to the mean eigenvalue of their order, and what they add."""
        for c in self._found:
            if (share := trace_weight(c.v, c.w)) and c.v.order <= self._family.max_derivative:
                yield c, share * self._weight(c.v.order) * c.coefficient

    def following_form(self) -> list[Integrand]:
        """The terms of a choice that reads its factor from the form."""
        choices = {"scaled": self._scaled, "trace": self._trace, "diagonal": self._diagonal}
        return list(choices[self._form.stabilization]())

    def _trace(self) -> Iterator[Integrand]:
        """Dofi-dofi with the factor that is linear in the form."""
        for c, factor in self._traces():
            if self._setting.beside_fixed:
                # The matrix has no part that would balance the old value of a time step, whose
                # diffusion is absent or has the opposite sign of its reaction.
                reaction = self._coefficients.reaction(c.v.component)
                sign = self._coefficients.diffusion(c.v.component).sign()
                is_old = reaction.apply("NE", 0).apply(
                    "AndCondition", (sign * reaction).apply("LE", 0)
                )
                factor = is_old.choose(0, factor)
            yield c.integral, self._term(products.DOFI_DOFI, c.v.component, c.w.component, factor)

    def _scaled(self) -> Iterator[Integrand]:
        """That factor, but with the shear stiffness in elasticity, and a share of the advection."""
        coefficients = self._coefficients
        if not self._family.has_gradient:  # Only the mass of a flux needs a stabilisation.
            factor = self._weight(0) * coefficients.resistance()
            for component in coefficients.components:
                yield self._coarse, self._term(products.DEFAULT, component, component, factor)
            return
        for c, factor in self._traces():
            for group, is_elastic in coefficients.displacements.items():
                if c.v.order == 1 and (c.v.component in group or c.w.component in group):
                    factor = is_elastic.choose(0, factor)
            yield c.integral, self._term(products.DEFAULT, c.v.component, c.w.component, factor)
        for component in coefficients.components:
            factor = (
                ADVECTION_SHARE
                * DIAMETER
                * coefficients.speed(component)
                * self._damping(component)
            )
            for group, is_elastic in coefficients.displacements.items():
                if component in group:
                    factor += is_elastic.choose(coefficients.shear_stiffness(group), 0)
            yield (
                self._coarse,
                self._term(products.DEFAULT, component, component, self._weight(1) * factor),
            )
        if self._family.highest_projection(1) >= self._family.polynomial_degree:
            yield from self._finer_advection()

    def _finer_advection(self) -> Iterator[Integrand]:
        """What it takes to project the gradient in an advection onto degree k, not k - 1.

        Only then does integration by parts hold up to a product of two remainders, which the
        share of the advection outweighs. Otherwise some meshes have modes without any damping.
        """
        for c in self._found:
            component = c.v.component
            is_plain = c.w.component == component and not (c.v.view or c.w.view)
            if sum(c.orders) != 1 or not is_plain or self._is_written(component, component):
                continue
            gradient, value = (c.v, c.w) if c.v.order else (c.w, c.v)
            if value.node in c.coefficient.leaves:  # A nonlinear flux is not its slope times u.
                continue
            finer = gradient.but(
                alpha=(), view=Projection(gradient.alpha, self._family.polynomial_degree)
            )
            change = (finer.node - gradient.node) * value.node
            rule = replace(c.integral, degree=c.integral.degree + 1)
            yield rule, abs(self._damping(component)) * c.coefficient * change

    def _damping_sign(self, component: int) -> Node:
        """The sign with which a term damps the field: that of the diffusion, where there is any.

        Without diffusion, only upwinding damps, and only the new value of a time step.
        """
        setting = self._setting
        is_new = isinstance(self._w, Argument) or self._w.source in setting.unknowns
        stands_alone = not setting.unknowns and not setting.capacities
        if self._form.upwind and (is_new or stands_alone):
            return self._coefficients.upwind_sign(component)
        return self._coefficients.diffusion(component).sign()

    def _damping(self, component: int) -> Node:
        """That sign where the field is advected, and zero elsewhere."""
        return self._coefficients.is_advected(component).choose(self._damping_sign(component), 0)

    def _diagonal(self) -> Iterator[Integrand]:
        """The product that is scaled dof by dof."""
        for component in self._coefficients.components:
            block = [c for c in self._found if c.v.component == c.w.component == component]
            principal = [
                replace(c.integral, terms={(c.v, c.w): c.coefficient}) for c in block if c.is_even
            ]
            floor = [replace(c.integral, terms={(): f}) for c, f in self._traces() if c in block]
            if floor:
                view = products.Diagonal(merged(principal), merged(floor))
                yield self._coarse, self._term(view, component, component, ONE)

    def fixed(self, choice: Any, integrals: list[Integral]) -> list[Integrand]:
        """A factor or a matrix that the user gave, on the cells that some integrals touch."""
        space, topology, factor = self._space, self._space.topology, ONE
        if is_callback(choice):
            view: products.Product = products.FromCallback(choice, space.elements)
        elif isinstance(choice, str):
            view = products.DOFI_DOFI
        else:
            view = products.DOFI_DOFI if self._family.prefers_dofi_dofi else products.DEFAULT
            (factor,) = components(choice, ())
        region = None
        if all(integral.region is not None for integral in integrals):
            inside = np.any(np.array([integral.region for integral in integrals]), axis=0)
            region = np.isin(topology.simplex_cells, topology.simplex_cells[inside])
        degree = quadrature_degree(topology, factor.degree, factor.polynomial)
        rule, count = (
            Integral("dx", region, degree, False, {}, _LABEL),
            space.block_size * self._family.value_size,
        )
        return [(rule, self._term(view, c, c, factor)) for c in range(count)]

    def upwind(self) -> Iterator[Integrand]:
        """The penalty on the interior facets."""
        degree = 2 * self._family.polynomial_degree - 1
        rule = Integral("dS", None, degree, False, {}, "the upwind penalty")
        for c in self._coefficients.components:
            speed = self._damping_sign(c) * self._coefficients.speed(c)
            if speed is not ZERO:
                self._family.check_gradient()
            yield rule, jump_penalty(self._v.but(component=c), self._w.but(component=c), speed)

    def is_only_advected(self) -> bool:
        """Whether a component that the user has not stabilised has advection but no diffusion."""
        coefficients = self._coefficients
        return any(
            coefficients.speed(c) is not ZERO and coefficients.diffusion(c) is ZERO
            for c in coefficients.components
            if not self._is_written(c, c)
        )
