"""Terms in J(v): DOLFINx assembles them on the triangulation, and J^T pulls them back.

DOLFINx gets the user's own integrands, in which whatever it does not know is substituted. The test
space is the discontinuous twin of J's Lagrange space, which needs no edges numbered.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes

from vemx.arrays import Floats, Ints
from vemx.element.element import Derivatives
from vemx.expression.evaluation import Fields, NonFiniteError
from vemx.expression.leaves import CELL_MEASURES, VirtualFunction
from vemx.expression.native import compiled_by_ffcx
from vemx.expression.nodes import ZERO
from vemx.expression.scalarize import (
    Context,
    as_expression,
    below_gradients,
    function_node,
    is_virtual,
    lowered,
)
from vemx.expression.views import Parameter, ThroughCompanion, view_and_operand
from vemx.forms.terms import Integral, Terms, facets_of
from vemx.mesh.core import Mesh
from vemx.parallel import anywhere
from vemx.space.companion import add_transpose, apply_companion, broken_function
from vemx.space.function import Function, dg_function, fill_dg
from vemx.space.functionspace import functionspace


class _Substitution:
    """Turns an integrand into its part in J(v), written for DOLFINx.

    Attributes:
        updates: What brings the stand-ins of vemx Functions up to date.
    """

    def __init__(self, test: Any, mesh: Mesh, kind: Derivatives) -> None:
        self._test, self._mesh, self._kind = test, mesh, kind
        self._stand_ins: dict[Any, Any] = {}
        self._twins: dict[Function, Function] = {}
        self.updates: list[Callable[[], None]] = []

    def __call__(self, integrand: Any, measure: str) -> Any:
        done: dict[tuple[Any, Context], Any] = {}

        def visit(e: Any, context: Context) -> Any:
            if (e, context) not in done:
                done[e, context] = substituted(e, context)
            return done[e, context]

        def substituted(e: Any, context: Context) -> Any:
            if parts := view_and_operand(e):
                return visit(parts[1], context._replace(view=parts[0]))
            if isinstance(e, classes.Restricted):
                return visit(e.ufl_operands[0], context._replace(side=e.side()))
            if isinstance(e, classes.Grad | classes.FormArgument):
                return self._derivatives(*below_gradients(e, context), measure)
            if isinstance(e, classes.GeometricQuantity):
                return _restricted(self._geometry(e), context.side, measure)
            if isinstance(e, Parameter):
                return ufl.as_ufl(e.value)
            if isinstance(e, classes.BesselFunction):
                _check_bessel(e)
            if isinstance(e, dolfinx.fem.Constant) and np.iscomplexobj(e.value):
                raise ValueError(f"{e} is complex, but vemx computes with real numbers.")
            if e._ufl_is_terminal_:
                return e
            return e._ufl_expr_reconstruct_(*(visit(o, context) for o in e.ufl_operands))

        return visit(lowered(integrand), Context())

    def _derivatives(self, function: Any, order: int, context: Context, measure: str) -> Any:
        """The tensor of a function's derivatives of one order."""
        shape = (*function.ufl_shape, *[self._mesh.topology.dim] * order)
        if isinstance(function, classes.Argument) and not isinstance(
            context.view, ThroughCompanion
        ):
            return ufl.zero(shape)
        result = self._test if isinstance(function, classes.Argument) else function
        if not is_virtual(result):
            for _ in range(order):
                result = ufl.grad(result)
            return _restricted(result, context.side, measure)
        entries = np.empty(shape, dtype=object)
        for index in np.ndindex(shape):
            component, axes = index[: len(index) - order], index[len(index) - order :]
            flat = int(np.ravel_multi_index(component, function.ufl_shape)) if component else 0
            node = function_node(function, flat, tuple(sorted(axes)), context._replace(side=""))
            stand_in = 0.0 if node is ZERO else self._virtual(node.value, component, measure)
            entries[index] = _restricted(ufl.as_ufl(stand_in), context.side, measure)
        return as_expression(entries)

    def _virtual(self, leaf: VirtualFunction, component: tuple[int, ...], measure: str) -> Any:
        if measure == "dx" or not leaf.takes_trace:
            return self._polynomial(leaf)
        function, family = leaf.source, leaf.space.family
        if family.has_local_values:  # On a facet J gives the exact trace.
            value = self._companion(function)[component]
            return value.dx(*leaf.alpha) if leaf.alpha else value
        if family.has_normal_trace:  # Here J gives its normal part.
            normal = ufl.FacetNormal(self._mesh)
            own = ufl.as_vector(
                [self._polynomial(leaf.but(component=c)) for c in range(len(normal))]
            )
            return (own + normal * ufl.dot(self._companion(function) - own, normal))[component]
        # "VEM" has the same values on the edges, and a J that keeps them.
        if family.has_trace(0) and leaf.is_value:
            if function not in self._twins:
                twin = Function(functionspace(self._mesh, ("VEM", family.degree, leaf.space.shape)))
                self._twins[function] = twin
                self.updates.append(partial(twin.interpolate, function))
            return self._companion(self._twins[function])[component]
        return self._polynomial(leaf)

    def _companion(self, function: Function) -> Any:
        space, fill = function.function_space, partial(apply_companion, function)
        assert space.family.companion_degree is not None
        return self._stand_in(function, space.family.companion_degree, space.shape, fill)

    def _polynomial(self, leaf: VirtualFunction) -> Any:
        def fill_polynomial(copy: Any) -> None:
            polynomials = leaf.source.polynomials(*leaf.operator(self._kind)[:2])
            fill_dg(self._mesh, copy, polynomials[leaf.component, None])

        return self._stand_in(leaf, leaf.degree, (), fill_polynomial)

    def _geometry(self, quantity: Any) -> Any:
        """UFL's measures of a cell would be those of a triangle."""
        if isinstance(quantity, classes.FacetArea) and self._mesh.dim == 3:
            raise ValueError("Beside J(v), FacetArea would be a triangle's. Write v for J(v).")
        if (name := type(quantity).__name__) not in CELL_MEASURES:
            return quantity
        values = getattr(self._mesh.topology.shapes, CELL_MEASURES[name])[None, None]
        return self._stand_in(name, 0, (), lambda copy: fill_dg(self._mesh, copy, values))

    def _stand_in(
        self, key: Any, degree: int, shape: tuple[int, ...], fill: Callable[[Any], None]
    ) -> Any:
        if key not in self._stand_ins:
            self._stand_ins[key] = copy = dg_function(self._mesh, degree, shape, str(key))
            self.updates.append(partial(fill, copy))
        return self._stand_ins[key]


