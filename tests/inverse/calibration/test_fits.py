"""Fits to readings from closed forms or from a finer mesh."""

import numpy as np
import pytest
import shapely
import ufl
from dolfinx.fem import Constant
from scipy.special import exp1
from ufl import dx, grad, inner

import vemx
from vemx.parallel import VemxWarning

PLACES = np.random.default_rng(1).uniform(0.05, 0.95, (18, 2))
X = PLACES[:, 0]


def strip(comm, n=(3, 2), degree=2):
    """A square on which degree 2 is exact for piecewise parabolas in x."""
    mesh = vemx.create_unit_square(comm, *n)
    V = vemx.functionspace(mesh, ("VEM", degree))
    return mesh, V, ufl.TrialFunction(V), ufl.TestFunction(V)


def held(V, value=0.0, where="left"):
    return vemx.dirichletbc(value, vemx.boundary_dofs(V, where), V)


def noisy(values, noise, seed=0):
    return values + noise * np.random.default_rng(seed).standard_normal(np.shape(values))


def zoned(comm, guess, n=(3, 2)):
    """-(K u')' = 1 with u(0) = 0 and u'(1) = 0, and a K for each third."""
    mesh, V, u, v = strip(comm, n)
    Ks, x = [Constant(mesh, float(k)) for k in guess], ufl.SpatialCoordinate(mesh)[0]
    K = ufl.conditional(x < 1 / 3, Ks[0], ufl.conditional(x < 2 / 3, Ks[1], Ks[2]))
    return vemx.LinearProblem(K * inner(grad(u), grad(v)) * dx, v * dx, bcs=[held(V)]), Ks


ZONES = np.array([2.0, 0.1, 0.5])
_ENDS = np.clip(X[:, None], np.arange(3) / 3, np.arange(1, 4) / 3)
HEADS = (_ENDS - _ENDS**2 / 2 - (np.arange(3) / 3 - np.arange(3) ** 2 / 18)) @ (1 / ZONES)


def errors(result, truth):
    return (np.array(result.values) - truth) / result.std


@pytest.mark.parallel
@pytest.mark.parametrize("factors", [(100, 100, 100), (0.01, 100, 0.01)])
def test_three_zones_from_far_away(comm, factors):
    problem, Ks = zoned(comm, ZONES * factors)
    sensors, readings = vemx.Points(PLACES), noisy(HEADS, 1e-3)
    result = vemx.calibrate(problem, Ks, sensors, readings, noise=1e-3, names=["a", "b", "c"])
    print("errors in deviations:", errors(result, ZONES))
    assert np.abs(errors(result, ZONES)).max() < 3
    assert [float(K.value) for K in Ks] == result.values
    assert np.allclose(sensors(problem.u), result.predicted)
    assert np.allclose(result.residuals, (readings - result.predicted) / 1e-3)
    assert result.background is None and "b = 0.1" in str(result).replace("0.099", "0.1")
    # The heads are linear in 1 / K, which gives the fit and its errors in closed form.
    design = _ENDS - _ENDS**2 / 2 - (np.arange(3) / 3 - np.arange(3) ** 2 / 18)
    best = 1 / np.linalg.lstsq(design, readings)[0]
    assert np.allclose(result.values, best, rtol=1e-5)
    std = 1e-3 * np.sqrt(np.diag(np.linalg.inv(design.T @ design))) * best**2
    assert np.allclose(result.std, std, rtol=1e-4)


@pytest.mark.long
def test_deviations_cover_the_truth(comm):
    (problem, Ks), sensors = zoned(comm, ZONES), vemx.Points(PLACES)
    fits = (
        vemx.calibrate(problem, Ks, sensors, noisy(HEADS, 1e-3, s), noise=1e-3) for s in range(40)
    )
    z = np.abs([errors(result, ZONES) for result in fits])
    assert 0.88 <= (z < 1.96).mean() <= 0.995 and 0.55 < (z < 1).mean() < 0.8


