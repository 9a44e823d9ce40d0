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
# # Plates under point forces: bending and stretching
#
# A thin plate of bending stiffness $D$ and Poisson's ratio $\nu$ carries a force $P$ at the point
# $c$. Its deflection $w$ solves $D \Delta^2 w = P \delta_c$. With the bending moments $M$, the weak
# form is
#
# $$\int M(w) : \nabla^2 v = P\, v(c), \qquad M(w) = D\,((1 - \nu) \nabla^2 w + \nu \Delta w\, I).$$
#
# The second derivatives $\nabla^2$ need functions with a continuous slope, which `sobolev=2` gives
# on any polygons. The point $c$ can lie anywhere. We bend a slab and a bridge, and then load a disc
# within its own plane.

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

# %%
figure, axes = plt.subplot_mosaic("AB;CC", figsize=(9, 7.5), layout="compressed")
for wh, key in zip(slabs, "AB", strict=True):
    vemx.plot(wh, axes[key], contours=6, vmin=0, vmax=1.05)
vemx.plot(largest, axes["C"], points=wheel)
if comm.rank == 0:
    figure.savefig(output / "plate.png")

# %% [markdown]
# The clamped slab leaves its edges level, and sags half as far as the simply supported one. In the
# bridge the sagging moment peaks under the wheel. For a true point force it is infinite there, so
# that peak depends on the mesh, while the deflection does not.
#
# ## A disc between two jaws
#
# A force within the plate's plane is a problem of elasticity. The displacement $u$ is a vector, and
# away from the force its stress $\sigma$ solves
#
# $$\operatorname{div} \sigma(u) = 0, \qquad
#   \sigma(u) = \mu\,(\nabla u + \nabla u^T) + \lambda \operatorname{div} u\, I,$$
#
# with Lamé's constants $\mu$ and $\lambda$. In the Brazilian test, two opposite forces squeeze a
# disc of radius 1. By symmetry a quarter of it will do, which carries half of the upper force. Its
# straight sides are on rollers: each holds one component of $u$, and leaves the other free. The arc
# is free, which needs no term.

# %%
E, nu = 1000.0, 0.3
mu, lam = E / (2 * (1 + nu)), E * nu / (1 - nu**2)  # Plane stress.


def stress(u):
    return 2 * mu * sym(grad(u)) + lam * div(u) * ufl.Identity(2)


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
# Hertz found the exact stress. It is the sum of a radial stress $-2P \cos\theta / (\pi r)$ about
# each jaw, and the even tension $P / \pi$ that frees the rim. That tension is what splits a brittle
# disc along its vertical diameter. We compare the stress away from the jaw, and the widening of the
# disc, which is $P\,(4 / \pi - 1 + \nu) / E$.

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
# The stress is a UFL expression of `uh`. To plot and write it, we interpolate it into `"DG"`, the
# space of polynomials that may jump between cells.

# %%
s = stress(uh)
shear = vemx.Function(vemx.functionspace(mesh, ("DG", 1)), name="largest shear stress")
shear.interpolate(ufl.sqrt((s[0, 0] - s[1, 1]) ** 2 / 4 + s[0, 1] ** 2))
vemx.write(output / "disc.vtu", uh, shear)

figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="compressed")
vemx.plot(uh, axes[0], points=jaw)
vemx.plot(shear, axes[1], edges=False, vmin=0, vmax=2 * P)
if comm.rank == 0:
    figure.savefig(output / "disc.png")

# %% [markdown]
# The displacement on the left and the shear stress on the right both peak under the jaw, where the
# exact ones are infinite. In the laboratory, a transparent disc shows this shear as fringes in
# polarised light.
