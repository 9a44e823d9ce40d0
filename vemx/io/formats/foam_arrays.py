"""The mesh of an OpenFOAM case, through VTK's reader. This runs in a child process.

VTK gets a copy of the mesh's files alone, so it never sees the dictionaries that may hold code.
It rounds points to single precision, which would warp the faces, and gives each patch points of
its own. So the copy has each point's number for its coordinates, and the real ones are read here.
"""

import gzip
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vemx.arrays import Floats, Ints, offsets_of
from vemx.io.formats import vtk_arrays
from vemx.io.formats.blocks import NO_TAG, POLYGON, Blocks
from vemx.io.formats.isolation import Arrays, RefusalError, companion
from vemx.io.text import decode

#: Single precision holds all whole numbers below this.
_BASE = 2**20
_COMMENT = re.compile(r"/\*.*?(?:\*/|\Z)|//[^\n]*", re.DOTALL)
_HEADER = re.compile(rb"FoamFile\s*\{[^}]*\}")
_DIRECTIVE = re.compile(r"#[A-Za-z{]\w*")


def _content(folder: Path, name: str) -> bytes:
    """A file of the mesh, unpacked. Text comes without comments, and may hold no directive."""
    if (folder / f"{name}.gz").exists() and not (folder / name).exists():
        raw = gzip.decompress(companion(folder / name, f"{name}.gz").read_bytes())
    else:
        raw = companion(folder / name, name).read_bytes()
    if _is_binary(raw) and name != "boundary":
        return raw
    text = _COMMENT.sub(" ", decode(raw))
    if directive := _DIRECTIVE.search(text):
        raise RefusalError(
            f"The file '{name}' holds {directive[0][:40]}, which vemx neither follows nor runs. "
            "Write the mesh out plainly, as foamFormatConvert does."
        )
    return text.encode()


def _is_binary(raw: bytes) -> bool:
    header = _HEADER.search(raw, 0, 65536)
    return bool(header and re.search(rb"format\s+binary", header[0]))


