"""The inverse problem against reference values and dense algebra."""

import json
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import shapely
import ufl
from mpi4py import MPI
from scipy.optimize import nnls
from ufl import dx, grad, inner

import vemx

from support import (
    arguments,
    clamped,
    dense,
    general_operator,
    interpolated,
    randomised,
    rate,
    sines,
    u_mesh,
)

parallel = pytest.mark.parallel
REFERENCE = json.loads((Path(__file__).parents[1] / "reference.json").read_text())["c_inverse"]


def scattered(count, seed=0):
    return np.random.default_rng(seed).uniform(0.05, 0.95, (count, 2))


def poisson(mesh, k=1, **options):
    V, u, v = arguments(mesh, k, **options)
    return V, inner(grad(u), grad(v)) * dx


def sensors_of(name):
    if name.startswith("points"):
        points = np.array(REFERENCE["points"][: int(name[-1])])
        return vemx.Points(points), np.sin(np.pi * points).prod(axis=1)
    boxes = np.array(
        [REFERENCE["omega_x0_x1_y0_y1"]] if name == "omega" else REFERENCE["two_boxes"]
    )
    means = (np.cos(np.pi * boxes[:, ::2]) - np.cos(np.pi * boxes[:, 1::2])) / (
        np.pi * (boxes[:, 1::2] - boxes[:, ::2])
    )
    return vemx.Averages([shapely.box(b[0], b[2], b[1], b[3]) for b in boxes]), means.prod(axis=1)


CASES = {f"{case['mesh']}{case['n']}-k{case['k']}": case for case in REFERENCE["cases"]}


@pytest.fixture(scope="module")
def reference_setting(request):
    """A case of the reference values, with its space and its form."""
    case = CASES[request.param]
    kind = {"squares": "quadrilateral", "nonconvex": "nonconvex"}[case["mesh"]]
    mesh = vemx.create_unit_square(MPI.COMM_WORLD, case["n"], case["n"], kind)
    V, a = poisson(mesh, case["k"], enhancement="paper")
    return case, V, vemx.form(a, stabilization="dofi", gradient="elliptic")


@pytest.mark.parametrize(
    ("reference_setting", "name"),
    [(key, name) for key in CASES for name in sorted(CASES[key].keys() - {"mesh", "n", "k"})],
    indirect=["reference_setting"],
)
def test_reference_values(reference_setting, name):
    case, V, a = reference_setting
    expected, (H, m), f = dict(case[name]), sensors_of(name), 2 * np.pi**2 * sines(V.mesh)
    problem = vemx.InverseSourceProblem(
        a, H, V, bcs=clamped(V), regularizer=a, source_bcs=clamped(V)
    )
    source = problem.solve(m, alpha=expected.pop("alpha")).source
    assert {
        "Jf_h_centre": vemx.Points([(0.5, 0.5)])(source)[0],
        "err0_f": vemx.errornorm(source, f, relative=True),
        "err1_f": vemx.errornorm(source, f, norm="H1-semi", relative=True),
        "err_m": np.linalg.norm(problem.predict(f) - m) / np.linalg.norm(m),
        "max_eig_L": problem.eigenvalues()[-1],
    } == pytest.approx(expected, rel=1e-8, abs=1e-10)


