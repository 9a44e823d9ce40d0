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
# # A buried heat source
#
# Something warms a block of rock, 400 m wide and 200 m deep, that has three layers. Sixteen
# boreholes each measure the excess temperature at eight depths. Where is the source, and how strong
# is it? The script is that of a plane problem, but for the mesh and the third coordinate.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from mpi4py import MPI
from ufl import dx, grad, inner

import vemx

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## The block
#
# `extrude` stacks prisms on a mesh of polygons. The two contacts between the rocks slope, so their
# levels are functions of $x$ and $y$. Each rock is divided into a few layers of cells, and the
# cells are numbered layer by layer.

# %%
CONDUCTIVITIES = {"granite": 3.0, "shale": 1.5, "sandstone": 2.3}  # W / (m K), from the bottom up


def heights(x, layers):
    """The heights of all levels over some points, for a number of layers in each rock."""
    contacts = [-200 + 0 * x[0], -110 - 0.1 * x[0], -45 - 0.08 * x[1], 0 * x[0]]
    rocks = [np.linspace(*contacts[i : i + 2], layers, endpoint=False) for i in range(3)]
    return [*np.concatenate(rocks), contacts[-1]]


def block(columns, layers):
    """The mesh and its conductivity."""
    plan = vemx.create_voronoi(comm, columns, [(0, 0), (400, 0), (400, 400), (0, 400)])
    levels = [lambda x, i=i: heights(x, layers)[i] for i in range(3 * layers + 1)]
    mesh = vemx.extrude(plan, levels)
    values = np.repeat(list(CONDUCTIVITIES.values()), layers * plan.num_cells)
    return mesh, vemx.cell_function(mesh, values, "conductivity")


# %% [markdown]
# ## The model
#
# The excess temperature $u$ solves $-\operatorname{div}(\kappa \nabla u) = f$. It is zero at the
# surface, and no heat crosses the other sides.


# %%
def conduction(mesh, kappa, degree):
    """The bilinear form, its test function, and the condition at the surface."""
    V = vemx.functionspace(mesh, ("VEM", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    surface = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, "top"), V)
    return kappa * inner(grad(u), grad(v)) * dx, v, [surface]


# %% [markdown]
# ## The readings
#
# We make them up: a source of 5 kW, some 160 m wide and 80 m thick, lies 110 m deep. Its
# temperatures come from another mesh and a higher degree than the inversion will use, and get a
# noise of 0.03 K.

# %%
CENTRE, POWER, NOISE = np.array([230.0, 170.0, -110.0]), 5000.0, 0.03
places, depths = np.linspace(65, 335, 4), np.linspace(-180, -20, 8)
boreholes = vemx.Points([(x, y, z) for x in places for y in places for z in depths])

mesh, kappa = block(100, 2)
a, v, bcs = conduction(mesh, kappa, 2)
x, radii = ufl.SpatialCoordinate(mesh), np.array([80.0, 80.0, 40.0])
squares = sum(((x[i] - CENTRE[i]) / radii[i]) ** 2 for i in range(3))
source = POWER / np.prod(np.sqrt(np.pi) * radii) * ufl.exp(-squares)
truth = vemx.LinearProblem(a, source * v * dx, bcs=bcs).solve()
readings = boreholes(truth) + np.random.default_rng(1).normal(0, NOISE, len(boreholes))

# %% [markdown]
# ## The inversion
#
# We seek the smoothest source that fits the readings to within their noise and is nowhere negative.

# %%
mesh, kappa = block(196, 3)
a, _, bcs = conduction(mesh, kappa, 1)
problem = vemx.InverseSourceProblem(a, boreholes, vemx.functionspace(mesh, ("VEM", 1)), bcs=bcs)
result = problem.solve(readings, noise=NOISE, nonnegative=True)

found, x = result.source, ufl.SpatialCoordinate(mesh)
power = vemx.assemble(found * dx)
centre = np.array([vemx.assemble(x[i] * found * dx) for i in range(3)]) / power
assert abs(power / POWER - 1) < 0.05 and np.linalg.norm(centre - CENTRE) < 10
assert np.sqrt(np.mean(result.residuals**2)) < 1.2
if comm.rank == 0:
    print(f"A source of {power / 1000:.2f} kW, centred at {centre.round()} m")

# %% [markdown]
# The first picture shows the rocks on the block's boundary, and the others are slices through the
# true centre, which is the cross. The power and the place come out well, and so does the peak,
# whose true value is 0.0035 W/m³.

# %%
result.state.name, found.name = "excess temperature (K)", "source (W/m³)"
figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained", height_ratios=(3, 2))
vemx.plot(kappa, axes[0, 0], boundary=True, points=boreholes, cmap="copper")
vemx.plot(found, axes[0, 1], slice=("z", CENTRE[2]), points=boreholes, cmap="magma")
vemx.plot(result.state, axes[1, 0], slice=("y", CENTRE[1]), points=boreholes)
vemx.plot(found, axes[1, 1], slice=("y", CENTRE[1]), cmap="magma")
vemx.write(output / "buried_heat.vtu", result.state, found, kappa)
if comm.rank == 0:
    axes[0, 1].plot(*CENTRE[:2], "+", color="cyan", markersize=12)
    axes[1, 1].plot(*CENTRE[::2], "+", color="cyan", markersize=12)
    figure.savefig(output / "buried_heat.png")
