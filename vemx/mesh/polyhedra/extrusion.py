"""Layers of prisms over a mesh of polygons."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from vemx.arrays import EPS, Bools, Floats, Ints, entries_of, format_point, offsets_of, rows_of
from vemx.mesh.check import counted
from vemx.mesh.core import Mesh, check_mesh, mesh_from_parts
from vemx.mesh.data import UNTAGGED, Groups, MeshData, as_tags
from vemx.mesh.polygons import Polygons
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.shapes import measure
from vemx.mesh.structured import as_count
from vemx.mesh.subtriangulation import constrained_triangles
from vemx.mesh.tags import padded
from vemx.parallel import from_root, raising_on_all_ranks, warn
from vemx.spread import largest, sorted_places

#: What the walls over a plane mesh's edges of these names are called, as in `create_box`.
_WALL_NAMES = {"bottom": "front", "top": "back"}


def _heights_of(level: Any, number: int, points: Floats) -> Floats:
    given = level(padded(points)) if callable(level) else level
    heights = np.ma.asarray(given)
    shapes = [(), (len(points),)] if callable(level) else [()]
    if heights.dtype.kind not in "iuf" or heights.shape not in shapes:
        raise ValueError(
            f"levels[{number}] must be a height, or a callable that returns one height per point, "
            f"as lambda x: 0.1 * x[0] does. It gives {given!r:.80}."
        )
    filled = np.broadcast_to(np.ma.filled(heights.astype(np.float64), np.nan), len(points))
    for vertex in np.flatnonzero(~(np.abs(filled) <= 1e60))[:1]:
        raise ValueError(
            f"levels[{number}] is {filled[vertex]} at {format_point(points[vertex])}. Give it a "
            "finite height at every vertex of the mesh."
        )
    return filled


def _listed(levels: Any, polygons: int) -> list[Any]:
    if not isinstance(levels, list) or len(levels) < 2:
        raise ValueError(
            "levels must list at least two heights or callables, such as [0, 1, 3] for two layers "
            f"or np.linspace(0, 1, 11) for ten, not {levels!r:.80}."
        )
    as_count((len(levels) - 1) * polygons, "The number of prisms")
    return levels


def _heights(levels: Any, plane: Polygons) -> Floats:
    """(levels, local vertices). Numbers come from rank 0, and each rank calls its own callables."""
    comm, points = plane.comm, plane.points[: plane.vertices.num_owned]
    own = list(levels) if np.iterable(levels) and not isinstance(levels, str) else levels
    numbers = from_root(
        comm, lambda: [... if callable(z) else z for z in _listed(own, plane.cells.total)]
    )
    heights = np.empty((plane.vertices.size, len(numbers)))
    with raising_on_all_ranks(comm):
        for i, number in enumerate(numbers if len(points) else []):
            if number is ... and not (isinstance(own, list) and len(own) == len(numbers)):
                raise ValueError(f"levels[{i}] is a callable, so pass the levels on all ranks.")
            heights[: len(points), i] = _heights_of(own[i] if number is ... else number, i, points)
    return plane.vertices.update(heights).T


def _direction(heights: Floats, sizes: Floats, plane: Polygons) -> int:
    """1 if the heights rise from each level to the next, and -1 if they fall. Collective."""
    steps = np.diff(heights[:, : plane.vertices.num_owned], axis=0)
    upwards = 1 if plane.comm.allreduce(np.sign(steps).sum()) >= 0 else -1
    steps *= upwards
    least = plane.comm.allreduce(steps.min(initial=np.inf), min)
    with raising_on_all_ranks(plane.comm):
        for layer, vertex in np.argwhere(steps == least)[: int(least <= 1e3 * EPS * sizes.max())]:
            first, second = heights[layer : layer + 2, vertex]
            raise ValueError(
                f"levels[{layer}] and levels[{layer + 1}] {'cross' if least < 0 else 'touch'} at "
                f"{format_point(plane.points[vertex])}, where their heights are {first:.12g} and "
                f"{second:.12g}. List the levels from the bottom up or from the top down, and give "
                "a layer that pinches out a least thickness, for instance with np.maximum."
            )
    return upwards


def _is_warped(plane: MeshData, heights: Floats, sizes: Floats) -> Bools:
    """The polygons over which some level's heights lie in no plane, beyond their rounding."""
    shapes, cells, starts = measure(plane), rows_of(plane.offsets), plane.offsets[:-1]
    first = plane.corners[starts][cells]
    x, ends = (plane.points[v] - plane.points[first] for v in (plane.corners, plane.ends))
    normals = (ends - x)[:, ::-1] * (1, -1) / shapes.area[cells, None]
    far, result = np.abs(shapes.box).max(axis=1), []
    for level, size in zip(heights, sizes, strict=True):
        z = level[plane.corners] - level[first]
        # The mean slope follows from the heights along the boundary, by Gauss's theorem.
        slope = np.add.reduceat(
            normals * (z + level[plane.ends] - level[first])[:, None] / 2, starts
        )
        warp = np.maximum.reduceat(np.abs(z - (slope[cells] * x).sum(axis=1)), starts)
        rounding = 16 * EPS * (size + np.abs(slope).sum(axis=1) * far)
        result.append(warp > rounding + 1e-13 * shapes.diameter)
    return np.array(result).any(axis=0)


