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
# # First steps: meshes, a solve, and its error
#
# Virtual elements are finite elements on arbitrary polygons. In a domain $\Omega$ we solve
#
# $$-\Delta u = f \ \text{ in } \Omega, \qquad u = g \ \text{ on } \partial\Omega,$$
#
# on three kinds of mesh, and measure how fast the error falls. If you know DOLFINx, you know nearly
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
# Cells may have any number of edges, and need not be convex.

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
# Each Voronoi cell on the left is the region that is nearest to one of 64 points. The cells in the
# middle are not convex. On the right, only some squares were split. That leaves a *hanging node* in
# the side of a whole neighbour, which simply becomes a polygon with one more vertex. The colours
# mark the four sides, which boundary conditions can name.
#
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
# With 64 cells of degree 3 the wave looks smooth, although the picture shows a separate polynomial
# in each cell.
#
# ## What is virtual
#
# Inside a cell the basis functions are not polynomials, and nobody computes them. vemx holds only
# their *degrees of freedom*, or dofs: values on the edges, and integrals over the cell. These
# suffice to find the nearest polynomial of the space's degree $k$, which is called the
# *projection*. Forms and pictures use the projection in place of the function. [VEM in ten
# minutes](../docs/vem.md) explains this with drawings.
#
# The projection of a polynomial is that polynomial. We check this on one cell, where `dof_matrix`
# takes a cubic to its dofs and `l2_projection` takes them back. It follows that a cubic solution
# comes out exactly, on all three meshes.

# %%
cell = uh.function_space.local(0)
assert np.allclose(cell.l2_projection @ cell.dof_matrix, np.eye(10))  # 10 cubic polynomials

for mesh in meshes.values():
    assert vemx.errornorm(*solve(mesh, 3, lambda x: (x[0] - 2 * x[1]) ** 3)) < 1e-11

# %% [markdown]
# ## Convergence
#
# Let $h$ be the diameter of the largest cell. For a smooth solution the error of the values (the
# $L^2$ norm) falls like $h^{k+1}$, and that of the gradient (the $H^1$ norm) like $h^k$. These
# exponents are called the rates.

# %%
levels = [vemx.create_unit_square(comm, n, n, "nonconvex") for n in (5, 10, 20)]
errors = {}
for k in (1, 2, 3):
    solved = [solve(mesh, k, wave) for mesh in levels]
    for norm in ("H1", "L2"):
        errors[f"{norm}, k = {k}"] = [vemx.errornorm(*pair, norm=norm) for pair in solved]

table = vemx.convergence_table(levels, errors)
for k in (1, 2, 3):
    assert abs(table.fitted_rate(f"H1, k = {k}") - k) < 0.1
    assert abs(table.fitted_rate(f"L2, k = {k}") - (k + 1)) < 0.1

ax = table.plot()
if comm.rank == 0:
    ax.figure.savefig(output / "convergence.png")
    print(table)

# %% [markdown]
# Both axes are logarithmic, so the slope of each line is its rate. The rates are those of finite
# elements of the same degree, although the cells are not convex.
