"""Meshes of polyhedra that several test modules share."""

from pathlib import Path

import numpy as np
from mpi4py import MPI

import vemx

DATA = Path(__file__).parent / "polyhedra" / "data"


def stored(name, comm=MPI.COMM_WORLD, move=lambda points: points, folder=DATA):
    """The unit cube as "voronoi4" or "prisms4": 64 Voronoi cells, or 16 polygons in 4 layers."""
    data = np.load(folder / f"{name}.npz")
    offsets = {"offsets": data["cell_offsets"], "face_offsets": data["face_offsets"]}
    return vemx.create_mesh(comm, data["indices"], move(data["points"]), **offsets)


def prism(ring, count):
    """The faces over a counterclockwise ring, whose copy above has numbers higher by a count."""
    walls = [[a, b, b + count, a + count] for a, b in zip(ring, [*ring[1:], ring[0]], strict=True)]
    return [list(ring)[::-1], [a + count for a in ring], *walls]


def prisms(rings, points, comm=MPI.COMM_WORLD, height=1.0):
    """One layer of prisms over polygons."""
    corners = [(*point, z) for z in (0.0, height) for point in points]
    return vemx.create_mesh(comm, [prism(ring, len(points)) for ring in rings], corners)
