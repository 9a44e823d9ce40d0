"""Finding polyhedra that cross themselves or each other.

If all cells are sound and lie on opposite sides of the faces that they share, the number of cells
over a point changes only across free faces, which one cell alone lists. So a doubly covered region
has free faces that cross, or one whose inner side lies in another cell.
"""

import numpy as np

from vemx.arrays import Bools, Floats, Ints, best_of_each, format_point, offsets_of, rows_of
from vemx.compilation import compiled
from vemx.mesh.boxes import SPARSE, bounds_of, simplex_boxes, volumes_of, with_tilted
from vemx.mesh.data import MeshData, MeshError
from vemx.mesh.polyhedra.data import PolyhedronData
from vemx.mesh.polyhedra.seams import FreeFaces
from vemx.mesh.polyhedra.shapes import measure
from vemx.mesh.polyhedra.sides import Oriented, rounding_of, some_rings
from vemx.mesh.polyhedra.splitting import triangulated
from vemx.mesh.polyhedra.vectors import Vector, between, cross, dot
from vemx.mesh.seams import CONTACT, overlap_error
from vemx.mesh.tree import BoxTree

#: The barycentric coordinates of a point that lies on no line of a regular grid.
_PROBE = (0.3137, 0.3319, 0.3544)


@compiled
def _solid_angle(a: Vector, b: Vector, c: Vector) -> float:
    """The signed share of the sphere about the origin that a triangle covers."""
    la, lb, lc = np.sqrt(dot(a, a)), np.sqrt(dot(b, b)), np.sqrt(dot(c, c))
    below = la * lb * lc + dot(a, b) * lc + dot(b, c) * la + dot(c, a) * lb
    return np.arctan2(dot(a, cross(b, c)), below) / (2 * np.pi)


@compiled
def _windings(
    points: Floats, offsets: Ints, corners: Ints, spans: Ints, probes: Floats, skipped: Ints
) -> Floats:
    """How often the polygons in each span (start, stop), but for one, wind around its probe."""
    windings = np.zeros(len(probes))
    for k in range(len(probes)):
        x, y, z = probes[k, 0], probes[k, 1], probes[k, 2]
        for side in range(spans[k, 0], spans[k, 1]):
            a = b = c = (0.0, 0.0, 0.0)
            for i in range(offsets[side], offsets[side + 1]):
                v = corners[i]
                b, c = c, (points[v, 0] - x, points[v, 1] - y, points[v, 2] - z)
                if i == offsets[side]:
                    a = c
                elif i > offsets[side] + 1 and side != skipped[k]:
                    windings[k] += _solid_angle(a, b, c)
    return windings


def _winding_numbers(
    rings: MeshData, offsets: Ints, surfaces: Ints, probes: Floats, skipped: Ints | None = None
) -> Floats:
    """How often one surface winds around each probe. ``offsets`` group the rings to surfaces."""
    spans = np.column_stack([offsets[surfaces], offsets[surfaces + 1]])
    skipped = np.full(len(probes), -1) if skipped is None else skipped
    return _windings(rings.points, rings.offsets, rings.corners, spans, probes, skipped)


@compiled
def _unit_normal(x: Floats, t: int) -> Vector:
    n = cross(between(x, t, t + 1), between(x, t, t + 2))
    scale = 1 / np.sqrt(dot(n, n))
    return scale * n[0], scale * n[1], scale * n[2]


@compiled
def _cut(x: Floats, t: int, origin: int, normal: Vector, line: Vector, slack: float) -> Vector:
    """Whether the triangle in rows t to t + 2 straddles a plane, and from where to where."""
    a, b, c = between(x, origin, t), between(x, origin, t + 1), between(x, origin, t + 2)
    heights = dot(a, normal), dot(b, normal), dot(c, normal)
    if not (min(heights) < -slack and max(heights) > slack):
        return 0.0, 0.0, 0.0
    along, low, high = (dot(a, line), dot(b, line), dot(c, line)), np.inf, -np.inf
    for i in range(3):
        j = (i + 1) % 3
        if (heights[i] > 0) != (heights[j] > 0):
            at = along[i] + (along[j] - along[i]) * heights[i] / (heights[i] - heights[j])
            low, high = min(low, at), max(high, at)
    return 1.0, low, high


@compiled
def _crosses(x: Floats, s: int, t: int, slack: float) -> bool:
    """Whether two triangles, whose corners start in rows s and t, pass through each other."""
    m, n = _unit_normal(x, s), _unit_normal(x, t)
    line = cross(m, n)
    straddles, low, high = _cut(x, t, s, m, line, slack)
    if not straddles:
        return False
    straddles, start, stop = _cut(x, s, t, n, line, slack)
    shift = dot(between(x, s, t), line)
    shared = min(high, stop + shift) - max(low, start + shift)
    return straddles > 0 and shared * np.sqrt(dot(line, line)) > slack * dot(line, line)


@compiled
def _crossing_pairs(x: Floats, first: Ints, second: Ints, slack: Floats) -> Bools:
    found = np.empty(len(first), np.bool_)
    for k in range(len(first)):
        i, j = first[k], second[k]
        found[k] = _crosses(x, 3 * i, 3 * j, max(slack[i], slack[j]))
    return found


