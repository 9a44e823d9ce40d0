"""Reading a mesh file of any known format."""

import errno
import os
import stat
from collections.abc import Callable
from importlib import import_module
from inspect import signature
from pathlib import Path

from mpi4py import MPI

from vemx.errors import about, option
from vemx.io import checkpoints
from vemx.io.formats import FORMATS, elements, isolation
from vemx.mesh.core import Mesh, checked_mesh
from vemx.mesh.data import MeshError
from vemx.mesh.distribution import CellData
from vemx.parallel import Comm, check_comm, warn

_ADVICE_FOR_SUFFIX = {
    ".geo": " A .geo file is a script: mesh it with Gmsh, and read the .msh file.",
    ".dbf": " Name the shapefile's .shp file.",
    ".shx": " Name the shapefile's .shp file.",
    ".poly": " Mesh it with Triangle, and read the .ele file.",
    ".tesr": " This is a raster. Have Neper write a .tess file.",
    ".face": " Name the .ele file beside it.",
    ".pvd": " Name one of the .vtu or .pvtu files that it lists.",
    ".gz": " Unpack the file first.",
    ".zip": " Unpack the file first.",
}


def load_layer(module: str, path: Path, layer: str | None) -> isolation.Arrays:
    """What a module's ``load`` finds in a layer of a file, in a child process."""
    try:
        return isolation.load_isolated(module, path, *([] if layer is None else [layer]))
    except ValueError as error:
        # The child process does not know how the user spells an option.
        raise MeshError(str(error).replace("<layer>", option("layer"))) from None


def _read(
    path: Path, notes: list[str], tags: str | None, layer: str | None
) -> tuple[CellData, str | None]:
    """The cells of a file, and their coordinate reference system."""
    status, suffix = path.stat(), path.suffix.lower()
    if stat.S_ISDIR(status.st_mode):
        suffix = ".foam" if path.name == "polyMesh" or (path / "constant").is_dir() else ".csv"
    elif not stat.S_ISREG(status.st_mode):
        raise MeshError("This is not a regular file. Save the mesh to one.")
    elif suffix not in FORMATS:
        raise MeshError(
            f"Unknown mesh format '{suffix}'. The suffix must be one of {', '.join(FORMATS)}, .h5."
            + _ADVICE_FOR_SUFFIX.get(suffix, "")
        )
    elif status.st_size == 0 and FORMATS[suffix] != "foam_arrays":  # That file only marks a case.
        raise MeshError("The file is empty.")
    elif not os.access(path, os.R_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    reader = import_module(f"vemx.io.formats.{FORMATS[suffix]}")
    isolated = hasattr(reader, "load")
    known = (
        [*signature(reader.load).parameters, "tags"]
        if isolated
        else signature(reader.read).parameters
    )
    for name, value, noun, lack in (
        ("tags", tags, "a cell array", "has no named arrays"),
        ("layer", layer, "a mesh in the file", "holds one mesh"),
    ):
        if value is not None and not isinstance(value, str):
            raise MeshError(f"{option(name)} must be the name of {noun}, not {value!r}.")
        if value is not None and name not in known:
            raise MeshError(f"The format '{suffix}' {lack}. Leave out {option(name)}.")
    if not isolated:
        return (reader.read(path, notes) if tags is None else reader.read(path, notes, tags)), None
    arrays = load_layer(FORMATS[suffix], path, layer)
    return elements.mesh_data(arrays, notes, tags), str(arrays.get("crs", "")) or None


def imported_mesh(
    comm: Comm, read: Callable[[list[str]], CellData], weld: bool | None, source: str
) -> Mesh:
    """Check and distribute what rank 0 reads. Its errors and warnings start with ``source``."""
    notes: list[str] = []

    def make() -> CellData:
        with about(source, MeshError):
            return read(notes)

    mesh = checked_mesh(comm, make, weld=weld, source=source)
    for note in comm.bcast(notes):
        warn(comm, f"{source}: {note}")
    return mesh


def read_mesh(
    path: str | os.PathLike[str],
    comm: Comm = MPI.COMM_WORLD,
    *,
    weld: bool | None = None,
    tags: str | None = None,
    layer: str | None = None,
) -> Mesh:
    """Read a mesh with its tags on rank 0, check and repair it, and distribute it.

    Of a checkpoint (``.h5``, see `save`), each rank reads only its own part.

    Args:
        path: A mesh file, whose suffix tells its format, a folder of PolyDiM's CSV files, or
            an OpenFOAM case. The manual's page on meshes lists the formats.
        comm: The communicator.
        weld: As for `create_mesh`.
        tags: The name of the cell array that holds the tags, or of a GIS attribute.
        layer: The name of the mesh to read, if a GeoPackage, UGRID or XDMF file has several.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, or its cells do not tile a domain.
        ModuleNotFoundError: If the format needs a package that is not installed.
    """
    check_comm(comm)
    if comm.bcast(str(path).lower().endswith(checkpoints.SUFFIXES)):
        for name, value in comm.bcast({"weld": weld, "tags": tags, "layer": layer}).items():
            if value is not None:
                raise MeshError(f"{path}: A checkpoint is read as it is. Leave out {option(name)}.")
        return checkpoints.read_checkpoint(path, comm, with_functions=False).mesh
    crs = None

    def read(notes: list[str]) -> CellData:
        nonlocal crs
        if not isinstance(path, str | os.PathLike):
            raise MeshError("The first argument must be a path: read_mesh(path, comm).")
        data, crs = _read(Path(os.path.expanduser(path)), notes, tags, layer)
        return data

    mesh = imported_mesh(comm, read, weld, str(path))
    mesh.topology.crs = comm.bcast(crs)
    return mesh
