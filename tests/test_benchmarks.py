"""The benchmarks still run, and solve the problem that they claim to. Nothing here is timed."""

import numpy as np
import pytest

from benchmarks import cases, meshes, solves, targets, whole_run
from benchmarks.processes import Bench


class InProcess(Bench):
    def vemx(self, case, ranks=1, **arguments):
        module, _, name = case.rpartition(".")
        return getattr({"": cases, "meshes": meshes, "solves": solves}[module], name)(**arguments)


@pytest.mark.parametrize("variable", [False, True])
def test_the_model_problem_converges_to_its_solution(tmp_path, variable):
    bench = InProcess(400, 1, tmp_path)
    coarse, fine = (cases.error(bench.mesh(divisor), 2, variable) for divisor in (4, 1))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    "group",
    ["reassembly", "multigrid", "large", "points", "locate", "direct", "voronoi", "balance"],
)
def test_a_group_gives_its_rows(tmp_path, monkeypatch, group):
    monkeypatch.setattr(targets, "DEGREES", (2,))
    rows = list(targets.GROUPS[group](InProcess(100, 1, tmp_path)))
    assert rows and all(np.isfinite(row.figure) for row in rows)


def test_the_default_solver_is_compared_with_a_solver_of_the_same_problem(tmp_path, monkeypatch):
    monkeypatch.setattr(whole_run, "DEGREES", (2,))
    *_, difference = whole_run.default(InProcess(100, 1, tmp_path))
    assert difference.figure < 1e-11


def test_a_row_says_whether_its_target_is_met():
    assert str(targets.Row("a", "b", 4.9, 5, at_least=True)) == "| a | b | 4.9 | ≥ 5 | missed |"
    assert str(targets.Row("a", "b", 4.9, 5)) == "| a | b | 4.9 | ≤ 5 | met |"
