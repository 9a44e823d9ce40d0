"""Writing meshes and functions."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from vemx.arrays import EPS, Array, Floats, Ints, cross, entries_of, rows_of
from vemx.errors import about
from vemx.io import vtu
from vemx.io.atomic import replacing
from vemx.mesh.core import Mesh
from vemx.mesh.crs import as_crs
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.distribution import CellData
from vemx.mesh.polyhedra.data import as_faces, number_faces
from vemx.mesh.polyhedra.faces import flattened
from vemx.mesh.topology import Topology
from vemx.parallel import from_root, gather, on_root, warn
from vemx.space import output

MAP_SUFFIXES = (".gpkg", ".geojson", ".shp")
_RESERVED = ("cell_tags", "facet_tags", vtu.VERTEX_LABELS, vtu.SHIFTS)
#: The array that says which cell a small simplex belongs to, by dimension.
_PARENTS = {2: "polygon", 3: "polyhedron"}
#: A polyhedron has dozens of tetrahedra, so they are cut less finely than to exceed this number.
_MOST_TETRAHEDRA = 5_000_000


def _names(functions: Sequence[Any], dim: int) -> list[str]:
    """The Functions' names, numbered where they repeat."""
    taken = [*_RESERVED, _PARENTS[dim]]
    for function in functions:
        name = str(function.name) or "f"
        candidates = (name if i == 1 else f"{name}_{i}" for i in range(1, len(taken) + 2))
        taken.append(next(candidate for candidate in candidates if candidate not in taken))
    return taken[len(_RESERVED) + 1 :]


def _in_three_dimensions(values: Floats, shape: tuple[int, ...]) -> Floats:
    """ParaView knows vectors and tensors by their 3 and 9 components."""
    if shape not in ((2,), (2, 2)):
        return values
    padded = np.pad(values.reshape(len(values), *shape), [(0, 0)] + [(0, 1)] * len(shape))
    return padded.reshape(len(values), 3 ** len(shape))


def _facet_tags(data: CellData) -> dict[str, Array]:
    """The field arrays that list the tagged edges or faces by their vertices."""
    tags = data.edge_tags if isinstance(data, MeshData) else data.sides.cell_tags
    if tags is None or (tags == UNTAGGED).all():
        return {}
    if isinstance(data, MeshData):
        ends = np.sort(np.column_stack([data.corners, data.ends]), axis=1)
        return {"tagged_edges": np.unique(np.column_stack([ends, tags])[tags != UNTAGGED], axis=0)}
    rings = as_faces(data.sides)[0]
    sides = np.sort(np.unique(number_faces(rings)[0], return_index=True)[1])
    sides = sides[tags[sides] != UNTAGGED]
    return {
        vtu.TAGGED_FACES: np.column_stack([rings.sizes[sides], tags[sides]]),
        vtu.FACE_VERTICES: rings.corners[entries_of(rings.offsets, sides)],
    }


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


def _cells(data: CellData) -> vtu.Grid:
    if not isinstance(data, MeshData):
        # The start of a face means nothing to vemx, so these shifts need not be kept.
        sides = data.sides
        corners = vtu.shifted(sides.offsets, sides.corners, _fan_shifts(flattened(sides)[0]))
        return vtu.polyhedra(data.points, data.side_offsets, sides.offsets, corners)
    grid = vtu.Grid(data.points, data.offsets, data.corners, vtu.POLYGON)
    if (shifts := _fan_shifts(data)).any():
        grid.corners = vtu.shifted(data.offsets, data.corners, shifts)
        grid.cell_data[vtu.SHIFTS] = shifts.astype(np.int32)
    return grid


def cell_grid(topology: Topology, functions: Sequence[Any]) -> vtu.Grid:
    """The cells on rank 0, with vertex values or, of a function that jumps, cell means."""
    data = topology.gathered()
    grid, facet_tags, means = _cells(data), _facet_tags(data), dict[str, Array]()
    groups = {f"group:{name}": np.array(group, np.int32) for name, group in data.groups.items()}
    grid.field_data = groups | facet_tags
    for name, function in zip(_names(functions, topology.dim), functions, strict=True):
        if output.is_continuous(function):
            values = topology.gather_vertex_data(output.vertex_values(function, topology))
            grid.point_data[name] = _in_three_dimensions(values, function.ufl_shape)
        else:
            values = topology.gather_cell_data(output.cell_means(function, topology))
            means[name] = _in_three_dimensions(values, function.ufl_shape)
    if facet_tags:
        grid.point_data[vtu.VERTEX_LABELS] = vtu.vertex_labels(np.arange(len(data.points)))
    if data.cell_tags is not None:
        means["cell_tags"] = data.cell_tags.astype(np.int32)
    grid.cell_data = means | grid.cell_data
    return grid


def _divisions(topology: Topology, functions: Sequence[Any]) -> int:
    """Into how many parts the edges of the simplices are cut. Collective."""
    degree = max(map(output.degree_of, functions), default=-1)
    if topology.dim == 2:
        return degree + 2
    affordable = np.cbrt(_MOST_TETRAHEDRA / topology.comm.allreduce(topology.num_owned_simplices))
    return max(min(degree + 1, int(affordable)), 1)