class DenseProblem:
    """The paper's algorithm: one forward solve for each basis function of the source."""

    def __init__(self, comm, degree, sobolev, measure=dx, **options):
        mesh = vemx.create_voronoi(comm, 22)
        mesh.cell_tags = vemx.mark_cells(mesh, {1: lambda x: x[0] < 0.7})
        (V, _, v), (F, f, g) = arguments(mesh, 2), arguments(mesh, degree, sobolev=sobolev)
        a, x = general_operator(V)[0], ufl.SpatialCoordinate(mesh)
        B = (f * g + (1 + x[0]) * inner(grad(f), grad(g))) * measure if degree else f * g * measure
        H = vemx.Points(scattered(6)) + vemx.Averages([shapely.box(0.2, 0.3, 0.5, 0.8)])
        H += vemx.LineIntegrals([[(0.1, 0.9), (0.8, 0.6)]]) + vemx.Functionals(
            [v.dx(0) * x[0] * dx]
        )
        bcs, load = clamped(V, x[1]), x[0] * v * dx + vemx.Points([(0.6, 0.2)]).as_source(0.1)
        self.source_bcs = (
            [vemx.dirichletbc(1 + x[1], vemx.boundary_dofs(F, "left"), F)] if sobolev else []
        )
        self.problem = vemx.InverseSourceProblem(
            a, H, F, bcs=bcs, load=load, regularizer=B, source_bcs=self.source_bcs, **options
        )

        A, b = map(dense, vemx.assemble_system(a, load, bcs))
        M = dense(vemx.assemble(vemx.form(f * v * measure, stabilization=None)))
        M[np.setdiff1d(np.arange(V.dim), self.free(V, bcs))] = 0
        S = np.array([dense(vemx.assemble(H.as_source(e), space=V)) for e in np.eye(len(H))])
        self.G, self.offset = S @ np.linalg.solve(A, M), S @ np.linalg.solve(A, b)
        self.B = dense(vemx.assemble(B))
        self.unknown = np.intersect1d(
            self.free(F, self.source_bcs), np.flatnonzero(np.diag(self.B))
        )
        self.given = dense(interpolated(F, 1 + x[1])) * (np.diag(self.B) != 0)
        self.given[self.unknown] = 0
        self.F, self.H, self.rng = F, H, np.random.default_rng(1)
        self.readings = self.offset + 0.05 * self.rng.standard_normal(len(H))
        self.noise = self.rng.uniform(0.01, 0.03, len(H))

    @staticmethod
    def free(V, bcs):
        return np.concatenate(V.mesh.comm.allgather(vemx.free_dofs(V, bcs).indices))

    def normal_equations(self, alpha):
        weights = np.mean(self.noise**2) / self.noise**2
        A = self.G.T @ (weights[:, None] * self.G) + alpha * self.B
        b = self.G.T @ (weights * (self.readings - self.offset)) - A @ self.given
        return A[np.ix_(self.unknown, self.unknown)], b[self.unknown]


@parallel
@pytest.mark.parametrize(("degree", "sobolev"), [(0, 0), (2, 0), (1, 1), (3, 1)])
@pytest.mark.parametrize(
    "options", [{}, {"support": 1, "measure": dx(1)}], ids=["whole", "support"]
)
def test_agreement_with_the_dense_algorithm(comm, degree, sobolev, options):
    case = DenseProblem(comm, degree, sobolev, **options)
    result = case.problem.solve(case.readings, alpha=1e-5, noise=case.noise)
    A, b = case.normal_equations(1e-5)
    expected = case.given.copy()
    expected[case.unknown] = np.linalg.solve(A, b)
    assert np.abs(dense(result.source) - expected).max() < 1e-9 * np.abs(expected).max()
    readings = pytest.approx(case.G @ expected + case.offset, rel=1e-9)
    assert result.predicted == readings
    assert case.H(result.state) == readings
    assert case.problem.predict(result.source) == readings

    means = vemx.Averages([shapely.box(0.1, 0.1, 0.4, 0.5), shapely.box(0, 0, 1, 1)])
    rows = np.array(
        [dense(vemx.assemble(means.as_source(e), space=case.F))[case.unknown] for e in np.eye(2)]
    )
    assert result.std(means) == pytest.approx(
        result.noise * np.sqrt(np.diag(rows @ np.linalg.solve(A, rows.T))), rel=1e-8
    )


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("alpha", [1e-3, pytest.param(1e-6, marks=parallel), 1e-10])
def test_the_nonnegative_source_is_the_constrained_minimiser(comm, degree, alpha):
    case = DenseProblem(comm, degree, degree)
    case.readings -= 0.1
    with pytest.warns(vemx.VemxWarning, match="negative in places"):
        result = case.problem.solve(case.readings, alpha=alpha, noise=case.noise, nonnegative=True)
    A, b = case.normal_equations(alpha)
    f = dense(result.source)[case.unknown]
    multipliers = (A @ f - b) / np.abs(b).max()
    assert f.min() == 0
    assert multipliers.min() > -1e-9
    assert np.abs(multipliers[f > 0]).max(initial=0) < 1e-9
    factor = np.linalg.cholesky(A)
    assert f == pytest.approx(
        nnls(factor.T, np.linalg.solve(factor, b), maxiter=9999)[0], abs=1e-6 * f.max()
    )
    with pytest.raises(ValueError, match="nonnegative"):
        result.std(vemx.Averages([1]))
    with pytest.warns(vemx.VemxWarning, match="contradict those of sensor 8"):  # They are random.
        again = case.problem.solve(case.readings, alpha=1e-5, noise=case.noise).source
    assert dense(again)[case.unknown] == pytest.approx(
        np.linalg.solve(*case.normal_equations(1e-5))
    )


