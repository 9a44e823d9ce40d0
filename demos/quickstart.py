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
# This is what `./run demo` runs. It solves Poisson's equation with a point load on a polygonal
# mesh, locates that load from a few noisy readings, and then recovers a smooth source. Files go to
# `output/`.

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
# We solve $-\Delta u = \delta_c$ in the unit square with $u = 0$ on its boundary, on 400 Voronoi
# cells with virtual elements of degree 2. The point $c$ need not be a vertex.

# %%
mesh = vemx.read_mesh(data / "square.off", comm)
V = vemx.functionspace(mesh, ("VEM", 2))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(grad(u), grad(v)) * dx
bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V), V)

c = (0.4, 0.55)
uh = vemx.LinearProblem(a, vemx.Points([c]).as_source(1.0), bcs=[bc]).solve()

# %% [markdown]
# The exact solution is Green's function. That of the strip $0 < x < 1$ has a closed form, and its
# mirror images in $y = 0$ and $y = 1$, with alternating signs, add up to that of the square. The
# solution has a logarithmic peak, so the $L^2$ error is of order $h$ whatever the degree.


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
# ## Where is the load?
#
# Now we forget the load, and keep only 16 values of the exact solution, with noise of 0.001. vemx
# finds the fewest point sources that explain them. In the picture, the dots are the sensors and
# the cross is the source that was found.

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
# ## An unknown source
#
# Now $-\Delta u = f$, and all we know of $f$ are 80 noisy readings $m_i$ of $u$, made on another
# mesh by `data/make_data.py`. We take the source that minimises
#
# $$\sum_i \big(m_i - u(x_i)\big)^2 + \alpha \|f\|_{H^1}^2,$$
#
# with the $\alpha$ at which the misfit is as large as the noise.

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
assert source_error < 0.25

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
