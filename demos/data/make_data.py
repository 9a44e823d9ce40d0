"""Remakes the data of the demos: python make_data.py [FOLDER].

The readings are synthetic. They come from finer meshes and a higher degree than the demos use, so
that no demo inverts the very model that made its data.
"""

import json
import sys
from pathlib import Path

import numpy as np
import shapely
import ufl
from mpi4py import MPI
from scipy.stats import qmc
from ufl import dot, ds, dx, exp, grad, inner

import vemx

comm = MPI.COMM_WORLD
#: The south-west corner of the site, in UTM coordinates.
CORNER = np.array([512_000, 5_403_000])


def save_readings(path, header, uh, points, noise, seed):
    """Write the values of uh at points, with Gaussian noise."""
    values = vemx.Points(points)(uh) + np.random.default_rng(seed).normal(0, noise, len(points))
    rows = [
        f"S{i + 1:02},{x:.3f},{y:.3f},{value:.5f},{noise}"
        for i, ((x, y), value) in enumerate(zip(points, values, strict=True))
    ]
    if comm.rank == 0:
        path.write_text("\n".join(["# Synthetic readings from make_data.py", header, *rows, ""]))


def scattered(count, lower, upper):
    """Irregular but evenly spread points, rounded as they are saved."""
    return qmc.scale(qmc.Halton(2, scramble=False).random(count + 1)[1:], lower, upper).round(3)


def two_bumps(folder):
    """For quickstart.py."""
    vemx.write(folder / "square.off", vemx.create_voronoi(comm, 400, seed=0))
    V = vemx.functionspace(vemx.create_unit_square(comm, 30, 34, "hexagon"), ("VEM", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(V.mesh)
    f = 100 * exp(-((x - 0.3) ** 2 + (y - 0.65) ** 2) / 0.03)
    f += 60 * exp(-((x - 0.7) ** 2 + (y - 0.3) ** 2) / 0.03)
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)
    uh = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, f * v * dx, bcs=[bc]).solve()
    points = scattered(80, (0.04, 0.04), (0.96, 0.96))
    save_readings(folder / "readings.csv", "name,x,y,value,sigma", uh, points, 0.01, seed=0)


def plume(folder):
    """For pollution_source.py."""
    mesh = vemx.create_rectangle(comm, [(0, 0), (2, 1)], (48, 28), "hexagon")
    V = vemx.functionspace(mesh, ("VEM", 3))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(mesh)
    f = 5 / (0.03 * np.pi) * exp(-((x - 0.6) ** 2 + (y - 0.6) ** 2) / 0.03)
    a = 0.05 * inner(grad(u), grad(v)) * dx + dot(ufl.as_vector([1, 0]), grad(u)) * v * dx
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, "left"), V)
    uh = vemx.LinearProblem(a, f * v * dx, bcs=[bc]).solve()
    header = "well,x (km),y (km),concentration (t/km2),sigma (t/km2)"
    points = scattered(60, (0.05, 0.03), (1.95, 0.97))
    save_readings(folder / "wells.csv", header, uh, points, 0.1, seed=1)


