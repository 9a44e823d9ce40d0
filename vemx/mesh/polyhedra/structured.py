"""Structured meshes of a box. Each rank builds only its own block of cells."""

from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vemx.arrays import Array, Ints, entries_of, offsets_of
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED, Groups, MeshData
from vemx.mesh.distribution import in_curve_order
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.structured import checked_grid, numbers_of, owned_places, placed_in, tags_of_sides
from vemx.parallel import Comm, check_comm, from_root

BOX_SIDES: Groups = {
    name: (2, tag)
    for tag, name in enumerate(["left", "right", "front", "back", "bottom", "top"], start=1)
}

#: The cells in one brick of the grid, as lists of faces. The brick is two lattice steps wide.
type _Tile = list[list[Ints]]


def _prism(ring: list[tuple[int, int]]) -> list[Ints]:
    below, above = (np.insert(ring, 2, height, axis=1) for height in (0, 2))
    walls = np.stack([below, np.roll(below, -1, axis=0), np.roll(above, -1, axis=0), above], axis=1)
    return [below[::-1], above, *walls]


def _tetrahedron(axes: tuple[int, ...]) -> list[Ints]:
    """The tetrahedron of the path that crosses the brick along these axes in turn."""
    steps = 2 * np.eye(3, dtype=np.int64)[list(axes)]
    vertices = np.insert(steps.cumsum(axis=0), 0, 0, axis=0)
    faces = vertices[[[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]]
    return list(faces if np.linalg.det(steps) > 0 else faces[:, ::-1])


_BRICK = _prism([(0, 0), (2, 0), (2, 2), (0, 2)])
_DENTS = [np.array([f[i - 1], f[i], f.sum(axis=0) // 4]) for f in _BRICK for i in range(4)]
_TILES: dict[str, _Tile] = {
    "hexahedron": [_BRICK],
    "tetrahedron": [_tetrahedron(axes) for axes in permutations(range(3))],
    "prism": [_prism([(0, 0), (2, 0), (2, 2)]), _prism([(0, 0), (2, 2), (0, 2)])],
    # This has each face twice: whole for the boundary, and as four triangles for the inside.
    "nonconvex": [_BRICK + _DENTS],
}


def wall_tags(offsets: Ints, places: Array, last: ArrayLike) -> Ints:
    """The tags of `BOX_SIDES` for faces with corners (corners, 3) in the box from 0 to ``last``."""
    low, high = (np.logical_and.reduceat(places == end, offsets[:-1]) for end in (0, last))
    return tags_of_sides(low, high)


def _block(places: Ints, n: Ints, name: str) -> PolyhedronData:
    """The cells of some bricks of the unit cube."""
    tile, last = _TILES[name], 2 * n
    faces = [face for cell in tile for face in cell]
    lattice = (2 * places[:, None] + np.concatenate(faces)).reshape(-1, 3)
    sizes = np.tile([len(face) for face in faces], len(places))
    side_offsets = offsets_of(np.tile([len(cell) for cell in tile], len(places)))
    tags = wall_tags(offsets_of(sizes), lattice, last)
    if name == "nonconvex":
        kept = (sizes == 3) == (tags == UNTAGGED)
        lattice = lattice[entries_of(offsets_of(sizes), np.flatnonzero(kept))]
        sizes, tags, side_offsets = sizes[kept], tags[kept], offsets_of(kept)[side_offsets]
    vertex_ids, first, corners = np.unique(
        numbers_of(lattice, last + 1), return_index=True, return_inverse=True
    )
    # Only a face's centre has odd coordinates, and its even one is that of the face's normal.
    is_odd = lattice[first] % 2 == 1
    unit = (lattice[first] + 0.5 * (~is_odd & is_odd.any(axis=1, keepdims=True))) / last
    sides = MeshData(
        unit, offsets_of(sizes), corners, tags, groups=dict(BOX_SIDES), vertex_ids=vertex_ids
    )
    cell_ids = len(tile) * numbers_of(places, n)[:, None] + np.arange(len(tile))
    return PolyhedronData(sides, side_offsets, cell_ids=cell_ids.ravel())


def create_box(comm: Comm, points: ArrayLike, n: ArrayLike, cell_type: Any = "hexahedron") -> Mesh:
    """Mesh a box, with cells numbered along x, then along y, and then along z.

    The sides are tagged and named: left 1 and right 2 across x, front 3 and back 4 across y, and
    bottom 5 and top 6 across z.

    Args:
        comm: The communicator. The other arguments are taken from rank 0.
        points: Two opposite corners.
        n: The numbers of bricks along the axes, (nx, ny, nz).
        cell_type: A DOLFINx ``CellType`` or a name. "hexahedron" gives the bricks. "tetrahedron"
            cuts each into six around its rising diagonal, and "prism" into two upright prisms.
            "nonconvex" dents the bricks: each inner face is four triangles about its centre,
            which is moved by a quarter of a brick along +x, +y or +z.
    """
    check_comm(comm)
    box, counts, name = from_root(comm, lambda: checked_grid(points, n, cell_type, _TILES, 3))
    own = _block(owned_places(comm, counts), counts, name)
    own.sides.points = placed_in(box, own.points)
    own = in_curve_order(own)
    return Mesh(comm, own)


def create_unit_cube(comm: Comm, nx: int, ny: int, nz: int, cell_type: Any = "hexahedron") -> Mesh:
    """Mesh the unit cube with nx by ny by nz bricks; see `create_box`."""
    return create_box(comm, [(0, 0, 0), (1, 1, 1)], (nx, ny, nz), cell_type)
