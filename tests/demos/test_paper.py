"""The paper's experiments, the command that checks them, and their tables in the manual."""

import csv
import json
import math
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import vemx

sys.path.append(str(Path(__file__).parents[2] / "demos"))
from paper import forward, inverse, printed, report, setting
from paper.__main__ import main
from paper.comparison import Column, absolute, factor, percent

ROOT = Path(__file__).parents[2]
REFERENCE = json.loads((ROOT / "tests/reference.json").read_text())


def numbers(outcome, table):
    return {column.name: list(column.ours) for column in outcome.comparisons[table].columns}


@pytest.mark.parametrize("level", [0, 1, pytest.param(2, marks=pytest.mark.parallel), 3, 4, 5])
def test_the_fitted_recipe_gives_all_printed_point_measurements(comm, level):
    n = 2 ** (level + 1)
    expected = [printed.POINTS[f"N={count}"][level] for count in (1, 3, 5, 7)]
    found = inverse.fitted_row(vemx.create_unit_square(comm, n, n), n)
    assert found == pytest.approx(expected, rel=0, abs=1e-6)


@pytest.fixture(scope="module")
def point_experiment():
    return inverse.points(MPI.COMM_WORLD, levels=3)


@pytest.mark.parametrize("name", ["N=1", "N=3", "N=5", "N=7"])
def test_one_alpha_is_enough_once_all_sensors_are_vertices(point_experiment, name):
    found = numbers(point_experiment, "one-alpha")
    assert found[name][2] == pytest.approx(printed.POINTS[name][2], rel=1e-3)


def test_the_point_experiment_passes_its_own_checks(point_experiment):
    assert (len(point_experiment.checks()), point_experiment.failures()) == (12 + 4, [])


def test_the_smooth_load_agrees_with_an_independent_implementation(comm):
    outcome = forward.academic(comm, levels=2)
    expected = {
        "h": [0.291547594742, 0.145773797371],
        "err_1, Q=Pi": [0.262176761204, 0.132121369103],
        "err_0, Q=Pi": [0.0658452238676, 0.0172069682945],
        "err_1, Q=J": [0.262067860073, 0.132117481426],
        "err_0, Q=J": [0.064707664037, 0.0171316133218],
    }
    assert numbers(outcome, "errors") == {
        k: pytest.approx(v, rel=1e-8) for k, v in expected.items()
    }
    assert (len(outcome.checks()), outcome.failures()) == (8, [])


POLES = {"corner load": forward.CORNER_LOAD, "moved vertex": setting.MOVED_VERTEX}


@pytest.mark.parametrize(
    ("pole", "values"),
    list(zip(POLES.values(), REFERENCE["b_forward"]["green_function_at_probes"], strict=True)),
    ids=POLES,
)
def test_green_function(pole, values):
    probes = np.transpose(REFERENCE["b_forward"]["probes"])
    assert forward.green(pole)(probes) == pytest.approx(values, rel=1e-5)


def test_the_voronoi_errors_are_near_the_printed_ones(comm):
    """Green's function stands in for the paper's finest level."""
    outcome = forward.voronoi(comm, levels=3)
    _, errors = numbers(outcome, "green").values()
    assert (abs(np.log2(np.divide(errors, printed.VORONOI["err_0"][:3]))) < 1).all()
    assert outcome.checks() == []


@pytest.mark.parametrize(("levels", "expected"), [(2, 0.502809004009), (3, 0.596224555013)])
def test_the_distorted_squares_agree_with_an_independent_implementation(comm, levels, expected):
    uh = forward.distorted(comm, levels).solution
    assert vemx.Points([setting.MOVED_VERTEX])(uh) == pytest.approx([expected], rel=1e-8)


@pytest.mark.parametrize(
    ("experiment", "limit"), [(inverse.subdomains, 0.12277), (inverse.omega, 0.042817)]
)
def test_sources_from_means_converge_to_the_regularised_source(comm, experiment, limit):
    outcome = experiment(comm, levels=3)
    (study,) = outcome.studies.values()
    assert study.fitted_rate("err(m)") == pytest.approx(2, abs=0.1)
    assert inverse.extrapolated(study.errors["err_1(f)"]) == pytest.approx(limit, rel=0.02)
    if experiment is inverse.omega:
        _, exact, shifted = numbers(outcome, "integrated").values()
        assert inverse.extrapolated(exact) == pytest.approx(2.96316709, rel=5e-4)
        assert inverse.extrapolated(shifted) == pytest.approx(2.95483488, rel=5e-4)


