"""The arrays in which readers hand over a file's elements. They follow VTK's data model.

================== ===========================================================================
``points``         One row of coordinates per node.
``types``          VTK's number for the type of each element, whether line, polygon or volume.
``sizes``          The number of nodes of each element.
``nodes``          The nodes of all elements, counted from 0. Corners come first.
``face_sizes``     A polyhedron's nodes are the corners of its faces. This has their numbers.
``cell/NAME``      One value per element. `NO_TAG`, NaN and an empty text stand for none.
``tags``           The names of the cell arrays that the format itself declares to be tags.
``field/group:A``  The dimension and the tag that have the name A.
``meaning/NAME/A`` The value of the cell array NAME that has the name A.
``unoriented``     Present if clockwise cells are normal in this format.
``crs``            The coordinate reference system of a map, or an empty text.
``notes``          Warnings.
================== ===========================================================================
"""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vemx.arrays import Array, Floats, Ints, offsets_of
from vemx.io.formats.isolation import Arrays, RefusalError

#: The same as `vemx.mesh.data.UNTAGGED`, whose module is too slow to import in a child process.
NO_TAG = int(np.iinfo(np.int32).min)
# These types of VTK allow any number of nodes, so one serves all orders of a shape.
POINT, POLYLINE, POLYGON, LINE, TRIANGLE, QUADRILATERAL, POLYHEDRON = 2, 4, 7, 68, 69, 70, 42
TETRAHEDRON, HEXAHEDRON, PRISM, PYRAMID, VOXEL = 71, 72, 73, 74, 11
#: The number of corners of each type of solid.
SOLID_CORNERS = {
    kind: corners
    for corners, kinds in {
        4: (10, 24, TETRAHEDRON, 78),
        5: (14, 27, 37, PYRAMID, 81),
        6: (13, 26, 31, 32, PRISM, 80),
        8: (VOXEL, 12, 25, 29, 33, HEXAHEDRON, 79),
        10: (15,),
        12: (16,),
    }.items()
    for kind in kinds
}
_SHAPES = {
    "vertex|polyvertex|sphere|circle": POINT,
    "line|edge|bar|beam|truss|shell2": LINE,
    "polyline": POLYLINE,
    "tri": TRIANGLE,
    "quad|shell": QUADRILATERAL,
    "polygon|nsided": POLYGON,
    "tet": TETRAHEDRON,
    "hex": HEXAHEDRON,
    "wedge": PRISM,
    "pyra": PYRAMID,
}
DEGREES = (
    "The coordinates are degrees of longitude and latitude, but are used as plane lengths, which "
    "distorts distances and areas. Project the file first, such as to UTM."
)


def type_named(name: str) -> int:
    """The type that a name such as ``TRI6`` or ``Quadrilateral_9`` stands for."""
    for start, kind in _SHAPES.items():
        if re.match(start, name.strip(), re.IGNORECASE):
            return kind
    raise RefusalError(
        f"The element type '{name[:40]}' is not supported. Use polygons or the standard solids, "
        "or save the mesh as .vtu."
    )


def dimension(kind: int) -> int:
    """The dimension of a type that `type_named` gives."""
    return 3 if kind in SOLID_CORNERS else {POINT: 0, LINE: 1, POLYLINE: 1}.get(kind, 2)


def joined_values(parts: list[Array | None], counts: list[int]) -> Array:
    """The values of consecutive blocks of elements, with gaps for the blocks that have none."""
    kinds = {part.dtype.kind for part in parts if part is not None}
    gap: Any = "" if "U" in kinds else np.nan if "f" in kinds else NO_TAG
    filled = [np.full(n, gap) if p is None else p for p, n in zip(parts, counts, strict=True)]
    return np.concatenate(filled, dtype=np.int64 if kinds <= set("biu") else None, casting="unsafe")


