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
# # A plate under a point load
#
# A thin plate of bending stiffness $D$ carries a force $P$ at the point $c$. Its deflection solves
# $D \Delta^2 w = P \delta_c$. With the bending moments
# $M(w) = D\,((1 - \nu) \nabla^2 w + \nu \Delta w\, I)$, the weak form is
# $\int M(w) : \nabla^2 v = P\, v(c)$.
#
# That needs functions with a continuous slope, which `sobolev=2` gives on any polygons. A virtual
# function is not known inside a cell, so the load acts on its companion $Jv$, which is. The point
# $c$ can therefore lie anywhere.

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

side, P = 6.0, 1e5  # In metres and newtons.
E, nu, thickness = 3e10, 0.2, 0.25  # A concrete slab.
D = E * thickness**3 / (12 * (1 - nu**2))


def moments(w):
    return D * ((1 - nu) * grad(grad(w)) + nu * div(grad(w)) * ufl.Identity(2))


def bend(W, point, dofs):
    """The solved problem of a plate that is held at some dofs."""
    w, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    a, bc = inner(moments(w), grad(grad(v))) * dx, vemx.dirichletbc(0.0, dofs, W)
    problem = vemx.LinearProblem(a, point.as_source(P), bcs=[bc])
    problem.solve()
    return problem


# %% [markdown]
# ## A square slab, clamped and simply supported
#
# A clamped edge can neither sink nor turn. A simply supported one can turn, which `derivatives=0`
# says. The classical tables give the deflection under a central load as 0.00561 and 0.01160 times
# $P a^2 / D$, for the side $a$. The solution is least smooth under the load, so the mesh is graded
# towards it.

# %%
middle = [(side / 2, side / 2)]
square = vemx.create_voronoi(comm, 200, [(0, 0), (side, 0), (side, side), (0, side)], points=middle)
W, centre = vemx.functionspace(square, ("VEM", 4), sobolev=2), vemx.Points(middle)

slabs = []
for name, derivatives, table in [("clamped", 1, 0.00561), ("simply supported", 0, 0.01160)]:
    wh = bend(W, centre, vemx.boundary_dofs(W, derivatives=derivatives)).u
    (sag,) = centre(wh)
    assert np.isclose(sag, table * P * side**2 / D, rtol=2e-3)
    if comm.rank == 0:
        print(f"{name}: {1e3 * sag:.4f} mm, or {sag * D / (P * side**2):.6f} P a^2 / D")
    wh.x.array[:] *= 1e3
    wh.name = f"{name}: deflection in mm"
    slabs.append(wh)

# %% [markdown]
# ## A skew bridge
#
# This deck rests on its two slanted ends, and its long sides are free, which needs no term. A wheel
# stands off the centre. The two reactions add up to the load, and the balance of moments about one
# support gives the share of the other.

# %%
span, width, shift = 10.0, 5.0, 2.5
deck = vemx.create_voronoi(comm, 200, [(0, 0), (span, 0), (span + shift, width), (shift, width)])
W, wheel = vemx.functionspace(deck, ("VEM", 4), sobolev=2), vemx.Points([(7.0, 1.5)])


def along(x):
    """The fraction of the way from the left support to the right one."""
    return (x[0] - shift * x[1] / width) / span


ends = [lambda x: along(x) < 1e-9, lambda x: along(x) > 1 - 1e-9]
bridge = bend(W, wheel, vemx.boundary_dofs(W, ends, derivatives=0))
left, right = (bridge.flux(end) for end in ends)
assert np.isclose(left + right, P) and np.isclose(right, P * along((7.0, 1.5)))
if comm.rank == 0:
    print(f"The supports carry {left / 1e3:.2f} kN and {right / 1e3:.2f} kN")

M = -moments(bridge.u) / 1e3  # With this sign, a moment that makes the deck sag is positive.
largest = vemx.Function(vemx.functionspace(deck, ("DG", 2)), name="sagging moment in kNm/m")
largest.interpolate(ufl.tr(M) / 2 + ufl.sqrt((M[0, 0] - M[1, 1]) ** 2 / 4 + M[0, 1] ** 2))
vemx.write(output / "bridge.vtu", bridge.u, largest, resolved=True)

# %% [markdown]
# The clamped slab leaves its edges level, and sags half as far as the simply supported one. In the
# bridge the sagging moment peaks under the wheel. For a true point force it is infinite there, so
# that peak depends on the mesh, while the deflection does not.

# %%
figure, axes = plt.subplot_mosaic("AB;CC", figsize=(9, 7.5), layout="compressed")
for wh, key in zip(slabs, "AB", strict=True):
    vemx.plot(wh, axes[key], contours=6, vmin=0, vmax=1.05)
vemx.plot(largest, axes["C"], points=wheel)
if comm.rank == 0:
    figure.savefig(output / "plate.png")