def _check_bessel(function: Any) -> None:
    """DOLFINx calls C's jn and yn, which would cut the order down to a whole number."""
    if not isinstance(function, classes.BesselJ | classes.BesselY) or (
        float(function.ufl_operands[0]) % 1
    ):
        raise ValueError(
            f"Beside J(v), only bessel_J and bessel_Y of a whole order are supported, not "
            f"{function}. Write v for J(v), or interpolate the factor into a Function first."
        )


def _restricted(expression: Any, side: str, measure: str) -> Any:
    """Without a side it is continuous, but DOLFINx sees a DG stand-in and asks for one."""
    return expression(side or "+") if measure == "dS" else expression


class RoughTerms:
    """Some of the integrals in J(v) of a linear form, compiled."""

    def __init__(self, terms: Terms, integrals: list[Integral], fields: Fields) -> None:
        self._space = space = terms.spaces[0]
        self._topology, self._labels = terms.topology, [i.label for i in integrals]
        self._touched = np.zeros(terms.topology.cells.size, dtype=bool)
        self._load = broken_function(space, "load")
        substitute = _Substitution(
            ufl.TestFunction(self._load.function_space), space.mesh, fields.kind
        )
        data: dict[str, list[tuple[int, Any]]] = {"dx": [], "ds": [], "dS": []}
        form = 0
        for number, integral in enumerate(integrals):
            data[integral.measure].append((number, self._entities(integral).astype(np.int32)))
            measure = ufl.Measure(
                integral.measure,
                domain=terms.domain,
                subdomain_id=number,
                subdomain_data=data[integral.measure],
                metadata={"quadrature_degree": integral.degree},
            )
            form += sum(substitute(e, integral.measure) for e in integral.integrands) * measure
        self._form = compiled_by_ffcx(partial(dolfinx.fem.form, form), space.mesh.comm)
        self._updates = substitute.updates

    def _entities(self, integral: Integral) -> Ints:
        """Simplices, or pairs of a simplex and one of its facets, as DOLFINx takes them."""
        topology = self._topology
        if integral.measure == "dx":
            simplices = np.arange(topology.num_owned_simplices)
            if integral.region is not None:
                simplices = simplices[integral.region[simplices]]
            self._touched[topology.simplex_cells[simplices]] = True
            return simplices
        facets, columns = facets_of(topology, integral.measure, integral.region), []
        for side in range(2 if integral.measure == "dS" else 1):
            pieces = topology.pieces(topology.dim - 1, facets, side)
            self._touched[topology.simplex_cells[pieces.hosts]] = True
            columns += [pieces.hosts, topology.opposite(pieces)]
        return np.column_stack(columns).ravel()

    def add_to_vector(self, vector: Floats) -> None:
        """Add to (local dofs, blocks) of the space's host. Collective."""
        for update in self._updates:
            update()
        values = self._load.x.array
        values[:] = 0.0
        dolfinx.fem.assemble_vector(values, self._form)
        if anywhere(self._topology.comm, not np.isfinite(values).all()):
            raise NonFiniteError(
                f"The load {' + '.join(self._labels)} is not finite (NaN or infinity). Look for "
                "NaN in its Constants and Functions, a division by zero, or sqrt or ln of a "
                "negative number."
            )
        add_transpose(self._space.host, self._load, vector, np.flatnonzero(self._touched))
