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
# # Rough loads and the companion $J$
#
# A virtual function $v$ is known on the edges of its polygons, but not inside them. The standard
# method therefore applies a load to its projection $\Pi v$, a polynomial on each cell. That is fine
# for $f \in L^2$. A load on a point or a line, or any other in $H^{-1}$, needs a continuous test
# function, and $\Pi v$ jumps. The companion $Jv$ is continuous, and we can compute it.

# %%
from pathlib import Path

import dolfinx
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
# ## What $J$ is
#
# $Jv$ is a finite element function on a triangulation of the polygons. It equals $v$ on their
# edges, and on each of them it has the moments of $v$ up to the degree $k$. Here is the basis
# function of one vertex, for $k = 1$.

# %%
mesh = vemx.create_voronoi(comm, 16)
V = vemx.functionspace(mesh, ("VEM", 1))
J = vemx.Companion(V)

vertices = mesh.arrays()[1]
z = vertices[np.linalg.norm(vertices - 0.5, axis=1).argmin()]
hat = vemx.Function(V)
hat.interpolate(lambda x: 1.0 * (np.hypot(x[0] - z[0], x[1] - z[1]) < 1e-9))
projected, companion = hat.projection(), J(hat)

x = ufl.SpatialCoordinate(mesh)
for polynomial in (1, x[0], x[1]):
    assert np.abs(vemx.cell_values((companion - projected) * polynomial, mesh)).max() < 1e-12
assert np.isclose(vemx.Points([z])(hat)[0], 1)

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
for ax, shown, title in zip(axes, (projected, companion), (r"$\Pi v$", "$Jv$"), strict=True):
    vemx.plot(shown, ax, points=[z], vmin=-0.2, vmax=1)
    ax.set_title(title)
if comm.rank == 0:
    figure.savefig(output / "companion.png")

# %% [markdown]
# At the marked vertex $v = Jv = 1$, while $\Pi v$ has three values, none of them 1. A point load
# there has no meaning for $\Pi v$.
#
# ## A point load
#
# `Points` applies $v \mapsto Jv(c)$. We take the boundary values of the fundamental solution
# $-\ln|x - c| / 2\pi$, so that it solves our problem. It just misses $H^1$, and its $L^2$ error
# falls like $h$.

# %%
sizes = np.array([7, 13, 25])  # On each of these, the loads have the same place in their cells.
meshes = [vemx.create_unit_square(comm, n, n, "nonconvex") for n in sizes]


def solve(V, load, boundary_values, where=None):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = vemx.dirichletbc(boundary_values, vemx.boundary_dofs(V, where), V)
    return vemx.LinearProblem(inner(grad(u), grad(v)) * dx, load, bcs=[bc]).solve()


def rate(errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


c, errors = (1 / 3, 1 / 2), []
for mesh in meshes:
    x = ufl.SpatialCoordinate(mesh)
    exact = -ufl.ln((x[0] - c[0]) ** 2 + (x[1] - c[1]) ** 2) / (4 * ufl.pi)
    peak = solve(vemx.functionspace(mesh, ("VEM", 1)), vemx.Points([c]).as_source(), exact)
    errors.append(vemx.errornorm(peak, exact))
assert abs(rate(errors) - 1) < 0.1
if comm.rank == 0:
    print(f"Point load: L2 rate {rate(errors):.2f}")

# %% [markdown]
# ## A line load
#
# A unit load along $x = s$, with $u = 0$ on the left and the right, gives a roof with its ridge on
# that line. The line cuts through the cells, so the kink limits the $H^1$ rate to $1/2$.

# %%
s, ends, errors = 1 / 3, ["left", "right"], []
line = vemx.LineIntegrals([[(s, 0), (s, 1)]]).as_source()
for mesh in meshes:
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.min_value((1 - s) * x[0], s * (1 - x[0]))
    roof = solve(vemx.functionspace(mesh, ("VEM", 1)), line, 0.0, ends)
    errors.append(vemx.errornorm(roof, exact, norm="H1"))
assert abs(rate(errors) - 0.5) < 0.1

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
peak.name, roof.name = "point load", "line load"
vemx.plot(peak, axes[0], edges=False)
vemx.plot(roof, axes[1], edges=False)
if comm.rank == 0:
    figure.savefig(output / "point_and_line.png")
    print(f"Line load: H1 rate {rate(errors):.2f}")

# %% [markdown]
# ## Any load in $H^{-1}$, and where $\Pi$ fails
#
# Every such load is $f = -\operatorname{div} F$ for some $F \in L^2$, and we write it as
# `inner(F, grad(J(v))) * dx`. With $F = (1, 0)$ to the left of $x = s$ and zero beyond, it is the
# line load again, up to the quadrature of the jump. The standard method sees $f$ only as a
# function, which is zero almost everywhere, and returns zero.

# %%
mesh = meshes[1]
V = vemx.functionspace(mesh, ("VEM", 1))
v, J, x = ufl.TestFunction(V), vemx.Companion(V), ufl.SpatialCoordinate(mesh)
F = ufl.as_vector([ufl.conditional(x[0] < s, 1, 0), 0])

roof = solve(V, line, 0.0, ends)
with_J = vemx.errornorm(solve(V, inner(F, grad(J(v))) * dx, 0.0, ends), roof, relative=True)
with_Pi = vemx.errornorm(solve(V, -div(F) * v * dx, 0.0, ends), roof, relative=True)
assert with_J < 0.02 and np.isclose(with_Pi, 1)
if comm.rank == 0:
    print(f"Relative distance from the line load: {with_J:.1e} with J, {with_Pi:.1e} with Pi")

# %% [markdown]
# One could write `inner(F, grad(v)) * dx`, which projects the gradient. That converges, but its
# result depends on $F$ and not on $f$ alone. Take $F = \operatorname{curl} \psi$ for a rough
# $\psi$: then $f = 0$, and the solution is zero. With $J$ it is, on any mesh.

# %%
psi = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.triangulation, ("Lagrange", 1)))
psi.interpolate(lambda x: np.sin(500 * x[0] * x[1]))
psi.x.scatter_forward()
F = ufl.curl(psi)

with_J = vemx.errornorm(solve(V, inner(F, grad(J(v))) * dx, 0.0), 0.0)
with_Pi = vemx.errornorm(solve(V, inner(F, grad(v)) * dx, 0.0), 0.0)
assert with_J < 1e-12 and with_Pi > 1e-3
if comm.rank == 0:
    print(f"L2 norm of the solution for f = 0: {with_J:.1e} with J, {with_Pi:.1e} with Pi")
