"""The nonconforming element, and piecewise polynomials by name."""

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from strategies import polygons
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import vemx

from support import (
    assert_close,
    clamped,
    dense,
    elasticity,
    interpolated,
    one_cell,
    polynomial,
    randomised,
    rate,
    sines,
    square_mesh,
    stiffness,
    u_mesh,
)

parallel = pytest.mark.parallel


def arguments(mesh, k, *shape, family="NCVEM"):
    V = vemx.functionspace(mesh, (family, k, *shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def poisson(mesh, k, exact, **options):
    V, u, v = arguments(mesh, k, exact.ufl_shape)
    L = -inner(div(grad(exact)), v) * dx
    return vemx.LinearProblem(stiffness(u, v), L, bcs=clamped(V, exact), **options)


def patch_error(mesh, k):
    exact = polynomial(mesh, k)
    return vemx.errornorm(poisson(mesh, k, exact).solve(), exact, relative=True)


@given(polygons(thinnest=0.1), st.integers(1, 6))
def test_projections_keep_polynomials_and_only_constants_cost_nothing(vertices, k):
    cell = arguments(one_cell(vertices, MPI.COMM_SELF), k)[0].local(0)
    identity = np.eye((k + 1) * (k + 2) // 2)
    assert len(cell.dofs) == k * len(vertices) + k * (k - 1) // 2
    assert cell.elliptic_projection @ cell.dof_matrix == pytest.approx(identity, abs=1e-8)
    assert cell.l2_projection @ cell.dof_matrix == pytest.approx(identity, abs=1e-8)
    A = cell.area * sum(G.T @ G for G in cell.gradient_projection) + cell.stabilization
    eigenvalues = np.linalg.eigvalsh(A)
    assert abs(eigenvalues[0]) < 1e-13 * eigenvalues[-1] < 1e-3 * eigenvalues[1]


@parallel
@pytest.mark.parametrize("k", range(1, 6))
@pytest.mark.parametrize("kind", ["voronoi", "nonconvex", "u"])
def test_patch(comm, kind, k):
    assert patch_error(u_mesh(comm) if kind == "u" else square_mesh(comm, kind, 3), k) < 1e-10


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::vemx.VemxWarning")
def test_patch_on_the_public_meshes(comm, corpus):
    names = [line.split("\t")[0] for line in (corpus / "MANIFEST.tsv").read_text().splitlines()[1:]]
    meshes = ((name, vemx.read_mesh(corpus / name, comm)) for name in names)
    errors = {(name, k): patch_error(mesh, k) for name, mesh in meshes for k in range(1, 6)}
    assert len(names) > 20
    assert {case: error for case, error in errors.items() if not error < 1e-8} == {}


@pytest.mark.long
@pytest.mark.parametrize("k", [1, pytest.param(2, marks=parallel), 3, 4])
@pytest.mark.parametrize("kind", ["voronoi", "nonconvex"])
def test_optimal_rates(comm, kind, k):
    sizes, errors = np.array([8, 16, 32]), []
    for n in sizes:
        mesh = square_mesh(comm, kind, n)
        exact = sines(mesh) + ufl.exp(ufl.SpatialCoordinate(mesh)[0])
        uh = poisson(mesh, k, exact).solve()
        errors.append([vemx.errornorm(uh, exact, norm=norm) for norm in ("H1", "L2")])
    assert rate(1 / sizes, errors) == pytest.approx([k, k + 1], abs=0.2)


def test_on_triangles_degree_one_is_crouzeix_raviart():
    mesh = vemx.create_unit_square(MPI.COMM_SELF, 3, 2, "triangle")
    cells, points, _ = mesh.arrays()
    points = points + 0.1 * np.sin(5 * points[:, ::-1]) * points * (1 - points)
    V, u, v = arguments(vemx.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 3), points), 1)
    native = dolfinx.mesh.create_mesh(
        MPI.COMM_SELF,
        cells.reshape(-1, 3),
        ufl.Mesh(V.ufl_domain().ufl_coordinate_element()),
        points,
    )
    W = dolfinx.fem.functionspace(native, ("CR", 1))

    def form(u, v, x):
        return (1 + x[0]) * inner(grad(u), grad(v)) * dx + (u.dx(1) + 3 * u) * v * dx

    compiled = dolfinx.fem.form(
        form(ufl.TrialFunction(W), ufl.TestFunction(W), ufl.SpatialCoordinate(native))
    )
    expected = dolfinx.fem.assemble_matrix(compiled).to_dense()
    # The dofs of both are the values at the edges' middles, so a linear function orders them.
    mine = dense(interpolated(V, lambda x: x[0] + np.pi * x[1])).argsort()
    theirs = (W.tabulate_dof_coordinates() @ (1, np.pi, 0)).argsort()
    found = dense(vemx.assemble(form(u, v, ufl.SpatialCoordinate(V.mesh))))
    assert_close(found[np.ix_(mine, mine)], expected[np.ix_(theirs, theirs)])


@parallel
@pytest.mark.parametrize("k", [1, 2, 4])
def test_on_a_facet_a_function_is_its_projection(comm, k):
    V, u, v = arguments(square_mesh(comm, "voronoi", 3), k)
    x, n, noise = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh), randomised(V)
    g, weight = ufl.exp(x[0] + 2 * x[1]), polynomial(V.mesh, k - 1)
    slope = weight.dx(0) if k > 1 else 0
    uh = interpolated(V, g)
    for measure in (ds, dS):
        assert vemx.assemble(uh * weight * measure) == pytest.approx(
            vemx.assemble(g * weight * measure)
        )
    assert vemx.assemble(jump(noise) ** 2 * dS) < 1e-26
    assert vemx.assemble(jump(vemx.project(noise)) ** 2 * dS) > 0.1
    by_parts = vemx.assemble(noise * weight * n[0] * ds - noise * slope * dx(domain=V.mesh))
    assert vemx.assemble(noise.dx(0) * weight * dx) == pytest.approx(by_parts)
    a = stiffness(u, v) + (u * v + dot(jump(grad(u)), avg(grad(v)))) * dS
    assert_close(dense(vemx.assemble(ufl.action(a, noise))), dense(vemx.assemble(a)) @ dense(noise))


