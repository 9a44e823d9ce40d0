"""Darcy's and Stokes's problems, as the tests of the two flux families pose them."""

import numpy as np
import ufl
from ufl import div, dot, ds, dx, grad, inner

import vemx

from support import clamped, polynomial


def norm(expression, mesh, measure=dx):
    return np.sqrt(vemx.assemble(inner(expression, expression) * measure(domain=mesh)))


def vector_polynomial(mesh, k):
    """A field of degree k that is no gradient and has a divergence."""
    x, y = ufl.SpatialCoordinate(mesh)
    x0, y0, x1, y1 = mesh.polygons.bounds
    other = (0.3 + (x - x0) / (x1 - x0) + 0.4 * (y - y0) / (y1 - y0)) ** k
    return ufl.as_vector([polynomial(mesh, k), other])


def curl(stream):
    return ufl.as_vector([stream.dx(1), -stream.dx(0)])


def mixed(mesh, family, k):
    """The two spaces, their trial functions and their test functions."""
    V = vemx.functionspace(mesh, (family, k))
    Q = vemx.functionspace(mesh, ("DG", k if family == "VEM-div" else k - 1))
    W = ufl.MixedFunctionSpace(V, Q)
    return (V, Q), ufl.TrialFunctions(W), ufl.TestFunctions(W)


def darcy(mesh, k, head, conductivity=1.0):
    """The computed flux and head for a given head, which is prescribed, and the exact flux."""
    _, (u, p), (v, q) = mixed(mesh, "VEM-div", k)
    conductivity = ufl.as_ufl(conductivity)
    resistance = ufl.inv(conductivity) if conductivity.ufl_shape else 1 / conductivity
    flux = -conductivity * grad(head)
    a = (inner(resistance * u, v) - p * div(v) - div(u) * q) * dx
    L = -div(flux) * q * dx - head * dot(v, ufl.FacetNormal(mesh)) * ds
    return *vemx.LinearProblem(a, L).solve(), flux


def stokes(mesh, k, velocity, pressure, *, nu=1.0, drag=0.0, strain=False, robust=False):
    """The computed velocity and pressure of Brinkman's equations, for given exact ones."""
    (V, Q), (u, p), (v, q) = mixed(mesh, "VEM-Stokes", k)

    def stress(w):
        return 2 * nu * ufl.sym(grad(w)) if strain else nu * grad(w)

    a = (inner(stress(u), grad(v)) + drag * inner(u, v) - p * div(v) - div(u) * q) * dx
    force = -div(stress(velocity)) + drag * velocity + grad(pressure)
    L = inner(force, vemx.Companion(V)(v) if robust else v) * dx
    return vemx.LinearProblem(a, L, bcs=clamped(V, velocity), zero_mean=Q).solve()


def navier_stokes(V, nu, bcs):
    """The steady flow without a force, by Newton's method from rest."""
    Q = vemx.functionspace(V.mesh, ("DG", V.degree - 1))
    (u, p), (v, q) = map(vemx.Function, (V, Q)), ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    F = (nu * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - div(u) * q) * dx
    vemx.NonlinearProblem(F, [u, p], bcs=bcs, zero_mean=Q).solve()
    return u, p
