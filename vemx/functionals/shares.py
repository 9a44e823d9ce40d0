"""What loads from ``as_source`` tell the error estimator, cell by cell."""

import numpy as np

from vemx.arrays import Floats
from vemx.forms.terms import Terms
from vemx.space.functionspace import FunctionSpace


class LoadShares:
    """The arrays to which each load adds its part of a residual.

    Attributes:
        space: The test space.
        forces: (local cells, components), the sizes of concentrated loads. Each rank adds what it
            knows of, also to ghost cells.
        density: (local cells, components), the cell means of the loads that are functions.
        unresolved: (local cells, components), the squared H^-1 norm of what that mean misses.
        line_length, line_squares: For each owned cell, the length of the loaded lines that cross
            it, and (cells, components) the integral of their squared densities.
        along_facets: (local facets, 2, components), the integrals of the line loads that run along
            each facet, and of their squares. There they may cancel the jump of the flux.
        forms: Pairs of a linear form and its weight.
    """

    def __init__(self, space: FunctionSpace) -> None:
        self.space, cells, size = space, space.topology.cells.size, space.block_size
        self.forces, self.density, self.unresolved, self.line_squares = np.zeros((4, cells, size))
        self.line_length = np.zeros(cells)
        self.along_facets = np.zeros((space.topology.facets.size, 2, size))
        self.forms: list[tuple[Terms, float]] = []

    def totals(self) -> tuple[Floats, Floats]:
        """The rough loads' squared H^-1 norms on the owned cells, and `along_facets`. Collective.

        A point load has no such norm. Its strength stands in, which gives the right term in L2.
        """
        topology = self.space.topology
        # Green's function of a unit load varies by about 1 / (2 pi) from one cell to the next.
        rough = self.unresolved + (topology.cells.reduce(self.forces.copy()) / (2 * np.pi)) ** 2
        rough += self.line_squares * np.maximum(topology.shapes.diameter, self.line_length)[:, None]
        # In 3D, Green's function grows like 1 / distance.
        rough *= topology.shapes.diameter[:, None] ** (2 - topology.dim)
        return rough, topology.facets.reduce(self.along_facets.copy())
