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
from ufl import dot, dx, exp, grad, inner

import vemx

comm = MPI.COMM_WORLD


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
        geometry = shapely.transform(shape, lambda xy: xy.round() + np.array([512_000, 5_403_000]))
        feature = {"type": "Feature", "properties": {"name": name}}
        features.append(json.dumps(feature | {"geometry": geometry.__geo_interface__}))
    crs = json.dumps({"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}})
    head = f'{{"type": "FeatureCollection", "crs": {crs}, "features": [\n'
    if comm.rank == 0:
        (folder / "site.geojson").write_text(head + ",\n".join(features) + "\n]}\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    two_bumps(folder)
    plume(folder)
    site(folder)
