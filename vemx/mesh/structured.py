"""Structured meshes of a rectangle. Each rank builds only its own block of cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from vemx.arrays import EPS, Array, Floats, Ints, offsets_of, successors
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED, Groups, MeshData
from vemx.parallel import Comm, check_comm, from_root

SIDES: Groups = {"left": (1, 1), "right": (1, 2), "bottom": (1, 3), "top": (1, 4)}
#: The most cells that a generator makes. DOLFINx could not number a rank's triangles beyond it.
MAX_CELLS = 2**28


class _Block(NamedTuple):
    """Cells whose vertices are named by points of a lattice.

    Attributes:
        sizes: The number of corners of each cell.
        lattice: (corners, 2), from (0, 0) to ``last``.
        last: The lattice point of the upper right corner of the rectangle.
        shift: How far each corner lies from its lattice point, in lattice steps.
    """

    sizes: Ints
    lattice: Ints
    last: Ints
    shift: Array | float = 0.0


def _tiled(places: Ints, n: Ints, tile: list[list[tuple[int, int]]], steps: int = 1) -> _Block:
    """The same cells in each rectangle, which is ``steps`` lattice steps wide and high."""
    cells = np.array(tile)
    lattice = (steps * places[:, None, None] + cells).reshape(-1, 2)
    return _Block(np.full(len(places) * len(cells), cells.shape[1]), lattice, steps * n)


def _interior_mask(block: _Block) -> Ints:
    """(corners, 1): one for corners off the boundary, else zero."""
    return ((block.lattice > 0) & (block.lattice < block.last)).prod(axis=1, keepdims=True)


def _quadrilaterals(places: Ints, n: Ints) -> _Block:
    return _tiled(places, n, [[(0, 0), (1, 0), (1, 1), (0, 1)]])


def _triangles(places: Ints, n: Ints) -> _Block:
    return _tiled(places, n, [[(0, 0), (1, 0), (1, 1)], [(0, 0), (1, 1), (0, 1)]])


def _distorted(places: Ints, n: Ints) -> _Block:
    block = _quadrilaterals(places, n)
    wave = np.sin(2 * np.pi * block.lattice / n).prod(axis=1, keepdims=True)
    return block._replace(shift=0.1 * wave * _interior_mask(block) * n)


def _nonconvex(places: Ints, n: Ints) -> _Block:
    ring = [(0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    block = _tiled(places, n, [ring], steps=2)
    midpoint = block.lattice.sum(axis=1, keepdims=True) % 2
    return block._replace(shift=0.5 * midpoint * _interior_mask(block))


def _hexagons(places: Ints, n: Ints) -> _Block:
    """Staggered bricks with zigzag joints. Each row starts or ends with half a brick."""
    column, row = places.T[:, :, None]
    i = 2 * column + row % 2 - 1 + np.array([0, 1, 2, 2, 1, 0])
    j = row + np.array([0, 0, 0, 1, 1, 1])
    last = np.array([2 * n[0] - 1, n[1]])
    level = (j == 0) | (j == last[1])
    flat_tip = level & (np.arange(6) % 3 == 1) & (i > 0) & (i < last[0])
    kept = (i >= 0) & (i <= last[0]) & ~flat_tip
    rise = np.where(level, 0.0, np.where((i + j) % 2 == 1, 1 / 6, -1 / 6))[kept]
    return _Block(
        kept.sum(axis=1), np.column_stack([i[kept], j[kept]]), last, np.outer(rise, (0, 1))
    )


_PATTERNS: dict[str, Callable[[Ints, Ints], _Block]] = {
    "quadrilateral": _quadrilaterals,
    "triangle": _triangles,
    "hexagon": _hexagons,
    "nonconvex": _nonconvex,
    "distorted": _distorted,
}


def as_count(value: Any, name: str, least: int = 1, most: int = MAX_CELLS) -> int:
    """An integer argument within its bounds."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if value > most:
        raise ValueError(f"{name} is {value}, above the limit of {most}. Ask for less.")
    return int(value)


def side_tags(starts: ArrayLike, ends: ArrayLike, last: ArrayLike) -> Ints:
    """The tags of `SIDES` for edges (edges, 2) in the rectangle from (0, 0) to ``last``."""
    low = np.equal(starts, 0) & np.equal(ends, 0)
    high = np.equal(starts, last) & np.equal(ends, last)
    sides = [low[:, 0], high[:, 0], low[:, 1], high[:, 1]]
    return np.select(sides, [tag for _, tag in SIDES.values()], UNTAGGED)


