# ---
# jupyter:
#   jupytext:
#     text_representation:
#       extension: .py
#       format_name: percent
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A well field, from a map to a water budget
#
# Two wells pump from a made-up valley with a lake and a river. How far does the water level fall in
# them, and where does their water come from? That level is called the head $h$, and it solves
#
# $$-\operatorname{div}(T \nabla h) = R + \text{wells} + \text{river}.$$
#
# The transmissivity $T$ says how easily the ground carries water, and the recharge $R$ is the rain
# that seeps in. The site is a GeoJSON file of named features, in UTM coordinates. Lengths are in
# metres, and times in days.

# %%
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI
from ufl import dot, ds, dx, grad

import vemx

comm = MPI.COMM_WORLD
data = Path(globals().get("__file__", "groundwater_site.py")).parent / "data"
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## The mesh
#
# The lake is cut out of the domain. The cells' edges follow the zones and the named parts of the
# boundary, and the cells shrink from about 80 m to the width of a well, where the water level
# falls steeply. The river may run across the cells.

# %%
site = vemx.read_features(data / "site.geojson", comm)
land = site["outline"] - site["lake"]
river, places = site["river"] & land, [site["W1"], site["W2"]]
zones = {"sand": land, "gravel": site["gravel"], "clay": site["clay"]}  # The later ones win.
lines = {"lake": site["lake"].boundary, "hills": site["hills"]}


def size(x):
    distance = np.min([np.hypot(x[0] - well.x, x[1] - well.y) for well in places], axis=0)
    return np.clip(0.4 * distance, 0.1, 80)


mesh = vemx.create_voronoi(comm, 1500, land, zones=zones, lines=lines, points=places, size=size)
mesh.crs = site.crs
tag = {name: number for name, (_, number) in mesh.physical_groups.items()}

# %% [markdown]
# ## The flow
#
# $T$ is 200 m²/day in the sand, 2,000 in the gravel and 0.2 in the clay. The lake holds the head at
# 303.8 m, water seeps in from the hills in the west, and the other sides are closed. Each metre of
# the river gives $C (301 - h)$ to the ground, with $C = 2$ m/day, and the measure `dl` integrates
# along it. The wells have a radius of 0.2 m.

# %%
V = vemx.functionspace(mesh, ("VEM", 2))
h, v = ufl.TrialFunction(V), ufl.TestFunction(V)
T = {"sand": 200, "gravel": 2000, "clay": 0.2}
R = {"sand": 4e-4, "gravel": 4e-4, "clay": 1e-5}
flow = sum(T[zone] * dot(grad(h), grad(v)) * dx(tag[zone]) for zone in zones)
recharge = sum(R[zone] * v * dx(tag[zone]) for zone in zones)
wells, dl = vemx.Points(places, radius=0.2), vemx.LineIntegrals([river]).measure
pumping, leakage = wells.as_source([-2500, -900]), 2 * (h - 301) * v * dl
a = flow + ufl.lhs(leakage)
L = recharge + 0.3 * v * ds(tag["hills"]) + ufl.rhs(leakage) + pumping
lake = vemx.dirichletbc(303.8, vemx.boundary_dofs(V, "lake"), V)
problem = vemx.LinearProblem(a, L, bcs=[lake])
head = problem.solve()

# %% [markdown]
# ## The budget
#
# Each row is what enters the ground, in m³/day. The flows come from the equations that were solved,
# so they balance to round-off.

# %%
budget = problem.budget({"recharge": recharge, "river": leakage, "wells": pumping})
levels = wells(head)
if comm.rank == 0:
    print(budget)
    print(f"The water stands at {levels[0]:.2f} m in W1, and at {levels[1]:.2f} m in W2.")

# %% [markdown]
# ## The map
#
# The GeoPackage holds each cell's mean head in the site's coordinate system, and opens in a GIS.

# %%
head.name = "head"
marks = {"lines": {"river": river}, "regions": [site["gravel"], site["clay"]], "points": places}
ax = vemx.plot(head, contours=12, vmin=300, labels=["W1", "W2"], **marks)
if comm.rank == 0:
    ax.figure.savefig(output / "groundwater_site.png")
vemx.write(output / "groundwater_site.gpkg", head)

# %% [markdown]
# The water flows from the hills and the white lake down to the river, and each well draws a cone
# into the head. In the gravel, the large red outline, the head is nearly level and the cone of W1
# is shallow. In the clay, the small one, the rain cannot drain and builds a mound.
#
# ## Checks
#
# The known flows must be what the map's areas and lengths give, and the lake and the river must
# make up the rest. One command does all of the above from a model file:
# `vemx solve demos/data/site.toml`.

# %%
flows, clay = budget.flows, site["clay"].area
assert abs(flows["recharge"] - (4e-4 * (land.area - clay) + 1e-5 * clay)) < 1e-4
assert abs(flows["hills"] - 0.3 * site["hills"].length) < 1e-4
assert abs(flows["wells"] + 3400) < 1e-4
assert abs(sum(flows[name] for name in ("recharge", "hills", "wells", "lake", "river"))) < 1e-4
assert abs(flows["river"] - vemx.assemble(2 * (301 - head) * dl)) < 1e-4
