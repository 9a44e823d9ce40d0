"""Problems and helpers that several test modules share."""

import numpy as np
import ufl
from mpi4py import MPI
from scipy import sparse
from ufl import div, dx, grad, inner

import vemx

HEPTAGON = [(0, 0), (0.4, 0), (1, 0), (0.75, 0.6), (0.9, 1.1), (0.3, 1.2), (-0.2, 0.7)]
U_SHAPE = [(0, 0), (1, 0), (1, 1), (0.8, 1), (0.8, 0.2), (0.2, 0.2), (0.2, 1), (0, 1)]
#: Lets the waiting ranks of MPICH sleep, as they may be more than the cores.
THROTTLE = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "128",
}


def one_cell(vertices, comm=MPI.COMM_WORLD):
    return vemx.create_mesh(comm, [list(range(len(vertices)))], vertices)


def u_mesh(comm=MPI.COMM_WORLD):
    """The unit square as a cell that is not star-shaped, and its filling."""
    return vemx.create_mesh(comm, [list(range(8)), [6, 5, 4, 3]], U_SHAPE)


def arguments(mesh, k, **kwargs):
    V = vemx.functionspace(mesh, ("VEM", k, *kwargs.pop("shape", ())), **kwargs)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def clamped(V, value=0.0):
    return [vemx.dirichletbc(value, vemx.boundary_dofs(V), V)]


def interpolated(V, g):
    function = vemx.Function(V)
    function.interpolate(g)
    return function


def randomised(V, seed=0):
    function = vemx.Function(V)
    rng = np.random.default_rng(seed + 100 * V.mesh.comm.rank)
    function.x.array[:] = rng.standard_normal(len(function.x.array))
    function.x.scatter_forward()
    return function


def polynomial(mesh, k):
    """A polynomial of full degree k that is of order one on the mesh."""
    x0, y0, x1, y1 = mesh.polygons.bounds
    x = ufl.SpatialCoordinate(mesh)
    s, t = (x[0] - x0) / (x1 - x0), (x[1] - y0) / (y1 - y0)
    return 0.5 + (0.2 + 0.7 * s - 0.9 * t) ** k + (0.6 * s + 0.5 * t) ** k if k else 0.5 + 0 * s


def patch_error(mesh, k):
    """The relative L2 error of Poisson's equation with a polynomial solution."""
    V, u, v = arguments(mesh, k)
    exact = polynomial(mesh, k)
    a, L = inner(grad(u), grad(v)) * dx, -div(grad(exact)) * v * dx
    return vemx.errornorm(
        vemx.LinearProblem(a, L, bcs=clamped(V, exact)).solve(), exact, relative=True
    )


def poisson_values(mesh, points, k=2):
    """The solution of -Laplace u = 1 with zero boundary values, at points."""
    V, u, v = arguments(mesh, k)
    problem = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, v * dx, bcs=clamped(V))
    return vemx.Points(points)(problem.solve())


def sines(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])


def general_operator(V):
    """The paper's indefinite form, and its operator on expressions."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(V.mesh)
    A = ufl.as_matrix([[y**2 + 1, -x * y], [-x * y, x**2 + 1]])
    b, gamma = ufl.as_vector([x, y]), x**2 + y**3
    a = inner(A * grad(u) + b * u, grad(v)) * dx + gamma * u * v * dx
    return a, lambda w: -div(A * grad(w) + b * w) + gamma * w


def green(mesh, c):
    """Green's function of the unit square, as a sum over images of a strip's."""
    x, y = ufl.SpatialCoordinate(mesh)

    def strip(dx_, dy_):
        return ufl.ln(ufl.sinh(ufl.pi * dy_ / 2) ** 2 + ufl.sin(ufl.pi * dx_ / 2) ** 2)

    images = [(sign, sign * c[1] + 2 * m) for m in range(-3, 5) for sign in (1, -1)]
    terms = (s * (strip(x + c[0], y - at) - strip(x - c[0], y - at)) for s, at in images)
    return sum(terms) / (4 * ufl.pi)


def dense(A):
    """A PETSc matrix or vector, or a Function's dofs, whole, on every rank."""
    if hasattr(A, "x"):
        return dense(A.x.petsc_vec)
    comm = A.comm.tompi4py()
    if not hasattr(A, "getValuesCSR"):
        return np.concatenate(comm.allgather(A.array_r.copy()))
    pointers, columns, values = A.getValuesCSR()
    rows = sparse.csr_array((values, columns, pointers), shape=(len(pointers) - 1, A.size[1]))
    return np.concatenate(comm.allgather(rows.toarray()))


def rate(sizes, errors):
    """The fitted slope in a log-log plot."""
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def stiffness(u, v):
    return inner(grad(u), grad(v)) * dx


def elasticity(u, v, mu, lam):
    return (2 * mu * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + lam * div(u) * div(v)) * dx


def square_mesh(comm, kind, n):
    """About n x n cells of the unit square: "voronoi", or a cell type."""
    if kind == "voronoi":
        return vemx.create_voronoi(comm, n * n)
    return vemx.create_unit_square(comm, n, n, kind)


def assert_close(found, expected, tolerance=1e-11):
    """Two arrays agree, relative to the largest entry."""
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()