def _points(raw: bytes) -> Floats:
    header = _HEADER.search(raw, 0, 65536)
    start = header and re.compile(rb"(?m)^\s*(\d{1,12})\s*\(").search(raw[header.end() :][:4096])
    if not header or not start:
        raise RefusalError("The file 'points' lacks its header or its count. Is it truncated?")
    count, body = int(start[1]), raw[header.end() + start.end() :]
    if _is_binary(raw):
        order = ">" if b"MSB" in header[0] else "<"
        dtype = np.dtype(order + ("f4" if b"scalar=32" in header[0] else "f8"))
        values = np.frombuffer(body, dtype, min(3 * count, len(body) // dtype.itemsize))
    else:
        values = np.array(body.translate(bytes.maketrans(b"();", b"   ")).split(), dtype=float)
    if len(values) != 3 * count:
        raise RefusalError(
            f"The file 'points' claims {count} points, but has {len(values) // 3}. It is "
            "truncated, or the count is wrong."
        )
    return values.reshape(-1, 3).astype(values.dtype.newbyteorder("="))


def _numbered_points(count: int) -> bytes:
    numbers = np.column_stack(np.divmod(np.arange(count), _BASE)).ravel().tolist()
    head = "FoamFile { version 2.0; format ascii; class vectorField; object points; }"
    return f"{head}\n{count}\n(\n{'(%d %d 0)\n' * count % tuple(numbers)})\n".encode()


def _parts(blocks: Any, trail: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The data sets that have cells, each with the names of the blocks that lead to it."""
    for i in range(blocks.GetNumberOfBlocks()):
        block, names = blocks.GetBlock(i), (*trail, blocks.GetMetaData(i).Get(blocks.NAME()))
        if block is not None and block.IsA("vtkMultiBlockDataSet"):
            yield from _parts(block, names)
        elif block is not None and block.GetNumberOfCells():
            yield names, block


def _elements(dataset: Any) -> Arrays:
    """The cells of a data set, with the case's own numbers for their nodes."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    places = vtk_to_numpy(dataset.GetPoints().GetData()).astype(np.int64)
    cells = vtk_arrays.cells_of(dataset)
    return cells | {"nodes": (places[:, 0] * _BASE + places[:, 1])[cells["nodes"]]}


def _keys(cells: Arrays, count: int) -> Ints:
    """A hash of each element's nodes, by which the same element is found in another part."""
    weights = np.random.default_rng(0).integers(2**62, size=count)
    return np.add.reduceat(weights[cells["nodes"]], offsets_of(cells["sizes"])[:-1])


def _read_copy(folder: Path, count: int) -> list[tuple[tuple[str, ...], Arrays]]:
    from vtkmodules.vtkIOGeometry import vtkOpenFOAMReader

    names = ["faces", "owner", "neighbour", "boundary"]
    names += [name for name in ("cellZones", "faceZones") if any(folder.glob(f"{name}*"))]
    with tempfile.TemporaryDirectory() as case:
        copy = Path(case, "constant", "polyMesh")
        copy.mkdir(parents=True)
        (copy / "points").write_bytes(_numbered_points(count))
        for name in names:
            (copy / name).write_bytes(_content(folder, name))
        Path(case, "case.foam").touch()
        reader = vtkOpenFOAMReader()
        reader.SetFileName(str(Path(case, "case.foam")))
        reader.ReadZonesOn()
        with vtk_arrays.watching(reader, case):
            reader.UpdateInformation()
            reader.EnableAllPatchArrays()
            reader.Update()
        return [(trail, _elements(part)) for trail, part in _parts(reader.GetOutput())]


def load(path: Path) -> Arrays:
    """The cells of ``constant/polyMesh``. Cell zones tag them; patches and face zones tag faces."""
    case = path if path.is_dir() else path.parent
    folder = case if case.name == "polyMesh" else case / "constant" / "polyMesh"
    if not folder.is_dir():
        raise RefusalError(
            "The OpenFOAM case has no folder constant/polyMesh. Mesh it, or join its parts with "
            "reconstructParMesh. Of several regions, name one's polyMesh folder."
        )
    points, blocks = _points(_content(folder, "points")), Blocks()
    parts = _read_copy(folder, len(points))
    if (cells := dict(parts).get(("internalMesh",))) is None:
        raise RefusalError("The mesh has no cells. Are its files truncated?")
    zones = [(trail[-1], part) for trail, part in parts if "cellZones" in trail[:-1]]
    keys, tags = _keys(cells, len(points)), np.full(len(cells["sizes"]), NO_TAG)
    # The smallest zone comes last, so that it wins a shared cell.
    for tag, (name, zone) in sorted(enumerate(zones, 1), key=lambda z: -len(z[1][1]["sizes"])):
        members = np.isin(keys, _keys(zone, len(points)))
        if (tags[members] != NO_TAG).any():
            blocks.notes.append(f"The cell zone '{name}' takes cells from a larger one.")
        tags[members] = tag
        blocks.name(name, 3, tag)
    values = {"zone": tags} if zones else {}
    blocks.add(cells["types"], cells["nodes"], values, cells["sizes"], cells.get("face_sizes"))
    surfaces = [p for p in parts if p[0][0] == "boundary"]
    keys = np.concatenate([keys[:0], *(_keys(patch, len(points)) for _, patch in surfaces)])
    if baffles := len(keys) - len(np.unique(keys)):
        blocks.notes.append(
            f"Both sides of a baffle have the same points, so its faces, {baffles} in all, are "
            "read as inner faces. To keep it as a wall, run mergeOrSplitBaffles -split."
        )
    if later := sorted(p.parent.name for p in case.glob("[0-9]*/polyMesh")):
        blocks.notes.append(
            f"The mesh in 'constant' was read, but the time {later[-1]} has one too. To read "
            "that, name its polyMesh folder."
        )
    surfaces += [p for p in parts if "faceZones" in p[0][:-1]]
    for tag, (trail, patch) in enumerate(surfaces, 1):
        blocks.add(POLYGON, patch["nodes"], {"patch": tag}, patch["sizes"])
        blocks.name(trail[-1], 2, tag)
    return blocks.arrays(points, ["zone", "patch"])
