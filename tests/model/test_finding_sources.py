"""``vemx locate`` and ``vemx invert`` on field data, with readings from closed forms."""

import json
import re

import numpy as np
import pytest
from scipy.special import exp1

import vemx
from vemx.cli import main
from vemx.parallel import on_root

X, Y = np.mgrid[0.1:1:0.2, 0.1:1:0.2].reshape(2, -1)
STEADY = 'mesh.file = "square.vtu"\nequation.diffusion = 1\nboundaries.all.value = 0\n'
IN_TIME = """
mesh.file = "square.vtu"
equation = { diffusion = 1e-3, storage = 1 }
[time]
step = 1
initial = 0
"""
CLOCK = 'start = 2024-01-01\nunit = "day"\n'


def green(x, y):
    """The solution for a unit source at (x, y), at the sensors, as a sine series in x."""
    n = np.pi * np.arange(1, 100)[:, None]
    across = np.sinh(n * np.minimum(Y, y)) * np.sinh(n * (1 - np.maximum(Y, y))) / np.sinh(n)
    return np.sum(2 * np.sin(n * X) * np.sin(n * x) * across / n, axis=0)


def noisy(values, noise):
    return values + np.random.default_rng(0).normal(0, noise, np.shape(values))


@pytest.fixture
def run(comm, folder, capfd):
    """Runs a command, and gives its status, its output and its messages, from rank 0."""
    vemx.write(folder / "square.vtu", vemx.create_unit_square(comm, 12, 12))

    def run(command, model, header, rows, *options):
        table = "\n".join([header, *(",".join(map(str, row)) for row in rows)])
        on_root(comm, lambda: (folder / "table.csv").write_text(table))
        on_root(comm, lambda: (folder / "model.toml").write_text(model or ""))
        files = [folder / ("model.toml" if model else "square.vtu"), folder / "table.csv"]
        status = main([command, *map(str, [*files, *options])])
        out, err = comm.bcast(tuple(capfd.readouterr()))
        return status, json.loads(out) if out.startswith("{") else out, err

    return run


@pytest.mark.long
def test_locate_with_limits_an_outlier_and_a_background(run, folder):
    values = noisy(2 * green(0.4, 0.6) + 5, 0.002)
    values[12] += 1
    fields = ["<5.03" if value < 5.03 else value for value in values]
    rows = zip((f"W{i}" for i in range(25)), X, Y, fields, strict=True)
    options = ["--noise", 0.002, "--robust", "--background", "--sign", "positive", "--json"]
    options += ["--support", "0.2,0.2,0.8,0.8", "-o", folder / "u.vtu"]
    status, report, err = run("locate", None, "well,x,y,value", rows, *options)
    assert (status, err) == (0, "")
    found = [*report["points"][0], *report["strengths"]]
    deviations = np.array([*report["point_std"][0], *report["strength_std"]])
    assert np.all(np.abs(np.subtract(found, [0.4, 0.6, 2])) < np.minimum(3 * deviations, 0.05))
    assert report["background"] == pytest.approx(5, abs=0.005)
    assert np.compress(report["outliers"], report["names"]).tolist() == ["W12"]
    assert report["below"] == (values < 5.03).tolist() and report["starts"] is None
    assert (folder / "u.vtu").exists()


@pytest.mark.long
def test_locate_on_a_model_prints_a_budget_and_draws(run, folder):
    rows = zip(X, Y, noisy(-3 * green(0.6, 0.4), 0.002), strict=True)
    options = ["--noise", 0.002, "--count", 1, "--plot", folder / "map.png"]
    status, out, err = run("locate", STEADY, "x,y,head", rows, *options)
    assert (status, err) == (0, "") and (folder / "map.png").exists()
    strength, flow = (
        re.search(text, out)[1] for text in (r"strength = (\S+)", r"source 0 +(-\S+)")
    )
    assert [float(strength), float(flow)] == pytest.approx([-3, -3], rel=0.02)


