"""Writing meshes and functions."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from vemx.arrays import EPS, Array, Floats, Ints, cross, entries_of, rows_of
from vemx.io import vtu
from vemx.io.atomic import replacing
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.polygons import Polygons
from vemx.parallel import from_root, gather, on_root, warn
from vemx.space import output

_RESERVED = ("cell_tags", "facet_tags", "polygon", vtu.VERTEX_LABELS, vtu.SHIFTS)


def _names(functions: Sequence[Any]) -> list[str]:
    """The Functions' names, numbered where they repeat."""
    taken = list(_RESERVED)
    for function in functions:
        name = str(function.name) or "f"
        candidates = (name if i == 1 else f"{name}_{i}" for i in range(1, len(taken) + 2))
        taken.append(next(candidate for candidate in candidates if candidate not in taken))
    return taken[len(_RESERVED) :]


def _in_three_dimensions(values: Floats, shape: tuple[int, ...]) -> Floats:
    """ParaView knows vectors and tensors by their 3 and 9 components."""
    if shape not in ((2,), (2, 2)):
        return values
    padded = np.pad(values.reshape(len(values), *shape), [(0, 0)] + [(0, 1)] * len(shape))
    return padded.reshape(len(values), 3 ** len(shape))


def _tag_arrays(data: MeshData) -> dict[str, Array]:
    arrays: dict[str, Array] = {
        f"group:{name}": np.array(group, dtype=np.int32) for name, group in data.groups.items()
    }
    if data.edge_tags is not None and (data.edge_tags != UNTAGGED).any():
        ends = np.sort(np.column_stack([data.corners, data.ends]), axis=1)
        edges = np.column_stack([ends, data.edge_tags])[data.edge_tags != UNTAGGED]
        arrays["tagged_edges"] = np.unique(edges, axis=0)
    return arrays


def _fan_shifts(data: MeshData) -> Ints:
    """The first corner of each polygon that sees all of it, or 0 if there is none.

    VTK draws and integrates a polygon as a fan from its first vertex.
    """
    sizes, ends = data.sizes, data.ends
    shifts, cells, shift = np.zeros(data.num_cells, np.int64), np.flatnonzero(sizes > 3), 0
    while len(cells):
        edges, owners = entries_of(data.offsets, cells), cells.repeat(sizes[cells])
        apex = data.points[data.corners[data.offsets[owners] + shift]]
        a, b = data.points[data.corners[edges]] - apex, data.points[ends[edges]] - apex
        # An edge in line with the apex counts as seen, whichever way its ends were rounded.
        reach = np.hypot(*a.T) + np.hypot(*b.T)
        noise = 4 * EPS * (np.hypot(*apex.T) + reach) * reach
        blind = np.isin(cells, owners[cross(a, b) < -noise])
        shifts[cells[~blind]] = shift
        shift += 1
        cells = cells[blind & (sizes[cells] > shift)]
    return shifts


def polygon_grid(polygons: Polygons, functions: Sequence[Any]) -> vtu.Grid:
    """The polygons on rank 0, with vertex values or, of a function that jumps, cell means."""
    data = polygons.gathered()
    grid = vtu.Grid(data.points, data.offsets, data.corners, vtu.POLYGON)
    grid.field_data = _tag_arrays(data)
    for name, function in zip(_names(functions), functions, strict=True):
        if output.is_continuous(function):
            values = polygons.gather_vertex_data(output.vertex_values(function, polygons))
            grid.point_data[name] = _in_three_dimensions(values, function.ufl_shape)
        else:
            values = polygons.gather_cell_data(output.cell_means(function, polygons))
            grid.cell_data[name] = _in_three_dimensions(values, function.ufl_shape)
    if "tagged_edges" in grid.field_data:
        grid.point_data[vtu.VERTEX_LABELS] = vtu.vertex_labels(np.arange(len(data.points)))
    if data.cell_tags is not None:
        grid.cell_data["cell_tags"] = data.cell_tags.astype(np.int32)
    if (shifts := _fan_shifts(data)).any():
        grid.corners = vtu.shifted(data.offsets, data.corners, shifts)
        grid.cell_data[vtu.SHIFTS] = shifts.astype(np.int32)
    return grid


