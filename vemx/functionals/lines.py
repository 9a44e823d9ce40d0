"""Integrals along polylines."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints, format_point, offsets_of
from vemx.forms.scattered import Rule
from vemx.functionals.placed import as_points
from vemx.functionals.sampling import Sampled
from vemx.functionals.shares import LoadShares
from vemx.mesh.geometries import entries_in, is_geometry, parts_of
from vemx.mesh.locate import cut_segments, locate
from vemx.mesh.outside import whereabouts
from vemx.mesh.thirds import cut_at_thirds
from vemx.mesh.topology import Topology
from vemx.parallel import Comm, on_root
from vemx.polynomials.quadrature import interval_rule


def _strands(polyline: Any, what: str, dim: int) -> list[Floats]:
    """The points of each connected part of a polyline."""
    if is_geometry(polyline):
        parts = parts_of(polyline, 1, what, keep_z=dim == 3)
        return [as_points(np.array(part.coords), what, dim) for part in parts]
    return [as_points(getattr(polyline, "coords", polyline), what, dim)]


def _segments(polylines: Any, dim: int) -> tuple[Floats, Ints, int]:
    """The segments (n, 2, dim) of positive length, the polyline of each, and the line count."""
    if not isinstance(polylines, Iterable):
        raise ValueError("LineIntegrals takes a list of polylines, each a list of points.")
    strands = [_strands(line, f"Polyline {i}", dim) for i, line in enumerate(polylines)]
    lines = list(chain.from_iterable(strands))
    owners = np.arange(len(strands)).repeat(np.fromiter(map(len, strands), np.int64))
    sizes = np.array([len(line) for line in lines], dtype=np.int64)
    if (sizes < 2).any():
        raise ValueError(
            f"Polyline {owners[sizes.argmin()]} has fewer than two points. Pass a list of "
            f"polylines, as in LineIntegrals([[{(0,) * dim}, {(1,) * dim}]])."
        )
    points = np.concatenate([np.zeros((0, dim)), *lines])
    starts = np.delete(np.arange(len(points)), offsets_of(sizes)[1:] - 1)
    segments = np.stack([points[starts], points[starts + 1]], axis=1)
    proper = (segments[:, 0] != segments[:, 1]).any(axis=1)
    return segments[proper], owners.repeat(sizes - 1)[proper], len(strands)


class LineIntegrals(Sampled):
    """Integrals by arc length along polylines anywhere in the domain, through J.

    Args:
        polylines: A list whose entries are lists of points or geometries of lines. All parts of
            one geometry add up to one integral.
        radius: In 3D, that of a well screen or a wire, for all lines or for each. The value on a
            line is then the mean over the circle around it.
    """

    _LOAD, dimension = "along polyline", 1

    def __init__(self, polylines: Any, *, radius: Any = None) -> None:
        several = isinstance(polylines, Iterable) or is_geometry(polylines)
        self.polylines: Any = entries_in(polylines) if several else polylines
        super().__init__(self.polylines if several else (), radius)

    def __len__(self) -> int:
        return len(self.polylines)

    def segments(self, comm: Comm, dim: int = 2) -> tuple[Floats, Ints, int]:
        """On rank 0 the segments (n, 2, dim), the line of each, and their count. Collective."""
        return on_root(comm, lambda: _segments(self.polylines, dim)) or _segments([], dim)

    def _centres(self, topology: Topology, degree: int, split: bool) -> tuple[Rule, Floats]:
        comm, dim = topology.comm, topology.dim
        segments, lines, count = self.segments(comm, dim)
        which, pieces = cut_segments(topology, segments)
        if split:
            parents, pieces = cut_at_thirds(topology, pieces)
            which = which[parents]
        s, weights = interval_rule(degree)
        tangents = pieces[:, 1] - pieces[:, 0]
        points = pieces[:, :1] + s[:, None] * tangents[:, None]
        # The ends have no weight, but they too must lie in the domain.
        points = np.concatenate([segments.reshape(-1, dim), points.reshape(-1, dim)])
        rows = np.concatenate([lines.repeat(2), lines[which].repeat(len(s))])
        weights = np.append(
            np.zeros(2 * len(lines)), np.outer(np.hypot.reduce(tangents, axis=1), weights)
        )
        axes = np.concatenate([np.zeros((2 * len(lines), dim)), tangents.repeat(len(s), axis=0)])
        return Rule(points, rows, weights, comm.bcast(count)), axes

    def _outside(self, topology: Topology, row: int, point: Floats, count: int) -> str:
        place, hint = whereabouts(topology, point)
        return f"Polyline {row} runs {place} at {format_point(point)}. Cut it to the domain. {hint}"

    def add_to_estimate(self, shares: LoadShares, weights: Floats) -> None:
        """Give each piece to the facet along which it runs, or else to its cell. Collective."""
        topology = shares.space.topology
        if self._has_radius(topology.comm):
            super().add_to_estimate(shares, weights)
            return
        segments, lines, _ = self.segments(topology.comm, topology.dim)
        which, pieces = cut_segments(topology, segments)
        located = locate(topology, pieces.mean(axis=1))
        length = located.route.send(
            np.linalg.norm(pieces[:, 1] - pieces[:, 0], axis=1)[located.found]
        )
        g = located.route.send(weights.reshape(-1, shares.size)[lines[which[located.found]]])
        shares.add_lines(located, length, g)
