"""What all pictures share: their options, and the look of edges, tags and names."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.mesh.data import UNTAGGED, Groups

#: Over a field, the cells' edges are drawn up to this many cells, and hide it beyond.
_MOST_OUTLINED = 3000
#: More tags than this get a colour bar, or no entry in the legend.
MOST_LISTED = 12


@dataclass
class Options:
    """The arguments of `plot` that every kind of picture takes."""

    ax: Any
    points: Any
    regions: Any
    edges: bool | None
    colorbar: bool
    style: dict[str, Any]
    contours: Any
    arrows: Any
    lines: Any
    labels: Any

    def axes(self, **kind: Any) -> Any:
        """The user's Axes, or those of a new figure."""
        if self.ax is not None:
            return self.ax
        from matplotlib import pyplot
        from matplotlib.layout_engine import ConstrainedLayoutEngine

        layout = ConstrainedLayoutEngine(compress=not kind, w_pad=0.12)
        return pyplot.subplots(layout=layout, subplot_kw=kind)[1]

    def shows_edges(self, function: Any, count: int) -> bool:
        """Whether the edges of so many cells are drawn."""
        if self.edges is not None:
            return self.edges
        is_plain = self.contours is None and self.arrows is None
        return function is None or (is_plain and count <= _MOST_OUTLINED)


def halo(width: float, alpha: float = 0.9) -> list[Any]:
    """A white border that lets a line or a text stand out from any colour."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground="white", alpha=alpha)]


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