@parallel
@pytest.mark.parametrize("k", [1, 3])
def test_mixed_boundary_conditions(comm, k):
    V, u, v = arguments(vemx.create_unit_square(comm, 3, 2, "hexagon"), k)
    exact, n = polynomial(V.mesh, k), ufl.FacetNormal(V.mesh)
    robin = ds(V.mesh.physical_groups["top"][1])
    a = stiffness(u, v) + 2 * u * v * robin
    L = -div(grad(exact)) * v * dx + dot(grad(exact), n) * v * ds + 2 * exact * v * robin
    bcs = [vemx.dirichletbc(exact, vemx.boundary_dofs(V, ["left", lambda x: x[1] < 1e-9]), V)]
    assert vemx.errornorm(vemx.LinearProblem(a, L, bcs=bcs).solve(), exact, norm="H1") < 1e-10
    with pytest.raises(RuntimeError, match="adding a constant"):
        vemx.LinearProblem(stiffness(u, v), L).solve()


@parallel
def test_elasticity_holds_from_degree_two_and_degree_one_is_warned_of(comm):
    mesh = square_mesh(comm, "voronoi", 4)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    exact = ufl.as_vector([x[0] * x[1], (x[0] - x[1]) ** 2])
    stress = 2 * ufl.sym(grad(exact)) + 1e4 * div(exact) * ufl.Identity(2)
    V, u, v = arguments(mesh, 2, (2,))
    bcs = [
        vemx.dirichletbc(
            exact[i], vemx.boundary_dofs(V.sub(i), lambda x, i=i: x[i] < 1e-9), V.sub(i)
        )
        for i in (0, 1)
    ]
    L = -dot(div(stress), v) * dx + dot(stress * n, v) * ds
    assert (
        vemx.errornorm(vemx.LinearProblem(elasticity(u, v, 1.0, 1e4), L, bcs=bcs).solve(), exact)
        < 1e-8
    )
    _, u, v = arguments(mesh, 1, (2,))
    vemx.assemble(stiffness(u, v) + 1e4 * div(u) * div(v) * dx)
    with pytest.warns(vemx.VemxWarning, match="NCVEM of degree 1.*higher degree"):
        vemx.assemble(elasticity(u, v, 1.0, 1.0))


