"""The H^p spaces for p >= 2."""

from math import comb

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from mpi4py import MPI
from strategies import polygons
from ufl import div, ds, dx, grad, inner

import vemx

from support import (
    arguments,
    clamped,
    dense,
    interpolated,
    one_cell,
    polynomial,
    randomised,
    rate,
    sines,
    square_mesh,
    u_mesh,
)

parallel = pytest.mark.parallel
PAIRS = [(2, 3), (2, 4), (2, 5), (3, 5), (3, 6)]


def seminorm(u, v, p):
    return inner(u, v) * dx if p == 0 else seminorm(grad(u), grad(v), p - 1)


def polyharmonic(u, p):
    return u if p == 0 else polyharmonic(-div(grad(u)), p - 1)


@pytest.mark.parametrize(("p", "degree"), [*PAIRS, (4, 7)])
@settings(max_examples=10)
@given(polygons(thinnest=0.3))
def test_unisolvence_reproduction_and_kernel(p, degree, vertices):
    V, u, v = arguments(one_cell(vertices, MPI.COMM_SELF), degree, sobolev=p)
    cell, size, low = V.local(0), comb(degree + 2, 2), comb(p + 1, 2)
    boundary = sum(degree - j + 1 for j in range(p)) - low
    assert V.dim == len(vertices) * boundary + comb(degree - 2 * p + 2, 2)
    assert np.linalg.matrix_rank(cell.dof_matrix) == size
    assert cell.elliptic_projection @ cell.dof_matrix == pytest.approx(np.eye(size), abs=1e-8)
    assert cell.l2_projection @ cell.dof_matrix == pytest.approx(np.eye(size), abs=1e-7)

    A = dense(vemx.assemble(seminorm(u, v, p)))[np.ix_(cell.dofs, cell.dofs)]
    scale = np.sqrt(np.diag(A))
    eigenvalues = np.linalg.eigvalsh(A / scale / scale[:, None])
    assert np.abs(eigenvalues[:low]).max() < 1e-13 < 1e-11 < eigenvalues[low]
    assert np.abs(A @ cell.dof_matrix[:, :low]).max() < 1e-11 * np.abs(A).max()


@parallel
@pytest.mark.parametrize(("p", "degree"), PAIRS)
@pytest.mark.parametrize("kind", ["voronoi", "nonconvex", "hanging"])
@pytest.mark.long
def test_patch(comm, p, degree, kind):
    if kind == "voronoi":
        mesh = vemx.create_voronoi(comm, 12)
    else:
        mesh = (
            vemx.create_unit_square(comm, 3, 3, kind)
            if kind == "nonconvex"
            else vemx.refine(u_mesh(comm), [1])
        )
    V, u, v = arguments(mesh, degree, sobolev=p)
    exact = polynomial(mesh, degree)
    a, L = seminorm(u, v, p) + u * v * dx, (polyharmonic(exact, p) + exact) * v * dx
    uh = vemx.LinearProblem(a, L, bcs=clamped(V, exact)).solve()
    # A sixth-order operator on the thin U-shaped cell amplifies round-off to about 1e-8.
    tolerance = 1e-6 if (p, kind) == (3, "hanging") else 1e-8
    assert vemx.errornorm(uh, exact, norm="H2", relative=True) < tolerance


@pytest.mark.parametrize(
    ("kind", "p", "degree"),
    [
        *(("voronoi", *pair) for pair in PAIRS[:4]),
        pytest.param("nonconvex", 2, 3, marks=[parallel, pytest.mark.long]),
    ],
)
def test_the_clamped_plate_converges_optimally(comm, kind, p, degree):
    sizes, errors = np.array([5, 10, 20]), []
    for n in sizes:
        V, u, v = arguments(square_mesh(comm, kind, n), degree, sobolev=p)
        x, y = ufl.SpatialCoordinate(V.mesh)
        exact = (x * (1 - x) * y * (1 - y)) ** 2 * ufl.exp(x) if p == 2 else sines(V.mesh)
        L = polyharmonic(exact, p) * v * dx
        uh = vemx.LinearProblem(
            seminorm(u, v, p), L, bcs=clamped(V, 0.0 if p == 2 else exact)
        ).solve()
        errors.append(vemx.errornorm(uh, exact, norm="H2"))
    # At (2, 5) a term of higher order still shows, as it does in the interpolant's error.
    excess = 0.5 if (p, degree) == (2, 5) else 0.25
    assert -0.25 < rate(1 / sizes, errors) - (degree - 1) < excess


@parallel
@pytest.mark.parametrize("size", [1e-6, 1e3])
def test_units_and_ranks_do_not_matter(comm, size):
    def deflection(comm, size):
        V, u, v = arguments(
            vemx.create_rectangle(comm, [(0, 0), (size, size)], (4, 3), "distorted"), 4, sobolev=2
        )
        a = seminorm(u, v, 2) + size**-2 * seminorm(u, v, 1) + u * v / size**4 * dx
        middle = vemx.Points([(0.4 * size, 0.5 * size)])
        return middle(vemx.LinearProblem(a, middle.as_source(size**-2), bcs=clamped(V)).solve())

    assert deflection(comm, size) == pytest.approx(deflection(MPI.COMM_SELF, 1), rel=1e-9)


