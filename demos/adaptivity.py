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
# # Refining where the error is
#
# On uniform meshes the $L^2$ error of a point load falls like $h$, or $N^{-1/2}$ for $N$ dofs,
# whatever the degree. Nearly all of it sits in the few cells around the point. A polygon does not
# mind a hanging node, so we can split just those cells and leave their neighbours whole.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import ufl
from mpi4py import MPI
from ufl import dx, grad, inner

import vemx

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## The problem, as a function of the mesh
#
# The boundary values are those of $u = -\ln|x - c| / 2\pi$, so that we know the solution.

# %%
c = (0.43126, 0.438584)


def exact(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return -ufl.ln((x[0] - c[0]) ** 2 + (x[1] - c[1]) ** 2) / (4 * ufl.pi)


def build(mesh):
    V = vemx.functionspace(mesh, ("VEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = vemx.dirichletbc(exact(mesh), vemx.boundary_dofs(V), V)
    return vemx.LinearProblem(inner(grad(u), grad(v)) * dx, vemx.Points([c]).as_source(), bcs=[bc])


# %% [markdown]
# ## Solve, estimate, mark, refine
#
# The indicator $\eta_K$ of a cell adds up what the solution leaves of the equation there: the
# residual inside, the jumps of the flux, the stabilisation, and a term for the point. `adapt`
# splits the cells that hold half of $\sum_K \eta_K^2$, and solves again.

# %%
first = vemx.create_voronoi(comm, 25)
first.facet_tags = None  # Plots would colour the tagged sides.
adaptive = list(vemx.adapt(build, first, max_dofs=3000))

figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="compressed")
for ax, step in zip(axes, (adaptive[0], adaptive[6], adaptive[-1]), strict=True):
    vemx.plot(step.mesh, ax)
    ax.set_title(f"{step.dofs} dofs")
if comm.rank == 0:
    figure.savefig(output / "adapted_meshes.png")

# %% [markdown]
# ## Against uniform refinement
#
# A marking that takes all cells gives the uniform sequence. The adaptive one tends to $N^{-3/2}$,
# which is the best that degree 2 can do even for a smooth solution.

# %%
uniform = list(vemx.adapt(build, first, max_dofs=9000, mark=lambda step: None))

figure, ax = plt.subplots(figsize=(6, 4.5), layout="compressed")
rates, least = {}, {}
for name, steps in {"uniform": uniform, "adaptive": adaptive}.items():
    errors = [vemx.errornorm(step.solution, exact(step.mesh)) for step in steps]
    columns = {f"{name}: error": errors, f"{name}: estimate": [step.estimate for step in steps]}
    table = vemx.convergence_table([step.solution for step in steps], columns, against="dofs")
    table.plot(ax)
    rates[name], least[name] = table.fitted_rate(f"{name}: error"), errors[-1]
    if comm.rank == 0:
        print(f"{name}: error {errors[-1]:.1e} with {steps[-1].dofs} dofs, rate {rates[name]:.2f}")
if comm.rank == 0:
    figure.savefig(output / "adaptive_convergence.png")
assert rates["uniform"] < 0.7 and rates["adaptive"] > 1.3
assert least["adaptive"] < least["uniform"] / 5

# %% [markdown]
# The estimate runs parallel to the error, about ten times above it. That factor depends on the
# problem and on the shapes of the cells, but not on their size.
