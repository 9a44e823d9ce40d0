"""What points, lines and regions add to the residual."""

import numpy as np

from vemx.adaptivity.residual import Residual
from vemx.arrays import Floats
from vemx.forms.averages import Averages, as_polygon, is_tag
from vemx.forms.functionals import LineIntegrals, Points
from vemx.mesh.locate import cut_segments, locate, places_of, touching
from vemx.parallel import from_root, on_root
from vemx.space.functionspace import functionspace

#: A piece of a line whose middle has a smaller barycentric coordinate runs along an edge.
_ON_EDGE = 1e-6


class LoadTerms:
    """The functionals of a residual, cell by cell. Collective.

    Attributes:
        rough: (cells, components), the square of the loads' norm in H^-1 on owned cells. A point
            load has no such norm. Its strength stands in, which gives the right term in L2.
        density: (local cells, components), the cell means of the loads on regions.
        lines: (local edges, 2, components), the integrals of the line loads that run along each
            owned edge, and of their squares. There they may cancel the jump of the flux.
    """

    def __init__(self, residual: Residual) -> None:
        self._space, size = residual.space, residual.space.block_size
        self._polygons = polygons = residual.fields.polygons
        self.rough = np.zeros((polygons.cells.size, size))
        self.density = np.zeros((polygons.cells.size, size))
        self.lines = np.zeros((polygons.edges.size, 2, size))
        self._strength, self._squares = np.zeros((2, polygons.cells.size, size))
        self._length = np.zeros(polygons.cells.size)
        for source, weights in residual.loads:
            if isinstance(source, Points):
                self._add_points(source, weights)
            elif isinstance(source, LineIntegrals):
                self._add_lines(source, weights)
            else:
                assert isinstance(source, Averages)
                self._add_regions(source, weights)
        polygons.edges.reduce(self.lines)
        # Green's function of a unit load varies by about 1 / (2 pi) from one cell to the next.
        self.rough += (polygons.cells.reduce(self._strength) / (2 * np.pi)) ** 2
        self.rough += self._squares * np.maximum(polygons.shapes.diameter, self._length)[:, None]

    def _add_points(self, source: Points, weights: Floats) -> None:
        polygons = self._polygons
        points = on_root(polygons.comm, source.coordinates)
        located = locate(polygons, np.zeros((0, 2)) if points is None else points)
        strengths = located.route.send(np.abs(weights)[located.found])
        which, cells, _ = touching(polygons, places_of(polygons, located))
        shares = strengths[which] / np.sqrt(np.bincount(which)[which, None])
        np.add.at(self._strength, cells, shares)

    def _add_lines(self, source: LineIntegrals, weights: Floats) -> None:
        polygons = self._polygons
        segments, lines, _ = source.segments(polygons.comm)
        which, pieces = cut_segments(polygons, segments)
        located = locate(polygons, pieces.mean(axis=1))
        length = located.route.send(np.hypot(*(pieces[:, 1] - pieces[:, 0]).T)[located.found])
        g = located.route.send(weights[lines[which[located.found]]])
        corner_of = np.full(3 * len(polygons.triangles), -1)
        corner_of[polygons.corner_facets] = np.arange(len(polygons.corners))
        corners = corner_of[3 * located.triangles + located.coordinates.argmin(axis=1)]
        along = (corners >= 0) & (located.coordinates.min(axis=1) < _ON_EDGE)
        integrals = np.stack([g, g**2], axis=1) * length[:, None, None]
        np.add.at(self.lines, polygons.corner_edges[corners[along]], integrals[along])
        cells = polygons.triangle_cells[located.triangles[~along]]
        np.add.at(self._length, cells, length[~along])
        np.add.at(self._squares, cells, integrals[~along, 1])

    def _add_regions(self, source: Averages, weights: Floats) -> None:
        """A mass m on the share p of a cell differs from its mean by m^2 (1 - p) (1 - ln p)."""
        mesh, area = self._space.mesh, self._polygons.shapes.area
        shares = source.matrix(functionspace(mesh, ("VEM", 0), sobolev=0))[0]
        rows, cells, shares = (a[shares.data > 0] for a in (shares.row, shares.col, shares.data))
        areas = from_root(
            mesh.comm,
            lambda: [np.inf if is_tag(r) else as_polygon(r, "").area for r in source.regions],
        )
        masses = weights[rows] * shares[:, None]
        np.add.at(self.density, cells, masses / area[cells, None])
        covered = shares * np.array(areas)[rows] / area[cells]
        covered[covered > 1 - 1e-9] = 1.0
        np.add.at(self.rough, cells, masses**2 * ((1 - covered) * (1 - np.log(covered)))[:, None])
