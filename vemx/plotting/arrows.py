"""Arrows of a vector field, on an even grid over a mesh of polygons or a slice."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from vemx.arrays import Floats, Ints
from vemx.mesh.native import topology_of
from vemx.mesh.topology import Topology
from vemx.parallel import gather
from vemx.plotting import sampling
from vemx.space import output

#: So many arrows fit across a square with the picture's area.
_ACROSS = 17
#: If the magnitudes differ by more than this factor, the lengths are logarithmic.
_MOST_LINEAR = 10
#: The shortest logarithmic arrow, as a share of the longest.
_SHORTEST = 0.3
#: By dimension: the field is read on a lattice with so many divisions in each simplex.
_DIVISIONS = {2: 8, 3: 2}


def check_field(field: Any, topology: Topology) -> None:
    """Refuse what is not a vector field on this mesh."""
    shape = getattr(field, "ufl_shape", None)
    if shape != (topology.dim,) or not isinstance(field, ufl.classes.Expr):
        found = f"a {type(field).__name__}" if shape is None else f"of the shape {shape}"
        raise ValueError(
            f"arrows must be a Function or a UFL expression with {topology.dim} components, such "
            f"as -grad(h), but it is {found}."
        )
    if any(topology_of(domain) is not topology for domain in ufl.domain.extract_domains(field)):
        raise ValueError("arrows lives on another mesh. Interpolate it on the one that is drawn.")


@dataclass
class Arrows:
    """Places and vectors in the picture's coordinates, on rank 0, and the spacing along x."""

    places: Floats
    vectors: Floats
    spacing: float


def _grid(frame: Floats, aspect: float) -> tuple[Floats, float]:
    """Points that are evenly spaced for the eye, and their spacing along x."""
    sides = np.ptp(frame, axis=0) * [1, aspect]
    spacing = max(np.sqrt(sides.prod()) / _ACROSS, sides.max() / (2 * _ACROSS))
    counts = np.maximum(np.round(sides / spacing), 1)
    # The odd shifts keep the points off the edges of regular meshes.
    x, y = (
        (np.arange(n) + shift) / n for n, shift in zip(counts, (0.500137, 0.500291), strict=True)
    )
    shares = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return frame[0] + shares * np.ptp(frame, axis=0), float(spacing)


def sample_arrows(
    field: Any, topology: Topology, hosts: Ints, triangles: Floats, flat: Any, aspect: float = 1.0
) -> Arrows:
    """Read a field near the points of a grid. Collective.

    No value is interpolated, so a field that jumps between zones keeps its size and direction.

    Args:
        field: A vector Function or expression.
        topology: Its mesh.
        hosts: The simplex in which each of this rank's triangles lies.
        triangles: (triangles, 3, 2), in the picture.
        flat: The origin and the (2, dim) axes of the picture.
        aspect: The factor by which the picture's y is stretched.
    """
    import shapely

    comm, dim, (origin, axes) = topology.comm, topology.dim, flat
    low = np.min(comm.allgather(triangles.min(axis=(0, 1), initial=np.inf)), axis=0)
    high = np.max(comm.allgather(triangles.max(axis=(0, 1), initial=-np.inf)), axis=0)
    grid, spacing = _grid(np.array([low, high]), aspect)
    # Only the triangles whose boxes meet a line of the grid in both directions can hold a point.
    near = np.arange(len(triangles))
    for axis in (0, 1):
        between = np.searchsorted(np.unique(grid[:, axis]), triangles[near, :, axis])
        near = near[np.ptp(between, axis=1) > 0]
    tree = shapely.STRtree(shapely.points(grid))
    found, nodes = tree.query(shapely.polygons(triangles[near]), "intersects")
    hosts, divisions = hosts[near[found]], _DIVISIONS[dim]
    inner = (output.lattice(divisions, dim)[0] * divisions + 1 / (dim + 1)) / (divisions + 1)
    values = sampling.in_simplices(field, topology, hosts, inner, smooth=False) @ axes.T
    places = (inner @ topology.nodes[topology.simplices[hosts]] - origin) @ axes.T
    nearest = np.linalg.norm((places - grid[nodes, None]) * [1, aspect], axis=2).argmin(axis=1)
    rows = np.arange(len(hosts)), nearest
    first = np.unique(gather(comm, nodes), return_index=True)[1]
    places = places[rows] if dim == 2 else grid[nodes]
    return Arrows(gather(comm, places)[first], gather(comm, values[rows])[first], spacing)


def _lengths(sizes: Floats) -> tuple[Floats, str]:
    """The arrows' lengths as shares of the longest, and the words that explain them."""
    low, high = np.quantile(sizes, 0.1), sizes.max()
    if high <= _MOST_LINEAR * low:
        return sizes / high, f"Arrows: to scale, the longest is {high:.3g}"
    shares = np.log(sizes / sizes.min()) / np.log(high / sizes.min())
    caption = f"Arrows: logarithmic lengths, from {sizes.min():.2g} to {high:.2g}"
    return _SHORTEST + (1 - _SHORTEST) * shares, caption


def draw_arrows(ax: Any, arrows: Arrows) -> None:
    """Draw the arrows, with their scale below the picture. The Axes must have their limits."""
    sizes = np.hypot(*arrows.vectors.T)
    # The direction of a vector at the level of rounding means nothing.
    shown = np.isfinite(sizes) & (sizes > 1e-12 * sizes[np.isfinite(sizes)].max(initial=0))
    caption = "Arrows: none, as the field is zero in this plane"
    if shown.any():
        lengths, caption = _lengths(sizes[shown])
        vectors = arrows.vectors[shown] * (lengths / sizes[shown])[:, None]
        share = arrows.spacing / np.ptp(ax.get_xlim())
        ax.quiver(
            *arrows.places[shown].T,
            *vectors.T,
            angles=np.degrees(np.arctan2(vectors[:, 1] * ax.get_aspect(), vectors[:, 0])),
            scale=1 / (0.85 * share),
            width=0.075 * share,
            pivot="middle",
            headwidth=4,
            headlength=4,
            headaxislength=3.6,
            facecolor="white",
            edgecolor="0.15",
            linewidth=0.4,
            zorder=3.5,
        )
    place = {"xycoords": ("axes fraction", ax.xaxis.label), "textcoords": "offset points"}
    ax.annotate(caption, (0.5, 0), (0, -4), ha="center", va="top", fontsize="small", **place)