class Blocks:
    """Collects elements, block by block, in the order of the file."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self._blocks: list[tuple[Ints, Ints, Array, dict[str, Array]]] = []
        self._face_sizes: list[Array] = []
        self._groups: dict[str, list[tuple[int, int]]] = {}

    def add(
        self,
        kind: int | Ints,
        nodes: Array,
        values: Mapping[str, Any] | None = None,
        sizes: Ints | None = None,
        face_sizes: Ints | None = None,
    ) -> None:
        """Add rows of nodes, or flat nodes with ``sizes``. A value is one for each, or for all."""
        if sizes is None:
            sizes = np.full(len(nodes), nodes.shape[1])
        if face_sizes is not None:
            self._face_sizes.append(face_sizes)
        spread = {}
        for name, array in (values or {}).items():
            if np.shape(array) not in ((), sizes.shape):
                raise RefusalError(
                    f"The array '{name}' has {np.size(array)} values for {len(sizes)} elements. "
                    "Save the file again."
                )
            spread[name] = np.broadcast_to(array, sizes.shape)
        self._blocks.append((np.broadcast_to(kind, sizes.shape), sizes, nodes.ravel(), spread))

    def add_polyhedra(
        self, nodes: Ints, face_sizes: Ints, offsets: Ints, values: Mapping[str, Any] | None = None
    ) -> None:
        """Add polyhedra, whose faces start at ``offsets`` in ``face_sizes``."""
        self.add(POLYHEDRON, nodes, values, np.diff(offsets_of(face_sizes)[offsets]), face_sizes)

    def name(self, name: str, dim: int, tag: int) -> None:
        """Name a tag of the arrays that the format declares."""
        self._groups.setdefault(name, []).append((dim, tag))

    def arrays(self, points: Floats, tags: Iterable[str] = (), oriented: bool = True) -> Arrays:
        """Everything that was added. ``tags`` names the arrays that the format declares."""
        if not self._blocks:
            raise RefusalError("The mesh has no cells. Is the file truncated?")
        types, sizes, nodes, values = zip(*self._blocks, strict=True)
        arrays = {
            "points": points,
            "types": np.concatenate(types),
            "sizes": np.concatenate(sizes),
            "nodes": np.concatenate(nodes),
            "tags": np.array(list(tags), dtype=str),
            "notes": np.array(self.notes, dtype=str),
        }
        if self._face_sizes:
            arrays["face_sizes"] = np.concatenate(self._face_sizes)
        for name in dict.fromkeys(name for block in values for name in block):
            parts = [block.get(name) for block in values]
            arrays[f"cell/{name}"] = joined_values(parts, list(map(len, sizes)))
        arrays |= {f"field/group:{name}": np.array(rows) for name, rows in self._groups.items()}
        return arrays if oriented else arrays | {"unoriented": np.array(True)}


def record_starts(lengths: Ints) -> Ints:
    """Where the records of a stream start, if one that starts at i takes ``lengths[i]`` items.

    The caller checks that the last one ends where it should.
    """
    from scipy.sparse import csgraph, csr_array

    count = len(lengths)
    following = np.minimum(np.arange(count) + np.clip(lengths, 0, count), count)
    links = (np.ones(count), following, np.append(np.arange(count + 1), count))
    graph = csr_array(links, shape=(count + 1, count + 1))
    starts = csgraph.breadth_first_order(graph, 0, return_predecessors=False)
    return starts[starts < count].astype(np.int64)


def first_coincident(points: Floats) -> Ints:
    """For each point, the first one that equals it up to rounding."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    if not np.isfinite(points).all():
        raise RefusalError("A vertex has NaN or infinite coordinates. Replace them by numbers.")
    if points.shape[1] == 3 and np.ptp(points[:, 2]) > 0:
        places, which = np.unique(points.astype(float), axis=0, return_inverse=True)
        tree = KDTree(places)
    else:  # Complex numbers sort several times faster than rows.
        numbers = points[:, 0] + 1j * points[:, 1].astype(float)
        places, which = np.unique(numbers, return_inverse=True)
        tree = KDTree(np.column_stack([places.real, places.imag]))
    pairs = tree.query_pairs(1e-14 * np.abs(places).max(initial=0), output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places), len(places)))
    clusters = csgraph.connected_components(graph, directed=False)[1][which]
    return np.unique(clusters, return_index=True)[1][clusters]


def chosen_layer(
    names: list[str], layer: str | None, one: str = "mesh", many: str = "meshes"
) -> int:
    """The position of the mesh to read among those of a file."""
    if layer is None and len(names) == 1:
        return 0
    if layer not in names:
        cause = (
            f"The file holds several {many}" if layer is None else f"There is no {one} '{layer}'"
        )
        raise RefusalError(f"{cause}. Choose with <layer> from: {', '.join(names)}.")
    return names.index(layer)
