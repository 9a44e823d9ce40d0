"""Fill numba's cache, by using the main parts of vemx that have kernels."""

import importlib
import pkgutil
import sys
from pathlib import Path

import shapely
import ufl
from mpi4py import MPI
from numba.core.dispatcher import Dispatcher

import vemx


def exercise(mesh: vemx.Mesh, degree: int) -> None:
    """Solve a forward and an inverse problem with loads of every kind."""
    V = vemx.functionspace(mesh, ("VEM", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    a = (1 + x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + u * v * ufl.ds
    bcs = [vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)]
    sensors = (
        vemx.Points([(0.3, 0.4)])
        + vemx.LineIntegrals([[(0.1, 0.2), (0.8, 0.7)]])
        + vemx.Averages([shapely.box(0.5, 0.1, 0.8, 0.3)])
    )
    uh = vemx.LinearProblem(a, v * ufl.dx + sensors.as_source(), bcs=bcs).solve()
    vemx.errornorm(uh, x[0], norm="H1")
    F = vemx.functionspace(vemx.create_unit_square(mesh.comm, 3, 3), ("VEM", 3), sobolev=2)
    result = vemx.InverseSourceProblem(a, sensors, F, bcs=bcs).solve(sensors(uh), alpha=1e-6)
    vemx.plot(result.source)


def exercise_polyhedra(mesh: vemx.Mesh, degree: int) -> None:
    """Solve with a smooth load and a point load in 3D."""
    V = vemx.functionspace(mesh, ("VEM", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    a, point = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, vemx.Points([(0.3, 0.4, 0.5)])
    bcs = [vemx.dirichletbc(x[0], vemx.boundary_dofs(V), V)]
    uh = vemx.LinearProblem(a, x[0] * v * ufl.dx + point.as_source(), bcs=bcs).solve()
    vemx.errornorm(uh, x[0], norm="H1")


def uncached() -> list[str]:
    """The kernels that have no file in the cache."""
    missing = []
    for module in pkgutil.walk_packages(vemx.__path__, "vemx."):
        for name, kernel in vars(importlib.import_module(module.name)).items():
            if isinstance(kernel, Dispatcher) and kernel.__module__ == module.name:
                pattern = f"{module.name.rpartition('.')[2]}.{name}-*.nbc"
                if not any(Path(kernel.stats.cache_path).glob(pattern)):
                    missing.append(f"{module.name}.{name}")
    return missing


if __name__ == "__main__":
    comm = MPI.COMM_WORLD
    coarse = vemx.agglomerate(vemx.create_unit_square(comm, 12, 12, "triangle"), 20)
    vemx.mesh_quality(coarse)
    for degree in (1, 2, 3):
        exercise(vemx.refine(vemx.create_voronoi(comm, 20), [0, 1]), degree)
    exercise(vemx.refine(coarse), 2)
    for degree in (1, 2):
        exercise_polyhedra(vemx.create_voronoi(comm, 30, [(0, 0, 0), (1, 1, 1)]), degree)
        exercise_polyhedra(vemx.extrude(vemx.create_voronoi(comm, 9), [0, 0.5, 1]), degree)
    # Some kernels serve only larger meshes.
    fine = vemx.create_unit_square(comm, 40, 40)
    exercise(fine, 2)
    vemx.assemble(ufl.sin(ufl.SpatialCoordinate(fine)[0]) * ufl.dx)
    if comm.rank == 0 and (names := uncached()):
        print(f"Left to be compiled on first use: {', '.join(names)}", file=sys.stderr)
