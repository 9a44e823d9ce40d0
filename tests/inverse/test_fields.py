"""Problems of several fields in time, and their inverse problems."""

import numpy as np
import pytest
import ufl
from dolfinx.fem import Constant
from leaks import halton, in_square, noisy
from ufl import div, dx, inner

import vemx

from support import assert_close, clamped, interpolated, stiffness

PLACES = vemx.Points([[0.3, 0.3], [0.7, 0.4], [0.4, 0.7]])


def mixed(comm, *elements, n=3):
    mesh = vemx.create_unit_square(comm, n, n)
    spaces = [vemx.functionspace(mesh, element) for element in elements]
    W = ufl.MixedFunctionSpace(*spaces)
    return spaces, ufl.TrialFunctions(W), ufl.TestFunctions(W)


@pytest.mark.parallel
def test_an_accelerating_stokes_flow_is_exact(comm):
    (V, Q), (u, p), (v, q) = mixed(comm, ("VEM", 2, (2,)), ("DG", 0))
    x, t = ufl.SpatialCoordinate(V.mesh), Constant(V.mesh, 0.0)
    shape = ufl.as_vector([x[1] ** 2, x[0] ** 2])
    a = stiffness(u, v) - (p * div(v) + q * div(u)) * dx
    L = (inner(shape, v) - 2 * (1 + t) * (v[0] + v[1])) * dx
    evolution = vemx.Evolution(
        inner(u, v) * dx, a, times=[0.5, 1], dt=0.5, initial=[shape, None], time=t, zero_mean=Q
    )
    states = list(evolution.run(L, clamped(V, (1 + t) * shape)))
    assert [time for time, _ in states] == [0.5, 1]
    for time, (uh, ph) in states:
        assert vemx.errornorm(uh, (1 + time) * shape) + vemx.errornorm(ph, 0.0) < 1e-11


@pytest.mark.parallel
@pytest.mark.parametrize("in_time", [False, True])
def test_a_source_on_one_field_is_seen_by_sensors_on_both(comm, in_time):
    (V, Q), (u, p), (v, q) = mixed(comm, ("VEM", 1), ("VEM", 1))
    a = stiffness(u, v) + stiffness(p, q) + (u - 3 * p) * v * dx + u.dx(0) * q * dx
    F, bcs = vemx.functionspace(V.mesh, ("DG", 0)), clamped(V) + clamped(Q)
    f = interpolated(F, 1 + ufl.SpatialCoordinate(V.mesh)[0])
    if in_time:
        a = vemx.Evolution(((u + 0.3 * p) * v + p * q) * dx, a, times=[0.2], dt=0.1)
        ((_, (uh, ph)),) = a.run(f * q * dx, bcs)
    else:
        uh, ph = vemx.LinearProblem(a, f * q * dx, bcs=bcs).solve()
    problem = vemx.InverseSourceProblem(a, [(PLACES, V), (PLACES, Q)], (F, Q), bcs=bcs)
    readings = problem.predict(f)
    assert_close(readings.ravel(), np.concatenate([PLACES(uh), PLACES(ph)]))
    # The fit reaches the readings only if the adjoint is the transpose of the forward map.
    result = problem.solve(readings, alpha=1e-11 * problem.eigenvalues()[-1])
    assert_close(result.predicted, readings, 1e-5)
    assert_close(PLACES(result.state[1]), PLACES(ph), 1e-5)
    with pytest.raises(ValueError, match=r"pair \(sensors, Q\)"):
        vemx.InverseSourceProblem(a, PLACES, (F, Q), bcs=bcs)
    with pytest.raises(ValueError, match="field=Q"):
        vemx.PointSourceProblem(a, (PLACES, V), bcs=bcs)


@pytest.mark.long
@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["linear", "nonlinear", "in time"])
def test_a_viscosity_and_a_wall_speed_are_calibrated(comm, kind):
    (V, Q), (u, p), (v, q) = mixed(comm, ("VEM", 2, (2,)), ("DG", 0))
    viscosity, speed = Constant(V.mesh, 2.0), Constant(V.mesh, 0.5)
    y = ufl.SpatialCoordinate(V.mesh)[1]
    bcs, L = clamped(V, ufl.as_vector([speed * y, 0.0])), 20 * y * v[0] * dx
    if kind == "nonlinear":
        u, p = vemx.Function(V), vemx.Function(Q)
    a, given = viscosity * stiffness(u, v) - (p * div(v) + q * div(u)) * dx, {}
    if kind == "in time":
        problem = vemx.Evolution(inner(u, v) * dx, a, times=[0.1], dt=0.1, zero_mean=Q)
        given = {"load": L, "bcs": bcs}
        ((_, (uh, ph)),) = problem.run(L, bcs)
    else:
        if kind == "linear":
            problem = vemx.LinearProblem(a, L, bcs=bcs, zero_mean=Q)
        else:
            F = a + inner(ufl.grad(u) * u, v) * dx - L
            problem = vemx.NonlinearProblem(F, [u, p], bcs=bcs, zero_mean=Q)
        uh, ph = problem.solve()
    readings = np.concatenate([PLACES(uh).ravel(), PLACES(ph)])
    readings += 1e-6 * np.random.default_rng(0).standard_normal(len(readings))
    viscosity.value, speed.value = 1.5, 0.8
    sensors, shape = [(PLACES, V), (PLACES, Q)], (1, -1) if given else -1
    result = vemx.calibrate(
        problem, [viscosity, speed], sensors, readings.reshape(shape), noise=1e-6, **given
    )
    assert [viscosity.value, speed.value] == pytest.approx([2.0, 0.5], rel=1e-4)
    assert result.discretisation_error is not None and "not included" not in str(result)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["darcy", "blocks", "coupled"])
def test_a_point_source_is_found_in_one_of_several_fields(comm, kind):
    """In each problem, the second field is Green's function of the square for a well."""
    elements = [("VEM", 2)] * 2 if kind == "coupled" else [("VEM-div", 1), ("DG", 1)]
    (V, Q), (u, p), (v, q) = mixed(comm, *elements, n=12)
    if kind == "coupled":
        a = stiffness(u, v) + stiffness(p, q) - p * v * dx
        options = {"bcs": clamped(V) + clamped(Q), "field": Q}
    else:
        a, options = (inner(u, v) - p * div(v) + div(u) * q) * dx, {}
    a = ufl.extract_blocks(a) if kind == "blocks" else a
    well, places = np.array([[0.37, 0.61]]), halton(16)
    readings, noise = noisy(2 * in_square(places, well)[:, 0], 0.01, 0)
    problem = vemx.PointSourceProblem(a, (vemx.Points(places), Q), **options)
    result = problem.solve(readings, noise=noise)
    assert result.note is None and [f.function_space for f in result.state] == [V, Q]
    assert result.points.shape == (1, 2) and result.point_std.max() < 0.01
    assert (abs(result.points - well) < 3 * result.point_std).all()
    assert abs(result.strengths - 2) < 3 * result.strength_std < 0.1
