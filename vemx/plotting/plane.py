"""Pictures in the plane: of a mesh of polygons, and the parts that a slice shares with them."""

from functools import partial
from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.topology import Topology
from vemx.parallel import first_number, gather, on_root_with_warnings
from vemx.plotting import common, sampling
from vemx.plotting.arrows import Arrows, draw_arrows, sample_arrows
from vemx.plotting.contours import draw_contours
from vemx.plotting.marks import draw_marks
from vemx.space import output
from vemx.space.function import Function

#: Triangles or segments, and the tag of each if there are tags.
type Tagged = tuple[Floats, Ints | None]
_DRAWN_AT_ONCE = 2**17


def _edges(data: MeshData) -> Tagged:
    ends = np.sort(np.column_stack([data.corners, data.ends]), axis=1)
    pairs, first = np.unique(ends, axis=0, return_index=True)
    return data.points[pairs], None if data.edge_tags is None else data.edge_tags[first]


def draw_tags(ax: Any, topology: Topology, cells: Tagged, facets: Tagged) -> None:
    """Colour the triangles of cells and the segments of facets by their tags, with a legend."""
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    (triangles, tags), groups, dim = cells, topology.groups, topology.dim
    if tags is not None and len(common.listed(tags)) > common.MOST_LISTED:
        tagged = tags != UNTAGGED
        colored = PolyCollection(triangles[tagged], array=tags[tagged], antialiased=False)
        ax.figure.colorbar(ax.add_collection(colored), ax=ax, label="cell tag")
    else:
        for i, tag in enumerate(common.listed(tags)):
            style: dict[str, Any] = {
                "color": colormaps["Set3"](i),
                "linewidth": 0.3,
                "label": common.tag_label(groups, dim, tag, "cells"),
            }
            ax.add_collection(PolyCollection(triangles[tags == tag], **style))
    segments, tags = facets
    for i, tag in enumerate(common.listed(tags)):
        label = common.tag_label(groups, dim - 1, tag, "facets") if i < common.MOST_LISTED else ""
        line = common.with_gaps(segments[tags == tag])
        ax.plot(*line, color=f"C{i}", linewidth=2, zorder=3, label=label)
    common.draw_legend(ax, ax.get_legend_handles_labels()[0])


def _sharing_corners(polygons: Topology, at_corners: Floats) -> tuple[Floats, Any, Floats]:
    """Points, triangles and values of a continuous field, with a sixth of the points."""
    triangles = polygons.simplices[: len(at_corners)]
    values, used = np.empty(len(polygons.nodes)), np.zeros(len(polygons.nodes), dtype=bool)
    values[triangles], used[triangles] = at_corners, True
    return polygons.nodes[used], (np.cumsum(used, dtype=np.int32) - 1)[triangles], values[used]


def _field(function: Any, polygons: Topology, has_contours: bool) -> tuple[Floats, Any, Floats]:
    """Points, triangles and values on rank 0, fine enough for the eye."""
    comm, degree = polygons.comm, output.degree_of(function)
    affordable = sampling.divisions(polygons, polygons.num_owned_simplices, 2 * degree + 1)
    points, triangles = output.lattice(min(affordable, max(2 * degree - 1, 1)))
    # For degree 1, J is the vertex values, and its bubbles would only distract.
    smooth = isinstance(function, Function) and (
        has_contours or degree == 1 or len(points) == 3 or affordable > degree
    )
    values = output.resolved_values(function, polygons, points, smooth)
    values = np.linalg.norm(values, axis=-1) if function.ufl_shape else values[..., 0]
    is_virtual = isinstance(function, Function)
    is_continuous = (
        output.shows_companion(function) if is_virtual else output.is_continuous(function)
    )
    if is_continuous and len(points) == 3:
        places, connected, values = _sharing_corners(polygons, values)
    else:
        places = (points @ polygons.owned_simplices()).reshape(-1, 2)
        connected = (np.arange(len(values))[:, None, None] * len(points) + triangles).reshape(-1, 3)
    connected = connected.astype(np.int32) + first_number(comm, len(places))
    return gather(comm, places), gather(comm, connected), gather(comm, values.ravel())


