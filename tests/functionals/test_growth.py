"""Slanted cells and cells with many vertices: right values, in memory that grows linearly."""

import tracemalloc

import numpy as np
import pytest
import shapely
from mpi4py import MPI

import vemx

from support import interpolated, randomised


def circle(count):
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


def discs(comm, vertices, count=1):
    points = np.concatenate([np.add(circle(vertices), (3 * i, 0)) for i in range(count)])
    return vemx.create_mesh(comm, np.arange(len(points)).reshape(count, -1), points)


def slanted(comm, count):
    """Strips between (0, 0), (1, 0), (2, 1) and (1, 1)."""
    bottom, i = np.linspace((0, 0), (1, 0), count + 1), np.arange(count)[:, None]
    cells = np.add(i, (0, 1, count + 2, count + 1))
    return vemx.create_mesh(comm, cells, np.vstack([bottom, bottom + 1]))


def scattered(count):
    return np.random.default_rng(0).uniform(0.1, 0.6, (count, 2))


def linear(x):
    return 1 + 2 * x[0] - 3 * x[1]


def read_exactly(mesh, points, family="VEM"):
    """Points, and small squares and a polyline around them, read a linear function."""
    uh = interpolated(vemx.functionspace(mesh, (family, 1)), linear)
    assert np.allclose(vemx.Points(points)(uh), linear(points.T))
    load = vemx.assemble(vemx.Points(points).as_source(), space=uh.function_space)
    assert load.dot(uh.x.petsc_vec) == pytest.approx(linear(points.T).sum())
    squares = shapely.buffer(shapely.points(points[::10]), 0.1 / len(points), quad_segs=1)
    assert np.allclose(vemx.Averages(squares)(uh), linear(points[::10].T))
    integral = np.linalg.norm(points[1] - points[0]) * linear(points[:2].mean(axis=0))
    assert vemx.LineIntegrals([points[:2]])(uh) == pytest.approx([integral])


JOBS = {
    "discs": lambda comm, n: discs(comm, n // 2, 4),
    "slanted": lambda comm, n: read_exactly(slanted(comm, n), scattered(n) @ [(1, 0), (1, 1)]),
    "one cell": lambda comm, n: read_exactly(discs(comm, n // 4), scattered(n)),
}


def peak(job, size):
    tracemalloc.start()
    try:
        job(MPI.COMM_SELF, size)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_memory_grows_linearly(job):
    job(MPI.COMM_SELF, 160)
    assert peak(job, 1600) < 15 * peak(job, 160)


@pytest.mark.long
def test_a_fine_outline_takes_linear_memory():
    def job(comm, count):
        mesh = vemx.create_voronoi(comm, 100, circle(count), lloyd=2)
        assert mesh.area == pytest.approx(count / 2 * np.sin(2 * np.pi / count))

    job(MPI.COMM_SELF, 2000)
    assert peak(job, 20_000) < 15 * peak(job, 2000)


@pytest.mark.parallel
@pytest.mark.parametrize("family", ["VEM", "DG"])
def test_hard_cells_are_read_exactly(comm, family):
    read_exactly(slanted(comm, 50), scattered(50) @ [(1, 0), (1, 1)], family)
    read_exactly(discs(comm, 50), np.vstack([scattered(30), (0, 0)]), family)


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("VEM", 1), ("VEM", 3, (2,)), ("NCVEM", 2)])
def test_many_points_in_a_cell_read_and_load_as_they_do_one_by_one(comm, element):
    V = vemx.functionspace(discs(comm, 40, 2), element)
    few = np.vstack([scattered(2), (3.2, 0.1), circle(40)[:2].mean(axis=0)])
    many, uh = vemx.Points(few.repeat(30, axis=0)), randomised(V)
    expected = vemx.Points(few)(uh)
    assert np.allclose(many(uh)[::30], expected, atol=1e-11)
    assert np.allclose((many + many)(uh)[:120:30], expected, atol=1e-11)
    load = vemx.assemble(many.as_source(np.ones(V.shape)), space=V)
    assert load.dot(uh.x.petsc_vec) == pytest.approx(30 * expected.sum())


def test_a_slanted_cell_that_lies_in_another_is_refused(comm):
    outer = np.array([(0, 0), (0.01, 0), (1.01, 1), (1, 1)])
    inner = (outer + outer.mean(axis=0)) / 2
    with pytest.raises(vemx.MeshError, match="Cells 0 and 1 overlap"):
        vemx.create_mesh(comm, [range(4), range(4, 8)], np.vstack([outer, inner]))
