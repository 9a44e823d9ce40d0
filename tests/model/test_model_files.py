"""A model file gives the numbers of the same problem in Python, and of exact solutions."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
import ufl
from ufl import dot, ds, dx, grad

import vemx
from vemx.cli import main
from vemx.model.places import create_site
from vemx.model.problem import Problem
from vemx.model.reading import read_model
from vemx.parallel import on_root

DATA = Path(__file__).parents[2] / "demos/data"
PROBES = [(0.3, 0.4), (0.8, 0.9)]
EVERYTHING = """
mesh.file = "square.vtu"
[equation]
diffusion = 2
advection = [0.5, -0.25]
source = 3
storage = 0.5
[zones.7]
diffusion = [[3, 1], [1, 2]]
reaction = 0.75
source = -1
storage = 2
[boundaries]
left.value = 10
top.flux = 0.5
right = { conductance = 4, outside = 12, flux = -1 }
[wells.W]
at = [0.4, 0.6]
rate = -6
radius = 0.07
[rivers.R]
along = [[0.1, 0.1], [0.6, 0.3], [0.9, 0.2]]
stage = 11
conductance = 5
[output]
probes = [[0.3, 0.4], [0.8, 0.9]]
"""
#: Two materials in series between the values 300 and 303, so that the flow is 4.
LAYERS = """
mesh.file = "square.vtu"
equation.diffusion = 1
zones.7.diffusion = [2, 50]
boundaries = { left.value = 300, right.value = 303 }
"""


@pytest.fixture
def mesh(comm, folder):
    mesh = vemx.create_unit_square(comm, 4, 4)
    mesh.cell_tags = vemx.mark_cells(mesh, {7: lambda x: x[0] > 0.5})
    vemx.write(folder / "square.vtu", mesh)
    return mesh


@pytest.fixture
def run(folder, capfd):
    """The JSON object of a command on a model, which lies outside the working folder."""

    def run(text, *options, command="solve"):
        (folder / "model.toml").write_text(text)
        status = main([command, str(folder / "model.toml"), *map(str, options), "--json"])
        out, err = capfd.readouterr()
        assert (status, err) == (0, "")
        return json.loads(out)

    return run


def in_python(mesh):
    """The forms of EVERYTHING: m, a, the load without the well, the well, and the conditions."""
    V = vemx.functionspace(mesh, ("VEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def by_zone(west, east):
        return vemx.cell_function(mesh, [east if x > 0.5 else west for x, _ in mesh.centroids()])

    top, right = (ds(mesh.physical_groups[name][1]) for name in ("top", "right"))
    dl = vemx.LineIntegrals([[(0.1, 0.1), (0.6, 0.3), (0.9, 0.2)]]).measure
    a = dot(by_zone(2 * np.eye(2), [[3, 1], [1, 2]]) * grad(u), grad(v)) * dx
    a += (0.5 * u.dx(0) - 0.25 * u.dx(1) + by_zone(0, 0.75) * u) * v * dx
    a += 4 * u * v * right + 5 * u * v * dl
    L = by_zone(3, -1) * v * dx + 0.5 * v * top + 47 * v * right + 55 * v * dl
    bcs = [vemx.dirichletbc(10.0, vemx.boundary_dofs(V, "left"), V)]
    return by_zone(0.5, 2) * u * v * dx, a, L, vemx.Points([(0.4, 0.6)], radius=0.07), bcs


@pytest.mark.parallel
def test_a_steady_model_is_its_problem_in_python(comm, folder, mesh):
    on_root(comm, lambda: (folder / "model.toml").write_text(EVERYTHING))
    model = read_model(str(folder / "model.toml"), comm)
    found, budget = Problem(model, create_site(model, comm)).steady()
    _, a, L, well, bcs = in_python(mesh)
    problem = vemx.LinearProblem(a, L + well.as_source(-6), bcs=bcs)
    assert vemx.Points(PROBES)(found) == pytest.approx(vemx.Points(PROBES)(problem.solve()), 1e-10)
    known = {"left": -problem.flux("left"), "top": 0.5, "bottom": 0, "source": 1, "well W": -6}
    assert {name: budget[name] for name in known} == pytest.approx(known, abs=1e-9)
    assert set(budget.flows) - set(known) == {"right", "advection", "reaction", "river R"}
    assert abs(budget.imbalance) < 1e-9


@pytest.mark.parametrize("initial", ["9", pytest.param('"steady"', marks=pytest.mark.long)])
def test_a_model_in_time_is_its_problem_in_python(run, folder, mesh, initial):
    time = f"[time]\ntimes = [0.05, 0.1]\nstep = 0.05\ninitial = {initial}"
    report = run(f'{EVERYTHING}files = ["out/u.pvd", "u.vtu"]\n{time}')
    m, a, L, well, bcs = in_python(mesh)
    start = 9.0 if initial == "9" else vemx.LinearProblem(a, L, bcs=bcs).solve()
    evolution = vemx.Evolution(m, a, times=[0.05, 0.1], dt=0.05, initial=start)
    steps = evolution.run(L + well.as_source(-6), bcs)
    for found, (time, uh) in zip(report["history"], steps, strict=True):
        assert found["time"] == time and abs(found["imbalance"]) < 1e-9
        assert found["probes"] == pytest.approx(vemx.Points(PROBES)(uh), rel=1e-10)
        assert found["wells"] == pytest.approx({"W": well(uh)[0]}, rel=1e-10)
        assert found["budget"]["storage"] == pytest.approx(evolution.budget()["storage"])
    assert (folder / "out/u.pvd").read_text().count("<DataSet") == 2
    assert vemx.read_mesh(folder / "u.vtu", mesh.comm).num_cells == 16


def test_layers_in_series_and_flags_in_place_of_the_outputs(run, folder, mesh):
    outputs = 'output = { files = "not.vtu", probes = [[0, 0]] }'
    report = run(LAYERS + outputs, "--probe", 0.5, 0.3, "-o", folder / "u.vtu")
    assert report["probes"] == pytest.approx([302], abs=1e-9)
    assert report["budget"] == pytest.approx(dict(left=-4, right=4, bottom=0, top=0), abs=1e-9)
    assert (folder / "u.vtu").exists() and not (folder / "not.vtu").exists()


def test_a_value_on_all_sides_gives_way_to_a_named_one(run, mesh):
    text = LAYERS.replace("right.value", "all.value")
    assert run(text, "--probe", 0, 0.5, "--probe", 0.5, 1)["probes"] == pytest.approx([300, 303])


def test_a_robin_face_of_a_cube(run, comm, folder):
    vemx.write(folder / "cube.vtu", vemx.create_unit_cube(comm, 2, 2, 2))
    text = 'degree = 1\nmesh.file = "cube.vtu"\nequation.diffusion = [5, 7, 2]\n[boundaries]\n'
    report = run(text + "bottom.flux = 6\ntop = {conductance = 3, outside = 1}", "--probe", 1, 1, 0)
    assert report["probes"] == pytest.approx([1 + 6 / 3 + 6 / 2])
    assert report["budget"]["top"] == pytest.approx(-6)


def test_invert_finds_what_the_model_lacks(run, folder, mesh):
    """With a source of 2 the head is 300 + x (1 - x), and the model knows a quarter of it."""
    grid = np.linspace(0.1, 0.9, 5)
    rows = [(x, y, 300 + x * (1 - x)) for x in grid for y in grid]
    np.savetxt(folder / "heads.csv", rows, delimiter=",", header="x,y,value")
    text = 'mesh.file = "square.vtu"\nequation = { diffusion = 1, source = 0.5 }\n'
    text += "boundaries = { left.value = 300, right.value = 300 }"
    report = run(text, folder / "heads.csv", "--noise", 1e-5, "--probe", 0.5, 0.5, command="invert")
    assert report["probes"] == pytest.approx([1.5], rel=0.01)
    flows = dict(left=-1, right=-1, top=0, bottom=0, source=0.5) | {"recovered source": 1.5}
    assert report["budget"] == pytest.approx(flows, abs=0.01)


def test_a_bare_mesh_states_its_equation_and_doubts_readings_far_from_zero(folder, mesh, capfd):
    rows = [(x, y, 300 + 3 * x) for x in (0.1, 0.5, 0.8) for y in (0.2, 0.6)]
    np.savetxt(folder / "heads.csv", rows, delimiter=",", header="x,y,value")
    assert main(["invert", f"{folder}/square.vtu", f"{folder}/heads.csv", "--alpha", "1e-6"]) == 0
    out, err = capfd.readouterr()
    assert "-Laplace u = source, with u = 0 on the whole boundary" in out
    assert "between 300.3 and 302.4" in err and "MODEL.toml" in err


@pytest.mark.long
def test_a_well_on_a_map_has_the_drawdown_of_thiem(run, folder):
    disc = shapely.Point(5e5, 5e6).buffer(1000, quad_segs=32).__geo_interface__
    feature = {"type": "Feature", "properties": {"name": "island"}, "geometry": disc}
    (folder / "map.geojson").write_text(json.dumps(feature))
    report = run(
        'mesh = { map = "map.geojson", domain = "island", cells = 600 }\n'
        "equation.diffusion = 100\nboundaries.island.value = 50\n"
        "wells.W = { at = [5e5, 5e6], rate = -500, radius = 0.1 }"
    )
    drawdown = 500 / (2 * np.pi * 100) * np.log(1000 / 0.1)
    assert 50 - report["wells"]["W"] == pytest.approx(drawdown, rel=0.005)


@pytest.mark.long
def test_a_lake_across_the_outline_and_a_line_that_overshoots(folder, capfd):
    shapes = {
        "land": shapely.box(0, 0, 120, 50),
        "sea": shapely.box(100, -20, 200, 70),
        "west": shapely.LineString([(0, 0), (0, 100)]),
    }
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": shape.__geo_interface__}
        for name, shape in shapes.items()
    ]
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    layer = {"type": "FeatureCollection", "crs": crs, "features": features}
    (folder / "map.geojson").write_text(json.dumps(layer))
    (folder / "m.toml").write_text(
        'mesh = { map = "map.geojson", domain = "land", cells = 30 }\nequation.diffusion = 10\n'
        "boundaries = { west.flux = 2, sea = { conductance = 4, outside = 7 } }"
    )
    assert main(["solve", str(folder / "m.toml"), "--probe", "0", "20", "--json"]) == 0
    out, err = capfd.readouterr()
    assert "line 3: 50% of this line lies outside" in err
    assert json.loads(out)["probes"] == pytest.approx([7 + 2 / 4 + 2 * 100 / 10])


@pytest.mark.long
def test_the_site_gives_the_flows_of_its_map_and_writes_it(run, comm, folder):
    shutil.copy(DATA / "site.geojson", folder)
    report = run((DATA / "site.toml").read_text())
    features = json.loads((DATA / "site.geojson").read_text())["features"]
    site = {f["properties"]["name"]: shapely.geometry.shape(f["geometry"]) for f in features}
    land, clay = site["outline"].area - site["lake"].area, site["clay"].area
    flows = report["budget"]
    assert flows["source"] == pytest.approx(4e-4 * (land - clay) + 1e-5 * clay, rel=1e-8)
    assert flows["hills"] == pytest.approx(0.3 * site["hills"].length, rel=1e-8)
    assert (flows["well W1"], flows["well W2"]) == pytest.approx((-2500, -900))
    assert abs(report["imbalance"]) < 1e-4
    written = vemx.read_mesh(folder / "output/site.gpkg", comm)
    assert written.area == pytest.approx(land) and "32632" in str(written.crs)
    assert (folder / "output/site.png").read_bytes().startswith(b"\x89PNG")
