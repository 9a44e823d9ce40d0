"""Point sources from readings of closed forms, or of another and finer mesh."""

import warnings
from collections import Counter

import numpy as np
import pytest
import shapely
import ufl
from dolfinx import fem
from leaks import assert_found, halton, in_square, in_square_since, noisy, quietly
from mpi4py import MPI
from scipy.special import erfc
from ufl import dot, dx, grad

import vemx
from vemx.inverse.concentration import best_points
from vemx.inverse.forward import ForwardMap
from vemx.inverse.measurements import Measurements
from vemx.inverse.points.refinement import LeastSquares, Sources
from vemx.inverse.points.responses import Responses
from vemx.solvers.system import System

from support import arguments, clamped, stiffness

SENSORS, PLACES = halton(24), np.array([(0.3, 0.62), (0.71, 0.33)])
EXACT = in_square(SENSORS, PLACES)


def poisson(comm, sensors=SENSORS, n=10, k=2, **keywords):
    V, u, v = arguments(vemx.create_unit_square(comm, n, n), k)
    return vemx.PointSourceProblem(
        stiffness(u, v), vemx.Points(sensors), bcs=clamped(V), **keywords
    )


def heat(comm, times, dt):
    V, u, v = arguments(vemx.create_unit_square(comm, 8, 8), 2)
    return vemx.Evolution(u * v * dx, stiffness(u, v), times=times, dt=dt), clamped(V)


def counted_work(monkeypatch):
    """A running count of factorisations, and of right-hand sides that are solved for."""
    work = Counter()

    def count(method, kind, amount):
        original = getattr(System, method)

        def counting(system, *arguments, **keywords):
            work[kind] += amount(*arguments)
            return original(system, *arguments, **keywords)

        monkeypatch.setattr(System, method, counting)

    count("set_up", "factorisations", lambda *_: 1)
    count("solve", "solves", lambda *_: 1)
    count("solve_many", "solves", lambda columns, *_: columns.shape[1])
    return work


@pytest.fixture(scope="module")
def square():
    return poisson(MPI.COMM_WORLD)


@pytest.mark.parallel
def test_sources_of_both_signs_are_the_same_on_any_number_of_ranks(square, comm):
    readings, noise = noisy(EXACT @ [1.0, -0.7], 0.01)
    result = square.solve(readings, noise=noise)
    assert_found(result, PLACES, [1.0, -0.7])
    assert np.allclose(vemx.Points(SENSORS)(result.state), result.predicted)
    deviations = np.hypot(noise, result.discretisation_error)
    assert np.allclose(result.residuals, (readings - result.predicted) / deviations)
    assert "2 point sources" in str(result)
    if comm.size > 1:
        alone = poisson(MPI.COMM_SELF).solve(readings, noise=noise)
        assert np.allclose(result.points, alone.points, rtol=0, atol=1e-7)
        assert np.allclose(result.covariances, alone.covariances, rtol=1e-5, atol=0)


@pytest.mark.parallel
def test_a_mesh_with_fewer_cells_than_ranks(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 2, 1), 4)
    problem = vemx.PointSourceProblem(stiffness(u, v), vemx.Points(SENSORS), bcs=clamped(V))
    with quietly():
        result = problem.solve(EXACT[:, 0], noise=0.01, count=1)
    assert np.abs(result.points - PLACES[0]).max() < 0.1
    assert len(vemx.suggest_sensors(result, halton(30), 2)) == 2
    with pytest.raises(ValueError, match="sign must be"):
        problem.solve(EXACT[:, 0], noise=0.01, sign=2)


def test_a_source_on_a_vertex(square):
    readings, noise = noisy(in_square(SENSORS, [(0.4, 0.5)])[:, 0], 0.003)
    assert_found(square.solve(readings, noise=noise), [(0.4, 0.5)], [1.0])


def test_count_and_sign_are_kept_with_a_warning(square):
    readings, noise = noisy(EXACT @ [1.0, -0.7], 0.01)
    with pytest.warns(vemx.VemxWarning, match="misses the readings"):
        assert len(square.solve(readings, noise=noise, count=1).points) == 1
    with pytest.warns(vemx.VemxWarning) as caught:
        assert (square.solve(readings, noise=noise, sign=1).strengths >= 0).all()
    assert any("No number of point sources" in str(one.message) for one in caught)
    with pytest.raises(ValueError, match="at least 27 readings"):
        square.solve(readings, noise=noise, count=9)


