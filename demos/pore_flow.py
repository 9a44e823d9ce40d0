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
# # Stokes flow between grains
#
# Water of viscosity $\mu$ creeps through the pores of a sand. Its velocity $u$ and pressure $p$
# solve
#
# $$-\mu \Delta u + \nabla p = 0, \qquad \operatorname{div} u = 0.$$
#
# It sticks to the grains and to the walls, and a difference of pressure between the two ends drives
# it. We compute how long the water takes to pass, and the sample's permeability: $\mu$ times the
# mean velocity over the pressure gradient.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import shapely
import ufl
from mpi4py import MPI
from ufl import div, dot, dS, ds, dx, grad, inner

import vemx

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## The pores
#
# The sample is 2 long and 1 high. Each grain is a polygon with five to seven corners, and Voronoi
# cells fill the space between them.

# %%
rng = np.random.default_rng(3)
centres = [(0.35, 0.27), (0.4, 0.74), (0.8, 0.5), (1.15, 0.22), (1.2, 0.78), (1.62, 0.48)]
grains = []
for centre in centres:
    corners = rng.integers(5, 8)
    angles = 2 * np.pi * (np.arange(corners) + rng.uniform(0, 0.6, corners)) / corners
    grains.append(centre + 0.18 * np.column_stack([np.cos(angles), np.sin(angles)]))
pores = shapely.Polygon([(0, 0), (2, 0), (2, 1), (0, 1)], grains)
mesh = vemx.create_voronoi(comm, 700, pores)

# %% [markdown]
# ## The flow
#
# Each of the two fields has a space of its own. The divergence of a `"VEM-Stokes"` velocity of
# degree 2 is linear in each cell. So is a pressure from `("DG", 1)`, and therefore the second
# equation makes the divergence zero at every point. The outer pressure enters as a load on the open
# ends. It also fixes the level of $p$, which in a closed box would need `zero_mean=Q`.

# %%
V, Q = vemx.functionspace(mesh, ("VEM-Stokes", 2)), vemx.functionspace(mesh, ("DG", 1))
W = ufl.MixedFunctionSpace(V, Q)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)

mu, drop = 1.0, 1000.0
a = (mu * inner(grad(u), grad(v)) - p * div(v) - div(u) * q) * dx
L = -drop * (1 - x[0] / 2) * dot(v, n) * ds
solid = [lambda x: np.abs(x[1] - 0.5) > 0.5 - 1e-9, *(f"hole{i + 1}" for i in range(len(grains)))]
no_slip = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, solid), V)
uh, ph = vemx.LinearProblem(a, L, bcs=[no_slip]).solve()
uh.name, ph.name = "velocity", "pressure"

outlet = ufl.conditional(x[0] > 2 - 1e-9, 1, 0)
discharge = vemx.assemble(outlet * dot(uh, n) * ds)
assert np.sqrt(vemx.assemble(div(uh) ** 2 * dx)) < 1e-11
# Every cross-section carries the same water, so the integral of u_x is the length times that.
assert np.isclose(vemx.assemble(uh[0] * dx), 2 * discharge, rtol=1e-11)
if comm.rank == 0:
    print(f"Porosity {pores.area / 2:.3f}, permeability {mu * discharge * 2 / drop:.3e}")

# %% [markdown]
# ## The age of the water
#
# The time $\tau$ since the water came in solves $\operatorname{div}(\tau u) = 1$. The velocity's
# [companion](rough_loads.py) is a DOLFINx Function with the same flux through every edge, so any
# transport scheme can take it. Here each cell passes its own age downstream. If no water is lost,
# the mean age at the outlet is the volume of the pores over the discharge.

# %%
flux = vemx.Companion(V)(uh)
C = vemx.functionspace(mesh, ("DG", 0))
tau, w = ufl.TrialFunction(C), ufl.TestFunction(C)
leaving = ufl.max_value(dot(flux, n), 0) * tau
transport = (leaving("+") - leaving("-")) * ufl.jump(w) * dS + leaving * w * ds
age = vemx.LinearProblem(transport, w * dx).solve()
age.name = "age"

mean_age = vemx.assemble(outlet * age * dot(flux, n) * ds) / discharge
assert np.isclose(mean_age, pores.area / discharge, rtol=1e-8)
if comm.rank == 0:
    print(f"Mean age at the outlet: {mean_age:.3f}")

# %%
vemx.write(output / "pores.vtu", uh, ph, age)
figure, axes = plt.subplot_mosaic("AA;BC", figsize=(9, 6.5), height_ratios=(2, 1), layout="tight")
vemx.plot(uh, axes["A"], arrows=True)
vemx.plot(ph, axes["B"])
vemx.plot(age, axes["C"], edges=False)
if comm.rank == 0:
    figure.savefig(output / "pores.png")

# %% [markdown]
# The water is fastest in the throats between the grains, and that is where the pressure drops. It
# is oldest in the wake of the last grain, and along the walls.
