"""The model problem: -div(kappa grad u) = f in the unit square, with u = sin(pi x) sin(pi y)."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import ufl
from mpi4py import MPI

import vemx

comm = MPI.COMM_WORLD
AMG = {"ksp_type": "cg", "pc_type": "hypre", "pc_hypre_type": "boomeramg", "ksp_rtol": 1e-8}


def timed[T](work: Callable[[], T]) -> tuple[float, T]:
    """The time that the slowest rank takes, and the result."""
    comm.barrier()
    start = time.perf_counter()
    result = work()
    comm.barrier()
    return time.perf_counter() - start, result


def typical(work: Callable[[], Any], repeats: int) -> float:
    """The median time of some repeats."""
    return median(timed(work)[0] for _ in range(repeats))


def create(arrays: tuple[Any, Any, Any]) -> Any:
    """A mesh from arrays, with all checks."""
    return vemx.create_mesh(comm, arrays[0], arrays[1], offsets=arrays[2])


def exact(mesh: Any) -> Any:
    """The solution."""
    x, y = ufl.SpatialCoordinate(mesh)
    return ufl.sin(ufl.pi * x) * ufl.sin(ufl.pi * y)


def source(mesh: Any, variable: bool) -> tuple[Any, Any]:
    """The coefficient kappa, which is 1 or 1 + x^2 + y^2, and f."""
    x, y = ufl.SpatialCoordinate(mesh)
    kappa, u = 1 + x * x + y * y, exact(mesh)
    if not variable:
        return 1, 2 * ufl.pi**2 * u
    return kappa, 2 * ufl.pi**2 * kappa * u - ufl.inner(ufl.grad(kappa), ufl.grad(u))


def poisson(mesh: Any, k: int, variable: bool = False) -> tuple[Any, Any, list[Any]]:
    """The two forms and the boundary conditions."""
    V = vemx.functionspace(mesh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa, f = source(mesh, variable)
    a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, f * v * ufl.dx, [vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)]
