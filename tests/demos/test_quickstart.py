"""The quick start's numbers and files, and the data that the demos ship."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import vemx

from support import green

DEMOS = Path(__file__).parents[2] / "demos"


def test_it_reports_the_error_against_greens_function(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    demo = runpy.run_path(str(DEMOS / "quickstart.py"))
    pyplot.close("all")
    uh, (cx, cy) = demo["uh"], demo["c"]
    error = vemx.errornorm(uh, green(demo["mesh"], (cx, cy)), relative=True)
    assert f"Green's function: {error:.2e}" in capsys.readouterr().out

    # Green's function as a sine series in x, at a point below the load.
    x, y, n = 0.7, 0.2, np.pi * np.arange(1, 40)
    modes = np.sin(n * x) * np.sin(n * cx) * np.sinh(n * y) * np.sinh(n * (1 - cy))
    assert vemx.Points([(x, y)])(uh) == pytest.approx(np.sum(2 * modes / (n * np.sinh(n))), 1e-3)

    for name in ("point_load", "source"):
        assert vemx.read_mesh(f"output/{name}.vtu").num_cells == demo["mesh"].num_cells
        assert pyplot.imread(f"output/{name}.png").std() > 0.1


def test_the_shipped_data_is_what_its_script_makes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["make_data.py", str(tmp_path)])
    runpy.run_path(str(DEMOS / "data/make_data.py"), run_name="__main__")
    for name in ("readings.csv", "wells.csv"):
        made, shipped = (vemx.read_sensors(folder / name) for folder in (tmp_path, DEMOS / "data"))
        assert np.array_equal(made.points, shipped.points)
        assert made.values == pytest.approx(shipped.values, abs=2e-5)
    made, shipped = (vemx.read_mesh(f / "square.off") for f in (tmp_path, DEMOS / "data"))
    assert made.centroids() == pytest.approx(shipped.centroids(), abs=1e-8)
