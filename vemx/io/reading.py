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
from vemx.mesh.core import Mesh, checked_mesh
from vemx.mesh.data import MeshData, MeshError
from vemx.parallel import Comm, warn

#: The module under `vemx.io.formats` that reads each suffix.
FORMATS = {
    ".msh": "msh",
    ".vtu": "vtk",
    ".vtk": "vtk",
    ".vtp": "vtk",
    ".off": "off",
    ".obj": "obj",
    ".typ2": "typ2",
    ".mat": "matlab",
    ".csv": "polydim",
}
_ADVICE_FOR_SUFFIX = {
    ".geo": " A .geo file is a script: mesh it with Gmsh, and read the .msh file.",
    ".xdmf": " Read XDMF with dolfinx.io.XDMFFile, and pass the mesh to vemx.from_dolfinx.",
    ".gz": " Unpack the file first.",
    ".zip": " Unpack the file first.",
}


def _read(path: Path, notes: list[str], tags: str | None) -> MeshData:
    status, suffix = path.stat(), path.suffix.lower()
    if stat.S_ISDIR(status.st_mode):
        suffix = ".csv"
    elif not stat.S_ISREG(status.st_mode):
        raise MeshError("This is not a regular file. Save the mesh to one.")
    elif suffix not in FORMATS:
        raise MeshError(
            f"Unknown mesh format '{suffix}'. The suffix must be one of {', '.join(FORMATS)}."
            + _ADVICE_FOR_SUFFIX.get(suffix, "")
        )
    elif status.st_size == 0:
        raise MeshError("The file is empty.")
    elif not os.access(path, os.R_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    reader = import_module(f"vemx.io.formats.{FORMATS[suffix]}")
    if tags is None:
        return reader.read(path, notes)
    if not isinstance(tags, str):
        raise MeshError(f"{option('tags')} must be the name of a cell array, not {tags!r}.")
    if "tags" not in signature(reader.read).parameters:
        raise MeshError(f"The format '{suffix}' has no named arrays. Leave out {option('tags')}.")
    return reader.read(path, notes, tags)


def imported_mesh(
    comm: Comm, read: Callable[[list[str]], MeshData], weld: bool | None, source: str
) -> Mesh:
    """Check and distribute what rank 0 reads. Its errors and warnings start with ``source``."""
    notes: list[str] = []

    def make() -> MeshData:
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
) -> Mesh:
    """Read a mesh with its tags on rank 0, check and repair it, and distribute it.

    Args:
        path: A file ``.msh`` (Gmsh), ``.vtu``, ``.vtk``, ``.vtp``, ``.off``, ``.obj``, ``.typ2``
            (FVCA) or ``.mat`` (MATLAB), or a folder of PolyDiM's CSV files.
        comm: The communicator.
        weld: As for `create_mesh`.
        tags: The name of the cell array that holds the tags, in a VTK file.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, or its cells do not tile a plane domain.
        ModuleNotFoundError: If the format needs a package that is not installed.
    """

    def read(notes: list[str]) -> MeshData:
        if not isinstance(path, str | os.PathLike):
            raise MeshError("The first argument must be a path: read_mesh(path, comm).")
        return _read(Path(os.path.expanduser(path)), notes, tags)

    return imported_mesh(comm, read, weld, str(path))