@pytest.mark.parallel
@pytest.mark.parametrize("guess", [0.0, 5.0])
def test_a_recharge_may_change_sign_on_a_mesh_of_two_cells(comm, guess):
    mesh, V, u, v = strip(comm, (1, 2))
    T, recharge, head = Constant(mesh, 1e-1), Constant(mesh, guess), Constant(mesh, 0.0)
    L = recharge * v * dx + 2e-3 * v * ufl.ds(mesh.physical_groups["right"][1])
    problem = vemx.LinearProblem(T * inner(grad(u), grad(v)) * dx, L, bcs=[held(V, head)])
    readings = 100 + 2 * X - 3 * (X - X**2 / 2)
    with pytest.warns(VemxWarning, match="overstated"):
        result = vemx.calibrate(
            problem, [T, recharge, head], vemx.Points(PLACES), readings, noise=1e-3
        )
    assert np.allclose(result.values, [1e-3, -3e-3, 100], rtol=1e-6, atol=0)


def test_a_reaction_may_change_sign(comm):
    mesh, V, u, v = strip(comm, (6, 1), 3)
    c = Constant(mesh, 10.0)
    problem = vemx.LinearProblem((inner(grad(u), grad(v)) + c * u * v) * dx, 0, bcs=[held(V, 1.0)])
    readings = noisy(np.cos(1 - X) / np.cos(1), 1e-3)
    result = vemx.calibrate(problem, [c], vemx.Points(PLACES), readings, noise=1e-3)
    assert abs(errors(result, -1.0)[0]) < 3


