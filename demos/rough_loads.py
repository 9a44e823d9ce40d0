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
# # Point and line loads, and adaptive refinement
#
# We solve $-\Delta u = f$ for loads $f$ that are too rough to be functions: a point, a line, and
# the divergence of a field that jumps. In the weak form, such a load acts on the test function $v$.
# For a unit load at the point $c$ it reads
#
# $$\int \nabla u \cdot \nabla v = v(c) \quad \text{for all } v.$$
#
# But a virtual function is known only on the edges of its cells. The standard method puts the
# projection $\Pi v$ in its place, which is a polynomial in each cell and jumps between them. vemx
# uses the *companion* $Jv$, which is continuous.

# %%
from functools import partial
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
# ## What the companion is
#
# $Jv$ is a finite element function on a triangulation of the polygons. It equals $v$ on their
# edges. In each polygon it has the same integrals as $v$ against the polynomials up to the space's
# degree $k$. Here $v$ is the basis function of one vertex, for $k = 1$.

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
# `Points` gives the load $v \mapsto Jv(c)$. We take the boundary values of
# $u = -\ln|x - c| / 2\pi$, so that this is the exact solution. It is infinite at $c$, and so the
# error in the $L^2$ norm falls only like the cells' size $h$.

# %%
sizes = np.array([7, 13, 25])  # On each of these, the loads have the same place in their cells.
meshes = [vemx.create_unit_square(comm, n, n, "nonconvex") for n in sizes]


def poisson(V, load, boundary_values, where=None):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = vemx.dirichletbc(boundary_values, vemx.boundary_dofs(V, where), V)
    return vemx.LinearProblem(inner(grad(u), grad(v)) * dx, load, bcs=[bc])


def peak(mesh, c):
    x = ufl.SpatialCoordinate(mesh)
    return -ufl.ln((x[0] - c[0]) ** 2 + (x[1] - c[1]) ** 2) / (4 * ufl.pi)


def point_problem(mesh, k, c):
    V = vemx.functionspace(mesh, ("VEM", k))
    return poisson(V, vemx.Points([c]).as_source(), peak(mesh, c))


def rate(errors):
    return -np.polyfit(np.log(sizes), np.log(errors), 1)[0]


c = (1 / 3, 1 / 2)
errors = [vemx.errornorm(point_problem(mesh, 1, c).solve(), peak(mesh, c)) for mesh in meshes]
assert abs(rate(errors) - 1) < 0.01
if comm.rank == 0:
    print(f"Point load: L2 rate {rate(errors):.2f}")

# %% [markdown]
# ## Refining where the error is
#
# A higher degree does not raise that rate, because nearly all of the error sits in the few cells
# around the point. It is better to split just those cells. `adapt` takes a function that builds the
# problem on a mesh. It solves, estimates each cell's error from what the solution leaves of the
# equation there, splits the worst cells, and starts again.

# %%
c = (0.43126, 0.438584)
build = partial(point_problem, k=2, c=c)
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
# The cells shrink towards the load, and their neighbours stay whole. For comparison we also split
# all cells in every step, which is what a marking of `None` asks for.

# %%
uniform = list(vemx.adapt(build, first, max_dofs=9000, mark=lambda step: None))

figure, ax = plt.subplots(figsize=(6, 4.5), layout="compressed")
rates, least = {}, {}
for name, steps in {"uniform": uniform, "adaptive": adaptive}.items():
    errors = [vemx.errornorm(step.solution, peak(step.mesh, c)) for step in steps]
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
# With $N$ unknowns, uniform refinement gives an error like $N^{-1/2}$. Adaptive refinement starts
# faster than $N^{-3/2}$ and tends to that rate, which is the best that degree 2 can keep up even
# for a smooth solution. The estimate runs parallel to the error, about ten times above it. That
# factor depends on the problem and on the shapes of the cells, but not on their size.

# %% [markdown]
# ## A line load
#
# A unit load along the line $x = s$, with $u = 0$ on the left and the right, gives a roof with its
# ridge on that line. The line cuts through the cells, so the kink limits the rate of the gradient's
# error, in the $H^1$ norm, to $1/2$.

# %%
s, ends, errors = 1 / 3, ["left", "right"], []
line = vemx.LineIntegrals([[(s, 0), (s, 1)]]).as_source()
for mesh in meshes:
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.min_value((1 - s) * x[0], s * (1 - x[0]))
    roof = poisson(vemx.functionspace(mesh, ("VEM", 1)), line, 0.0, ends).solve()
    errors.append(vemx.errornorm(roof, exact, norm="H1"))
assert abs(rate(errors) - 0.5) < 0.1

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
spike = adaptive[-1].solution
spike.name, roof.name = "point load", "line load"
vemx.plot(spike, axes[0], edges=False, vmax=0.7)
vemx.plot(roof, axes[1], edges=False)
if comm.rank == 0:
    figure.savefig(output / "point_and_line.png")
    print(f"Line load: H1 rate {rate(errors):.2f}")

# %% [markdown]
# The point load on the left makes a narrow spike, and the line load on the right a straight ridge.
#
# ## Any rough load, and where the projection fails
#
# The roughest loads that leave $u$ a finite energy form the space $H^{-1}$. Each is
# $f = -\operatorname{div} F$ for a square-integrable field $F$, and we write it as
# `inner(F, grad(J(v))) * dx`. With $F = (1, 0)$ to the left of $x = s$ and zero beyond, it is the
# line load again, up to the quadrature of the jump. The standard method sees $f$ only as a
# function, which is zero almost everywhere, and returns zero.

# %%
mesh = meshes[1]
V = vemx.functionspace(mesh, ("VEM", 1))
v, J, x = ufl.TestFunction(V), vemx.Companion(V), ufl.SpatialCoordinate(mesh)
F = ufl.as_vector([ufl.conditional(x[0] < s, 1, 0), 0])

loads = line, inner(F, grad(J(v))) * dx, -div(F) * v * dx
roof, *others = (poisson(V, load, 0.0, ends).solve() for load in loads)
with_J, with_Pi = (vemx.errornorm(uh, roof, relative=True) for uh in others)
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

with_J = vemx.errornorm(poisson(V, inner(F, grad(J(v))) * dx, 0.0).solve(), 0.0)
with_Pi = vemx.errornorm(poisson(V, inner(F, grad(v)) * dx, 0.0).solve(), 0.0)
assert with_J < 1e-12 and with_Pi > 1e-3
if comm.rank == 0:
    print(f"L2 norm of the solution for f = 0: {with_J:.1e} with J, {with_Pi:.1e} with Pi")