def resolved_grid(topology: Topology, functions: Sequence[Any]) -> vtu.Grid:
    """Small triangles or tetrahedra on rank 0, on which the functions are close to linear."""
    comm, dim = topology.comm, topology.dim
    points, simplices = output.lattice(_divisions(topology, functions), dim)
    cells = rows_of(topology.simplex_offsets[: topology.cells.num_owned + 1])
    order = np.argsort(gather(comm, topology.cell_ids[cells]), kind="stable")

    def collected(values: Array) -> Array:
        return gather(comm, values)[order].reshape(len(order) * values.shape[1], values.shape[2])

    corners = (np.arange(len(order))[:, None, None] * len(points) + simplices).ravel()
    places = collected(points @ topology.owned_simplices())
    kind = vtu.TRIANGLE if dim == 2 else vtu.TETRAHEDRON
    grid = vtu.Grid(places, np.arange(0, len(corners) + 1, dim + 1), corners, kind)
    for name, function in zip(_names(functions, dim), functions, strict=True):
        values = collected(output.resolved_values(function, topology, points, smooth=True))
        grid.point_data[name] = _in_three_dimensions(values, function.ufl_shape)
    for name, labels in ((_PARENTS[dim], topology.cell_ids), ("cell_tags", topology.cell_tags)):
        if labels is not None:
            grid.cell_data[name] = gather(comm, labels[cells])[order].repeat(len(simplices))
    return grid


def _write_off(file: BinaryIO, data: MeshData) -> None:
    file.write(f"OFF\n{len(data.points)} {data.num_cells} 0\n".encode())
    file.write(("%r %r 0\n" * len(data.points) % tuple(data.points.ravel().tolist())).encode())
    numbers = np.insert(data.corners, data.offsets[:-1], data.sizes)
    formats = np.full(len(numbers), b"%d ")
    formats[np.cumsum(data.sizes + 1) - 1] = b"%d\n"
    file.write(formats.tobytes() % tuple(numbers.tolist()))


def _write_map(path: Any, topology: Topology, functions: Sequence[Any], crs: Any) -> None:
    data, fields = topology.gathered(), {}
    for name, function in zip(_names(functions, 2), functions, strict=True):
        means = topology.gather_cell_data(output.cell_means(function, topology))
        fields[name] = means.reshape(len(means), *function.ufl_shape)

    def save() -> list[str]:
        from vemx.io.maps import write_map  # It imports Shapely, which other formats do not need.

        assert isinstance(data, MeshData)
        with about(f"Cannot write {path}"):
            notes = write_map(Path(path), data, fields, as_crs(crs) or topology.crs)
        return [f"{path}: {note}" for note in notes]

    for note in from_root(topology.comm, save):
        warn(topology.comm, note)


def write(
    path: str | os.PathLike[str], *mesh_or_functions: Any, resolved: bool = False, crs: Any = None
) -> None:
    """Write a mesh, or Functions with their mesh, to one file. A failure leaves an old one intact.

    Args:
        path: A ``.vtu`` file for ParaView, with the true polygons or polyhedra in input order,
            tags and fields; a ``.gpkg``, ``.geojson`` or ``.shp`` file for a map, with the
            polygons of a 2D mesh, tags and cell means; or an ``.off`` file with polygons alone.
        mesh_or_functions: vemx Functions, DOLFINx Functions on the triangulation, or the mesh.
            In ``.vtu``, continuous functions are vertex values, and others cell means.
        resolved: Write small triangles or tetrahedra instead of the cells, with the values of
            J uh, so that a high degree shows. A space without J shows its projection.
        crs: A map's coordinate reference system, such as ``"EPSG:25832"``; by default
            ``mesh.crs``. It says what the coordinates mean, and does not change them.
    """
    topology = output.topology_in(mesh_or_functions)
    functions = [thing for thing in mesh_or_functions if not isinstance(thing, Mesh)]
    comm = topology.comm
    suffix = from_root(comm, lambda: Path(path).suffix.lower())
    if suffix not in (".vtu", ".off", *MAP_SUFFIXES):
        raise ValueError(
            f"Cannot write {path}: the format is unknown. Use the suffix .vtu or .off, or for a "
            f"map {', '.join(MAP_SUFFIXES)}. A .pvd file is written by vemx.TimeSeries."
        )
    if suffix != ".vtu" and topology.dim == 3:
        kind = "OFF" if suffix == ".off" else "the mesh is 3D, and a map"
        raise ValueError(f"Cannot write {path}: {kind} holds no polyhedra. Use the suffix .vtu.")
    if suffix in MAP_SUFFIXES:
        if resolved:
            raise ValueError(f"Cannot write {path}: a map holds cell means. Leave out resolved.")
        _write_map(path, topology, functions, crs)
        return
    if comm.bcast(crs is not None):
        raise ValueError(f"Cannot write {path}: it holds no crs. Leave that out, or use .gpkg.")
    if suffix == ".off" and (functions or resolved):
        raise ValueError(f"Cannot write {path}: OFF holds no fields. Use .vtu, or pass the mesh.")
    if suffix == ".off":
        content: Any = topology.gathered()
        if topology.cell_tags is not None:
            warn(comm, f"{path} is written without the cell tags, which OFF cannot hold. Use .vtu.")
    else:
        content = (resolved_grid if resolved else cell_grid)(topology, functions)

    def save() -> None:
        with replacing(path) as file:
            (_write_off if suffix == ".off" else vtu.write_grid)(file, content)

    on_root(comm, save)
