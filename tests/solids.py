"""Meshes of polyhedra that several test modules share."""

from pathlib import Path

import numpy as np
import ufl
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


def measure_of(mesh, kind, name=None):
    """The volume ("dx") or the boundary area ("ds") of a named group, or of everything."""
    measure = ufl.Measure(kind, domain=mesh)
    return vemx.assemble(1 * (measure if name is None else measure(mesh.physical_groups[name][1])))


def linear_patch_error(mesh):
    """The largest error of the dofs, for a linear solution of size one. It shows gaps and warps."""
    points = mesh.arrays()[1]
    low, weights = points.min(axis=0), np.array([0.2, -0.3, 0.5]) / np.ptp(points, axis=0)
    V = vemx.functionspace(mesh, ("VEM", 1))
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), vemx.Function(V)
    exact.interpolate(lambda x: weights @ (x - low[:, None]))
    bcs = [vemx.dirichletbc(exact, vemx.boundary_dofs(V))]
    a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, 1e-300 * v * ufl.dx
    error = vemx.LinearProblem(a, L, bcs=bcs).solve().x.array - exact.x.array
    return mesh.comm.allreduce(np.abs(error).max(initial=0), max)


def sines(mesh):
    x = ufl.pi * ufl.SpatialCoordinate(mesh)
    return ufl.sin(x[0]) * ufl.sin(x[1]) * ufl.sin(x[2])


def distance(mesh, point):
    offset = ufl.SpatialCoordinate(mesh) - ufl.as_vector(point)
    return ufl.sqrt(ufl.dot(offset, offset))


def point_potential(mesh, point):
    return 1 / (4 * ufl.pi * distance(mesh, point))


def line_potential(mesh, ends):
    """Of a segment with the density 1."""
    r, length = sum(distance(mesh, end) for end in ends), np.linalg.norm(ends[1] - ends[0])
    return ufl.ln((r + length) / (r - length)) / (4 * ufl.pi)


def polynomial(mesh, k, seed=0):
    """A polynomial of full degree k that is of order one on the mesh."""
    low, high = mesh.topology.bounds.reshape(2, 3)
    x, slopes = ufl.SpatialCoordinate(mesh), np.random.default_rng(seed).uniform(-1, 1, (3, 3))
    scaled = [(x[i] - low[i]) / (high[i] - low[i]) for i in range(3)]
    return 0.5 + sum((0.2 + sum(map(lambda a, s: a * s, row, scaled))) ** k for row in slopes)
