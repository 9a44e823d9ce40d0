"""Meshes and functions as VTK grids: the whole on rank 0, or each rank's own piece."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from vemx.arrays import EPS, Array, Floats, Ints, cross, entries_of, rows_of
from vemx.io import vtu
from vemx.mesh.data import UNTAGGED, MeshData
from vemx.mesh.distribution import CellData
from vemx.mesh.polyhedra.data import as_faces, number_faces
from vemx.mesh.polyhedra.faces import flattened
from vemx.mesh.topology import Topology
from vemx.parallel import Comm, anywhere, gather
from vemx.space import output
from vemx.spread import sorted_places

_RESERVED = ("cell_tags", "facet_tags", vtu.VERTEX_LABELS, vtu.SHIFTS, vtu.CELL_NUMBERS)
#: The array that says which cell a small simplex belongs to, by dimension.
_PARENTS = {2: "polygon", 3: "polyhedron"}
#: A polyhedron has dozens of tetrahedra, so they are cut less finely than to exceed this number.
_MOST_TETRAHEDRA = 5_000_000


def field_names(functions: Sequence[Any], dim: int) -> list[str]:
    """The Functions' names, numbered where they repeat."""
    taken = [*_RESERVED, _PARENTS[dim]]
    for function in functions:
        name = str(function.name) or "f"
        candidates = (name if i == 1 else f"{name}_{i}" for i in range(1, len(taken) + 2))
        taken.append(next(candidate for candidate in candidates if candidate not in taken))
    return taken[len(_RESERVED) + 1 :]


def _in_three_dimensions(values: Floats, shape: tuple[int, ...]) -> Floats:
    """ParaView knows vectors and tensors by their 3 and 9 components."""
    if shape not in ((2,), (2, 2)):
        return values
    padded = np.pad(values.reshape(len(values), *shape), [(0, 0)] + [(0, 1)] * len(shape))
    return padded.reshape(len(values), 3 ** len(shape))


def _facet_tags(data: CellData, labels: Ints) -> dict[str, Array]:
    """The field arrays that list the tagged edges or faces by their vertices' labels."""
    tags = data.edge_tags if isinstance(data, MeshData) else data.sides.cell_tags
    if tags is None or (tags == UNTAGGED).all():
        return {}
    if isinstance(data, MeshData):
        ends = np.sort(labels[np.column_stack([data.corners, data.ends])], axis=1)
        return {"tagged_edges": np.unique(np.column_stack([ends, tags])[tags != UNTAGGED], axis=0)}
    rings = as_faces(data.sides)[0]
    sides = np.sort(np.unique(number_faces(rings)[0], return_index=True)[1])
    sides = sides[tags[sides] != UNTAGGED]
    return {
        vtu.TAGGED_FACES: np.column_stack([rings.sizes[sides], tags[sides]]),
        vtu.FACE_VERTICES: labels[rings.corners[entries_of(rings.offsets, sides)]],
    }


def _fan_shifts(data: MeshData) -> Ints:
    """The first corner of each polygon that sees all of it, or 0 if there is none.

    VTK draws and integrates a polygon as a fan from its first vertex.
    """
    sizes, ends = data.sizes, data.ends
    shifts, cells, shift = np.zeros(data.num_cells, np.int64), np.flatnonzero(sizes > 3), 0
    while len(cells):
        edges, owners = entries_of(data.offsets, cells), cells.repeat(sizes[cells])
        apex = data.points[data.corners[data.offsets[owners] + shift]]
        a, b = data.points[data.corners[edges]] - apex, data.points[ends[edges]] - apex
        # An edge in line with the apex counts as seen, whichever way its ends were rounded.
        reach = np.hypot(*a.T) + np.hypot(*b.T)
        noise = 4 * EPS * (np.hypot(*apex.T) + reach) * reach
        blind = np.isin(cells, owners[cross(a, b) < -noise])
        shifts[cells[~blind]] = shift
        shift += 1
        cells = cells[blind & (sizes[cells] > shift)]
    return shifts


def _cells(comm: Comm, data: CellData) -> vtu.Grid:
    if not isinstance(data, MeshData):
        # The start of a face means nothing to vemx, so these shifts need not be kept.
        sides = data.sides
        corners = vtu.shifted(sides.offsets, sides.corners, _fan_shifts(flattened(sides)[0]))
        return vtu.polyhedra(data.points, data.side_offsets, sides.offsets, corners)
    grid = vtu.Grid(data.points, data.offsets, data.corners, vtu.POLYGON)
    if anywhere(comm, (shifts := _fan_shifts(data)).any()):
        grid.corners = vtu.shifted(data.offsets, data.corners, shifts)
        grid.cell_data[vtu.SHIFTS] = shifts.astype(np.int32)
    return grid


