"""Writing meshes and functions."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from vemx.errors import about
from vemx.io import checkpoints, vtu
from vemx.io.atomic import replacing
from vemx.io.grids import cell_grid, field_names, resolved_grid
from vemx.io.pieces import write_pieces
from vemx.mesh.core import Mesh
from vemx.mesh.crs import as_crs
from vemx.mesh.data import MeshData
from vemx.mesh.topology import Topology
from vemx.parallel import from_root, on_root, on_root_with_warnings, warn
from vemx.space import output

MAP_SUFFIXES = (".gpkg", ".geojson", ".shp")
#: The formats that hold any mesh, with its tags and with Functions.
FULL_SUFFIXES = (".vtu", ".pvtu", *checkpoints.SUFFIXES)


def _write_off(file: BinaryIO, data: MeshData) -> None:
    file.write(f"OFF\n{len(data.points)} {data.num_cells} 0\n".encode())
    file.write(("%r %r 0\n" * len(data.points) % tuple(data.points.ravel().tolist())).encode())
    numbers = np.insert(data.corners, data.offsets[:-1], data.sizes)
    formats = np.full(len(numbers), b"%d ")
    formats[np.cumsum(data.sizes + 1) - 1] = b"%d\n"
    file.write(formats.tobytes() % tuple(numbers.tolist()))


def _write_map(path: Any, topology: Topology, functions: Sequence[Any], crs: Any) -> None:
    data, fields = topology.gathered(), {}
    for name, function in zip(field_names(functions, 2), functions, strict=True):
        means = topology.gather_cell_data(output.cell_means(function, topology))
        fields[name] = means.reshape(len(means), *function.ufl_shape)

    def save(notes: list[str]) -> None:
        from vemx.io.maps import write_map  # It imports Shapely, which other formats do not need.

        assert isinstance(data, MeshData)
        with about(f"Cannot write {path}"):
            found = write_map(Path(path), data, fields, as_crs(crs) or topology.crs)
        notes += [f"{path}: {note}" for note in found]

    on_root_with_warnings(topology.comm, save)


def write(
    path: str | os.PathLike[str], *mesh_or_functions: Any, resolved: bool = False, crs: Any = None
) -> None:
    """Write a mesh, or Functions with their mesh, to one file. A failure leaves an old one intact.

    Args:
        path: A ``.vtu`` file for ParaView, with the true polygons or polyhedra in input order,
            tags and fields; a ``.gpkg``, ``.geojson`` or ``.shp`` file for a map, with the
            polygons of a 2D mesh, tags and cell means; an ``.off`` file with polygons alone; or an
            ``.h5`` file, as from `save`. A ``.pvtu`` file is for meshes too large for rank 0: each
            rank writes a ``.vtu`` file of its own cells, in the folder ``NAME_pieces`` beside it.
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
    target = from_root(comm, lambda: Path(path))
    suffix = target.suffix.lower()
    if suffix not in (".off", *FULL_SUFFIXES, *MAP_SUFFIXES):
        raise ValueError(
            f"Cannot write {path}: the format is unknown. Use the suffix .vtu or .off, or .pvtu "
            f"for a piece from each rank, .h5 for a checkpoint, or for a map "
            f"{', '.join(MAP_SUFFIXES)}. A .pvd file is written by vemx.TimeSeries."
        )
    if suffix not in FULL_SUFFIXES and topology.dim == 3:
        kind = "OFF" if suffix == ".off" else "the mesh is 3D, and a map"
        raise ValueError(f"Cannot write {path}: {kind} holds no polyhedra. Use the suffix .vtu.")
    if suffix in MAP_SUFFIXES:
        if resolved:
            raise ValueError(f"Cannot write {path}: a map holds cell means. Leave out resolved.")
        _write_map(path, topology, functions, crs)
        return
    if suffix in checkpoints.SUFFIXES:
        if comm.bcast(resolved or crs is not None):
            raise ValueError(f"Cannot write {path}: leave out resolved and crs for a checkpoint.")
        checkpoints.save(path, *mesh_or_functions)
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
        content = (resolved_grid if resolved else cell_grid)(topology, functions, suffix == ".vtu")
    if suffix == ".pvtu":
        write_pieces(comm, target, content)
        return

    def save() -> None:
        with replacing(path) as file:
            (_write_off if suffix == ".off" else vtu.write_grid)(file, content)

    on_root(comm, save)
