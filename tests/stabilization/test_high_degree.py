"""Point loads, line loads and eigenvalues at every degree, with no option set."""

import warnings

import numpy as np
import pytest
import shapely
import ufl
from scipy import linalg
from ufl import dx, grad, inner

import vemx
from vemx.polynomials.quadrature import simplex_rule

from support import arguments, clamped, dense, green, patch_error, square_mesh, stiffness, u_mesh

SOURCES = np.random.default_rng(1).uniform(0.15, 0.85, (12, 2))
LINE = 0.37
#: For k = 1 to 8, the relative L2 errors of an independent trial: the worst of the sources.
POINT_ERRORS = {
    "thin": [0.69, 0.26, 0.25, 0.16, 0.16, 0.12, 0.12, 0.10],
    "nonconvex": [0.33, 0.17, 0.12, 0.10, 0.087, 0.075, 0.071, 0.060],
    "public": [0.93, 0.66, 0.41, 0.24, 0.19, 0.14, 0.12, 0.10],
}
LINE_ERRORS = {"public": [0.44, 0.18, 0.065, 0.048, 0.032, 0.024, 0.020, 0.016]}


def mesh_of(kind, comm, request):
    if kind == "public":
        return vemx.read_mesh(request.getfixturevalue("corpus") / "sorgente/Ulike1_x4.off", comm)
    if kind == "thin":
        return vemx.create_unit_square(comm, 2, 40)
    return u_mesh(comm) if kind == "u" else square_mesh(comm, kind, 5)


def point_solution(x, y, c):
    def strip(across, along):
        return np.log(np.sinh(np.pi * along / 2) ** 2 + np.sin(np.pi * across / 2) ** 2)

    images = [(sign, sign * c[1] + 2 * m) for m in range(-2, 4) for sign in (1, -1)]
    return sum(s * (strip(x + c[0], y - at) - strip(x - c[0], y - at)) for s, at in images) / (
        4 * np.pi
    )


def line_solution(x, y):
    """The sine series of a unit load on y = LINE."""
    low, high = np.minimum(y, LINE), np.maximum(y, LINE)
    terms = (
        4 * np.sin(a * x) * np.sinh(a * low) * np.sinh(a * (1 - high)) / (a**2 * np.sinh(a))
        for a in np.pi * np.arange(1, 120, 2)
    )
    return sum(terms)


class Samples:
    """A fine rule on each cell, on which solutions meet the best piecewise polynomial."""

    def __init__(self, V):
        points, weights = simplex_rule(2, 24)
        self.cells = [V.local(i) for i in range(V.mesh.num_cells)]
        self.points = [(points @ cell.triangles).reshape(-1, 2) for cell in self.cells]
        areas = (shapely.area(shapely.polygons(cell.triangles)) for cell in self.cells)
        self.weights = [np.outer(area, weights).ravel() for area in areas]
        self.bases = [cell.basis(x) for cell, x in zip(self.cells, self.points, strict=True)]

    def errors(self, uh, exact):
        """The relative errors of uh and of the best piecewise polynomial."""
        dofs, squares = dense(uh), np.zeros(3)
        for cell, x, w, basis in zip(
            self.cells, self.points, self.weights, self.bases, strict=True
        ):
            true = exact(*x.T)
            found, best = cell.l2_projection @ dofs[cell.dofs], (w * true) @ basis / cell.area
            squares += [w @ (true - basis @ c) ** 2 for c in (found, best, 0 * best)]
        return np.sqrt(squares[:2] / squares[2])


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*not star-shaped")
@pytest.mark.parametrize("k", range(1, 9))
@pytest.mark.parametrize("kind", ["voronoi", "thin", "nonconvex", "public"])
def test_rough_loads_come_close_to_the_best_polynomial(comm, request, kind, k):
    V, u, v = arguments(mesh_of(kind, comm, request), k)
    samples, source = Samples(V), vemx.Points(SOURCES[:1])
    problem, errors = vemx.LinearProblem(stiffness(u, v), source.as_source(), bcs=clamped(V)), []
    for c in SOURCES:
        source.points = [c]
        errors.append(samples.errors(problem.solve(), lambda x, y, c=c: point_solution(x, y, c)))
    found, best = np.array(errors).T
    line = vemx.LineIntegrals([[(0, LINE), (1, LINE)]]).as_source()
    uh = vemx.LinearProblem(stiffness(u, v), line, bcs=clamped(V)).solve()
    of_line, best_of_line = samples.errors(uh, line_solution)
    assert (found <= 4 * best).all()
    assert of_line <= 4 * best_of_line
    for table, error in ((POINT_ERRORS, found.max()), (LINE_ERRORS, of_line)):
        assert kind not in table or error <= 1.3 * table[kind][k - 1]