class Whole:
    """Which cells a grid holds: all of them in input order on rank 0, and none elsewhere.

    Attributes:
        data: Those cells.
        labels: The number of each of their vertices.
        extra: Arrays on the cells that this kind of grid needs.
    """

    def __init__(self, topology: Any) -> None:
        self.data: CellData = topology.gathered()
        self.labels, self.extra = np.arange(len(self.data.points)), dict[str, Array]()
        self.at_vertices, self.in_cells = topology.gather_vertex_data, topology.gather_cell_data


class Piece:
    """The same for each rank's own cells."""

    def __init__(self, topology: Any) -> None:
        self._topology = topology
        self.data: CellData = topology.local_data().take(np.arange(topology.cells.num_owned))
        order = np.argsort(topology.vertex_ids)
        found = np.searchsorted(topology.vertex_ids, self.data.vertex_numbers(), sorter=order)
        self._vertices = order[found]
        self.labels = sorted_places(topology.comm, self.data.vertex_numbers())[0]
        self.extra: dict[str, Array] = {vtu.CELL_NUMBERS: self.data.cell_numbers()}

    def at_vertices(self, owned: Array) -> Array:
        """The rows of its vertices, given those of the owned ones. Collective."""
        vertices = self._topology.vertices
        rows = np.pad(owned, ((0, vertices.size - len(owned)), (0, 0)))
        return vertices.update(rows)[self._vertices]

    def in_cells(self, owned: Array) -> Array:
        """The rows of its cells."""
        return owned


def cell_grid(topology: Topology, functions: Sequence[Any], whole: bool = True) -> vtu.Grid:
    """The cells, with vertex values or, of a function that jumps, cell means. Collective."""
    comm, part = topology.comm, Whole(topology) if whole else Piece(topology)
    data, means = part.data, dict[str, Array]()
    grid, facet_tags = _cells(comm, data), _facet_tags(data, part.labels)
    groups = {f"group:{name}": np.array(group, np.int32) for name, group in data.groups.items()}
    grid.field_data = groups | facet_tags
    for name, function in zip(field_names(functions, topology.dim), functions, strict=True):
        if output.is_continuous(function):
            values = part.at_vertices(output.vertex_values(function, topology))
            grid.point_data[name] = _in_three_dimensions(values, function.ufl_shape)
        else:
            values = part.in_cells(output.cell_means(function, topology))
            means[name] = _in_three_dimensions(values, function.ufl_shape)
    if facet_tags or not whole:
        grid.point_data[vtu.VERTEX_LABELS] = vtu.vertex_labels(part.labels)
    if data.cell_tags is not None:
        means["cell_tags"] = data.cell_tags.astype(np.int32)
    grid.cell_data = means | grid.cell_data | part.extra
    return grid


def _divisions(topology: Topology, functions: Sequence[Any]) -> int:
    """Into how many parts the edges of the simplices are cut. Collective."""
    degree = max(map(output.degree_of, functions), default=-1)
    if topology.dim == 2:
        return degree + 2
    affordable = np.cbrt(_MOST_TETRAHEDRA / topology.comm.allreduce(topology.num_owned_simplices))
    return max(min(degree + 1, int(affordable)), 1)


def resolved_grid(topology: Topology, functions: Sequence[Any], whole: bool = True) -> vtu.Grid:
    """Small triangles or tetrahedra, on which the functions are close to linear. Collective."""
    comm, dim = topology.comm if whole else MPI.COMM_SELF, topology.dim
    points, simplices = output.lattice(_divisions(topology, functions), dim)
    cells = rows_of(topology.simplex_offsets[: topology.cells.num_owned + 1])
    order = np.argsort(gather(comm, topology.cell_ids[cells]), kind="stable")

    def collected(values: Array) -> Array:
        return gather(comm, values)[order].reshape(len(order) * values.shape[1], values.shape[2])

    corners = (np.arange(len(order))[:, None, None] * len(points) + simplices).ravel()
    places = collected(points @ topology.owned_simplices())
    kind = vtu.TRIANGLE if dim == 2 else vtu.TETRAHEDRON
    grid = vtu.Grid(places, np.arange(0, len(corners) + 1, dim + 1), corners, kind)
    for name, function in zip(field_names(functions, dim), functions, strict=True):
        values = collected(output.resolved_values(function, topology, points, smooth=True))
        grid.point_data[name] = _in_three_dimensions(values, function.ufl_shape)
    for name, labels in ((_PARENTS[dim], topology.cell_ids), ("cell_tags", topology.cell_tags)):
        if labels is not None:
            grid.cell_data[name] = gather(comm, labels[cells])[order].repeat(len(simplices))
    return grid
