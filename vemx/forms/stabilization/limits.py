"""Warnings of the coefficients for which the method is known to fail at a low degree."""

from functools import cached_property

import numpy as np

from vemx.arrays import Bools, Floats
from vemx.forms.stabilization import couplings
from vemx.forms.stabilization.automatic import follows_form, written_pairs
from vemx.forms.stabilization.factors import DIAMETER, Coefficients
from vemx.forms.terms import Terms
from vemx.parallel import summed, warn
from vemx.space.evaluation import Fields, at_cells
from vemx.space.nodes import ZERO, Node

#: The ratios of a material's mean stiffness to its shear modulus from which triangles of degree 1
#: lock, and from which a factor that follows the mean does. It is (lambda / mu + 3) / 2 for an
#: isotropic material.
TRIANGLES_LOCK, TRACE_LOCKS = 10.0, 50.0
#: The ratio of a diffusion tensor's eigenvalues that degree 1 bears. Each further degree bears a
#: hundred times more.
ANISOTROPY = 200.0
#: Beyond this ratio the lesser eigenvalue is zero, as in a part of a form that is assembled alone.
_DEGENERATE = 1e14


class Limits:
    """Looks at the coefficients of a bilinear form on one space, and gives each warning once."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._space = terms, terms.spaces[0]
        self._fields = Fields(terms.polygons, terms.roots, terms.form.gradient)
        self._polygons, self._pending = terms.polygons, [self._locking, self._anisotropy]
        choice = terms.form.stabilization
        self._choice = choice if follows_form(choice) and not written_pairs(terms) else None

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(
            couplings.of_matrix([i for i in self._terms.integrals if i.measure == "dx"])
        )

    def check(self) -> None:
        """Warn of what the present coefficients call for. Collective."""
        if self._space.sobolev != 1 or self._space != self._terms.spaces[1]:
            return
        self._fields.refresh()
        for test in list(self._pending):
            if message := test():
                self._pending.remove(test)
                warn(self._polygons.comm, message)

    def _values(self, *roots: Node) -> Floats:
        return np.abs(at_cells(self._fields, roots)[:, : self._polygons.cells.num_owned])

    def _largest(
        self, ratios: Floats, cells: Bools, share: float, of: Bools | None = None
    ) -> float:
        """The largest ratio on some cells, or zero if they are less than a share of others."""
        comm = self._polygons.comm
        found, total = summed(comm, np.array([cells.sum(), len(cells) if of is None else of.sum()]))
        return (
            comm.allreduce(ratios[cells].max(initial=0.0), max) if found >= share * total else 0.0
        )

    def _locking(self) -> str | None:
        coefficients, triangles = self._coefficients, self._polygons.sizes == 3
        by_trace = self._choice in ("trace", "diagonal")
        for pair in coefficients.displacements if by_trace or self._space.degree == 1 else ():
            ratios = (
                _ratio(
                    *self._values(coefficients.stiffness(pair), coefficients.shear_stiffness(pair))
                )
                * 2
            )
            stiff = ratios > TRIANGLES_LOCK
            locked = stiff & triangles[: len(stiff)] & (self._space.degree == 1)
            start = "The material is nearly incompressible or has stiff fibres: it is up to"
            if ratio := self._largest(ratios, locked, 0.2, stiff):
                return (
                    f"{start} {ratio:.3g} times as stiff as its shear modulus. Triangles of degree "
                    "1 then lock, whatever the stabilisation, so the displacements may come out "
                    "far too small. Use degree 2, or merge the triangles with vemx.agglomerate."
                )
            if by_trace and (ratio := self._largest(ratios, ratios > TRACE_LOCKS, 0.0)):
                return (
                    f"{start} {ratio:.3g} times as stiff as its shear modulus. With stabilization="
                    f'"{self._choice}" it locks, so the displacements may come out far too small. '
                    "Use the default stabilization."
                )
        return None

    def _anisotropy(self) -> str | None:
        coefficients, degree = self._coefficients, self._space.degree
        elastic = {c for pair in coefficients.displacements for c in pair}
        for c in (c for c in coefficients.components if self._choice and c not in elastic):
            mean, radius = coefficients.diffusion(c)
            if radius is ZERO:
                continue
            mean, radius, advection = self._values(mean, radius, DIAMETER * coefficients.speed(c))
            ratios = _ratio(mean + radius, mean - radius)
            # Where advection is as strong as the diffusion, that is streamline diffusion.
            strong = (ratios > ANISOTROPY * 100.0 ** (degree - 1)) & (advection < mean)
            if strong.any():
                strong &= ~self._are_aligned(coefficients.diffusion_tensor(c), ratios)
            if ratio := self._largest(ratios, strong, 0.05):
                needed = 1 + int(np.ceil(np.log(ratio / ANISOTROPY) / np.log(100)))
                return (
                    f"The diffusion is strongly anisotropic: up to {ratio:.3g} times as large in "
                    f"one direction as in the other. At degree {degree} the solution may lock, and "
                    f"vary far too little across that direction. Use degree {needed}, or cells "
                    "whose edges follow it."
                )
        return None

    def _are_aligned(self, tensor: list[list[Node]], ratios: Floats) -> Bools:
        """Which owned cells have all their vertices on two lines along the strong direction."""
        polygons, owned = self._polygons, len(ratios)
        a, b, c, d = at_cells(self._fields, [*tensor[0], *tensor[1]])[:, :owned]
        sign = np.sign(a + d)
        angle = np.arctan2(sign * (b + c), sign * (a - d)) / 2
        starts, cells = polygons.offsets[:owned], polygons.corner_cells[: polygons.offsets[owned]]
        x, y = (polygons.points[polygons.corners[: len(cells)]] - polygons.shapes.centroid[cells]).T
        across = y * np.cos(angle)[cells] - x * np.sin(angle)[cells]
        low, high = np.minimum.reduceat(across, starts), np.maximum.reduceat(across, starts)
        gaps = np.maximum.reduceat(np.minimum(across - low[cells], high[cells] - across), starts)
        return gaps * np.sqrt(ratios) <= high - low


def _ratio(large: Floats, small: Floats) -> Floats:
    """The quotient, or zero where the divisor vanishes."""
    return np.divide(large, small, out=np.zeros(len(large)), where=_DEGENERATE * small > large)