def _draw_in_portions(picture: Any, grid: Any, renderer: Any) -> None:
    """Matplotlib takes 200 bytes for each triangle that it draws, so it is shown few at a time."""
    count = len(grid.triangles)
    portion = max(_DRAWN_AT_ONCE, count // 8 + 1)
    for start in range(0, count, portion):
        hidden = np.ones(count, dtype=bool)
        hidden[start : start + portion] = False
        grid.set_mask(hidden)
        type(picture).draw(picture, renderer)
    grid.set_mask(None)


def draw_field(ax: Any, function: Any, field: Any, options: common.Options) -> None:
    """Shade triangles by the values at their points."""
    from matplotlib.tri import Triangulation

    points, triangles, values = field
    grid = Triangulation(points[:, 0], points[:, 1], triangles)
    picture = ax.tripcolor(grid, values, shading="gouraud", rasterized=True, **options.style)
    if len(triangles) > _DRAWN_AT_ONCE:
        picture.draw = partial(_draw_in_portions, picture, grid)
    ax.set_title(common.title_of(function))
    if options.colorbar:
        is_fitted = options.ax is None  # The layout of our own figure fits the bar to the Axes.
        bar = ax.figure.colorbar(picture, ax=ax, shrink=1.0 if is_fitted else 0.85)
        if hasattr(bar.formatter, "set_useOffset") and np.ptp(values) > 1e-8 * abs(values[0]):
            bar.formatter.set_useOffset(False)


def draw_overlays(
    ax: Any, function: Any, field: Any, arrows: Arrows | None, options: common.Options
) -> list[str]:
    """Fit the Axes, add the contours and the arrows, and return the warnings."""
    from vemx.plotting.ticks import print_whole

    ax.margins(0.02)
    print_whole(ax)
    if arrows is not None:
        draw_arrows(ax, arrows)
    if options.contours is None:
        return []
    return draw_contours(ax, field, output.is_continuous(function), options)


def plot_polygons(polygons: Topology, function: Any, options: common.Options) -> Any:
    """Draw a function, or else the cells and their tags."""
    comm, count = polygons.comm, polygons.cells.total
    outlined = options.shows_edges(function, count)
    data = polygons.gathered() if outlined or function is None else MeshData.empty()
    field, triangles, tags = None, np.zeros((0, 3, 2)), None
    if function is not None:
        field = _field(function, polygons, options.contours is not None)
    elif polygons.cell_tags is not None:
        own = polygons.owned_simplices()
        triangles = gather(comm, own)
        tags = gather(comm, polygons.cell_tags[polygons.simplex_cells[: len(own)]])
    arrows = None
    if options.arrows is not None:
        hosts, flat = np.arange(polygons.num_owned_simplices), (np.zeros(2), np.eye(2))
        arrows = sample_arrows(options.arrows, polygons, hosts, polygons.owned_simplices(), flat)

    def draw(notes: list[str]) -> Any:
        ax, edges = options.axes(), _edges(data)
        if function is None:
            draw_tags(ax, polygons, (triangles, tags), edges)
        else:
            draw_field(ax, function, field, options)
        if outlined:
            width, alpha = common.edge_width(count), 1.0 if function is None else 0.25
            ax.plot(*common.with_gaps(edges[0]), color="black", linewidth=width, alpha=alpha)
        code = f" ({polygons.crs})" if polygons.crs and len(polygons.crs) < 20 else ""
        ax.set(aspect="equal", xlabel=ax.get_xlabel() or f"x{code}", ylabel=ax.get_ylabel() or "y")
        draw_marks(ax, options, lambda points: points[:, :2])
        notes.extend(draw_overlays(ax, function, field, arrows, options))
        return ax

    return on_root_with_warnings(comm, draw)
