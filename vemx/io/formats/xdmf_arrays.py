"""XDMF with its data inline or in HDF5, through h5py. This runs in a child process.

DOLFINx writes mesh tags as further grids on the mesh's points. meshio refuses such files, and
VTK's readers follow the links in a file to any address.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from vemx.arrays import Array, Floats, Ints, offsets_of, ranges
from vemx.io.formats import blocks
from vemx.io.formats.blocks import LINE, POINT, POLYGON, POLYLINE, QUADRILATERAL, TRIANGLE
from vemx.io.formats.isolation import Arrays, RefusalError, companion
from vemx.io.formats.xml_files import root_of

#: The type and the number of nodes of each code in a mixed topology. 0 means that a count follows.
_MIXED = {
    1: (POINT, 0),
    2: (POLYLINE, 0),
    3: (POLYGON, 0),
    4: (TRIANGLE, 3),
    5: (QUADRILATERAL, 4),
    6: (blocks.TETRAHEDRON, 4),
    7: (blocks.PYRAMID, 5),
    8: (blocks.PRISM, 6),
    9: (blocks.HEXAHEDRON, 8),
    34: (LINE, 3),
    35: (QUADRILATERAL, 9),
    36: (TRIANGLE, 6),
    37: (QUADRILATERAL, 8),
    38: (blocks.TETRAHEDRON, 10),
    39: (blocks.PYRAMID, 13),
    40: (blocks.PRISM, 15),
    41: (blocks.PRISM, 18),
    48: (blocks.HEXAHEDRON, 20),
    49: (blocks.HEXAHEDRON, 24),
    50: (blocks.HEXAHEDRON, 27),
}
_CORNERS = {TRIANGLE: 3, QUADRILATERAL: 4} | blocks.SOLID_CORNERS
_POLYHEDRON = 16

#: The types, the sizes and the nodes of a grid's elements.
type _Topology = tuple[Ints, Ints, Ints]


class _Data:
    """The numbers that a file's elements stand for."""

    def __init__(self, path: Path) -> None:
        self.path, self.root = path, root_of(path, "Xdmf", "XDMF")

    def array(self, item: Element | None) -> Array:
        if item is not None and (target := item.get("Reference")):
            target = (item.text or "").strip() if target == "XML" else target
            item = self.root.find("." + target.removeprefix("/Xdmf"))
        if item is None or item.get("ItemType", "Uniform") != "Uniform":
            raise RefusalError("A DataItem is missing or computed. Save the mesh as plain arrays.")
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        shape = list(map(int, item.get("Dimensions", "-1").split()))
        if form == "HDF":
            import h5py

            name, _, key = text.rpartition(":")
            with h5py.File(companion(self.path, name), "r", locking=False) as file:
                if key not in file:
                    raise RefusalError(f"{name} has no data set '{key}'. Write both files again.")
                values = file[key][()]
        else:
            number = item.get("NumberType", item.get("DataType", "Float")).lower()
            kind = "f" if number == "float" else "u" if number.startswith("u") else "i"
            if form == "BINARY":
                order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
                dtype = f"{order}{kind}{item.get('Precision', 1 if 'char' in number else 4)}"
                source, skip = companion(self.path, text), int(item.get("Seek", 0))
                values = np.fromfile(source, dtype, np.prod(shape), offset=skip)
            else:
                values = np.array(text.lower().replace("d", "e").split(), dtype=float)
                whole = kind != "f" and (values == np.round(values)).all()
                values = values.astype(np.int64) if whole else values
        if shape != [-1] and values.size != np.prod(shape):
            raise RefusalError(
                f"A DataItem claims the shape {tuple(shape)}, but has {values.size} numbers. The "
                "file is truncated, or does not belong to its data."
            )
        return values.reshape(shape)

    def points(self, geometry: Element) -> Floats:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind in ("X_Y", "X_Y_Z"):
            return np.column_stack([self.array(item).ravel() for item in geometry])
        if kind not in ("XY", "XYZ"):
            raise RefusalError(f"The geometry type {kind} is not supported. Use XY or XYZ.")
        return self.array(geometry.find("DataItem")).reshape(-1, len(kind))

    def topology(self, topology: Element) -> _Topology:
        name = topology.get("TopologyType", topology.get("Type", ""))
        kind = None if name.lower() == "mixed" else blocks.type_named(name)
        rows = self.array(topology.find("DataItem"))
        if (rows != np.round(rows)).any():
            raise RefusalError("The topology must hold whole numbers.")
        rows, base = rows.astype(np.int64), int(topology.get("BaseOffset", 0))
        if kind is None:
            types, sizes, nodes = _mixed(rows.ravel())
            return types, sizes, nodes - base
        if rows.ndim != 2:
            count = topology.get("NumberOfElements", topology.get("Dimensions", ""))
            width = topology.get("NodesPerElement", name.partition("_")[2] or _CORNERS.get(kind, 2))
            rows = rows.reshape((int(count), -1) if count else (-1, int(width)))
        return np.full(len(rows), kind), np.full(len(rows), rows.shape[1]), rows.ravel() - base

    def values(self, grid: Element) -> dict[str, Array]:
        """The attributes that have one number for each element."""
        found = {}
        for attribute in grid.iterfind("Attribute[@Center='Cell']"):
            if len(attribute) == 1 and attribute.get("AttributeType", "Scalar") == "Scalar":
                values = self.array(attribute[0])
                if values.size == len(values):
                    found[attribute.get("Name", "")] = values.ravel()
        return found


