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
# # An insulated pipe: materials and boundary conditions
#
# Hot water runs through a plastic pipe in a jacket of foam. How much heat does it lose? With the
# conductivity $\kappa$ of each material, the temperature $T$ solves
#
# $$-\operatorname{div}(\kappa \nabla T) = 0.$$
#
# We mesh a quarter of the cross-section with Gmsh, merge the triangles into a few polygons that
# keep the round borders, and compare with the textbook formula.

# %%
from pathlib import Path

import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from mpi4py import MPI
from ufl import ds, dx, grad, inner

import vemx

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

radii = 0.03, 0.045, 0.08  # m
conductivities = {"plastic": 0.4, "foam": 0.04}  # W / (m K)
transfer = 10.0  # W / (m^2 K), from the jacket to the air
water, air = 80.0, 20.0  # degrees Celsius

# %% [markdown]
# ## The geometry
#
# Gmsh's *physical groups* name the materials and the parts of the boundary. If you have a mesh file
# already, `vemx.read_mesh("pipe.msh")` takes the place of this step.

# %%
if comm.rank == 0:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.003)
    geo = gmsh.model.geo
    centre = geo.addPoint(0, 0, 0)
    east = [geo.addPoint(r, 0, 0) for r in radii]
    north = [geo.addPoint(0, r, 0) for r in radii]
    arcs = [geo.addCircleArc(p, centre, q) for p, q in zip(east, north, strict=True)]
    for i, material in enumerate(conductivities):
        outward, inward = geo.addLine(east[i], east[i + 1]), geo.addLine(north[i + 1], north[i])
        ring = geo.addCurveLoop([outward, arcs[i + 1], inward, -arcs[i]])
        geo.addPhysicalGroup(2, [geo.addPlaneSurface([ring])], name=material)
    geo.addPhysicalGroup(1, [arcs[0]], name="water")
    geo.addPhysicalGroup(1, [arcs[2]], name="air")
    geo.synchronize()
    gmsh.model.mesh.generate(2)
triangles = vemx.from_gmsh(gmsh.model, comm)
if comm.rank == 0:
    gmsh.finalize()

# %% [markdown]
# ## Merging triangles into polygons
#
# `agglomerate` merges neighbouring cells, here into about 40 polygons. The groups carry over.

# %%
mesh = vemx.agglomerate(triangles, 40)
assert np.isclose(mesh.area, triangles.area, rtol=1e-12, atol=0)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
for ax, shown in zip(axes, (triangles, mesh), strict=True):
    vemx.plot(shown, ax)
    ax.set_title(f"{shown.num_cells} cells")
if comm.rank == 0:
    figure.savefig(output / "pipe_meshes.png")

# %% [markdown]
# A polygon may have any number of edges, so the coarse mesh follows the circles as closely as the
# fine one. No polygon crosses from one material into the other.
#
# ## Three kinds of boundary condition
#
# The water fixes $T$ on the inner arc (a Dirichlet condition). On the outer arc the jacket gives
# off the heat $-\kappa\, \partial_n T = \beta\, (T - T_\text{air})$, where $\beta$ is `transfer` (a
# Robin condition). By symmetry no heat crosses the straight sides (a Neumann condition), which
# needs no term.

# %%
tag = {name: number for name, (_, number) in mesh.physical_groups.items()}
V = vemx.functionspace(mesh, ("VEM", 2))
T, v = ufl.TrialFunction(V), ufl.TestFunction(V)

a = sum(kappa * inner(grad(T), grad(v)) * dx(tag[name]) for name, kappa in conductivities.items())
a += transfer * T * v * ds(tag["air"])
L = transfer * air * v * ds(tag["air"])
bc = vemx.dirichletbc(water, vemx.boundary_dofs(V, "water"), V)
Th = vemx.LinearProblem(a, L, bcs=[bc], u=vemx.Function(V, name="temperature")).solve()

loss = 4 * vemx.assemble(transfer * (Th - air) * ds(tag["air"]))
vemx.write(output / "pipe.vtu", Th)

# %% [markdown]
# ## The check
#
# In each layer $T$ is linear in the logarithm of the radius $r$. The layers act as resistances in
# series, and the loss for each metre of pipe is
#
# $$q = \frac{T_\text{water} - T_\text{air}}{R}, \qquad
#   2\pi R = \frac{\ln(r_1 / r_0)}{\kappa_0} + \frac{\ln(r_2 / r_1)}{\kappa_1}
#   + \frac{1}{\beta r_2}.$$

# %%
layers = np.diff(np.log(radii)) / list(conductivities.values())
resistances = np.append(layers, 1 / (transfer * radii[2])) / (2 * np.pi)
exact_loss = (water - air) / resistances.sum()
at_radii = water - exact_loss * np.append(0, resistances[:2].cumsum())

r = np.linspace(1.001 * radii[0], 0.999 * radii[2], 30)
exact = np.interp(np.log(r), np.log(radii), at_radii)
computed = vemx.Points(np.outer(r, (np.cos(0.6), np.sin(0.6))))(Th)
assert abs(loss / exact_loss - 1) < 2e-3
assert np.abs(computed - exact).max() < 0.01 * (water - air)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
vemx.plot(Th, left, cmap="inferno")
right.plot(r, exact, label="exact")
right.plot(r, computed, ".", label="computed")
right.set(xlabel="r (m)", ylabel="T (°C)")
right.legend()
if comm.rank == 0:
    figure.savefig(output / "pipe_temperature.png")
    print(f"Heat loss: {loss:.3f} W/m computed, {exact_loss:.3f} W/m exact")

# %% [markdown]
# The temperature falls little in the plastic and steeply in the foam. The curve has a kink where
# the two meet, and the computed values follow it because the cells' edges lie on that circle.
