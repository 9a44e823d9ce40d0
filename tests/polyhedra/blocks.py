"""Polyhedra as users list them, for the tests of the checks."""

from collections import Counter
from itertools import pairwise, product

import numpy as np
from solids import DATA

from vemx.mesh.check import checked
from vemx.mesh.polyhedra.data import from_faces

CUBE = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]


def boxes(bounds, soup=False):
    """Boxes (low, high) of six faces each, which share the vertices that they have in one place."""
    corners = np.array([list(product(*zip(*box, strict=True))) for box in bounds], dtype=float)
    points, numbers = corners.reshape(-1, 3), np.arange(8 * len(bounds))
    if not soup:
        points, numbers = np.unique(points, axis=0, return_inverse=True)
    return numbers.reshape(-1, 8)[:, CUBE].tolist(), points


def cubes(places, size=1.0):
    """The bounds of cubes, given their lowest corners."""
    return [(np.array(place, dtype=float), np.add(place, size)) for place in places]


def grid(*counts):
    """The bounds of a block of unit cubes."""
    return cubes(product(*map(range, counts)))


def voronoi():
    """64 Voronoi cells of the unit cube."""
    data = np.load(DATA / "voronoi4.npz")
    faces = [f.tolist() for f in np.split(data["indices"], data["face_offsets"][1:-1])]
    starts = data["cell_offsets"]
    return [faces[a:b] for a, b in pairwise(starts)], data["points"]


def union(cells):
    """One cell, of the faces that only one of some cells has."""
    uses = Counter(frozenset(face) for cell in cells for face in cell)
    return [face for cell in cells for face in cell if uses[frozenset(face)] == 1]


def turned(points, shift=0.0):
    """Rotated out of all axes."""
    return np.asarray(points) @ np.linalg.qr([[3, 1, 2], [-1, 4, 1], [2, -2, 5.0]])[0] + shift


def check(cells, points, weld=None):
    """The repaired arrays, and all notes in one text."""
    notes = []
    return checked(from_faces(cells, points), notes, weld=weld), " ".join(notes)


def faces_of(data):
    """All sides, as lists of vertices."""
    return [ring.tolist() for ring in np.split(data.corners, data.sides.offsets[1:-1])]


def volume_and_surface(data):
    """The volume, and the area of the faces that are listed once. Each cell must be closed."""
    faces, points = faces_of(data), data.points - data.points[0]
    for start, stop in zip(data.side_offsets, data.side_offsets[1:], strict=False):
        edges = [e for f in faces[start:stop] for e in zip(f, f[1:] + f[:1], strict=True)]
        assert Counter(edges) == Counter((b, a) for a, b in edges)
    uses, volume, surface = Counter(map(frozenset, faces)), 0.0, 0.0
    for face in faces:
        x = points[face] - points[face[0]]
        normal = np.cross(x, np.roll(x, -1, axis=0)).sum(axis=0) / 2
        volume += normal @ points[face[0]] / 3
        surface += np.linalg.norm(normal) * (uses[frozenset(face)] == 1)
    return volume, surface