def test_few_sensors_and_a_loose_strength_get_warnings(square):
    readings, noise = noisy(EXACT[:, 0], 0.01)
    readings[5:] = np.nan
    with pytest.warns(vemx.VemxWarning, match="5 readings for 1 source"):
        square.solve(readings, noise=noise, count=1, missing="skip")
    readings, noise = noisy(in_square(SENSORS, [(0.01, 0.85)])[:, 0], 0.03)
    with pytest.warns(vemx.VemxWarning, match="barely determined"):
        square.solve(readings, noise=noise)


def test_the_support_confines_the_fit(comm):
    problem = poisson(comm, support=shapely.box(0.4, 0, 1, 1))
    readings, noise = noisy(EXACT[:, 1], 0.01)
    assert_found(problem.solve(readings, noise=noise), PLACES[1:], [1.0])
    with pytest.warns(vemx.VemxWarning, match="misses the readings"):
        result = problem.solve(EXACT[:, 0], noise=noise, count=1)
    assert result.points[0] == pytest.approx([0.4, 0.62], abs=0.05)
    assert result.points[0, 0] >= 0.4 - 1e-12


def test_a_leak_from_field_data(comm):
    """Advection, an outlier, a third below the detection limit, and an unknown background."""
    V, u, v = arguments(vemx.create_unit_square(comm, 12, 12), 2)
    a, sensors = stiffness(u, v) + dot(ufl.as_vector((8, 6)), grad(u)) * v * dx, halton(36)
    problem = vemx.PointSourceProblem(a, vemx.Points(sensors), bcs=clamped(V))
    exact = in_square(sensors, [(0.33, 0.41)], (8, 6))[:, 0]
    for seed in range(4):
        readings, noise = noisy(exact, 0.02, seed)
        readings += 0.05
        limit = np.quantile(readings, 1 / 3)
        below, wrong = readings < limit, np.argsort(readings)[15 + 6 * seed]
        readings[below], readings[wrong] = limit, readings[wrong] + 0.5
        result = problem.solve(readings, noise=noise, below=below, robust=True, background=True)
        assert_found(result, [(0.33, 0.41)], [1.0], deviations=3)
        assert np.flatnonzero(result.outliers).tolist() == [wrong]
        assert result.background == pytest.approx(0.05, abs=2 * noise)


@pytest.mark.long
@pytest.mark.parametrize(("k", "size", "origin"), [(1, 2e3, (5e5, 5.4e6)), (2, 1e-6, (0, 0))])
def test_a_site_with_a_hole_a_known_load_and_mixed_sensors(comm, k, size, origin):
    """The readings come from a finer mesh, which has a part of its boundary prescribed too."""

    def at(points):
        return origin + size * np.array(points)

    outline = at([(0, 0), (1, 0), (1, 0.7), (0.7, 0.7), (0.7, 1), (0, 1)])
    domain = shapely.Polygon(outline, [at([(0.4, 0.4), (0.55, 0.4), (0.55, 0.55), (0.4, 0.55)])])
    wells, places = at(halton(30)), at([(0.33, 0.47), (0.8, 0.25)])
    wells = wells[shapely.contains_xy(domain, *wells.T)]

    def model(cells, degree):
        V, u, v = arguments(vemx.create_voronoi(comm, cells, domain), degree)
        x = (ufl.SpatialCoordinate(V.mesh)[0] - origin[0]) / size
        west = vemx.boundary_dofs(V, lambda x: x[0] < origin[0] + 1e-6 * size)
        load = x / size**2 * vemx.Companion(V)(v) * dx + vemx.Points(at([(0.2, 0.9)])).as_source(-1)
        sensors = vemx.Points(wells) + vemx.Functionals([v / size**2 * dx])
        return (
            (1 + x) * stiffness_density(u, v) * dx,
            load,
            [vemx.dirichletbc(3.0, west, V)],
            sensors,
        )

    a, load, bcs, sensors = model(900, 2)
    load += vemx.Points(places).as_source([1.0, 0.6])
    readings, noise = noisy(sensors(vemx.LinearProblem(a, load, bcs=bcs).solve()), 3e-4)
    a, load, bcs, sensors = model(300, k)
    result = vemx.PointSourceProblem(a, sensors, bcs=bcs, load=load).solve(readings, noise=noise)
    assert result.note is None
    assert_found(result, places, [1.0, 0.6])


