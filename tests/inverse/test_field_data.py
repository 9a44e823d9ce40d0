"""Smooth sources from readings with gaps, limits, outliers and a background, and in time."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely
import ufl
from leaks import in_square
from mpi4py import MPI
from scipy import optimize, stats
from ufl import dx

import vemx
from vemx.inverse.measurements import Measurements

from support import arguments, clamped, stiffness

PLACES = 0.05 + 0.9 * stats.qmc.Halton(2, seed=0).random(40)
GRID = np.stack(np.meshgrid(*2 * [np.linspace(0.025, 0.975, 39)]), axis=-1).reshape(-1, 2)
WHOLE = vemx.Averages([shapely.box(0, 0, 1, 1)])
CENTRE, WIDTH, NOISE = (0.4, 0.6), 0.15, 0.002
ERRORS = np.random.default_rng(0).normal(0, NOISE, len(PLACES))


def hump(x):
    """A source whose total is one."""
    square = (x[0] - CENTRE[0]) ** 2 + (x[1] - CENTRE[1]) ** 2
    return np.exp(-square / (2 * WIDTH**2)) / (2 * np.pi * WIDTH**2)


def exact(places):
    """The state of that source, from the sine series on the unit square."""
    k, x = np.pi * np.arange(1, 30), (np.arange(200) + 0.5) / 200
    sines = np.sin(np.outer(k, x))
    modes = 4 * sines @ hump(np.meshgrid(x, x, indexing="ij")) @ sines.T / 200**2
    along = np.sin(places[:, :, None] * k)
    return np.einsum("pi,ij,pj->p", along[:, 0], modes / (k[:, None] ** 2 + k**2), along[:, 1])


READINGS = exact(PLACES) + ERRORS


@pytest.fixture(scope="module")
def problem():
    V, u, v = arguments(vemx.create_unit_square(MPI.COMM_WORLD, 10, 10), 2)
    F = vemx.functionspace(V.mesh, ("VEM", 1))
    return vemx.InverseSourceProblem(stiffness(u, v), vemx.Points(PLACES), F, bcs=clamped(V))


def miss_of_peak(result):
    return np.linalg.norm(GRID[vemx.Points(GRID)(result.source).argmax()] - CENTRE)


def spoilt(index=7, by=0.3):
    return READINGS + by * (np.arange(len(PLACES)) == index)


@pytest.mark.parallel
def test_an_outlier_is_named_and_does_not_move_a_robust_peak(problem):
    index = np.linalg.norm(PLACES - (0.8, 0.25), axis=1).argmin()
    names = [f"MW-{i}" for i in range(40)]
    with pytest.warns(vemx.VemxWarning, match=f"contradict those of MW-{index}.*robust=True"):
        assert miss_of_peak(problem.solve(spoilt(index), noise=NOISE, names=names)) > 0.3
    result = problem.solve(spoilt(index), noise=NOISE, robust=True, names=names)
    assert miss_of_peak(result) < 0.08
    assert np.flatnonzero(result.outliers).tolist() == [index]
    assert result.residuals[index] == pytest.approx(0.3 / NOISE, rel=0.05)
    assert f"set aside: MW-{index} (+" in str(result)


@pytest.mark.parametrize("noise", [NOISE, None])
@pytest.mark.parametrize("sizes", [(0, 0, 0), (0.3, -0.3, 0.3), (1e30, 0.1, -9999)])
def test_exactly_the_outliers_are_set_aside(problem, sizes, noise):
    readings = READINGS.copy()
    readings[[3, 11, 30]] += sizes
    result = problem.solve(readings, noise=noise, robust=True)
    assert np.array_equal(result.outliers, readings != READINGS)


@pytest.mark.parallel
@pytest.mark.parametrize("level", [0.1, 100.0])
def test_a_background_does_not_change_the_total(problem, level):
    result = problem.solve(READINGS + level, noise=NOISE, background=True)
    assert WHOLE(result.source)[0] == pytest.approx(1, abs=min(0.4, 3 * result.std(WHOLE)[0]))
    assert result.background == pytest.approx(level, abs=0.01)
    assert np.sqrt(np.sum(result.residuals**2) / 39) == pytest.approx(1)


def test_skipping_readings_is_dropping_their_sensors(problem):
    V, kept = problem.state_space, np.arange(40) % 4 > 0
    a = stiffness(ufl.TrialFunction(V), ufl.TestFunction(V))
    fewer = vemx.InverseSourceProblem(
        a, vemx.Points(PLACES[kept]), problem.source_space, bcs=clamped(V)
    )
    readings, noise = np.where(kept, READINGS, np.nan), np.where(kept, NOISE, np.nan)
    with pytest.raises(ValueError, match=r'Entry 0 of readings is nan.*missing="skip"'):
        problem.solve(readings, noise=NOISE)
    table = SimpleNamespace(values=readings, noise=noise, names=None, below=None)
    result, expected = (
        problem.solve(table, missing="skip"),
        fewer.solve(READINGS[kept], noise=NOISE),
    )
    assert result.source.x.array == pytest.approx(expected.source.x.array, abs=1e-7)
    assert result.std(WHOLE) == pytest.approx(expected.std(WHOLE))
    assert np.array_equal(np.isnan(result.residuals), ~kept)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_limits_and_a_background_give_the_minimiser_of_the_likelihood(comm, nonnegative):
    V, u, v = arguments(vemx.create_unit_square(comm, 4, 4), 2)
    F = vemx.functionspace(vemx.create_unit_square(comm, 3, 3), ("DG", 0))
    problem = vemx.InverseSourceProblem(stiffness(u, v), vemx.Points(PLACES), F, bcs=clamped(V))
    cells = np.array([(i, j) for i in range(3) for j in range(3)])
    G = np.transpose(
        [problem.predict(lambda x, c=c: 1.0 * (c == x[:2].T // (1 / 3)).all(axis=1)) for c in cells]
    )
    readings = G @ [0, 1, 0, -0.5, 6, 2, 0, 0, 0] + 5 + ERRORS
    below = readings < np.quantile(readings, 1 / 3)
    readings[below], alpha = readings[below].max(), 1e-5

    def misfit(unknowns):
        z = (readings - G @ unknowns[:9] - 5 - NOISE * unknowns[9]) / NOISE
        penalty = alpha * np.mean(unknowns[:9] ** 2) / NOISE**2
        return np.where(below, -2 * stats.norm.logcdf(z), z**2).sum() + penalty

    bounds = 9 * [(0 if nonnegative else None, None)] + [(None, None)]
    best = optimize.minimize(misfit, np.ones(10), bounds=bounds, jac="3-point", tol=1e-14).x
    result = problem.solve(
        readings, noise=NOISE, alpha=alpha, below=below, background=True, nonnegative=nonnegative
    )
    assert vemx.Points((cells + 0.5) / 3)(result.source) == pytest.approx(best[:9], abs=2e-3)
    assert result.background == pytest.approx(5 + NOISE * best[9], abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"alpha": rule} for rule in ("discrepancy", "likelihood", "gcv")]
    + [pytest.param({"nonnegative": True}, marks=pytest.mark.long)],
    ids=str,
)
def test_all_keywords_together(problem, options):
    limit = np.quantile(READINGS, 0.3)
    index, below = np.argsort(READINGS)[20], limit > READINGS
    readings = np.maximum(spoilt(index), limit) + 100
    readings[5] = np.nan
    result = problem.solve(
        readings, noise=NOISE, missing="skip", below=below, robust=True, background=True, **options
    )
    assert np.flatnonzero(result.outliers).tolist() == [index]
    assert miss_of_peak(result) < 0.1
    assert "1 missing" in str(result)


def test_the_transformed_residuals_have_their_derivatives():
    z, ones = np.array([-1e3, -40, -5, -1, 0.5, 2, 5, 20, 50]), np.ones(9, dtype=bool)
    for below in (ones, ~ones):
        data = Measurements(z / 2, ones / 2, ones, below, True, True, False, (9,), [], None)
        r, slope = data.transformed(0 * z)
        change = data.transformed(0 * z + 1e-6)[0] - data.transformed(0 * z - 1e-6)[0]
        assert slope == pytest.approx(change / 2e-6, rel=1e-4, abs=1e-12)
        values, weights = data.linearised(0 * z)
        assert weights * values == pytest.approx(-r * slope, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": "drop"}, "missing must be"),
        ({"below": READINGS}, "below must be True or False"),
        ({"below": READINGS > -1}, "All readings are missing or below"),
        ({"below": READINGS < 0.02, "noise": None}, "Detection limits need"),
        ({"background": 0.5}, "background must be True or False"),
        ({"names": ["a"]}, "one name for each of the 40"),
    ],
)
def test_bad_keywords_are_named(problem, options, message):
    with pytest.raises(ValueError, match=message):
        problem.solve(READINGS, **({"noise": NOISE} | options))


@pytest.mark.parallel
@pytest.mark.parametrize("robust", [False, True])
def test_readings_of_a_point_source_are_recognised(problem, robust):
    V, u, v = arguments(vemx.create_unit_square(MPI.COMM_WORLD, 15, 15), 2)
    load = vemx.Points([CENTRE]).as_source()
    state = vemx.LinearProblem(stiffness(u, v), load, bcs=clamped(V)).solve()
    with pytest.warns(vemx.VemxWarning, match=r"strongest near \(0.(39|4).*PointSourceP"):
        result = problem.solve(vemx.Points(PLACES)(state) + ERRORS, noise=NOISE, robust=robust)
    assert not result.outliers.any()


@pytest.mark.parametrize("options", [{}, {"noise": NOISE, "nonnegative": True}], ids=str)
def test_two_points_are_recognised_without_the_noise_or_under_a_constraint(problem, options):
    readings = in_square(PLACES, [(0.3, 0.62), (0.7, 0.33)]) @ [1.5, 1.0] + ERRORS
    with pytest.warns(vemx.VemxWarning) as caught:
        problem.solve(readings, **options)
    assert any("far better by point sources" in str(one.message) for one in caught)


def test_a_rule_that_oversmooths_is_reported(problem):
    """These readings are so precise that the corner which noise makes is beyond the spectrum."""
    limit = np.quantile(READINGS, 0.3)
    options = {"below": limit > READINGS, "background": True, "alpha": "lcurve"}
    with pytest.warns(vemx.VemxWarning, match="misses the readings"):
        problem.solve(np.maximum(READINGS, limit), noise=NOISE, **options)


def test_an_overstated_noise_is_reported(problem):
    with pytest.warns(vemx.VemxWarning, match="noise is overstated"):
        problem.solve(READINGS, noise=20 * NOISE, alpha=1e-6)


@pytest.mark.parallel
def test_a_source_from_readings_in_time(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 6, 6), 2)
    times, places = np.array([0, 0.01, 0.03, 0.06, 0.1]), PLACES[:12]
    evolution = vemx.Evolution(u * v * dx, stiffness(u, v), times=times, dt=0.01)
    F = vemx.functionspace(V.mesh, ("VEM", 1))
    problem = vemx.InverseSourceProblem(evolution, vemx.Points(places), F, bcs=clamped(V))
    # The source sin(pi x) sin(pi y) raises its own mode, and has the total 4 / pi^2.
    rate = 2 * np.pi**2
    readings = np.outer(1 - np.exp(-rate * times), np.sin(np.pi * places).prod(axis=1)) / rate
    readings += np.random.default_rng(0).normal(0, 2e-4, readings.shape)
    result = problem.solve(readings, noise=2e-4)
    assert result.residuals.shape == result.predicted.shape == (5, 12)
    assert WHOLE(result.source) == pytest.approx(4 / np.pi**2, abs=3 * result.std(WHOLE)[0])
    assert vemx.Points([(0.5, 0.5)])(result.source) == pytest.approx(1, abs=0.1)
    assert vemx.Points(places)(result.state) == pytest.approx(result.predicted[-1])