@parallel
@pytest.mark.parametrize(
    "options", [None, {"ksp_type": "gmres", "pc_type": "hypre", "ksp_rtol": 1e-13}]
)
def test_the_adjoint_of_a_nonsymmetric_operator_across_meshes(comm, options):
    """With one sensor and B = I, the source is the transpose of predict, scaled."""
    V, u, v = arguments(vemx.create_voronoi(comm, 15), 3)
    F, _, _ = arguments(vemx.create_unit_square(comm, 3, 2, "nonconvex"), 1, sobolev=0)
    a = (inner(grad(u), grad(v)) + 8 * u.dx(0) * v) * dx
    problem = vemx.InverseSourceProblem(
        a, vemx.Points([(0.3, 0.6)]), F, bcs=clamped(V), petsc_options=options
    )
    representer, f = problem.solve([problem.eigenvalues()[0] + 1], alpha=1).source, randomised(F)
    assert vemx.assemble(representer * f * dx) == pytest.approx(problem.predict(f)[0], rel=1e-9)


@parallel
def test_ranks_and_the_order_of_sensors_do_not_matter(comm):
    def recover(comm, order):
        V, a = poisson(vemx.create_voronoi(comm, 40), 2)
        F, points = arguments(u_mesh(comm), 2)[0], scattered(70)
        points[1] = points[0]
        readings = np.sin(np.pi * points).prod(axis=1) + 0.05 * np.sin(np.arange(70))
        problem = vemx.InverseSourceProblem(a, vemx.Points(points[order]), F, bcs=clamped(V))
        result = problem.solve(readings[order] if comm.rank == 0 else None)
        return [
            result.alpha,
            *vemx.Points(scattered(4, 1))(result.source),
            *result.predicted[np.argsort(order)],
        ]

    shuffled = recover(comm, np.random.default_rng(3).permutation(70))
    assert shuffled == pytest.approx(recover(MPI.COMM_SELF, np.arange(70)), rel=1e-6)


def recovered(comm, state_cells, k, source_mesh, degree):
    V, a = poisson(vemx.create_voronoi(comm, state_cells, lloyd=8), k)
    (H, m), F = sensors_of("two_boxes"), arguments(source_mesh, degree)[0]
    return vemx.InverseSourceProblem(a, H, F, bcs=clamped(V)).solve(m, alpha=1e-5).source


def test_rate_in_h_on_meshes_that_are_not_nested(comm):
    """The theorem gives h^(r + s - 2) = h^2."""
    source_mesh, sizes = vemx.create_unit_square(comm, 7, 6, "hexagon"), np.array([8, 16, 32])
    limit = recovered(comm, 900, 3, source_mesh, 1)
    errors = [
        vemx.errornorm(recovered(comm, n * n, 1, source_mesh, 1), limit, norm="H1") for n in sizes
    ]
    assert rate(1 / sizes, errors) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("degree", [1, 2])
