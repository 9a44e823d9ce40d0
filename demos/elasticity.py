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
# # Elasticity with a point force
#
# A force $P$ presses on the edge of an elastic plate. The displacement solves
# $-\operatorname{div} \sigma(u) = 0$, where $\sigma(u) = 2\mu\,\varepsilon(u) + \lambda
# \operatorname{div} u\, I$ and $\varepsilon$ is the symmetric gradient. It is infinite under the
# force. The load $v \mapsto P \cdot Jv(c)$ still has a meaning, since $Jv$ is continuous.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from mpi4py import MPI
from ufl import div, dx, grad, inner, sym

import vemx

comm = MPI.COMM_WORLD
output = Path("output")
output.mkdir(exist_ok=True)

E, nu = 1000.0, 0.3
mu, lam = E / (2 * (1 + nu)), E * nu / (1 - nu**2)  # Plane stress.


def stress(u):
    return 2 * mu * sym(grad(u)) + lam * div(u) * ufl.Identity(2)


# %% [markdown]
# ## A disc between two jaws
#
# In the Brazilian test, two opposite forces squeeze a disc of radius 1. By symmetry a quarter of it
# will do, which carries half of the upper force. Its straight sides are on rollers: each holds one
# component, and leaves the other free. The arc is free of traction, which needs no term.

# %%
angles = np.linspace(0, np.pi / 2, 41)
outline = [(0, 0), *zip(np.cos(angles), np.sin(angles), strict=True)]
mesh = vemx.create_voronoi(comm, 200, outline)

V = vemx.functionspace(mesh, ("VEM", 2, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = inner(stress(u), sym(grad(v))) * dx

P, jaw = 10.0, vemx.Points([(0, 1)])
rollers = [
    vemx.dirichletbc(0.0, vemx.boundary_dofs(V.sub(i), lambda x, i=i: x[i] < 1e-9), V.sub(i))
    for i in (0, 1)
]
uh = vemx.LinearProblem(a, jaw.as_source((0, -P / 2)), bcs=rollers).solve()
uh.name = "displacement"

# %% [markdown]
# ## Against Hertz's solution
#
# The exact stress is the sum of a radial stress $-2P \cos\theta / (\pi r)$ about each jaw, and the
# even tension $P / \pi$ that frees the rim. On the vertical diameter that tension is all that acts
# across, and it is what splits a brittle disc. We compare the stress away from the jaw, and the
# widening of the disc, for which the strain integrates to $P\,(4 / \pi - 1 + \nu) / E$.

# %%
x = ufl.SpatialCoordinate(mesh)
exact = P / np.pi * ufl.Identity(2)
for side in (1, -1):
    r = x - ufl.as_vector([0, side])
    exact += 2 * P / np.pi * side * r[1] * ufl.outer(r, r) / inner(r, r) ** 2

far, miss = ufl.conditional(x[1] < 0.7, 1, 0), stress(uh) - exact
squares = [vemx.assemble(far * inner(s, s) * dx(degree=4)) for s in (miss, exact)]
error = np.sqrt(squares[0] / squares[1])
widening, expected = 2 * vemx.Points([(1, 0)])(uh)[0, 0], P * (4 / np.pi - 1 + nu) / E
assert error < 0.005 and np.isclose(widening, expected, rtol=1e-3)
if comm.rank == 0:
    print(f"Relative error of the stress below y = 0.7: {error:.2e}")
    print(f"The disc widens by {widening:.4e}; exactly, by {expected:.4e}")

# %% [markdown]
# The stress is a UFL expression of `uh`. Interpolated into piecewise polynomials, it can be plotted
# and written. Lines of equal shear are the fringes that a photoelastic disc shows.

# %%
s = stress(uh)
shear = vemx.Function(vemx.functionspace(mesh, ("VEM", 1), sobolev=0), name="largest shear stress")
shear.interpolate(ufl.sqrt((s[0, 0] - s[1, 1]) ** 2 / 4 + s[0, 1] ** 2))
vemx.write(output / "disc.vtu", uh, shear)

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
vemx.plot(uh, axes[0], points=jaw)
vemx.plot(shear, axes[1], edges=False, vmin=0, vmax=2 * P)
if comm.rank == 0:
    figure.savefig(output / "disc.png")
