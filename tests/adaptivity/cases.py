"""Problems with known solutions that uniform meshes resolve badly."""

import numpy as np
import ufl
from ufl import dx, grad, inner

import vemx

from support import arguments, clamped, green

PLACE = (0.43126, 0.438584)
#: The line n . x = OFFSET runs through the unit square, between LEFT and RIGHT.
LEFT, RIGHT = np.array([0.0, 0.2137]), np.array([1.0, 0.7291])
NORMAL = np.array([LEFT[1] - RIGHT[1], 1.0]) / np.linalg.norm(RIGHT - LEFT)
OFFSET = NORMAL @ LEFT


def poisson(mesh, k, load, exact=0.0):
    V, u, v = arguments(mesh, k)
    return vemx.LinearProblem(inner(grad(u), grad(v)) * dx, load(v), bcs=clamped(V, exact))


def point_load(k):
    source = vemx.Points([PLACE]).as_source()
    return lambda mesh: poisson(mesh, k, lambda v: source), lambda mesh: green(mesh, PLACE)


def l_shape(comm):
    points = [(x, y) for y in (-1, 0, 1) for x in (-1, 0, 1)]
    del points[2]
    return vemx.refine(vemx.create_mesh(comm, [[0, 1, 3, 2], [2, 3, 6, 5], [3, 4, 7, 6]], points))


def corner(k):
    def exact(mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        angle = ufl.atan2(-x - y, y - x) + 3 * ufl.pi / 4
        return (x**2 + y**2) ** (1 / 3) * ufl.sin(2 * angle / 3)

    return lambda mesh: poisson(mesh, k, lambda v: 0, exact(mesh)), exact


def distance(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return NORMAL[0] * x[0] + NORMAL[1] * x[1] - OFFSET


def ridge(mesh):
    """Its Laplacian is minus the unit load on the line."""
    return -abs(distance(mesh)) / 2


def line_load():
    source = vemx.LineIntegrals([[LEFT, RIGHT]]).as_source()
    return lambda mesh: poisson(mesh, 1, lambda v: source, ridge(mesh)), ridge


def jumping_flux():
    """F is the gradient of a cap with a kink along a circle, which is therefore the solution."""

    def exact(mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        return ufl.max_value(0.09 - (x - 0.47) ** 2 - (y - 0.52) ** 2, 0.0)

    def build(mesh):
        def load(v):
            return inner(grad(exact(mesh)), grad(vemx.Companion(v.ufl_function_space())(v))) * dx

        return poisson(mesh, 1, load)

    return build, exact
