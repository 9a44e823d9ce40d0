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
# # An unknown well, and a leak with its start date
#
# In the made-up valley of [the well field](groundwater_site.py), the water stands lower than its
# two known wells explain, and the solvent TCE has appeared in the monitoring wells. Who else is
# pumping? Where is the leak, how strong is it, and when did it begin? Both questions ask for the
# places $z_j$ and strengths $Q_j$ in a source
#
# $$f = \sum_j Q_j\,\delta(x - z_j),$$
#
# first in the equation of the flow, and then in that of the solvent. Lengths are in metres, and
# times in days. The readings are synthetic: `data/make_data.py` made them on a finer mesh with a
# higher degree.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely
import ufl
from mpi4py import MPI
from ufl import dot, ds, dx, grad

import vemx

comm = MPI.COMM_WORLD
data = Path(globals().get("__file__", "well_and_leak.py")).parent / "data"
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## The flow that we know
#
# As before, the head $h$ solves
# $-\operatorname{div}(T \nabla h) = R + \text{wells} + \text{river}$, with the transmissivity $T$
# and the recharge $R$ of each zone. The lake holds the head at 303.8 m.

# %%
site = vemx.read_features(data / "site.geojson", comm)
land = site["outline"] - site["lake"]
river, known = site["river"] & land, [site["W1"], site["W2"]]
zones = {"sand": land, "gravel": site["gravel"], "clay": site["clay"]}
lines = {"lake": site["lake"].boundary, "hills": site["hills"]}


def size(x):
    """The relative width of the cells, which is least among the monitoring wells."""
    return np.clip(np.hypot(x[0] - 513_050, x[1] - 5_404_220) / 350, 1, 2.5)


mesh = vemx.create_voronoi(comm, 500, land, zones=zones, lines=lines, size=size)
gravel, clay = (shapely.contains_xy(site[zone], mesh.centroids()) for zone in ("gravel", "clay"))
T = vemx.cell_function(mesh, np.select([gravel, clay], [2000, 0.2], 200))
R = vemx.cell_function(mesh, np.where(clay, 1e-5, 4e-4))

V = vemx.functionspace(mesh, ("VEM", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dl = vemx.LineIntegrals([river]).measure
flow = T * dot(grad(u), grad(v)) * dx + 2 * u * v * dl
load = R * v * dx + 0.3 * v * ds(mesh.physical_groups["hills"][1]) + 2 * 301 * v * dl
load += vemx.Points(known).as_source([-2500, -900])
lake = vemx.dirichletbc(303.8, vemx.boundary_dofs(V, "lake"), V)

# %% [markdown]
# ## The unknown well
#
# We look for the fewest further wells that explain the measured heads to within their noise of 2
# cm. `sign=-1` says that a well takes water out.

# %%
heads = vemx.read_sensors(data / "site_heads.csv", comm)
problem = vemx.PointSourceProblem(flow, vemx.Points(heads.points), bcs=[lake], load=load)
well = problem.solve(heads.values, noise=heads.noise, sign=-1)
if comm.rank == 0:
    print(well)

# %% [markdown]
# ## The laboratory's table
#
# The table has one row for each sample, with dates such as `20/03/2018`. Results that the
# laboratory could not detect are written `<5` or `ND`, or have the qualifier `U`, and some visits
# were skipped. `over_time` arranges the rows by time and well. Its start is a date on which we
# trust the ground to have been clean.

# %%
table = vemx.read_sensors(data / "site_laboratory.csv", comm, uses=["times", "below"])
samples = table.over_time(start="2014-01-01", unit="day")

# %% [markdown]
# ## The leak
#
# The flow $q = -T \nabla h$, now with the third well, carries the concentration $c$:
#
# $$5\,\partial_t c - \nabla \cdot (D \nabla c) + q \cdot \nabla c + R\,c
# = M\,\delta(x - z) \quad \text{for } t > t_0.$$
#
# The pores hold 5 m of water, the dispersion is $D = 1 + 50\,|q|$, and the recharge dilutes the
# solvent. We want the place $z$, the rate $M$ in mg/day and the start $t_0$. A result below the
# limit only tells the fit that $c$ is small there. The laboratory's error is 1.5 µg/L.

# %%
q = -T * grad(well.state)
D = 1 + 50 * ufl.sqrt(dot(q, q))
transport = (D * dot(grad(u), grad(v)) + dot(q, grad(u)) * v + R * u * v) * dx
evolution = vemx.Evolution(5 * u * v * dx, transport, times=samples.times, dt=182)
problem = vemx.PointSourceProblem(evolution, vemx.Points(samples.points))
leak = problem.solve(samples.values, noise=1.5, below=samples.below, missing="skip", sign=1)
began = samples.date(leak.starts[0]).astype("datetime64[D]")
if comm.rank == 0:
    print(leak)
    print(f"The leak began on {began}, give or take {leak.start_std[0]:.0f} days.")

# %% [markdown]
# ## The map

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
marks = {"lines": {"river": river}, "regions": [site["gravel"], site["clay"]]}
well.state.name, leak.state.name = "head (m)", "TCE (µg/L)"
for found, (whole, near) in zip((well, leak), axes, strict=True):
    found.plot(whole, edges=False, **marks)
    found.plot(near, edges=False, colorbar=False)
    (x, y), reach = found.points[0], 5 * found.point_std[0].max()
    near.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), title="close-up")
axes[1, 0].set(xlim=(512_500, 513_700), ylim=(5_403_800, 5_404_650))
if comm.rank == 0:
    figure.savefig(output / "well_and_leak.png")

# %% [markdown]
# Above is the head with the third well. Below is the plume on the day of the last samples, which
# drifts east through the gravel. White dots are the measuring wells. Each ellipse holds its source
# with a probability of 95 %. The ellipses are small, so the right column shows them close up. The
# leak's ellipse takes the flow as known, so it leaves out the doubt about the third well.
#
# ## Checks
#
# The readings came from a well that pumps 600 m³/day, and from a leak of 20 g/day since 15 June
# 2016. Each must be found alone, and within three of its reported standard deviations.

# %%
for found, truth in ((well, (514_900, 5_404_450, -600)), (leak, (512_900, 5_404_250, 20_000))):
    assert len(found.points) == 1
    errors = np.append(found.points[0], found.strengths[0]) - truth
    assert np.all(np.abs(errors) < 3 * np.sqrt(found.covariances[0].diagonal()))
assert abs(leak.starts[0] - samples.time("2016-06-15")) < 3 * leak.start_std[0]
