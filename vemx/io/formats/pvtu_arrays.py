"""The pieces that a ``.pvtu`` file lists, joined into one mesh. This runs in a child process."""

from pathlib import Path

import numpy as np

from vemx.arrays import Floats, Ints, offsets_of
from vemx.io.formats import vtk_arrays
from vemx.io.formats.blocks import POLYHEDRON, Blocks, first_coincident
from vemx.io.formats.isolation import Arrays, RefusalError, companion
from vemx.io.formats.xml_files import root_of
from vemx.io.vtu import CELL_NUMBERS, VERTEX_LABELS

#: The bit of ``vtkGhostType`` for a cell that another piece owns.
_DUPLICATE = 1


def _pieces(path: Path) -> list[Arrays]:
    pieces = []
    for piece in root_of(path, "VTKFile", "a VTK file").iter("Piece"):
        source = companion(path, piece.get("Source", ""))
        try:
            pieces.append(vtk_arrays.load(source))
        except vtk_arrays.EmptyError:  # A rank may have no cells.
            continue
        except RefusalError as error:
            raise RefusalError(f"{source.name}: {error}") from None
    return pieces


def _joined(points: Floats, pieces: Ints, nodes: Ints) -> Ints:
    """The nodes, with one number for a point of several pieces. A crack within a piece stays."""
    first = first_coincident(points)
    keys, counts = np.unique(first * (pieces.max() + 1) + pieces, return_counts=True)
    cracked = np.isin(first, keys[counts > 1] // (pieces.max() + 1))
    if cracked.any() and len(points) == len(nodes):  # A soup is welded as a whole later.
        return nodes
    return np.where(cracked, np.arange(len(points)), first)[nodes]


def _labelled(joined: Arrays, nodes: Ints) -> Ints | None:
    """The same by the numbers that vemx has written, unless a filter has moved or added points."""
    labels, points = joined.get(f"point/{VERTEX_LABELS}"), joined["points"]
    if labels is None or labels.ndim != 2:
        return None
    _, first, same = np.unique(labels[:, 0], return_index=True, return_inverse=True)
    return same[nodes] if np.array_equal(points[first][same], points) else None


def load(path: Path) -> Arrays:
    """The cells of all pieces in their order, without ghost cells."""
    blocks, points, count = Blocks(), [], 0
    groups: Arrays = {}
    for piece in _pieces(path):
        nodes, sizes = piece["nodes"], piece["sizes"]
        if sizes.sum() != len(nodes) or nodes.min() < 0 or nodes.max() >= len(piece["points"]):
            raise RefusalError("A piece has vertex indices that are out of range. Save it again.")
        owned = piece.get("cell/vtkGhostType", 0 * sizes).astype(np.int64) & _DUPLICATE == 0
        used, nodes = np.unique(nodes[owned.repeat(sizes)], return_inverse=True)
        values = {key[5:]: array[owned] for key, array in piece.items() if key.startswith("cell/")}
        if (faces := piece.get("face_sizes")) is not None:
            listed = piece["types"] == POLYHEDRON
            faces = faces[owned[listed].repeat(sizes[listed])[offsets_of(faces)[:-1]]]
        blocks.add(piece["types"][owned], count + nodes, values, sizes[owned], faces)
        points.append({k: v[used] for k, v in piece.items() if k.startswith("point")})
        for key in filter(lambda key: key.startswith("field/"), piece):
            # Each piece that vemx has written lists its own tagged edges or faces.
            is_part = key in groups and key.startswith("field/tagged_")
            is_part &= f"cell/{CELL_NUMBERS}" in piece
            groups[key] = np.concatenate([groups[key], piece[key]]) if is_part else piece[key]
        count += len(used)
    if count == 0:
        raise RefusalError("The mesh has no cells: no piece is listed, or all are empty.")
    shared = [key for key in points[0] if all(key in piece for piece in points)]
    joined = {key: np.concatenate([piece[key] for piece in points]) for key in shared}
    arrays = blocks.arrays(joined["points"], oriented=False)
    owners = np.arange(len(points)).repeat([len(piece["points"]) for piece in points])
    nodes = arrays["nodes"]
    vertices = _labelled(joined, nodes) if f"cell/{CELL_NUMBERS}" in arrays else None
    vertices = _joined(joined["points"], owners, nodes) if vertices is None else vertices
    _, first, vertices = np.unique(vertices, return_index=True, return_inverse=True)
    used, nodes = nodes[first], vertices
    return arrays | groups | {key: array[used] for key, array in joined.items()} | {"nodes": nodes}