def site(folder):
    """For groundwater_site.py and site.toml: a made-up valley, in metres from a corner."""
    turn = np.linspace(0, 2 * np.pi, 20, endpoint=False)
    shore = np.exp(1j * turn) * (1 + 0.12 * np.sin(3 * turn))
    east = np.linspace(-100, 4150, 30)
    west = [(0, 300), (-50, 1500), (200, 2600)]
    shapes = {
        "outline": shapely.Polygon([*west, (2100, 3000), (3900, 2700), (4050, 400), (2200, 0)]),
        "hills": shapely.LineString(west),
        "lake": shapely.Polygon(np.c_[3150 + 380 * shore.real, 2100 + 260 * shore.imag]),
        "gravel": shapely.Polygon(
            [(600, 900), (2300, 750), (3300, 1200), (2400, 1550), (900, 1500)]
        ),
        "clay": shapely.Polygon([(1150, 1900), (1750, 1750), (1950, 2250), (1400, 2450)]),
        "river": shapely.LineString(np.c_[east, 560 + 140 * np.sin(east / 380)]),
        "W1": shapely.Point(1500, 1200),
        "W2": shapely.Point(2350, 1950),
    }
    features = []
    for name, shape in shapes.items():
        geometry = shapely.transform(shape, lambda xy: xy.round() + CORNER)
        feature = {"type": "Feature", "properties": {"name": name}}
        features.append(json.dumps(feature | {"geometry": geometry.__geo_interface__}))
    crs = json.dumps({"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}})
    head = f'{{"type": "FeatureCollection", "crs": {crs}, "features": [\n'
    if comm.rank == 0:
        (folder / "site.geojson").write_text(head + ",\n".join(features) + "\n]}\n")


def valley(folder):
    """The site's flow with a third well: the ground outside the clay, the head, T and R."""
    site = vemx.read_features(folder / "site.geojson", comm)
    land = site["outline"] - site["lake"]
    zones = {"sand": land, "gravel": site["gravel"], "clay": site["clay"]}
    lines = {"lake": site["lake"].boundary, "hills": site["hills"]}
    places = [site["W1"], site["W2"], shapely.Point(514_900, 5_404_450)]
    mesh = vemx.create_voronoi(comm, 3000, land, zones=zones, lines=lines, points=places, seed=1)
    V = vemx.functionspace(mesh, ("VEM", 3))
    h, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    centres = mesh.centroids()
    gravel, clay = (shapely.contains_xy(site[zone], centres) for zone in ("gravel", "clay"))
    T = vemx.cell_function(mesh, np.select([gravel, clay], [2000, 0.2], 200))
    R = vemx.cell_function(mesh, np.where(clay, 1e-5, 4e-4))
    dl = vemx.LineIntegrals([site["river"] & land]).measure
    a = T * dot(grad(h), grad(v)) * dx + 2 * h * v * dl
    L = R * v * dx + 0.3 * v * ds(mesh.physical_groups["hills"][1]) + 2 * 301 * v * dl
    L += vemx.Points(places).as_source([-2500, -900, -600])
    lake = vemx.dirichletbc(303.8, vemx.boundary_dofs(V, "lake"), V)
    return land - site["clay"], vemx.LinearProblem(a, L, bcs=[lake]).solve(), T, R


def laboratory_rows(points, dates, values):
    """Rows with a detection limit of 5 in three spellings, and with some visits skipped."""
    for (k, i), value in np.ndenumerate(values):
        result = f"{value:.1f},{'J' * int(value < 10)}"
        if value < 5:
            result = ("<5,", "5.0,U", "ND,")[k % 3]
        if (k + 2 * i) % 11:
            x, y = points[i]
            yield f"MW{i + 1:02},{x:.0f},{y:.0f},{dates[k].item():%d/%m/%Y},{result},5"


def site_readings(folder):
    """For well_and_leak.py: heads near an unknown well, and samples of a leak's plume."""
    ground, head, T, R = valley(folder)
    points = CORNER + scattered(40, (200, 500), (3800, 2600)).round()
    points = points[shapely.contains_xy(ground, points)]
    header = "well,easting (m),northing (m),head (m),sigma (m)"
    save_readings(folder / "site_heads.csv", header, head, points, 0.02, seed=2)

    V = head.function_space
    c, v, q = ufl.TrialFunction(V), ufl.TestFunction(V), -T * grad(head)
    D = 1 + 50 * ufl.sqrt(dot(q, q))
    a = (D * dot(grad(c), grad(v)) + dot(q, grad(c)) * v + R * c * v) * dx
    dates = np.datetime64("2018-03-20") + 182 * np.arange(12)
    ages = (dates - np.datetime64("2016-06-15")).astype(float)
    evolution = vemx.Evolution(5 * c * v * dx, a, times=ages, dt=30.5)
    leak = vemx.Points([(512_900, 5_404_250)]).as_source(20_000)
    points = CORNER + scattered(12, (700, 950), (1450, 1500)).round()
    wells = vemx.Points(points)
    values = np.array([wells(plume) for _, plume in evolution.run(leak)])
    values += np.random.default_rng(3).normal(0, 1.5, values.shape)
    header = "well,easting (m),northing (m),sampled,TCE (ug/L),qualifier,detection limit (ug/L)"
    rows = [
        "# Synthetic readings from make_data.py",
        header,
        *laboratory_rows(points, dates, values),
    ]
    if comm.rank == 0:
        (folder / "site_laboratory.csv").write_text("\n".join([*rows, ""]))


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    two_bumps(folder)
    plume(folder)
    site(folder)
    comm.barrier()
    site_readings(folder)
