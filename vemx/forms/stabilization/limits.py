"""Warnings of the coefficients for which the method is known to fail at a low degree."""

from functools import cached_property

import numpy as np

from vemx.arrays import Bools, Floats, rows_of
from vemx.element.flat import unlike_prisms
from vemx.expression.evaluation import Fields, at_cells
from vemx.expression.nodes import ZERO, Node
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.factors import DIAMETER, Coefficients, Displacement
from vemx.forms.stabilization.setting import Place, follows_form
from vemx.forms.terms import Terms, penalises_jumps
from vemx.mesh.polyhedra.topology import Polyhedra
from vemx.parallel import anywhere, summed, warn

#: The ratios of a material's mean stiffness to its shear modulus from which triangles of degree 1
#: lock, and from which a factor that follows the mean does. It is (lambda / mu + 3) / 2 for an
#: isotropic material.
TRIANGLES_LOCK, TRACE_LOCKS = 10.0, 50.0
#: The ratio of a diffusion tensor's eigenvalues that degree 1 bears. Each further degree bears a
#: hundred times more.
ANISOTROPY = 200.0
#: The ratio of a fourth-order term to the others of a cell from which it needs a stabilisation.
_BENDING_DOMINATES = 10.0
#: Beyond this ratio the lesser eigenvalue is zero, as in a part of a form that is assembled alone.
_DEGENERATE = 1e14
#: By whether the space has a gradient: what is anisotropic, its harm, and the cells that escape it.
_ANISOTROPIC = {
    True: (
        "diffusion",
        "the solution may lock, and vary far too little across that direction",
        "cells",
    ),
    False: ("conductivity", "the flux or the head may be far off", "quadrilaterals"),
}


def principal_axes(fields: Fields, tensor: list[list[Node]]) -> tuple[Floats, Floats]:
    """(local cells, dim): a tensor's eigenvalues by rising size, and its weakest direction."""
    dim = len(tensor)
    values = np.nan_to_num(at_cells(fields, [node for row in tensor for node in row]))
    matrices = values.T.reshape(-1, dim, dim)
    signs = np.sign(np.trace(matrices, axis1=1, axis2=2))[:, None, None]
    sizes, directions = np.linalg.eigh(signs * (matrices / 2 + matrices.swapaxes(1, 2) / 2))
    return np.abs(sizes), directions[:, :, 0]


