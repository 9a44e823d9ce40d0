"""Splitting the faces that are not planar into triangles.

A face becomes a fan about the mean of its vertices. Unlike a diagonal, that point treats the top
and the bottom of a thin warped layer alike, so they cannot cross. It also gives a hexahedron the
volume of its trilinear map. A face that is no such fan is triangulated on its own vertices.
"""

import numpy as np

from vemx.arrays import Floats, Ints, cross, entries_of, offsets_of, rows_of, successors
from vemx.mesh.data import MeshData, MeshError
from vemx.mesh.polyhedra.data import PolyhedronData, as_faces, number_faces
from vemx.mesh.polyhedra.faces import flattened
from vemx.mesh.polyhedra.sides import (
    Oriented,
    reversed_rings,
    rounding_of,
    some_rings,
    with_pieces,
)
from vemx.mesh.subtriangulation import constrained_triangles

#: In diameters of its cell: how far a vertex of a planar face may lie from that plane.
WARP = 1e-8
#: The same in a flat cell, over (thickness / diameter)^2. The stiffness across such a cell turns a
#: larger warp into locking.
FLAT_WARP = 1e-5
#: The least area of a fan's triangle, over what its edge would get in a regular polygon.
_LEAST_SHARE = 0.02


def _shadows(rings: MeshData) -> Floats:
    """(corners, 2): the polygons, counterclockwise, as seen along the nearest coordinate axis.

    Faces that lie above each other then look the same, and are cut in the same way. A face that
    crosses itself in that view is seen along its normal.
    """
    import shapely

    (plane, axes), of = flattened(rings), rows_of(rings.offsets)
    nearest = np.abs(axes[:, 2] * (1.0, 1.01, 1.5)).argmax(axis=1)
    x = rings.points[rings.corners] - rings.points[rings.corners[rings.offsets[of]]]
    shadows = np.take_along_axis(x, (nearest[of, None] + (1, 2)) % 3, axis=1)
    shadows[:, 1] *= np.sign(axes[of, 2, nearest[of]])
    is_simple = shapely.is_simple(shapely.linearrings(shadows, indices=of))
    return np.where(is_simple[of, None], shadows, plane.points)


def triangulated(rings: MeshData, cells: Ints) -> tuple[MeshData, Ints]:
    """Simple polygons in space as triangles of the same direction. ``cells`` are for messages.

    Returns:
        The triangles, whose points are the old ones and then the fans' centres, and the polygon
        of each, in rising order.
    """
    starts, sizes, of = rings.offsets[:-1], rings.sizes, rows_of(rings.offsets)
    flat, following = _shadows(rings), successors(rings.offsets)
    spokes = flat - (np.add.reduceat(flat, starts) / sizes[:, None])[of]
    areas, lengths = cross(spokes, spokes[following]), np.hypot(*(flat[following] - flat).T)
    perimeters = np.add.reduceat(lengths, starts)
    fair = _LEAST_SHARE * lengths * (np.add.reduceat(areas, starts) / perimeters)[of]
    is_fan = np.logical_and.reduceat(areas > fair, starts) & (sizes > 3)

    first = rings.points[rings.corners[starts]]
    centres = (
        first + np.add.reduceat(rings.points[rings.corners] - first[of], starts) / sizes[:, None]
    )
    apexes = len(rings.points) + np.cumsum(is_fan) - 1
    triangles = np.column_stack([rings.corners, rings.corners[following], apexes[of]])
    is_used = is_fan[of]
    whole, rest = starts[sizes == 3], np.flatnonzero(~is_fan & (sizes > 3))
    triangles[whole, 2], is_used[whole] = rings.corners[whole + 2], True
    if len(rest):
        entries, offsets = entries_of(rings.offsets, rest), offsets_of(sizes[rest])
        plane = MeshData(flat[entries], offsets, np.arange(len(entries)), cell_ids=cells[rest])
        is_fine = np.minimum.reduceat(lengths, starts)[rest] < 1e-4 * perimeters[rest]
        try:
            found = constrained_triangles(plane, perimeters[rest], is_fine)
        except MeshError as error:
            raise MeshError(f"A face of c{str(error)[1:]}") from None
        rows = np.delete(entries, np.concatenate([offsets[1:] - 1, offsets[1:] - 2]))
        triangles[rows], is_used[rows] = rings.corners[entries[found]], True
    points, corners = np.concatenate([rings.points, centres[is_fan]]), triangles[is_used].ravel()
    return MeshData(points, np.arange(0, len(corners) + 1, 3), corners), of[is_used]


def split_warped(mesh: Oriented) -> tuple[PolyhedronData, int]:
    """Split each face that is not planar into triangles, alike in both of its cells.

    The mesh must be whole, and its faces simple. The triangles keep their side's direction and
    tag, and new vertices follow the old ones.

    Returns:
        The new mesh, and the number of faces that were split.
    """
    data, shapes = mesh.data, mesh.shapes
    thickness = mesh.volumes.repeat(np.diff(data.side_offsets)) / shapes.area
    allowed = np.clip(FLAT_WARP * (thickness / shapes.extent) ** 2, 1e-13, WARP)
    is_warped = shapes.warp > allowed * shapes.extent + rounding_of(data.points)
    if not is_warped.any():
        return data, 0
    rings, is_kept = as_faces(data.sides)
    faces, count = number_faces(rings)
    sides = np.flatnonzero((np.bincount(faces, is_warped, count) > 0)[faces])
    _, first, inverse = np.unique(faces[sides], return_index=True, return_inverse=True)
    cells = rows_of(data.side_offsets)[sides[first]]
    triangles, owners = triangulated(some_rings(rings, sides[first]), cells)
    counts = np.bincount(owners)
    parents = sides.repeat(counts[inverse])
    pieces = some_rings(triangles, entries_of(offsets_of(counts), inverse))
    result = with_pieces(data, sides, reversed_rings(pieces, ~is_kept[parents]), parents)
    return result, len(first)
