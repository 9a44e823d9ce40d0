"""Long runs that keep many results, or drop them."""

import gc
import tracemalloc

import pytest
from mpi4py import MPI
from ufl import dx

import vemx

from support import arguments, clamped, interpolated, stiffness

pytestmark = pytest.mark.parallel


def test_functions_take_no_communicators(comm):
    V, _, _ = arguments(vemx.create_unit_square(comm, 2, 2), 1)
    u, J = interpolated(V, lambda x: x[0]), vemx.Companion(V)
    kept = [u.copy() for _ in range(10_000)]
    kept[0].x.array[:] = 7.0
    assert vemx.assemble(kept[-1] * dx) == pytest.approx(0.5)
    assert not vemx.Function(V).x.array.any()
    copies = [u.projection() for _ in range(1100)] + [J(u)]
    assert vemx.assemble(copies[-1] * copies[-2] * dx) == pytest.approx(1 / 3)


@pytest.mark.long
def test_a_thousand_inverse_results_fit(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 2), 1)
    problem = vemx.InverseSourceProblem(
        stiffness(u, v), vemx.Points([(0.5, 0.5)]), V, bcs=clamped(V)
    )
    results = [problem.solve([1.0 + i], alpha=1e-4) for i in range(1000)]
    assert results[-1].predicted == pytest.approx(1000 * results[0].predicted)


@pytest.mark.long
@pytest.mark.exhausting
@pytest.mark.parametrize("kind", ["problems", "meshes"])
def test_the_limit_is_named_before_anything_breaks(comm, kind):
    _, u, v = arguments(vemx.create_unit_square(comm, 2, 2), 1)

    def make():
        if kind == "meshes":
            return arguments(vemx.create_unit_square(comm, 2, 2), 1)
        problem = vemx.LinearProblem(u * v * dx, v * dx)
        assert vemx.errornorm(problem.solve(), 1.0) < 1e-12
        return problem

    kept, taken = [], [MPI.COMM_SELF.Dup() for _ in range(1500)]
    with pytest.raises(RuntimeError, match="run out of communicators.*2,048"):
        while len(kept) < 600:
            kept.append(make())
    assert len(kept) > 10
    kept.clear()
    make()
    for copy in taken:
        copy.Free()


def test_a_dropped_companion_matrix_is_freed(comm):
    V, _, _ = arguments(vemx.create_unit_square(comm, 12, 12), 1)
    used = []
    tracemalloc.start()
    for _ in range(12):
        assert vemx.Companion(V).mat.size[1] == V.dim
        gc.collect(0)
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[-1] - used[1] < 50_000


@pytest.mark.exhausting
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="it needs several ranks")
def test_communicators_that_are_free_on_one_rank_only_do_not_count(comm):
    _, u, v = arguments(vemx.create_unit_square(comm, 2, 2), 1)
    gc.collect()
    vemx.assemble(v * dx)
    taken = []
    with pytest.raises(MPI.Exception):
        while len(taken) < 2100:
            taken.append(MPI.COMM_SELF.Dup())
    for _ in range(40):
        taken.pop(200 * comm.rank).Free()
    try:
        with pytest.raises(RuntimeError, match="run out of communicators"):
            vemx.LinearProblem(u * v * dx, v * dx).solve()
    finally:
        for copy in taken:
            copy.Free()
