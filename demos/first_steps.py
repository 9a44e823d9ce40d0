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
# # First steps
#
# Virtual elements are finite elements on arbitrary polygons. We solve
#
# $$-\Delta u = f \ \text{ in } \Omega, \qquad u = g \ \text{ on } \partial\Omega,$$
#
# look inside one cell, and measure how fast the error falls. If you know DOLFINx, you know nearly
# all of the code.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from mpi4py import MPI
from ufl import div, dx, grad, inner

import vemx

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## Meshes
#
# Cells may have any number of edges and need not be convex. A hanging node is one more vertex.

# %%
meshes = {
    "Voronoi": vemx.create_voronoi(comm, 64),
    "non-convex": vemx.create_unit_square(comm, 6, 6, "nonconvex"),
    "hanging nodes": vemx.refine(vemx.create_unit_square(comm, 6, 6), lambda x: x[0] + x[1] < 0.9),
}
figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for ax, (title, mesh) in zip(axes, meshes.items(), strict=True):
    vemx.plot(mesh, ax)
    ax.set_title(title)
if comm.rank == 0:
    figure.savefig(output / "meshes.png")

# %% [markdown]
# ## A solve
#
# We choose the solution, and let UFL work out its $f$. The weak form is that of finite elements:
# $\int \nabla u \cdot \nabla v = \int f v$ for all $v$ that vanish on the boundary.


# %%
def wave(x):
    return ufl.sin(5 * x[0]) * ufl.cos(3 * x[1])


def solve(mesh, k, solution):
    V = vemx.functionspace(mesh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = solution(ufl.SpatialCoordinate(mesh))
    a, L = inner(grad(u), grad(v)) * dx, -div(grad(exact)) * v * dx
    bc = vemx.dirichletbc(exact, vemx.boundary_dofs(V), V)
    return vemx.LinearProblem(a, L, bcs=[bc]).solve(), exact


uh, exact = solve(meshes["Voronoi"], 3, wave)
(value,) = vemx.Points([(0.3, 0.7)])(uh)
assert abs(value - np.sin(1.5) * np.cos(2.1)) < 1e-3

vemx.write(output / "wave.vtu", uh)
ax = vemx.plot(uh, cmap="RdBu_r")
if comm.rank == 0:
    ax.figure.savefig(output / "wave.png")
    print(f"u(0.3, 0.7) = {value:.5f}, exactly {np.sin(1.5) * np.cos(2.1):.5f}")

# %% [markdown]
# ## What is virtual
#
# Inside a cell the basis functions solve a PDE themselves, and nobody computes them. Their dofs are
# values on the edges and moments in the cell, and these suffice to project a function and its
# gradient onto polynomials. The form becomes
#
# $$a_h(u, v) = \sum_P \int_P \Pi_{k-1} \nabla u \cdot \Pi_{k-1} \nabla v
#   + S_P(u - \Pi^\nabla_k u,\ v - \Pi^\nabla_k v),$$
#
# where the stabilisation $S_P$ holds down what the projections miss. The projections keep
# polynomials as they are, so a polynomial solution of degree $k$ comes out exactly.

# %%
cell = uh.function_space.local(0)
assert np.allclose(cell.l2_projection @ cell.dof_matrix, np.eye(10))  # 10 cubic polynomials

for mesh in meshes.values():
    assert vemx.errornorm(*solve(mesh, 3, lambda x: (x[0] - 2 * x[1]) ** 3)) < 1e-11

# %% [markdown]
# ## Convergence
#
# For a smooth solution the error falls like $h^k$ in $H^1$ and like $h^{k+1}$ in $L^2$.

# %%
levels = [vemx.create_unit_square(comm, n, n, "nonconvex") for n in (5, 10, 20)]
errors = {}
for k in (1, 2, 3):
    solved = [solve(mesh, k, wave) for mesh in levels]
    for norm in ("H1", "L2"):
        errors[f"{norm}, k = {k}"] = [vemx.errornorm(*pair, norm=norm) for pair in solved]

table = vemx.convergence_table(levels, errors)
for k in (1, 2, 3):
    assert abs(table.fitted_rate(f"H1, k = {k}") - k) < 0.15
    assert abs(table.fitted_rate(f"L2, k = {k}") - (k + 1)) < 0.2

ax = table.plot()
if comm.rank == 0:
    ax.figure.savefig(output / "convergence.png")
    print(table)