def rounds_to(value, written):
    """Whether a number of the manual is this value, to its last digit."""
    return abs(value - float(written)) <= 0.501 * 10.0 ** -len(written.partition(".")[2])


@pytest.mark.long
@pytest.mark.parametrize("number", report.TABLES)
def test_the_manual_shows_what_a_full_run_computes(number):
    outcome = report.TABLES[number][1](MPI.COMM_WORLD)
    assert outcome.failures() == []
    section = (ROOT / "docs/paper.md").read_text().split("\n## Table ")[number]
    table = re.search(r"(?m)(^\|.*\n)+", section)[0]

    columns = next(iter(outcome.comparisons.values())).columns
    shown = zip(*(row.split("|")[1:-1] for row in table.splitlines()[2:]), strict=True)
    for column, cells in zip(columns, shown, strict=True):
        for ours, theirs, cell in zip(column.ours, column.printed, cells, strict=True):
            values = [value for value in (ours, theirs) if value is not None]
            pairs = zip(values, re.findall(r"-?[\d.]+", cell), strict=True)
            assert all(rounds_to(*pair) for pair in pairs), f"{column.name}: {values} as {cell}"

    # Fitted rates and limits stand in the sentences below the table.
    below = re.findall(r"\d\.\d\d+", section.split(table)[1])
    for check in outcome.further_checks:
        if not check.what.startswith("rate of"):
            assert any(rounds_to(check.value, written) for written in below), str(check)


@pytest.mark.parametrize(
    ("tolerance", "inside", "outside"),
    [
        (percent(15), [8.6, 11.4], [8.4, 11.6]),
        (factor(2), [5.1, 19.9], [4.9, 20.1]),
        (absolute(1e-6), [10 - 9e-7, 10 + 9e-7], [10 - 2e-6, 10 + 2e-6, math.nan, None]),
    ],
)
def test_a_number_outside_its_tolerance_is_marked(tolerance, inside, outside):
    column = Column("x", inside + outside, [10] * 6, tolerance)
    expected = [True] * len(inside) + [False] * len(outside)
    assert [check.passed for check in column.checks().values()] == expected
    assert ["!" not in line for line in column.lines()[2:]] == expected


@pytest.mark.parallel
def test_a_run_fails_when_one_number_is_off(comm, folder, monkeypatch):
    monkeypatch.setitem(printed.ACADEMIC, "err_1, Q=J", [0.26328, 0.13231 * 1.01])
    assert not report.run(comm, [1], 2, folder, progress=False)
    text = (folder / "report.txt").read_text()
    assert "Table 1, err_1, Q=J on level 2: 0.13212 is NOT in" in text
    assert "7 of 8 numbers" in text
    with pytest.raises(report.OutputError, match="report.txt.*--output"):
        report.run(comm, [1], 2, folder / "report.txt" / "paper")


def command(*arguments, cwd):
    return subprocess.run(
        [sys.executable, ROOT / "demos/paper", *arguments],
        cwd=cwd,
        env=os.environ | {"PYTHONPATH": str(ROOT), "MPIEXEC_TIMEOUT": "200"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


@pytest.mark.long
def test_the_command_starts_two_ranks_and_reports_once(tmp_path):
    done = command("1", "--levels", "2", "-n", "2", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("0.262177 0.263120") == done.stdout.count("8 of 8 numbers") == 1
    assert "Table 1: 100%" in done.stderr
    folder = tmp_path / "output/paper/1-academic"
    first, _ = csv.DictReader((folder / "errors.csv").read_text().splitlines())
    assert float(first["err_0, Q=J (vemx)"]) == pytest.approx(0.064707664037, rel=1e-8)
    assert (folder / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_the_exit_status_tells_a_failed_check_from_a_bad_folder(tmp_path, monkeypatch):
    monkeypatch.setitem(printed.ACADEMIC, "err_0, Q=J", [0.074126, 0.1])
    arguments = ["1", "--levels=2", "--no-progress", "--output"]
    assert main([*arguments, str(tmp_path)]) == 1
    assert main([*arguments, str(tmp_path / "report.txt")]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["7"], "no table 7"), (["-n", "0"], "at least 1"), (["--levels", "1"], "invalid choice")],
)
def test_bad_arguments_get_one_message(tmp_path, arguments, message):
    done = command(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count(message)) == (2, 1)
    assert not list(tmp_path.iterdir())
