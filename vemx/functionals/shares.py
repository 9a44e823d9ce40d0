"""What loads from ``as_source`` tell the error estimator, cell by cell."""

from math import prod

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.forms.terms import Terms
from vemx.mesh.locate import Located
from vemx.mesh.topology import Topology
from vemx.space.functionspace import FunctionSpace

#: A piece of a line whose middle has a smaller barycentric coordinate runs along a facet.
_ALONG = 1e-6


def facets_under(topology: Topology, located: Located, tolerance: float) -> Ints:
    """The facet on which each point lies, or -1."""
    facet_of = np.full(topology.simplices.shape, -1)
    for side in range(2):
        pieces = topology.pieces(
            topology.dim - 1, np.flatnonzero(topology.facet_cells[:, side] >= 0), side
        )
        facet_of[pieces.hosts, topology.opposite(pieces)] = pieces.entities
    return np.where(located.coordinates < tolerance, facet_of[located.simplices], -1).max(axis=1)


class LoadShares:
    """The arrays to which each load adds its part of a residual.

    Attributes:
        space: The test space.
        size: The number of its components.
        forces: (local cells, components), the sizes of concentrated loads. Each rank adds what it
            knows of, also to ghost cells.
        density: (local cells, components), the cell means of the loads that are functions.
        unresolved: (local cells, components), the squared H^-1 norm of what that mean misses.
        line_length, line_squares: For each local cell, the length of the loaded lines that cross
            it, and (cells, components) the integral of their squared densities.
        along_facets: (local facets, 2, components), the integrals of the line loads that run along
            each facet, and of their squares. There they may cancel the jump of the flux.
        forms: Pairs of a linear form and its weight.
    """

    def __init__(self, space: FunctionSpace) -> None:
        self.space, cells, size = space, space.topology.cells.size, prod(space.shape)
        self.size = size
        self.forces, self.density, self.unresolved, self.line_squares = np.zeros((4, cells, size))
        self.line_length = np.zeros(cells)
        self.along_facets = np.zeros((space.topology.facets.size, 2, size))
        self.forms: list[tuple[Terms, float]] = []

    def add_lines(self, middles: Located, lengths: Floats, densities: Floats) -> None:
        """Give pieces of loaded lines to the facets along which they run, or else to their cells.

        The densities have the shape (pieces, components).
        """
        topology = self.space.topology
        facets = facets_under(topology, middles, _ALONG)
        integrals = np.stack([densities, densities**2], axis=1) * lengths[:, None, None]
        along = (facets >= 0) & (topology.dim == 2)  # In 3D no jump of the flux can cancel a line.
        np.add.at(self.along_facets, facets[along], integrals[along])
        cells = topology.simplex_cells[middles.simplices[~along]]
        np.add.at(self.line_length, cells, lengths[~along])
        np.add.at(self.line_squares, cells, integrals[~along, 1])

    def totals(self) -> tuple[Floats, Floats]:
        """The rough loads' squared H^-1 norms on the owned cells, and `along_facets`. Collective.

        A point load has no such norm. Its strength stands in, which gives the right term in L2.
        """
        topology = self.space.topology
        # Green's function of a unit load varies by about 1 / (2 pi) from one cell to the next.
        rough = self.unresolved + (topology.cells.reduce(self.forces.copy()) / (2 * np.pi)) ** 2
        lengths = topology.cells.reduce(self.line_length.copy())
        squares = topology.cells.reduce(self.line_squares.copy())
        rough += squares * np.maximum(topology.shapes.diameter, lengths)[:, None]
        # In 3D, Green's function grows like 1 / distance.
        rough *= topology.shapes.diameter[:, None] ** (2 - topology.dim)
        return rough, topology.facets.reduce(self.along_facets.copy())
