"""The arrays of a VTK file, through VTK's readers. This runs in a child process."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vemx.arrays import Ints, entries_of, offsets_of
from vemx.io.formats.blocks import POLYHEDRON
from vemx.io.formats.isolation import Arrays, RefusalError
from vemx.io.text import decode, wide_encoding

_COUNTS = (
    rb'NumberOf(Points|Cells|Polys|Lines|Verts|Strips|Tuples)\s*=\s*["\']\s*(\d+)',
    rb"\n[ \t]*(POINTS|CELLS|CELL_TYPES|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS|CELL_DATA|"
    rb"POINT_DATA)[ \t]+(\d+)(?:[ \t]+(\d+))?",
)
_EXPONENT = re.compile(r"[dD](?<=[\d.][dD])(?=[+-]?\d+(?:\s|<|$))")
_MOST_COMPRESSION = 1000


class EmptyError(RefusalError):
    """A file without cells, which is no fault in a piece of a mesh."""


def _normalised_xml(raw: bytes) -> bytes:
    """An XML file in the only spelling that VTK takes."""
    if not re.search(rb'<AppendedData\s+encoding\s*=\s*["\']raw', raw):
        text = re.sub(r"\A\s*(<\?xml.*?\?>)?", "", decode(raw))
        text = re.sub(
            r"""(format\s*=\s*["']ascii["'][^>]*>)([^<]*)""",
            lambda array: array[1] + _EXPONENT.sub("e", array[2]),
            text,
        )
        # VTK would round the digits of the text to the declared single precision.
        text = re.sub(
            r"""<DataArray(?=[^<>]*format\s*=\s*["']ascii)[^<>]*>""",
            lambda tag: re.sub(r"""(\stype\s*=\s*["'])Float32""", r"\1Float64", tag[0]),
            text,
        )
        raw = text.encode()
    if b"</VTKFile" not in raw[-4096:]:
        raise RefusalError("The file is truncated: it does not end with </VTKFile>.")
    return raw


def _normalised_legacy(raw: bytes) -> bytes:
    """A legacy file in the only spelling that VTK takes."""
    if re.search(rb"(?i)cell_data\s+\d+\s*\Z", raw[-64:]):
        raise RefusalError("The file is truncated: no arrays follow CELL_DATA.")
    # The title may be one of the words ASCII and BINARY too, so the last before DATASET counts.
    head = re.split(rb"(?i)\n\s*dataset\s+(?:unstr|poly)", raw[:1024])[0]
    if re.findall(rb"(?im)^\s*(ascii|binary)\s*$", head.lower())[-1:] == [b"binary"]:
        return raw[raw.index(b"#") :]
    parts = re.search(
        r"(?ims)# *vtk\s+datafile\s+version\s+([\d.]+).*?^[ \t]*ascii[ \t]*$(?!\s*ascii\b)(.*)",
        decode(raw).replace("\xa0", " "),
    )
    if parts is None:
        raise RefusalError("The header is truncated, or lacks the line ASCII or BINARY.")
    body = re.sub(r"#(?<!\S#).*", "", parts[2])
    body = re.sub(
        r"(?im)^[ \t]*points[ \t].*[-+.\sde\d]*", lambda m: _EXPONENT.sub("e", m[0]), body, count=1
    )
    # VTK would round the digits of the text to the declared single precision.
    body = re.sub(r"(?i)(\spoints\s+\d+\s+)float\b", r"\1double", body, count=1)
    return f"# vtk DataFile Version {parts[1]}\nmesh\nASCII{body}\n".encode()


def _check_counts(raw: bytes, xml: bool) -> None:
    compressed = xml and b"compressor" in raw[:4096]
    room = len(raw) * (_MOST_COMPRESSION if compressed else 1)
    for found in re.finditer(_COUNTS[0 if xml else 1], raw, 0 if xml else re.IGNORECASE):
        count = max(int(digits[:30]) for digits in found.groups()[1:] if digits)
        if count > room:
            raise RefusalError(
                f"The header claims {count} {found[1].decode().lower()}, more than the file can "
                "hold. The file is truncated, or the count is wrong."
            )


def _reader(raw: bytes, xml: bool) -> Any:
    pattern = rb'<VTKFile[^>]*\stype\s*=\s*["\'](\w+)' if xml else rb"(?im)^\s*dataset\s+(\w+)"
    found = re.search(pattern, raw)
    kind = found[1].decode() if found else "unknown"
    name = {"unstructuredgrid": "UnstructuredGrid", "polydata": "PolyData"}.get(
        kind.lower().replace("_", "")
    )
    if name is None:
        raise RefusalError(
            f"The kind of data set is {kind}. Save it as an unstructured grid or as polygonal data."
        )
    if xml:
        from vtkmodules import vtkIOXML

        return getattr(vtkIOXML, f"vtkXML{name}Reader")()
    from vtkmodules import vtkIOLegacy

    reader = getattr(vtkIOLegacy, f"vtk{name}Reader")()
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    return reader


@contextmanager
def watching(reader: Any, folder: str) -> Iterator[None]:
    """Refuse a copy in a folder if VTK complains, which it does only in its output window."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    window = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(window)
    yield
    messages = window.GetOutput()
    if isinstance(messages, bytes):
        messages = messages.decode(errors="replace")
    if messages.strip() or reader.GetErrorCode():
        reason = re.sub(r"^.*line \d+\s*(vtk\w+ \(\w+\): )?", "", messages.strip(), count=1)
        reason = re.sub(r"( for file:)? \S*" + re.escape(Path(folder).name) + r"\S*", "", reason)
        raise RefusalError(
            f"The file is truncated or damaged: save it again. VTK says: "
            f"{reason.partition(chr(10))[0][:200]}"
        )


def _run_reader(reader: Any, raw: bytes) -> Any:
    with tempfile.TemporaryDirectory() as folder, watching(reader, folder):
        Path(folder, "mesh").write_bytes(raw)
        reader.SetFileName(str(Path(folder, "mesh")))
        reader.Update()
    return reader.GetOutput()


def _ragged(cells: Any) -> tuple[Ints, Ints]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    # VTK computes the offsets of cells of one size instead of storing them.
    arrays = cells.GetOffsetsArray(), cells.GetConnectivityArray()
    offsets, entries = (np.array(vtk_to_numpy(_stored(array))) for array in arrays)
    return offsets, entries


def _with_faces(dataset: Any, cells: Arrays) -> Arrays:
    """The cells, with the corners of its faces for the nodes of each polyhedron."""
    if not hasattr(dataset, "GetPolyhedronFaces"):
        raise RefusalError("Reading polyhedra needs VTK 9.4 or later. Upgrade the package vtk.")
    if dataset.GetPolyhedronFaces() is None:
        raise RefusalError("The polyhedra, of VTK type 42, lack their faces. Save the mesh again.")
    listed = np.flatnonzero(cells["types"] == POLYHEDRON)
    offsets, corners = _ragged(dataset.GetPolyhedronFaces())
    starts, faces = _ragged(dataset.GetPolyhedronFaceLocations())
    faces, counts = faces[entries_of(starts, listed)], np.diff(starts)[listed]
    face_sizes, sizes = np.diff(offsets)[faces], cells["sizes"].copy()
    sizes[listed] = np.diff(offsets_of(face_sizes)[offsets_of(counts)])
    standard = cells["types"] != POLYHEDRON
    nodes = np.empty(sizes.sum(), np.int64)
    nodes[standard.repeat(sizes)] = cells["nodes"][standard.repeat(cells["sizes"])]
    nodes[~standard.repeat(sizes)] = corners[entries_of(offsets, faces)]
    return cells | {"sizes": sizes, "nodes": nodes, "face_sizes": face_sizes}


def cells_of(dataset: Any) -> Arrays:
    """The elements of a data set, as `blocks` describes them."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if dataset.IsA("vtkPolyData"):
        lists = [dataset.GetVerts(), dataset.GetLines(), dataset.GetPolys(), dataset.GetStrips()]
        types = np.repeat([2, 4, 7, 6], [cells.GetNumberOfCells() for cells in lists])
    elif dataset.GetNumberOfCells() == 0:
        raise EmptyError("The mesh has no cells. Is the file truncated?")
    else:
        lists = [dataset.GetCells()]
        try:
            types = vtk_to_numpy(dataset.GetCellTypes())
        except TypeError:  # Before VTK 9.6
            types = vtk_to_numpy(dataset.GetCellTypesArray())
    offsets, nodes = zip(*map(_ragged, lists), strict=True)
    sizes = np.concatenate(list(map(np.diff, offsets)))
    cells = {"types": np.array(types), "sizes": sizes, "nodes": np.concatenate(nodes)}
    return _with_faces(dataset, cells) if POLYHEDRON in types else cells


def _stored(array: Any) -> Any:
    from vtkmodules.vtkCommonCore import vtkTypeInt64Array

    copy = vtkTypeInt64Array()
    copy.DeepCopy(array)
    return copy


def load(path: Path) -> Arrays:
    """The points, the cells, and the arrays that may hold tags.

    They are named ``point/NAME``, ``cell/NAME`` and, for the whole data set, ``field/NAME``.
    """
    raw = path.read_bytes()
    head = raw[:4096].decode(wide_encoding(raw) or "latin-1", errors="ignore")
    xml = "<VTKFile" in head
    if not xml and not re.search(r"(?i)#[\s\xc2]*vtk[\s\xc2]+datafile", head):
        raise RefusalError("This is not a VTK file: it lacks '<VTKFile' or '# vtk DataFile'.")
    raw = _normalised_xml(raw) if xml else _normalised_legacy(raw)
    _check_counts(raw, xml)
    dataset = _run_reader(_reader(raw, xml), raw)
    if dataset.GetNumberOfPoints() == 0:
        raise EmptyError("The mesh has no points. Is the file truncated?")

    from vtkmodules.util.numpy_support import vtk_to_numpy

    arrays = {"points": vtk_to_numpy(dataset.GetPoints().GetData()), **cells_of(dataset)}
    for place in ("point", "cell", "field"):
        data = getattr(dataset, f"Get{place.title()}Data")()
        for array in map(data.GetArray, range(data.GetNumberOfArrays())):
            name = "" if array is None else array.GetName() or ""
            if isinstance(name, bytes):
                name = decode(name)
            own = name in ("cell_tags", "facet_tags") or name.startswith(
                ("group:", "vemx:", "tagged_")
            )
            if own or (name and place == "cell" and array.GetNumberOfComponents() == 1):
                bits = array.IsA("vtkBitArray")
                arrays[f"{place}/{name}"] = vtk_to_numpy(_stored(array) if bits else array)
    return {name: np.array(values) for name, values in arrays.items()}
