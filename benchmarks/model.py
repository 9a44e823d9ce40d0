"""The model problem: -div(kappa grad u) = f in the unit square or cube. u is a product of sines."""

import time
from collections.abc import Callable
from math import prod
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


def create(arrays: tuple[Any, ...]) -> Any:
    """A mesh from arrays, with all checks."""
    offsets = dict(zip(("offsets", "face_offsets"), arrays[2:], strict=False))
    return vemx.create_mesh(comm, *arrays[:2], **offsets)


def honeycomb(cells: int) -> Any:
    """About that many hexagons in the unit square."""
    side = round(cells**0.5)
    return vemx.create_unit_square(comm, side, side, "hexagon")


def exact(mesh: Any) -> Any:
    """The solution."""
    return prod(ufl.sin(ufl.pi * x) for x in ufl.SpatialCoordinate(mesh))


def source(mesh: Any, variable: bool) -> tuple[Any, Any]:
    """The coefficient kappa, which is 1 or 1 + |x|^2, and f."""
    kappa, u = sum((x * x for x in ufl.SpatialCoordinate(mesh)), 1), exact(mesh)
    if not variable:
        return 1, mesh.dim * ufl.pi**2 * u
    return kappa, mesh.dim * ufl.pi**2 * kappa * u - ufl.inner(ufl.grad(kappa), ufl.grad(u))


def poisson(mesh: Any, k: int, variable: bool = False) -> tuple[Any, Any, list[Any]]:
    """The two forms and the boundary conditions."""
    V = vemx.functionspace(mesh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kappa, f = source(mesh, variable)
    a = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return a, f * v * ufl.dx, [vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)]
