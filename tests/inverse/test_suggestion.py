"""Suggested sensors, judged by covariances that are computed without the product's updates."""

import numpy as np
import pytest
import ufl
from leaks import halton, in_square, noisy

import vemx
from vemx.inverse.forward import ForwardMap
from vemx.inverse.points.tangents import sensitivities

from support import arguments, clamped, stiffness

SENSORS, PLACES = halton(14), np.array([(0.3, 0.62), (0.71, 0.33)])
CANDIDATES = np.random.default_rng(1).uniform(0.03, 0.97, (1000, 2))


def assert_beats_chance(variance, chosen):
    rng = np.random.default_rng(0)
    by_chance = [variance(rng.choice(1000, 5, replace=False)) for _ in range(100)]
    print(f"variance: {variance(chosen):.3g}, best by chance: {min(by_chance):.3g}")
    assert len(set(chosen)) == 5
    assert variance(chosen) < np.sort(by_chance)[4]


def green_jacobian(points):
    """By the coordinates and the strength of each of two unit sources."""
    steps = 1e-6 * np.eye(2)
    slopes = [(in_square(points, PLACES + h) - in_square(points, PLACES - h)) / 2e-6 for h in steps]
    return np.stack([*slopes, in_square(points, PLACES)], axis=2).reshape(len(points), 6)


@pytest.mark.parametrize("goal", [None, [(0.5, 0.8)]])
def test_five_sensors_for_point_sources_beat_chance(comm, goal):
    V, u, v = arguments(vemx.create_unit_square(comm, 12, 12), 2)
    readings, noise = noisy(in_square(SENSORS, PLACES).sum(axis=1), 0.01)
    problem = vemx.PointSourceProblem(stiffness(u, v), vemx.Points(SENSORS), bcs=clamped(V))
    result = problem.solve(readings, noise=noise)
    chosen = vemx.suggest_sensors(result, CANDIDATES, 5, target=goal and vemx.Points(goal))
    old, new = green_jacobian(SENSORS), green_jacobian(CANDIDATES)
    targets = green_jacobian(goal) if goal else np.eye(6)[[0, 1, 3, 4]]

    def variance(which):
        rows = np.vstack([old, new[which]])
        return np.trace(targets @ np.linalg.solve(rows.T @ rows, targets.T))

    assert_beats_chance(variance, chosen)
    with pytest.raises(ValueError, match="from 0 to the 1000 candidates"):
        vemx.suggest_sensors(result, CANDIDATES, 1001)
    with pytest.raises(ValueError, match="takes the result of"):
        vemx.suggest_sensors(problem, CANDIDATES, 1)


def test_the_tangents_are_the_derivatives_of_greens_function(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 12, 12), 3)
    forward = ForwardMap(stiffness(u, v), vemx.Points(SENSORS), bcs=clamped(V))
    far = np.array([(0.1, 0.1), (0.8, 0.85), (0.5, 0.9)])
    (found,) = sensitivities(forward, PLACES, np.ones(2), [vemx.Points(far)])
    assert np.abs(found[:, 0] - green_jacobian(far)).max() < 2e-3


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("background", [False, True])
def test_sensors_for_a_distributed_source_are_the_greedy_ones(comm, background):
    """On piecewise constants the prior covariance is a multiple of the identity."""
    mesh = vemx.create_unit_square(comm, 6, 6)
    (V, u, v), F = arguments(mesh, 2), vemx.functionspace(mesh, ("DG", 0))
    a, bcs, noise, alpha = stiffness(u, v), clamped(V), 1e-4, 1e-6
    problem = vemx.InverseSourceProblem(a, vemx.Points(SENSORS), F, bcs=bcs)
    readings = problem.predict(0.1) + noise * np.random.default_rng(0).standard_normal(14)
    result = problem.solve(readings, noise=noise, alpha=alpha, background=background)
    target = vemx.Averages([[(0.5, 0.5), (1, 0.5), (1, 1), (0.5, 1)]])
    chosen = vemx.suggest_sensors(result, CANDIDATES, 5, target=target)

    source, everywhere = vemx.Function(F), vemx.Points(np.vstack([SENSORS, CANDIDATES]))
    direct, columns = vemx.LinearProblem(a, source * v * ufl.dx, bcs=bcs), []
    for unit in np.eye(36):
        source.x.array[:] = vemx.cell_function(mesh, unit).x.array
        columns.append(np.append(everywhere(direct.solve()), target(source)))
    matrix = np.column_stack([*columns, np.append(np.full(1014, float(background)), 0.0)])
    prior = np.diag(np.append(np.full(36, alpha / 36), float(not background)))

    def variance(which):
        rows = matrix[[*range(14), *(14 + np.array(which, dtype=int))]]
        return noise**2 * matrix[-1] @ np.linalg.solve(prior + rows.T @ rows, matrix[-1])

    assert variance([]) == pytest.approx(result.std(target)[0] ** 2, rel=1e-6)
    assert_beats_chance(variance, chosen)
    for step in (0, 4):
        others = np.setdiff1d(range(1000), chosen[:step])
        least = min(variance([*chosen[:step], other]) for other in others)
        assert variance(chosen[: step + 1]) == pytest.approx(least, rel=1e-6)
    with pytest.raises(ValueError, match="target="):
        vemx.suggest_sensors(result, CANDIDATES, 5)
