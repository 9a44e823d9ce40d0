"""Cells that are not star-shaped, each as (faces, points)."""

from itertools import product

import numpy as np
from polyhedra.blocks import boxes, cubes, union, voronoi
from scipy.spatial import Delaunay
from solids import prism

OUTLINES = {
    "U": [(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)],
    "Z": [(0, 0), (3, 0), (3, 4), (5, 4), (5, 5), (2, 5), (2, 1), (0, 1)],
    "thin L": [(0, 0), (1, 0), (1, 1e-3), (1e-3, 1e-3), (1e-3, 1), (0, 1)],
    "comb": [
        (7, -1),
        *[(7 - i, 3 * ((i + j + 1) % 2)) for i in range(8) for j in (0, 1)][1:-1],
        (0, -1),
    ],
}


def extruded(name, height=1.0, warp=0.0):
    ring = OUTLINES.get(name, [(0, 0), (1, 0), (1, 1), (0, 1)])
    points = [(x, y, z + warp * x * y) for z in (0, height) for x, y in ring]
    return prism(range(len(ring)), len(ring)), np.array(points)


def ring():
    cells, points = boxes(cubes((x, y, 0) for x, y in product(range(3), repeat=2) if x * y != 1))
    return union(cells), points


def schoenhardt(degrees):
    """A triangular prism whose top is twisted, so that each wall folds inwards."""
    angles = np.radians([0, 120, 240, degrees, 120 + degrees, 240 + degrees])
    points = np.column_stack([np.cos(angles), np.sin(angles), [0, 0, 0, 1, 1, 1]])
    walls = [f for i, j in [(0, 1), (1, 2), (2, 0)] for f in ([i, j, j + 3], [i, j + 3, i + 3])]
    return [[0, 1, 2], [3, 4, 5], *walls], points


def clump(kind, count, seed):
    """Cells that are glued at random along a winding path."""
    rng = np.random.default_rng(seed)
    if kind == "voxels":
        cells, points = boxes(cubes(product(range(5), repeat=3)))
    elif kind == "voronoi":
        cells, points = voronoi()
    else:
        points = rng.random((40, 3))
        cells = Delaunay(points).simplices[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]].tolist()
    faces, chosen = [set(map(frozenset, cell)) for cell in cells], [rng.integers(len(cells))]
    while len(chosen) < count:
        last = faces[chosen[-1] if rng.random() < 0.8 else rng.choice(chosen)]
        if near := [c for c, own in enumerate(faces) if own & last and c not in chosen]:
            chosen.append(rng.choice(near))
    return union([cells[c] for c in chosen]), points
