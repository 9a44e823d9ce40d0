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
# # Where does the pollution come from?
#
# Groundwater flows east through a strip of 2 km by 1 km. Sixty wells measure the concentration $u$
# of a pollutant, with noise. With the dispersion $D$ and the water's velocity $b$, it solves
#
# $$-D\,\Delta u + b \cdot \nabla u = f.$$
#
# We want to know the source $f$: where the pollutant leaks in, how much, and how sure we can be.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely
import ufl
from mpi4py import MPI
from ufl import dot, ds, dx, grad, inner

import vemx

comm = MPI.COMM_WORLD
data = Path(globals().get("__file__", "pollution_source.py")).parent / "data"
output = Path("output")
output.mkdir(exist_ok=True)

readings = vemx.read_sensors(data / "wells.csv", comm)
wells = vemx.Points(readings.points)

# %% [markdown]
# ## The model
#
# We take $D = 0.05$ km²/year and $b = (1, 0)$ km/year. Clean water enters in the west, so $u = 0$
# there, and $\partial_n u = 0$ on the other sides. The flow makes the problem one-sided: a well
# sees what lies upstream of it.

# %%
mesh = vemx.create_rectangle(comm, [(0, 0), (2, 1)], (24, 14), "hexagon")
V = vemx.functionspace(mesh, ("VEM", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
D, b = 0.05, ufl.as_vector([1, 0])
a = D * inner(grad(u), grad(v)) * dx + dot(b, grad(u)) * v * dx
bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, "left"), V)

# %% [markdown]
# ## The source
#
# Sixty numbers cannot determine a function, so we minimise the misfit plus $\alpha B(f, f)$. The
# *regulariser* $B$ says which sources we find plausible. Here they are smooth and vary over some
# 300 m:
#
# $$B(f, f) = \int f^2 + 2 \ell^2 |\nabla f|^2 + \ell^4 |\nabla^2 f|^2,
#   \qquad \ell = 0.3 \text{ km}.$$
#
# The second derivatives need a source with a continuous slope, which `sobolev=2` gives. It lives on
# a coarser mesh of its own.
#
# For error bars we read $B$ as a *prior*: a Gaussian distribution of sources that we expect before
# we see any reading. Its covariance is $(s^2 / \alpha) B^{-1}$, where $s$ is the noise. Away from
# the boundary its variance at a point is $\sigma^2 = s^2 / (4 \pi \ell^2 \alpha)$. So we choose
# $\alpha$ by saying how strong a source would not surprise us: $\sigma = 20$ t/km²/year.

# %%
coarse = vemx.create_rectangle(comm, [(0, 0), (2, 1)], (16, 8))
F = vemx.functionspace(coarse, ("VEM", 3), sobolev=2)
f, g, length = ufl.TrialFunction(F), ufl.TestFunction(F), 0.3
B = (f * g + 2 * length**2 * inner(grad(f), grad(g))) * dx
B += length**4 * inner(grad(grad(f)), grad(grad(g))) * dx

problem = vemx.InverseSourceProblem(a, wells, F, bcs=[bc], regularizer=B)
alpha = np.mean(readings.noise**2) / (4 * np.pi * length**2 * 20**2)
result = problem.solve(readings.values, noise=readings.noise, alpha=alpha)

# %% [markdown]
# A leak cannot be negative. Saying so removes the ripples, but needs a source space whose dofs are
# values, and gives no error bars. This time the discrepancy principle chooses $\alpha$: the largest
# that still fits the readings to within their noise.

# %%
problem = vemx.InverseSourceProblem(a, wells, vemx.functionspace(mesh, ("VEM", 1)), bcs=[bc])
positive = problem.solve(readings.values, noise=readings.noise, nonnegative=True)
leak = positive.source
leak.name = "non-negative source"

figure, axes = plt.subplots(2, 2, figsize=(10, 5.5), layout="constrained")
result.state.name, result.source.name = "concentration", "smooth source"
vemx.plot(result.state, axes[0, 0], points=wells)
positive.plot_alpha(axes[0, 1])
vemx.plot(result.source, axes[1, 0], cmap="magma")
vemx.plot(leak, axes[1, 1], cmap="magma")
if comm.rank == 0:
    figure.savefig(output / "pollution_source.png")

# %% [markdown]
# At the upper left the plume drifts east past the wells. Below it, the smooth source has found the
# leak, with ripples around it. The non-negative source beside it has none. The curve at the upper
# right shows how its $\alpha$ was chosen.
#
# ## Error bars
#
# `result.std` gives the standard deviation that the readings leave to any value, mean or integral
# of $f$. We ask for the discharge of two properties, and for $f$ along a line through the leak.

# %%
properties = {"west": shapely.box(0.2, 0.2, 1, 1), "east": shapely.box(1, 0.2, 1.8, 1)}
means, areas = vemx.Averages(properties.values()), shapely.area(list(properties.values()))
discharges, deviations = areas * means(result.source), areas * result.std(means)

along = np.linspace(0, 2, 61)
line = vemx.Points([(x, 0.6) for x in along])
profile, spread = line(result.source), result.std(line)

# %% [markdown]
# The readings are synthetic (`data/make_data.py`): 5 t/year leak in around (0.6, 0.6), nearly all
# of it on the western property. So we can see whether the error bars hold the truth.

# %%
true_profile = 5 / (0.03 * np.pi) * np.exp(-((along - 0.6) ** 2) / 0.03)
assert (np.abs(discharges - [5, 0]) < 3 * deviations).all()
assert discharges[0] > 10 * deviations[0]
assert np.mean(np.abs(profile - true_profile) < 2 * spread) > 0.8

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
ax.fill_between(along, profile - 2 * spread, profile + 2 * spread, alpha=0.3, label="± 2 std")
ax.plot(along, profile, label="recovered")
ax.plot(along, true_profile, "k--", label="true")
ax.set(xlabel="x (km), at y = 0.6 km", ylabel="source (t / km² / year)")
ax.legend()
if comm.rank == 0:
    figure.savefig(output / "pollution_profile.png")
    for name, discharge, deviation in zip(properties, discharges, deviations, strict=True):
        print(f"Discharge of the {name}ern property: {discharge:.2f} ± {deviation:.2f} t/year")

# %% [markdown]
# The band is widest in the east, where no well lies downstream. It says what the wells leave open
# among the sources that the prior finds plausible, and knows nothing of a wrong $D$ or $b$. Try
# `alpha="gcv"` above: that rule picks a much stiffer prior, and its narrow band misses the peak.
#
# A last check is the balance of mass: what leaks in must flow out in the east. And the leak's
# centre of mass should be where we put it.

# %%
x, outlet = ufl.SpatialCoordinate(mesh), mesh.physical_groups["right"][1]
total = vemx.assemble(leak * dx)
centre = np.array([vemx.assemble(x[i] * leak * dx) for i in range(2)]) / total
outflow = vemx.assemble(result.state * ds(outlet))
assert abs(total / 5 - 1) < 0.05 and abs(outflow / 5 - 1) < 0.05
assert np.linalg.norm(centre - (0.6, 0.6)) < 0.05
if comm.rank == 0:
    print(f"Non-negative source: {total:.2f} t/year, centred at {centre.round(2)}")
    print(f"Outflow in the east: {outflow:.2f} t/year")
