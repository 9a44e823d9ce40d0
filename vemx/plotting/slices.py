"""Pictures of a plane cut through a 3D mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vemx.arrays import EPS, Floats, Ints, cross, entries_of, format_point
from vemx.mesh.topology import Topology
from vemx.parallel import anywhere, from_root, gather, on_root_with_warnings
from vemx.plotting import common, sampling
from vemx.plotting.arrows import sample_arrows
from vemx.plotting.marks import draw_marks
from vemx.plotting.plane import draw_field, draw_overlays, draw_tags
from vemx.space import output

#: A slice that is more slender than this is stretched to `_STRETCHED_TO`.
_MOST_SLENDER, _STRETCHED_TO = 8, 3


@dataclass(frozen=True)
class _Plane:
    """A plane with the unit vectors of the picture's two axes, and the words that describe them."""

    point: Floats
    normal: Floats
    axes: Floats
    origin: Floats
    labels: tuple[str, str]
    title: str

    def heights(self, points: Floats) -> Floats:
        # A sum in a fixed order gives a point the same height on every rank.
        return ((points - self.point) * self.normal).sum(axis=-1)

    def flat(self, points: Floats) -> Floats:
        return (points - self.origin) @ self.axes.T


def _plane_through(point: Floats, normal: Floats) -> _Plane:
    normal = normal / np.abs(normal).max()
    normal = normal / np.linalg.norm(normal)
    if np.count_nonzero(normal) == 1:
        axis = int(np.abs(normal).argmax())
        i, j = np.delete(np.arange(3), axis)
        title = f"{'xyz'[axis]} = {point[axis]:.10g}"
        return _Plane(point, normal, np.eye(3)[[i, j]], 0 * point, ("xyz"[i], "xyz"[j]), title)
    level = np.cross([0, 0, 1], normal)
    level *= np.sign(level[0] or level[1]) / np.linalg.norm(level)
    upward = np.cross(normal, level)
    axes = np.array([level, upward * np.sign(upward[2])])
    along = [f"distance along {format_point(axis.round(2) + 0)}" for axis in axes]
    # In a vertical section, the height stays the mesh's own.
    is_vertical = normal[2] == 0
    origin = point * [1, 1, not is_vertical]
    labels = along[0], "z" if is_vertical else along[1]
    return _Plane(point, normal, axes, origin, labels, f"through {format_point(point)}")


def chosen_plane(given: Any, bounds: Floats) -> _Plane:
    """The user's plane. By default it is level, unless the domain is much thinner another way."""
    low, high = bounds.reshape(2, 3)
    # The middle is rounded to four digits of the width, so that it reads well in the title.
    digits = 3 - np.floor(np.log10(high - low)).astype(int)
    point = np.array(list(map(round, ((low + high) / 2).tolist(), digits.tolist())))
    if given is None:
        return _plane_through(point, np.eye(3)[np.argmin((high - low) * [4, 4, 1])])
    try:
        first, second = (given, None) if isinstance(given, str) else given
        if isinstance(first, str):
            axis = ["x", "y", "z"].index(first.lower())
            point[axis], normal = point[axis] if second is None else float(second), np.eye(3)[axis]
        else:
            point, normal = np.array([first, second], dtype=float).reshape(2, 3)
        if np.isfinite([point, normal]).all() and normal.any():
            return _plane_through(point, normal)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f'slice must be an axis such as "z", an axis and a place such as ("z", 0.3), or a point '
        f"and a normal that is not zero, each of three numbers. It is {given!r}."
    )


class _Slice:
    """A rank's part of a slice. Making it is collective.

    Attributes:
        hosts, corners: The tetrahedron of each triangle, and its barycentric corners there.
        triangles: (triangles, 3, 2), in the picture's coordinates.
        cells: The cell of each triangle.
        area, has_nodes: The whole slice's area, and whether any node lies in its plane.
    """

    def __init__(self, topology: Topology, plane: _Plane) -> None:
        self.topology, self.plane = topology, plane
        heights = plane.heights(topology.nodes)
        noise = 1e-12 * topology.extent + 8 * EPS * np.abs(topology.bounds).max()
        self._heights = np.where(np.abs(heights) <= noise, 0, heights)
        simplices = topology.simplices[: topology.num_owned_simplices]
        ahead = (self._heights > 0)[simplices]
        near = np.flatnonzero(ahead.any(axis=1) & ~ahead.all(axis=1))
        rows, corners = sampling.cut(self._heights[simplices[near]])
        triangles = corners @ plane.flat(topology.nodes[simplices[near[rows]]])
        areas = np.abs(cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1))) / 2
        kept, self.area = areas > 0, topology.comm.allreduce(areas.sum())
        self.has_nodes = anywhere(topology.comm, (self._heights == 0).any())
        self.hosts, self.corners, self.triangles = near[rows[kept]], corners[kept], triangles[kept]
        self.cells = np.searchsorted(topology.simplex_offsets, self.hosts, side="right") - 1

    def segments(self) -> tuple[Floats, Ints]:
        """Where the plane cuts the owned faces, and the face of each segment."""
        topology, faces = self.topology, self.topology.faces
        owned = np.arange(topology.facets.num_owned)
        # Vertices that are nearly in the plane count on both sides, like their nodes.
        heights = self.plane.heights(topology.points)[
            faces.corners[entries_of(faces.offsets, owned)]
        ]
        margin, starts = 1e-6 * topology.extent, faces.offsets[owned]
        near = np.minimum.reduceat(heights, starts) <= margin
        near &= np.maximum.reduceat(heights, starts) >= -margin
        pieces = topology.pieces(2, owned[near])
        rows, ends = sampling.cut(self._heights[pieces.nodes])
        return ends @ self.plane.flat(topology.nodes[pieces.nodes[rows]]), pieces.entities[rows]

    def field(self, function: Any) -> tuple[Floats, Ints, Floats]:
        """Points, triangles and values on rank 0, fine enough for the eye."""
        topology, most = self.topology, max(2 * output.degree_of(function) - 1, 1)
        points, small = output.lattice(sampling.divisions(topology, len(self.hosts), most))
        values = sampling.sampled(function, topology, self.hosts, points @ self.corners)
        places = points @ gather(topology.comm, self.triangles)
        connected = np.arange(len(places))[:, None, None] * len(points) + small
        return (
            places.reshape(-1, 2),
            connected.reshape(-1, 3),
            gather(topology.comm, values).ravel(),
        )