def _level_faces(plane: MeshData, is_warped: Bools, count: int) -> tuple[MeshData, Ints, Ints]:
    """The faces in all levels, counterclockwise from above, and the level and polygon of each.

    A polygon has the same triangles in every level, since otherwise the top of a thin layer could
    cut through its bottom, and the layer would be too stiff.
    """
    polygons, sizes, corners = np.arange(plane.num_cells), plane.sizes, plane.corners
    if len(split := np.flatnonzero(is_warped)):
        part = plane.take(split)
        shapes = measure(part)
        cut = constrained_triangles(part, shapes.diameter, shapes.shortest < 1e-4 * shapes.diameter)
        polygons = np.append(polygons, split.repeat(part.sizes - 2))
        sizes = np.append(sizes, np.full(len(cut), 3))
        corners = np.append(corners, part.vertex_numbers()[part.corners[cut]])
    is_triangle = np.arange(len(polygons)) >= plane.num_cells
    levels, rings = np.nonzero(np.tile(is_warped[polygons] == is_triangle, (count, 1)))
    corners = corners[entries_of(offsets_of(sizes), rings)]
    corners += len(plane.points) * levels.repeat(sizes[rings])
    return MeshData(plane.points, offsets_of(sizes[rings]), corners), levels, polygons[rings]


def _prisms(plane: MeshData, heights: Floats, is_warped: Bools, bottom: int) -> PolyhedronData:
    """The prisms between rising levels. The lowest has the tag ``bottom``, the highest the next."""
    count, layers = len(plane.points), len(heights) - 1
    faces, levels, polygons = _level_faces(plane, is_warped, layers + 1)
    floors, ceilings = np.flatnonzero(levels < layers), np.flatnonzero(levels > 0)
    level_tags = np.select([levels == 0, levels == layers], [bottom, bottom + 1], UNTAGGED)
    wall = np.column_stack([plane.corners, plane.ends, plane.ends + count, plane.corners + count])
    layer = np.arange(layers)[:, None]
    edge_tags = np.full(len(wall), UNTAGGED) if plane.edge_tags is None else plane.edge_tags

    # The floors are listed backwards, corners and all, which turns them to face down.
    flat = np.append(floors[::-1], ceilings)
    corners = [
        faces.corners[entries_of(faces.offsets, floors)][::-1],
        faces.corners[entries_of(faces.offsets, ceilings)],
        (wall.ravel() + count * layer).ravel(),
    ]
    cells = np.append(
        (levels[flat] - (np.arange(len(flat)) >= len(floors))) * plane.num_cells + polygons[flat],
        layer * plane.num_cells + rows_of(plane.offsets),
    )
    sides = MeshData(
        np.column_stack([np.tile(plane.points, (layers + 1, 1)), heights.ravel()]),
        offsets_of(np.append(faces.sizes[flat], np.full(layers * len(wall), 4))),
        np.concatenate(corners),
    )
    order = np.argsort(cells, kind="stable")
    sides = sides.with_corners(entries_of(sides.offsets, order), sides.sizes[order])
    sides.cell_tags = np.append(level_tags[flat], np.tile(edge_tags, layers))[order]
    return PolyhedronData(sides, offsets_of(np.bincount(cells, minlength=layers * plane.num_cells)))


