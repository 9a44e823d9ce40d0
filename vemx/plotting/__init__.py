"""Pictures of meshes, tags and functions, drawn on rank 0."""

from collections.abc import Sequence
from typing import Any

from vemx.mesh.core import Mesh
from vemx.parallel import on_root
from vemx.plotting.arrows import check_field
from vemx.plotting.boundaries import plot_boundary
from vemx.plotting.common import Options
from vemx.plotting.plane import plot_polygons
from vemx.plotting.slices import plot_slice
from vemx.space import output


def _check_labels(options: Options) -> None:
    if options.points is None and not isinstance(options.labels, bool | None):
        raise ValueError("labels are the names of points. Pass points too, or lines as a dict.")


def plot(
    mesh_or_function: Any,
    ax: Any = None,
    *,
    points: Any = None,
    regions: Any = None,
    contours: Any = None,
    arrows: Any = None,
    lines: Any = None,
    labels: Any = None,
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
        points: Points to mark: (n, dim), geometries of points, `Points`, or a dict by name.
            Those that lie more than half a cell from a slice are drawn faint.
        regions: Geometries to outline, or the vertex lists of polygons. In 3D, two opposite
            corners stand for a box.
        contours: The levels of labelled contour lines, or about how many round ones to draw.
        arrows: A vector Function or UFL expression, such as ``-T * grad(h)``, or True for the
            function that is drawn. Lengths are logarithmic if they differ widely. A slice shows
            the part that lies in its plane.
        lines: Polylines, as geometries or lists of points, or a dict of them by name.
        labels: A name for each of ``points``. True takes their own names or their numbers, and
            False hides all names. By default the keys of dicts are shown.
        edges: Whether to draw the cells' edges over a function; by default up to 3,000 cells,
            unless there are contours or arrows.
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
    contours = topology.comm.bcast(None if contours is False else contours)
    arrows = mesh_or_function if arrows is True else None if arrows is False else arrows
    options = Options(ax, points, regions, edges, colorbar, style, contours, arrows, lines, labels)
    if arrows is not None:
        check_field(arrows, topology)
    if contours is not None and function is None:
        raise ValueError("A mesh has no contours. Pass a Function in its place.")
    on_root(topology.comm, lambda: _check_labels(options))
    if topology.dim == 2:
        if slice is not None or view is not None or boundary:
            raise ValueError("slice, boundary and view are for 3D meshes. Leave them out.")
        return plot_polygons(topology, function, options)
    if boundary is None:
        boundary = view is not None or (function is None and slice is None and arrows is None)
    if (slice if boundary else view) is not None:
        raise ValueError(
            "A picture shows either a slice or the boundary. Pass slice, or boundary and view."
        )
    if boundary and (contours is not None or arrows is not None):
        raise ValueError("contours and arrows are not drawn on a 3D boundary. Pass slice instead.")
    if boundary:
        return plot_boundary(topology, function, view, options)
    return plot_slice(topology, function, slice, options)
