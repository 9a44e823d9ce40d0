"""The warnings about a recovered source."""

import numpy as np
import pytest

import vemx

from support import arguments, clamped, sines, stiffness

pytestmark = pytest.mark.parallel

PLACES = np.random.default_rng(0).uniform(0.1, 0.9, (30, 2))
NOISE = 1e-3


def problem_and_readings(comm, places):
    mesh = vemx.create_unit_square(comm, 8, 8)
    V, u, v = arguments(mesh, 1)
    problem = vemx.InverseSourceProblem(stiffness(u, v), vemx.Points(places), V, bcs=clamped(V))
    errors = np.resize(np.random.default_rng(1).normal(0, NOISE, len(PLACES)), len(places))
    return problem, problem.predict(sines(mesh)) + errors


@pytest.mark.parametrize("again", [PLACES, PLACES.round(5)], ids=["exactly", "rounded"])
def test_rows_that_are_listed_twice(comm, again):
    problem, readings = problem_and_readings(comm, np.vstack([PLACES, again]))
    with pytest.warns(vemx.VemxWarning, match="30 of the readings repeat.*numbers 0 and 30"):
        problem.solve(np.tile(readings[:30], 2))
    result = problem.solve(np.tile(readings[:30], 2), alpha=1e-5)  # Only its noise is in doubt.
    with pytest.warns(vemx.VemxWarning, match="repeat another one"):
        result.std(vemx.Averages([[(0, 0), (1, 0), (1, 1)]]))
    readings[30:] += np.random.default_rng(2).normal(0, NOISE, 30)  # Measured anew, they are fine.
    assert problem.solve(readings).noise == pytest.approx(NOISE, rel=0.5)


@pytest.mark.parametrize(
    ("sign", "options", "mend"),
    [
        (-1, {"noise": NOISE, "nonnegative": True}, "negative in places"),
        (-1, {"nonnegative": True}, "negative in places"),
        (1, {"noise": NOISE, "alpha": 10.0}, "Lower alpha"),
    ],
    ids=["constraint", "constraint without noise", "large alpha"],
)
def test_a_fit_far_from_the_noise(comm, sign, options, mend):
    problem, readings = problem_and_readings(comm, PLACES)
    with pytest.warns(vemx.VemxWarning, match=f"far more than their noise.*{mend}"):
        problem.solve(sign * readings, **options)
