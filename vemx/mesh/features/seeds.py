"""The cell size that is wanted at each place, and seeds that are spaced by it."""

import numpy as np
import shapely
from scipy.optimize import brentq
from scipy.spatial import KDTree

from vemx.arrays import Bools, Floats, cross, entries_of, rows_of, sum_by
from vemx.mesh.curves import hilbert_order
from vemx.mesh.data import MeshData
from vemx.mesh.delaunay import moved, triangulate
from vemx.mesh.diagram import voronoi_cells
from vemx.mesh.features.given import Features
from vemx.mesh.merging import twins

#: In usual sizes: the size at a given point, and the least that nearby features bring it down to.
_AT_POINTS, _LEAST_AT_POINTS = 0.2, 0.005
#: How fast the size grows with the distance from a given point. Below the usual size at points it
#: grows faster, or one point beside a line would use up hundreds of cells.
_GROWTH, _FAST_GROWTH = 0.3, 0.6
#: In widths of the domain: a Delaunay triangulation cannot tell closer seeds apart.
SMALLEST = 1e-6
_QUARTERS = np.array([(0, 0, 1, 1), (1, 0, 2, 1), (0, 1, 1, 2), (1, 1, 2, 2)]) / 2
_RAYS_PER_EDGE = 3


class Sizes:
    """The square root of the wanted cell area, scaled so that ``num_cells`` fill the domain.

    Attributes:
        samples: Points of the domain, a few for each cell.
        shares: The number of cells that each sample stands for.
    """

    def __init__(self, features: Features, num_cells: int) -> None:
        self._features, self._tree = features, KDTree(features.points)
        self._room = _room_around_points(features)
        # Squares are quartered until they are well below the size, which finds narrow dips in it.
        boxes = np.array([(-0.5, -0.5, 0.5, 0.5)])
        areas, samples = features.domain.sample_boxes(boxes)
        while True:
            sizes = self._fit(samples, areas, num_cells)
            widths = boxes[:, 2] - boxes[:, 0]
            coarse = widths > 0.6 * sizes
            if not coarse.any():
                break
            origins = np.tile(boxes[coarse, None, :2], 2)
            quarters = (origins + widths[coarse, None, None] * _QUARTERS).reshape(-1, 4)
            new_areas, new_samples = features.domain.sample_boxes(quarters)
            met = new_areas > 0
            boxes = np.concatenate([boxes[~coarse], quarters[met]])
            areas = np.concatenate([areas[~coarse], new_areas[met]])
            samples = np.concatenate([samples[~coarse], new_samples[met]])
        self.samples, self.shares = samples, areas / sizes**2

    def __call__(self, points: Floats) -> Floats:
        """The size at points of the domain."""
        relative = self._features.relative_size(points) / self._median
        return self._sizes(self._usual, relative, *self._near_points(points))

    def _near_points(self, points: Floats) -> tuple[Floats, Floats]:
        """(points, few): the distances to the nearest given points, and the room around those."""
        count = min(len(self._room), 3)
        if count == 0:
            return np.zeros((len(points), 0)), np.zeros((len(points), 0))
        distances, nearest = self._tree.query(points, list(range(1, count + 1)))
        return distances, self._room[nearest]

    @staticmethod
    def _sizes(usual: float, relative: Floats, distances: Floats, room: Floats) -> Floats:
        at_points = np.clip(room, _LEAST_AT_POINTS * usual, _AT_POINTS * usual)
        slow = (1 - _GROWTH) * _AT_POINTS * usual + _GROWTH * distances
        fast = (1 - _FAST_GROWTH) * at_points + _FAST_GROWTH * distances
        graded = np.maximum(at_points, np.minimum(slow, fast))
        return np.minimum(usual * relative, graded.min(axis=1, initial=np.inf)).clip(SMALLEST)

    def _fit(self, samples: Floats, areas: Floats, num_cells: int) -> Floats:
        """Find the usual size that gives the count, and return the samples' sizes."""
        relative = self._features.relative_size(samples)
        self._median = np.quantile(relative, 0.5, weights=areas, method="inverted_cdf")
        terms = (relative / self._median, *self._near_points(samples))

        def excess(log_usual: float) -> float:
            return np.log((areas / self._sizes(np.exp(log_usual), *terms) ** 2).sum() / num_cells)

        bracket = np.log(SMALLEST / 10), 40.0
        # Very many crowded points may want more cells than there are, whatever the usual size.
        too_many = excess(bracket[1]) > 0
        self._usual = np.exp(bracket[1] if too_many else brentq(excess, *bracket, xtol=1e-4))
        return self._sizes(self._usual, *terms)

    def centres(self) -> Floats:
        """The given points that have room for a cell around them."""
        points = self._features.points[~_on_features(self._features)]
        points = points[shapely.contains_xy(self._features.domain.polygon, points)]
        if len(points) == 0:
            return points
        # Of points that nearly coincide, one is enough.
        close = KDTree(points).query_pairs(SMALLEST, output_type="ndarray")
        return np.delete(points, close[:, 1], axis=0)


