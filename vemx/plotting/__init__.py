"""Pictures of meshes, tags and functions, drawn on rank 0."""

from collections.abc import Sequence
from typing import Any

from vemx.mesh.core import Mesh
from vemx.plotting.boundaries import plot_boundary
from vemx.plotting.common import Options
from vemx.plotting.plane import plot_polygons
from vemx.plotting.slices import plot_slice
from vemx.space import output


def plot(
    mesh_or_function: Any,
    ax: Any = None,
    *,
    points: Any = None,
    regions: Any = None,
    edges: bool | None = None,
    colorbar: bool = True,
    slice: Any = None,
    boundary: bool | None = None,
    view: Sequence[float] | None = None,
    **style: Any,
) -> Any:
    """Draw a mesh with its tags, or a function; a vector shows its length.

    In 3D, a function is drawn on a slice through the middle, and a mesh by its boundary.

    Args:
        mesh_or_function: A mesh, a vemx Function, or a DOLFINx Function on the triangulation.
        ax: Rank 0's Matplotlib Axes; by default those of a new figure.
        points: Points to mark: (n, dim), geometries of points, or `Points`. Those that lie
            more than half a cell from a slice are drawn faint.
        regions: Geometries to outline, or the vertex lists of polygons. In 3D, two opposite
            corners stand for a box.
        edges: Whether to draw the cells' edges over a function; by default up to 3,000 cells.
        colorbar: Whether a function gets one.
        slice: In 3D, the plane to draw: ``"x"`` through the middle, ``("z", 0.3)``, or a point
            and a normal.
        boundary: In 3D, True draws the boundary, and False a slice.
        view: The elevation and the azimuth, in degrees, from which the boundary is seen.
        style: Passed to ``tripcolor``, such as ``cmap``, ``vmin`` and ``vmax``.

    Returns:
        The Axes on rank 0, and None elsewhere.
    """
    topology = output.topology_in([mesh_or_function])
    function = None if isinstance(mesh_or_function, Mesh) else mesh_or_function
    options = Options(ax, points, regions, edges, colorbar, style)
    if topology.dim == 2:
        if slice is not None or view is not None or boundary:
            raise ValueError("slice, boundary and view are for 3D meshes. Leave them out.")
        return plot_polygons(topology, function, options)
    if boundary is None:
        boundary = view is not None or (function is None and slice is None)
    if (slice if boundary else view) is not None:
        raise ValueError(
            "A picture shows either a slice or the boundary. Pass slice, or boundary and view."
        )
    if boundary:
        return plot_boundary(topology, function, view, options)
    return plot_slice(topology, function, slice, options)