@pytest.mark.long
def test_theis_from_guesses_that_are_a_hundred_times_off(comm):
    mesh = vemx.create_voronoi(
        comm, 120, shapely.box(-1500, -1500, 1500, 1500), size=lambda x: 15 + np.hypot(x[0], x[1])
    )
    V = vemx.functionspace(mesh, ("VEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    T, S = Constant(mesh, 1e-5), Constant(mesh, 1e-3)
    times, places = 200.0 * np.arange(2, 8), np.array([(100, 0), (0, -200), (-250, 250)])
    evolution = vemx.Evolution(
        S * u * v * dx, T * inner(grad(u), grad(v)) * dx, times=times, dt=200
    )
    drawdown = (
        exp1((places**2).sum(axis=1) * 1e-5 / (4e-3 * times[:, None])) * 0.01 / (4e-3 * np.pi)
    )
    result = vemx.calibrate(
        evolution,
        [T, S],
        vemx.Points(places),
        noisy(drawdown, 0.01),
        noise=0.01,
        load=vemx.Points([(0, 0)]).as_source(0.01),
        bcs=[held(V, 0.0, None)],
    )
    print(result)
    assert np.allclose([T.value, S.value], [1e-3, 1e-5], rtol=0.02, atol=0)
    assert np.abs(errors(result, [1e-3, 1e-5])).max() < 3 and result.note is None
    assert result.predicted.shape == result.residuals.shape == drawdown.shape


def test_nonlinear_unconfined_flow(comm):
    mesh, V, _, v = strip(comm, (6, 1))
    h, K = vemx.Function(V), Constant(mesh, 1e-2)
    h.interpolate(2.0)
    F = (K * h * inner(grad(h), grad(v)) - 5e-4 * v) * dx
    problem = vemx.NonlinearProblem(F, h, bcs=[held(V, 2.0)])
    readings = noisy(np.sqrt(4 + 5 * (2 * X - X**2)), 5e-3)
    result = vemx.calibrate(problem, [K], vemx.Points(PLACES), readings, noise=5e-3)
    assert abs(errors(result, 1e-4)[0]) < 3 and result.std[0] < 1e-6 and result.note is None


@pytest.mark.long
def test_a_failed_solve_shortens_the_step(comm):
    """Bratu's problem has no solution beyond 0.878, and the first full step lands there."""
    mesh, V, _, v = strip(comm, (6, 1))
    u, rate, theta = vemx.Function(V), Constant(mesh, 0.01), 1.0
    F = (inner(grad(u), grad(v)) - rate * ufl.exp(u) * v) * dx
    problem = vemx.NonlinearProblem(F, u, bcs=[held(V)])
    readings = noisy(2 * np.log(np.cosh(theta) / np.cosh(theta * (1 - X))), 5e-3)
    result = vemx.calibrate(problem, [rate], vemx.Points(PLACES), readings, noise=5e-3)
    assert abs(errors(result, 2 / np.cosh(theta) ** 2)[0]) < 3


def log_conductivity(x):
    return np.sin(3 * x[0]) - x[1]


def aquifer(comm, cells, element, transform):
    mesh = vemx.create_voronoi(comm, cells)
    V, m = vemx.functionspace(mesh, ("VEM", 2)), vemx.Function(vemx.functionspace(mesh, element))
    u, v, head = ufl.TrialFunction(V), ufl.TestFunction(V), Constant(mesh, 0.3)
    a = transform(m) * inner(grad(u), grad(v)) * dx
    return vemx.LinearProblem(a, 10 * v * dx, bcs=[held(V, head, None)]), m, head


@pytest.mark.long
@pytest.mark.parametrize(
    ("element", "is_logarithm", "guess"),
    [(("VEM", 1), True, 4.0), pytest.param(("DG", 0), False, 20.0, marks=pytest.mark.parallel)],
)
def test_a_field_beside_a_constant(comm, element, is_logarithm, guess):
    sensors = vemx.Points(np.random.default_rng(2).uniform(0.03, 0.97, (60, 2)))
    fine, truth, _ = aquifer(comm, 400, ("VEM", 2), ufl.exp)
    truth.interpolate(log_conductivity)
    readings = noisy(sensors(fine.solve()), 5e-3)
    problem, m, head = aquifer(comm, 200, element, ufl.exp if is_logarithm else lambda m: m)
    m.interpolate(guess)
    head.value = 0.0
    result = vemx.calibrate(problem, [m, head], sensors, readings, noise=5e-3)
    x = ufl.SpatialCoordinate(m.function_space.mesh)
    gap = (m if is_logarithm else ufl.ln(m)) - (ufl.sin(3 * x[0]) - x[1])
    # The best constant misses the truth by 0.41.
    assert np.sqrt(vemx.assemble(gap**2 * dx)) < 0.15
    assert result.std[0] is None and abs(head.value - 0.3) < 3 * result.std[1]
    assert 0.7 < np.sqrt(np.mean(result.residuals**2)) < 1.2


@pytest.mark.parallel
def test_parameters_that_cannot_be_told_apart_are_named(comm):
    mesh, V, u, v = strip(comm)
    K, recharge, head, across = (Constant(mesh, c) for c in (1.0, 1.0, 0.0, 1.0))
    a = (K * u.dx(0) * v.dx(0) + across * u.dx(1) * v.dx(1)) * dx
    problem = vemx.LinearProblem(a, recharge * v * dx, bcs=[held(V, head)])
    readings = noisy(1 + 4 * (X - X**2 / 2), 1e-2)
    with pytest.warns(VemxWarning) as caught:
        result = vemx.calibrate(
            problem, [K, head, recharge, across], vemx.Points(PLACES), readings, noise=1e-2
        )
    confused, unseen = (str(warning.message) for warning in caught)
    assert "tell parameters[0] and parameters[2] apart" in confused
    assert "do not see parameters[3]" in unseen
    assert np.isinf(result.std).tolist() == [True, False, True, True]
    assert abs(head.value - 1) < 3 * result.std[1] < 0.05 and across.value == 1
    assert recharge.value / K.value == pytest.approx(4, rel=0.02) and 0.01 < K.value < 100
    assert result.correlations[0, 2] == pytest.approx(1)


def test_field_data(comm):
    problem, Ks = zoned(comm, [20, 20, 20])
    readings = noisy(HEADS, 1e-3)
    below = readings < np.sort(readings)[2]
    wrong, lost = np.argsort(readings)[[8, 12]]
    readings[below] = np.sort(readings)[2]
    readings[wrong], readings[lost] = 30.0, np.nan
    keywords = {"below": below, "missing": "skip", "robust": True, "background": True}
    result = vemx.calibrate(problem, Ks, vemx.Points(PLACES), readings + 7, noise=1e-3, **keywords)
    assert np.abs(errors(result, ZONES)).max() < 3 and np.all(result.std < 0.1 * ZONES)
    assert abs(result.background - 7) < 3 * result.background_std
    assert np.flatnonzero(result.outliers).tolist() == [wrong]


@pytest.mark.parallel
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_failure_leaves_everything_as_it_was(comm, monkeypatch, error):
    problem, Ks = zoned(comm, [1, 2, 3])
    problem.u.x.array[:], solve, seen = 5.0, problem.solve, []

    def failing():
        seen.append(float(Ks[1].value))
        if len(seen) == 4:
            raise error
        return solve()

    monkeypatch.setattr(problem, "solve", failing)
    with pytest.raises(error):
        vemx.calibrate(problem, Ks, vemx.Points(PLACES), HEADS, noise=1e-3)
    assert seen[-1] != 2 and [K.value for K in Ks] == [1, 2, 3] and (problem.u.x.array == 5).all()


def test_bad_input_is_named(comm):
    problem, Ks = zoned(comm, [1, 2, 3])
    V = problem.u.function_space
    for parameters, keywords, message in [
        ([Ks[0], Constant(V.mesh, 1.0)], {}, r"does not hold parameters\[1\]"),
        ([vemx.Function(V, "porosity")], {}, "does not hold porosity"),
        ([problem.u], {}, "the problem's solution"),
        ([1.0], {}, "must be a dolfinx.fem.Constant"),
        ([Ks[0], Ks[0]], {}, "listed twice"),
        ([], {}, "is empty"),
        (Ks, {"names": ["a"]}, "a name for each"),
        (Ks, {"alpha": 1.0}, "are for Functions"),
        (Ks, {"load": 0}, "are for an Evolution"),
        (Ks, {"noise": None}, "standard deviation"),
    ]:
        with pytest.raises(ValueError, match=message):
            vemx.calibrate(
                problem, parameters, vemx.Points(PLACES), HEADS, **{"noise": 1} | keywords
            )


def test_two_fields_that_make_up_for_each_other_are_named(comm):
    """Heads alone fix only the ratio of the recharge to the conductivity."""
    mesh, V, u, v = strip(comm)
    F = vemx.functionspace(mesh, ("VEM", 1))
    m, f = vemx.Function(F, name="m"), vemx.Function(F, name="recharge")
    f.x.array[:] = 1.0
    problem = vemx.LinearProblem(
        ufl.exp(m) * inner(grad(u), grad(v)) * dx, f * v * dx, bcs=[held(V)]
    )
    p, q = ufl.TrialFunction(F), ufl.TestFunction(F)
    form, readings = (p * q + inner(grad(p), grad(q))) * dx, noisy(2 * X - X**2, 0.01)
    with pytest.warns(VemxWarning, match="cannot tell the fields m and recharge apart"):
        result = vemx.calibrate(
            problem, [m, f], vemx.Points(PLACES), readings, noise=0.01, regularizer=[form, form]
        )
    assert np.abs(result.residuals).max() < 4


@pytest.mark.parallel
@pytest.mark.parametrize("is_linear", [True, False])
def test_the_deviation_holds_the_error_of_a_coarse_mesh(comm, is_linear):
    """Degree 2 is exact here, so its shift is the whole error of degree 1."""
    mesh, V, u, v = strip(comm, (2, 1), 1)
    u, rate = u if is_linear else vemx.Function(V), Constant(mesh, 1.0)
    a, L = inner(grad(u), grad(v)) * dx, rate * v * dx
    if is_linear:
        problem = vemx.LinearProblem(a, L, bcs=[held(V)])
    else:
        problem = vemx.NonlinearProblem(a - L, u, bcs=[held(V)])
    readings = noisy(2 * X - X**2, 1e-4)
    with pytest.warns(VemxWarning, match="misses the readings"):
        result = vemx.calibrate(problem, [rate], vemx.Points(PLACES), readings, noise=1e-4)
    assert abs(rate.value - 2) > 1e-2
    assert result.discretisation_error[0] == pytest.approx(2 - rate.value, rel=0.1)
    assert abs(errors(result, 2.0)[0]) == pytest.approx(1, rel=0.1)
    assert "A finer mesh" in str(result)


def test_a_regulariser_of_ones_own_in_three_dimensions(comm):
    """The heads are linear in the recharge, so the fit solves the normal equations."""
    mesh = vemx.create_unit_cube(comm, 2, 1, 1)
    V, F = vemx.functionspace(mesh, ("VEM", 2)), vemx.functionspace(mesh, ("DG", 0))
    u, v, f, head = ufl.TrialFunction(V), ufl.TestFunction(V), vemx.Function(F), Constant(mesh, 0.0)
    problem = vemx.LinearProblem(inner(grad(u), grad(v)) * dx, f * v * dx, bcs=[held(V, head)])
    first = np.minimum(X, 0.5) / 2 - np.minimum(X, 0.5) ** 2 / 2
    design = np.column_stack([first, X - X**2 / 2 - first, np.ones_like(X)])
    readings, sensors = noisy(design @ [3, 1, 5], 0.01), vemx.Points(np.c_[PLACES, X[::-1]])
    mass = ufl.TrialFunction(F) * ufl.TestFunction(F) * dx
    result = vemx.calibrate(
        problem, [f, head], sensors, readings, noise=0.01, regularizer=mass, alpha=0.4
    )
    covariance = np.linalg.inv(design.T @ design / 0.01**2 + np.diag([0.2, 0.2, 0]))
    best = covariance @ design.T @ readings / 0.01**2
    halves = vemx.Points([(0.25, 0.5, 0.5), (0.75, 0.5, 0.5)])
    assert [*halves(f), head.value] == pytest.approx(best, rel=1e-4)
    assert result.std[1] == pytest.approx(np.sqrt(covariance[2, 2]), rel=1e-3)
    assert result.discretisation_error[1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parallel
def test_the_deviation_holds_the_error_of_a_coarse_solid_on_rollers(comm):
    """The displacement is (2 x - x^2, 0), for which degree 2 is exact."""
    mesh = vemx.create_unit_square(comm, 2, 1)
    V = vemx.functionspace(mesh, ("VEM", 1, (2,)))
    u, v, weight = ufl.TrialFunction(V), ufl.TestFunction(V), Constant(mesh, 1.0)
    a = (2 * inner(ufl.sym(grad(u)), grad(v)) + ufl.div(u) * ufl.div(v)) * dx
    bcs = [held(V), held(V.sub(1), 0.0, ["bottom", "top"])]
    problem = vemx.LinearProblem(a, weight * v[0] * dx, bcs=bcs)
    readings = noisy(np.outer(2 * X - X**2, [1, 0]), 1e-4)
    with pytest.warns(VemxWarning, match="misses the readings"):
        result = vemx.calibrate(problem, [weight], vemx.Points(PLACES), readings, noise=1e-4)
    assert abs(weight.value - 6) > 1e-2
    assert result.discretisation_error[0] == pytest.approx(6 - weight.value, rel=0.1)