def _clearances(features: Features) -> Floats:
    return np.hypot(*(features.graph.nearest(features.points)[1] - features.points).T)


def _on_features(features: Features) -> Bools:
    return _clearances(features) <= 2 * features.tolerance


def _room_around_points(features: Features) -> Floats:
    """The size of a cell about each given point that keeps clear of features and other points."""
    points = features.points
    to_features = np.where(_on_features(features), np.inf, 1.5 * _clearances(features))
    return np.minimum(to_features, KDTree(points).query(points, [2])[0][:, 0])


def _drawn(features: Features, sizes: Sizes, count: int, rng: np.random.Generator) -> Floats:
    """Seeds at equal steps along a curve that fills one region after the other."""
    regions = features.graph.faces()[0]
    region, sample = shapely.STRtree(shapely.points(sizes.samples)).query(regions, "contains")
    region_of = np.full(len(sizes.samples), -1)
    region_of[sample] = region
    order = hilbert_order(sizes.samples)
    order = order[np.argsort(region_of[order], kind="stable")]
    totals = np.cumsum(sizes.shares[order])
    steps = (np.arange(count) + rng.uniform(0.25, 0.75, count)) * totals[-1] / count
    seeds = sizes.samples[order[np.searchsorted(totals, steps)]]
    shifts = rng.uniform(-0.2, 0.2, seeds.shape) * sizes(seeds)[:, None]
    return _moved(
        features, seeds, shifts * features.graph.free_fractions(seeds, 2 * shifts)[:, None]
    )


def _moved(features: Features, seeds: Floats, shifts: Floats) -> Floats:
    inside = shapely.contains_xy(features.domain.polygon, seeds + shifts)
    return seeds + shifts * inside[:, None]


def _lloyd_shifts(features: Features, seeds: Floats, cells: MeshData, sizes: Floats) -> Floats:
    """From each seed to the centroid of the part of its cell that no feature hides from it.

    Seeds thus line up on both sides of a feature, and the edges between them come to lie near it.
    The part is a fan of rays. Its density is size^-4, which makes cells of the wanted size stay.
    """
    owner, twin = rows_of(cells.offsets), twins(cells)
    start, end = (cells.points[ends] - seeds[owner] for ends in (cells.corners, cells.ends))
    first, last = (ray / np.hypot(*ray.T)[:, None] for ray in (start, end))
    turns = np.linspace(0, 1, _RAYS_PER_EDGE + 1)[:, None]
    rays = first[:, None] + turns * (last - first)[:, None]
    rays *= (cross(start, end)[:, None] / cross(rays, (end - start)[:, None]))[..., None]
    seen = np.minimum(1, 3 * sizes[owner, None] / np.hypot(rays[..., 0], rays[..., 1]))

    # Only the rays of cells that may meet a feature are traced.
    tips = rays * seen[..., None]
    low, high = (
        seeds + bound.reduceat(tips.reshape(-1, 2), len(turns) * cells.offsets[:-1])
        for bound in (np.minimum, np.maximum)
    )
    meeting = np.unique(features.graph.tree.query(shapely.box(*low.T, *high.T))[0])
    near = entries_of(cells.offsets, meeting)
    origins = np.repeat(seeds[owner[near]], len(turns), axis=0)
    free = features.graph.free_fractions(origins, tips[near].reshape(-1, 2))
    seen[near] *= free.reshape(-1, len(turns))

    tips = rays * seen[..., None]
    # The size varies geometrically from a seed to its neighbour, and a triangle's moment of
    # inertia acts 3/8 of the way there.
    ratio = np.where(twin < 0, 1, sizes[owner[twin]] / sizes[owner])[:, None]
    masses = cross(tips[:, :-1], tips[:, 1:]) * ratio ** (-4 * 3 / 8 * seen[:, 1:])
    moments = (masses[..., None] * (tips[:, :-1] + tips[:, 1:]) / 3).sum(axis=1)
    totals = sum_by(owner, masses.sum(axis=1), len(seeds)).clip(1e-300)
    return np.column_stack([sum_by(owner, moment, len(seeds)) / totals for moment in moments.T])


def spaced_seeds(
    features: Features, sizes: Sizes, count: int, rng: np.random.Generator, lloyd: int
) -> Floats:
    """About ``count`` seeds after Lloyd's iteration, among them the given points."""
    centres, seeds = sizes.centres(), _drawn(features, sizes, count, rng)
    seeds = np.concatenate([centres, np.delete(seeds, KDTree(seeds).query(centres)[1], axis=0)])
    triangles = triangulate(seeds)
    for _ in range(lloyd):
        triangles = moved(triangles, seeds)
        shifts = _lloyd_shifts(features, seeds, voronoi_cells(triangles), sizes(seeds))
        shifts[: len(centres)] = 0
        seeds = _moved(features, seeds, shifts)
    return seeds
