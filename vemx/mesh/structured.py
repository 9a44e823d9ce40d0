"""Structured meshes of a rectangle. Each rank builds only its own block of cells."""

from collections.abc import Callable, Collection
from math import prod
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from vemx.arrays import EPS, Array, Bools, Floats, Ints, offsets_of, successors
from vemx.mesh.core import Mesh
from vemx.mesh.data import UNTAGGED, Groups, MeshData
from vemx.mesh.distribution import in_curve_order
from vemx.parallel import Comm, check_comm, from_root

SIDES: Groups = {"left": (1, 1), "right": (1, 2), "bottom": (1, 3), "top": (1, 4)}
#: The most cells that a generator makes. DOLFINx could not number a rank's triangles beyond it.
MAX_CELLS = 2**28
_BOX_NAMES = {2: "rectangle", 3: "box"}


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


def tags_of_sides(low: Bools, high: Bools) -> Ints:
    """The tags 1, 2, ... of facets (facets, dim) that lie at the low or the high end of an axis."""
    sides = [end[:, axis] for axis in range(low.shape[1]) for end in (low, high)]
    return np.select(sides, list(range(1, len(sides) + 1)), UNTAGGED)


def side_tags(starts: ArrayLike, ends: ArrayLike, last: ArrayLike) -> Ints:
    """The tags of `SIDES` for edges (edges, 2) in the rectangle from (0, 0) to ``last``."""
    low = np.equal(starts, 0) & np.equal(ends, 0)
    return tags_of_sides(low, np.equal(starts, last) & np.equal(ends, last))


def as_box(points: Any, dim: int, name: str = "points") -> Floats:
    """(2, dim): the least and the largest coordinates of two opposite corners."""
    try:
        box = np.array(points, dtype=np.float64)
    except (TypeError, ValueError):
        box = np.zeros(0)
    if box.shape != (2, dim) or not (np.abs(box) <= 1e60).all() or (box[0] == box[1]).any():
        axes = "both x and y" if dim == 2 else "each of x, y and z"
        raise ValueError(
            f"{name} must be two opposite corners of a {_BOX_NAMES[dim]}, finite and different in "
            f"{axes}, such as {[(0,) * dim, (2, 1, 1)[:dim]]}, not {points!r}."
        )
    return np.sort(box, axis=0)


def checked_grid(
    points: Any, n: Any, cell_type: Any, types: Collection[str], dim: int
) -> tuple[Floats, Ints, str]:
    """The box, the numbers of cells along its axes, and the name of one of the cell types."""
    name, labels = getattr(cell_type, "name", cell_type), ("nx", "ny", "nz")[:dim]
    if not isinstance(name, str) or name not in types:
        raise ValueError(f"cell_type must be one of {list(types)}, not {cell_type!r}.")
    try:
        given = list(zip(n, labels, strict=True))
    except (TypeError, ValueError):
        raise ValueError(
            f"n must be the {'two' if dim == 2 else 'three'} numbers of cells "
            f"({', '.join(labels)}), not {n!r}."
        ) from None
    counts = [as_count(count, label) for count, label in given]
    as_count(prod(counts), " * ".join(labels))
    box = as_box(points, dim)
    if ((box[1] - box[0]) / counts < 1e3 * EPS * np.abs(box).max(axis=0)).any():
        raise ValueError(
            f"{' x '.join(map(str, counts))} cells in {box.tolist()} would vanish in the rounding "
            f"of their coordinates. Move the {_BOX_NAMES[dim]} towards the origin."
        )
    return box, np.array(counts), name


def owned_places(comm: Comm, n: Ints) -> Ints:
    """(places, dim): the column, the row and in 3D the layer of this rank's part of a grid."""
    ranks = np.empty_like(n)
    ranks[np.argsort(n, kind="stable")] = MPI.Compute_dims(comm.size, len(n))[::-1]
    own = np.array(np.unravel_index(comm.rank, tuple(ranks), order="F"))
    first, last = own * n // ranks, (own + 1) * n // ranks
    return first + np.indices((last - first).tolist()[::-1]).reshape(len(n), -1)[::-1].T


def numbers_of(places: Ints, n: Ints) -> Ints:
    """The numbers of places (places, dim) in a grid, where x runs fastest."""
    return places @ np.cumprod([1, *n[:-1]])


def placed_in(box: Floats, unit: Floats) -> Floats:
    """Points of the unit square or cube in a box. Those on a side come to lie exactly on it."""
    return np.where(unit == 1, box[1], box[0] + unit * (box[1] - box[0]))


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
    box, counts, name = from_root(comm, lambda: checked_grid(points, n, cell_type, _PATTERNS, 2))
    places = owned_places(comm, counts)
    block = _PATTERNS[name](places, counts)
    lattice, offsets = block.lattice, offsets_of(block.sizes)
    vertex_ids, first, corners = np.unique(
        numbers_of(lattice, block.last + 1), return_index=True, return_inverse=True
    )
    unit = (lattice + block.shift)[first] / block.last
    share = 2 if name == "triangle" else 1
    rectangles = numbers_of(places, counts)
    own = MeshData(
        placed_in(box, unit),
        offsets,
        corners,
        edge_tags=side_tags(lattice, lattice[successors(offsets)], block.last),
        groups=dict(SIDES),
        cell_ids=(share * rectangles[:, None] + np.arange(share)).ravel(),
        vertex_ids=vertex_ids,
    )
    own = in_curve_order(own)
    return Mesh(comm, own)


def create_unit_square(comm: Comm, nx: int, ny: int, cell_type: Any = "quadrilateral") -> Mesh:
    """Mesh the unit square with nx columns and ny rows; see `create_rectangle`."""
    return create_rectangle(comm, [(0, 0), (1, 1)], (nx, ny), cell_type)