def test_rate_in_tau_on_meshes_that_are_not_nested(comm, degree):
    """The theorem gives tau^(q - p) = tau^degree."""
    sizes = np.array([5, 10, 20])
    limit = recovered(comm, 300, 3, vemx.create_unit_square(comm, 23, 23), 4)
    meshes = [vemx.create_unit_square(comm, n, n, "nonconvex") for n in sizes]
    errors = [
        vemx.errornorm(recovered(comm, 300, 3, mesh, degree), limit, norm="H1") for mesh in meshes
    ]
    assert rate(1 / sizes, errors) == pytest.approx(degree, abs=0.15)


def test_a_changed_coefficient_is_followed_and_the_papers_rule_holds(comm):
    V, a = poisson(vemx.create_unit_square(comm, 6, 6))
    kappa, (H, m) = dolfinx.fem.Constant(V.mesh, 1.0), sensors_of("points_N=3")
    problem = vemx.InverseSourceProblem(kappa * a, H, V, bcs=clamped(V))
    first, largest = problem.solve(m, alpha=1e-6), problem.eigenvalues()[-1]
    alphas = np.geomspace(1e-7, 1e-3, 20001)
    best = alphas[np.argmin(alphas * 20 / largest + 0.02 / (2 * np.sqrt(alphas)))]
    assert vemx.a_priori_alpha(problem, 0.02, 20) == pytest.approx(best, rel=1e-3)
    kappa.value = 2.0
    assert vemx.errornorm(problem.solve(m, alpha=1e-6 / 4).source, 2 * first.source) < 1e-9
    with pytest.raises(ValueError, match="Solve again"):
        first.std(H)


@pytest.fixture(scope="module")
def laplacian():
    return poisson(vemx.create_unit_square(MPI.COMM_WORLD, 4, 4), 2)


def small_problem(V, a, sensors=None, **options):
    sensors = vemx.Points(scattered(3)) if sensors is None else sensors
    return vemx.InverseSourceProblem(a, sensors, V, bcs=clamped(V), **options)


@pytest.fixture(scope="module")
def three_sensors(laplacian):
    return small_problem(*laplacian)


BAD_SENSORS = {
    "outside": (lambda: vemx.Points([(0.5, 0.5), (2, 0)]), r"Point 1 at \(2, 0\)"),
    "plain array": (lambda: scattered(3), "must be Points"),
    "too many": (lambda: vemx.Points(scattered(10_001)), "limit of 10000"),
}
BAD_REGULARIZERS = {
    "singular": (lambda a, f, g: a, "regularizer is singular.*source_bcs"),
    "indefinite": (lambda a, f, g: a - 30 * f * g * dx, "not positive definite"),
    "not symmetric": (lambda a, f, g: (f + f.dx(0)) * g * dx, "not symmetric"),
}
BAD_SOLVES = {
    "too few readings": ({"readings": [1, 2]}, "3 readings.*2 entries"),
    "NaN reading": ({"readings": [1, np.nan, 2]}, "Entry 1 of readings"),
    "zero alpha": ({"alpha": 0}, "positive"),
    "unknown rule": ({"alpha": "best"}, "lcurve"),
    "discrepancy without noise": ({"alpha": "discrepancy"}, "needs noise"),
    "zero noise": ({"noise": [1, 0, 1]}, "entry 1"),
    "noise above the readings": ({"noise": 10.0}, "finds no alpha"),
    "zero readings": ({"readings": [0, 0, 0]}, "finds no alpha"),
    "nonnegative at degree 2": ({"nonnegative": True, "alpha": 1}, "dofs are values"),
}