def _slice_of(topology: Topology, given: Any) -> _Slice:
    comm = topology.comm
    plane = from_root(comm, lambda: chosen_plane(given, topology.bounds))
    parts = [_Slice(topology, plane)]
    # Where the plane runs along the boundary, the cells lie on one side, which may be either.
    if parts[0].has_nodes:
        parts.append(_Slice(topology, replace(plane, normal=-plane.normal)))
    if max(part.area for part in parts) > 0:
        return parts[int(parts[-1].area > (1 + 1e-6) * parts[0].area)]
    if given is not None and not isinstance(given, str):
        raise ValueError(
            f"The slice {plane.title} misses the mesh, which lies in "
            f"{topology.describe_bounds()}. Choose a plane that cuts it."
        )
    # The middle lies in a gap between parts of the domain, so the nearest cell is cut instead.
    heights = plane.heights(topology.shapes.centroid).tolist()
    shift = min(comm.allgather(min(((abs(h), h) for h in heights), default=(np.inf, 0))))[1]
    return _Slice(topology, _plane_through(plane.point + shift * plane.normal, plane.normal))


def _stretching(plane: _Plane, outline: Floats) -> dict[str, Any]:
    """The aspect of the Axes, and their labels."""
    width, height = np.ptp(outline.reshape(-1, 2), axis=0)
    labels, aspect = list(plane.labels), 1.0
    if (slenderness := max(width / height, height / width)) > _MOST_SLENDER:
        factor = float(f"{slenderness / _STRETCHED_TO:.1g}")
        labels[int(width > height)] += f" (stretched {factor:g} times)"
        aspect = factor if width > height else 1 / factor
    return {"xlabel": labels[0], "ylabel": labels[1], "aspect": aspect}


def plot_slice(topology: Topology, function: Any, given: Any, options: common.Options) -> Any:
    """Draw a function, or else the cells and their tags, where a plane cuts the mesh."""
    comm, part = topology.comm, _slice_of(topology, given)
    plane, cells = part.plane, np.unique(part.cells)
    count, (segments, faces) = comm.allreduce(len(cells)), part.segments()
    outline = gather(comm, segments[topology.facet_cells[faces, 1] < 0])
    edges = gather(comm, segments if options.shows_edges(function, count) else segments[:0])
    field = cell_tags = face_tags = None
    triangles, tagged = part.triangles[:0], segments[:0]
    if function is not None:
        field = part.field(function)
    if function is None and topology.cell_tags is not None:
        triangles = gather(comm, part.triangles)
        cell_tags = gather(comm, topology.cell_tags[part.cells])
    if function is None and topology.facet_tags is not None:
        tagged, face_tags = gather(comm, segments), gather(comm, topology.facet_tags[faces])
    # Half the cut cells' mean thickness across the plane.
    thickness = np.diff(topology.shapes.box[cells].reshape(-1, 2, 3), axis=1) @ np.abs(plane.normal)
    reach = comm.allreduce(thickness.sum()) / (2 * count)
    stretching, arrows = from_root(comm, lambda: _stretching(plane, outline)), None
    if options.arrows is not None:
        flat, aspect = (plane.origin, plane.axes), stretching["aspect"]
        arrows = sample_arrows(options.arrows, topology, part.hosts, part.triangles, flat, aspect)

    def in_space(points: Floats) -> Floats:
        return common.at_height(points, plane.point[2])

    def draw(notes: list[str]) -> Any:
        ax = options.axes()
        if getattr(ax, "name", "") == "3d":
            raise ValueError("A slice is flat. Pass Axes without projection='3d'.")
        if field is None:
            draw_tags(ax, topology, (triangles, cell_tags), (tagged, face_tags))
            ax.set_title(plane.title)
        else:
            draw_field(ax, function, field, options)
            ax.set_title(f"{common.title_of(function)}, {plane.title}")
        if len(edges):
            style = {
                "alpha": 1.0 if field is None else 0.25,
                "solid_capstyle": "butt",
                "snap": False,
            }
            ax.plot(*common.with_gaps(edges), "k", linewidth=common.edge_width(count), **style)
        ax.plot(*common.with_gaps(outline), "k", linewidth=1.0, solid_capstyle="round", snap=False)
        ax.set(**stretching)
        draw_marks(
            ax,
            options,
            lambda points: plane.flat(in_space(points)),
            lambda points: np.abs(plane.heights(in_space(points))) <= reach,
        )
        notes.extend(draw_overlays(ax, function, field, arrows, options))
        return ax

    return on_root_with_warnings(comm, draw)
