"""Problems in time."""

import dolfinx
import numpy as np
import pytest
import ufl
from scipy.special import exp1
from ufl import dx

import vemx

from support import arguments, clamped, rate, stiffness

pytestmark = pytest.mark.parallel


def test_second_order_with_data_that_vary_and_uneven_times(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 6), 2)
    x, t = ufl.SpatialCoordinate(V.mesh), dolfinx.fem.Constant(V.mesh, 9.0)
    exact, errors, steps = ufl.cos(3 * t) * (1 + x[0] ** 2), [], np.array([0.05, 0.025])
    L = (-6 * ufl.sin(3 * t) * (1 + x[0] ** 2) - 0.02 * ufl.cos(3 * t)) * v * dx
    for dt in steps:
        options = {"times": [0, 0.3, 1], "dt": dt, "initial": exact, "time": t}
        evolution = vemx.Evolution(2 * u * v * dx, 0.01 * stiffness(u, v), **options)
        found = {now: vemx.errornorm(uh, exact) for now, uh in evolution.run(L, clamped(V, exact))}
        assert list(found) == [0, 0.3, 1] and found[0] < 1e-12
        errors.append(found[1])
    assert rate(steps, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.distribution
def test_storage_takes_up_what_a_well_brings(comm):
    _, u, v = arguments(vemx.create_unit_square(comm, 2, 1), 3)
    well = vemx.Points([(0.3, 0.6)]).as_source(2.0)
    evolution = vemx.Evolution(5 * u * v * dx, stiffness(u, v), times=[0.1, 0.25], dt=0.1)
    with pytest.raises(ValueError, match="No step"):
        evolution.budget()
    states = list(evolution.run(well))
    assert [vemx.assemble(5 * uh * dx) for _, uh in states] == pytest.approx([0.2, 0.5])
    for budget in (evolution.budget(), evolution.budget({"load 1: Points": well})):
        flows = {name: flow for name, flow in budget.flows.items() if flow}
        assert flows == pytest.approx({"storage": -2, "load 1: Points": 2})


def test_long_steps_reach_the_steady_state_without_ringing(comm):
    V, u, v = arguments(vemx.create_voronoi(comm, 12), 2)
    well = vemx.Points([(0.3, 0.6)]).as_source()
    steady = vemx.LinearProblem(stiffness(u, v), well, bcs=clamped(V)).solve()
    evolution = vemx.Evolution(u * v * dx, stiffness(u, v), times=[400], dt=100)
    ((_, uh),) = evolution.run(well, clamped(V))
    assert vemx.errornorm(uh, steady, relative=True) < 1e-8
    assert evolution.flux() == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 0.5]}, "entry 1 is 0.5"),
        ({"times": []}, "list of numbers"),
        ({"dt": 0}, "positive"),
        ({"dt": 1e-9}, "limit"),
        ({"time": 0.0}, "Constant"),
    ],
)
def test_bad_input_is_named(comm, options, message):
    _, u, v = arguments(vemx.create_unit_square(comm, 1, 1), 1)
    with pytest.raises(ValueError, match=message):
        vemx.Evolution(u * v * dx, stiffness(u, v), **({"times": [1], "dt": 0.1} | options))


@pytest.mark.long
def test_a_pumping_test_follows_theis(comm):
    T, S, Q, times = 500.0, 2e-4, 1000.0, np.array([0.005, 0.01, 0.02, 0.04])
    mesh = vemx.create_rectangle(comm, [(-3000, -3000), (3000, 3000)], (12, 12))
    for radius in (1200, 600, 300, 150, 75):
        mesh = vemx.refine(mesh, np.linalg.norm(mesh.centroids(), axis=1) < radius)
    V, u, v = arguments(mesh, 2)
    distances, well = np.array([50.0, 100.0, 300.0]), vemx.Points([(0, 0)]).as_source(Q)
    observed = vemx.Points(np.outer(distances, (0.6, 0.8)))
    drawdowns = []
    for dt in (1e-3, 5e-4, 2.5e-4):
        evolution = vemx.Evolution(S * u * v * dx, T * stiffness(u, v), times=times, dt=dt)
        drawdowns.append([observed(s) for _, s in evolution.run(well, clamped(V))])
    theis = Q / (4 * np.pi * T) * exp1(np.outer(1 / times, distances**2) * S / (4 * T))
    assert np.abs(drawdowns[0] - theis).max() < 0.005 * theis.max()
    coarse, fine = np.abs(np.diff(drawdowns, axis=0)).max(axis=(1, 2))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.2)