def stiffness_density(u, v):
    return dot(grad(u), grad(v))


def test_a_form_without_a_second_degree_says_so_and_constants_are_followed(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 10, 10), 2)
    conductivity = fem.Constant(V.mesh, 1.0)
    a = conductivity * dot(vemx.project(grad(u)), vemx.project(grad(v))) * dx
    a += vemx.stabilization(u, v, conductivity)
    problem = vemx.PointSourceProblem(a, vemx.Points(SENSORS), bcs=clamped(V))
    readings, noise = noisy(EXACT[:, 0], 0.03)
    for conductivity.value in (1.0, 4.0):
        result = problem.solve(readings, noise=noise)
        assert_found(result, PLACES[:1], [float(conductivity.value)])
    assert result.discretisation_error is None
    assert "not included" in str(result)
    assert "vemx.project" in result.note


@pytest.mark.long
def test_a_force_is_refused_and_found_by_calibration_as_the_error_advises(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 8, 8), 2, shape=[(2,)])
    a, sensors, bcs = stiffness(u, v), vemx.Points(SENSORS), clamped(V, (0, 0))
    with pytest.raises(ValueError, match="scalar state.*vemx.calibrate"):
        vemx.PointSourceProblem(a, sensors, bcs=bcs)
    place, force = fem.Constant(V.mesh, [0.4, 0.5]), fem.Constant(V.mesh, [1.0, -1.0])
    problem = vemx.LinearProblem(a, vemx.Points([place]).as_source(force), bcs=bcs)
    readings, noise = noisy(EXACT[:, :1] * [1.0, -2.0], 0.03)
    result = vemx.calibrate(problem, [place, force], sensors, readings, noise=noise)
    errors = np.abs(np.subtract(result.values, [PLACES[0], (1.0, -2.0)]))
    assert (errors < 3 * np.array(result.std)).all() and errors.max() < 0.1


def test_the_cost_is_two_factorisations_and_at_most_two_solves_a_sensor(comm, monkeypatch):
    work, sensors = counted_work(monkeypatch), halton(60)
    problem = poisson(comm, sensors, n=8)
    readings, noise = noisy(in_square(sensors, PLACES[:1])[:, 0], 0.03)
    result = problem.solve(readings, noise=noise)
    assert work["factorisations"] == 2 and 60 <= work["solves"] <= 120
    for again in (
        lambda: problem.solve(2 * readings, noise=2 * noise),
        lambda: vemx.suggest_sensors(result, halton(1000), 5),
    ):
        work.clear()
        again()
        assert work["factorisations"] == 0 and work["solves"] < 10


@pytest.mark.long
def test_two_sources_in_free_space(comm):
    """The boundary of the box holds the values of the potential in free space."""
    mesh = vemx.create_box(comm, [(-1, -1, -1), (1, 1, 1)], (6, 6, 6))
    V, u, v = arguments(mesh, 2)
    places, strengths = np.array([(-0.35, 0.1, 0.25), (0.4, -0.2, -0.15)]), np.array([1.0, 0.7])

    def potential(x):
        return strengths @ (1 / np.linalg.norm(x[:3].T - places[:, None], axis=2)) / (4 * np.pi)

    sensors = 2 * halton(40, 3) - 1
    problem = vemx.PointSourceProblem(
        stiffness(u, v), vemx.Points(sensors), bcs=clamped(V, potential)
    )
    readings, noise = noisy(potential(sensors.T), 0.005)
    result = problem.solve(readings, noise=noise)
    assert_found(result, places, strengths)
    assert np.abs(result.points - places).max() < 0.05
    ax = result.plot()
    assert comm.rank > 0 or len(ax.patches) == 2