class Limits:
    """Looks at the coefficients of a bilinear form on one space, and gives each warning once."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._space, self._topology = terms, terms.spaces[0], terms.topology
        self._fields = Fields(terms.topology, terms.roots, terms.form.gradient)
        self._pending = [self._anisotropy]
        if self._space.family.has_gradient:
            self._pending = [self._locking, self._hourglass, self._anisotropy, self._flat_cells]
            self._pending.append(self._bending)
        choice = terms.form.stabilization
        self._choice = choice if follows_form(choice) and not Place().written_pairs(terms) else None

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(couplings.of_matrix(self._terms.in_cells), self._space)

    def displacements(self) -> list[Displacement]:
        """The components that are an elastic displacement somewhere. Collective."""
        self._fields.refresh()
        found = self._coefficients.displacements.items()
        return [
            group
            for group, where in found
            if anywhere(self._topology.comm, self._values(where).any())
        ]

    def check(self) -> None:
        """Warn of what the current coefficients call for. Collective."""
        if self._space.family.max_derivative != 1 or self._space != self._terms.spaces[1]:
            return
        self._fields.refresh()
        for test in list(self._pending):
            if message := test():
                self._pending.remove(test)
                warn(self._topology.comm, message)

    def _values(self, *roots: Node) -> Floats:
        return np.abs(at_cells(self._fields, roots)[:, : self._topology.cells.num_owned])

    def _largest(
        self, ratios: Floats, cells: Bools, share: float, of: Bools | None = None
    ) -> float:
        """The largest ratio on some cells, or zero if they are less than a share of others."""
        comm = self._topology.comm
        found, total = summed(comm, np.array([cells.sum(), len(cells) if of is None else of.sum()]))
        return (
            comm.allreduce(ratios[cells].max(initial=0.0), max) if found >= share * total else 0.0
        )

    def _locking(self) -> str | None:
        coefficients, locks = self._coefficients, self._space.family.locks_on_simplices
        by_trace = self._choice in ("trace", "diagonal")
        for group, where in coefficients.displacements.items() if by_trace or locks else ():
            mean, shear = self._values(
                where * coefficients.stiffness(group), coefficients.shear_stiffness(group)
            )
            ratios, sizes = 2 * _ratio(mean, shear), np.diff(self._topology.incidence(0).offsets)
            stiff = ratios > TRIANGLES_LOCK
            simplices = sizes[: len(stiff)] == self._topology.dim + 1
            locked = stiff & simplices & locks
            start = "The material is nearly incompressible or has stiff fibres: it is up to"
            if ratio := self._largest(ratios, locked, 0.2, stiff):
                return (
                    f"{start} {ratio:.3g} times as stiff as its shear modulus. "
                    f"{('Triangles', 'Tetrahedra')[self._topology.dim - 2]} of degree 1 then lock, "
                    "whatever the stabilisation, so the displacements may come out far too small. "
                    "Use degree 2, or merge them with vemx.agglomerate."
                )
            hoop = locks and coefficients.has_hoop_strain(group)
            if hoop and (ratio := self._largest(ratios, ratios > TRACE_LOCKS, 0.0)):
                return (
                    f"{start} {ratio:.3g} times as stiff as its shear modulus. With a hoop strain, "
                    "degree 1 then locks, so the displacements may come out far too small. Use "
                    "degree 2."
                )
            if by_trace and (ratio := self._largest(ratios, ratios > TRACE_LOCKS, 0.0)):
                return (
                    f"{start} {ratio:.3g} times as stiff as its shear modulus. With stabilization="
                    f'"{self._choice}" it locks, so the displacements may come out far too small. '
                    "Use the default stabilization."
                )
        return None

    def _hourglass(self) -> str | None:
        coefficients, family = self._coefficients, self._space.family
        if family.has_korn_inequality or penalises_jumps(self._terms.over("dS")):
            return None
        for group, where in coefficients.displacements.items():
            turning, shear = self._values(
                coefficients.rotation_stiffness(group), where * coefficients.shear_stiffness(group)
            )
            if anywhere(self._topology.comm, (turning < 1e-3 * shear).any()):
                return (
                    f"In {family.name} of degree {family.degree}, cells can turn against each "
                    "other without any strain, so the displacements may be far too large or not "
                    "unique. Use a higher degree, or penalise jump(vemx.project(u)) with dS."
                )
        return None

    def _bending(self) -> str | None:
        coefficients, is_virtual = self._coefficients, self._space.family.is_virtual
        for c in coefficients.components if self._choice and is_virtual else ():
            if coefficients.bending(c) is ZERO:
                continue
            bending, *others = self._values(
                coefficients.bending(c) / (DIAMETER * DIAMETER),
                coefficients.diffusion(c),
                coefficients.speed(c) * DIAMETER,
                coefficients.reaction(c) * DIAMETER * DIAMETER,
            )
            if self._largest(bending, bending > _BENDING_DOMINATES * sum(others), 0.05):
                return (
                    "The second derivatives of vemx.project(...) dominate the form, but get no "
                    "automatic stabilisation, so the solution may be far off. Use a space with "
                    "sobolev=2, or add vemx.stabilization(u, v, D / h**2), where D is their "
                    "coefficient and h the CellDiameter."
                )
        return None

    def _conductivities(self) -> list[tuple[list[list[Node]], Node]]:
        """The diffusion tensors, or that of Darcy's law, each with the speed of its advection."""
        coefficients = self._coefficients
        if not self._space.family.has_gradient:
            return [(coefficients.conductivity_tensor(), ZERO)]
        elastic = {c for group in coefficients.displacements for c in group}
        diffusing = (c for c in coefficients.components if c not in elastic)
        return [(coefficients.diffusion_tensor(c), coefficients.speed(c)) for c in diffusing]

    def _anisotropy(self) -> str | None:
        family, owned = self._space.family, self._topology.cells.num_owned
        for tensor, speed in self._conductivities() if self._choice else ():
            entries = ((i == j, node) for i, row in enumerate(tensor) for j, node in enumerate(row))
            if all(node is (tensor[0][0] if diagonal else ZERO) for diagonal, node in entries):
                continue
            sizes, weakest = (array[:owned] for array in principal_axes(self._fields, tensor))
            ratios, (advection,) = _ratio(sizes[:, -1], sizes[:, 0]), self._values(DIAMETER * speed)
            # A flux is as good as the gradient of a function of the next degree.
            borne = ANISOTROPY * 100.0 ** (family.polynomial_degree - 1)
            # Where advection is as strong as the diffusion, that is streamline diffusion.
            strong = (ratios > borne) & (advection < sizes.mean(axis=1))
            if strong.any():
                strong &= ~self._lie_in_layers(weakest, ratios)
            if ratio := self._largest(ratios, strong, 0.05):
                needed = family.degree + int(np.ceil(np.log(ratio / borne) / np.log(100)))
                subject, harm, cells = _ANISOTROPIC[family.has_gradient]
                return (
                    f"The {subject} is strongly anisotropic: up to {ratio:.3g} times as large in "
                    f"one direction as in the other. At degree {family.degree} {harm}. Use degree "
                    f"{needed}, or {cells} whose edges follow it."
                )
        return None

    def _flat_cells(self) -> str | None:
        topology, tensors = (
            self._topology,
            map(self._coefficients.diffusion, self._coefficients.components),
        )
        if not isinstance(topology, Polyhedra) or all(node is ZERO for node in tensors):
            return None
        cells, widths = unlike_prisms(topology)
        ratios = np.zeros(topology.cells.num_owned)
        ratios[cells] = widths
        if ratio := self._largest(ratios, ratios > 0, 0.05):
            return (
                f"Many cells are flat, up to {ratio:.3g} times as wide as thick, but are no prisms "
                "with a floor and a ceiling that are split alike. No stabilisation suits them, so "
                "the solution may be far off. Make thin layers with vemx.extrude."
            )
        return None

    def _lie_in_layers(self, direction: Floats, ratios: Floats) -> Bools:
        """Which owned cells have all their vertices at two heights along a direction.

        For a flux no triangle counts, since what spreads from its apex must cross the layers.
        """
        topology, (offsets, vertices) = self._topology, self._topology.incidence(0)
        starts, cells = offsets[: len(ratios)], rows_of(offsets[: len(ratios) + 1])
        relative = topology.points[vertices[: len(cells)]] - topology.shapes.centroid[cells]
        heights = (relative * direction[cells]).sum(axis=1)
        low, high = np.minimum.reduceat(heights, starts), np.maximum.reduceat(heights, starts)
        gaps = np.maximum.reduceat(np.minimum(heights - low[cells], high[cells] - heights), starts)
        suits = (np.diff(offsets[: len(ratios) + 1]) > 3) | self._space.family.has_gradient
        return suits & (gaps * np.sqrt(ratios) <= high - low)


def _ratio(large: Floats, small: Floats) -> Floats:
    """The quotient, or zero where the divisor vanishes."""
    return np.divide(large, small, out=np.zeros(len(large)), where=_DEGENERATE * small > large)
