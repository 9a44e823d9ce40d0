"""Points, lines and regions that are drawn over a picture, and their names."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from vemx.arrays import Bools, Floats
from vemx.mesh.geometries import (
    as_geometry,
    coordinates_in,
    entries_in,
    has_geometries,
    is_by_name,
    single_parts,
)
from vemx.plotting import common

_POINT_STYLE: dict[str, Any] = {"s": 18, "c": "white", "edgecolors": "black", "zorder": 5}
_REGION_STYLE: dict[str, Any] = {"color": "crimson", "linewidth": 1.5, "zorder": 4}
_LINE_STYLE: dict[str, Any] = {"color": "#0b57d0", "linewidth": 1.8, "zorder": 4}
#: A path along all edges of a box, whose corners are numbered row by row.
_AROUND_BOX = [0, 1, 3, 2, 0, 4, 5, 1, 5, 7, 3, 7, 6, 2, 6, 4]


def _coordinates(points: Any) -> Floats:
    points = points if has_geometries(points) else getattr(points, "points", points)
    points = coordinates_in(points, "points") if has_geometries(points) else points
    array = np.array(points, dtype=float, ndmin=2)
    return array if array.size else np.zeros((0, 2))


def _named_points(given: Any, labels: Any) -> tuple[Floats, list[Any]]:
    """(n, 2 or 3), and the label of each, which may be None."""
    if is_by_name(given):
        parts = list(map(_coordinates, given.values()))
        points = _coordinates([row for part in parts for row in part])
        names = [name for name, part in zip(given, parts, strict=True) for _ in part]
        labels = True if labels is None else labels
    else:
        points = _coordinates(given)
        own = getattr(getattr(given, "points", given), "names", None)
        names = own or list(range(len(points)))
    if labels is None or isinstance(labels, bool):
        return points, list(names) if labels else [None] * len(points)
    labels = entries_in(labels)
    if len(labels) != len(points):
        raise ValueError(f"There are {len(labels)} labels for {len(points)} points. Give one each.")
    return points, labels


def _paths(given: Any, closed: bool) -> list[Floats]:
    """The rings, lines and points of a geometry, of a box, or of a list of vertices."""
    import shapely

    if has_geometries(given):
        shape = as_geometry(given, "A region" if closed else "A line", keep_z=not closed)
    elif not closed:
        if np.ndim(given) != 2 or np.shape(given)[1] not in (2, 3):
            raise ValueError(f"A line must be a geometry or a list of points, not {given!r:.80}.")
        return [np.array(given, dtype=float)]
    elif np.shape(given) == (2, 3):
        return [np.array(list(product(*np.transpose(given))), dtype=float)[_AROUND_BOX]]
    else:
        shape = shapely.Polygon(given)
    parts = (part for part in single_parts(shape) if not part.is_empty)
    lines = (line for part in parts for line in (list(shapely.get_rings(part)) or [part]))
    return [np.array(line.coords) for line in lines]


def _named_paths(given: Any, closed: bool) -> list[tuple[Any, list[Floats]]]:
    """The name, which may be None, and the paths of each region or line."""
    if is_by_name(given):
        return [(name, _paths(shape, closed)) for name, shape in given.items()]
    shapes = [] if given is None else entries_in(given)
    if shapes and not has_geometries(shapes[0]) and np.ndim(shapes[0]) == 1:
        shapes = [shapes]
    return [(None, _paths(shape, closed)) for shape in shapes]


def _write(ax: Any, name: Any, place: Floats, **style: Any) -> None:
    """Put a name beside a place, on the side towards the picture's middle."""
    style |= {"fontsize": 9, "zorder": 6, "path_effects": common.halo(2.5), "parse_math": False}
    if len(place) == 3:
        ax.text(*place, f" {name}", va="bottom", **style)
        return
    is_right, is_high = ax.transLimits.transform(place) > (0.8, 0.92)
    style |= {"ha": "right" if is_right else "left", "va": "top" if is_high else "bottom"}
    shift = -4 if is_right else 4, -3 if is_high else 3
    ax.annotate(str(name), place, shift, textcoords="offset points", **style)


def _middle(ax: Any, paths: list[Floats]) -> Floats | None:
    """The middle of the longest piece that is in view, if there is one."""
    import shapely

    pieces = np.array([shapely.LineString(path) for path in paths if len(path) > 1], dtype=object)
    if ax.name != "3d":
        pieces = shapely.get_parts(
            shapely.intersection(
                pieces, shapely.box(*ax.dataLim.padded(1e-6 * ax.dataLim.width).extents)
            )
        )
    if not shapely.length(pieces).any():
        return None
    longest = pieces[shapely.length(pieces).argmax()]
    return np.array(longest.interpolate(0.5, normalized=True).coords[0])


def draw_marks(
    ax: Any,
    options: common.Options,
    placed: Callable[[Floats], Floats],
    is_near: Callable[[Floats], Bools] | None = None,
) -> None:
    """Draw the lines, the points and the regions.

    Args:
        ax: The Axes, on which the mesh has been drawn.
        options: What to draw.
        placed: Gives the picture's coordinates of points.
        is_near: Tells the points that are drawn in full. The others are faint, and have no label.
    """
    texts: list[tuple[Any, Floats, dict[str, Any]]] = []

    def draw(paths: list[Floats], name: Any, style: dict[str, Any]) -> bool:
        middle = _middle(ax, paths)
        for path in paths:
            ax.plot(*path.T, marker="o" if len(path) == 1 else None, **style)
        if name is not None and options.labels is not False and middle is not None:
            texts.append((name, middle, {"color": style["color"], "fontstyle": "italic"}))
        return middle is not None

    for name, paths in _named_paths(getattr(options.lines, "polylines", options.lines), False):
        paths, extent = list(map(placed, paths)), ax.dataLim.frozen()
        is_in_view = draw(paths, name, _LINE_STYLE | {"path_effects": common.halo(3.2)})
        # A river may run on far beyond the mesh, which should still fill the picture.
        if is_in_view:
            ax.dataLim.set(extent)
    if options.points is not None:
        points, labels = _named_points(options.points, options.labels)
        near = np.ones(len(points), bool) if is_near is None else is_near(points)
        points, flat = placed(points), {"depthshade": False} if ax.name == "3d" else {}
        ax.scatter(*points[near].T, **_POINT_STYLE, **flat)
        if not near.all():
            ax.scatter(*points[~near].T, **_POINT_STYLE | {"s": 8, "alpha": 0.35, "zorder": 4.5})
        texts += [(labels[i], points[i], {}) for i in np.flatnonzero(near) if labels[i] is not None]
    for name, paths in _named_paths(getattr(options.regions, "regions", options.regions), True):
        draw(list(map(placed, paths)), name, _REGION_STYLE)
    ax.autoscale_view()  # The names are placed by the limits.
    for name, place, style in texts:
        _write(ax, name, place, **style)