@pytest.mark.long
def test_a_drifting_leak_in_three_dimensions(comm):
    """The boundary of the box holds the values of the plume in free space."""
    V, u, v = arguments(vemx.create_box(comm, [(-1, -1, -1), (1, 1, 1)], (5, 5, 5)), 2)
    place, b, t = np.array([-0.15, 0.1, 0.2]), np.array([1.0, -0.5, 0.3]), fem.Constant(V.mesh, 0.0)

    def plume(points, time):
        r, speed = np.linalg.norm(points - place, axis=1), np.linalg.norm(b)
        lag = max(time - 0.13, 1e-12)
        fronts = (
            np.exp(c * r / 2) * erfc((r + c * lag) / (4 * lag) ** 0.5) for c in (speed, -speed)
        )
        return 2 * np.exp((points - place) @ b / 2) * sum(fronts) / (8 * np.pi * r)

    times, points = np.linspace(0.1, 0.4, 4), 2 * halton(12, 3) - 1
    a = stiffness(u, v) + dot(ufl.as_vector(b), grad(u)) * v * dx
    evolution = vemx.Evolution(u * v * dx, a, times=times, dt=0.1, time=t)
    sensors, bcs = vemx.Points(points), clamped(V, lambda x: plume(x[:3].T, float(t.value)))
    readings, noise = noisy(np.array([plume(points, time) for time in times]), 0.03)
    result = vemx.PointSourceProblem(evolution, sensors, bcs=bcs).solve(readings, noise=noise)
    assert_found(result, [place], [2.0])
    assert abs(result.starts - 0.13) < 3 * result.start_std < 0.05
    candidates = [(0.9, 0.9, -0.9), place + 0.15, (-0.9, -0.9, -0.9)]
    assert vemx.suggest_sensors(result, candidates, 1).tolist() == [1]


@pytest.mark.long
@pytest.mark.parallel
def test_a_start_time(comm):
    times, sensors = np.linspace(0, 0.2, 11), halton(10)
    evolution, bcs = heat(comm, times, 0.01)
    readings, noise = noisy(2 * in_square_since(sensors, PLACES[0], times - 0.067), 0.01)
    result = vemx.PointSourceProblem(evolution, vemx.Points(sensors), bcs=bcs).solve(
        readings, noise=noise
    )
    assert_found(result, PLACES[:1], [2.0])
    print(f"start: {result.starts[0]:.5f} +- {result.start_std[0]:.5f}")
    assert result.starts == pytest.approx([0.067], rel=0.05)
    assert abs(result.starts - 0.067) < 3 * result.start_std
    assert result.residuals.shape == (11, 10)
    assert len(set(vemx.suggest_sensors(result, halton(50)[10:], 3))) == 3


@pytest.mark.long
@pytest.mark.parallel
def test_a_start_under_a_conductivity_that_varies_in_time(comm):
    """A conductivity k(t) only changes the clock, and what is released counts 1 / k by it."""
    V, u, v = arguments(vemx.create_unit_square(comm, 6, 6), 2)
    t, times, sensors = fem.Constant(V.mesh, 0.0), np.linspace(0, 0.2, 6), halton(10)
    a = (0.5 + 8 * t) * stiffness_density(u, v) * dx
    evolution = vemx.Evolution(u * v * dx, a, times=times, dt=0.04, time=t)
    moments = np.linspace(0.067, 0.2, 201)
    lags = [0.5 * (time - moments) + 4 * (time**2 - moments**2) for time in times]
    steps = np.array([in_square_since(sensors, PLACES[0], lag) for lag in lags])
    factors = 1 / (0.5 + 4 * (moments[1:] + moments[:-1]))
    readings, noise = noisy(-2 * factors @ np.diff(steps, axis=1), 0.01)
    problem = vemx.PointSourceProblem(evolution, vemx.Points(sensors), bcs=clamped(V))
    result = problem.solve(readings, noise=noise)
    assert result.note is None
    assert_found(result, PLACES[:1], [2.0])
    assert abs(result.starts - 0.067) < 3 * result.start_std < 0.05 * 0.067