def _mixed(stream: Ints) -> _Topology:
    types, sizes = np.zeros((2, len(stream)), np.int64)
    for code, (kind, size) in _MIXED.items():
        types[stream == code], sizes[stream == code] = kind, size
    counted = (types > 0) & (sizes == 0)
    sizes[counted] = np.append(stream[1:], 0)[counted]
    starts = blocks.record_starts((types > 0) * (1 + counted + sizes))
    first, last = starts + 1 + counted[starts], starts[-1]
    if types[last] == 0 and stream[last] == _POLYHEDRON:
        raise RefusalError("XDMF's general polyhedra are not supported. Save the mesh as .vtu.")
    if types[last] == 0 or first[-1] + sizes[last] != len(stream):
        raise RefusalError("The mixed topology is truncated or damaged. Save the mesh again.")
    return types[starts], sizes[starts], stream[ranges(first, sizes[starts])]


def _grids(parent: Element, series: str = "") -> Iterator[tuple[str, Element]]:
    """The grids with their names. Of a time series, only the first step counts."""
    grids = parent.findall("Grid")
    for grid in grids[:1] if parent.get("CollectionType") == "Temporal" else grids:
        if grid.find("Grid") is None:
            yield series or grid.get("Name", ""), grid
        else:
            temporal = grid.get("CollectionType") == "Temporal"
            yield from _grids(grid, grid.get("Name", "") if temporal else "")


def _geometry_source(grid: Element) -> str | None:
    """What tells a grid's own points from those of other grids, or None if it borrows them."""
    item = grid.find("Geometry/DataItem")
    return None if item is None or item.get("Reference") else (item.text or "").strip()


def _borrows_from(grid: Element, others: list[str]) -> bool:
    """Whether a grid's links lead to one of some other meshes."""
    links = " ".join(f"{e.get('xpointer', '')} {e.text or ''}"[:500] for e in grid.iter())
    return any(name in others for name in re.findall(r"""@Name=["'](.*?)["']""", links))


def _dimension(topology: _Topology) -> int:
    return max(map(blocks.dimension, np.unique(topology[0]).tolist()), default=0)


def _on_cells(cells: _Topology, tagged: _Topology, values: Array) -> Array:
    """Spread the values of some cells, which are given by their nodes, over all cells."""
    sizes, nodes = (np.concatenate([cells[i], tagged[i]]) for i in (1, 2))
    # Three nodes tell a polygon from all others, and eight a solid.
    offsets, count = offsets_of(sizes), 3 if _dimension(cells) < 3 else 8
    places = np.minimum(offsets[:-1, None] + np.arange(count), offsets[1:, None] - 1)
    same_width = (sizes == sizes[0]).all()
    keys = np.sort(nodes.reshape(len(sizes), -1) if same_width else nodes[places], axis=1)
    first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]
    owners = first[which[len(cells[1]) :]]
    if (owners >= len(cells[1])).any():
        raise RefusalError("A grid of tags has cells that the mesh lacks. Write the file again.")
    result = blocks.joined_values([values[:0], None], [0, len(cells[1])])
    result[owners] = values
    return result


def load(path: Path, layer: str | None = None) -> Arrays:
    """One mesh, with its cell attributes and the grids that tag its cells and facets."""
    data = _Data(path)
    grids = [grid for domain in data.root.iter("Domain") for grid in _grids(domain)]
    meshes: dict[str, tuple[str, Element]] = {}
    for name, grid in grids:
        if (source := _geometry_source(grid)) is not None and grid.find("Topology") is not None:
            meshes.setdefault(source, (name, grid))
    if not meshes:
        raise RefusalError("There is no grid with a topology and a geometry of its own.")
    names = [name for name, _ in meshes.values()]
    source = list(meshes)[blocks.chosen_layer(names, layer)]
    title, mesh = meshes[source]
    cells, values = data.topology(mesh.findall("Topology")[0]), data.values(mesh)
    # meshio and DOLFIN save the tags as the only whole numbers on the mesh's own grid.
    declared = [name for name in values if name in ("name_to_read", "f")]
    facets, dim = [], max(_dimension(cells), 2)
    for _, grid in grids:
        foreign = _borrows_from(grid, [name for name in names if name != title])
        if grid is mesh or foreign or _geometry_source(grid) not in (None, source):
            continue
        topology, more = grid.find("Topology[DataItem]"), data.values(grid)
        if topology is None:  # A function on the mesh.
            values = more | values
            continue
        part = data.topology(topology)
        if _dimension(part) == dim - 1:
            facets.append((part, more))
        elif _dimension(part) < dim:
            continue
        else:
            values |= {name: _on_cells(cells, part, array) for name, array in more.items()}
        declared += [name for name, array in more.items() if array.dtype.kind in "iu"]
    found = blocks.Blocks()
    for (types, sizes, nodes), given in [(cells, values), *facets]:
        found.add(types, nodes, given, sizes)
    declared = [n for n in declared if n not in values or values[n].dtype.kind in "iu"]
    declared += [name for name in values if declared and name == "cell_tags"]
    return found.arrays(data.points(mesh.findall("Geometry")[0]), declared, oriented=False)
