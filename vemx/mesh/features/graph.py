"""Straight segments in the plane, split so that they meet only at their ends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from vemx.arrays import Array, Bools, Floats, Ints, best_of_each, cross


@dataclass
class Graph:
    """Labelled segments.

    Attributes:
        points: (points, 2). Some may belong to no edge.
        edges: (edges, 2), the numbers of their ends.
        labels: One for each edge. Where edges coincide, the greatest label wins.
    """

    points: Floats
    edges: Ints
    labels: Ints

    @cached_property
    def segments(self) -> Floats:
        """(edges, 2, 2), the coordinates of the edges' ends."""
        return self.points[self.edges]

    @cached_property
    def tree(self) -> shapely.STRtree:
        """The edges as Shapely's lines, ready to be searched."""
        return shapely.STRtree(shapely.linestrings(self.segments))

    @cached_property
    def degrees(self) -> Ints:
        """The number of edges at each point."""
        return np.bincount(self.edges.ravel(), minlength=len(self.points))

    def only(self, kept: Bools) -> "Graph":
        """Some of the edges, with the same points."""
        return Graph(self.points, self.edges[kept], self.labels[kept])

    def with_segments(self, segments: Floats, labels: Ints | int) -> "Graph":
        """The graph with more edges (edges, 2, 2), which are not yet connected to it."""
        edges = len(self.points) + np.arange(2 * len(segments)).reshape(-1, 2)
        return Graph(
            np.concatenate([self.points, segments.reshape(-1, 2)]),
            np.concatenate([self.edges, edges]),
            np.concatenate([self.labels, np.broadcast_to(labels, len(segments))]),
        )

    def nearest(self, points: Floats) -> tuple[Ints, Floats]:
        """The edge that is nearest to each point, and the nearest place on it."""
        edges = self.tree.query_nearest(shapely.points(points), all_matches=False)[1]
        start, end = self.segments[edges].transpose(1, 0, 2)
        along = _along(points, start, end).clip(0, 1)[:, None]
        return edges, start + along * (end - start)

    def free_fractions(self, starts: Floats, steps: Floats) -> Floats:
        """How much of each step can be gone before it meets an edge."""
        rays = shapely.linestrings(np.stack([starts, starts + steps], axis=1))
        ray, edge = self.tree.query(rays)
        on_ray, on_edge = _meeting(starts[ray], steps[ray], self.segments[edge])
        hit = (on_ray >= 0) & (on_edge >= 0) & (on_edge <= 1)
        fractions = np.ones(len(starts))
        np.minimum.at(fractions, ray[hit], on_ray[hit])
        return fractions

    def faces(self) -> tuple[Array, Array]:
        """The polygons that the edges enclose, and the lines that close no polygon."""
        polygons, bridges, dangles, _ = shapely.polygonize_full(self.tree.geometries)
        return shapely.get_parts(polygons), shapely.get_parts([bridges, dangles])

    def noded(self, tolerance: float) -> "Graph":
        """The same lines, split wherever they cross or pass a point within the tolerance.

        Points that close become one, which is the first of them. No point changes its number.
        """
        # Edges that run along each other are united first, since they cross at no definite place.
        graph = self._split_at_points(tolerance)
        points = np.concatenate([graph.points, graph._crossings()])
        return Graph(points, graph.edges, graph.labels)._split_at_points(tolerance)

    def _crossings(self) -> Floats:
        first, second = self.tree.query(self.tree.geometries)
        apart = (self.edges[first, :, None] != self.edges[second, None, :]).all(axis=(1, 2))
        first, second = first[apart & (first < second)], second[apart & (first < second)]
        start, end = self.segments[first].transpose(1, 0, 2)
        along, on_other = _meeting(start, end - start, self.segments[second])
        met = (along > 0) & (along < 1) & (on_other > 0) & (on_other < 1)
        return start[met] + along[met, None] * (end - start)[met]

    def _split_at_points(self, tolerance: float) -> "Graph":
        same = _first_at_same_place(self.points, tolerance)
        graph = Graph(self.points, same[self.edges], self.labels)._without_repeats()
        distinct = np.unique(same)
        places = self.points[distinct]
        found, edge = graph.tree.query(
            shapely.box(*(places - tolerance).T, *(places + tolerance).T)
        )
        start, end = graph.segments[edge].transpose(1, 0, 2)
        along = _along(places[found], start, end)
        gap = np.hypot(*(start + along[:, None] * (end - start) - places[found]).T)
        on = (gap <= tolerance) & (along >= 0) & (along <= 1)
        order = np.lexsort((along[on], edge[on]))
        stops, edge = distinct[found[on]][order], edge[on][order]
        steps = np.flatnonzero(edge[:-1] == edge[1:])
        edges = np.column_stack([stops[steps], stops[steps + 1]])
        return Graph(self.points, edges, graph.labels[edge[steps]])._without_repeats()

    def _without_repeats(self) -> "Graph":
        low, high = np.sort(self.edges, axis=1).T
        kept = best_of_each(low * len(self.points) + high, -self.labels)
        kept = kept[low[kept] != high[kept]]
        return Graph(self.points, self.edges[kept], self.labels[kept])


def _along(points: Floats, start: Floats, end: Floats) -> Floats:
    """Where the points' feet lie on the lines: 0 at the start and 1 at the end."""
    return ((points - start) * (end - start)).sum(axis=1) / ((end - start) ** 2).sum(axis=1)


def _meeting(starts: Floats, steps: Floats, segments: Floats) -> tuple[Floats, Floats]:
    """The fractions of steps and of segments at which their lines meet; not finite if parallel."""
    offset, direction = segments[:, 0] - starts, segments[:, 1] - segments[:, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        turn = cross(steps, direction)
        return cross(offset, direction) / turn, cross(offset, steps) / turn


def _first_at_same_place(points: Floats, tolerance: float) -> Ints:
    # Equal points are joined first, since k of them would make k^2 close pairs.
    _, first, place = np.unique(points @ (1, 1j), return_index=True, return_inverse=True)
    close = KDTree(points[first]).query_pairs(tolerance, output_type="ndarray")
    links = coo_array((np.ones(len(close), dtype=bool), close.T), shape=(len(first),) * 2)
    groups = connected_components(links, directed=False)[1][place]
    return np.unique(groups, return_index=True)[1][groups]
