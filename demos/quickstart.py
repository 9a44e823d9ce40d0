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
# # Quick start: from a source to a solution, and back
#
# This is what `./run demo` runs. All three parts are about Poisson's equation in the unit square,
#
# $$-\Delta u = f \ \text{ inside}, \qquad u = 0 \ \text{ on the boundary}.$$
#
# Think of $f$ as a source of heat and of $u$ as the temperature. First we know $f$ and compute $u$.
# Then we know only some noisy readings of $u$, and look for $f$. Files go to `output/`.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from mpi4py import MPI
from ufl import dx, exp, grad, inner, pi

import vemx

comm = MPI.COMM_WORLD
data = Path(globals().get("__file__", "quickstart.py")).parent / "data"
output = Path("output")
output.mkdir(exist_ok=True)

# %% [markdown]
# ## A point load
#
# Here $f = \delta_c$ is a unit source at the single point $c$, which need not be a vertex. The mesh
# has 400 polygons, and the virtual elements have the degree 2. The form `a` is written in UFL, as
# it would be for DOLFINx.

# %%
mesh = vemx.read_mesh(data / "square.off", comm)
V = vemx.functionspace(mesh, ("VEM", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(grad(u), grad(v)) * dx
bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)

c = (0.4, 0.55)
uh = vemx.LinearProblem(a, vemx.Points([c]).as_source(1.0), bcs=[bc]).solve()

# %% [markdown]
# To check the result we need the exact solution, which is called Green's function. That of the
# strip $0 < x < 1$ has a closed form. Its mirror images in $y = 0$ and $y = 1$, with alternating
# signs, add up to that of the square.


# %%
def green(x, y):
    """Green's function of the square, for UFL's coordinates or for numbers."""

    def strip(height):
        along = ufl.cosh(pi * (y - height))
        ratio = (along - ufl.cos(pi * (x + c[0]))) / (along - ufl.cos(pi * (x - c[0])))
        return ufl.ln(ratio) / (4 * pi)

    return sum(strip(2 * m + c[1]) - strip(2 * m - c[1]) for m in range(-2, 4))


x, y = ufl.SpatialCoordinate(mesh)
error = vemx.errornorm(uh, green(x, y), relative=True)
assert error < mesh.hmax

vemx.write(output / "point_load.vtu", uh)
ax = vemx.plot(uh)
if comm.rank == 0:
    ax.figure.savefig(output / "point_load.png")
    print(f"Point load: {mesh.num_cells} polygons, {V.dim} dofs, {comm.size} rank(s)")
    print(f"  relative L2 error against Green's function: {error:.2e}")
    print("  wrote output/point_load.vtu and output/point_load.png")

# %% [markdown]
# The solution has a sharp peak at $c$, where the exact one is infinite. Nearly all of the error
# lies in the few cells around it. [A later tutorial](rough_loads.py) refines the mesh there.
#
# ## Where is the load?
#
# Now we forget the load, and keep only 16 values of the exact solution, with noise of 0.001. vemx
# finds the fewest point sources that explain them, and gives a standard deviation for each place
# and strength.

# %%
places = np.mgrid[0.125:1:0.25, 0.125:1:0.25].reshape(2, -1).T
exact = np.array([float(green(*place)) for place in places])
measured = exact + np.random.default_rng(0).normal(0, 0.001, len(places))
found = vemx.PointSourceProblem(a, vemx.Points(places), bcs=[bc]).solve(measured, noise=0.001)

(point,), (strength,) = found.points, found.strengths
deviations = np.sqrt(found.covariances[0].diagonal())
assert np.all(np.abs([*(point - c), strength - 1]) < 3 * deviations)

ax = found.plot()
if comm.rank == 0:
    ax.figure.savefig(output / "located.png")
    print(f"Locating that load, of strength 1 at {c}, from {len(places)} noisy readings")
    print(f"  found one source at ({point[0]:.3f}, {point[1]:.3f}) +- {deviations[:2].max():.3f}")
    print(f"  its strength: {strength:.3f} +- {deviations[2]:.3f}")
    print("  wrote output/located.png")

# %% [markdown]
# The dots are the sensors, and the cross is the source that was found. It lies between the sensors,
# and is known far more closely than their spacing.
#
# ## An unknown source
#
# Now $f$ is spread out, and all we know of it are 80 noisy readings $m_i$ of $u$ at the points
# $x_i$. They were made on another mesh, by `data/make_data.py`. Many sources explain so few
# readings, so we prefer a smooth one, and minimise
#
# $$\sum_i (m_i - u(x_i))^2 + \alpha \int (f^2 + |\nabla f|^2).$$
#
# vemx chooses the weight $\alpha$ so that the misfit is as large as the noise. That rule is called
# the discrepancy principle.

# %%
readings = vemx.read_sensors(data / "readings.csv", comm)
sensors = vemx.Points(readings.points)
F = vemx.functionspace(mesh, ("VEM", 1))
problem = vemx.InverseSourceProblem(a, sensors, F, bcs=[bc])
result = problem.solve(readings.values, noise=readings.noise)

# %% [markdown]
# The readings are synthetic, so we can compare with the source that made them.

# %%
f = 100 * exp(-((x - 0.3) ** 2 + (y - 0.65) ** 2) / 0.03)
f += 60 * exp(-((x - 0.7) ** 2 + (y - 0.3) ** 2) / 0.03)
source_error = vemx.errornorm(result.source, f, relative=True)
misfit = ((result.predicted - readings.values) ** 2).mean() ** 0.5
assert abs(misfit / result.noise - 1) < 1e-6
assert source_error < 0.125

true_source = vemx.Function(F, name="true source")
true_source.interpolate(f)
result.source.name = "recovered source"
vemx.write(output / "source.vtu", true_source, result.source)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
vemx.plot(true_source, left, vmin=0, vmax=100)
vemx.plot(result.source, right, vmin=0, vmax=100, points=sensors)
if comm.rank == 0:
    figure.savefig(output / "source.png")
    print(f"Inverse problem: {len(sensors)} readings with noise {result.noise:g}")
    print(f"  alpha by the discrepancy principle: {result.alpha:.2e}")
    print(f"  relative L2 error of the recovered source: {source_error:.2e}")
    print("  wrote output/source.vtu and output/source.png")

# %% [markdown]
# On the left is the true source, and on the right the recovered one, with the sensors. Both bumps
# are in their places. They are a little lower and wider than the true ones, which is the price of
# asking for a smooth source.
