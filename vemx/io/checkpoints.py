"""Checkpoints: a mesh with Functions in one HDF5 file, for any number of ranks."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
from mpi4py import MPI

from vemx.element.family import Family
from vemx.element.registry import FAMILIES
from vemx.element.smooth import Smooth
from vemx.errors import about
from vemx.io import stored
from vemx.io.hdf5 import ArrayFile, DamageError, write_arrays
from vemx.mesh.core import Mesh, mesh_from_parts
from vemx.mesh.data import MeshError
from vemx.parallel import Comm, check_comm, from_root
from vemx.space import output
from vemx.space.function import Function
from vemx.space.functionspace import FunctionSpace, functionspace

FORMAT, VERSION = "vemx checkpoint", 1
SUFFIXES = (".h5", ".hdf5")
_NAMES = {kind: name for name, kind in FAMILIES.items()} | {Smooth: "VEM"}


class Checkpoint(Mapping[str, Function]):
    """What `load` returns: the Functions by their names, as in ``checkpoint["u"]``.

    Attributes:
        mesh: Their mesh, with its tags, names and coordinate reference system.
        time: The time that was saved, or None.
    """

    def __init__(self, mesh: Mesh, time: float | None, functions: dict[str, Function]) -> None:
        self.mesh, self.time, self._functions = mesh, time, functions

    def __getitem__(self, name: str) -> Function:
        if name not in self._functions:
            raise KeyError(f"The checkpoint has no Function {name!r}. It has {list(self)}.")
        return self._functions[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._functions)

    def __len__(self) -> int:
        return len(self._functions)

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"<vemx.Checkpoint of {list(self)} on {self.mesh.num_cells} cells, time {self.time}>"


def _description(space: FunctionSpace) -> dict[str, Any]:
    """The arguments of `functionspace` that make a space."""
    kind, shape = type(space.family), space.shape[len(space.family.value_shape) :]
    result = {"family": _NAMES.get(kind, kind.__qualname__), "degree": space.degree, "shape": shape}
    if _NAMES.get(kind) == "VEM":
        result |= {"sobolev": space.sobolev, "enhancement": asdict(space.family)["enhancement"]}
    return result


def _subclasses(kind: type) -> list[type]:
    return [found for child in kind.__subclasses__() for found in (child, *_subclasses(child))]


def _family(name: str) -> Any:
    """The family of a name. A file never makes Python import anything."""
    if name in FAMILIES:
        return name
    if not (defined := [kind for kind in _subclasses(Family) if kind.__qualname__ == name]):
        raise ValueError(
            f"A Function belongs to the family {name!r:.80}, which is unknown. If it is your own, "
            "define or import that class before loading."
        )
    return defined[-1]


def _space(mesh: Mesh, description: dict[str, Any]) -> FunctionSpace:
    element = _family(description["family"]), description["degree"], tuple(description["shape"])
    options = {key: description[key] for key in ("sobolev", "enhancement") if key in description}
    return functionspace(mesh, element, **options)


def _checked_functions(things: tuple[Any, ...]) -> dict[str, Function]:
    functions: dict[str, Function] = {}
    for thing in things:
        if isinstance(thing, Mesh):
            continue
        if not isinstance(thing, Function):
            raise ValueError(
                f"{thing.name!r} is a DOLFINx Function, but a checkpoint holds those of vemx. Save "
                "the one that it came from, or interpolate it into a vemx space."
            )
        if functions.setdefault(str(thing.name), thing) is not thing:
            raise ValueError(
                f"Two Functions are named {thing.name!r}, and load finds them by name. Give each "
                'its own, as in uh.name = "head".'
            )
    return functions


def as_time(time: Any) -> float:
    """A number or a Constant that a user gives as a time."""
    value = np.asarray(getattr(time, "value", time))
    if value.shape or value.dtype.kind not in "iuf" or not np.isfinite(value):
        raise ValueError(f"The time must be a finite number or a Constant, not {time!r}.")
    return float(value)


def _as_path(path: Any, call: str) -> str:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"The first argument must be a path, as in {call}.")
    return os.path.expanduser(path)


def save(path: str | os.PathLike[str], *mesh_or_functions: Any, time: Any = None) -> None:
    """Save a mesh, or Functions with their mesh, so that `load` gives them back exactly.

    All ranks write their parts. An older file is replaced only when the new one is complete.

    Args:
        path: The HDF5 file, such as ``"state.h5"``, in a folder that all ranks see.
        mesh_or_functions: vemx Functions with different names, or the mesh.
        time: A number or a Constant to keep with them.
    """
    topology = output.topology_in(mesh_or_functions)
    comm = topology.comm

    def checked() -> tuple[str, float | None, list[str]]:
        name = _as_path(path, 'save("state.h5", uh)')
        names = list(_checked_functions(mesh_or_functions))
        return name, None if time is None else as_time(time), names

    name, value, names = from_root(comm, checked)
    functions = list({id(f): f for f in mesh_or_functions if isinstance(f, Function)}.values())
    order = stored.Order(topology)
    arrays = stored.mesh_arrays(topology, order)
    for number, function in enumerate(functions):
        arrays |= stored.dof_arrays(function, order, f"functions/{number}")
    header = {
        "format": FORMAT,
        "version": VERSION,
        "dim": topology.dim,
        "time": value,
        "crs": topology.crs,
        "groups": {str(key): [int(n) for n in pair] for key, pair in topology.groups.items()},
        "functions": [
            {"name": name, "space": _description(function.function_space)}
            for name, function in zip(names, functions, strict=True)
        ],
    }
    write_arrays(comm, name, arrays, header)


def _check_version(header: Any) -> None:
    if header["format"] != FORMAT:
        raise ValueError("This HDF5 file is not a checkpoint from vemx.save.")
    if header["version"] != VERSION:
        raise ValueError(
            f"This checkpoint has the format version {header['version']!r:.20}, but this vemx "
            f"reads only up to version {VERSION}. A later vemx has written it: upgrade."
        )


def _checkpoint(file: ArrayFile, with_functions: bool) -> Checkpoint:
    header = file.header
    _check_version(header)
    groups = {name: (dim, tag) for name, (dim, tag) in header["groups"].items()}
    mesh = mesh_from_parts(file.comm, stored.read_cells(file, header["dim"], groups), header["crs"])
    order, spaces, functions = stored.Order(mesh.topology), dict[str, FunctionSpace](), {}
    for number, entry in enumerate(header["functions"] if with_functions else []):
        if (key := json.dumps(entry["space"])) not in spaces:
            spaces[key] = _space(mesh, entry["space"])
        functions[entry["name"]] = function = Function(spaces[key], entry["name"])
        stored.read_dofs(file, function, order, f"functions/{number}")
    return Checkpoint(mesh, header["time"], functions)


def read_checkpoint(path: Any, comm: Comm, with_functions: bool) -> Checkpoint:
    """What `load` returns, or its mesh and time alone."""
    check_comm(comm)
    name = from_root(comm, lambda: _as_path(path, 'load("state.h5", comm)'))
    with about(name, MeshError):
        try:
            return _checkpoint(ArrayFile(comm, name), with_functions)
        except (KeyError, TypeError) as error:
            raise DamageError(f"its description lacks or mistypes an entry ({error})") from None


def load(path: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> Checkpoint:
    """Load what `save` has written, on any number of ranks. Each reads only its own part.

    The Functions live on a new mesh, ``checkpoint.mesh``. Build the problem on that, with
    ``checkpoint["u"].function_space``.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is no checkpoint, is damaged, or comes from a later version of vemx.
    """
    return read_checkpoint(path, comm, with_functions=True)