@pytest.mark.parametrize("k", [1, 4, 8])
def test_the_patch_test_holds_on_nested_u_cells(comm, request, k):
    assert patch_error(mesh_of("public", comm, request), k) < 1e-9


def lowest_eigenvalues(a, V, count):
    free = vemx.free_dofs(V, clamped(V)).indices
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    A, M = (dense(vemx.assemble(form))[np.ix_(free, free)] for form in (a, mass))
    highest = [len(free) - count, len(free) - 1]
    return 1 / linalg.eigh(M, A, eigvals_only=True, subset_by_index=highest)[::-1]


@pytest.mark.parametrize("k", [8, *(pytest.param(k, marks=pytest.mark.long) for k in range(9, 13))])
@pytest.mark.parametrize(("kind", "n"), [("voronoi", 5), ("nonconvex", 4)])
def test_no_eigenvalue_is_spurious(comm, kind, n, k):
    V, u, v = arguments(square_mesh(comm, kind, n), k)
    exact = np.sort(np.add.outer(*[np.arange(1, 12) ** 2] * 2).ravel())[:40] * np.pi**2
    assert lowest_eigenvalues(stiffness(u, v), V, 40) == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("k", [8, 10])
def test_a_plate_of_high_degree_has_its_eigenvalues_and_its_sag(comm, k):
    """The clamped square's classical values, and 0.005612 under a central unit load."""
    V, u, v = arguments(square_mesh(comm, "nonconvex", 3), k, sobolev=2)
    a, centre = inner(grad(grad(u)), grad(grad(v))) * dx, vemx.Points([(0.5, 0.5)])
    expected = [1294.934, 5386.657, 5386.657, 11710.81]
    assert lowest_eigenvalues(a, V, 4) == pytest.approx(expected, rel=1e-3)
    uh = vemx.LinearProblem(a, centre.as_source(), bcs=clamped(V)).solve()
    assert centre(uh) == pytest.approx([0.005612], rel=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3, 6])
def test_a_load_in_a_cell_that_is_not_star_shaped_is_warned_of_and_refining_mends_it(comm, k):
    place, mesh = (0.1, 0.45), u_mesh(comm)

    def solve(mesh, load):
        V, u, v = arguments(mesh, k)
        return vemx.LinearProblem(stiffness(u, v), load, bcs=clamped(V)).solve()

    point = vemx.Points([(0.5, 1), place]).as_source([0, 1])
    line = vemx.LineIntegrals([[(0.2, 0.3), (0.2, 0.9)], [(0.5, 0.5), (0.5, 0.1)]]).as_source()
    with pytest.warns(vemx.VemxWarning, match="point 1 lies in cell 0.*star-shaped.*refine"):
        solve(mesh, point)
    with pytest.warns(vemx.VemxWarning, match="polyline 1 lies in cell 0.*refine"):
        solve(mesh, line)
    fine = vemx.refine(vemx.refine(mesh))
    solve(fine, line)
    assert vemx.errornorm(solve(fine, point), green(fine, place), relative=True) < 0.4 / k**0.5
    on_edges = vemx.Points([(0.2, 0.5), (0.8, 0.2), (0.5, 0.5)])
    assert (on_edges(solve(mesh, on_edges.as_source())) > 0).all()


@pytest.mark.parallel
def test_the_papers_space_still_warns_where_a_point_load_overshoots(comm):
    mesh, place = square_mesh(comm, "nonconvex", 3), (0.7, 0.75)

    def error(**options):
        V, u, v = arguments(mesh, 10, **options)
        a = vemx.form(stiffness(u, v), stabilization="dofi" if options else "scaled")
        uh = vemx.LinearProblem(a, vemx.Points([place]).as_source(), bcs=clamped(V)).solve()
        with warnings.catch_warnings(action="ignore"):
            return vemx.errornorm(uh, green(mesh, place), relative=True)

    with pytest.warns(vemx.VemxWarning, match="far too large.*default enhancement"):
        assert error(enhancement="paper") > 1
    assert error() < 0.1
    with pytest.raises(ValueError, match="enhancement must be"):
        arguments(mesh, 3, enhancement="monomial")