@parallel
def test_traces_functionals_transfer_and_output(comm, folder):
    V, u, v = arguments(vemx.create_voronoi(comm, 9), 4, sobolev=2)
    x = ufl.SpatialCoordinate(V.mesh)
    uh, noise = interpolated(V, x[0] ** 3 * x[1]), randomised(V)
    assert vemx.assemble(ufl.jump(noise) ** 2 * ufl.dS) < 1e-24
    assert vemx.assemble(uh * ds) == pytest.approx(3 / 4)
    H = (
        vemx.Points([(0.5, 0.4)])
        + vemx.LineIntegrals([[(0, 1), (1, 1)]])
        + vemx.Averages([[(0, 0), (1, 0), (1, 1)]])
    )
    assert (H + vemx.Functionals([v.dx(0, 1) * dx]))(uh) == pytest.approx([0.05, 1 / 4, 1 / 6, 1])
    a = seminorm(u, v, 2) + x[0] * seminorm(u, v, 1).integrals()[0].integrand() * dx + u * v * ds
    assert dense(vemx.assemble(ufl.action(a, noise))) == pytest.approx(
        dense(vemx.assemble(a) @ noise.x.petsc_vec)
    )
    there = interpolated(arguments(u_mesh(comm), 5, sobolev=3)[0], uh)
    assert vemx.errornorm(there, uh, norm="H2") < 1e-9
    vemx.write(folder / "u.vtu", uh)
    vemx.write(folder / "fine.vtu", uh, resolved=True)
    assert vemx.read_mesh(folder / "u.vtu", comm).num_cells == 9
    assert (vemx.plot(uh) is None) == (comm.rank > 0)


@parallel
@pytest.mark.parametrize(("p", "k"), [(2, 3), (3, 5)])
def test_on_the_edges_the_gradient_is_exact(comm, p, k):
    W, _, v = arguments(u_mesh(comm), k, sobolev=p)
    w, n = randomised(W), ufl.FacetNormal(W.mesh)
    assert vemx.assemble(ufl.jump(grad(w)) ** 2 * ufl.dS) < 1e-24
    inside, around = vemx.assemble(div(grad(v)) * dx), vemx.assemble(inner(grad(v), n) * ds)
    assert dense(around) == pytest.approx(dense(inside), abs=1e-10)
    assert dense(interpolated(W, 2 * w)) == pytest.approx(2 * dense(w))


@parallel
def test_misuse_is_named(comm):
    mesh = u_mesh(comm)
    with pytest.raises(ValueError, match="at least 5 for sobolev=3"):
        vemx.functionspace(mesh, ("VEM", 4), sobolev=3)
    V, u, v = arguments(mesh, 3, sobolev=2)
    with pytest.raises(ValueError, match="order 3"):
        vemx.assemble(u.dx(0, 0, 1) * v * dx)
    with pytest.raises(ValueError, match="UFL expression"):
        interpolated(V, lambda x: x[0])
    with pytest.raises(RuntimeError, match="singular"):
        vemx.LinearProblem(seminorm(u, v, 2), v * dx).solve()


def recovered(state_mesh, k, F, count=50, alpha=1e-12):
    V, u, v = arguments(state_mesh, k)
    points = np.random.default_rng(0).uniform(0.02, 0.98, (count, 2))
    problem = vemx.InverseSourceProblem(seminorm(u, v, 1), vemx.Points(points), F, bcs=clamped(V))
    return problem.solve(np.sin(np.pi * points).prod(axis=1) / (2 * np.pi**2), alpha=alpha)


@parallel
@pytest.mark.long
def test_a_smoother_prior_recovers_a_smooth_source_better(comm):
    mesh, other = vemx.create_voronoi(comm, 200), vemx.create_unit_square(comm, 9, 9, "hexagon")
    spaces = [
        arguments(mesh, 3)[0],
        arguments(mesh, 3, sobolev=2)[0],
        arguments(other, 3, sobolev=2)[0],
    ]
    rough, *smooth = (
        vemx.errornorm(recovered(mesh, 4, F).source, sines(mesh), relative=True) for F in spaces
    )
    assert max(smooth) < rough / 2


def test_the_source_converges_in_tau_and_has_pointwise_error_bars(comm):
    """The theorem gives tau^(q - p), with q = 4 for degree 3."""
    mesh, sizes = vemx.create_voronoi(comm, 100), np.array([8, 14, 25])
    limit = recovered(
        mesh, 3, arguments(vemx.create_unit_square(comm, 19, 19), 5, sobolev=2)[0], 7, 1e-7
    )
    results = [
        recovered(mesh, 3, arguments(vemx.create_voronoi(comm, n * n), 3, sobolev=2)[0], 7, 1e-7)
        for n in sizes
    ]
    errors = [vemx.errornorm(result.source, limit.source, norm="H2") for result in results]
    assert rate(1 / sizes, errors) == pytest.approx(2, abs=0.2)
    corner = vemx.Points([(0.1, 0.9)])
    assert results[-1].std(corner) == pytest.approx(limit.std(corner), rel=0.01)