def _checked_arguments(points: Any, n: Any, cell_type: Any) -> tuple[Floats, Ints, str]:
    name = getattr(cell_type, "name", cell_type)
    if not isinstance(name, str) or name not in _PATTERNS:
        raise ValueError(f"cell_type must be one of {list(_PATTERNS)}, not {cell_type!r}.")
    try:
        nx, ny = n
    except (TypeError, ValueError):
        raise ValueError(f"n must be the two numbers of cells (nx, ny), not {n!r}.") from None
    counts = np.array([as_count(nx, "nx"), as_count(ny, "ny")])
    as_count(counts.prod(), "nx * ny")
    try:
        box = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        box = np.zeros(0)
    if box.shape != (2, 2) or not (np.abs(box) <= 1e60).all() or (box[0] == box[1]).any():
        raise ValueError(
            "points must be two opposite corners of a rectangle, finite and different in both "
            f"x and y, such as [(0, 0), (2, 1)], not {points!r}."
        )
    box = np.sort(box, axis=0)
    if ((box[1] - box[0]) / counts < 1e3 * EPS * np.abs(box).max(axis=0)).any():
        raise ValueError(
            f"{nx} x {ny} cells in {box.tolist()} would vanish in the rounding of their "
            "coordinates. Move the rectangle towards the origin."
        )
    return box, counts, name


def _owned_rectangles(comm: Comm, n: Ints) -> Ints:
    """(rectangles, 2): the column and the row of this rank's rectangles."""
    more, fewer = MPI.Compute_dims(comm.size, 2)
    ranks = np.array([more, fewer] if n[0] > n[1] else [fewer, more])
    own = np.array([comm.rank % ranks[0], comm.rank // ranks[0]])
    (left, bottom), (right, top) = own * n // ranks, (own + 1) * n // ranks
    return np.mgrid[bottom:top, left:right].reshape(2, -1)[::-1].T


def create_rectangle(
    comm: Comm, points: ArrayLike, n: ArrayLike, cell_type: Any = "quadrilateral"
) -> Mesh:
    """Mesh a rectangle, with cells numbered row by row from the lower left.

    The sides are tagged and named: left 1, right 2, bottom 3 and top 4.

    Args:
        comm: The communicator. The other arguments are taken from rank 0.
        points: Two opposite corners.
        n: The numbers of columns and of rows, (nx, ny).
        cell_type: A DOLFINx ``CellType`` or a name. "quadrilateral" gives nx * ny rectangles and
            "triangle" cuts each along its rising diagonal. "hexagon" is a honeycomb, cut off by
            the sides. "nonconvex" gives octagons: the rectangles, with the midpoints of interior
            edges moved by (hx / 4, hy / 4). "distorted" moves the vertex (x, y) of the unit
            square by 0.1 sin(2 pi x) sin(2 pi y) along both axes.
    """
    check_comm(comm)
    box, counts, name = from_root(comm, lambda: _checked_arguments(points, n, cell_type))
    places = _owned_rectangles(comm, counts)
    block = _PATTERNS[name](places, counts)
    lattice, offsets = block.lattice, offsets_of(block.sizes)
    vertex_ids, first, corners = np.unique(
        lattice[:, 1] * (block.last[0] + 1) + lattice[:, 0], return_index=True, return_inverse=True
    )
    unit = (lattice + block.shift)[first] / block.last
    share = 2 if name == "triangle" else 1
    rectangles = places[:, 1] * counts[0] + places[:, 0]
    own = MeshData(
        np.where(unit == 1, box[1], box[0] + unit * (box[1] - box[0])),
        offsets,
        corners,
        edge_tags=side_tags(lattice, lattice[successors(offsets)], block.last),
        groups=dict(SIDES),
        cell_ids=(share * rectangles[:, None] + np.arange(share)).ravel(),
        vertex_ids=vertex_ids,
    )
    return Mesh(comm, own)


def create_unit_square(comm: Comm, nx: int, ny: int, cell_type: Any = "quadrilateral") -> Mesh:
    """Mesh the unit square with nx columns and ny rows; see `create_rectangle`."""
    return create_rectangle(comm, [(0, 0), (1, 1)], (nx, ny), cell_type)