def resolved_grid(polygons: Polygons, functions: Sequence[Any]) -> vtu.Grid:
    """Small triangles on rank 0, on which the functions are close to linear."""
    comm, owned = polygons.comm, polygons.cells.num_owned
    points, triangles = output.lattice(max(map(output.degree_of, functions), default=-1) + 2)
    cells = rows_of(polygons.simplex_offsets[: owned + 1])
    order = np.argsort(gather(comm, polygons.cell_ids[cells]), kind="stable")

    def collected(values: Array) -> Array:
        return gather(comm, values)[order].reshape(len(order) * values.shape[1], values.shape[2])

    corners = (np.arange(len(order))[:, None, None] * len(points) + triangles).ravel()
    places = collected(points @ polygons.owned_simplices())
    grid = vtu.Grid(places, np.arange(0, len(corners) + 1, 3), corners, vtu.TRIANGLE)
    for name, function in zip(_names(functions), functions, strict=True):
        values = collected(output.resolved_values(function, polygons, points, smooth=True))
        grid.point_data[name] = _in_three_dimensions(values, function.ufl_shape)
    for name, labels in (("polygon", polygons.cell_ids), ("cell_tags", polygons.cell_tags)):
        if labels is not None:
            grid.cell_data[name] = gather(comm, labels[cells])[order].repeat(len(triangles))
    return grid


def _write_off(file: BinaryIO, data: MeshData) -> None:
    file.write(f"OFF\n{len(data.points)} {data.num_cells} 0\n".encode())
    file.write(("%r %r 0\n" * len(data.points) % tuple(data.points.ravel().tolist())).encode())
    numbers = np.insert(data.corners, data.offsets[:-1], data.sizes)
    formats = np.full(len(numbers), b"%d ")
    formats[np.cumsum(data.sizes + 1) - 1] = b"%d\n"
    file.write(formats.tobytes() % tuple(numbers.tolist()))


def write(path: str | os.PathLike[str], *mesh_or_functions: Any, resolved: bool = False) -> None:
    """Write a mesh, or Functions with their mesh, to one file. A failure leaves an old one intact.

    Args:
        path: A ``.vtu`` file for ParaView, with the true polygons in input order, tags and
            fields; or an ``.off`` file with the polygons alone.
        mesh_or_functions: vemx Functions, DOLFINx Functions on the triangulation, or the mesh.
            Continuous functions are written as vertex values, and others as cell means.
        resolved: Write small triangles instead of the polygons, with the values of J uh, so that
            a high degree shows. A space without J shows its projection.
    """
    polygons = output.polygons_of(mesh_or_functions)
    functions = [thing for thing in mesh_or_functions if not isinstance(thing, Mesh)]
    comm = polygons.comm
    suffix = from_root(comm, lambda: Path(path).suffix.lower())
    if suffix not in (".vtu", ".off"):
        raise ValueError(
            f"Cannot write {path}: the format is unknown. Use the suffix .vtu or .off. A .pvd file "
            "is written by vemx.TimeSeries."
        )
    if suffix == ".off" and (functions or resolved):
        raise ValueError(f"Cannot write {path}: OFF holds no fields. Use .vtu, or pass the mesh.")
    if suffix == ".off":
        content: Any = polygons.gathered()
        if polygons.cell_tags is not None:
            warn(comm, f"{path} is written without the cell tags, which OFF cannot hold. Use .vtu.")
    else:
        content = (resolved_grid if resolved else polygon_grid)(polygons, functions)

    def save() -> None:
        with replacing(path) as file:
            (_write_off if suffix == ".off" else vtu.write_grid)(file, content)

    on_root(comm, save)
