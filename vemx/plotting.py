"""Pictures of meshes, tags and functions, drawn on rank 0."""

from itertools import chain
from typing import Any

import numpy as np

from vemx.arrays import Floats
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.geometries import (
    as_geometry,
    coordinates_in,
    entries_in,
    has_geometries,
    single_parts,
)
from vemx.mesh.polygons import Polygons
from vemx.parallel import gather, on_root
from vemx.space import output
from vemx.space.function import Function

#: Over a field, the cells' edges are drawn up to this many cells, and hide it beyond.
_MOST_OUTLINED = 3000


def _segments(data: MeshData, which: Any) -> Floats:
    """Edges as one polyline with gaps."""
    ends = np.column_stack([data.corners, data.ends])[which]
    points = data.points[np.unique(np.sort(ends, axis=1), axis=0)]
    return np.pad(points, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)


def _draw_edges(ax: Any, data: MeshData, **style: Any) -> None:
    width = float(np.clip(12 / np.sqrt(data.num_cells), 0.1, 0.8))
    ax.plot(*_segments(data, slice(None)).T, linewidth=width, **style)


def _draw_tags(ax: Any, data: MeshData, triangles: Floats, triangle_tags: Any) -> None:
    from matplotlib import colormaps
    from matplotlib.collections import PolyCollection

    names = {group: name for name, group in data.groups.items()}

    def label(dim: int, tag: int) -> str:
        name = names.get((dim, tag), "cells" if dim == 2 else "facets")
        return f"{tag}: {name}".replace("$", r"\$")

    def listed(tags: Any) -> list[int]:
        return [] if tags is None else np.unique(tags[tags != UNTAGGED]).tolist()

    cell_tags, edge_tags = listed(triangle_tags), listed(data.edge_tags)
    if len(cell_tags) > 12:
        tagged = triangle_tags != UNTAGGED
        cells = PolyCollection(triangles[tagged], array=triangle_tags[tagged], antialiased=False)
        ax.figure.colorbar(ax.add_collection(cells), ax=ax, label="cell tag")
    else:
        for i, tag in enumerate(cell_tags):
            style: dict[str, Any] = {
                "color": colormaps["Set3"](i),
                "linewidth": 0.3,
                "label": label(2, tag),
            }
            ax.add_collection(PolyCollection(triangles[triangle_tags == tag], **style))
    for i, tag in enumerate(edge_tags):
        points = _segments(data, data.edge_tags == tag).T
        ax.plot(
            *points, color=f"C{i}", linewidth=2, zorder=3, label=label(1, tag) if i < 12 else ""
        )
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")


def _field(function: Any, polygons: Polygons) -> tuple[Floats, Any, Floats]:
    """Points, triangles and values on rank 0, fine enough for the eye."""
    comm, degree = polygons.comm, output.degree_of(function)
    affordable = int(
        np.sqrt(1e5 / comm.allreduce(polygons.simplex_offsets[polygons.cells.num_owned]))
    )
    points, triangles = output.lattice(int(np.clip(affordable, 1, max(2 * degree - 1, 1))))
    # For degree 1, J is the vertex values, and its bubbles would only distract.
    smooth = isinstance(function, Function) and (
        degree == 1 or len(points) == 3 or affordable > degree
    )
    values = gather(comm, output.resolved_values(function, polygons, points, smooth))
    places = gather(comm, points @ polygons.owned_simplices())
    connected = np.arange(len(places))[:, None, None] * len(points) + triangles
    scalars = values[..., 0] if not function.ufl_shape else np.linalg.norm(values, axis=-1)
    return places.reshape(-1, 2), connected.reshape(-1, 3), scalars.ravel()


def _draw_field(ax: Any, function: Any, field: Any, colorbar: bool, style: dict[str, Any]) -> None:
    points, triangles, values = field
    picture = ax.tripcolor(
        *points.T, triangles, values, shading="gouraud", rasterized=True, **style
    )
    name = str(function.name).replace("$", r"\$")
    ax.set_title(f"|{name}|" if function.ufl_shape else name)
    if colorbar:
        ax.figure.colorbar(picture, ax=ax, shrink=0.85)


def _outlines(region: Any) -> list[Any]:
    """The rings, lines and points of a geometry, or of the polygon with some vertices."""
    import shapely

    shape = as_geometry(region, "A region") if has_geometries(region) else shapely.Polygon(region)
    parts = (part for part in single_parts(shape) if not part.is_empty)
    return [line for part in parts for line in (list(shapely.get_rings(part)) or [part])]


def _draw_marks(ax: Any, points: Any, regions: Any) -> None:
    if points is not None:
        points = points if has_geometries(points) else getattr(points, "points", points)
        points = coordinates_in(points, "points") if has_geometries(points) else points
        places = np.array(points, dtype=float, ndmin=2)
        ax.scatter(places[:, 0], places[:, 1], s=18, c="white", edgecolors="black", zorder=5)
    if regions is not None:
        regions = entries_in(getattr(regions, "regions", regions))
        if regions and not has_geometries(regions[0]) and np.ndim(regions[0]) == 1:
            regions = [regions]
        for line in chain.from_iterable(map(_outlines, regions)):
            marker = "o" if line.geom_type == "Point" else None
            ax.plot(*line.xy, color="crimson", linewidth=1.5, marker=marker, zorder=4)


def plot(
    mesh_or_function: Any,
    ax: Any = None,
    *,
    points: Any = None,
    regions: Any = None,
    edges: bool | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Any:
    """Draw a mesh with its tags, or a function; a vector shows its length.

    Args:
        mesh_or_function: A mesh, a vemx Function, or a DOLFINx Function on the triangulation.
        ax: Rank 0's Matplotlib Axes; by default those of a new figure.
        points: Points to mark: (n, 2), geometries of points, or `Points`.
        regions: Geometries to outline, or the vertex lists of polygons.
        edges: Whether to draw the cells' edges over a function; by default up to 3,000 cells.
        colorbar: Whether a function gets one.
        style: Passed to ``tripcolor``, such as ``cmap``, ``vmin`` and ``vmax``.

    Returns:
        The Axes on rank 0, and None elsewhere.
    """
    polygons = output.polygons_of([mesh_or_function])
    comm, is_mesh = polygons.comm, isinstance(mesh_or_function, Mesh)
    outlined = (is_mesh or polygons.cells.total <= _MOST_OUTLINED) if edges is None else edges
    data = polygons.gathered() if outlined or is_mesh else MeshData.empty()
    field, triangles, tags = None, np.zeros((0, 3, 2)), None
    if not is_mesh:
        field = _field(mesh_or_function, polygons)
    elif polygons.cell_tags is not None:
        own = polygons.owned_simplices()
        triangles = gather(comm, own)
        tags = gather(comm, polygons.cell_tags[polygons.simplex_cells[: len(own)]])

    def draw() -> Any:
        from matplotlib import pyplot

        axes = pyplot.subplots(layout="constrained")[1] if ax is None else ax
        if is_mesh:
            _draw_tags(axes, data, triangles, tags)
        else:
            _draw_field(axes, mesh_or_function, field, colorbar, style)
        if outlined:
            _draw_edges(axes, data, color="black", alpha=1.0 if is_mesh else 0.25)
        _draw_marks(axes, points, regions)
        axes.set_aspect("equal")
        axes.margins(0.02)
        return axes

    return on_root(comm, draw)