@parallel
@pytest.mark.parametrize(("sensors", "message"), BAD_SENSORS.values(), ids=BAD_SENSORS)
def test_bad_sensors_are_named(laplacian, sensors, message):
    with pytest.raises(ValueError, match=message):
        small_problem(*laplacian, sensors())


@parallel
@pytest.mark.parametrize(("form", "message"), BAD_REGULARIZERS.values(), ids=BAD_REGULARIZERS)
def test_a_bad_regularizer_is_named(laplacian, form, message):
    V, a = laplacian
    with pytest.raises(ValueError, match=message):
        small_problem(V, a, regularizer=form(a, ufl.TrialFunction(V), ufl.TestFunction(V)))


@parallel
def test_a_support_outside_the_mesh_is_refused(laplacian):
    with pytest.raises(ValueError, match="support holds no"):
        small_problem(*laplacian, support=shapely.box(2, 2, 3, 3))


@parallel
def test_a_sensor_on_the_dirichlet_boundary_is_reported(laplacian):
    with pytest.warns(vemx.VemxWarning, match=r"sensors \[3\] lie on a Dirichlet boundary"):
        small_problem(*laplacian, vemx.Points(scattered(3)) + vemx.Points([(1, 0.3)]))


@parallel
@pytest.mark.parametrize(("options", "message"), BAD_SOLVES.values(), ids=BAD_SOLVES)
def test_bad_arguments_of_solve_are_named(three_sensors, options, message):
    with pytest.raises(ValueError, match=message):
        three_sensors.solve(**{"readings": [1, 2, 3]} | options)


@parallel
def test_an_unbounded_standard_deviation_is_reported(three_sensors):
    with pytest.warns(vemx.VemxWarning, match="grows without bound"):
        three_sensors.solve([1, 2, 3], noise=0.1).std(vemx.Points(scattered(3)))


@parallel
def test_sensors_follow_their_constants_and_places(comm):
    """The source 2 kappa gives u = x (1 - x), with the flux kappa through either side."""
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 1), 2)
    kappa, points = dolfinx.fem.Constant(V.mesh, 1.0), vemx.Points([(0.1, 0.5)])
    flux = vemx.Functionals([kappa * v.dx(0) * ufl.ds(V.mesh.physical_groups["left"][1])])
    bc = vemx.dirichletbc(0.0, vemx.boundary_dofs(V, ["left", "right"]), V)
    a, F = kappa * inner(grad(u), grad(v)) * dx, vemx.functionspace(V.mesh, ("VEM", 1))
    problem = vemx.InverseSourceProblem(a, flux + points, F, bcs=[bc])
    for k, x in [(1, 0.1), (4, 0.1), (4, 0.7)]:
        kappa.value, points.points[0, 0] = k, x
        readings = [k, x * (1 - x)]
        assert problem.predict(2.0 * k) == pytest.approx(readings)
        assert (flux + points)(problem.solve(readings, alpha=1e-12).state) == pytest.approx(
            readings
        )
    with pytest.raises(ValueError, match="Entry 1 of readings is masked"):
        problem.solve(np.ma.masked_equal([1.0, -999], -999), alpha=1.0)


@parallel
def test_a_confined_source_is_integrated_with_its_support(comm):
    V, a = poisson(vemx.create_unit_square(comm, 4, 4))
    f, g = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = vemx.InverseSourceProblem(
        a,
        vemx.Points(scattered(3)),
        V,
        bcs=clamped(V),
        regularizer=(inner(grad(f), grad(g)) + 1e-6 * f * g) * dx,
        support=[shapely.box(0.25, 0.25, 0.5, 0.75), shapely.box(0.5, 0.25, 0.75, 0.75)],
    )
    result = problem.solve(problem.predict(1.0), alpha=1e-6)
    assert vemx.assemble(result.source * result.support * dx) == pytest.approx(0.25, rel=1e-4)
