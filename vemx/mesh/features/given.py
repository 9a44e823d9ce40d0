"""The zones, lines, points and sizes that a user gives, checked and laid over the domain."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from vemx.arrays import Bools, Floats, Ints, format_point
from vemx.mesh.data import UNTAGGED
from vemx.mesh.domain import SAME_POINT, Domain, segments_of, sides_of
from vemx.mesh.features.graph import Graph
from vemx.mesh.geometries import area_in, coordinates_in, has_geometries, is_by_name, parts_of
from vemx.mesh.tags import padded


def _as_rows(given: Any, what: str, least: int) -> Floats:
    """Plain coordinates as (points, 2), without any z."""
    try:
        rows = np.array(given, dtype=np.float64, ndmin=2)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.shape[1:] not in ((2,), (3,)) or len(rows) < least or not np.isfinite(rows).all():
        raise ValueError(
            f"{what} must be a geometry or a list of {least} or more finite points (x, y), not "
            f"{given!r:.80}."
        )
    return rows[:, :2]


def _as_zone(given: Any, what: str) -> Any:
    plain = not has_geometries(given)
    return area_in(shapely.Polygon(_as_rows(given, what, 3)) if plain else given, what)


def _as_line(given: Any, what: str) -> Any:
    plain = not has_geometries(given)
    parts = parts_of(shapely.LineString(_as_rows(given, what, 2)) if plain else given, 1, what)
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise ValueError(f"{what} has a coordinate that is not finite. Remove that vertex.")
    return shapely.multilinestrings(parts)


def _by_name(
    given: Any, keyword: str, convert: Callable[[Any, str], Any], domain: Domain
) -> dict[str, Any]:
    if given is None:
        return {}
    named = isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
    if not named or isinstance(given.get("type"), str):
        raise ValueError(
            f"{keyword} must map names to geometries, as in {keyword}={{'name': geometry}}, not "
            f"{given!r:.80}."
        )
    return {
        name: shapely.transform(convert(geometry, f"{keyword}[{name!r}]"), domain.moved)
        for name, geometry in given.items()
    }


def _as_points(given: Any, domain: Domain) -> Floats:
    if is_by_name(given):
        given = list(given.values())
    if given is None or (isinstance(given, list | tuple | np.ndarray) and len(given) == 0):
        return np.zeros((0, 2))
    rows = _as_rows(
        coordinates_in(given, "points") if has_geometries(given) else given, "points", 1
    )
    points = domain.moved(rows)
    # A point in a hole is allowed, since the hole may be the well itself.
    filled = shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(domain.polygon)))
    inside = shapely.STRtree(filled).query(shapely.points(points), "dwithin", 1e-9)[0]
    for outside in np.setdiff1d(np.arange(len(points)), inside)[:1]:
        raise ValueError(
            f"points[{outside}], at {format_point(rows[outside])}, lies outside the domain. Leave "
            "it out, or check that both have the same coordinate system."
        )
    return np.unique(points, axis=0)


class Features:
    """What a mesh must follow, in the coordinates of its `Domain`.

    Attributes:
        zones, lines: Geometries by name.
        points: (points, 2), towards which the mesh is graded.
        tolerance: Features that are this close touch.
        first_line: The label in `graph` of the first line. The boundary has the label before it,
            and the zones have their tags.
    """

    def __init__(self, domain: Domain, zones: Any, lines: Any, points: Any, size: Any) -> None:
        self.domain = domain
        self.zones = _by_name(zones, "zones", _as_zone, domain)
        self.lines = _by_name(lines, "lines", _as_line, domain)
        self.points = _as_points(points, domain)
        if size is not None and not callable(size):
            raise ValueError(
                "size must be a callable that gives the relative cell size, such as "
                f"lambda x: 1 + x[0], not {size!r:.80}. num_cells sets the absolute size."
            )
        self._size = size
        self.tolerance = max(SAME_POINT, 8 * domain.rounding)
        self.first_line = len(self.zones) + 2

    def any(self) -> bool:
        """Whether anything was given."""
        return bool(self.zones or self.lines or len(self.points) or self._size is not None)

    def relative_size(self, points: Floats) -> Floats:
        """The user's ``size`` at points of the domain."""
        if self._size is None:
            return np.ones(len(points))
        places = self.domain.moved_back(points)
        given = self._size(padded(places))
        values = np.ma.asarray(given)
        if values.dtype.kind not in "iuf" or values.shape not in ((), (len(points),)):
            raise ValueError(
                "size must return one number per point, as lambda x: 1 + x[0] does. It gives "
                f"{given!r:.80}."
            )
        sizes = np.broadcast_to(np.ma.filled(values.astype(np.float64), np.nan), len(points))
        for wrong in np.flatnonzero(~(np.isfinite(sizes) & (sizes > 0)))[:1]:
            raise ValueError(
                f"size is {sizes[wrong]:g} at {format_point(places[wrong])}, but must be positive "
                "and finite in the whole domain. Bound it, for instance with np.clip."
            )
        return sizes

    def zone_at(self, points: Floats) -> Ints:
        """The tag of the last zone that holds each point."""
        zone, point = shapely.STRtree(shapely.points(points)).query(
            np.array(list(self.zones.values()), dtype=object), "contains"
        )
        tags = np.full(len(points), UNTAGGED)
        np.maximum.at(tags, point, zone + 1)
        return tags

    def covers(self, points: Floats) -> Bools:
        """Which points lie in the domain or on its boundary."""
        inside = shapely.contains_xy(self.domain.polygon, points)
        rest = shapely.points(points[~inside])
        inside[~inside] = shapely.dwithin(self.domain.polygon, rest, 2 * self.tolerance)
        return inside

    @cached_property
    def _unsplit(self) -> Graph:
        # The domain's corners come first, so that they stay where they are.
        ends = np.arange(2 * len(self.domain.segments)).reshape(-1, 2)
        labels = np.full(len(ends), self.first_line - 1)
        borders = [sides_of(zone)[0] for zone in self.zones.values()]
        courses = [segments_of(shapely.get_parts(line))[0] for line in self.lines.values()]
        parts = [*borders, np.zeros((0, 2, 2)), *courses]
        segments = np.concatenate(parts)
        numbers = np.repeat(np.arange(1, len(parts) + 1), list(map(len, parts)))
        near = (segments.min(axis=1) < 0.51).all(axis=1) & (segments.max(axis=1) > -0.51).all(
            axis=1
        )
        points = np.concatenate([self.domain.segments.reshape(-1, 2), self.points])
        return Graph(points, ends, labels).with_segments(segments[near], numbers[near])

    @cached_property
    def graph(self) -> Graph:
        """The boundary, and the lines and the zones' uncovered borders within it."""
        graph = self._unsplit.noded(self.tolerance)
        middles = graph.segments.mean(axis=1)
        return graph.only(self.covers(middles) & (self.zone_at(middles) <= graph.labels))

    @cached_property
    def corners(self) -> Floats:
        """The points of `graph` that must be vertices: the given ones, and the junctions."""
        degrees = self.graph.degrees
        given = np.arange(len(degrees)) < len(self._unsplit.points)
        return self.graph.points[(degrees > 2) | (given & (degrees > 0))]