@pytest.mark.parallel
def test_locate_finds_nothing_in_noise(run):
    rows = zip(X, Y, noisy(0 * X, 0.01), strict=True)
    status, report, _ = run("locate", STEADY, "x,y,head", rows, "--noise", 0.01, "--json")
    assert (status, report["points"], report["strengths"]) == (0, [], [])


@pytest.mark.long
def test_locate_finds_a_start_date(run):
    """Theis's solution for a source that began on day 5, before it feels the boundary."""
    rows = []
    for day in (8, 12, 16, 20):
        spread = ((X - 0.45) ** 2 + (Y - 0.55) ** 2) / (4e-3 * (day - 5))
        values = 0.1 * exp1(spread) / 4e-3 / np.pi + np.random.default_rng(day).normal(0, 0.05, 25)
        fields = ["ND" if value < 0.2 else value for value in values]
        rows += list(zip(X, Y, [f"{day + 1}/1/2024"] * 25, fields, strict=True))[day // 4 :]
    options = ["--noise", 0.05, "--detection-limit", 0.2, "--json"]
    status, report, err = run("locate", IN_TIME + CLOCK, "x,y,date,c", rows, *options)
    assert status == 0, err
    assert report["points"] == [pytest.approx([0.45, 0.55], abs=0.01)]
    assert report["starts"] == pytest.approx([5], rel=0.05)
    began = np.datetime64(report["start_dates"][0]) - np.datetime64("2024-01-06")
    assert abs(began) < np.timedelta64(6, "h") and len(report["residuals"]) == len(rows)


@pytest.mark.parallel
def test_invert_in_time_converts_the_unit(run):
    """In a closed square, a uniform source of 3 a day gives u = 3 t."""
    rows = [(x, 0.5, hours, hours / 8) for x in (0.2, 0.5, 0.8) for hours in (24, 48)][1:]
    options = ["--alpha", 1e-8, "--probe", 0.5, 0.5, "--json"]
    status, report, _ = run("invert", IN_TIME + CLOCK, "x,y,time (h),c", rows, *options)
    assert status == 0 and report["times"] == [2, 1, 2, 1, 2]
    assert report["probes"] == pytest.approx([3], rel=0.02)
    assert report["predicted"] == pytest.approx([6, 3, 6, 3, 6], rel=0.01)


def test_invert_passes_on_limits_and_doubts_dates(run):
    """A limit far above the truth must not pull the source up."""
    values = [*(np.sin(np.pi * X) * np.sin(np.pi * Y)), "<50"]
    rows = zip([*X, 0.5], [*Y, 0.5], ["2024-01-05"] * 25 + ["2025-01-05"], values, strict=True)
    options = ["--noise", 0.001, "--probe", 0.5, 0.5, "--json"]
    status, report, err = run("invert", None, "x,y,date,value", rows, *options)
    assert status == 0 and "several times" in err and "[time]" in err
    assert report["probes"] == pytest.approx([2 * np.pi**2], rel=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "when", "options", "message"),
    [
        (None, "2024-02-03", [], "needs --noise"),
        (None, "2024-02-03", ["--support", "1,1,0,0"], "X0,Y0,X1,Y1"),
        (IN_TIME, "2024-02-03", [], "line 4: [time] has no start"),
        (IN_TIME + "start = 2024-01-01", "2024-02-03", [], "has no unit"),
        (IN_TIME + CLOCK, "2023-02-03", [], "line 7: start: A reading was taken at 2023-02-03"),
        (IN_TIME + CLOCK, "02/03/2024", [], "--date-order dmy for 2024-03-02"),
        (IN_TIME + CLOCK, "", [], "has no dates or times"),
    ],
)
def test_what_cannot_be_located_is_refused(run, model, when, options, message):
    status, _, err = run("locate", model, "x,y,date,value", [(0.5, 0.5, when, 1)], *options)
    assert status == 1 and message in err