def _groups(of_plane: Groups, new: Groups, notes: list[str]) -> Groups:
    """The plane mesh's groups, one dimension up, and the new ones, whose names go first."""
    groups = {}
    for given, (dim, tag) in of_plane.items():
        name = _WALL_NAMES.get(given, given) if dim == 1 else given
        if name in new or (name != given and name in of_plane):
            name = f"{given}_2d"
            notes.append(
                f"The plane mesh's group {given!r} is now called {name!r}, since the extruded mesh "
                "has a group of that name of its own."
            )
        groups[name] = (dim + 1, tag)
    return groups | new


def _extruded(topology: Polygons, levels: Any, notes: list[str]) -> PolyhedronData:
    """The prisms over the owned polygons. Collective."""
    comm, heights = topology.comm, _heights(levels, topology)
    sizes, layers = largest(comm, np.abs(heights).max(axis=1, initial=0)), len(heights) - 1
    upwards = _direction(heights, sizes, topology)
    local = replace(topology.local_data(), vertex_ids=None)
    plane = local.take(np.arange(topology.cells.num_owned))
    vertices, plane.vertex_ids = plane.vertex_numbers(), None
    is_warped = _is_warped(plane, heights[:, vertices], sizes)
    if count := comm.allreduce(is_warped.sum()):
        notes.append(
            f"Split the faces over {counted(count, 'polygon')} into triangles, since some level is "
            "not planar there."
        )
    used = [tag for dim, tag in plane.groups.values() if dim == 1]
    used += [] if plane.edge_tags is None else [int(plane.edge_tags.max(initial=0))]
    bottom = comm.allreduce(max([0, *used]), max) + 1
    as_tags([bottom + 1], 1, "The tags of the edges, and the two that follow them,")
    new = {"bottom": (2, bottom), "top": (2, bottom + 1)}

    with raising_on_all_ranks(comm):
        data = _prisms(plane, heights[::upwards, vertices], is_warped, bottom)
    places, count = sorted_places(comm, topology.vertex_ids[vertices])
    data.sides.vertex_ids = (count * np.arange(layers + 1)[:, None] + places).ravel()
    of_layer = np.arange(layers)[::upwards].repeat(plane.num_cells)
    data.cell_ids = of_layer * topology.cells.total + np.tile(plane.cell_numbers(), layers)
    if plane.cell_tags is None:
        data.cell_tags = of_layer + 1
        new |= {f"layer{tag}": (3, tag) for tag in range(1, layers + 1)}
    else:
        data.cell_tags = np.tile(plane.cell_tags, layers)
    data.sides.groups = _groups(plane.groups, new, notes)
    return data


def extrude(mesh: Mesh, levels: Iterable[float | Callable[[Floats], Any]]) -> Mesh:
    """Stack layers of upright prisms on a mesh of polygons.

    The prism over polygon i, between ``levels[j]`` and ``levels[j + 1]``, is the cell
    ``j * mesh.num_cells + i``. It has its polygon's tag. If the mesh has no cell tags, the layers
    are tagged 1, 2, ... and named "layer1", "layer2", ...

    Walls keep the tags and names of their edges, except that "bottom" and "top" become "front" and
    "back", as in `create_box`. The lowest and the highest level are named "bottom" and "top", and
    get the two tags after the largest of the edges. Each rank extrudes its own polygons.

    Args:
        mesh: The polygons, which are left as they are.
        levels: From the bottom up or from the top down, each a height or a callable of
            ``x[0], x[1]``. That is read at the vertices. Where it is not planar over a polygon,
            that polygon is split into triangles in all levels, with a warning.

    Raises:
        ValueError: If two levels touch or cross.
    """
    check_mesh(mesh)
    notes: list[str] = []
    result = mesh_from_parts(mesh.comm, _extruded(mesh.polygons, levels, notes), mesh.crs)
    for note in notes:
        warn(mesh.comm, note)
    return result