@compiled
def _crossing_within(x: Floats, boxes: Floats, offsets: Ints, slack: Floats) -> int:
    """A triangle that crosses another one of its own surface, or -1."""
    for surface in range(len(offsets) - 1):
        for i in range(offsets[surface], offsets[surface + 1]):
            for j in range(offsets[surface], i):
                meets = True
                for a in range(3):
                    meets &= (boxes[i, a] < boxes[j, 3 + a]) & (boxes[j, a] < boxes[i, 3 + a])
                if meets and _crosses(x, 3 * i, 3 * j, slack[surface]):
                    return i
    return -1


def _probes(corners: Floats, owners: Ints) -> tuple[Ints, Floats, Floats]:
    """The largest triangle of each face, a point in it, and its unit normal."""
    spans = corners - corners[:, :1]
    normals = np.cross(spans[:, 1], spans[:, 2])
    areas = np.linalg.norm(normals, axis=1)
    best = best_of_each(owners, -areas)
    return best, corners[best, 0] + _PROBE @ spans[best], normals[best] / areas[best, None]


def check_self_intersection(data: PolyhedronData, cells: Ints) -> None:
    """Refuse any of some cells whose planar sides cross or touch each other."""
    for start in range(0, len(cells), 2000):
        part = data.take(cells[start : start + 2000])
        shapes, own = measure(part), np.arange(part.num_cells)
        # A surface is sound if it shows its inner side to one point and winds around that once.
        windings = _winding_numbers(part.sides, part.side_offsets, own, shapes.centroid)
        is_star = (shapes.clearance > 1e-6 * shapes.diameter) & (abs(windings - 1) < 0.1)
        if not is_star.all():
            _check_surfaces(part.take(own[~is_star]), shapes.diameter[~is_star])


def _check_surfaces(part: PolyhedronData, diameters: Floats) -> None:
    cells, of = part.cell_numbers(), rows_of(part.side_offsets)
    origins = part.points[part.corners[part.offsets[:-1]]]
    # Each cell is moved to the origin, so that the probes lie on their faces to full precision.
    x = part.points[part.corners] - origins.repeat(part.sizes, axis=0)
    triangles, sides = triangulated(MeshData(x, part.sides.offsets, np.arange(len(x))), cells[of])
    offsets, x = offsets_of(np.bincount(of[sides])), triangles.points[triangles.corners]
    corners, slack = x.reshape(-1, 3, 3), 1e-9 * diameters + rounding_of(part.points)
    wrong = _crossing_within(x, bounds_of(corners), offsets, slack)
    if wrong < 0:
        # From a point on a sound surface, the rest of it covers half of the sphere.
        best, probes, _ = _probes(corners, sides)
        misfit = np.abs(_winding_numbers(triangles, offsets, of, probes, best) - 0.5)
        if not (misfit > 0.25).any():
            return
        wrong = best[(misfit > 0.25).argmax()]
    own = of[sides[wrong]]
    raise MeshError(
        f"Cell {cells[own]} is self-intersecting, or partly inverted: its faces cross or touch "
        f"near {format_point(origins[own] + corners[wrong].mean(axis=0))}. Correct its vertices, "
        "or split it into simple polyhedra."
    )


def is_plain_boundary(mesh: Oriented) -> bool:
    """Whether the free sides are star-shaped about their mean, and so have no seam or overlap."""
    data, shapes, free = mesh.data, mesh.shapes, mesh.free
    if len(free) == 0:
        return False
    rings, cells = some_rings(data.sides, free), np.searchsorted(data.side_offsets, free, "right")
    origins = data.points[data.corners[data.sides.offsets[data.side_offsets[cells - 1]]]]
    middles = origins + shapes.middle[free]
    centre = np.average(middles, axis=0, weights=shapes.area[free])
    rays = middles - centre
    margins = 0.01 * np.linalg.norm(rays, axis=1) + 10 * shapes.warp[free]
    if ((rays * shapes.normal[free]).sum(axis=1) <= margins).any():
        return False
    winding = _winding_numbers(rings, np.array([0, len(free)]), np.array([0]), centre[None])
    return abs(winding[0] - 1) < 0.1


def check_overlap(data: PolyhedronData, free: FreeFaces) -> None:
    """Refuse overlapping cells, each of which is sound."""
    shapes, (triangles, faces) = measure(data), triangulated(free.rings, free.cells)
    x, cells = triangles.points[triangles.corners], free.cells[faces]
    corners, slack = x.reshape(-1, 3, 3), CONTACT * free.scale + free.rounding
    boxes = simplex_boxes(corners, 0.0, free.room[faces])
    i, j = BoxTree(boxes).query(boxes)
    i, j = np.compress(cells[i] < cells[j], [i, j], axis=1)
    for pair in np.flatnonzero(_crossing_pairs(x, i, j, slack[faces]))[:1]:
        raise overlap_error(shapes, cells[i[pair]], cells[j[pair]], corners[i[pair]].mean(axis=0))

    _, probes, normals = _probes(corners, faces)
    probes -= 2.37 * slack[:, None] * normals
    thin = np.flatnonzero(shapes.volume < SPARSE * volumes_of(shapes.box))
    hulls = some_rings(MeshData(data.points, data.offsets, data.corners), thin)
    boxes = with_tilted(shapes.box, thin, data.points[hulls.corners], hulls.offsets)
    # Cells are many and probes few, so the tree is over the probes.
    cells, found = BoxTree(bounds_of(probes[:, None])).query(boxes)
    inside = _winding_numbers(data.sides, data.side_offsets, cells, probes[found]) > 0.75
    for probe in np.flatnonzero(np.bincount(found[inside], minlength=len(probes)) > 1)[:1]:
        first, second = cells[inside & (found == probe)][:2]
        raise overlap_error(shapes, first, second, probes[probe])
