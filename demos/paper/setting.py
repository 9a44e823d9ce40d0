"""What the experiments share: the space, the meshes, and the measures of error."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

import vemx

#: Wraps the list of an experiment's levels, as a progress bar does.
type Progress = Callable[[list[int]], Iterable[int]]

NORMS = {"err_1": "H1-semi", "err_0": "L2"}
OMEGA = (0.25, 0.25, 0.75, 0.75)
MOVED_VERTEX = (0.431260, 0.438584)


def clamped_space(mesh: vemx.Mesh) -> tuple[vemx.FunctionSpace, list[vemx.DirichletBC]]:
    """The lowest-order space, and zero boundary values on it."""
    V = vemx.functionspace(mesh, ("VEM", 1))
    return V, [vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)]


def laplacian(V: vemx.FunctionSpace) -> vemx.Form:
    """The paper's a_h."""
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    return vemx.form(a, stabilization="dofi", gradient="elliptic")


def sine_bump(mesh: vemx.Mesh) -> Any:
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)


def against_finest(functions: list[vemx.Function], suffix: str = "") -> dict[str, list[Any]]:
    """Each level's relative distances from the last level, which itself gets None."""
    *coarser, finest = functions
    errors = {}
    for name, norm in NORMS.items():
        distances = [vemx.errornorm(f, finest, norm=norm, relative=True) for f in coarser]
        errors[name + suffix] = [*distances, None]
    return errors


def distorted_squares(comm: MPI.Intracomm) -> vemx.Mesh:
    """5 x 5 squares, with the vertex (0.4, 0.4) moved to the load."""
    cells, points, offsets = vemx.create_unit_square(comm, 5, 5).arrays()
    moved = np.isclose(points, 0.4).all(axis=1, keepdims=True)
    return vemx.create_mesh(comm, cells, np.where(moved, MOVED_VERTEX, points), offsets=offsets)


def mixed_mesh(comm: MPI.Intracomm, level: int) -> vemx.Mesh:
    """Non-convex octagons in omega, tagged 1, and triangles around it, tagged 0."""
    n, m = 12 * 2**level, 5 * 2**level
    triangles, points, _ = vemx.create_unit_square(comm, n, n, "triangle").arrays()
    centres = points[triangles.reshape(-1, 3)].mean(axis=1)
    outside = ((centres < OMEGA[:2]) | (centres > OMEGA[2:])).any(axis=1)
    inner = vemx.create_rectangle(comm, [OMEGA[:2], OMEGA[2:]], (m, m), "nonconvex")
    octagons, inner_points, _ = inner.arrays()
    cells = [*triangles.reshape(-1, 3)[outside], *(octagons.reshape(-1, 8) + len(points))]
    tags, points = [int(len(cell) == 8) for cell in cells], np.vstack([points, inner_points])
    with warnings.catch_warnings():
        # The two parts do not match along omega's sides, and are meant to be sewn there.
        warnings.filterwarnings("ignore", "Repaired the mesh", vemx.VemxWarning)
        return vemx.create_mesh(comm, cells, points, cell_tags=tags, weld=True)
