"""Measurements of large meshes: making, refining, drawing and keeping them."""

import io
from pathlib import Path
from typing import Any

from scipy.spatial import Delaunay

import vemx
from benchmarks.model import comm, create, honeycomb, poisson, timed
from benchmarks.probes import WARM_UP, extra_megabytes, load_mesh, peak_megabytes, serve


def voronoi(cells: int) -> dict[str, float]:
    """A mesh after 20 Lloyd steps, and 21 of Qhull's triangulations of its centroids."""
    vemx.create_voronoi(comm, 200)
    seconds, mesh = timed(lambda: vemx.create_voronoi(comm, cells, lloyd=20))
    points = mesh.centroids()
    return {"vemx": seconds, "qhull": sum(timed(lambda: Delaunay(points))[0] for _ in range(21))}


def memory(mesh: str, task: str) -> float:
    """What refining all cells, or drawing a Function into a PNG file, adds to the peak memory."""

    def measure(made: Any) -> float:
        if task == "refine":
            return extra_megabytes(lambda: vemx.refine(made))
        uh = vemx.Function(vemx.functionspace(made, ("VEM", 1)))
        uh.interpolate(lambda x: x[0] * x[1])
        return extra_megabytes(lambda: vemx.plot(uh).figure.savefig(io.BytesIO()))

    measure(vemx.create_unit_square(comm, 12, 12, "hexagon"))
    return measure(create(load_mesh(mesh)))


def checkpoint(cells: int, folder: str) -> None:
    """Save the mesh that `cycle` starts from."""
    vemx.save(Path(folder, "start.h5"), honeycomb(cells))


def cycle(folder: str) -> dict[str, Any]:
    """Each rank's peak memory through load, solve, estimate, refine, write and save."""

    def work() -> None:
        mesh = vemx.load(Path(folder, "start.h5"), comm).mesh
        a, L, bcs = poisson(mesh, 1)
        problem = vemx.LinearProblem(a, L, bcs=bcs)
        uh = problem.solve()
        fine = vemx.refine(mesh, vemx.mark_bulk(vemx.estimate(problem)))
        vemx.write(Path(folder, "solution.pvtu"), uh)
        vemx.save(Path(folder, "solution.h5"), uh)
        vemx.save(Path(folder, "fine.h5"), fine)

    return {"seconds": timed(work)[0], "megabytes": comm.allgather(peak_megabytes())}


def large(cells: int) -> dict[str, float]:
    """A point load at k = 1 on a honeycomb, from making the mesh to the solution."""

    def solve(count: int) -> int:
        mesh = honeycomb(count)
        a, _, bcs = poisson(mesh, 1)
        vemx.LinearProblem(a, vemx.Points([(0.43126, 0.438584)]).as_source(), bcs=bcs).solve()
        return mesh.num_cells

    solve(min(cells, WARM_UP))
    seconds, count = timed(lambda: solve(cells))
    return {"seconds": seconds / count, "megabytes": comm.allreduce(peak_megabytes())}


if __name__ == "__main__":
    serve(globals(), speaks=comm.rank == 0)
