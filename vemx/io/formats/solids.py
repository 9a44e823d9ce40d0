"""The faces of the standard solids. A solid's kind is told by its number of corners."""

import numpy as np

from vemx.arrays import Array, Floats, Ints, entries_of, offsets_of, ranges, rows_of, successors


def _pyramid(n: int) -> list[list[int]]:
    return [list(range(n))[::-1], *([i, (i + 1) % n, n] for i in range(n))]


def _prism(n: int) -> list[list[int]]:
    walls = ([i, (i + 1) % n, (i + 1) % n + n, i + n] for i in range(n))
    return [list(range(n))[::-1], list(range(n, 2 * n)), *walls]


#: The base, the top if there is one, and then the walls, which is how Abaqus numbers them.
_FACES = {4: _pyramid(3), 5: _pyramid(4)} | {2 * n: _prism(n) for n in (3, 4, 5, 6)}
_KINDS = [_FACES.get(corners, []) for corners in range(max(_FACES) + 1)]
#: The number of faces for each number of corners.
NUM_FACES = np.array([len(faces) for faces in _KINDS])
_FIRST_FACE = offsets_of(NUM_FACES)
_OFFSETS = offsets_of(np.array([len(face) for faces in _KINDS for face in faces]))
_CORNERS = np.concatenate([face for faces in _KINDS for face in faces])
#: The usual order of a cube's corners, if they are given row by row.
CUBE_FROM_ROWS = [0, 1, 3, 2, 4, 5, 7, 6]


def _without_repeats(sizes: Ints, corners: Ints) -> tuple[Ints, Ints]:
    offsets = offsets_of(sizes)
    kept = corners != corners[successors(offsets)]
    return np.diff(offsets_of(kept)[offsets]), corners[kept]


def faces_of(nodes: Ints, starts: Ints, counts: Ints, which: Ints) -> tuple[Ints, Ints]:
    """The sizes and the corners of one face of each solid, whose corners start in ``nodes``.

    A vertex that a face repeats is listed once, since some codes collapse a cube to get a prism.
    """
    faces = _FIRST_FACE[counts] + which
    sizes = np.diff(_OFFSETS)[faces]
    places = starts.repeat(sizes) + _CORNERS[entries_of(_OFFSETS, faces)]
    return _without_repeats(sizes, nodes[places])


def all_faces(nodes: Ints, starts: Ints, counts: Ints, points: Floats) -> tuple[Ints, Ints, Ints]:
    """The solid, the size and the corners of each face.

    Formats differ in the handedness of their solids, and some have none, so all are turned to
    face outward. One that is really inside out then overlaps its neighbours, and is refused.
    """
    solids = np.arange(len(starts)).repeat(NUM_FACES[counts])
    which = ranges(0 * counts, NUM_FACES[counts])
    sizes, corners = faces_of(nodes, starts[solids], counts[solids], which)
    kept = sizes >= 3
    solids, sizes, corners = solids[kept], sizes[kept], corners[kept.repeat(sizes)]
    offsets, volumes = offsets_of(sizes), np.zeros(len(starts))
    origins = points[nodes[starts[solids]]]

    def corner(i: int | Array) -> Floats:
        return points[corners[offsets[:-1] + np.minimum(i, sizes - 1)]] - origins

    for i in range(1, sizes.max(initial=0) - 1):
        cones = np.einsum("ij,ij->i", corner(0), np.cross(corner(i), corner(i + 1)))
        volumes += np.bincount(solids, cones, len(starts))
    faces, places = rows_of(offsets), np.arange(len(corners))
    mirrored = (offsets[:-1] + offsets[1:] - 1)[faces] - places
    return solids, sizes, corners[np.where((volumes < 0)[solids[faces]], mirrored, places)]
