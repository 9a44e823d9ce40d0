"""Labelled contour lines of values on triangles."""

from numbers import Integral
from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.plotting import common, sampling

_DEFAULT_COUNT, _MOST_LEVELS = 10, 200
#: In widths of the picture: points that are closer count as one.
_SAME_PLACE = 1e-8
#: In points: the shortest line with a label, and the least and the ample room around its middle.
_SHORTEST, _LEAST_ROOM, _AMPLE_ROOM = 60, 13, 35
_MOST_LABELS = 60


def _round_levels(count: int, low: float, high: float) -> Floats:
    """The multiples of a round step within a range, of which there are nearest to ``count``."""
    noise = 1e-10 * max(abs(low), abs(high))
    if not high - low > 2 * noise:
        return np.zeros(0)
    steps = 10 ** np.floor(np.log10((high - low) / (count + 1))) * np.array([1, 2, 2.5, 5, 10])
    choices = [
        s * np.arange(np.floor((low + noise) / s) + 1, np.ceil((high - noise) / s)) for s in steps
    ]
    return min(choices, key=lambda levels: (len(levels) == 0, abs(len(levels) - count)))


def _levels(given: Any, low: float, high: float) -> Floats:
    if isinstance(given, Integral) and 0 < int(given) <= _MOST_LEVELS:
        return _round_levels(_DEFAULT_COUNT if given is True else int(given), low, high)
    try:
        levels = np.array(given, dtype=float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if levels.ndim != 1 or len(levels) > _MOST_LEVELS or not np.isfinite(levels).all():
        raise ValueError(
            f"contours must be a count from 1 to {_MOST_LEVELS}, or a list of at most so many "
            f"finite levels, such as [0.5]. It is {given!r:.80}."
        )
    return np.unique(levels)


def _snapped(points: Floats, frame: Floats) -> Floats:
    """Points on a fine grid, so that those which differ by rounding become equal."""
    step = _SAME_PLACE * np.ptp(frame, axis=0)
    return np.asarray(frame[0] + np.round((points - frame[0]) / step) * step)


def _lines_at(heights: Floats, triangles: Floats, frame: Floats) -> list[Floats]:
    """The polylines on which the heights, which are given at the triangles' corners, are zero."""
    import shapely

    rows, ends = sampling.cut(heights)
    segments = shapely.linestrings(_snapped(ends @ triangles[rows], frame))
    joined = shapely.line_merge(shapely.multilinestrings(segments[shapely.length(segments) > 0]))
    return [shapely.get_coordinates(line) for line in shapely.get_parts(joined)]


def _label_places(ax: Any, lines: list[Floats]) -> list[Floats]:
    """A place on each long line that keeps clear of the frame, the marks and the other labels."""
    import shapely

    to_paper, point = ax.transData.transform, ax.figure.dpi / 72
    taken = [shapely.box(*ax.bbox.extents).exterior]
    taken += [shapely.box(*text.get_window_extent().extents) for text in ax.texts]
    marks = [line.get_xydata() for line in ax.lines if line.get_zorder() >= 4]
    taken += [shapely.LineString(to_paper(np.repeat(mark, 2, axis=0))) for mark in marks]
    curves = np.array([shapely.LineString(to_paper(line)) for line in lines])
    # Of equally free places, the one nearest to the line's middle comes first.
    shares = sorted(np.linspace(0.08, 0.92, 29), key=lambda share: abs(share - 0.5))
    places: list[Floats] = []
    for curve in curves[np.argsort(-shapely.length(curves))][:_MOST_LABELS]:
        candidates = shapely.line_interpolate_point(curve, shares, normalized=True)
        room = shapely.distance(candidates[:, None], taken).min(axis=1) / point
        best = np.minimum(room, _AMPLE_ROOM).argmax()
        if not places or (curve.length >= _SHORTEST * point and room[best] >= _LEAST_ROOM):
            taken.append(candidates[best].buffer(8 * point))
            places.append(ax.transData.inverted().transform(candidates[best].coords[0]))
    return places


def draw_contours(
    ax: Any, field: tuple[Floats, Ints, Floats], is_continuous: bool, options: common.Options
) -> list[str]:
    """Draw and label the contours, and return the warnings. The Axes must have their limits.

    Matplotlib's ``tricontour`` needs triangles that share their points, which a slice's do not.
    """
    from matplotlib.contour import ContourSet

    points, triangles, values = field
    frame = np.array([points.min(axis=0), points.max(axis=0)])
    if not is_continuous:  # A line would break at every jump, so the values there are averaged.
        places = np.unique(_snapped(points, frame) @ [1, 1j], return_inverse=True)[1]
        values = (np.bincount(places, values) / np.bincount(places))[places]
    triangles = triangles[np.isfinite(values[triangles]).all(axis=1)]
    corners, heights = points[triangles], values[triangles]
    low, high = heights.min(initial=np.inf), heights.max(initial=-np.inf)
    vmin, vmax = options.style.get("vmin"), options.style.get("vmax")
    shown = low if vmin is None else max(low, vmin), high if vmax is None else min(high, vmax)
    levels = _levels(options.contours, *shown)
    lines = [_lines_at(heights - level, corners, frame) for level in levels]
    if not any(lines):
        return [f"No contour is drawn, since the values run from {low:.6g} to {high:.6g}."]
    limits = ax.get_xlim(), ax.get_ylim()
    drawn = ContourSet(
        ax, levels, lines, colors="black", linewidths=0.7, negative_linestyles="solid"
    )
    ax.set(xlim=limits[0], ylim=limits[1])
    ax.apply_aspect()
    drawn.set_path_effects(common.halo(1.5, alpha=0.45))
    spots = _label_places(ax, [line for level in lines for line in level])
    for label in ax.clabel(drawn, fmt="%.10g", fontsize=8, inline_spacing=2, manual=spots):
        label.set(path_effects=common.halo(2.2), zorder=4.8)
    return []
