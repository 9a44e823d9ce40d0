"""Pictures of the boundary of a 3D mesh."""

from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints, entries_of
from vemx.mesh.data import UNTAGGED
from vemx.mesh.topology import Topology
from vemx.parallel import gather, on_root
from vemx.plotting import common, sampling
from vemx.plotting.marks import draw_marks
from vemx.space import output

#: No axis is drawn shorter than this share of the longest.
_LEAST_SHARE = 0.25
_VIEW = (25.0, -55.0)
_LIGHT = np.array([0.2, -0.45, 0.87])
_UNTAGGED_COLOR = (0.85, 0.88, 0.92, 1.0)


class _Boundary:
    """The boundary's faces, on rank 0. Making it is collective.

    Attributes:
        triangles: (triangles, 3, 3), counterclockwise as seen from outside.
        values: A function's value in the middle of each, if there is one.
        edges: (edges, 2, 3), once for each face.
        triangle_faces, edge_faces: The face of each, counted from 0.
        tags: The tag of each face's cell, and its own.
    """

    def __init__(self, topology: Topology, function: Any, options: common.Options) -> None:
        comm, faces, own = topology.comm, topology.faces, topology.boundary_facets
        self.count, first = comm.allreduce(len(own)), comm.exscan(len(own)) or 0
        pieces = topology.pieces(2, own)
        # A tetrahedron on a face starts with that triangle, which is clockwise from outside.
        corners = np.eye(4)[[0, 2, 1]][None]
        self.values = None
        if function is not None:
            most = 12 if output.degree_of(function) else 1
            points, small = output.lattice(sampling.divisions(topology, len(pieces.hosts), most))
            corners = points[small] @ corners[0]
            values = sampling.sampled(function, topology, pieces.hosts, corners.mean(axis=1)[None])
            self.values = gather(comm, values).ravel()
        hosts = gather(comm, topology.nodes[topology.simplices[pieces.hosts]])
        self.triangles = (corners @ hosts[:, None]).reshape(-1, 3, 3)
        numbers = first + np.searchsorted(own, pieces.entities)
        self.triangle_faces = gather(comm, numbers).repeat(len(corners))
        outlined = own if options.shows_edges(function, self.count // 2) else own[:0]
        sides = entries_of(faces.offsets, outlined)
        ends = np.column_stack([faces.corners[sides], faces.ends[sides]])
        self.edges = gather(comm, topology.points[ends])
        numbers = first + np.arange(len(outlined))
        self.edge_faces = gather(comm, numbers.repeat(faces.sizes[outlined]))
        self.tags = [
            gather(comm, np.full(len(own), UNTAGGED) if tags is None else tags[rows])
            for tags, rows in (
                (topology.cell_tags, topology.facet_cells[own, 0]),
                (topology.facet_tags, own),
            )
        ]


def _mapped(ax: Any, values: Any, style: dict[str, Any], label: str | None) -> Floats:
    """The colours of values, with a colour bar unless ``label`` is None. It uses up its style."""
    from matplotlib.cm import ScalarMappable

    scale = ScalarMappable(style.pop("norm", None), style.pop("cmap", None))
    scale.set_clim(style.pop("vmin", None), style.pop("vmax", None))
    scale.set_array(values)
    scale.autoscale_None()
    if label is not None:
        ax.figure.colorbar(scale, ax=ax, shrink=0.7, pad=0.1, label=label)
    return np.asarray(scale.to_rgba(values))


def _tag_colors(ax: Any, topology: Topology, tags: list[Ints]) -> Floats:
    """The colour of each face: that of its cell's tag, or its own if all cells are alike."""
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    by_cells = len(np.unique(tags[0])) > 1 or not common.listed(tags[1])
    dim, noun, shown = (3, "cell", tags[0]) if by_cells else (2, "facet", tags[1])
    colors, present = np.tile(_UNTAGGED_COLOR, (len(shown), 1)), common.listed(shown)
    if len(present) > common.MOST_LISTED:
        colors[shown != UNTAGGED] = _mapped(ax, shown[shown != UNTAGGED], {}, f"{noun} tag")
        return colors
    entries = []
    for i, tag in enumerate(present):
        colors[shown == tag] = color = colormaps["Set3"](i)
        label = common.tag_label(topology.groups, dim, tag, f"{noun}s")
        entries.append(Patch(color=color, label=label))
    common.draw_legend(ax, entries, left=1.03)
    ax.set_anchor((0.35, 0.5) if entries else "C")
    return colors


def _fit_axes(ax: Any, bounds: Floats, view: Any) -> Floats:
    """Set the box and the view, and return the factor by which each axis is drawn."""
    from matplotlib.ticker import MaxNLocator

    try:
        elevation, azimuth = map(float, view)
    except (TypeError, ValueError):
        elevation = azimuth = np.nan
    if not np.isfinite([elevation, azimuth]).all():
        raise ValueError(f"view must be an elevation and an azimuth in degrees, not {view!r}.")
    low, high = bounds.reshape(2, 3)
    shares = (high - low) / (high - low).max()
    is_thin = shares < _LEAST_SHARE / 2
    factors = np.where(is_thin, [float(f"{_LEAST_SHARE / share:.1g}") for share in shares], 1)
    for i, name in enumerate("xyz"):
        label = f"{name} (stretched {factors[i]:g} times)" if is_thin[i] else name
        is_long = max(abs(low[i]), abs(high[i])) >= 1e4
        getattr(ax, f"set_{name}lim")(low[i], high[i])
        getattr(ax, f"set_{name}label")(label, labelpad=14 if is_long else 4)
        ticks = MaxNLocator(
            4 if is_long or shares[i] < 0.5 else 5, steps=[1, 2, 2.5, 5, 10]
        ).tick_values(low[i], high[i])
        # The labels at the ends of y would run into those of x and z.
        margin = (0.08 if name == "y" else -1e-9) * (high[i] - low[i])
        getattr(ax, f"set_{name}ticks")(
            [t for t in ticks if low[i] + margin <= t <= high[i] - margin]
        )
        ax.tick_params(axis=name, labelsize="small", pad=4 if is_long else 1)
        getattr(ax, f"{name}axis").pane.set_visible(False)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ax.set_box_aspect(shares * factors, zoom=0.9)
    ax.set_proj_type("ortho")
    ax.view_init(elevation, azimuth)
    ax.grid(False)
    ax.computed_zorder = False
    return factors


def plot_boundary(topology: Topology, function: Any, view: Any, options: common.Options) -> Any:
    """Draw a function, or else the cells and their tags, on the boundary."""
    boundary = _Boundary(topology, function, options)

    def draw() -> Any:
        from vemx.plotting.surfaces import Surface

        outer = ax = options.axes(projection="3d")
        if outer.name != "3d":
            outer.set_axis_off()
            ax = outer.inset_axes((0, 0, 1, 1), projection="3d")
        own_view = (ax.elev, ax.azim) if ax is options.ax else _VIEW
        factors = _fit_axes(ax, topology.bounds, own_view if view is None else view)
        triangles, faces, style = boundary.triangles, boundary.triangle_faces, dict(options.style)
        samples = triangles[np.unique(faces, return_index=True)[1]]
        if function is None:
            normals = np.cross(*((samples[:, 1:] - samples[:, :1]) * factors).swapaxes(0, 1))
            lit = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1)
            colors, style = _tag_colors(outer, topology, boundary.tags), {}
            colors[:, :3] *= 0.78 + 0.22 * lit[:, None]
            colors = colors[faces]
        else:
            colors = _mapped(outer, boundary.values, style, "" if options.colorbar else None)
            outer.set_title(common.title_of(function))
        counts = len(triangles), len(boundary.edges)
        ink = np.tile([0, 0, 0, 1.0 if function is None else 0.25], (counts[1], 1))
        surface = Surface(
            np.concatenate([triangles, boundary.edges[:, [0, 1, 1]]]),
            np.concatenate([faces, boundary.edge_faces]),
            samples,
            np.concatenate([colors, ink]),
            np.repeat([0.0, common.edge_width(boundary.count)], counts),
            **style,
        )
        ax.add_collection(surface, autolim=False)
        # Marks are drawn over the surface, as they would be hidden within it.
        draw_marks(ax, options, lambda points: common.at_height(points, topology.bounds[5]))
        return outer

    return on_root(topology.comm, draw)