@pytest.mark.long
def test_a_start_long_before_the_next_reading_is_reported_as_loose(comm):
    """The state is steady after a lag of 0.3, so any start from 0.5 to 0.7 fits."""
    times, sensors = np.array([0.5, 1.0, 1.5, 2.0]), halton(10)
    evolution, bcs = heat(comm, times, 0.2)
    lags = np.minimum(times - 0.7, 0.4)
    readings, noise = noisy(in_square_since(sensors, PLACES[0], lags), 0.01)
    problem = vemx.PointSourceProblem(evolution, vemx.Points(sensors), bcs=bcs)
    result = problem.solve(readings, noise=noise)
    assert abs(result.starts - 0.7) < 3 * result.start_std


@pytest.mark.long
def test_a_source_near_the_boundary_of_a_coarse_mesh_is_covered_or_warned_of(comm):
    """Only the nearest sensors tell its strength from its distance, and they err the most."""
    V, u, v = arguments(vemx.create_unit_square(comm, 8, 8, "nonconvex"), 2)
    problem = vemx.PointSourceProblem(stiffness(u, v), vemx.Points(SENSORS), bcs=clamped(V))
    places, covered = np.random.default_rng(0).uniform((0.02, 0.2), (0.1, 0.8), (20, 1, 2)), 0
    for seed, place in enumerate(places):
        readings, noise = noisy(in_square(SENSORS, place)[:, 0], 0.003, seed)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = problem.solve(readings, noise=noise)
        errors = np.append(result.points - place, result.strengths - 1)
        is_covered = (np.abs(errors) < 3 * np.append(result.point_std, result.strength_std)).all()
        assert is_covered or caught, result
        covered += is_covered
    assert covered >= 0.85 * len(places)


@pytest.mark.parametrize("in_time", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_jacobian_passes_a_taylor_test(comm, in_time):
    evolution, bcs = heat(comm, [0.05, 0.1], 0.05)
    forward = ForwardMap(evolution if in_time else evolution.a, vemx.Points(halton(5)), bcs=bcs)
    responses = Responses(forward, None)
    data = Measurements.read(forward, np.ones(forward.shape), noise=1.0, background=True)
    start = np.delete([(0.3, 0.57, 0.02, 1.0), (0.7, 0.33, 0.07, -2.0)], [] if in_time else 2, 1)
    direction = np.random.default_rng(0).standard_normal(start.shape)

    def signal(unknowns):
        return unknowns[:, -1] @ responses(*responses.nearest(unknowns[:, :-1]))[:, 0]

    sources = Sources(start[:, :-1], start[:, -1], 0.0, signal(start))
    jacobian = LeastSquares(responses, data, np.zeros(forward.count), None).jacobian(sources)
    slope = direction.ravel() @ jacobian[:-1]
    errors = [
        np.linalg.norm(signal(start + h * direction) - signal(start) - h * slope)
        for h in (1e-4, 1e-5)
    ]
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.1)


def test_points_explain_their_own_readings_but_not_those_of_a_smooth_source(comm):
    V, u, v = arguments(vemx.create_unit_square(comm, 10, 10), 2)
    forward = ForwardMap(stiffness(u, v), vemx.Points(SENSORS), bcs=clamped(V))

    def explained(exact):
        readings, noise = noisy(exact, 0.01)
        return best_points(forward, Measurements.read(forward, readings, noise=noise))

    assert explained(EXACT[:, 0]).points[0] == pytest.approx(PLACES[0], abs=0.01)
    assert not explained(np.sin(np.pi * SENSORS).prod(axis=1)).passes


def test_the_plot_has_the_ellipses_of_the_covariances(square):
    readings, noise = noisy(EXACT @ [1.0, 0.7], 0.05)
    result = square.solve(readings, noise=noise)
    ax = result.plot(confidence=0.9)
    for patch, point, covariance in zip(ax.patches, result.points, result.covariances, strict=True):
        rim = patch.get_patch_transform().transform([(1, 0), (0.6, 0.8), (0, 1)]) - point
        distances = np.einsum("pi,ij,pj->p", rim, np.linalg.inv(covariance[:2, :2]), rim)
        assert distances == pytest.approx(4.60517, rel=1e-5)
