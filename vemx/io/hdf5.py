"""An HDF5 file of arrays, of which each rank writes and reads one range of rows.

The root's attribute "description" is JSON text. It holds the shape and a checksum of each array,
and is itself guarded by the attribute "crc32".
"""

import errno
import json
import os
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from math import prod
from typing import Any

import numpy as np

from vemx.arrays import Array
from vemx.io.atomic import remove_unfinished, replacing
from vemx.io.optional import require
from vemx.parallel import Comm, first_number, from_root, on_root, raising_on_all_ranks
from vemx.spread import Shares

_TYPES = {"f": "<f8", "i": "<i8"}


class DamageError(ValueError):
    """A file is not as it was written."""

    def __init__(self, fault: str) -> None:
        self.fault = fault

    def __str__(self) -> str:
        return f"The file is damaged or cut short: {self.fault}. Use an earlier copy of it."


def _checksum(comm: Comm, rows: Array, start: int) -> int:
    """A sum over all ranks' 8-byte words, each weighted by its place. Collective."""
    words, first = rows.reshape(-1).view("<u8"), start * prod(rows.shape[1:])
    weights = np.arange(2 * first + 1, 2 * (first + len(words)), 2, dtype=np.uint64)
    return comm.allreduce(int(((words ^ (words >> 32)) * weights).sum())) % 2**64


def _lay_out(h5py: Any, path: str, arrays: dict[str, Array], header: dict[str, Any]) -> None:
    """Make the file with room for the arrays, so that the ranks have only to fill it."""
    with h5py.File(path, "w", libver=("v110", "v110"), locking=False) as file:
        text = json.dumps(header).encode()
        # An attribute of fixed length is covered by HDF5's own checksums.
        file.attrs["description"], file.attrs["crc32"] = np.bytes_(text), zlib.crc32(text)
        for name, rows in arrays.items():
            early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            shape = tuple(header["arrays"][name]["shape"])
            file.create_dataset(name, shape, rows.dtype, dcpl=early)


def _fill(file: Any, arrays: dict[str, Array], starts: dict[str, int]) -> None:
    try:
        for name, rows in arrays.items():
            if rows.size:
                file[name][starts[name] : starts[name] + len(rows)] = rows
    except OSError as error:
        # HDF5's own message is a long trace. Through MPI, it does not know the cause either.
        reason = (
            os.strerror(error.errno) if error.errno else "Input/output error. Is the disk full?"
        )
        raise OSError(error.errno or errno.EIO, reason) from None


def write_arrays(comm: Comm, path: Any, own: dict[str, Array], header: dict[str, Any]) -> None:
    """Replace a file by one with all ranks' rows, in the order of the ranks. Collective."""
    h5py = require("h5py", f"Saving {path}")
    arrays = {name: np.ascontiguousarray(a, _TYPES[a.dtype.kind]) for name, a in own.items()}
    starts = {name: first_number(comm, len(rows)) for name, rows in arrays.items()}
    listed = {
        name: {
            "shape": [comm.allreduce(len(rows)), *rows.shape[1:]],
            "checksum": _checksum(comm, rows, starts[name]),
        }
        for name, rows in arrays.items()
    }
    with ExitStack() as unfinished:

        def begin() -> str:
            remove_unfinished(path)
            new = unfinished.enter_context(replacing(path))
            # The data must be on the disk before the older file goes, in case the power fails.
            unfinished.callback(os.fsync, new.fileno())
            _lay_out(h5py, new.name, arrays, header | {"arrays": listed})
            return new.name

        new = from_root(comm, begin)
        if comm.size > 1 and h5py.get_config().mpi:
            file = h5py.File(new, "r+", driver="mpio", comm=comm, locking=False)
            with file, raising_on_all_ranks(comm):
                _fill(file, arrays, starts)
        else:  # An h5py from pip has no MPI, so the ranks take turns.
            for turn in range(comm.size):
                with raising_on_all_ranks(comm):
                    if turn == comm.rank:
                        with h5py.File(new, "r+", locking=False) as file:
                            _fill(file, arrays, starts)
        on_root(comm, unfinished.close)


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    """The file for reading on this rank alone. Whatever HDF5 cannot read in it is damage."""
    h5py = require("h5py", f"Loading {path}")
    with open(path, "rb"):  # This gives the usual errors of a missing or forbidden file.
        if not h5py.is_hdf5(path):
            raise ValueError("This is no HDF5 file, so it is no checkpoint, or a damaged one.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError) as error:
        raise DamageError(f"HDF5 says {str(error)!r:.200}") from None


def _header(path: str) -> dict[str, Any]:
    with _opened(path) as file:
        if "description" not in file.attrs or "crc32" not in file.attrs:
            raise ValueError(
                "This HDF5 file is not a checkpoint from vemx.save. For the mesh of an XDMF file, "
                "give read_mesh the .xdmf file that describes it."
            )
        text = bytes(file.attrs["description"])
        if zlib.crc32(text) != file.attrs["crc32"]:
            raise DamageError("its description fails the checksum")
        return json.loads(text)


class ArrayFile:
    """A file from `write_arrays`. Every call is collective.

    Attributes:
        header: Its description.
    """

    def __init__(self, comm: Comm, path: str) -> None:
        self.comm, self._path = comm, path
        self.header = from_root(comm, lambda: _header(path))

    def __contains__(self, name: str) -> bool:
        return name in self.header["arrays"]

    def length(self, name: str) -> int:
        """The number of rows of an array."""
        return int(self.header["arrays"][name]["shape"][0])

    def _dataset(self, file: Any, name: str, kind: str, shape: tuple[int, ...]) -> Any:
        """The array, if it is as expected, and stored in this file and not in one that it names."""
        h5py, item = require("h5py", "Loading"), file
        for part in name.split("/"):
            if not isinstance(item.get(part, getlink=True), h5py.HardLink):
                raise DamageError(f"it lacks the array {name}")
            item = item[part]
        if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
            raise DamageError(f"it lacks the array {name}")
        if (item.shape, item.dtype) != (shape, _TYPES[kind]):
            raise DamageError(f"the array {name} has the shape {item.shape} in place of {shape}")
        if item.nbytes > 1000 * item.id.get_storage_size():  # No compression gains that much.
            raise DamageError(f"the array {name} holds no data")
        return item

    def read(
        self, name: str, kind: str, shape: tuple[int, ...], rows: slice | None = None
    ) -> Array:
        """This rank's rows of an array of a shape, by default its equal share.

        ``kind`` is "i" or "f". The ranks' ranges must cover the array, so that it can be checked.
        """
        rows = rows or Shares(self.comm, shape[0]).own
        with raising_on_all_ranks(self.comm), _opened(self._path) as file:
            values = self._dataset(file, name, kind, shape)[rows]
        if _checksum(self.comm, values, rows.start) != self.header["arrays"][name]["checksum"]:
            raise DamageError(f"the array {name} fails its checksum")
        return values
