"""The warning of a velocity that is spoiled by a large force which the pressure should balance.

The term f . v sees only the projection of f onto degree k. If f is a gradient, the rest of it
drives a flow, whose energy is about that rest's square over the cell's resistance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vemx.arrays import Floats
from vemx.element.stokes import Stokes, StokesElement
from vemx.expression import nodes
from vemx.expression.evaluation import Fields
from vemx.expression.leaves import VirtualFunction
from vemx.expression.nodes import ZERO, Node
from vemx.forms.blocks import Blocks
from vemx.forms.cells import Quadrature
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.factors import Coefficients
from vemx.forms.terms import Integral, Terms
from vemx.parallel import summed, warn
from vemx.space.elements import Batch
from vemx.space.function import Function

#: About so many cells are looked at.
_SAMPLE = 512
#: A square resists that flow with this many times k^2 viscosity / area, and a thin cell with more.
_RESISTANCE = 100.0
#: The estimated share of the velocity that earns a warning. The true one is two to four times
#: smaller on usual meshes, and as many times larger in a deeply dented cell.
_SHARE = 0.2
#: A smaller share of the force's square is round-off.
_ROUND_OFF = 1e-14


def _forces(load: Terms, unknowns: Sequence[Function]) -> list[tuple[Integral, Node]]:
    """The known factors of v in the cells, with rules for their squares."""

    def without_unknowns(node: Node) -> Node:
        leaf = node.value
        is_unknown = isinstance(leaf, VirtualFunction) and any(leaf.source is u for u in unknowns)
        return ZERO if is_unknown else node

    rule = 2 * load.spaces[0].degree + 2
    found = [
        (replace(integral, degree=rule), nodes.transform(node, without_unknowns))
        for integral in load.in_cells
        for (v,), node in integral.terms.items()
        if v.is_value
    ]
    return [(integral, node) for integral, node in found if node.degree > 0]


class LeakingForces:
    """Looks at the velocities of a problem, and warns once.

    Args:
        matrix: The block of a velocity with itself.
        load: Its load or residual.
        unknowns: The Functions that are solved for in a residual.
    """

    def __init__(self, matrix: Terms, load: Terms, unknowns: Sequence[Function]) -> None:
        self._matrix, self._space = matrix, matrix.spaces[0]
        self._forces = _forces(load, unknowns)

    @staticmethod
    def by_field(
        a: Blocks, load: Blocks, unknowns: Sequence[Function] = ()
    ) -> dict[int, "LeakingForces"]:
        """One for each loaded velocity of a mixed problem whose companion could mend it."""
        return {
            field: LeakingForces(terms, load.terms[field,], unknowns)
            for field, terms in a.diagonal().items()
            if isinstance(terms.spaces[0].family, Stokes)
            and (field,) in load.terms
            and a.layouts[0].is_mixed
        }

    def check(self, velocity: Function) -> None:
        """Warn if a good part of a solution stems from the force's rest. Collective."""
        if not self._forces:
            return
        space, topology = self._space, self._space.topology
        coefficients = Coefficients(couplings.of_matrix(self._matrix.in_cells), space)
        viscosity, drag = abs(coefficients.diffusion(0)), abs(coefficients.reaction(0))
        parts = [VirtualFunction(source=velocity, space=space, component=c) for c in range(2)]
        slopes = [part.but(alpha=(axis,)).node for part in parts for axis in range(2)]
        energy = viscosity * nodes.total(slope * slope for slope in slopes)
        energy += drag * nodes.total(part.node * part.node for part in parts)
        fields = Fields(topology, [energy, *(node for _, node in self._forces)]).refresh()
        ids, sums = topology.cell_ids[: topology.cells.num_owned], np.zeros(2)
        sample = np.flatnonzero(ids % (1 + topology.cells.total // _SAMPLE) == 0)
        whole = replace(self._forces[0][0], region=None)
        for batch in space.elements.batches(sample):
            rule = Quadrature(fields, whole, batch.cells, batch.element.basis)
            assert isinstance(batch.element, StokesElement)
            areas, elongation = batch.element.cells.volume, batch.element.elongation
            friction = _RESISTANCE * space.degree**2 * elongation**3 * rule.mean(viscosity) / areas
            resistance = friction + rule.mean(drag)
            weights = np.divide(areas, resistance, out=0 * areas, where=resistance > 0)
            sums += weights @ self._rest(fields, batch), (areas * rule.mean(energy)).sum()
        leak, total = summed(topology.comm, sums)
        if leak > _SHARE**2 * total:
            self._forces = []
            warn(
                topology.comm,
                "The force is large beside the viscous stress, and the mesh does not resolve it "
                "that closely. So a part that the pressure should balance drives a false flow, "
                "and the velocity may be far off. Write inner(f, J(v)) * dx for the force, with "
                "J = vemx.Companion(V).",
            )

    def _rest(self, fields: Fields, batch: Batch) -> Floats:
        """For each cell, the mean square of the forces minus their projections."""
        element, rest = batch.element, np.zeros(len(batch.cells))
        for integral, force in self._forces:
            rule = Quadrature(fields, integral, batch.cells, element.basis)
            projected = (rule.moments(force, element.size(element.degree)) ** 2).sum(axis=0)
            rest += np.maximum((1 - _ROUND_OFF) * rule.mean(force * force) - projected, 0.0)
        return rest
