"""The rules for alpha and the error bars, over seeded draws."""

import numpy as np
import pytest
import shapely
from matplotlib import pyplot
from mpi4py import MPI
from ufl import dx, grad, inner

import vemx
from vemx.inverse.spectrum import Curve

from support import arguments, clamped, dense, interpolated, sines


@pytest.fixture(scope="module")
def setting():
    V, u, v = arguments(vemx.create_voronoi(MPI.COMM_SELF, 200), 2)
    F, _, _ = arguments(V.mesh, 1)
    points = np.random.default_rng(0).uniform(0.03, 0.97, (100, 2))
    problem = vemx.InverseSourceProblem(
        inner(grad(u), grad(v)) * dx, vemx.Points(points), F, bcs=clamped(V)
    )
    return problem, F, np.sin(np.pi * points).prod(axis=1)


@pytest.mark.long
def test_the_rules_come_close_to_the_best_alpha(setting):
    problem, F, exact = setting
    _, f, g = arguments(F.mesh, 1)
    mass, true = (
        dense(vemx.assemble(f * g * dx)),
        dense(interpolated(F, 2 * np.pi**2 * sines(F.mesh))),
    )
    rng, noise = np.random.default_rng(1), 0.01 * np.sqrt(np.mean(exact**2))

    def error(source):
        return np.sqrt((source - true) @ mass @ (source - true))

    # The best alpha is sought with dense matrices, which spares a solve for each one tried.
    unit, columns = vemx.Function(F), []
    for unit.x.array[:] in np.eye(F.dim):
        columns.append(problem.predict(unit))
    regularizer = dense(vemx.assemble((f * g + inner(grad(f), grad(g))) * dx))
    representers = np.linalg.solve(regularizer, columns)
    gram = np.transpose(columns) @ representers
    inverses = [np.linalg.inv(gram + alpha * np.eye(100)) for alpha in np.geomspace(1e-9, 1e-5, 17)]
    rows = []
    for _ in range(25):
        readings = exact + noise * rng.standard_normal(100)
        best = min(error(representers @ (inverse @ readings)) for inverse in inverses)
        rules = [problem.solve(readings, **o) for o in ({"noise": noise}, {}, {"alpha": "lcurve"})]
        rows.append([best, *(error(r.source.x.array) for r in rules), rules[1].noise / noise])
    best, discrepancy, gcv, lcurve, estimate = np.array(rows).T
    assert np.median(discrepancy) < 2 * np.median(best)
    assert np.median(gcv) < 2 * np.median(best)
    assert np.median(lcurve) < 3 * np.median(best)
    assert (gcv / best).max() < 3
    assert np.median(estimate) == pytest.approx(1, abs=0.1)


@pytest.mark.long
def test_intervals_cover_draws_from_the_prior(setting):
    problem, F, _ = setting
    _, f, g = arguments(F.mesh, 1)
    factor = np.linalg.cholesky(dense(vemx.assemble((f * g + inner(grad(f), grad(g))) * dx)))
    boxes = vemx.Averages(
        [shapely.box(x, y, x + 0.15, y + 0.15) for x in (0, 0.4, 0.8) for y in (0.1, 0.6)]
    )
    rng, noise, alpha, true, errors = np.random.default_rng(2), 0.01, 1e-6, vemx.Function(F), []
    for _ in range(200):
        true.x.array[:] = (
            noise / np.sqrt(alpha) * np.linalg.solve(factor.T, rng.standard_normal(F.dim))
        )
        result = problem.solve(
            problem.predict(true) + noise * rng.standard_normal(100), alpha=alpha, noise=noise
        )
        errors.append(boxes(result.source) - boxes(true))
    assert np.mean(np.abs(errors) < 1.96 * result.std(boxes)) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv", "lcurve", 1e-6])
def test_the_picture_marks_the_choice(setting, rule):
    problem, _, exact = setting
    readings = exact + 0.01 * np.random.default_rng(3).standard_normal(100)
    result = problem.solve(readings, alpha=rule, noise=0.01)
    misfit = np.sqrt(np.mean((result.predicted - readings) ** 2))
    if rule == "discrepancy":
        assert misfit == pytest.approx(0.01, rel=1e-8)
    ax = result.plot_alpha()
    assert ax.lines[-1].get_xdata()[0] == pytest.approx(
        result.alpha if rule in ("discrepancy", "gcv") else misfit
    )
    pyplot.close(ax.figure)


def test_the_curvature_is_that_of_the_curve():
    curve, t = (
        Curve(np.geomspace(1e-8, 1, 30), np.geomspace(1e-8, 1, 30) ** 1.5 + 1e-6),
        np.linspace(-15, -2, 4001),
    )
    x, y = (np.gradient(np.log(part(np.exp(t))), t) for part in (curve.misfit, curve.source_norm))
    expected = (x * np.gradient(y, t) - y * np.gradient(x, t)) / np.hypot(x, y) ** 3
    assert curve.curvature(np.exp(t))[2:-2] == pytest.approx(expected[2:-2], rel=1e-3, abs=1e-3)
