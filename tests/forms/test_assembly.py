"""Matrices, vectors and numbers from UFL forms."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from ufl import avg, div, dot, dS, ds, dx, grad, inner, jump

import vemx

from support import (
    arguments,
    clamped,
    dense,
    general_operator,
    interpolated,
    polynomial,
    randomised,
    u_mesh,
)

pytestmark = pytest.mark.parallel


@pytest.fixture
def mesh(comm):
    mesh = vemx.create_voronoi(comm, 14)
    mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] >= 0.5})
    return mesh


def rich_form(mesh, u, v):
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    A = ufl.as_matrix([[2 + x[0], x[1] ** 2], [-x[0], dolfinx.fem.Constant(mesh, 3.0)]])
    kappa = vemx.cell_function(mesh, 1 + np.arange(mesh.num_cells))
    return (
        inner(A * grad(u) + x * u, grad(v)) * dx
        + (kappa * u.dx(0) * v.dx(0) - ufl.exp(x[1]) * u * v) * dx(2)
        + (u * v - dot(grad(u), n) * v) * ds(3)
        + (kappa("+") * jump(grad(u), n) * jump(grad(v), n) + x[0] * u * avg(v)) * dS
    )


@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize("gradient", ["l2", "elliptic"])
def test_polynomials_see_the_continuous_form(mesh, k, gradient):
    V, u, v = arguments(mesh, k)
    x = ufl.SpatialCoordinate(mesh)
    p, q = polynomial(mesh, k), (1 + x[0] - 2 * x[1]) ** k
    left, right = (dense(interpolated(V, w)) for w in (q, p))
    A = dense(vemx.assemble(vemx.form(rich_form(mesh, u, v), gradient=gradient)))
    assert left @ A @ right == pytest.approx(vemx.assemble(rich_form(mesh, p, q)), rel=1e-10)


def test_cell_terms_agree_with_dolfinx_on_the_projections(mesh):
    V, u, v = arguments(mesh, 3)
    uh, vh, x = randomised(V), randomised(V, 1), ufl.SpatialCoordinate(mesh)
    rt = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.triangulation, ("RT", 2)))
    rt.interpolate(lambda x: np.array([np.sin(3 * x[1]), x[0] ** 3]))
    p2 = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.triangulation, ("Lagrange", 2)))
    p2.interpolate(lambda x: np.cos(4 * x[0] * x[1]))

    def form(u, du, v, dv):
        return (p2 * inner(du, dv) + dot(rt + grad(p2), du) * v + div(grad(p2)) * x[0] * u * v) * dx

    A = vemx.assemble(vemx.form(form(u, grad(u), v, grad(v)), stabilization=None))
    native = dolfinx.fem.form(form(uh.projection(), uh.gradient(), vh.projection(), vh.gradient()))
    expected = mesh.comm.allreduce(dolfinx.fem.assemble_scalar(native))
    assert (A @ uh.x.petsc_vec).dot(vh.x.petsc_vec) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("k", [1, 3])
def test_assembly_scales_and_transposes_and_with_the_trace_it_is_linear(mesh, k):
    V, u, v = arguments(mesh, k)
    a, b = general_operator(V)[0], rich_form(mesh, u, v)

    def matrix(form, stabilization="scaled"):
        return dense(vemx.assemble(vemx.form(form, stabilization=stabilization)))

    A, B = matrix(a, "trace"), matrix(b, "trace")
    tolerance = 1e-12 * np.abs(B).max()
    assert np.abs(matrix(2 * a - 3 * b, "trace") - 2 * A + 3 * B).max() < tolerance
    assert np.abs(matrix(-3 * b) + 3 * matrix(b)).max() < tolerance
    assert np.abs(matrix(ufl.adjoint(b)) - matrix(b).T).max() < tolerance


@pytest.mark.parametrize(
    "stabilization",
    ["scaled", "trace", "dofi", "diagonal", 0.3, None, lambda c: c.area * c.dofi_dofi],
)
@pytest.mark.parametrize("gradient", ["l2", "elliptic"])
def test_action_is_the_matrix_times_the_vector(mesh, stabilization, gradient):
    V, u, v = arguments(mesh, 3)
    uh, rho = randomised(V), randomised(V, 1)
    a = rich_form(mesh, u, v) + rho * inner(grad(u), grad(v)) * dx + rho.projection() * u * v * dx
    options = {"stabilization": stabilization, "gradient": gradient}
    expected = dense(vemx.assemble(vemx.form(a, **options)) @ uh.x.petsc_vec)
    found = dense(vemx.assemble(vemx.form(ufl.action(a, uh), **options)))
    assert np.abs(found - expected).max() < 1e-12 * np.abs(expected).max()


@pytest.mark.parametrize(
    "name", ["scaled", "trace", "dofi", "number", "expression", "callable", "diagonal"]
)
def test_each_stabilization_is_the_stated_matrix(comm, name):
    V, u, v = arguments(
        vemx.create_mesh(comm, [range(5)], [(0, 0), (2, 0), (3, 1), (1, 2), (0, 1)]), 2
    )
    cell, x = V.local(0), ufl.SpatialCoordinate(V.mesh)
    a = (3 * u.dx(0) * v.dx(0) + x[0] * u.dx(1) * v.dx(1) + 7 * u.dx(0) * v.dx(1) - 5 * u * v) * dx

    def matrix(stabilization, form=a):
        return dense(vemx.assemble(vemx.form(form, stabilization=stabilization)))[
            np.ix_(cell.dofs, cell.dofs)
        ]

    plain, remainder = matrix(None), np.eye(11) - cell.dof_matrix @ cell.elliptic_projection
    S, scaled = remainder.T @ remainder, (3 + cell.centroid[0]) / 2 - 5 * cell.area / 11**2
    scales = np.maximum(np.abs(np.diag(plain)), scaled)
    choice, expected = {
        "scaled": ("scaled", scaled * S),
        "trace": ("trace", scaled * S),
        "dofi": ("dofi", S),
        "number": (2.5, 2.5 * S),
        "expression": (x[1], cell.centroid[1] * S),
        "callable": (lambda c: np.diag(np.arange(11.0)), np.diag(np.arange(11))),
        "diagonal": ("diagonal", remainder.T @ np.diag(scales) @ remainder),
    }[name]
    assert matrix(choice) - plain == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("k", [1, 2, 5])
def test_boundary_flux_of_a_polynomial_is_exact(mesh, k):
    V, _, _ = arguments(mesh, k)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    uh = interpolated(V, x[0] ** k + x[1])
    assert vemx.assemble(dot(grad(uh), n) * ds(2)) == pytest.approx(k, rel=1e-11)
    assert vemx.assemble(dot(grad(uh), n) * ds) == pytest.approx(k if k > 1 else 0, abs=1e-10)


def test_interior_facets_are_the_polygons_edges(comm):
    mesh = vemx.create_unit_square(comm, 3, 2)
    assert vemx.assemble(1 * dS(domain=mesh)) == pytest.approx(3)
    number = vemx.cell_function(mesh, np.arange(6.0))
    assert vemx.assemble((number("-") - number("+")) * dS) == pytest.approx(4 / 2 + 3)


def test_tags_may_cut_through_polygons(comm):
    mesh = vemx.create_unit_square(comm, 1, 1)
    below = dolfinx.mesh.locate_entities(mesh.triangulation, 2, lambda x: x[1] <= x[0])
    tags = dolfinx.mesh.meshtags(mesh.triangulation, 2, below, 4)
    assert vemx.assemble(
        ufl.SpatialCoordinate(mesh)[0] * dx(4, subdomain_data=tags)
    ) == pytest.approx(1 / 3)


def test_two_spaces_give_a_rectangular_matrix(mesh):
    V, _, v = arguments(mesh, 2)
    F, f, _ = arguments(mesh, 1, sobolev=0)
    fh = randomised(F)
    M = vemx.assemble(f * v * dx + f * v * ds)
    assert M.size == (V.dim, F.dim)
    assert dense(M @ fh.x.petsc_vec) == pytest.approx(
        dense(vemx.assemble(fh * v * dx + fh * v * ds))
    )


def test_boundary_rows_and_the_lifted_system(mesh):
    V, _, v = arguments(mesh, 2)
    a, bcs = general_operator(V)[0], clamped(V, polynomial(mesh, 1))
    free = np.concatenate(mesh.comm.allgather(vemx.free_dofs(V, bcs).indices))
    fixed = np.setdiff1d(np.arange(V.dim), free)
    whole = dense(vemx.assemble(a))
    expected = np.diag(np.full(V.dim, 3.0))
    expected[np.ix_(free, free)] = whole[np.ix_(free, free)]
    assert dense(vemx.assemble(a, bcs=bcs, diag=3.0)) == pytest.approx(expected)
    A, b = vemx.assemble_system(a, v * dx, bcs)
    solution = np.linalg.solve(dense(A), dense(b))
    assert solution[fixed] == pytest.approx(dense(interpolated(V, polynomial(mesh, 1)))[fixed])
    assert (whole @ solution)[free] == pytest.approx(dense(vemx.assemble(v * dx))[free], abs=1e-12)


def test_every_function_of_ufl_agrees_with_dolfinx(comm):
    mesh = u_mesh(comm)
    x, y = 0.2 + 0.5 * ufl.SpatialCoordinate(mesh)[0], ufl.SpatialCoordinate(mesh)[1]
    functions = [
        "sqrt",
        "exp",
        "ln",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "asin",
        "acos",
        "atan",
        "erf",
        "sign",
    ]
    f = sum((i + 1) * getattr(ufl, name)(x) for i, name in enumerate(functions))
    f += (
        ufl.atan2(x, y + 1) + abs(x - y) ** 1.5 + ufl.max_value(x, y) / ufl.min_value(x, 0.4) + 2**y
    )
    f += ufl.conditional(
        ufl.And(x < 0.41, ufl.Not(ufl.Or(y > 0.83, ufl.eq(x, y)))), ufl.bessel_J(1, x), 0
    )
    M = ufl.as_matrix([[1 + x, y], [x * y, 2]])
    f += (
        ufl.det(M)
        + ufl.tr(ufl.inv(M).T * ufl.dev(ufl.sym(M)))
        + div(ufl.perp(M[0, :]))
        + ufl.curl(M[0, :])
    )
    native = dolfinx.fem.assemble_scalar(dolfinx.fem.form(f * dx(degree=5)))
    assert vemx.assemble(f * dx(degree=5)) == pytest.approx(comm.allreduce(native), rel=1e-12)


def named(v, name):
    return vemx.Function(v.ufl_function_space(), name=name)


def with_two_unknowns(mesh, u, v):
    w, rho = named(v, "w"), named(v, "rho")
    return rho * w * v * dx + inner(grad(rho + w), grad(v)) * dx


def with_another_mesh(mesh, u, v):
    other = vemx.Function(vemx.functionspace(u_mesh(mesh.comm), ("VEM", 1)), name="far")
    return other * v * dx(domain=mesh)


def with_a_quadrature_element(mesh, u, v):
    element = basix.ufl.quadrature_element("triangle", degree=1)
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.triangulation, element)) * v * dx


MEANINGLESS = {
    "square": (lambda mesh, u, v: u * u * v * dx, r"term .*u.*not linear"),
    "sine": (lambda mesh, u, v: ufl.sin(u) * v * dx, r"term .*sin\(u\).*not linear"),
    "mixed-arity": (lambda mesh, u, v: u * v * dx - v * dx, "lacks the trial function.*ufl.lhs"),
    "trial-laplacian": (
        lambda mesh, u, v: div(grad(u)) * v * dx,
        r"term .*div\(grad\(u\)\).*order 2",
    ),
    "function-laplacian": (lambda mesh, u, v: div(grad(named(v, "w"))) * v * dx, "order 2 of w"),
    "vertex-measure": (lambda mesh, u, v: u * v * ufl.dP, "vemx.Points"),
    "circumradius": (
        lambda mesh, u, v: ufl.Circumradius(mesh) * v * dx,
        "Circumradius.*CellDiameter",
    ),
    "cell-average": (
        lambda mesh, u, v: ufl.cell_avg(named(v, "w")) * v * dx,
        "CellAvg.*cell_values",
    ),
    "normal-in-cell": (lambda mesh, u, v: ufl.FacetNormal(mesh)[0] * v * dx, "FacetNormal"),
    "unrestricted": (lambda mesh, u, v: u.dx(0) * v * dS, "Restrict"),
    "restricted-on-boundary": (lambda mesh, u, v: u("+") * v * ds, "only with dS"),
    "unknown-tag": (lambda mesh, u, v: v * dx(9), r"No cell has the tag 9. The tags are \[1, 2\]"),
    "boundary-tag-inside": (lambda mesh, u, v: v * dS(1), "Use ds"),
    "two-unknowns": (with_two_unknowns, r"rho, w.*ambiguous.*projection\(\)"),
    "another-mesh": (with_another_mesh, "far lives on another mesh"),
    "quadrature-element": (with_a_quadrature_element, "quadrature element"),
    "no-measure": (lambda mesh, u, v: u * v, "measure"),
}


@pytest.mark.parametrize("name", MEANINGLESS)
def test_forms_without_a_meaning_are_refused_by_name(mesh, name):
    build, message = MEANINGLESS[name]
    form = build(mesh, *arguments(mesh, 2)[1:])
    with pytest.raises(ValueError, match=message):
        vemx.assemble(form)


def test_misplaced_options_are_refused_by_name(mesh):
    V, u, v = arguments(mesh, 2)
    with pytest.raises(ValueError, match="matrices only"):
        vemx.assemble(v * dx, bcs=clamped(V))
    with pytest.raises(ValueError, match="stabilization must be"):
        vemx.form(u * v * dx, stabilization="dof")
    with pytest.raises(ValueError, match="comes last"):
        vemx.form(u * v * dx) + u * v * dx


def test_an_advection_by_a_function_of_the_same_space_is_ambiguous(mesh):
    V, _, v = arguments(mesh, 2)
    uh, phi = randomised(V), randomised(V, 1)
    with pytest.raises(ValueError, match=r"ambiguous.*gradient\(\)"):
        vemx.assemble(inner(grad(uh) + uh * grad(phi), grad(v)) * dx)


@pytest.mark.parametrize(("name", "choice"), [("drift", "scaled"), ("advection", "dofi")])
def test_the_action_of_an_advection_is_the_matrix_times_the_vector(mesh, name, choice):
    V, u, v = arguments(mesh, 2)
    uh, phi = randomised(V), randomised(V, 1)
    drift, advection = inner(grad(u) + u * phi.gradient(), grad(v)) * dx, u.dx(0) * v * dx
    a = {"drift": drift, "advection": advection}[name]
    A, b = (vemx.assemble(vemx.form(f, stabilization=choice)) for f in (a, ufl.action(a, uh)))
    assert dense(b) == pytest.approx(dense(A @ uh.x.petsc_vec), abs=1e-11)


def test_a_dolfinx_coefficient_on_a_rank_without_cells(comm):
    mesh = vemx.create_unit_square(comm, 1, 1)
    g = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh.triangulation, ("Lagrange", 2)))
    g.interpolate(lambda x: x[0] ** 2)
    uh = interpolated(arguments(mesh, 2)[0], g)
    assert vemx.assemble(g * ds) == pytest.approx(5 / 3)
    assert vemx.errornorm(uh, g) < 1e-13
    assert (vemx.plot(g) is None) == (comm.rank > 0)


WAYS_OUT = {
    "shape-derivative": "CoordinateDerivative.*written out",
    "interpolate": "Interpolate.*Function.interpolate",
    "cofunction": "FormSum.*Assemble",
    "vertex-measure": "vertex.*vemx.Points",
    "equation": "Equation.*NonlinearProblem",
}


@pytest.mark.parametrize("name", WAYS_OUT)
def test_unsupported_constructs_name_themselves_and_a_way_out(comm, name):
    V, _, v = arguments(vemx.create_unit_square(comm, 1, 2), 1)
    uh, x = vemx.Function(V), ufl.SpatialCoordinate(V.mesh)
    z = arguments(V.mesh, 1, shape=[(2,)])[2]
    form = {
        "shape-derivative": ufl.derivative(uh**2 * dx, x, z),
        "interpolate": ufl.interpolate(uh**2, V) * v * dx,
        "cofunction": ufl.Cofunction(V.dual()) + v * dx,
        "vertex-measure": v * ufl.dP,
        "equation": uh * v * dx == 0,
    }[name]
    with pytest.raises(ValueError, match=WAYS_OUT[name]):
        vemx.assemble(form)


def test_unsupported_methods_name_a_way_out(comm):
    mesh = vemx.create_unit_square(comm, 1, 2)
    uh, z = vemx.Function(arguments(mesh, 1)[0]), arguments(mesh, 1, shape=[(2,)])[2]
    with pytest.raises(ValueError, match="vemx.Points"):
        uh((0.5, 0.5))
    with pytest.raises(ValueError, match=r"split.*uh\[i\]"):
        uh.split()
    with pytest.raises(ValueError, match=r"collapse.*dirichletbc"):
        z.ufl_function_space().sub(0).collapse()


def test_the_large_cells_of_a_graded_mesh_keep_their_quadrature(comm):
    mesh = vemx.create_unit_square(comm, 4, 4)
    for _ in range(6):
        mesh = vemx.refine(mesh, (mesh.centroids() < 0.25).all(axis=1))
    x, y = ufl.SpatialCoordinate(mesh)
    gaussian = 400 / np.pi * ufl.exp(-400 * ((x - 0.62) ** 2 + (y - 0.66) ** 2))
    assert mesh.num_cells > 4096
    assert vemx.assemble(gaussian * arguments(mesh, 1)[2] * dx).sum() == pytest.approx(1, abs=5e-3)
