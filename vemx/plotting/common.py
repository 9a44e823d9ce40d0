"""What all pictures share: their options, the look of edges and tags, and marks."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.mesh.data import UNTAGGED, Groups
from vemx.mesh.geometries import (
    as_geometry,
    coordinates_in,
    entries_in,
    has_geometries,
    single_parts,
)

#: Over a field, the cells' edges are drawn up to this many cells, and hide it beyond.
_MOST_OUTLINED = 3000
#: More tags than this get a colour bar, or no entry in the legend.
MOST_LISTED = 12
POINT_STYLE: dict[str, Any] = {"s": 18, "c": "white", "edgecolors": "black", "zorder": 5}
REGION_STYLE: dict[str, Any] = {"color": "crimson", "linewidth": 1.5, "zorder": 4}
#: A path along all edges of a box, whose corners are numbered row by row.
_AROUND_BOX = [0, 1, 3, 2, 0, 4, 5, 1, 5, 7, 3, 7, 6, 2, 6, 4]


@dataclass
class Options:
    """The arguments of `plot` that every kind of picture takes."""

    ax: Any
    points: Any
    regions: Any
    edges: bool | None
    colorbar: bool
    style: dict[str, Any]

    def axes(self, **kind: Any) -> Any:
        """The user's Axes, or those of a new figure."""
        if self.ax is not None:
            return self.ax
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained", subplot_kw=kind)[1]

    def shows_edges(self, function: Any, count: int) -> bool:
        """Whether the edges of so many cells are drawn."""
        return (function is None or count <= _MOST_OUTLINED) if self.edges is None else self.edges

    def marked_points(self) -> Floats:
        """(n, 2 or 3)."""
        points = self.points
        points = points if has_geometries(points) else getattr(points, "points", points)
        points = coordinates_in(points, "points") if has_geometries(points) else points
        return np.array(points, dtype=float, ndmin=2)

    def outlines(self) -> list[Floats]:
        """The regions as lines of 2 or 3 coordinates. A point is a line of one row."""
        if self.regions is None:
            return []
        regions = entries_in(getattr(self.regions, "regions", self.regions))
        if regions and not has_geometries(regions[0]) and np.ndim(regions[0]) == 1:
            regions = [regions]
        return [line for region in regions for line in _outlines(region)]


def _outlines(region: Any) -> list[Floats]:
    """The rings, lines and points of a geometry, of a box, or of the polygon with some vertices."""
    import shapely

    if has_geometries(region):
        shape = as_geometry(region, "A region")
    elif np.shape(region) == (2, 3):
        return [np.array(list(product(*np.transpose(region))), dtype=float)[_AROUND_BOX]]
    else:
        shape = shapely.Polygon(region)
    parts = (part for part in single_parts(shape) if not part.is_empty)
    lines = (line for part in parts for line in (list(shapely.get_rings(part)) or [part]))
    return [np.array(line.coords) for line in lines]


def at_height(points: Floats, height: float) -> Floats:
    """Points in space. Those of a map get a height."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])), constant_values=height)


def with_gaps(segments: Floats) -> Floats:
    """(2, n): segments in the plane as one polyline."""
    return np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T


def edge_width(count: int) -> float:
    """The width of the edges in a picture of so many cells."""
    return float(np.clip(12 / np.sqrt(max(count, 1)), 0.1, 0.8))


def listed(tags: Ints | None) -> list[int]:
    """The tags that occur."""
    return [] if tags is None else np.unique(tags[tags != UNTAGGED]).tolist()


def tag_label(groups: Groups, dim: int, tag: int, noun: str) -> str:
    """A tag's entry in the legend, with ``noun`` if it has no name."""
    names = {group: name for name, group in groups.items()}
    return f"{tag}: {names.get((dim, tag), noun)}".replace("$", r"\$")


def draw_legend(ax: Any, entries: list[Any], left: float = 1.01) -> None:
    """List some labelled artists beside the picture."""
    if entries:
        place = {"loc": "upper left", "bbox_to_anchor": (left, 1)}
        ax.legend(handles=entries, frameon=False, fontsize="small", **place)


def title_of(function: Any) -> str:
    """A Function's name, between bars if its length is shown."""
    name = str(function.name).replace("$", r"\$")
    return f"|{name}|" if function.ufl_shape else name
