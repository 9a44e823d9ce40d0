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
# # A moving heat source: time steps
#
# A torch of power $q$ circles over an insulated plate. With the diffusivity $\kappa$ and the
# torch's place $c(t)$, the temperature $u$ starts from zero and solves
#
# $$\partial_t u - \kappa \Delta u = q\,\delta_{c(t)}.$$
#
# The mesh knows nothing of the path. The load acts on the [companion](rough_loads.py) $Jv$ of the
# test function, so it changes continuously when the torch passes from cell to cell.

# %%
from pathlib import Path

import dolfinx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from mpi4py import MPI
from ufl import dx, grad, inner

import vemx

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

kappa, power, duration, steps = 0.05, 2.0, 0.75, 100
dt = duration / steps


def path(t):
    return 0.5 + 0.3 * np.array([np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])


# %% [markdown]
# ## One step
#
# The Crank-Nicolson scheme takes the diffusion and the torch at the middle of the step. `uh` is the
# temperature before the step, and `u` the one after it. The torch's place is a Constant, which each
# solve reads anew. Insulated walls need no boundary condition.

# %%
mesh = vemx.create_voronoi(comm, 200)
V = vemx.functionspace(mesh, ("VEM", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
uh, place = vemx.Function(V, name="temperature"), dolfinx.fem.Constant(mesh, path(0))

F = (u - uh) / dt * v * dx + kappa * inner(grad((u + uh) / 2), grad(v)) * dx
F -= vemx.Points(place).as_source(power)
problem = vemx.LinearProblem(ufl.lhs(F), ufl.rhs(F), u=uh)

# %% [markdown]
# ## The loop
#
# Each solve overwrites `uh`, the old value of the next step. The matrix is factored once. Every
# tenth step goes into a series that ParaView can open while the loop is running.

# %%
probe = (0.55, 0.45)
thermometer, readings = vemx.Points([probe]), []
with vemx.TimeSeries(output / "torch.pvd") as series:
    for step in range(1, steps + 1):
        place.value = path((step - 0.5) * dt)
        problem.solve()
        readings.append(thermometer(uh)[0])
        if step % 10 == 0:
            series.write(uh, time=step * dt)

# %% [markdown]
# ## Two checks
#
# The plate must hold all the heat that was put in, to round-off. And the exact temperature is
# known: it is a sum of Gaussians that spread from each point of the path, and from its mirror
# images in the walls.

# %%
heat = vemx.assemble(uh * dx)
assert np.isclose(heat, power * duration, rtol=1e-12, atol=0)


def exact(t, n=400):
    ages = (np.arange(n) + 0.5) * t / n
    c, spread = path(t - ages), 4 * kappa * ages
    images = np.array([2 * m + sign * c for m in (-1, 0, 1) for sign in (1, -1)])
    kernels = np.exp(-((images - np.array(probe)[:, None]) ** 2) / spread).sum(axis=0)
    return power * t * np.mean(kernels.prod(axis=0) / (np.pi * spread))


times = dt * np.arange(1, steps + 1)
expected = np.array([exact(t) for t in times])
error = np.abs(readings - expected).max() / expected.max()
assert error < 0.005

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
vemx.plot(uh, axes[0], points=thermometer, cmap="inferno", edges=False)
if comm.rank == 0:
    axes[0].plot(*path(np.linspace(0, duration)), "w:")
    axes[1].plot(times, expected, label="exact")
    axes[1].plot(times[::3], readings[::3], ".", label="vemx")
    axes[1].set(xlabel="time", title="temperature at the marked point")
    axes[1].legend()
    figure.savefig(output / "torch.png")
    print(f"Heat in the plate: {heat:.12f}; put in: {power * duration:.12f}")
    print(f"Largest error of the thermometer, over its largest reading: {error:.2e}")

# %% [markdown]
# On the left the torch has gone three quarters of the way round the dotted circle, and trails a
# fading wake. On the right, the thermometer at the marked point follows the exact temperature to
# within 0.5 % of its largest value.