@parallel
@pytest.mark.parametrize("preconditioner", ["hypre", "gamg"])
@pytest.mark.parametrize(("k", "components"), [(1, 1), (2, 1), (4, 1), (2, 2)])
def test_multigrid(comm, k, components, preconditioner):
    mesh = square_mesh(comm, "hexagon", 20)
    exact = sines(mesh) if components == 1 else ufl.as_vector([sines(mesh), polynomial(mesh, 3)])
    problem = poisson(mesh, k, exact, petsc_options={"ksp_type": "cg", "pc_type": preconditioner})
    assert vemx.errornorm(problem.solve(), poisson(mesh, k, exact).solve(), relative=True) < 1e-7
    assert problem.solver.getIterationNumber() <= (25 if preconditioner == "hypre" else 45)


@parallel
@pytest.mark.parametrize("family", ["NCVEM", "DG"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_functionals_transfer_and_output(comm, folder, family, shape):
    V = arguments(square_mesh(comm, "voronoi", 3), 2, shape, family=family)[0]
    x = ufl.SpatialCoordinate(V.mesh)
    uh = interpolated(V, ufl.as_vector([x[0] * x[1]] * 2) if shape else x[0] * x[1])
    H = vemx.Points([(0.5, 0.4)]) + vemx.LineIntegrals([[(0, 1), (1, 1)]])
    H += vemx.Averages([[(0, 0), (1, 0), (1, 1)]])
    assert pytest.approx(np.broadcast_to([0.2, 1 / 2, 1 / 4], (*shape, 3))) == H(uh).T
    there = interpolated(arguments(u_mesh(comm), 3, shape, family=family)[0], uh)
    assert vemx.errornorm(there, uh, norm="H1") < 1e-10
    assert (
        vemx.errornorm(interpolated(vemx.functionspace(V.mesh, ("VEM", 2, shape)), uh), uh) < 1e-12
    )
    vemx.write(folder / "u.vtu", uh)
    vemx.write(folder / "fine.vtu", uh, resolved=True)
    assert vemx.read_mesh(folder / "u.vtu", comm).num_cells == 9
    assert (vemx.plot(uh) is None) == (comm.rank > 0)


@parallel
def test_an_interior_penalty_method_on_piecewise_polynomials(comm):
    V, u, v = arguments(square_mesh(comm, "voronoi", 3), 2, family="DG")
    assert vemx.functionspace(V.mesh, ("VEM", 2), sobolev=0) == V
    exact, n = polynomial(V.mesh, 2), ufl.FacetNormal(V.mesh)
    a = stiffness(u, v) + (200 * u * v - dot(grad(u), n) * v) * ds
    a += dot(200 * jump(u, n) - avg(grad(u)), jump(v, n)) * dS
    L = -div(grad(exact)) * v * dx + 200 * exact * v * ds
    assert vemx.errornorm(vemx.LinearProblem(a, L).solve(), exact) < 1e-11


@parallel
def test_time_steps_nonlinear_and_inverse_problems(comm):
    V, u, v = arguments(square_mesh(comm, "voronoi", 6), 2)
    exact, uh = sines(V.mesh), vemx.Function(V)
    F = inner((1 + uh**2) * grad(uh), grad(v)) * dx + div((1 + exact**2) * grad(exact)) * v * dx
    vemx.NonlinearProblem(F, uh, bcs=clamped(V)).solve()
    assert vemx.errornorm(uh, exact, relative=True) < 0.01
    step = vemx.LinearProblem(u * v * dx + 1e-12 * stiffness(u, v), uh * v * dx, bcs=clamped(V))
    assert_close(dense(step.solve()), dense(uh), 1e-8)
    points = np.mgrid[0.1:0.9:5j, 0.1:0.9:5j].reshape(2, -1).T
    problem = vemx.InverseSourceProblem(stiffness(u, v), vemx.Points(points), V, bcs=clamped(V))
    source = problem.solve(np.sin(np.pi * points).prod(axis=1) / (2 * np.pi**2), alpha=1e-8).source
    assert vemx.errornorm(source, exact, relative=True) < 0.2


MISUSE = {
    "degree": (lambda V: vemx.functionspace(V.mesh, ("NCVEM", 0)), 'at least 1 for NCVEM.*"DG", 0'),
    "sobolev": (lambda V: vemx.functionspace(V.mesh, ("NCVEM", 3), sobolev=2), 'options of "VEM"'),
    "family": (
        lambda V: vemx.functionspace(V.mesh, ("Lagrange", 1)),
        "NCVEM.*vemx.Family.*dolfinx",
    ),
    "vertex": (lambda V: vemx.boundary_dofs(V, lambda x: x[0] + x[1] == 0), "both ends of an edge"),
    "projection": (lambda V: vemx.project(grad(ufl.TestFunction(V)), 2), "up to degree 1"),
    "estimator": (
        lambda V: vemx.estimate(poisson(V.mesh, 1, sines(V.mesh))),
        "this space is NCVEM",
    ),
}


@parallel
@pytest.mark.parametrize("case", MISUSE)
def test_misuse_is_named(comm, case):
    call, message = MISUSE[case]
    with pytest.raises(ValueError, match=message):
        call(arguments(u_mesh(comm), 2)[0])


@parallel
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("kind", ["voronoi", "triangle"])
def test_dominant_advection_is_warned_of_and_upwinding_mends_it(comm, kind, k):
    V = vemx.functionspace(square_mesh(comm, kind, 12), ("NCVEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = 1e-6 * inner(grad(u), grad(v)) * dx + u.dx(0) * v * dx
    ends = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, lambda x: abs(x[0] - 0.5) > 0.4999), V)
    with pytest.warns(vemx.VemxWarning, match="upwind=True"):  # This jump is zero, so no cure.
        vemx.LinearProblem(a + ufl.jump(u) * ufl.jump(v) * ufl.dS, v * dx, bcs=[ends]).solve()
    uh = vemx.LinearProblem(vemx.form(a, upwind=True), v * dx, bcs=[ends]).solve()
    assert vemx.Points([(0.4, 0.52)])(uh) == pytest.approx(0.4, abs=0.01)  # u = x upstream.


@parallel
def test_only_a_penalty_on_the_projections_mends_elasticity_of_degree_one(comm):
    mesh = vemx.create_unit_square(comm, 12, 12, "triangle")
    V = vemx.functionspace(mesh, ("NCVEM", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(mesh)
    exact = ufl.as_vector([0, x * (1 - x) * y * (1 - y)])
    L = -inner(ufl.div(ufl.sym(grad(exact))), v) * dx

    def error(jumping):
        a = inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx
        a += 12 * inner(ufl.jump(jumping(u)), ufl.jump(jumping(v))) * ufl.dS
        uh = vemx.LinearProblem(a, L, bcs=clamped(V)).solve()
        return vemx.errornorm(uh, exact, relative=True)

    with pytest.warns(vemx.VemxWarning, match="turn against each other"):
        error(lambda w: w)
    assert error(vemx.project) < 0.03


@parallel
def test_one_prescribed_dof_fixes_a_pure_neumann_problem(comm):
    V = vemx.functionspace(square_mesh(comm, "voronoi", 3), ("NCVEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    pin = vemx.dirichletbc(0.0, [0] if comm.rank == 0 else [], V)
    uh = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, n[0] * v * ufl.ds, bcs=[pin]).solve()
    assert vemx.errornorm(uh, x[0], norm="H1-semi") < 1e-10
