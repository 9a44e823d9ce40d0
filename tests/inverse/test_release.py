"""Release histories, against the heat kernel."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import dx

import vemx

from support import arguments, clamped, stiffness

WELLS = np.array([(0.35, 0.4), (0.7, 0.7)])
PLACES = np.array([(0.15, 0.3), (0.55, 0.25), (0.3, 0.65), (0.85, 0.5), (0.6, 0.9), (0.55, 0.55)])
TIMES, NOISE = np.linspace(0.01, 0.3, 30), 2e-3


def history(t):
    """A pulse, and a rate that sets in halfway."""
    return np.stack(
        [2 * np.exp(-(((t - 0.1) / 0.04) ** 2)), 0.5 + 0.5 * np.tanh(50 * (t - 0.17))], -1
    )


def exact():
    """The history convolved with the heat kernel of the unit square, as a sum of images."""
    lags = (np.arange(1500) + 0.5) * 2e-4
    shifts = 2.0 * np.arange(-2, 3)[:, None, None, None, None]
    x, y, t = PLACES[None, :, None], WELLS[None, None], lags[:, None, None, None]
    images = np.exp(-((x - y + shifts) ** 2) / (4 * t)) - np.exp(-((x + y + shifts) ** 2) / (4 * t))
    kernel = (images.sum(axis=0) / np.sqrt(4 * np.pi * t)).prod(axis=-1)
    rates = history(TIMES[:, None] - lags) * (TIMES[:, None] > lags)[..., None]
    return np.einsum("tlw,lsw->ts", rates, kernel) * 2e-4


EXACT = exact()


def noisy(seed):
    return EXACT + np.random.default_rng(seed).normal(0, NOISE, EXACT.shape)


@pytest.fixture(scope="module")
def problem():
    V, u, v = arguments(vemx.create_unit_square(MPI.COMM_WORLD, 12, 12), 2)
    evolution = vemx.Evolution(u * v * dx, stiffness(u, v), times=TIMES, dt=0.01)
    return vemx.ReleaseProblem(evolution, vemx.Points(PLACES), vemx.Points(WELLS), bcs=clamped(V))


@pytest.mark.parallel
def test_two_histories_are_recovered(problem):
    result = problem.solve(noisy(0), noise=NOISE)
    truth = history(result.times)
    assert np.linalg.norm(result.rates - truth) < 0.1 * np.linalg.norm(truth)
    totals = np.trapezoid(truth, result.times, axis=0)
    assert (np.abs(result.totals - totals) < 3 * result.total_std + 0.01 * totals).all()
    assert "source 1: 0.1" in str(result)
    ax = result.plot()
    assert ax is None or len(ax.lines) == 2


@pytest.mark.long
def test_the_band_holds_the_truth(problem):
    results = [problem.solve(noisy(seed), noise=NOISE) for seed in range(8)]
    errors = np.array([(r.rates - history(r.times)) / r.std for r in results])
    assert np.mean(np.abs(errors) < 1.96) > 0.9
    assert np.sqrt(np.mean(errors**2)) > 0.3  # Nor is the band needlessly wide.


def test_field_data_and_a_sign_constraint(problem):
    readings, limit = noisy(1), np.quantile(noisy(1), 0.25)
    below = readings < limit
    readings = np.maximum(readings, limit) + 100
    readings[12, 1] += 0.1
    readings[::3, 4] = np.nan
    options = {"missing": "skip", "below": below, "robust": True, "background": True}
    result = problem.solve(readings, noise=NOISE, nonnegative=True, **options)
    assert np.argwhere(result.outliers).tolist() == [[12, 1]]
    assert "set aside: sensor 1 at t = 0.13" in str(result)
    assert result.background == pytest.approx(100, abs=2 * NOISE)
    assert (result.rates >= 0).all()
    assert (np.abs(result.rates - history(result.times)) < 3.5 * result.std).all()


def test_pure_noise_gives_no_release_but_an_error_bar(problem):
    result = problem.solve(noisy(2) - EXACT, noise=NOISE)
    assert (np.abs(result.rates) < 3 * result.std).all()
    assert result.std.min() > 0.1 * NOISE


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("times", "growth", "dim"),
    [([0.1, 0.2, 0.3], 0, 2), ([0, 0.04, 0.1, 0.3], 3, 2), ([0.1, 0.2], 0, 3)],
)
def test_a_linear_rate_is_exact_for_any_steps(comm, times, growth, dim):
    mesh = vemx.create_unit_square(comm, 2, 1) if dim == 2 else vemx.create_unit_cube(comm, 2, 1, 1)
    _, u, v = arguments(mesh, 5 - dim)
    time, sensors = dolfinx.fem.Constant(mesh, 0.0), vemx.Points(PLACES[:, [0, 1, 0][:dim]])
    a = (1 + growth * time) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + u.dx(0) * v * dx
    evolution = vemx.Evolution(
        u * v * dx, a, times=times, dt=0.1, time=time, initial=lambda x: x[0]
    )
    well, known = vemx.Points(WELLS[:1, [0, 1, 1][:dim]]), time * v * dx
    readings = [sensors(u) for _, u in evolution.run(known + (1 + 5 * time) * well.as_source())]
    problem = vemx.ReleaseProblem(evolution, sensors, well, load=known)
    result = problem.solve(
        readings + np.random.default_rng(0).normal(0, 1e-7, (len(times), 6)), noise=1e-7
    )
    assert result.rates[:, 0] == pytest.approx(1 + 5 * result.times, rel=1e-3)
