"""The quick start's numbers and files, and the data that the demos ship."""

import io
import runpy
from contextlib import chdir, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import vemx

from support import green

DEMOS = Path(__file__).parents[2] / "demos"


@pytest.fixture(scope="module")
def quickstart(tmp_path_factory):
    """The demo's variables, what it prints, and the folder of its files."""
    folder = tmp_path_factory.mktemp("quickstart")
    with chdir(folder), redirect_stdout(io.StringIO()) as printed:
        demo = runpy.run_path(str(DEMOS / "quickstart.py"))
    pyplot.close("all")
    return demo, printed.getvalue(), folder / "output"


def test_it_reports_the_error_against_greens_function(quickstart):
    demo, printed, _ = quickstart
    uh, (cx, cy) = demo["uh"], demo["c"]
    error = vemx.errornorm(uh, green(demo["mesh"], (cx, cy)), relative=True)
    assert f"Green's function: {error:.2e}" in printed

    # Green's function as a sine series in x, at a point below the load.
    x, y, n = 0.7, 0.2, np.pi * np.arange(1, 40)
    modes = np.sin(n * x) * np.sin(n * cx) * np.sinh(n * y) * np.sinh(n * (1 - cy))
    assert vemx.Points([(x, y)])(uh) == pytest.approx(np.sum(2 * modes / (n * np.sinh(n))), 1e-3)


@pytest.mark.parametrize("name", ["point_load", "source"])
def test_it_writes_a_grid_and_a_picture(quickstart, name):
    demo, _, output = quickstart
    assert vemx.read_mesh(output / f"{name}.vtu").num_cells == demo["mesh"].num_cells
    assert pyplot.imread(output / f"{name}.png").std() > 0.1


@pytest.fixture(scope="module")
def remade(tmp_path_factory):
    """A folder with the small demos' data, made anew by their script."""
    folder = tmp_path_factory.mktemp("data")
    script = runpy.run_path(str(DEMOS / "data/make_data.py"))
    script["two_bumps"](folder)
    script["plume"](folder)
    return folder


@pytest.mark.parametrize("name", ["readings.csv", "wells.csv"])
def test_a_shipped_table_is_what_its_script_makes(remade, name):
    made, shipped = (vemx.read_sensors(folder / name) for folder in (remade, DEMOS / "data"))
    assert np.array_equal(made.points, shipped.points)
    assert made.values == pytest.approx(shipped.values, abs=2e-5)


def test_the_shipped_mesh_is_what_its_script_makes(remade):
    made, shipped = (vemx.read_mesh(f / "square.off") for f in (remade, DEMOS / "data"))
    assert made.centroids() == pytest.approx(shipped.centroids(), abs=1e-8)
