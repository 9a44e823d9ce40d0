"""Integrals along polylines."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Floats, Ints, format_point, offsets_of
from vemx.functionals.placed import as_points, outside_hint
from vemx.functionals.sampling import OutsideError, Sampled, Samples, facets_under, sample
from vemx.functionals.shares import LoadShares
from vemx.mesh.locate import cut_segments, locate
from vemx.parallel import Comm, on_root
from vemx.polynomials.quadrature import interval_rule
from vemx.space.functionspace import FunctionSpace

#: A piece of a line whose middle has a smaller barycentric coordinate runs along a facet.
_ALONG = 1e-6


def _segments(polylines: Any) -> tuple[Floats, Ints, int]:
    """The segments (n, 2, 2) of positive length, the polyline of each, and the line count."""
    try:
        given = [getattr(line, "coords", line) for line in polylines]
    except TypeError:
        raise ValueError(
            "LineIntegrals takes a list of polylines, each a list of points."
        ) from None
    lines = [as_points(line, f"Polyline {i}") for i, line in enumerate(given)]
    sizes = np.array([len(line) for line in lines], dtype=np.int64)
    if (sizes < 2).any():
        raise ValueError(
            f"Polyline {sizes.argmin()} has fewer than two points. Pass a list of polylines, as "
            "in LineIntegrals([[(0, 0), (1, 1)]])."
        )
    points = np.concatenate([np.zeros((0, 2)), *lines])
    starts = np.delete(np.arange(len(points)), offsets_of(sizes)[1:] - 1)
    segments = np.stack([points[starts], points[starts + 1]], axis=1)
    proper = (segments[:, 0] != segments[:, 1]).any(axis=1)
    return segments[proper], np.arange(len(lines)).repeat(sizes - 1)[proper], len(lines)


class LineIntegrals(Sampled):
    """Integrals by arc length along polylines anywhere in the domain, through J.

    Args:
        polylines: A list whose entries are lists of points or Shapely line strings.
    """

    _LOAD = "along polyline"

    def __init__(self, polylines: Iterable[ArrayLike]) -> None:
        self.polylines: Any = list(polylines) if isinstance(polylines, Iterable) else polylines
        super().__init__(self.polylines if isinstance(polylines, Iterable) else ())

    def __len__(self) -> int:
        return len(self.polylines)

    def segments(self, comm: Comm) -> tuple[Floats, Ints, int]:
        """On rank 0 the segments (n, 2, 2), the line of each, and the line count. Collective."""
        return on_root(comm, lambda: _segments(self.polylines)) or _segments([])

    def _sample(self, space: FunctionSpace) -> Samples:
        comm = space.mesh.comm
        segments, lines, count = self.segments(comm)
        which, pieces = cut_segments(space.mesh.topology, segments)
        s, weights = interval_rule(space.family.companion_degree or space.degree + 3)
        tangents = pieces[:, 1] - pieces[:, 0]
        points = pieces[:, :1] + s[:, None] * tangents[:, None]
        # The ends have no weight, but they too must lie in the domain.
        points = np.concatenate([segments.reshape(-1, 2), points.reshape(-1, 2)])
        rows = np.concatenate([lines.repeat(2), lines[which].repeat(len(s))])
        weights = np.append(np.zeros(2 * len(lines)), np.outer(np.hypot(*tangents.T), weights))
        try:
            samples = sample(space.elements, points, rows, weights, comm.bcast(count))
        except OutsideError as error:
            raise ValueError(
                f"Polyline {error.row} runs outside the mesh at {format_point(error.point)}. Cut "
                f"it to the domain. {outside_hint(space)}"
            ) from None
        return samples._replace(matrix=samples.matrix.tocsr().tocoo())

    def add_to_estimate(self, shares: LoadShares, weights: Floats) -> None:
        """Give each piece to the facet along which it runs, or else to its cell. Collective."""
        topology = shares.space.topology
        segments, lines, _ = self.segments(topology.comm)
        which, pieces = cut_segments(topology, segments)
        located = locate(topology, pieces.mean(axis=1))
        length = located.route.send(
            np.linalg.norm(pieces[:, 1] - pieces[:, 0], axis=1)[located.found]
        )
        g = located.route.send(
            weights.reshape(-1, shares.space.block_size)[lines[which[located.found]]]
        )
        facets, integrals = (
            facets_under(topology, located, _ALONG),
            np.stack([g, g**2], axis=1) * length[:, None, None],
        )
        along = facets >= 0
        np.add.at(shares.along_facets, facets[along], integrals[along])
        cells = topology.simplex_cells[located.triangles[~along]]
        np.add.at(shares.line_length, cells, length[~along])
        np.add.at(shares.line_squares, cells, integrals[~along, 1])
