"""Pictures in the plane: of a mesh of polygons, and the parts that a slice shares with them."""

from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.topology import Topology
from vemx.parallel import gather, on_root
from vemx.plotting import common, sampling
from vemx.space import output
from vemx.space.function import Function

#: Triangles or segments, and the tag of each if there are tags.
type Tagged = tuple[Floats, Ints | None]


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


def _field(function: Any, polygons: Topology) -> tuple[Floats, Any, Floats]:
    """Points, triangles and values on rank 0, fine enough for the eye."""
    comm, degree = polygons.comm, output.degree_of(function)
    affordable = sampling.divisions(polygons, polygons.num_owned_simplices, 2 * degree + 1)
    points, triangles = output.lattice(min(affordable, max(2 * degree - 1, 1)))
    # For degree 1, J is the vertex values, and its bubbles would only distract.
    smooth = isinstance(function, Function) and (
        degree == 1 or len(points) == 3 or affordable > degree
    )
    values = gather(comm, output.resolved_values(function, polygons, points, smooth))
    places = gather(comm, points @ polygons.owned_simplices())
    connected = np.arange(len(places))[:, None, None] * len(points) + triangles
    scalars = values[..., 0] if not function.ufl_shape else np.linalg.norm(values, axis=-1)
    return places.reshape(-1, 2), connected.reshape(-1, 3), scalars.ravel()


def draw_field(ax: Any, function: Any, field: Any, options: common.Options) -> None:
    """Shade triangles by the values at their points."""
    points, triangles, values = field
    picture = ax.tripcolor(
        *points.T, triangles, values, shading="gouraud", rasterized=True, **options.style
    )
    ax.set_title(common.title_of(function))
    if options.colorbar:
        ax.figure.colorbar(picture, ax=ax, shrink=0.85)


def plot_polygons(polygons: Topology, function: Any, options: common.Options) -> Any:
    """Draw a function, or else the cells and their tags."""
    comm, count = polygons.comm, polygons.cells.total
    outlined = options.shows_edges(function, count)
    data = polygons.gathered() if outlined or function is None else MeshData.empty()
    field, triangles, tags = None, np.zeros((0, 3, 2)), None
    if function is not None:
        field = _field(function, polygons)
    elif polygons.cell_tags is not None:
        own = polygons.owned_simplices()
        triangles = gather(comm, own)
        tags = gather(comm, polygons.cell_tags[polygons.simplex_cells[: len(own)]])

    def draw() -> Any:
        ax, edges = options.axes(), _edges(data)
        if function is None:
            draw_tags(ax, polygons, (triangles, tags), edges)
        else:
            draw_field(ax, function, field, options)
        if outlined:
            width, alpha = common.edge_width(count), 1.0 if function is None else 0.25
            ax.plot(*common.with_gaps(edges[0]), color="black", linewidth=width, alpha=alpha)
        if options.points is not None:
            ax.scatter(*options.marked_points()[:, :2].T, **common.POINT_STYLE)
        for line in options.outlines():
            ax.plot(*line[:, :2].T, marker="o" if len(line) == 1 else None, **common.REGION_STYLE)
        ax.set_aspect("equal")
        ax.margins(0.02)
        return ax

    return on_root(comm, draw)
